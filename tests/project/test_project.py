"""The docs run, the stored figures are the published ones, and the layers hold."""

import ast
import inspect
import re
import subprocess
import sys

import nbformat
import pytest
from helpers import ROOT, allow_doubts

import spreg_higher
from docs import refresh
from replication import __main__ as replication
from replication import decay_study, likelihood_panels, likelihood_study, regime_study, tables
from spreg_higher.estimators.registry import ESTIMATORS
from spreg_higher.models.catalogue import CLASSES

LAYERS = [
    "errors",
    "notices",
    "progress",
    "spreg_bridge",
    "operators",
    "gmm",
    "estimators",
    "inputs",
    "inference",
    "report",
    "models",
]


@pytest.mark.parametrize("page", refresh.PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    shown = page.read_text("utf-8").split()
    assert refresh.run(page, tmp_path).split() == shown, "run python docs/refresh.py"
    for figure in refresh.figures(page):
        assert figure.exists() and (tmp_path / figure.name).exists()


def test_a_page_cannot_hide_a_warning_or_a_wrong_output(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n")
    assert "```text\n2\n```" in refresh.run(page, tmp_path)
    page.write_text("```python\nfrom spreg_higher.errors import warn\nwarn('a doubt')\n```\n")
    with pytest.raises(RuntimeError, match="a doubt"):
        refresh.run(page, tmp_path)


@pytest.mark.parametrize("path", refresh.NOTEBOOKS, ids=lambda path: path.name)
@pytest.mark.slow
def test_notebooks_run_and_are_stored_with_output(path, tmp_path):
    stored = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in stored.cells if cell.cell_type == "code")
    refresh.run_notebook(path, tmp_path)


def test_pages_can_be_read_in_the_repository():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        text = page.read_text("utf-8")
        assert "{include}" not in text, page.name
        prose = re.sub(r"```.*?```|`.*?`|\$\$.*?\$\$|\$.*?\$", "", text, flags=re.S)
        for target in re.findall(r"]\((?!http)([^)#]+)", prose):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"auto\w+:: (?:spreg_higher\.)?(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(spreg_higher.__all__)


@pytest.mark.slow
def test_the_demo_ends_where_the_manual_does_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "spreg_higher"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Warning" not in done.stdout + done.stderr
    assert re.search(r"^0 +Durbin +near ", done.stdout, re.M)
    figures = re.findall(r"\d\.\d{3}", done.stdout.split("Its impacts\n")[1])
    manual = (ROOT / "docs/getting_started.md").read_text().split("Indirect")[1]
    assert len(figures) == 18 and figures == re.findall(r"\d\.\d{3}", manual)


@allow_doubts
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_the_replication_runs_in_quick_mode():
    for result in replication.main(["--quick", "--jobs", "1"]).values():
        assert len(result) and not result.failed.any() and result.rmse.max() < 5


@pytest.mark.slow
def test_the_docs_show_the_stored_replication():
    for path, text in tables.pages().items():
        assert path.read_text() == text
    both = tables.compared()
    assert len(both) == len(tables.published()) and (both.draws + both.failed >= 500).all()
    assert (both.groupby(["study", "table"]).ratio.mean() < 1.05).all()


def test_the_docs_show_the_stored_study_of_the_likelihood():
    assert (ROOT / "docs/validation.md").read_text() == likelihood_study.page()
    assert (ROOT / "docs/validation.md").read_text() == likelihood_panels.page()
    for study in (regime_study.STUDY, decay_study.STUDY):
        assert (ROOT / "docs/validation.md").read_text() == study.page()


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


def test_the_upper_layers_ask_the_records_and_test_no_flags():
    """They read no specification, and know no estimator or model class by name."""
    package, classes = ROOT / "spreg_higher", {c.__name__ for c in (*ESTIMATORS.values(), *CLASSES)}
    paths = [*package.glob("inference/*.py"), *package.glob("report/*.py")]
    for path in [*paths, package / "models/storage.py", package / "inputs/options.py"]:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        assert not classes & {node.id for node in nodes if isinstance(node, ast.Name)}, path
        if path.name not in ("parameters.py", "storage.py"):  # which list it, and keep it
            assert "spec" not in {n.attr for n in nodes if isinstance(n, ast.Attribute)}, path


def test_no_two_files_share_a_name():
    names = [p.name for p in (ROOT / "spreg_higher").rglob("*.py") if p.name != "__init__.py"]
    assert sorted(names) == sorted(set(names))


def test_public_names_have_examples():
    for module in (spreg_higher, spreg_higher.weights, spreg_higher.simulate):
        for name in module.__all__:
            item = getattr(module, name)
            assert inspect.ismodule(item) or ">>>" in item.__doc__, name
