"""The transformation that turns a panel's disturbances into independent unit shocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..operators.components import FIXED, Components, time_mean
from ..operators.filter import Filter
from ..operators.matrices import Array


def period_slopes(values: Array, loading: Array) -> Array:
    """Regress each period on ``loading``, and centre the slopes over time."""
    slopes = np.tensordot(loading, values, 1) / (loading @ loading)
    return slopes - slopes.mean(axis=0)


def absorb(values: Array, fixed_effects: bool, time_effects: bool) -> Array:
    """Remove the unit means, the period effects that sum to zero, or both."""
    if fixed_effects:
        values = values - time_mean(values)
    if time_effects:
        values = values - period_slopes(values, np.ones(len(values)))
    return values


@dataclass(frozen=True)
class Whitening:
    """Omega^(-1/2) (I + sum theta N)^-1 (I - sum lambda M), for (N, T, ...) arrays.

    Period effects are projected out afterwards. That equals a regression on T - 1 filtered
    dummies, without the N T by T matrix that a long panel could not hold.
    """

    autoregressive: Filter
    moving: Filter  # its coefficients are minus theta
    components: Components = FIXED
    time_effects: bool = False
    units: int = 0

    def innovations(self, disturbances: Array) -> Array:
        return self.moving.solve(self.autoregressive.apply(disturbances))

    @cached_property
    def _loading(self) -> Array:
        """What a shift common to all units becomes."""
        return self.innovations(np.ones(self.units))

    def period_effects(self, disturbances: Array) -> Array:
        return period_slopes(self.innovations(disturbances), self._loading)

    def scale(self, innovations: Array) -> Array:
        values = self.components.power(innovations, -0.5)
        if self.time_effects:
            values -= np.multiply.outer(self._loading, period_slopes(values, self._loading))
        return values

    def __call__(self, disturbances: Array) -> Array:
        return self.scale(self.innovations(disturbances))
