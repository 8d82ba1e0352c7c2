"""Arithmetic that serves CSR and dense matrices alike."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import wraps
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from .resources import ALWAYS_FITS, require_memory, thread_map

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # scipy.sparse.csr_array or a 2-D ndarray

SMALL = 128  # up to this size BLAS beats the overhead of scipy.sparse
REORDER_FROM = 20_000  # below this size the vectors stay in cache in any order
BLOCK_ROWS = 2**14  # work on this many sparse rows stays in cache
_DENSE_SHARE = 0.15


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Array:
    return matrix if is_dense(matrix) else matrix.toarray()


def count_nonzero(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix if is_dense(matrix) else matrix.data))


def compact(matrix: Matrix) -> Matrix:
    """Store a matrix as its products run fastest: dense, or CSR with 32-bit indices."""
    rows, columns = matrix.shape
    if max(rows, columns) <= SMALL or count_nonzero(matrix) > _DENSE_SHARE * rows * columns:
        return np.ascontiguousarray(dense(matrix))
    matrix = sparse.csr_array(matrix)
    if max(matrix.nnz, rows) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def identity(n: int) -> Matrix:
    return np.eye(n) if n <= SMALL else sparse.eye_array(n, format="csr")


def transpose(matrix: Matrix) -> Matrix:
    return matrix.T if is_dense(matrix) else matrix.T.tocsr()


def distinct(matrices: Iterable[Matrix]) -> list[Matrix]:
    """Drop repeats. The input layer gives equal matrices the same object."""
    return list({id(matrix): matrix for matrix in matrices}.values())


def lag(matrix: Matrix, values: Matrix) -> Matrix:
    """Apply a matrix to rows, or to each period if the rows are those of a balanced panel.

    Such rows run unit after unit, so one product serves every period and column.
    """
    if values.ndim <= 2 and values.shape[0] == matrix.shape[1]:
        return matrix @ values
    rows = len(values) * matrix.shape[0] // matrix.shape[1]
    return (matrix @ by_unit(values, matrix.shape[1])).reshape(rows, *values.shape[1:])


def by_unit(values: Array, units: int) -> Array:
    """View rows as one for each unit, with all its periods and columns side by side."""
    return values.reshape(units, values.size // units)


def scale_rows(values: Array, factors: Array) -> Array:
    """Multiply each row by its factor, or by that of its unit."""
    return (by_unit(values, len(factors)) * factors[:, None]).reshape(values.shape)


def column_norms(values: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", values, values))


def row_slices(n: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Cut n rows into blocks of about this size."""
    count = max(1, round(n / size))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


def row_block(matrix: Matrix, rows: slice) -> Matrix:
    """Return some rows of a matrix, sharing its memory."""
    if is_dense(matrix):
        return matrix[rows]
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    # Slicing would copy, and the constructor would copy and check.
    block, starts = copy(matrix), matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    vars(block).pop("_facts", None)
    block.data, block.indices = matrix.data[entries], matrix.indices[entries]
    block.indptr, block._shape = starts - starts[0], (len(starts) - 1, matrix.shape[1])
    return block


