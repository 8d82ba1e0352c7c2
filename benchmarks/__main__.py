"""Run the benchmarks and write their table: ``python -m benchmarks [words of a row's name]``."""

import multiprocessing
import platform
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path

import psutil

from spreg_higher import GM_Lag_HigherOrder

from . import cases as c

TABLE = Path(__file__).parents[1] / "docs" / "tables" / "benchmarks.md"
TENTH = "itself at a tenth"


# ruff: noqa: E501
# Work, peer, the case, then the targets: least speed-up, most time ratio, most GB.
ROWS = [
    ("SARAR(1,1), het, n = 250,000", "`GM_Combo_Het`", partial(c.combo, 250_000), 10, None, None),
    ("SARAR(1,1), het, n = 25,000", "`GM_Combo_Het`", partial(c.combo, 25_000), 4, None, None),
    ("SARAR(1,1), het, n = 500", "`GM_Combo_Het`", partial(c.combo, 500), 1, None, None),
    ("2SLS lag, n = 250,000", "`GM_Lag`", partial(c.lag, 250_000), 1, None, None),
    ("Random effects, N = 250,000, T = 5", "`GM_ErrorRE`", partial(c.random_effects, 250_000), 2, None, None),
    ("Best GMM, n = 3,000", "`ML_Lag`, LU", partial(c.best_beside_ml, 3000), 15, None, None),
    ("Best GMM, n = 25,000", "R's `lagsarlm`, LU", partial(c.best_beside_r, 25_000), 10, None, None),
    ("SARAR(2,2), one dense matrix, n = 2,500", "`GM_Combo_Het`, dense alone", partial(c.dense_beside_spreg, 2500), 10, None, None),
    ("SARAR(2,2), one dense matrix, n = 5,000", "", partial(c.dense, 5000), None, None, 3),
    ("SARAR(3,3), n = 1,000,000", TENTH, partial(c.growth, c.sarar_3_3, 10**6), None, 15, 3),
    ("SARAR(3,3), n = 1,000,000", "its sparse products", partial(c.unavoidable_products, 10**6), None, None, None),
    ("Error model, n = 1,000,000", TENTH, partial(c.growth, c.error, 10**6), None, 20, None),
    ("2SLS lag, n = 1,000,000", TENTH, partial(c.growth, c.two_stage, 10**6), None, 20, None),
    ("Best GMM, n = 1,000,000", TENTH, partial(c.growth, c.best, 10**6), None, 20, 4),
    ("Best GMM, n = 1,000,000, rho = 0.9", TENTH, partial(c.growth, c.best, 10**6, rho=0.9), None, 20, 4),
    ("Random effects, N = 100,000, T = 10, R = 2", TENTH, partial(c.growth, c.panel, 10**5), None, 20, 2),
    ("Random effects, N = 500, T = 2,000, R = 2", "", partial(c.alone, c.panel, 500, 2000), None, None, 2),
    ("Pooled, N = 100,000, T = 10, R = 2", TENTH, partial(c.growth, c.pooled, 10**5), None, 20, 2),
    ("Pooled, N = 500, T = 2,000, R = 2", "", partial(c.alone, c.pooled, 500, 2000), None, None, 2),
    ("Hierarchical, S = 100,000, T = 5, 10,000 groups", TENTH, partial(c.growth, c.hierarchical, 10**5), None, 20, 3),
    ("Hierarchical, S = 100,000, T = 5, 20 groups", TENTH, partial(c.growth, c.hierarchical, 10**5, groups=20), None, 20, 3),
    ("Impacts of SARAR(1,1), n = 250,000", "its fit", partial(c.impacts, 250_000), None, 3, None),
    ("Impacts of the 2SLS lag, n = 250,000", "its fit", partial(c.impacts, 250_000, GM_Lag_HigherOrder), None, 3, None),
]  # fmt: skip


def line(work, peer, case, faster, slower, memory):
    # A fresh process for each row, so that its peak memory is its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        times, peak = pool.submit(c.measure, case).result()
    if times is None:
        return f"| {work} | | {peer} | | skipped: R is absent | | |"
    ours, theirs = (*times, None)[:2]
    ratio, targets = "", []
    if faster:
        ratio = f"{theirs / ours:.1f} times as fast"
        targets.append((f"{faster} times" if faster > 1 else "no slower", theirs / ours >= faster))
    elif theirs:
        ratio = f"{ours / theirs:.1f} times the time"
        targets += [(f"at most {slower}", ours / theirs <= slower)] if slower else []
    targets += [(f"{memory} GB", peak <= memory)] if memory else []
    cells = [
        work,
        f"{ours:.3g}",
        peer,
        f"{theirs:.3g}" if theirs else "",
        ratio,
        "" if faster else f"{peak:.1f}",  # beside a peer, the peak may be the peer's
        ", ".join(text + ("" if is_met else " (**missed**)") for text, is_met in targets),
    ]
    return f"| {' | '.join(cells)} |"


def processor():
    info = Path("/proc/cpuinfo")  # on Linux, platform.processor() gives no model
    model = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return model[1] if model else platform.processor() or platform.machine()


def main():
    words = " ".join(sys.argv[1:])
    versions = ", ".join(f"{p} {version(p)}" for p in ("spreg", "libpysal", "numpy", "scipy"))
    lines = [
        f"Measured on {psutil.cpu_count()} cores ({processor()}, {platform.system()}) with "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"{versions}.\n",
        "| Work | Seconds | Beside | Its seconds | Ratio | Peak GB | Target |",
        "|---|--:|---|--:|---|--:|---|",
    ]
    for row in ROWS:
        if words in row[0]:
            lines.append(line(*row))
            print(lines[-1], flush=True)
    if not words:
        TABLE.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
