"""Choosing units, and putting them in an order that computes fast."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from . import compiled
from .matrices import Array, Matrix, by_rows, entry_rows, is_dense, row_slices, spaced_rows

REORDER_FROM = 20_000  # below this size the vectors stay in cache in any order


def select(matrix: Matrix, units: Array) -> Matrix:
    """Return the rows and columns ``units``, in that order."""
    if is_dense(matrix):
        return matrix[np.ix_(units, units)]
    if len(units) < matrix.shape[0]:
        picked = matrix[units][:, units]
    else:
        places = np.zeros(len(units), matrix.indices.dtype)
        places[units] = np.arange(len(units), dtype=places.dtype)
        if compiled.serves(matrix):
            picked = compiled.permute(matrix, units, places, row_slices(len(units)))
        else:
            picked = by_rows(partial(_moved, matrix, units, places), row_slices(len(units)))
            picked.has_sorted_indices = True
    picked.sort_indices()
    return picked


def _moved(matrix: Matrix, units: Array, places: Array, rows: slice) -> Matrix:
    block = matrix[units[rows]]
    block = sparse.csr_array((block.data, places.take(block.indices), block.indptr), block.shape)
    block.sort_indices()
    return block


def locality_order(matrices: Sequence[Matrix]) -> Array | None:
    """Return an order that puts neighbours close in memory, or None if none is needed."""
    first = matrices[0]
    n = first.shape[0]
    if n < REORDER_FROM or any(is_dense(matrix) for matrix in matrices):
        return None
    sample = spaced_rows(n, 1024)
    picked = first[sample]
    if picked.nnz and np.abs(picked.indices - sample[entry_rows(picked)]).mean() < n / 50:
        return None
    # One breadth-first sweep orders a connected map as well as Cuthill-McKee, in half the time.
    # Following links one way usually reaches enough of it, and needs no transpose.
    for directed in (True, False):
        if compiled.serves(first):
            order = compiled.breadth_first(first, n // 2, directed)
        else:
            order = breadth_first_order(first, n // 2, directed, return_predecessors=False)
        if len(order) >= 0.99 * n:
            is_left = np.ones(n, bool)
            is_left[order] = False
            return np.concatenate((order, np.flatnonzero(is_left)))
    return reverse_cuthill_mckee(first, symmetric_mode=False)
