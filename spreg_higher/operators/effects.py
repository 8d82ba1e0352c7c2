"""Fixed effects as a projection. Their dummies are sparse, and one set is never formed at all."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ..errors import EstimationError
from .filter import Filter
from .matrices import (
    BLOCK_ROWS,
    Array,
    Matrix,
    column_norms,
    dense,
    over_blocks,
    over_periods,
    row_sums,
    scale_rows,
    threaded_product,
    times,
    transpose,
    transposed_product,
)
from .resources import thread_map
from .rows import Grouping

DIRECT_UP_TO = 1500  # effects; more are found by conjugate gradients
_MOST_STEPS = 20_000


class Projection:
    """The residuals of a regression on sparse ``columns``, after removing group means.

    ``shares`` of the ``swept`` means are removed: all for fixed effects, and a part for random
    ones, which makes the regression GLS.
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
        return self._split(self.sweep(values), tolerance)

    def orthogonal(self, values: Array, tolerance: float | None = None) -> Array:
        """Apply the orthogonal projection whose range holds the residuals."""
        return self._split(self.sweep(values) if self.shares is None else values, tolerance)[0]

    def _split(self, swept: Array, tolerance: float | None) -> tuple[Array, Array]:
        if self.columns is None or not swept.size:
            return swept, np.zeros((0, *swept.shape[1:]))
        flat = swept.reshape(len(swept), -1)
        target = transposed_product(self.columns, flat if self.shares is None else self.sweep(flat))
        solution = self._system.solve(target, (tolerance or self.tolerance) * column_norms(flat))
        residuals = self._less(flat, solution).reshape(swept.shape)
        return residuals, solution.reshape(-1, *swept.shape[1:])

    def _less(self, flat: Array, solution: Array) -> Array:
        """Take away the swept columns times ``solution``, in one pass over the rows."""
        result, groups = np.empty(flat.shape), self.swept
        if groups is not None:
            shares = 1.0 if self.shares is None else self.shares
            means = scale_rows(self._sums @ solution, shares / groups.sizes)

        def part(rows: slice) -> None:
            fitted = times(self.columns, rows, solution)
            if groups is not None:
                fitted -= means.take(groups.codes[rows], axis=0)
            np.subtract(flat[rows], fitted, out=result[rows])

        over_blocks(part, len(flat), BLOCK_ROWS // min(-(-flat.shape[1] // 4), 8))
        return result

    @cached_property
    def _sums(self) -> Matrix:
        """Each swept group's sums of the columns."""
        assert self.swept is not None
        return threaded_product(transpose(self.swept.dummies), self.columns)

    @cached_property
    def _system(self) -> "_NormalEquations":
        assert self.columns is not None
        sums = None
        if self.swept is not None:
            removed = 1.0 if self.shares is None else 1 - (1 - self.shares) ** 2
            sums = sparse.diags_array(np.sqrt(removed / self.swept.sizes)) @ self._sums
        return _NormalEquations(threaded_product(transpose(self.columns), self.columns), sums)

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
        matrix = dense(self._gram)
        if self._sums is not None:
            matrix = matrix - dense(self._sums.T @ self._sums)
        matrix = matrix / np.outer(lengths, lengths)
        if matrix.diagonal().max() <= 1e-10:  # LAPACK accepts any positive first pivot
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


@dataclass(frozen=True)
class Effects:
    """The fixed effects of a model: a panel's units and periods, and any that are absorbed."""

    units: Grouping | None = None
    periods: Grouping | None = None
    others: tuple[Grouping, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.factors)

    @property
    def factors(self) -> list[Grouping]:
        return [f for f in (self.units, self.periods, *self.others) if f is not None]

    @property
    def absorb_constant(self) -> bool:
        """Period effects alone sum to zero, and so leave the constant in the model."""
        return self.units is not None or bool(self.others)

    def with_units(self, units: Grouping) -> "Effects":
        return replace(self, units=units)

    def dummies(self, apart_from: Grouping | None = None) -> Matrix | None:
        blocks = [factor.dummies for factor in self.factors if factor is not apart_from]
        if not blocks:
            return None
        if self.absorb_constant:
            return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")
        size = blocks[0].shape[1]
        return blocks[0] @ (
            sparse.eye_array(size, size - 1) - sparse.eye_array(size, size - 1, k=-1)
        )

    @cached_property
    def largest(self) -> Grouping | None:
        """The effects that are removed as means, at no cost, where no filter mixes the rows."""
        if not self.absorb_constant:
            return None
        return self.units if self.units is not None else max(self.factors, key=len)

    @cached_property
    def remove(self) -> Projection:
        """The within transformation."""
        return Projection(self.dummies(self.largest), self.largest)

    @cached_property
    def rank(self) -> int:
        """The degrees of freedom that the effects take."""
        if not self.absorb_constant:
            return sum(len(factor) - 1 for factor in self.factors)
        assert self.largest is not None
        if len(self.factors) > 1 and not self.remove.is_iterative:
            return len(self.largest) + self.remove.rank
        # Exact for two sets. Beyond that some redundancy may be missed, as in reghdfe.
        factors = sorted(self.factors, key=len, reverse=True)
        return sum(
            len(factor) - max((_components(factor, other) for other in factors[:i]), default=0)
            for i, factor in enumerate(factors)
        )

    def rank_outside(self, clusters: Grouping) -> int:
        """Return the degrees of freedom of the effects that are not nested in the clusters."""
        free = tuple(factor for factor in self.factors if not factor.nests_in(clusters))
        if len(free) == len(self.factors):
            return self.rank
        return max(Effects(others=free).rank, 1) - (not self.absorb_constant)

    def levels(self, total: Array) -> list[Array]:
        """Split each row's sum of effects by factor. All but the largest average zero."""
        coefficients, found = self.remove.split(total)[1], {}
        if not self.absorb_constant:
            return [np.diff(coefficients, prepend=0, append=0)]
        for factor in self.factors:
            if factor is not self.largest:
                own, coefficients = np.split(coefficients, [len(factor)])
                found[id(factor)] = own - own.mean()
                total = total - found[id(factor)][factor.codes]
        return [found[id(f)] if id(f) in found else f.means(total) for f in self.factors]


def _components(a: Grouping, b: Grouping) -> int:
    """Count the sets of groups that rows connect; each loses one effect."""
    entries = (np.ones(len(a.codes), bool), (a.codes, len(a) + b.codes))
    return int(connected_components(sparse.csr_array(entries, (len(a) + len(b),) * 2), False)[0])


def filtered(spatial: Filter, dummies: Matrix | None) -> Matrix | None:
    """Apply a filter to sparse columns."""
    if dummies is None or not spatial.coefficients.any():
        return dummies
    square = spatial.matrix(spatial.matrices[0].shape[0])
    return threaded_product(over_periods(square, dummies.shape[0]), dummies)
