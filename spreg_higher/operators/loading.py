"""When to load the compiled kernels: only once the work of this process will repay it.

Work is counted in links, once for each fit and for each set of traces. The kernels save about a
second for every ten million. No clock is read, so a script takes the same path on any machine.
"""

import sys
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

from .resources import free_memory

COMPILED_FROM = 20_000  # units; below that a kernel's call costs what it saves
LOAD_FROM = 3e6  # links; loading the stored code takes a third of a second
COMPILE_FROM = 2e7  # compiling takes several seconds, which later processes help to repay
_TO_LOAD = 2**30  # bytes; short of memory the compiler ends the process, and raises nothing

_lock = Lock()
_links = 0.0
#: The module of kernels once it is in use, and until then None.
kernels: Any = None


def expect(*matrices: Any, times: float = 1) -> None:
    """Count work that is about to start on these matrices, and load the kernels if it is time."""
    global _links
    with _lock:
        large = (matrix for matrix in matrices if matrix.shape[0] >= COMPILED_FROM)
        _links += times * sum(getattr(matrix, "nnz", 0) for matrix in large)
        if kernels is None and (_links >= COMPILE_FROM or (_links >= LOAD_FROM and _is_stored())):
            load()


def load() -> None:
    """Put the kernels to use now, if they can be had."""
    global kernels
    kernels = _imported()


@cache
def _numba() -> Any:
    if free_memory() < _TO_LOAD:
        return None
    try:
        import numba
    except (ImportError, OSError):
        return None
    return None if getattr(numba.config, "DISABLE_JIT", False) else numba


@cache
def _imported() -> Any:
    if _numba() is None:
        return None
    try:
        from . import kernels
    except Exception:  # noqa: BLE001  (a damaged cache fails in as many ways as a pickle can)
        return None
    return kernels


@cache
def _is_stored() -> bool:
    """Say whether an earlier process has compiled the kernels. A wrong answer costs only time."""
    if _numba() is None:
        return False
    try:
        # numba has one folder for all the code of a directory, and compiles nothing until a call.
        folder = Path(_numba().njit(cache=True)(load).stats.cache_path)
        written = Path(__file__).with_name("kernels.py").stat().st_mtime
        indexes = folder.glob("kernels.*.py{}{}.nbi".format(*sys.version_info))
        return any(index.stat().st_mtime >= written for index in indexes)
    except (OSError, RuntimeError):  # there is nowhere to store code
        return False
