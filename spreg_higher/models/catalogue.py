"""Which class takes which option, read from the classes and from their estimators' records."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

from ..errors import InputError
from ..estimators.description import Description
from ..estimators.registry import ESTIMATORS
from ..inputs.options import Options, UnknownKeywordError
from ..inputs.regime_options import KEYWORDS
from ..inputs.source import Source

#: Every class that names its estimators. ``Model`` enters each one as it is defined.
CLASSES: list[Any] = []

_NEED_ROBUST = {"gwk": "hac", "hac_periods": "driscoll-kraay", "cluster": "cluster"}
_ALREADY = '; estimator="het" and errors="het" are robust already'
_OF_ROWS = ("weights", "weight", "sample_weight", "aweights", "freq_weights")
_ADVICE = {
    "absorb": " For the periods of any panel, pass time_effects=True.",
    "unit_trends": " With lags in time, fit ML_Panel_Dynamic: trends bias the GMM estimator.",
    "factors": ' With lags in time, pass a number or "auto" to ML_Panel_Dynamic.',
}


def keywords_of(owner: type) -> Mapping[str, Any]:
    return inspect.signature(owner).parameters


def _owners(has: Callable[[Any, Description], bool]) -> str:
    """Name the classes with an estimator that has something, and say when they use that one."""
    found = []
    for owner in sorted(CLASSES, key=lambda owner: owner.__name__):
        if not set(owner._estimators) <= set(ESTIMATORS.values()):
            continue
        uses = [owner._when.get(e, "") for e in owner._estimators if has(owner, e().description)]
        if uses:
            is_always = "" in uses or len(uses) == len(owner._estimators)
            found.append(owner.__name__ if is_always else f"{owner.__name__} {uses[0]}")
    return " and ".join([", ".join(found[:-1]), found[-1]] if len(found) > 1 else found)


def _kinds(owner: type, about: Description) -> tuple[str, ...]:
    """Return the standard errors that an estimator has in this class; "" is its default."""
    has_periods = "time" in keywords_of(owner)
    return ("", *(kind for kind in about.robust if has_periods or kind != "driscoll-kraay"))


def _who_takes(keyword: str, robust: str = "") -> str:
    """Return the advice for a keyword, or for one kind of standard errors; "" if none takes it."""
    robust = robust or _NEED_ROBUST.get(keyword, "")
    owners = _owners(lambda c, about: keyword in keywords_of(c) and robust in _kinds(c, about))
    if not owners:
        return ""
    already = _ALREADY if keyword == "robust" and robust in ("", "white") else ""
    return f"It is in {owners}{already}.{_ADVICE.get(keyword, '')}"


def shared_keywords(owner: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that every class takes, and refuse any other."""
    given = dict(given)
    own = KEYWORDS.keys() & keywords_of(owner).keys()
    given.pop("cores", None)  # spreg's, for fitting regimes in several processes
    if not own:
        given.pop("name_regimes", None)
        if given.get("regimes") is None:
            given.pop("regimes", None)
    if not given.get("add_wy"):  # spreg.GMM_Error's
        given.pop("add_wy", None)
    for name in sorted(
        given.keys() - own - {field.name for field in fields(Options)}, reverse=True
    ):
        raise UnknownKeywordError(_refusal(owner, name, given[name]))
    return given


def _refusal(owner: type, name: str, value: Any) -> str:
    kind = str(value).lower()
    if name == "robust" and (advice := _who_takes(name, kind)):
        return f"{owner.__name__} does not take robust={kind!r}. {advice}"
    if name in _OF_ROWS:
        others = "" if "case_weights" in keywords_of(owner) else f" {_who_takes('case_weights')}"
        return (
            f"{owner.__name__} does not take {name}. Spatial weights are passed as w. Weights for "
            f"the rows are case_weights, which describe variances and no survey design.{others}"
        )
    close = get_close_matches(name, [*(f.name for f in fields(Options)), *keywords_of(owner)], 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if advice := _who_takes(name):
        if close and close[0].startswith(name):
            return f"Unknown keyword {name!r}.{hint} Another class has {name!r}. {advice}"
        return f"{owner.__name__} does not take {name}. {advice}"
    if name == "add_wy":
        hint = " For a lag of y, use GM_Combo_HigherOrder."
    return f"Unknown keyword {name!r}.{hint}"


def require_offered(owner: Any, about: Description, robust: str, missing: str) -> None:
    """Refuse standard errors, or imputation, that this class's estimator lacks."""
    if robust and robust not in _kinds(owner, about):
        advice = _who_takes("robust", robust)
        raise InputError(f"This model does not take robust={robust!r}. {advice}")
    if missing == "impute" and not _imputes(owner, about):
        raise InputError(
            f'{owner.__name__} does not take missing="impute". It is in {_owners(_imputes)}.'
        )


def require_absorbing(owner: type, source: Source) -> None:
    """Refuse what a formula has after '|', if the class cannot absorb it."""
    keywords = keywords_of(owner)
    if "absorb" in keywords or "unit_trends" in keywords:
        return
    if source.slopes:
        name = next(iter(source.slopes))
        raise InputError(
            f"{owner.__name__} does not take absorbed slopes such as {name}. "
            f"{_who_takes('unit_trends')}"
        )
    if source.absorb is not None and "time_lags" in keywords:
        raise InputError(
            f"{owner.__name__} absorbs nothing after '|'. Its units have effects already; for "
            "those of the periods, pass time_effects=True."
        )


def _imputes(owner: Any, about: Description) -> bool:
    return about.imputes and "lag" in owner._roles_of_w
