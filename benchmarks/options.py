"""Regimes, case weights and estimated decay."""

import numpy as np
import spreg

import spreg_higher as sh
from spreg_higher import simulate

from .moments import both
from .samples import BETA, arrays, as_w, knn, points, sarar
from .timing import Fit


def regimes(n, is_separate):
    w = as_w(knn(n).sparse)
    w.transform = "r"
    assert w.sparse.nnz
    data, peer = sarar(w, 0.4, 0.3), spreg.GM_Combo_Het_Regimes
    options = {"regimes": (5 * points(n)[:, 0]).astype(int).tolist(), "w": w, "w_lags": 2}
    options |= {"regime_lag_sep": is_separate, "regime_err_sep": is_separate}
    works = both(sh.GM_Combo_HigherOrder, peer, *data, **options)
    return [*works, Fit(peer, *data, cores=True, **options)] if is_separate else works


def case_weights(owner, n, **options):
    """The weights are lognormal, and span a factor of fifty between their 2.5% and 97.5% points."""
    w, weights = knn(n), np.random.default_rng(2).lognormal(0, 1, n)
    if "effects" in options:
        weighted = plain = arrays(simulate.panel(w, 10, rho=0.4, beta=BETA))
        options, weights = options | {"w_lag": w}, np.tile(weights, 10)
    else:
        lam, options = 0.3 if "Combo" in owner.__name__ else None, options | {"w": w}
        weighted, plain = (sarar(w, 0.4, lam, sigma2=own) for own in (1 / weights, 1))
    return [Fit(owner, *weighted, case_weights=weights, **options), Fit(owner, *plain, **options)]


def decay(n, rate):
    """The rate is per mean spacing of the points. The first guess is near 1.8."""
    where = points(n) * n**0.5
    known, unknown = (sh.weights.decay(where, k=20, rate=own) for own in (rate, None))
    data = sarar(known, 0.5)
    return [Fit(sh.ML_Lag_HigherOrder, *data, w) for w in (unknown, known)]
