"""Studies of the data that people hold: area effects, serial correlation, gaps and weak x.

All are on an irregular map, the Delaunay triangulation of random points and its second ring.
"""

from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay, KDTree

import spreg_higher as sh
from spreg_higher import simulate, weights

from .coverage import points, testing
from .likelihood import corrected_likelihood


@cache
def rings(n, count=2):
    starts, neighbours = Delaunay(points(n)).vertex_neighbor_vertices
    links = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))
    return [sparse.csr_array(graph.sparse) for graph in weights.contiguity_rings(links, count)]


def variances(n):
    """They rise with the number of neighbours, and differ at random besides."""
    sizes = np.diff(rings(n)[0].indptr) * np.random.default_rng(1).uniform(0.4, 1.6, n)
    return sizes / sizes.mean()


def skewed(rng, *shape):
    return (rng.chisquare(3, shape) - 3) / 6**0.5


def solve(matrices, coefficients, values):
    spread = sum(c * m for c, m in zip(coefficients, matrices))
    return splu(sparse.csc_array(sparse.eye_array(len(values)) - spread)).solve(values)


def areas(model, absorbed=True, n=2000, count=100, **options):
    w, area = rings(n)[0], KDTree(points(n)[:count]).query(points(n))[1]
    rho = None if model is sh.GM_Error_HigherOrder else 0.3
    lam = None if model is sh.GM_Lag_Best else 0.3

    def generate(rng):
        x = rng.normal(size=(n, 2)) + rng.normal(size=(count, 2))[area]
        d = simulate.sarar(w, rho, lam, x=x, sigma2=variances(n), errors="skewed", seed=rng)
        d = replace(d, y=d.y + solve([w], [rho or 0], rng.normal(size=count)[area]))
        return replace(d, truth=d.truth.drop("CONSTANT"))

    if absorbed:
        return generate, lambda d: model(d.y, d.x, w=w, absorb=area, **options)
    dummies = pd.get_dummies(area, "area", drop_first=True, dtype=float)
    return generate, lambda d: model(d.y, d.x.join(dummies), w=w, **options)


def serial(
    absent=0.0, correlation=0.8, effects="fixed", n=400, periods=8, has_error=True, **options
):
    """Two-way effects, with x and the errors both persistent, unless ``correlation`` is zero."""
    w, rho, lam = rings(n), [0.3, 0.1], [0.3, 0.2] if has_error else [0.0, 0.0]

    def persistent(shocks):
        for t in range(1, periods):
            shocks[t] = correlation * shocks[t - 1] + (1 - correlation**2) ** 0.5 * shocks[t]
        return shocks

    def generate(rng):
        x, mu, parts = persistent(rng.normal(size=(periods, n, 2))), rng.normal(size=n), []
        errors = persistent(skewed(rng, periods, n)) * (variances(n) ** 0.5 if correlation else 1)
        for t in range(periods):
            kept = np.flatnonzero(rng.uniform(size=n) >= absent)
            own = [weights.normalize(m[kept][:, kept]) for m in w] if absent else w
            inside, outside = (0, mu[kept]) if effects == "fixed" else (mu[kept], 0)
            u = outside + solve(own, lam, errors[t, kept] + inside)
            y = solve(own, rho, x[t, kept].sum(axis=1) + rng.normal() + u)
            index = pd.MultiIndex.from_product([kept, [t]])
            parts.append(pd.DataFrame({"x1": x[t, kept, 0], "x2": x[t, kept, 1], "y": y}, index))
        data = pd.concat(parts)
        truth = pd.Series([1, 1, *rho, *lam], ["x1", "x2", "W1_y", "W2_y", "lambda_1", "lambda_2"])
        return simulate.Draw(data.y, data[["x1", "x2"]], w, truth)

    options |= {
        "effects": effects,
        "time_effects": True,
        "unbalanced": bool(absent),
        "align": "ids",
    }
    return generate, lambda d: sh.GM_Panel_HigherOrder(
        d.y, d.x, w if has_error else [], w_lag=w, w_lags=1, **options
    )


