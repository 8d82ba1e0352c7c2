"""The means of the scores, which fixed effects and unequal variances move away from tr(G).

With Q = I - P removing the effects, a lag's score has the mean tr(Q G V), and an error's has
tr(Q G Q V). Each is matched by a weighted sum of the squared residuals.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ...gmm.basis import orthonormal
from ...operators import traces
from ...operators.matrices import Array, row_inner, scale_rows
from ...operators.traces import sign_probes
from ..best_moments import multiplier_diagonals
from ..records import Problem
from .responses import Responses

_FEWEST = 6  # probes, whose spread gives their error


@dataclass(frozen=True)
class Taken:
    """What the effects take from each trace, with its covariance over the probes."""

    traces: Array
    covariance: Array


class EffectProbes:
    """Columns U in the span of the effects, whose U U' is the projection on it.

    They are a basis if the effects are few. Otherwise that holds in expectation, and each group
    gets one sign: most of a group's response falls on itself, and that part is then exact.
    """

    def __init__(self, problem: Problem, exact: bool) -> None:
        self._problem, n, rank = problem, len(problem.y), problem.effects.rank
        count = int(np.clip(2**20 // n, _FEWEST, 256))
        is_cheap = n * rank <= (2**26 if exact else 2**22)
        self.is_exact = is_cheap or rank <= count
        self._count = count

    def _rest(self, values: Array) -> Array:
        """Project on what the other effects add to the largest set."""
        groups = self._problem.effects.largest
        return (values if groups is None else groups.demean(values)) - self._problem.within(values)

    @cached_property
    def blocks(self) -> list[Array]:
        return list(self._basis() if self.is_exact else self._signs())

    def _basis(self) -> Iterator[Array]:
        effects, n = self._problem.effects, len(self._problem.y)
        groups, rest = effects.largest, effects.rank
        if groups is not None:
            rest -= len(groups)
            for block in sign_probes(len(groups), len(groups), n):
                yield scale_rows(block, groups.sizes**-0.5)[groups.codes]
        if rest:
            drawn = self._rest(np.random.default_rng(0).normal(size=(n, rest + 8)))
            yield orthonormal(drawn).q @ np.linalg.svd(orthonormal(drawn).r)[0][:, :rest]

    def _signs(self) -> Iterator[Array]:
        effects, n = self._problem.effects, len(self._problem.y)
        groups, generator = effects.largest, np.random.default_rng(n)
        for signs in sign_probes(n, self._count):
            block = np.zeros(signs.shape)
            if groups is None or effects.rank > len(groups):
                block = self._rest(signs)
            if groups is not None:
                own = generator.choice([-1.0, 1.0], (len(groups), signs.shape[1]))
                block += scale_rows(own, (groups.sizes * self._count) ** -0.5)[groups.codes]
            yield block

    def pairs(self, responses: Responses) -> Iterator[tuple[Array, Array]]:
        """Yield R and L whose R L' sum to P, the projection on the filtered effects."""
        errors = responses.errors
        for block in self.blocks:
            if not errors.coefficients.any():
                yield block, block
                continue
            left = errors.solve(block, transposed=True)
            yield errors.apply(block), left - responses.project(left)

    def taken(self, responses: Responses) -> Taken:
        """Return tr(P G) for each operator."""
        parts = [
            [np.einsum("ij,ij->j", left, image) for image in responses.forward(right)]
            for right, left in self.pairs(responses)
        ]
        each = np.hstack(parts)
        gaps = each - each.mean(axis=1, keepdims=True)
        spread = 0 if self.is_exact else self._count / (self._count - 1)
        return Taken(each.sum(axis=1), spread * gaps @ gaps.T)

    def diagonals(self, responses: Responses) -> tuple[Array, Array]:
        """Return what the effects take from each operator's diagonal, and P's own diagonal."""
        n, is_error = len(self._problem.y), responses.is_error
        taken, own = np.zeros((len(is_error), n)), np.zeros(n)
        for right, left in self.pairs(responses):
            own += row_inner(right, left)
            ahead = responses.forward(right) if is_error.any() else []
            for j, back in enumerate(responses.backward(left)):
                if is_error[j]:
                    taken[j] += row_inner(right, responses.project(back)) + row_inner(
                        ahead[j], left
                    )
                else:
                    taken[j] += row_inner(right, back)
        return taken.T, own


def centred_diagonals(responses: Responses) -> tuple[Array, float]:
    """Return each operator's diagonal less its mean, and the error in standard errors."""
    spatial, errors, n = responses.spatial, responses.errors, len(responses.problem.y)
    units = (spatial.matrices + errors.matrices)[0].shape[0]
    if units <= traces.EXACT_UP_TO:
        blocks = (
            [row_inner(b, g) for g in responses.forward(b)] for b in sign_probes(units, units)
        )
        diagonals, error = reduce(np.add, map(np.array, blocks)).T, 0.0
    else:
        diagonals, error = multiplier_diagonals(spatial, errors)
    return np.repeat(diagonals - diagonals.mean(axis=0), n // units, axis=0), error


def row_weights(problem: Problem, diagonals: Array, kept: Array) -> Array:
    """Return weights for the squared residuals, whose sum has the mean ``diagonals' sigma2``.

    A squared residual mixes the variances of its group, which is undone exactly for the largest
    set of effects. A constant then makes the mean exact under equal variances, given ``kept``,
    the diagonal of Q.
    """
    groups, weights = problem.effects.largest, diagonals
    if groups is not None:
        sizes = groups.sizes[groups.codes]
        means = groups.means(diagonals)[groups.codes]
        within = np.where(sizes > 2, sizes / np.maximum(sizes - 2, 1), 0)
        between = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), 0)
        weights = scale_rows(diagonals - means, within) + scale_rows(means, between)
    return weights + (diagonals.sum(axis=0) - kept @ weights) / problem.free_rows
