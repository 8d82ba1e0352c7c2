"""The one reader: data, weights and panel structure, checked and in one order."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..operators.matrices import Array, is_dense, neighbour_counts
from ..operators.ordering import locality_order, select
from ..operators.resources import one_blas_thread, thread_map
from ..operators.rows import Grouping, Panel
from ..progress import step
from . import stacking
from .frames import as_pandas, spelling_doubts
from .gaps import Gaps, find_gaps
from .labelling import Factor, code_factor, code_groups, read_factors
from .options import Options
from .rows import layout as layouts
from .rows import wide
from .rows.labels import counts
from .rows.roster import Roster
from .rows.suspicion import Clues
from .tables import Table, read_table, share_rows
from .weight_checks import check_kernel, check_weights
from .weights import (
    Atlas,
    ByPeriod,
    Weights,
    each_matrix,
    map_matrices,
    members,
    read_weights,
    split,
    subset,
)


@dataclass(frozen=True)
class PanelKeys:
    """The arguments that make data a panel."""

    unit: Any = None
    time: Any = None
    groups: Any = None
    unbalanced: bool | None = None  # None for a class that needs a balanced panel


@dataclass(frozen=True)
class Given:
    """What the user passed to a class, unread."""

    y: Any
    x: Any
    weights: Mapping[str, Any]
    yend: Any = None
    q: Any = None
    absorb: Any = None
    cluster: Any = None
    panel: PanelKeys | None = None
    needs_weights: bool = True
    has_lag: bool = False


@dataclass(frozen=True)
class Sample:
    """The data as rows, in the order of the roster."""

    values: dict[str, Array]  # "y", "x", "yend" and "q"
    names: dict[str, list[str]]
    columns: dict[str, list[str]]  # the data's own column names, for the roles that had any
    weights: dict[str, Weights]  # by argument name; "gwk" always has a row for each unit
    roster: Roster
    is_panel: bool = False
    is_stacked: bool = False  # whether a panel's weights are n by n
    groups: Factor | None = None  # with a code for each unit
    absorbed: tuple[Factor, ...] = ()
    clusters: Factor | None = None
    unseen: Array | None = None
    terms: dict[str, str] = field(default_factory=dict)  # a formula's term for each column
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which to compute: BLAS keeps its threads only for dense work."""
        is_heavy = any(is_dense(m) and len(m) > 1000 for m in each_matrix(self.weights))
        return nullcontext() if is_heavy else one_blas_thread

    @cached_property
    def panel(self) -> Panel | None:
        if not self.is_panel:
            return None
        roster = self.roster
        repeats = 1 if self.is_stacked else len(roster.periods)
        units, periods = map(Grouping, roster.cells)
        return Panel(units, periods, roster.calendar.steps, repeats)

    def unit_means(self, values: Array) -> Array:
        """Average over the periods, given one value for each row of the weights."""
        return self.panel.units.means(values) if self.panel and self.is_stacked else values


