"""The first step: a call's variables, which come from its arguments or from its formula."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..errors import InputError
from ..notices import Notice
from ..operators.matrices import Array
from ..operators.resources import reporting_memory
from .arguments import Arguments, Formula
from .formula.reading import Setting, read_formula
from .formula.recipe import Recipe
from .frames import as_pandas
from .labelling import RawSlope, split_factors
from .options import Options, flag
from .rows.layout import panel_keys
from .specification import Specification
from .weights import holds_matrices, read_weights


@dataclass(frozen=True)
class Source:
    """From here on, nothing depends on whether there was a formula."""

    variables: dict[str, Any]  # those of "y", "x", "yend" and "q" that there are, still unread
    absorb: Any
    constant: bool
    frame: Any  # the user's frame, whose other columns may hold ids
    could_impute: bool = False  # whether a missing y is worth a word about imputing it
    recipe: Recipe | None = None
    unlagged: Array | None = None  # rows that a formula's lag() leaves empty
    notices: tuple[Notice, ...] = ()
    slopes: dict[str, RawSlope] = field(default_factory=dict)  # those absorbed, by name


def read_source(
    arguments: Arguments, options: Options, spec: Specification | None = None
) -> Source:
    spec = spec or Specification()
    could_impute = bool(spec.lag) and arguments.panel is None
    if isinstance(arguments.y, Formula):
        return _from_formula(arguments.y, arguments, options, spec, could_impute)
    if arguments.y is None:
        raise InputError("y is required.")
    given = {role: as_pandas(getattr(arguments, role)) for role in ("y", "x", "yend", "q")}
    variables = {role: values for role, values in given.items() if values is not None}
    return Source(variables, arguments.absorb, options.constant, given["x"], could_impute)


def _from_formula(
    formula: Formula,
    arguments: Arguments,
    options: Options,
    spec: Specification,
    could_impute: bool,
) -> Source:
    absorbed = split_factors(arguments.absorb, "absorb")
    setting = Setting(
        scope=formula.scope,
        missing=options.missing,
        is_panel=arguments.panel is not None,
        keys=_keys(formula, arguments),
        reserved=formula.reserved,
        could_impute=could_impute,
        constant=None if formula.constant is None else options.constant,
        absorbs_constant=spec.unit_effects == "fixed" or bool(absorbed),
        has_time_effects=flag("time_effects", spec.time_effects),
    )
    remedy = "Absorb factors of many levels, by writing them after '|'."
    with reporting_memory("The formula", remedy):
        found = read_formula(formula.text, formula.data, setting)
    absorb = arguments.absorb
    if found.absorb:
        absorb = absorbed | found.absorb
    return Source(
        variables=dict(found.tables),
        absorb=absorb,
        constant=found.has_constant if formula.constant is None else options.constant,
        frame=formula.data,
        could_impute=could_impute,
        recipe=found.recipe,
        unlagged=found.unlagged,
        notices=found.notices,
        slopes=found.slopes,
    )


def _keys(formula: Formula, arguments: Arguments) -> tuple[pd.Index, pd.Index] | None:
    """Return each row's unit and period, which lag() needs."""
    panel, index, atlas = arguments.panel, formula.data.index, None
    if panel is None:
        return None
    weights = {name: w for name, w in arguments.weights.items() if holds_matrices(w)}
    if weights and panel.unit is None and index.nlevels == 2 and "lag" in str(formula.text):
        # The weights show which level holds the units.
        atlas = read_weights(weights, "position", arguments.takes_decay)
    return panel_keys(index, len(index), panel.unit, panel.time, atlas)
