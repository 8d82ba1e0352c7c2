"""Regimes, case weights and estimated decay, with the figures of ``likelihoods``."""

from functools import partial

import numpy as np
import spreg

import spreg_higher as sh
from spreg_higher import simulate

from .cases import BETA, arrays, as_w, knn, points
from .likelihoods import timed


def regimes(n, is_separate):
    w = as_w(knn(n).sparse)
    w.transform = "r"
    y, x = arrays(simulate.sarar(w, 0.4, 0.3, beta=BETA))
    options = {"regimes": (5 * points(n)[:, 0]).astype(int).tolist(), "w": w, "w_lags": 2}
    options |= {"regime_lag_sep": is_separate, "regime_err_sep": is_separate}
    ours, theirs = sh.GM_Combo_HigherOrder, spreg.GM_Combo_Het_Regimes
    return timed(partial(ours, y, x, **options), partial(theirs, y, x, **options))


def case_weights(owner, n, **options):
    """The weights are lognormal, and span a factor of fifty between their 2.5% and 97.5% points."""
    w, weights = knn(n), np.random.default_rng(2).lognormal(0, 1, n)
    if "effects" in options:
        draws = [simulate.panel(w, 10, rho=0.4, beta=BETA)] * 2
        options, weights = options | {"w_lag": w}, np.tile(weights, 10)
    else:
        lam, options = 0.3 if "Combo" in owner.__name__ else None, options | {"w": w}
        draws = [simulate.sarar(w, 0.4, lam, beta=BETA, sigma2=own) for own in (1 / weights, 1)]
    weighted, plain = (partial(owner, *arrays(draw), **options) for draw in draws)
    return timed(partial(weighted, case_weights=weights), plain)


def decay(n, rate):
    """The rate is per mean spacing of the points. The first guess is near 1.8."""
    where = points(n) * n**0.5
    known, unknown = (sh.weights.decay(where, k=20, rate=own) for own in (rate, None))
    fit = partial(sh.ML_Lag_HigherOrder, *arrays(simulate.sarar(known, 0.5, beta=BETA)))
    return timed(partial(fit, unknown), partial(fit, known))
