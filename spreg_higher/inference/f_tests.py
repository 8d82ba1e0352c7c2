"""F tests after least squares: that all slopes are zero, and that yend is exogenous."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from ..errors import InputError
from ..gmm.basis import independent, triangle, triangle_with
from ..gmm.regression import two_stage
from ..operators.matrices import Array, column_norms, side_by_side
from .collinearity import beyond_constant
from .hypotheses import quadratic_test
from .result import Result


@dataclass(frozen=True)
class FTest:
    stat: float
    df: int
    df_resid: int

    @property
    def pvalue(self) -> float:
        return float(fdtrc(self.df, self.df_resid, self.stat))


def slopes_test(result: Result) -> FTest:
    """Test all the coefficients of OLS but the constant, as its standard errors would."""
    slopes = result.parameters.places("x", "slx")
    if not len(slopes):
        raise InputError("The model has no slopes to test.")
    b = result.estimates[slopes]
    if result.dependence.is_robust:
        return _robust(result, b, result.covariance[np.ix_(slopes, slopes)], 0)
    e, df = result.solution.residuals, result.degrees_of_freedom
    explained = np.sum((beyond_constant(result)[:, slopes] @ b) ** 2)
    return FTest(float(explained / len(b) / (e @ e / df)), len(b), df)


def durbin_wu_hausman(result: Result) -> FTest:
    """Test the first stage's fitted values, when they join the regressors of OLS."""
    problem = result.problem
    if problem.unseen is not None:
        raise InputError('It does not allow for an imputed y. Test a fit with missing="drop".')
    assert problem.instruments is not None
    (y, z), basis = problem.demeaned, problem.instruments
    k, endogenous = z.shape[1], z[:, problem.exogenous :]
    # The first stage's residuals give the same test, and are far less collinear with z.
    left = endogenous - basis.times(basis.against(endogenous)).array()
    kept = independent(triangle(left), column_norms(endogenous), 1e-8)
    count, df = len(kept), result.degrees_of_freedom - len(kept)
    if not count or df < 1:
        raise InputError("The instruments reproduce the regressors, so 2SLS is OLS.")
    wider = side_by_side((z, left if count == left.shape[1] else left[:, kept]))
    r = triangle_with(wider, y)
    if len(independent(r)) < len(r):
        raise InputError("The first stage's residuals leave nothing to estimate its variance from.")
    if not problem.dependence.is_robust:
        added = r[k:-1, -1]
        return FTest(float(added @ added / count / (r[-1, -1] ** 2 / df)), count, df)
    fit = two_stage(y, wider, None, own=r[:-1, :-1])
    meat = problem.dependence.meat(
        fit.basis.times(fit.loadings[:, k:]), y - wider @ fit.coefficients
    )
    factor = problem.dependence.correction(len(y), k + count, problem.effects)
    return _robust(result, fit.coefficients[k:], meat * factor, count)


def _robust(result: Result, gaps: Array, covariance: Array, added: int) -> FTest:
    """Return Wald's statistic over its degrees of freedom. ``added`` regressors joined the fit."""
    stat, dependence = quadratic_test(gaps, covariance, "").stat, result.dependence
    df = result.degrees_of_freedom - added
    if dependence.count is not None:
        df = dependence.count - 1
        stat = stat if len(gaps) <= df else np.nan
    if np.isnan(stat):
        raise InputError(
            "The robust covariance of the tested coefficients is singular, as with too few "
            "clusters or dummies for single rows."
        )
    return FTest(stat / len(gaps), len(gaps), df)
