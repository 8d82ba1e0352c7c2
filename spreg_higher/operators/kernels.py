"""Loops over CSR arrays, which numba compiles. Only ``compiled`` imports this module.

A matrix is three arguments: where its rows start, their columns, and their values. Indices are
unsigned, which spares a test for negative ones. The rows of a map are short and uneven, so the
loops avoid branches: they always write, and move on only if the entry counts.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import boolean, float64, int64, uint8, uint32
from numpy.typing import NDArray

Array = NDArray[Any]
signed: Any = np.int64
u: Any = np.uint64

SHORT_ROW = 32  # entries, up to which sorting by counting is the faster


def _given(kind: Any, dimensions: int = 1) -> Any:
    return numba.types.Array(kind, dimensions, "C", readonly=True)


_INDICES, _VALUES = _given(uint32), _given(float64)
_MATRIX = (_INDICES, _INDICES, _VALUES)
_RESULT = (uint32[::1], uint32[::1], float64[::1])


def _kernel(*types: Any, reorder: bool = False) -> Callable[[Any], Any]:
    """Compile now, or load what an earlier process compiled. ``reorder`` lets sums use SIMD."""
    flags = {"contract", "reassoc"} if reorder else {"contract"}
    return numba.njit([types], nogil=True, cache=True, fastmath=flags, error_model="numpy")


@_kernel(*_MATRIX, _given(float64, 2), float64[:, :], float64, boolean)
def times(
    starts: Array, columns: Array, values: Array, x: Array, out: Array, factor: float, adds: bool
) -> None:
    """Put a multiple of the matrix times x in ``out``, or add it to what is there."""
    rows, width = out.shape

    def put(i: int, c: Any, total: float) -> None:
        out[i, c] = out[i, c] + factor * total if adds else factor * total

    if width == 1:
        for i in range(rows):
            s0 = 0.0
            for e in range(starts[i], starts[i + 1]):
                s0 += values[u(e)] * x[columns[u(e)], 0]
            put(i, 0, s0)
        return
    last = width - 1
    for i in range(rows):
        # The sums of five columns stay in registers. Past the last column, that one stands in.
        for c in range(0, width, 5):
            c0, c1, c2 = u(c), u(min(c + 1, last)), u(min(c + 2, last))
            c3, c4 = u(min(c + 3, last)), u(min(c + 4, last))
            s0 = s1 = s2 = s3 = s4 = 0.0
            for e in range(starts[i], starts[i + 1]):
                value, j = values[u(e)], columns[u(e)]
                s0 += value * x[j, c0]
                s1 += value * x[j, c1]
                s2 += value * x[j, c2]
                s3 += value * x[j, c3]
                s4 += value * x[j, c4]
            put(i, c0, s0)
            if c + 1 < width:
                put(i, c1, s1)
            if c + 2 < width:
                put(i, c2, s2)
            if c + 3 < width:
                put(i, c3, s3)
            if c + 4 < width:
                put(i, c4, s4)


@_kernel(*_MATRIX, _VALUES, float64[::1])
def both_ways(starts: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    """Add to ``out`` both the matrix and its transpose times the vector x."""
    for i in range(len(out)):
        own, total = x[i], 0.0
        for e in range(starts[i], starts[i + 1]):
            value, j = values[u(e)], columns[u(e)]
            total += value * x[j]
            out[j] += value * own
        out[i] += total


@_kernel(float64[::1], _VALUES, _VALUES, float64[::1], float64, float64)
def advance(
    lagged: Array, target: Array, now: Array, other: Array, step: float, push: float
) -> None:
    """Turn ``lagged`` into the residual, and ``other`` from the last iterate into the next."""
    for i in range(len(now)):
        residual = lagged[i] + target[i] - now[i]
        lagged[i] = residual
        other[i] = now[i] + step * residual + push * (now[i] - other[i])


@_kernel(*_MATRIX, *_MATRIX, _VALUES, uint32[::1], *_RESULT, float64[::1], int64, int64)
def horner(
    left_starts: Array,
    left_columns: Array,
    left_values: Array,
    starts: Array,
    columns: Array,
    values: Array,
    coefficients: Array,
    places: Array,
    out_starts: Array,
    out_columns: Array,
    out_values: Array,
    diagonal: Array,
    shift: int,
    first: int,
) -> int:
    """Multiply rows by a polynomial in a matrix, from row ``first`` until the room runs out.

    Return the row reached. ``places`` tells where each column of the row in hand is stored, and
    ends with a bound on itself. If there is a ``diagonal``, the result keeps only what lies above
    it, and row 0 is row ``shift`` of the whole.
    """
    room, degree = len(out_columns) - 1, len(coefficients) - 1
    origin = signed(places[-1]) + 1  # places only grow, so earlier ones need no clearing
    for i in range(first, len(left_starts) - 1):
        base, low, high = signed(out_starts[i]), signed(left_starts[i]), signed(left_starts[i + 1])
        end = base + high - low
        if end > room:
            return i
        for e in range(low, high):
            out_columns[u(base + e - low)] = left_columns[u(e)]
            out_values[u(base + e - low)] = coefficients[degree] * left_values[u(e)]
        for power in range(degree - 1, -1, -1):
            top, own = end, 0.0  # this step's entries are listed after those of the last
            floor = shift + i if len(diagonal) and not power else -1
            for s in range(base, end + (coefficients[power] != 0)):
                if s < end:
                    k, factor = out_columns[u(s)], out_values[u(s)]
                    begin, stop = signed(starts[k]), signed(starts[k + u(1)])
                else:
                    begin, stop, factor = low, high, coefficients[power]
                if top + stop - begin > room:
                    places[-1] = origin + top - end
                    return i
                for e in range(begin, stop):
                    j = columns[u(e)] if s < end else left_columns[u(e)]
                    value = factor * (values[u(e)] if s < end else left_values[u(e)])
                    own += value if j == floor else 0.0
                    place = signed(places[j]) - origin + end
                    is_new, out_values[u(top)] = place < end, 0.0
                    place = top if is_new else place
                    out_columns[u(top)] = j
                    out_values[u(place)] += value
                    places[j] = place - end + origin if j > floor else 0
                    top += is_new & (j > floor)
            for s in range(top - end):
                out_columns[u(base + s)] = out_columns[u(end + s)]
                out_values[u(base + s)] = out_values[u(end + s)]
            origin, end = origin + top - end, base + top - end
            places[-1] = origin
            if floor >= 0:
                diagonal[i] = own
        out_starts[i + 1] = end
    return len(left_starts) - 1


@_kernel(*_MATRIX, *_MATRIX, float64[::1], float64[::1])
def row_inner(
    left_starts: Array,
    left_columns: Array,
    left_values: Array,
    starts: Array,
    columns: Array,
    values: Array,
    work: Array,
    out: Array,
) -> None:
    """Set ``out`` to the inner products of two matrices' rows. ``work`` is a row of zeros."""
    for i in range(len(out)):
        for e in range(left_starts[i], left_starts[i + 1]):
            work[left_columns[u(e)]] += left_values[u(e)]
        total = 0.0
        for e in range(starts[i], starts[i + 1]):
            total += values[u(e)] * work[columns[u(e)]]
        out[i] = total
        for e in range(left_starts[i], left_starts[i + 1]):
            work[left_columns[u(e)]] = 0.0


