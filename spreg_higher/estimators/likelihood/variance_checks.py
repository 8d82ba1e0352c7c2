"""Whether the innovations' variances differ in a way that the fit does not allow for."""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtri

from ...notices import Notice, warning
from ...operators.groups import Grouping
from ...operators.matrices import Array, row_inner
from .concentration import Point
from .information import Information
from .surface import Surface

_LEVEL = 0.004  # of each kind of test
_SHIFT = 0.5  # standard errors, from which a bias is material
_RATIOS = (0.8, 1.2)  # and the bounds on a ratio of standard errors
_SHORT = 3  # fitted periods, up to which the score cannot bear variances that differ by period


class _Spread:
    """The squared residuals, beside what they would be under equal variances."""

    def __init__(self, surface: Surface, point: Point) -> None:
        self.squares, self._kept = point.shocks**2, np.ones(len(point.shocks))
        if (groups := surface.problem.effects.largest) is not None:
            self._kept = np.where(groups.sizes[groups.codes] > 1, 1 - groups.leverages, 0)
        self.expected = self._kept * self.squares.sum() / self._kept.sum()
        self._rows = np.flatnonzero(self._kept > 0)

    @cached_property
    def _scores(self) -> Array:
        """Ranks keep the level of a test whatever the tails of the errors and the regressors."""
        ranks = np.argsort(np.argsort(self.squares[self._rows] / self._kept[self._rows]))
        return np.asarray(ndtri((ranks + 0.5) / len(ranks)))

    def follows(self, columns: Array) -> Array:
        """Test for each column whether the variances rise or fall with it."""
        own = columns[self._rows] - columns[self._rows].mean(axis=0)
        critical = -ndtri(_LEVEL / 4 / own.shape[1]) * np.linalg.norm(own, axis=0)
        return np.abs(self._scores @ own) > critical + 1e-300

    def differs_by(self, groups: Grouping) -> bool:
        """Test whether the variances are the same in all groups (van der Waerden)."""
        own = Grouping.of(groups.codes[self._rows])
        return bool(chdtrc(len(own) - 1, own.sizes @ own.means(self._scores) ** 2) < _LEVEL)


def check_variances(surface: Surface, point: Point, found: Information) -> list[Notice]:
    spread, panel = _Spread(surface, point), surface.problem.panel
    periods = panel.periods if panel is not None and surface.layout.pasts else None
    if periods is not None and len(periods) <= _SHORT and spread.differs_by(periods):
        text = (
            "The residuals' variance differs by period. With so few periods that biases the lags "
            "in time, even with robust. Fit GM_Panel_Dynamic, which allows for it."
        )
        return [warning("unequal-variances", text)]
    if surface.problem.dependence.is_robust or not np.isfinite(found.covariance).all():
        return []
    if not (changes := _changes(surface, point, found, spread, periods)):
        return []
    text = (
        "The residuals are of unequal variance, which the likelihood does not take into account. "
        f"Allowing for that would {' and '.join(changes)}. {robust_remedy(surface)}"
    )
    if surface.choices.factors and not surface.layout.pasts:
        text += " That also allows for serial correlation, which is not tested beside factors."
    return [warning("unequal-variances", text)]


def robust_remedy(surface: Surface) -> str:
    """In a panel, clusters allow whatever else the tests have missed."""
    kind = "white" if surface.problem.panel is None else "cluster"
    remedy = f'Pass robust="{kind}"{"" if surface.choices.adjusts else ", and leave out lee_yu"}.'
    if surface.layout.pasts:
        return f"{remedy} With few periods that may find no root; then fit GM_Panel_Dynamic."
    return remedy


def _changes(
    surface: Surface, point: Point, found: Information, spread: _Spread, periods: Grouping | None
) -> list[str]:
    """Say what a robust fit would change, where that is material and the tests confirm it.

    ``periods`` are those of a dynamic panel, where a change over time is the usual cause.
    """
    bread = found.bread[: len(found.bread) - surface.layout.variances]
    errors = np.sqrt(np.abs(np.diag(found.covariance)))[: len(bread)]
    weights, changes = _rough_weights(surface, point.theta), []
    moves = bread[:, surface.layout.exogenous :] @ ((spread.squares - spread.expected) @ weights)
    shift = np.max(np.abs(moves) / errors, initial=0)
    if shift >= _SHIFT and (
        spread.follows(weights).any() or (periods is not None and spread.differs_by(periods))
    ):
        changes.append(f"move an estimate by about {shift:.1f} standard errors")
    influence = np.square(found.columns @ bread.T)
    ratios = np.sqrt(spread.squares @ influence / (spread.expected @ influence))
    is_far = (ratios < _RATIOS[0]) | (ratios > _RATIOS[1])
    if is_far.any() and (is_far := is_far & spread.follows(np.sqrt(influence))).any():
        worst = max(ratios[is_far], key=lambda ratio: abs(np.log(ratio)))
        changes.append(f"multiply a standard error by about {worst:.1f}")
    return changes


def _rough_weights(surface: Surface, theta: Array) -> Array:
    """Return the robust score's weights, cheaply.

    An operator's diagonal is taken as its leading term, diag(W A), scaled to the trace. Each group
    loses the same to its effect, and a lag in time loses what is left of its unit's response.
    """
    problem, layout, traces = surface.problem, surface.layout, surface.traces(theta)
    weights = np.zeros((layout.size, len(problem.y)))
    for own, part in zip(surface.determinants, (layout.rho, layout.lam)):
        spatial = own.filter(theta[part])
        for column, matrix, trace in zip(weights[part], spatial.matrices, traces[part]):
            diagonal = row_inner(matrix, spatial.oriented(True))
            column[:] = np.repeat(diagonal, len(column) // len(diagonal))
            column *= np.clip(trace / (column.sum() or 1), 1, 4)
    if not surface.has_effects or (groups := problem.effects.largest) is None:
        return weights.T
    sizes = groups.sizes[groups.codes]
    if problem.panel is None:
        lost = surface.taken(theta, traces).traces / len(groups)
        weights -= np.outer(lost, (sizes > 1) / np.maximum(sizes - 1, 1))
    elif problem.past is not None:
        codes = problem.panel.units.codes
        left = problem.panel.units.sizes.cumsum()[codes] - 1 - np.arange(len(codes))
        phi = np.clip(theta[layout.past][: problem.past.time_lags].sum(), -0.99, 0.99)
        weights[layout.past.start] = (phi**left - 1) / (1 - phi) / np.maximum(sizes - 2, 1)
    return weights.T
