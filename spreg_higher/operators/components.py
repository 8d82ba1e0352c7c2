"""The covariance of nested error components, as an operator on (N, T, ...) arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .matrices import BLOCK_ROWS, Array, Matrix, compact, lag, row_slices
from .resources import thread_map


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

    def power(self, values: Array, exponent: float, overwrite: bool = False) -> Array:
        """Multiply by the covariance to this power, through its three eigenspaces."""
        within, periods = self.idiosyncratic**exponent, values.shape[1]
        result = values if overwrite else np.empty(values.shape)

        def part(units: slice) -> None:
            means = time_mean(values[units])[:, 0]
            shifts = self.power_of_means(means, periods, exponent) - within * means
            own = np.multiply(values[units], within, out=result[units])
            own += shifts[:, None]

        # Without groups each unit stands alone, so a block of them is finished while in cache.
        size = max(BLOCK_ROWS // periods, 1) if self.groups is None else len(values)
        thread_map(part, row_slices(len(values), size), len(values) * periods // 3)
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
