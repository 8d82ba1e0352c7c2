"""The stored form of a model: builtins and numpy arrays, under keys of its own.

The keys here are the format. The package's inner records may change freely, as long as this file
goes on reading and writing the same keys. Nothing that can be rebuilt from the data is stored.
"""

from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimators.description import Estimator
from ..estimators.records import Solution
from ..estimators.registry import ESTIMATORS
from ..inference.result import Result
from ..inputs.assembly import Assembly
from ..inputs.curves import Curve, Links
from ..inputs.decay import Decay
from ..inputs.design import Design
from ..inputs.formula.code import Code
from ..inputs.formula.recipe import Piece, Recipe
from ..inputs.labelling import Factor, Slope
from ..inputs.options import Options
from ..inputs.regime_options import RegimeOptions
from ..inputs.rows.periods import Calendar
from ..inputs.rows.roster import Roster
from ..inputs.sample import Sample
from ..inputs.specification import Specification
from ..inputs.weights import Weights, each_matrix
from ..notices import Notice
from ..operators.matrices import distinct
from .migration import from_format_1, from_format_2
from .packing import pack_labels, pack_matrix, unpack_labels, unpack_matrix

FORMAT = 3

# Each stored key that is today also the name of a field. To rename a field, map it here.
_MODEL = (
    "lag error moving constant slx_lags slx_vars slx_weights w_lags lag_q lag_constant "
    "unit_effects time_effects time_lags space_time robust hac_periods follows_spreg "
    "unit_trends factors"
)
_REPORT = "vm latex spat_diag spat_impacts name_w name_gwk name_ds"
_COLUMNS = "terms instruments name_x name_yend name_q"
_ESTIMATES = (
    "delta lam theta variances covariance residuals sigma2 overidentification "
    "iterations strength serial spatial_errors logll logll_error logll_spread factors loadings "
    "spent rates"
)
_DATA = "values names columns unseen terms case_weights name_case_weights regime_variances"
_REGIMES = "constant columns lags errors cuts name"
_DECAY = "points is_sphere is_power transform unit k cutoff"
_ROWS = "grid kept places is_labelled keys"
_FORMULA = "terms lags kinds state scope proofs columns outside"


def _pick(record: Any, keys: str) -> dict[str, Any]:
    return {key: _builtin(getattr(record, key)) for key in keys.split()}


def _builtin(value: Any) -> Any:
    return value.tolist() if isinstance(value, pd.Index | pd.Series) else value


def _some(function: Any, value: Any) -> Any:
    return None if value is None else function(value)


def _name_of(estimator: Estimator) -> str:
    for name, kind in ESTIMATORS.items():
        if type(estimator) is kind:
            return name
    raise InputError(f"The estimator {type(estimator).__name__} is not in the registry.")


def flatten(result: Result, attributes: dict[str, Any]) -> dict[str, Any]:
    sample, roster, calendar = result.sample, result.sample.roster, result.sample.roster.calendar
    matrices = distinct(each_matrix(sample.weights))
    places = {id(matrix): i for i, matrix in enumerate(matrices)}
    labels = {name: getattr(roster, name) for name in ("index", "units", "ids", "map_units")}
    packed = {id(own): pack_labels(own) for own in labels.values()}  # so that equal ones are shared
    return {
        "format": FORMAT,
        "title": result.title,
        "notices": list(map(astuple, result.notices)),
        "attributes": attributes,
        "estimator": (_name_of(result.estimator), dict(vars(result.estimator))),
        "model": _pick(result.assembly.spec, _MODEL),
        "report": _pick(result.options, _REPORT),
        "columns": _pick(result.design, _COLUMNS),
        "estimates": _pick(result.solution, _ESTIMATES),
        "data": _pick(sample, _DATA),
        "panel": None if sample.panel is None else {"is_stacked": sample.panel.is_stacked},
        "matrices": list(map(pack_matrix, matrices)),
        "weights": {
            n: ([places[id(m)] for m in w.matrices], w.keys) for n, w in sample.weights.items()
        },
        "rows": _pick(roster, _ROWS),
        "labels": {name: packed[id(own)] for name, own in labels.items()},
        "periods": (
            pack_labels(calendar.periods),
            calendar.steps,
            calendar.is_ordered,
            calendar.is_even,
        ),
        "groups": _some(_pack_factor, sample.groups),
        "absorbed": list(map(_pack_factor, sample.absorbed)),
        "slopes": [(own.name, _pack_factor(own.factor), own.values) for own in sample.slopes],
        "clusters": _pack_factor(sample.clusters[0]) if sample.clusters else None,
        "more_clusters": list(map(_pack_factor, sample.clusters[1:])),
        "regimes": _some(_pack_factor, sample.regimes),
        "by_regime": _some(lambda own: _pick(own, _REGIMES), result.assembly.spec.regimes),
        "curves": list(map(_pack_curve, sample.curves)),
        "formula": _some(_pack_recipe, result.recipe),
    }