def trending(n=46, periods=30):
    """Random effects beside a lag of y, where x trends alike in all units, as income does."""
    w, rng = rings(n)[0], np.random.default_rng(2)
    trend = np.repeat(np.linspace(0, 1, periods), n)
    levels = np.tile(rng.normal(0, [0.08, 0.15], (n, 2)), (periods, 1))
    x = levels + np.column_stack((0.15 * np.sin(8 * trend), 0.45 * trend))
    x += rng.normal(0, 0.04, x.shape)
    options = {"beta": [5.3, -0.9, 0.09], "x": x, "sigma2_v": 0.073**2, "sigma2_mu": 0.155**2}
    return (
        lambda rng: simulate.panel(w, periods, 0.58, rho=-0.22, seed=rng, **options),
        lambda d: sh.GM_Panel_HigherOrder(d.y, d.x, w, w_lag=w),
    )


def weak(model, slope, rho, lam, n=700):
    w, beta = rings(n), [1, slope, slope]

    def generate(rng):
        return simulate.sarar(
            w, rho, lam, beta=beta, sigma2=variances(n), errors="skewed", seed=rng
        )

    def fit(d):
        fitted = model(d.y, d.x, w=w, w_lags=2)
        if model is sh.GM_Combo_Best:
            return fitted
        return testing(fitted, **{"anderson_rubin rejects": fitted.anderson_rubin(rho).pvalue})

    return generate, fit, *["anderson_rubin rejects"] * (model is not sh.GM_Combo_Best)


def weak_intervals(slope, rho, lam):
    event = "either Anderson-Rubin interval misses"
    kind = sh.GM_Combo_HigherOrder if lam else partial(sh.GM_Lag_HigherOrder, robust="white")

    def fit(d):
        model = kind(d.y, d.x, w=d.w, w_lags=2)
        ends = model.conf_int(method="ar")
        covers = (ends.lower <= d.truth[ends.index]) & (d.truth[ends.index] <= ends.upper)
        return testing(model, **{event: float(covers.all())})

    return weak(kind, slope, rho, lam)[0], fit, event


def unseen(missing, n=1000, **options):
    w = rings(n)

    def generate(rng):
        sigma2 = variances(n) if options else 1.0
        d = simulate.sarar(w, [0.4, 0.2], sigma2=sigma2, errors="skewed", seed=rng)
        return replace(d, y=d.y.mask(rng.uniform(size=n) < 0.25))

    return generate, lambda d: sh.GM_Lag_HigherOrder(
        d.y, d.x, w=w, w_lags=2, missing=missing, **options
    )


def rivals(lam, count, n=1000):
    w = rings(n)[0]
    others = [weights.knn_bands(points(n), [5])[0].sparse, simulate.circle(n, 2)][:count]
    model = sh.GM_Combo_HigherOrder if lam else partial(sh.GM_Lag_HigherOrder, robust="white")

    def fit(d):
        null, *rest = (model(d.y, d.x, w=matrix, w_lags=2) for matrix in (w, *others))
        return testing(null, **{"nonnested_test rejects": sh.nonnested_test(null, rest).pvalue})

    return (
        lambda rng: simulate.sarar(w, 0.4, lam, sigma2=variances(n), errors="skewed", seed=rng),
        fit,
        "nonnested_test rejects",
    )


def dynamic(phi, periods, time_effects=False, n=500):
    w, rho = rings(n), np.array([0.2, 0.1])
    noise = {"sigma2_v": variances(n), "sigma2_time": float(time_effects), "errors": "skewed"}
    tests = ["j_test rejects", "ar2_test rejects"]

    def fit(d):
        model = sh.GM_Panel_Dynamic(d.y, d.x, w, time_effects=time_effects)
        return testing(model, **dict(zip(tests, (model.j_test.pvalue, model.ar2_test.pvalue))))

    return (
        lambda rng: simulate.dynamic(
            w, periods, phi, rho=rho, eta=-phi * rho, beta=[1.0], seed=rng, **noise
        ),
        fit,
        *tests,
    )


