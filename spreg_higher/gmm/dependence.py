"""The dependence between rows that standard errors allow, one small class for each kind."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..operators.effects import Effects
from ..operators.groups import Grouping, Panel
from ..operators.matrices import Array, Matrix, lag, scale_rows
from .instruments import Span
from .moments import symmetrise


@dataclass(frozen=True)
class Dependence:
    """Independent errors of equal variance; the other kinds relax that."""

    name: ClassVar[str] = ""  # the value of ``robust`` that asks for it

    @property
    def is_robust(self) -> bool:
        """Whether the variances may differ."""
        return bool(self.name)

    def label(self, is_brief: bool = False) -> str:
        return "Classical"

    def meat(self, weights: Span, residuals: Array) -> Array:
        """Estimate the covariance of ``weights' e``, before any ``correction``."""
        return weights.weighted(None) * (residuals @ residuals) / len(residuals)

    def correction(self, n: int, regressors: int, effects: Effects) -> float:
        """Return the factor that allows for the degrees of freedom."""
        return n / (n - regressors - effects.rank)


@dataclass(frozen=True)
class White(Dependence):
    name = "white"

    def label(self, is_brief: bool = False) -> str:
        return "Robust" if is_brief else "Robust to unequal variances"

    def meat(self, weights: Span, residuals: Array) -> Array:
        return weights.weighted(residuals**2)


@dataclass(frozen=True)
class Clustered(Dependence):
    name = "cluster"
    clusters: Grouping
    by: str = "unit"

    def label(self, is_brief: bool = False) -> str:
        label = f"Clustered by {self.by}"
        return label if is_brief else f"{label} ({len(self.clusters):,} clusters)"

    def meat(self, weights: Span, residuals: Array) -> Array:
        sums = weights.sums(self.clusters, residuals)
        return sums.T @ sums

    def correction(self, n: int, regressors: int, effects: Effects) -> float:
        count, used = len(self.clusters), regressors + effects.rank_outside(self.clusters)
        return count / (count - 1) * (n - 1) / (n - used)


def _bartlett(steps: Array, reach: int) -> Array:
    return np.maximum(1 - np.abs(steps[:, None] - steps) / (reach + 1), 0)


@dataclass(frozen=True)
class Conley(Dependence):
    """A kernel in space, times Bartlett's in time. A ``reach`` of None weighs all periods alike."""

    name = "hac"
    kernel: Matrix
    panel: Panel | None = None
    reach: int | None = None

    def label(self, is_brief: bool = False) -> str:
        if is_brief or self.panel is None:
            return "Conley HAC"
        return f"Conley HAC, over {'all' if self.reach is None else self.reach} periods"

    def meat(self, weights: Span, residuals: Array) -> Array:
        scores, panel = scale_rows(weights.array(), residuals), self.panel
        if panel is None or self.reach is None:
            scores = scores if panel is None else panel.units.sums(scores)
            return symmetrise(scores.T @ (self.kernel @ scores))
        grid = np.zeros((len(panel.units), len(panel.periods), scores.shape[1]))
        grid[panel.units.codes, panel.periods.codes] = scores
        smooth = lag(self.kernel, _bartlett(panel.steps, self.reach) @ grid)
        return symmetrise(np.tensordot(grid, smooth, ((0, 1), (0, 1))))

    def correction(self, n: int, regressors: int, effects: Effects) -> float:
        if self.panel is None:  # without effects none, as in spreg
            return super().correction(n, regressors, effects) if effects else 1.0
        # Effects within units cost nothing as far as the kernel joins a unit's periods.
        joined, count = 1.0, len(self.panel.steps)
        if self.reach is not None:
            joined = (_bartlett(self.panel.steps, self.reach).sum() - count) / (count**2 - count)
        used = joined * effects.rank_outside(self.panel.units) + (1 - joined) * effects.rank
        return n / (n - regressors - used)


@dataclass(frozen=True)
class DriscollKraay(Dependence):
    name = "driscoll-kraay"
    panel: Panel
    reach: int

    def label(self, is_brief: bool = False) -> str:
        return "Driscoll-Kraay" if is_brief else f"Driscoll-Kraay, over {self.reach} periods"

    def meat(self, weights: Span, residuals: Array) -> Array:
        sums = weights.sums(self.panel.periods, residuals)
        return sums.T @ _bartlett(self.panel.steps, self.reach) @ sums
