"""Run the benchmarks and write their tables: ``python -m benchmarks [tables or words]``."""

import os
import pickle
import platform
import re
import statistics
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import psutil

from replication.pages import replace_section
from spreg_higher.operators import loading

from . import likelihoods, moments, timing
from .rows import MILLION, PEERS, TABLES

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "performance.md"
BUDGET = 8  # seconds of warm runs, for each side of a row
PEERS_HEAD = (
    "| Work | Beside | First fit, seconds | Times as fast | Warm, seconds | Times as fast |\n"
    "|---|---|--:|--:|--:|--:|\n"
)
OWN_HEAD = (
    "| Work | First fit, seconds | Warm, seconds | Peak GB | Beside | Ratio of warm times |\n"
    "|---|--:|--:|--:|---|--:|\n"
)
# Not multiprocessing, whose new processes would import this module, and with it the peers.
CALL = (
    "import pickle, sys; function, arguments = pickle.load(sys.stdin.buffer); "
    "result = function(*arguments); open(sys.argv[1], 'wb').write(pickle.dumps(result))"
)


def apart(function, *arguments, **variables):
    """Call a function in a new process, with any more variables in its environment."""
    with tempfile.TemporaryDirectory() as folder:
        answer, call = Path(folder, "answer"), pickle.dumps((function, arguments))
        variables = os.environ | {"PYTHONPATH": str(ROOT)} | variables
        subprocess.run([sys.executable, "-c", CALL, answer], input=call, env=variables, check=True)
        return pickle.loads(answer.read_bytes())


def measure(row):
    """Return ``timing.measure``. A first fit that has a goal is the median of five processes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "works")
        apart(timing.store, row.case, path)

        def run(i, budget=None):
            cache = {"NUMBA_CACHE_DIR": str(Path(folder, str(i)))} if row.is_installed_now else {}
            return apart(timing.measure, path, budget, **cache)

        firsts = [run(i)[0] for i in range(4 if row.first else 0)]
        first, *rest = run(4, 0 if row.is_installed_now else BUDGET)
    return statistics.median([first, *firsts]), *rest


def _figure(value):
    return f"{value:.0f}" if value >= 99.5 else f"{value:#.{2 if value < 9.95 else 3}g}"


def peer_cells(row, first, warm, theirs):
    """Return a row's cells, and the goals that it missed."""
    if theirs is None:
        return [f"{row.beside} is not installed", "", "", "", ""], []
    cells, missed = [row.beside], []
    for ours, other, goal in zip((first, warm), theirs, (row.first, row.warm)):
        cells += [_figure(ours), _figure(other / ours)]
        if goal and other / ours < goal:
            missed.append(f"{goal:.2g} times as fast")
    return [*cells[:3], "", ""] if row.is_installed_now else cells, missed


def own_cells(row, first, warm, theirs, peak):
    cells, missed = [_figure(first), _figure(warm), f"{peak:.1f}", row.beside, ""], []
    if theirs:
        cells[-1] = f"{warm / theirs[1]:.2f}"
        if row.warm and warm / theirs[1] > row.warm:
            missed.append(f"a ratio of {row.warm}")
    if row.memory and peak > row.memory:
        missed.append(f"{row.memory} GB")
    return cells, missed


def line(table, row):
    """Print a row of a table with any goals that it missed, and return it."""
    try:
        first, peak, warm, theirs = measure(row)
    except subprocess.CalledProcessError:  # such as too little memory for this row
        cells, missed = ["failed", "", "", "", ""], ["a result"]
    else:
        if table in PEERS:
            cells, missed = peer_cells(row, first, warm, theirs)
        else:
            cells, missed = own_cells(row, first, warm, theirs, peak)
    text = f"| {' | '.join([row.work, *cells])} |"
    print(text, *(f"MISSED {goal}." for goal in missed), flush=True)
    return text + "\n"


def memory():
    added, stored = apart(moments.bytes_for_each_row, MILLION)
    return (
        f"At its peak, SARAR(3,3) on a million rows adds {added:,.0f} bytes for each row to the\n"
        f"process. The pickled model, with its data and weights, takes {stored:,.0f} a row.\n"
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


def section(name):
    if name not in TABLES:
        print(text := {"machine": machine, "memory": memory, "accuracy": accuracy}[name]())
        return text
    head = PEERS_HEAD if name in PEERS else OWN_HEAD
    return head + "".join(line(name, row) for row in TABLES[name])


def main(words):
    loading.load()  # so that the kernels are stored, as an earlier process would have left them
    names = [*TABLES, "memory", "accuracy"]
    if set(words) <= set(names):
        for name in ["machine", *(words or names)]:
            text = section(name)
            PAGE.write_text(replace_section(PAGE.read_text(), name, text))
        return
    for name, rows in TABLES.items():
        for row in rows:
            if " ".join(words) in f"{row.work} {row.beside}":
                line(name, row)


if __name__ == "__main__":
    main(sys.argv[1:])
