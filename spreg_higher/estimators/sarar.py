"""SARAR(R,S) by generalised spatial 2SLS: Badinger and Egger (2008), in spreg's step order."""

from dataclasses import dataclass

import numpy as np

from ..gmm.basis import orthonormal
from ..gmm.covariance import (
    Shocks,
    allow_for_first_step,
    j_statistic,
    joint_covariance,
    optimal_root,
    sandwich,
)
from ..gmm.forms import Forms, error_forms, variance_forms
from ..gmm.least_squares import LeastSquares, require_noise, two_stage
from ..gmm.minimise import Space, minimise
from ..gmm.moments import Moments, with_lags
from ..operators.filter import Filter
from ..operators.matrices import Array
from ..operators.stability import Stability
from ..progress import step
from .records import Fit, Problem, rank_notes


@dataclass(frozen=True)
class SararOptions:
    estimator: str = "het"
    max_iter: int = 1
    epsilon: float = 1e-5
    step1c: bool = False
    a1: str = "hom_sc"
    direct: bool = False
    filter_instruments: bool = False


def fit_sarar(problem: Problem, options: SararOptions) -> Fit:
    """Alternate between the regression and the error process."""
    model = _Sarar(problem, options)
    step("first regression")
    first = two_stage(model.y, model.z, problem.basis)
    residuals = model.y - model.z @ first.coefficients
    require_noise(residuals, model.y)
    moments = model.moments(residuals)
    root = np.eye(len(model.forms))
    parameters = minimise(moments, root, model.space).parameters
    if options.estimator == "kp98":
        return _finish_kp98(model, first, moments, parameters)

    lam, count = parameters, len(model.forms)
    if options.step1c:
        covariance = model.covariance(residuals, lam, unfiltered=first)
        lam = minimise(moments, optimal_root(covariance[-count:, -count:]), model.space).parameters

    iterations, change = 0, np.inf
    while iterations < options.max_iter and change > options.epsilon:
        step("filtered regression")
        delta = model.regress(lam).coefficients
        residuals = model.y - model.z @ delta
        moments = model.moments(residuals)
        root = optimal_root(model.covariance(residuals, lam)[-count:, -count:])
        previous, lam = lam, minimise(moments, root, model.space).parameters
        iterations, change = iterations + 1, np.abs(lam - previous).max()

    step("standard errors")
    covariance = model.covariance(residuals, lam)
    psi = covariance[-count:, -count:]
    values, jacobian = moments(lam)
    doubts = []
    if options.max_iter > 1 and change > options.epsilon:
        doubts.append(
            f"lambda still moved by {change:.1e} after {iterations} iterations; raise max_iter."
        )
    return Fit(
        delta=delta,
        lam=lam,
        covariance=sandwich(covariance, jacobian, optimal_root(psi)),
        residuals=residuals[:, None],
        sigma2=float(np.mean(model.filter(lam).apply(residuals) ** 2)),
        overidentification=j_statistic(values, jacobian, psi),
        heteroskedastic=options.estimator == "het",
        iterations=iterations,
        notes=rank_notes(root),
        doubts=tuple(doubts),
    )


def _finish_kp98(model: "_Sarar", first: LeastSquares, moments: Moments, parameters: Array) -> Fit:
    """Keep the unweighted lambda, and give it the standard error that the 1998 paper lacks."""
    step("filtered regression")
    lam = parameters[:-1]
    delta = model.regress(lam).coefficients
    residuals = model.y - model.z @ delta
    covariance = model.covariance(residuals, lam, unfiltered=first)
    covariance = sandwich(covariance, moments(parameters)[1], np.eye(len(model.forms)))
    return Fit(
        delta=delta,
        lam=lam,
        covariance=covariance[:-1, :-1],
        residuals=residuals[:, None],
        sigma2=float(np.mean(model.filter(lam).apply(residuals) ** 2)),
    )


class _Sarar:
    """The pieces that the steps share."""

    def __init__(self, problem: Problem, options: SararOptions) -> None:
        step("moment matrices")
        self.problem, self.options = problem, options
        self.y, self.z = problem.y[:, 0], problem.z[:, 0]
        # The filter and the regression of the latest lambda, which several steps ask for.
        self._filter = Filter((), ())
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
                forms[i] = square.centred().scaled(1 / (1 + square.diagonal.mean() ** 2))
        self.forms = Forms(forms)

    def filter(self, lam: Array) -> Filter:
        if not np.array_equal(lam, self._filter.coefficients):
            self._filter = Filter(self.problem.error, lam, direct=self.options.direct)
            self._regression = None
        return self._filter

    def moments(self, residuals: Array) -> Moments:
        grams = self.forms.grams(with_lags(residuals, self.problem.error))
        if not self.space.variances:
            return Moments(grams)
        return Moments(grams, self.forms.diagonals.sum(axis=0)[:, None, None, None])

    def regress(self, lam: Array) -> LeastSquares:
        """Return the regression of the filtered model."""
        return self._filtered(lam)[1]

    def _filtered(self, lam: Array) -> tuple[Array, LeastSquares]:
        spatial, basis = self.filter(lam), self.problem.basis
        if self._regression is None:
            if basis is not None and self.options.filter_instruments:
                basis = orthonormal(spatial.apply(basis), overwrite=True).q
            z = spatial.apply(self.z)
            self._regression = (z, two_stage(spatial.apply(self.y), z, basis))
        return self._regression

    def covariance(
        self, residuals: Array, lam: Array, unfiltered: LeastSquares | None = None
    ) -> Array:
        """Return the covariance of the filtered regression's coefficients and the moments.

        This is the paper's Psi_o (eq. 25). The moments are those of the filtered regression's
        residuals, or of the ``unfiltered`` one's if it is given.
        """
        spatial = self.filter(lam)
        innovations = spatial.apply(residuals)
        shocks = Shocks.of(innovations, self.options.estimator == "het")
        z, regression = self._filtered(lam)
        influence = regression.influence()
        if self.problem.basis is None:  # exogenous regressors leave the moments alone
            return joint_covariance(influence, self.forms, shocks)
        slopes = -2 * self.forms.grams(z, innovations[:, None])[..., 0]
        if unfiltered is None:
            k = influence.shape[1]
            rows = np.r_[:k, : k + len(self.forms)]
            covariance = joint_covariance(influence, self.forms, shocks)[np.ix_(rows, rows)]
        else:
            first = spatial.solve(unfiltered.influence(), transposed=True)
            covariance = joint_covariance(np.hstack((influence, first)), self.forms, shocks)
        return allow_for_first_step(covariance, slopes)
