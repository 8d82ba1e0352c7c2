"""Covariances of moments, optimal weights, sandwiches and the J statistic."""

from dataclasses import dataclass

import numpy as np

from ..operators.groups import Grouping
from ..operators.matrices import Array
from .basis import independent, invert_triangle
from .forms import Forms
from .instruments import Span
from .projected import ProjectedForms


@dataclass(frozen=True)
class Shocks:
    """Independent shocks: their variance (one, or one each) and third and fourth cumulants."""

    variance: float | Array
    third: float = 0.0
    fourth: float = 0.0

    @classmethod
    def of(cls, residuals: Array, heteroskedastic: bool = False) -> "Shocks":
        """Estimate from residuals. Heteroskedastic ones suit forms with a zero diagonal only."""
        residuals = residuals.ravel()
        squares = residuals**2
        if heteroskedastic:
            return cls(squares)
        variance = squares.mean()
        n = len(squares)
        return cls(variance, squares @ residuals / n, squares @ squares / n - 3 * variance**2)

    def covariance(self, linear: Array | Span, diagonals: Array) -> Array:
        """Return the covariance of (linear'e, e'A_1 e, ...), less the terms 2 tr(A V B V).

        ``diagonals`` has the diagonal of each A as a column. This is Lee's (2007) eq. 2.5.
        """
        span = Span.of(linear)
        size = span.width
        result = np.zeros((size + diagonals.shape[1],) * 2)
        if isinstance(self.variance, np.ndarray):
            result[:size, :size] = span.weighted(self.variance)
            return result
        linear = linear.array() if isinstance(linear, Span) else linear
        result[:size, :size] = self.variance * (linear.T @ linear)
        if not (self.third or self.fourth):
            return result
        result[:size, size:] = self.third * (linear.T @ diagonals)
        result[size:, :size] = result[:size, size:].T
        result[size:, size:] = self.fourth * (diagonals.T @ diagonals)
        return result


def joint_covariance(
    linear: Array | Span, forms: Forms | ProjectedForms, shocks: Shocks, residuals: Array
) -> Array:
    """Return the covariance of the linear moments ``linear'e`` and then the quadratic ones."""
    result = shocks.covariance(linear, forms.diagonals)
    if isinstance(forms, ProjectedForms):
        traces = forms.traces(residuals)
    else:
        traces = forms.traces(np.broadcast_to(shocks.variance, len(residuals)).astype(float))
    result[-len(forms) :, -len(forms) :] += 2 * traces
    return result


def clustered_covariance(
    linear: Array | Span, forms: Forms, centres: Array, residuals: Array, clusters: Grouping
) -> Array:
    """Return ``joint_covariance`` for shocks that may be correlated in any way within clusters.

    Each form has ``centres`` times the identity taken from it.
    """
    own, between = forms.by_cluster(residuals, clusters)
    own -= np.outer(clusters.sums(residuals**2), centres)
    scores = np.hstack((Span.of(linear).sums(clusters, residuals), own - own.mean(axis=0)))
    result = scores.T @ scores
    result[-len(forms) :, -len(forms) :] += between
    return result


def allow_for_first_step(covariance: Array, slopes: Array) -> Array:
    """Fold the error of a first-step estimate into the moments made from its residuals.

    ``covariance`` covers (anything else, that estimate, the moments), and ``slopes`` is the
    moments' derivative in the estimate. The result covers (anything else, the moments).
    """
    count, estimated = slopes.shape
    others = len(covariance) - count - estimated
    transform = np.delete(np.eye(len(covariance)), slice(others, others + estimated), axis=0)
    transform[others:, others : others + estimated] = slopes
    return transform @ covariance @ transform.T


def optimal_root(covariance: Array) -> Array:
    """Return L with L'L the optimal weights, and one row an independent moment.

    A moment that is a combination of earlier ones gets no weight, so the number of rows is
    the rank. Callers report a reduced rank.
    """
    size = len(covariance)
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale[scale == 0] = np.inf
    remainder = covariance / np.outer(scale, scale)
    factor, kept = np.zeros((size, size)), []
    for j in range(size):
        column = remainder[j] - factor[:j, j] @ factor[:j]
        if column[j] > 1e-9:
            factor[j, j:] = column[j:] / np.sqrt(column[j])
            kept.append(j)
    root = np.zeros((len(kept), size))
    root[:, kept] = invert_triangle(factor[np.ix_(kept, kept)]).T / scale[kept]
    return root


def sandwich(covariance: Array, jacobian: Array, root: Array) -> Array:
    """Turn the covariance of (anything else, moments) into that of (the same, GMM estimates).

    The estimates' rows and columns are NaN if the moments are flat in some direction.
    """
    count, size = jacobian.shape
    others = len(covariance) - count
    transform = np.zeros((others + size, others + count))
    transform[:others, :others] = np.eye(others)
    rotation, r = np.linalg.qr(root @ jacobian)
    if len(independent(r, tolerance=1e-7)) == size:
        transform[others:, others:] = -invert_triangle(r) @ rotation.T @ root
    else:
        transform[others:] = np.nan
    result = transform @ covariance @ transform.T
    return (result + result.T) / 2


def j_statistic(values: Array, jacobian: Array, covariance: Array) -> tuple[float, int]:
    """Return the overidentification statistic and its degrees of freedom.

    It is the optimally weighted objective after one more Gauss-Newton step, so it is valid
    for any root-n consistent estimate and equals the usual J at the efficient one.
    """
    root = optimal_root(covariance)
    rotation = np.linalg.qr(root @ jacobian)[0]
    weighted = root @ values
    weighted -= rotation @ (rotation.T @ weighted)
    return float(weighted @ weighted), len(root) - jacobian.shape[1]
