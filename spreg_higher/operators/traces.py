"""Traces and diagonals of expressions in the inverse of a spatial filter.

A *statistic* is a function ``statistic(block, solve)`` whose value adds up over the columns
of ``block``, such as ``inner(block, W @ solve(block))``. Given the identity it returns an
exact trace or diagonal, and given random signs an unbiased estimate of it.

For large n the inverse is split into a low polynomial in the weights, whose statistic is exact
by sparse products, and a remainder that is probed. The polynomial is the least-squares fit to
the inverse. It leaves far less to chance than the truncated power series does when the
coefficients are near the edge of stability.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import Protocol

import numpy as np
from scipy import sparse

from ..progress import step
from ..spreg_bridge import inverse_of
from . import loading
from .filter import MOMENTUM_FROM, Filter, singular_filter
from .matrices import (
    BLOCK_ROWS,
    Array,
    Matrix,
    dense,
    is_dense,
    over_blocks,
    spaced_rows,
    threaded_product,
    times,
)
from .products import narrow_product, polynomial_product, product_slices, row_inner_through
from .resources import thread_map

EXACT_UP_TO = 2000
_INVERT_UP_TO = 2000  # beyond this only dense weights are exact, and factors take less memory
_SEED = 2008
_BLOCK = 2**21  # entries in one dense block of probes
_WIDE_BLOCK = 2**23  # the same where up to eight columns, whose products are twice as cheap, fit
_SPARSE_BLOCK = 2**22  # entries in one sparse block
_FEWEST = 4
_MAX_DEGREE = 6
_MAX_SPARSE_WORK = 3e8  # entries in the highest exact power


class Solve(Protocol):
    def __call__(self, values: Matrix, transposed: bool = False) -> Matrix: ...


Statistic = Callable[[Matrix, Solve], Array]


@dataclass(frozen=True)
class Traces:
    """A statistic's value, with the number of probes (0 if exact) and their error.

    ``error`` is the standard deviation of the error in a trace tr(G), as a share of the
    standard deviation of the quadratic form e'Ge that it centres.
    """

    value: Array
    probes: int = 0
    error: float = 0.0


def sign_probes(n: int, count: int, rows: int = 0) -> Iterator[Array]:
    """Yield blocks P of n rows whose P P' sum to the identity, in expectation if count < n.

    ``rows`` is the height of the caller's work arrays, if greater than n.
    """
    height = max(n, rows)
    width = max(1, _BLOCK // height, min(8, _WIDE_BLOCK // height))
    generator = np.random.default_rng([_SEED, n])
    for start in range(0, min(count, n), width):
        size = min(width, min(count, n) - start)
        if count >= n:
            yield np.eye(n, size, -start)
        else:
            yield (generator.integers(0, 2, (n, size), dtype=np.int8) - 0.5) * (2 / count**0.5)


def probe_count(n: int, rows: int = 0) -> int:
    """Return how many probes give a sum of squares to about half a percent; n if exact."""
    rows = max(n, rows)
    return n if n <= 32 or n * rows <= 2**20 else max(32, 2**19 // rows)


def inverse_traces(
    spatial: Filter,
    statistic: Statistic,
    tolerance: float | None,
    exact: Callable[["Polynomial"], Array] | None = None,
    probe_cost: float = 2,
) -> Traces:
    """Evaluate a statistic of the inverse of ``spatial``: exactly if small, else by probes.

    ``tolerance`` is the ``Traces.error`` to aim for. None asks for plain probes, which serve
    quantities that need relative accuracy only, such as variances and derivatives. ``exact``
    is a faster way to the statistic of a polynomial than passing it the identity. One probe takes
    as long as ``probe_cost`` entries a row of that exact part.
    """
    step("traces")
    n = spatial.spread.shape[0]
    if n <= EXACT_UP_TO or is_dense(spatial.spread):
        exactly = _exact_solve(spatial)
        return Traces(_total(statistic(block, exactly) for block in sign_probes(n, n)))
    loading.expect(spatial.spread)
    # Even if all of a solve's error fell on the trace, it would stay below the probes' own.
    rough = spatial.rough(
        min(tolerance / n**0.5, max(tolerance / 1000, 1e-5)) if tolerance else 1e-4
    )
    solve = rough.solve
    if tolerance is None:
        count = max(1, 2**20 // n)
        return Traces(_total(statistic(block, solve) for block in sign_probes(n, count)), count)

    polynomial, count, error = _plan(spatial, solve, tolerance, probe_cost)

    def remainder(block: Array) -> Array:
        guesses: deque[Array] = deque()

        def guess(values: Array, transposed: bool = False) -> Array:
            guesses.append(polynomial(values, transposed))
            return guesses[-1]

        # The statistic asks for the same solves again, and each starts from its first answer.
        def refine(values: Array, transposed: bool = False) -> Array:
            return rough.solve(values, transposed, guesses.popleft())

        known = statistic(block, guess)
        return statistic(block, refine) - known

    value = polynomial.exact(statistic) if exact is None else exact(polynomial)
    blocks, together = sign_probes(n, count), 1 if n >= MOMENTUM_FROM else 2
    # A large solve has threads of its own; smaller ones go two at a time.
    while some := list(islice(blocks, together)):
        value = value + _total(thread_map(remainder, some, n))
    return Traces(value, count, error)


def _exact_solve(spatial: Filter) -> Solve:
    """Return products with the whole inverse on a small map, and otherwise with its factors."""
    spread = dense(spatial.spread)
    if len(spread) > _INVERT_UP_TO:
        return Filter([spread], [1.0], direct=True).solve
    try:
        inverse = inverse_of(np.eye(len(spread)) - spread)
    except np.linalg.LinAlgError:
        raise singular_filter() from None

    def solve(values: Matrix, transposed: bool = False) -> Matrix:
        return (inverse.T if transposed else inverse) @ values

    return solve


def _total(parts: Iterable[Array]) -> Array:
    return reduce(np.add, parts)


class Polynomial:
    """A polynomial in a filter's sparse ``spread``, standing in for the filter's inverse."""

    def __init__(self, spatial: Filter, coefficients: Array, fill: float) -> None:
        self._spatial, self._coefficients, self._fill = spatial, coefficients, fill
        self._n = spatial.spread.shape[0]

    def __call__(self, values: Matrix, transposed: bool = False) -> Matrix:
        if not is_dense(values):  # as rows, a sparse block visits only the rows that it reaches
            return self.after(values.T.tocsr(), not transposed).T
        spread, total = self._spatial.oriented(transposed), np.empty(values.shape)
        last = np.multiply(self._coefficients[-1], values, order="C")

        def advance(coefficient: float, rows: slice) -> None:
            np.multiply(coefficient, values[rows], out=total[rows])
            times(spread, rows, last, total[rows], adds=True)

        for coefficient in self._coefficients[-2::-1]:
            over_blocks(partial(advance, coefficient), self._n)
            last, total = total, last
        return last

    def after(self, block: Matrix, transposed: bool = False) -> Matrix:
        """Return some sparse rows times the polynomial, or times its transpose."""
        return polynomial_product(block, self._spatial.oriented(transposed), self._coefficients)

    def rows(self, rows: slice, transposed: bool = False) -> Matrix:
        """Return some of its rows, or some of its columns as rows."""
        return self.after(self._eye(rows), transposed)

    def _eye(self, rows: slice) -> Matrix:
        units = np.arange(rows.start, rows.stop + 1, dtype=self._spatial.spread.indices.dtype)
        entries = (np.ones(len(units) - 1), units[:-1], units - units[0])
        return sparse.csr_array(entries, shape=(len(units) - 1, self._n))

    def diagonals(self, rows: slice, blocks: Sequence[Matrix], transposed: bool = False) -> Array:
        """Return, for these rows of each of some matrices, the diagonal of it times the polynomial.

        Paths from a unit back to itself are followed from both ends, since high powers are full.
        """
        ahead, back = self._spatial.oriented(transposed), self._spatial.oriented(not transposed)
        eye, degree = self._eye(rows), len(self._coefficients) - 1
        split = min(degree, max(1, degree // 2))
        low, high = np.split(self._coefficients, [split])
        result = np.array([self._coefficients[0] * b.diagonal(rows.start) for b in blocks])
        if split:
            far = polynomial_product(eye, back, high)
            for total, block in zip(result, blocks):
                for coefficient in low[1:]:
                    block = narrow_product(block, ahead)
                    total += coefficient * block.diagonal(rows.start)
                total += row_inner_through(block, ahead, far)
        return result

    def over_rows(self, function: Callable[[slice], Array]) -> list[Array]:
        """Call a function on each block of rows, of a size at which ``rows`` stays small."""
        self._spatial.oriented(True)  # or each thread would build its own
        height = int(np.clip(_SPARSE_BLOCK / 8 / self._fill, 1, min(BLOCK_ROWS, self._n / 2)))
        return thread_map(function, product_slices(self._spatial.spread, height), self._n)

    def exact(self, statistic: Statistic) -> Array:
        n = self._n
        width = min(max(int(_SPARSE_BLOCK / self._fill), n // 64, 1), (n + 1) // 2)

        def part(starts: range) -> Array:
            columns = (sparse.eye_array(n, min(width, n - s), k=-s, format="csr") for s in starts)
            return _total(statistic(block, self) for block in columns)

        starts = range(0, n, width)
        self._spatial.oriented(True)
        return _total(thread_map(part, [starts[::2], starts[1::2]], n))


def _plan(
    spatial: Filter, solve: Solve, tolerance: float, probe_cost: float
) -> tuple[Polynomial, int, float]:
    """Choose the degree and the number of probes that reach ``tolerance`` most cheaply."""
    spread = spatial.spread
    n = spread.shape[0]
    power = np.random.default_rng(_SEED).choice([-1.0, 1.0], (n, max(1, 2**15 // n)))

    def lags(values: Array) -> Array:
        return np.array([threaded_product(matrix, values).ravel() for matrix in spatial.matrices]).T

    # The fit is to each G_r = W_r S^-1. They are made orthonormal first, since their small
    # differences are what tells the coefficients apart.
    target = lags(solve(power))
    whiten = np.linalg.inv(np.linalg.cholesky(target.T @ target).T)
    target = (target @ whiten).ravel()
    most = min(max(64, 2**26 // n), n - 1)
    reach, columns = spread[spaced_rows(n)], []
    plans: list[tuple[tuple[float, float], Polynomial, int, float]] = []
    products, whole = np.zeros((_MAX_DEGREE + 2,) * 2), float(target @ target)
    for degree in range(_MAX_DEGREE + 1):
        fill = max(reach.nnz / reach.shape[0], 1)
        if plans and fill * n > _MAX_SPARSE_WORK:
            break
        columns.append((lags(power) @ whiten).ravel())
        own = slice(degree + 1)
        products[degree, own] = products[own, degree] = [columns[-1] @ other for other in columns]
        products[-1, degree] = columns[-1] @ target
        gram, crossed = products[own, own], products[-1, own]
        lengths = np.sqrt(np.diag(gram)) + 1e-300
        coefficients = (
            np.linalg.lstsq(gram / np.outer(lengths, lengths), crossed / lengths, 1e-14)[0]
            / lengths
        )
        share = max(whole - float(crossed @ coefficients), 0)
        count = int(np.clip(np.ceil(share / tolerance**2), _FEWEST, most))
        error = float(np.sqrt(share / count))
        rank = (max(error, tolerance), probe_cost * count + fill)
        plans.append((rank, Polynomial(spatial, coefficients, fill), count, error))
        if count == _FEWEST:
            break
        reach, power = narrow_product(reach, spread), threaded_product(spread, power)
    return min(plans, key=lambda plan: plan[0])[1:]
