"""The second step: the variables as numbers, with each row placed among the weights' units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..notices import Notice
from .arguments import Arguments, PanelKeys
from .frames import as_pandas, check_spelling
from .labelling import RawSlope, read_factors, read_slope
from .options import Options
from .rows import layout as layouts
from .rows import wide
from .rows.labels import counts
from .rows.layout import Layout
from .rows.order_checks import Clues
from .rows.subsets import Rows
from .source import Source
from .variables import Table, read_table, share_rows
from .weights import Atlas, holds_matrices, read_weights, with_islands


@dataclass(frozen=True)
class Placement:
    """Tables and labels have all the user's rows, in long form and still in the user's order."""

    tables: dict[str, Table]
    columns: dict[str, list[str]]  # the data's own column names, for the roles that had any
    absorbed: dict[str, pd.Index]
    slopes: dict[str, RawSlope]
    clusters: dict[str, pd.Index]
    regimes: dict[str, pd.Index]  # at most one column, as is the next
    case_weights: dict[str, pd.Index]
    layout: Layout
    unit_ids: pd.Index  # the weights' real ids, or else the data's labels for their units
    groups: pd.Index | None  # a label for each of those units
    keys: tuple[Any, ...]  # the names of the columns given as ids, or as unit and time
    is_labelled: bool
    panel: PanelKeys | None
    notices: tuple[Notice, ...]

    @property
    def labels(self) -> dict[str, pd.Index]:
        """Every column of labels that a row needs, by name."""
        slopes = {name: slope.labels for name, slope in self.slopes.items()}
        return self.absorbed | slopes | self.clusters | self.regimes | self.case_weights


def place_rows(source: Source, arguments: Arguments, options: Options) -> tuple[Placement, Atlas]:
    """The weights come back apart, so that the next steps can let go of them."""
    tables = {role: read_table(values, role) for role, values in source.variables.items()}
    tables, index = share_rows(tables, options.align)
    rows = _rows(tables, index, source.frame, arguments.panel, options)
    atlas, layout = _lay_out(tables, rows, arguments, options)
    absorbed = read_factors(source.absorb, "absorb", rows, len(layout.index), options.ids)
    clusters = read_factors(arguments.cluster, "cluster", rows, len(layout.index), options.ids)
    if arguments.cluster is not None and len(clusters) not in (1, 2):
        raise InputError(f"cluster takes one column of labels, or two; got {len(clusters)}.")
    panel, groups = arguments.panel, None
    if panel is not None and panel.groups is not None:
        groups = layouts.read_groups(as_pandas(panel.groups), layout, index, atlas.ids)
    named = [options.ids] if panel is None else [panel.unit, panel.time]
    keys = tuple(getattr(key, "name", None) for key in named)
    placement = Placement(
        tables=_long_form(tables, len(layout.calendar), options),
        columns={role: table.names for role, table in tables.items() if table.is_named},
        absorbed=absorbed,
        slopes={n: read_slope(own, rows, len(layout.index)) for n, own in source.slopes.items()},
        clusters=clusters,
        regimes=_one_column(arguments.regimes, "regimes", rows, layout, atlas, options),
        case_weights=_one_column(
            arguments.case_weights, "case_weights", rows, layout, atlas, options
        ),
        layout=layout,
        unit_ids=_unit_ids(layout, atlas, rows, options.ids),
        groups=groups,
        keys=() if None in keys else keys,
        is_labelled=index is not None or layout.by_id or not counts(layout.units),
        panel=panel,
        notices=atlas.notices + layout.notices + (layout.reason,) * bool(atlas.arguments),
    )
    return placement, atlas


def _one_column(
    given: Any, role: str, rows: Rows, layout: Layout, atlas: Atlas, options: Options
) -> dict[str, pd.Index]:
    """Read a value for each row. A panel may have one for each unit."""
    given, (units, periods) = as_pandas(given), layout.grid.shape
    is_by_unit = periods > 1 and not isinstance(given, str | pd.DataFrame) and np.iterable(given)
    if is_by_unit and len(given) == units != rows.length:
        own = layouts.read_groups(given, layout, rows.index, atlas.ids, role)
        places = np.zeros(len(layout.index), int)
        places[layout.grid[layout.grid >= 0]] = np.nonzero(layout.grid >= 0)[0]
        return {str(getattr(given, "name", None) or role): own[places]}
    found = read_factors(given, role, rows, len(layout.index), options.ids)
    if given is not None and len(found) != 1:
        hint = " Join them, as with data.groupby(columns).ngroup()." if role == "regimes" else ""
        raise InputError(f"{role} takes one column; got {len(found)}.{hint}")
    return found


def _rows(
    tables: dict[str, Table],
    index: pd.Index | None,
    frame: Any,
    panel: PanelKeys | None,
    options: Options,
) -> Rows:
    is_same = isinstance(frame, pd.DataFrame) and frame.index.equals(index)
    variables = [tables[role].values for role in ("y", "x") if role in tables]
    may_be_subset = options.missing == "drop" or bool(panel and panel.unbalanced)
    clues = Clues(variables, frame if is_same else None)
    return Rows(index, len(tables["y"].values), options.align, may_be_subset, clues)


def _lay_out(
    tables: dict[str, Table], rows: Rows, arguments: Arguments, options: Options
) -> tuple[Atlas, Layout]:
    panel, is_wide = arguments.panel, wide.is_wide(tables)
    if is_wide and (panel is None or panel.unit is not None or panel.time is not None):
        raise InputError(f"y must be one column; got {listing(tables['y'].names)}.")
    if panel is not None and options.ids is not None:
        raise InputError("ids is for cross-sections. A panel's rows are named by unit= and time=.")
    atlas, keys = None, None
    if arguments.needs_weights or any(map(holds_matrices, arguments.weights.values())):
        atlas = read_weights(arguments.weights, options.align, arguments.takes_decay)
    if panel is not None and not is_wide:
        keys = layouts.panel_keys(rows.index, rows.length, panel.unit, panel.time, atlas)
        if atlas is None and keys is None:
            raise InputError("A panel without weights needs unit= and time=.")
    if atlas is None:
        atlas, rows = _without_weights(rows, keys)
    if atlas.unnamed:
        named = options.ids if keys is None else keys[0]
        own = rows.index if named is None else layouts.per_row(named, "ids", None, rows.length)
        atlas = with_islands(atlas, own)
    if is_wide:
        return atlas, layouts.wide(rows, wide.periods_of(tables), atlas)
    if panel is None:
        return atlas, layouts.cross_section(rows, atlas, options.ids)
    return atlas, layouts.long(rows, keys, atlas)


def _without_weights(rows: Rows, keys: tuple[pd.Index, pd.Index] | None) -> tuple[Atlas, Rows]:
    """Let the data's own units stand for those of the weights."""
    if keys is None:
        return Atlas({}, None, rows.length, ()), replace(rows, align="position")
    units = pd.Index(np.asarray(keys[0].unique()))
    notices = tuple(check_spelling(units, "the units"))
    return Atlas({}, units, len(units), (), notices), replace(rows, align="ids")


def _long_form(tables: dict[str, Table], periods: int, options: Options) -> dict[str, Table]:
    """Also apply the ``name_*`` options."""
    is_wide, found = wide.is_wide(tables), {}
    for role, table in tables.items():
        names = getattr(options, f"name_{role}")
        if is_wide:
            found[role] = wide.lengthen(table, periods, role, names)
        else:
            found[role] = table.renamed(wide.long_names(names, len(table.names), periods), role)
    return found


def _unit_ids(layout: Layout, atlas: Atlas, rows: Rows, ids: Any) -> pd.Index:
    if not counts(atlas.ids):
        return atlas.labels
    if ids is None:
        return layout.units
    given = layouts.per_row(ids, "ids", rows.index, rows.length)
    return layouts.labels_for(given, layout.grid[:, 0], atlas)
