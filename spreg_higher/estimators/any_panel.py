"""A panel with SAR errors in any shape: unbalanced, with changing weights, absorbed effects or
robust standard errors.

Its quadratic moments link different units only, so they have mean zero whatever the variances
and the serial correlation. They are taken of the whitened innovations, which weighs the
variation within and between units as the optimal weights of the balanced estimator do.
"""

from dataclasses import dataclass

import numpy as np

from ..gmm.covariance import (
    allow_for_first_step,
    clustered_covariance,
    j_statistic,
    optimal_root,
    sandwich,
)
from ..gmm.dependence import Clustered
from ..gmm.forms import Forms
from ..gmm.instruments import Span
from ..gmm.minimise import Space, minimise
from ..gmm.moments import with_lags
from ..gmm.process_forms import ProcessForms
from ..gmm.projected import ProjectedForms
from ..operators.matrices import Array
from ..operators.stability import Stability, weight_divisors
from ..progress import step
from .checks import check_classical
from .description import Description, Estimator
from .error_components import ErrorComponents
from .first_stage import strength
from .gls import Regression, feasible_gls, first_regression, net_endogenous, within_regression
from .innovations import Innovations, equal_weights, settle
from .records import Problem, Solution, rank_notices
from .variances import pooled_variance, variances_of


@dataclass(frozen=True)
class AnyPanel(Estimator):
    """With ``weighting`` other than "full", the moments are weighed equally.

    A ``pooled`` panel has no unit effects.
    """

    weighting: str = "full"
    pooled: bool = False

    @property
    def description(self) -> Description:
        return Description(
            "GM", "GS2SLS", "required", robust=("white", "cluster"), reports_sigma2_1=True
        )

    def suited_to(self, problem: Problem) -> Estimator:
        if problem.is_balanced and not (problem.dependence.is_robust or self.pooled):
            return ErrorComponents(self.weighting)
        return self

    def two_stage(self, problem: Problem) -> Estimator:
        return self

    def facts(self, solution: Solution) -> dict[str, object]:
        return {"Weighting": self.weighting}

    def fit(self, problem: Problem) -> Solution:
        step("moment matrices")
        forms = ProcessForms(problem.error)
        space, count = Space([Stability(problem.error)]), len(forms)
        is_robust = problem.dependence.is_robust
        is_random = not (problem.fixed_effects or self.pooled)

        def variances_at(now: Innovations, lam: Array) -> dict[str, float]:
            innovations = with_lags(now.residuals, problem.error) @ np.r_[1, -lam]
            return variances_of(problem, innovations)[0] if is_random else {}

        def regress(lam: Array, variances: dict[str, float]) -> tuple[Regression, Innovations]:
            regression = feasible_gls(problem, whiten := problem.whitening(lam, variances))
            return regression, Innovations(problem, whiten, regression.residuals, forms, is_robust)

        first = (within_regression(problem) if is_random else None) or first_regression(problem)
        variances = variances_of(problem, first.residuals)[0] if is_random else {}
        now = Innovations(
            problem, problem.whitening(None, variances), first.residuals, forms, is_robust
        )
        root = np.diag(equal_weights(weight_divisors(problem.error)))
        lam = minimise(now.moments, root, space).parameters

        variances = variances_at(now, lam)
        final, start = regress(lam, variances)
        step("weighted moments")
        parts = _Covariance(problem, final, start)
        if self.weighting == "full":
            root = optimal_root(parts.by_unit()[-count:, -count:])

        def move(lam: Array) -> Innovations:
            whiten = problem.whitening(lam, variances)
            return Innovations(problem, whiten, start.residuals, forms, is_robust)

        lam, now, unsettled = settle(start, move, root, space)
        values, jacobian = now.moments(lam)
        if not problem.fixed_effects or now is not start:
            scale = variances.get("sigma2_v", 1.0)
            variances = variances_at(now, lam)
            final, now = regress(lam, variances)
            parts = _Covariance(problem, final, now)
            scale /= variances.get("sigma2_v", 1.0)  # the moments are in units of that variance
            values, jacobian = values * scale, jacobian * scale

        step("standard errors")
        covariance = parts.by_unit()
        if isinstance(problem.dependence, Clustered):
            covariance = parts.by_cluster(problem.dependence, forms)
        psi = covariance[-count:, -count:]
        covariance = sandwich(covariance, jacobian, root)
        variances, covariance = _with_variances(problem, now, covariance, self.pooled)
        return Solution(
            delta=final.solution.coefficients,
            lam=lam,
            variances=variances,
            covariance=covariance,
            residuals=final.residuals,
            sigma2=variances["sigma2_v"],
            overidentification=j_statistic(values, jacobian, psi)
            if self.weighting == "full"
            else None,
            strength=strength(problem, final.solution),
            notices=rank_notices(root)
            + now.notices()
            + unsettled
            + check_classical(problem, Span.of(parts.linear), now.shocks),
        )


