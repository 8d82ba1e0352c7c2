"""The package's exceptions and its warning."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice


class SpregHigherError(Exception):
    """Base class of every error that this package raises on purpose.

    Examples
    --------
    >>> issubclass(InputError, SpregHigherError)
    True
    """


class InputError(SpregHigherError, ValueError):
    """The data, the weights or an option cannot be used as given.

    Examples
    --------
    >>> issubclass(InputError, ValueError)
    True
    """


class EstimationError(SpregHigherError):
    """The input is well formed, but the model cannot be estimated from it.

    Examples
    --------
    >>> issubclass(EstimationError, SpregHigherError)
    True
    """


class SpregHigherWarning(UserWarning):
    """A doubt about a result. Those raised by a fit are also written in its summary.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SpregHigherWarning)  # doubts become errors
    """


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings in a list. The process's warning filters are not touched."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a warning that points at the first line outside this package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpregHigherWarning, stacklevel=level)


def listing(items: Iterable[object], total: int | None = None, most: int = 8) -> str:
    """Write the first few of ``items`` for a message, and count the rest."""
    if total is None:
        items = list(items)
        total = len(items)
    text = ", ".join(str(item) for item in islice(items, most))
    return text if total <= most else f"{text} and {total - most:,} more"
