"""Whether a factor's value in a row depends on that row alone, which is found by trying."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...operators.matrices import Array
from .values import complete_rows, is_close, plain, take

if TYPE_CHECKING:
    from .recipe import Piece, Recipe


def agrees(
    recipe: "Recipe", piece: "Piece", frame: pd.DataFrame, rows: Array, names: Mapping[str, Any]
) -> bool:
    """Say whether a piece gives some rows the same values when it sees them alone."""
    whole = plain(recipe.value(piece, frame, names, "the data"))[rows]
    try:
        part = plain(recipe.run(piece, take(frame, rows), names))
    except Exception:  # noqa: BLE001  (any failure is an answer)
        return False
    return is_close(part, whole)


def is_row_by_row(
    recipe: "Recipe", piece: "Piece", names: Mapping[str, Any], new: pd.DataFrame | None = None
) -> bool:
    """Try a piece on half of the fitted rows, and on any ``new`` rows beside the fitted ones."""
    if piece.code.is_simple or recipe.data is None:
        return True
    frame = take(recipe.data, complete_rows(recipe.data, recipe.pieces.values()))
    rows = np.random.default_rng(0).permutation(len(frame))[: (len(frame) + 1) // 2]
    if not agrees(recipe, piece, frame, rows, names):
        return False
    if new is None or not piece.variables:
        return True
    # A half has the levels and often the extremes of the whole, and new rows may not.
    parts = [frame[piece.variables], new[piece.variables]]
    try:
        joint = plain(recipe.run(piece, pd.concat(parts, ignore_index=True), names))
        apart = [plain(recipe.run(piece, part, names)) for part in parts]
    except Exception:  # noqa: BLE001  (the new rows are at fault, and their own error will say how)
        return True
    return all(map(is_close, apart, np.split(joint, [len(frame)])))


def as_fitted(recipe: "Recipe", name: str, column: pd.Series) -> pd.Series:
    """Give a new column the fitted categories, in which its codes and its order lie."""
    if recipe.data is None or recipe.data[name].dtype != "category" or column.ndim > 1:
        return column
    fitted, labels = recipe.data[name].dtype, column.astype("category")
    present = labels.cat.remove_unused_categories().cat.categories
    unseen = present[~present.isin(fitted.categories)]
    if not len(unseen):
        return labels.cat.set_categories(fitted.categories, ordered=fitted.ordered)
    pieces = [p for p in recipe.pieces.values() if name in recipe.sources([p])]
    code = " ".join(piece.code.text for piece in pieces)
    uses_codes, uses_order = ".cat." in code, fitted.ordered and re.search(" [<>]=? ", code)
    places = labels.cat.categories.get_indexer(fitted.categories)
    is_in_order = labels.cat.ordered and (np.diff(places, prepend=-1) > 0).all()
    has_codes = column.dtype == "category" and np.array_equal(places, range(len(places)))
    if (uses_codes and not has_codes) or (uses_order and not is_in_order):
        raise InputError(
            f"{name!r} has the levels {listing(map(repr, unseen))} in the new data, which have no "
            "place among the fitted categories."
        )
    return column


def require_row_by_row(
    recipe: "Recipe",
    piece: "Piece",
    names: Mapping[str, Any],
    use: str,
    new: pd.DataFrame | None = None,
) -> None:
    if not is_row_by_row(recipe, piece, names, new):
        raise InputError(
            f"{piece.expr!r} depends on other rows than its own, so it cannot {use}. Make it a "
            "column of the data, and fit again."
        )
