"""How each lag responds to the innovations.

After the filter B, the lag of y by W_r moves with the innovations by G = B W_r S^-1 B^-1, and the
lag of the disturbances by M_s moves by M_s B^-1. The means and covariances of the scores are all
traces of these operators, of which none is ever formed.
"""

from collections.abc import Callable

import numpy as np

from ...gmm.whitening import Whitening
from ...operators.filter import Filter
from ...operators.matrices import Array, lag
from ..best_moments import backward, forward
from ..records import Problem
from .squares import Layout


class Responses:
    """One operator for each searched parameter, in their order."""

    def __init__(
        self, problem: Problem, spatial: Filter, errors: Filter, whiten: Whitening
    ) -> None:
        self.problem, self.layout = problem, Layout.of(problem)
        self.spatial, self.errors, self.whiten = spatial, errors, whiten
        #: Q, which removes the effects from innovations.
        self.project: Callable[[Array], Array] = (
            whiten.orthogonal if problem.effects else lambda values: values
        )
        self.is_error = np.zeros(self.layout.size, bool)
        self.is_error[self.layout.lam] = True

    def forward(self, block: Array) -> list[Array]:
        return forward(self.spatial, self.errors, block)

    def backward(self, block: Array) -> list[Array]:
        """Apply each operator's transpose."""
        return backward(self.spatial, self.errors, block)

    def observed(self, disturbances: Array) -> Array:
        """Return what each parameter multiplies in the data, filtered and free of the effects."""
        problem, layout = self.problem, self.layout
        columns = np.empty((len(disturbances), layout.size))
        columns[:, layout.endogenous] = self.errors.apply(problem.z[:, layout.exogenous :])
        for column, matrix in zip(columns.T[layout.lam], self.errors.matrices):
            column[:] = lag(matrix, disturbances)
        return self.project(columns)
