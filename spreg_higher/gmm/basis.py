"""Orthonormal bases that drop dependent columns, whatever the units of the columns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..operators.matrices import WIDE_ROWS, Array, over_blocks, sum_blocks

TOLERANCE = 1e-10  # a column is dependent if less than this share of its length is new


@dataclass(frozen=True)
class Basis:
    """``columns[:, kept] = q @ r``, with orthonormal q and upper triangular r."""

    q: Array
    r: Array
    kept: Array


def upper_factor(columns: Array) -> Array:
    """Return the R of a Householder QR decomposition."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def triangle_of_gram(gram: Array) -> Array | None:
    """Return R from cross-products, ten times as fast as QR; None unless they are safe."""
    norms = np.sqrt(np.diag(gram))
    if norms.size and norms.all() and np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-5:
        return np.linalg.cholesky(gram).T
    return None


def triangle(columns: Array) -> Array:
    """Return the R of a QR decomposition of a tall matrix."""
    return triangle_by_blocks(lambda rows: columns[rows], len(columns))


def triangle_with(columns: Array, last: Array) -> Array:
    """Return the R of a tall matrix and one more column. Only a QR needs them side by side."""

    def gram(rows: slice) -> Array:
        values, own = columns[rows], last[rows]
        result = np.empty((values.shape[1] + 1,) * 2)
        result[:-1, :-1], result[-1, -1] = values.T @ values, own @ own
        result[-1, :-1] = result[:-1, -1] = own @ values
        return result

    whole = sum_blocks(gram, len(last), WIDE_ROWS)
    return _triangle(whole, lambda rows: np.column_stack((columns[rows], last[rows])), len(last))


def triangle_by_blocks(block: Callable[[slice], Array], n: int) -> Array:
    """Return the R of a tall matrix of which ``block`` gives some rows at a time."""

    def gram(rows: slice) -> Array:
        values = block(rows)
        return values.T @ values

    return _triangle(sum_blocks(gram, n, WIDE_ROWS), block, n)


def _triangle(whole: Array, block: Callable[[slice], Array], n: int) -> Array:
    """Return R from the ``whole`` cross-products, or from the rows if that is not safe."""
    if (r := triangle_of_gram(whole)) is not None:
        return r
    size = max(4096, 4 * len(whole))
    return upper_factor(np.vstack(over_blocks(lambda rows: upper_factor(block(rows)), n, size)))


def independent(r: Array, lengths: Array | None = None, tolerance: float = TOLERANCE) -> Array:
    """Return the columns of triangular ``r`` that add something to those before them.

    ``lengths`` are the lengths to judge by, for columns that a projection has shortened.
    """
    floor = tolerance * (np.linalg.norm(r, axis=0) if lengths is None else lengths)
    if r.shape[0] == r.shape[1] and (np.abs(np.diag(r)) > floor).all():
        return np.arange(len(r))
    found = np.empty((min(r.shape), len(r)))
    kept: list[int] = []
    for j, column in enumerate(r.T):
        span = found[: len(kept)]
        for _ in range(2):  # the second pass removes the rounding of the first
            column = column - (span @ column) @ span
        length = np.linalg.norm(column)
        if length > floor[j] and len(kept) < len(found):
            found[len(kept)] = column / length
            kept.append(j)
    return np.array(kept, dtype=int)


def orthonormal(
    columns: Array,
    lengths: Array | None = None,
    tolerance: float = TOLERANCE,
    *,
    overwrite: bool = False,
) -> Basis:
    """Return a basis of ``columns``, which has the columns on its last axis."""
    flat = columns.reshape(int(np.prod(columns.shape[:-1])), -1 if columns.size else 0)
    r = triangle(flat)
    kept = independent(r, lengths, tolerance)
    if len(kept) < flat.shape[1]:
        flat, r, overwrite = np.take(flat, kept, axis=1), upper_factor(r[:, kept]), True
    inverse = invert_triangle(r)
    q = flat if overwrite else np.empty(flat.shape)
    for start in range(0, len(flat), 8192):
        q[start : start + 8192] = flat[start : start + 8192] @ inverse
    return Basis(q, r, kept)


def invert_triangle(r: Array) -> Array:
    return linalg.solve_triangular(r, np.eye(len(r)), check_finite=False) if r.size else r
