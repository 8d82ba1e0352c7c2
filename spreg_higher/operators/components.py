"""The covariance of nested error components, as an operator on (N, T, ...) arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .matrices import Array, Matrix, compact, lag


def indicator(groups: Array) -> Matrix:
    """Return the units-by-groups membership matrix of codes 0..G-1."""
    n = len(groups)
    return compact(sparse.csr_array((np.ones(n), groups, np.arange(n + 1))))


def time_mean(values: Array) -> Array:
    """Return each unit's mean over time, keeping that axis."""
    # einsum is several times faster than mean() over a short middle axis.
    return np.einsum("it...->i...", values)[:, None] / values.shape[1]


@dataclass(frozen=True)
class Components:
    """Variances of e_it = alpha_g + mu_i + v_it."""

    idiosyncratic: float
    unit: float = 0.0
    group: float = 0.0
    groups: Array | None = None

    def between(self, periods: Any) -> Any:
        """Return sigma2_1, the variance of root T times a unit's mean, apart from its group."""
        return self.idiosyncratic + periods * self.unit

    def power(self, values: Array, exponent: float) -> Array:
        """Multiply by the covariance to this power, through its three eigenspaces."""
        within, means = self.idiosyncratic**exponent, time_mean(values)[:, 0]
        result = values * within
        result += (self.power_of_means(means, values.shape[1], exponent) - within * means)[:, None]
        return result

    def power_of_means(self, means: Array, periods: int, exponent: float) -> Array:
        """Return the time means of ``power``, given those of its argument."""
        between = self.between(periods) ** exponent
        result = between * means
        if self.groups is not None:
            sizes = np.bincount(self.groups)
            common = (self.between(periods) + periods * self.group * sizes) ** exponent
            sums = lag(indicator(self.groups).T, means)
            result += (sums.T * (common - between) / sizes).T[self.groups]
        return result
