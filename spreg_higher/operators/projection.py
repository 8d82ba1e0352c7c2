"""The residuals of a regression on very many sparse columns, of which one set is never formed."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..errors import EstimationError
from .group_slopes import SlopedGrouping
from .groups import Grouping
from .matrices import (
    BLOCK_ROWS,
    Array,
    Matrix,
    column_norms,
    dense,
    over_blocks,
    row_sums,
    scale_rows,
    times,
    transpose,
    transposed_product,
)
from .products import product
from .resources import thread_map

DIRECT_UP_TO = 1500  # effects; more are found by conjugate gradients
_MOST_STEPS = 20_000


class Projection:
    """The residuals of a regression on sparse ``columns``, after removing group means.

    ``shares`` of the ``swept`` means are removed: all for fixed effects, and a part for random
    ones, which makes the regression GLS. A ``SlopedGrouping`` has its slopes swept too.
    """

    def __init__(
        self,
        columns: Matrix | None = None,
        swept: Grouping | None = None,
        shares: Array | None = None,
        tolerance: float = 1e-12,
    ) -> None:
        self.columns, self.swept, self.shares, self.tolerance = columns, swept, shares, tolerance

    @property
    def is_iterative(self) -> bool:
        return self.columns is not None and self.columns.shape[1] > DIRECT_UP_TO

    def sweep(self, values: Array) -> Array:
        if self.swept is None:
            return values
        return self.swept.demean(values, 1.0 if self.shares is None else self.shares)

    def __call__(self, values: Array) -> Array:
        return self.split(values)[0]

    def split(self, values: Array, tolerance: float | None = None) -> tuple[Array, Array]:
        """Return the residuals, and the coefficients of the columns."""
        return self._split(self.sweep(values), tolerance, self.swept is not None)

    def orthogonal(self, values: Array, tolerance: float | None = None) -> Array:
        """Apply the orthogonal projection whose range holds the residuals."""
        if self.shares is None:
            return self.split(values, tolerance)[0]
        return self._split(values, tolerance, False)[0]

    def _split(self, swept: Array, tolerance: float | None, is_ours: bool) -> tuple[Array, Array]:
        if self.columns is None or not swept.size:
            return swept, np.zeros((0, *swept.shape[1:]))
        flat = swept.reshape(len(swept), -1)
        target = transposed_product(self.columns, flat if self.shares is None else self.sweep(flat))
        solution = self._system.solve(target, (tolerance or self.tolerance) * column_norms(flat))
        residuals = self._less(flat, solution, flat if is_ours else np.empty(flat.shape))
        residuals = residuals.reshape(swept.shape)
        return residuals, solution.reshape(-1, *swept.shape[1:])

    def _less(self, flat: Array, solution: Array, result: Array) -> Array:
        """Take away the swept columns times ``solution``, in one pass over the rows."""
        groups = self.swept
        if groups is not None:
            shares = 1.0 if self.shares is None else self.shares
            means = scale_rows(self._sums @ solution, shares / groups.masses)

        def part(rows: slice) -> None:
            fitted = times(self.columns, rows, solution)
            if groups is not None:
                fitted -= groups.spread(means, rows)
            np.subtract(flat[rows], fitted, out=result[rows])

        over_blocks(part, len(flat), BLOCK_ROWS // min(-(-flat.shape[1] // 4), 8))
        if isinstance(groups, SlopedGrouping):
            groups.slopes.subtract(result, self._slope_sums @ -solution)
        return result

    @cached_property
    def _slope_sums(self) -> Matrix:
        """The columns' coordinates on the swept slopes."""
        assert isinstance(self.swept, SlopedGrouping)
        return product(transpose(self.swept.slopes.columns), self.columns)

    @cached_property
    def _sums(self) -> Matrix:
        """Each swept group's sums of the columns."""
        assert self.swept is not None
        return product(transpose(self.swept.columns), self.columns)

    @cached_property
    def _system(self) -> "_NormalEquations":
        assert self.columns is not None
        sums = None
        if self.swept is not None:
            removed = 1.0 if self.shares is None else 1 - (1 - self.shares) ** 2
            sums = sparse.diags_array(np.sqrt(removed / self.swept.masses)) @ self._sums
        if isinstance(self.swept, SlopedGrouping):
            sums = sparse.vstack((sums, self._slope_sums), format="csr")
        return _NormalEquations(product(transpose(self.columns), self.columns), sums)

    def spanned(self, coordinates: Array) -> Array:
        """Multiply by an orthonormal basis of the swept columns, which has ``rank`` columns."""
        assert self.columns is not None
        (upper, kept) = self._system.factor
        full = np.zeros((self.columns.shape[1], coordinates.shape[1]))
        full[kept] = linalg.solve_triangular(upper, coordinates)
        return self.sweep(self.columns @ full)

    @property
    def rank(self) -> int:
        """The number of independent columns. Only for a projection that is not iterative."""
        return 0 if self.columns is None else len(self._system.factor[1])


