"""The covariance of the estimates, from the information matrix or a sandwich around it.

A parameter's score is e'l + e'Ae, where l is the mean of what it multiplies and A its operator,
centred. Both the covariance of the scores and their slopes are then traces, which a basis gives
exactly and random signs give to a known error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...gmm.basis import invert_triangle, triangle
from ...gmm.dependence import Clustered, Dependence, TwoWay, without_negative
from ...gmm.moments import symmetrise
from ...gmm.projected import Noise
from ...notices import Notice
from ...operators import traces
from ...operators.matrices import Array
from ...operators.traces import sign_probes
from ...progress import step
from .concentration import Point
from .grid_centring import GridCentring
from .responses import Responses
from .surface import Surface

TOLERANCE = 0.003  # the relative error to aim for in a standard error
_EXACT_ON_REQUEST = 10_000  # rows, up to which exact determinants bring exact standard errors


@dataclass(frozen=True)
class Information:
    covariance: Array  # of beta and then the searched parameters
    bread: Array  # from the scores to the estimates' errors
    columns: Array  # the scores are these times the residuals, and have mean zero
    inverse: Array  # from the scores to the errors in the coefficients of those columns
    transform: Array  # from the parameters' own columns to those
    error: float = 0.0  # the largest relative error of a standard error


def information(
    surface: Surface, point: Point, weights: Array, ties: Array | None = None
) -> tuple[Information, list[Notice]]:
    """Return the covariance under the problem's dependence, and a warning if it was mended.

    With ``ties``, the parameters are that matrix times fewer free ones.
    """
    dependence, asks_exact = surface.problem.dependence, surface.choices.exact
    if not isinstance(dependence, TwoWay):
        return Scores(surface, point, weights, dependence, ties).information(asks_exact), []
    first, second, both = (
        Scores(surface, point, weights, own, ties).information(asks_exact)
        for own in dependence.parts
    )
    added = first.covariance + second.covariance
    covariance, notices = without_negative(added - both.covariance, added)
    return replace(first, covariance=covariance), notices


class Scores:
    """``weights`` centre the operators: a row for each residual, or one row for all of them."""

    def __init__(
        self,
        surface: Surface,
        point: Point,
        weights: Array,
        dependence: Dependence,
        ties: Array | None = None,
    ) -> None:
        self._responses = responses = surface.responses(point.theta, 1e-4)
        problem, shocks = surface.problem, point.shocks
        self._k = surface.layout.exogenous
        self._weights = weights
        self._has_effects = surface.has_effects
        self._is_robust = dependence.is_robust
        self._variance = shocks @ shocks / surface.rows
        self._columns = responses.observed(shocks, point.residuals)
        means, own = self._columns.copy(), slice(self._k, None)
        if not responses.is_error.all():
            means[:, own] -= responses.project(np.hstack(responses.forward(shocks[:, None])))
        means[:, self._k + np.flatnonzero(responses.is_error)] = 0
        self._transform = _conditioner(means, self._k)
        self._free = None if ties is None else _conditioned(ties, self._transform)
        means = means @ self._transform
        self._linear = means.T @ means
        self._columns[:, own] -= responses.project(shocks[:, None] * weights)
        self._columns = self._columns @ self._transform
        self._noise = Noise(len(shocks), np.full(len(shocks), self._variance**0.5))
        self._counted = 1.0
        if self._is_robust:
            self._noise, self._counted = _robust_noise(surface, shocks, dependence)
        elif (path := _one_path(surface, responses)) is not None and problem.panel is not None:
            sizes = np.tile(path * self._variance**0.5, problem.shape[0])
            self._noise = Noise(len(shocks), sizes, problem.panel.units)

    def information(self, asks_exact: bool) -> Information:
        step("standard errors")
        width, n = self._noise.width, len(self._columns)
        is_exact = _is_small(n, width, asks_exact)
        count = width if is_exact else min(max(2**15 // n, 4 if n < 2**19 else 2), width)
        found, spread = self._solve(count)
        if count == width:
            return found
        wanted = min(np.ceil((spread / TOLERANCE) ** 2), max(2**21 // n, 4), width)
        if wanted > 1.5 * count:
            found, spread = self._solve(count := int(wanted))
        return replace(found, error=spread / count**0.5 if count < width else 0.0)

    def _solve(self, count: int) -> tuple[Information, float]:
        """Also return the largest relative error that one probe would give a standard error."""
        own, size = slice(self._k, None), len(self._responses.is_error)
        slopes = halves = pairs = np.zeros((1, size, size))
        if size:
            slopes, halves, pairs = (np.concatenate(part) for part in zip(*self._traces(count)))
        jacobian = self._linear.copy()
        jacobian[own, own] += slopes.sum(axis=0)
        if self._is_robust:
            sums = self._noise.back(self._columns)
            meat = self._counted * sums.T @ sums
            meat[own, own] += symmetrise(pairs.sum(axis=0))
        else:
            meat = self._variance * self._linear
            meat[own, own] += halves.sum(axis=0)
        if (free := self._free) is None:
            inverse = _inverse(jacobian)
        else:
            inverse = free @ _inverse(free.T @ jacobian @ free) @ free.T
        bread = self._transform @ inverse
        covariance = symmetrise(bread @ meat @ bread.T)
        each = np.einsum("ij,pjk,ik->pi", bread[:, own], halves, bread[:, own])
        spread = each.std(axis=0) / np.abs(np.diag(covariance)) * count / 2
        spread *= (count / max(count - 1, 1)) ** 0.5
        largest = float(np.nan_to_num(spread).max(initial=0))
        return Information(covariance, bread, self._columns, inverse, self._transform), largest

    def _traces(self, count: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each probe's part in the slopes, in tr(A V A V + A V A'V), and in the first alone.

        That last leaves out what stays within a cluster, which the sums by cluster already hold.
        """
        responses, noise, is_error = self._responses, self._noise, self._responses.is_error
        project = responses.project if self._has_effects else lambda values: values
        n, size, is_robust = len(self._columns), len(is_error), self._is_robust
        own, squares = np.zeros((size, noise.width)), np.zeros((size, size))
        for signs in sign_probes(noise.width, count, n * size // 2):
            probes = project(noise.draw(signs))
            ahead, back = responses.forward(probes), responses.backward(probes)
            centres = [probes * column[:, None] for column in self._weights.T]
            right = [project(f - c) for f, c in zip(ahead, centres)]
            left = [project(b - c) for b, c in zip(back, centres)]
            both = np.add(right, left)
            slopes = _gram(both, ahead) if is_robust else _gram(both, both) / 2
            if self._has_effects:  # the effects' estimates respond to the parameters too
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


def _conditioner(means: Array, k: int) -> Array:
    """Return what makes x orthonormal and takes it from the lags, lest an origin cost digits."""
    transform = np.eye(means.shape[1])
    if k:
        transform[:k, :k] = inverse = invert_triangle(triangle(means[:, :k]))
        transform[:k, k:] = -inverse @ ((means[:, :k] @ inverse).T @ means[:, k:])
    return transform


def _conditioned(ties: Array, transform: Array) -> Array:
    """Return directions that span the ties after the transform, with beta's kept orthonormal."""
    free = linalg.solve_triangular(transform, ties, check_finite=False)
    count = int(np.cumprod(np.diag(ties) * (ties.sum(axis=0) == 1)).sum())
    free[:count] = np.eye(count, ties.shape[1])
    return free


def _is_small(rows: int, columns: int, asks_exact: bool) -> bool:
    """Say whether the traces are to be exact, by a basis of so many columns."""
    return rows * columns <= (_EXACT_ON_REQUEST if asks_exact else traces.EXACT_UP_TO) ** 2


def _one_path(surface: Surface, responses: Responses) -> Array | None:
    """Return a series over time that stands for all those that the effects leave, if one can.

    In a static balanced panel they are all alike, so a basis needs only a column for each unit.
    """
    problem, (units, periods) = surface.problem, surface.problem.shape
    if surface.layout.pasts or not isinstance(surface.centring, GridCentring):
        return None
    if not _is_small(len(problem.y), units, surface.choices.exact):
        return None
    series = surface.centring.bases(responses)[0] if surface.has_effects else np.zeros((periods, 0))
    path = np.random.default_rng(0).normal(size=periods)
    path -= series @ (path @ series)
    return path * ((periods - series.shape[1]) / (path @ path)) ** 0.5


def _robust_noise(surface: Surface, shocks: Array, dependence: Dependence) -> tuple[Noise, float]:
    """Return the residuals as a root of the shocks' covariance, and the factor for the parameters.

    Random effects mix a unit's periods, so each unit is then a cluster at least.
    """
    problem, n = surface.problem, len(shocks)
    count = surface.layout.exogenous + surface.layout.size
    if surface.layout.variances and problem.panel and not isinstance(dependence, Clustered):
        dependence = Clustered(problem.panel.units)
    clusters = dependence.clusters if isinstance(dependence, Clustered) else None
    # Loadings lie within the clusters, where they cost nothing, but factors do not.
    spent = problem.free_rows - surface.rows
    if clusters is not None:
        spent = surface.choices.factors * problem.shape[1]
    without, with_count = (dependence.correction(n, spent + k, problem.effects) for k in (0, count))
    return Noise(n, shocks * without**0.5, clusters), with_count / without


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
