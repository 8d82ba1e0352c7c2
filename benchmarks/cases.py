"""The work that is timed. Each case returns seconds for us and for what it is set beside."""

import pickle
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import libpysal
import numpy as np
import pandas as pd
import spreg
from scipy import sparse
from scipy.spatial import Delaunay, distance

import spreg_higher as sh
from spreg_higher import simulate, weights
from spreg_higher.operators import compiled, matrices, ordering

from .timing import added_bytes, fit, fits, once, seconds

BETA = [1.0] * 6  # a constant and five regressors


def points(n):
    return np.random.default_rng(0).uniform(size=(n, 2))


def knn(n, k=(8,)):
    graphs = weights.knn_bands(points(n), k)
    return graphs if len(k) > 1 else graphs[0]


def as_w(matrix):
    """Return spreg's own kind of weights, ready converted so that spreg pays nothing for it."""
    w = libpysal.weights.W.from_sparse(sparse.csr_array(matrix))
    assert w.sparse.nnz
    return w


def arrays(draw):
    return draw.y.to_numpy()[:, None], draw.x.to_numpy()


def combo(n):
    w = as_w(knn(n).sparse)
    data = arrays(simulate.sarar(w, 0.4, 0.3, beta=BETA))
    return fits([sh.GM_Combo_HigherOrder, spreg.GM_Combo_Het], *data, w=w, w_lags=2)


def lag(n):
    w = as_w(knn(n).sparse)
    data = arrays(simulate.sarar(w, 0.4, beta=BETA))
    return fits([sh.GM_Lag_HigherOrder, spreg.GM_Lag], *data, w=w, w_lags=2)


def random_effects(n):
    w = as_w(knn(n).sparse)
    data = arrays(simulate.panel(w, 5, 0.4, beta=BETA))
    return fits([sh.GM_Panel_HigherOrder, spreg.GM_ErrorRE], *data, w, full_weights=True)


def best_beside_ml(n):
    w = as_w(knn(n).sparse)
    data = arrays(simulate.sarar(w, 0.5, beta=BETA))
    return fits([sh.GM_Lag_Best, partial(spreg.ML_Lag, method="LU")], *data, w)


def in_r(ours, name, method, y, x, w):
    """Return the seconds of a fit by spatialreg, which must agree with ours; None without it."""
    probe = ["Rscript", "-e", "library(spatialreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    script = str(Path(__file__).with_name("likelihood.R").resolve())
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "data.txt"), np.hstack((y, x)))
        np.savetxt(Path(folder, "links.txt"), w.sparse.indices.reshape(len(y), -1) + 1, "%d")
        command = ["Rscript", script, name, method]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    theirs, rho = map(float, done.stdout.split()[-2:])
    row = ours(y, x, w).tidy().loc["W_dep_var"]
    assert abs(row.estimate - rho) < row.std_err, "R fitted another model"
    return theirs


def best_beside_r(n, lam=None):
    w = knn(n)
    y, x = arrays(simulate.sarar(w, 0.5, lam, beta=BETA))
    ours, name = (sh.GM_Combo_Best, "sacsarlm") if lam else (sh.GM_Lag_Best, "lagsarlm")
    theirs = in_r(ours, name, "LU", y, x, w)
    return None if theirs is None else [fit(ours, y, x, w), theirs]


def _contiguity_and_distance(n):
    starts, neighbours = Delaunay(points(n)).vertex_neighbor_vertices
    near = weights.normalize(sparse.csr_array((np.ones(len(neighbours)), neighbours, starts)))
    far = distance.squareform(1 / distance.pdist(points(n)))
    far /= far.sum(axis=1, keepdims=True)
    return [near, far], arrays(simulate.sarar([near, far], [0.3, 0.2], [0.3, 0.2], beta=BETA))


def dense_beside_spreg(n):
    w, data = _contiguity_and_distance(n)
    w = [as_w(matrix) for matrix in w]
    ours = fit(sh.GM_Combo_HigherOrder, *data, w=w, w_lags=2)
    return [ours, fit(spreg.GM_Combo_Het, *data, w=w[1], w_lags=2)]


