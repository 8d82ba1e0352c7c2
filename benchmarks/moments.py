"""The GM classes. A case returns our work, and then any that it is set beside."""

import pickle
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import spreg
from scipy import sparse
from scipy.spatial import Delaunay, distance

import spreg_higher as sh
from spreg_higher import simulate, weights
from spreg_higher.operators import matrices, ordering

from .samples import BETA, arrays, as_w, knn, points, rectangles, sales, sarar
from .timing import After, Fit, InR, WithoutNumba


def both(ours, theirs, *arguments, **options):
    return [Fit(owner, *arguments, **options) for owner in (ours, theirs)]


def combo(n):
    w = as_w(knn(n).sparse)
    return both(sh.GM_Combo_HigherOrder, spreg.GM_Combo_Het, *sarar(w, 0.4, 0.3), w=w, w_lags=2)


def lag(n):
    w, bare = as_w(knn(n).sparse), {"spat_diag": False, "spat_impacts": None}
    return both(sh.GM_Lag_HigherOrder, spreg.GM_Lag, *sarar(w, 0.4), w=w, w_lags=2, **bare)


def random_effects(n):
    w = as_w(knn(n).sparse)
    data = arrays(simulate.panel(w, 5, 0.4, beta=BETA))
    return both(sh.GM_Panel_HigherOrder, spreg.GM_ErrorRE, *data, w, full_weights=True)


def best_beside_r(n, lam=None):
    w = knn(n)
    ours = Fit(sh.GM_Combo_Best if lam else sh.GM_Lag_Best, *sarar(w, 0.5, lam), w)
    return [ours, InR("sacsarlm" if lam else "lagsarlm", ours)]


def _contiguity_and_distance(n):
    starts, neighbours = Delaunay(points(n)).vertex_neighbor_vertices
    near = weights.normalize(sparse.csr_array((np.ones(len(neighbours)), neighbours, starts)))
    far = distance.squareform(1 / distance.pdist(points(n)))
    far /= far.sum(axis=1, keepdims=True)
    return [near, far], sarar([near, far], [0.3, 0.2], [0.3, 0.2])


def dense_beside_spreg(n):
    w, data = _contiguity_and_distance(n)
    w = [as_w(matrix) for matrix in w]
    theirs = Fit(spreg.GM_Combo_Het, *data, w=w[1], w_lags=2)
    return [Fit(sh.GM_Combo_HigherOrder, *data, w=w, w_lags=2), theirs]


def dense(n):
    w, data = _contiguity_and_distance(n)
    return [Fit(sh.GM_Combo_HigherOrder, *data, w=w, w_lags=2)]


def sarar_3_3(n):
    w = knn(n, (4, 8, 12))
    data = sarar(w, [0.3, 0.2, 0.1], [0.3, 0.1, 0.1])
    return [Fit(sh.GM_Combo_HigherOrder, *data, w=w, w_lags=2)]


def bytes_for_each_row(n):
    """Return what a SARAR(3,3) fit with its summary adds at its peak, and its pickle's size."""
    [fit] = sarar_3_3(n)
    tracemalloc.start()
    model = fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / n, len(pickle.dumps(model)) / n


def importing():
    commands = ([sys.executable, "-c", f"import {name}"] for name in ("spreg_higher", "spreg"))
    return [partial(subprocess.run, command, check=True) for command in commands]


def _products(w, x):
    for inner in w:
        lagged = inner @ x[:, :5].copy()
        for outer in w:
            outer @ lagged  # the instruments
        inner @ x  # the filter on y and the regressors
        inner.T.tocsr() @ inner  # M'M


def unavoidable_products(n):
    """The sparse products that any SARAR(3,3) fit needs, on one core, in locality order."""
    [fit] = sarar_3_3(n)
    w = [matrices.compact(graph.sparse.copy()) for graph in fit.keywords["w"]]
    order = ordering.locality_order(w)
    w = [ordering.select(matrix, order) for matrix in w]
    return [fit, partial(_products, w, np.random.default_rng(0).normal(size=(n, 10)))]


def error(n):
    w = knn(n)
    return [Fit(sh.GM_Error_HigherOrder, *sarar(w, lam=0.4), w)]


