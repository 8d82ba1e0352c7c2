"""From Series, frames and arrays to named float columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listing
from ..operators.matrices import Array
from .frames import as_pandas, require_numbers
from .rows.labels import counts, differences, locate

_DEFAULT_NAMES = {"x": "var", "yend": "endogenous", "q": "instrument"}
IMPUTE_HINT = (
    " Only y is missing, and dropping such rows biases rho towards zero: GM_Lag_HigherOrder has "
    'missing="impute".'
)


@dataclass(frozen=True)
class Table:
    """Columns that may still be the user's memory, so they are never written to."""

    values: Array  # (rows, columns), with NaN for missing
    names: list[str]
    index: pd.Index | None
    is_named: bool = True

    def renamed(self, names: Any, role: str) -> "Table":
        """Apply a ``name_*`` argument."""
        if names is None or (isinstance(names, list | str) and not names):
            return self
        names = [names] if isinstance(names, str) else [str(name) for name in names]
        if len(names) != len(self.names):
            raise InputError(
                f"name_{role} has {len(names)} names, but {role} has {len(self.names)} columns."
            )
        return replace(self, names=names, is_named=True)


def default_names(role: str, count: int) -> list[str]:
    if role == "y":
        return ["dep_var"] * count
    return [f"{_DEFAULT_NAMES[role]}_{i + 1}" for i in range(count)]


def column_name(label: Any) -> str:
    return "_".join(map(str, label)) if isinstance(label, tuple) else str(label)


def read_table(data: Any, role: str) -> Table:
    """Read the argument ``role``, which is "y", "x", "yend" or "q"."""
    data = as_pandas(data)
    if isinstance(data, pd.Series | pd.DataFrame):
        is_named = isinstance(data, pd.DataFrame) or data.name is not None
        frame, index = pd.DataFrame(data), data.index
        is_named = is_named and not isinstance(frame.columns, pd.RangeIndex)
    else:
        array = _array(data, role)
        if array.dtype.kind in "fiub":
            names = default_names(role, array.shape[1])
            return Table(array.astype(float, copy=False), names, None, False)
        frame, index, is_named = pd.DataFrame(array), None, False
    names = list(map(column_name, frame)) if is_named else default_names(role, frame.shape[1])
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in frame.dtypes):
        return Table(frame.to_numpy(dtype=float, copy=True), names, index, is_named)
    values = np.empty(frame.shape, order="F")
    for j, name in enumerate(names):
        require_numbers(column := frame.iloc[:, j], f"Column {name!r} of {role}")
        values[:, j] = column.to_numpy(dtype=float, na_value=np.nan)
    return Table(values, names, index, is_named)


def _array(data: Any, role: str) -> Array:
    if isinstance(data, str) or (isinstance(data, list) and data and isinstance(data[0], str)):
        raise InputError(
            f"{role} must hold the values, not column names; got {data!r:.60}. Pass data[names], "
            "or use from_formula."
        )
    items = [*data.values()] if isinstance(data, dict) else data
    first = items[0] if isinstance(items, list | tuple) and items else items
    if hasattr(first, "neighbors"):
        raise InputError(f"{role} was given spatial weights. Pass those by name, as w=.")
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data.toarray() if sparse.issparse(data) else data)
    except ValueError as error:
        raise InputError(f"{role} is not a rectangular table of numbers.") from error
    if array.ndim not in (1, 2):
        raise InputError(
            f"{role} must be a Series, a DataFrame, or an array of one or two dimensions; got "
            f"{type(data).__name__} of shape {array.shape}."
        )
    return array[:, None] if array.ndim == 1 else array


def share_rows(tables: dict[str, Table], align: str) -> tuple[dict[str, Table], pd.Index | None]:
    """Bring the tables to the rows of the first, and return the index that describes them."""
    lengths = {role: len(table.values) for role, table in tables.items()}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{role} has {n:,}" for role, n in lengths.items())
        raise InputError(f"The data must have the same number of rows, but {sizes}.")
    if not all(lengths.values()):
        raise InputError("The data have no rows.")
    indexes = {role: t.index for role, t in tables.items() if t.index is not None}
    if not indexes:
        return tables, None
    # Real labels say more than a count, so the first that has them leads.
    lead = next((role for role, i in indexes.items() if not counts(i)), next(iter(indexes)))
    index, tables = indexes[lead], dict(tables)
    for role, other in indexes.items():
        is_plain = counts(other) and not counts(index) and other.is_monotonic_increasing
        if align == "position" or other.equals(index) or is_plain:
            continue
        is_unique = index.is_unique and other.is_unique
        order = locate(index, other) if is_unique else np.array([-1])
        if (order < 0).any():
            detail = f" ({differences(index, other, (lead, role))})" if is_unique else ""
            raise InputError(
                f"The indexes of {lead} and {role} differ{detail}. Take both from one frame, or "
                'pass align="position" if their rows already agree.'
            )
        if align == "auto" and (counts(index) or len(indexes) < len(tables)):
            raise InputError(
                f"{lead} and {role} have the same index in different orders. Take both from one "
                'frame, or pass align="ids" to match them by label or align="position" not to.'
            )
        tables[role] = replace(tables[role], values=tables[role].values[order], index=index)
    return tables, index


def missing_rows(tables: dict[str, Table], missing: str, hint: str = "") -> Array | None:
    """Return a mask of the rows with a missing value, or None; refuse infinities."""
    absent: Any = None
    found = []
    for role, table in tables.items():
        if np.isfinite(table.values).all():
            continue
        infinite, gaps = np.isinf(table.values).sum(axis=0), np.isnan(table.values)
        if infinite.any():
            columns = listing(f"{n!r} ({c:,})" for n, c in zip(table.names, infinite) if c)
            raise InputError(
                f"{role} has infinite values: {columns}. Look for a log of zero or a division by "
                'zero; to leave those rows out, set them to NaN and pass missing="drop".'
            )
        found += [f"{n!r} ({c:,})" for n, c in zip(table.names, gaps.sum(axis=0)) if c]
        absent = gaps.any(axis=1) if absent is None else absent | gaps.any(axis=1)
    if found and missing == "raise":
        raise missing_error(found, hint)
    if found and missing == "refuse":  # where dropping is not on offer
        raise InputError(f"Missing values in {listing(found)}. Fill them first.")
    return absent


def missing_error(columns: list[str], hint: str = "") -> InputError:
    return InputError(
        f'Missing values in {listing(columns)}. Fill them, or pass missing="drop" to leave out '
        f"those units and subset the weights.{hint}"
    )


def empty_period_hint(periods: Any) -> str:
    if not len(periods):
        return ""
    return (
        f" No row is complete in {listing(periods)}, as after a lag in time: drop that period, "
        'which missing="drop" does, or write lag(x) in a formula.'
    )


def impute_refusal(missing: str) -> str:
    if missing != "impute":
        return ""
    return ' missing="impute" fills y alone, and needs all else complete.'
