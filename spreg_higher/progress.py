"""A progress line that any layer can advance without being handed it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def showing(title: str, enabled: bool) -> Iterator[None]:
    """Show the steps taken inside the block, if ``enabled``."""
    if not enabled:
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=title, bar_format="{desc}: step {n} [{elapsed}{postfix}]") as bar:
        token = _bar.set(bar)
        try:
            yield
            bar.set_postfix_str("done")
        finally:
            _bar.reset(token)


def step(name: str) -> None:
    """Announce the step that is about to start."""
    if (bar := _bar.get()) is not None:
        bar.update()
        bar.set_postfix_str(name)
