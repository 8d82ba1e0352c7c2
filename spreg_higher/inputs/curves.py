"""The matrices of a sample whose rates of decay are estimated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..operators.matrices import Array, Matrix, compact
from ..operators.ordering import select
from .decay import Decay
from .rows.roster import Roster
from .stacking import stack
from .weights import Placed, Weights

_LINEAR = 0.25  # of the first guess, below which a rate is searched as it is and not by its log


@dataclass(frozen=True, eq=False)
class Links:
    """A decay's links among a sample's rows. Every rate shares them."""

    decay: Decay
    units: Array  # the decay's own number for each of the sample's units
    roster: Roster
    is_stacked: bool

    @cached_property
    def lengths(self) -> Matrix:
        whole = self.decay.lengths
        # The links' numbers travel in their place, since a length may be zero or look standardised.
        numbers = sparse.csr_array(
            (np.arange(whole.nnz) + 2.0, whole.indices, whole.indptr), whole.shape
        )
        numbers = select(numbers, self.units)
        if self.is_stacked:
            present, periods = self.roster.grid >= 0, self.roster.periods
            numbers = stack({"": Weights((numbers,))}, present, periods)[""].matrices[0]
        links = sparse.csr_array(numbers)
        links.sort_indices()
        links.data = whole.data[links.data.astype(np.int64) - 2]
        return links

    @cached_property
    def _falls(self) -> Array:
        return self.decay.falls(self.lengths)

    def at(self, rate: float) -> Matrix:
        return compact(self.decay.weigh(rate, self.lengths, self._falls))


@dataclass(frozen=True)
class Curve:
    """A decay at one rate. Its ``position`` has no unit, and is what a search moves."""

    links: Links
    uses: tuple[tuple[str, int], ...]  # each argument that holds it, with its place there
    rate: float

    @property
    def decay(self) -> Decay:
        return self.links.decay

    @property
    def scale(self) -> float:
        """The slope of the rate in the position."""
        return self.rate + _LINEAR * self.decay.start

    @property
    def position(self) -> float:
        return float(np.log(self.scale / self.decay.start))

    @property
    def bounds(self) -> tuple[float, float]:
        return replace(self, rate=0.0).position, replace(self, rate=self.decay.most).position

    def rate_at(self, position: float) -> float:
        if position == self.position:
            return self.rate
        if position in self.bounds:
            return self.decay.most * self.bounds.index(position)
        return float(self.decay.start * (np.exp(position) - _LINEAR))


def read_curves(decays: Placed, roster: Roster, is_stacked: bool) -> tuple[Curve, ...]:
    return tuple(
        Curve(Links(decay, order[roster.places], roster, is_stacked), uses, decay.start)
        for decay, order, uses in decays
    )


def with_curve(weights: dict[str, Weights], curve: Curve) -> dict[str, Weights]:
    """Put a curve's matrix wherever it is used, as one object."""
    matrix, weights = curve.links.at(curve.rate), dict(weights)
    for argument, place in curve.uses:
        own = weights[argument].matrices
        weights[argument] = replace(
            weights[argument], matrices=(*own[:place], matrix, *own[place + 1 :])
        )
    return weights


def at_fitted_rate(item: object, curve: Curve) -> object:
    """Give a decay over other units the rate that was found for the one in its place."""
    if not isinstance(item, Decay):
        return item
    own, other = ((d.form, d.rate_unit, d.transform) for d in (curve.decay, item))
    if own != other:
        raise InputError(
            f"The fitted decay has the form, unit and transform {own}, but the new one has "
            f"{other}. Build it as the fitted one was built."
        )
    return item.graph_like(curve.decay, curve.rate)
