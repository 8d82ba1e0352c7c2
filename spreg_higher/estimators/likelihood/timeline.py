"""A dynamic panel's response to its disturbances, period after period.

The periods that serve only as lags are taken as given, so the response starts from zero.
"""

from dataclasses import dataclass

import numpy as np

from ...operators.filter import Filter
from ...operators.matrices import Array, Matrix, compact, lag
from ...operators.ordering import select
from ..records import Problem


@dataclass(frozen=True)
class _Period:
    rows: slice | Array
    matrices: tuple[Matrix, ...]


class Timeline:
    """The rows and the weights of each period, and each row's place in the periods before."""

    def __init__(self, problem: Problem) -> None:
        panel, past = problem.panel, problem.past
        assert panel is not None and past is not None
        self.earlier = [panel.earlier(p + 1) for p in range(past.time_lags)]
        self.later = [panel.earlier(-p - 1) for p in range(past.time_lags)]
        self.has_space_time, self.periods = past.space_time, []
        self.is_stacked, count = panel.is_stacked, len(panel.periods)
        order = np.argsort(panel.periods.codes, kind="stable")
        for t, rows in enumerate(np.split(order, panel.periods.sizes.cumsum()[:-1])):
            if panel.is_stacked:
                own = tuple(compact(select(matrix, rows)) for matrix in problem.lag)
                self.periods.append(_Period(rows, own))
            else:
                self.periods.append(_Period(slice(t, len(order), count), problem.lag))


class Dynamics:
    """What each lag of y, in space and then in time, does when the disturbances move."""

    def __init__(self, timeline: Timeline, spatial: Filter, pasts: Array) -> None:
        self._timeline = timeline
        self._phi, self._eta = np.split(pasts, [len(timeline.earlier)])
        self._filters = [
            Filter(own.matrices, spatial.coefficients, tolerance=spatial.tolerance)
            if timeline.is_stacked
            else spatial
            for own in timeline.periods
        ]

    def forward(self, disturbances: Array) -> list[Array]:
        line, (n, width) = self._timeline, disturbances.shape
        # One more row of zeros stands for the rows before the first.
        y, *lags = np.zeros((1 + len(self._filters[0].matrices), n + 1, width))
        for period, spatial in zip(line.periods, self._filters):
            rows = period.rows
            total = disturbances[rows].copy()
            for phi, earlier in zip(self._phi, line.earlier):
                total += phi * y[earlier[rows]]
            for eta, lagged in zip(self._eta, lags):
                total += eta * lagged[line.earlier[0][rows]]
            if total.any():
                y[rows] = own = spatial.solve(total)
                for lagged, matrix in zip(lags, period.matrices):
                    lagged[rows] = lag(matrix, own)
        found = [lagged[:-1] for lagged in lags] + [y[earlier] for earlier in line.earlier]
        return found + [lagged[line.earlier[0]] for lagged in lags if line.has_space_time]

    def backward(self, block: Array) -> list[Array]:
        """Apply the transposes, which run from the last period to the first."""
        line, count = self._timeline, len(self._filters[0].matrices)
        padded = np.vstack((block, np.zeros(block.shape[1])))
        found = [self._back(block, r) for r in range(count)]
        found += [self._back(padded[later], None) for later in line.later]
        if line.has_space_time:
            found += [self._back(padded[line.later[0]], r) for r in range(count)]
        return found

    def _back(self, block: Array, matrix: int | None) -> Array:
        line, result = self._timeline, np.zeros((len(block) + 1, block.shape[1]))
        for period, spatial in zip(line.periods[::-1], self._filters[::-1]):
            rows = period.rows
            total = np.array(block[rows])
            if matrix is not None:
                total = period.matrices[matrix].T @ total
            for phi, later in zip(self._phi, line.later):
                total += phi * result[later[rows]]
            following = result[line.later[0][rows]]
            for eta, own in zip(self._eta, period.matrices):
                total += eta * (own.T @ following)
            if total.any():
                result[rows] = spatial.solve(total, transposed=True)
        return result[:-1]