def dense(n):
    w, data = _contiguity_and_distance(n)
    return [fit(sh.GM_Combo_HigherOrder, *data, w=w, w_lags=2)]


def _sarar_3_3(n):
    w = knn(n, (4, 8, 12))
    data = arrays(simulate.sarar(w, [0.3, 0.2, 0.1], [0.3, 0.1, 0.1], beta=BETA))
    return partial(sh.GM_Combo_HigherOrder, *data, w=w, w_lags=2)


def sarar_3_3(n):
    """Every size gets three runs, since the best of many is not to be set beside a single one."""
    model = _sarar_3_3(n)
    return min(once(lambda: model().summary) for _ in range(3))


def after_sarar_3_3(n, question):
    """A model keeps its answers, so each run asks a fresh one."""
    model, times = _sarar_3_3(n), []
    for _ in range(4):
        fitted = []
        fitting = once(lambda: fitted.append(model()) or fitted[0].summary)  # noqa: B023
        times.append((once(partial(question, fitted.pop())), fitting))
    return np.min(times, axis=0).tolist()


def bytes_for_each_row(n):
    """Return what a SARAR(3,3) fit with its summary adds at its peak, and its pickle's size."""
    model = _sarar_3_3(n)
    (fitted, _), peak = added_bytes(lambda: (one := model(), one.summary))
    return peak / n, len(pickle.dumps(fitted)) / n


def importing():
    commands = ([sys.executable, "-c", f"import {name}"] for name in ("spreg_higher", "spreg"))
    return seconds(*(partial(subprocess.run, command, check=True) for command in commands))


def unavoidable_products(n):
    """The sparse products that any SARAR(3,3) fit needs, on one core, in locality order."""
    model = _sarar_3_3(n)
    w = [matrices.compact(graph.sparse.copy()) for graph in model.keywords["w"]]
    order = ordering.locality_order(w)
    w = [ordering.select(matrix, order) for matrix in w]
    x = np.random.default_rng(0).normal(size=(n, 10))

    def products():
        for inner in w:
            lagged = inner @ x[:, :5].copy()
            for outer in w:
                outer @ lagged  # the instruments
            inner @ x  # the filter on y and the regressors
            inner.T.tocsr() @ inner  # M'M

    return seconds(lambda: model().summary, products, budget=40)


def error(n):
    w = knn(n)
    return fit(sh.GM_Error_HigherOrder, *arrays(simulate.sarar(w, lam=0.4, beta=BETA)), w)


def two_stage(n):
    w = knn(n)
    return fit(sh.GM_Lag_HigherOrder, *arrays(simulate.sarar(w, 0.4, beta=BETA)), w=w, w_lags=2)


def _best(w, rho):
    data = arrays(simulate.sarar(w, rho, beta=BETA))
    return lambda: sh.GM_Lag_Best(*data, w).summary


def best(n):
    return seconds(_best(knn(n), 0.5))[0]


def best_near_the_edge(n):
    w = knn(n)
    return seconds(_best(w, 0.9), _best(w, 0.5), budget=30)


def combo_best(n):
    w = knn(n, (4, 8))
    return fit(sh.GM_Combo_Best, *arrays(simulate.sarar(w, [0.3, 0.2], [0.3, 0.1], beta=BETA)), w)


def _rectangles(n, size):
    """Label rectangles of the map that each hold ``size`` points."""
    east, north = points(n).T
    strips = np.argsort(np.argsort(east)) // (size * int((n // size) ** 0.5))
    return np.argsort(np.lexsort((north, strips))) // size


