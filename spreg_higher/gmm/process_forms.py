"""The forms of an error process, multiplied through its matrices.

M has fewer entries than the triangles of M'M and M + M', and one product with it serves both.
"""

from collections.abc import Sequence

import numpy as np

from ..operators.matrices import (
    Array,
    Matrix,
    by_unit,
    count_nonzero,
    over_periods,
    sum_blocks,
    times,
    transpose,
)
from ..operators.products import product
from ..operators.resources import thread_map
from ..operators.stability import weight_divisors
from .forms import Forms, error_forms


class ProcessForms(Forms):
    """M'M and (M + M') / 2 for each matrix. ``a1`` is spreg's name for the first one's diagonal."""

    def __init__(self, matrices: Sequence[Matrix], a1: str = "het") -> None:
        forms = error_forms(matrices)
        # Each first form is a factor times M'M, plus a diagonal.
        self._terms: list[tuple[Matrix, float, Array]] = []
        for r, matrix in enumerate(matrices):
            square, factor = forms[2 * r], 1.0
            own = square.hollow() if a1 == "het" else square.centred()
            if a1 == "hom_sc":
                factor /= 1 + (square.diagonal.mean() / weight_divisors(matrices)[r] ** 2) ** 2
                own = own.scaled(factor)
            if not count_nonzero(square.upper):  # as in matched pairs; rounding must add no moment
                factor = 0.0
            forms[2 * r] = own
            self._terms.append((matrix, factor, own.diagonal - factor * square.diagonal))
        super().__init__(forms)

    def grams(self, left: Array, right: Array | None = None) -> Array:
        if right is not None and right is not left:
            return super().grams(left, right)
        size, width = len(self.diagonals), left.shape[1]
        flat = by_unit(np.ascontiguousarray(left), size)

        def part(rows: slice) -> Array:
            own, grams = flat[rows].reshape(-1, width), []
            for matrix, factor, diagonal in self._terms:
                lagged = times(matrix, rows, flat).reshape(own.shape)
                weighted = own.T * np.repeat(diagonal[rows], len(left) // size)
                grams += [factor * (lagged.T @ lagged) + weighted @ own, own.T @ lagged]
            return np.array(grams)

        total = sum_blocks(part, size)
        return (total + total.transpose(0, 2, 1)) / 2

    def _between(self, members: Matrix, back: Matrix) -> list[tuple[Matrix, Array]]:
        def both(term: tuple[Matrix, float, Array]) -> list[tuple[Matrix, Array]]:
            matrix, factor, diagonal = term
            lagged = product(over_periods(matrix, members.shape[0]), members)
            square, half = product(transpose(lagged), lagged), product(back, lagged)
            return [(factor * square, diagonal), ((half + transpose(half)) / 2, 0 * diagonal)]

        return [own for pair in thread_map(both, self._terms, members.shape[0]) for own in pair]
