"""What we take from spreg, and the few private names of other libraries that we read."""

import ast
import cProfile
import pstats
import re
import subprocess
import sys
import warnings

import libpysal
import numpy as np
import pytest
import spreg
from helpers import ROOT, close, labelled, names, same_model
from maps import neighbours
from scipy import sparse

import spreg_higher as sh
from spreg_higher import simulate, spreg_bridge
from spreg_higher.inputs import pysal
from spreg_higher.operators.matrices import row_block

(W,) = neighbours(200)
DRAW = simulate.sarar(W, 0.4, beta=[1, 2, 2])


def table_lines(summary):
    return summary.split("-" * 84 + "\n")[2:4]


def test_a_profile_shows_spreg_at_work():
    with cProfile.Profile() as profile:
        model = sh.GM_Lag_HigherOrder(DRAW.y, DRAW.x, w=W)
        assert model.summary and len(model.impacts()) and model.hth.size
    called = {
        re.split(r"[/\\]", path)[-1] + ":" + name for path, _, name in pstats.Stats(profile).stats
    }
    assert {"output.py:output", "sputils.py:spinv", "sputils.py:spdot"} <= called


@pytest.mark.parametrize("name", ["OLS", "GM_Lag"])
@pytest.mark.parametrize("robust", [None, "white"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_header_and_the_table_are_spregs_to_the_letter(name, robust):
    w = libpysal.weights.W.from_sparse(W)
    y, x = DRAW.y.to_numpy()[:, None], DRAW.x.to_numpy()
    options = {"w": w, "robust": robust, "name_y": "y", "name_x": ["a", "b"], "vm": True}
    theirs = getattr(spreg, name)(y, x, **options).summary
    ours = getattr(sh, f"{name}_HigherOrder")(y, x, **options).summary
    assert ours.splitlines()[:12] == theirs.splitlines()[:12]
    assert table_lines(ours) == table_lines(theirs)
    assert ours.split("COEFFICIENTS VARIANCE")[1] == theirs.split("COEFFICIENTS VARIANCE")[1]
    for start in ("White Standard", "Instrument"):
        assert re.findall(f"{start}.*", ours)[:2] == re.findall(f"{start}.*", theirs)[:2]


@pytest.mark.parametrize("latex", [False, True])
@pytest.mark.parametrize("model", [sh.OLS_HigherOrder, sh.GM_Lag_HigherOrder, sh.GM_Lag_Best])
def test_a_summary_prints_nothing_and_warns_of_nothing(model, latex, capsys):
    with warnings.catch_warnings(action="error"):
        assert "END OF REPORT" in model(DRAW.y, DRAW.x, w=W, latex=latex, vm=True).summary
    assert capsys.readouterr() == ("", "")


def test_our_own_figures_replace_those_that_spreg_would_work_out():
    data = DRAW.x.assign(y=DRAW.y, area=np.arange(200) % 40)
    data["noise"] = np.random.default_rng(0).normal(size=200)
    model = sh.OLS_HigherOrder.from_formula("y ~ x1 + noise | area", data, cluster="area")
    assert re.search(r"Degrees of Freedom +: +158\n", model.summary)
    assert re.search(rf"\nAdjusted R-squared +: +{model.ar2:.4f}\n", model.summary)
    row = re.search(r"\n +noise(.*)", model.summary)[1].split()
    assert row == [f"{value:.5f}" for value in model.tidy().loc["noise"].iloc[:4]]


@pytest.mark.parametrize("length", [20, 21, 27, 32, 45, 120])
@pytest.mark.parametrize("scale", [1, 1e9])
def test_long_names_and_numbers_stay_whole_and_aligned(length, scale):
    name = ("household_income_" * 8)[:length]
    x = DRAW.x.rename(columns={"x1": name})
    model = sh.GM_Lag_HigherOrder(-scale * DRAW.y.rename(name[:60]), x, w=W, vm=True, name_ds=name)
    head, body = table_lines(model.summary)
    edges = [found.end() for found in re.finditer(r"\S+", head)][1:]
    rows = [line for line in body.splitlines() if re.search(r"\d\.\d{5}$", line)]
    assert len(rows) == 4 and edges[-1] == 84 and name in re.sub(r"\s", "", body)
    assert length > 21 or edges == [36, 52, 68, 84]
    for row, values in zip(rows, model.tidy().to_numpy()):
        cells = list(re.finditer(r"\S+", row))[-4:]
        assert [cell.end() for cell in cells] == edges
        assert np.allclose([float(cell[0]) for cell in cells], values[:4], 1e-4, 1e-5)
    assert {line.index("Number of") for line in re.findall(".*Number of.*", model.summary)} == {49}
    matrix = model.summary.split("VARIANCE MATRIX")[1].splitlines()[3:-1]
    assert np.allclose([list(map(float, line.split())) for line in matrix], model.vm, 1e-9, 1e-6)


@pytest.mark.slow
def test_spreg_is_imported_only_when_it_is_needed():
    script = (
        "import sys, spreg_higher as sh\n"
        "d = sh.simulate.sarar(sh.simulate.circle(300), 0.4, 0.3)\n"
        "model = sh.GM_Combo_HigherOrder(d.y, d.x, w=d.w)\n"
        "model.tidy(), sh.etable(model)\n"
        "before = 'spreg' in sys.modules\n"
        "model.summary\n"
        "print(before, 'spreg' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert (done.stdout, done.stderr) == ("False True\n", "")


def test_xtx_is_there_for_all_but_the_condition_index(monkeypatch):
    model, index = sh.GM_Lag_HigherOrder(DRAW.y, DRAW.x, w=W), spreg.diagnostics.condition_index

    def expected(gram):
        roots = np.linalg.eigvals(gram / np.diag(gram))
        return np.sqrt(roots.max() / roots.min())

    close(model.xtx, model.x.T @ model.x)
    close(index(model), expected(model.hth))
    monkeypatch.setattr(spreg_bridge.inspect, "currentframe", lambda: None)
    close(index(model), expected(model.xtx))


def test_libpysals_private_names_have_public_fallbacks(monkeypatch):
    ids = names(200)
    y, x, graph = DRAW.y.set_axis(ids), DRAW.x.set_axis(ids), labelled(W, ids)
    expected, w = sh.GM_Lag_HigherOrder(y, x, w=graph), graph.to_W()
    public = type("Graph", (), {"adjacency": graph.adjacency})
    bare = type("W", (), {n: getattr(w, n) for n in ("neighbors", "weights", "id_order")})
    assert not (pysal.from_graph(public())[0] != pysal.from_graph(graph)[0]).nnz
    monkeypatch.setattr(libpysal.graph, "Graph", public)
    monkeypatch.setattr(libpysal.weights, "W", bare)
    for weights in (public(), bare()):
        same_model(sh.GM_Lag_HigherOrder(y, x, w=weights), expected)


def test_no_other_private_name_of_a_library_is_read():
    package, read, own = ROOT / "spreg_higher", {}, set()
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self":
                own.add(node.attr)
            elif isinstance(node, ast.Attribute):
                read.setdefault(node.attr, set()).add(path.name)
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "getattr":
                read.setdefault(str(getattr(node.args[1], "value", "")), set()).add(path.name)
    foreign = {n: files for n, files in read.items() if re.match("_[a-z]", n) and n not in own}
    assert foreign == {"_adjacency": {"pysal.py"}, "_cache": {"pysal.py"}}


def test_a_block_of_rows_shares_its_matrixs_memory():
    block = row_block(W, slice(20, 50))
    assert np.shares_memory(block.data, W.data) and np.shares_memory(block.indices, W.indices)
    close((block @ sparse.csr_array(W.T)).toarray(), W.toarray()[20:50] @ W.toarray().T)
