"""The sum of squared innovations as a small Gram matrix, so that no search touches the rows."""

from dataclasses import dataclass

import numpy as np

from ...errors import EstimationError
from ...gmm.basis import invert_triangle
from ...gmm.whitening import Whitening
from ...operators.matrices import WIDE_ROWS, Array, sum_blocks
from ..records import Problem
from .common_factors import FactorWhitening


@dataclass(frozen=True)
class Layout:
    """The searched parameters: rho, lambda, those of any lags in time, and a unit variance."""

    exogenous: int
    pasts: int
    lags: int
    errors: int
    variances: int

    @classmethod
    def of(cls, problem: Problem, random_effects: bool) -> "Layout":
        pasts = problem.z.shape[1] - problem.exogenous - len(problem.lag)
        return cls(problem.exogenous, pasts, len(problem.lag), len(problem.error), random_effects)

    @property
    def size(self) -> int:
        return self.lags + self.errors + self.pasts + self.variances

    @property
    def rho(self) -> slice:
        return slice(0, self.lags)

    @property
    def lam(self) -> slice:
        return slice(self.lags, self.lags + self.errors)

    @property
    def past(self) -> slice:
        return slice(self.lags + self.errors, self.size - self.variances)

    @property
    def endogenous(self) -> Array:
        """The place of each endogenous column's coefficient, in the order of the columns."""
        return np.r_[self.past, self.rho]

    def searched(self, delta: Array, lam: Array) -> Array:
        theta = np.zeros(self.size)
        theta[self.endogenous], theta[self.lam] = delta[self.exogenous :], lam
        return theta

    @property
    def reported(self) -> Array:
        """The places, among beta and then the searched parameters, of delta and then lambda."""
        searched = np.r_[self.endogenous, self.lam]
        return np.r_[: self.exogenous, self.exogenous + searched]


class Squares:
    """The sum of squares at the best beta. Fixed effects stay as ``whiten`` estimates them.

    The columns of z and y are made orthonormal first, so that their units and origins cost no
    digits. The innovations are then those columns and their lags, times a Kronecker product.
    """

    def __init__(self, problem: Problem, layout: Layout, whiten: Whitening) -> None:
        self.layout, self._triangle = layout, problem.triangle
        if not abs(self._triangle[-1, -1]) > 1e-12 * np.linalg.norm(problem.y):
            raise EstimationError(
                "The regressors fit y exactly, so there is no error to model. Check that y, or a "
                "function of it, is not among them."
            )
        width, terms = len(self._triangle), len(problem.error) + 1
        gram = np.eye(width)
        has_factors = isinstance(whiten, FactorWhitening)
        if problem.error or layout.variances or has_factors:
            y, z = problem.demeaned
            columns = np.column_stack((z, y)) @ invert_triangle(self._triangle)
            if problem.error and (problem.effects or has_factors):
                columns = whiten.split(columns)[1]
            flat = whiten.columns(columns).reshape(len(y), -1)
            gram = sum_blocks(lambda rows: flat[rows].T @ flat[rows], len(y), WIDE_ROWS)
        self._gram = gram.reshape(width, terms, width, terms)

    def _solved(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the weights of the columns and of their lags, and the filtered columns' Gram."""
        layout, k = self.layout, self.layout.exogenous
        filtering = np.r_[1, -theta[layout.lam]]
        gram = filtering @ (self._gram @ filtering)
        rest = self._triangle[k:, k:] @ np.r_[-theta[layout.endogenous], 1]
        return np.r_[-np.linalg.solve(gram[:k, :k], gram[:k, k:] @ rest), rest], filtering, gram

    def value(self, theta: Array) -> float:
        weights, _, gram = self._solved(theta)
        return float(weights @ gram @ weights)

    def delta(self, theta: Array) -> Array:
        """Return the coefficients of all of z."""
        return -(invert_triangle(self._triangle) @ self._solved(theta)[0])[:-1]

    def derivatives(self, theta: Array) -> tuple[float, Array, Array]:
        """Return the sum of squares, with its gradient and Hessian."""
        layout, k = self.layout, self.layout.exogenous
        weights, filtering, _ = self._solved(theta)
        moves = np.zeros((k + layout.size, len(weights)))  # of the weights, by parameter
        moves[:k, :k] = np.eye(k)
        moves[k + layout.endogenous, k:] = -self._triangle[k:, k:-1].T
        lam = k + np.arange(layout.size)[layout.lam]
        slopes = moves[:, :, None] * filtering
        slopes[lam, :, 1 + np.arange(layout.errors)] = -weights
        slopes, gram = slopes.reshape(len(moves), -1), self._gram.reshape(slopes[0].size, -1)
        image = gram @ np.outer(weights, filtering).ravel()
        hessian, crossed = slopes @ gram @ slopes.T, moves @ image.reshape(len(weights), -1)[:, 1:]
        hessian[:, lam] -= crossed
        hessian[lam, :] -= crossed.T
        free = hessian[k:, k:] - hessian[k:, :k] @ np.linalg.solve(hessian[:k, :k], hessian[:k, k:])
        return float(np.outer(weights, filtering).ravel() @ image), 2 * slopes[k:] @ image, 2 * free
