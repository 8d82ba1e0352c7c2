"""Where rho and lambda can nearly trade places.

With weak x and shared matrices the objective has a curved valley, or two minima. Its curvature at
the estimate then overstates what the data say, so the standard errors are made to reach as far as
the objective stays low.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import EstimationError
from ..gmm.minimise import MomentFunction, Space, minimise
from ..notices import Notice, note, warning
from ..operators.matrices import Array, Matrix

CRITICAL = 3.841  # the 5% point of chi-square with one degree of freedom
_MARGIN = 1.15  # a valley must outreach the usual interval by this much to count
_GROWTH = 1.2
_REMEDY = (
    "Add regressors that explain y, give the errors other matrices with w_error, or keep only one "
    "of the two processes."
)


def refuse_exchangeable(lag: Sequence[Matrix], error: Sequence[Matrix]) -> None:
    """For a model without instruments: two filters in one matrix commute."""
    if len(lag) == len(error) == 1 and lag[0] is error[0]:
        raise EstimationError(
            "rho and lambda cannot be told apart: with one shared matrix and no regressor, "
            f"exchanging them gives the same model. {_REMEDY}"
        )


class Valley:
    """The points whose optimally weighted objective is not significantly above the estimate's."""

    def __init__(self, moments: MomentFunction, root: Array, space: Space, estimate: Array) -> None:
        self._moments, self._root, self._space, self._estimate = moments, root, space, estimate
        self._ceiling = self._objective(estimate) + CRITICAL

    def _objective(self, point: Array) -> float:
        return float(np.sum((self._root @ self._moments(point)[0]) ** 2))

    def holds(self, point: Array) -> bool:
        is_low = self._objective(point) < self._ceiling
        return is_low and all(
            process.is_within(point[part], 1.0) for part, process in self._space.parts()
        )

    def rivals(self, starts: Sequence[Array]) -> list[Array]:
        """Return the other local minima in the valley."""
        found = minimise(self._moments, self._root, Space([], self._space.size), starts)
        points = [found.parameters, *(point for _, point in found.others)]
        return [
            p for p in points if self._space.distance(p, self._estimate) > 0.01 and self.holds(p)
        ]

    def _profile(self, start: Array, j: int) -> Array:
        """Minimise over all the parameters but one."""

        def rest(others: Array) -> tuple[Array, Array]:
            values, jacobian = self._moments(np.insert(others, j, start[j]))
            return values, np.delete(jacobian, j, axis=1)

        found = minimise(rest, self._root, Space([], len(start) - 1), [np.delete(start, j)])
        return np.insert(found.parameters, j, start[j])

    def within(self, start: Array, j: int) -> Array | None:
        point = self._profile(start, j)
        return point if self.holds(point) else None


def ends(
    within: Callable[[Array, int], Array | None],
    estimate: Array,
    covariance: Array,
    count: int,
    margin: float = _MARGIN,
) -> list[Array]:
    """Return the farthest point along each spatial parameter, if it is past the margin.

    ``within`` gives the best point that shares one parameter with a start, if it is in the valley.
    """
    found = []
    for j in range(count):
        for sign in (-1, 1):
            move = sign * margin * covariance[j] * (CRITICAL / covariance[j, j]) ** 0.5
            last = None
            while (point := within(estimate + move, j)) is not None:
                last, move = point, _GROWTH * (point - estimate)
            found += [] if last is None else [last]
    return found


def widen(covariance: Array, moves: Sequence[Array], count: int) -> Array:
    """Stretch a covariance along each move, until the first ``count`` intervals reach its end."""
    # Moves start at one multiple of a standard error, so many tie. Rounding must not order them.
    lengths = [np.max(move[:count] ** 2 / np.diag(covariance)[:count]) for move in moves]
    for move in (moves[i] for i in np.argsort(-np.round(lengths, 3), kind="stable")):
        shares = 1 / CRITICAL - np.diag(covariance)[:count] / np.maximum(move[:count] ** 2, 1e-300)
        covariance = covariance + max(shares.max(), 0) * np.outer(move, move)
    return covariance


def allow_for_valley(
    moments: MomentFunction,
    root: Array,
    space: Space,
    estimate: Array,
    covariance: Array,
    starts: Sequence[Array],
) -> tuple[Array, tuple[Notice, ...]]:
    """Return the covariance, widened if need be, and the notices that go with it."""
    if not np.isfinite(covariance).all():
        return covariance, ()
    count = len(space.scales)
    valley = Valley(moments, root, space, estimate)
    rivals, errors = valley.rivals(starts), np.sqrt(np.diag(covariance))[:count]
    rivals = [p for p in rivals if (np.abs(p - estimate)[:count] > _MARGIN * 1.96 * errors).any()]
    points = rivals + ends(valley.within, estimate, covariance, count)
    wider = widen(covariance, [point - estimate for point in points], count)
    notices = widening(np.sqrt(np.diag(wider))[:count] / errors, "objective")
    return wider, (*notices, *confusion(wider[:count, :count], space, rivals, "minimum"))


def widening(factors: Array, surface: str) -> list[Notice]:
    text = (
        f"The {surface} is flatter than its curvature says, so standard errors were widened, by "
        f"up to {factors.max():.2f} times, to reach the values that fit about as well."
    )
    return [note("widened", text)] if factors.max() > 1 else []


def confusion(
    covariance: Array, space: Space, rivals: Sequence[Array], kind: str, cause: str = ""
) -> list[Notice]:
    """Warn if rho and lambda, which have this covariance, could trade places.

    ``cause`` is a reason that the caller has found, for when these two tests find none.
    """
    count, lags = len(space.scales), len(space.processes[0])
    own = covariance * np.outer(space.scales, space.scales)
    sizes = np.sqrt(np.abs(np.diag(own)))
    correlations = (own / np.outer(sizes, sizes))[:lags, lags:]
    if ((correlations < -0.9) & (sizes[:lags, None] > 0.15)).any():
        cause = "their estimates are imprecise and almost perfectly correlated"
    if rivals:
        rho, lam = (
            ", ".join(f"{v:.3g}" for v in part) for part in np.split(rivals[0][:count], [lags])
        )
        cause = f"a second {kind}, at rho = {rho} and lambda = {lam}, fits about as well"
    text = f"rho and lambda can hardly be told apart: {cause}. {_REMEDY}"
    return [warning("rho-or-lambda", text)] if cause else []
