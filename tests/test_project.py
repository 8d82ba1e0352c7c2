"""The docs run, the stored figures are the published ones, and the layers hold."""

import ast
import inspect
import re
import subprocess
import sys

import nbclient
import nbformat
import pytest
from helpers import ROOT, allow_doubts
from matplotlib import pyplot

import spreg_higher
from replication import __main__ as replication
from replication import tables

PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]
LAYERS = [
    "errors",
    "progress",
    "operators",
    "gmm",
    "estimators",
    "inputs",
    "inference",
    "report",
    "models",
]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert printed.split() == block.split()
    pyplot.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_are_stored_with_output(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    nbclient.execute(notebook, cwd=str(tmp_path))


def test_the_demo(tmp_path):
    command = [sys.executable, "-m", "spreg_higher"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("REGRESSION RESULTS") and "2203" in done.stdout


@allow_doubts
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_replication_runs_in_quick_mode():
    for result in replication.main(["--quick", "--jobs", "1"]).values():
        assert len(result) and not result.failed.any() and result.rmse.max() < 5


def test_the_docs_show_the_stored_replication():
    for path, text in tables.pages().items():
        assert path.read_text() == text
    both = tables.compared()
    assert len(both) == len(tables.published()) and (both.draws + both.failed >= 500).all()
    assert (both.groupby(["study", "table"]).ratio.mean() < 1.05).all()


def test_imports_run_one_way():
    package = ROOT / "spreg_higher"
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        depth = len(path.relative_to(package).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            target = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
            level = getattr(node, "level", 0)
            if level == depth and layer in LAYERS:
                assert LAYERS.index(target) < LAYERS.index(layer), path
            elif not level and target == "spreg":
                assert path.name == "spreg_bridge.py"
            elif not level and target == "pandas":
                assert layer not in ("operators", "gmm", "estimators"), path


def test_public_names_have_examples():
    for module in (spreg_higher, spreg_higher.weights, spreg_higher.simulate):
        for name in module.__all__:
            item = getattr(module, name)
            assert inspect.ismodule(item) or ">>>" in item.__doc__, name