def cigarettes(is_likelihood, n=46, periods=30):
    """Few units and many periods, with a persistent x that explains little, as prices do."""
    w, truth = (
        rings(n)[0].toarray(),
        pd.Series({"x1": -0.11, "L1_y": 0.85, "W_L1_y": -0.28, "W_y": 0.3}),
    )
    inverse = np.linalg.inv(np.eye(n) - truth.W_y * w)

    def generate(rng):
        x, y, mu, rows = np.zeros(n), np.zeros(n), rng.normal(0, 0.03, n), []
        for _ in range(60 + periods):
            x = 0.85 * x + rng.normal(0, 0.06, n)
            y = inverse @ (
                truth.L1_y * y + truth.W_L1_y * w @ y + truth.x1 * x + mu + rng.normal(0, 0.038, n)
            )
            rows.append(pd.DataFrame({"x1": x, "y": y}))
        data = pd.concat(rows[-periods:], ignore_index=True)
        return simulate.Draw(data.y, data[["x1"]], w, truth)

    def likelihood(d):
        estimates, errors = corrected_likelihood(
            d.y.to_numpy().reshape(periods, n), d.x.to_numpy().reshape(periods, n, 1), w
        )
        return SimpleNamespace(name_z=list(truth.index), betas=estimates[:, None], std_err=errors)

    return generate, likelihood if is_likelihood else lambda d: sh.GM_Panel_Dynamic(d.y, d.x, w)


COMBO, BEST = sh.GM_Combo_HigherOrder, sh.GM_Combo_Best
# Each design has the slopes of x, rho and lambda. The weak ones give a conditional F near 6.
WEAK = {
    "Weak x, strong error process": (0.25, [0.3, 0.1], [0.4, 0.3]),
    "Weak x, moderate error process": (0.23, [0.3, 0.2], [0.3, 0.1]),
    "Strong x, strong error process": (1.0, [0.3, 0.1], [0.4, 0.3]),
    "Strong x, moderate error process": (1.0, [0.3, 0.2], [0.3, 0.1]),
}

# ruff: noqa: E501
# "Table: name": (the study, its draws).
STUDIES = {
    "effects: Error model, dummies entered by hand": (partial(areas, sh.GM_Error_HigherOrder, False), 500),
    "effects: Error model, absorbed": (partial(areas, sh.GM_Error_HigherOrder), 1000),
    "effects: SARAR(1,1), absorbed": (partial(areas, COMBO), 1000),
    "effects: `GM_Lag_Best`, absorbed": (partial(areas, sh.GM_Lag_Best, errors="het"), 500),
    "effects: `GM_Combo_Best`, absorbed": (partial(areas, BEST), 300),
    "panels: Serial correlation, classical errors": (serial, 500),
    "panels: Serial correlation, clustered": (partial(serial, robust="cluster"), 1000),
    "panels: Serial correlation and gaps, clustered": (partial(serial, 0.2, robust="cluster"), 1000),
    "panels: Serial correlation and gaps, clustered, no error process": (partial(serial, 0.2, has_error=False, robust="cluster"), 1000),
    "panels: Independent errors, classical errors": (partial(serial, 0, 0), 1000),
    "panels: Independent errors and gaps, random effects": (partial(serial, 0.2, 0, "random"), 1000),
    "panels: Trending x, random effects, N = 46, T = 30": (trending, 1000),
    **{
        f"weak: {name}, `{model.__name__}`": (partial(weak, model, *design), 1000)
        for name, design in WEAK.items()
        for model in (COMBO, BEST)
    },
    **{f"tests: {name}": (partial(weak_intervals, *WEAK[name]), 100) for name in list(WEAK)[::2]},
    "tests: Weak x, no error process": (partial(weak_intervals, 0.2, [0.3, 0.2], None), 500),
    "missing: Rows dropped": (partial(unseen, "drop"), 500),
    "missing: Imputed": (partial(unseen, "impute"), 1000),
    "missing: Imputed, unequal variances": (partial(unseen, "impute", robust="white"), 1000),
    "tests: Lag model with one rival": (partial(rivals, None, 1), 2000),
    "tests: SARAR(1,1) with two rivals": (partial(rivals, 0.3, 2), 1000),
    **{
        f"dynamic: phi = {phi}, T = {periods}{', time effects' * has}": (partial(dynamic, phi, periods, has), 1000)
        for phi, periods in ((0.4, 5), (0.85, 10))
        for has in (False, True)
    },
    "dynamic: N = 46, T = 30, GMM": (partial(cigarettes, False), 1000),
    "dynamic: N = 46, T = 30, corrected likelihood": (partial(cigarettes, True), 1000),
}  # fmt: skip