def read_sample(given: Given, options: Options, formula: Any = None) -> Sample:
    """Read the data, the weights and the labels. ``formula`` is what a formula made of a frame."""
    step("reading the input")
    data = {role: getattr(given, role) for role in ("y", "x", "yend", "q")}
    if data["y"] is None:
        raise InputError("y is required.")
    tables = {role: read_table(value, role) for role, value in data.items() if value is not None}
    tables, index = share_rows(tables, options.align)
    columns = {role: table.names for role, table in tables.items() if table.is_named}
    frame = as_pandas(given.x) if formula is None else formula.frame
    rows = layouts.Rows(
        index,
        len(tables["y"].values),
        options.align,
        options.missing == "drop" or bool(given.panel and given.panel.unbalanced),
        Clues(
            [tables[role].values for role in ("y", "x") if role in tables],
            frame if isinstance(frame, pd.DataFrame) and frame.index.equals(index) else None,
        ),
    )
    atlas, layout, tables = _lay_out(given, options, tables, rows)
    labels = {
        name: read_factors(getattr(given, name), name, rows, len(layout.index), options.ids)
        for name in ("absorb", "cluster")
    }
    if len(labels["cluster"]) != (given.cluster is not None):
        raise InputError("cluster takes one column of labels; two-way clustering is not offered.")
    ids = layout.units if counts(atlas.ids) else atlas.labels
    gaps = find_gaps(
        layout, tables, labels["absorb"] | labels["cluster"], ids, given, options, formula
    )
    calendar = layout.calendar.subset(gaps.periods)

    places, arguments = gaps.units, atlas.arguments
    if len(places) < atlas.size:
        arguments = map_matrices(lambda matrix: subset(matrix, places), arguments)
    order = locality_order(list(each_matrix(arguments))) if atlas.matrices else None
    if order is not None:
        places = places[order]
        arguments = map_matrices(lambda matrix: select(matrix, order), arguments)
    is_moved = order is not None or len(places) < atlas.size
    units = layout.units[places] if is_moved else layout.units
    ids = units if ids is layout.units else ids[places]
    size, is_labelled, atlas_ids = atlas.size, layout.by_id or not counts(layout.units), atlas.ids
    changes, unmatched = atlas.changes, atlas.doubts
    del atlas  # and with it the matrices in their first order

    grid = gaps.grid[places]
    kernel = {name: arguments.pop(name) for name in arguments.keys() & {"gwk"}}
    for weights in kernel.values():
        check_kernel(weights)
    doubts = [*(formula.doubts if formula else ()), *unmatched, *layout.doubts, *gaps.doubts]
    doubts += stacking.period_key_doubts(arguments, calendar.periods)
    is_stacked = changes or grid.min() < 0
    if changes and (given.panel is None or given.panel.unbalanced is None):
        raise InputError(
            "Weights that change between periods need GM_Panel_HigherOrder or GM_Panel_Dynamic."
        )
    notes = [layout.reason] * bool(size and arguments) + list(gaps.notes)
    if is_stacked:
        whole, arguments = arguments, stacking.stack(arguments, grid >= 0, calendar.periods)
        arguments = check_weights(arguments, ids[np.nonzero(grid >= 0)[0]])
        stacked_doubts, stacked_notes = _stacked_islands(
            whole, arguments, grid >= 0, calendar.periods, ids, places
        )
        doubts, notes = doubts + stacked_doubts, notes + stacked_notes
    else:
        arguments = check_weights(arguments, ids) if arguments else arguments
        doubts += _islands(arguments, ids, places)

    taken = grid[grid >= 0]
    values = {role: np.zeros((len(taken), 0)) for role in ("x", "yend", "q")}
    found = thread_map(lambda table: np.take(table.values, taken, 0), tables.values(), len(taken))
    values |= dict(zip(tables, found))
    factors = {
        role: [code_factor(n, v[taken]) for n, v in own.items()] for role, own in labels.items()
    }
    doubts += [doubt for own in factors.values() for factor in own for doubt in factor.doubts()]
    groups = None
    if given.panel is not None and given.panel.groups is not None:
        groups = code_groups(
            layouts.read_groups(as_pandas(given.panel.groups), layout, index, atlas_ids)[places]
        )
    named = [options.ids] if given.panel is None else [given.panel.unit, given.panel.time]
    keys = tuple(getattr(key, "name", None) for key in named)
    kept, row_labels = None, layout.index
    if len(taken) < len(row_labels):
        kept = np.zeros(len(row_labels), bool)
        kept[taken] = True
        grid, row_labels = np.where(grid < 0, -1, (np.cumsum(kept) - 1)[grid]), row_labels[kept]
    if options.ids is not None and counts(atlas_ids):
        ids = layouts.per_row(options.ids, "ids", index, rows.length)[taken]
    roster = Roster(
        grid=grid,
        index=row_labels,
        kept=kept,
        units=units,
        ids=ids,
        places=places,
        map_units=layout.units,
        is_labelled=index is not None or is_labelled,
        keys=() if None in keys else keys,
        calendar=calendar,
    )
    sample = Sample(
        values=values,
        names={role: tables[role].names if role in tables else [] for role in values},
        columns=columns,
        weights=arguments | kernel,
        roster=roster,
        is_panel=given.panel is not None,
        is_stacked=bool(is_stacked),
        groups=groups,
        absorbed=tuple(factors["absorb"]),
        clusters=next(iter(factors["cluster"]), None),
        terms=formula.recipe.term_of if formula else {},
        notes=tuple(notes),
        doubts=tuple(doubts),
    )
    return _with_unseen(sample, gaps)


