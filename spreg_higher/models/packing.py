"""pandas and scipy objects as builtins and numpy arrays, which every version of them can read."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..operators.matrices import Matrix, is_dense
from .zones import in_zone, pack_zone


def pack_matrix(matrix: Matrix) -> Any:
    return matrix if is_dense(matrix) else (matrix.data, matrix.indices, matrix.indptr)


def unpack_matrix(stored: Any) -> Matrix:
    return (
        sparse.csr_array(stored, shape=(len(stored[2]) - 1,) * 2)
        if isinstance(stored, tuple)
        else stored
    )


def pack_labels(labels: Any) -> dict[str, Any]:
    """Pack an index, or a column."""
    if isinstance(labels, pd.MultiIndex):
        levels, codes = list(map(pack_labels, labels.levels)), list(map(np.asarray, labels.codes))
        return {"kind": "levels", "levels": levels, "values": codes, "names": list(labels.names)}
    dtype, values = labels.dtype, labels.array
    if isinstance(labels, pd.RangeIndex):
        own: dict[str, Any] = {"kind": "range", "values": (labels.start, labels.stop, labels.step)}
    elif isinstance(dtype, pd.CategoricalDtype):
        own = {
            "kind": "categories",
            "values": np.asarray(values.codes),
            "ordered": bool(dtype.ordered),
        }
        own["categories"] = pack_labels(dtype.categories)
    elif isinstance(dtype, pd.IntervalDtype):
        own = {"kind": "intervals", "values": [pack_labels(values.left), pack_labels(values.right)]}
        own["closed"] = values.closed
    elif isinstance(dtype, pd.PeriodDtype):
        own = {"kind": "periods", "values": values.asi8, "dtype": str(dtype)}
    elif isinstance(dtype, pd.DatetimeTZDtype):
        own = {"kind": "zoned", "values": np.asarray(values.tz_convert(None))} | pack_zone(dtype.tz)
    elif isinstance(dtype, pd.SparseDtype) or (
        isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM"
    ):
        return pack_labels(_in_numpy(labels))
    elif isinstance(dtype, np.dtype):
        own = {"kind": "array", "values": np.asarray(labels)}
    else:  # text and nullable numbers, which may be backed by pyarrow
        name = str(dtype) if "pyarrow" not in str(dtype) else "object"
        own = {
            "kind": "other",
            "values": values.to_numpy(dtype=object, na_value=None),
            "dtype": name,
        }
    return own | {"name": labels.name}


def _in_numpy(labels: Any) -> pd.Series:
    """Return sparse values, or pyarrow's dates and times, in the types of numpy and pandas."""
    if isinstance(labels.dtype, pd.SparseDtype):
        return pd.Series(np.asarray(labels), name=labels.name)
    convert = pd.to_datetime if labels.dtype.kind == "M" else pd.to_timedelta
    return pd.Series(convert(labels.array.to_numpy(dtype=object, na_value=None)), name=labels.name)


def unpack_labels(stored: dict[str, Any]) -> pd.Index:
    kind, values = stored["kind"], stored["values"]
    if kind == "levels":
        return pd.MultiIndex(
            list(map(unpack_labels, stored["levels"])), values, names=stored["names"]
        )
    if kind == "range":
        labels = pd.RangeIndex(*values)
    elif kind == "categories":
        labels = pd.Index(
            pd.Categorical.from_codes(
                values, unpack_labels(stored["categories"]), stored["ordered"]
            )
        )
    elif kind == "intervals":
        labels = pd.IntervalIndex.from_arrays(*map(unpack_labels, values), closed=stored["closed"])
    elif kind == "periods":
        labels = pd.Index(
            pd.arrays.PeriodArray(values, dtype=pd.api.types.pandas_dtype(stored["dtype"]))
        )
    elif kind == "zoned":
        labels = in_zone(pd.DatetimeIndex(values).tz_localize("UTC"), stored)
    else:
        values = values.astype(_indexable(values.dtype), copy=False)
        labels = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
        if kind == "other":
            labels = _as_dtype(labels, stored["dtype"])
    return labels.rename(stored["name"])


def _indexable(dtype: np.dtype) -> np.dtype:
    """Return a type that holds the same values, and that an index can have."""
    if dtype.kind in "SV":
        return np.dtype(object)
    return (
        np.dtype(np.float32)
        if dtype.kind == "f" and dtype.itemsize < 4
        else dtype.newbyteorder("=")
    )


def _as_dtype(labels: pd.Index, name: str) -> pd.Index:
    if name not in ("str", "object"):
        with suppress(Exception):  # the type may be that of a library which is not here
            return labels.astype(name)
    return labels.infer_objects()
