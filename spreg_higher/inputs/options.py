"""Checks on keyword arguments."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError


class UnknownKeywordError(InputError, TypeError):
    """Also a TypeError, as Python's own complaint about a keyword would be."""


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return the allowed string that ``value`` spells, in any case."""
    if isinstance(value, str) and value.lower() in allowed:
        return value.lower()
    raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r:.40}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Refuse strings such as "no", which Python would take for True."""
    if not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def between(name: str, value: Any, low: float, high: float) -> float:
    if not (isinstance(value, Integral | float | np.floating) and low < float(value) < high):
        raise InputError(f"{name} must be a number between {low:g} and {high:g}; got {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Options:
    """The keywords that every class takes."""

    constant: bool = True
    align: str = "auto"
    missing: str = "raise"
    vm: bool = False
    latex: bool = False
    hard_bound: bool = False
    progress: bool = False
    spat_diag: bool = False
    spat_impacts: tuple[str, ...] = ()
    name_y: Any = None
    name_x: Any = None
    name_yend: Any = None
    name_q: Any = None
    name_w: Any = None
    name_gwk: Any = None
    name_ds: Any = None


def read_options(given: dict[str, Any], own: Collection[str] = ()) -> Options:
    """Check the shared keywords. ``own`` are the class's others, for suggestions."""
    given = dict(given)
    given.pop("name_regimes", None)
    if not given.get("add_wy"):  # spreg.GMM_Error's
        given.pop("add_wy", None)
    if given.pop("regimes", None) is not None:
        raise InputError(
            "regimes is not supported. Interact the regressors with regime dummies, or fit "
            "each regime separately."
        )
    known = [field.name for field in fields(Options)]
    for name in given.keys() - set(known):
        close = get_close_matches(name, [*known, *own], 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if name == "add_wy":
            hint = " For a lag of y, use GM_Combo_HigherOrder."
        raise UnknownKeywordError(f"Unknown keyword {name!r}.{hint}")
    for name in ("constant", "vm", "latex", "hard_bound", "progress", "spat_diag"):
        if name in given:
            given[name] = flag(name, given[name])
    given["align"] = choice("align", given.get("align") or "auto", ("auto", "ids", "position"))
    given["missing"] = choice("missing", given.get("missing", "raise"), ("raise", "drop"))
    methods = given.get("spat_impacts") or []
    methods = [
        choice("spat_impacts", method, ("simple", "full", "power", "all"))
        for method in (methods if isinstance(methods, list | tuple) else [methods])
    ]
    given["spat_impacts"] = ("simple", "full", "power") if "all" in methods else tuple(methods)
    return Options(**given)
