"""The pooled panel with SAR errors: Moscone and Tosetti (2009).

Each moment is (L a)'(R b), where a and b are the innovations e or the disturbances u, and (L, R)
is (I, I), (W, W) or (I, W) for each matrix W. Its expectation is sigma2 times a trace in the
inverse of the filter.

For ``"all"``, the paper's nine moments are a singular mixture of six statistics, and the mixture
collapses to three as lambda nears zero. Here e is replaced by the residuals filtered at the first
estimate, kept away from zero. That spans the same six whatever lambda is, so the rank is exact.

Time effects are estimated by GLS at the first estimate, which leaves P u for a fixed P = I - 1 c'.
The expectations are then exactly those of P u, at every lambda.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..gmm.covariance import Shocks, j_statistic, optimal_root, sandwich
from ..gmm.forms import Forms, variance_forms
from ..gmm.minimise import MomentFunction, Space, minimise
from ..gmm.moments import Moments, symmetrise, with_lags
from ..notices import note
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, dense, inner, lag
from ..operators.stability import Stability, weight_divisors
from ..operators.traces import Solve, inverse_traces
from ..progress import step
from ..spreg_bridge import inverse_of
from .checks import check_regression
from .description import Description, Estimator
from .gls import feasible_gls, first_regression
from .innovations import equal_weights
from .records import Problem, Solution, rank_notices
from .time_effects import MOST_AIMS, PeriodShift, RankTwo

_FAMILIES = {
    "innovations": [("e", "e")],
    "disturbances": [("u", "u")],
    "mixed": [("u", "e")],
    "all": [("fixed", "fixed"), ("u", "fixed"), ("u", "u")],
}
_SHORTEST = 0.25  # a smaller first estimate is lengthened to this, for the fixed residuals
_ITERATE_UP_TO = 300  # beyond this, the traces are expanded once about a consistent estimate


@dataclass(frozen=True)
class Pooled(Estimator):
    """Estimate lambda by two-step GMM on one set of moments, then beta by feasible GLS."""

    moment_set: str = "mixed"

    @property
    def description(self) -> Description:
        return Description("GM")

    def facts(self, solution: Solution) -> dict[str, object]:
        return {"Moments": self.moment_set}

    def fit(self, problem: Problem) -> Solution:
        return _fit(problem, self.moment_set)


def _fit(problem: Problem, choice: str) -> Solution:
    residuals = first_regression(problem).residuals
    step("moments")
    units, periods = problem.shape
    space, shift = Space([Stability(problem.error)], variances=1), PeriodShift(problem)

    # These weights do not depend on the parameters, so one step is enough.
    forms = Forms(variance_forms(problem.error, units))
    plain, share = forms.traces(np.ones(units)), 1 - 1 / periods
    for _ in range(MOST_AIMS):
        traces, diagonals = plain, forms.diagonals
        if shift.loading is not None:
            lost = RankTwo.orthogonal(shift.loading, forms.images(shift.loading))
            traces, diagonals = traces + share * lost.traces, diagonals + share * lost.diagonals
        grid = problem.grid(shift.remove(residuals))
        moments: MomentFunction = _innovation_moments(grid, problem, shift.loading, diagonals)
        root = optimal_root(traces)
        parameters = minimise(moments, root, space).parameters
        if not shift.aim(parameters[:-1]):
            break
    squares, notices, error = diagonals.T @ diagonals, [], 0.0
    del forms

    if choice != "innovations":
        scales, lam = space.processes[0].scales, parameters[:-1]
        shift.move_to(lam)
        system = _System(problem, shift, residuals)
        direction = lam if lam.any() else 1 / scales
        length = np.abs(direction) @ scales
        system.choose(choice, direction * np.clip(length, _SHORTEST, 1) / length)
        if units <= _ITERATE_UP_TO:
            moments = system.moments(system.dense_traces)
        else:
            expansion, probes, error = system.expand(lam, tolerance=0.025 / periods**0.5)
            moments, error = system.moments(expansion), 2 * error * periods**0.5
            if probes:
                text = (
                    f"Traces are approximated by {probes} seeded probes, with an error of about "
                    f"{error:.3f} standard errors, which the standard errors include."
                )
                notices.append(note("probes", text))

        def search(root: Array, start: Array) -> Array:
            return minimise(moments, root, space, [start, np.zeros(space.size)]).parameters

        if choice != "all" and units <= _ITERATE_UP_TO:
            parameters = search(
                np.diag(equal_weights(weight_divisors(problem.error), lead=1)), parameters
            )
        traces, diagonals, squares = system.form_traces(parameters[:-1])
        root = optimal_root(traces)
        parameters = search(root, parameters)
        if units <= _ITERATE_UP_TO:
            traces, diagonals, squares = system.form_traces(parameters[:-1])

    lam, sigma2 = parameters[:-1], float(parameters[-1])
    whiten = problem.whitening(lam, {"sigma2_v": sigma2})
    final = feasible_gls(problem, whiten)
    shocks = Shocks.of(whiten.innovations(final.residuals))
    ratio = sigma2 / shocks.variance  # the cumulants must suit the variance that is used
    assert problem.panel is not None
    influence = final.solution.basis.times(final.solution.loadings)
    totals = influence.sums(problem.panel.units, np.ones(len(problem.y)))
    skew = totals.T @ diagonals * shocks.third * ratio**1.5
    psi = periods * (2 * sigma2**2 * traces + shocks.fourth * ratio**2 * squares) * (1 + error**2)
    skew /= sigma2**0.5
    covariance = np.block([[final.solution.bread, skew], [skew.T, psi]])
    values, jacobian = moments(parameters)
    return Solution(
        delta=final.solution.coefficients,
        lam=lam,
        variances={"sigma2_v": sigma2},
        covariance=sandwich(covariance, jacobian, root),
        residuals=final.residuals,
        sigma2=sigma2,
        overidentification=j_statistic(values, jacobian, psi),
        notices=(*rank_notices(root), *notices, *check_regression(problem, final)),
    )


def _gram(lags: Array, problem: Problem) -> Array:
    """Return the cross-products of some columns and their lags, as (column, side) twice."""
    size = len(problem.error) + 1
    flat = with_lags(lags, problem.error).reshape(-1, size * size)
    return (flat.T @ flat).reshape((size,) * 4)


def _pairs(problem: Problem) -> list[tuple[int, int]]:
    sides = range(1, len(problem.error) + 1)
    return [(0, 0), *(pair for r in sides for pair in ((r, r), (0, r)))]


def _innovation_moments(
    residuals: Array, problem: Problem, loading: Array | None, diagonals: Array
) -> Moments:
    """Return the moments of e, which at every lambda is projected off the time effects."""
    lags = with_lags(residuals, problem.error)
    if loading is not None:
        effects = np.tensordot(loading, lags, 1)
        lags -= np.multiply.outer(loading, effects - effects.mean(axis=0))
    gram = _gram(lags, problem)
    grams = symmetrise(np.array([gram[:, i, :, j] for i, j in _pairs(problem)]))
    return Moments(grams, residuals.shape[1] * diagonals.sum(axis=0)[:, None, None, None])


class _System:
    """The sample sums of a set of moments, and the traces that go with them."""

    def __init__(self, problem: Problem, shift: PeriodShift, residuals: Array) -> None:
        self._matrices, self._pairs = problem.error, _pairs(problem)
        self._units, self._periods = problem.shape
        self._ones = problem.effects.shift(self._units)
        self._weights = None if shift.loading is None else shift.weights[:, None]
        self._share = 1 - 1 / self._periods  # of the periods, those with an effect of their own
        self._gram = _gram(with_lags(problem.grid(shift.remove(residuals)), problem.error), problem)

    def choose(self, choice: str, fixed: Array) -> None:
        self._fixed = Filter(self._matrices, fixed)
        self.items = [(a, b, i, j) for a, b in _FAMILIES[choice] for i, j in self._pairs]
        self._kinds = sorted({kind for family in _FAMILIES[choice] for kind in family})

    def _grams(self) -> Array:
        # Each vector is B E c, for c = (1, -lambda).
        eye = np.eye(len(self._gram))
        maps = {
            "e": eye,
            "u": np.outer(eye[0], eye[0]),
            "fixed": np.outer(np.r_[1, -self._fixed.coefficients], eye[0]),
        }
        grams = [maps[a].T @ self._gram[:, i, :, j] @ maps[b] for a, b, i, j in self.items]
        return symmetrise(np.array(grams))

    def _lost(self, spatial: Filter, solve: Solve) -> Array | float:
        """Return what time effects take from a period's traces, and from their slopes.

        For a moment u'Ku and the covariance V of u, that is 2 1'KVc - (c'Vc) 1'K1.
        """
        if self._weights is None:
            return 0.0

        def both(left: dict[str, list], right: dict[str, list]) -> Array:
            return self._inner(left, right) + self._inner(right, left)

        ones, back = self._ones[:, None], solve(self._weights, transposed=True)
        v, variance = solve(back), np.vdot(back, back)
        level, own = self._sides(spatial.apply(ones), ones), self._sides(back, v)
        square = self._inner(level, level)
        rows = [both(level, own) - variance * square]
        for matrix in self._matrices:
            d_back = solve(matrix.T @ back, transposed=True)
            d_level = self._sides(-(matrix @ ones), 0 * ones)
            d_own = self._sides(d_back, solve(d_back + matrix @ v))
            change = both(d_level, own) + both(level, d_own) - variance * both(d_level, level)
            rows.append(change - 2 * np.vdot(back, d_back) * square)
        return self._share * np.array(rows)

    def moments(self, traces: Callable[[Array], Array]) -> MomentFunction:
        """Return the moments, given a function of lambda that stacks traces and their slopes."""
        sample = Moments(self._grams())

        def evaluate(parameters: Array) -> tuple[Array, Array]:
            values, jacobian = sample(parameters[:-1])
            expected, sigma2 = self._periods * traces(parameters[:-1]), parameters[-1]
            return (
                values - sigma2 * expected[0],
                np.column_stack((jacobian - sigma2 * expected[1:].T, -expected[0])),
            )

        return evaluate

    def _sides(self, innovations: Matrix | None, disturbances: Matrix) -> dict[str, list]:
        """Return each kind of vector with its lags. Without innovations, that kind is zero."""
        vectors = {"e": innovations, "u": disturbances}
        if "fixed" in self._kinds:
            vectors["fixed"] = disturbances - self._fixed.spread @ disturbances
        return {
            kind: [vector, *(lag(matrix, vector) for matrix in self._matrices)]
            for kind in self._kinds
            if (vector := vectors[kind]) is not None
        }

    def _inner(self, left: dict[str, list], right: dict[str, list]) -> Array:
        return np.array(
            [
                inner(left[a][i], right[b][j]) if a in left and b in right else 0.0
                for a, b, i, j in self.items
            ]
        )

    def _levels(self, block: Matrix, solve: Solve) -> Array:
        sides = self._sides(block, solve(block))
        return self._inner(sides, sides)

    def _with_slopes(self, block: Matrix, solve: Solve) -> Array:
        disturbances = solve(block)
        sides = self._sides(block, disturbances)
        rows = [self._inner(sides, sides)]
        for matrix in self._matrices:
            change = self._sides(None, solve(matrix @ disturbances))
            rows.append(self._inner(change, sides) + self._inner(sides, change))
        return np.array(rows)

    def dense_traces(self, lam: Array) -> Array:
        eye = np.eye(self._units)
        spatial = Filter(self._matrices, lam)
        inverse = inverse_of(eye - dense(spatial.spread))

        def solve(values: Array, transposed: bool = False) -> Array:
            return (inverse.T if transposed else inverse) @ values

        return self._with_slopes(eye, solve) - self._lost(spatial, solve)

    def expand(self, lam: Array, tolerance: float) -> tuple[Callable[[Array], Array], int, float]:
        """Return the traces to first order about ``lam``, their probes, and their error."""
        spatial = Filter(self._matrices, lam)
        rough = inverse_traces(spatial, self._with_slopes, None)
        lost = np.broadcast_to(self._lost(spatial, spatial.solve), rough.value.shape)
        slopes = rough.value[1:] - lost[1:]
        fine = inverse_traces(spatial, self._levels, tolerance) if rough.probes else None
        levels = (rough.value[0] if fine is None else fine.value) - lost[0]

        def expansion(at: Array) -> Array:
            return np.vstack((levels + (at - lam) @ slopes, slopes))

        return (expansion, 0, 0.0) if fine is None else (expansion, fine.probes, fine.error)

    def form_traces(self, lam: Array) -> tuple[Array, Array, Array]:
        """Return tr(A B), diag(A) and diag(A)'diag(B) for the moments as forms e'Ae."""
        count = len(self.items)

        def images_of(block: Array, solve: Solve) -> Array:
            sides = self._sides(block, solve(block))

            def back(kind: str, side: int, values: Array) -> Array:
                """Apply the transpose of the map from e to that kind and side."""
                values = self._matrices[side - 1].T @ values if side else values
                if kind == "fixed":
                    values = self._fixed.apply(values, transposed=True)
                return values if kind == "e" else solve(values, transposed=True)

            images = np.empty((count, *block.shape))
            for image, (a, b, i, j) in zip(images, self.items):
                image[:] = back(a, i, sides[b][j])
                if (a, i) != (b, j):
                    image[:] = (image + back(b, j, sides[a][i])) / 2
            return images

        def statistic(block: Array, solve: Solve) -> Array:
            images = images_of(block, solve)
            flat = images.reshape(count, -1)
            return np.vstack((flat @ flat.T, np.einsum("mij,ij->im", images, block)))

        result = inverse_traces(spatial := Filter(self._matrices, lam), statistic, None)
        traces, diagonals = result.value[:count], result.value[count:]
        squares = diagonals.T @ diagonals
        if result.probes:  # remove the noise of the probes, which squaring would keep
            squares = (result.probes * squares - traces) / (result.probes - 1)
        if self._weights is None:
            return traces, diagonals, squares
        b, g = spatial.apply(self._ones), spatial.solve(self._weights[:, 0], True)
        images = images_of(np.column_stack((b, g)), spatial.solve)
        lost = RankTwo(g, RankTwo.halves(b, g, images[..., 0]), images[..., 1])
        change = self._share * lost.diagonals
        squares = squares + change.T @ change + 2 * symmetrise(change.T @ diagonals)
        return traces + self._share * lost.traces, diagonals + change, squares
