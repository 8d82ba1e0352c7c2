"""What a class has if it estimates rates of decay."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from .mixin import ResultMixin

if TYPE_CHECKING:
    from libpysal.graph import Graph


class DecayAttributes(ResultMixin):
    """A class takes ``weights.decay`` without a rate if it has this member."""

    @cached_property
    def decay_weights(self) -> dict[str, Graph]:
        """The whole map's Graph at each estimated rate of decay, by the rate's name."""
        names, curves = self._result.parameters.names_of("rate"), self._result.sample.curves
        return {name: curve.decay.graph(curve.rate) for name, curve in zip(names, curves)}
