"""Which rows are fitted when values are missing or rows are absent."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..operators.matrices import Array
from .options import Options
from .rows.layout import Layout, require_balance
from .tables import Table, missing_error, missing_rows

_AGAIN = "Matrices that were row-standardised were standardised again."
IMPUTE_HINT = (
    " Only y is missing, and dropping such rows biases rho towards zero: GM_Lag_HigherOrder has "
    'missing="impute".'
)


@dataclass(frozen=True)
class Gaps:
    grid: Array  # the layout's, for the kept periods, with -1 for rows that are left out
    units: Array  # the places of the kept units
    periods: Array  # a mask
    is_imputed: bool = False
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def find_gaps(
    layout: Layout,
    tables: dict[str, Table],
    labels: dict[str, pd.Index],
    ids: pd.Index,
    given: Any,
    options: Options,
    formula: Any,
) -> Gaps:
    panel, missing, grid = given.panel, options.missing, layout.grid
    unbalanced = None if panel is None else panel.unbalanced
    if missing != "drop" and not unbalanced and panel is not None:
        require_balance(layout, unbalanced is not None)
    notes: list[str] = []
    doubts, periods = [], np.ones(grid.shape[1], bool)
    if formula is not None and formula.unlagged is not None:
        grid, periods, notes = _without_unlagged(layout, formula.unlagged)

    own = missing_rows({"y": tables["y"]}, "drop")
    others = missing_rows({r: t for r, t in tables.items() if r != "y"}, "drop")
    for column in labels.values():
        if column.hasnans:
            others = column.isna() if others is None else others | column.isna()
    is_y_only = own is not None and others is None
    if missing == "impute" and is_y_only:
        assert own is not None
        if own.sum() > len(own) - 3:
            raise InputError(f"Only {len(own) - own.sum()} values of y are not missing.")
        note = f"{own.sum():,} of {len(own):,} values of y were missing, and were imputed."
        return Gaps(grid, np.arange(len(grid)), periods, True, (note,))
    hint = IMPUTE_HINT * bool(is_y_only and given.has_lag and panel is None)
    absent = others if own is None else own if others is None else own | others
    lacking = np.zeros(grid.shape, bool) if absent is None else absent[grid] & (grid >= 0)
    empty = periods & ~((grid >= 0) & ~lacking).any(axis=0) & (grid.shape[1] > 1)
    if lacking.any() and missing != "drop":
        raise _refusal(tables, labels, grid[lacking], layout.calendar.periods[empty], missing, hint)
    if empty.any() and not empty[periods].all():
        doubts.append(
            f"No row is complete in {listing(layout.calendar.periods[empty])}, so that time was "
            "dropped."
        )
        periods &= ~empty
    if lacking.any() or not periods.all():
        grid, lacking = np.where(lacking, -1, grid)[:, periods], lacking[:, periods]

    present = grid >= 0
    is_kept = present.any(axis=1) if unbalanced else present.all(axis=1)
    units = np.flatnonzero(is_kept)
    if not unbalanced and panel is not None and (present.any(axis=1) & ~is_kept).any():
        owner = "" if unbalanced is not None else " to GM_Panel_HigherOrder"
        hint = f" To keep their other rows, pass unbalanced=True{owner}."
    if len(units) < 3:
        raise InputError(f"Only {len(units)} units have complete data.{hint}")
    if unbalanced and lacking.any():
        doubts.append(
            f"{lacking.sum():,} rows had missing values and were dropped, as if their units did "
            f"not exist in those periods. {_AGAIN}"
        )
    if unbalanced and not present[units].all():
        notes.append(
            f"The panel is unbalanced, with {present.sum():,} of {present[units].size:,} cells. "
            "Each period's weights link the units that it has."
        )
    if count := len(grid) - len(units):
        cause = "had missing values" if lacking[~is_kept].any() else "lacked rows"
        doubts.append(
            f"{count:,} of {len(grid):,} units {cause} and were dropped: "
            f"{listing(ids[~is_kept], count)}. {_AGAIN}{hint}"
        )
    return Gaps(grid, units, periods, False, tuple(notes), tuple(doubts))


def _without_unlagged(layout: Layout, unlagged: Array) -> tuple[Array, Array, list[str]]:
    """Leave out the rows for which lag() has no earlier row to draw on."""
    grid = np.where(unlagged[layout.grid], -1, layout.grid)
    periods = np.asarray((grid >= 0).any(axis=0))
    if not periods.any():
        raise InputError(
            f"lag() leaves no rows: no unit has two periods so far apart among "
            f"{listing(layout.calendar.periods)}. Use a shorter lag, or number the periods 1, 2, 3."
        )
    notes = [f"lag() emptied {listing(layout.calendar.periods[~periods])}, which was dropped."]
    rest = int((grid != layout.grid)[:, periods].sum())
    more = [f"{rest:,} more rows have no earlier row for lag(), and were dropped."]
    return grid, periods, notes * bool((~periods).any()) + more * bool(rest)


def empty_period_hint(periods: Any) -> str:
    return (
        f" No row is complete in {listing(periods)}, as after a lag in time: drop that period, "
        'which missing="drop" does, or write lag(x) in a formula.'
    ) * bool(len(periods))


def _refusal(
    tables: dict[str, Table],
    labels: dict[str, pd.Index],
    rows: Array,
    empty: pd.Index,
    missing: str,
    hint: str,
) -> InputError:
    counts = {
        name: count
        for role, table in tables.items()
        if role != "y" or missing != "impute"
        for name, count in zip(table.names, np.isnan(table.values[rows]).sum(axis=0))
    } | {name: column.isna()[rows].sum() for name, column in labels.items()}
    found = [f"{name!r} ({count:,})" for name, count in counts.items() if count]
    return missing_error(found, impute_refusal(missing) + hint + empty_period_hint(empty))


def impute_refusal(missing: str) -> str:
    return ' missing="impute" fills y alone, and needs all else complete.' * (missing == "impute")
