"""The transformation that turns disturbances into independent shocks, free of any effects.

Fixed effects stand outside the filter B, so their GLS estimate leaves the innovations less their
projection on B times the dummies. Random effects stand inside it.
"""

from functools import cached_property

import numpy as np

from ..operators.components import Components, time_mean
from ..operators.effects import Effects, filtered, values_by
from ..operators.filter import Filter
from ..operators.groups import Grouping, Panel
from ..operators.matrices import Array
from ..operators.projection import Projection
from .moments import with_lags

_LARGE = 100_000  # rows, from which an iterative projection aims only far below a standard error


class Whitening:
    """Q Omega^(-1/2) (I + sum theta N)^-1 (I - sum lambda M) on rows, where Q removes effects."""

    def __init__(
        self,
        autoregressive: Filter,
        moving: Filter,  # its coefficients are minus theta
        components: Components,
        effects: Effects,
        panel: Panel | None,
    ) -> None:
        self.autoregressive, self.moving, self.components = autoregressive, moving, components
        self.effects, self.panel = effects, panel

    def innovations(self, disturbances: Array) -> Array:
        return self.moving.solve(self.autoregressive.apply(disturbances))

    def __call__(self, disturbances: Array) -> Array:
        return self.scale(self.innovations(disturbances))

    @cached_property
    def _parts(self) -> tuple[Array | None, Projection]:
        """The dummies whose effects are solved for, and the projection."""
        effects, panel, parts = self.effects, self.panel, self.components
        swept: Grouping | None = None
        shares = None
        if panel is not None and parts.unit > 0:
            swept = panel.units
            shares = 1 - (1 + swept.sizes * parts.unit / parts.idiosyncratic) ** -0.5
        elif not self.autoregressive.coefficients.any():
            return effects.remove.columns, effects.remove
        elif panel is not None and panel.repeats > 1:  # then unit effects pass through the filter
            swept = effects.units
            own = (term for term in effects.others if term.groups is swept and not term.is_level)
            if all(values_by(term, panel.periods) is not None for term in own):
                swept = effects.sweeping(swept)  # and so do slopes on what all units share
        dummies = effects.columns(swept)
        tolerance = 1e-12 if dummies is None or dummies.shape[0] < _LARGE else 1e-6
        return dummies, Projection(filtered(self.autoregressive, dummies), swept, shares, tolerance)

    @property
    def projection(self) -> Projection:
        return self._parts[1]

    def _standardise(self, values: Array) -> Array:
        variance = self.components.idiosyncratic
        return values if variance == 1 else values / variance**0.5

    def scale(self, innovations: Array) -> Array:
        return self._standardise(self.projection(innovations))

    def orthogonal(self, values: Array, tolerance: float | None = None) -> Array:
        """Apply Q alone."""
        return self.projection.orthogonal(values, tolerance)

    @property
    def rescales(self) -> bool:
        """Whether ``instruments`` changes columns that are already free of the effects."""
        return self.effects.units is None or self.effects.periods is not None

    def instruments(self, values: Array) -> Array:
        """Rescale instruments. With a filter the effects stay in, as a solve would gain little."""
        if self.autoregressive.matrices:
            return self.projection.sweep(values)
        return self.projection(values)

    def split(self, residuals: Array) -> tuple[Array, Array]:
        """Return the whitened residuals, and the residuals less their estimated effects."""
        dummies, projection = self._parts
        shocks, coefficients = projection.split(self.innovations(residuals))
        if dummies is not None:
            residuals = residuals - dummies @ coefficients
        if projection.shares is None:
            residuals = projection.sweep(residuals)
        return self._standardise(shocks), residuals

    def columns(self, disturbances: Array) -> Array:
        """Return C such that the whitened disturbances are C (1, -lambda) near this lambda."""
        lags = with_lags(disturbances, self.autoregressive.matrices)
        return self.scale(lags.reshape(len(lags), -1)).reshape(lags.shape)


class BalancedWhitening(Whitening):
    """The fast case: a balanced panel with fixed weights, and only unit and period effects.

    The period effects need no dummies, which a long panel could not hold.
    """

    def _grid(self, values: Array) -> Array:
        assert self.panel is not None
        return values.reshape(len(self.panel.units), self.panel.repeats, *values.shape[1:])

    @cached_property
    def loading(self) -> Array:
        """What a shift common to all units becomes."""
        assert self.panel is not None
        return self.innovations(self.effects.shift(len(self.panel.units)))

    def _period_slopes(self, grid: Array) -> Array:
        slopes = np.tensordot(self.loading, grid, 1) / (self.loading @ self.loading)
        return slopes - slopes.mean(axis=0)

    def _without_periods(self, grid: Array) -> Array:
        if self.effects.periods is None:
            return grid
        return grid - np.multiply.outer(self.loading, self._period_slopes(grid))

    def _without_units(self, grid: Array) -> Array:
        return grid if self.effects.units is None else grid - time_mean(grid)

    def scale(self, innovations: Array, overwrite: bool = False) -> Array:
        grid = self._grid(innovations)
        if self.effects.units is None:
            grid = self.components.power(grid, -0.5, overwrite)
        else:
            grid = self._standardise(self._without_units(grid))
        return self._without_periods(grid).reshape(innovations.shape)

    def instruments(self, values: Array) -> Array:
        return self.scale(values)

    def orthogonal(self, values: Array, tolerance: float | None = None) -> Array:
        return self._without_periods(self._without_units(self._grid(values))).reshape(values.shape)

    def split(self, residuals: Array) -> tuple[Array, Array]:
        innovations, grid = self.innovations(residuals), self._grid(residuals)
        if self.effects.periods is not None:
            slopes = self._period_slopes(self._grid(innovations))
            if self.effects.roots is not None:
                slopes = np.multiply.outer(self.effects.shift(len(grid)), slopes)
            grid = grid - slopes
        # Innovations that a filter has just made are ours, and fresh pages cost more than sums.
        shocks = self.scale(innovations, overwrite=not np.may_share_memory(innovations, residuals))
        return shocks, self._without_units(grid).reshape(residuals.shape)


def is_balanced(effects: Effects, panel: Panel | None) -> bool:
    """Say whether the fast case applies."""
    if panel is None or effects.others:
        return False
    return not panel.is_stacked


def within(values: Array, effects: Effects, panel: Panel | None) -> Array:
    """Remove the fixed effects as if the disturbances were independent."""
    if not effects:
        return values
    if not is_balanced(effects, panel):
        return effects.remove(values)
    none = Filter((), ())
    return BalancedWhitening(none, none, Components(1.0), effects, panel).orthogonal(values)
