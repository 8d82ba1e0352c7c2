"""SARAR(R,0) by spatial two-stage least squares."""

import numpy as np

from ..gmm.covariance import Shocks, j_statistic
from ..gmm.least_squares import require_noise, two_stage
from ..gmm.moments import symmetrise
from ..operators.matrices import Matrix
from ..progress import step
from .records import Fit, Problem


def fit_two_stage(problem: Problem, robust: bool, kernel: Matrix | None, sig2n_k: bool) -> Fit:
    """Fit by 2SLS, with classical, White or (given a ``kernel``) HAC standard errors."""
    step("two-stage least squares")
    y, z = problem.y[:, 0], problem.z[:, 0]
    n, k = z.shape
    solution = two_stage(y, z, problem.basis)
    residuals = y - z @ solution.coefficients
    require_noise(residuals, y)
    correction = n / (n - k) if sig2n_k else 1.0
    sigma2 = float(correction * (residuals @ residuals) / n)

    basis = solution.basis
    if kernel is not None:
        scores = basis * residuals[:, None]
        meat = symmetrise(scores.T @ (kernel @ scores))
    elif robust:
        meat = correction * Shocks(residuals**2).covariance(basis, np.zeros((n, 0)))
    else:
        meat = sigma2 * np.eye(basis.shape[1])
    return Fit(
        delta=solution.coefficients,
        covariance=symmetrise(solution.loadings.T @ meat @ solution.loadings),
        residuals=residuals[:, None],
        sigma2=sigma2,
        overidentification=j_statistic(basis.T @ residuals, basis.T @ z, meat),
        heteroskedastic=robust,
    )
