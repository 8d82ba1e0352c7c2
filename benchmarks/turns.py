"""Time each row's own work here and in another checkout: ``python -m benchmarks.turns OTHER_TREE``.

Each tree loads the same data in a process of its own, and the two then take turns to fit. Peers are
left out. A ratio over 1 means that this tree is slower.
"""

import argparse
import contextlib
import os
import pickle
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from subprocess import PIPE, Popen
from types import SimpleNamespace

import numpy as np

import spreg_higher

from . import timing
from .rows import TABLES

HERE = Path(__file__).resolve().parents[1]
SLOWEST = 1.10
# The package is imported from the one tree before the benchmarks are looked for in the other.
SERVE = (
    "import sys; sys.path.insert(0, {tree!r}); import spreg_higher; sys.path[0] = {here!r}; "
    "from benchmarks.turns import serve; serve({tree!r}, {path!r}, {cpu})"
)
LEFT_OUT = ("10,000,000", "installing", "Starting Python")  # too large for two, or not one work


def serve(tree, path, cpu):
    """Answer each line of input with the seconds of one run."""
    assert Path(spreg_higher.__file__).is_relative_to(tree), f"{tree} holds no spreg_higher"
    if cpu:
        timing.time = SimpleNamespace(perf_counter=time.process_time)
    with open(path, "rb") as file:
        work = pickle.load(file)
    print(0, flush=True)
    for _ in sys.stdin:
        print(timing.once(work), flush=True)


def take_turns(trees, path, budget, cpu):
    """Return each tree's times: the first, and from 2 to 24 more until the budget is spent."""
    one_thread = {"LOKY_MAX_CPU_COUNT": "1", "OMP_NUM_THREADS": "1"} if cpu else {}
    start = partial(Popen, stdin=PIPE, stdout=PIPE, text=True, env=os.environ | one_thread)
    codes = [SERVE.format(tree=str(t), here=str(HERE), path=str(path), cpu=cpu) for t in trees]
    times = [[] for _ in trees]
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(start([sys.executable, "-c", code])) for code in codes]
        for server in servers:
            float(server.stdout.readline())  # nothing is timed until all have their data
        # A virtual machine is slow to hand out memory that has lain idle, which would fall on
        # whichever tree goes first.
        np.ones(2**28)
        turns = list(zip(servers, times))
        while len(times[0]) < 3 or (len(times[0]) < 25 and sum(times[-1][1:]) < budget):
            for server, past in turns:
                print(file=server.stdin, flush=True)
                past.append(float(server.stdout.readline()))
            turns.reverse()
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("--tables", nargs="+", default=list(TABLES), choices=list(TABLES))
    parser.add_argument("--words", nargs="+", default=[""], help="run rows that hold any of these")
    parser.add_argument("--budget", type=float, default=6, help="seconds for each tree and row")
    parser.add_argument("--cpu", action="store_true", help="CPU time on one thread, if busy")
    given, worst = parser.parse_args(), 0.0
    print("| Work | Runs | Seconds | The other's | Ratio of best | Ratio of first |")
    print("|---|--:|--:|--:|--:|--:|")
    for row in (row for name in given.tables for row in TABLES[name]):
        if not any(w in row.work for w in given.words) or any(w in row.work for w in LEFT_OUT):
            continue
        with tempfile.TemporaryDirectory() as folder:
            timing.store(row.case, path := Path(folder, "works"))
            ours, other = take_turns([HERE, given.other.resolve()], path, given.budget, given.cpu)
        best, others = min(ours[1:]), min(other[1:])
        worst = max(worst, best / others)
        cells = f"{best:.3g} | {others:.3g} | {best / others:.2f} | {ours[0] / other[0]:.2f}"
        print(f"| {row.work} | {len(ours)} | {cells} |", flush=True)
    if worst > SLOWEST:
        sys.exit(f"A row takes {worst:.2f} times as long, which is over {SLOWEST:.2f}.")


if __name__ == "__main__":
    main()
