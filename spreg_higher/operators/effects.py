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
from .group_slopes import SlopedGrouping, Slopes, ranks_of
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
        return product(transpose(self.swept.dummies), self.columns)

    @cached_property
    def _system(self) -> "_NormalEquations":
        assert self.columns is not None
        sums = None
        if self.swept is not None:
            removed = 1.0 if self.shares is None else 1 - (1 - self.shares) ** 2
            sums = sparse.diags_array(np.sqrt(removed / self.swept.sizes)) @ self._sums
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


@dataclass(frozen=True, eq=False)
class Effect:
    """One set of fixed effects: a level for each group, or a slope on some variable."""

    name: str
    kind: Literal["unit", "period", "absorbed"]
    groups: Grouping
    slope_on: Array | None = None
    # What that variable is: the user's, the panel's clock, or a mean over each period's rows.
    variable: Literal["given", "clock", "mean"] = "given"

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

    @property
    def has_means(self) -> bool:
        """Whether units have slopes on the period means, which leave the residuals none."""
        return any(term.variable == "mean" for term in self.terms)

    def with_periods(self, periods: Grouping) -> "Effects":
        if self.periods is not None:
            return self
        other = Effects((*self.terms, Effect("time", "period", periods)))
        vars(other)["_slopes"] = self._slopes
        return other

    @property
    def _levels(self) -> list[Effect]:
        return [term for term in self.terms if term.is_level]

    def _slopes_in(self, groups: Grouping) -> list[Effect]:
        return [term for term in self.terms if not term.is_level and term.groups is groups]

    @cached_property
    def _slopes(self) -> dict[Grouping, Slopes]:
        """All the slopes of each grouping, centred where the levels span its own."""
        found = {}
        for groups in dict.fromkeys(term.groups for term in self.terms if not term.is_level):
            variables = [t.slope_on for t in self._slopes_in(groups) if t.slope_on is not None]
            is_spanned = any(term.groups.nests_in(groups) for term in self._levels)
            found[groups] = Slopes(groups, variables, is_spanned and self.absorb_constant)
        return found

    def sweeping(self, groups: Grouping | None) -> Grouping | None:
        """Return groups that have levels, in the form whose ``demean`` takes their slopes too."""
        return SlopedGrouping(self._slopes[groups]) if groups in self._slopes else groups

    def _columns_of(self, term: Effect) -> Matrix:
        if self.absorb_constant:
            return term.columns
        shape = (len(term.groups), len(term.groups) - 1)
        return term.columns @ (sparse.eye_array(*shape) - sparse.eye_array(*shape, k=-1))

    def _blocks(self, swept: Grouping | None) -> dict[Effect | Slopes, Matrix]:
        own = swept.slopes if isinstance(swept, SlopedGrouping) else None
        plain = swept if own is None else own.groups
        blocks: dict[Effect | Slopes, Matrix] = {
            term: self._columns_of(term) for term in self._levels if term.groups is not plain
        }
        return blocks | {s: s.columns for s in self._slopes.values() if s is not own}

    def columns(self, apart_from: Grouping | None = None) -> Matrix | None:
        """Return sparse columns that span the terms, less what that grouping's ``demean`` takes."""
        blocks = list(self._blocks(apart_from).values())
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
        swept = self.sweeping(self.largest)
        return Projection(self.columns(swept), swept)

    @cached_property
    def rank(self) -> int:
        """The degrees of freedom that the effects take."""
        levels = sorted((term.groups for term in self._levels), key=len, reverse=True)
        slopes = sum(own.rank for own in self._slopes.values())
        if (len(levels) > 1 or slopes) and not self.remove.is_iterative:
            swept = self.remove.swept
            return (0 if swept is None else int(ranks_of(swept).sum())) + self.remove.rank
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
        own = Effects.absorbing(free)
        return own.rank + self.absorb_constant - own.absorb_constant

    def is_known(self, term: Effect) -> Array:
        """Return a mask of the groups whose rows suffice for all their slopes."""
        if term.is_level:
            return np.ones(len(term.groups), bool)
        return np.asarray(self._slopes[term.groups].is_kept.all(axis=1))

    def levels(self, total: Array) -> list[Array]:
        """Split each row's sum of effects by term. All levels but the largest set average zero."""
        if self._slopes:
            return self._with_slopes(total)
        found = {}
        for term, own in self._coefficients(total).items():
            assert isinstance(term, Effect)
            if len(own) < len(term.groups):
                own = np.diff(own, prepend=0, append=0)
            found[term] = own - own.mean()
            total = total - term.columns @ found[term]
        return [found[term] if term in found else term.groups.means(total) for term in self.terms]

    def _coefficients(self, total: Array) -> dict[Effect | Slopes, Array]:
        blocks = self._blocks(self.remove.swept)
        ends = np.cumsum([block.shape[1] for block in blocks.values()], dtype=int)
        return dict(zip(blocks, np.split(self.remove.split(total)[1], ends)))

    def _with_slopes(self, total: Array) -> list[Array]:
        """Find the slopes, which carry any trend that they share with levels, then the levels."""
        solved = self._coefficients(total)
        found: dict[Effect, Array] = {}
        rest = total - sum(m @ solved[key] for key, m in self._blocks(self.remove.swept).items())
        for groups, slopes in self._slopes.items():
            own = solved[slopes] if slopes in solved else slopes.columns.T @ rest
            found |= dict(zip(self._slopes_in(groups), slopes.of_variables(own).T))
        plain = Effects(tuple(self._levels))

        def levels() -> dict[Effect, Array]:
            left = total - sum(term.columns @ own for term, own in found.items())
            return dict(zip(plain.terms, plain.levels(left))) if plain else {}

        for level in (term for term in plain.terms if term.groups is not self.largest):
            shared = {t: v for t in found if (v := values_by(t, level.groups)) is not None}
            if shared and self.absorb_constant:
                variables = np.column_stack([own - own.mean() for own in shared.values()])
                moves = np.linalg.lstsq(variables, levels()[level])[0]
                found |= {term: found[term] + move for term, move in zip(shared, moves)}
        every = found | levels()
        return [every[term] for term in self.terms]


def values_by(term: Effect, groups: Grouping) -> Array | None:
    """Return each group's value of a slope's variable, if it has just one."""
    assert term.slope_on is not None
    values = np.empty(len(groups))
    values[groups.codes] = term.slope_on
    return values if np.array_equal(values[groups.codes], term.slope_on) else None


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
