"""Giving a matrix the units that it leaves out, as islands."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ..operators.matrices import Array, Matrix, compact
from .rows.labels import canonical, counts, locate

#: Each matrix with its ids and its title, under the identity of what the user passed.
Read = dict[int, tuple[Matrix, pd.Index | None, str]]


def placed(matrix: Matrix, places: Array, size: int) -> Matrix:
    """Return a sparse matrix of so many units, among which these stand at ``places``."""
    entries = sparse.coo_array(matrix)
    cells = (places[entries.row], places[entries.col])
    return sparse.csr_array((entries.data, cells), (size, size))


def widened(matrix: Matrix, ids: pd.Index, whole: pd.Index) -> Matrix:
    return compact(placed(matrix, locate(ids, whole), len(whole)))


def union(labels: Sequence[pd.Index]) -> pd.Index:
    whole = labels[0]
    for own in labels[1:]:
        added = own[locate(own, whole) < 0]
        whole = whole.append(canonical(added) if whole.dtype.kind == "i" else added)
    return whole


def _widen(read: Read, keys: Iterable[int], whole: pd.Index) -> None:
    for key in keys:
        matrix, ids, title = read[key]
        read[key] = widened(matrix, ids, whole), whole, title


def widen_periods(read: Read, keys: Sequence[int]) -> None:
    """Give each period's matrix the units of all periods."""
    labels = [own for key in keys if (own := read[key][1]) is not None]
    # Row numbers say nothing of which units are which.
    if len(labels) < len(keys) or all(map(counts, labels)):
        return
    real = next(own for own in labels if not counts(own))
    if any(counts(own) and np.mean(locate(own, real) >= 0) < 0.5 for own in labels):
        return
    whole = union(labels)
    if any(len(own) < len(whole) for own in labels):
        _widen(read, keys, whole)


def name_islands(read: Read, unnamed: Mapping[int, int]) -> int:
    """Name, from the other matrices, the units that a file counts and does not name.

    Return the number that none of them names.
    """
    totals = {read[key][0].shape[0] + count for key, count in unnamed.items()}
    if len(totals) != 1:
        return 0
    labels = [ids for _, ids, _ in read.values() if ids is not None and not counts(ids)]
    whole = union(sorted(labels, key=len, reverse=True))
    if len(whole) > max(totals):
        return 0
    _widen(read, unnamed, whole)
    return max(totals) - len(whole)
