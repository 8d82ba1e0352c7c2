"""Which row of the data is which unit of the weights, in which period."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..operators.matrices import Array
from .labels import canonical, counts, differences, is_identity, locate, match
from .tables import Table
from .weights import Atlas

_SIDES = ("the data", "the weights")


@dataclass(frozen=True)
class Layout:
    """``rows[i, t]`` is the data's row for the weights' unit i in period t, or -1."""

    rows: Array
    units: pd.Index  # the user's label for each of the weights' units
    periods: pd.Index
    index: pd.Index  # a label for each row of the data
    by_id: bool
    is_assumed: bool = False  # nothing but the documented order says which row is which
    doubts: tuple[str, ...] = ()


def cross_section(index: pd.Index | None, length: int, atlas: Atlas, align: str) -> Layout:
    """Match one row a unit."""
    if length != atlas.size:
        detail = ""
        if index is not None and index.is_unique and not (counts(index) or counts(atlas.ids)):
            detail = f" ({differences(index, atlas.ids, _SIDES)})"
        raise InputError(
            f"The data have {length:,} rows, but the weights have {atlas.size:,} units{detail}. "
            "Build the weights from these rows, or keep every unit's row and pass "
            'missing="drop" to leave out incomplete ones.'
        )
    order = match(index, atlas.ids, align, _SIDES)
    _require_one_order(order, atlas, align)
    if index is None:
        index = pd.RangeIndex(length) if atlas.ids is None else atlas.ids
    rows = np.arange(length) if order is None else order
    units = index if order is None else index[order]
    return Layout(rows[:, None], units, pd.RangeIndex(1), index, order is not None)


def _require_one_order(order: Array | None, atlas: Atlas, align: str) -> None:
    if align == "auto" and atlas.unlabelled and order is not None and not is_identity(order):
        raise InputError(
            f"{atlas.unlabelled[0]} has no ids, and the data are in another order than the "
            'matrices that have. Give it ids, or pass align="ids" if it follows the order of '
            "the first matrix."
        )


def wide(
    index: pd.Index | None, length: int, periods: pd.Index, atlas: Atlas, align: str
) -> Layout:
    layout = cross_section(index, length, atlas, align)
    labels = pd.MultiIndex.from_product([periods, layout.index]).swaplevel()
    rows = layout.rows + length * np.arange(len(periods))
    return replace(layout, rows=rows, periods=periods, index=labels)


def long(
    index: pd.Index | None, length: int, unit: Any, time: Any, atlas: Atlas, align: str
) -> Layout:
    """Match one row a unit and period."""
    if (unit is None) != (time is None):
        raise InputError("Pass both unit and time, or neither.")
    if unit is not None:
        unit, time = per_row(unit, "unit", index, length), per_row(time, "time", index, length)
    elif isinstance(index, pd.MultiIndex):
        unit, time = _levels(index, atlas)
    elif length == atlas.size:
        return cross_section(index, length, atlas, align)
    elif index is not None and align != "position" and index.nunique() == atlas.size:
        # The index repeats the units' ids, and each unit's rows are in time order.
        codes = pd.Series(pd.factorize(index)[0])
        layout = _labelled(index, pd.Index(codes.groupby(codes).cumcount()), index, atlas, align)
        if (layout.rows // atlas.size != np.arange(len(layout.periods))).any():
            doubt = (
                "The index names the units but not the periods, so each unit's rows were taken "
                "to be in time order. If they may not be, pass unit= and time=."
            )
            return replace(layout, doubts=(*layout.doubts, doubt))
        return layout
    elif length % atlas.size:
        raise InputError(
            f"The data have {length:,} rows, which is not a multiple of the weights' "
            f"{atlas.size:,} units. Pass unit= and time= to learn which cells are absent."
        )
    else:
        layout = cross_section(None, atlas.size, atlas, align)
        periods = pd.RangeIndex(length // atlas.size)
        rows = layout.rows + atlas.size * np.arange(len(periods))
        index = pd.RangeIndex(length) if index is None else index
        doubts = []
        if align == "auto" and _is_scrambled(index, atlas.size):
            doubts.append(
                "The rows were read period after period, but their index looks shuffled. Pass "
                'unit= and time=, or align="position" if the order is right.'
            )
        return Layout(rows, layout.units, periods, index, False, True, tuple(doubts))
    return _labelled(unit, time, index, atlas, align)


def _is_scrambled(index: pd.Index, units: int) -> bool:
    """Sorting or stacking a panel leaves its old row numbers in a regular pattern."""
    if index.is_monotonic_increasing or not pd.api.types.is_integer_dtype(index):
        return False
    steps = np.diff(index.to_numpy().reshape(-1, units), axis=0)
    return bool((steps != steps[:, :1]).mean() > 0.5)


def per_row(values: Any, name: str, index: pd.Index | None, length: int) -> pd.Index:
    """Read one label a row. A Series is matched to the data's index."""
    if isinstance(values, pd.DataFrame | np.ndarray) and values.ndim == 2 and values.shape[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values[:, 0]
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) > 1:
        raise InputError(
            f"{name} must hold one label a row, such as data[column]; got {values!r:.40}. Column "
            "names work with from_formula."
        )
    if len(values) != length:
        raise InputError(f"{name} has {len(values):,} labels, but the data have {length:,} rows.")
    labels = pd.Index(values, tupleize_cols=False)
    if isinstance(values, pd.Series) and index is not None and not values.index.equals(index):
        if counts(values.index) and counts(index):
            raise InputError(
                f"{name} and the data are in different orders; use one frame for both."
            )
        order = match(values.index, index, "auto", (name, "the data"))
        labels = labels if order is None else labels[order]
    if absent := int(labels.isna().sum()):
        raise InputError(f"{name} is missing in {absent:,} rows. Every row needs a label.")
    return labels


