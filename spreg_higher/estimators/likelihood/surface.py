"""One problem's log-likelihood and adjusted score, as functions of the searched parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ...gmm.minimise import Space
from ...operators.determinants import Expansion, LogDeterminant
from ...operators.matrices import Array
from ...operators.stability import EDGE
from ...progress import step
from ..records import Problem, normal_logll
from .centring import Centring, Taken, centred_diagonals
from .concentration import Concentration, Point
from .grid_centring import GridCentring, is_grid
from .responses import Responses
from .search import Local
from .timeline import Dynamics, Timeline


@dataclass(frozen=True)
class Choices:
    """What an estimator asks of the surface."""

    exact: bool = False
    random_effects: bool = False
    factors: int = 0
    adjusts: bool = True  # False takes the effects for parameters like any other


class Surface:
    def __init__(self, problem: Problem, choices: Choices) -> None:
        self.problem, self.choices = problem, choices
        self.inner = Concentration(problem, choices.random_effects, choices.factors)
        self.layout = self.inner.layout
        self._parts = (self.layout.rho, self.layout.lam)
        self._repeats = repeats = problem.shape[1]
        self.determinants = [
            LogDeterminant(own, choices.exact, repeats) for own in (problem.lag, problem.error)
        ]
        self.has_effects = choices.adjusts and bool(problem.effects or choices.factors)
        #: The rows that the likelihood counts.
        self.rows = self.inner.free_rows if choices.adjusts else len(problem.y)
        self._diagonals: tuple[Array, Array] | None = None
        self._taken: tuple[Array, Taken] | None = None
        self.diagonal_error = 0.0

    @cached_property
    def centring(self) -> Centring | GridCentring:
        kind = GridCentring if is_grid(self.problem) and not self.layout.variances else Centring
        return kind(self.problem, self.choices.exact)

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.problem)

    @property
    def is_exact(self) -> bool:
        is_probed = self.has_effects and not self.centring.is_exact
        return all(own.is_exact for own in self.determinants) and not is_probed

    def _processes(self, theta: Array) -> list[tuple[LogDeterminant, Array]]:
        return [(own, theta[part]) for own, part in zip(self.determinants, self._parts)]

    def point(self, theta: Array) -> Point:
        return self.inner.point(theta)

    def responses(self, theta: Array, tolerance: float = 1e-5) -> Responses:
        tolerance = 1e-11 if self.is_exact else tolerance
        spatial, errors = (own.filter(c, tolerance) for own, c in self._processes(theta))
        dynamics = None
        if self.layout.pasts:
            dynamics = Dynamics(self._timeline, spatial, theta[self.layout.past])
        whiten, variance = self.inner.whitening(theta), self.inner.variance(theta)
        return Responses(self.problem, self.layout, spatial, errors, whiten, dynamics, variance)

    def expansions(self, theta: Array, is_rough: bool = False) -> list[Expansion]:
        return [own.rough(c) if is_rough else own.fine(c) for own, c in self._processes(theta)]

    def distance(self, a: Array, b: Array) -> float:
        pairs = zip(self.determinants, self._parts)
        return sum(own.distance(a[part], b[part]) for own, part in pairs)

    def is_stable(self, theta: Array) -> bool:
        return all(own.stability.is_within(c, EDGE) for own, c in self._processes(theta))

    def traces(self, theta: Array, is_rough: bool = False) -> Array:
        """Return the trace of each operator. A lag in time has none."""
        traces = np.zeros(len(theta))
        for part, own in zip(self._parts, self.expansions(theta, is_rough)):
            traces[part] = -self._repeats * own.gradient
        if (variance := self.inner.variance(theta)) is not None:
            traces[-1] = variance.trace
        return traces

    def hessian(self, theta: Array, is_rough: bool = False) -> Array:
        """Return that of the log-determinants."""
        rest = np.zeros((self.layout.pasts + self.layout.variances,) * 2)
        found = self.expansions(theta, is_rough)
        return self._repeats * linalg.block_diag(*(own.hessian for own in found), rest)

    def _local(self, theta: Array, rows: float, means: Array, hessian: Array) -> Local:
        """Return a local model in which the scores have these ``means`` here."""
        gradient, layout = -means, self.layout
        if (variance := self.inner.variance(theta)) is not None:
            assert self.problem.panel is not None
            innovations = variance.shrink(self.point(theta).shocks, -1)
            best = variance.best(innovations, rows, variance.trace - means[-1])
            hessian[-1, -1] = -len(self.problem.panel.units) / 2
            gradient[-1] = hessian[-1, -1] * (theta[-1] - best)
        processes = [own.stability.up_to(own.reach(c)) for own, c in self._processes(theta)]
        space = Space(processes, layout.pasts + layout.variances)
        return Local(self.inner.squares(theta), rows, theta, gradient, hessian, space)

    def plain(self, theta: Array, is_rough: bool = False) -> Local:
        """Return the likelihood in which the effects are parameters like any other."""
        traces, hessian = self.traces(theta, is_rough), self.hessian(theta, is_rough)
        return self._local(theta, len(self.problem.y), traces, hessian)

    def adjusted(self, theta: Array, is_robust: bool, is_rough: bool = False) -> Local:
        """Return a local model whose score at this point is the adjusted one."""
        weights = self.weights(theta, is_robust, is_rough)
        if len(weights) > 1:
            squares = self.point(theta).shocks ** 2
            weights = (squares @ weights / squares.sum())[None]
        hessian = self.hessian(theta, is_rough) * self.rows / len(self.problem.y)
        return self._local(theta, self.rows, self.rows * weights[0], hessian)

    def taken(self, theta: Array, whole: Array) -> Taken:
        if not (self.has_effects and len(theta)):
            return Taken(np.zeros(len(theta)), np.zeros((len(theta),) * 2))
        key = np.r_[theta, whole]
        if self._taken is None or not np.array_equal(self._taken[0], key):
            step("traces of the effects")
            self._taken = key, self.centring.taken(self.responses(theta), whole)
        return self._taken[1]

    def weights(self, theta: Array, is_robust: bool, is_rough: bool = False) -> Array:
        """Return the squared residuals' weights in each score's mean; one row if all are alike."""
        traces, n = self.traces(theta, is_rough), len(self.problem.y)
        if not (is_robust and self.layout.lags + self.layout.errors):
            return (traces - self.taken(theta, traces).traces)[None] / self.rows
        spatial = self._centred_diagonals(theta)
        diagonals = np.tile(traces / n, (len(spatial), 1))
        diagonals[:, : spatial.shape[1]] += spatial
        if not self.has_effects:
            return np.repeat(diagonals, n // len(diagonals), axis=0)
        weights = self.centring.weights(self.responses(theta), diagonals, traces)
        if self.layout.variances:  # psi only sets the weight of the units' means
            weights[:, -1] = (traces - self.taken(theta, traces).traces)[-1] / self.rows
        return weights

    def final_weights(self, theta: Array) -> Array:
        """Return the weights for the covariance, which allow for a variance in each regime."""
        is_robust, strata = self.problem.dependence.is_robust, self.problem.strata
        if is_robust or strata is None or not self.layout.lags + self.layout.errors:
            return self.weights(theta, is_robust)
        return strata.means(self.weights(theta, True))[strata.codes]

    def _centred_diagonals(self, theta: Array) -> Array:
        known, near = self._diagonals, 1e-7 if self.is_exact else 2e-3
        if known is None or self.distance(known[0], theta) > near:
            diagonals, self.diagonal_error = centred_diagonals(self.responses(theta))
            known = self._diagonals = (theta, diagonals)
        return known[1]

    def _determinants(self, theta: Array) -> float:
        return sum(own.value(c) for own, c in self._processes(theta))

    def height(self, theta: Array, rows: float | None = None) -> float:
        """Return the plain log-likelihood; or its like for fewer ``rows``."""
        value = self._repeats * self._determinants(theta)
        if (variance := self.inner.variance(theta)) is not None:
            value += variance.log_determinant
        squares = self.inner.squares(theta).value(theta)
        return value + normal_logll(squares, rows or len(self.problem.y))

    def logll(self, theta: Array) -> tuple[float, float]:
        """Return the log-likelihood of the data net of any effects, and its error."""
        value, (taken, error) = self.height(theta, self.rows), self.route(theta)
        errors = [self._repeats * own.value_error for own in self.expansions(theta)]
        return value + taken + self.problem.log_jacobian(self.rows), float(
            np.hypot.reduce([error, *errors])
        )

    def route(self, theta: Array) -> tuple[float, float]:
        """Return what the effects take on the way from zero, and its error.

        With both processes that depends on the way. The larger goes first, so that a model whose
        other process is near zero has nearly the likelihood of the model without it.
        """
        if not self._has_two_ways(theta):
            return self.integral(0 * theta, theta)
        sizes = np.array([own.radius(c) for own, c in self._processes(theta)]) ** 2
        corner = theta / 2
        for part, size in zip(self._parts, sizes):
            corner[part] = theta[part] * size / sizes.sum()
        first, second = self.integral(0 * theta, corner), self.integral(corner, theta)
        return first[0] + second[0], first[1] + second[1]

    def spread(self, theta: Array) -> float:
        """Return how much more or less they would take if the other process went first."""
        if not self._has_two_ways(theta):
            return 0.0
        middle, rho = theta.copy(), self.layout.rho
        middle[rho] /= 2
        bare = middle.copy()
        bare[self.layout.lam] = 0
        lost = [self.centring.taken(self.responses(p), 0 * p).traces[rho] for p in (middle, bare)]
        sizes = np.array([own.radius(c) for own, c in self._processes(theta)]) ** 2
        return float(abs((lost[0] - lost[1]) @ theta[rho]) * sizes.min() / sizes.sum())

    def _has_two_ways(self, theta: Array) -> bool:
        has_both = all(theta[part].any() for part in self._parts)
        return has_both and self.has_effects and not isinstance(self.centring, GridCentring)

    def integral(self, start: Array, end: Array) -> tuple[float, float]:
        """Return what the effects take from the log-determinants along a line, and its error."""
        if not self.has_effects or np.array_equal(start, end):
            return 0.0, 0.0
        total, error, move = 0.0, 0.0, end - start
        if isinstance(self.centring, GridCentring):  # each series takes one period's determinant
            change = self._determinants(end) - self._determinants(start)
            total = -self.centring.bases(self.responses(end))[0].shape[1] * change
        # Nodes crowd where the line nears the edge, as the traces grow like one over the room.
        rate = np.log(self._room(end) / self._room(start)) or 1e-9
        count = (7 if self.is_exact else 3) + int(abs(rate))
        nodes, shares = np.polynomial.legendre.leggauss(count)
        factors = self.inner.factors(end)
        for node, share in zip((nodes + 1) / 2, shares / 2):
            theta = start + np.expm1(rate * node) / np.expm1(rate) * move
            with self.inner.holding(factors):
                taken = self.centring.taken(self.responses(theta), 0 * theta)
            share *= rate * np.exp(rate * node) / np.expm1(rate)
            total += share * move @ taken.traces
            error += share * np.sqrt(abs(move @ taken.covariance @ move))  # the probes are shared
        return float(total), float(error)

    def _room(self, theta: Array) -> float:
        """Return how far a point is from the edge in space, or in time as far as T can show it."""
        room = 1 - max(own.radius(c) for own, c in self._processes(theta))
        if self.problem.past is not None:
            phi, eta = np.split(theta[self.layout.past], [self.problem.past.time_lags])
            spatial = theta[self.layout.rho] + (eta if len(eta) else 0)
            lasting = 1 - phi.sum() - max(spatial @ self.determinants[0].stability.scales, 0)
            room = min(room, max(lasting, 1 / len(self._timeline.periods)))
        return max(room, 1e-4)
