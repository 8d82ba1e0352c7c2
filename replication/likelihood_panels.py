"""The two ML panel classes on county neighbours: ``python -m replication.likelihood_panels``.

Every fit counts, whether or not it warned. Each design is stored as soon as it is done. To save
time, the standard errors are probed from a smaller size than usual, which moves them by about 0.3%.
"""

import argparse
import zlib
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import spreg_higher as sh
from spreg_higher.errors import holding_warnings
from spreg_higher.estimators.likelihood import information

from . import tables
from .applied import rings, variances
from .pages import replace_section

STORE = tables.RESULTS / "likelihood_panels.csv"
BURN_IN = 30


@dataclass(frozen=True)
class Design:
    """``periods`` are those that are fitted. Each tuple has a coefficient for each ring."""

    units: int
    periods: int
    rho: tuple = (0.3,)
    lam: tuple = ()
    slx: tuple = ()
    phi: float | None = None
    eta: tuple = ()
    serial: float = 0.0
    factors: int = 0
    unequal: bool = False
    gaps: float = 0.0
    slope: float = 1.0
    options: dict = field(default_factory=dict)


TWO_WAY, CLUSTER = {"time_effects": True}, {"robust": "cluster"}
DURBIN = {"rho": (0.3, 0.2), "slx": (0.3, 0.2), "options": TWO_WAY | CLUSTER}
DYNAMIC = {"rho": (0.2, 0.1), "phi": 0.5, "eta": (-0.1, -0.05)}
DESIGNS = {
    "Two-way Durbin, serial correlation of 0.7, clustered": Design(46, 30, serial=0.7, **DURBIN),
    "Two-way Durbin, serial correlation of 0.8, clustered": Design(46, 30, serial=0.8, **DURBIN),
    "Dynamic": Design(200, 5, **DYNAMIC),
    "Dynamic, a slope of 1.2": Design(200, 5, slope=1.2, **DYNAMIC),
    "Dynamic, unequal variances, clustered": Design(
        200, 5, unequal=True, options=CLUSTER, **DYNAMIC
    ),
    "Dynamic, largest root 0.93": Design(200, 5, **DYNAMIC | {"eta": (0.1, 0.05)}),
    "Dynamic, spatial errors and no lag": Design(
        100, 10, (0.0,), (0.4,), phi=0.5, eta=(0.0,), options=TWO_WAY
    ),
    "Dynamic, long": Design(30, 40, phi=0.6, eta=(-0.1,), options=TWO_WAY),
    "Dynamic, unequal variances, gaps, clustered": Design(
        100, 7, phi=0.5, eta=(0.0,), unequal=True, gaps=0.05, options=CLUSTER
    ),
    "Two factors, ignored": Design(100, 20, factors=2, options=TWO_WAY),
    "Two factors": Design(100, 20, factors=2, options=TWO_WAY | {"factors": 2}),
    "Two factors, chosen": Design(100, 20, factors=2, options=TWO_WAY | {"factors": "auto"}),
    "Two factors, dynamic": Design(
        100, 20, phi=0.4, eta=(0.0,), factors=2, options=TWO_WAY | {"factors": 2}
    ),
    "Random effects, SARAR": Design(100, 5, lam=(0.4,), options={"effects": "random"}),
    "Two-way, unequal variances, gaps, White": Design(
        100, 6, unequal=True, gaps=0.1, options=TWO_WAY | {"robust": "white"}
    ),
}


def draw(design, rng):
    """A unit that is absent in a period is nobody's neighbour then, and rows are scaled again."""
    n, w = design.units, [ring.toarray() for ring in rings(design.units)]
    first = BURN_IN - (design.phi is not None)
    smooth = np.linalg.solve(np.eye(n) - 0.8 * w[0], rng.normal(size=(n, design.factors)))
    loadings = (smooth - smooth.mean(axis=0)) / smooth.std(axis=0)
    sizes = np.sqrt(variances(n)) if design.unequal else 1.0
    mu, y, e, lagged, frames = rng.normal(size=n), np.zeros(n), np.zeros(n), [0] * len(w), []
    is_random = design.options.get("effects") == "random"
    for t in range(BURN_IN + design.periods):
        kept = rng.uniform(size=n) >= design.gaps * (t >= first)
        own = [ring * kept / np.maximum(ring @ kept, 1e-300)[:, None] for ring in w]
        common = loadings @ rng.normal(size=design.factors)
        x = rng.normal(size=n) + 0.5 * common + 0.5 * mu * (not is_random)
        e = design.serial * e + sizes * rng.normal(size=n)
        u = np.linalg.solve(_filter(design.lam, own), e + mu * is_random) + mu * (not is_random)
        mean = design.slope * x + common + sum(c * ring @ x for c, ring in zip(design.slx, own))
        mean += rng.normal() * ("time_effects" in design.options)
        mean += (design.phi or 0) * y + sum(c * lag for c, lag in zip(design.eta, lagged))
        y = np.linalg.solve(_filter(design.rho, own), mean + u)
        lagged = [ring @ y for ring in own]
        if t >= first:
            frames.append(pd.DataFrame({"y": y, "x": x, "unit": range(n), "time": t})[kept])
    return pd.concat(frames, ignore_index=True)


