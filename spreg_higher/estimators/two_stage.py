"""Models without an error process, by ordinary or two-stage least squares."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..errors import EstimationError
from ..gmm.covariance import j_statistic
from ..gmm.instruments import basis_of
from ..gmm.regression import LeastSquares, two_stage
from ..operators.effects import Effects, filtered
from ..operators.filter import Filter
from ..operators.matrices import Array, lag
from ..operators.projection import Projection
from ..operators.stability import EDGE, Stability
from ..operators.traces import sign_probes
from ..progress import step
from .checks import check_regression
from .description import Description, Estimator
from .first_stage import strength
from .gls import feasible_gls, first_regression
from .records import Problem, Slope, Solution, Tangent, normal_logll
from .variances import swamy_arora

_MOST_IMPUTATIONS = 200


@dataclass(frozen=True)
class TwoStage(Estimator):
    """``sig2n_k`` counts the regressors in the degrees of freedom; effects always count.

    The last four are spreg's keywords for the diagnostics in a cross-section's summary.
    """

    sig2n_k: bool = True
    random_effects: bool = False
    nonspat_diag: bool = True
    moran: bool = False
    white_test: bool = False
    vif: bool = False

    @property
    def description(self) -> Description:
        return Description(
            "GLS" if self.random_effects else "OLS",
            "2SLS",
            "required",
            robust=("white", "cluster", "hac", "driscoll-kraay"),
            imputes=True,
            student=True,
            reports_sigma2_1=True,
        )

    @property
    def counts_coefficients(self) -> bool:
        return self.sig2n_k

    def two_stage(self, problem: Problem) -> Estimator:
        return replace(self, sig2n_k=True)

    def logll(self, problem: Problem, solution: Solution) -> float | None:
        if self.random_effects or problem.exogenous < problem.z.shape[1]:
            return None
        e, rows, strata = solution.residuals, problem.free_rows, problem.strata
        if strata is None:
            return normal_logll(float(e @ e), rows) + problem.log_jacobian(rows)
        parts = map(normal_logll, strata.sums(e**2), problem.free_rows_by(strata, rows))
        return sum(parts) + problem.log_jacobian(rows)

    def slope(self, problem: Problem, solution: Solution, tangents: list[Tangent]) -> Slope:
        """Each rate's tangent is one more regressor, as in nonlinear least squares."""
        k, e = problem.exogenous, solution.residuals
        z = np.column_stack([problem.z, *(np.asarray(own.mean) for own in tangents)])
        wider = replace(problem, z=z, exogenous=z.shape[1])
        root, variance = wider.triangle[k:-1, k:-1], e @ e / problem.free_rows
        score = e @ wider.demeaned[1][:, k:] / variance
        return Slope(score, root.T @ root / variance, self.fit(wider).covariance)

    def fit(self, problem: Problem) -> Solution:
        if problem.unseen is not None:
            return self._imputed(problem)
        variances = {}
        if self.random_effects:
            variances = swamy_arora(problem)
            regression = feasible_gls(problem, problem.whitening(None, variances))
        else:
            regression = first_regression(problem)
        solution, shocks = regression.solution, regression.shocks
        fit = self._result(problem, solution, shocks, shocks)
        return replace(
            fit,
            residuals=regression.residuals,
            sigma2=variances.get("sigma2_v", fit.sigma2),
            variances=variances,
            notices=fit.notices + check_regression(problem, regression),
        )

    def _result(
        self, problem: Problem, solution: LeastSquares, shocks: Array, scaled: Array
    ) -> Solution:
        """Add the standard errors. ``scaled`` are the residuals that estimate the variances."""
        step("standard errors")
        n, k = problem.z.shape
        dependence, basis = problem.dependence, solution.basis
        counted = k * (self.sig2n_k or dependence.count is not None)
        sigma2 = float(shocks @ shocks / (problem.free_rows - k * self.sig2n_k))
        meat = sigma2 * np.eye(basis.width)
        if dependence.is_robust:
            meat = dependence.meat(basis, scaled) * dependence.correction(
                n, counted, problem.effects
            )
        test = None
        if basis.width > k:
            test = j_statistic(basis.against(shocks)[:, 0], solution.coordinates, meat)
        covariance, notices = dependence.sandwich(meat, solution.loadings)
        return Solution(
            delta=solution.coefficients,
            covariance=covariance,
            notices=tuple(notices),
            residuals=shocks,
            sigma2=sigma2,
            # With fewer clusters than instruments, the statistic would only count the clusters.
            overidentification=test if test and test[1] == basis.width - k else None,
            strength=strength(problem, solution),
        )

    def _imputed(self, problem: Problem) -> Solution:
        """Treat each unseen y as an effect inside S, which is GLS on the seen rows' reduced form.

        At each rho the unseen values are their best linear predictions, and the regression is
        that of the rows projected off their columns of S (Wang and Lee 2013).
        """
        assert problem.instruments is not None and problem.unseen is not None
        lags, stability = len(problem.lag), Stability(problem.lag)
        plain, instruments = problem.z[:, :-lags], problem.instruments.array()
        rho, last = np.zeros(lags), None
        for _ in range(_MOST_IMPUTATIONS):
            step("imputation")
            spatial = Filter(problem.lag, rho)
            project = unseen_projection(problem, spatial)
            if last is None:
                trend = plain @ two_stage(project(problem.y), project(plain), None).coefficients
            else:
                trend = plain @ last.coefficients[:-lags]
            y = problem.y.copy()
            y[problem.unseen] -= project.split(spatial.apply(y) - trend)[1][: problem.unseen.sum()]
            z = np.column_stack((plain, *(lag(matrix, y) for matrix in problem.lag)))
            basis = basis_of(project(instruments), np.ones(instruments.shape[1]), 1e-8)[0]
            solution = two_stage(project(y), project(z), basis)
            following = solution.coefficients[-lags:]
            if not stability.is_within(following, EDGE):  # an imputation needs an equilibrium
                following = following * EDGE / stability.radius(following)
            if last is not None and np.abs(following - rho) @ stability.scales < 1e-8:
                break
            rho, last = following, solution
        else:
            raise EstimationError(
                "The imputed values of y did not settle, as can happen when x explains little. "
                'Use fewer matrices, or missing="drop".'
            )
        shocks = project(y - z @ solution.coefficients)
        scaled = shocks
        if problem.dependence.is_robust:
            # An unseen row's residual is a small remnant of its error, so each is scaled up.
            n, own = len(y), unseen_projection(replace(problem, effects=Effects()), spatial)
            kept = sum((own(b) ** 2).sum(axis=1) for b in sign_probes(n, n if n <= 600 else 32))
            scaled = shocks / np.sqrt(np.maximum(kept, 1e-12))
        imputed = problem.unweigh(y)[problem.unseen]
        return replace(self._result(problem, solution, shocks, scaled), imputed=imputed)


def unseen_projection(problem: Problem, spatial: Filter) -> Projection:
    """Return the projection off the effects and off the unseen rows' columns of the filter."""
    assert problem.unseen is not None
    effects = problem.effects
    own = sparse.eye_array(len(problem.y), format="csr")[:, problem.unseen]
    blocks = [
        b for b in (filtered(spatial, own), effects.columns(effects.largest)) if b is not None
    ]
    return Projection(sparse.hstack(blocks, format="csr"), effects.largest)
