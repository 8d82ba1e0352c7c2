"""Formulas such as ``y ~ x + C(kind) + [police ~ elect]``, through formulaic."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec, model_matrix
from formulaic.errors import DataMismatchWarning, FormulaicError

from ..errors import InputError, listing
from .labels import match
from .tables import missing_error

# A bracket that starts a term and holds a tilde; x[0] or C(x, levels=[1, 2]) does neither.
_ENDOGENOUS = re.compile(
    r"(?<=[~+])\s*\[((?:[^\[\]~]|\[[^\[\]]*\])*)~((?:[^\[\]~]|\[[^\[\]]*\])*)\]"
)
# A name in backticks, or a bare one that is no function, keyword, attribute or string.
_VARIABLE = re.compile(r"(?:`([^`]+)`|(?<![\w.'\"])([^\W\d]\w*)\b(?!\(|=[^=]))(\.fillna)?")
_ODD = ("datetime", "geometry")


def read_formula(
    formula: str, data: Any, context: Mapping[str, Any], missing: str
) -> tuple[dict[str, pd.DataFrame], bool, dict[str, ModelSpec]]:
    """Return the frames y, x, yend and q, whether there is an intercept, and their recipes."""
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a DataFrame or GeoDataFrame; got {type(data).__name__}.")
    if not isinstance(formula, str):
        raise InputError(f"formula must be a string; got {type(formula).__name__}.")
    blocks = _ENDOGENOUS.findall(formula)
    rest = _ENDOGENOUS.sub(" \0", formula)
    rest = re.sub(r"\+\s*\0", "", rest).replace("\0", "1")
    left, _, right = rest.partition("~")
    if not left.strip() or not right.strip() or "~" in right:
        raise InputError(
            f"Expected a formula like 'y ~ x1 + x2 + [endog ~ instr]'; got {formula!r}."
        )
    sides = {"y": f"0 + {left}", "x": right}
    if blocks:
        sides["yend"], sides["q"] = (" + ".join(parts) for parts in zip(*blocks))

    frames, recipes, has_constant = {}, {}, False
    frame = _usable_rows(data, formula, context, missing)
    for role, text in sides.items():
        frames[role], matrix = _build(text, frame, data.index, context, missing)
        if role in ("x", "yend"):
            recipes[role] = matrix.model_spec
        has_constant |= role == "x" and "Intercept" in matrix.model_spec.column_names
    if frames["y"].shape[1] != 1:
        raise InputError(f"The left of a formula must be one numeric column; got {left.strip()!r}.")
    return frames, has_constant, recipes


def apply_recipe(recipe: ModelSpec, data: pd.DataFrame, context: Mapping[str, Any]) -> pd.DataFrame:
    """Build the same columns from new data, with the fitted categories, centres and scales."""
    frame = _usable_rows(data, str(recipe.formula), context, "drop")
    return _build(recipe, frame, data.index, context, "drop")[0]


def _usable_rows(
    data: pd.DataFrame, formula: str, context: Mapping[str, Any], missing: str
) -> pd.DataFrame:
    """Return the rows, numbered from zero, in which every variable of the formula is present.

    Gaps are found before any transform, since one would make all of ``center(x)`` missing.
    """
    words = _VARIABLE.findall(formula)
    frame = pd.DataFrame(data).reset_index(drop=True)  # formulaic treats subclasses differently
    for name in dict.fromkeys(quoted or bare for quoted, bare, _ in words):
        # A column of the caller's joins the frame, so that it keeps to its rows.
        outside = None if name in data else context.get(name)
        if isinstance(outside, pd.Series):
            order = None
            if not outside.index.equals(data.index):
                order = match(outside.index, data.index, "ids", (name, "data"))
            frame[name] = outside.array if order is None else outside.array[order]
        elif isinstance(outside, np.ndarray) and outside.shape == (len(data),):
            frame[name] = outside
    names = dict.fromkeys(quoted or bare for quoted, bare, filled in words if not filled)
    gaps = frame[[name for name in names if name in frame]].isna()
    if missing != "drop" and gaps.any(axis=None):
        raise missing_error([f"{name!r} ({n:,})" for name, n in gaps.sum().items() if n])
    return frame[~gaps.any(axis=1)]


def _build(
    spec: Any, frame: pd.DataFrame, index: pd.Index, context: Mapping[str, Any], missing: str
) -> tuple[pd.DataFrame, Any]:
    """Return the columns, with NaN in the rows left out, and formulaic's own matrix."""
    text = spec if isinstance(spec, str) else str(spec.formula)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)  # an unseen category
            matrix = model_matrix(spec, frame, context={"np": np, **context})
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        where = "the data" if isinstance(spec, str) else "the new data"
        odd = [repr(c) for c in frame if str(c) in text and frame[c].dtype.name.startswith(_ODD)]
        hint = f" Columns {listing(odd)} hold dates or geometries, not numbers." if odd else ""
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # without its terminal colours
        raise InputError(f"Cannot evaluate {text.strip()!r} on {where}: {cause}{hint}") from error
    if not isinstance(matrix, ModelMatrix):
        raise InputError(f"A formula cannot have parts separated by '|'; got {text.strip()!r}.")
    if not matrix.model_spec.column_names:
        return pd.DataFrame(index=index), matrix
    if missing != "drop" and len(matrix) < len(frame):
        raise missing_error([f"{len(frame) - len(matrix):,} rows of {text.strip()!r}"])
    values = pd.DataFrame(matrix.__wrapped__).drop(columns="Intercept", errors="ignore")
    return values.reindex(range(len(index))).set_axis(index), matrix
