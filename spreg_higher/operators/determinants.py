"""log|I - sum c_r W_r| near a point: exact by factorising, or approximate with a known error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from ..progress import step
from ..spreg_bridge import log_determinant
from . import traces
from .filter import Filter
from .log_series import SLOPE_TOLERANCE, LogSeries
from .matrices import (
    Array,
    Matrix,
    combine,
    is_dense,
    spaced_rows,
    threaded_product,
)
from .pencil import Pencil
from .products import narrow_product
from .stability import EDGE, Stability
from .traces import sign_probes

#: A step of the search may go as far as the next of these spectral radii.
_RUNGS = (0.8, 0.95, EDGE, 0.998, 0.9999)
_FACTORISE_ANY = 10_000  # units; a factor of more may fill in, unless the links are a map's
_FACTORISE_MAPS = 300_000
_NEAR = 0.02  # of the way to the edge, over which a rough expansion serves


@dataclass(frozen=True)
class Expansion:
    """The log-determinant to second order. The last errors are those of ``log_series.Series``."""

    at: Array
    value: float
    gradient: Array
    hessian: Array
    hessian_error: float = 0.0  # relative
    value_error: float = 0.0
    slope_error: float = 0.0

    def moved(self, to: Array) -> "Expansion":
        move = to - self.at
        gradient = self.gradient + self.hessian @ move
        value = self.value + (self.gradient + gradient) @ move / 2
        return replace(self, at=to, value=value, gradient=gradient)


class LogDeterminant:
    """It remembers its expansions, so a search may ask again nearby at no cost.

    A balanced panel ``repeats`` the determinant in each period, and so needs it more exactly.
    """

    def __init__(self, matrices: Sequence[Matrix], exact: bool = False, repeats: int = 1) -> None:
        self.stability = Stability(matrices)
        self.matrices = self.stability.originals  # on the user's scale, in a weighted fit
        self._n = matrices[0].shape[0] if matrices else 0
        self._repeats = repeats
        exact = exact or (
            repeats > 1 and self._n <= _FACTORISE_ANY
        )  # that is cheap beside the rest
        self.is_small = self._n <= traces.EXACT_UP_TO
        self.is_exact = exact or self.is_small or any(map(is_dense, matrices))
        self._rough: list[Expansion] = []
        self._fine: list[Expansion] = []
        self._filters: dict[int, Filter] = {}
        self._radii: dict[bytes, float] = {}

    def radius(self, c: Array) -> float:
        """Return the spectral radius, or a bound on it where that is far from one."""
        if (key := c.tobytes()) not in self._radii:
            if (bound := self.stability.bound(c)) >= 0.9:
                bound = self.stability.close_bound(c)
            self._radii[key] = bound if bound < 0.9 else min(bound, self.stability.radius(c))
        return self._radii[key]

    def reach(self, c: Array) -> float:
        """Return the spectral radius up to which a step from here may go."""
        radius = self.radius(c)
        edge = next((e for e in _RUNGS if radius < e - (1 - e) / 2), _RUNGS[-1])
        return edge if edge <= EDGE or self.is_exact or self._is_factorisable else EDGE

    def filter(self, c: Array, tolerance: float = 1e-6) -> Filter:
        """Return the filter in the matrices as they were given."""
        return self._filter(self.stability.matrices, c, tolerance)

    def _filter(self, matrices: Sequence[Matrix], c: Array, tolerance: float = 1e-6) -> Filter:
        """The last one is kept, with the sum and transpose that it has built."""
        key = id(matrices[0]) if matrices else 0
        last = self._filters.get(key)
        if last is None or not np.array_equal(last.coefficients, c):
            last = self._filters[key] = Filter(matrices, c.copy(), direct=True)
            if matrices:
                _ = last.spread
        is_direct = self.is_small or (tolerance < 1e-10 and self._n <= _FACTORISE_ANY)
        return last if is_direct else last.rough(tolerance)

    def distance(self, a: Array, b: Array) -> float:
        """Return how far apart two points are, as a share of the first one's way to the edge."""
        return float(np.abs(a - b) @ self.stability.scales) / max(1 - self.radius(a), 1e-4)

    def rough(self, c: Array) -> Expansion:
        """Return derivatives that bring a search within a standard error or so, and no value."""
        for known in (self._fine if self.is_small else self._rough)[::-1]:
            if self.distance(known.at, c) < _NEAR:
                return known.moved(c)
        if self.is_small or not len(c):
            return self.fine(c)
        step("search")
        gradient, hessian = np.zeros(len(c)), np.zeros((len(c), len(c)))
        solve = (self._filter(self.matrices, c, 1e-4) if c.any() else Filter((), ())).solve
        # Near the edge a few eigenvalues hold most of the curvature.
        room = max(1 - self.radius(c), 0.05)
        count = int(np.ceil(2**13 / room / self._n))
        for block in sign_probes(self._n, count):
            back = [matrix.T @ block for matrix in self.matrices]
            solved = solve(block)
            ahead = np.array([threaded_product(m, solved).ravel() for m in self.matrices])
            # The first term of the inverse adds nothing to the trace but noise.
            gradient -= [np.vdot(values, solved - block) for values in back]
            hessian -= np.array([solve(values, True).ravel() for values in back]) @ ahead.T
        error = _NEAR / 2 + (8 / (room * count * self._n)) ** 0.5
        self._rough.append(Expansion(c, np.nan, gradient, (hessian + hessian.T) / 2, error))
        return self._rough[-1]

    def fine(self, c: Array) -> Expansion:
        """Return the expansion from which estimates are taken."""
        if not len(c):
            return Expansion(c, 0.0, c, np.zeros((0, 0)))
        for known in self._fine:
            if self._serves(known, c):
                return known.moved(c)
        step("determinants")
        self._fine.append(self._exact(c) if self.is_exact else self._approximate(c))
        return self._fine[-1]

    def _serves(self, known: Expansion, c: Array) -> bool:
        move, distance = c - known.at, self.distance(known.at, c)
        if self.is_exact:
            return distance < 1e-4
        # The gradient's error is the move, in standard errors, times the Hessian's relative error.
        size = abs(self._repeats * move @ known.hessian @ move) ** 0.5
        return size * (distance + known.hessian_error) < SLOPE_TOLERANCE and distance < _NEAR

    def _approximate(self, c: Array) -> Expansion:
        """Near the edge the series is slow, and a map is then factorised after all."""
        if (radius := self.radius(c)) >= EDGE and self._is_factorisable:
            return self._exact(c)
        series = LogSeries(self._filter(self.matrices, c), radius, self._repeats)
        is_slow = self._n <= _FACTORISE_ANY and series.work > 1500
        if (is_slow or not series.is_accurate) and self._is_factorisable:
            return self._exact(c)
        return replace(self.rough(c), **vars(series.evaluate()))

    @cached_property
    def _is_factorisable(self) -> bool:
        """On a map, twice as many steps reach about four times as many units."""
        if not _FACTORISE_ANY < self._n <= _FACTORISE_MAPS:
            return self._n <= _FACTORISE_ANY
        links = combine([abs(matrix) for matrix in self.matrices], np.ones(len(self.matrices)))
        reach = links[spaced_rows(self._n, 32)]
        counts: list[int] = []
        while len(counts) < 5 and reach.nnz < 32 * 2000:
            reach = reach + narrow_product(reach, links)
            counts.append(reach.nnz)
        return len(counts) == 5 and counts[4] < 6 * counts[1]

    @cached_property
    def _axes(self) -> Array:
        """Rows of coefficients whose sums of matrices are orthogonal, with row sums of about one.

        Along these, the small differences between similar matrices keep their digits.
        """
        probe = np.random.default_rng(0).normal(size=(self._n, max(1, 2**10 // self._n)))
        lags = np.column_stack([threaded_product(m, probe).ravel() for m in self.matrices])
        axes = np.linalg.inv(np.linalg.qr(lags, "r")).T
        sizes = [Stability([combine(self.matrices, axis)]).scales for axis in axes]
        return axes / sizes

    def _exact(self, c: Array) -> Expansion:
        """Differentiate by central differences, which cost less than an inverse would."""
        steps, value = max(3e-4 * (1 - self.radius(c)), 2e-6) * self._axes, self._value(c)
        up, down = (np.array([self._value(c + sign * s) for s in steps]) for sign in (1, -1))
        hessian = np.diag(up + down - 2 * value)
        for r, s in combinations(range(len(c)), 2):
            both = self._value(c + steps[r] + steps[s])
            hessian[r, s] = hessian[s, r] = both - up[r] - up[s] + value
        back = np.linalg.inv(steps)
        return Expansion(c, value, back @ (up - down) / 2, back @ hessian @ back.T)

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil(self.matrices)

    def _value(self, c: Array) -> float:
        if any(map(is_dense, self.matrices)):
            return log_determinant(Filter(self.matrices, c).matrix(self._n))
        return self._pencil.log_determinant(c)

    def value(self, c: Array) -> float:
        """Return the log-determinant alone, as it is reported."""
        if not c.any():
            return 0.0
        if not self.is_small:
            return self.fine(c).value
        square = Filter(self.matrices, c).matrix(self._n)
        return log_determinant(square if is_dense(square) else sparse.csc_array(square))