@_kernel(*_MATRIX, *_MATRIX, *_MATRIX, float64[::1], float64[::1])
def row_inner_through(
    left_starts: Array,
    left_columns: Array,
    left_values: Array,
    starts: Array,
    columns: Array,
    values: Array,
    right_starts: Array,
    right_columns: Array,
    right_values: Array,
    work: Array,
    out: Array,
) -> None:
    """Set ``out`` to the diagonal of L M R', without forming L M. ``work`` is a row of zeros."""
    for i in range(len(out)):
        for e in range(right_starts[i], right_starts[i + 1]):
            work[right_columns[u(e)]] += right_values[u(e)]
        total = 0.0
        for s in range(left_starts[i], left_starts[i + 1]):
            k, part = left_columns[u(s)], 0.0
            for e in range(starts[k], starts[k + u(1)]):
                part += values[u(e)] * work[columns[u(e)]]
            total += left_values[u(s)] * part
        out[i] = total
        for e in range(right_starts[i], right_starts[i + 1]):
            work[right_columns[u(e)]] = 0.0


@_kernel(*_MATRIX, _VALUES, _VALUES, uint32[::1], float64[:, ::1], float64[:, ::1], reorder=True)
def overlaps(
    starts: Array,
    columns: Array,
    values: Array,
    own: Array,
    sizes: Array,
    places: Array,
    table: Array,
    out: Array,
) -> None:
    """Add own'(A o B)sizes to the lower triangle of ``out``, for each pair of stacked blocks.

    Each link gets a column of ``table``, whose last row holds its weight. The table starts as
    zeros, and must have room for twice the links of any row. ``places`` is as in ``horner``.
    """
    count, rows, room = len(out), len(own), table.shape[1]
    origin = top = signed(places[-1]) + 1
    for i in range(rows):
        base = top
        for a in range(count):
            for e in range(starts[a * rows + i], starts[a * rows + i + 1]):
                j = columns[u(e)]
                place = signed(places[j])
                is_new = place < base
                place += is_new * (top - place)
                top += is_new
                places[j] = place
                table[a, u(place - origin)] += values[u(e)]
                table[count, u(place - origin)] = own[i] * sizes[j]
        if 2 * (top - origin) > room or i == rows - 1:
            for a in range(count):
                for b in range(a + 1):
                    total = 0.0
                    for s in range(top - origin):
                        total += table[a, s] * table[b, s] * table[count, s]
                    out[a, b] += total
            for a in range(count):
                for s in range(top - origin):
                    table[a, s] = 0.0
            origin = places[-1] = top


