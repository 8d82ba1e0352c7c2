"""Showing the shared keywords in each class's signature and help, from one description."""

import inspect
import textwrap
from dataclasses import fields
from typing import TypeVar

from ..inputs.options import Options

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
}
_NEEDS = {"name_yend": "yend", "name_q": "q", "name_gwk": "gwk"}


def with_shared_options(cls: _Class) -> _Class:
    """Spell out the ``**options`` of a class, in its signature and in its docstring."""
    init = vars(cls)["__init__"]
    signature = inspect.signature(init)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    names = {parameter.name for parameter in own}
    shared = [
        field
        for field in fields(Options)
        if _NEEDS.get(field.name, "self") in names and not (field.name == "ids" and "unit" in names)
    ]
    added = [
        inspect.Parameter(
            f.name, inspect.Parameter.KEYWORD_ONLY, default=None if f.default == () else f.default
        )
        for f in shared
        if f.name not in names
    ]
    init.__signature__ = signature.replace(parameters=[*own, *added])
    lines = []
    for field in shared:
        kind, text = _DESCRIPTIONS[field.name]
        lines += [
            f"{field.name} : {kind}",
            *textwrap.wrap(text, 92, initial_indent="    ", subsequent_indent="    "),
        ]
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("**options", "\n".join(lines))
    return cls
