"""Which row of the data is which unit of the weights, in which period, and why."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...notices import Notice, note, warning
from ...operators.matrices import Array
from ..frames import as_pandas
from ..weights import Atlas
from .labels import (
    canonical,
    counts,
    is_identity,
    locate,
    match,
    require_unique,
)
from .order_checks import signs_of_wrong_order, signs_of_wrong_stacking
from .periods import Calendar, looks_like_time, read_periods
from .subsets import SIDES, Rows, place_subset, refuse_stacked

_ONE_PERIOD = Calendar(pd.RangeIndex(1), np.zeros(1, int))


@dataclass(frozen=True)
class Layout:
    """``grid[i, t]`` is the data's row for the weights' unit i in period t, or -1."""

    grid: Array
    units: pd.Index  # the user's label for each of the weights' units
    calendar: Calendar
    index: pd.Index  # a label for each row of the data
    by_id: bool
    notices: tuple[Notice, ...] = ()

    @property
    def reason(self) -> Notice:
        rule = "id" if self.by_id else "position"
        return note("row-rule", f"Rows were matched to the weights by {rule}.")


def _of_order(signs: list[str]) -> tuple[Notice, ...]:
    return tuple(warning("row-order", text) for text in signs)


def cross_section(rows: Rows, atlas: Atlas, ids: Any = None) -> Layout:
    """Match one row for each unit, by the labels ``ids`` if they are given."""
    index, align, labels = rows.index, rows.align, rows.index
    known = atlas.ids
    if ids is not None:
        labels = per_row(ids, "ids", index, rows.length)
        require_unique(labels, "the data")
        align = "position" if align == "position" else "ids"
        known = pd.RangeIndex(atlas.size) if known is None else known
    order: Array | None
    if rows.length != atlas.size:
        is_remnant = ids is None and labels is not None and labels.name is None
        order = place_subset(labels, atlas, replace(rows, align=align), is_remnant, "rows")
    else:
        if ids is not None and align == "ids" and counts(known) and not counts(labels):
            raise InputError(
                "ids was given, but the weights have only row numbers to match it to. Build them "
                'from the frame indexed by those ids, or pass align="position" if they were built '
                "from the rows as they stand."
            )
        order = match(labels, known, align, SIDES)
    # Two counts that agree say no more of the rows than their positions do.
    by_id = order is not None and not (align == "auto" and counts(labels) and counts(known))
    _require_one_order(order, atlas, rows.align)
    if index is None:
        index = labels if labels is not None else atlas.labels
    grid = (np.arange(rows.length) if order is None else order)[:, None]
    units = index if order is None else labels_for(index, order, atlas)
    signs = []
    if align == "auto" and (order is None or counts(atlas.ids)) and rows.length == atlas.size:
        unmatched = rows.index if order is None else None
        signs = signs_of_wrong_order(
            grid, unmatched, unmatched, atlas.ids, atlas.matrices, rows.clues
        )
    return Layout(grid, units, _ONE_PERIOD, index, by_id, _of_order(signs))


def labels_for(labels: pd.Index, order: Array, atlas: Atlas) -> pd.Index:
    """Return the data's label for each of the weights' units, or its id if it has no row."""
    if order.min() >= 0:
        return labels if is_identity(order) else labels[order]
    absent = np.flatnonzero(order < 0)
    places = order.copy()
    places[absent] = len(labels) + np.arange(len(absent))
    rest = atlas.labels[absent]
    rest = canonical(rest) if pd.api.types.is_integer_dtype(labels) else rest
    return labels.to_flat_index().append(rest).rename(labels.name)[places]


def _require_one_order(order: Array | None, atlas: Atlas, align: str) -> None:
    if (
        align == "auto"
        and atlas.unlabelled
        and order is not None
        and (np.diff(order[order >= 0]) < 0).any()
    ):
        raise InputError(
            f"{atlas.unlabelled[0]} has no ids, and the data are in another order than the "
            'matrices that have. Give it ids, or pass align="ids" if it follows the order of '
            "the first matrix."
        )


def wide(rows: Rows, periods: pd.Index, atlas: Atlas) -> Layout:
    layout = cross_section(rows, atlas)
    labels = pd.MultiIndex.from_product([periods, layout.index]).swaplevel()
    codes, calendar = read_periods(periods)
    if not calendar.is_ordered:
        codes, calendar = np.arange(len(periods)), Calendar.of(periods)
    grid = np.where(layout.grid < 0, -1, layout.grid + rows.length * np.argsort(codes))
    return replace(layout, grid=grid, calendar=calendar, index=labels)


def panel_keys(
    index: pd.Index | None, length: int, unit: Any, time: Any, atlas: Atlas | None
) -> tuple[pd.Index, pd.Index] | None:
    """Return each row's unit and period, from the arguments or from an index of two levels."""
    if (unit is None) != (time is None):
        raise InputError("Pass both unit and time, or neither.")
    if unit is not None:
        return per_row(unit, "unit", index, length), per_row(time, "time", index, length)
    if not isinstance(index, pd.MultiIndex):
        return None
    if index.nlevels != 2:
        raise InputError(f"A panel's index needs the levels (unit, time); got {index.nlevels}.")
    first, second = (per_row(index.get_level_values(i), "The index", None, length) for i in (0, 1))

    def likeness(level: pd.Index) -> tuple[bool, ...]:
        found = level.unique()
        if atlas is None:
            return (not looks_like_time(found),)
        has_ids = atlas.ids is not None and (locate(found, atlas.ids) >= 0).all()
        return len(found) == atlas.size, bool(has_ids), not looks_like_time(found)

    return (second, first) if likeness(second) > likeness(first) else (first, second)


