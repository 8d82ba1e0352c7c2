"""Checks on keyword arguments."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypedDict

import numpy as np

from ..errors import InputError, warn


class UnknownKeywordError(InputError, TypeError):
    """Also a TypeError, as Python's own complaint about a keyword would be."""


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return the allowed string that ``value`` spells, in any case."""
    if isinstance(value, str) and value.lower() in allowed:
        return value.lower()
    raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def whole(name: str, value: Any, least: int, most: float = np.inf, remedy: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r:.40}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}; got {int(value):,}. {remedy}".strip())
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
    ids: Any = None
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


class Shared(TypedDict, total=False):
    """The same keywords, for editors and type checkers."""

    constant: bool
    ids: Any
    align: str
    missing: str
    vm: bool
    latex: bool
    hard_bound: bool
    progress: bool
    spat_diag: bool
    spat_impacts: Any
    name_y: Any
    name_x: Any
    name_yend: Any
    name_q: Any
    name_w: Any
    name_gwk: Any
    name_ds: Any


def read_robust(robust: Any, cluster: Any, is_panel: bool = False) -> str:
    """Return the kind of standard errors, or "" for classical ones."""
    kinds = ("white", "cluster", "hac", "driscoll-kraay")
    kind = choice("robust", robust, kinds) if robust else ""
    if cluster is not None and kind not in ("", "cluster"):
        raise InputError(
            f'cluster implies robust="cluster", but robust is {kind!r}. Pass one of them.'
        )
    kind = kind if cluster is None else "cluster"
    if kind == "cluster" and cluster is None and not is_panel:
        raise InputError('robust="cluster" needs cluster=, with one label for each row.')
    return kind


def read_kernel(robust: str, gwk: Any) -> Any:
    """Return the kernel weights if they are to be used."""
    if robust == "hac" and gwk is None:
        raise InputError('robust="hac" needs gwk, a matrix of kernel weights from weights.kernel.')
    if robust != "hac" and gwk is not None:
        warn('gwk is ignored unless robust="hac".')
    return gwk if robust == "hac" else None


def read_options(given: Mapping[str, Any]) -> Options:
    """Check the values of the shared keywords."""
    given = dict(given)
    for name in ("constant", "vm", "latex", "hard_bound", "progress", "spat_diag"):
        if name in given:
            given[name] = flag(name, given[name])
    given["align"] = choice("align", given.get("align") or "auto", ("auto", "ids", "position"))
    given["missing"] = choice("missing", given.get("missing", "raise"), ("raise", "drop", "impute"))
    methods = given.get("spat_impacts") or []
    methods = [
        choice("spat_impacts", method, ("simple", "full", "power", "all"))
        for method in (methods if isinstance(methods, list | tuple) else [methods])
    ]
    given["spat_impacts"] = ("simple", "full", "power") if "all" in methods else tuple(methods)
    return Options(**given)
