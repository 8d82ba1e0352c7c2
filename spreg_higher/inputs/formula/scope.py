"""The caller's variables that a formula uses, as they were when the model was fitted."""

import importlib
import inspect
import pickle
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError


def caller_names() -> dict[str, Any]:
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
            return {**frame.f_globals, **frame.f_locals}
        frame = frame.f_back
    return {}


def callers_value(name: str, scope: Mapping[str, Any], columns: Collection[str]) -> Any:
    """Return the caller's variable, or a column of one of their frames such as other['x']."""
    found = re.fullmatch(r"(\w+)(?:\.(\w+)|\['(.*)'\])", name)
    if found is None:
        return scope.get(name)
    frame = None if found[1] in columns else scope.get(found[1])
    return frame.get(found[2] or found[3]) if isinstance(frame, pd.DataFrame) else None


def capture(value: Any) -> tuple[str, Any]:
    """Return a copy in builtins and arrays. A function is kept with the values that it reads."""
    import cloudpickle

    if isinstance(value, ModuleType):
        return "module", value.__name__
    if np.isscalar(value) or (isinstance(value, np.ndarray) and value.dtype != object):
        return "value", value.copy() if isinstance(value, np.ndarray) else value
    try:
        return "pickle", cloudpickle.dumps(value)
    except Exception:  # noqa: BLE001  (objects refuse to be pickled in many ways)
        return "lost", None


def restore(name: str, stored: tuple[str, Any], fallback: Mapping[str, Any]) -> Any:
    kind, content = stored
    with suppress(Exception):  # a module may be gone, or the function from another Python
        if kind == "module":
            return importlib.import_module(content)
        if kind != "lost":
            return pickle.loads(content) if kind == "pickle" else content
    if name not in fallback:
        raise InputError(
            f"The formula uses {name!r}, which could not be kept with the model. Define it again "
            "as it was, where you call this."
        )
    return fallback[name]
