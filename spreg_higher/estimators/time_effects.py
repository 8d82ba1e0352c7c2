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
    alternates between the two. The effects' GLS estimates depend on lambda in either case,
    unless the column sums are equal too.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._ones = problem, problem.effects.shift(problem.shape[0])
        self._spatial = Filter((), ())
        #: Of unit length; None without time effects.
        self.loading = self._ones / np.linalg.norm(self._ones) if problem.time_effects else None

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

    def move_to(self, lam: Array) -> None:
        """Estimate the effects at this lambda, whether or not that turns the direction."""
        if self.loading is not None:
            self._spatial = Filter(self._problem.error, lam)
            image = self._spatial.apply(self._ones)
            self.loading = image / np.linalg.norm(image)

    @property
    def weights(self) -> Array:
        """Each unit's weight in the estimate of a period's effect."""
        assert self.loading is not None
        weights = self._spatial.apply(self.loading, transposed=True)
        return weights / (weights @ self._ones)

    def remove(self, residuals: Array) -> Array:
        """Take the effects' GLS estimates from residuals."""
        if self.loading is None:
            return residuals
        grid = self._problem.grid(residuals)
        slopes = self.weights @ grid
        return (grid - np.outer(self._ones, slopes - slopes.mean())).ravel()


class RankTwo:
    """What time effects take from symmetric forms A: each becomes A - g m' - m g'.

    That is G'AG for G = I - b g', where b is the effects' direction and g estimates them.
    """

    def __init__(self, g: Array, halves: Array, images: Array) -> None:
        """``halves`` holds each form's m as a row, and ``images`` each A g."""
        self._g, self._halves, self._images = g, halves, images

    @staticmethod
    def halves(b: Array, g: Array, images: Array) -> Array:
        """Return each m, given each A b."""
        return images - np.outer(images @ b, g) / 2

    @classmethod
    def orthogonal(cls, loading: Array, images: Sequence[Array] | Array) -> "RankTwo":
        """For the projection off a unit vector, given each A times it."""
        images = np.asarray(images)
        return cls(loading, cls.halves(loading, loading, images), images)

    @property
    def traces(self) -> Array:
        """The change in tr(A B), for every pair."""
        g, halves = self._g, self._halves
        crossed, own = self._images @ halves.T, halves @ g
        return 2 * ((g @ g) * halves @ halves.T + np.outer(own, own) - crossed - crossed.T)

    @property
    def diagonals(self) -> Array:
        """The change in each form's diagonal, as columns."""
        return -2 * (self._halves * self._g).T
