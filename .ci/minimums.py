"""Print the package's requirements, each pinned to the lowest version that it declares."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
optional = [own for name in ("excel", "fast", "plot", "word") for own in extras[name]]
for requirement in project["dependencies"] + optional:
    print(requirement.split(",")[0].replace(">=", "=="))