def _filter(coefficients, matrices):
    return np.eye(len(matrices[0])) - sum(c * m for c, m in zip(coefficients, matrices))


def truth(design):
    def named(pattern, values):
        marks = [""] if len(design.rho) == 1 else [1, 2]
        return {pattern.format(mark): value for mark, value in zip(marks, values)}

    found = {"x": design.slope} | named("W{}_x", design.slx) | named("W{}_y", design.rho)
    found |= named("W{}_L1_y", design.eta) | named("lambda{}", design.lam)
    return pd.Series(found | ({} if design.phi is None else {"L1_y": design.phi}))


def fit(design, data, **changes):
    w = list(rings(design.units)[: len(design.rho)])
    w, options = w if len(w) > 1 else w[0], design.options | changes
    options |= {
        "unit": "unit",
        "time": "time",
        "unbalanced": True,
        "slx_lags": len(design.slx) // 2,
    }
    errors = w if design.lam else []
    if design.phi is not None:
        return sh.ML_Panel_Dynamic.from_formula("y ~ x", data, w, w_error=errors, **options)
    options = {"effects": "fixed"} | options
    return sh.ML_Panel_HigherOrder.from_formula("y ~ x", data, errors, w_lag=w, **options)


@mock.patch.object(information, "_is_small", lambda rows, columns, _: rows * columns < 2**19)
def _batch(design, seeds):
    rows, true = [], truth(design)
    for seed in seeds:
        data = draw(design, np.random.default_rng(seed))
        with holding_warnings() as held:
            try:
                table = fit(design, data).tidy().loc[true.index]
            except sh.EstimationError:
                continue
        covers = (table.lower <= true) & (true <= table.upper)
        rows.append(
            pd.DataFrame({"error": table.estimate - true, "covers": covers, "warns": bool(held)})
        )
    return rows


def measure(name, draws, jobs):
    seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(draws)
    work = (delayed(_batch)(DESIGNS[name], seeds[s : s + 25]) for s in range(0, draws, 25))
    done = [rows for batch in Parallel(jobs)(work) for rows in batch]
    by = pd.concat(done).rename_axis("parameter").groupby("parameter", sort=False)
    found = {"bias": by.error.mean(), "rmse": by.error.agg(lambda e: np.sqrt(np.mean(e**2)))}
    found |= {"covers": 100 * by.covers.mean(), "warns": 100 * by.warns.mean()}
    return (
        pd.DataFrame(found).assign(design=name, draws=draws, failed=draws - len(done)).reset_index()
    )


def section(results):
    lines = []
    for name, design in DESIGNS.items():
        rows = results[results.design == name].set_index("parameter")
        if rows.empty:
            continue

        def shown(pattern, rows=rows):
            own = rows[rows.index.str.fullmatch(pattern)]
            return ", ".join(f"{b:+.3f} ({r:.3f})" for b, r in zip(own.bias, own.rmse))

        failed = rows.failed.iloc[0]
        lines.append(
            {
                "Design": name,
                "N, T": f"{design.units}, {design.periods}",
                "Draws": f"{rows.draws.iloc[0]:,}" + (f" ({failed} failed)" if failed else ""),
                "rho": shown(r"W\d?_y"),
                "phi": shown("L1_y"),
                "eta": shown(r"W\d?_L1_y"),
                "Covers": f"{rows.covers.min():.1f}-{rows.covers.max():.1f}",
                "Warns": f"{rows.warns.iloc[0]:.1f}",
            }
        )
    return tables.markdown(lines)


def page():
    """Return the page of validation, with the stored results in its table."""
    text = (tables.DOCS / "validation.md").read_text()
    return replace_section(text, "likelihood-panels", section(pd.read_csv(STORE)))


def main():
    parser = argparse.ArgumentParser("python -m replication.likelihood_panels", description=__doc__)
    parser.add_argument("--words", default="", help="run the designs whose names hold these")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; all cores by default")
    options = parser.parse_args()
    for name in (name for name in DESIGNS if options.words in name):
        rows = measure(name, options.draws, options.jobs)
        known = pd.read_csv(STORE) if STORE.exists() else rows
        pd.concat([known[known.design != name], rows]).to_csv(
            STORE, index=False, float_format="%.5g"
        )
        print(section(rows).splitlines()[-1], flush=True)
    (tables.DOCS / "validation.md").write_text(page())


if __name__ == "__main__":
    main()
