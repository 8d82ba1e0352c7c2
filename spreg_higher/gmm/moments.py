"""Moments as small polynomials in the parameters.

The innovations are linear in a short vector, e = B c with c = (1, -a). So a moment e'Ae is
c'(B'AB)c, and after one pass over the data nothing here depends on n.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..operators.matrices import Array, Matrix, lag


def with_lags(values: Array, matrices: Sequence[Matrix]) -> Array:
    """Return B = [u, M_1 u, ..., M_S u], along a new last axis."""
    return np.stack([values, *(lag(matrix, values) for matrix in matrices)], axis=-1)


def symmetrise(matrices: Array) -> Array:
    return (matrices + np.swapaxes(matrices, -1, -2)) / 2


@dataclass(frozen=True)
class Moments:
    """Moments of the parameters (a, theta, variances), with c = (1, -a) and t = (1, theta).

    The linear moments ``linear @ c`` come first. Quadratic moment j is
    ``c' grams[j] c - sum_v variances[v] t' expected[j, v] t``. All matrices are symmetric.
    """

    grams: Array
    expected: Array | None = None
    linear: Array | None = None

    def __call__(self, parameters: Array) -> tuple[Array, Array]:
        """Return the moments and their exact Jacobian."""
        count = self.grams.shape[1] - 1
        c = np.concatenate(([1.0], -parameters[:count]))
        half = self.grams @ c
        values, jacobian = half @ c, -2 * half[:, 1:]
        if self.expected is not None:
            split = count + self.expected.shape[2] - 1
            t, variances = np.concatenate(([1.0], parameters[count:split])), parameters[split:]
            half = self.expected @ t
            unit = half @ t
            values -= unit @ variances
            jacobian = np.concatenate((jacobian, -2 * (variances @ half)[:, 1:], -unit), axis=1)
        if self.linear is not None:
            values = np.concatenate((self.linear @ c, values))
            jacobian = np.concatenate((-self.linear[:, 1:], jacobian))
        return values, jacobian


@dataclass(frozen=True)
class JointMoments:
    """Moments of (rho, lambda, other coefficients) where the regression is estimated too.

    The innovations are linear in the Kronecker product of (1, -rho, -others) and (1, -lambda),
    and ``inner`` holds the moments of that product.
    """

    inner: Moments
    lags: int
    errors: int

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """Return (1, -rho, -others) and (1, -lambda)."""
        end = self.lags + self.errors
        delta = np.concatenate(([1.0], -parameters[: self.lags], -parameters[end:]))
        return delta, np.concatenate(([1.0], -parameters[self.lags : end]))

    def vector(self, parameters: Array) -> Array:
        return np.outer(*self.split(parameters)).ravel()

    def __call__(self, parameters: Array) -> tuple[Array, Array]:
        if not self.errors:
            return self.inner(parameters)
        delta, lam = self.split(parameters)
        values, slopes = self.inner(-np.outer(delta, lam).ravel()[1:])
        full = np.zeros((len(values), len(delta), len(lam)))
        full.reshape(len(values), -1)[:, 1:] = slopes
        own, process = (full @ lam)[:, 1:], (delta @ full)[:, 1:]
        return values, np.concatenate((own[:, : self.lags], process, own[:, self.lags :]), axis=1)
