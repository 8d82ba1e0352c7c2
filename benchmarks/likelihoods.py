"""The likelihood classes."""

import numpy as np
import spreg

import spreg_higher as sh
from spreg_higher import simulate

from .moments import both
from .samples import BETA, arrays, as_w, knn, sarar
from .timing import Fit, InR


def beside_spreg(n):
    w, bare = as_w(knn(n).sparse), {"spat_diag": False, "spat_impacts": None}
    data = sarar(w, 0.5)
    theirs = Fit(spreg.ML_Lag, *data, w, method="LU", **bare)
    return [Fit(sh.ML_Lag_HigherOrder, *data, w, **bare), theirs]


def beside_r(n):
    w = knn(n)
    ours = Fit(sh.ML_Lag_HigherOrder, *sarar(w, 0.5), w)
    return [ours, InR("lagsarlm", ours)]


def two_matrices(n):
    w = knn(n, (4, 8))
    return both(sh.ML_Lag_HigherOrder, sh.GM_Lag_Best, *sarar(w, [0.3, 0.2]), w)


def panel_beside_spreg(n):
    w = as_w(knn(n).sparse)
    data = arrays(simulate.panel(w, 10, rho=0.4, beta=BETA))
    ours = Fit(sh.ML_Panel_HigherOrder, *data, w_lag=w, effects="fixed")
    return [ours, Fit(spreg.ML_LagFE, *data, w, spat_impacts=None)]


def panel(n, is_dynamic, periods=10):
    """Return a fit by likelihood, and the GMM fit of a dynamic panel of the same size."""
    w, terms = knn(n, (4, 8)), {"rho": [0.2, 0.1], "eta": [0.05, 0.05], "beta": BETA[1:]}
    data = arrays(simulate.dynamic(w, periods, 0.4, **terms))
    ours, gmm = both(sh.ML_Panel_Dynamic, sh.GM_Panel_Dynamic, *data, w)
    if is_dynamic:
        return [ours, gmm]
    static = arrays(simulate.panel(w, periods, [0.3, 0.1], rho=[0.2, 0.1], beta=BETA))
    return [Fit(sh.ML_Panel_HigherOrder, *static, w, w_lag=w, effects="fixed"), gmm]


def longer_panel(n, is_dynamic):
    return [panel(n, is_dynamic, periods)[0] for periods in (80, 20)]


def accuracy(n, rho):
    """Return the default's gaps from exact determinants: in standard errors, and in likelihood."""
    w = knn(n, (4, 8)) if len(rho) > 1 else knn(n)
    data = arrays(simulate.sarar(w, rho, beta=[1, 0.3]))
    ours, exact = (sh.ML_Lag_HigherOrder(*data, w, method=method) for method in ("auto", "LU"))
    return np.abs((ours.betas - exact.betas).ravel() / exact.std_err).max(), abs(
        ours.logll - exact.logll
    )
