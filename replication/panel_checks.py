"""The panels' tests, warnings and absorbed slopes: ``python -m replication.panel_checks``.

Each study prints a table of percentages, on contiguous counties.
"""

import argparse
import zlib
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spreg_higher as sh
from spreg_higher.errors import holding_warnings

from .applied import rings

BURN_IN = 30
LM_TESTS = ["lag", "robust lag", "error", "robust error"]


@cache
def spread(n, coefficient):
    return np.linalg.inv(np.eye(n) - coefficient * rings(n)[0].toarray())


def noise(rng, n, t, serial=(), lam=0.0, units=0.0, periods=0.0, skewed=False, white=0.0):
    """``units`` and ``periods`` are the standard deviations of the log of the shocks' sizes."""
    e = rng.normal(size=(n, t + BURN_IN))
    if skewed:
        e = (np.exp(e) - np.exp(0.5)) / 2.16
    e *= rng.lognormal(0, units, (n, 1)) * rng.lognormal(0, periods, t + BURN_IN)
    for now in range(len(serial), t + BURN_IN):
        e[:, now] += sum(a * e[:, now - 1 - back] for back, a in enumerate(serial))
    return spread(n, lam) @ e[:, BURN_IN:] + white * rng.normal(size=(n, t))


def loadings(rng, n, smooth):
    values = spread(n, smooth) @ rng.normal(size=(n, 2))
    return (values - values.mean(axis=0)) / values.std(axis=0)


def draw(rng, n, t, options, rho=0.0, errors=None, gaps=0.0, factors=None):
    """Return a long frame whose y has the effects that these options allow for.

    ``factors`` are their force in y and in x1, the smoothness of their loadings, and their mean.
    ``gaps`` drop rows that were neighbours, which biases any rho.
    """
    errors, clock, area = errors or {}, np.arange(t), np.arange(n) % 10
    serial = {"serial": errors.get("serial", ())}
    x1, x2 = noise(rng, n, t, lam=0.5, **serial), noise(rng, n, t, **serial)
    u = noise(rng, n, t, **errors)
    if options.get("effects") != "none":  # inside the error process, as random effects are
        u += spread(n, errors.get("lam", 0.0)) @ rng.normal(size=(n, 1))
    u += rng.normal(size=t) * options.get("time_effects", False)
    u += rng.normal(size=(n, 1)) * clock * options.get("unit_trends", False)
    u += rng.normal(size=10)[area, None] * ("absorb" in options)
    if factors is not None:
        in_y, in_x, smooth, mean = factors
        paths, own = rng.normal(size=(2, t)), loadings(rng, n, smooth)
        u += in_y * (own + mean * np.array([1, 1])) @ paths
        x1 += in_x * (own + mean * np.array([1, -1])) @ paths
    y = spread(n, rho) @ (x1 + x2 + u)
    unit, time = np.indices((n, t)).reshape(2, -1)
    columns = {"y": y.ravel(), "x1": x1.ravel(), "x2": x2.ravel(), "area": area[unit]}
    frame = pd.DataFrame({"unit": unit, "time": time} | columns)
    return frame[rng.uniform(size=n * t) >= gaps]


def fit(frame, w=(), model=sh.GM_Panel_HigherOrder, **options):
    keys = {"unit": "unit", "time": "time", "unbalanced": True}
    return model.from_formula("y ~ x1 + x2", frame, w=w or [], **keys, **options)


def lm_study(options, rng, n=100, t=5, lee_yu=True, by_period=False, **drawn):
    """Does each test reject, where the matrix that it tests plays no part?"""
    frame, w = draw(rng, n, t, options, **drawn), list(rings(n)[:2])
    if by_period:
        w = [sh.weights.by_period({time: w[time % 2] for time in range(t)})]
    tests = fit(frame, **options).lm_tests(w, lee_yu=lee_yu)
    first, last = tests.index[0][0], tests.index[-1][0]
    rejects = tests.pvalue < 0.05
    return rejects[first][LM_TESTS].to_dict() | {"all jointly": rejects[last, "both"]}


