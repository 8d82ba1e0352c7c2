"""The spatial multiplier S^-1 times each matrix K that lags x, as its diagonal and its sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, identity, inner, row_inner, threaded_product
from ..operators.traces import Solve, Traces, inverse_traces

Word = tuple[int, ...]  # a power of one of the matrices; () is the identity


@dataclass(frozen=True)
class Sums:
    """The diagonal and the column sums of a multiplier times each word.

    The first axis holds the level, and then its slope in each of the parameters ``places``. The
    second holds the words. The third holds the units, or only their total.
    """

    direct: Array
    total: Array
    places: Array


@dataclass(frozen=True)
class Multiplier:
    """The words begin with the identity and then each lag matrix."""

    spatial: Filter
    matrices: Sequence[Matrix]
    words: list[Word]
    size: int

    def apply(self, word: Word, values: Matrix, transposed: bool = False) -> Matrix:
        for index in word:  # a word repeats one matrix, so the order does not matter
            matrix = self.matrices[index]
            values = matrix.T @ values if transposed else threaded_product(matrix, values)
        return values

    def spread(self, values: Array, transposed: bool = False) -> Array:
        """Return each K times ``values``, as columns."""
        return np.column_stack([self.apply(word, values, transposed) for word in self.words])

    def totals(self, by_unit: bool) -> Array:
        """Return ``Sums.total``, with its slopes in rho."""
        spatial, ones = self.spatial, np.ones(self.size)
        if by_unit:
            back = spatial.solve(ones, transposed=True)
            slopes = [spatial.solve(matrix.T @ back, True) for matrix in spatial.matrices]
            return np.array([self.spread(values, True).T for values in (back, *slopes)])
        # With equal row sums every one of these solves ends at its first step.
        reached = spatial.solve(self.spread(ones))
        slopes = [spatial.solve(matrix @ reached) for matrix in spatial.matrices]
        return np.array([values.sum(axis=0) for values in (reached, *slopes)])[..., None]

    def diagonal(self, by_unit: bool, tolerance: float) -> Traces:
        """Return the level of ``Sums.direct``."""
        reduce = _reducer(by_unit)

        def statistic(block: Matrix, solve: Solve) -> Array:
            if by_unit:
                solved = solve(block, transposed=True)
                return np.array(
                    [reduce(block, self.apply(w, solved, True)) for w in self.words[1:]]
                )
            # A trace needs no product with the last matrix, which would be the fullest.
            solved = solve(block)
            return np.array([reduce(self.apply(w, block, True), solved) for w in self.words[1:]])

        own = np.ones((1, self.size)) if by_unit else np.full((1, 1), float(self.size))
        if len(self.words) == 1:
            return Traces(own)
        if self.spatial.matrices:
            result = inverse_traces(self.spatial, statistic, tolerance)
        else:
            result = Traces(statistic(identity(self.size), lambda values, transposed=False: values))
        # S^-1 = I + sum rho_r S^-1 W_r, which is more exact than probing S^-1 itself.
        own = own + self.spatial.coefficients @ result.value[: len(self.spatial.matrices)]
        return Traces(np.concatenate((own, result.value)), result.probes, result.error)

    def sensitivities(self, by_unit: bool) -> tuple[Array, Array]:
        """Return a rough ``Sums.direct``, and the squared norm of what is left to chance in it."""
        reduce, spatial = _reducer(by_unit), self.spatial

        def statistic(block: Array, solve: Solve) -> Array:
            solved = solve(block, transposed=True)
            changes = [solve(matrix.T @ solved, True) for matrix in spatial.matrices]
            images = [self.apply(word, solved, True) for word in self.words]
            norms = [inner(m, m) for m in (solved - block, *images[1:])]  # the identity is exact
            rows = [[reduce(block, m) for m in images]]
            rows += [[reduce(block, self.apply(w, m, True)) for w in self.words] for m in changes]
            return np.concatenate((np.ravel(rows), norms))

        value, count = inverse_traces(spatial, statistic, None).value, len(self.words)
        return value[:-count].reshape(len(spatial.matrices) + 1, count, -1), value[-count:]


def _reducer(by_unit: bool) -> Callable[[Matrix, Matrix], Any]:
    return row_inner if by_unit else lambda a, b: [inner(a, b)]
