"""One problem's log-likelihood and adjusted score, as functions of the searched parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ...gmm.minimise import Space
from ...gmm.whitening import Whitening
from ...operators.determinants import Expansion, LogDeterminant
from ...operators.matrices import Array
from ...operators.stability import EDGE
from ...progress import step
from ..records import Problem, normal_logll
from .centring import EffectProbes, Taken, centred_diagonals, row_weights
from .responses import Responses
from .search import Local
from .squares import Layout, Squares


@dataclass(frozen=True)
class Point:
    """The estimates that go with some searched parameters."""

    theta: Array
    delta: Array
    shocks: Array
    residuals: Array


class Surface:
    def __init__(self, problem: Problem, exact: bool) -> None:
        self.problem, self.layout, self.asks_exact = problem, Layout.of(problem), exact
        self._parts = (self.layout.rho, self.layout.lam)
        self.determinants = [LogDeterminant(own, exact) for own in (problem.lag, problem.error)]
        self._repeats = problem.shape[1]
        self._last: tuple[Array, Whitening, Squares] | None = None
        self._diagonals: tuple[Array, Array] | None = None
        self.diagonal_error = 0.0

    @property
    def is_small(self) -> bool:
        return all(own.is_small for own in self.determinants)

    @cached_property
    def probes(self) -> EffectProbes:
        return EffectProbes(self.problem, self.asks_exact)

    def _at(self, theta: Array) -> tuple[Whitening, Squares]:
        """Only effects behind a filter make the Gram matrix depend on the point."""
        lam, last = theta[self.layout.lam], self._last
        if last is None or not np.array_equal(last[0], lam):
            whiten = self.problem.whitening(lam)
            is_stale = last is None or self.problem.effects
            squares = Squares(self.problem, whiten) if is_stale or last is None else last[2]
            last = self._last = (lam.copy(), whiten, squares)
        return last[1:]

    def point(self, theta: Array) -> Point:
        whiten, squares = self._at(theta)
        delta = squares.delta(theta)
        return Point(theta, delta, *whiten.split(self.problem.y - self.problem.z @ delta))

    def responses(self, theta: Array, tolerance: float = 1e-6) -> Responses:
        tolerance = 1e-11 if self.asks_exact else tolerance
        spatial, errors = (
            own.filter(theta[part], tolerance) for own, part in zip(self.determinants, self._parts)
        )
        return Responses(self.problem, spatial, errors, self._at(theta)[0])

    def expansions(self, theta: Array, is_rough: bool = False) -> list[Expansion]:
        pairs = zip(self.determinants, self._parts)
        return [(own.rough if is_rough else own.fine)(theta[part]) for own, part in pairs]

    def space(self, theta: Array) -> Space:
        pairs = zip(self.determinants, self._parts)
        processes = [own.stability.up_to(own.reach(theta[part])) for own, part in pairs]
        return Space(processes, self.layout.pasts)

    def is_stable(self, theta: Array) -> bool:
        pairs = zip(self.determinants, self._parts)
        return all(own.stability.is_within(theta[part], EDGE) for own, part in pairs)

    def plain(self, theta: Array, is_rough: bool = False) -> Local:
        """Return the likelihood in which the effects are parameters like any other."""
        found, pasts = self.expansions(theta, is_rough), self.layout.pasts
        gradient = np.concatenate([*(own.gradient for own in found), np.zeros(pasts)])
        hessian = linalg.block_diag(*(own.hessian for own in found), np.zeros((pasts, pasts)))
        rest = self._repeats * gradient, self._repeats * hessian, self.space(theta)
        return Local(self._at(theta)[1], len(self.problem.y), theta, *rest)

    def taken(self, theta: Array) -> Taken:
        if not self.problem.effects:
            return Taken(np.zeros(len(theta)), np.zeros((len(theta),) * 2))
        step("traces of the effects")
        return self.probes.taken(self.responses(theta))

    def weights(self, theta: Array, is_robust: bool) -> Array:
        """Return the squared residuals' weights in each score's mean; one row if all are alike."""
        problem, traces = self.problem, -self.plain(theta).gradient
        if not is_robust:
            return (traces - self.taken(theta).traces)[None] / problem.free_rows
        diagonals = self._centred_diagonals(theta) + traces / len(problem.y)
        if not problem.effects:
            return diagonals
        taken, lost = self.probes.diagonals(self.responses(theta))
        return row_weights(problem, diagonals - taken, 1 - lost)

    def _centred_diagonals(self, theta: Array) -> Array:
        known = self._diagonals
        if known is None or self.distance(known[0], theta) > (1e-7 if self.is_small else 2e-3):
            diagonals, self.diagonal_error = centred_diagonals(self.responses(theta))
            known = self._diagonals = (theta, diagonals)
        return known[1]

    def distance(self, a: Array, b: Array) -> float:
        pairs = zip(self.determinants, self._parts)
        return sum(own.distance(a[part], b[part]) for own, part in pairs)

    def adjusted(self, theta: Array, is_robust: bool) -> Local:
        """Return a local model whose score at this point is the adjusted one."""
        plain, rows, means = (
            self.plain(theta),
            self.problem.free_rows,
            self.weights(theta, is_robust),
        )
        if is_robust:
            squares = self.point(theta).shocks ** 2
            means = (squares @ means / squares.sum())[None]
        hessian = plain.hessian * rows / plain.rows
        return Local(plain.squares, rows, theta, -rows * means[0], hessian, plain.space)

    def height(self, theta: Array) -> float:
        """Return the plain log-likelihood."""
        determinants = self._repeats * sum(own.value for own in self.expansions(theta))
        return determinants + normal_logll(self._at(theta)[1].value(theta), len(self.problem.y))

    def logll(self, theta: Array) -> tuple[float, float]:
        """Return the log-likelihood of the data net of any effects, and its error."""
        found, (taken, error) = self.expansions(theta), self.integral(0 * theta, theta)
        value = normal_logll(self._at(theta)[1].value(theta), self.problem.free_rows)
        value += self._repeats * sum(own.value for own in found) + taken
        return value, np.hypot.reduce([error, *(self._repeats * own.value_error for own in found)])

    def integral(self, start: Array, end: Array) -> tuple[float, float]:
        """Return what the effects take from the log-determinants along a line, and its error."""
        if not self.problem.effects or np.array_equal(start, end):
            return 0.0, 0.0
        pairs = zip(self.determinants, self._parts)
        radii = np.array([[own.radius(t[part]) for t in (start, end)] for own, part in pairs])
        first, last = np.maximum(1 - radii.max(axis=0), 1e-4)
        # Nodes crowd where the line nears the edge, as the traces grow like one over the room.
        rate = np.log(last / first) or 1e-9
        count = (6 if self.probes.is_exact else 3) + int(abs(rate))
        nodes, shares = np.polynomial.legendre.leggauss(count)
        total, error, move = 0.0, 0.0, end - start
        for node, share in zip((nodes + 1) / 2, shares / 2):
            taken = self.taken(start + np.expm1(rate * node) / np.expm1(rate) * move)
            share *= rate * np.exp(rate * node) / np.expm1(rate)
            total += share * move @ taken.traces
            error += share * np.sqrt(move @ taken.covariance @ move)  # the same probes serve all
        return float(total), float(error)