def _levels(index: pd.MultiIndex, atlas: Atlas) -> tuple[pd.Index, pd.Index]:
    if index.nlevels != 2:
        raise InputError(f"A panel's index needs the levels (unit, time); got {index.nlevels}.")
    levels = [per_row(index.get_level_values(i), "The index", None, len(index)) for i in (0, 1)]

    def likeness(level: pd.Index) -> tuple[bool, bool]:
        found = level.unique()
        has_ids = atlas.ids is not None and (locate(atlas.ids, found) >= 0).all()
        return len(found) == atlas.size, bool(has_ids)

    first, second = levels
    return (second, first) if likeness(second) > likeness(first) else (first, second)


def _labelled(
    unit: pd.Index, time: pd.Index, index: pd.Index | None, atlas: Atlas, align: str
) -> Layout:
    unit_codes, units = pd.factorize(unit)
    time_codes, periods = pd.factorize(time, sort=True)
    units, periods = (
        pd.Index(np.asarray(i)) if i.dtype == "category" else i for i in (units, periods)
    )
    cells = unit_codes * len(periods) + time_codes
    rows: Array = np.full(len(units) * len(periods), -1)
    rows[cells] = np.arange(len(cells))
    if len(repeated := np.unique(cells[rows[cells] != np.arange(len(cells))])):
        pairs = (f"({units[c // len(periods)]}, {periods[c % len(periods)]})" for c in repeated)
        raise InputError(
            f"Repeated (unit, time) pairs: {listing(pairs, len(repeated))}. Each unit needs one "
            "row a period; remove or combine the duplicates."
        )
    rows = rows.reshape(len(units), -1)
    if len(units) != atlas.size:
        detail = "" if counts(atlas.ids) else f" ({differences(units, atlas.ids, _SIDES)})"
        raise InputError(
            f"The data have {len(units):,} units, but the weights have {atlas.size:,}{detail}. "
            "Build the weights from the panel's units."
        )

    # The order in which the data list their units, if every period agrees on one.
    complete = rows[:, (rows >= 0).all(axis=0)]
    listed = np.argsort(complete[:, 0]) if complete.size else np.arange(len(units))
    steps = rows[listed]
    latest = np.maximum.accumulate(steps, axis=0)
    has_order = complete.size > 0 and bool(((steps == latest) | (steps < 0)).all())

    ids, doubts = atlas.ids, []
    order: Array | None
    if align != "position" and counts(units) and counts(ids):
        ids = pd.RangeIndex(atlas.size) if ids is None else ids
        order = locate(ids, units)
        if align == "auto" and has_order and (order != listed).any():
            doubts.append(
                f"The units are labelled 0..{atlas.size - 1} but listed in another order than the "
                'weights. They were matched by label; pass align="ids" to confirm that, or '
                'align="position" if the weights were built from the rows as they stand.'
            )
    else:
        order = match(units, ids, align, _SIDES)
    if order is None and not has_order:
        raise InputError(
            "The units cannot be matched by id, since the data and the weights do not share ids, "
            "nor by position, since the periods list them in different orders. Give the weights "
            "the units' ids, or sort each period's rows into the weights' order."
        )
    by_id, order = order is not None, listed if order is None else order
    _require_one_order(np.argsort(listed)[order] if has_order else None, atlas, align)
    if index is None:
        index = pd.MultiIndex.from_arrays([unit, time])
    return Layout(rows[order], units[order], periods, index, by_id, doubts=tuple(doubts))


