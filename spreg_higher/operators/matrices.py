"""Arithmetic that serves CSR and dense matrices alike."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import lru_cache, wraps
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import compiled
from .csr_builder import CsrBuilder
from .resources import thread_map

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # scipy.sparse.csr_array or a 2-D ndarray

SMALL = 128  # up to this size BLAS beats the overhead of scipy.sparse
BLOCK_ROWS = 2**14  # work on this many sparse rows stays in cache
WIDE_ROWS = 2**12  # and on this many rows of the instruments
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
        return threaded_product(matrix, values) if is_dense(values) else matrix @ values
    rows = len(values) * matrix.shape[0] // matrix.shape[1]
    return threaded_product(matrix, by_unit(values, matrix.shape[1])).reshape(
        rows, *values.shape[1:]
    )


def times(
    matrix: Matrix,
    rows: slice,
    values: Array,
    out: Array | None = None,
    factor: float = 1.0,
    adds: bool = False,
) -> Array:
    """Return a multiple of some rows of ``matrix @ values``, put in ``out`` or added to it."""
    if values.dtype == float and compiled.serves(matrix):
        out = np.empty((rows.stop - rows.start, *values.shape[1:])) if out is None else out
        compiled.times(matrix, rows, values, out, factor, adds)
        return out
    lagged = row_block(matrix, rows) @ values
    if factor != 1:
        lagged *= factor
    if out is None:
        return lagged
    if adds:
        out += lagged
    else:
        out[:] = lagged
    return out


def by_unit(values: Array, units: int) -> Array:
    """View rows as one for each unit, with all its periods and columns side by side."""
    return values.reshape(units, values.size // units)


def scale_rows(values: Array, factors: Array) -> Array:
    """Multiply each row by its factor, or by that of its unit."""
    return (by_unit(values, len(factors)) * factors[:, None]).reshape(values.shape)


def column_norms(values: Array) -> Array:
    n, k = values.shape
    if n < BLOCK_ROWS or not 1 < k < 32 or not values.flags.c_contiguous:
        return np.sqrt(np.einsum("ij,ij->j", values, values))
    # numpy is slow along short rows, so 64 of them are read as one.
    wide, rest = values[: n - n % 64].reshape(-1, 64 * k), values[n - n % 64 :]
    squares = np.einsum("ij,ij->j", wide, wide).reshape(64, k).sum(axis=0)
    return np.sqrt(squares + np.einsum("ij,ij->j", rest, rest))


def row_slices(n: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Cut n rows into blocks of about this size."""
    count = max(1, round(n / size))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


@lru_cache(32)
def _empty(rows: int, columns: int) -> Matrix:
    """Return a matrix to copy and fill. Its constructor costs as much as a block's product."""
    return sparse.csr_array((rows, columns))


def row_block(matrix: Matrix, rows: slice) -> Matrix:
    """Return some rows of a matrix, sharing its memory."""
    if is_dense(matrix):
        return matrix[rows]
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    # Slicing would copy, and so would a constructor that was given the arrays.
    starts = matrix.indptr[rows.start : rows.stop + 1]
    block, entries = copy(_empty(len(starts) - 1, matrix.shape[1])), slice(*starts[[0, -1]])
    block.data, block.indices = matrix.data[entries], matrix.indices[entries]
    block.indptr = starts - starts[0]
    return block


def over_blocks(function: Callable[[slice], Any], n: int, size: int = BLOCK_ROWS) -> list[Any]:
    """Call a function on each block of n rows. It is light work, so few rows get no threads."""
    return thread_map(function, row_slices(n, size), n // 3)


def sum_blocks(function: Callable[[slice], Any], n: int, size: int = BLOCK_ROWS) -> Any:
    return sum(over_blocks(function, n, size))


def side_by_side(parts: Sequence[Array]) -> Array:
    """Join columns, by blocks of rows that stay in cache."""
    if len(parts) == 1:
        return np.ascontiguousarray(parts[0])
    result = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)))
    over_blocks(
        lambda rows: np.concatenate([part[rows] for part in parts], 1, result[rows]), len(result)
    )
    return result


def combine(matrices: Sequence[Matrix], coefficients: Iterable[float]) -> Matrix:
    """Return the sum of ``coefficients`` times ``matrices``."""
    factors, n = list(coefficients), matrices[0].shape[0]
    if len(matrices) == 1:
        return factors[0] * matrices[0]
    if any(map(is_dense, matrices)):
        return add(matrices, factors)
    return by_rows(
        lambda s: add([row_block(m, s) for m in matrices], factors), row_slices(n, 2 * BLOCK_ROWS)
    )


