"""Where rho and lambda can nearly trade places, and the likelihood is a curved ridge.

The information matrix then overstates what the data say. The fit warns, and its intervals are made
to reach every value that a likelihood-ratio test would not reject.
"""

from dataclasses import replace

import numpy as np

from ...notices import Notice
from ...operators.matrices import Array
from ..identification import CRITICAL, confusion, ends, widen, widening
from .search import Summit
from .surface import Surface

# Without another sign of a ridge, one is sought at this correlation and standard error, and
# counts if it outreaches the usual interval by this factor.
_CLOSE, _WIDE, _FAR = -0.7, 0.02, 1.4


def allow_for_ridge(
    surface: Surface, summits: list[Summit], covariance: Array
) -> tuple[Array, list[Notice]]:
    """Return the covariance of beta and the searched parameters, and any notices."""
    layout, best = surface.layout, summits[0]
    if not (layout.lags and layout.errors and np.isfinite(covariance).all()):
        return covariance, []
    k, count, theta = layout.exogenous, layout.lags + layout.errors, best.theta
    spatial = covariance[k : k + count, k : k + count]
    others = [s.theta for s in summits[1:] if np.linalg.norm(best.root @ (s.theta - theta)) > 0.5]
    floor = surface.height(theta) - CRITICAL / 2 if others else np.nan
    rivals = [other for other in others if surface.height(other) > floor]
    space, errors = best.local.space, np.sqrt(np.abs(np.diag(spatial)))
    notices = confusion(spatial, space, rivals, "maximum")
    correlations = (spatial / np.outer(errors, errors))[layout.rho, layout.lam]
    if not (notices or (correlations.min() < _CLOSE and (errors * space.scales).max() > _WIDE)):
        return covariance, []

    # An adjusted estimate is off the plain maximum, so the likelihood is tilted to peak there.
    tilt = surface.plain(theta).derivatives(theta)[0]
    floor = surface.height(theta) - CRITICAL / 2

    def within(start: Array, j: int) -> Array | None:
        if not surface.is_stable(start):
            return None
        local = surface.plain(start)
        local = replace(local, gradient=local.gradient - tilt)
        point = local.holding(j).maximum()[0]
        height = surface.height(start) - tilt @ (start - theta)
        return point if height + local.value(point) - local.value(start) > floor else None

    def whole(point: Array) -> Array:
        return np.r_[point, surface.inner.squares(point).delta(point)[:k]]

    if not (notices or ends(within, theta, covariance[k:, k:], count, _FAR)):
        return covariance, []
    cause = "values far outside their usual intervals fit about as well"
    notices = confusion(spatial, space, rivals, "maximum", cause)
    points, estimate = rivals + ends(within, theta, covariance[k:, k:], count), whole(theta)
    turned = np.roll(covariance, -k, (0, 1))
    wider = widen(turned, [whole(point) - estimate for point in points], count)
    factors = np.sqrt(np.diag(wider) / np.diag(turned))[:count]
    return np.roll(wider, k, (0, 1)), widening(factors, "likelihood") + notices
