"""Input that comes after a fit: changed columns, further weights, or new units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..operators.matrices import Array, Matrix, select
from .evidence import clearly_best, shared_links
from .labels import counts, locate, match
from .options import Options
from .sample import Sample, read_sample, subset
from .tables import Table, column_name, missing_rows, read_table, share_rows
from .weights import Atlas, Weights, check_weights, map_matrices, read_weights, split
from .wide import lengthen


def with_keys(data: Any, sample: Sample) -> Any:
    """Index a frame by the fit's unit and time columns, if it has them."""
    if isinstance(data, pd.DataFrame) and sample.keys and all(key in data for key in sample.keys):
        return data.set_index(list(sample.keys), drop=False)
    return data


def _columns(data: Any, role: str, sample: Sample) -> Table:
    """Read the fitted columns of ``role``: by name from a frame, else by position."""
    names, periods = sample.names[role], len(sample.periods)
    labels = {column_name(c): c for c in data.columns} if isinstance(data, pd.DataFrame) else {}
    wanted = [n for n in (sample.columns.get(role), names) if n and set(n) <= labels.keys()]
    table = read_table(data[[labels[name] for name in wanted[0]]] if wanted else data, role)
    own = sample.columns.get(role, table.names)
    is_known = bool(wanted) or not table.is_named or table.names in (own, names)
    if periods > 1 and len(table.names) == periods * len(names) > 0:
        order = np.argsort(sample.rows[:, 0])
        rows = match(table.index, sample.units[order], "auto", (role, "the fitted data"))
        values = table.values if rows is None else table.values[rows]
        table = lengthen(Table(values, table.names, None, table.is_named), periods, role)
    if len(table.names) != len(names) or not is_known:
        raise InputError(f"{role} needs the columns {listing(own)}; got {listing(table.names)}.")
    return table


def read_changed(
    given: Mapping[str, Any], sample: Sample, align: str
) -> tuple[dict[str, Array], Array, pd.Index]:
    """Read x or yend for the fitted rows, as (N, T, columns) arrays.

    Also return the order and labels of the flattened cells that match the new data's rows.
    """
    result, layouts = {}, []
    for role, data in given.items():
        table = _columns(with_keys(data, sample), role, sample)
        rows = None if align == "position" else _cells(table.index, sample)
        rows = _rows(table, role, sample, align) if rows is None else rows
        result[role] = table.values[rows]
        flat = result[role].reshape(rows.size, -1)
        missing_rows({role: Table(flat, table.names, None)}, "refuse")
        if table.index is not None:
            layouts.append((rows, data.index[np.sort(rows, axis=None)]))
    rows, labels = layouts[0] if layouts else (sample.rows, sample.index)
    return result, np.argsort(rows, axis=None), labels


def _cells(index: pd.Index | None, sample: Sample) -> Array | None:
    """Return the row of each fitted (unit, period), if the index names them."""
    if index is None or index.nlevels != 2 or len(sample.periods) == 1:
        return None
    if index.equals(sample.index):
        return sample.rows
    for levels in ((0, 1), (1, 0)):
        unit, time = (
            locate(index.get_level_values(level), known)
            for level, known in zip(levels, (sample.units, sample.periods))
        )
        used = np.flatnonzero((unit >= 0) & (time >= 0))
        rows = np.full(sample.rows.shape, -1)
        rows[unit[used], time[used]] = used
        if len(used) == rows.size and (rows >= 0).all():
            return rows
    raise InputError(
        "The new data must have each fitted (unit, time) once. If their rows are in the fitted "
        'order under other labels, pass align="position".'
    )


def _rows(table: Table, role: str, sample: Sample, align: str) -> Array:
    """Return the row of each fitted cell, by the index or by position."""
    index, rows = table.index, np.arange(len(table.values))
    if sample.kept is not None and len(rows) == len(sample.kept):  # with the dropped rows
        rows = np.flatnonzero(sample.kept)
        if index is not None and index.is_unique and align != "position":
            found = locate(sample.index, index)
            rows = found if (found >= 0).all() else rows
    if len(rows) != sample.rows.size:
        raise InputError(
            f"{role} has {len(rows):,} rows, but the model was fitted to {sample.rows.size:,}. For "
            "new units, also pass weights that cover the old and the new."
        )
    if index is not None and not index[rows].equals(sample.index):
        order = match(index[rows], sample.index, align, (role, "the fitted data"))
        rows = rows if order is None else rows[order]
    return rows[sample.rows]


def _first(arguments: Mapping[str, Weights]) -> Matrix:
    return next(m for weights in arguments.values() for m in weights.matrices)


def _placements(sample: Sample, atlas: Atlas, may_lead: bool) -> list[Array]:
    """Return each distinct way in which the fitted units might stand among those of ``atlas``."""
    ids = pd.RangeIndex(atlas.size) if atlas.ids is None else atlas.ids
    readings = [locate(labels, ids) for labels in (sample.ids, sample.units) if labels.is_unique]
    readings = [places for places in readings if (places >= 0).all()]
    if not counts(ids):
        if readings and not counts(sample.ids):  # real ids on both sides settle it
            return readings[:1]
        if not readings and not counts(sample.map_units):
            absent = sample.ids[locate(sample.ids, ids) < 0]
            raise InputError(f"w lacks units of the model: {listing(absent, len(absent))}.")
    if atlas.size == len(sample.map_units):
        readings.append(sample.places)
    if atlas.size != len(sample.map_units) or may_lead or sample.kept is None:
        # Ahead of any others, in the order of the data or of the fitted weights.
        keys = (sample.rows.min(axis=1), sample.places)
        readings += [np.argsort(np.argsort(key)) for key in keys]
    return list({places.tobytes(): places for places in readings}.values())


