"""Clocks and gauges."""

import contextlib
import io
import resource
import sys
import time
import tracemalloc
import warnings


def once(work):
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        work()
        return time.perf_counter() - start


def seconds(*works, budget=6.0):
    """Return the best time of each work, from up to 25 runs or as many as fit in its budget.

    The works take turns, so that a slow spell of the machine falls on all of them.
    """
    times = [[] for _ in works]
    for _ in range(25):
        for work, past in zip(works, times):
            if sum(past) < budget:
                past.append(once(work))
    return [min(past) for past in times]


def fits(models, *arguments, **options):
    return seconds(*(lambda m=m: m(*arguments, **options).summary for m in models))


def fit(model, *arguments, **options):
    return fits([model], *arguments, **options)[0]


def added_bytes(work):
    """Return the result, and the most memory that the work held at one time."""
    tracemalloc.start()
    with warnings.catch_warnings(action="ignore"):
        result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def measure(case):
    """Return the case's times and the peak memory of this process, in GB."""
    return case(), peak_gb()


def peak_gb():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
