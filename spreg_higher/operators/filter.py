"""The spatial filter I - sum c_r W_r."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, lgmres, splu

from ..errors import EstimationError
from .matrices import (
    BLOCK_ROWS,
    Array,
    Matrix,
    by_unit,
    column_norms,
    combine,
    dense,
    identity,
    is_dense,
    lag,
    over_blocks,
    remembered,
    times,
    transpose,
)
from .momentum import Momentum
from .similarity import original

MOMENTUM_FROM = 50_000  # rows; below that its set-up costs more than it saves
_FACTORISE_UP_TO = 300
_SPLIT_FROM = 2**18  # entries; larger products go by blocks of rows, on threads and in cache

_kept_transpose = remembered(transpose)


class Filter:
    """Apply and invert I - sum c_r W_r on rows, as ``lag`` does.

    ``direct`` asks for a factorisation at any size. Otherwise large systems are solved by
    iteration to the relative residual ``tolerance``, because the fill-in of a
    factorisation is unbounded on graphs that are not maps.
    """

    def __init__(
        self,
        matrices: Sequence[Matrix],
        coefficients: Any,
        *,
        direct: bool = False,
        tolerance: float = 1e-12,
    ) -> None:
        self.matrices = tuple(matrices)
        self.coefficients = np.asarray(coefficients, dtype=float)
        self._direct = direct
        self.tolerance = tolerance
        self._momentum: dict[bool, Momentum] = {}

    @cached_property
    def spread(self) -> Matrix:
        """The matrix sum c_r W_r."""
        return combine(self.matrices, self.coefficients)

    def oriented(self, transposed: bool) -> Matrix:
        """Return ``spread`` or its transpose, which lives as long as it does."""
        return _kept_transpose(self.spread) if transposed else self.spread

    def rough(self, tolerance: float) -> "Filter":
        """Return the same filter with another tolerance, sharing what was built for it."""
        other = copy(self)
        other._direct = False
        other.tolerance = tolerance
        return other

    def merged(self) -> "Filter":
        """Return the same filter as one matrix, sharing what was built for it."""
        other = copy(self)
        other.matrices, other.coefficients = (self.spread,), np.ones(1)
        other.spread = self.spread
        return other

    def unweighted(self) -> "Filter":
        """Return the filter on the user's scale, which has the same traces and diagonals."""
        matrices = tuple(map(original, self.matrices))
        if all(a is b for a, b in zip(matrices, self.matrices)):
            return self
        return Filter(matrices, self.coefficients, direct=self._direct, tolerance=self.tolerance)

    def matrix(self, n: int) -> Matrix:
        """Return the filter itself as a matrix."""
        return identity(n) - self.spread if self.matrices else identity(n)

    def apply(self, values: Array, transposed: bool = False) -> Array:
        if not self.coefficients.any():
            return values
        size = self.matrices[0].shape[0]
        if transposed or values.size < _SPLIT_FROM or any(map(is_dense, self.matrices)):
            result = values
            for coefficient, matrix in self._terms():
                lagged = lag(matrix.T if transposed else matrix, values)
                lagged *= -coefficient
                result = np.add(result, lagged, out=lagged)
            return result
        flat = by_unit(np.ascontiguousarray(values), size)
        result = np.empty(flat.shape)

        def part(rows: slice) -> None:
            result[rows] = flat[rows]
            for coefficient, matrix in self._terms():
                times(matrix, rows, flat, result[rows], -coefficient, adds=True)

        over_blocks(part, size, 4 * BLOCK_ROWS // min(flat.shape[1], 4))
        return result.reshape(values.shape)

    def _terms(self) -> list[tuple[float, Matrix]]:
        """The sum as one matrix if a solve has built it; a few products do not repay that."""
        if "spread" in vars(self):
            return [(1.0, self.spread)]
        return list(zip(self.coefficients, self.matrices))

    def solve(self, values: Array, transposed: bool = False, start: Array | None = None) -> Array:
        """Return the inverse times ``values``. A guess at it, ``start``, may be overwritten."""
        if not self.matrices or not values.size:
            return values
        flat = by_unit(values, self.matrices[0].shape[0])
        many = is_dense(self.spread) and flat.shape[1] > len(flat) / 100
        solution = None
        if not (self._direct or many or len(flat) <= _FACTORISE_UP_TO):
            solution = self._iterate(flat, transposed, start)
        if solution is None:
            solution = self._substitute(flat, transposed)
        if not np.isfinite(solution).all():
            raise singular_filter()
        return solution.reshape(values.shape)

    @cached_property
    def _factors(self) -> Any:
        square = self.matrix(self.spread.shape[0])
        if is_dense(square) or square.shape[0] <= _FACTORISE_UP_TO:
            return linalg.lu_factor(dense(square), check_finite=False)
        try:
            return splu(sparse.csc_array(square))
        except RuntimeError as error:
            raise singular_filter() from error

    def _substitute(self, flat: Array, transposed: bool) -> Array:
        if isinstance(self._factors, tuple):
            solution = linalg.lu_solve(self._factors, flat, int(transposed), check_finite=False)
        else:
            solution = self._factors.solve(flat, "T" if transposed else "N")
        return np.ascontiguousarray(solution)

    def _iterate(self, flat: Array, transposed: bool, start: Array | None) -> Array | None:
        """Solve for all columns as one system; each is scaled so that all are equally exact."""
        if len(flat) >= MOMENTUM_FROM and not is_dense(self.spread):
            if transposed not in self._momentum:
                self._momentum[transposed] = Momentum(self.oriented(transposed))
            solution = self._momentum[transposed].solve(flat, self.tolerance, start)
            if solution is not None:
                return solution
        norms = column_norms(flat)
        norms[norms == 0] = 1
        target = (flat / norms).ravel()

        def multiply(vector: Array) -> Array:
            return self.apply(vector.reshape(flat.shape), transposed).ravel()

        system = LinearOperator((flat.size, flat.size), multiply, dtype=float)
        for method, steps in ((bicgstab, 1000), (lgmres, 100)):
            solution, failed = method(system, target, rtol=self.tolerance, maxiter=steps)
            # BiCGSTAB judges itself by a recurrence that can drift from the true residual.
            residual = np.linalg.norm(system @ solution - target)
            if not failed and residual <= 100 * self.tolerance * np.linalg.norm(target):
                return solution.reshape(flat.shape) * norms
        return None


def singular_filter() -> EstimationError:
    return EstimationError(
        "The spatial filter is singular at these coefficients, so the process has no "
        "equilibrium. Check the scale of the weights, or use fewer matrices."
    )
