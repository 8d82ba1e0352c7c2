"""SARAR(R,S) by maximum likelihood: Ord (1975), Lee and Liu (2010), and Liu and Yang (2015)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...errors import EstimationError
from ...notices import Notice
from ...operators import traces
from ...operators.matrices import Array
from ..description import Description, Estimator
from ..identification import refuse_exchangeable
from ..records import Problem, Solution
from . import remarks
from .information import Scores
from .search import Summit, climb
from .surface import Surface

_EXACT_ON_REQUEST = 10_000  # rows, up to which exact determinants bring exact standard errors


@dataclass(frozen=True)
class Likelihood(Estimator):
    """``method`` is "auto", or one of spreg's names for exact determinants."""

    method: str = "auto"
    epsilon: float = 1e-7

    @property
    def description(self) -> Description:
        return Description("ML", robust=("white",), is_likelihood=True)

    def fit(self, problem: Problem) -> Solution:
        if not np.ptp(problem.z[:, : problem.exogenous], axis=0).any() and not problem.effects:
            refuse_exchangeable(problem.lag, problem.error)
        surface = Surface(problem, self.method != "auto")
        summits = self._maxima(surface)
        summit, is_robust = summits[0], problem.dependence.is_robust
        if problem.effects:
            summit = self._root(surface, summit, False)
        logll, logll_error = surface.logll(summit.theta)
        if is_robust:
            summit = self._root(surface, summit, True)

        point, n = surface.point(summit.theta), len(problem.y)
        responses = surface.responses(summit.theta, 1e-4)
        weights = surface.weights(summit.theta, is_robust)
        is_exact = n <= (_EXACT_ON_REQUEST if surface.asks_exact else traces.EXACT_UP_TO)
        found = Scores(responses, point.shocks, point.residuals, weights).information(is_exact)
        notices: tuple[Notice, ...] = (
            *remarks.accuracy(surface, summit, found, logll_error),
            *remarks.rho_or_lambda(surface, summits, found),
            *remarks.unequal_variances(surface, point, found),
        )
        order = surface.layout.reported
        return Solution(
            delta=point.delta,
            lam=summit.theta[surface.layout.lam],
            covariance=found.covariance[np.ix_(order, order)],
            residuals=point.residuals,
            sigma2=float(point.shocks @ point.shocks / problem.free_rows),
            iterations=summit.steps,
            logll=logll,
            logll_error=logll_error,
            notices=notices,
        )

    def detour(self, problem: Problem, solution: Solution, delta: Array, lam: Array) -> float:
        """Return what to add to the gain in log-likelihood over the point ``delta``, ``lam``.

        With effects, each log-likelihood adds up the adjusted score along a line from zero. Two
        such lines do not quite differ by the line between their ends, which a test must follow.
        """
        surface = Surface(problem, self.method != "auto")
        if not problem.effects or surface.layout.size < 2:
            return 0.0
        start, end = (
            surface.layout.searched(*pair)
            for pair in ((delta, lam), (solution.delta, solution.lam))
        )
        legs = ((0 * end, start), (start, end), (end, 0 * end))
        return sum(surface.integral(*leg)[0] for leg in legs)

    def _tolerance(self, surface: Surface, summit: Summit) -> float:
        """Return ``epsilon`` in standard errors, or as much as approximations can deliver."""
        if not all(own.is_exact for own in surface.determinants):
            return 1e-3
        scales = np.r_[summit.local.space.scales, np.ones(surface.layout.pasts)]
        least = np.linalg.svd(summit.root / scales, compute_uv=False)[-1]
        return float(np.clip(self.epsilon * least, 1e-6, 1e-2))

    def _maxima(self, surface: Surface) -> list[Summit]:
        """Return the local maxima of the plain likelihood, the highest first."""
        rough = partial(surface.plain, is_rough=True)
        found: list[Summit] = []

        def add(start: Array) -> None:
            summit = climb(rough, start, 0.05)
            if all(np.linalg.norm(s.root @ (s.theta - summit.theta)) > 0.5 for s in found):
                found.append(summit)

        for start in _starts(surface):
            add(start)
        swapped = _swapped(surface, found[0].theta)
        if not np.array_equal(swapped, found[0].theta) and surface.is_stable(swapped):
            add(swapped)
        fine = [climb(surface.plain, s.theta, self._tolerance(surface, s)) for s in found]
        fine.sort(key=lambda summit: -surface.height(summit.theta))
        if not fine[0].is_settled:
            raise EstimationError(
                "The search for the likelihood's maximum did not settle, as happens when the "
                "likelihood is nearly flat. Use fewer matrices, or matrices that differ more."
            )
        return fine

    def _root(self, surface: Surface, start: Summit, is_robust: bool) -> Summit:
        is_rough = surface.problem.effects and not surface.probes.is_exact
        tolerance = self._tolerance(surface, start)
        if is_rough or tolerance == 1e-3:
            tolerance = 0.01
        found = climb(partial(surface.adjusted, is_robust=is_robust), start.theta, tolerance, False)
        if not found.is_settled:
            remedy = "Leave out robust, or use" if is_robust else "Absorb coarser effects, or use"
            raise EstimationError(
                "The adjusted score has no root near the likelihood's maximum, so these data do "
                f"not identify the model. {remedy} fewer matrices."
            )
        return replace(found, steps=start.steps + found.steps)


def _starts(surface: Surface) -> list[Array]:
    """Return the origin; with two processes, the GMM estimate of each without the other.

    At the origin the log-determinant is -tr(A A) / 2 to second order, so the first step solves the
    quadratic moments e'W y = sigma2 tr(W A), and needs no instruments.
    """
    layout = surface.layout
    origin = np.zeros(layout.size)
    if not (layout.lags and layout.errors):
        return [origin]
    local, starts = surface.plain(origin, is_rough=True), []
    for held in (layout.lam, layout.rho):
        stiffness = np.zeros(layout.size)
        stiffness[held] = 1e6 * local.rows * local.space.scales[held] ** 2
        starts.append(replace(local, hessian=local.hessian - np.diag(stiffness)).maximum()[0])
    return starts


def _swapped(surface: Surface, theta: Array) -> Array:
    """Exchange the rho and the lambda of each matrix that has both."""
    problem, swapped = surface.problem, theta.copy()
    for r, w in enumerate(problem.lag):
        for s, m in enumerate(problem.error, len(problem.lag)):
            if m is w:
                swapped[[r, s]] = theta[[s, r]]
    return swapped
