"""Two-stage least squares, with OLS as the case without instruments."""

from dataclasses import dataclass

import numpy as np

from ..errors import EstimationError
from ..operators.matrices import Array
from .basis import independent, invert_triangle, orthonormal, quick_triangle


@dataclass(frozen=True)
class LeastSquares:
    """An estimate whose error is ``(basis @ loadings).T @ errors``."""

    coefficients: Array
    basis: Array
    loadings: Array
    bread: Array  # the covariance under independent errors of unit variance

    def influence(self, columns: slice = slice(None)) -> Array:
        """Return each row's weight in the error of each coefficient."""
        return self.basis @ self.loadings[:, columns]


def two_stage(y: Array, z: Array, basis: Array | None) -> LeastSquares:
    """Regress ``y`` on ``z`` with the orthonormal instruments ``basis``, or by OLS if None."""
    y = y.ravel()
    z = z.reshape(len(y), z.shape[-1])
    if basis is None:
        if (r := quick_triangle(z)) is not None:
            bread = invert_triangle(r) @ invert_triangle(r).T
            return LeastSquares(bread @ (y @ z), z, bread, bread)
        basis = orthonormal(z).q
    rotation, r = np.linalg.qr(basis.T @ z)
    if len(independent(r, np.sqrt(np.einsum("ij,ij->j", z, z)), 1e-11)) < z.shape[1]:
        raise EstimationError(
            "The coefficients are not identified: the instruments do not move the regressors "
            "separately. Add instruments, raise w_lags, or use fewer matrices."
        )
    loadings = rotation @ invert_triangle(r).T
    return LeastSquares(loadings.T @ (y @ basis), basis, loadings, loadings.T @ loadings)


def require_noise(residuals: Array, y: Array) -> None:
    """Refuse a perfect fit, whose residuals are only rounding."""
    if np.linalg.norm(residuals) <= 1e-12 * np.linalg.norm(y):
        raise EstimationError(
            "The regressors fit y exactly, so there is no error to model. Check that y, or a "
            "function of it, is not among them."
        )
