"""Weights in another program's form are refused with a remedy, and the remedy gives the fit."""

import io
import pickle
import warnings

import files
import libpysal
import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import spreg
from frames import GRAPH, IDS, NEAR, N, section
from helpers import allow_doubts, close, points, same_model
from libpysal.graph import Graph

from spreg_higher import GM_Lag_HigherOrder, InputError, OLS_HigherOrder, weights

DATA = section()
TOWNS = pd.Index([f"New Town{i}" if i % 3 else f"Town{i}" for i in range(N)])
TABLE = pd.DataFrame(NEAR.toarray(), TOWNS, TOWNS)


def fit(w, data=DATA, **options):
    return GM_Lag_HigherOrder.from_formula("y ~ x1 + x2", data, w=w, **options)


def reread(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def test_slips_in_a_square_table():
    named, bare = TABLE.to_csv(), TABLE.to_csv(header=False, index=False)
    dotted = TABLE.rename(columns=lambda name: name.replace(" ", "."))
    for slip, message, mended in [
        (dotted, r"only in the rows: New Town1, .*weights.read\(frame\)", weights.read(dotted)),
        (reread(named), "index_col=0", reread(named, index_col=0)),
        (reread(bare), "header=None", reread(bare, header=None)),
        (TABLE.assign(Total=1), r"only in the columns: Total\). Remove any totals", TABLE),
    ]:
        with pytest.raises(InputError, match=message) as caught:
            fit(slip)
        assert ("reindex" in str(caught.value)) == ("Total" in message)
        same_model(fit(mended, DATA.set_axis(TOWNS)), fit(NEAR))


def test_the_table_of_arcgis():
    table = GRAPH.adjacency.reset_index().set_axis(["FIPS", "NID", "WEIGHT"], axis=1)
    table.insert(0, "Field1", 0)
    for links in (table, GRAPH.adjacency):
        with pytest.raises(InputError, match=r"list of links.*weights.read\(links\)"):
            fit(links)
        same_model(fit(weights.read(links), ids="fips"), fit(NEAR))


def test_networkx_and_plain_python():
    g = networkx.relabel_nodes(networkx.DiGraph(3 * NEAR), dict(enumerate(IDS)))
    with pytest.raises(InputError, match=r"from_sparse\(networkx.to_scipy_sparse_array\(g\), ids="):
        fit(g)
    converted = Graph.from_sparse(networkx.to_scipy_sparse_array(g), ids=list(g))
    same_model(fit(weights.normalize(converted), ids="fips"), fit(NEAR))
    with pytest.raises(InputError, match=r"numpy.array\(rows\)"):
        fit(rows := NEAR.toarray().tolist())
    same_model(fit(np.array(rows)), fit(NEAR))
    with pytest.raises(InputError, match=r"Graph.from_dicts\(neighbours\)"):
        fit(GRAPH.neighbors)
    binary = weights.normalize(Graph.from_dicts(GRAPH.neighbors))
    same_model(fit(binary, ids="fips"), fit(weights.normalize(NEAR > 0)))


def test_a_matlab_file(tmp_path):
    scipy.io.savemat(path := tmp_path / "w.mat", {"near": NEAR})
    with pytest.raises(InputError, match=r"scipy.io.loadmat\(path\)\['near'\]"):
        fit(scipy.io.loadmat(path))
    same_model(fit(scipy.io.loadmat(path)["near"]), fit(NEAR))


def test_a_path_and_a_graph_that_lost_a_unit(tmp_path):
    lines = files.gwt(NEAR.toarray() * (np.arange(N) > 0)[:, None], IDS.astype(int))
    path = files.save(tmp_path, "w.gwt", lines)
    for given in (path, libpysal.graph.read_gwt(path)):
        with pytest.raises(InputError, match="spreg_higher.weights.read"):
            fit(given, ids="fips")
    with warnings.catch_warnings(action="ignore"):
        model = fit(weights.read(path), ids="fips")
        same_model(model, fit(NEAR.toarray() * (np.arange(N) > 0)[:, None]))


def test_other_programs_ways_of_writing_an_option_are_translated():
    with pytest.raises(InputError, match=r"pass cluster=\['area', 'kind'\]"):
        fit(NEAR, cluster="area + kind")
    with pytest.raises(InputError, match=r"pass absorb=\['area', 'kind'\]"):
        fit(NEAR, absorb="area + kind")
    after_bar = GM_Lag_HigherOrder.from_formula("y ~ x1 + x2 | area + kind", DATA, w=NEAR)
    same_model(fit(NEAR, absorb=["area", "kind"]), after_bar)
    with pytest.raises(InputError, match="Weights for the rows are case_weights"):
        fit(NEAR, weights="size")


def pysal_kernel(function):
    return libpysal.weights.Kernel(points(N), k=9, fixed=False, function=function, diagonal=True)


@pytest.mark.parametrize("function", ["triangular", "quadratic"])
def test_a_kernel_lags_x_as_in_spreg(function):
    y, x, kernel = DATA[["y"]].to_numpy(), DATA[["x1", "x2"]].to_numpy(), pysal_kernel(function)
    expected = spreg.OLS(y, x, w=pysal_kernel(function), slx_lags=1)
    model = OLS_HigherOrder(y, x, kernel, slx_lags=1)
    close(model.betas, expected.betas)
    close(model.vm, expected.vm)
    assert "w is a kernel, so its diagonal was set to zero" in model.summary
    assert (kernel.sparse.diagonal() == 1).all()


@allow_doubts
def test_a_kernel_has_no_other_part_in_a_model():
    kernel = weights.kernel(points(N), 0.2)
    hollow = kernel.assign_self_weight(0)
    same_model(fit(NEAR, w_slx=kernel), fit(NEAR, w_slx=hollow))
    for options in ({"w": kernel, "slx_lags": 1}, {"w": NEAR, "w_slx": weights.normalize(kernel)}):
        with pytest.raises(InputError, match="non-zero diagonal"):
            fit(**options)
    old = weights.kernel(points(N)[:-5], 0.2)
    models = [
        OLS_HigherOrder.from_formula("y ~ x1", DATA[:-5], w=w, slx_lags=1)
        for w in (old, old.assign_self_weight(0))
    ]
    again = pickle.loads(pickle.dumps(models[0]))
    close(again.predict(DATA[-5:], w=kernel), models[1].predict(DATA[-5:], w=hollow))
