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
from ..gmm.forms import Forms, error_forms, variance_forms
from ..gmm.instruments import basis_of
from ..gmm.minimise import Space, minimise
from ..gmm.regression import LeastSquares, require_noise, two_stage
from ..gmm.whitening import Whitening
from ..notices import Notice, warning
from ..operators.matrices import Array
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
        is_kp98, count = self.estimator == "kp98", len(model.forms)
        root = np.diag(equal_weights(weight_divisors(problem.error), lead=int(is_kp98)))
        if is_kp98:
            return model.finish_kp98(first, now, root)
        lam = minimise(now.moments, root, space).parameters
        if self.step1c:
            covariance = model.covariance(model.at(lam, residuals), unfiltered=first)
            lam = minimise(
                now.moments, optimal_root(covariance[-count:, -count:]), space
            ).parameters
        del first

        # In weights of extreme size, lambda is judged as if their rows summed to one.
        units = np.where((space.scales > 30) | (space.scales < 1 / 30), space.scales, 1)
        iterations, change = 0, np.inf
        while iterations < self.max_iter and change > self.epsilon:
            step("filtered regression")
            delta = model.regress(lam).coefficients
            now = model.at(lam, model.y - model.z @ delta)
            root = optimal_root(model.covariance(now)[-count:, -count:])
            previous, (lam, now, notices) = lam, model.settle(now, root)
            iterations, change = iterations + 1, np.abs((lam - previous) * units).max()

        step("standard errors")
        values, jacobian = now.moments(lam)
        final = now if problem.effects else model.at(lam, now.residuals)
        covariance = model.covariance(final)
        weights = optimal_root(covariance[-count:, -count:])
        if isinstance(problem.dependence, Clustered):
            covariance = model.covariance(final, clustered=problem.dependence)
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
        self._regression: tuple[Array, LeastSquares] | None = None
        kp98 = options.estimator == "kp98"
        self.space = Space([Stability(problem.error)], variances=int(kp98))
        if kp98:
            self.forms = Forms(variance_forms(problem.error, len(self.y)))
            return
        forms = error_forms(problem.error)
        for i, square in list(enumerate(forms))[::2]:
            if options.estimator == "het" or options.a1 == "het":
                forms[i] = square.hollow()
            elif options.a1 == "hom":
                forms[i] = square.centred()
            else:
                size = square.diagonal.mean() / weight_divisors(problem.error)[i // 2] ** 2
                forms[i] = square.centred().scaled(1 / (1 + size**2))
        self.forms = Forms(forms)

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
        return self._filtered(lam)[1]

    def _filtered(self, lam: Array) -> tuple[Array, LeastSquares]:
        whiten, basis = self.whitening(lam), self.problem.instruments
        if self._regression is None:
            if basis is not None and self.options.filter_instruments:
                basis = basis_of(whiten(basis.array()))[0]
            z = whiten(self.z)
            self._regression = (z, two_stage(whiten(self.y), z, basis, self.crossed(lam)))
        return self._regression

    def covariance(
        self,
        now: Innovations,
        unfiltered: LeastSquares | None = None,
        clustered: Clustered | None = None,
    ) -> Array:
        """Return the covariance of the filtered regression's coefficients and the moments.

        This is the paper's Psi_o (eq. 25). The moments are those of the filtered regression's
        residuals, or of the ``unfiltered`` one's if it is given.
        """
        problem, (z, regression) = self.problem, self._filtered(now.lam)
        (n, k), linear = z.shape, regression.influence()
        if problem.instruments is not None:
            linear = now.whiten.orthogonal(linear)
            if unfiltered is not None:
                first = now.whiten.autoregressive.solve(unfiltered.influence(), transposed=True)
                linear = np.hstack((linear, first))
        if clustered is None:
            scaled = now.shocks * (n / problem.free_rows) ** 0.5
            shocks = Shocks.of(scaled, self.options.estimator == "het")
            covariance = joint_covariance(linear, now.forms, shocks, now.shocks)
        else:
            covariance = clustered.correction(n, k, problem.effects) * clustered_covariance(
                linear, self.forms, now.centres, now.shocks, clustered.clusters
            )
        if problem.instruments is None:  # exogenous regressors leave the moments alone
            return covariance
        if unfiltered is None:
            rows = np.r_[:k, : k + len(self.forms)]
            covariance = covariance[np.ix_(rows, rows)]
        return allow_for_first_step(
            covariance, -2 * now.forms.grams(z, now.shocks[:, None])[..., 0]
        )

    def finish_kp98(self, first: LeastSquares, now: Innovations, root: Array) -> Solution:
        """Keep the unweighted lambda, and give it the standard error that the 1998 paper lacks."""
        problem, (parameters, now, notices) = self.problem, self.settle(now, root)
        step("filtered regression")
        lam, jacobian = parameters[:-1], now.moments(parameters)[1]
        regression = self.regress(lam)
        final = self.at(lam, self.y - self.z @ regression.coefficients)
        clustered = problem.dependence if isinstance(problem.dependence, Clustered) else None
        covariance = sandwich(self.covariance(final, first, clustered), jacobian, root)
        return Solution(
            delta=regression.coefficients,
            lam=lam,
            covariance=covariance[:-1, :-1],
            residuals=final.residuals,
            sigma2=float(final.shocks @ final.shocks / problem.free_rows),
            strength=strength(problem, regression),
            notices=final.notices() + notices,
        )
