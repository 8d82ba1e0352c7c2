"""The state that is pickled: plain containers, so that no private class is named in it."""

from dataclasses import fields, is_dataclass
from typing import Any

from ..errors import InputError
from ..estimators.records import Fit, Problem
from ..inference.fitted import Fitted
from ..inputs.design import Design, Specification
from ..inputs.options import Options
from ..inputs.sample import Sample
from ..inputs.weights import Weights

FORMAT = 1  # raise it, and migrate in ``restore``, when a stored field changes its meaning

_RECORDS = {
    record.__name__: record
    for record in (Design, Fit, Fitted, Options, Problem, Sample, Specification, Weights)
}


def flatten(state: dict[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT, "state": _encode(state)}


def restore(stored: dict[str, Any]) -> dict[str, Any]:
    if stored["format"] > FORMAT:
        raise InputError(
            f"This model was stored in format {stored['format']} by a newer spreg_higher; this "
            f"one reads formats up to {FORMAT}. Upgrade the package."
        )
    return _decode(stored["state"])


def _encode(value: Any) -> Any:
    if is_dataclass(value) and type(value) in _RECORDS.values():
        content = {field.name: _encode(getattr(value, field.name)) for field in fields(value)}
        return {"__record__": type(value).__name__, **content}
    return {key: _encode(item) for key, item in value.items()} if isinstance(value, dict) else value


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    content = {key: _decode(item) for key, item in value.items() if key != "__record__"}
    return _RECORDS[value["__record__"]](**content) if "__record__" in value else content
