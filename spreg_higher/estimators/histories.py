"""Linear maps of each unit's run of periods, in time proportional to its length.

A map takes an array whose first axis is one unit's periods, and acts on all its columns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..operators.groups import Grouping
from ..operators.matrices import Array

Map = Callable[[Array], Array]

_AS_MATRIX_UP_TO = 64  # periods; a product with so small a matrix beats several passes


class Histories:
    """Each unit's rows, in batches of equal length."""

    def __init__(self, units: Grouping) -> None:
        self.starts = np.cumsum(units.sizes) - units.sizes
        self._batches = [
            (int(size), self.starts[units.sizes == size, None] + np.arange(size))
            for size in np.unique(units.sizes)
        ]

    def apply(self, function: Map, values: Array) -> Array:
        columns = values.reshape(len(values), -1)
        if len(self._batches) == 1:
            blocks = columns.reshape(-1, self._batches[0][0], columns.shape[1])
            return _on_blocks(function, blocks).reshape(values.shape)
        result = np.empty(columns.shape)
        for _, rows in self._batches:
            result[rows] = _on_blocks(function, columns[rows])
        return result.reshape(values.shape)


def _on_blocks(function: Map, blocks: Array) -> Array:
    """Apply a map along the middle axis."""
    count, size, width = blocks.shape
    if size > _AS_MATRIX_UP_TO:
        flat = function(blocks.transpose(1, 0, 2).reshape(size, -1))
        return flat.reshape(size, count, width).transpose(1, 0, 2)
    matrix = function(np.eye(size))
    return (blocks[..., 0] @ matrix.T)[..., None] if width == 1 else matrix @ blocks


def _before(values: Array) -> Array:
    """Return each period's sum of the earlier values."""
    sums = np.zeros(values.shape)
    np.cumsum(values[:-1], axis=0, out=sums[1:])
    return sums


def _later(size: int) -> Array:
    return np.arange(size - 1.0, -1, -1)[:, None]


def backward(values: Array) -> Array:
    """Each value less the mean of those before it; the first is lost."""
    earlier = np.arange(len(values))[:, None]
    return (values - _before(values) / np.maximum(earlier, 1)) * np.sqrt(earlier / (earlier + 1))


def on_forward_deviations(values: Array) -> Array:
    """Turn instruments for the errors' forward orthogonal deviations into weights on the errors."""
    later = _later(len(values))
    scaled = values * np.sqrt(later / (later + 1))
    return scaled - _before(scaled / np.maximum(later, 1))


@dataclass(frozen=True)
class Response:
    """L: how y, so many ``steps`` back, responds to the shock of each period."""

    phi: Array
    steps: int

    def _path(self, shocks: Array) -> Array:
        bands = np.repeat(np.r_[1, -self.phi][:, None], len(shocks), axis=1)
        return linalg.lapack.dtbtrs(bands, shocks, uplo="L")[0]

    def __call__(self, shocks: Array) -> Array:
        result = np.zeros(shocks.shape)
        result[self.steps :] = self._path(shocks)[: max(len(shocks) - self.steps, 0)]
        return result

    def foreseen(self, past: Array) -> Array:
        """Weigh the past by the share of a deviation from rest that shows in its own forward
        deviation, and set it against the errors' forward deviations."""
        later = _later(len(past))
        after = np.cumsum(self._path(np.eye(len(past), 1)), axis=0)[::-1] - 1
        shares = np.sqrt(later / (later + 1)) * (1 - after / np.maximum(later, 1))
        return on_forward_deviations(shares * past)

    def _margins(self, size: int) -> tuple[Array, Array]:
        """Return the column sums of L, and the b for which C is (L + L') / 2 + b 1' + 1 b' off
        its diagonal."""
        sums = self(np.ones((size, 1)))[::-1]
        diagonal = (sums.mean() / (size - 1) - sums) / (size - 2)
        return sums, (diagonal - diagonal.mean() / 2 - sums / 2) / size

    def score(self, values: Array) -> Array:
        """Apply C: L'Q made symmetric, less the Q D Q that has its diagonal. It sums to zero."""
        if len(values) < 3:
            return np.zeros(values.shape)
        b = self._margins(len(values))[1]
        both = (self(values) + self(values[::-1])[::-1]) / 2
        return both + b * (values.sum(axis=0) - 2 * values) + b.T @ values

    def known_before(self, values: Array) -> Array:
        """Return each shock's weight in u'Cu, given the earlier ones and the unit's effect."""
        if len(values) < 3:
            return np.zeros(values.shape)
        sums, b = self._margins(len(values))
        earlier = self(values) / 2 + b * _before(values) + _before(b * values)
        ahead = sums / 2 + b * _later(len(values)) + _before(b[::-1])[::-1]
        return 2 * (earlier + ahead * values.mean(axis=0))
