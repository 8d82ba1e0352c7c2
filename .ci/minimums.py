"""Print the package's requirements, each pinned to the lowest version that it declares."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["fast"] + extras["plot"] + extras["word"]:
    print(requirement.split(",")[0].replace(">=", "=="))
