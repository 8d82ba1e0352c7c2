"""The one path of a fit: arguments or formula, sample, design, solution, result."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..errors import InputError, warn
from ..estimators.description import Estimator
from ..inference.diagnostics import diagnose
from ..inference.result import Result
from ..inputs import budget
from ..inputs.arguments import Arguments, Formula
from ..inputs.assembly import Assembly
from ..inputs.design import Design
from ..inputs.formula.scope import caller_names
from ..inputs.frames import as_pandas, column_hint
from ..inputs.options import Options, read_options
from ..inputs.regime_options import KEYWORDS, read_regime_options
from ..inputs.sample import read_sample
from ..inputs.source import Source, read_source
from ..inputs.specification import Specification
from ..inputs.weights import holds_matrices
from ..operators.resources import (
    one_blas_thread,
    reporting_memory,
    reserve_buffers,
    reuse_freed_memory,
)
from ..progress import showing
from .catalogue import keywords_of, require_absorbing, require_offered, shared_keywords
from .decay_fits import fit_rates
from .known_fit import KnownFit

#: A summary's heading, or a function that words it once the model's columns are known.
Title = str | Callable[[Design], str]
_COLUMNS = {"unit", "time", "groups", "ids", "cluster", "absorb", "regimes", "case_weights"}


def require_matrices(**arguments: Any) -> None:
    for name, argument in arguments.items():
        if (name == "w" or argument is not None) and not holds_matrices(argument):
            problem = "is required" if argument is None else "must hold at least one matrix"
            raise InputError(
                f"{name} {problem}. GM_Error_HigherOrder has no lags of y, GM_Lag_HigherOrder no "
                "error process, and OLS_HigherOrder needs no weights. For a panel, "
                "GM_Panel_HigherOrder takes w=[]. The same holds for their ML twins."
            )


def fit_model(
    owner: type,
    title: Title,
    estimator: Estimator,
    arguments: Arguments,
    spec: Specification,
    keywords: Mapping[str, Any],
) -> Result:
    """Fit a model of the class ``owner``. ``keywords`` are the options that all classes share."""
    given = shared_keywords(owner, keywords)
    static = {name: given.pop(name) for name in KEYWORDS if name in given}
    options = read_options(given)
    arguments = replace(
        arguments,
        regimes=static.get("regimes"),
        case_weights=static.get("case_weights"),
        takes_decay=hasattr(owner, "decay_weights"),
    )
    require_offered(owner, estimator.description, spec.robust, options.missing)
    reserve_buffers()
    source = read_source(arguments, options, spec)
    require_absorbing(owner, source)
    is_ols = not (spec.lag or spec.error or arguments.panel or "yend" in source.variables)
    regimes = read_regime_options(static, bool(spec.lag), is_ols)
    spec = replace(spec.checked(arguments.weights, source.constant), regimes=regimes)
    with showing(owner.__name__, options.progress), reporting_memory("The fit", budget.REMEDY):
        budget.require_room(source, arguments, spec, estimator.description)
        reuse_freed_memory()
        with one_blas_thread:
            sample = read_sample(source, arguments, options, spec.lags_x_alone)
        with sample.threads():
            assembly = Assembly(sample, spec, estimator.description)
            if "effects" in keywords_of(owner):
                assembly.absorption.require_fixed_if_by_unit()
            result = _solve(assembly, estimator, source, options, title)
            result = replace(result, notices=diagnose(result, options.hard_bound))
    for text in result.warnings:
        warn(text)
    return result


def _solve(
    assembly: Assembly, estimator: Estimator, source: Source, options: Options, title: Title
) -> Result:
    fit = (fit_rates if assembly.sample.curves else KnownFit.of)(estimator, assembly)
    assembly, design, solution = fit.assembly, fit.design, fit.solution
    notices = assembly.sample.notices + design.notices + solution.notices
    if solution.imputed is not None:
        assembly = assembly.on(assembly.sample.with_imputed(solution.imputed))
    return Result(
        assembly=assembly,
        design=design,
        estimator=fit.estimator,
        solution=solution,
        options=replace(options, ids=None),
        title=title(design) if callable(title) else title,
        recipe=source.recipe,
        notices=notices,
        solved=fit.solved if solution.imputed is None else None,
    )


def formula_arguments(formula: str, data: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a class, with a formula as y, and columns in place of their names."""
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
        parts = [part.strip() for part in re.split(r"[+,]", value)]
        if len(parts) > 1 and all(part in data.columns for part in parts):
            hint = {
                "cluster": f" For two-way clusters, pass cluster={parts!r}.",
                "absorb": f" For several effects, pass absorb={parts!r}.",
            }.get(option, " It takes one column.")
        raise InputError(f"{option}={value!r} is not a column of data.{hint}")

    for name in options.keys() & _COLUMNS:
        value = options[name]
        is_several = name in ("absorb", "cluster", "regimes") and isinstance(value, list | tuple)
        if name == "regimes":  # a short list may be a panel's labels, one for each unit
            is_several = is_several and all(isinstance(v, str) and v in data for v in value)
        if is_several and len(value) < len(data):
            options[name] = [column(name, item) for item in value]
        else:
            options[name] = column(name, value)
    y = Formula(formula, data, caller_names(), tuple(reserved), options.get("constant"))
    return {"y": y, "x": None} | options
