"""The caller's objects that a formula uses, as they were when the model was fitted."""

import importlib
import io
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from .bytecode import PYTHON, load

#: A kind and its content. These are stored with a model, so every kind must stay readable.
Copy = tuple[str, Any]

_PLAIN = (bool, int, float, complex, str, bytes)


def capture(value: Any) -> Copy:
    """Return a copy in builtins and arrays. A function is kept with the values that it reads."""
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if type(value) in _PLAIN:
        return "value", value
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return "value", value.copy()
    # The second names an imported function, and so also serves another version of Python.
    pickles = []
    for pickler in (_CodePickler, cloudpickle.Pickler):
        with suppress(Exception):  # objects refuse to be pickled in many ways
            pickler(file := io.BytesIO()).dump(value)
            pickles.append(file.getvalue())
    return ("pickles", (PYTHON, list(dict.fromkeys(pickles)))) if pickles else ("lost", None)


def restore(copy: Copy) -> Iterator[Any]:
    """Yield what can still be had of an object, the most faithful first."""
    kind, content = copy
    if kind == "value":
        yield content
    elif kind == "module":
        with suppress(ImportError):
            yield importlib.import_module(content)
    elif kind != "lost":
        python, pickles = content if kind == "pickles" else (None, [content])
        for own in pickles:
            try:
                value = load(own, python)
            except Exception:  # noqa: BLE001  (a module may be gone, or the code another Python's)
                continue
            yield value


def can_change(copy: Copy) -> bool:
    """Say whether an object may come back as something else, since it rests on other code."""
    return copy[0] != "value" and not (copy[0] == "module" and copy[1] in ("numpy", "pandas"))


def other_python(copy: Copy) -> str:
    """Return the version of Python that made a copy, if that is known to be another."""
    return copy[1][0][0] if copy[0] == "pickles" and copy[1][0] != PYTHON else ""


class _CodePickler(cloudpickle.Pickler):
    """Also keep the code of functions from the user's own modules, which may later be edited."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, FunctionType) and _is_users(obj.__module__):
            # cloudpickle keeps a function whole if its module has no such object.
            twin = FunctionType(
                obj.__code__, obj.__globals__, obj.__name__, obj.__defaults__, obj.__closure__
            )
            twin.__kwdefaults__, twin.__qualname__ = obj.__kwdefaults__, obj.__qualname__
            vars(twin).update(vars(obj))
            obj = twin
        return super().reducer_override(obj)


def _is_users(module: str) -> bool:
    path = getattr(sys.modules.get(module), "__file__", None)
    return path is not None and not _is_installed(path)


@cache
def _is_installed(path: str) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    libraries.append(str(Path(__file__).parents[2]))  # this package
    parents = Path(path).resolve().parents
    return any(folder.name in ("site-packages", "dist-packages") for folder in parents) or any(
        Path(folder).resolve() in parents for folder in libraries
    )