@_kernel(*_MATRIX, _INDICES, _INDICES, uint32[::1], float64[::1])
def permute(
    sources: Array,
    columns: Array,
    values: Array,
    places: Array,
    starts: Array,
    out_columns: Array,
    out_values: Array,
) -> None:
    """Copy rows that begin at ``sources`` to ``starts``, with their columns moved to ``places``.

    Short rows are sorted too. The loops are apart so that their scattered reads can overlap.
    """
    for i in range(len(sources)):
        for e in range(starts[i], starts[i + 1]):
            source = u(signed(sources[i]) + e - signed(starts[i]))
            out_columns[u(e)], out_values[u(e)] = columns[source], values[source]
    for e in range(starts[0], starts[-1]):
        out_columns[u(e)] = places[out_columns[u(e)]]
    keys, held = np.empty(SHORT_ROW, np.int64), np.empty(SHORT_ROW)
    for i in range(len(sources)):
        base, count = signed(starts[i]), signed(starts[i + 1]) - signed(starts[i])
        if count <= SHORT_ROW:
            for a in range(count):
                keys[a] = signed(out_columns[u(base + a)]) * SHORT_ROW + a
                held[a] = out_values[u(base + a)]
            for a in range(count):
                rank = base
                for b in range(count):
                    rank += keys[b] < keys[a]
                out_columns[u(rank)], out_values[u(rank)] = keys[a] // SHORT_ROW, held[a]


@_kernel(_INDICES, _INDICES, _INDICES, _INDICES, uint8[::1], uint32[::1])
def sweep(
    starts: Array,
    columns: Array,
    back_starts: Array,
    back_columns: Array,
    is_seen: Array,
    order: Array,
) -> int:
    """Visit units breadth first from ``order[0]``, and return how many were reached.

    ``order`` has one place to spare. ``back`` is the transpose, or empty to follow links one way.
    """
    done, end, touched = 0, 1, 0
    last, has_back = len(columns) - 1, len(back_columns) > 0
    is_seen[order[0]] = 1
    while done < end and last >= 0:
        stop = min(done + 256, end)
        # Reads that do not wait for each other bring these rows into the cache together.
        for s in range(done, stop):
            touched ^= columns[u(min(signed(starts[order[s]]), last))]
            if has_back:
                touched ^= back_columns[u(min(signed(back_starts[order[s]]), last))]
        for s in range(done, stop):
            for e in range(starts[order[s]], starts[order[s] + u(1)]):
                j = order[u(end)] = columns[u(e)]
                end += is_seen[j] == 0
                is_seen[j] = 1
            if has_back:
                for e in range(back_starts[order[s]], back_starts[order[s] + u(1)]):
                    j = order[u(end)] = back_columns[u(e)]
                    end += is_seen[j] == 0
                    is_seen[j] = 1
        done = stop
    order[end] = touched  # a result, or the compiler would drop those reads
    return end
