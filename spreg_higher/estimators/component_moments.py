"""The moments of a spatial ARMA process with nested error components.

With z = (I - sum lambda M) u = C e and C = I + sum theta N, each moment is (L z)' Q (R z). The
pair (L, R) is (I, I), (W, W) or (W, I) for each matrix W, and Q projects on one block:

- ``within``: deviations from the units' time means;
- ``between``: those means, when there are no groups;
- ``unit`` and ``group``: their deviations from the group means, and the group means.

Without groups and theta these are the 4R + 2 moments of Badinger and Egger (2008); with one
matrix they are the nine of Ye, Liang, Lin and Long (2019).
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from ..gmm.forms import Forms, variance_forms
from ..gmm.moments import Moments, symmetrise, with_lags
from ..operators.components import Components, indicator, time_mean
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, column_inner, compact, distinct, identity, lag
from ..operators.products import product
from ..operators.traces import probe_count, sign_probes
from .records import Problem
from .time_effects import PeriodShift, RankTwo

# Each block's projection on the time means, as a I + b (the projection on group means).
_PROJECTIONS = {"between": (1, 0), "unit": (1, -1), "group": (0, 1)}
_FEW_UNITS = 2000


class ComponentMoments:
    """The moments, block after block, each divided by its block's degrees of freedom."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.units, self.periods = problem.shape
        self.matrices = distinct(problem.error + problem.moving)
        sides = range(1, len(self.matrices) + 1)
        self.pairs = [(0, 0), *(pair for r in sides for pair in ((r, r), (r, 0)))]

        self._monomials = list(combinations_with_replacement(range(len(problem.moving) + 1), 2))

        self.blocks: dict[str, int] = {}
        self.variances = ["sigma2_v"]
        self._members: Matrix | None = None
        if self.periods > 1:
            self.blocks["within"] = self.units * (self.periods - 1)
            if not problem.fixed_effects:
                self.variances.append("sigma2_mu")
        if problem.groups is not None:
            sizes = np.bincount(problem.groups)
            self.blocks |= {"unit": self.units - len(sizes), "group": len(sizes)}
            self.variances.append("sigma2_alpha")
            self._members = indicator(problem.groups)
            # S with S'S the projection on group means, which is itself never formed.
            self._average = compact(sparse.diags_array(sizes**-0.5) @ self._members.T)
        elif not problem.fixed_effects:
            self.blocks["between"] = self.units
        self._mean_blocks = [block for block in self.blocks if block != "within"]
        self.counts = np.repeat(list(self.blocks.values()), len(self.pairs))
        self._shift = PeriodShift(problem)

    def aim(self, lam: Array) -> bool:
        """Estimate any time effects at this lambda from now on; say whether that changes them."""
        return self._shift.aim(lam)

    @property
    def is_probed(self) -> bool:
        """Whether ``normal_covariance`` is approximate."""
        is_plain = self._members is None and not self.problem.moving
        return not is_plain and probe_count(self.units) < self.units

    def sample(self, residuals: Array) -> Moments:
        """Return the moments as a function of (lambda, theta, variances)."""
        lags = with_lags(self._shift.remove(residuals), self.problem.error)
        expected = self._expected
        if (loading := self._shift.loading) is not None:
            # The within block sees Q A Q, for the projection Q off the loading.
            sides = np.array([loading, *(matrix.T @ loading for matrix in self.problem.moving)])
            expected = expected.copy()
            for own, image in zip(expected[:, 0], self._images(self._sides(loading), "between")):
                images = np.array([image, *(matrix.T @ image for matrix in self.problem.moving)])
                lost = symmetrise((2 * images - (loading @ image) * sides) @ sides.T)
                own -= lost / self.units
        return Moments(symmetrise(self.grams(lags, lags)), expected)

    def grams(self, left: Array, right: Array) -> Array:
        """Return left' A right for each moment's symmetric A."""
        a = self._by_block(self.problem.grid(left))
        b = a if right is left else self._by_block(self.problem.grid(right))

        def cross(key: str) -> Array:
            def part(i: int, j: int) -> Array:
                own = a[key][i].T @ b[key][j]
                if i == j:
                    return own
                return (own + (own.T if a is b else a[key][j].T @ b[key][i])) / 2

            return np.array([part(i, j) for i, j in self.pairs])

        crosses = {key: cross(key) for key in a}
        blocks = [crosses["within"]] if "within" in self.blocks else []
        blocks += self._project(crosses.get("means"), crosses.get("groups"))
        return np.concatenate(blocks) / self.counts[:, None, None]

    def _by_block(self, values: Array) -> dict[str, list[Array]]:
        """Split into within deviations, scaled means and scaled group means, with their lags."""
        means, parts = time_mean(values), {}
        if "within" in self.blocks:
            deviations = values - means
            if (loading := self._shift.loading) is not None:
                deviations -= np.multiply.outer(loading, np.tensordot(loading, deviations, 1))
            within = self._sides(deviations)
            parts["within"] = [side.reshape(-1, values.shape[-1]) for side in within]
        if self._mean_blocks:
            parts["means"] = self._sides(self.periods**0.5 * means[:, 0])
        if self._members is not None:
            parts["groups"] = [self._average @ side for side in parts["means"]]
        return parts

    def _sides(self, values: Matrix) -> list[Matrix]:
        return [values, *(lag(matrix, values) for matrix in self.matrices)]

    def _project(self, whole: Any, grouped: Any) -> list[Array]:
        """Combine a quantity under I and under the group projection into one for each block."""
        weights = (_PROJECTIONS[block] for block in self._mean_blocks)
        return [a * whole + (b * grouped if b else 0) for a, b in weights]

    def _diagonals(self, left: list[Matrix], right: list[Matrix]) -> tuple[Array, Array | None]:
        """Return diag(left' A right) a pair, under I and under the group projection."""

        def diagonal(a: list[Matrix], b: list[Matrix]) -> Array:
            return np.array([column_inner(a[i], b[j]) for i, j in self.pairs])

        if self._members is None:
            return diagonal(left, right), None
        averaged = ([self._average @ side for side in sides] for sides in (left, right))
        return diagonal(left, right), diagonal(*averaged)

    def _loadings(self, moving: Matrix | None) -> tuple[list[Matrix], list[Matrix] | None]:
        """Return how the unit and the group shocks load on ``moving @ e`` and its lags."""
        if moving is None:
            sides = [identity(self.units), *self.matrices]
        else:
            sides = [moving, *(product(matrix, moving, guarded=True) for matrix in self.matrices)]
        return sides, None if self._members is None else [side @ self._members for side in sides]

    @cached_property
    def _unmoved(self) -> list[Array]:
        """``shock_diagonals`` at theta = 0."""
        loadings = self._loadings(None)
        return self._shock_diagonals(loadings, loadings)

    @cached_property
    def _expected(self) -> Array:
        """The moments' expectations, a quadratic in (1, theta) for each variance. Exact."""
        terms = [self._loadings(matrix) for matrix in (None, *self.problem.moving)]
        result = np.zeros((len(self.counts), len(self.variances), len(terms), len(terms)))
        for a, left in enumerate(terms):
            for b, right in enumerate(terms):
                diagonals = self._shock_diagonals(left, right) if a or b else self._unmoved
                result[:, :, a, b] = np.transpose([d.sum(axis=0) for d in diagonals])
        result[:, 0] *= self.periods  # each unit has a shock v in every period
        return symmetrise(result)

    def _shock_diagonals(self, left: Sequence, right: Sequence) -> list[Array]:
        def stack(within: Array, blocks: list[Array], weight: float) -> Array:
            parts = [within] * ("within" in self.blocks) + [weight * block for block in blocks]
            return np.concatenate(parts).T / self.counts

        periods = self.periods
        whole, grouped = self._diagonals(left[0], right[0])
        blocks = self._project(whole, grouped)
        result = [stack(whole * (1 - 1 / periods), blocks, 1 / periods)]
        if "sigma2_mu" in self.variances:
            result.append(stack(0 * whole, blocks, periods))
        if self._members is not None:
            whole, grouped = self._diagonals(left[1], right[1])
            result.append(stack(0 * whole, self._project(whole, grouped), periods))
        return result

    def shock_diagonals(self, theta: Array) -> list[Array]:
        """Return, for each variance, each moment's weight on the square of each of its shocks.

        The rows for v are those of any one period.
        """
        diagonals = self._unmoved
        if self.problem.moving:
            loadings = self._loadings(Filter(self.problem.moving, -theta).matrix(self.units))
            diagonals = self._shock_diagonals(loadings, loadings)
        if (lost := self._time_effects(theta)) is None:
            return diagonals
        own = diagonals[0].copy()
        own[:, : len(self.pairs)] += lost.diagonals * (1 - 1 / self.periods) / self.counts[0]
        return [own, *diagonals[1:]]

    def _time_effects(self, theta: Array) -> RankTwo | None:
        """Return how C'QAQC differs from C'AC in the within block, where Q removes time effects."""
        if (loading := self._shift.loading) is None or "within" not in self.blocks:
            return None
        moving = Filter(self.problem.moving, -theta)

        def images(values: Array) -> Array:
            return np.array(self._images(self._sides(values), "between"))

        def back(rows: Array) -> Array:
            return moving.apply(np.ascontiguousarray(rows.T), transposed=True).T

        g = moving.apply(loading, transposed=True)
        halves = RankTwo.halves(loading, loading, images(loading))
        return RankTwo(g, back(halves), back(images(moving.apply(g))))

    def normal_covariance(
        self, theta: Array, components: Components, is_final: bool = False
    ) -> Array:
        """Return the moments' covariance under normal shocks, 2 tr(A V B V).

        It is a polynomial in theta and the variances, so only the first call touches the map.
        Time effects add a small part that is not, which a search on a large map does without.
        """
        t = np.concatenate(([1.0], theta))
        monomials = np.array([t[a] * t[b] for a, b in self._monomials])
        traces = self.traces @ monomials @ monomials
        between, group = components.between(self.periods), self.periods * components.group
        result = np.zeros((len(self.counts),) * 2)
        size = len(self.pairs) * ("within" in self.blocks)
        if size:  # the blocks of the means add up to the identity, as the within block needs
            plain = traces[0].reshape(-1, size, len(traces[0]) // size, size).sum(axis=(0, 2))
            is_needed = is_final or not self.problem.moving or self.units <= _FEW_UNITS
            if is_needed and (lost := self._time_effects(theta)) is not None:
                plain = plain + lost.traces
            result[:size, :size] = (self.periods - 1) * components.idiosyncratic**2 * plain
        if self._members is not None:
            mixed = 2 * between * group * traces[1] + group**2 * traces[2]
            result[size:, size:] = between**2 * traces[0] + mixed
        elif "between" in self.blocks:
            result[size:, size:] = between**2 * traces[0]
        return 2 * result / np.outer(self.counts, self.counts)

    @cached_property
    def traces(self) -> Array:
        """Inner products of the matrices K, K Z and Z'K Z, where Z is the group indicator.

        Each C'AC is a sum of fixed matrices K times monomials in theta. The axes are: which of
        the three, two moments, and two monomials. With groups or theta the K are only applied
        to blocks of columns, so that groups of any size and shape cost the same.
        """
        if self._members is None and not self.problem.moving:
            forms = Forms(variance_forms(self.matrices, self.units))
            return forms.traces(np.ones(self.units))[None, :, :, None, None]
        blocks = self._mean_blocks or ["between"]
        shape = (len(self._monomials), len(blocks) * len(self.pairs))
        totals = np.zeros((3, shape[0] * shape[1], shape[0] * shape[1]))

        def add(which: int, images: Sequence[Array]) -> None:
            flat = np.reshape(images, (len(images), -1))
            totals[which] += flat @ flat.T

        for probes in sign_probes(self.units, probe_count(self.units), 4 * self.units):
            add(0, self._expanded(probes, blocks))
        if self._members is not None:
            size = self._members.shape[1]
            for probes in sign_probes(size, probe_count(size, self.units), 4 * self.units):
                add(1, images := self._expanded(self._members @ probes, blocks))
                add(2, [self._members.T @ image for image in images])
        return totals.reshape(3, *shape, *shape).transpose(0, 2, 4, 1, 3).copy()

    def _expanded(self, values: Array, blocks: list[str]) -> list[Array]:
        """Apply each K to ``values``, monomial after monomial."""
        moving = self.problem.moving
        images = []
        for lagged in (values, *(matrix @ values for matrix in moving)):
            sides = self._sides(lagged)
            images.append([image for block in blocks for image in self._images(sides, block)])

        def back(a: int, image: Array) -> Array:
            return moving[a - 1].T @ image if a else image

        return [
            back(a, second) if a == b else back(a, second) + back(b, first)
            for a, b in self._monomials
            for first, second in zip(images[a], images[b])
        ]

    def _images(self, sides: list[Array], block: str) -> list[Array]:
        """Apply each symmetric A of one block to ``sides[0]``."""
        if block != "between":
            means = [self._average.T @ (self._average @ side) for side in sides]
            sides = means if block == "group" else [s - m for s, m in zip(sides, means)]
        images = [sides[0]]
        for matrix, side in zip(self.matrices, sides[1:]):
            images += [matrix.T @ side, (side + matrix.T @ sides[0]) / 2]
        return images
