"""Every class on irregular weights, and the warnings: ``python -m replication.irregular``.

A fit may miss if it warns. So these studies count the intervals of the fits that gave no warning,
which ``simulate.monte_carlo`` does not tell apart.
"""

import argparse
import zlib
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import sparse
from scipy.spatial import KDTree

import spreg_higher as sh
from spreg_higher import simulate
from spreg_higher.errors import holding_warnings

from . import tables
from .applied import rings, solve
from .coverage import points

PERIODS = 10


@cache
def trade_shares(n):
    """A gravity model: flows rise with the partner's size, and fall with the square of distance."""
    size, xy = np.random.default_rng(1).lognormal(size=n), points(n)
    flows = size / (0.05 + np.linalg.norm(xy[:, None] - xy, axis=2)) ** 2
    np.fill_diagonal(flows, 0)
    return flows / flows.sum(axis=1, keepdims=True)


MAPS = {
    "Counties": lambda is_panel: rings(120 if is_panel else 500)[0],
    "Trade": lambda is_panel: trade_shares(120 if is_panel else 200),
}


def section(model, rho, lam, **options):
    def study(w, _, rng):
        d = simulate.sarar(w, rho, lam, beta=[1, 2, 2], seed=rng)
        return model(d.y, d.x, w=w, **options), d.truth

    return study


def panel(model, drawn, **options):
    def study(w, has_time, rng):
        n, groups = w.shape[0], drawn.get("groups")
        d = simulate.panel(w, PERIODS, 0.4, beta=[1, 2, 2], seed=rng, **drawn)
        if has_time:
            shifts = rng.normal(size=PERIODS)
            common = np.outer(shifts - shifts.mean(), np.ones(n)) / (1 - drawn.get("rho", 0))
            d = replace(d, y=d.y + common.ravel())
        given = {"w_lag": w} if "rho" in drawn else {} if groups is None else {"groups": groups}
        return model(d.y, d.x, w, time_effects=has_time, **given, **options), d.truth

    return study


def dynamic(w, has_time, rng):
    options = {"rho": 0.3, "eta": -0.1, "beta": [2, 2], "sigma2_time": float(has_time)}
    d = simulate.dynamic(w, PERIODS, 0.4, burn_in=20, seed=rng, **options)
    return sh.GM_Panel_Dynamic(d.y, d.x, w, time_effects=has_time), d.truth


SECTIONS = {
    "`OLS_HigherOrder`, SLX": section(sh.OLS_HigherOrder, None, None, slx_lags=1),
    "`GM_Lag_HigherOrder`": section(sh.GM_Lag_HigherOrder, 0.4, None, w_lags=2),
    "`GM_Error_HigherOrder`": section(sh.GM_Error_HigherOrder, None, 0.4),
    "`GM_Combo_HigherOrder`": section(sh.GM_Combo_HigherOrder, 0.4, 0.3, w_lags=2),
    "`GM_Lag_Best`": section(sh.GM_Lag_Best, 0.4, None),
    "`GM_Combo_Best`": section(sh.GM_Combo_Best, 0.4, 0.3),
}
STATIC, GROUPS = sh.GM_Panel_HigherOrder, np.arange(120) % 40
PANELS = {
    "`GM_Panel_HigherOrder`, random": panel(STATIC, {"rho": 0.3}),
    "`GM_Panel_HigherOrder`, fixed": panel(STATIC, {"rho": 0.3}, effects="fixed"),
    "`GM_Panel_HigherOrder`, clustered": panel(STATIC, {"rho": 0.3}, robust="cluster"),
    "`GM_Panel_Pooled`": panel(sh.GM_Panel_Pooled, {"sigma2_mu": 0}),
    "`GM_Hierarchical_ARMA`": panel(sh.GM_Hierarchical_ARMA, {"groups": GROUPS, "theta": 0.4}),
    "`GM_Hierarchical_ARMA`, no theta": panel(sh.GM_Hierarchical_ARMA, {"groups": GROUPS}, w_ma=[]),
    "`GM_Panel_Dynamic`": dynamic,
}


