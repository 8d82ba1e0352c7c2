"""Weights that come as a frame, and what to do with those that come in a form we do not take."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..operators.matrices import Array
from .rows.labels import differences, locate, require_unique


def from_frame(frame: pd.DataFrame, title: str) -> Array:
    require_unique(frame.columns, title)
    order = locate(frame.index, frame.columns)
    if (order < 0).any() or frame.shape[0] != frame.shape[1]:
        raise InputError(
            f"As a frame, {title} needs the same labels on rows and columns. {_remedy(frame)}"
        )
    try:
        matrix = frame.to_numpy(dtype=float, na_value=np.nan)[:, order]
    except (TypeError, ValueError) as error:
        raise InputError(f"{title} must hold numbers only: {error}") from error
    if np.isnan(matrix).any():
        raise InputError(
            f"{title} has empty cells. If they stand for no link, as after a pivot, use .fillna(0)."
        )
    return matrix


def _remedy(frame: pd.DataFrame) -> str:
    rows, columns = frame.shape
    if columns <= 5 and rows > columns:
        return (
            "It looks like a list of links. Pass spreg_higher.weights.read(links), which also "
            "standardises the rows. Or name its columns focal, neighbor and weight, and pass "
            "libpysal.graph.Graph.from_adjacency(links.sort_values('focal'))."
        )
    read = "spreg_higher.weights.read(path) reads the file as it is."
    if frame.index.equals(pd.RangeIndex(rows)) and not frame.columns.isin(frame.index).all():
        if columns == rows + 1 and frame.iloc[:, 0].is_unique:
            return f"Its first column seems to hold the ids: read it with index_col=0. {read}"
        if columns == rows + 1:
            return f"Its first row seems to be its header: read it with header=None. {read}"
    shared = (locate(frame.index.unique(), frame.columns) >= 0).sum()
    found = f"({differences(frame.index.unique(), frame.columns, ('the rows', 'the columns'))})"
    if shared == min(rows, columns):
        return (
            f"Some are in one alone {found}. Remove any totals. If it is a pivoted list of links, "
            "use frame.reindex(index=ids, columns=ids).fillna(0) with the ids of all the units."
        )
    if shared == 0 and rows == columns:
        return (
            f"They differ {found}. If its columns are in the order of its rows, pass "
            "frame.to_numpy()."
        )
    return (
        f"They differ {found}. Spell each id alike in both. spreg_higher.weights.read(frame) "
        "allows for letter case, and for the dots that R puts in headers."
    )


def refusal(item: Any, title: str) -> InputError:
    """Return the error for something that is no matrix, with the way to make it one."""
    remedy = ""
    if isinstance(item, str | PathLike):
        remedy = (
            " Read a file with spreg_higher.weights.read(path), or one of a rarer format with "
            "libpysal.io.open(path).read()."
        )
    elif any(kind.__module__.startswith("networkx") for kind in type(item).__mro__):
        remedy = (
            " It is networkx's: convert it with libpysal.graph.Graph.from_sparse("
            "networkx.to_scipy_sparse_array(g), ids=list(g)), "
            "and standardise that with spreg_higher.weights.normalize."
        )
    elif isinstance(item, pd.Series) and item.index.nlevels == 2:
        remedy = " It looks like a list of links: pass spreg_higher.weights.read(links)."
    elif isinstance(item, list | tuple | set):
        remedy = (
            " For the rows of one matrix, pass numpy.array(rows). For a dict of each unit's "
            "neighbours, pass libpysal.graph.Graph.from_dicts(neighbours)."
        )
    return InputError(
        f"{title} must be a libpysal W, WSP or Graph, a scipy sparse matrix or a numpy array, "
        f"or a list or dict of those; got {type(item).__name__}.{remedy}"
    )


def refuse_matlab(argument: Mapping[Any, Any]) -> None:
    if "__header__" in argument:
        names = [repr(name) for name in argument if not str(name).startswith("__")]
        raise InputError(
            f"The weights are the whole of a MATLAB file, which holds {listing(names)}. Pass one "
            f"matrix of it, as in scipy.io.loadmat(path)[{names[0] if names else 'name'}]."
        )
