"""log|I - A| and its gradient on a large map, for A = sum c_r W_r.

Both are series in the traces tr(W_r A^k). The first few traces are exact, by sparse products that
follow paths from both ends. The whole series is probed, and the probes' known errors in those first
traces then correct it, in the proportions of a least-squares fit of the function by low powers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from . import loading
from .filter import Filter, singular_filter
from .matrices import (
    BLOCK_ROWS,
    Array,
    Matrix,
    row_block,
    row_inner,
    spaced_rows,
    threaded_product,
)
from .products import narrow_product, product_slices, row_inner_through
from .resources import thread_map
from .traces import sign_probes

# Standard deviations, so that a miss of 0.1, or of 0.02 standard errors, is a five-sigma event.
VALUE_TOLERANCE = 0.02
SLOPE_TOLERANCE = 0.004
_FIRST = 4  # probes, which also show how well each degree would fit
_MOST_DEGREE = 20
_MOST_STEPS = 10_000
_MOST_WORK = 10_000  # multiplications for each row
_PROBE_SHARE = 0.15  # the time of one in a product with dense columns, against a sparse one
_SAMPLE = 2**12  # rows


@dataclass(frozen=True)
class Series:
    """The errors are standard deviations; that of the gradient is a share of the score's own."""

    value: float
    gradient: Array
    value_error: float
    slope_error: float


@dataclass(frozen=True)
class _Plan:
    degree: int  # the highest power of A whose trace is exact
    probes: int
    fill: float  # entries in a row of the highest power that is formed
    work: float
    value_error: float
    slope_error: float
    miss: float  # the larger of the errors over its tolerance, or one


