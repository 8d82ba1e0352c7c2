"""Tests of the spatial dependence that is left in residuals."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..gmm.basis import orthonormal
from ..gmm.covariance import Shocks, j_statistic
from ..gmm.forms import Form, Forms, square_form, symmetric_form
from ..gmm.least_squares import two_stage
from ..gmm.moments import with_lags
from ..operators.matrices import Array, Matrix, inner, transpose
from .fitted import Fitted
from .hypotheses import ChiSquareTest, quadratic_test

_NULL = "no spatial dependence is left in the residuals"


def dependence_test(
    residuals: Array,
    matrices: Sequence[Matrix],
    *,
    basis: Array | None = None,
    regressors: Array | None = None,
    lagged: Array | None = None,
    nuisance: Sequence[Form] = (),
    periods: int = 1,
    heteroskedastic: bool = False,
) -> ChiSquareTest:
    """Test E e'We = 0 for all the matrices, allowing for the estimation of e.

    The statistic is the rise in J when these moments join those that identify the parameters:
    the instruments ``basis`` for the ``regressors``, and the ``nuisance`` forms for an error
    process whose derivatives are ``lagged``. After OLS there are none, and it is the LM test.
    Arrays are (N, T, columns); ``periods`` counts the independent ones among the T.
    """
    units = len(residuals)
    forms = Forms([*nuisance, *map(symmetric_form, matrices)])
    column = residuals[..., None]
    variance = np.sum(residuals**2) / (units * periods)
    variances = residuals[:, 0] ** 2 if heteroskedastic else np.full(units, variance)
    empty = column[..., :0]
    if basis is None or regressors is None:
        basis, regressors = np.zeros((residuals.size, 0)), empty
    moving = np.concatenate((column, regressors, empty if lagged is None else lagged), 2)
    products = forms.grams(moving, column)[..., 0]

    linear, k = basis.shape[1], regressors.shape[2]
    values = np.r_[basis.T @ residuals.ravel(), products[:, 0]]
    jacobian = np.zeros((len(values), moving.shape[2] - 1))
    jacobian[:linear, :k] = basis.T @ regressors.reshape(len(basis), k)
    jacobian[linear:] = 2 * products[:, 1:]
    shocks = Shocks(variances if heteroskedastic else variance)
    covariance = shocks.covariance(basis, np.zeros((len(basis), len(forms))))
    covariance[linear:, linear:] = 2 * periods * forms.traces(variances)

    whole, df = j_statistic(values, jacobian, covariance)
    if known := len(values) - len(matrices):
        part, known_df = j_statistic(values[:known], jacobian[:known], covariance[:known, :known])
        whole, df = whole - part, df - known_df
    if df < 1:
        raise InputError("These matrices add nothing to the model's own moments; see j_test.")
    return ChiSquareTest(max(whole, 0.0), df, _NULL)


def residual_test(fitted: Fitted, matrices: Sequence[Matrix]) -> ChiSquareTest:
    """Test a fitted model's innovations."""
    problem, fit = fitted.problem, fitted.fit
    if problem.moving:
        raise InputError("moran_test does not cover moving-average errors; use the model's j_test.")
    whiten, shape = fitted.whitening(), problem.y.shape
    basis = regressors = None
    if problem.basis is not None:
        basis = orthonormal(whiten.scale(problem.basis.reshape(*shape, -1)), overwrite=True).q
        regressors = whiten(problem.z)
    probe = np.random.default_rng(0).normal(size=shape[0])

    def identifying(matrix: Matrix) -> Form:
        """Return a moment for this matrix's coefficient, other than those under test."""
        is_tested = any(np.allclose(matrix @ probe, w @ probe) for w in matrices)
        return square_form(matrix).hollow() if is_tested else symmetric_form(matrix)

    estimated = problem.error + (() if fitted.spec.needs_instruments else problem.lag)
    return dependence_test(
        whiten(fit.residuals),
        matrices,
        basis=basis,
        regressors=regressors,
        lagged=whiten.scale(with_lags(fit.residuals, problem.error)[..., 1:]),
        nuisance=[identifying(matrix) for matrix in estimated],
        periods=shape[1] - problem.fixed_effects,
        heteroskedastic=fit.heteroskedastic,
    )


def anselin_kelejian(fitted: Fitted) -> ChiSquareTest:
    """Return spreg's statistic for 2SLS with one matrix, and the joint test with several."""
    problem = fitted.problem
    if len(problem.lag) > 1:
        return residual_test(fitted, problem.lag)
    (w,), u, z = problem.lag, fitted.fit.residuals[:, 0], problem.z[:, 0]
    variance, back = u @ u / len(u), w.T @ u
    slopes = two_stage(u, z, problem.basis).loadings @ (back @ z)
    traces = inner(w, w) + inner(w, transpose(w))
    stat = (back @ u / variance) ** 2 / (traces + 4 * (slopes @ slopes) / variance)
    return ChiSquareTest(float(stat), 1, _NULL)


def common_factor(fitted: Fitted) -> ChiSquareTest | None:
    """Test whether a Durbin model is an error model; None if it does not nest one."""
    terms, rho = fitted.design.terms, fitted.places["lag"]
    own = {column: i for i, (word, column) in enumerate(terms) if not word and column}
    lagged = [(i, word[0], column) for i, (word, column) in enumerate(terms) if word]
    if (
        fitted.spec.slx_lags != 1
        or fitted.sample.names["yend"]
        or len(lagged) != len(own) * len(rho)
    ):
        return None
    b = fitted.estimates
    gaps, slopes = np.zeros(len(lagged)), np.zeros((len(lagged), len(b)))
    for row, (i, r, column) in enumerate(lagged):
        gaps[row] = b[i] + b[rho[r]] * b[own[column]]
        slopes[row, [i, rho[r], own[column]]] = 1, b[own[column]], b[rho[r]]
    return quadratic_test(gaps, slopes @ fitted.covariance @ slopes.T, "common factor")
