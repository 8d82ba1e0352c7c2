"""The one reader: data, weights and panel structure, checked and in one order."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..operators.matrices import (
    Array,
    Matrix,
    compact,
    distinct,
    is_dense,
    locality_order,
    neighbour_counts,
    row_standardise,
    row_sums,
    select,
)
from ..operators.resources import one_blas_thread, thread_map
from ..progress import step
from . import layout as layouts
from . import wide
from .labels import counts
from .options import Options
from .tables import missing_rows, read_table, share_rows
from .weights import Weights, check_kernel, check_weights, map_matrices, read_weights


@dataclass(frozen=True)
class Sample:
    """The data as (N, T, columns) arrays, with units in the order that computes fastest."""

    values: dict[str, Array]  # "y", "x", "yend" and "q"
    names: dict[str, list[str]]
    columns: dict[str, list[str]]  # the data's own column names, for the roles that had any
    weights: dict[str, Weights]  # by argument name
    rows: Array  # (N, T): the place of each cell among the user's kept rows
    index: pd.Index  # labels of the kept rows, in the user's order
    kept: Array | None  # mask over the user's rows; None if all were kept
    units: pd.Index  # the data's label for each unit
    ids: pd.Index  # the weights' id for each unit where they have real ones, else the same
    places: Array  # each unit's place in the order of the weights as given
    map_units: pd.Index  # the data's label for every unit of those weights, dropped ones too
    is_labelled: bool  # whether ``units`` are the user's labels, and not made up
    keys: tuple[Any, ...]  # the names of the Series given as unit and time, if any
    periods: pd.Index
    groups: Array | None = None
    group_labels: pd.Index | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which to compute: BLAS keeps its threads only for dense work."""
        matrices = (m for weights in self.weights.values() for m in weights.matrices)
        is_heavy = any(is_dense(m) and len(m) > 1000 for m in matrices) or len(self.names["x"]) > 50
        return nullcontext() if is_heavy else one_blas_thread

    @property
    def follows_weights(self) -> bool:
        """Whether the data list the units in the order of the weights."""
        return np.array_equal(np.argsort(self.places), np.argsort(self.rows.min(axis=1)))

    def to_rows(self, values: Array) -> Array:
        """Turn an (N, T) or (N, T, k) array into a column or columns in the user's row order."""
        result = np.empty((self.rows.size, values.size // self.rows.size))
        result[self.rows.ravel()] = values.reshape(result.shape)
        return result

    def by_unit(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Label one value a unit, in the order in which the user's rows first name them."""
        order = np.argsort(self.rows.min(axis=1))
        return pd.DataFrame({name: v[order] for name, v in columns.items()}, self.units[order])


def read_sample(
    data: Mapping[str, Any],
    weights: Mapping[str, Any],
    options: Options,
    panel: Mapping[str, Any] | None = None,
) -> Sample:
    """Read y, x, yend and q; the weights arguments; and a panel's unit, time and groups."""
    step("reading the input")
    if data["y"] is None:
        raise InputError("y is required.")
    tables = {role: read_table(value, role) for role, value in data.items() if value is not None}
    tables, index = share_rows(tables, options.align)
    atlas = read_weights(weights, options.align)
    length = len(tables["y"].values)
    columns = {role: table.names for role, table in tables.items() if table.is_named}
    if wide.is_wide(tables):
        if panel is None or panel["unit"] is not None or panel["time"] is not None:
            raise InputError(f"y must be one column; got {listing(tables['y'].names)}.")
        periods = wide.periods_of(tables)
        layout = layouts.wide(index, length, periods, atlas, options.align)
        tables = {
            role: wide.lengthen(table, len(periods), role, getattr(options, f"name_{role}"))
            for role, table in tables.items()
        }
    else:
        tables = {r: t.renamed(getattr(options, f"name_{r}"), r) for r, t in tables.items()}
        if panel is None:
            layout = layouts.cross_section(index, length, atlas, options.align)
        else:
            layout = layouts.long(index, length, panel["unit"], panel["time"], atlas, options.align)

    doubts = list(layout.doubts)
    ids = layout.units if atlas.ids is None or counts(atlas.ids) else atlas.ids
    if options.missing == "raise":
        layouts.require_balance(layout)
    complete = (layout.rows >= 0).all(axis=1)
    if (absent := missing_rows(tables, options.missing)) is not None:
        complete &= ~absent[layout.rows].any(axis=1)
    places, arguments = np.flatnonzero(complete), atlas.arguments
    if len(places) < 3:
        raise InputError(f"Only {len(places)} units have complete data.")
    if len(places) < atlas.size:
        arguments = map_matrices(lambda matrix: subset(matrix, places), arguments)
        doubts.append(
            f"{atlas.size - len(places):,} of {atlas.size:,} units had missing values and were "
            f"dropped: {listing(ids[~complete], atlas.size - len(places))}. Matrices that were "
            "row-standardised were standardised again."
        )
    elif layout.is_assumed and layouts.looks_unit_by_unit(tables, atlas.size):
        doubts.append(
            "The rows were read period after period, but they look sorted unit after unit. If "
            "they are, pass unit= and time=, or the result is wrong."
        )

    order = locality_order(distinct(m for w in arguments.values() for m in w.matrices))
    if order is not None:
        places = places[order]
        arguments = map_matrices(lambda matrix: select(matrix, order), arguments)
    kernel = {name: arguments[name] for name in arguments.keys() & {"gwk"}}
    for given in kernel.values():
        check_kernel(given)
    ids = ids[places]
    arguments = check_weights({n: w for n, w in arguments.items() if n not in kernel}, ids)
    doubts += _islands(arguments, ids, places)

    rows = layout.rows[places]
    values = {role: np.zeros((*rows.shape, 0)) for role in ("x", "yend", "q")}
    taken = thread_map(lambda table: np.take(table.values, rows, 0), tables.values(), len(rows))
    values |= dict(zip(tables, taken))
    names = {role: tables[role].names if role in tables else [] for role in values}
    kept, labels = None, layout.index
    if rows.size < len(labels):
        kept = np.zeros(len(labels), bool)
        kept[rows] = True
        rows, labels = (np.cumsum(kept) - 1)[rows], labels[kept]
    keys = tuple(getattr((panel or {}).get(key), "name", None) for key in ("unit", "time"))
    groups = group_labels = None
    if panel is not None and panel.get("groups") is not None:
        given = layouts.read_groups(panel["groups"], layout, index, atlas.ids)
        groups, group_labels = _code_groups(given[places])
    return Sample(
        values=values,
        names=names,
        columns=columns,
        weights=arguments | kernel,
        rows=rows,
        index=labels,
        kept=kept,
        units=layout.units[places],
        ids=ids,
        places=places,
        map_units=layout.units,
        is_labelled=index is not None or layout.by_id or not counts(layout.units),
        keys=() if None in keys else keys,
        periods=layout.periods,
        groups=groups,
        group_labels=group_labels,
        notes=(f"Rows were matched to the weights by {'id' if layout.by_id else 'position'}.",),
        doubts=tuple(doubts),
    )


def subset(matrix: Matrix, units: Array) -> Matrix:
    """Keep these units, in this order, and standardise again if the matrix was standardised."""
    sums = row_sums(matrix)
    part = select(matrix, units)
    if len(units) == len(sums):
        return part
    # The tolerance admits weights that were stored in single precision or as short decimals.
    is_standardised = np.allclose(sums[sums != 0], 1, rtol=0, atol=1e-5)
    is_kernel = matrix.diagonal().any()
    return compact(row_standardise(part) if is_standardised and not is_kernel else part)


def _islands(arguments: dict[str, Weights], ids: pd.Index, places: Array) -> list[str]:
    doubts, seen = [], set()
    for name, weights in arguments.items():
        for matrix, title in zip(weights.matrices, weights.titles(name)):
            islands = np.flatnonzero(neighbour_counts(matrix) == 0)
            if len(islands) and id(matrix) not in seen:
                labels = ids[islands[np.argsort(places[islands])]]
                doubts.append(
                    f"{title} has {len(islands):,} island{'s' * (len(islands) > 1)}, whose "
                    f"spatial lag is zero: {listing(labels, len(labels))}."
                )
            seen.add(id(matrix))
    return doubts


def _code_groups(labels: pd.Index) -> tuple[Array, pd.Index]:
    try:
        codes, found = pd.factorize(labels, sort=True)
    except TypeError:  # labels of types that cannot be compared
        codes, found = pd.factorize(labels)
    if len(found) == 1:
        raise InputError(
            "All units are in a single group, whose effect cannot be told from the constant. "
            "Pass groups=None."
        )
    if len(found) == len(labels):
        raise InputError(
            "Every group has size one, so group effects cannot be told from unit effects. Pass "
            "groups=None, or coarser groups."
        )
    return codes, found