class LogSeries:
    """``radius`` bounds the spectral radius of A. A panel counts the result ``repeats`` times."""

    def __init__(self, spatial: Filter, radius: float, repeats: int = 1) -> None:
        loading.expect(spatial.spread)
        self._tolerances = VALUE_TOLERANCE / repeats, SLOPE_TOLERANCE / repeats**0.5
        self._spatial, self._radius, self._n = spatial, min(radius, 0.999), spatial.spread.shape[0]
        signs = np.random.default_rng([1999, self._n]).integers(0, 2, (self._n, _FIRST), np.int8)
        self._first, sampled = self._walk((signs - 0.5) * (2 / _FIRST**0.5), samples=True)
        self._triangle, self._rows = np.asarray(np.linalg.qr(sampled, "r")), len(sampled) / _FIRST
        self._plan = min(self._plans(), key=lambda plan: (plan.miss, plan.work))

    @property
    def is_accurate(self) -> bool:
        return self._plan.miss == 1

    @property
    def work(self) -> float:
        """The multiplications that are left to do, for each row."""
        return self._plan.work

    def evaluate(self) -> Series:
        plan, c = self._plan, self._spatial.coefficients
        more, probed = plan.probes - _FIRST, self._first * _FIRST
        for block in sign_probes(self._n, more):
            probed += more * self._walk(block, steps=len(probed))[0]
        probed /= plan.probes
        gaps = self._exact(plan) - probed[: plan.degree]
        logarithm, inverse = self._fit(plan.degree + 1, -1)[0], self._fit(plan.degree, -2)[0]
        value = logarithm[1:] @ gaps @ c - (probed @ c) @ (1 / np.arange(1, len(probed) + 1))
        gradient = -probed.sum(axis=0) - inverse @ gaps
        return Series(float(value), gradient, plan.value_error, plan.slope_error)

    def _walk(self, block: Array, steps: int = 0, samples: bool = False) -> tuple[Array, Array]:
        """Return the probed tr(W_r A^k), a row for each k, until the rest is negligible.

        The samples are some rows of each low power times the block, then of the inverse and the
        logarithm times it.
        """
        spatial, n = self._spatial, self._n
        left = np.array([(matrix.T @ block).ravel() for matrix in spatial.matrices])
        rows = spaced_rows(n, _SAMPLE if samples else 1)
        inverse = block[rows].ravel()
        powers, logarithm = [inverse], 0 * inverse
        traces, sizes = [], np.abs(spatial.coefficients)
        for k in count(1):
            traces.append(left @ block.ravel())
            block = threaded_product(spatial.spread, block)
            own = block[rows].ravel()
            inverse, logarithm = inverse + own, logarithm - own / k
            if k <= _MOST_DEGREE:
                powers.append(own)
            rest = np.max(np.abs(traces[-3:]) @ sizes) * self._radius**2 / (1 - self._radius)
            is_small = k >= 4 and 10 * rest < min(np.multiply(self._tolerances, (k, n**0.5)))
            if not rest < 1e6 * n or k > _MOST_STEPS:
                raise singular_filter()
            if k == steps or (is_small and not steps):
                break
        return np.array(traces), np.column_stack((*powers, inverse, logarithm))

    def _fit(self, size: int, target: int) -> tuple[Array, float]:
        """Fit a function by so many powers. Return the coefficients, and the rest for each row."""
        powers, values = self._triangle[:, :size], self._triangle[:, target]
        lengths = np.linalg.norm(powers, axis=0) + 1e-300
        coefficients = np.linalg.lstsq(powers / lengths, values, 1e-11)[0] / lengths
        return coefficients, float(np.sum((values - powers @ coefficients) ** 2) / self._rows)

    def _plans(self) -> Iterator[_Plan]:
        """Yield for each degree the probes that reach the tolerances, or that can be afforded."""
        spread, n, chains = self._spatial.spread, self._n, len(self._spatial.matrices)
        reach, width = spread[spaced_rows(n)], spread.nnz / n
        each, work = _PROBE_SHARE * len(self._first) * (width + chains), 0.0
        for degree in range(2, self._triangle.shape[1] - 2):
            if degree > 2:
                work += reach.nnz / reach.shape[0] * (width + chains)
            if work > _MOST_WORK:
                return
            if degree > 2 and degree % 2 == 0:
                reach = narrow_product(reach, spread)
            fill = max(reach.nnz / reach.shape[0], 1)
            value, slope = 2 * n * self._fit(degree + 1, -1)[1], self._fit(degree, -2)[1]
            wanted = max(np.divide((value, slope), np.square(self._tolerances)))
            most = min(max(_MOST_WORK - work, _MOST_WORK / 4) / each, n - 1)
            probes = max(int(np.ceil(min(wanted, most))), _FIRST)
            errors = (value / probes) ** 0.5, (slope / probes) ** 0.5
            miss = max(wanted / probes, 1.0) ** 0.5
            yield _Plan(degree, probes, fill, work + probes * each, *errors, miss)
            if wanted <= _FIRST:
                return

    def _exact(self, plan: _Plan) -> Array:
        """Return tr(W_r A^k) for each k below the degree."""
        spatial, n = self._spatial, self._n
        ahead, back = spatial.spread, spatial.oriented(True)

        def part(rows: slice) -> Array:
            fronts: list[Matrix] = [row_block(matrix, rows) for matrix in spatial.matrices]
            end = row_block(back, rows)
            traces = [[front.diagonal(rows.start).sum() for front in fronts]]
            for k in range(1, plan.degree):
                if k > 1 and k == plan.degree - 1 and k % 2 == 0:  # the last power is not formed
                    traces.append([row_inner_through(f, ahead, end).sum() for f in fronts])
                    continue
                if k > 1 and k % 2 == 0:
                    end = narrow_product(end, back)
                elif k > 1:
                    fronts = [narrow_product(front, ahead) for front in fronts]
                traces.append([row_inner(front, end).sum() for front in fronts])
            return np.array(traces)

        height = int(np.clip(2**19 / plan.fill, 1, BLOCK_ROWS))
        return np.sum(thread_map(part, product_slices(ahead, height), n), axis=0)
