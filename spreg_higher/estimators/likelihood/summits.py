"""Where the search starts, and which of its ends is the estimate."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import EstimationError
from ...notices import Notice, warning
from ...operators.matrices import Array
from . import unit_variance
from .search import Summit, climb
from .surface import Surface


def _is_newton(surface: Surface) -> bool:
    return not (surface.layout.variances or surface.choices.factors)


def rough_maxima(surface: Surface) -> list[Summit]:
    """Return the ends of the climbs on rough traces, in no order."""
    is_newton = _is_newton(surface)
    found: list[Summit] = []

    def add(start: Array) -> None:
        summit = climb(partial(surface.plain, is_rough=True), start, 0.05, is_newton)
        if all(np.linalg.norm(s.root @ (s.theta - summit.theta)) > 0.5 for s in found):
            found.append(summit)

    for start in _starts(surface):
        add(start)
    swapped = _swapped(surface, found[0].theta)
    if not np.array_equal(swapped, found[0].theta) and surface.is_stable(swapped):
        add(swapped)
    return found


def maxima(surface: Surface, epsilon: float, must_settle: bool = True) -> list[Summit]:
    """Return the plain likelihood's local maxima, the highest first."""
    found, is_newton = rough_maxima(surface), _is_newton(surface)
    if len(found) > 1 or not surface.has_effects:
        found = [
            climb(surface.plain, s.theta, _tolerance(surface, s, epsilon), is_newton) for s in found
        ]
    if len(found) > 1:
        found.sort(key=lambda summit: -surface.height(summit.theta))
    if must_settle and not (found[0].is_settled or surface.has_effects):
        raise EstimationError(
            "The search for the likelihood's maximum did not settle, as happens when the "
            "likelihood is nearly flat. Use fewer matrices, or matrices that differ more."
        )
    return found


def estimates(
    surface: Surface, plain: Summit, epsilon: float
) -> tuple[Summit, Array, list[Notice]]:
    """Adjust a maximum for any effects and unequal variances. Also return where ``logll`` is."""
    summit = peak = _root(surface, plain, epsilon, False) if surface.has_effects else plain
    if is_robust := surface.problem.dependence.is_robust:
        summit = _root(surface, peak if peak.is_settled else plain, epsilon, True)
    if not summit.is_settled:
        raise EstimationError(
            "The adjusted score has no root near the likelihood's maximum, so this estimator "
            f"fails on these data. {_remedy(surface, is_robust and peak.is_settled)}"
        )
    if peak.is_settled:
        return summit, peak.theta, []
    text = (
        "Under equal variances the likelihood has no maximum, so logll is its value at these "
        "estimates. Do not compare models by it or by the criteria."
    )
    return summit, summit.theta, [warning("no-maximum", text)]


def _root(surface: Surface, start: Summit, epsilon: float, is_robust: bool) -> Summit:
    """Return the root of the adjusted score that the steps from ``start`` lead to."""
    tolerance, theta = _tolerance(surface, start, epsilon), start.theta
    if not (is_robust or all(own.is_small for own in surface.determinants)):
        rough = climb(partial(surface.adjusted, is_robust=False, is_rough=True), theta, 0.5, False)
        if not rough.is_settled:
            return rough
        theta = rough.theta
    found = climb(partial(surface.adjusted, is_robust=is_robust), theta, tolerance, False)
    return replace(found, steps=start.steps + found.steps)


def _remedy(surface: Surface, is_robust_alone: bool) -> str:
    if surface.choices.factors:
        return "Pass another number of factors, or none."
    if not surface.layout.pasts:
        if is_robust_alone:
            return "Fit the GM twin of this class, which allows unequal variances too."
        if surface.layout.lags and surface.layout.errors:
            return "Keep only one of rho and lambda, use fewer matrices, or absorb coarser effects."
        return "Absorb coarser effects, or use fewer matrices."
    advice = "" if surface.problem.time_effects else "If y trends, pass time_effects=True. "
    return (
        "That happens when y is near a unit root, and with few periods also when x explains "
        f"little or the variance differs by period. {advice}GM_Panel_Dynamic needs no such root."
    )


def _tolerance(surface: Surface, summit: Summit, epsilon: float) -> float:
    """Return ``epsilon`` in standard errors, or as much as approximations can deliver."""
    if not (surface.is_exact and len(summit.theta)):
        return 0.01 if surface.has_effects or surface.problem.dependence.is_robust else 1e-3
    scales = np.ones(len(summit.theta))
    scales[: len(summit.local.space.scales)] = summit.local.space.scales
    least = np.linalg.svd(summit.root / scales, compute_uv=False)[-1]
    return float(np.clip(epsilon * least, 1e-6, 1e-2))


def _starts(surface: Surface) -> list[Array]:
    """Return the origin; with two processes, the GMM estimate of each without the other.

    At the origin the log-determinant is -tr(A A) / 2 to second order, so the first step solves the
    quadratic moments e'W y = sigma2 tr(W A), and needs no instruments.
    """
    layout = surface.layout
    origin = np.r_[
        np.zeros(layout.size - layout.variances), [unit_variance.START] * layout.variances
    ]
    if not (layout.lags and layout.errors):
        return [origin]
    local, starts = surface.plain(origin, is_rough=True), []
    for held in (layout.lam, layout.rho):
        starts.append(local.holding(held).maximum()[0])
    return starts


def _swapped(surface: Surface, theta: Array) -> Array:
    """Exchange the rho and the lambda of each matrix that has both."""
    problem, swapped = surface.problem, theta.copy()
    for r, w in enumerate(problem.lag):
        for s, m in enumerate(problem.error, len(problem.lag)):
            if m is w:
                swapped[[r, s]] = theta[[s, r]]
    return swapped
