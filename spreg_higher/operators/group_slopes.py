"""Each group's own slopes on a few variables, made orthonormal so that they need no solve."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .groups import Grouping
from .matrices import BLOCK_ROWS, Array, Matrix, over_blocks, times, transposed_product

_ROUNDING = 1e-11  # of a variable's length in a group; what is left below this has no slope


class Slopes:
    """Gram and Schmidt's steps, in all groups at once. With ``centred`` they start from a level.

    ``basis`` has a column for each variable. It is zero in a group where that variable adds
    nothing, as when it is constant there or the rows are too few.
    """

    def __init__(self, groups: Grouping, variables: Sequence[Array], centred: bool) -> None:
        self.groups, count = groups, len(variables)
        self._triangles = np.zeros((len(groups), count, count))
        self.is_kept = np.zeros((len(groups), count), bool)
        found: list[Array] = []
        for j, variable in enumerate(variables):
            rest = np.array(variable, float) if groups.roots is None else variable * groups.roots
            floors = _ROUNDING * self._lengths(rest)
            for _ in range(2):  # the second pass removes the rounding of the first
                rest = groups.demean(rest) if centred else rest
                for i, earlier in enumerate(found):
                    shares = groups.sums(earlier * rest)
                    rest -= earlier * shares.take(groups.codes)
                    self._triangles[:, i, j] += shares
            lengths = self._lengths(rest)
            self.is_kept[:, j] = is_kept = lengths > floors
            self._triangles[:, j, j] = np.where(is_kept, lengths, 1)
            found.append(rest * (is_kept / self._triangles[:, j, j]).take(groups.codes))
        self.basis = np.column_stack(found)

    def _lengths(self, values: Array) -> Array:
        return np.sqrt(self.groups.sums(values**2))

    @property
    def rank(self) -> int:
        return int(self.is_kept.sum())

    @cached_property
    def columns(self) -> Matrix:
        """The basis as sparse columns, group after group."""
        n, count = self.basis.shape
        kind = np.int32 if self.basis.size < 2**31 else np.int64
        places = self.groups.codes.astype(kind)[:, None] * count + np.arange(count, dtype=kind)
        entries = (self.basis.ravel(), places.ravel(), np.arange(n + 1, dtype=kind) * count)
        return sparse.csr_array(entries, shape=(n, self.is_kept.size))

    def subtract(self, values: Array, coordinates: Array) -> None:
        """Take ``columns @ coordinates`` from the columns of ``values``, in place."""

        def part(rows: slice) -> None:
            times(self.columns, rows, coordinates, values[rows], -1.0, adds=True)

        over_blocks(part, len(values), BLOCK_ROWS // 2)

    def of_variables(self, coordinates: Array) -> Array:
        """Turn coefficients of ``columns`` into each group's slopes on the variables."""
        own = coordinates.reshape(self.is_kept.shape) * self.is_kept
        return np.linalg.solve(self._triangles, own[..., None])[..., 0]


class SlopedGrouping(Grouping):
    """Groups whose ``demean`` removes their centred slopes as well."""

    def __init__(self, slopes: Slopes) -> None:
        self.slopes, self.codes, self.sizes = slopes, slopes.groups.codes, slopes.groups.sizes
        self.roots = slopes.groups.roots
        vars(self)["dummies"] = slopes.groups.dummies

    def demean(self, values: Array, shares: float | Array = 1.0) -> Array:
        result = super().demean(values, shares)
        if result.size:
            flat = result.reshape(len(result), -1)
            self.slopes.subtract(flat, transposed_product(self.slopes.columns, flat))
        return result


def ranks_of(groups: Grouping) -> Array:
    """Return how many of each group's rows its own level and slopes use up."""
    if isinstance(groups, SlopedGrouping):
        return 1 + groups.slopes.is_kept.sum(axis=1)
    return np.ones(len(groups), int)
