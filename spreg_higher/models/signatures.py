"""Showing the shared keywords in each class's signature and help, from one description."""

import inspect
import textwrap
from dataclasses import fields
from typing import TypeVar

from ..inputs.options import Options
from ..inputs.regime_options import KEYWORDS

_Class = TypeVar("_Class", bound=type)

_DESCRIPTIONS = {
    "constant": ("bool", "Add a constant. Constant columns of x are then removed."),
    "ids": ("Series or array, optional", "A label for each row, matched to the weights' ids."),
    "align": (
        '{"auto", "ids", "position"}',
        'How rows meet the weights. "auto" goes by ids where both sides have them, and warns '
        "where position looks wrong.",
    ),
    "missing": (
        '{"raise", "drop", "impute"}',
        'Refuse missing values, or leave out their units and subset the weights. "impute" is '
        "for a missing y in GM_Lag_HigherOrder.",
    ),
    "vm": ("bool", "Put the covariance in the summary."),
    "latex": ("bool", "Write the summary's table in LaTeX."),
    "hard_bound": ("bool", "Raise an error, and not a warning, for an estimate on a boundary."),
    "progress": ("bool", "Show the steps of a long fit."),
    "spat_diag": ("bool", "Add tests of spatial dependence in the residuals to the summary."),
    "spat_impacts": (
        '{"simple", "full", "power", "all", None} or list',
        "Add impacts to the summary.",
    ),
    "name_y": ("str, optional", "The name of y; by default from pandas."),
    "name_x": ("list of str, optional", "The names of x; by default from pandas."),
    "name_yend": ("list of str, optional", "The names of yend."),
    "name_q": ("list of str, optional", "The names of q."),
    "name_w": ("str, optional", "The weights' name in the summary."),
    "name_gwk": ("str, optional", "The kernel's name in the summary."),
    "name_ds": ("str, optional", "The data set's name in the summary."),
    "regimes": ("Series or array, optional", "A label for each row; see :ref:`regimes`."),
    "constant_regi": ('{"many", "one"}', "A constant for each regime, or one for all."),
    "cols2regi": (
        '"all", list of bool or list of str',
        "The columns of x and yend whose coefficients differ by regime, by flag or by name.",
    ),
    "regime_lag_sep": ("bool", "Let each rho differ by regime."),
    "regime_err_sep": (
        "bool, optional",
        "Let each lambda and the variance differ by regime. As in spreg, they do by default after "
        "OLS and wherever rho does.",
    ),
    "cut_links": ("bool", "Where rho or lambda differs, remove its links between regimes."),
    "name_regimes": ("str, optional", "The regimes' name in the summary."),
    "case_weights": (
        "Series or array, optional",
        "A row's innovation has the variance sigma2 over its weight.",
    ),
}
_NEEDS = {"name_yend": "yend", "name_q": "q", "name_gwk": "gwk"}


def with_shared_options(cls: _Class) -> _Class:
    """Spell out the ``**options`` of a class, in its signature and in its docstring."""
    init = vars(cls)["__init__"]
    signature = inspect.signature(init)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    names = {parameter.name for parameter in own}
    shared = {
        field.name: None if field.default == () else field.default
        for field in fields(Options)
        if _NEEDS.get(field.name, "self") in names and not (field.name == "ids" and "unit" in names)
    }
    if "time_lags" not in names:
        shared = KEYWORDS | shared
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in shared.items()
        if name not in names
    ]
    init.__signature__ = signature.replace(parameters=[*own, *added])
    lines = []
    for name in shared:
        kind, text = _DESCRIPTIONS[name]
        lines += [
            f"{name} : {kind}",
            *textwrap.wrap(text, 92, initial_indent="    ", subsequent_indent="    "),
        ]
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("**options", "\n".join(lines))
    return cls
