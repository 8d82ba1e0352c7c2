"""The likelihood classes. A case gives our seconds, the peer's, and our first fit's with its GB."""

from functools import partial

import numpy as np
import spreg

import spreg_higher as sh
from spreg_higher import simulate

from .cases import BETA, arrays, as_w, in_r, knn
from .timing import once, peak_gb, seconds


def timed(ours, theirs=None):
    """Time our fit with its summary, first and then warm, taking turns with any other work."""
    first = once(lambda: ours().summary)
    peak = peak_gb()
    works = [lambda: ours().summary] + ([] if theirs is None else [lambda: theirs().summary])
    return [*seconds(*works, budget=15), first, peak]


def beside_spreg(n):
    w = as_w(knn(n).sparse)
    data = arrays(simulate.sarar(w, 0.5, beta=BETA))
    return timed(
        partial(sh.ML_Lag_HigherOrder, *data, w), partial(spreg.ML_Lag, *data, w, method="LU")
    )


def beside_r(n):
    w = knn(n)
    y, x = arrays(simulate.sarar(w, 0.5, beta=BETA))
    warm, *first = timed(partial(sh.ML_Lag_HigherOrder, y, x, w))
    theirs = in_r(sh.ML_Lag_HigherOrder, "lagsarlm", "MC", y, x, w)
    return None if theirs is None else [warm, theirs, *first]


def two_matrices(n):
    w = knn(n, (4, 8))
    data = arrays(simulate.sarar(w, [0.3, 0.2], beta=BETA))
    ours = partial(sh.ML_Lag_HigherOrder, *data, w)
    return timed(ours, partial(sh.GM_Lag_Best, *data, w))


def panel_beside_spreg(n):
    w = as_w(knn(n).sparse)
    data = arrays(simulate.panel(w, 10, rho=0.4, beta=BETA))
    ours = partial(sh.ML_Panel_HigherOrder, *data, w_lag=w, effects="fixed")
    return timed(ours, partial(spreg.ML_LagFE, *data, w))


def _panel(n, periods, is_dynamic):
    """Return a fit by likelihood, and the GMM fit of a dynamic panel of the same size."""
    w, terms = knn(n, (4, 8)), {"rho": [0.2, 0.1], "eta": [0.05, 0.05], "beta": BETA[1:]}
    data = arrays(simulate.dynamic(w, periods, 0.4, **terms))
    gmm = partial(sh.GM_Panel_Dynamic, *data, w)
    if is_dynamic:
        return partial(sh.ML_Panel_Dynamic, *data, w), gmm
    static = arrays(simulate.panel(w, periods, [0.3, 0.1], rho=[0.2, 0.1], beta=BETA))
    return partial(sh.ML_Panel_HigherOrder, *static, w, w_lag=w, effects="fixed"), gmm


def panel(n, is_dynamic):
    return timed(*_panel(n, 10, is_dynamic))


def longer_panel(n, is_dynamic):
    return timed(_panel(n, 80, is_dynamic)[0], _panel(n, 20, is_dynamic)[0])


def accuracy(n, rho):
    """Return the default's gaps from exact determinants: in standard errors, and in likelihood."""
    w = knn(n, (4, 8)) if len(rho) > 1 else knn(n)
    data = arrays(simulate.sarar(w, rho, beta=[1, 0.3]))
    ours, exact = (sh.ML_Lag_HigherOrder(*data, w, method=method) for method in ("auto", "LU"))
    return np.abs((ours.betas - exact.betas).ravel() / exact.std_err).max(), abs(
        ours.logll - exact.logll
    )
