"""The structure of a sample's rows: groups of rows, and a panel's units and periods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .matrices import BLOCK_ROWS, Array, Matrix, over_blocks, scale_rows, transposed_product


class Grouping:
    """A code 0..G-1 for each row, none of them unused.

    In a weighted fit a group's level reaches each row times its entry of ``roots``. That concerns
    ``columns``, ``masses``, ``leverages`` and ``demean``; sizes, sums and means are always plain.
    """

    def __init__(self, codes: Array, roots: Array | None = None) -> None:
        self.codes, self.roots = codes, roots
        self.sizes = np.bincount(codes)

    def __len__(self) -> int:
        return len(self.sizes)

    @classmethod
    def of(cls, codes: Array) -> "Grouping":
        """Number the codes afresh, in the same order, where some are unused."""
        return cls((np.cumsum(np.bincount(codes) > 0) - 1)[codes])

    @cached_property
    def dummies(self) -> Matrix:
        n = len(self.codes)
        entries = (np.ones(n), self.codes.astype(np.int32), np.arange(n + 1, dtype=np.int32))
        return sparse.csr_array(entries, shape=(n, len(self)))

    @cached_property
    def columns(self) -> Matrix:
        """The regressors whose coefficients are the groups' levels."""
        dummies = self.dummies
        if self.roots is None:
            return dummies
        return sparse.csr_array((self.roots, dummies.indices, dummies.indptr), dummies.shape)

    @cached_property
    def masses(self) -> Array:
        """The squared length of each of those."""
        return self.sizes if self.roots is None else self.sums(self.roots**2)

    @property
    def leverages(self) -> Array:
        """Each row's share in the estimate of its group's level."""
        shares = (1 / self.masses).take(self.codes)
        return shares if self.roots is None else shares * self.roots**2

    def spread(self, levels: Array, rows: slice = slice(None)) -> Array:
        """Return some rows of ``columns @ levels``."""
        values = levels.take(self.codes[rows], axis=0)
        return values if self.roots is None else scale_rows(values, self.roots[rows])

    def is_constant(self, values: Array) -> bool:
        """Say whether the rows of each group have one value."""
        own = np.empty(len(self), values.dtype)
        own[self.codes] = values
        return bool((own[self.codes] == values).all())

    @cached_property
    def starts(self) -> Array | None:
        """Each group's first row, then the end; None unless the rows run group after group."""
        is_sorted = (self.codes[1:] >= self.codes[:-1]).all()
        return np.r_[0, self.sizes.cumsum()] if is_sorted else None

    def sums(self, values: Array) -> Array:
        return transposed_product(self.dummies, values)

    def means(self, values: Array) -> Array:
        return (self.sums(values).T / self.sizes).T

    def demean(self, values: Array, shares: float | Array = 1.0) -> Array:
        """Take from each row a share of its group's mean."""
        means = transposed_product(self.columns, values).T / self.masses
        means = np.ascontiguousarray((means * shares).T)
        result = np.empty(values.shape)

        def part(rows: slice) -> None:
            np.subtract(values[rows], self.spread(means, rows), out=result[rows])

        over_blocks(part, len(values), BLOCK_ROWS // 2)
        return result

    def nests_in(self, other: "Grouping") -> bool:
        """Say whether each of these groups lies within one of the other's."""
        return self.is_constant(other.codes)


@dataclass(frozen=True)
class Panel:
    """Each row's unit and period. Rows run unit after unit, and each unit's in time order.

    If ``repeats`` is above one, every unit has that many rows and the weights are N by N. If it
    is one, the weights are n by n and link the rows of one period.
    """

    units: Grouping
    periods: Grouping
    steps: Array  # each period's place on a clock that counts the periods without rows too
    repeats: int

    @property
    def is_stacked(self) -> bool:
        return self.repeats < len(self.periods)

    @cached_property
    def clock(self) -> Array:
        return self.steps[self.periods.codes]

    def earlier(self, steps: int) -> Array:
        """Return the row of the same unit so many steps before, or -1."""
        span = int(self.steps[-1] - self.steps[0]) + abs(steps) + 1
        keys = self.units.codes.astype(np.int64) * span + self.clock
        found = np.minimum(np.searchsorted(keys, keys - steps), len(keys) - 1)
        return np.where(keys[found] == keys - steps, found, -1)

    def subset(self, kept: Array) -> "Panel":
        """Keep some rows; where the weights repeat, those of whole periods."""
        codes = self.periods.codes[kept]
        steps = self.steps[np.flatnonzero(np.bincount(codes))]
        repeats = len(steps) if self.repeats > 1 else 1
        return Panel(Grouping.of(self.units.codes[kept]), Grouping.of(codes), steps, repeats)
