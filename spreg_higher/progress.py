"""A progress line that any layer can advance without being handed it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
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


@contextmanager
def counting(
    title: str, total: int, enabled: bool
) -> Iterator[Callable[[str], AbstractContextManager[Any]]]:
    """Show a bar for a known number of jobs. Each runs in the context of its name."""
    if not enabled:
        yield nullcontext
        return
    from tqdm import tqdm

    with tqdm(desc=title, total=total, unit="model") as bar:

        @contextmanager
        def job(name: str) -> Iterator[None]:
            bar.set_postfix_str(name)
            yield
            bar.update()

        yield job
        bar.set_postfix_str("done")


def step(name: str) -> None:
    """Announce the step that is about to start."""
    if (bar := _bar.get()) is not None:
        bar.update()
        bar.set_postfix_str(name)