def over_blocks(function: Callable[[slice], Any], n: int, size: int = BLOCK_ROWS) -> list[Any]:
    """Call a function on each block of n rows. It is light work, so few rows get no threads."""
    return thread_map(function, row_slices(n, size), n // 3)


def sum_blocks(function: Callable[[slice], Any], n: int, size: int = BLOCK_ROWS) -> Any:
    return sum(over_blocks(function, n, size))


def combine(matrices: Sequence[Matrix], coefficients: Iterable[float]) -> Matrix:
    """Return the sum of ``coefficients`` times ``matrices``."""
    pairs, n = list(zip(coefficients, matrices, strict=True)), matrices[0].shape[0]

    def part(rows: slice) -> Matrix:
        terms = (c * row_block(matrix, rows) for c, matrix in pairs)
        return sum(terms, next(terms))

    if len(pairs) == 1 or any(map(is_dense, matrices)):
        return part(slice(0, n))
    return stack_rows(over_blocks(part, n))


def stack_rows(blocks: list[Matrix]) -> Matrix:
    return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")


def hadamard(a: Matrix, b: Matrix) -> Matrix:
    """Return the elementwise product, sparse if either factor is."""
    if is_dense(a) and is_dense(b):
        return a * b
    if a is b:
        return type(a)((a.data**2, a.indices, a.indptr), shape=a.shape)
    return (b.multiply(a) if is_dense(a) else a.multiply(b)).tocsr()


def inner(a: Matrix, b: Matrix) -> float:
    """Return tr(a'b)."""
    if is_dense(a) and is_dense(b):
        return float(np.einsum("ij,ij->", a, b))
    rows, is_csr = a.shape[0], all(not is_dense(m) and m.format == "csr" for m in (a, b))
    if a is b or not is_csr or rows < 2 * BLOCK_ROWS:
        return float(hadamard(a, b).data.sum())
    return float(sum_blocks(lambda s: hadamard(row_block(a, s), row_block(b, s)).data.sum(), rows))


def row_inner(a: Matrix, b: Matrix) -> Array:
    """Return the diagonal of a b'."""
    if is_dense(a) and is_dense(b):
        return np.einsum("ij,ij->i", a, b)
    return hadamard(a, b) @ np.ones(a.shape[1])


def column_inner(a: Matrix, b: Matrix) -> Array:
    """Return the diagonal of a'b."""
    return np.ones(a.shape[0]) @ hadamard(a, b)


def row_sums(matrix: Matrix) -> Array:
    return matrix @ np.ones(matrix.shape[1])


def remembered(function: Callable[[Matrix], Any]) -> Callable[[Matrix], Any]:
    """Keep a small fact about a sparse matrix for as long as it lives. Ours never change."""

    @wraps(function)
    def recall(matrix: Matrix) -> Any:
        if is_dense(matrix):
            return function(matrix)
        facts = matrix.__dict__.setdefault("_facts", {})
        if (key := function.__name__) not in facts:
            facts[key] = function(matrix)
        return facts[key]

    return recall


def neighbour_counts(matrix: Matrix) -> Array:
    return np.count_nonzero(matrix, axis=1) if is_dense(matrix) else np.diff(matrix.indptr)


def entry_rows(matrix: Matrix) -> Array:
    """Return the row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def row_standardise(matrix: Matrix) -> Matrix:
    """Return a copy whose rows sum to one, leaving empty rows empty."""
    sums = row_sums(matrix)
    return sparse.diags_array(1 / np.where(sums == 0, 1, sums)) @ matrix


def spaced_rows(n: int, count: int = 128) -> Array:
    return np.unique(np.linspace(0, n - 1, count).astype(int))


def product(a: Matrix, b: Matrix) -> Matrix:
    """Multiply two weights matrices, after checking that the result can fit."""
    require_product(a, b)
    return a @ b


def require_product(a: Matrix, b: Matrix) -> None:
    rows, columns = a.shape[0], b.shape[1]
    if is_dense(a) or is_dense(b):
        size, widest = 8.0 * rows * columns, columns
    else:
        # Each inner index contributes a full block: a hub shows as one huge block.
        counts = np.diff(b.indptr)
        blocks = np.bincount(a.indices, minlength=a.shape[1]) * counts.astype(float)
        size, widest = 12 * blocks.sum(), int(counts.max())
        if size > ALWAYS_FITS:
            sample = spaced_rows(rows)
            size = 12 * max((a[sample] @ b).nnz * rows / len(sample), blocks.max())
    require_memory(
        3 * size,  # the product, and two of its size while the moments' covariance is formed
        f"A product of weights matrices (the fullest row has {widest:,} neighbours)",
        "Cap the number of neighbours, since a hub fills such products in. Absorb any large blocks "
        "as fixed effects, or use GM_Lag_HigherOrder, which needs no such product.",
    )


def select(matrix: Matrix, units: Array) -> Matrix:
    """Return the rows and columns ``units``, in that order."""
    if is_dense(matrix):
        return matrix[np.ix_(units, units)]
    picked = matrix[units]
    if len(units) < matrix.shape[0]:
        picked = picked[:, units]
    else:
        place = np.empty(len(units), picked.indices.dtype)
        place[units] = np.arange(len(units))
        picked = sparse.csr_array(
            (picked.data, place[picked.indices], picked.indptr), shape=matrix.shape
        )
    picked.sort_indices()
    return picked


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
        order = breadth_first_order(first, n // 2, directed=directed, return_predecessors=False)
        if len(order) >= 0.99 * n:
            is_left = np.ones(n, bool)
            is_left[order] = False
            return np.concatenate((order, np.flatnonzero(is_left)))
    return reverse_cuthill_mckee(first, symmetric_mode=False)


def threaded_product(matrix: Matrix, values: Matrix) -> Matrix:
    """Return ``matrix @ values`` for a CSR matrix, by blocks of rows on threads."""
    n = matrix.shape[0]
    if is_dense(matrix) or matrix.nnz < 2**18:
        return matrix @ values
    if not is_dense(values):
        # Halves of equal work, since a few rows may hold most of the entries.
        edges = [0, int(np.searchsorted(matrix.indptr, matrix.nnz // 2)), n]
        halves = [row_block(matrix, slice(a, b)) for a, b in pairwise(edges) if a < b]
        return sparse.vstack(thread_map(lambda h: h @ values, halves, matrix.nnz), format="csr")
    values, result = np.ascontiguousarray(values), np.empty((n, *values.shape[1:]))

    def part(rows: slice) -> None:
        result[rows] = row_block(matrix, rows) @ values

    over_blocks(part, n, 2 * BLOCK_ROWS)
    return result


def narrow_product(block: Matrix, matrix: Matrix) -> Matrix:
    """Multiply a few rows by a matrix, using only the rows and columns of it that they reach.

    scipy's product sets up work arrays as long as the matrix is wide, on every call.
    """
    if is_dense(block) or is_dense(matrix) or 8 * block.shape[0] > matrix.shape[1] or not block.nnz:
        return block @ matrix
    first, last = int(block.indices.min()), int(block.indices.max()) + 1
    right = row_block(matrix, slice(first, last))
    if 4 * (last - first) > matrix.shape[0] or not right.nnz:
        return block @ matrix
    start, stop = int(right.indices.min()), int(right.indices.max()) + 1
    left = sparse.csr_array(
        (block.data, block.indices - first, block.indptr), (block.shape[0], last - first)
    )
    result = left @ sparse.csr_array(
        (right.data, right.indices - start, right.indptr), (last - first, stop - start)
    )
    return sparse.csr_array(
        (result.data, result.indices + start, result.indptr), (block.shape[0], matrix.shape[1])
    )