def two_stage(n):
    w = knn(n)
    return [Fit(sh.GM_Lag_HigherOrder, *sarar(w, 0.4), w=w, w_lags=2)]


def best(n, rhos=(0.5,)):
    w = knn(n)
    return [Fit(sh.GM_Lag_Best, *sarar(w, rho), w) for rho in rhos]


def combo_best(n):
    w = knn(n, (4, 8))
    return [Fit(sh.GM_Combo_Best, *sarar(w, [0.3, 0.2], [0.3, 0.1]), w)]


def _tidy(fit):
    return fit().tidy()


def absorbed_beside_pyfixest(n):
    import pyfixest

    w = knn(n)
    data, matrix = sales(n, w, 0.4, None), w.sparse
    x = data.filter(regex=r"^x\d")
    lags = pd.DataFrame(np.hstack((matrix @ x, matrix @ (matrix @ x)))).add_prefix("h")
    whole = data.join(lags).assign(wy=matrix @ data.y)
    formula = f"y ~ {' + '.join(x)} | area + year"
    options = {"w": w, "w_lags": 2, "cluster": "area", "spat_diag": False}
    ours = Fit(sh.GM_Lag_HigherOrder.from_formula, formula, data, **options)
    lean = {"lean": True, "copy_data": False, "store_data": False, "fixef_rm": "none"}
    formula += f" | wy ~ {' + '.join(lags)}"
    theirs = partial(_tidy, partial(pyfixest.feols, formula, whole, {"CRV1": "area"}, **lean))
    assert abs(ours().rho[0] - theirs().Estimate["wy"]) < 1e-5, "pyfixest fitted another model"
    return [ours, theirs]


def absorbed_sarar(n):
    w = knn(n, (4, 8))
    data = sales(n, w, [0.3, 0.2], [0.3, 0.1])
    plain = partial(Fit, sh.GM_Combo_HigherOrder, data.y, data.filter(regex=r"^x\d"), w=w, w_lags=2)
    return [plain(absorb=data[["area", "year"]], cluster=data.area), plain()]


def unbalanced(n, effects):
    w, rng = knn(n, (4, 8)), np.random.default_rng(1)
    y, x = arrays(simulate.panel(w, 10, [0.4, 0.2], beta=BETA))
    time, unit = np.divmod(np.arange(10 * n), n)
    kept, fit = (
        rng.uniform(size=10 * n) > 0.1,
        partial(Fit, sh.GM_Panel_HigherOrder, effects=effects),
    )
    gaps = fit(y[kept], x[kept], w, unit=unit[kept], time=time[kept], unbalanced=True)
    return [gaps, fit(y, x, w, unit=unit, time=time)]


def dynamic(n):
    w = knn(n, (4, 8))
    data = arrays(simulate.dynamic(w, 10, 0.4, rho=[0.2, 0.1], eta=[0.05, 0.05], beta=BETA[1:]))
    static = Fit(sh.GM_Panel_HigherOrder, *data, w, w_lag=w, effects="fixed", w_lags=2)
    return [Fit(sh.GM_Panel_Dynamic, *data, w, w_lags=2), static]


def panel(n, periods=10, model=sh.GM_Panel_HigherOrder):
    w, sigma2_mu = knn(n, (4, 8)), float(model is sh.GM_Panel_HigherOrder)
    draw = simulate.panel(w, periods, [0.4, 0.2], beta=BETA, sigma2_mu=sigma2_mu)
    return [Fit(model, *arrays(draw), w)]


def pooled(n, periods=10):
    return panel(n, periods, sh.GM_Panel_Pooled)


def hierarchical(n, groups=None):
    """Groups have ten units each, unless their number is given."""
    w, labels = knn(n), rectangles(n, n // groups if groups else 10)
    draw = simulate.panel(w, 5, 0.4, theta=0.3, groups=labels, beta=BETA)
    return [Fit(sh.GM_Hierarchical_ARMA, *arrays(draw), w, labels)]


def after(case, n, question):
    fit = case(n)[0]
    return [After(fit, question), fit]


def without_numba(case, n):
    fit = case(n)[0]
    return [WithoutNumba(fit), fit]


def growth(case, n, **options):
    """Set a case beside itself at a tenth of the size."""
    return case(n, **options) + case(n // 10, **options)
