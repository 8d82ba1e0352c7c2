"""How strong the instruments are, and inference that holds when they are weak."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import chdtri

from ..errors import EstimationError, InputError, listing, warn
from ..estimators.description import Estimator
from ..estimators.first_stage import strength
from ..estimators.gls import feasible_gls
from ..gmm.covariance import optimal_root
from ..gmm.instruments import basis_of
from ..operators.matrices import Array
from .hypotheses import ChiSquareTest
from .parameters import ENDOGENOUS
from .result import Result

_FAR = 1e4  # times its expected radius; a set that reaches this far is unbounded


def rests_on_instruments(result: Result) -> bool:
    """Say whether weak instruments could spoil the estimates."""
    is_needed = result.description.lag_instruments in ("required", "helpful")
    return result.is_instrumented and (is_needed or result.parameters.count("yend") > 0)


def strengths(result: Result) -> Array | None:
    """Return the rows of ``estimators.first_stage.strength``, if the model has a first stage."""
    if result.solution.strength is not None:
        return result.solution.strength
    if not result.is_instrumented or len(result.design.name_q) < result.parameters.count(
        *ENDOGENOUS
    ):
        return None
    try:
        return strength(result.problem, feasible_gls(result.problem, result.whitening()).solution)
    except EstimationError:  # best GMM does without instruments for rho
        return None


def first_stage(result: Result) -> pd.DataFrame | None:
    if (values := strengths(result)) is None:
        return None
    names = result.parameters.names_of(*ENDOGENOUS)
    return pd.DataFrame(values[:, :2], names, ["partial_r2", "conditional_f"], copy=True)


def two_stage_twin(result: Result) -> Estimator | None:
    """Return the 2SLS estimator that shares a model's error process and covariance, if any."""
    return None if result.shown is not None else result.estimator.two_stage(result.plain)


def require_all_rows(result: Result, use: str) -> None:
    if result.shown is not None:
        raise InputError(f'{use} does not cover dynamic panels or missing="impute".')


class AndersonRubin:
    """The test that y less its hypothesised endogenous part owes nothing to the instruments.

    Points are homogeneous, c = (1, -values), so that c[0] = 0 is infinitely far away.
    """

    def __init__(self, result: Result) -> None:
        if not result.design.name_q:
            raise InputError(
                "The Anderson-Rubin test needs endogenous regressors, and instruments."
            )
        require_all_rows(result, "The Anderson-Rubin test")
        if (twin := two_stage_twin(result)) is None:
            raise InputError(f"The Anderson-Rubin test does not cover {result.description.label}.")
        self._estimator, problem = twin, result.problem
        assert problem.instruments is not None
        self.df, exogenous = problem.instruments.width - problem.exogenous, problem.exogenous
        self._outcomes = np.column_stack((problem.y, problem.z[:, exogenous:]))
        self._excluded = problem.instruments.array()[:, exogenous:]
        self._problem = replace(problem, z=problem.z[:, :exogenous], instruments=None, lag=())
        #: Whether each hypothesis needs its own estimate of an error process.
        self.refits = bool(problem.error) or result.has_random_effects
        self._dependence = problem.dependence
        self._has_regimes = result.assembly.regimes is not None

    def near(self, point: Array) -> tuple[float, Array, Array]:
        """Return the statistic, and A and V such that it is about c'Ac / c'Vc nearby."""
        problem = replace(self._problem, y=self._outcomes @ point)
        whiten = problem.whitening()
        if self.refits:
            fit = self._estimator.fit(problem)
            whiten = problem.whitening(
                fit.lam, fit.variances, fit.theta if problem.moving else None
            )
        outcomes, (n, k) = whiten(self._outcomes), problem.z.shape
        both = basis_of(whiten(np.hstack((problem.z, self._excluded))))[0]
        coordinates, own = both.against(outcomes), np.eye(both.width)
        outcomes = outcomes - both.times(own[:, :k] @ coordinates[:k]).array()
        explained = coordinates[k:]
        rest = (outcomes.T @ outcomes - explained.T @ explained) / (problem.free_rows - both.width)
        variance = point @ rest @ point
        if self._dependence.is_robust:  # from the restricted residuals, which keeps the size
            meat = self._dependence.meat(both.times(own[:, k:]), outcomes @ point)
            root = optimal_root(meat * self._dependence.correction(n, k, problem.effects))
            # Infinitely far along one regime's coefficient, the other regimes' rows are zero.
            if len(root) < len(meat) and not (self._has_regimes and point[0] == 0):
                raise EstimationError(
                    f"The {len(meat)} instruments are too many for the clusters or periods. Lower "
                    "w_lags, or cluster at a finer level."
                )
            explained = variance**0.5 * root @ explained
        return float(np.sum((explained @ point) ** 2) / variance), explained.T @ explained, rest

    def __call__(self, values: Array) -> float:
        return self.near(np.r_[1, -values])[0]


