"""The spatial multiplier S^-1 times each matrix K that lags x, as its diagonal and its sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..operators.filter import Filter
from ..operators.matrices import (
    Array,
    Matrix,
    identity,
    inner,
    row_block,
    row_inner,
    row_sums,
    transpose,
)
from ..operators.products import narrow_product, product
from ..operators.traces import Polynomial, Solve, Traces, inverse_traces

Word = tuple[int, ...]  # any regime's mask, and a power of one matrix; () is the identity


@dataclass(frozen=True)
class Sums:
    """The diagonal and the column sums of a multiplier times each word.

    The first axis holds the level, and then its slope in each of the parameters ``places``. The
    second holds the words. The third holds the units, or only their total.
    """

    direct: Array
    total: Array
    places: Array

    def of(self, units: Array) -> "Sums":
        return Sums(self.direct[..., units], self.total[..., units], self.places)


@dataclass(frozen=True)
class Multiplier:
    """The words begin with the identity."""

    spatial: Filter
    matrices: Sequence[Matrix]
    words: list[Word]
    size: int

    def apply(self, word: Word, values: Matrix, transposed: bool = False) -> Matrix:
        for index in word if transposed else word[::-1]:
            matrix = self.matrices[index]
            values = matrix.T @ values if transposed else product(matrix, values)
        return values

    def spread(self, values: Array, transposed: bool = False) -> Array:
        """Return each K times ``values``, as columns."""
        return np.column_stack([self.apply(word, values, transposed) for word in self.words])

    def totals(self, by_unit: bool, targets: Array | None = None) -> Array:
        """Return ``Sums.total``, with its slopes in rho; by unit, over a mask of ``targets``."""
        spatial, ones = self.spatial, np.ones(self.size)
        if by_unit:
            back = spatial.solve(ones if targets is None else 1.0 * targets, transposed=True)
            slopes = [spatial.solve(matrix.T @ back, True) for matrix in spatial.matrices]
            return np.array([self.spread(values, True).T for values in (back, *slopes)])
        reached = self.spread(ones)
        sums = [row_sums(matrix) for matrix in spatial.matrices]
        if all(np.ptp(v) <= 1e-13 * abs(v[0]) for v in (*sums, *reached.T)):
            # Ones are then an eigenvector of every matrix, and nothing needs solving.
            roots = np.array([v[0] for v in sums])
            rest = 1 - spatial.coefficients @ roots
            return np.outer(np.r_[1, roots / rest], reached.sum(axis=0) / rest)[..., None]
        reached = spatial.solve(reached)
        slopes = [spatial.solve(matrix @ reached) for matrix in spatial.matrices]
        return np.array([values.sum(axis=0) for values in (reached, *slopes)])[..., None]

    def diagonal(self, by_unit: bool, tolerance: float) -> Traces:
        """Return the level of ``Sums.direct``."""
        reduce, spatial, words = _reducer(by_unit), self.spatial, self.words[1:]
        own = np.ones(self.size) if by_unit else np.array([float(self.size)])
        if not spatial.coefficients.any():
            eye = identity(self.size)
            return Traces(np.array([own, *(reduce(eye, self.apply(w, eye)) for w in words)]))

        def statistic(block: Array, solve: Solve) -> Array:
            back = spatial.oriented(True)
            if by_unit:
                solved = solve(block, transposed=True)
                images = [
                    product(back, solved),
                    *(self.apply(w, solved, True) for w in words),
                ]
                return np.array([reduce(block, image) for image in images])
            # A trace needs no product with the last matrix, which would be the fullest.
            solved = solve(block)
            images = [product(back, block), *(self.apply(w, block, True) for w in words)]
            return np.array([reduce(image, solved) for image in images])

        def exact(inverse: Polynomial) -> Array:
            backs = {i: transpose(self.matrices[i]) for i in set().union(*words)}

            def part(rows: slice) -> Array:
                columns = [row_block(spatial.oriented(True), rows)]
                for first, *others in (word[::-1] for word in words):
                    own = row_block(backs[first], rows)
                    for index in others:
                        own = narrow_product(own, backs[index])
                    columns.append(own)
                return inverse.diagonals(rows, columns, transposed=True)

            diagonals = np.hstack(inverse.over_rows(part))
            return diagonals if by_unit else diagonals.sum(axis=1, keepdims=True)

        # With A = sum rho W, S^-1 = I + S^-1 A, which is more exact than probing S^-1 itself.
        result = inverse_traces(spatial if words else spatial.merged(), statistic, tolerance, exact)
        result.value[0] += own
        return result

    def sensitivities(self, by_unit: bool) -> tuple[Array, Array]:
        """Return a rough ``Sums.direct``, and the squared norm of what is left to chance in it."""
        reduce, spatial = _reducer(by_unit), self.spatial

        def statistic(block: Array, solve: Solve) -> Array:
            solved = solve(block, transposed=True)
            images = [self.apply(word, solved, True) for word in self.words]
            norms = [inner(m, m) for m in (solved - block, *images[1:])]  # the identity is exact
            rows = [[reduce(block, m) for m in images]]
            lags = [matrix.T @ solved for matrix in spatial.matrices]
            if by_unit:
                changes = [solve(lagged, True) for lagged in lags]
                rows += [
                    [reduce(block, self.apply(w, m, True)) for w in self.words] for m in changes
                ]
            else:  # in a trace, one solve for each word serves every matrix
                reached = [solve(self.apply(word, block)) for word in self.words]
                rows += [[reduce(lagged, m) for m in reached] for lagged in lags]
            return np.concatenate((np.ravel(rows), norms))

        value, count = inverse_traces(spatial, statistic, None).value, len(self.words)
        return value[:-count].reshape(len(spatial.matrices) + 1, count, -1), value[-count:]


def _reducer(by_unit: bool) -> Callable[[Matrix, Matrix], Any]:
    return row_inner if by_unit else lambda a, b: [inner(a, b)]