FIXED, NONE, RANDOM = ({"effects": kind} for kind in ("fixed", "none", "random"))
TIME, CLUSTER, TRENDS = {"time_effects": True}, {"robust": "cluster"}, {"unit_trends": True}
AVERAGES = FIXED | {"factors": "averages"}
SERIAL = {"errors": {"serial": (0.7,), "units": 0.4}}
LM_CELLS = {
    "No effects": (NONE, {}),
    "Fixed": (FIXED, {}),
    "Fixed, textbook": (FIXED, {"lee_yu": False}),
    "Random": (RANDOM, {}),
    "Two-way, N = 50, T = 20": (FIXED | TIME, {"n": 50, "t": 20}),
    "Two-way, N = 50, T = 20, textbook": (FIXED | TIME, {"n": 50, "t": 20, "lee_yu": False}),
    "Random, absorbed, gaps": (RANDOM | {"absorb": "area"}, {"gaps": 0.15}),
    "Two-way, trends, gaps": (FIXED | TIME | TRENDS, {"gaps": 0.15, "t": 8}),
    "Two-way, weights by period": (FIXED | TIME, {"by_period": True}),
    "Averages, T = 20": (AVERAGES, {"t": 20}),
    "Serial, no effects, clustered": (NONE | CLUSTER, SERIAL),
    "Serial, random, clustered": (RANDOM | CLUSTER, SERIAL),
    "Serial, two-way, gaps, clustered": (FIXED | TIME | CLUSTER, SERIAL | {"gaps": 0.15}),
    "Serial, trends, clustered": (FIXED | TRENDS | CLUSTER, SERIAL | {"t": 8}),
}


def warning_study(options, rng, n=100, t=20, has_errors=False, **drawn):
    frame, w = draw(rng, n, t, options, rho=0.4, **drawn), [rings(n)[0]]
    model = fit(frame, w * has_errors, w_lag=w, **options)
    warned = any(notice.code == "common-factors" for notice in model._result.notices)
    return {"warned": warned, "bias of rho": model.rho[0] - 0.4}


def with_errors(options=FIXED | TIME, **errors):
    sizes = {key: errors.pop(key) for key in ("n", "t", "gaps") if key in errors}
    return options, {"errors": errors} | sizes


TWO = {"factors": (1, 0.5, 0.7, 0)}
WARNING_CELLS = {
    "Two factors": (FIXED | TIME, TWO),
    "Two factors, smoother loadings": (FIXED | TIME, {"factors": (1, 0.5, 0.9, 0)}),
    "Two factors, as strong in x": (FIXED | TIME, {"factors": (1, 1, 0.7, 0)}),
    "Two factors, not in x": (FIXED | TIME, {"factors": (1, 0, 0.7, 0)}),
    "Two factors, random effects": (RANDOM, TWO),
    "Two factors, error process": (FIXED | TIME, TWO | {"has_errors": True}),
    "Two factors, gaps": (FIXED | TIME, TWO | {"gaps": 0.1}),
    "Two factors, serial errors": (FIXED | TIME, TWO | {"errors": {"serial": (0.5,)}}),
    "Two factors, and averages": (AVERAGES, {"factors": (1, 0.5, 0.7, 1)}),
    "Clean": with_errors(),
    "Random effects": with_errors(RANDOM),
    "AR(1) of 0.9": with_errors(serial=(0.9,)),
    "AR(1) of 0.9, trends": with_errors(FIXED | TRENDS, serial=(0.9,)),
    "AR(1) of 0.7, averages": with_errors(AVERAGES, serial=(0.7,)),
    "AR(1) of 0.7, random, gaps": with_errors(RANDOM, serial=(0.7,), gaps=0.2),
    "AR(2)": with_errors(serial=(1.2, -0.4)),
    "AR(1) plus noise": with_errors(serial=(0.9,), white=2.0),
    "Unequal units, skewed": with_errors(units=0.7, skewed=True),
    "Very unequal units": with_errors(units=1.5),
    "Unequal periods": with_errors(periods=0.5),
    "Unequal periods, AR(1) of 0.7": with_errors(periods=0.5, serial=(0.7,)),
    "Spatial errors of 0.5": with_errors(lam=0.5),
    "Spatial errors of 0.5, N = 30, T = 100": with_errors(lam=0.5, n=30, t=100),
    "N = 30, T = 10": with_errors(n=30, t=10),
    "AR(1) of 0.7, N = 500, T = 6": with_errors(serial=(0.7,), n=500, t=6),
}


