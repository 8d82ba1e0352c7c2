"""Data that have another number of units than the weights."""

from dataclasses import dataclass, field

import pandas as pd

from ...errors import InputError, listing
from ...operators.matrices import Array
from ..frames import blank_row_hint
from ..weights import Atlas
from .labels import counts, differences, is_range, locate
from .order_checks import Clues

SIDES = ("the data", "the weights")


@dataclass(frozen=True)
class Rows:
    """The rows to be placed, and what the user has allowed."""

    index: pd.Index | None
    length: int
    align: str = "auto"
    may_be_subset: bool = False  # of the weights' units
    clues: Clues = field(default_factory=lambda: Clues([]))


def place_subset(
    labels: pd.Index | None, atlas: Atlas, rows: Rows, is_count: bool, what: str
) -> Array:
    """Match data that hold only some of the weights' units.

    ``is_count`` says that whole-number labels may be what is left of the row numbers 0..n-1.
    """
    size, detail = rows.length if labels is None else len(labels), ""
    remedy = f"Build the weights from these {what}, or give the data and the weights the same ids."
    if size > atlas.size and not counts(atlas.ids):
        remedy += (
            " A list of links leaves out islands, which are the units without neighbours. To add "
            "them, read it with spreg_higher.weights.read(path, ids=...) and all the data's ids."
        )
    if labels is not None and labels.is_unique and rows.align != "position":
        if counts(atlas.ids):
            is_safe = is_count and not counts(labels)
        else:
            is_left = is_count and what == "rows" and _may_be_row_numbers(labels, atlas)
            is_safe = not counts(labels) and not is_left
            detail = f" ({differences(labels, atlas.ids, SIDES)})" * is_safe
        if (locate(labels, atlas.labels) >= 0).all():
            is_sure = is_safe or rows.align == "ids"
            if is_sure and rows.may_be_subset:
                return locate(atlas.labels, labels)
            remedy = 'To leave the other units out of the weights, pass missing="drop"' + (
                "." if is_sure else '; and align="ids" if the labels are the weights\' ids.'
            )
            if not is_sure and counts(labels) and what == "rows":
                remedy = (
                    "Their rows are numbered afresh, so nothing says which units they are. Build "
                    "the weights from these rows, or filter without resetting the index and pass "
                    'missing="drop". Add align="ids" only if the labels are the weights\' ids.'
                )
            elif not is_sure and not counts(atlas.ids):
                remedy = (
                    "The data's labels may be row numbers, which start at 0 where the weights' "
                    'ids do not. Pass ids= and missing="drop"; or align="ids" and missing="drop" '
                    "if the labels are the ids."
                )
    frame = rows.clues.frame
    if frame is not None and what == "rows" and rows.align != "ids" and not counts(atlas.ids):
        names = [name for name, column in frame.items() if _among(column, atlas.ids)]
        if names:
            remedy = (
                f"Column {names[0]!r} holds some of the weights' ids: pass ids={names[0]!r} and "
                'missing="drop".'
                if len(names) == 1
                else f"Columns {listing(map(repr, names))} could each hold the weights' ids: pass "
                'the right one as ids=, and missing="drop".'
            )
    if what == "rows" and size > atlas.size and labels is not None and (size % atlas.size == 0):
        remedy = "For several periods, use GM_Panel_HigherOrder with unit= and time=."
    raise InputError(
        f"The data have {size:,} {what}, but the weights have {atlas.size:,} units{detail}. "
        + (blank_row_hint(frame).strip() or remedy)
    )


def _may_be_row_numbers(labels: pd.Index, atlas: Atlas) -> bool:
    """Say whether labels could be places among the units, whose ids count from elsewhere."""
    if not pd.api.types.is_integer_dtype(labels) or not len(labels):
        return False
    if labels.min() < 0 or labels.max() >= atlas.size:
        return False
    # An index that was filtered before the weights were built has gaps, and names the same rows.
    return is_range(atlas.labels) and locate(pd.RangeIndex(1), atlas.labels)[0] < 0


def _among(column: pd.Series, ids: pd.Index) -> bool:
    if column.dtype.kind not in "iufO" or column.dtype.name == "geometry":
        return False
    labels = pd.Index(column.astype(str))
    return labels.is_unique and bool((locate(labels, ids) >= 0).all())


def refuse_stacked(grid: Array, rows: Rows, atlas: Atlas) -> None:
    """Weights that were built from the long frame have a unit for each of its rows."""
    if grid.shape[1] == 1 or atlas.size not in (rows.length, grid.size):
        return
    is_index = rows.index is not None and len(rows.index) == atlas.size and rows.index.is_unique
    if counts(atlas.ids) or (is_index and (locate(atlas.labels, rows.index) >= 0).all()):
        raise InputError(
            f"The weights have {atlas.size:,} units, one for each row of the panel's "
            f"{len(grid):,} units and {grid.shape[1]:,} periods. Build them from one row for each "
            "unit, indexed by its id, as in data.drop_duplicates(unit).set_index(unit)."
        )