def require_balance(layout: Layout) -> None:
    if len(holes := np.argwhere(layout.rows < 0)):
        cells = (f"({layout.units[i]}, {layout.periods[t]})" for i, t in holes)
        raise InputError(
            f"The panel is unbalanced: no row for (unit, time) {listing(cells, len(holes))}. Add "
            'those rows, or pass missing="drop" to leave out the incomplete units.'
        )


def looks_unit_by_unit(tables: dict[str, Table], units: int) -> bool:
    """Say whether y and some regressor seem to run unit after unit, not period after period."""

    def persistence(panel: Array) -> float:
        """The correlation between two rows of one unit."""
        periods, total = panel.shape[1], panel.var()
        return (periods * panel.mean(axis=1).var() / total - 1) / (periods - 1) if total else 0.0

    def is_suspect(column: Array) -> bool:
        by_period = column.reshape(-1, units)
        centred = by_period - by_period.mean(axis=1, keepdims=True)
        return persistence(centred.reshape(units, -1)) > 0.7 and persistence(centred.T) < 0.5

    regressors = tables["x"].values.T if "x" in tables else ()
    return is_suspect(tables["y"].values[:, 0]) and any(map(is_suspect, regressors))


def read_groups(
    groups: Any, layout: Layout, index: pd.Index | None, ids: pd.Index | None
) -> pd.Index:
    """Return a group label for each of the weights' units, from one a unit or one a row."""
    units, length = len(layout.rows), len(layout.index)
    if isinstance(groups, Mapping):
        groups = pd.Series(list(groups.values()), pd.Index(list(groups), tupleize_cols=False))
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    size = -1 if isinstance(groups, str) or not hasattr(groups, "__len__") else len(groups)
    is_column = size == length and isinstance(groups, pd.Series) and groups.index.equals(index)
    if size == units and not is_column:
        labels = per_row(groups, "groups", None, units)
        listed = np.argsort(np.argsort(layout.rows.max(axis=1)))  # each unit's place in the data
        if isinstance(groups, pd.Series):
            known = ids if counts(layout.units) and not counts(ids) else layout.units
            if counts(groups.index) == counts(known):
                return labels[match(groups.index, canonical(known), "ids", ("groups", "the units"))]
        if index is not None and len(index) == units:  # one row a unit, so one label a row
            return labels[listed]
        if (np.argsort(layout.rows, axis=0) == np.argsort(listed)[:, None]).all() and (
            not is_identity(listed)
        ):
            raise InputError(
                "groups has one label a unit but no ids, and the data list the units in another "
                "order than the weights. Pass a Series indexed by unit, or one label a row."
            )
        return labels
    if size not in (-1, length):
        raise InputError(
            f"groups needs one label a unit ({units:,}) or a row ({length:,}); got {size:,}."
        )
    labels = per_row(
        groups, "groups", index if index is not None and len(index) == size else None, length
    )
    codes, first = pd.factorize(labels)[0], layout.rows.max(axis=1)
    changes = ((codes[layout.rows] != codes[first, None]) & (layout.rows >= 0)).any(axis=1)
    if changes.any():
        raise InputError(
            f"Units change group over time: {listing(layout.units[changes], int(changes.sum()))}. "
            "Each unit must stay in one group."
        )
    return labels[first]
