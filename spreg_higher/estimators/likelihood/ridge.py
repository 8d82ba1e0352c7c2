"""Where rho and lambda can nearly trade places, and the likelihood is a curved ridge.

The information matrix then overstates what the data say. The fit warns, and its intervals are made
to reach every value that a likelihood-ratio test would not reject.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...notices import Notice
from ...operators.matrices import Array
from ..identification import CRITICAL, confusion, ends, widen, widening
from .search import Local, Summit
from .surface import Surface

# Without another sign of a ridge, one is sought at this correlation and standard error, and
# counts if it outreaches the usual interval by this factor.
_CLOSE, _WIDE, _FAR = -0.5, 0.02, 1.4


def allow_for_ridge(
    surface: Surface, summits: list[Summit], peak: Array, covariance: Array
) -> tuple[Array, list[Notice]]:
    """Return the covariance of beta and the searched parameters, and any notices.

    ``peak`` is the estimate under equal variances.
    """
    layout, best = surface.layout, summits[0]
    if not (layout.lags and layout.errors and np.isfinite(covariance).all()):
        return covariance, []
    k, count, theta = layout.exogenous, layout.lags + layout.errors, best.theta
    spatial = covariance[k : k + count, k : k + count]
    others = [s.theta for s in summits[1:] if np.linalg.norm(best.root @ (s.theta - theta)) > 0.5]
    floor = surface.height(theta) - CRITICAL / 2 if others else np.nan
    rivals = [other for other in others if surface.height(other) > floor]
    space, errors = best.local.space, np.sqrt(np.abs(np.diag(spatial)))
    if _has_slid(surface, theta, peak, errors):
        rivals.insert(0, peak)
    notices = confusion(spatial, space, rivals, "maximum")
    correlations = (spatial / np.outer(errors, errors))[layout.rho, layout.lam]
    if not (notices or (correlations.min() < _CLOSE and (errors * space.scales).max() > _WIDE)):
        return covariance, []

    # An adjusted estimate may be off the maximum, so the likelihood is tilted to peak there.
    expand, rise = _landscape(surface, theta)
    tilt = expand(theta).derivatives(theta)[0]

    def within(start: Array, j: int) -> Array | None:
        if not surface.is_stable(start):
            return None
        local = expand(start)
        local = replace(local, gradient=local.gradient - tilt)
        point = local.holding(j).maximum()[0]
        height = rise(start) - tilt @ (start - theta) + local.value(point) - local.value(start)
        return point if height > -CRITICAL / 2 else None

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


def _landscape(
    surface: Surface, theta: Array
) -> tuple[Callable[[Array], Local], Callable[[Array], float]]:
    """Return the local model at a point, and the log-likelihood there less that at ``theta``.

    A panel's effects only scale the plain likelihood. Absorbed areas bend it, and flatten a ridge.
    """
    if not surface.has_effects or surface.problem.panel is not None:
        top = surface.height(theta)
        return surface.plain, lambda point: surface.height(point) - top

    def lost(point: Array) -> Array:
        return surface.taken(point, surface.traces(point)).traces

    top, here = surface.height(theta, surface.rows), lost(theta)

    def rise(point: Array) -> float:
        taken = (here + lost(point)) / 2 @ (point - theta)
        return surface.height(point, surface.rows) - top + taken

    return partial(surface.adjusted, is_robust=False), rise


def _has_slid(surface: Surface, theta: Array, peak: Array, errors: Array) -> bool:
    """Say whether the robust root lies along a ridge from the likelihood's peak.

    A real bias of the plain fit costs as much likelihood as its distance says. A ridge does not.
    """
    distance = np.max(np.abs(theta - peak)[: len(errors)] / errors)
    return bool(distance > 3 and distance**2 > 6 * abs(_landscape(surface, theta)[1](peak)))
