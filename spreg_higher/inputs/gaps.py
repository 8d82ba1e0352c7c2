"""The third step: which rows are fitted when values are missing or rows are absent."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..notices import Notice, note, warning
from ..operators.matrices import Array
from .placement import Placement
from .rows.layout import Layout, require_balance
from .source import Source
from .variables import (
    IMPUTE_HINT,
    empty_period_hint,
    impute_refusal,
    missing_error,
    missing_rows,
)

_AGAIN = "Matrices that were row-standardised were standardised again."


@dataclass(frozen=True)
class Gaps:
    grid: Array  # the layout's, for the kept periods, with -1 for rows that are left out
    units: Array  # the places of the kept units
    periods: Array  # a mask
    is_imputed: bool = False
    notices: tuple[Notice, ...] = ()


def find_gaps(placement: Placement, source: Source, missing: str) -> Gaps:
    layout, panel = placement.layout, placement.panel
    if panel is not None and missing != "drop" and not panel.unbalanced:
        require_balance(layout, panel.unbalanced is not None)
    grid, periods, notices = _without_unlagged(layout, source.unlagged)
    absent, is_y_only = _incomplete_rows(placement)
    if missing == "impute" and is_y_only:
        return Gaps(grid, np.arange(len(grid)), periods, True, (_imputation_note(absent),))

    hint = IMPUTE_HINT if is_y_only and source.could_impute else ""
    lacking = absent[grid] & (grid >= 0) if absent.any() else np.zeros(grid.shape, bool)
    empty = periods & ~((grid >= 0) & ~lacking).any(axis=0) & (grid.shape[1] > 1)
    if lacking.any() and missing != "drop":
        raise _refusal(placement, grid[lacking], layout.calendar.periods[empty], missing, hint)
    if empty.any() and not empty[periods].all():
        found = listing(layout.calendar.periods[empty])
        text = f"No row is complete in {found}, so that time was dropped."
        notices.append(warning("dropped-periods", text))
        periods &= ~empty
    if lacking.any() or not periods.all():
        grid, lacking = np.where(lacking, -1, grid)[:, periods], lacking[:, periods]
    units, dropped = _kept_units(placement, grid >= 0, lacking, hint)
    return Gaps(grid, units, periods, False, (*notices, *dropped))


def _incomplete_rows(placement: Placement) -> tuple[Array, bool]:
    """Return a mask of the rows with a missing value, and whether only y has any."""
    tables = placement.tables
    own = missing_rows({"y": tables["y"]}, "drop")
    masks = [missing_rows({role: t for role, t in tables.items() if role != "y"}, "drop")]
    masks += [c.isna() for c in placement.labels.values() if c.hasnans]
    others = [mask for mask in masks if mask is not None]
    if own is None:
        return np.any([np.zeros(len(tables["y"].values), bool), *others], axis=0), False
    return np.any([own, *others], axis=0), not others


def _imputation_note(unseen: Array) -> Notice:
    if unseen.sum() > len(unseen) - 3:
        raise InputError(f"Only {len(unseen) - unseen.sum()} values of y are not missing.")
    text = f"{unseen.sum():,} of {len(unseen):,} values of y were missing, and were imputed."
    return note("imputed", text)


def _kept_units(
    placement: Placement, present: Array, lacking: Array, hint: str
) -> tuple[Array, list[Notice]]:
    panel, notices = placement.panel, []
    unbalanced = panel is not None and bool(panel.unbalanced)
    is_kept = present.any(axis=1) if unbalanced else present.all(axis=1)
    units = np.flatnonzero(is_kept)
    if panel is not None and not unbalanced and (present.any(axis=1) & ~is_kept).any():
        owner = " to GM_Panel_HigherOrder" if panel.unbalanced is None else ""
        hint = f" To keep their other rows, pass unbalanced=True{owner}."
    if len(units) < 3:
        raise InputError(f"Only {len(units)} units have complete data.{hint}")
    if unbalanced and lacking.any():
        text = (
            f"{lacking.sum():,} rows had missing values and were dropped, as if their units did "
            f"not exist in those periods. {_AGAIN}"
        )
        notices.append(warning("dropped-rows", text))
    if unbalanced and not present[units].all():
        text = (
            f"The panel is unbalanced, with {present.sum():,} of {present[units].size:,} cells. "
            "Each period's weights link the units that it has."
        )
        notices.append(note("unbalanced", text))
    if count := len(present) - len(units):
        cause = "had missing values" if lacking[~is_kept].any() else "lacked rows"
        text = (
            f"{count:,} of {len(present):,} units {cause} and were dropped: "
            f"{listing(placement.unit_ids[~is_kept], count)}. {_AGAIN}{hint}"
        )
        notices.append(warning("dropped-units", text))
    return units, notices


def _without_unlagged(layout: Layout, unlagged: Array | None) -> tuple[Array, Array, list[Notice]]:
    """Leave out the rows for which lag() has no earlier row to draw on."""
    if unlagged is None:
        return layout.grid, np.ones(layout.grid.shape[1], bool), []
    grid = np.where(unlagged[layout.grid], -1, layout.grid)
    periods, notices = np.asarray((grid >= 0).any(axis=0)), []
    if not periods.any():
        raise InputError(
            f"lag() leaves no rows: no unit has two periods so far apart among "
            f"{listing(layout.calendar.periods)}. Use a shorter lag, or number the periods 1, 2, 3."
        )
    if not periods.all():
        text = f"lag() emptied {listing(layout.calendar.periods[~periods])}, which was dropped."
        notices.append(note("unlagged", text))
    if rest := int((grid != layout.grid)[:, periods].sum()):
        text = f"{rest:,} more rows have no earlier row for lag(), and were dropped."
        notices.append(note("unlagged", text))
    return grid, periods, notices


def _refusal(
    placement: Placement, rows: Array, empty: pd.Index, missing: str, hint: str
) -> InputError:
    tables, labels = placement.tables, placement.labels
    counts = {
        name: count
        for role, table in tables.items()
        if role != "y" or missing != "impute"
        for name, count in zip(table.names, np.isnan(table.values[rows]).sum(axis=0))
    } | {name: column.isna()[rows].sum() for name, column in labels.items()}
    found = [f"{name!r} ({count:,})" for name, count in counts.items() if count]
    return missing_error(found, impute_refusal(missing) + hint + empty_period_hint(empty))