def add(blocks: Sequence[Matrix], factors: Sequence[float]) -> Matrix:
    """Return the sum of ``factors`` times two or more blocks of rows."""
    if compiled.serves(*blocks):
        return compiled.add(blocks, factors)
    terms = (b if c == 1 else c * b for c, b in zip(factors, blocks, strict=True))
    return sum(terms, next(terms))


def by_rows(part: Callable[[slice], Matrix], blocks: Sequence[slice]) -> Matrix:
    """Build a matrix from its blocks of rows, which are computed on threads."""
    n, samples = blocks[-1].stop, sorted({0, len(blocks) // 2})
    parts = dict(zip(samples, thread_map(lambda i: part(blocks[i]), samples, n)))
    if len(blocks) == 1:
        return parts[0]

    def own(i: int) -> Matrix:
        return parts.pop(i) if i in parts else part(blocks[i])

    if is_dense(parts[0]):
        return np.vstack(thread_map(own, range(len(blocks)), n))
    # The sparser sample, since a block with a hub says nothing of the rest.
    expected = len(blocks) * min(block.nnz for block in parts.values())
    builder = CsrBuilder((n, parts[0].shape[1]), expected)
    thread_map(lambda i: builder.put(blocks[i].start, own(i)), range(len(blocks)), n)
    return builder.matrix()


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
    if a is b:
        return float(a.data @ a.data)
    if compiled.serves(a, b):
        return float(row_inner(a, b).sum())
    if not is_csr or rows < 2 * BLOCK_ROWS:
        return float(hadamard(a, b).data.sum())
    return float(sum_blocks(lambda s: hadamard(row_block(a, s), row_block(b, s)).data.sum(), rows))


def row_inner(a: Matrix, b: Matrix) -> Array:
    """Return the diagonal of a b'."""
    if is_dense(a) and is_dense(b):
        return np.einsum("ij,ij->i", a, b)
    if compiled.serves(a, b):
        return compiled.row_inner(a, b)
    return hadamard(a, b) @ np.ones(a.shape[1])


def column_inner(a: Matrix, b: Matrix) -> Array:
    """Return the diagonal of a'b."""
    return np.ones(a.shape[0]) @ hadamard(a, b)


def row_sums(matrix: Matrix) -> Array:
    return lag(matrix, np.ones(matrix.shape[1]))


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


def over_periods(matrix: Matrix, n: int) -> Matrix:
    """Return the CSR matrix that does to n rows what ``lag`` does with this one."""
    matrix, periods = sparse.csr_array(matrix), n // matrix.shape[0]
    if periods == 1:
        return matrix
    rows = matrix[np.repeat(np.arange(matrix.shape[0]), periods)]
    columns = rows.indices * periods + entry_rows(rows) % periods
    return sparse.csr_array((rows.data, columns, rows.indptr), shape=(n, n))


def row_standardise(matrix: Matrix) -> Matrix:
    """Return a copy whose rows sum to one, leaving empty rows empty."""
    sums = row_sums(matrix)
    sums = np.where(sums == 0, 1, sums)
    if is_dense(matrix):
        return matrix / sums[:, None]
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    result.data /= np.repeat(sums, np.diff(result.indptr))
    return result


def spaced_rows(n: int, count: int = 128) -> Array:
    return np.unique(np.linspace(0, n - 1, count).astype(int))


def is_worth_threads(matrix: Matrix) -> bool:
    return not is_dense(matrix) and matrix.format == "csr" and matrix.nnz >= 2**18


def threaded_product(matrix: Matrix, values: Array) -> Array:
    """Return ``matrix @ values`` for dense values, by blocks of rows on threads."""
    n = matrix.shape[0]
    if not (is_worth_threads(matrix) or compiled.serves(matrix)):
        return matrix @ values
    values, result = np.ascontiguousarray(values), np.empty((n, *values.shape[1:]))

    over_blocks(lambda rows: times(matrix, rows, values, result[rows]), n, 2 * BLOCK_ROWS)
    return result


def transposed_product(matrix: Matrix, values: Array) -> Array:
    """Return ``matrix.T @ values`` for a tall CSR matrix, by quarters of its rows on threads."""
    n = matrix.shape[0]
    if n < max(8 * BLOCK_ROWS, 16 * matrix.shape[1]):
        return matrix.T @ values
    return sum_blocks(lambda rows: row_block(matrix, rows).T @ values[rows], n, n // 4)