class _Covariance:
    """The covariance of a GLS regression's coefficients and the moments of its residuals."""

    def __init__(self, problem: Problem, regression: Regression, now: Innovations) -> None:
        self._problem, self._now = problem, now
        self.linear = regression.solution.influence()
        self._slopes = np.zeros((len(now.forms), problem.z.shape[1]))
        if problem.instruments is not None:
            self.linear = now.whiten.orthogonal(self.linear)
            endogenous = now.whiten(net_endogenous(problem))
            grams = now.forms.grams(endogenous, now.shocks[:, None])
            self._slopes[:, problem.exogenous :] = -2 * grams[..., 0]

    def _folded(self, covariance: Array) -> Array:
        rows = np.r_[: self.linear.shape[1], : len(covariance)]
        return allow_for_first_step(covariance[np.ix_(rows, rows)], self._slopes)

    def by_unit(self) -> Array:
        problem, now, k = self._problem, self._now, self.linear.shape[1]
        assert isinstance(now.forms, ProjectedForms) and problem.panel is not None
        dependence, (n, effects) = problem.dependence, (len(problem.y), problem.effects)
        if isinstance(dependence, Clustered):  # coarser clusters must not change the estimates
            dependence = Clustered(problem.panel.units)
        factor = dependence.correction(n, k * dependence.is_robust, effects)
        result = np.zeros((k + len(now.forms),) * 2)
        result[:k, :k] = factor * dependence.meat(Span.of(self.linear), now.shocks)
        result[k:, k:] = 2 * now.forms.traces(now.shocks)
        return self._folded(result)

    def by_cluster(self, dependence: Clustered, forms: Forms) -> Array:
        problem, now = self._problem, self._now
        assert problem.panel is not None
        clusters, units = dependence.clusters, problem.panel.units
        if len(clusters) == len(units) and units.nests_in(clusters):
            return self.by_unit()
        covariance = clustered_covariance(self.linear, forms, now.centres, now.shocks, clusters)
        factor = dependence.correction(len(problem.y), problem.z.shape[1], problem.effects)
        return self._folded(factor * covariance)


def _with_variances(
    problem: Problem, now: Innovations, covariance: Array, is_pooled: bool = False
) -> tuple[dict[str, float], Array]:
    """Estimate the variances, and extend the covariance of delta and lambda to them."""
    spatial = now.whiten.autoregressive
    innovations = now.shocks if problem.fixed_effects else spatial.apply(now.residuals)
    variances, scores, slopes = (pooled_variance if is_pooled else variances_of)(
        problem, innovations
    )
    drift = np.zeros((len(variances), len(covariance)))
    columns = np.column_stack(
        (
            spatial.apply(net_endogenous(problem)),
            with_lags(now.residuals, problem.error)[:, 1:],
        )
    )
    drift[:, problem.exogenous :] = -slopes.T @ columns
    transform = np.vstack((np.eye(len(covariance)), drift))
    unknown = np.isnan(np.diag(covariance))
    result = transform @ np.nan_to_num(covariance) @ transform.T
    result[len(covariance) :, len(covariance) :] += scores.T @ scores
    unknown = np.r_[unknown, np.full(len(variances), unknown.any())]
    return variances, np.where(unknown | unknown[:, None], np.nan, result)
