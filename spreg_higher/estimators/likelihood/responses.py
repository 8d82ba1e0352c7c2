"""How each lag responds to the innovations.

After the filter B, the lag of y by W_r moves with the innovations by G = B W_r S^-1 B^-1, and the
lag of the disturbances by M_s moves by M_s B^-1. In a dynamic panel S runs through time too. The
means and covariances of the scores are all traces of these operators, of which none is ever formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...gmm.whitening import Whitening
from ...operators.filter import Filter
from ...operators.matrices import Array, lag
from ..best_moments import backward, forward
from ..records import Problem
from .squares import Layout
from .timeline import Dynamics
from .unit_variance import UnitVariance


@dataclass(frozen=True)
class Responses:
    """One operator for each searched parameter, in their order."""

    problem: Problem
    layout: Layout
    spatial: Filter
    errors: Filter
    whiten: Whitening
    dynamics: Dynamics | None = None
    variance: UnitVariance | None = None

    @cached_property
    def is_error(self) -> Array:
        """A mask of the parameters that multiply the disturbances, and not a column of data."""
        return ~np.isin(np.arange(self.layout.size), self.layout.endogenous)

    def project(self, values: Array) -> Array:
        """Apply Q, which removes the effects from innovations."""
        return self.whiten.orthogonal(values)

    def shrink(self, values: Array, exponent: int = 1) -> Array:
        return values if self.variance is None else self.variance.shrink(values, exponent)

    def forward(self, block: Array) -> list[Array]:
        errors, innovations = self.errors, self.shrink(block, -1)
        if self.dynamics is None:
            images = forward(self.spatial, errors, innovations)
        else:
            disturbances = errors.solve(innovations)
            images = list(map(errors.apply, self.dynamics.forward(disturbances)))
            images[self.layout.lags : self.layout.lags] = (
                lag(matrix, disturbances) for matrix in errors.matrices
            )
        return [*map(self.shrink, images), *self._of_variance(block)]

    def backward(self, block: Array) -> list[Array]:
        """Apply each operator's transpose."""
        errors, shrunk = self.errors, self.shrink(block)
        if self.dynamics is None:
            images = backward(self.spatial, errors, shrunk)
        else:
            images = self.dynamics.backward(errors.apply(shrunk, transposed=True))
            images[self.layout.lags : self.layout.lags] = (
                lag(matrix.T, shrunk) for matrix in errors.matrices
            )
            images = [errors.solve(image, transposed=True) for image in images]
        return [*(self.shrink(image, -1) for image in images), *self._of_variance(block)]

    def _of_variance(self, block: Array) -> list[Array]:
        return [] if self.variance is None else [self.variance.response(block)]

    def observed(self, shocks: Array, disturbances: Array) -> Array:
        """Return what beta and then each searched parameter multiply, as innovations."""
        z, layout, k = self.problem.z, self.layout, self.layout.exogenous
        columns = np.zeros((len(z), k + layout.size))
        columns[:, layout.reported[: z.shape[1]]] = self.errors.apply(z)
        for column, matrix in zip(columns.T[k:][layout.lam], self.errors.matrices):
            column[:] = lag(matrix, disturbances)
        columns = self.shrink(columns)
        if self.variance is not None:
            columns[:, -1] = self.variance.response(shocks)
        return self.project(columns)