def _with_unseen(sample: Sample, gaps: Gaps) -> Sample:
    """Mark the values of y that are to be imputed, and start them at the mean."""
    if not gaps.is_imputed:
        return sample
    y = sample.values["y"]
    unseen = np.isnan(y[:, 0])
    y[unseen] = y[~unseen].mean()
    return replace(sample, unseen=unseen)


def _lay_out(
    given: Given, options: Options, tables: dict[str, Table], rows: layouts.Rows
) -> tuple[Atlas, layouts.Layout, dict[str, Table]]:
    panel, is_wide = given.panel, wide.is_wide(tables)
    if is_wide and (panel is None or panel.unit is not None or panel.time is not None):
        raise InputError(f"y must be one column; got {listing(tables['y'].names)}.")
    if panel is not None and options.ids is not None:
        raise InputError("ids is for cross-sections. A panel's rows are named by unit= and time=.")
    has_weights = any(split(w)[0] for w in given.weights.values() if w is not None)
    atlas = (
        read_weights(given.weights, options.align) if has_weights or given.needs_weights else None
    )
    keys = None
    if panel is not None and not is_wide:
        keys = layouts.panel_keys(rows.index, rows.length, panel.unit, panel.time, atlas)
    if atlas is None:
        if panel is not None and keys is None and not is_wide:
            raise InputError("A panel without weights needs unit= and time=.")
        units = None if keys is None else pd.Index(np.asarray(keys[0].unique()))
        doubts = () if units is None else tuple(spelling_doubts(units, "the units"))
        atlas = Atlas({}, units, rows.length if units is None else len(units), (), doubts)
        rows = replace(rows, align="position" if keys is None else "ids")

    def names(role: str) -> Any:
        return getattr(options, f"name_{role}")

    if is_wide:
        periods = wide.periods_of(tables)
        layout = layouts.wide(rows, periods, atlas)
        return (
            atlas,
            layout,
            {r: wide.lengthen(t, len(periods), r, names(r)) for r, t in tables.items()},
        )
    if panel is None:
        layout = layouts.cross_section(rows, atlas, options.ids)
    else:
        layout = layouts.long(rows, keys, atlas)
    count = len(layout.calendar)
    tables = {
        r: t.renamed(wide.long_names(names(r), len(t.names), count), r) for r, t in tables.items()
    }
    return atlas, layout, tables


def _islands(arguments: dict[str, Weights], ids: pd.Index, places: Array) -> list[str]:
    doubts, seen = [], set()
    for name, weights in arguments.items():
        for matrix, title in zip(weights.matrices, weights.titles(name)):
            if id(matrix) not in seen:
                doubts += _island_doubt(
                    title, np.flatnonzero(neighbour_counts(matrix) == 0), ids, places
                )
            seen.add(id(matrix))
    return doubts


def _island_doubt(title: str, islands: Array, ids: pd.Index, places: Array) -> list[str]:
    labels = ids[islands[np.argsort(places[islands])]]
    return [
        f"{title} has {len(islands):,} island{'s' * (len(islands) > 1)}, whose spatial lag is "
        f"zero: {listing(labels, len(labels))}."
    ] * bool(len(islands))


def _stacked_islands(
    whole: dict[str, Weights],
    stacked: dict[str, Weights],
    present: Array,
    periods: pd.Index,
    ids: pd.Index,
    places: Array,
) -> tuple[list[str], list[str]]:
    """Tell the weights' own islands from rows whose neighbours are all absent in their period."""
    doubts, notes, seen = [], [], set()
    units, times = np.nonzero(present)
    for name, weights in stacked.items():
        for matrix, given, title in zip(
            weights.matrices, whole[name].matrices, weights.titles(name)
        ):
            alone = neighbour_counts(matrix) == 0
            if id(matrix) in seen or not alone.any():
                continue
            seen.add(id(matrix))
            is_own = (np.array([neighbour_counts(m) for m in members(given)]) == 0)[
                stacking.members_of(given, periods)[times] if isinstance(given, ByPeriod) else 0,
                units,
            ]
            doubts += _island_doubt(title, np.unique(units[is_own]), ids, places)
            if count := int((alone & ~is_own).sum()):
                notes.append(
                    f"In {count:,} rows all neighbours in {title} are absent, so the lag is zero."
                )
    return doubts, notes
