"""Opening pickled code safely. The bytecode of another Python would crash this one when run."""

import dis
import io
import pickle
import re
import sys
from functools import cache
from importlib.util import MAGIC_NUMBER
from types import CodeType, FunctionType
from typing import Any

#: The version, and the number that changes whenever the bytecode does.
PYTHON = (f"{sys.version_info.major}.{sys.version_info.minor}", MAGIC_NUMBER)

_SAMPLE = """
def sample(a):
    for b, c in a:
        a.b = a[b] = len(a.b(c + 1)[b] < c.d)
"""
_TELLING = {"LOAD_GLOBAL", "LOAD_ATTR", "CALL", "BINARY_SUBSCR", "COMPARE_OP", "FOR_ITER"}


class OtherPythonError(Exception):
    """A pickle holds code that this interpreter cannot run."""


def load(content: bytes, python: tuple[str, bytes] | None) -> Any:
    """Open a pickle that ``python`` wrote, or an unknown Python if that is None."""
    if python not in (None, PYTHON) and b"CodeType" in content:
        raise OtherPythonError
    return _Inspector(content, is_trusted=python is not None).load()


class _Inspector(pickle.Unpickler):
    """Look at each piece of bytecode before Python is given it, which may itself crash."""

    def __init__(self, content: bytes, is_trusted: bool) -> None:
        super().__init__(io.BytesIO(content))
        self._is_trusted = is_trusted

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if "cloudpickle" not in module or not isinstance(found, FunctionType):
            return found

        def watched(*arguments: Any) -> Any:
            result = found(*_untracked(arguments))
            return _checked_code if result is CodeType and not self._is_trusted else result

        return watched


def _untracked(arguments: tuple[Any, ...]) -> list[Any]:
    """Drop a class's id, by which cloudpickle would find the user's own class and overwrite it."""
    is_class = bool(arguments) and isinstance(arguments[0], type) and issubclass(arguments[0], type)
    return [
        None if is_class and isinstance(own, str) and re.fullmatch("[0-9a-f]{32}", own) else own
        for own in arguments
    ]


def _checked_code(*fields: Any) -> CodeType:
    if not is_native(next(field for field in fields if isinstance(field, bytes))):
        raise OtherPythonError
    return CodeType(*fields)


def _instructions(code: bytes) -> list[tuple[int, int]]:
    """Return each opcode with the count of blank cache entries that follow it."""
    return [(own[0], len(own) - 1) for own in re.findall(rb"(?s).\x00*", code[::2])]


@cache
def _cache_sizes() -> dict[int, int]:
    constants = compile(_SAMPLE, "", "exec").co_consts
    return dict(_instructions(next(c for c in constants if isinstance(c, CodeType)).co_code))


def is_native(code: bytes) -> bool:
    """Say whether bytecode of unrecorded origin is laid out as this Python lays out its own.

    From 3.13 each version numbers its opcodes anew. 3.11 and 3.12 share most numbers, but leave
    other room for caches, and code that shows no such difference means the same in both.
    """
    found, sizes = _instructions(code), _cache_sizes()
    names = {dis.opname[opcode] for opcode, _ in found}
    # 3.11 would take some of 3.12's calls for these jumps, but a true loop does other things too.
    has_odd_loop = any(n.startswith("POP_JUMP_BACKWARD") for n in names) and not names & _TELLING
    return (
        "RESUME" in names
        and names <= dis.opmap.keys()
        and all(sizes.get(opcode, size) == size for opcode, size in found)
        and not has_odd_loop
    )
