"""Two-stage least squares, with OLS as the case without instruments."""

from dataclasses import dataclass

import numpy as np

from ..errors import EstimationError
from ..operators.matrices import Array
from .basis import independent, invert_triangle, triangle, triangle_of_gram
from .instruments import Span, basis_of


@dataclass(frozen=True)
class LeastSquares:
    """An estimate whose error is ``(basis @ loadings).T @ errors``, for an orthonormal basis."""

    coefficients: Array
    basis: Span
    loadings: Array
    coordinates: Array  # of the regressors, in the basis
    r: Array  # the triangle of the regressors
    z: Array  # the regressors themselves

    @property
    def bread(self) -> Array:
        """The covariance under independent errors of unit variance."""
        return self.loadings.T @ self.loadings

    def influence(self, columns: slice = slice(None)) -> Array:
        """Return each row's weight in the error of each coefficient."""
        return self.basis.times(self.loadings[:, columns]).array()


def two_stage(
    y: Array, z: Array, basis: Span | None, crossed: Array | None = None, own: Array | None = None
) -> LeastSquares:
    """Regress ``y`` on ``z`` with the orthonormal instruments ``basis``, or by OLS if None.

    ``crossed`` is ``basis.against(y, z)`` and ``own`` is ``triangle(z)``, if those are known.
    """
    own = triangle(z) if own is None else own
    if basis is None and triangle_of_gram(own.T @ own) is not None:
        basis = Span.of(z).times(invert_triangle(own))
        crossed = np.column_stack((basis.transform.T @ (y @ z), own))
    elif basis is None:
        basis = basis_of(z)[0]
    if crossed is None:
        crossed = basis.against(y, z)
    rotation, r = np.linalg.qr(crossed[:, 1:])
    if len(independent(r, np.linalg.norm(own, axis=0), 1e-11)) < z.shape[1]:
        raise EstimationError(
            "The coefficients are not identified: the instruments do not move the regressors "
            "separately. Add instruments, raise w_lags, or use fewer matrices."
        )
    loadings = rotation @ invert_triangle(r).T
    return LeastSquares(loadings.T @ crossed[:, 0], basis, loadings, crossed[:, 1:], own, z)


def require_noise(residuals: Array, y: Array) -> None:
    """Refuse a perfect fit, whose residuals are only rounding."""
    if np.linalg.norm(residuals) <= 1e-12 * np.linalg.norm(y):
        raise EstimationError(
            "The regressors fit y exactly, so there is no error to model. Check that y, or a "
            "function of it, is not among them."
        )
