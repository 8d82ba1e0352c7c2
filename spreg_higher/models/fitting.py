"""The path from a class's arguments, or from a formula, to a result."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..errors import InputError, warn
from ..estimators.gls import require_left
from ..estimators.records import Method, Problem
from ..inference.doubts import find_doubts
from ..inference.fitted import Fitted
from ..inputs import budget
from ..inputs.assembly import Specification
from ..inputs.design import build_design
from ..inputs.formula.reading import Setting, read_formula
from ..inputs.formula.scope import caller_names
from ..inputs.frames import as_pandas, column_hint
from ..inputs.labelling import split_factors
from ..inputs.options import flag, read_options, whole
from ..inputs.rows.layout import panel_keys
from ..inputs.sample import Given, Sample, read_sample
from ..inputs.weights import read_weights, split
from ..operators.resources import one_blas_thread, reporting_memory, reuse_freed_memory
from ..progress import showing

FORMULA = "_formula"  # the private keyword by which a class is told what its formula made


def holds_matrices(argument: Any) -> bool:
    return argument is not None and bool(split(argument)[0])


def require_matrices(**arguments: Any) -> None:
    for name, argument in arguments.items():
        if (name == "w" or argument is not None) and not holds_matrices(argument):
            problem = "is required" if argument is None else "must hold at least one matrix"
            raise InputError(
                f"{name} {problem}. GM_Error_HigherOrder has no lags of y, GM_Lag_HigherOrder no "
                "error process, and OLS_HigherOrder needs no weights. For a panel, "
                "GM_Panel_HigherOrder takes w=[]."
            )


def fit_model(
    owner: type,
    title: str,
    method: Method | Callable[[Problem], Method],
    given: Given,
    spec: Specification,
    keywords: Mapping[str, Any],
    may_impute: bool = False,
    check: Callable[[Sample], None] | None = None,
) -> Fitted:
    """Fit. ``method`` may be a function that chooses one; ``keywords`` are the shared options."""
    keywords = dict(keywords)
    formula = keywords.pop(FORMULA, None)
    options = read_options(
        keywords, owner.__name__, inspect.signature(owner).parameters, may_impute
    )
    spec = _checked(spec, given, options.constant)
    given = replace(given, has_lag=bool(spec.lag))
    with showing(owner.__name__, options.progress), reporting_memory("The fit", budget.REMEDY):
        budget.require_room(given, spec)
        reuse_freed_memory()
        with one_blas_thread:
            sample = read_sample(given, options, formula)
        if check is not None:
            check(sample)
        with sample.threads():
            design, problem = build_design(sample, spec)
            if problem.effects:
                require_left(problem.demeaned[0], problem.y, "the groups of the fixed effects")
            method = method(problem) if callable(method) else method
            fit = method.fit(problem)
            if fit.imputed is not None:
                sample.values["y"][sample.unseen, 0] = fit.imputed
            recipe = formula.recipe if formula else None
            fitted = Fitted(
                sample, spec, design, method, fit, replace(options, ids=None), title, recipe
            )
            if fit.imputed is None:
                vars(fitted).update(plain=problem, problem=problem)
            _ = fitted.names  # refuses a name that two parameters share
            doubts = tuple(find_doubts(fitted, options.hard_bound))
    object.__setattr__(fitted, "doubts", doubts)  # the last field, which needs all the others
    for doubt in doubts:
        warn(doubt)
    return fitted


def _checked(spec: Specification, given: Given, constant: bool) -> Specification:
    flags: dict[str, Any] = {
        name: flag(name, getattr(spec, name))
        for name in ("lag_q", "lag_constant", "time_effects", "space_time")
    }
    slx_lags, slx_weights = whole("slx_lags", spec.slx_lags, 0), spec.slx_weights
    if holds_matrices(given.weights.get("w_slx")):
        slx_lags, slx_weights = max(slx_lags, 1), "w_slx"
    if not slx_lags and not (isinstance(spec.slx_vars, str) and spec.slx_vars.lower() == "all"):
        warn("slx_vars is ignored unless slx_lags is at least 1.")
    w_lags = whole("w_lags", spec.w_lags, 1)
    return replace(
        spec, constant=constant, slx_lags=slx_lags, slx_weights=slx_weights, w_lags=w_lags, **flags
    )


def formula_arguments(
    owner: type, formula: str, data: Any, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the arguments of a class, from a formula and the options beside it."""
    data, options = as_pandas(data), dict(options)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"data must be a pandas, GeoPandas or Polars DataFrame; got {type(data).__name__}."
        )
    if clash := sorted(options.keys() & {"y", "x", "yend", "q"}):
        raise InputError(f"With a formula, write {clash[0]} in it: y ~ x + [yend ~ q].")
    reserved = []

    def column(option: str, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        reserved.append(value)
        if value in data.columns:
            return data[value]
        if value in data.index.names:
            return data.index.get_level_values(value)
        hint = column_hint(value, data.columns)
        raise InputError(f"{option}={value!r} is not a column of data.{hint}")

    for name in options.keys() & {"unit", "time", "groups", "ids", "cluster", "absorb"}:
        value = options[name]
        is_names = (
            name in ("absorb", "cluster")
            and isinstance(value, list | tuple)
            and len(value) < len(data)
        )
        options[name] = [column(name, item) for item in value] if is_names else column(name, value)

    parameters, keys = inspect.signature(owner).parameters, None
    if is_panel := getattr(owner, "_is_panel", False):
        atlas, weights = (
            None,
            {
                n: w
                for n, w in options.items()
                if n in ("w", "w_lag", "w_slx") and holds_matrices(w)
            },
        )
        if (
            weights
            and options.get("unit") is None
            and data.index.nlevels == 2
            and "lag" in str(formula)
        ):
            atlas = read_weights(weights, "position")  # it shows which level holds the units
        keys = panel_keys(data.index, len(data), options.get("unit"), options.get("time"), atlas)
    missing = str(options.get("missing", "raise")).lower()
    has_lag = "w_lags" in parameters and not is_panel
    with reporting_memory(
        "The formula", "Absorb factors of many levels, by writing them after '|'."
    ):
        evaluated = read_formula(
            formula, data, Setting(caller_names(), missing, is_panel, keys, reserved, has_lag)
        )
    if evaluated.absorb:
        options["absorb"] = split_factors(options.get("absorb"), "absorb") | evaluated.absorb
    return {**evaluated.tables, "constant": evaluated.has_constant, FORMULA: evaluated} | options
