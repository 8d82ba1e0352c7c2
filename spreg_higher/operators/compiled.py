"""Sparse work through the compiled ``kernels``, once ``loading`` has put them to use.

Each function has a twin in scipy, which its one caller takes unless ``serves`` says otherwise. The
kernels check no bounds, so every array is sized here.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import loading
from .resources import thread_map

Array = NDArray[Any]

_spare: dict[type, deque[Array]] = {kind: deque(maxlen=4) for kind in (float, np.uint32)}


def serves(*matrices: Any) -> bool:
    """Say whether the kernels are in use and take these matrices, which may be blocks of rows."""
    return loading.kernels is not None and all(
        m.shape[-1] >= loading.COMPILED_FROM and _is_plain(m) for m in matrices
    )


def multiplies(block: Any, matrix: Any) -> bool:
    """Say whether ``polynomial`` takes these two, of which the second may have few columns."""
    return _is_plain(matrix) and serves(block)


def _is_plain(matrix: Any) -> bool:
    return (
        getattr(matrix, "format", "") == "csr"
        and matrix.indices.dtype == matrix.indptr.dtype == np.int32
        and matrix.data.dtype == np.float64
    )


def _unsigned(indices: Array) -> Array:
    return np.ascontiguousarray(indices, np.int32).view(np.uint32)


def _parts(matrix: Any) -> tuple[Array, Array, Array]:
    return _unsigned(matrix.indptr), _unsigned(matrix.indices), np.ascontiguousarray(matrix.data)


def _room(rows: int, entries: int) -> tuple[Array, Array, Array]:
    return np.zeros(rows + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries)


def _matrix(parts: Sequence[Array], width: int) -> Any:
    starts, columns, values = parts
    entries = (values[: starts[-1]], columns[: starts[-1]].view(np.int32), starts.view(np.int32))
    return sparse.csr_array(entries, shape=(len(starts) - 1, width))


def _stacked(blocks: Sequence[Any]) -> tuple[Array, Array, Array]:
    shifts = np.cumsum([0, *(block.nnz for block in blocks)]).tolist()
    starts = [block.indptr[:-1] + shift for block, shift in zip(blocks, shifts)]
    return (
        _unsigned(np.concatenate((*starts, np.array(shifts[-1:], np.int32)))),
        _unsigned(np.concatenate([block.indices[: block.nnz] for block in blocks])),
        np.concatenate([block.data[: block.nnz] for block in blocks]),
    )


@contextmanager
def _work(width: int, kind: type = float) -> Iterator[Array]:
    """Lend a row of zeros, or of the places in ``kernels.overlaps``, with one more entry.

    Making so long an array for each block of rows would take time in the square of n.
    """
    try:
        work = _spare[kind].pop()
    except IndexError:
        work = np.zeros(0, kind)
    if len(work) != width + 1 or work[-1] >= 2**30:
        work = np.zeros(width + 1, kind)
    yield work
    _spare[kind].append(work)


def _require(is_conformable: bool) -> None:
    if not is_conformable:
        raise ValueError("The matrices' shapes do not match.")


def times(matrix: Any, rows: slice, values: Array, out: Array, factor: float, adds: bool) -> None:
    """Put a multiple of some rows of ``matrix @ values`` in ``out``, or add it."""
    starts, *entries = _parts(matrix)
    starts = starts[rows.start : rows.stop + 1]
    _require(len(values) == matrix.shape[1] and out.shape == (len(starts) - 1, *values.shape[1:]))
    if values.ndim == 1:
        values, out = values[:, None], out[:, None]
    kernels, values, width = loading.kernels.TIMES, np.ascontiguousarray(values), values.shape[1]
    if width >= len(kernels):
        kernels[-1](starts, *entries, values, 0, out, factor, adds)
    if rest := width % len(kernels):
        kernels[rest - 1](starts, *entries, values, width - rest, out, factor, adds)


def both_ways(matrix: Any, vector: Array) -> Array:
    """Return (M + M') times one column."""
    _require(matrix.shape == (vector.size,) * 2)
    result = np.zeros(vector.size)
    loading.kernels.both_ways(*_parts(matrix), np.ascontiguousarray(vector, float).ravel(), result)
    return result.reshape(vector.shape)


def advance(lagged: Array, target: Array, now: Array, other: Array, *factors: float) -> None:
    """Take one step with momentum, in place, on contiguous blocks of one shape."""
    loading.kernels.advance(
        *(block.reshape(-1) for block in (lagged, target, now, other)), *factors
    )


def _horner(
    left: Sequence[Array],
    right: Sequence[Array],
    factors: Any,
    width: int,
    room: int,
    first: int | None,
) -> Any:
    rows, done = len(left[0]) - 1, 0
    _require(first is None or 0 <= first <= width - rows)
    starts, columns, values = _room(rows, room + 64)
    diagonal = np.empty(0 if first is None else rows)
    while True:
        with _work(width) as work:
            given = (*left, *right, np.array(factors, float), work)
            done = loading.kernels.horner(
                *given, starts, columns, values, diagonal, first or 0, done
            )
        if done == rows:
            result = _matrix((starts, columns, values), width)
            return result if first is None else (result, diagonal)
        if len(values) >= 2**30:
            raise MemoryError("a block of a product of weights has too many entries")
        used, old = starts[done], (columns, values)
        _, columns, values = _room(0, 2 * len(values))
        columns[:used], values[:used] = old[0][:used], old[1][:used]


def polynomial(
    block: Any, matrix: Any, coefficients: Sequence[float] | Array, first: int | None = None
) -> Any:
    """Return ``block`` times the sum of two or more coefficients times the powers 0, 1, ...

    Given the number of its ``first`` row, return its part above the diagonal, and the diagonal.
    """
    degree, (inner, width) = len(coefficients) - 1, matrix.shape
    _require(block.shape[1] == inner and (inner == width or (degree, coefficients[0]) == (1, 0)))
    guess = block.nnz * matrix.nnz / inner * degree**2 / (1 if first is None else 2)
    return _horner(
        _parts(block), _parts(matrix), coefficients, width, int(min(guess, 2**23)), first
    )


def add(blocks: Sequence[Any], factors: Sequence[float] | Array) -> Any:
    """Return the sum of the factors times the blocks."""
    (rows, width), count = blocks[0].shape, len(blocks)
    _require(len(factors) == count and all(block.shape == (rows, width) for block in blocks))
    # That is a product with the blocks stacked, of a matrix that picks one row from each.
    starts = np.arange(0, rows * count + 1, count, dtype=np.uint32)
    picks = np.empty((rows, count), np.uint32)
    picks.T[:] = np.arange(rows * count, dtype=np.uint32).reshape(count, rows)
    left = (starts, picks.ravel(), np.tile(np.array(factors, float), rows))
    room = sum(block.nnz for block in blocks) + 2 * count
    return _horner(left, _stacked(blocks), (0, 1), width, room, None)


def upper_mean(a: Any, b: Any, first: int) -> tuple[Any, Array]:
    """Return the mean of two blocks, in the two parts that ``polynomial`` gives."""
    rows, width = a.shape
    _require(a.shape == b.shape and 0 <= first <= width - rows)
    result, diagonal = _room(rows, a.nnz + b.nnz), np.empty(rows)
    with _work(width) as work:
        loading.kernels.upper_mean(*_parts(a), *_parts(b), work, *result, diagonal, first)
    return _matrix(result, width), diagonal


def row_inner(a: Any, b: Any) -> Array:
    _require(a.shape == b.shape)
    result, (short, long) = np.empty(a.shape[0]), sorted((a, b), key=lambda matrix: matrix.nnz)
    with _work(a.shape[1]) as work:
        loading.kernels.row_inner(*_parts(short), *_parts(long), work, result)
    return result


def row_inner_through(left: Any, matrix: Any, right: Any) -> Array:
    _require((*left.shape, right.shape[1]) == (right.shape[0], *matrix.shape))
    result, parts = np.empty(left.shape[0]), (*_parts(left), *_parts(matrix), *_parts(right))
    with _work(right.shape[1]) as work:
        loading.kernels.row_inner_through(*parts, work, result)
    return result


def overlaps(blocks: Sequence[Any], own: Array, sizes: Array) -> Array:
    """Return own'(A o B)sizes for every pair of the blocks."""
    _require(all(block.shape == (len(own), len(sizes)) for block in blocks))
    count, result = len(blocks), np.zeros((len(blocks),) * 2)
    weights = (np.ascontiguousarray(values, float) for values in (own, sizes))
    if count == 2:  # as one error matrix has; a table repays itself only for more
        with _work(len(sizes)) as work:
            loading.kernels.two_overlaps(
                *_parts(blocks[0]), *_parts(blocks[1]), *weights, work, result
            )
    else:
        fullest = np.max(sum(np.diff(block.indptr) for block in blocks))
        table = np.zeros((count + 1, 2 * int(fullest) + 1000))
        with _work(len(sizes), np.uint32) as places:
            loading.kernels.overlaps(*_stacked(blocks), *weights, places, table, result)
    return result + np.tril(result, -1).T


def permute(matrix: Any, units: Array, places: Array, blocks: Sequence[slice]) -> Any:
    """Return a matrix with all its rows and columns in another order."""
    _require(matrix.shape == (len(units), len(places)))
    (old, *entries), (starts, *out) = _parts(matrix), _room(len(units), matrix.nnz)
    counts = np.diff(old)
    np.cumsum(counts.take(units), out=starts[1:])
    _require(starts[-1] == matrix.nnz)

    def part(rows: slice) -> None:
        own = starts[rows.start : rows.stop + 1]
        loading.kernels.permute(old.take(units[rows]), *entries, _unsigned(places), own, *out)

    thread_map(part, blocks, len(units))
    result = _matrix((starts, *out), len(units))
    result.has_sorted_indices = bool(counts.max() <= loading.kernels.SHORT_ROW)
    return result


def breadth_first(matrix: Any, start: int, directed: bool) -> Array:
    """Return the units that a sweep from ``start`` reaches, in the order that scipy gives."""
    n, back = matrix.shape[0], (np.zeros(0, np.uint32),) * 2
    if not directed:
        links = (np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr)
        other = sparse.csc_array(links, shape=matrix.shape).tocsr()
        back = (_unsigned(other.indptr), _unsigned(other.indices))
    order = np.full(n + 1, start, np.uint32)
    count = loading.kernels.sweep(*_parts(matrix)[:2], *back, np.zeros(n, np.uint8), order)
    return order[:count].view(np.int32)
