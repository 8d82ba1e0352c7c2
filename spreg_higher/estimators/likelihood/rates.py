"""The score and the information of rates of decay (Tan, Kesina and Elhorst 2024).

Near a rate, W and its derivative act as two matrices. So each part of a rate's tangent joins the
model as one more column or matrix, with a coefficient of zero, and those coefficients move as one.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...operators.matrices import Array, lag
from ..description import Description, Estimator
from ..records import Problem, Slope, Solution, Tangent
from .concentration import Concentration, Point
from .information import information
from .search import climb
from .summits import rough_maxima
from .surface import Choices, Surface


class Widened:
    """The model with the tangents in it, at a fit that took the rates as known."""

    def __init__(
        self, problem: Problem, choices: Choices, solution: Solution, tangents: list[Tangent]
    ) -> None:
        parts = [[getattr(own, part) for own in tangents] for part in ("mean", "lag", "error")]
        means, lags, errors = ([m for m in part if m is not None] for part in parts)
        k, fitted = (
            problem.exogenous,
            Concentration(problem, choices.random_effects, choices.factors),
        )
        columns = [problem.z[:, :k], *means, problem.z[:, k:], *(lag(m, problem.y) for m in lags)]
        wider = replace(
            problem,
            z=np.column_stack(columns),
            exogenous=k + len(means),
            lag=(*problem.lag, *lags),
            error=(*problem.error, *errors),
        )
        self.surface = surface = Surface(wider, choices)

        # The rate that owns each of beta and the searched parameters, or -1.
        owners: list[int] = []
        for count, part in zip((k, len(problem.lag), len(problem.error)), parts):
            owners += [-1] * count + [q for q, own in enumerate(part) if own is not None]
        is_known = np.array(owners + [-1] * surface.layout.variances) < 0
        shares = np.array(owners + [-1] * surface.layout.variances)[:, None] == range(len(tangents))
        rates = shares.argmax(axis=0)
        self.reported: Array = np.r_[np.flatnonzero(is_known[: len(owners)]), rates]

        theta = _searched(fitted, problem, solution)
        point, longer = fitted.point(theta), np.zeros(surface.layout.size)
        longer[is_known[wider.exogenous :]] = theta
        self.point = Point(longer, point.delta, point.shocks, point.residuals)
        self._ties = np.hstack((np.eye(len(is_known))[:, is_known], shares))
        self._shares, self._rates, self._factors = shares, rates, fitted.factors(theta)
        self._variance = point.shocks @ point.shocks / surface.rows

    def slope(self) -> tuple[Slope, Array]:
        """Also return the scores' weights. The covariance is that of the wider parameters."""
        surface, point, rates = self.surface, self.point, self._rates
        with surface.inner.holding(self._factors):
            weights = surface.final_weights(point.theta)
            found = information(surface, point, weights, self._ties)[0]
        scores = np.linalg.solve(found.transform.T, point.shocks @ found.columns)
        inverse = (found.bread @ found.transform.T)[np.ix_(rates, rates)] * self._variance
        curvature = np.linalg.inv((inverse + inverse.T) / 2)
        return Slope(scores @ self._shares / self._variance, curvature, found.covariance), weights

    def rough_slope(self) -> Slope:
        """Return a score that is right to a standard error or so, and no covariance."""
        surface, point, k = self.surface, self.point, self.surface.layout.exogenous
        columns = surface.responses(point.theta).observed(point.shocks, point.residuals)
        columns[:, k:] -= point.shocks[:, None] * surface.weights(point.theta, False, True)
        curvature = columns.T @ columns / self._variance
        curvature[k:, k:] -= surface.hessian(point.theta, True)
        count, curvature = len(self._rates), self._ties.T @ curvature @ self._ties
        own = np.linalg.inv(np.linalg.inv(curvature)[-count:, -count:])
        return Slope(point.shocks @ columns @ self._shares / self._variance, own, np.zeros((0, 0)))


@dataclass(frozen=True)
class Sketch(Estimator):
    """The likelihood on rough traces, which cheaply brings a search near its end."""

    @property
    def description(self) -> Description:
        return Description("ML", is_likelihood=True)

    def fit(self, problem: Problem) -> Solution:
        surface = Surface(problem, Choices())
        theta = rough_maxima(surface)[0].theta
        if surface.has_effects:
            adjusted = partial(surface.adjusted, is_robust=False, is_rough=True)
            theta = climb(adjusted, theta, 0.5, False).theta
        point = surface.point(theta)
        lam, nothing = theta[surface.layout.lam], np.zeros((0, 0))
        return Solution(point.delta, nothing, point.residuals, np.nan, lam)

    def logll(self, problem: Problem, solution: Solution) -> float:
        surface = Surface(problem, Choices())
        return surface.logll(surface.layout.searched(solution.delta, solution.lam))[0]

    def slope(self, problem: Problem, solution: Solution, tangents: list[Tangent]) -> Slope:
        return Widened(problem, Choices(), solution, tangents).rough_slope()


def _searched(fitted: Concentration, problem: Problem, solution: Solution) -> Array:
    theta = fitted.layout.searched(solution.delta, solution.lam)
    if fitted.layout.variances and problem.panel is not None:
        ratio = solution.variances["sigma2_mu"] / solution.variances["sigma2_v"]
        theta[-1] = np.log1p(ratio * problem.panel.units.sizes.mean())
    return theta
