"""What an estimator is given and what it returns."""

from dataclasses import dataclass, field

import numpy as np

from ..operators.components import Components
from ..operators.matrices import Array, Matrix


@dataclass(frozen=True)
class Problem:
    """A model as arrays. A cross-section is a panel of one period."""

    y: Array  # (N, T)
    z: Array  # (N, T, k): the exogenous columns, other endogenous ones, then the lags of y
    exogenous: int
    basis: Array | None  # orthonormal instruments, (N * T, p); None if z is all exogenous
    lag: tuple[Matrix, ...] = ()
    error: tuple[Matrix, ...] = ()
    moving: tuple[Matrix, ...] = ()
    groups: Array | None = None  # a code 0..G-1 a unit
    fixed_effects: bool = False
    time_effects: bool = False


@dataclass(frozen=True)
class Fit:
    """Estimates. ``covariance`` covers delta, lam, theta and variances, in that order."""

    delta: Array
    covariance: Array
    residuals: Array  # (N, T): y less the regression and any absorbed effects
    sigma2: float
    lam: Array = field(default_factory=lambda: np.zeros(0))
    theta: Array = field(default_factory=lambda: np.zeros(0))
    variances: dict[str, float] = field(default_factory=dict)
    overidentification: tuple[float, int] | None = None
    heteroskedastic: bool = False
    iterations: int = 1
    period_effects: Array | None = None
    notes: tuple[str, ...] = ()  # facts for the summary
    doubts: tuple[str, ...] = ()  # the same, and warned about

    def components(self, problem: Problem) -> Components:
        """Return the covariance of the innovations."""
        return components_of({"sigma2_v": self.sigma2} | self.variances, problem)


def components_of(variances: dict[str, float], problem: Problem) -> Components:
    unit = np.inf if problem.fixed_effects else variances.get("sigma2_mu", 0.0)
    group = variances.get("sigma2_alpha", 0.0)
    return Components(variances["sigma2_v"], unit, group, problem.groups)


def rank_notes(root: Array) -> tuple[str, ...]:
    """Say so if the optimal weights left out moments."""
    used, count = root.shape
    if used == count:
        return ()
    return (f"The {count} moments have rank {used}; the dependent ones were left out.",)
