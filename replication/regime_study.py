"""Regimes, case weights and two-way clusters: ``python -m replication.regime_study``.

Every fit counts, whether or not it warned.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import sparse

import spreg_higher as sh

from . import studies
from .applied import rings, skewed, solve
from .coverage import points

N = 900
KEPT = {"regime_lag_sep": True, "cut_links": False}


@cache
def zones(n=N):
    """A city, the ring around it, and the rest, whose sizes are as 2 to 3 to 4."""
    ranks = np.argsort(np.argsort(np.linalg.norm(points(n) - 0.5, axis=1)))
    return np.digitize(ranks, [2 * n // 9, 5 * n // 9])


def draw(rng, rho, slopes, lam=0.0, weights=None, n=N):
    """The errors are skewed, and their variance is 1, 2 and 4 in the three regimes."""
    w, zone, x = rings(n)[0], zones(n), rng.normal(size=(n, 2))
    shocks = skewed(rng, n) * 2 ** (zone / 2) / np.sqrt(1 if weights is None else weights)
    mean = 1 + np.take(slopes, zone) * x[:, 0] + 2 * x[:, 1]
    spread = sparse.diags_array(np.take(rho, zone)) @ w
    y = solve([spread], [1], mean + solve([w], [lam], shocks))
    return pd.Series(y, name="y"), pd.DataFrame(x, columns=["x1", "x2"]), spread


def differing(owner, options, rng):
    rho, slopes, lam = [0.5, 0.2, 0.35], [2.0, 1.5, 3.0], 0.3 * ("Combo" in owner.__name__)
    weights = np.random.default_rng(1).lognormal(0, 1, N) if "case_weights" in options else None
    y, x, spread = draw(rng, rho, slopes, lam, weights)
    options = options | {"case_weights": weights}
    model = owner(y, x, w=rings(N)[0], regimes=zones(), **KEPT, **options)
    truth = {"CONSTANT": [1] * 3, "x1": slopes, "x2": [2] * 3, "W_y": rho, "lambda": [lam] * 3}
    truth = {f"{g}_{name}": own[g] for name, own in truth.items() for g in range(3)}
    found = studies.covers(model, pd.Series(truth))
    effect = model.impacts(regimes="between").loc[("x1", 1, 0)]
    reached = solve([spread], [1], slopes[1] * (zones() == 1))[zones() == 0].mean()
    return found | {"spillover": abs(effect.indirect - reached) < 1.96 * effect.indirect_se}


def alike(owner, options, rng, n=N):
    weights = np.random.default_rng(1).lognormal(0, 1, n) if "case_weights" in options else None
    y, x, _ = draw(rng, [0.4] * 3, [2.0] * 3, 0.3 * ("Combo" in owner.__name__), weights, n)
    options = options | {"case_weights": weights}
    tests = owner(y, x, w=rings(n)[0], regimes=zones(n), **KEPT, **options).chow.table
    return {f"Chow {name}": value < 0.05 for name, value in tests.pvalue.items()}


def both(owner, options, rng):
    return differing(owner, options, rng) | alike(owner, options, rng)


def two_way(rng, units=50, periods=40):
    """x and the error both have shocks to each unit and to each year."""

    def shocks():
        own = rng.normal(size=(units, periods))
        return (own + rng.normal(size=(units, 1)) + rng.normal(size=periods)).ravel()

    x = pd.DataFrame({"x1": shocks(), "x2": shocks()})
    cluster = list(np.divmod(np.arange(units * periods), periods))
    model = sh.OLS_HigherOrder(x.sum(axis=1) + shocks(), x, cluster=cluster)
    return studies.covers(model, pd.Series({"CONSTANT": 0, "x1": 1, "x2": 1}))


STUDY = studies.Study(
    "regimes",
    {
        "`ML_Lag_HigherOrder`": partial(both, sh.ML_Lag_HigherOrder, {}),
        "`GM_Lag_HigherOrder`": partial(both, sh.GM_Lag_HigherOrder, {}),
        "The same, classical and weighted": partial(
            both, sh.GM_Lag_HigherOrder, {"robust": None, "case_weights": True}
        ),
        "`GM_Combo_HigherOrder`": partial(both, sh.GM_Combo_HigherOrder, {}),
        "The same, with 3,600 rows": partial(alike, sh.GM_Combo_HigherOrder, {}, n=3600),
        "Two-way clusters, 50 by 40": two_way,
    },
    {
        "beta": (r"(\d_)?(CONSTANT|x\d)", studies.COVERAGE),
        "rho": (r"\d_W_y", studies.COVERAGE),
        "lambda": (r"\d_lambda", studies.COVERAGE),
        "Spillover": ("spillover", studies.COVERAGE),
        "Joint Chow": ("Chow Global test", studies.SIZE),
        "Single Chow": ("Chow (?!Global).*", studies.SIZE),
        "Warns": ("warns", studies.RARE),
    },
)

if __name__ == "__main__":
    from replication import regime_study  # the workers find cached functions by this name

    regime_study.STUDY.main(__doc__)
