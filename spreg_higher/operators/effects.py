"""Fixed effects as a projection. Their dummies are sparse, and one set is never formed at all."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ..errors import EstimationError
from .filter import Filter
from .groups import Grouping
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
        return product(transpose(self.swept.dummies), self.columns)

    @cached_property
    def _system(self) -> "_NormalEquations":
        assert self.columns is not None
        sums = None
        if self.swept is not None:
            removed = 1.0 if self.shares is None else 1 - (1 - self.shares) ** 2
            sums = sparse.diags_array(np.sqrt(removed / self.swept.sizes)) @ self._sums
        return _NormalEquations(product(transpose(self.columns), self.columns), sums)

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


@dataclass(frozen=True, eq=False)
class Effect:
    """One set of fixed effects: a level for each group, or a slope on some variable."""

    name: str
    kind: Literal["unit", "period", "absorbed"]
    groups: Grouping
    slope_on: Array | None = None

    @property
    def is_level(self) -> bool:
        return self.slope_on is None

    @cached_property
    def columns(self) -> Matrix:
        """A sparse column for each group."""
        dummies = self.groups.dummies
        if self.slope_on is None:
            return dummies
        return sparse.csr_array((self.slope_on, dummies.indices, dummies.indptr), dummies.shape)


@dataclass(frozen=True)
class Effects:
    """The fixed effects of a model. Nothing else records which it has."""

    terms: tuple[Effect, ...] = ()

    @classmethod
    def absorbing(cls, terms: Iterable[Effect]) -> "Effects":
        """Return these terms alone, with the constant in their span."""
        return cls(tuple(replace(term, kind="absorbed") for term in terms))

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    def of_kind(self, kind: str) -> list[Effect]:
        return [term for term in self.terms if term.kind == kind]

    @property
    def units(self) -> Grouping | None:
        """A panel's units, if each has a level of its own."""
        return next((term.groups for term in self.of_kind("unit") if term.is_level), None)

    @property
    def periods(self) -> Grouping | None:
        """A panel's periods, if each has a level of its own."""
        return next((term.groups for term in self.of_kind("period") if term.is_level), None)

    @property
    def others(self) -> list[Effect]:
        """The terms beyond the levels of units and periods."""
        return [term for term in self.terms if term.kind == "absorbed" or not term.is_level]

    @property
    def absorb_constant(self) -> bool:
        """Period effects alone sum to zero, and so leave the constant in the model."""
        return any(term.is_level and term.kind != "period" for term in self.terms)

    def with_units(self, units: Grouping) -> "Effects":
        if self.units is not None:
            return self
        return Effects((Effect("unit", "unit", units), *self.terms))

    def _columns_of(self, term: Effect) -> Matrix:
        if self.absorb_constant or not term.is_level:
            return term.columns
        shape = (len(term.groups), len(term.groups) - 1)
        return term.columns @ (sparse.eye_array(*shape) - sparse.eye_array(*shape, k=-1))

    def _apart_from(self, swept: Grouping | None) -> list[Effect]:
        return [term for term in self.terms if not (term.is_level and term.groups is swept)]

    def columns(self, apart_from: Grouping | None = None) -> Matrix | None:
        """Return the terms' sparse columns, less the levels of groups that are swept as means."""
        blocks = [self._columns_of(term) for term in self._apart_from(apart_from)]
        if len(blocks) > 1:
            return sparse.hstack(blocks, format="csr")
        return blocks[0] if blocks else None

    @cached_property
    def largest(self) -> Grouping | None:
        """The effects that are removed as means, at no cost, where no filter mixes the rows."""
        if self.units is not None or not self.absorb_constant:
            return self.units
        return max((term.groups for term in self.terms if term.is_level), key=len)

    @cached_property
    def remove(self) -> Projection:
        """The within transformation."""
        return Projection(self.columns(self.largest), self.largest)

    @cached_property
    def rank(self) -> int:
        """The degrees of freedom that the effects take."""
        levels = sorted((t.groups for t in self.terms if t.is_level), key=len, reverse=True)
        slopes = sum(len(term.groups) for term in self.terms if not term.is_level)
        if (len(levels) > 1 or slopes) and not self.remove.is_iterative:
            return (0 if self.largest is None else len(self.largest)) + self.remove.rank
        if not self.absorb_constant:
            return slopes + sum(len(groups) - 1 for groups in levels)
        # Exact for two sets of levels. Beyond that some redundancy may be missed, as in reghdfe.
        return slopes + sum(
            len(groups) - max((_components(groups, other) for other in levels[:i]), default=0)
            for i, groups in enumerate(levels)
        )

    def rank_outside(self, clusters: Grouping) -> int:
        """Return the degrees of freedom of the effects that are not nested in the clusters."""
        free = [term for term in self.terms if not term.groups.nests_in(clusters)]
        if len(free) == len(self.terms):
            return self.rank
        return max(Effects.absorbing(free).rank, 1) - (not self.absorb_constant)

    def levels(self, total: Array) -> list[Array]:
        """Split each row's sum of effects by term. All levels but the largest set average zero."""
        coefficients, found = self.remove.split(total)[1], {}
        for term in self._apart_from(self.largest):
            own, coefficients = np.split(coefficients, [self._columns_of(term).shape[1]])
            if len(own) < len(term.groups):
                own = np.diff(own, prepend=0, append=0)
            found[term] = own - own.mean() if term.is_level else own
            total = total - term.columns @ found[term]
        return [found[term] if term in found else term.groups.means(total) for term in self.terms]


def _components(a: Grouping, b: Grouping) -> int:
    """Count the sets of groups that rows connect; each loses one effect."""
    entries = (np.ones(len(a.codes), bool), (a.codes, len(a) + b.codes))
    return int(connected_components(sparse.csr_array(entries, (len(a) + len(b),) * 2), False)[0])


def filtered(spatial: Filter, dummies: Matrix | None) -> Matrix | None:
    """Apply a filter to sparse columns."""
    if dummies is None or not spatial.coefficients.any():
        return dummies
    square = spatial.matrix(spatial.matrices[0].shape[0])
    return product(over_periods(square, dummies.shape[0]), dummies)
