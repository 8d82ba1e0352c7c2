"""Loops over CSR arrays, which numba compiles. Only ``loading`` imports this module.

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
_WIDEST = 8  # columns in one set


def _given(kind: Any, dimensions: int = 1) -> Any:
    return numba.types.Array(kind, dimensions, "C", readonly=True)


_INDICES, _VALUES = _given(uint32), _given(float64)
_MATRIX = (_INDICES, _INDICES, _VALUES)
_RESULT = (uint32[::1], uint32[::1], float64[::1])


def _kernel(*types: Any, reorder: bool = False) -> Callable[[Any], Any]:
    """Compile now, or load what an earlier process compiled. ``reorder`` lets sums use SIMD."""
    flags = {"contract", "reassoc"} if reorder else {"contract"}
    return numba.njit([types], nogil=True, cache=True, fastmath=flags, error_model="numpy")


def _times(count: int) -> Any:
    """Compile the product with sets of this many columns, whose sums then stay in registers."""

    @_kernel(*_MATRIX, _given(float64, 2), int64, float64[:, :], float64, boolean)
    def times(
        starts: Array,
        columns: Array,
        values: Array,
        x: Array,
        first: int,
        out: Array,
        factor: float,
        adds: bool,
    ) -> None:
        """Put a multiple of the matrix times x in ``out``, or add it to what is there.

        That is done for as many whole sets of columns as there are from column ``first``.
        """
        sets = (out.shape[1] - first) // count if count == _WIDEST else 1
        for i in range(len(out)):
            for done in range(sets):
                c = first + count * done
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
                for e in range(starts[i], starts[i + 1]):
                    value, j = values[u(e)], columns[u(e)]
                    s0 += value * x[j, u(c)]
                    s1 += value * x[j, u(c + 1)] if count > 1 else 0.0
                    s2 += value * x[j, u(c + 2)] if count > 2 else 0.0
                    s3 += value * x[j, u(c + 3)] if count > 3 else 0.0
                    s4 += value * x[j, u(c + 4)] if count > 4 else 0.0
                    s5 += value * x[j, u(c + 5)] if count > 5 else 0.0
                    s6 += value * x[j, u(c + 6)] if count > 6 else 0.0
                    s7 += value * x[j, u(c + 7)] if count > 7 else 0.0
                sums = (s0, s1, s2, s3, s4, s5, s6, s7)
                for k in range(count):
                    total = factor * sums[k]
                    out[i, u(c + k)] = out[i, u(c + k)] + total if adds else total

    return times


TIMES = tuple(map(_times, range(1, _WIDEST + 1)))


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


@_kernel(*_MATRIX, *_MATRIX, _VALUES, float64[::1], *_RESULT, float64[::1], int64, int64)
def horner(
    left_starts: Array,
    left_columns: Array,
    left_values: Array,
    starts: Array,
    columns: Array,
    values: Array,
    coefficients: Array,
    work: Array,
    out_starts: Array,
    out_columns: Array,
    out_values: Array,
    diagonal: Array,
    shift: int,
    first: int,
) -> int:
    """Multiply rows by a polynomial in a matrix, from row ``first`` until the room runs out.

    Return the row reached. ``work`` is a row of zeros, and is left so. If there is a ``diagonal``,
    the result keeps only what lies above it, and row 0 is row ``shift`` of the whole.
    """
    room, degree = len(out_columns) - 1, len(coefficients) - 1

    def gain(j: Any, value: float, top: Any) -> Any:
        """Add to a cell, and list it if it was zero. A cell that is listed twice is read once."""
        old = work[j]
        work[j], out_columns[top] = old + value, j
        return top + u(old == 0)

    for i in range(first, len(left_starts) - 1):
        base, low, high = u(out_starts[i]), u(left_starts[i]), u(left_starts[i + 1])
        end = base + high - low
        if end + high - low > room:
            return i
        for e in range(low, high):
            out_columns[base + e - low] = left_columns[e]
            out_values[base + e - low] = coefficients[degree] * left_values[e]
        for power in range(degree - 1, -1, -1):
            top = end  # this step's cells are listed after those of the last
            for s in range(base, end):
                k, factor = out_columns[s], out_values[s]
                begin, stop = u(starts[k]), u(starts[k + u(1)])
                if top + (stop - begin) + (high - low) > room:
                    for cell in range(end, top):
                        work[out_columns[cell]] = 0.0
                    return i
                for e in range(begin, stop):
                    top = gain(columns[e], factor * values[e], top)
            if coefficients[power]:
                for e in range(low, high):
                    top = gain(left_columns[e], coefficients[power] * left_values[e], top)
            floor = shift + i if len(diagonal) and not power else -1
            if floor >= 0:
                diagonal[i] = work[u(floor)]
            listed, end = end, base
            for s in range(listed, top):
                j = out_columns[end] = out_columns[s]
                value = out_values[end] = work[j]
                work[j] = 0.0
                end += u((j > floor) & (value != 0))
        out_starts[i + 1] = end
    return len(left_starts) - 1


@_kernel(*_MATRIX, *_MATRIX, float64[::1], *_RESULT, float64[::1], int64)
def upper_mean(
    left_starts: Array,
    left_columns: Array,
    left_values: Array,
    starts: Array,
    columns: Array,
    values: Array,
    work: Array,
    out_starts: Array,
    out_columns: Array,
    out_values: Array,
    diagonal: Array,
    shift: int,
) -> None:
    """Average two blocks, and keep what ``horner`` keeps when it is given a ``diagonal``."""
    end = u(0)
    for i in range(len(diagonal)):
        base = top = end
        for e in range(left_starts[i], left_starts[i + 1]):
            j = out_columns[top] = left_columns[u(e)]
            work[j] += left_values[u(e)]
            top += u(1)
        for e in range(starts[i], starts[i + 1]):
            j = out_columns[top] = columns[u(e)]
            work[j] += values[u(e)]
            top += u(1)
        diagonal[i] = work[u(shift + i)] / 2
        for s in range(base, top):
            j = out_columns[end] = out_columns[s]
            value = out_values[end] = work[j] / 2
            work[j] = 0.0
            end += u((j > shift + i) & (value != 0))
        out_starts[i + 1] = end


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
    zeros, and must have room for twice the links of any row. ``places`` tells where each link of
    the row in hand is, and ends with a bound on itself: it only grows, so it needs no clearing.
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


@_kernel(*_MATRIX, *_MATRIX, _VALUES, _VALUES, float64[::1], float64[:, ::1])
def two_overlaps(
    left_starts: Array,
    left_columns: Array,
    left_values: Array,
    starts: Array,
    columns: Array,
    values: Array,
    own: Array,
    sizes: Array,
    work: Array,
    out: Array,
) -> None:
    """Do what ``overlaps`` does, for two blocks that repeat no link. ``work`` is a row of zeros."""
    for i in range(len(own)):
        first = crossed = second = 0.0
        for e in range(starts[i], starts[i + 1]):
            value, j = values[u(e)], columns[u(e)]
            work[j] = value
            second += value * value * sizes[j]
        for e in range(left_starts[i], left_starts[i + 1]):
            value, j = left_values[u(e)], left_columns[u(e)]
            first += value * value * sizes[j]
            crossed += value * work[j] * sizes[j]
        for e in range(starts[i], starts[i + 1]):
            work[columns[u(e)]] = 0.0
        out[0, 0] += own[i] * first
        out[1, 0] += own[i] * crossed
        out[1, 1] += own[i] * second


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
    keys, held = np.empty(SHORT_ROW + 8, np.int64), np.empty(SHORT_ROW)
    for i in range(len(sources)):
        base, count = signed(starts[i]), signed(starts[i + 1]) - signed(starts[i])
        if count <= SHORT_ROW:
            for a in range(count):
                keys[a] = signed(out_columns[u(base + a)]) * SHORT_ROW + a
                held[a] = out_values[u(base + a)]
            for b in range(8):  # whole eights are compared, as one instruction can
                keys[u(count + b)] = 2**62
            for a in range(count):
                key, rank, first = keys[a], base, 0
                while first < count:
                    for b in range(8):
                        rank += keys[u(first + b)] < key
                    first += 8
                out_columns[u(rank)], out_values[u(rank)] = u(key) // u(SHORT_ROW), held[a]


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
