"""Formulas such as ``y ~ x + C(kind) + [police ~ elect]``, through formulaic."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from ..errors import InputError
from .tables import missing_error

# A bracket that starts a term and holds a tilde; x[0] or C(x, levels=[1, 2]) does neither.
_ENDOGENOUS = re.compile(
    r"(?<=[~+])\s*\[((?:[^\[\]~]|\[[^\[\]]*\])*)~((?:[^\[\]~]|\[[^\[\]]*\])*)\]"
)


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

    context = {"np": np, **context}
    try:
        parts = {role: Formula(text) for role, text in sides.items()}
        columns = [
            c for c in data.columns if any(c in p.required_variables for p in parts.values())
        ]
        complete = _complete_rows(data[columns], missing)
        frame = pd.DataFrame(data).reset_index(drop=True)[complete]
        matrices = {
            role: part.get_model_matrix(frame, context=context, na_action="ignore")
            for role, part in parts.items()
        }
    except FormulaicError as error:
        raise InputError(f"Cannot evaluate the formula {formula!r}: {error}") from error
    if not all(isinstance(matrix, pd.DataFrame) for matrix in matrices.values()):
        raise InputError(f"A formula cannot have parts separated by '|'; got {formula!r}.")
    frames = {role: _restored(matrix, complete, data.index) for role, matrix in matrices.items()}
    if frames["y"].shape[1] != 1:
        raise InputError(f"The left of a formula must be one numeric column; got {left.strip()!r}.")
    recipes = {role: m.model_spec for role, m in matrices.items() if role in ("x", "yend")}
    return frames, "Intercept" in matrices["x"].columns, recipes


def _complete_rows(used: pd.DataFrame, missing: str) -> np.ndarray:
    """Find missing values first: formulaic would code a missing category as the base one."""
    gaps = used.isna()
    if missing != "drop" and gaps.any(axis=None):
        raise missing_error([f"{name!r} ({n:,})" for name, n in gaps.sum().items() if n])
    return ~gaps.any(axis=1).to_numpy()


def _restored(matrix: Any, complete: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Put incomplete rows back as NaN, so that they are handled in the one usual place."""
    values = pd.DataFrame(matrix.__wrapped__).drop(columns="Intercept", errors="ignore")
    return values.set_axis(np.flatnonzero(complete)).reindex(range(len(index))).set_axis(index)


def apply_recipe(recipe: ModelSpec, data: pd.DataFrame, context: Mapping[str, Any]) -> pd.DataFrame:
    """Build the same columns from new data, with the fitted categories, centres and scales."""
    used = [column for column in data.columns if column in recipe.required_variables]
    complete = _complete_rows(data[used], "drop")
    frame = pd.DataFrame(data).reset_index(drop=True)[complete]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)  # an unseen category
            matrix = recipe.get_model_matrix(frame, context={"np": np, **context})
    except (FormulaicError, DataMismatchWarning) as error:
        raise InputError(f"Cannot apply the formula to the new data: {error}") from error
    return _restored(matrix, complete, data.index)
