"""SARAR(R,S) by generalised spatial 2SLS: Badinger and Egger (2008), in spreg's step order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..gmm.covariance import (
    Shocks,
    allow_for_first_step,
    clustered_covariance,
    j_statistic,
    joint_covariance,
    optimal_root,
    sandwich,
)
from ..gmm.dependence import Clustered
from ..gmm.forms import Forms, variance_forms
from ..gmm.instruments import Span, basis_of
from ..gmm.minimise import Space, minimise
from ..gmm.process_forms import ProcessForms
from ..gmm.regression import LeastSquares, require_noise, two_stage
from ..gmm.whitening import Whitening
from ..notices import Notice, warning
from ..operators.matrices import Array, side_by_side
from ..operators.stability import Stability, weight_divisors
from ..progress import step
from .description import Description, Estimator
from .first_stage import strength
from .innovations import Innovations, equal_weights, settle
from .records import Problem, Solution, rank_notices


@dataclass(frozen=True)
class Sarar(Estimator):
    estimator: str = "het"
    max_iter: int = 1
    epsilon: float = 1e-5
    step1c: bool = False
    a1: str = "hom_sc"
    direct: bool = False
    filter_instruments: bool = False

    @property
    def description(self) -> Description:
        is_het = self.estimator == "het"
        return Description("GM", "GS2SLS", "required", ("cluster",), unequal_variances=is_het)

    def two_stage(self, problem: Problem) -> Estimator:
        return self

    def facts(self, solution: Solution) -> dict[str, object]:
        if self.estimator == "kp98":
            return {}
        facts: dict[str, object] = {
            "N. of iterations": solution.iterations,
            "Step1c computed": "Yes" if self.step1c else "No",
        }
        return facts | {"A1 type": self.a1} if self.estimator == "hom" else facts

    def fit(self, problem: Problem) -> Solution:
        """Alternate between the regression and the error process."""
        model = _Steps(problem, self)
        step("first regression")
        crossed = model.crossed(np.zeros(len(problem.error)))
        own = problem.triangle[: model.z.shape[1], :-1]
        first = two_stage(model.y, model.z, problem.instruments, crossed, own)
        residuals = model.y - model.z @ first.coefficients
        require_noise(residuals, problem.y)
        now, space = model.at(np.zeros(len(problem.error)), residuals), model.space
        is_kp98 = self.estimator == "kp98"
        root = np.diag(equal_weights(weight_divisors(problem.error), lead=int(is_kp98)))
        if is_kp98:
            return model.finish_kp98(first, now, root)
        lam = minimise(now.moments, root, space).parameters
        if self.step1c:
            root = optimal_root(model.covariance(model.at(lam, residuals), first).of_moments)
            lam = minimise(now.moments, root, space).parameters
        del first

        # In weights of extreme size, lambda is judged as if their rows summed to one.
        units = np.where((space.scales > 30) | (space.scales < 1 / 30), space.scales, 1)
        iterations, change = 0, np.inf
        while iterations < self.max_iter and change > self.epsilon:
            step("filtered regression")
            delta = model.regress(lam).coefficients
            now = model.at(lam, model.y - model.z @ delta)
            root = optimal_root(model.covariance(now).of_moments)
            previous, (lam, now, notices) = lam, model.settle(now, root)
            iterations, change = iterations + 1, np.abs((lam - previous) * units).max()

        step("standard errors")
        values, jacobian = now.moments(lam)
        final = now if problem.effects else model.at(lam, now.residuals)
        parts, count = model.covariance(final), len(values)
        weights, covariance = optimal_root(parts.of_moments), parts.reported()
        del parts
        if self.max_iter > 1 and change > self.epsilon:
            text = f"lambda still moved by {change:.1e} after {iterations} iterations"
            notices += (warning("iterations", f"{text}; raise max_iter."),)
        return Solution(
            delta=delta,
            lam=lam,
            covariance=sandwich(covariance, jacobian, weights),
            residuals=final.residuals,
            sigma2=float(final.shocks @ final.shocks / problem.free_rows),
            overidentification=j_statistic(values, jacobian, covariance[-count:, -count:]),
            iterations=iterations,
            strength=strength(problem, model.regress(final.lam)),
            notices=rank_notices(root) + final.notices() + notices,
        )


class _Steps:
    """The pieces that the steps share."""

    def __init__(self, problem: Problem, options: Sarar) -> None:
        step("moment matrices")
        self.problem, self.options = problem, options
        self.y, self.z = problem.demeaned
        # The transformation and the regression of the latest lambda, which several steps ask for.
        self._whitening = problem.whitening()
        self._regression: LeastSquares | None = None
        kp98 = options.estimator == "kp98"
        self.space = Space([Stability(problem.error)], variances=int(kp98))
        if kp98:
            self.forms = Forms(variance_forms(problem.error, len(self.y)))
        else:
            self.forms = ProcessForms(
                problem.error, "het" if options.estimator == "het" else options.a1
            )

    def whitening(self, lam: Array) -> Whitening:
        if not np.array_equal(lam, self._whitening.autoregressive.coefficients):
            self._whitening = self.problem.whitening(lam, direct=self.options.direct)
            self._regression = None
        return self._whitening

    @cached_property
    def _crossed_lags(self) -> Array:
        assert self.problem.instruments is not None
        crossed = self.problem.instruments.against(self.y, self.z, lags=self.problem.error)
        return np.array(np.hsplit(crossed, 1 + len(self.problem.error)))

    def crossed(self, lam: Array) -> Array | None:
        """Return the instruments against the filtered y and z, if that saves rebuilding them."""
        problem, basis = self.problem, self.problem.instruments
        is_plain = problem.panel is None and not (
            problem.effects or self.options.filter_instruments
        )
        if basis is None or not (basis.is_rebuilt and is_plain):
            return None
        return np.tensordot(np.r_[1, -lam], self._crossed_lags, 1)

    def at(self, lam: Array, residuals: Array) -> Innovations:
        kind, whiten = self.options.estimator, self.whitening(lam)
        return Innovations(
            self.problem, whiten, residuals, self.forms, kind == "het", kind == "kp98"
        )

    def settle(
        self, now: Innovations, root: Array
    ) -> tuple[Array, Innovations, tuple[Notice, ...]]:
        return settle(now, lambda lam: self.at(lam, now.residuals), root, self.space)

    def regress(self, lam: Array) -> LeastSquares:
        """Return the regression of the filtered model."""
        whiten, basis = self.whitening(lam), self.problem.instruments
        if self._regression is None:
            if basis is not None and self.options.filter_instruments:
                basis = basis_of(whiten(basis.array()))[0]
            self._regression = two_stage(whiten(self.y), whiten(self.z), basis, self.crossed(lam))
        return self._regression

    def covariance(self, now: Innovations, unfiltered: LeastSquares | None = None) -> "_Covariance":
        return _Covariance(self, now, self.regress(now.lam), unfiltered)

    def finish_kp98(self, first: LeastSquares, now: Innovations, root: Array) -> Solution:
        """Keep the unweighted lambda, and give it the standard error that the 1998 paper lacks."""
        problem, (parameters, now, notices) = self.problem, self.settle(now, root)
        step("filtered regression")
        lam, jacobian = parameters[:-1], now.moments(parameters)[1]
        regression = self.regress(lam)
        final = self.at(lam, self.y - self.z @ regression.coefficients)
        covariance = sandwich(self.covariance(final, first).reported(), jacobian, root)
        return Solution(
            delta=regression.coefficients,
            lam=lam,
            covariance=covariance[:-1, :-1],
            residuals=final.residuals,
            sigma2=float(final.shocks @ final.shocks / problem.free_rows),
            strength=strength(problem, regression),
            notices=final.notices() + notices,
        )


class _Covariance:
    """The covariance of the filtered regression's coefficients and the moments.

    This is the paper's Psi_o (eq. 25). The moments are those of the filtered regression's
    residuals, or of the ``unfiltered`` one's if it is given.
    """

    def __init__(
        self,
        steps: _Steps,
        now: Innovations,
        regression: LeastSquares,
        unfiltered: LeastSquares | None,
    ) -> None:
        problem = steps.problem
        self._steps, self._now, self._k = steps, now, regression.z.shape[1]
        self._linear = regression.basis.times(regression.loadings)
        self._slopes = None  # exogenous regressors leave the moments alone
        if problem.instruments is None:
            return
        self._slopes = -2 * now.forms.grams(regression.z, now.shocks[:, None])[..., 0]
        if problem.effects or problem.panel is not None or unfiltered is not None:
            parts = [now.whiten.orthogonal(regression.influence())]
            if unfiltered is not None:
                parts.append(now.whiten.autoregressive.solve(unfiltered.influence(), True))
            self._linear = Span.of(side_by_side(parts))

    @cached_property
    def independent(self) -> Array:
        now, problem = self._now, self._steps.problem
        scaled = now.shocks * (len(now.shocks) / problem.free_rows) ** 0.5
        shocks = Shocks.of(scaled, self._steps.options.estimator == "het")
        return self._folded(joint_covariance(self._linear, now.forms, shocks, now.shocks))

    @property
    def of_moments(self) -> Array:
        return self.independent[self._k :, self._k :]

    def reported(self) -> Array:
        """Return it under the dependence that the standard errors allow."""
        now, problem = self._now, self._steps.problem
        if not isinstance(kind := problem.dependence, Clustered):
            return self.independent
        whole = clustered_covariance(
            self._linear, self._steps.forms, now.centres, now.shocks, kind.clusters
        )
        return self._folded(kind.correction(len(now.shocks), self._k, problem.effects) * whole)

    def _folded(self, covariance: Array) -> Array:
        if self._slopes is None:
            return covariance
        if self._linear.width == self._k:  # the first step is the filtered regression itself
            rows = np.r_[: self._k, : len(covariance)]
            covariance = covariance[np.ix_(rows, rows)]
        return allow_for_first_step(covariance, self._slopes)