def coverage_study(options, rng, n=100, t=10, lam=0.4, serial=(), **drawn):
    errors, w = {"lam": lam, "serial": serial}, [rings(n)[0]]
    frame = draw(rng, n, t, options, rho=0.3, errors=errors, **drawn)
    ends = fit(frame, w * bool(lam), w_lag=w, **options).conf_int()
    ends = ends.rename({"W1_y": "W_y", "lambda_1": "lambda"})
    truth = pd.Series({"x1": 1, "W_y": 0.3, "lambda": lam}).reindex(ends.index).dropna()
    return ((ends.lower[truth.index] <= truth) & (truth <= ends.upper[truth.index])).to_dict()


COVERAGE_CELLS = {
    "No effects": (NONE, {}),
    "No effects, time effects, absorbed": (NONE | TIME | {"absorb": "area"}, {}),
    "No effects, serial, clustered": (NONE | CLUSTER, {"serial": (0.7,)}),
    "Trends": (FIXED | TRENDS, {}),
    "Trends, two-way, serial, clustered": (FIXED | TRENDS | TIME | CLUSTER, {"serial": (0.5,)}),
    "Averages, two factors, T = 20": (AVERAGES, {"t": 20, "factors": (1, 0.5, 0.7, 2)}),
    "The same without lambda": (AVERAGES, {"t": 20, "lam": 0, "factors": (1, 0.5, 0.7, 2)}),
}


def dynamic_study(options, rng, n=200, t=10, detrended=False):
    """GM_Panel_Dynamic where the units have trends, with or without removing them beforehand."""
    clock, y = np.arange(t + BURN_IN) - BURN_IN, np.zeros((n, t + BURN_IN))
    x = rng.normal(size=(2, *y.shape))
    u = rng.normal(size=y.shape) + rng.normal(size=(n, 1)) + 0.2 * rng.normal(size=(n, 1)) * clock
    for now in range(1, len(clock)):
        y[:, now] = spread(n, 0.3) @ (0.4 * y[:, now - 1] + x[:, :, now].sum(axis=0) + u[:, now])
    values = np.array([y, *x])[..., BURN_IN:]
    if detrended:
        line = np.linalg.qr(np.vander(clock[BURN_IN:], 2))[0]
        values = values - values @ line @ line.T
    unit, time = np.indices((n, t)).reshape(2, -1)
    frame = pd.DataFrame(values.reshape(3, -1).T, columns=["y", "x1", "x2"])
    model = fit(frame.assign(unit=unit, time=time), [rings(n)[0]], sh.GM_Panel_Dynamic, **options)
    lower, upper = model.conf_int().loc["L1_y"]
    return {"bias of phi": model.phi[0] - 0.4, "covers": lower <= 0.4 <= upper}


DYNAMIC_CELLS = {"Trends ignored": ({}, {}), "Trends removed first": ({}, {"detrended": True})}

STUDIES = {
    "lm": (lm_study, LM_CELLS),
    "warning": (warning_study, WARNING_CELLS),
    "coverage": (coverage_study, COVERAGE_CELLS),
    "dynamic": (dynamic_study, DYNAMIC_CELLS),
}


def _batch(study, seeds):
    with holding_warnings():
        return [study(np.random.default_rng(seed)) for seed in seeds]


def measure(cell, study, draws, jobs):
    """Return the mean of each figure: a bias as it is, and the others in percent."""
    seeds = np.random.SeedSequence(zlib.crc32(cell.encode())).spawn(draws)
    batches = Parallel(jobs)(delayed(_batch)(study, seeds[s : s + 25]) for s in range(0, draws, 25))
    means = pd.DataFrame([row for batch in batches for row in batch]).astype(float).mean()
    return means.where(means.index.str.startswith("bias"), 100 * means)


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m replication.panel_checks", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=STUDIES, default=STUDIES)
    parser.add_argument("--words", default="", help="run only the rows whose name holds these")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; all cores by default")
    options = parser.parse_args(arguments)
    for name in options.only:
        study, cells = STUDIES[name]
        rows = {
            cell: measure(cell, partial(study, fitted, **drawn), options.draws, options.jobs)
            for cell, (fitted, drawn) in cells.items()
            if options.words in cell
        }
        print(f"\n{name}, {options.draws} draws\n{pd.DataFrame(rows).T.round(2).to_string()}")


if __name__ == "__main__":
    main()
