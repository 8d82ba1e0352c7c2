"""Maps and data that several test files use."""

import json
import tracemalloc
from functools import cache, partial
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from maps import lopsided, neighbours, uneven
from scipy import sparse

import spreg_higher as sh
from spreg_higher import simulate, weights

ROOT = Path(__file__).parents[2]
REFERENCE = json.loads((ROOT / "tests/data/reference.json").read_text())
allow_doubts = pytest.mark.filterwarnings("ignore::spreg_higher.SpregHigherWarning")
# For tests of algebra, which holds however weak the instruments are.
weak_is_fine = pytest.mark.filterwarnings("ignore:The instruments are weak")

# For tests that fit a wrong model on purpose, to reach another warning or to check algebra.
rejection_is_fine = pytest.mark.filterwarnings("ignore:The J test rejects")
# Runs a test on ordinary irregular neighbours, and on trade shares with an island.
on_every_map = pytest.mark.parametrize(
    "build", [uneven, pytest.param(lopsided, marks=allow_doubts)]
)


def close(actual, expected, tolerance=1e-6):
    """Assert agreement, relative to each value or to a thousandth of the largest."""
    actual, expected = (np.squeeze(np.asarray(a, dtype=float)) for a in (actual, expected))
    assert actual.shape == expected.shape
    floor = 1e-3 * tolerance * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=floor, equal_nan=False)


def same_fit(model, estimates, covariance, tolerance=1e-5):
    """Assert agreement of estimates and whole covariance, in units of the standard errors."""
    se = np.sqrt(np.diag(covariance))
    assert model.vm.shape == covariance.shape
    for gaps in (
        (model.betas.ravel() - np.ravel(estimates)) / se,
        (model.vm - covariance) / np.outer(se, se),
    ):
        assert np.abs(gaps).max() < tolerance, f"a gap of {np.abs(gaps).max():.2g}"


def same_model(a, b, tolerance=1e-5):
    same_fit(a, b.betas, b.vm, tolerance)


def peak_of(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@cache
def _example(name):
    return geopandas.read_file(libpysal.examples.get_path(name))


def example(name):
    return _example(name).copy()


def queen(frame, order=1):
    w = libpysal.weights.Queen.from_dataframe(frame, use_index=True)
    if order > 1:
        w = libpysal.weights.higher_order(w, order)
    w.transform = "r"
    return w


def points(n, seed=0):
    return np.random.default_rng(seed).uniform(size=(n, 2))


def bands(n, k, seed=0):
    """Row-standardised bands of nearest neighbours, as sparse arrays."""
    return [g.sparse for g in weights.knn_bands(points(n, seed), k)]


def lattice(side):
    w = libpysal.weights.lat2W(side, side)
    w.transform = "r"
    return sparse.csr_array(w.sparse)


def labelled(matrix, ids):
    return Graph.from_sparse(matrix, ids=list(ids))


def names(n):
    """String ids that are in neither sorted nor numeric order."""
    return pd.Index([f"u{i}" for i in np.random.default_rng(5).permutation(n)])


def with_endogenous(draw, seed=99):
    """Return a regressor that is correlated with the errors, and two instruments for it."""
    rng = np.random.default_rng(seed)
    q = pd.DataFrame(rng.normal(size=(len(draw.y), 2)), draw.y.index, ["q1", "q2"])
    noise = draw.y - draw.x.sum(axis=1) + 3 * rng.normal(size=len(q))
    return (q.sum(axis=1) + 0.3 * noise).rename("police"), q


def arrays(draw):
    return draw.y.to_numpy(), draw.x.to_numpy()


def every_class(n, build=neighbours):
    """Return a call for each class, on about n rows."""
    w, few, groups = build(n, 2), build(n // 5, 2), np.arange(n // 5) // 9
    rows = arrays(simulate.sarar(w, [0.3, 0.2], [0.3, 0.1], beta=[1, 2, 2, 2]))
    panel = arrays(simulate.panel(few, 5, [0.3, 0.1], beta=[1, 2, 2, 2]))
    dynamic = arrays(simulate.dynamic(few, 5, 0.3, rho=[0.2, 0.1], beta=[2, 2], burn_in=5))
    return [
        partial(sh.OLS_HigherOrder, *rows, w, slx_lags=1),
        partial(sh.GM_Lag_HigherOrder, *rows, w=w, w_lags=2),
        partial(sh.GM_Error_HigherOrder, *rows, w),
        partial(sh.GM_Combo_HigherOrder, *rows, w=w, w_lags=2),
        partial(sh.GM_Lag_Best, *rows, w),
        partial(sh.GM_Combo_Best, *rows, w),
        partial(sh.GM_Panel_HigherOrder, *panel, few),
        partial(sh.GM_Panel_Pooled, *panel, few),
        partial(sh.GM_Hierarchical_ARMA, *panel, few[0], groups),
        partial(sh.GM_Panel_Dynamic, *dynamic, few),
        partial(sh.ML_Lag_HigherOrder, *rows, w),
        partial(sh.ML_Error_HigherOrder, *rows, w),
        partial(sh.ML_Combo_HigherOrder, *rows, w),
        partial(sh.ML_Panel_HigherOrder, *panel, few),
        partial(sh.ML_Panel_Dynamic, *dynamic, few),
    ]
