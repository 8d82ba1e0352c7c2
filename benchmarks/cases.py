"""The work that is timed. Each case returns seconds for us and for what it is set beside."""

import contextlib
import io
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import libpysal
import numpy as np
import spreg
from scipy import sparse
from scipy.spatial import Delaunay, distance

import spreg_higher as sh
from spreg_higher import simulate, weights
from spreg_higher.operators import matrices

BETA = [1.0] * 6  # a constant and five regressors


def once(work):
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        work()
        return time.perf_counter() - start


def seconds(*works, budget=6.0):
    """Return the best time of each work, from up to 25 runs or as many as fit in its budget.

    The works take turns, so that a slow spell of the machine falls on all of them.
    """
    times = [[] for _ in works]
    for _ in range(25):
        for work, past in zip(works, times):
            if sum(past) < budget:
                past.append(once(work))
    return [min(past) for past in times]


def fits(models, *arguments, **options):
    return seconds(*(lambda m=m: m(*arguments, **options).summary for m in models))


def fit(model, *arguments, **options):
    return fits([model], *arguments, **options)[0]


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


def best_beside_r(n):
    probe = ["Rscript", "-e", "library(spatialreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    w = knn(n)
    y, x = arrays(simulate.sarar(w, 0.5, beta=BETA))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "data.txt"), np.hstack((y, x)))
        np.savetxt(Path(folder, "links.txt"), w.sparse.indices.reshape(n, -1) + 1, "%d")
        command = ["Rscript", str(Path(__file__).with_name("lagsarlm.R").resolve())]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    theirs, rho = map(float, done.stdout.split()[-2:])
    model = sh.GM_Lag_Best(y, x, w)
    assert abs(model.rho[0] - rho) < model.std_err[-1], "R fitted another model"
    return [fit(sh.GM_Lag_Best, y, x, w), theirs]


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


def sarar_3_3(n):
    w = knn(n, (4, 8, 12))
    data = arrays(simulate.sarar(w, [0.3, 0.2, 0.1], [0.3, 0.1, 0.1], beta=BETA))
    return fit(sh.GM_Combo_HigherOrder, *data, w=w, w_lags=2)


def unavoidable_products(n):
    """The sparse products that any SARAR(3,3) fit needs, on one core, in locality order."""
    w = [matrices.compact(graph.sparse) for graph in knn(n, (4, 8, 12))]
    order = matrices.locality_order(w)
    w = [matrices.select(matrix, order) for matrix in w]
    x = np.random.default_rng(0).normal(size=(n, 10))

    def products():
        for inner in w:
            lagged = inner @ x[:, :5].copy()
            for outer in w:
                outer @ lagged  # the instruments
            inner @ x  # the filter on y and the regressors
            inner.T.tocsr() @ inner  # M'M

    return [sarar_3_3(n), *seconds(products)]


def error(n):
    w = knn(n)
    return fit(sh.GM_Error_HigherOrder, *arrays(simulate.sarar(w, lam=0.4, beta=BETA)), w)


def two_stage(n):
    w = knn(n)
    return fit(sh.GM_Lag_HigherOrder, *arrays(simulate.sarar(w, 0.4, beta=BETA)), w=w, w_lags=2)


def best(n, rho=0.5):
    w = knn(n)
    return fit(sh.GM_Lag_Best, *arrays(simulate.sarar(w, rho, beta=BETA)), w)


def panel(n, periods=10, model=sh.GM_Panel_HigherOrder):
    w, sigma2_mu = knn(n, (4, 8)), float(model is sh.GM_Panel_HigherOrder)
    d = simulate.panel(w, periods, [0.4, 0.2], beta=BETA, sigma2_mu=sigma2_mu)
    return fit(model, *arrays(d), w)


def pooled(n, periods=10):
    return panel(n, periods, sh.GM_Panel_Pooled)


def hierarchical(n, groups=None):
    """Groups are rectangles of equal count: ten units each, unless their number is given."""
    w, (east, north), size = knn(n), points(n).T, n // groups if groups else 10
    strips = np.argsort(np.argsort(east)) // (size * int((n // size) ** 0.5))
    labels = np.argsort(np.lexsort((north, strips))) // size
    d = simulate.panel(w, 5, 0.4, theta=0.3, groups=labels, beta=BETA)
    return fit(sh.GM_Hierarchical_ARMA, *arrays(d), w, labels)


def impacts(n, model=sh.GM_Combo_HigherOrder):
    w = knn(n)
    data = arrays(simulate.sarar(w, 0.4, 0.3, beta=BETA))
    fitted = [model(*data, w=w, w_lags=2) for _ in range(3)]  # a model keeps its impacts
    return [min(once(one.impacts) for one in fitted), fit(model, *data, w=w, w_lags=2)]


def growth(case, n, **options):
    """Set a case beside itself at a tenth of the size."""
    small = case(n // 10, **options)
    return [case(n, **options), small]


def alone(case, *arguments, **options):
    return [case(*arguments, **options)]


def measure(case):
    """Return the case's times and the peak memory of this process, in GB."""
    times = case()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return times, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
