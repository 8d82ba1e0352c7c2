"""Reading models that earlier releases stored."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.formula.code import describes_column, functions
from ..inputs.formula.copies import can_change
from .packing import pack_labels, pack_matrix


def _fields(record: dict[str, Any], keys: str = "") -> dict[str, Any]:
    return {key: record[key] for key in keys.split() or record if key != "__record__"}


def _without(record: dict[str, Any], keys: str) -> dict[str, Any]:
    return {key: value for key, value in record.items() if key not in keys.split()}


def from_format_2(stored: dict[str, Any]) -> dict[str, Any]:
    """Return format 3. Format 2 kept its remarks as bare text, and some facts several times."""
    model, data, (name, settings) = stored["model"], stored["data"], stored["method"]
    effects = "fixed" if model["fixed_effects"] else "random" if model["random_effects"] else ""
    if name == "error components" and not effects:
        name = "hierarchical"
    if name == "pooled":
        settings = {"moment_set": settings["moments"]}
    notes = [text for part in ("data", "columns", "estimates") for text in stored[part]["notes"]]
    return _without(stored, "method warnings") | {
        "format": 3,
        "estimator": (name, settings),
        "notices": [("stored", "warning", text) for text in stored["warnings"]]
        + [("stored", "note", text) for text in notes],
        "model": _without(model, "fixed_effects random_effects needs_instruments")
        | {"unit_effects": effects},
        "data": _without(data, "is_panel is_stacked notes"),
        "panel": {"is_stacked": data.get("is_stacked", False)} if data["is_panel"] else None,
        "columns": _without(stored["columns"], "notes"),
        "estimates": _without(stored["estimates"], "heteroskedastic notes"),
        "formula": stored["formula"] and _checked_formula(stored),
    }


def _checked_formula(stored: dict[str, Any]) -> dict[str, Any]:
    """Add what format 2 lacked to tell whether a factor can be evaluated again."""
    formula = stored["formula"]
    if formula["data"] is None:
        return formula | {"proofs": {}}
    factors = {}
    for expr, (text, aliases, tolerant, is_simple, *rest) in formula["factors"].items():
        nodes = ast.walk(ast.parse(text, mode="eval"))
        is_simple = is_simple and not any(map(describes_column, nodes))
        factors[expr] = (text, aliases, tolerant, is_simple, *rest)
    return formula | {"factors": factors, "proofs": _proofs(stored)}


def _proofs(stored: dict[str, Any]) -> dict[str, Any]:
    """A factor that is a column by itself has its fitted values among the data."""
    formula, data, grid = stored["formula"], stored["data"], stored["rows"]["grid"]
    if stored["rows"]["kept"] is not None or not any(map(can_change, formula["scope"].values())):
        return {}
    order = np.argsort(grid[grid >= 0])
    return {
        name: (len(order), data["values"][role][order, place])
        for role in ("x", "yend")
        for place, name in enumerate(data["columns"].get(role, ()))
        if name in formula["factors"]
    }


def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Return format 2 for the state of a model in format 1, which mirrored the inner records."""
    fitted, settings = state["_fitted"], state["_settings"]
    sample, spec, design, fit = (fitted[name] for name in ("sample", "spec", "design", "fit"))
    units, periods = sample["rows"].shape
    matrices = {id(m): m for weights in sample["weights"].values() for m in weights["matrices"]}
    formula = _formula(fitted["recipes"]) if fitted["recipes"] else None
    terms = (
        {}
        if formula is None
        else {
            n: ":".join(t) for own in formula["columns"].values() for t, names in own for n in names
        }
    )
    estimates = (
        "delta lam theta variances covariance sigma2 overidentification heteroskedastic "
        "iterations notes"
    )
    return {
        "format": 2,
        "title": state["_title"],
        "warnings": list(state["_doubts"]),
        "attributes": {
            n: v
            for n, v in state.items()
            if n not in ("_fitted", "_options", "_doubts", "_title", "_settings")
        },
        "method": _method(settings, fit, sample),
        "model": _fields(spec)
        | {
            "random_effects": fitted["reports_sigma2_1"] and not spec["fixed_effects"],
            "robust": settings.get("robust") or "",
        },
        "report": _fields(
            state["_options"], "vm latex spat_diag spat_impacts name_w name_gwk name_ds"
        ),
        "columns": _fields(design, "terms instruments name_x name_yend name_q notes"),
        "estimates": _fields(fit, estimates) | {"residuals": fit["residuals"].ravel()},
        "data": _fields(sample, "names columns notes")
        | {
            "values": {
                role: v.reshape(units * periods, v.shape[2]) for role, v in sample["values"].items()
            },
            "is_panel": bool(fit["variances"]),
            "terms": terms,
        },
        "matrices": list(map(pack_matrix, matrices.values())),
        "weights": {
            name: ([list(matrices).index(id(m)) for m in weights["matrices"]], weights["keys"])
            for name, weights in sample["weights"].items()
        },
        "rows": _fields(sample, "kept places is_labelled keys") | {"grid": sample["rows"]},
        "labels": {
            name: pack_labels(sample[name]) for name in ("index", "units", "ids", "map_units")
        },
        "periods": (pack_labels(sample["periods"]), np.arange(periods), True, True),
        "groups": None
        if sample["groups"] is None
        else ("groups", sample["groups"], pack_labels(sample["group_labels"])),
        "absorbed": [],
        "clusters": None,
        "formula": formula,
    }


def _method(
    settings: dict[str, Any], fit: dict[str, Any], sample: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    if "robust" in settings:
        plain = np.mean(fit["residuals"] ** 2)
        return "two stage", {
            "sig2n_k": bool(fit["sigma2"] > plain * (1 + 0.5 / sample["rows"].size))
        }
    if "weighting" in settings:
        return "error components", {"weighting": settings["weighting"].replace("optimal", "full")}
    return (
        "sarar" if "estimator" in settings else "best" if "method" in settings else "pooled",
        settings,
    )


def _formula(recipes: dict[str, Any]) -> dict[str, Any]:
    """Convert formulaic's specifications. They kept neither the data nor the caller's variables."""
    terms, columns = {}, {}
    factors: dict[str, Any] = {}
    state: dict[str, Any] = {}
    scope: dict[str, Any] = {}
    for role, spec in recipes.items():
        terms[role] = [tuple(factor.expr for factor in term.factors) for term in spec.formula]
        columns[role] = [
            (tuple(f.expr for f in entry.term.factors), list(entry.columns))
            for entry in spec.structure or ()
            if list(entry.columns) != ["Intercept"]
        ]
        state |= spec.transform_state
        for factor in (f for term in spec.formula for f in term.factors):
            if factor.eval_method.value == "literal":
                continue
            text, aliases = "_v", {"_v": factor.expr}
            if factor.eval_method.value == "python":
                found = {
                    (str(v.root) if v.source != "data" or "." in v else str(v), v.source)
                    for v in spec.factor_variables[factor]
                }
                text, aliases = (
                    factor.expr,
                    {name: name for name, source in found if source == "data"},
                )
                scope |= {
                    n: ("lost", None)
                    for n, source in found
                    if source == "context" and n not in functions()
                }
            levels = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
            packed = None if levels is None else pack_labels(pd.Index(levels))
            factors[factor.expr] = (text, aliases, [], True, levels is not None, packed)
    empty: dict[str, Any] = {"lags": {}, "kinds": {}, "outside": [], "data": None, "keys": None}
    return {
        "terms": terms,
        "columns": columns,
        "factors": factors,
        "state": state,
        "scope": scope,
    } | empty
