"""Data for prediction: changed columns on the fitted map, or new units on a larger one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..operators.matrices import Array
from .labels import counts, locate, match
from .layout import lengthen
from .options import Options
from .sample import Sample, read_sample
from .tables import Table, missing_rows, read_table, share_rows
from .weights import read_weights, split


def _columns(data: Any, role: str, sample: Sample) -> Table:
    """Read the fitted columns of ``role``: by name from a frame, else by position."""
    names, periods = sample.names[role], len(sample.periods)
    if isinstance(data, pd.DataFrame):
        labels = {str(column): column for column in data.columns}
        if all(name in labels for name in names):
            return read_table(data[[labels[name] for name in names]], role)
    table = read_table(data, role)
    if periods > 1 and len(table.names) == periods * len(names):
        if table.index is not None:
            order = np.argsort(sample.rows[:, 0])
            rows = match(table.index, sample.units[order], "auto", (role, "the fitted data"))
            table = table if rows is None else Table(table.values[rows], table.names, None)
        table = lengthen(table, periods, role)
    has_other_names = table.is_named and role in sample.named and table.names != names
    if len(table.names) != len(names) or has_other_names:
        raise InputError(f"{role} needs the columns {listing(names)}; got {listing(table.names)}.")
    return table


def read_changed(given: Mapping[str, Any], sample: Sample, align: str) -> dict[str, Array]:
    """Read x or yend for the fitted rows, as (N, T, columns) arrays."""
    result = {}
    for role, data in given.items():
        table, size = _columns(data, role, sample), sample.rows.size
        values, index = table.values, table.index
        if sample.kept is not None and len(values) == len(sample.kept):  # with the dropped rows
            kept = np.flatnonzero(sample.kept)
            if index is not None and index.is_unique and align != "position":
                found = locate(sample.index, index)
                kept = found if (found >= 0).all() else kept
            values, index = values[kept], None if index is None else index[kept]
        if len(values) != size:
            raise InputError(
                f"{role} has {len(values):,} rows, but the model was fitted to {size:,}. For new "
                "units, also pass weights that cover the old and the new."
            )
        if index is not None and not index.equals(sample.index):
            order = match(index, sample.index, align, (role, "the fitted data"))
            values = values if order is None else values[order]
        missing_rows({role: Table(values, table.names, None)}, "refuse")
        result[role] = values[sample.rows]
    return result


def read_joint(
    given: Mapping[str, Any], weights: Mapping[str, Any], sample: Sample, align: str
) -> tuple[Sample, pd.Index]:
    """Return the fitted rows followed by the new ones, on the larger map, and the new labels."""
    for role in ("x", "yend"):
        if (role in given) != bool(sample.names[role]) and (role == "yend" or role not in given):
            raise InputError(f"New units need {role} if and only if the model has it.")
    arguments = {
        name: _like_fitted(weights.get(name), name, sample)
        for name in sample.weights
        if name != "gwk"
    }
    tables = {role: _columns(data, role, sample) for role, data in given.items()}
    if not tables:
        raise InputError("Pass x for the new units; a frame with no columns names them.")
    missing_rows(tables, "refuse")
    tables, labels = share_rows(tables, align)
    count, order = len(next(iter(tables.values())).values), np.argsort(sample.rows[:, 0])

    atlas = read_weights(arguments, align)
    if atlas.size != len(order) + count:
        raise InputError(
            f"The weights must cover the {len(order):,} fitted units and the {count:,} new rows "
            f"of x; they have {atlas.size:,} units."
        )
    old, index = sample.ids[order], None
    ids = None if counts(atlas.ids) else atlas.ids
    if ids is not None and ((places := locate(old, ids)) >= 0).all():
        others = ids.delete(places)
        labels = others if labels is None else labels
        by_label = not counts(labels) or (locate(labels, others) >= 0).all()
        index = old.append(labels if by_label else others)
    elif labels is not None:
        index = old.append(labels)
    data = {
        role: np.vstack((sample.values[role][order, 0], table.values))
        for role, table in tables.items()
    }
    data["y"] = np.r_[sample.values["y"][order, 0, 0], np.zeros(count)][:, None]
    if index is not None:
        data = {role: pd.DataFrame(values, index) for role, values in data.items()}
    joint = read_sample(data, arguments, Options(align=align))
    return joint, pd.RangeIndex(len(order), atlas.size) if labels is None else labels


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
