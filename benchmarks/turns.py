"""Time the large rows here and in another checkout: ``python -m benchmarks.turns OTHER_TREE``.

Each tree builds a row's data once, in a process of its own, and the two then take turns to fit.
Both run this tree's cases. Peers are left out. A ratio over 1 means that this tree is slower.
"""

import argparse
import contextlib
import os
import re
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from operator import methodcaller
from pathlib import Path
from subprocess import PIPE, Popen
from types import SimpleNamespace
from typing import Any, NoReturn
from unittest import mock

import numpy as np

import spreg_higher
from spreg_higher.operators import compiled

from . import cases, timing
from .__main__ import MILLION, TABLES

HERE = Path(__file__).resolve().parents[1]
LEAST_ROWS, SLOWEST = 250_000, 1.10
ROWS = TABLES["peers"] + TABLES["large"]
# The package is imported from the one tree before the cases are looked for in the other.
SERVE = (
    "import sys; sys.path.insert(0, {tree!r}); import spreg_higher; sys.path[0] = {here!r}; "
    "from benchmarks.turns import serve; serve({tree!r}, {place}, {cpu})"
)

Work = Callable[[], Any]


class Caught(Exception):
    """Carries out of a case the first work that it would time, which is always ours."""


def catch(work: Callable[..., Any], *arguments: Any, **options: Any) -> NoReturn:
    raise Caught(partial(work, *arguments, **options))


def caught(case: Work) -> Work:
    with mock.patch.object(timing, "once", catch), mock.patch.object(cases, "once", catch):
        try:
            case()
        except Caught as found:
            return found.args[0]
    raise ValueError(f"{case} times nothing.")


def prepare(case: partial) -> Callable[[], Work]:
    """Build a row's data. Return a function that gives the work of one run."""
    if case.func is cases.without_numba:
        compiled.COMPILED_FROM = sys.maxsize
    if case.func in (cases.growth, cases.without_numba):
        case = partial(*case.args, **case.keywords)
    # A model keeps its answers, so each question is put to a fresh one.
    if case.func is cases.after_sarar_3_3:
        fit = cases._sarar_3_3(case.args[0])
        return lambda: partial(case.args[1], (model := fit(), model.summary)[0])
    if case.func is cases.impacts:
        n, owner = (*case.args, spreg_higher.GM_Combo_HigherOrder)[:2]
        fit = caught(partial(cases.impacts, n, partial(catch, owner)))
        return lambda: partial(methodcaller("impacts"), fit())
    work = caught(case)
    return lambda: work


def serve(tree: str, place: int, cpu: bool) -> None:
    """Answer each line of input with the seconds of one run."""
    assert Path(spreg_higher.__file__).is_relative_to(tree), f"{tree} holds no spreg_higher"
    warnings.simplefilter("ignore")
    if cpu:
        timing.time = SimpleNamespace(perf_counter=time.process_time)
    next_work = prepare(ROWS[place].case)
    print(0, flush=True)
    for _ in sys.stdin:
        print(timing.once(next_work()), flush=True)


def take_turns(trees: list[Path], place: int, budget: float, cpu: bool) -> list[list[float]]:
    """Return each tree's times: the first, and from 2 to 24 more until the budget is spent."""
    one_thread = {"LOKY_MAX_CPU_COUNT": "1", "OMP_NUM_THREADS": "1"} if cpu else {}
    start = partial(Popen, stdin=PIPE, stdout=PIPE, text=True, env=os.environ | one_thread)
    codes = [SERVE.format(tree=str(t), here=str(HERE), place=place, cpu=cpu) for t in trees]
    times: list[list[float]] = [[] for _ in trees]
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


def size(work: str) -> int:
    """Return the rows that a name gives. One that gives none goes on from a row of a million."""
    counts = [int(count.replace(",", "")) for count in re.findall(r"\b[nNT] = ([\d,]+)", work)]
    if counts:
        return counts[0] * (counts[1] if len(counts) > 1 else 1)
    return MILLION if re.search("The same|that fit", work) else 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("--words", nargs="+", default=[""], help="run rows that hold any of these")
    parser.add_argument("--most", type=int, default=sys.maxsize, help="leave out larger data")
    parser.add_argument("--budget", type=float, default=6, help="seconds for each tree and row")
    parser.add_argument("--cpu", action="store_true", help="CPU time on one thread, if busy")
    given, seen, worst = parser.parse_args(), set(), 0.0
    trees, run = [HERE, given.other.resolve()], partial(take_turns, cpu=given.cpu)
    print("| Work | Runs | Seconds | The other's | Ratio of best | Ratio of first |")
    print("|---|--:|--:|--:|--:|--:|")
    for place, row in enumerate(ROWS):
        is_wanted = any(words in row.work for words in given.words) and row.work not in seen
        if not (is_wanted and LEAST_ROWS <= size(row.work) <= given.most):
            continue
        seen.add(row.work)
        if size(row.work) < 10 * MILLION:
            ours, other = run(trees, place, given.budget)
        else:  # memory holds one of these at a time
            ours, other = (run([tree], place, given.budget)[0] for tree in trees)
        best, others = min(ours[1:]), min(other[1:])
        worst = max(worst, best / others)
        cells = f"{best:.3g} | {others:.3g} | {best / others:.2f} | {ours[0] / other[0]:.2f}"
        print(f"| {row.work} | {len(ours)} | {cells} |", flush=True)
    if worst > SLOWEST:
        sys.exit(f"A row takes {worst:.2f} times as long, which is over {SLOWEST:.2f}.")


if __name__ == "__main__":
    main()
