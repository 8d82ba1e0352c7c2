"""Run the benchmarks and write their tables: ``python -m benchmarks [a table, or words of a row]``."""

import multiprocessing
import platform
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from importlib.metadata import version
from operator import methodcaller
from pathlib import Path
from typing import NamedTuple

import psutil

import spreg_higher as sh
from replication.pages import replace_section
from spreg_higher import EstimationError, GM_Lag_HigherOrder, moran_test

from . import building, likelihoods, options
from . import cases as c
from .timing import measure

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
TENTH, WITHOUT = "a tenth of the rows", "the fit without them"
PANDAS, STRICT = "`read_csv` and a bare `Graph`", "`build_contiguity(strict=True)`"
MILLION = 10**6


class Row(NamedTuple):
    """A case, with the goals that are printed beside it and kept out of the manual."""

    work: str
    peer: str
    case: partial
    faster: float | None = None  # the least speed-up
    slower: float | None = None  # the largest ratio of times
    memory: float | None = None  # the most GB


# ruff: noqa: E501
TABLES = {
    "peers": [
        Row("SARAR(1,1), n = 250,000", "spreg's `GM_Combo_Het`", partial(c.combo, 250_000), 35),
        Row("SARAR(1,1), n = 25,000", "spreg's `GM_Combo_Het`", partial(c.combo, 25_000), 12),
        Row("SARAR(1,1), n = 500", "spreg's `GM_Combo_Het`", partial(c.combo, 500), 1),
        Row("SARAR(2,2) with one dense matrix, n = 2,500", "`GM_Combo_Het` on the dense matrix alone", partial(c.dense_beside_spreg, 2500), 10),
        Row("Lag model, n = 250,000", "spreg's `GM_Lag`", partial(c.lag, 250_000), 1),
        Row("Lag model with 20,000 areas, 20 years and clusters, n = 1,000,000", "pyfixest's `feols`", partial(c.absorbed_beside_pyfixest, MILLION), 2),
        Row("The same with `tidy()`, which leaves out the summary's spatial diagnostics", "pyfixest's `feols`", partial(c.absorbed_beside_pyfixest, MILLION, False), 2),
        Row("Random effects, N = 250,000, T = 5", "spreg's `GM_ErrorRE`", partial(c.random_effects, 250_000), 2),
        Row("`GM_Lag_Best`, n = 3,000", "spreg's `ML_Lag`", partial(c.best_beside_ml, 3000), 15),
        Row("`GM_Lag_Best`, n = 25,000", "R's `lagsarlm`", partial(c.best_beside_r, 25_000), 10),
        Row("`GM_Combo_Best`, n = 25,000", "R's `sacsarlm`", partial(c.best_beside_r, 25_000, 0.3), 20),
        Row("Starting Python and importing the package", "spreg", partial(c.importing), 1),
    ],
    "large": [
        Row("SARAR(3,3), n = 10,000,000", TENTH, partial(c.growth, c.sarar_3_3, 10 * MILLION), None, 15, 14),
        Row("SARAR(3,3), n = 1,000,000", TENTH, partial(c.growth, c.sarar_3_3, MILLION), None, 15, 3),
        Row("SARAR(3,3), n = 1,000,000", "its sparse products", partial(c.unavoidable_products, MILLION), None, 4),
        Row("Impacts after that fit", "the fit", partial(c.after_sarar_3_3, MILLION, methodcaller("impacts")), None, 0.5),
        Row("`moran_test` after that fit", "the fit", partial(c.after_sarar_3_3, MILLION, moran_test), None, 0.5),
        Row("SARAR(3,3) without numba, n = 1,000,000", "the fit with it", partial(c.without_numba, c.sarar_3_3, MILLION)),
        Row("SARAR(2,2) with 20,000 areas, 20 years and clusters, n = 1,000,000", "the fit without them", partial(c.absorbed_sarar, MILLION), None, 3, 4),
        Row("SARAR(2,2) with one dense matrix, n = 5,000", "", partial(c.dense, 5000), None, None, 3),
        Row("Error model, n = 1,000,000", TENTH, partial(c.growth, c.error, MILLION), None, 20),
        Row("Lag model, n = 1,000,000", TENTH, partial(c.growth, c.two_stage, MILLION), None, 20),
        Row("`GM_Lag_Best`, n = 1,000,000", TENTH, partial(c.growth, c.best, MILLION), None, 20, 4),
        Row("`GM_Lag_Best` at rho = 0.9, n = 1,000,000", "the fit at rho = 0.5", partial(c.best_near_the_edge, MILLION), None, 2.5, 4),
        Row("`GM_Lag_Best` without numba, n = 1,000,000", "the fit with it", partial(c.without_numba, c.best, MILLION)),
        Row("`GM_Combo_Best`, SARAR(2,2), n = 1,000,000", TENTH, partial(c.growth, c.combo_best, MILLION), None, 20, 4),
        Row("Random effects, N = 100,000, T = 10", TENTH, partial(c.growth, c.panel, 10**5), None, 20, 2),
        Row("Random effects, N = 500, T = 2,000", "", partial(c.alone, c.panel, 500, 2000), None, None, 2),
        Row("Unbalanced random effects, N = 100,000, T = 10", "the balanced panel", partial(c.unbalanced, 10**5, "random"), None, 5),
        Row("Unbalanced fixed effects, N = 100,000, T = 10", "the balanced panel", partial(c.unbalanced, 10**5, "fixed"), None, 5),
        Row("Dynamic panel, N = 100,000, T = 10", "the static panel with lags", partial(c.dynamic, 10**5), None, 5, 3),
        Row("Pooled panel, N = 100,000, T = 10", TENTH, partial(c.growth, c.pooled, 10**5), None, 20, 2),
        Row("Pooled panel, N = 500, T = 2,000", "", partial(c.alone, c.pooled, 500, 2000), None, None, 2),
        Row("Hierarchical, N = 100,000, T = 5, 10,000 groups", TENTH, partial(c.growth, c.hierarchical, 10**5), None, 20, 3),
        Row("Hierarchical, N = 100,000, T = 5, 20 groups", TENTH, partial(c.growth, c.hierarchical, 10**5, groups=20), None, 20, 3),
        Row("Impacts of SARAR(1,1), n = 250,000", "the fit", partial(c.impacts, 250_000), None, 3),
        Row("Impacts of the lag model, n = 250,000", "the fit", partial(c.impacts, 250_000, GM_Lag_HigherOrder), None, 3),
    ],
    "likelihood": [
        Row("ML lag, n = 3,000", "spreg's `ML_Lag`, by LU", partial(likelihoods.beside_spreg, 3000), 50),
        Row("ML lag, n = 25,000", "R's `lagsarlm`, by MC", partial(likelihoods.beside_r, 25_000), 2),
        Row("ML lag, n = 250,000", "R's `lagsarlm`, by MC", partial(likelihoods.beside_r, 250_000), 8),
        Row("ML lag with two matrices, n = 1,000,000", "`GM_Lag_Best`", partial(likelihoods.two_matrices, MILLION), 1 / 3, None, 3),
        Row("ML lag with fixed effects, N = 3,000, T = 10", "spreg's `ML_LagFE`", partial(likelihoods.panel_beside_spreg, 3000), 40),
        Row("ML SARAR(2,2) with fixed effects, N = 100,000, T = 10", "`GM_Panel_Dynamic`", partial(likelihoods.panel, 10**5, False), 1 / 3, None, 3),
        Row("ML dynamic panel with two matrices, N = 100,000, T = 10", "`GM_Panel_Dynamic`", partial(likelihoods.panel, 10**5, True), 1 / 3, None, 3),
        Row("ML SARAR(2,2) with fixed effects, N = 12,000, T = 80", "the same with T = 20", partial(likelihoods.longer_panel, 12_000, False), 1 / 5),
        Row("ML dynamic panel with two matrices, N = 12,000, T = 80", "the same with T = 20", partial(likelihoods.longer_panel, 12_000, True), 1 / 5),
    ],
    "options": [
        Row("SARAR with five regimes, n = 250,000", "spreg's `GM_Combo_Het_Regimes`", partial(options.regimes, 250_000, False), 20),
        Row("The same with rho and lambda by regime", "spreg's `GM_Combo_Het_Regimes`", partial(options.regimes, 250_000, True), 20),
        Row("SARAR with case weights, n = 250,000", WITHOUT, partial(options.case_weights, sh.GM_Combo_HigherOrder, 250_000, w_lags=2), 1 / 1.2),
        Row("Lag model with case weights, n = 250,000", WITHOUT, partial(options.case_weights, sh.GM_Lag_HigherOrder, 250_000, w_lags=2), 1 / 1.2),
        Row("ML lag with case weights, n = 250,000", WITHOUT, partial(options.case_weights, sh.ML_Lag_HigherOrder, 250_000), 1 / 1.2),
        Row("ML two-way panel with case weights, N = 25,000, T = 10", WITHOUT, partial(options.case_weights, sh.ML_Panel_HigherOrder, 25_000, effects="fixed", time_effects=True), 1 / 1.2),
        Row("ML lag with a slow decay to estimate, n = 250,000, 20 neighbours", "the fit at a known rate", partial(options.decay, 250_000, 0.8), 1 / 8, None, 3),
        Row("The same with a fast decay", "the fit at a known rate", partial(options.decay, 250_000, 4), 1 / 8, None, 3),
    ],
    "weights": [
        Row("Reading a list of links, n = 1,000,000", PANDAS, partial(building.reading, MILLION, ".csv"), None, 3),
        Row("Reading a GWT file, n = 1,000,000", PANDAS, partial(building.reading, MILLION, ".gwt"), None, 3),
        Row("Reading a GAL file, n = 1,000,000", PANDAS, partial(building.reading, MILLION, ".gal"), None, 3),
        Row("Queen contiguity, n = 100,000", STRICT, partial(building.contiguity, 10**5), None, 1),
        Row("Rook contiguity, n = 100,000", STRICT, partial(building.contiguity, 10**5, True), None, 1),
    ],
}  # fmt: skip
HEADS = {
    "peers": "| Work | Seconds | Peer | Its seconds | Times as fast |\n|---|--:|---|--:|--:|",
    "large": "| Work | Seconds | Peak GB | Compared with | Its seconds | Ratio of times |\n|---|--:|--:|---|--:|--:|",
    "likelihood": "| Work | Seconds | Peer | Its seconds | Times as fast | Seconds of the first fit | Its peak GB |\n|---|--:|---|--:|--:|--:|--:|",
    "weights": "| Work | Seconds | Peak GB | Compared with | Its seconds | Ratio of times | Seconds of the first call |\n|---|--:|--:|---|--:|--:|--:|",
}
HEADS["options"] = HEADS["likelihood"]


