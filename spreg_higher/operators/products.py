"""Products of one weights matrix with another, a block of rows at a time."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from . import compiled
from .matrices import (
    BLOCK_ROWS,
    Array,
    Matrix,
    by_rows,
    is_dense,
    is_worth_threads,
    row_block,
    row_inner,
    row_slices,
    spaced_rows,
    threaded_product,
)
from .resources import ALWAYS_FITS, require_memory, thread_map


def product_slices(matrix: Matrix, size: int = BLOCK_ROWS) -> list[slice]:
    """Cut rows into blocks that are to be multiplied by this matrix.

    scipy may spend time in proportion to all the rows on each block, so it gets only a few.
    """
    n = matrix.shape[0]
    return row_slices(n, size if compiled.serves(matrix) else max(size, n // 64))


def product(a: Matrix, b: Matrix, *, guarded: bool = False) -> Matrix:
    """Return ``a @ b``, by blocks of rows on threads. If ``guarded``, first check that it fits."""
    if guarded:
        require_product(a, b)
    if is_dense(b):
        return threaded_product(a, b)
    if not is_worth_threads(a):
        return a @ b
    n, is_compiled = a.shape[0], compiled.multiplies(a, b)

    def part(rows: slice) -> Matrix:
        block = row_block(a, rows)
        return compiled.polynomial(block, b, (0, 1)) if is_compiled else block @ b

    if is_compiled and n == a.shape[1]:
        return by_rows(part, row_slices(n))
    # Halves of equal work, since a few rows may hold most of the entries.
    edges = [0, int(np.searchsorted(a.indptr, a.nnz // 2)), n]
    halves = [slice(start, stop) for start, stop in pairwise(edges) if start < stop]
    return sparse.vstack(thread_map(part, halves, a.nnz), format="csr")


def require_product(a: Matrix, b: Matrix, uses: Array | None = None) -> None:
    """Refuse a product that cannot fit. ``uses`` counts the entries in each column of a."""
    rows, columns = a.shape[0], b.shape[1]
    if is_dense(a) or is_dense(b):
        size, widest = 8.0 * rows * columns, columns
    else:
        # Each inner index contributes a full block: a hub shows as one huge block.
        counts = np.diff(b.indptr)
        blocks = counts * (
            np.bincount(a.indices, minlength=len(counts)) if uses is None else uses.astype(np.int64)
        )
        size, widest = 12.0 * blocks.sum(dtype=float), int(counts.max())
        if size > ALWAYS_FITS:
            sample = spaced_rows(rows)
            size = 12.0 * max(narrow_product(a[sample], b).nnz * rows / len(sample), blocks.max())
    require_memory(
        3 * size,  # the product, and two of its size while the moments' covariance is formed
        f"A product of weights matrices (the fullest row has {widest:,} neighbours)",
        "Cap the number of neighbours, since a hub fills such products in. Absorb any large blocks "
        "as fixed effects, or use GM_Lag_HigherOrder, which needs no such product.",
    )


def narrow_product(block: Matrix, matrix: Matrix) -> Matrix:
    """Multiply a few rows by a matrix, using only the rows and columns of it that they reach.

    scipy's product sets up work arrays as long as the matrix is wide, on every call.
    """
    if compiled.serves(block, matrix):
        return compiled.polynomial(block, matrix, (0, 1))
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


def polynomial_product(
    block: Matrix, matrix: Matrix, coefficients: Sequence[float] | Array
) -> Matrix:
    """Multiply a few sparse rows by the sum of the coefficients times the powers 0, 1, ..."""
    if len(coefficients) > 1 and compiled.serves(block, matrix):
        return compiled.polynomial(block, matrix, coefficients)
    total = coefficients[-1] * block
    for coefficient in coefficients[-2::-1]:
        total = narrow_product(total, matrix) + coefficient * block
    return total


def row_inner_through(left: Matrix, matrix: Matrix, right: Matrix) -> Array:
    """Return the diagonal of ``left @ matrix @ right.T``, for a few sparse rows on each side."""
    if compiled.serves(left, matrix, right):
        return compiled.row_inner_through(left, matrix, right)
    return row_inner(narrow_product(left, matrix), right)
