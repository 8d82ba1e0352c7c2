"""Unseen common factors with a loading for each unit: Bai (2009), and Shi and Lee (2017).

They are the leading singular vectors of the N by T innovations. Near those, fitting them is a
projection on both sides, so they count as more fixed effects.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...errors import EstimationError, InputError
from ...gmm.basis import orthonormal, triangle
from ...gmm.whitening import Whitening
from ...operators.matrices import Array
from ..records import Problem

MOST_AUTO = 5


@dataclass(frozen=True)
class Factors:
    """Orthonormal columns for the periods, and for the units after the filter."""

    periods: Array
    units: Array

    @classmethod
    def of(cls, grid: Array, count: int) -> "Factors":
        if grid.shape[0] < grid.shape[1]:
            turned = cls.of(grid.T, count)
            return cls(turned.units, turned.periods)
        last = grid.shape[1] - 1
        periods = linalg.eigh(grid.T @ grid, subset_by_index=[last - count + 1, last])[1][:, ::-1]
        return cls(periods, np.linalg.qr(grid @ periods)[0])

    def remove(self, values: Array) -> Array:
        units, periods = len(self.units), len(self.periods)
        flat = values.reshape(units, -1)
        grid = (flat - self.units @ (self.units.T @ flat)).reshape(units, periods, -1)
        shares = np.tensordot(grid, self.periods, (1, 0))
        return (grid - np.swapaxes(shares @ self.periods.T, 1, 2)).reshape(values.shape)


class FactorWhitening(Whitening):
    """Another whitening, and then the projection off the factors."""

    def __init__(self, base: Whitening, factors: Factors) -> None:
        super().__init__(
            base.autoregressive, base.moving, base.components, base.effects, base.panel
        )
        self.base, self.factors = base, factors

    def scale(self, innovations: Array) -> Array:
        return self.factors.remove(self.base.scale(innovations))

    def orthogonal(self, values: Array, tolerance: float | None = None) -> Array:
        return self.factors.remove(self.base.orthogonal(values, tolerance))

    def split(self, residuals: Array) -> tuple[Array, Array]:
        shocks, residuals = self.base.split(residuals)
        rest = self.factors.remove(shocks)
        return rest, residuals - self.autoregressive.solve(shocks - rest)


def free_shape(problem: Problem) -> tuple[int, int]:
    """Return the units and the periods that a balanced panel's effects leave."""
    units = problem.shape[0] - problem.time_effects
    return units, round(problem.free_rows / units)


def most_factors(problem: Problem) -> int:
    """Return how many factors leave at least half of each side, and so some errors to model."""
    shortest = min(free_shape(problem))
    return max(min(shortest // 2, shortest - 2), 0)


def require_bearable(problem: Problem, count: int) -> None:
    assert problem.panel is not None
    if problem.panel.is_stacked or any(t.kind == "absorbed" for t in problem.effects.terms):
        raise InputError(
            "Unseen factors need a balanced panel whose weights, regimes and case weights stay "
            'the same, and no absorb. In a static panel, pass factors="averages" in their place.'
        )
    if not (problem.effects or problem.varies[: problem.exogenous].all()):
        raise InputError(
            "Unseen factors can stand in for the constant, which they then leave unidentified. "
            'Pass effects="fixed", or constant=False so that the factors carry the level of y.'
        )
    if count > (most := most_factors(problem)):
        remedy = f"Pass factors={most} or fewer" if most else "Leave out factors"
        raise InputError(
            f"With {problem.shape[0]:,} units and {problem.shape[1]:,} fitted periods, this panel "
            f"can bear {most} factor{'s' * (most != 1)}, and not {count}. {remedy}, or add periods."
        )


def require_apart(x: Array, factors: Factors) -> None:
    """Refuse factors that have turned into a regressor, whose coefficient then has no bound."""
    if x.size and linalg.svdvals(triangle(factors.remove(orthonormal(x).q))).min() < 1e-3:
        raise EstimationError(
            "The factors have taken the place of a regressor, as they can of one that is the same "
            "for all units, or a fixed multiple of such a series. Leave that regressor out, or "
            "pass fewer factors."
        )


def chosen_count(problem: Problem, innovations: Array, most: int) -> int:
    """Return the count that minimises Bai and Ng's (2002) second criterion."""
    (units, periods), grid = free_shape(problem), problem.grid(innovations)
    squares = linalg.svdvals(grid) ** 2
    left = squares[::-1].cumsum()[::-1][: most + 1]
    penalty = (units + periods) / (units * periods) * np.log(min(units, periods))
    return int(np.argmin(np.log(left) + penalty * np.arange(most + 1)))
