"""Each paper's experiment, as ``monte_carlo`` arguments."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import libpysal
import numpy as np
import pandas as pd
from scipy import sparse

import spreg_higher as sh
from spreg_higher import simulate, weights

# (rho, lambda). The paper's Table 1 gives lambda_3 = 0.2 for 1a; its results use 0.1.
CROSS_SECTION = {
    "1a": ([0.5, 0.3, 0.1], [0.4, 0.2, 0.1]),
    "1b": ([0.5, 0.3, 0], [0.4, 0.2, 0]),
    "1c": ([0.5, 0, 0], [0.4, 0, 0]),
    "2a": ([0.5, 0.3, 0.1], [0, 0, 0]),
    "2b": ([0.5, 0.3, 0], [0, 0, 0]),
    "2c": ([0.5, 0, 0], [0, 0, 0]),
    "3a": ([0, 0, 0], [0.4, 0.2, 0.2]),
    "3b": ([0, 0, 0], [0.4, 0.2, 0]),
    "3c": ([0, 0, 0], [0.4, 0, 0]),
    "4": ([0.2, 0.1, 0.1], [0.5, 0.3, 0.1]),
    "5a": ([0, 0, 0], [0, 0, 0]),
    "5b": ([0.2, 0.2, 0.2], [0.2, 0.2, 0.2]),
}
_NO_LAG, _NO_ERROR = "rho_1 = rho_2 = rho_3 = 0", "lambda_1 = lambda_2 = lambda_3 = 0"
JOINT = {
    "1c": "rho_2 = rho_3 = lambda_2 = lambda_3 = 0",
    **dict.fromkeys(["2a", "2b", "2c"], _NO_ERROR),
    **dict.fromkeys(["3a", "3b", "3c"], _NO_LAG),
    "5a": f"{_NO_LAG}, {_NO_ERROR}",
}
PANEL = [
    [0.4, 0.4, 0], [0.4, 0.2, 0.2], [0.4, 0.2, 0.1], [0.4, 0.2, 0], [0.4, 0, 0],
    [0.2, 0.2, 0.2], [0.2, 0.1, 0], [0.2, 0.2, 0], [0.2, 0, 0], [0, 0, 0],
]  # fmt: skip


def cross_section(estimator, n, constellation):
    n, fixed = int(n), np.random.default_rng(2008)
    w = simulate.circle(n, [3, 6, 9])
    x, sigma2 = fixed.normal(size=(n, 2)), fixed.uniform(0.2, 1.8, n)
    x *= 5 / x.std(axis=0)  # exactly, so that the luck of one draw does not set the precision
    rho, lam = CROSS_SECTION[constellation]
    return {
        "generate": lambda rng: simulate.sarar(
            w, rho, lam, beta=[0, 1, 1], x=x, sigma2=sigma2, seed=rng
        ),
        "fit": lambda d: sh.GM_Combo_HigherOrder(
            d.y, d.x, w=w, w_lags=2, constant=False, filter_instruments=True
        ),
        "tests": [JOINT[constellation]] if constellation in JOINT else [],
    }


def panel(estimator, n, constellation):
    w, lam = simulate.circle(int(n), [3, 6, 9]), PANEL[int(constellation) - 1]
    return {
        "generate": lambda rng: simulate.panel(w, 5, lam, beta=[1], seed=rng),
        "fit": lambda d: sh.GM_Panel_HigherOrder(d.y, None, w, weighting=estimator),
    }


def best(estimator, n, beta):
    columbus = libpysal.io.open(libpysal.examples.get_path("columbus.gal")).read()
    w = sparse.block_diag([weights.normalize(columbus.sparse)] * (int(n) // 49), "csr")
    slopes = [0, -float(beta), 0, float(beta)]
    model = partial(sh.GM_Lag_Best, method=estimator, errors="normal")
    model = sh.GM_Lag_HigherOrder if estimator == "2sls" else model
    return {
        "generate": lambda rng: simulate.sarar(w, 0.6, beta=slopes, sigma2=2, seed=rng),
        "fit": lambda d: model(d.y, d.x, w=w, w_lags=2, constant=False),
    }


def pooled(estimator, n, periods, lam):
    n, periods = int(n), int(periods)
    w = simulate.circle(n)

    def generate(rng):
        x = rng.normal(size=(periods, n, 2))
        for t in range(1, periods):
            x[t] = 0.6 * x[t - 1] + 0.8 * x[t]
        return simulate.panel(w, periods, float(lam), x=x.reshape(-1, 2), sigma2_mu=0, seed=rng)

    return {
        "generate": generate,
        "fit": lambda d: sh.GM_Panel_Pooled(d.y, d.x, w, moments=estimator),
    }


def grid(side, block):
    """Return rook weights for a square grid, and its division into square groups."""
    row, column = np.divmod(np.arange(side**2), side)
    w = weights.normalize(libpysal.weights.lat2W(side, side).sparse)
    return w, row // block * side + column // block


def hierarchical(estimator, n, periods, lam):
    n, periods, side = int(n), int(periods), round(int(n) ** 0.5)
    w, groups = grid(side, side // 2)
    # From the paper's ratios: xi_1 / xi_2 = 0.5 and xi_1 / xi_3 = 0.2, with xi_1 = 1.
    variances = {"sigma2_v": 1, "sigma2_mu": 1 / periods, "sigma2_alpha": 3 / (periods * n / 4)}
    roots = {name.replace("2", ""): value**0.5 for name, value in variances.items()}
    trend = 5 + 0.5 * np.repeat(np.arange(1, periods + 1), n)

    def generate(rng):
        x = 5 * rng.uniform(size=len(trend)) + trend + rng.normal(size=len(trend))
        options = {"theta": 0.5, "groups": groups, "beta": [1, 1], "x": x[:, None]}
        d = simulate.panel(w, periods, float(lam), **options, **variances, seed=rng)
        return replace(d, truth=pd.Series(d.truth.to_dict() | roots))

    def fit(d):
        """The paper reports standard deviations, not variances."""
        model = sh.GM_Hierarchical_ARMA(d.y, d.x, w, groups)
        betas, errors = model.betas.copy(), model.std_err.copy()
        betas[-3:] **= 0.5
        errors[-3:] /= 2 * np.maximum(betas[-3:, 0], 1e-300)
        names = model.name_z[:-3] + list(roots)
        return SimpleNamespace(name_z=names, betas=betas, std_err=errors, warning=model.warning)

    return {"generate": generate, "fit": fit}


STUDIES = {f.__name__: f for f in (cross_section, panel, best, pooled, hierarchical)}
