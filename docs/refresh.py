"""Run the manual again, and store what it prints and draws.

``python docs/refresh.py`` does so for every page and notebook, or for those named after it.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import nbclient
import nbformat
from matplotlib import pyplot

from spreg_higher import SpregHigherWarning

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
_STYLE = {"savefig.dpi": 90, "savefig.bbox": "tight", "figure.figsize": (6.4, 4)}


def _show_warning(message: Any, category: type, *_: Any) -> None:
    if issubclass(category, SpregHigherWarning):
        print(textwrap.fill(f"{category.__name__}: {message}", 84, break_on_hyphens=False))


def figures(page: Path) -> list[Path]:
    """Return the pictures that a page shows."""
    return [page.parent / name for name in re.findall(r"!\[.*?]\((.+?)\)", page.read_text("utf-8"))]


def run(page: Path, folder: Path) -> str:
    """Run a page in a folder. Return it with each text block set to the last example's output."""
    names: dict[str, Any] = {}
    unshown: list[str] = []

    def replace(block: re.Match[str]) -> str:
        if block[1] == "text":
            lines = unshown.pop().splitlines()
            return "".join(f"{line.rstrip()}\n" for line in ["```text", *lines]) + "```"
        if block[1] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(block[2], page.name, "exec"), names)
            unshown.append(printed.getvalue())
        return block[0]

    with contextlib.chdir(folder), warnings.catch_warnings(), pyplot.rc_context(_STYLE):
        warnings.simplefilter("always", SpregHigherWarning)
        warnings.showwarning = _show_warning
        text = re.sub(r"^```(\w+)\n(.*?)^```", replace, page.read_text("utf-8"), flags=re.S | re.M)
    pyplot.close("all")
    if hidden := [printed for printed in unshown if SpregHigherWarning.__name__ in printed]:
        raise RuntimeError(f"{page.name} does not show a warning that it gets:\n{hidden[0]}")
    return text


def run_notebook(path: Path, folder: Path) -> Any:
    notebook = nbformat.read(path, as_version=4)
    return nbclient.execute(notebook, cwd=str(folder), record_timing=False)


def main(paths: list[Path]) -> None:
    os.environ.pop("MPLBACKEND", None)  # or the notebooks would store no figures
    pyplot.switch_backend("Agg")
    for path in paths:
        print(path.name)
        with tempfile.TemporaryDirectory() as folder:
            if path.suffix == ".ipynb":
                nbformat.write(run_notebook(path, Path(folder)), path)
                continue
            path.write_text(run(path, Path(folder)), "utf-8")
            for figure in figures(path):
                shutil.copy(Path(folder, figure.name), figure)


if __name__ == "__main__":
    main([Path(name).resolve() for name in sys.argv[1:]] or PAGES + NOTEBOOKS)
