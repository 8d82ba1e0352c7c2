"""The means of the scores, which fixed effects and unequal variances move away from tr(G).

With Q = I - P removing the effects, a lag's score has the mean tr(Q G V), and an error's has
tr(Q G Q V). Each is matched by a weighted sum of the squared residuals.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from ...operators import traces
from ...operators.group_slopes import SlopedGrouping, ranks_of
from ...operators.groups import Grouping
from ...operators.matrices import (
    Array,
    Matrix,
    compact,
    distinct,
    over_periods,
    row_inner,
    scale_rows,
    transpose,
)
from ...operators.products import product
from ...operators.traces import sign_probes
from ..best_moments import forward, multiplier_diagonals
from ..records import Problem
from .controls import Controls
from .responses import Responses

_FEWEST = 4  # probes, whose spread gives their error


@dataclass(frozen=True)
class Taken:
    """What the effects take from each trace, with its covariance over the probes."""

    traces: Array
    covariance: Array


def is_affordable(rows: int, columns: int, asks_exact: bool) -> bool:
    """Say whether a basis of so many columns can stand in for probes."""
    return rows * columns <= (2**26 if asks_exact else 2**22)


def centred_diagonals(responses: Responses) -> tuple[Array, float]:
    """Return the diagonals within a period less their means, and their error in standard errors.

    There is a row for each row of the weights, and a column for each rho and lambda.
    """
    spatial, errors = responses.spatial, responses.errors
    units = (spatial.matrices + errors.matrices)[0].shape[0]
    if units <= traces.EXACT_UP_TO:
        blocks = sign_probes(units, units)
        parts = (np.array([row_inner(b, g) for g in forward(spatial, errors, b)]) for b in blocks)
        diagonals, error = reduce(np.add, parts).T, 0.0
    else:
        diagonals, error = multiplier_diagonals(spatial, errors)
    return diagonals - diagonals.mean(axis=0), error


class Centring:
    """For effects of any kind, by columns U in their span whose U U' is the projection on it.

    U is a basis if the effects are few. Otherwise that holds in expectation, and each effect gets
    one sign: most of a group's response falls on itself, and that part is then exact.
    """

    def __init__(self, problem: Problem, asks_exact: bool) -> None:
        self._problem, n, rank = problem, len(problem.y), problem.effects.rank
        self._count = int(np.clip(2**20 // n, _FEWEST, 256))
        self.is_exact = is_affordable(n, rank, asks_exact) or rank <= self._count

    @cached_property
    def _levels(self) -> Matrix | None:
        """The largest set's dummies, of unit length."""
        groups = self._problem.effects.largest
        return None if groups is None else groups.columns @ sparse.diags_array(groups.masses**-0.5)

    @cached_property
    def _controls(self) -> Controls:
        """The links between the largest set's groups."""
        problem, levels = self._problem, self._levels
        assert levels is not None
        links = [over_periods(m, len(problem.y)) for m in distinct(problem.lag + problem.error)]
        back = transpose(levels)
        return Controls([compact(product(back, product(m, levels))) for m in links], back.shape[0])

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array | None]]:
        """The columns U, with the largest set's signs where those are random."""
        n, remove = len(self._problem.y), self._problem.effects.remove
        parts = [] if self._levels is None else [self._levels.__matmul__]
        sizes = [] if self._levels is None else [self._levels.shape[1]]
        if isinstance(remove.swept, SlopedGrouping):
            parts.append(remove.swept.slopes.columns.__matmul__)
            sizes.append(remove.swept.slopes.is_kept.size)
        if remove.is_iterative:
            parts.append(lambda signs: remove.sweep(signs) - remove(signs))
            sizes.append(n)
        elif remove.rank:
            parts.append(remove.spanned)
            sizes.append(remove.rank)
        if self.is_exact:
            pairs = zip(parts, sizes)
            return [(part(b), None) for part, size in pairs for b in sign_probes(size, size, n)]
        generator, blocks = np.random.default_rng(n), []
        for width in (block.shape[1] for block in sign_probes(n, self._count)):
            signs = [
                generator.choice([-1.0, 1.0], (size, width)) / self._count**0.5 for size in sizes
            ]
            total = reduce(np.add, (part(own) for part, own in zip(parts, signs)))
            blocks.append((total, None if self._levels is None else signs[0]))
        return blocks

    def _pairs(self, responses: Responses) -> Iterator[tuple[Array, Array, Array | None]]:
        """Yield R and L whose R L' sum to P, the projection on the filtered effects."""
        errors = responses.errors
        for block, signs in self._blocks:
            if not errors.coefficients.any() and responses.variance is None:
                yield block, block, signs
                continue
            left = responses.shrink(errors.solve(block, transposed=True), -1)
            yield responses.shrink(errors.apply(block)), left - responses.project(left), signs

    def taken(self, responses: Responses, whole: Array) -> Taken:
        """Return tr(P G) for each operator, whose ``whole`` traces are known."""
        parts = []
        for right, left, signs in self._pairs(responses):
            images = responses.forward(right)
            own = np.array([np.einsum("ij,ij->j", left, image) for image in images])
            if signs is not None and self._levels is not None:
                plain = (responses.errors.solve(responses.shrink(image, -1)) for image in images)
                sums = np.array([self._levels.T @ image for image in plain])
                known, rest = self._controls.split(signs, sums)
                own += known.sum(axis=1)[:, None] / self._count
                own -= np.einsum("gp,jgp->jp", signs, sums - rest)
            parts.append(own)
        each = np.hstack(parts)
        gaps = each - each.mean(axis=1, keepdims=True)
        spread = 0 if self.is_exact else self._count / (self._count - 1)
        return Taken(each.sum(axis=1), spread * gaps @ gaps.T)

    def weights(self, responses: Responses, diagonals: Array, whole: Array) -> Array:
        """Return each squared residual's weight, given the operators' own ``diagonals``."""
        problem, is_error = self._problem, responses.is_error
        left_over = np.repeat(diagonals, len(problem.y) // len(diagonals), axis=0).T.copy()
        lost = np.zeros(len(problem.y))
        for right, left, _ in self._pairs(responses):
            lost += row_inner(right, left)
            ahead = responses.forward(right) if is_error.any() else []
            for j, back in enumerate(responses.backward(left)):
                left_over[j] -= row_inner(right, responses.project(back) if is_error[j] else back)
                if is_error[j]:
                    left_over[j] -= row_inner(ahead[j], left)
        weights = self._unmixed(left_over.T)
        # A constant makes the mean exact under equal variances.
        means = whole - self.taken(responses, whole).traces
        kept = (1 - lost) * problem.free_rows / (1 - lost).sum()
        return weights + (means - kept @ weights) / problem.free_rows

    def _unmixed(self, diagonals: Array) -> Array:
        """A squared residual mixes its group's variances. Undo that for the largest set."""
        if (groups := self._problem.effects.remove.swept) is None:
            return diagonals
        if groups.roots is not None and not isinstance(groups, SlopedGrouping):
            return _unmixed_by_leverage(diagonals, groups)
        sizes, used = groups.sizes[groups.codes], ranks_of(groups)[groups.codes]
        means = groups.means(diagonals)[groups.codes]
        within = np.where(sizes > 2 * used, sizes / np.maximum(sizes - 2 * used, 1), 0)
        between = np.where(sizes > used, sizes / np.maximum(sizes - used, 1), 0)
        return scale_rows(diagonals - means, within) + scale_rows(means, between)


def _unmixed_by_leverage(diagonals: Array, groups: Grouping) -> Array:
    """Solve (Q o Q) d = diagonals, where that matrix is diag(1 - 2h) + h h' in each group.

    It is nearly singular where two rows hold all the weight, and such a group gets one value.
    """
    h, codes = groups.leverages, groups.codes
    own = np.where(np.abs(1 - 2 * h) < 1e-7, 1e-7, 1 - 2 * h)
    squares, cubes = groups.sums(h**2), groups.sums(h**3)
    is_spread = 1 - 3 * squares + 2 * cubes > 0.02  # the chance that three draws all differ
    divisors = np.where(is_spread, 1 + groups.sums(h**2 / own), 1)
    shared = scale_rows(groups.sums(scale_rows(diagonals, h / own)), 1 / divisors)
    solved = scale_rows(diagonals - scale_rows(shared[codes], h), 1 / own)
    pooled = scale_rows(groups.sums(diagonals), 1 / np.maximum(groups.sizes - 1, 1))
    return np.where(is_spread[codes, None], solved, pooled[codes])
