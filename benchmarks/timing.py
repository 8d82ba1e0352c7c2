"""Works and clocks. A work can be pickled, so that a new process can do it first."""

import contextlib
import importlib
import io
import pickle
import resource
import shutil
import subprocess
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from spreg_higher.operators import compiled


class Fit(partial):
    """A fit with its summary."""

    def __call__(self):
        model = super().__call__()
        assert model.summary
        return model


@dataclass
class After:
    """A question to a fitted model. A model keeps its answers, so each run has a new one."""

    fit: Fit
    question: object


@dataclass
class WithoutNumba:
    work: Fit

    def __call__(self):
        with mock.patch.object(compiled, "serves", lambda *_: False):
            return self.work()


@dataclass
class InR:
    """A fit by spatialreg's fastest method, which must agree with ``ours``."""

    function: str
    ours: Fit

    def times(self):
        """Return the seconds of its first fit and of its best; None if it is not installed."""
        probe = ["Rscript", "-e", "library(spatialreg)"]
        if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
            return None
        (y, x, w), script = self.ours.args, Path(__file__).with_name("likelihood.R").resolve()
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder, "data.txt"), np.hstack((y, x)))
            np.savetxt(Path(folder, "links.txt"), w.sparse.indices.reshape(len(y), -1) + 1, "%d")
            command = ["Rscript", script, self.function, "MC"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        first, best, rho = map(float, done.stdout.split()[-3:])
        row = self.ours().tidy().loc["W_dep_var"]
        assert abs(row.estimate - rho) < row.std_err, "R fitted another model"
        return first, best


def once(work):
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        if isinstance(work, After):
            work = partial(work.question, work.fit())
        start = time.perf_counter()
        work()
        return time.perf_counter() - start


def seconds(works, firsts, budget):
    """Return the best time of each work, from up to 25 more turns or as many as fit in the budget.

    The works take turns, so that a slow spell of the machine falls on all of them. A short work
    has several runs in a turn, since the other's BLAS threads spin for a while after it has ended.
    Ours comes first and always runs again; a peer that took over a minute does not.
    """
    times = [[] for _ in works]
    for _ in range(25):
        for i, (work, past) in enumerate(zip(works, times)):
            if sum(past) < budget and (i == 0 or firsts[i] < 60):
                past += [once(work) for _ in range(3 if firsts[i] < 1 else 1)]
    return [min(past, default=first) for past, first in zip(times, firsts)]


def peak_gb():
    if (status := Path("/proc/self/status")).exists():  # ru_maxrss may be the parent's
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def store(case, path):
    """Build a case's works: ours, and then what it is set beside, in each setting worth trying."""
    with warnings.catch_warnings(action="ignore"), contextlib.chdir(path.parent):
        works = case()
    with path.open("wb") as file:
        for part in (works[0], works[1:]):  # apart, so that loading ours imports no peer
            pickle.dump(part, file, pickle.HIGHEST_PROTOCOL)


def measure(path, budget=None):
    """In a new process, return our first time and peak GB, and given a budget all the others.

    Those are our warm time, and the first and the warm time of the fastest other work.
    """
    importlib.import_module("libpysal")  # as any script has that builds or reads its weights
    with path.open("rb") as file:
        ours = pickle.load(file)
        first, peak = once(ours), peak_gb()
        if budget is None:
            return first, peak
        others = pickle.load(file)
    if others and isinstance(others[0], InR):
        return first, peak, *seconds([ours], [first], budget), others[0].times()
    firsts = [once(work) for work in others]
    warm, *theirs = seconds([ours, *others], [first, *firsts], budget)
    return first, peak, warm, (min(firsts), min(theirs)) if others else None
