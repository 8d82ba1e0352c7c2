"""Memory checks and threads."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

import joblib
import psutil
from threadpoolctl import ThreadpoolController

from ..errors import EstimationError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

ALWAYS_FITS = 2**26  # bytes; asking the system costs more than a small fit


def free_memory() -> float:
    """Return the bytes this process can still take, under any ulimit or container limit."""
    process = psutil.Process()
    limits = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            limits.append(cap - process.memory_info().vms)
    with suppress(OSError, ValueError):  # no such file, or "max"
        cap = int(Path("/sys/fs/cgroup/memory.max").read_text())
        limits.append(cap - process.memory_info().rss)
    return max(min(limits), 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse at once to build something of ``size`` bytes that cannot fit."""
    if size > ALWAYS_FITS and size > (free := free_memory()):
        raise EstimationError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )


@cache
def _threads() -> int:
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
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def thread_map(
    function: Callable[[_Item], _Result], items: Iterable[_Item], rows: int
) -> list[_Result]:
    """Map over threads when the arrays have enough ``rows`` to repay starting them."""
    items = list(items)
    if rows < 20_000 or len(items) < 2 or _threads() < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(_threads()) as pool:
        return list(pool.map(function, items))