def read_more_weights(sample: Sample, w: Any) -> Weights:
    """Bring further matrices, for all the units or just those kept, to a sample's order."""
    atlas = read_weights({"w": w}, "auto")
    if atlas.size not in (len(sample.ids), len(sample.map_units)):
        raise InputError(f"w has {atlas.size:,} units, but the model has {len(sample.ids):,}.")
    readings = _placements(sample, atlas, may_lead=False)
    best: int | None = 0
    if len(readings) > 1:
        best = clearly_best(_first(sample.weights), _first(atlas.arguments), readings)
    if best is None:
        raise InputError(
            "w does not share real ids with the model, and could follow either the order of its "
            "data or that of its weights. Give the data and all the weights the same ids."
        )
    arguments = map_matrices(lambda matrix: subset(matrix, readings[best]), atlas.arguments)
    return check_weights(arguments, sample.ids)["w"]


def read_joint(
    given: Mapping[str, Any], weights: Mapping[str, Any], sample: Sample, align: str
) -> tuple[Sample, Array, pd.Index]:
    """Return the old and new units on the larger map, and the new ones' places and labels."""
    if missed := [role for role in ("x", "yend") if sample.names[role] and role not in given]:
        raise InputError(f"Pass {missed[0]} for the new units.")
    tables = {role: _columns(data, role, sample) for role, data in given.items()}
    if not tables:
        raise InputError("Pass x for the new units; a frame with no columns names them.")
    missing_rows(tables, "refuse")
    tables, labels = share_rows(tables, align)
    count = len(next(iter(tables.values())).values)
    names = [name for name in sample.weights if name != "gwk"]
    arguments = {name: _like_fitted(weights.get(name), name, sample) for name in names}
    atlas = read_weights(arguments, align)
    if atlas.size != len(sample.ids) + count:
        raise InputError(
            f"The weights must cover the {len(sample.ids):,} fitted units and the {count:,} new "
            f"rows of x; they have {atlas.size:,} units."
        )

    # The old units keep their links to each other, which shows where they are.
    readings, larger = _placements(sample, atlas, may_lead=True), _first(atlas.arguments)
    shares = [shared_links(_first(sample.weights), select(larger, places)) for places in readings]
    if max(shares) < 0.5:
        raise InputError(
            "The fitted units' links are not in the new weights. Build these as the fitted ones "
            "were built, and give the old units the same ids in both or put them first."
        )
    old = readings[int(np.argmax(shares))]
    new = _new_places(labels, np.delete(np.arange(atlas.size), old), sample, atlas, align)

    data = {"y": np.zeros((atlas.size, 1))} | {
        role: np.empty((atlas.size, len(table.names))) for role, table in tables.items()
    }
    for role, values in data.items():
        values[old] = sample.values[role][:, 0]
        values[new] = tables[role].values if role in tables else 0
    aligned = {name: list(weights.matrices) for name, weights in atlas.arguments.items()}
    joint = read_sample(data, aligned, Options())
    if labels is None:
        labels = pd.Index(new) if atlas.ids is None else atlas.ids[new]
    return joint, np.argsort(joint.places)[new], labels


def _new_places(
    labels: pd.Index | None, free: Array, sample: Sample, atlas: Atlas, align: str
) -> Array:
    """Return where the new rows stand among the ``free`` places of the larger map."""
    known = [pd.RangeIndex(atlas.size) if atlas.ids is None else atlas.ids]
    if atlas.size == len(sample.map_units):  # the rows that the fit dropped
        known.insert(int(not counts(atlas.ids) and not counts(sample.map_units)), sample.map_units)
    if labels is not None and labels.is_unique and align != "position":
        for ids in known:
            if ids.is_unique and ((found := locate(labels, ids[free])) >= 0).all():
                return free[found]
    is_last = free[0] == len(sample.ids) and (counts(labels) or counts(atlas.ids))
    if align == "position" or len(free) == 1 or (align == "auto" and is_last):
        return free
    raise InputError(
        f"Index the new rows by their ids in the weights ({listing(known[-1][free], len(free))}), "
        'or pass align="position" if they are in that order.'
    )


def _like_fitted(argument: Any, name: str, sample: Sample) -> Any:
    """Check that new weights have the fitted ones' structure, and put a dict in its order."""
    fitted = sample.weights[name]
    items, keys = split(argument)
    if isinstance(argument, Mapping) and set(keys or ()) == set(fitted.keys or ()):
        return [dict(zip(keys or (), items))[key] for key in fitted.keys or ()]
    if argument is None or isinstance(argument, Mapping) or len(items) != len(fitted):
        raise InputError(
            f"New units need {name} with the same matrices as in the fit "
            f"({listing(fitted.titles(name))}), each covering old and new units."
        )
    return items
