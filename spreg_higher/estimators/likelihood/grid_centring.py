"""The scores' means in a balanced panel, where Q is a product of one projection for each side.

Each operator is then a sum over horizons h of a shift in time and an N by N impulse response, so
that one impulse gives all that is needed. A static panel has only h = 0, and needs no probes.
"""

from functools import cached_property

import numpy as np

from ...operators.effects import values_by
from ...operators.matrices import Array, distinct
from ...operators.traces import sign_probes
from ..best_moments import backward, forward
from ..records import Problem
from .centring import Taken, is_affordable
from .common_factors import FactorWhitening
from .controls import Controls
from .responses import Responses

_MIXED_UP_TO = 200  # periods; with more, a squared residual is nearly all its own period's


def is_grid(problem: Problem) -> bool:
    """Say whether all effects are the units' levels, their slopes on shared series, or periods'."""
    panel, effects = problem.panel, problem.effects
    if panel is None or panel.is_stacked or (effects and effects.units is None):
        return False
    return all(
        term.groups is effects.units and values_by(term, panel.periods) is not None
        for term in effects.others
        if not term.is_level
    ) and not any(term.is_level for term in effects.others)


class GridCentring:
    def __init__(self, problem: Problem, asks_exact: bool) -> None:
        self._problem, (self._units, self._periods) = problem, problem.shape
        n = len(problem.y)
        self.is_exact = problem.past is None or is_affordable(n, self._units, asks_exact)
        self._count = self._units if self.is_exact else int(np.clip(2**19 // n, 2, 128))
        self.is_exact |= self._count >= self._units
        # One unit's rows show the projection on the side of time.
        series = [np.ones(self._periods)] * problem.fixed_effects
        series += [
            t.slope_on[: self._periods] for t in problem.effects.others if t.slope_on is not None
        ]
        self._series = _basis(np.reshape(series, (-1, self._periods)).T)

    @cached_property
    def _controls(self) -> Controls:
        return Controls(distinct(self._problem.lag), self._units)

    def bases(self, responses: Responses) -> tuple[Array, Array]:
        """Return orthonormal columns for what Q removes over the periods, and over the units."""
        periods, units = self._series, np.zeros((self._units, 0))
        if self._problem.time_effects:
            units = responses.errors.apply(self._problem.effects.shift(self._units)[:, None])
            units = units / np.linalg.norm(units)
        if isinstance(whiten := responses.whiten, FactorWhitening):
            periods = _basis(np.hstack((periods, whiten.factors.periods)), False)
            units = _basis(np.hstack((units, whiten.factors.units)), False)
        return periods, units

    def _impulses(self, responses: Responses, block: Array, transposed: bool = False) -> Array:
        """Return each operator's responses to a block, as (operator, horizon, unit, column)."""
        if responses.dynamics is None:
            way = backward if transposed else forward
            return np.array(way(responses.spatial, responses.errors, block))[:, None]
        grid = np.zeros((self._units, self._periods, block.shape[1]))
        grid[:, -1 if transposed else 0] = block
        way_in_time = responses.backward if transposed else responses.forward
        images = np.array(way_in_time(grid.reshape(-1, block.shape[1])))
        images = images.reshape(-1, *grid.shape).swapaxes(1, 2)
        return images[:, ::-1] if transposed else images

    def _shifts(self, responses: Responses, periods: Array) -> Array:
        """Return Q's entry for each period and the one h later, as (period, horizon)."""
        shifts = np.zeros((self._periods, 1 if responses.dynamics is None else self._periods))
        shifts[:, 0] = 1
        for h, column in enumerate(shifts.T):
            column[: self._periods - h] -= np.sum(
                periods[: self._periods - h] * periods[h:], axis=1
            )
        return shifts

    def _later(self, responses: Responses, sums: Array) -> tuple[Array, Array]:
        """Return the diagonals after h = 0, and the covariance of their totals times ``sums``."""
        size = responses.layout.size
        diagonals, covariance = np.zeros((size, len(sums), self._units)), np.zeros((size, size))
        if responses.dynamics is None:
            return diagonals, covariance
        for signs in sign_probes(self._units, self._count, len(self._problem.y) * size // 4):
            images = self._impulses(responses, signs)[:, 1:]
            if not self.is_exact:
                known, images = self._controls.split(signs, images)
                diagonals[:, 1:] += known * signs.shape[1] / self._count
                rest = np.tensordot(sums[1:], images, (0, 1)).reshape(size, -1)
                covariance += 2 * rest @ rest.T / self._count
            diagonals[:, 1:] += np.einsum("jhip,ip->jhi", images, signs)
        return diagonals, covariance

    def taken(self, responses: Responses, whole: Array) -> Taken:
        periods, units = self.bases(responses)
        sums = self._shifts(responses, periods).sum(axis=0)
        diagonals, covariance = self._later(responses, sums)
        traces = diagonals.sum(axis=2)
        traces[:, 0] = whole / self._periods
        if units.size:
            traces -= np.einsum("jhib,ib->jh", self._impulses(responses, units), units)
        return Taken(whole - traces @ sums, covariance)

    def weights(self, responses: Responses, diagonals: Array, whole: Array) -> Array:
        """Return each squared residual's weight, given the operators' own ``diagonals``."""
        periods, units = self.bases(responses)
        shifts = self._shifts(responses, periods)
        left_over = self._later(responses, shifts.sum(axis=0))[0]
        left_over[:, 0] = diagonals.T
        if units.size:
            back = self._impulses(responses, units, transposed=True)
            left_over -= np.einsum("jhib,ib->jhi", back, units)
            if (is_error := responses.is_error).any():  # these have Q on their other side too
                ahead = self._impulses(responses, units)[is_error, 0]
                ahead -= units @ (units.T @ ahead)
                left_over[is_error, 0] -= np.einsum("jib,ib->ji", ahead, units)
        # A squared residual mixes the variances of its unit's periods, and that is undone.
        kept, in_time = np.maximum(1 - np.sum(units**2, axis=1), 1e-8), np.ones(shifts.shape)
        if responses.dynamics is not None:
            in_time = shifts / np.maximum(shifts[:, :1], 1e-8)
            if self._periods <= _MIXED_UP_TO:
                mixing = (np.eye(self._periods) - periods @ periods.T) ** 2
                in_time = np.linalg.lstsq(mixing, shifts, 0.05)[0]
            in_time += (shifts.sum(axis=0) - shifts[:, 0] @ in_time) / shifts[:, 0].sum()
        weights = np.einsum("th,jhi->itj", in_time, left_over / kept, optimize=True)
        return weights.reshape(len(self._problem.y), -1)


def _basis(columns: Array, are_series: bool = True) -> Array:
    """Return orthonormal columns. Series after the first lose their means, which cost digits."""
    if not columns.size:
        return columns
    if are_series:
        columns = columns - np.r_[0, columns[:, 1:].mean(axis=0)]
    vectors, values, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), False)
    return vectors[:, values > 1e-10]