def restore(stored: dict[str, Any]) -> tuple[Result, dict[str, Any]]:
    """Return the result, and the attributes that the user had set."""
    if stored["format"] > FORMAT:
        raise InputError(
            f"This model was stored in format {stored['format']} by a newer spreg_higher; this "
            f"one reads formats up to {FORMAT}. Upgrade the package."
        )
    if stored["format"] == 1:
        stored = from_format_1(stored["state"])
    if stored["format"] == 2:
        stored = from_format_2(stored)
    name, settings = stored["estimator"]
    if name not in ESTIMATORS:
        raise InputError(f"This model's estimator, {name!r}, is unknown here. Upgrade the package.")
    regimes = _some(lambda own: RegimeOptions(**own), stored.get("by_regime"))
    estimator, spec = (
        ESTIMATORS[name](**settings),
        Specification(**stored["model"], regimes=regimes),
    )
    result = Result(
        assembly=Assembly(_unpack_sample(stored), spec, estimator.description),
        design=Design(**stored["columns"]),
        estimator=estimator,
        solution=Solution(**stored["estimates"]),
        options=Options(**stored["report"]),
        title=stored["title"],
        recipe=_some(_unpack_recipe, stored["formula"]),
        notices=tuple(Notice(*own) for own in stored["notices"]),
    )
    return result, stored["attributes"]


def _unpack_sample(stored: dict[str, Any]) -> Sample:
    matrices, (periods, *spacing) = list(map(unpack_matrix, stored["matrices"])), stored["periods"]
    labels = {name: unpack_labels(own) for name, own in stored["labels"].items()}
    roster = Roster(**stored["rows"], **labels, calendar=Calendar(unpack_labels(periods), *spacing))
    clusters = [stored["clusters"], *stored.get("more_clusters", ())]
    is_stacked = bool(stored["panel"] and stored["panel"]["is_stacked"])
    return Sample(
        **stored["data"],
        curves=tuple(_unpack_curve(own, roster, is_stacked) for own in stored.get("curves", ())),
        weights={
            n: Weights(tuple(matrices[i] for i in own), keys)
            for n, (own, keys) in stored["weights"].items()
        },
        roster=roster,
        panel=_some(lambda shape: roster.panel(**shape), stored["panel"]),
        groups=_some(_unpack_factor, stored["groups"]),
        absorbed=tuple(map(_unpack_factor, stored["absorbed"])),
        slopes=tuple(Slope(n, _unpack_factor(f), v) for n, f, v in stored.get("slopes", ())),
        clusters=tuple(_unpack_factor(own) for own in clusters if own is not None),
        regimes=_some(_unpack_factor, stored.get("regimes")),
    )


def _pack_curve(curve: Curve) -> dict[str, Any]:
    decay = curve.decay
    packed = {"lengths": pack_matrix(decay.lengths), "ids": pack_labels(decay.ids)}
    return (
        _pick(curve, "uses rate")
        | packed
        | {"units": curve.links.units, "decay": _pick(decay, _DECAY)}
    )


def _unpack_curve(stored: dict[str, Any], roster: Roster, is_stacked: bool) -> Curve:
    lengths, ids = unpack_matrix(stored["lengths"]), unpack_labels(stored["ids"])
    links = Links(Decay(lengths, ids=ids, **stored["decay"]), stored["units"], roster, is_stacked)
    return Curve(links, stored["uses"], stored["rate"])


def _pack_factor(factor: Factor) -> tuple[Any, ...]:
    return factor.name, factor.codes.astype(np.int32), pack_labels(factor.labels)


def _unpack_factor(stored: tuple[Any, ...]) -> Factor:
    return Factor(stored[0], stored[1].astype(int), unpack_labels(stored[2]))


def _pack_recipe(recipe: Recipe) -> dict[str, Any]:
    data = recipe.data
    return _pick(recipe, _FORMULA) | {
        "factors": {
            expr: (
                p.code.text,
                p.code.aliases,
                p.code.tolerant,
                p.code.is_simple,
                p.is_whole,
                _some(pack_labels, p.levels),
            )
            for expr, p in recipe.pieces.items()
        },
        "data": None if data is None else (len(data), [pack_labels(data[name]) for name in data]),
        "keys": _some(lambda keys: list(map(pack_labels, keys)), recipe.keys),
    }


def _unpack_recipe(stored: dict[str, Any]) -> Recipe:
    data = None
    if stored["data"] is not None:
        length, columns = stored["data"]
        data = pd.DataFrame(
            {c["name"]: pd.Series(unpack_labels(c)) for c in columns}, pd.RangeIndex(length)
        )
    pieces = {
        expr: Piece(
            expr,
            Code(text, aliases, tolerant, [], is_simple),
            is_whole,
            _some(unpack_labels, levels),
        )
        for expr, (text, aliases, tolerant, is_simple, is_whole, levels) in stored[
            "factors"
        ].items()
    }
    keys = _some(lambda own: tuple(map(unpack_labels, own)), stored["keys"])
    return Recipe(
        **{key: stored[key] for key in _FORMULA.split()}, pieces=pieces, data=data, keys=keys
    )
