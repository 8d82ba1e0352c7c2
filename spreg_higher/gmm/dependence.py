"""The dependence between rows that standard errors allow, one small class for each kind."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..notices import Notice, warning
from ..operators.effects import Effects
from ..operators.groups import Grouping, Panel
from ..operators.matrices import Array, Matrix, lag, scale_rows
from .covariance import optimal_root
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

    @property
    def count(self) -> int | None:
        """The number of clusters, which bounds the degrees of freedom; None without any."""
        return None

    def label(self, is_brief: bool = False) -> str:
        return "Classical"

    def meat(self, weights: Span, residuals: Array) -> Array:
        """Estimate the covariance of ``weights' e``, before any ``correction``."""
        return weights.weighted(None) * (residuals @ residuals) / len(residuals)

    def sandwich(self, meat: Array, loadings: Array) -> tuple[Array, list[Notice]]:
        """Return the covariance of a regression's coefficients, with any warning about it."""
        return symmetrise(loadings.T @ meat @ loadings), []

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

    @property
    def count(self) -> int:
        return len(self.clusters)

    def label(self, is_brief: bool = False) -> str:
        label = f"Clustered by {self.by}"
        return label if is_brief else f"{label} ({len(self.clusters):,} clusters)"

    def meat(self, weights: Span, residuals: Array) -> Array:
        sums = weights.sums(self.clusters, residuals)
        return sums.T @ sums

    def correction(self, n: int, regressors: int, effects: Effects) -> float:
        count, used = len(self.clusters), regressors + effects.rank_outside(self.clusters)
        return count / (count - 1) * (n - 1) / (n - used)


@dataclass(frozen=True)
class TwoWay(Dependence):
    """Rows may be correlated if they share either of two labels (Cameron, Gelbach and Miller)."""

    name = "cluster"
    first: Clustered
    second: Clustered

    @cached_property
    def parts(self) -> tuple[Clustered, Clustered, Clustered]:
        """The two ways, and the cells that they have in common, which count twice."""
        keys = self.first.clusters.codes.astype(np.int64) * self.second.count
        cells = np.unique(keys + self.second.clusters.codes, return_inverse=True)[1]
        return self.first, self.second, Clustered(Grouping(cells))

    @property
    def by(self) -> str:
        return f"{self.first.by} and {self.second.by}"

    @property
    def count(self) -> int:
        return min(self.first.count, self.second.count)

    def label(self, is_brief: bool = False) -> str:
        counts = f" ({self.first.count:,} and {self.second.count:,} clusters)"
        return f"Clustered by {self.by}{'' if is_brief else counts}"

    def meat(self, weights: Span, residuals: Array) -> Array:
        """It may be indefinite."""
        first, second, both = (part.meat(weights, residuals) for part in self.parts)
        return first + second - both

    def sandwich(self, meat: Array, loadings: Array) -> tuple[Array, list[Notice]]:
        return without_negative(super().sandwich(meat, loadings)[0], loadings.T @ loadings)

    def correction(self, n: int, regressors: int, effects: Effects) -> float:
        used = regressors + effects.rank_outside(self.first.clusters, self.second.clusters)
        return self.count / (self.count - 1) * (n - 1) / (n - used)


def without_negative(covariance: Array, metric: Array) -> tuple[Array, list[Notice]]:
    """Set negative eigenvalues to zero. Against another covariance they owe nothing to units."""
    if not np.isfinite(covariance).all():
        return covariance, []
    root = optimal_root(metric)
    values, vectors = np.linalg.eigh(root @ covariance @ root.T)
    if not (count := int((values < -1e-9 * np.abs(values).max()).sum())):
        return covariance, []
    back = metric @ root.T @ vectors
    text = (
        f"The two-way covariance gave {count} combination{'s' * (count > 1)} of the coefficients a "
        "negative variance, which was set to zero. That happens with few clusters, or with "
        "dummies for the clusters in x, and some standard errors may be far too small. Absorb "
        "such dummies, or cluster by one column."
    )
    return (back * np.maximum(values, 0)) @ back.T, [warning("indefinite", text)]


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