def anderson_rubin(result: Result, values: Any) -> ChiSquareTest:
    test, names = AndersonRubin(result), result.design.name_yend
    is_named = isinstance(values, Mapping | pd.Series) and any(
        isinstance(key, str) for key in dict(values)
    )
    try:
        given = [values.get(name, np.nan) for name in names] if is_named else values
        point = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        point = np.zeros(0)
    if len(point) != len(names) or not np.isfinite(point).all():
        raise InputError(
            f"values needs one number for each of {listing(names)}; got {values!r:.60}."
        )
    null = ", ".join(f"{name} = {value:g}" for name, value in zip(names, point))
    return ChiSquareTest(test(point), test.df, null)


def weak_intervals(result: Result, alpha: float) -> pd.DataFrame:
    """Project the values that the test does not reject on each endogenous coefficient."""
    test, names = AndersonRubin(result), result.design.name_yend
    critical, count = float(chdtri(test.df, alpha)), len(names)
    bounds = pd.DataFrame({"lower": -np.inf, "upper": np.inf}, names)
    estimate = np.r_[1, -result.values(*ENDOGENOUS)]
    _, far, _ = _descend(test, estimate, slice(1, None))
    if far <= critical:
        return bounds
    point, least, shape = _descend(test, estimate, slice(None))
    centre = -point[1:] / point[0]
    # In these coordinates the set is nearly a ball.
    sizes = np.sqrt(np.diag(shape)[1:])
    axes = np.linalg.cholesky(np.linalg.inv(shape[1:, 1:] / np.outer(sizes, sizes)))
    axes /= sizes[:, None]
    if least > critical:
        from scipy.optimize import minimize

        best = minimize(
            lambda u: test(centre + axes @ u),
            np.zeros(count),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(count + 1, count), "xatol": 0.02, "fatol": 0.02},
        )
        centre, least = centre + axes @ best.x, best.fun
    if least > critical:
        warn(
            "The Anderson-Rubin test rejects every value, so its intervals are empty. That speaks "
            "against the model or its instruments."
        )
        return bounds * np.nan
    axes *= max(critical - least, 0.01) ** 0.5

    @cache
    def distance(*point: float) -> float:
        """Return about the length of a point, and exactly 1 on the edge of the set."""
        return (max(test(centre + axes @ point) - least, 0) / (critical - least)) ** 0.5

    close = 1e-3 if test.refits else 1e-6  # the share of its radius to which an edge is found
    for name, axis, middle in zip(names, axes, centre):
        length = np.linalg.norm(axis)
        ends = [sign * _reach(distance, sign * axis / length, close) for sign in (-1, 1)]
        bounds.loc[name] = middle + length * np.array(ends)
    if (is_out := (bounds["lower"] > -estimate[1:]) | (bounds["upper"] < -estimate[1:])).any():
        warn(
            f"The Anderson-Rubin interval of {listing(bounds.index[is_out])} leaves out the "
            "estimate. The test also asks whether the instruments are valid, so this speaks "
            "against them or the model, and a short interval is then no sign of precision."
        )
    return bounds


def _descend(test: AndersonRubin, start: Array, free: slice) -> tuple[Array, float, Array]:
    """Return the point of least statistic among those that use only the ``free`` coordinates."""
    value, shape, rest = test.near(start)
    best = (start, value if free == slice(None) else np.inf, shape / (start @ rest @ start))
    for _ in range(3):
        point, sizes = np.zeros(len(start)), np.sqrt(np.diag(rest)[free])
        scale = np.outer(sizes, sizes)
        point[free] = (
            linalg.eigh(shape[free, free] / scale, rest[free, free] / scale)[1][:, 0] / sizes
        )
        value, shape, rest = test.near(point)
        gain = best[1] - value
        if gain > 0:
            best = (point, value, shape / (point @ rest @ point))
        if not gain > 0.05:
            break
    return best


def _reach(distance: Callable[..., float], direction: Array, close: float) -> float:
    """Return how far the set where ``distance`` is below 1 extends along a unit vector."""
    from scipy.optimize import brentq, minimize

    inside, outside, is_line = 0.0, 1.05, len(direction) == 1
    while (found := distance(*outside * direction)) < 1:
        inside, outside = outside, outside * (1.2 / max(found, 0.4) if outside < 2 else 2)
        if outside > _FAR:
            return np.inf
    tolerance = 1e-6 if is_line else 1e-2
    scale = brentq(lambda t: distance(*t * direction) - 1, inside, outside, rtol=tolerance)
    if is_line:
        return scale
    reach = inside / scale

    def slack(point: Array) -> float:
        nonlocal reach
        value = distance(*scale * point)
        if value < 1 + close:
            reach = max(reach, point @ direction / max(value, 1 - close))
        return 1 - value

    # The farthest point lies off the ray wherever the set is not quite a ball. At this scale the
    # search's first guess of the curvature is right, which saves most fits of the error model.
    search = minimize(
        lambda point: -point @ direction,
        direction,
        jac=lambda _: -direction,
        method="SLSQP",
        bounds=[(-2 * _FAR / scale, 2 * _FAR / scale)] * len(direction),
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": close / 3, "eps": close / 10, "maxiter": 15},
    )
    reach = scale * (reach if search.success else max(reach, 1))
    return np.inf if reach > _FAR else reach