def coverage_cells():
    for place, build in MAPS.items():
        for name, study in SECTIONS.items():
            yield (name, place, "no"), partial(study, build(False), False)
        for name, study in PANELS.items():
            for has_time in (False, True):
                yield (name, place, "yes" * has_time or "no"), partial(study, build(True), has_time)


def weak(is_clustered, count, slope, rng, n=1000):
    """A lag model with ``count`` regressors. 100 areas may share shocks to x and the error."""
    w, x, e = rings(n)[0], rng.normal(size=(n, count)), rng.normal(size=n)
    cluster = None
    if is_clustered:
        cluster = KDTree(points(n)[:100]).query(points(n))[1]
        x = 0.6**0.5 * x + 0.4**0.5 * rng.normal(size=(100, count))[cluster]
        e = 0.8**0.5 * e + 0.2**0.5 * rng.normal(size=100)[cluster]
    y = solve([sparse.csr_array(w)], [0.5], 1 + x.sum(axis=1) * slope / count**0.5 + e)
    model = sh.GM_Lag_HigherOrder(y, x, w=w, w_lags=2, cluster=cluster, name_y="y")
    return model, pd.Series({"W_y": 0.5})


def weak_cells():
    for errors, factor in (("plain", 0.9), ("clustered", 1.5)):
        for count, scale in ((1, 1), (2, 1.4), (5, 2.2)):
            for slope in np.geomspace(0.08, 0.42, 9) * factor * scale:
                cell = (errors, 2 * count, f"{slope:.2f}")
                yield cell, partial(weak, errors == "clustered", count, slope)


def _batch(study, seeds):
    rows = []
    for seed in seeds:
        with holding_warnings():
            try:
                model, truth = study(np.random.default_rng(seed))
            except sh.EstimationError:  # which tells the user no less than a warning does
                rows.append({"warned": True})
                continue
        ends = model.conf_int()
        ends = ends.loc[[n for n in ends.index if n in truth and not n.startswith("sigma2")]]
        covers = (ends.lower <= truth[ends.index]) & (truth[ends.index] <= ends.upper)
        f = np.nan if model.first_stage is None else model.first_stage.conditional_f.min()
        rows.append({"warned": bool(model.warning), "f": f, **covers})
    return rows


def measure(cell, study, draws, jobs):
    """Return the share of fits that warn, and the range of the others' coverage."""
    seeds = np.random.SeedSequence(zlib.crc32(str(cell).encode())).spawn(draws)
    batches = Parallel(jobs)(delayed(_batch)(study, seeds[s : s + 25]) for s in range(0, draws, 25))
    fits = pd.DataFrame([row for batch in batches for row in batch])
    quiet = 100 * fits[~fits.warned].drop(columns=["warned", "f"]).astype(float).mean()
    figures = {"draws": draws, "f": fits.f.median(), "warned": 100 * fits.warned.mean()}
    return figures | {"least": quiet.min(), "most": quiet.max()}


def is_near_a_bound(row, low, high):
    return row["warned"] < 50 and not low <= row["least"] <= row["most"] <= high


# Name: (the cells, their labels, and the coverage outside which a cell gets more draws)
STUDIES = {
    "irregular": (coverage_cells, ["model", "map", "time_effects"], (92, 97)),
    "strength": (weak_cells, ["errors", "instruments", "slope"], (89, 100)),
}


def main():
    parser = argparse.ArgumentParser("python -m replication.irregular", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=STUDIES, default=STUDIES)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; all cores by default")
    options = parser.parse_args()
    for name in options.only:
        (cells, labels, bounds), rows = STUDIES[name], []
        for cell, study in cells():
            row = measure(cell, study, 500, options.jobs)
            if is_near_a_bound(row, *bounds):  # the first 500 are among these
                row = measure(cell, study, 1500, options.jobs)
            rows.append(dict(zip(labels, cell)) | row)
            print(*rows[-1].values(), flush=True)
        pd.DataFrame(rows).to_csv(tables.RESULTS / f"{name}.csv", index=False, float_format="%.5g")
    for path, text in tables.pages().items():
        path.write_text(text)


if __name__ == "__main__":
    main()