class _NormalEquations:
    """(F'F - C'C) a = b. It is singular wherever two sets of effects overlap, yet consistent."""

    def __init__(self, gram: Matrix, sums: Matrix | None) -> None:
        self._gram, self._sums = gram, sums

    @cached_property
    def factor(self) -> tuple[Array, Array]:
        """A Cholesky factor for a set of independent effects, and that set."""
        lengths = np.sqrt(self._gram.diagonal())
        lengths[lengths == 0] = 1
        matrix = dense(self._gram)
        if self._sums is not None:
            matrix = matrix - dense(self._sums.T @ self._sums)
        matrix = matrix / np.outer(lengths, lengths)
        if matrix.diagonal().max(initial=0) <= 1e-10:  # LAPACK accepts any positive first pivot
            return np.zeros((0, 0)), np.zeros(0, int)
        upper, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=1e-10)
        kept = pivots[:rank] - 1
        return np.triu(upper[:rank, :rank]) * lengths[kept], kept

    def solve(self, target: Array, floors: Array) -> Array:
        if len(target) > DIRECT_UP_TO:
            parts = np.array_split(np.arange(len(floors)), min(len(floors), 2))
            jobs = thread_map(lambda j: self._iterate(target[:, j], floors[j]), parts, len(target))
            return np.hstack(jobs)
        upper, kept = self.factor
        solution = np.zeros(target.shape)
        if len(kept):
            solution[kept] = linalg.cho_solve((upper, False), target[kept], check_finite=False)
        return solution

    @cached_property
    def _preconditioner(self) -> Array:
        diagonal = whole = self._gram.diagonal()
        if self._sums is not None:
            diagonal = whole - row_sums(self._sums.power(2).T)
        return (1 / np.where(diagonal > 1e-10 * whole, diagonal, np.inf))[:, None]

    def _iterate(self, target: Array, floors: Array) -> Array:
        """Run conjugate gradients on each column until its residual is below its floor."""
        solution, residual = np.zeros(target.shape), np.ascontiguousarray(target)
        direction, last = np.zeros(target.shape), np.ones(len(floors))
        for _ in range(_MOST_STEPS):
            scaled = self._preconditioner * residual
            size = np.einsum("ij,ij->j", residual, scaled)
            if not (is_active := size > floors**2).any():
                return solution
            direction *= size / last * is_active
            direction += scaled
            image = self._gram @ direction
            if self._sums is not None:
                image -= self._sums.T @ (self._sums @ direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            length = size / np.where(is_active, curvature, np.inf)
            solution += direction * length
            image *= length
            residual -= image
            last = np.where(is_active, size, 1.0)
        raise EstimationError(
            "The fixed effects did not converge, since few rows connect their groups. Absorb "
            "fewer sets of effects, or coarser ones."
        )