def apart(case):
    """Run a case in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, case).result()


def line(row):
    """Return a row of the table, and the goals that it missed."""
    try:
        times, peak = apart(row.case)
    except (BrokenProcessPool, EstimationError) as error:  # too little memory for this row
        return f"| {row.work} | failed | | | |", [f"a result ({error})"]
    if times is None:
        return f"| {row.work} | | {row.peer} is not installed | | |", []
    ours, theirs = (*times, None)[:2]
    if row.faster:  # beside a peer, the peak may be the peer's
        cells = [
            row.work,
            f"{ours:.3g}",
            row.peer,
            f"{theirs:.3g}",
            f"{theirs / ours:.{1 if theirs > ours else 2}f}",
        ]
        cells += [f"{figure:.2g}" for figure in times[2:]]
        missed = [f"{row.faster:.2g} times as fast"] * (theirs / ours < row.faster)
        missed += [f"{row.memory} GB"] * bool(row.memory and times[3] > row.memory)
    else:
        beside = [row.peer, f"{theirs:.3g}", f"{ours / theirs:.2f}"] if theirs else [""] * 3
        cells = [row.work, f"{ours:.3g}", f"{peak:.1f}", *beside, *(f"{t:.3g}" for t in times[2:])]
        missed = [f"a ratio of {row.slower}"] * bool(row.slower and ours / theirs > row.slower)
        missed += [f"{row.memory} GB"] * bool(row.memory and peak > row.memory)
    return f"| {' | '.join(cells)} |", missed


def memory():
    added, stored = apart(partial(c.bytes_for_each_row, MILLION))[0]
    return (
        f"At its peak, SARAR(3,3) on a million rows adds {added:,.0f} bytes for each row to the\n"
        f"process. The pickled model, with its data and weights, takes {stored:,.0f} bytes for each row.\n"
    )


def accuracy():
    lines = ["| n | rho | Gap in standard errors | Gap in log-likelihood |", "|--:|---|--:|--:|"]
    for n in (25_000, 250_000):
        for rho in ([0.5], [0.9], [0.6, 0.3]):
            gaps = " | ".join(f"{gap:.3f}" for gap in likelihoods.accuracy(n, rho))
            lines.append(f"| {n:,} | {', '.join(map(str, rho))} | {gaps} |")
    return "\n".join(lines) + "\n"


def processor():
    info = Path("/proc/cpuinfo")  # on Linux, platform.processor() gives no model
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return model[1] if model else platform.processor() or platform.machine()


def machine():
    names = ("spreg", "pyfixest", "libpysal", "numpy", "scipy", "numba")
    return (
        f"They were measured on {psutil.cpu_count()} cores ({processor()}, {platform.system()}) "
        f"with {psutil.virtual_memory().total / 2**30:.0f} GiB of memory,\nunder Python "
        f"{platform.python_version()}, {', '.join(f'{p} {version(p)}' for p in names)}.\n"
    )


def main():
    words, sections = " ".join(sys.argv[1:]), {"machine": machine()}
    is_section = words in (*TABLES, "memory", "accuracy")
    for name, rows in TABLES.items():
        sections[name] = HEADS[name] + "\n"
        for row in rows:
            if words == name if is_section else words in f"{row.work} {row.peer}":
                text, missed = line(row)
                sections[name] += text + "\n"
                print(text, *(f"MISSED {goal}." for goal in missed), flush=True)
    if words in "memory":
        sections["memory"] = memory()
        print(sections["memory"])
    if words in "accuracy":
        sections["accuracy"] = accuracy()
        print(sections["accuracy"])
    for name, text in sections.items():
        if words in ("", name):
            PAGE.write_text(replace_section(PAGE.read_text(), name, text))


if __name__ == "__main__":
    main()
