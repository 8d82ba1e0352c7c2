"""Studies of the standard errors and tests, beyond what the papers report."""

from types import SimpleNamespace

import numpy as np
import spreg
from scipy import sparse
from scipy.spatial import Delaunay

import spreg_higher as sh
from spreg_higher import simulate, weights

from .designs import grid


def points(n):
    return np.random.default_rng(0).uniform(size=(n, 2))


def _bands(n, k):
    return [graph.sparse for graph in weights.knn_bands(points(n), k)]


def _uneven(n):
    """Return weights, and variances that rise with the square of the number of neighbours."""
    starts, neighbours = Delaunay(points(n)).vertex_neighbor_vertices
    w = weights.normalize(sparse.csr_array((np.ones(len(neighbours)), neighbours, starts)))
    return w, (np.diff(starts) / 6) ** 2


def _panel(**options):
    w, rho = _bands(500, [4, 10]), [0.3, 0.2] if options.pop("lag", False) else None
    return (
        lambda rng: simulate.panel(w, 5, [0.4, 0.2], rho=rho, errors="skewed", seed=rng),
        lambda d: sh.GM_Panel_HigherOrder(d.y, d.x, w, w_lag=rho and w, w_lags=1, **options),
    )


def _pooled(moments):
    w = _bands(500, [4, 10])
    return (
        lambda rng: simulate.panel(w, 5, [0.4, 0.2], sigma2_mu=0, errors="skewed", seed=rng),
        lambda d: sh.GM_Panel_Pooled(d.y, d.x, w, moments=moments),
    )


def _sarar(estimator):
    w = _bands(1000, [4, 10])
    noise = {"sigma2": np.linspace(0.2, 1.8, 1000)} if estimator == "het" else {"errors": "skewed"}
    return (
        lambda rng: simulate.sarar(w, [0.3, 0.2], [0.4, 0.2], **noise, seed=rng),
        lambda d: sh.GM_Combo_HigherOrder(d.y, d.x, w=w, estimator=estimator),
    )


def _hierarchical():
    w, groups = grid(50, 5)
    return (
        lambda rng: simulate.panel(w, 5, 0.5, theta=0.5, groups=groups, seed=rng),
        lambda d: sh.GM_Hierarchical_ARMA(d.y, d.x, w, groups),
    )


def _best():
    w, variances = _uneven(2500)
    return (
        lambda rng: simulate.sarar(w, 0.5, beta=[1, 0.3, 0.3], sigma2=variances, seed=rng),
        lambda d: sh.GM_Lag_Best(d.y, d.x, w, errors="het"),
    )


def testing(model, **pvalues):
    """Let ``monte_carlo`` count the rejections of any tests, and not only of Wald's."""
    fields = {name: getattr(model, name) for name in ("name_z", "betas", "std_err")}
    return SimpleNamespace(
        **fields,
        warning=getattr(model, "warning", ""),
        wald_test=lambda name: SimpleNamespace(pvalue=pvalues[name]),
    )


def _moran(kind):
    w = _bands(1000, [4, 10])
    rho, lam = 0.4 if kind in ("lag", "combo") else None, 0.4 if kind == "combo" else None

    def fit(d):
        if kind == "ols":
            model = spreg.OLS(d.y, d.x, nonspat_diag=False)
            model.name_z = model.name_x
        else:
            model = (sh.GM_Combo_HigherOrder if lam else sh.GM_Lag_HigherOrder)(d.y, d.x, w=w[0])
        return testing(model, **{"moran_test rejects": sh.moran_test(model, w).pvalue})

    return lambda rng: simulate.sarar(w[0], rho, lam, seed=rng), fit, "moran_test rejects"


def _order():
    w = _bands(2500, [4, 8, 12])

    def fit(d):
        is_true = sh.select_order(d.y, d.x, w).attrs["order"] == (2, 1)
        model = sh.GM_Lag_HigherOrder(d.y, d.x, w=w)
        return testing(model, **{"select_order misses": float(is_true)})

    return (
        lambda rng: simulate.sarar(w, [0.3, 0.2, 0], [0.4, 0, 0], seed=rng),
        fit,
        "select_order misses",
    )


# Name: (the study, its draws)
STUDIES = {
    "SARAR(2,2), het, n = 1,000, unequal variances": (lambda: _sarar("het"), 2000),
    "SARAR(2,2), hom, n = 1,000, skewed": (lambda: _sarar("hom"), 2000),
    "SARAR(2,2), kp98, n = 1,000, skewed": (lambda: _sarar("kp98"), 2000),
    "Random effects, N = 500, T = 5, skewed": (_panel, 2000),
    "Random effects with lags, N = 500, T = 5, skewed": (lambda: _panel(lag=True), 2000),
    "Fixed effects with lags, N = 500, T = 5, skewed": (
        lambda: _panel(lag=True, effects="fixed"),
        2000,
    ),
    "Pooled, mixed, N = 500, T = 5, skewed": (lambda: _pooled("mixed"), 1000),
    "Hierarchical, S = 2,500, T = 5, 100 groups": (_hierarchical, 1000),
    "Best GMM, het, n = 2,500, variance tied to neighbours": (_best, 1000),
    "After OLS, two matrices, n = 1,000": (lambda: _moran("ols"), 4000),
    "After 2SLS, two matrices, n = 1,000": (lambda: _moran("lag"), 4000),
    "After SARAR(1,1), two matrices, n = 1,000": (lambda: _moran("combo"), 2000),
    "True order (2, 1) among three bands, n = 2,500": (_order, 200),
}
