"""The terms of a model's fixed effects, and the projection that removes them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .filter import Filter
from .group_slopes import SlopedGrouping, Slopes, ranks_of
from .groups import Grouping
from .matrices import (
    Array,
    Matrix,
    combine,
    identity,
    over_periods,
)
from .products import product
from .projection import Projection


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
        own = self.groups.columns
        if self.slope_on is None:
            return own
        return sparse.csr_array((own.data * self.slope_on, own.indices, own.indptr), own.shape)


@dataclass(frozen=True)
class Effects:
    """The fixed effects of a model. Nothing else records which it has."""

    terms: tuple[Effect, ...] = ()
    roots: Array | None = None  # of the rows' weights, in a weighted fit

    @classmethod
    def absorbing(cls, terms: Iterable[Effect]) -> "Effects":
        """Return these terms alone, with the constant in their span."""
        return cls(tuple(replace(term, kind="absorbed") for term in terms))

    def weighted(self, roots: Array, units: Grouping | None) -> "Effects":
        """Return the effects of the rows times ``roots``.

        A panel's ``units`` stay as they are if each has one weight, since their span does.
        """
        groupings = {own: Grouping(own.codes, roots) for own in {t.groups for t in self.terms}}
        if units in groupings and units.is_constant(roots):
            groupings[units] = units
        return Effects(tuple(replace(t, groups=groupings[t.groups]) for t in self.terms), roots)

    def shift(self, units: int) -> Array:
        """Return what a period's effect of one adds to each unit of a balanced panel."""
        return np.ones(units) if self.roots is None else self.roots[:: len(self.roots) // units]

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
        return Effects((Effect("unit", "unit", units), *self.terms), self.roots)

    @property
    def has_means(self) -> bool:
        """Whether units have slopes on the period means, which leave the residuals none."""
        return any(term.variable == "mean" for term in self.terms)

    def with_periods(self, periods: Grouping) -> "Effects":
        if self.periods is not None:
            return self
        periods = periods if self.roots is None else Grouping(periods.codes, self.roots)
        other = Effects((*self.terms, Effect("time", "period", periods)), self.roots)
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

    def rank_outside(self, *clusters: Grouping) -> int:
        """Return the degrees of freedom of the effects that are nested in none of the clusters."""
        free = [term for term in self.terms if not any(map(term.groups.nests_in, clusters))]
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
    eye = identity(spatial.matrices[0].shape[0])
    square = combine([eye, *spatial.matrices], [1, *-spatial.coefficients])
    return product(over_periods(square, dummies.shape[0]), dummies)
