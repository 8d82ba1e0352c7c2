"""Memory checks and threads."""

import os
import sys
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial
from pathlib import Path, PurePosixPath
from threading import Lock, Semaphore, local
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import blas
from threadpoolctl import ThreadpoolController

from ..errors import EstimationError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

ALWAYS_FITS = 2**26  # bytes; asking the system costs more than a small fit


# For each version of control groups: the mount, the limit, the use, and what its counts begin with.
_CGROUPS = {
    2: ("/sys/fs/cgroup", "memory.max", "memory.current", ""),
    1: (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_",
    ),
}
_CACHED = ("inactive_file", "active_file")
# Under a cap on address space: what BLAS needs for its buffers, and what threads need besides.
_FOR_BLAS, _FOR_THREADS = 2**28, 2**30


def address_room() -> float:
    """Return the bytes of address space left under ``ulimit -v``; infinite without a cap."""
    if sys.platform != "linux":  # elsewhere such a cap is not enforced
        return np.inf
    import resource

    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) == resource.RLIM_INFINITY:
        return np.inf
    return cap - int(_read("/proc/self/statm").split()[0]) * resource.getpagesize()


def reserve_buffers() -> None:
    """Under a cap, have BLAS take its buffers now. Refused one, it spins or ends the process."""
    if address_room() < np.inf:
        _reserve_buffers()


@cache
def _reserve_buffers() -> None:
    if (room := address_room()) < _FOR_BLAS:
        raise EstimationError(
            f"A fit needs at least {_FOR_BLAS / 1e9:.2f} GB of address space, and the limit on "
            f"this process leaves {max(room, 0) / 1e9:.2f} GB. Raise it with ulimit -v."
        )
    square = np.eye(256)
    with one_blas_thread:  # numpy and scipy each bring their own copy
        blas.dgemm(1.0, square @ (2 * square), square)


def free_memory() -> float:
    """Return the bytes this process can still take, under any ulimit or container limit."""
    import psutil

    own = psutil.Process().memory_info()
    private = own.rss - getattr(own, "shared", 0)
    return max(min(psutil.virtual_memory().available, address_room(), *_cgroup_room(private)), 0)


def _read(path: object) -> str:
    try:
        return Path(str(path)).read_text().strip()
    except OSError:
        return ""


def _cgroup_room(least: int) -> Iterator[int]:
    """Yield the limit less what is in use, for this process's control group and those above it."""
    groups = {2: "/", 1: "/"}
    for line in _read("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups[1 if controllers else 2] = group
    for version, (mount, limit, usage, prefix) in _CGROUPS.items():
        own = PurePosixPath(groups[version].lstrip("/"))
        for folder in (mount / group for group in (own, *own.parents)):
            if (cap := _read(folder / limit)).isdigit():  # not absent, and not "max"
                words = _read(folder / "memory.stat").split()
                counts = dict(zip(words[::2], words[1::2]))
                # The kernel takes back cached files before it refuses memory, even recent ones.
                reclaimable = sum(int(counts.get(prefix + name, 0)) for name in _CACHED)
                yield int(cap) - max(int(_read(folder / usage) or 0) - reclaimable, least)


@contextmanager
def reporting_memory(what: str, remedy: str) -> Iterator[None]:
    """Turn a MemoryError that the estimates did not foresee into the package's own error."""
    try:
        yield
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        traceback.clear_frames(error.__traceback__)  # or they would keep the large arrays alive
        raise EstimationError(f"{what} ran out of memory{detail}. {remedy}") from None
    except ImportError as error:
        if address_room() > _FOR_THREADS or isinstance(error, ModuleNotFoundError):
            raise
        text = f"{what} could not load a library in the memory that is left ({error})."
        raise EstimationError(f"{text} Raise the limit with ulimit -v.") from None


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once to build something of ``size`` bytes that cannot fit."""
    if size > ALWAYS_FITS and size > (free := free_memory()):
        raise EstimationError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )


@cache
def reuse_freed_memory() -> None:
    """Have the allocator keep the temporaries of one block of rows for the next.

    glibc hands freed memory back to the system until it has seen a block of up to 32 MB freed.
    Each array of a very large fit is either longer than that or far shorter.
    """
    with suppress(MemoryError):
        np.empty(31 * 2**20, np.uint8)  # never written, so it takes no pages


@cache
def _threads() -> int:
    import joblib

    # The work is bound by memory bandwidth, and each thread holds its own temporaries.
    return min(4, joblib.cpu_count())


class _OneBlasThread:
    """Hold BLAS to one thread while any fit is inside.

    On tall, narrow arrays its other threads gain nothing, and as they spin between calls they
    take the cores from the sparse products. The count makes it safe for concurrent fits.
    """

    def __init__(self) -> None:
        self._lock, self._inside = Lock(), 0
        self._limit: Any = None

    @cached_property
    def _controller(self) -> ThreadpoolController:
        # Only a process-wide setting can be put back by whichever thread leaves last.
        controller = ThreadpoolController().select(internal_api="openblas")
        return controller.select(threading_layer="pthreads")

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._controller.limit(limits=1)
                # A thread that sets a limit owns it until it leaves a limiter's block.
                with self._controller.limit(limits=1):
                    pass
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                with self._limit:  # leaving it restores the setting, and gives up ownership
                    pass


one_blas_thread = _OneBlasThread()


_team = local()  # ``spare`` counts the threads that the work in hand may still start


def thread_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], rows: int
) -> list[_Result]:
    """Map over threads when the arrays have enough ``rows`` to repay starting them.

    The caller works too. A map inside another takes on the threads that the outer one has finished
    with, so no core waits for the last of a few uneven items.
    """
    items = list(items)
    if rows < 20_000 or len(items) < 2 or _threads() < 2 or address_room() < _FOR_THREADS:
        return [function(item) for item in items]
    return _Map(function, items).run()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's idle threads; a forked child inherits none of its parent's."""
    return ThreadPoolExecutor(4 * _threads(), "spreg_higher")


class _Map:
    """The caller waits only for helpers that have begun: on a busy machine they may wake late."""

    def __init__(self, function: Callable[[Any], Any], items: list[Any]) -> None:
        self._waiting = deque((i, partial(function, item)) for i, item in enumerate(items))
        self._results: dict[int, Any] = {}
        self._errors: list[BaseException] = []
        self._at_work: list[Lock] = []
        self._spare = getattr(_team, "spare", None) or Semaphore(_threads() - 1)

    def run(self) -> list[Any]:
        self._work(is_caller=True)
        for lock in self._at_work:
            with lock:
                pass
        self._spare.acquire()  # the caller lent its own place while it waited
        if self._errors:
            self._results.clear()
            del self._errors[1:]
            raise self._errors.pop()
        return [self._results.pop(i) for i in range(len(self._results))]

    def _help(self) -> None:
        lock = Lock()
        with lock:
            self._at_work.append(lock)
            self._work()

    def _work(self, is_caller: bool = False) -> None:
        outer, _team.spare = getattr(_team, "spare", None), self._spare
        try:
            while True:
                if is_caller:
                    self._recruit()
                try:
                    place, task = self._waiting.popleft()
                except IndexError:
                    break
                self._results[place] = task()
        except BaseException as error:  # noqa: BLE001  (``run`` raises it)
            self._waiting.clear()
            self._errors.append(error)
        _team.spare = outer
        self._spare.release()

    def _recruit(self) -> None:
        for _ in range(len(self._waiting) - 1):
            if not self._spare.acquire(blocking=False):
                return
            try:
                _pool(os.getpid()).submit(self._help)
            except RuntimeError:  # under a cap a new stack may not fit; the others do its share
                return