def long(rows: Rows, keys: tuple[pd.Index, pd.Index] | None, atlas: Atlas) -> Layout:
    """Match one row for each unit and period."""
    index, length, align = rows.index, rows.length, rows.align
    if keys is not None:
        return _labelled(*keys, rows, atlas)
    if length == atlas.size:
        return cross_section(rows, atlas)
    if index is not None and align != "position" and index.nunique() == atlas.size:
        # The index repeats the units' ids, and each unit's rows are in time order.
        codes = pd.Series(pd.factorize(index)[0])
        layout = _labelled(index, pd.Index(codes.groupby(codes).cumcount()), rows, atlas)
        if layout.grid.min() < 0:
            raise InputError(
                "The units have unequal numbers of rows, and nothing says which periods are "
                "absent. Pass unit= and time=."
            )
        if (layout.grid // atlas.size != np.arange(len(layout.calendar))).any():
            text = (
                "The index names the units but not the periods, so each unit's rows were taken "
                "to be in time order. If they may not be, pass unit= and time=."
            )
            return replace(layout, notices=layout.notices + _of_order([text]))
        return layout
    if length % atlas.size:
        raise InputError(
            f"The data have {length:,} rows, which is not a multiple of the weights' "
            f"{atlas.size:,} units. Pass unit= and time=, and unbalanced=True if rows are absent."
        )
    if align == "ids":
        raise InputError('align="ids" needs the units\' ids. Pass unit= and time=.')
    periods = np.arange(length // atlas.size)
    grid, signs = np.arange(atlas.size)[:, None] + atlas.size * periods, []
    if align == "auto":
        signs = signs_of_wrong_stacking(atlas.size, index, rows.clues)
    if align == "auto" and not signs and not counts(atlas.ids):
        signs = signs_of_wrong_order(grid, None, None, atlas.ids, atlas.matrices, rows.clues)
    return Layout(
        grid,
        atlas.labels,
        Calendar(pd.RangeIndex(len(periods)), periods),
        pd.RangeIndex(length) if index is None else index,
        False,
        _of_order(signs),
    )


def per_row(
    values: Any, name: str, index: pd.Index | None, length: int, may_lack: bool = False
) -> pd.Index:
    """Read one label for each row. A Series is matched to the data's index."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame | np.ndarray) and values.ndim == 2 and values.shape[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values[:, 0]
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) > 1:
        raise InputError(
            f"{name} must hold one label for each row, such as data[column]; got {values!r:.40}. "
            "Column names work with from_formula."
        )
    if len(values) != length:
        raise InputError(f"{name} has {len(values):,} labels, but the data have {length:,} rows.")
    labels = pd.Index(values, tupleize_cols=False, copy=True)
    if isinstance(values, pd.Series) and index is not None and not values.index.equals(index):
        if counts(values.index) and counts(index):
            raise InputError(
                f"{name} and the data are in different orders; use one frame for both, or pass "
                ".to_numpy() if their rows agree as they stand."
            )
        if may_lack and (counts(values.index) or counts(index)):
            raise InputError(
                f"Of {name} and the data, one is indexed by ids and the other by row numbers; use "
                "one frame for both, or pass .to_numpy() if their rows agree as they stand."
            )
        order = match(values.index, index, "auto", (name, "the data"))
        labels = labels if order is None else labels[order]
    if not may_lack and (absent := int(labels.isna().sum())):
        raise InputError(
            f"{name} is missing in {absent:,} rows. Every row needs a label: fill those in, or "
            "remove the rows, as for a blank line or a total."
        )
    return labels


def cell_grid(unit: pd.Index, time: pd.Index) -> tuple[Array, pd.Index, Calendar]:
    """Return the row of each (unit, period) or -1, the units, and the periods."""
    unit_codes, units = pd.factorize(unit)
    time_codes, calendar = read_periods(time)
    units, periods = (
        pd.Index(np.asarray(units)) if units.dtype == "category" else units,
        calendar.periods,
    )
    cells = unit_codes * len(periods) + time_codes
    if len(units) * len(periods) > max(200 * len(cells), 10**7):
        raise InputError(
            f"The {len(cells):,} rows name {len(units):,} units and {len(periods):,} periods, so "
            "hardly any units share a period. Group the times into years or months."
        )
    grid: Array = np.full(len(units) * len(periods), -1)
    grid[cells] = np.arange(len(cells))
    if len(repeated := np.unique(cells[grid[cells] != np.arange(len(cells))])):
        pairs = (f"({units[c // len(periods)]}, {periods[c % len(periods)]})" for c in repeated)
        raise InputError(
            f"Repeated (unit, time) pairs: {listing(pairs, len(repeated))}. Each unit needs one "
            "row in a period; remove or combine the duplicates."
        )
    return grid.reshape(len(units), -1), units, calendar


def _labelled(unit: pd.Index, time: pd.Index, rows: Rows, atlas: Atlas) -> Layout:
    grid, units, calendar = cell_grid(unit, time)
    align, ids, signs = rows.align, atlas.ids, []
    index = pd.MultiIndex.from_arrays([unit, time]) if rows.index is None else rows.index
    if len(units) != atlas.size:
        refuse_stacked(grid, rows, atlas)
        places = place_subset(
            units, atlas, rows, bool((locate(pd.RangeIndex(1), units) >= 0).all()), "units"
        )
        _require_one_order(places, atlas, align)
        grid = np.where(places[:, None] < 0, -1, grid[places])
        return Layout(grid, labels_for(units, places, atlas), calendar, index, True)

    # The order in which the data list their units, if every period agrees on one.
    complete = grid[:, (grid >= 0).all(axis=0)]
    listed = np.argsort(complete[:, 0]) if complete.size else np.arange(len(units))
    steps = grid[listed]
    has_order = bool(((steps == np.maximum.accumulate(steps, axis=0)) | (steps < 0)).all())

    order: Array | None
    if align != "position" and counts(units) and counts(ids):
        order = locate(atlas.labels, units)
        if align == "auto" and has_order and complete.size and (order != listed).any():
            signs.append(
                f"The units are labelled 0..{atlas.size - 1} but listed in another order than the "
                'weights. They were matched by label; pass align="ids" to confirm that, or '
                'align="position" if the weights were built from the rows as they stand.'
            )
    else:
        order = match(units, ids, align, SIDES)
    is_by_unit = has_order and bool((np.diff(grid[grid >= 0]) == 1).all())
    if order is None and not (has_order and (complete.size or is_by_unit)):
        raise InputError(
            "The units cannot be matched by id, since the data and the weights do not share ids, "
            "nor by position, since the periods do not list them all in one order. Give the "
            "weights the units' ids, or sort the rows by unit, in the weights' order."
        )
    by_id, order = order is not None, listed if order is None else order
    if not by_id and align == "auto":
        signs += signs_of_wrong_order(
            grid[order], units[order], rows.index, ids, atlas.matrices, rows.clues
        )
    _require_one_order(np.argsort(listed)[order] if has_order else None, atlas, align)
    return Layout(grid[order], units[order], calendar, index, by_id, _of_order(signs))


def require_balance(layout: Layout, may_be_unbalanced: bool) -> None:
    if len(holes := np.argwhere(layout.grid < 0)):
        cells = (f"({layout.units[i]}, {layout.calendar.periods[t]})" for i, t in holes)
        owner = "" if may_be_unbalanced else " to GM_Panel_HigherOrder"
        raise InputError(
            f"The panel is unbalanced: no row for (unit, time) {listing(cells, len(holes))}. Pass "
            f'unbalanced=True{owner} to fit the rows that are there, or missing="drop" to leave '
            "out the incomplete units."
        )


def read_groups(
    groups: Any, layout: Layout, index: pd.Index | None, ids: pd.Index | None, name: str = "groups"
) -> pd.Index:
    """Return a group label for each of the weights' units, from one a unit or one a row."""
    units, length = len(layout.grid), len(layout.index)
    if isinstance(groups, Mapping):
        groups = pd.Series(list(groups.values()), pd.Index(list(groups), tupleize_cols=False))
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    size = -1 if isinstance(groups, str) or not hasattr(groups, "__len__") else len(groups)
    is_column = size == length and isinstance(groups, pd.Series) and groups.index.equals(index)
    if size == units and not is_column:
        labels = per_row(groups, name, None, units)
        listed = np.argsort(np.argsort(layout.grid.max(axis=1)))  # each unit's place in the data
        if isinstance(groups, pd.Series):
            known = ids if counts(layout.units) and not counts(ids) else layout.units
            if counts(groups.index) == counts(known):
                return labels[match(groups.index, canonical(known), "ids", (name, "the units"))]
        if index is not None and len(index) == units:  # one row a unit, so one label for each row
            return labels[listed]
        if (np.argsort(layout.grid, axis=0) == np.argsort(listed)[:, None]).all() and (
            not is_identity(listed)
        ):
            raise InputError(
                f"{name} has one label for each unit but no ids, and the data list the units in "
                "another order than the weights. Pass a Series indexed by unit, or one label for "
                "each row."
            )
        return labels
    if size not in (-1, length):
        raise InputError(
            f"groups needs one label for each unit ({units:,}) or row ({length:,}); got {size:,}."
        )
    labels = per_row(
        groups, "groups", index if index is not None and len(index) == size else None, length
    )
    codes, first = pd.factorize(labels)[0], layout.grid.max(axis=1)
    changes = ((codes[layout.grid] != codes[first, None]) & (layout.grid >= 0)).any(axis=1)
    if changes.any():
        raise InputError(
            f"Units change group over time: {listing(layout.units[changes], int(changes.sum()))}. "
            "Each unit must stay in one group."
        )
    return labels[first]
