"""All that least squares settles once the searched parameters are given: beta, effects, factors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ...gmm.whitening import Whitening
from ...operators.matrices import Array, lag
from ..records import Problem
from .common_factors import Factors, FactorWhitening, free_shape, require_apart
from .grid_centring import is_grid
from .squares import Layout, Squares
from .unit_variance import UnitVariance

_MOST_ROUNDS = 500


@dataclass(frozen=True)
class Point:
    """The estimates that go with some searched parameters."""

    theta: Array
    delta: Array
    shocks: Array
    residuals: Array


class Concentration:
    """It keeps its last answers, since a search asks several things at each point."""

    def __init__(self, problem: Problem, random_effects: bool, factors: int) -> None:
        self._problem, self._count = problem, factors
        self.layout = Layout.of(problem, random_effects)
        self.free_rows = problem.free_rows - factors * (sum(free_shape(problem)) - factors)
        self._whitening: tuple[Array, Whitening] | None = None
        self._squares: tuple[Whitening, Squares] | None = None
        self._point: Point | None = None
        self._factors: tuple[Array, Factors, Array] | None = None
        self._held: Factors | None = None
        # Effects that pass through the filter unchanged leave the Gram matrix the same everywhere.
        ones = problem.effects.shift(problem.shape[0])
        has_equal_rows = all(np.ptp(lag(m, ones) / ones) < 1e-12 for m in problem.error)
        passes = is_grid(problem) and (has_equal_rows or not problem.time_effects)
        self._is_fixed = (passes or not problem.effects) and not (random_effects or factors)

    def variance(self, theta: Array) -> UnitVariance | None:
        panel = self._problem.panel
        return UnitVariance(panel.units, theta[-1]) if panel and self.layout.variances else None

    def base(self, theta: Array) -> Whitening:
        """Return the whitening without any factors."""
        variance = self.variance(theta)
        lam, variances = theta[self.layout.lam], {"sigma2_mu": variance.ratio if variance else 0.0}
        key = np.r_[lam, variances["sigma2_mu"]]
        if self._whitening is None or not np.array_equal(self._whitening[0], key):
            self._whitening = key, self._problem.whitening(lam.copy(), variances)
        return self._whitening[1]

    def whitening(self, theta: Array) -> Whitening:
        factors = self.factors(theta)
        return self.base(theta) if factors is None else FactorWhitening(self.base(theta), factors)

    def squares(self, theta: Array) -> Squares:
        if self._squares is not None and self._is_fixed:
            return self._squares[1]
        if self._count:
            self.factors(theta)
        elif self._squares is None or self._squares[0] is not self.base(theta):
            whiten = self.base(theta)
            self._squares = whiten, Squares(self._problem, self.layout, whiten)
        assert self._squares is not None
        return self._squares[1]

    def point(self, theta: Array) -> Point:
        if self._point is None or not np.array_equal(self._point.theta, theta):
            delta, problem = self.squares(theta).delta(theta), self._problem
            parts = self.whitening(theta).split(problem.y - problem.z @ delta)
            self._point = Point(theta.copy(), delta, *parts)
        return self._point

    @contextmanager
    def holding(self, factors: Factors | None) -> Iterator[None]:
        """Keep these factors at every point."""
        self._held = factors
        try:
            yield
        finally:
            self._held = None

    def factors(self, theta: Array) -> Factors | None:
        if self._held is not None or not self._count:
            return self._held
        if self._factors is None or not np.array_equal(self._factors[0], theta):
            problem, k, base = self._problem, self.layout.exogenous, self.base(theta)
            x = base(problem.z[:, :k])
            y = base(problem.y - problem.z[:, k:] @ theta[self.layout.endogenous])
            # The sum of squares can have two minima in beta, one near each of these starts.
            starts = [np.linalg.lstsq(x, y)[0], np.zeros(k)]
            if self._factors is not None:
                starts = [self._factors[2], starts[1]]
            found = (self._alternate(y, x, start) for start in starts)
            _, factors, beta = min(found, key=lambda own: own[0])
            require_apart(x, factors)
            self._factors, whiten = (theta.copy(), factors, beta), FactorWhitening(base, factors)
            self._squares = whiten, Squares(problem, self.layout, whiten)
        return self._factors[1]

    def _alternate(self, y: Array, x: Array, beta: Array) -> tuple[float, Factors, Array]:
        """Take Gauss-Newton steps in beta, with the best factors for each."""
        lengths = np.linalg.norm(x, axis=0) + 1e-300
        best, move = np.inf, np.zeros(len(beta))
        for _ in range(_MOST_ROUNDS):
            residuals = y - x @ (beta + move)
            factors = Factors.of(self._problem.grid(residuals), self._count)
            shocks = factors.remove(residuals)
            if shocks @ shocks > best * (1 + 1e-12):
                move = move / 2
                continue
            best, beta = float(shocks @ shocks), beta + move
            rest = factors.remove(x) / lengths
            move = np.linalg.lstsq(rest.T @ rest, rest.T @ shocks, 1e-13)[0]
            if np.sum((rest @ move) ** 2) < 1e-14 * best / len(y):
                break
            move /= lengths
        return float(best), factors, beta