def _sales(n, w, rho, lam):
    """Return a frame of sales, with effects for areas of 50 sales each and for 20 years."""
    rng, draw = np.random.default_rng(1), simulate.sarar(w, rho, lam, beta=BETA)
    area, year = _rectangles(n, 50), rng.integers(20, size=n)
    effects = rng.normal(size=n // 50)[area] + rng.normal(size=20)[year]
    return draw.x.assign(y=draw.y + effects, area=area, year=year)


def absorbed_beside_pyfixest(n, summary=True):
    import pyfixest

    w = knn(n)
    data, matrix = _sales(n, w, 0.4, None), w.sparse
    x = data.filter(regex=r"^x\d")
    lags = pd.DataFrame(np.hstack((matrix @ x, matrix @ (matrix @ x)))).add_prefix("h")
    whole, formula = (
        data.join(lags).assign(wy=matrix @ data.y),
        f"y ~ {' + '.join(x)} | area + year",
    )
    found = {}

    def ours():
        model = sh.GM_Lag_HigherOrder.from_formula(formula, data, w=w, w_lags=2, cluster="area")
        found["ours"] = model.rho[0], model.summary if summary else model.tidy()

    def theirs():
        model = pyfixest.feols(f"{formula} | wy ~ {' + '.join(lags)}", whole, {"CRV1": "area"})
        found["theirs"] = model.tidy().Estimate["wy"]

    times = seconds(ours, theirs, budget=20)
    assert abs(found["ours"][0] - found["theirs"]) < 1e-5, "pyfixest fitted another model"
    return times


def absorbed_sarar(n):
    w = knn(n, (4, 8))
    data = _sales(n, w, [0.3, 0.2], [0.3, 0.1])
    plain = partial(sh.GM_Combo_HigherOrder, data.y, data.filter(regex=r"^x\d"), w=w, w_lags=2)
    return fits([partial(plain, absorb=data[["area", "year"]], cluster=data.area), plain])


def unbalanced(n, effects):
    w, rng = knn(n, (4, 8)), np.random.default_rng(1)
    y, x = arrays(simulate.panel(w, 10, [0.4, 0.2], beta=BETA))
    time, unit = np.divmod(np.arange(10 * n), n)
    kept, model = rng.uniform(size=10 * n) > 0.1, partial(sh.GM_Panel_HigherOrder, effects=effects)
    gaps = partial(model, y[kept], x[kept], w, unit=unit[kept], time=time[kept], unbalanced=True)
    return fits([gaps, partial(model, y, x, w, unit=unit, time=time)])


def dynamic(n):
    w = knn(n, (4, 8))
    data = arrays(simulate.dynamic(w, 10, 0.4, rho=[0.2, 0.1], eta=[0.05, 0.05], beta=BETA[1:]))
    static = partial(sh.GM_Panel_HigherOrder, w_lag=w, effects="fixed")
    return fits([sh.GM_Panel_Dynamic, static], *data, w, w_lags=2)


def panel(n, periods=10, model=sh.GM_Panel_HigherOrder):
    w, sigma2_mu = knn(n, (4, 8)), float(model is sh.GM_Panel_HigherOrder)
    d = simulate.panel(w, periods, [0.4, 0.2], beta=BETA, sigma2_mu=sigma2_mu)
    return fit(model, *arrays(d), w)


def pooled(n, periods=10):
    return panel(n, periods, sh.GM_Panel_Pooled)


def hierarchical(n, groups=None):
    """Groups have ten units each, unless their number is given."""
    w, labels = knn(n), _rectangles(n, n // groups if groups else 10)
    d = simulate.panel(w, 5, 0.4, theta=0.3, groups=labels, beta=BETA)
    return fit(sh.GM_Hierarchical_ARMA, *arrays(d), w, labels)


def impacts(n, model=sh.GM_Combo_HigherOrder):
    w = knn(n)
    data = arrays(simulate.sarar(w, 0.4, 0.3, beta=BETA))
    fitted = [model(*data, w=w, w_lags=2) for _ in range(3)]  # a model keeps its impacts
    return [min(once(one.impacts) for one in fitted), fit(model, *data, w=w, w_lags=2)]


def without_numba(case, n):
    with mock.patch.object(compiled, "COMPILED_FROM", np.inf):
        plain = case(n)
    return [plain, case(n)]


def growth(case, n, **options):
    """Set a case beside itself at a tenth of the size."""
    small = case(n // 10, **options)
    return [case(n, **options), small]


def alone(case, *arguments, **options):
    return [case(*arguments, **options)]
