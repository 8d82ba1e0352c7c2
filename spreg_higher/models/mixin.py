"""What each group of a model's methods stands on."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..inference.result import Result
from ..operators.resources import reporting_memory


class ResultMixin:
    """Holds the result record, and sets the limits under which questions to it are answered."""

    _result: Result

    @contextmanager
    def _working(self) -> Iterator[None]:
        with (
            reporting_memory("The model", "Free some memory, and ask again."),
            self._result.sample.threads(),
        ):
            yield
