"""Whether a panel's innovations are uncorrelated over time, as its likelihood takes them to be."""

import numpy as np
from scipy.special import chdtrc

from ...gmm.instruments import Span
from ...notices import Notice, warning
from ..checks import check_classical
from .concentration import Point
from .information import Information
from .surface import Surface
from .variance_checks import robust_remedy

_LEVEL = 0.004


def serial_statistic(surface: Surface, point: Point, found: Information) -> float | None:
    """Return Arellano and Bond's chi-square for differenced residuals two periods apart."""
    problem, panel = surface.problem, surface.problem.panel
    # Differences remove a unit's level, but not its trend or its factors.
    if not (surface.layout.pasts and panel) or problem.effects.others or surface.choices.factors:
        return None
    groups, before = problem.effects.units, [panel.earlier(steps) for steps in (1, 2, 3)]
    assert groups is not None
    is_alone = groups.sizes[groups.codes] == 1
    rows = np.flatnonzero(np.all([(own >= 0) & ~is_alone[own] for own in before], axis=0))
    if not len(rows) or not np.isfinite(found.bread).all():
        return None
    e, (first, second, third) = point.shocks, (own[rows] for own in before)
    now, then = e[rows] - e[first], e[second] - e[third]
    weights = np.zeros(len(e))
    for places, values in zip((rows, first, second, third), (then, -then, now, -now)):
        weights[places] += values
    products = np.bincount(panel.units.codes[rows], now * then, len(panel.units))
    moved = panel.units.sums(found.columns @ (weights @ found.columns @ found.inverse) * e)
    return float(products.sum() ** 2 / np.sum((products - moved) ** 2))


def check_panel(
    surface: Surface, point: Point, found: Information, serial: float | None
) -> list[Notice]:
    if serial is not None and chdtrc(1, serial) < _LEVEL:
        text = (
            f"The residuals are serially correlated (ar2_test, p = {chdtrc(1, serial):.4f}), which "
            "biases the coefficients of the lags in time. Raise time_lags."
        )
        return [warning("serial-correlation", text)]
    if surface.problem.panel is None or surface.layout.pasts or not np.isfinite(found.bread).all():
        return []
    if surface.choices.factors:  # fitting them correlates the residuals by itself
        return []
    bread = found.bread[: len(found.bread) - surface.layout.variances]
    influence = Span.of(found.columns @ bread.T)
    return list(
        check_classical(surface.problem, influence, point.shocks, remedy=robust_remedy(surface))
    )
