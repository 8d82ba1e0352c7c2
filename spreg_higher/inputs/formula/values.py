"""What a factor's code returns, as labels or numbers, and the rows that it is given."""

import zlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...operators.matrices import Array
from ..frames import is_numbers, require_numbers
from .code import Marked

if TYPE_CHECKING:
    from .recipe import Piece


def take(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    if len(rows) == len(frame) and (np.diff(rows) > 0).all():
        return frame
    return frame.iloc[rows].reset_index(drop=True)


def complete_rows(frame: pd.DataFrame, pieces: Iterable["Piece"]) -> Array:
    names = list({name: 0 for piece in pieces for name in piece.required})
    return np.flatnonzero(frame[names].notna().all(axis=1))


def plain(value: Any) -> Array:
    value = value.values if isinstance(value, Marked) else getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        value = np.column_stack([v for k, v in value.items() if not str(k).startswith("__")])
    return np.asarray(value)


def fingerprint(value: Any) -> Array:
    """Return numbers that stand for a value, and that any version of pandas can read."""
    values = plain(value)
    if values.dtype.kind in "fiub":
        return values.astype(float)
    column = pd.Series(values.ravel())
    if is_numbers(column):
        return column.to_numpy(dtype=float, na_value=np.nan).reshape(values.shape)
    codes, labels = pd.factorize(column)
    sums = [zlib.crc32(str(label).encode(errors="replace")) for label in labels]
    return np.r_[sums, np.nan][codes].reshape(values.shape)


def is_close(found: Array, expected: Array, tolerance: float = 1e-9) -> bool:
    if found.shape != expected.shape:
        return False
    if found.dtype.kind != "f" or expected.dtype.kind != "f":
        is_known = ~pd.isna(expected)
        return not pd.isna(found[is_known]).any() and bool(
            np.all(found[is_known] == expected[is_known])
        )
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(found, expected, rtol=tolerance, atol=tolerance * size, equal_nan=True)


def categories(value: Any, expr: str, length: int) -> pd.Index:
    value = getattr(value, "__wrapped__", value)
    if np.ndim(value) != 1 or len(value) != length:
        raise InputError(f"{expr!r} must give one label for each of the {length:,} rows.")
    if getattr(value, "dtype", None) == np.float16:  # which no index can hold
        value = value.astype(np.float32)
    if getattr(getattr(value, "dtype", None), "kind", "") == "S":
        value = value.astype(object)
    labels = pd.Index(value, tupleize_cols=False)
    if labels.dtype == object and not all(map(pd.api.types.is_hashable, labels)):
        raise InputError(f"{expr!r} holds lists or records, and not one label for each row.")
    return labels


def numeric(value: Any, expr: str, length: int) -> Any:
    """Return one column as floats; several, such as a spline's, stay as they are."""
    inner = getattr(value, "__wrapped__", value)
    if isinstance(inner, dict) or (np.ndim(inner) == 2 and len(inner) == length):
        return inner.reset_index(drop=True) if isinstance(inner, pd.DataFrame) else value
    if np.ndim(inner) != 1 or len(inner) != length:
        raise InputError(
            f"Cannot evaluate {expr!r}: it must give a value for each of the {length:,} rows."
        )
    if getattr(getattr(value, "__formulaic_metadata__", None), "encoder", None) is not None:
        return value
    if isinstance(inner, pd.Series) and inner.dtype == float:
        return inner.reset_index(drop=True)
    column = pd.Series(inner)
    if column.dtype.kind in "mM":
        raise InputError(
            f"{expr!r} holds dates, not numbers. For dummies write C({expr}); for a trend, "
            f"I({expr}.dt.year)."
        )
    require_numbers(column, repr(expr))
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))


def slope_variable(value: Any, expr: str, name: str, length: int) -> Array:
    """Return the one column of numbers on which the groups of ``name`` have their slopes."""
    is_column = np.ndim(value) == 1 and len(value) == length
    column = pd.Series(value) if is_column else None
    if column is None or column.dtype == "category" or not is_numbers(column):
        raise InputError(
            f"In {name}, {expr!r} must be one column of numbers. Convert dates or text first; for "
            "an effect for each pair of labels, write a^b."
        )
    numbers = column.to_numpy(dtype=float, na_value=np.nan)
    if count := int(np.isinf(numbers).sum()):
        raise InputError(f"In {name}, {expr!r} is infinite in {count:,} rows.")
    return numbers
