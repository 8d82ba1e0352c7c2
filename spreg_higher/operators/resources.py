"""Memory checks and threads."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path, PurePosixPath
from threading import Lock, current_thread
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from ..errors import EstimationError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

ALWAYS_FITS = 2**26  # bytes; asking the system costs more than a small fit


# For each version of control groups: the mount, the limit, the use, and the reclaimable part.
_CGROUPS = {
    2: ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    1: (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
}


def free_memory() -> float:
    """Return the bytes this process can still take, under any ulimit or container limit."""
    import psutil

    process = psutil.Process()
    own = process.memory_info()
    private = own.rss - getattr(own, "shared", 0)
    limits = [psutil.virtual_memory().available, *_cgroup_room(private)]
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            limits.append(cap - own.vms)
    return max(min(limits), 0)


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
    for version, (mount, limit, usage, cached) in _CGROUPS.items():
        own = PurePosixPath(groups[version].lstrip("/"))
        for folder in (mount / group for group in (own, *own.parents)):
            if (cap := _read(folder / limit)).isdigit():  # not absent, and not "max"
                words = _read(folder / "memory.stat").split()
                reclaimable = int(dict(zip(words[::2], words[1::2])).get(cached, 0))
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


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once to build something of ``size`` bytes that cannot fit."""
    if size > ALWAYS_FITS and size > (free := free_memory()):
        raise EstimationError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )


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


def thread_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], rows: int
) -> list[_Result]:
    """Map over threads when the arrays have enough ``rows`` to repay starting them."""
    items = list(items)
    is_nested = current_thread().name.startswith(__name__)
    if rows < 20_000 or len(items) < 2 or is_nested or _threads() < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(_threads(), __name__) as pool:
        try:
            results = pool.map(function, items)
        except RuntimeError as error:  # under a cap, a thread's stack is what fails to fit
            raise MemoryError(str(error)) from error
        return list(results)
