"""What time effects take from the moments of a balanced panel."""

from collections.abc import Sequence

import numpy as np

from ..operators.filter import Filter
from ..operators.matrices import Array
from .records import Problem

MOST_AIMS = 30


class PeriodShift:
    """The direction B 1 that each period's effect removes from its innovations.

    If the matrices have equal row sums it does not depend on lambda. Otherwise the estimator
    alternates between the two.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._ones = problem, np.ones(problem.shape[0])
        self._spatial = Filter((), ())
        #: Of unit length; None without time effects.
        self.loading = self._ones / len(self._ones) ** 0.5 if problem.time_effects else None

    def aim(self, lam: Array) -> bool:
        """Move to this lambda if that turns the direction, and say whether it does."""
        if self.loading is None:
            return False
        spatial = Filter(self._problem.error, lam)
        loading = spatial.apply(self._ones) / np.linalg.norm(spatial.apply(self._ones))
        # The whole correction is of order 1 / N, so a large map needs few of its digits.
        if np.linalg.norm(loading - self.loading) < (1e-8 if len(loading) <= 2000 else 0.02):
            return False
        self._spatial, self.loading = spatial, loading
        return True

    def remove(self, residuals: Array) -> Array:
        """Take the effects' GLS estimates from residuals."""
        if self.loading is None:
            return residuals
        grid = self._problem.grid(residuals)
        slopes = (
            self.loading
            @ self._spatial.apply(grid)
            / (self.loading @ self._spatial.apply(self._ones))
        )
        return (grid - (slopes - slopes.mean())).ravel()


def projected_traces(traces: Array, images: Sequence[Array] | Array, loading: Array) -> Array:
    """Turn tr(AB) into tr(QAQB), given each A times the unit vector that Q projects off."""
    images = np.asarray(images)
    own = images @ loading
    return traces - 2 * images @ images.T + np.outer(own, own)
