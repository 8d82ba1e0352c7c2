"""Columns of labels: absorbed effects, clusters and groups."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..notices import Notice
from ..operators.groups import Grouping
from ..operators.matrices import Array
from .frames import as_pandas, check_spelling
from .rows.labels import counts
from .rows.layout import per_row
from .rows.subsets import Rows


@dataclass(frozen=True)
class Factor:
    name: str
    codes: Array
    labels: pd.Index

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.codes)

    def notices(self) -> list[Notice]:
        return check_spelling(self.labels, repr(self.name))


@dataclass(frozen=True)
class Slope:
    """A slope on one variable for each group of a factor."""

    name: str
    factor: Factor
    values: Array


class RawSlope(NamedTuple):
    """The same before its labels are coded."""

    group: str
    labels: Any
    values: Any

    def take(self, rows: Array | slice) -> "RawSlope":
        return RawSlope(self.group, self.labels[rows], self.values[rows])


def split_factors(given: Any, role: str) -> dict[str, Any]:
    """Return the columns of an argument that is one column of labels or several, by name."""
    given = as_pandas(given)
    if given is None:
        return {}
    if isinstance(given, pd.DataFrame | Mapping):
        return {str(name): column for name, column in given.items()}
    if isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    is_several = isinstance(given, list | tuple) and all(
        pd.api.types.is_list_like(item) and not isinstance(item, tuple) for item in given[:1]
    )
    columns = [as_pandas(column) for column in given] if is_several else [given]
    names = [getattr(column, "name", None) for column in columns]
    if None in names or len(set(names)) < len(names):
        names = [role if len(columns) == 1 else f"{role}_{i + 1}" for i in range(len(columns))]
    return dict(zip(map(str, names), columns))


def read_factors(
    given: Any, role: str, rows: Rows, length: int, ids: Any = None
) -> dict[str, pd.Index]:
    """Read labels for ``length`` rows, which in wide form are each unit's, period after period."""
    result = {}
    for name, column in split_factors(given, role).items():
        if (
            isinstance(column, list | tuple)
            and len(column) < rows.length
            and all(isinstance(c, str) for c in column)
        ):
            column = str(column)  # names of columns, which ``per_row`` explains
        if length > rows.length and not isinstance(column, str) and len(column) == length:
            result[name] = per_row(column, role, None, length, may_lack=True)
        else:
            index = rows.index
            is_keyed = isinstance(column, pd.Series) and not counts(column.index)
            if ids is not None and is_keyed and counts(index):
                index = per_row(ids, "ids", index, rows.length)
            labels = per_row(column, role, index, rows.length, may_lack=True)
            result[name] = (
                labels[np.arange(length) % rows.length] if length > rows.length else labels
            )
    return result


def read_slope(slope: RawSlope, rows: Rows, length: int) -> RawSlope:
    """Match a slope's two columns to the rows. A row that lacks its value gets no label."""
    found = read_factors({"labels": slope.labels, "values": slope.values}, "absorb", rows, length)
    values = found["values"].to_numpy(dtype=float, na_value=np.nan)
    labels = found["labels"]
    if np.isnan(values).any():
        labels = labels.astype(object).where(~np.isnan(values))
    return RawSlope(slope.group, labels, values)


def code_slope(name: str, slope: RawSlope) -> Slope:
    return Slope(name, code_factor(slope.group, slope.labels.infer_objects()), slope.values)


def code_factor(name: str, labels: pd.Index) -> Factor:
    try:
        codes, found = pd.factorize(labels, sort=True)
    except TypeError:  # labels of types that cannot be compared
        codes, found = pd.factorize(labels)
    found = pd.Index(np.asarray(found)) if found.dtype == "category" else found
    return Factor(name, codes, found)


def code_groups(labels: pd.Index) -> Factor:
    groups = code_factor("groups", labels)
    if len(groups.labels) == 1:
        raise InputError(
            "All units are in a single group, whose effect cannot be told from the constant. "
            "Pass groups=None."
        )
    if len(groups.labels) == len(labels):
        raise InputError(
            "Every group has size one, so group effects cannot be told from unit effects. Pass "
            "groups=None, or coarser groups."
        )
    return groups
