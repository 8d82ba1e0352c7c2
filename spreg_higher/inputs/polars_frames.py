"""Polars frames and series as those of pandas, without needing pyarrow."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError


def as_pandas(data: Any) -> Any:
    """Convert a Polars frame or series. Anything else is returned."""
    if not any(kind.__module__.split(".")[0] == "polars" for kind in type(data).__mro__):
        return data
    if hasattr(data, "collect"):
        raise InputError("A Polars LazyFrame has no values yet. Call .collect() on it first.")
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _series(column) for column in data.get_columns()})
    if not hasattr(data, "dtype"):
        raise InputError(
            f"A Polars {type(data).__name__} holds no values. Pass a column, as data['name']."
        )
    return _series(data)


def _series(column: Any) -> pd.Series:
    dtype, name = column.dtype, column.name or None
    if dtype.is_nested():  # numpy would make several columns of it
        return pd.Series(column.to_list(), name=name, dtype=object)
    if dtype.is_integer():
        return pd.Series(_integers(column), name=name)
    if type(dtype).__name__ == "Enum":
        values = pd.Categorical(column.to_numpy(), dtype.categories.to_list())
        return pd.Series(values, name=name)
    series = pd.Series(column.to_numpy(), name=name)
    if zone := getattr(dtype, "time_zone", None):  # numpy has the times in UTC
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def _integers(column: Any) -> Any:
    """numpy has no 128 bits, and the floats that it makes to hold a gap would merge long ids."""
    is_wide, has_gaps = str(column.dtype).endswith("128"), column.null_count() > 0
    if not is_wide and not has_gaps:
        return column.to_numpy()
    size = max(abs(column.min() or 0), abs(column.max() or 0))
    if size >= (2**53 if has_gaps else 2**63):
        return np.array(column.to_list(), dtype=object)
    return (column.cast(int) if is_wide else column).to_numpy()
