"""Finding the caller's variables that a formula names."""

import inspect
import re
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pandas as pd

from ..polars_frames import as_pandas

#: Among the globals of a function that was sent to a worker, the key of its ``Unsent``.
UNSENT = "__spreg_higher_unsent__"


class UnsentNameError(BaseException):
    """A formula needs a global that stayed behind. No handler of a failed fit may swallow this."""


class Unsent(Mapping[str, Any]):
    """The globals that stayed behind, so that none is missed or taken for a built-in function."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = frozenset(names)

    def __getitem__(self, name: str) -> Any:
        raise UnsentNameError(name) if name in self._names else KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def caller_names() -> Mapping[str, Any]:
    """Return the variables of the first caller outside this package."""
    package, frame = __name__.split(".")[0], inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        # The package's own examples run with its modules' names.
        if (
            module.split(".")[0] != package
            or frame.f_code.co_name == "<module>"
            or module.endswith("__main__")
        ):
            return ChainMap({**frame.f_globals, **frame.f_locals}, frame.f_globals.get(UNSENT, {}))
        frame = frame.f_back
    return {}


def callers_value(name: str, scope: Mapping[str, Any], columns: Collection[str]) -> Any:
    """Return the caller's variable, or a column of one of their frames such as other['x']."""
    found = re.fullmatch(r"(\w+)(?:\.(\w+)|\['(.*)'\])", name)
    if found is None:
        value = scope.get(name)
        return as_pandas(value) if hasattr(value, "dtype") else value
    frame = None if found[1] in columns else scope.get(found[1])
    frame = as_pandas(frame) if hasattr(frame, "get_columns") else frame
    return frame.get(found[2] or found[3]) if isinstance(frame, pd.DataFrame) else None
