"""How the sums behind the impacts move with estimated rates of decay, by central differences."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..operators.filter import Filter
from ..operators.matrices import Array
from .multipliers import Multiplier
from .rate_checks import parts_of
from .result import Result

_STEP = 0.01  # in the log of a weight, or about that; the solves' errors must stay far below it


class RateSlopes:
    """Each slope has the shape of one level of ``Sums``. Errors do not move the impacts."""

    def __init__(self, result: Result, multiplier: Multiplier, by_unit: bool) -> None:
        self._by_unit, sample = by_unit, result.sample
        self._pairs: list[tuple[float, Multiplier, Multiplier]] = []
        places = []
        for place, curve in zip(result.parameters.places("rate"), sample.curves):
            if all(role == "error" for role, _ in parts_of(result.assembly, curve)):
                continue
            decay = curve.decay
            level = 0.0 if decay.transform else abs(float(decay.fall(np.array(decay.nearest))))
            step, ends = _STEP / (1 / curve.scale + level), []
            for move in (step, -step):
                rates = [own.rate + move * (own is curve) for own in sample.curves]
                moved = result.assembly.on(sample.at_rates(rates))
                spatial = Filter(moved.weights("lag").matrices, result.rho)
                ends.append(replace(multiplier, spatial=spatial, matrices=moved.matrices))
            self._pairs.append((2 * step, ends[0], ends[1]))
            places.append(place)
        self.places = np.array(places, int)

    def _slopes(self, level: Callable[[Multiplier], Array]) -> list[Array]:
        return [(level(up) - level(down))[None] / width for width, up, down in self._pairs]

    def totals(self, targets: Array | None) -> list[Array]:
        return self._slopes(lambda own: own.totals(self._by_unit, targets)[0])

    def direct(self) -> list[Array]:
        """Both ends have the same probes, so little of their noise is left."""

        def level(own: Multiplier) -> Array:
            if own.spatial.matrices:
                return own.sensitivities(self._by_unit)[0][0]
            return own.diagonal(self._by_unit, 1.0).value

        return self._slopes(level)
