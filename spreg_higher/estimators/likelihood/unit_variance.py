"""Random unit effects, by the parameter psi = log(1 + T sigma2_mu / sigma2_v) for the mean T.

A unit's mean is shrunk until the errors are independent. That transformation moves with psi as a
filter moves with lambda, so psi has a score and an operator like any other parameter.
"""

import numpy as np

from ...operators.groups import Grouping
from ...operators.matrices import Array, scale_rows

START = 1.5
_LARGEST = 60.0


class UnitVariance:
    def __init__(self, units: Grouping, psi: float) -> None:
        self._units, self.psi = units, float(np.clip(psi, 0, _LARGEST))
        self._relative = units.sizes / units.sizes.mean()
        #: sigma2_mu over sigma2_v, and its slope in psi.
        self.ratio = np.expm1(self.psi) / units.sizes.mean()
        self.slope = np.exp(self.psi) / units.sizes.mean()
        self._between = 1 + self.ratio * units.sizes
        self._rates = self.slope * units.sizes / self._between / 2

    @property
    def trace(self) -> float:
        return float(self._rates.sum())

    @property
    def log_determinant(self) -> float:
        """That of the transformation."""
        return float(-np.log(self._between).sum() / 2)

    def shrink(self, values: Array, exponent: int = 1) -> Array:
        """Apply the transformation, or with an exponent of -1 its inverse."""
        return self._units.demean(values, 1 - self._between ** (-exponent / 2))

    def response(self, values: Array) -> Array:
        """Apply psi's operator, which is symmetric."""
        return scale_rows(self._units.means(values), self._rates)[self._units.codes]

    def best(self, innovations: Array, rows: float, offset: float) -> float:
        """Return the psi that suits these innovations, with ``offset`` added to its score."""
        from scipy.optimize import brentq

        units = self._units
        sizes, codes = np.unique(self._relative, return_inverse=True)
        between = np.bincount(codes, units.sizes * units.means(innovations) ** 2)
        within, counts = np.sum(units.demean(innovations) ** 2), np.bincount(codes)

        def score(psi: float) -> float:
            spread = 1 + np.expm1(psi) * sizes
            rates, squares = np.exp(psi) * sizes / spread / 2, between / spread
            return rows * (rates @ squares) / (within + squares.sum()) - rates @ counts + offset

        if score(0) <= 0 or score(_LARGEST) >= 0:
            return 0.0 if score(0) <= 0 else _LARGEST
        return float(brentq(score, 0, _LARGEST, xtol=1e-13))
