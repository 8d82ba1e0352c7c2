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

from .likelihood import corrected_likelihood


@cache
def points(n):
    return np.random.default_rng(0).uniform(size=(n, 2))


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


def testing(model, **tests):
    """Let ``monte_carlo`` count the rejections of any tests, and any warning."""
    fields = {name: getattr(model, name) for name in ("name_z", "betas", "std_err", "warning")}
    return SimpleNamespace(**fields, wald_test=lambda name: SimpleNamespace(pvalue=tests[name]))


def areas(model, n=2000, count=100, rho=0.3, lam=0.3, **options):
    w, area = rings(n)[0], KDTree(points(n)[:count]).query(points(n))[1]
    rho, lam = (
        (None if model is sh.GM_Error_HigherOrder else rho),
        (None if model is sh.GM_Lag_Best else lam),
    )

    def generate(rng):
        x = rng.normal(size=(n, 2)) + rng.normal(size=(count, 2))[area]
        d = simulate.sarar(w, rho, lam, x=x, sigma2=variances(n), errors="skewed", seed=rng)
        return replace(d, y=d.y + solve([w], [rho or 0], rng.normal(size=count)[area]))

    return generate, lambda d: model(d.y, d.x, w=w, absorb=area, **options)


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


def weak(model, slope, n=700, **options):
    w = rings(n)

    def fit(d):
        fitted = model(d.y, d.x, w=w, w_lags=2, **options)
        if model is sh.GM_Combo_Best:
            return fitted
        return testing(fitted, **{"Anderson-Rubin": fitted.anderson_rubin([0.3, 0.2]).pvalue})

    beta = [1, slope, slope]
    return (
        lambda rng: simulate.sarar(
            w, [0.3, 0.2], [0.3, 0.1], beta=beta, sigma2=variances(n), errors="skewed", seed=rng
        ),
        fit,
        *["Anderson-Rubin"] * (model is not sh.GM_Combo_Best),
    )


def weak_intervals(slope):
    generate = weak(sh.GM_Combo_HigherOrder, slope)[0]

    def fit(d):
        model = sh.GM_Combo_HigherOrder(d.y, d.x, w=d.w, w_lags=2)
        ends = model.conf_int(method="ar")
        covers = (ends.lower <= d.truth[ends.index]) & (d.truth[ends.index] <= ends.upper)
        return testing(model, **{"an interval misses": float(covers.all())})

    return generate, fit, "an interval misses"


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
        return testing(null, nonnested_test=sh.nonnested_test(null, rest).pvalue)

    return (
        lambda rng: simulate.sarar(w, 0.4, lam, sigma2=variances(n), errors="skewed", seed=rng),
        fit,
        "nonnested_test",
    )


def dynamic(phi, periods, time_effects=False, absent=0.0, slope=1.0, n=500):
    w, rho = rings(n), np.array([0.2, 0.1])
    eta = -phi * rho

    def generate(rng):
        d = simulate.dynamic(
            w,
            periods,
            phi,
            rho=rho,
            eta=eta,
            beta=[slope],
            sigma2_v=variances(n),
            sigma2_time=float(time_effects),
            errors="skewed",
            seed=rng,
        )
        return d

    def fit(d):
        model = sh.GM_Panel_Dynamic(d.y, d.x, w, time_effects=time_effects)
        return testing(
            model, **{"J test": model.j_test.pvalue, "AR(2) test": model.ar2_test.pvalue}
        )

    return generate, fit, "J test", "AR(2) test"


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
