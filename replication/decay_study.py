"""Estimated rates of decay: ``python -m replication.decay_study``.

The units are the centres of 500 random counties, with 20 neighbours each. Every fit counts,
whether or not it warned.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import sparse

import spreg_higher as sh

from . import studies
from .applied import skewed, solve
from .coverage import points

N, K, RATE = 500, 20, 40.0


@cache
def world(rho, theta):
    """Return the weights without their rate and with it, and the true indirect effect."""
    w = sparse.csr_array(sh.weights.decay(points(N), k=K, rate=RATE).sparse)
    effects = solve([w], [rho], np.eye(N) + theta * w.toarray())
    return sh.weights.decay(points(N), k=K), w, (effects.sum() - np.trace(effects)) / N


def fit(rng, rho=0.5, theta=0.0, robust=None):
    unknown, w, indirect = world(rho, theta)
    x = pd.DataFrame(rng.normal(size=(N, 2)), columns=["x1", "x2"])
    shocks = skewed(rng, N) * np.sqrt(w.sum(axis=0)) if robust else rng.normal(size=N)
    total = x.to_numpy().sum(axis=1)
    y = pd.Series(solve([w], [rho], 1 + total + theta * w @ total + shocks), name="y")
    owner = sh.OLS_HigherOrder if theta else sh.ML_Lag_HigherOrder
    model = owner(y, x, unknown, slx_lags=int(bool(theta)), robust=robust)
    truth = {"CONSTANT": 1, "x1": 1, "x2": 1, "W_x1": theta, "W_x2": theta, "W_y": rho}
    found = studies.covers(model, pd.Series(truth | {"decay": RATE}))
    effect = model.impacts().loc["x1"]
    return found | {"indirect": abs(effect.indirect - indirect) < 1.96 * effect.indirect_se}


def without_effect(rng):
    return {"flags": fit(rng, rho=0.0)["warns"]}


STUDY = studies.Study(
    "decay",
    {
        "Lag, exponential": fit,
        "Lag, unequal variances, White": partial(fit, robust="white"),
        "Lags of x, least squares": partial(fit, rho=0.0, theta=1.0),
        "Lag with rho = 0": without_effect,
    },
    {
        "beta": (r"CONSTANT|(W_)?x\d", studies.COVERAGE),
        "rho": ("W_y", studies.COVERAGE),
        "Rate": ("decay", studies.COVERAGE),
        "Indirect": ("indirect", studies.COVERAGE),
        "Warns": ("warns", studies.RARE),
        "Warns of no effect": ("flags", (90, 100)),
    },
)

if __name__ == "__main__":
    from replication import decay_study  # the workers find cached functions by this name

    decay_study.STUDY.main(__doc__)
