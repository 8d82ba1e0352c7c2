"""The covariance of the estimates, from the information matrix or a sandwich around it.

A parameter's score is e'l + e'Ae, where l is the mean of what it multiplies and A its operator,
centred. Both the covariance of the scores and their slopes are then traces, which a basis gives
exactly and random signs give to a known error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...gmm.dependence import Clustered
from ...gmm.moments import symmetrise
from ...gmm.projected import Noise
from ...operators.matrices import Array
from ...operators.traces import sign_probes
from ...progress import step
from .responses import Responses

TOLERANCE = 0.002  # the relative error to aim for in a standard error


@dataclass(frozen=True)
class Information:
    covariance: Array  # of beta and then the searched parameters
    bread: Array  # the inverse of the scores' slopes
    columns: Array  # the scores are these times the residuals, and have mean zero
    error: float  # the largest relative error of a standard error


class Scores:
    """``weights`` centre the operators: a row for each residual, or one row for all of them."""

    def __init__(
        self, responses: Responses, shocks: Array, disturbances: Array, weights: Array
    ) -> None:
        problem, self._k = responses.problem, responses.layout.exogenous
        self._responses, self._shocks, self._weights = responses, shocks, weights
        self._dependence = dependence = problem.dependence
        self._variance = shocks @ shocks / problem.free_rows
        x = responses.project(responses.errors.apply(problem.z[:, : self._k]))
        observed, means = responses.observed(disturbances), np.zeros((len(x), weights.shape[1]))
        if not responses.is_error.all():
            means = observed - responses.project(np.hstack(responses.forward(shocks[:, None])))
            means[:, responses.is_error] = 0
        means = np.hstack((x, means))
        self._linear = means.T @ means
        self._columns = np.hstack((x, observed - responses.project(shocks[:, None] * weights)))
        self._noise = Noise(len(x), np.full(len(x), self._variance**0.5))
        if dependence.is_robust:
            clusters = dependence.clusters if isinstance(dependence, Clustered) else None
            factor = dependence.correction(len(x), 0, problem.effects)
            self._noise = Noise(len(x), shocks * factor**0.5, clusters)

    def information(self, is_exact: bool) -> Information:
        step("standard errors")
        width, n = self._noise.width, len(self._shocks)
        count = width if is_exact else min(max(2**15 // n, 4), width)
        found, each = self._solve(count)
        if count < width:
            each = np.einsum("ij,pjk,ik->pi", (own := found.bread[:, self._k :]), each, own)
            spread = np.max(each.std(axis=0, ddof=1) / np.abs(np.diag(found.covariance))) / 2
            wanted = np.nan_to_num(count**2 * spread**2 / TOLERANCE**2)
            more = int(min(np.ceil(wanted), max(2**21 // n, 8), width))
            if more > 1.5 * count:
                found = self._solve(more)[0]
            used = more if more > 1.5 * count else count
            error = float(count * spread / used**0.5) if used < width else 0.0
            return Information(found.covariance, found.bread, found.columns, error)
        return found

    def _solve(self, count: int) -> tuple[Information, Array]:
        """Also return each probe's part in the covariance of the quadratic terms."""
        own, noise = slice(self._k, None), self._noise
        slopes, halves, pairs = (np.concatenate(part) for part in zip(*self._traces(count)))
        jacobian = self._linear.copy()
        jacobian[own, own] += slopes.sum(axis=0)
        if self._dependence.is_robust:
            sums, problem = noise.back(self._columns), self._responses.problem
            n, correction = len(self._shocks), self._dependence.correction
            factor = correction(n, len(jacobian), problem.effects) / correction(
                n, 0, problem.effects
            )
            meat = factor * sums.T @ sums
            meat[own, own] += symmetrise(pairs.sum(axis=0))
        else:
            meat = self._variance * self._linear
            meat[own, own] += halves.sum(axis=0)
        bread = _inverse(jacobian)
        return Information(symmetrise(bread @ meat @ bread.T), bread, self._columns, 0.0), halves

    def _traces(self, count: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each probe's part in the slopes, in tr(A V A V + A V A'V), and in the first alone.

        That last leaves out what stays within a cluster, which the sums by cluster already hold.
        """
        responses, noise, is_error = self._responses, self._noise, self._responses.is_error
        project, is_robust = responses.project, self._dependence.is_robust
        n, size = len(self._shocks), len(is_error)
        own, squares = np.zeros((size, noise.width)), np.zeros((size, size))
        for signs in sign_probes(noise.width, count, n * size // 2):
            probes = project(noise.draw(signs))
            ahead, back = responses.forward(probes), responses.backward(probes)
            centres = [probes * column[:, None] for column in self._weights.T]
            right = [project(f - c) for f, c in zip(ahead, centres)]
            left = [project(b - c) for b, c in zip(back, centres)]
            both = np.add(right, left)
            slopes = _gram(both, ahead) if is_robust else _gram(both, both) / 2
            if responses.problem.effects:  # the effects' estimates respond to the parameters too
                lost = np.array([b - project(b) for b in back])
                slopes += ~is_error[:, None] * (_gram(lost, ahead) + is_error * _gram(lost, lost))
            if not is_robust:
                halves = self._variance * _gram(both, both) / 2
                yield slopes, halves, halves[:0]
                continue
            forth, backs = (np.array([noise.back(v) for v in part]) for part in (right, left))
            inside = forth * signs
            own += inside.sum(axis=2)
            squares += _gram(inside, inside).sum(axis=0)
            yield slopes, _gram(forth + backs, forth + backs) / 2, _gram(backs, forth)
        if is_robust:  # a probe's product with itself would add its own noise
            inside = own @ own.T
            if count < noise.width:
                inside = (inside - squares) * count / (count - 1)
            yield np.zeros((0, size, size)), np.zeros((0, size, size)), -inside[None]


def _gram(left: Array | list[Array], right: Array | list[Array]) -> Array:
    """Return the inner products of two lists of blocks, apart for each column of the blocks."""
    products = [[np.einsum("ij,ij->j", a, b) for b in right] for a in left]
    return np.moveaxis(np.array(products), 2, 0)


def _inverse(jacobian: Array) -> Array:
    """Return NaN where the likelihood is flat in some direction."""
    sizes = np.sqrt(np.abs(np.diag(jacobian))) + 1e-300
    scaled = jacobian / np.outer(sizes, sizes)
    if not np.isfinite(scaled).all() or np.linalg.cond(scaled) > 1e14:
        return np.full(scaled.shape, np.nan)
    return np.linalg.inv(scaled) / np.outer(sizes, sizes)
