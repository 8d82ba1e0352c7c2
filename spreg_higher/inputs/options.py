"""Checks on keyword arguments."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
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


_PANELS = "GM_Panel_HigherOrder"
_PLAIN = f"OLS_HigherOrder, GM_Lag_HigherOrder, and {_PANELS} with w=[]"
_CLUSTERED = (
    "OLS_HigherOrder, GM_Lag_HigherOrder, GM_Error_HigherOrder, GM_Combo_HigherOrder, "
    f"{_PANELS} and GM_Panel_Dynamic"
)
#: Who has each option that only some classes take.
OWNERS = {
    "absorb": (
        f"It is in {_PANELS} and every cross-section class. For the periods of any panel, pass "
        "time_effects=True."
    ),
    "cluster": f"It is in {_CLUSTERED}.",
    "robust": f'It is in {_CLUSTERED}; the best GMM classes have errors="het".',
    "white": (
        f"It is in OLS_HigherOrder, GM_Lag_HigherOrder, {_PANELS} and GM_Panel_Dynamic; "
        'estimator="het" and the best GMM classes\' errors="het" are robust already.'
    ),
    "hac": f"It is in {_PLAIN}.",
    "gwk": f"It is in {_PLAIN}.",
    "driscoll-kraay": f"It is in {_PANELS} with w=[], and w_lag for any lags of y.",
    "hac_periods": f"It is in {_PANELS} with w=[].",
    "unbalanced": f"It is in {_PANELS} and GM_Panel_Dynamic.",
    "impute": "It is in GM_Lag_HigherOrder.",
    "unit": f"For a panel, use {_PANELS}.",
    "time": f"For a panel, use {_PANELS}.",
    "time_lags": "It is in GM_Panel_Dynamic.",
    "yend": f"Among the panels it is in {_PANELS} and GM_Panel_Dynamic.",
    "q": f"Among the panels it is in {_PANELS} and GM_Panel_Dynamic.",
}


def read_robust(robust: Any, cluster: Any, allowed: Collection[str], is_panel: bool = False) -> str:
    """Return the kind of standard errors, or "" for classical ones."""
    kinds = ("white", "cluster", "hac", "driscoll-kraay")
    kind = choice("robust", robust, kinds) if robust else ""
    if cluster is not None and kind not in ("", "cluster"):
        raise InputError(
            f'cluster implies robust="cluster", but robust is {kind!r}. Pass one of them.'
        )
    kind = kind if cluster is None else "cluster"
    if kind and kind not in allowed:
        raise InputError(f"This model does not take robust={kind!r}. {OWNERS[kind]}")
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


def read_options(
    given: Mapping[str, Any], owner: str = "", own: Collection[str] = (), may_impute: bool = False
) -> Options:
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
    for name in sorted(given.keys() - set(known), reverse=True):
        if name in OWNERS:
            kind = str(given[name]).lower() if name == "robust" else ""
            shown, advice = (f"robust={kind!r}", kind) if kind in OWNERS else (name, name)
            raise UnknownKeywordError(f"{owner} does not take {shown}. {OWNERS[advice]}")
        close = get_close_matches(name, [*known, *own], 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if name == "add_wy":
            hint = " For a lag of y, use GM_Combo_HigherOrder."
        raise UnknownKeywordError(f"Unknown keyword {name!r}.{hint}")
    for name in ("constant", "vm", "latex", "hard_bound", "progress", "spat_diag"):
        if name in given:
            given[name] = flag(name, given[name])
    given["align"] = choice("align", given.get("align") or "auto", ("auto", "ids", "position"))
    given["missing"] = choice("missing", given.get("missing", "raise"), ("raise", "drop", "impute"))
    if given["missing"] == "impute" and not may_impute:
        raise InputError(f'{owner} does not take missing="impute". {OWNERS["impute"]}')
    methods = given.get("spat_impacts") or []
    methods = [
        choice("spat_impacts", method, ("simple", "full", "power", "all"))
        for method in (methods if isinstance(methods, list | tuple) else [methods])
    ]
    given["spat_impacts"] = ("simple", "full", "power") if "all" in methods else tuple(methods)
    return Options(**given)
