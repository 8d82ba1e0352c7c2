"""Panels with error components: Badinger and Egger (2008), and Ye et al. (2019).

The first is the second without groups and without a moving average, so one function fits both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..gmm.covariance import Shocks, allow_for_first_step, j_statistic, optimal_root, sandwich
from ..gmm.minimise import Space, minimise, minimise_updating
from ..gmm.moments import Moments
from ..gmm.whitening import Whitening
from ..notices import Notice, note
from ..operators.components import Components, indicator, time_mean
from ..operators.matrices import Array
from ..operators.resources import thread_map
from ..operators.stability import EDGE, Stability, weight_divisors
from ..progress import step
from .checks import check_regression
from .component_moments import ComponentMoments
from .description import Description, Estimator
from .first_stage import strength
from .gls import Regression, feasible_gls, first_regression, net_endogenous, within_regression
from .innovations import equal_weights
from .records import Problem, Solution, rank_notices
from .time_effects import MOST_AIMS
from .variances import require_variation

_SIGNIFICANT = 6.0  # the 5% point of chi-square with two degrees of freedom


@dataclass(frozen=True)
class ErrorComponents(Estimator):
    """Estimate the error process with "initial", "partial" or "full" weights, then by GLS."""

    weighting: str = "full"

    @property
    def description(self) -> Description:
        return Description("GM", "GS2SLS", "required", efficient=True, reports_sigma2_1=True)

    def two_stage(self, problem: Problem) -> Estimator | None:
        return self

    def facts(self, solution: Solution) -> dict[str, object]:
        return {"Weighting": self.weighting}

    def fit(self, problem: Problem) -> Solution:
        return _fit(problem, self.weighting)


@dataclass(frozen=True)
class Hierarchical(ErrorComponents):
    """The same with groups and a moving average, in the words of Ye et al."""

    @property
    def description(self) -> Description:
        return Description("GM", efficient=True, has_components=True)

    def two_stage(self, problem: Problem) -> Estimator | None:
        return self if problem.groups is None and not problem.moving else None

    def facts(self, solution: Solution) -> dict[str, object]:
        return {"Weighting": "optimal" if self.weighting == "full" else self.weighting}


def _fit(problem: Problem, weighting: str) -> Solution:
    step("first regression and moments")
    system = ComponentMoments(problem)

    def read_data() -> tuple[Regression, Moments]:
        # Pooled 2SLS can be far off where x trends, and its error would pass for lambda.
        is_within = problem.instruments is not None and not problem.fixed_effects
        regression = (within_regression(problem) if is_within else None) or first_regression(
            problem
        )
        return regression, system.sample(regression.residuals)

    # The traces need the weights alone, so they are worked out beside the first regression.
    jobs: list[Callable[[], Any]] = [read_data, lambda: system.traces]
    (first, moments), _ = thread_map(lambda job: job(), jobs, system.units)
    space = Space([Stability(problem.error), invertibility(problem)], 0, len(system.variances))
    residuals = first.residuals

    def search(root: Array, starts: list[Array] | None = None) -> Array:
        nonlocal moments
        parameters = minimise(moments, root, space, starts).parameters
        for _ in range(MOST_AIMS):
            if not system.aim(parameters[: len(problem.error)]):
                break
            moments = system.sample(residuals)
            parameters = minimise(moments, root, space, [parameters]).parameters
        return parameters

    root = _initial_root(system, moments)
    parameters = search(root)
    if problem.moving:
        # The error of OLS adds a multiple of x to the residuals, which passes for a moving
        # average when lambda is large. GLS residuals are free of that.
        residuals = feasible_gls(problem, _whitening(system, parameters)).residuals
        moments = system.sample(residuals)
        parameters = search(root)
    notices: tuple[Notice, ...] = ()
    if weighting != "initial":
        step("weighted moments")
        components = _whitening(system, parameters).components
        if weighting == "partial":
            root = _partial_root(system, components)
        else:
            root = optimal_root(system.normal_covariance(_split(system, parameters)[1], components))
        if problem.moving:
            parameters, root = _updated(system, moments, root, space, parameters)
        else:
            parameters = search(root, [parameters, *space.starts()])
        notices = rank_notices(root)

    lam, theta, variances = _split(system, parameters)
    whiten = _whitening(system, parameters)
    final = feasible_gls(problem, whiten)
    step("standard errors")
    covariance = _covariance(system, first, final, whiten, theta)
    values, jacobian = moments(parameters)
    psi = covariance[-len(values) :, -len(values) :]
    if system.is_probed:
        notices += (note("probes", "The moments' covariance is approximated by seeded probes."),)
    return Solution(
        delta=final.solution.coefficients,
        lam=lam,
        theta=theta,
        variances=variances,
        covariance=sandwich(covariance, jacobian, root),
        residuals=final.residuals,
        sigma2=variances["sigma2_v"],
        overidentification=j_statistic(values, jacobian, psi) if weighting == "full" else None,
        strength=strength(problem, final.solution),
        notices=notices + check_regression(problem, final),
    )


def _split(system: ComponentMoments, parameters: Array) -> tuple[Array, Array, dict[str, float]]:
    lags, count = len(system.problem.error), len(system.variances)
    variances = dict(zip(system.variances, parameters[-count:].tolist()))
    return parameters[:lags], parameters[lags:-count], variances


def _whitening(system: ComponentMoments, parameters: Array) -> Whitening:
    lam, theta, variances = _split(system, parameters)
    require_variation(variances["sigma2_v"])
    return system.problem.whitening(lam, variances, theta)


def _updated(
    system: ComponentMoments, moments: Moments, root: Array, space: Space, initial: Array
) -> tuple[Array, Array]:
    """Return the continuously updated estimate, and its weights.

    Fixed weights would reward a drift along lambda = -theta, to where the moments vary least.
    """
    from scipy.optimize import nnls

    periods, start = system.periods, _whitening(system, initial).components

    def covariance(parameters: Array) -> Array:
        _, theta, variances = _split(system, parameters)
        own, unit = variances["sigma2_v"], variances.get("sigma2_mu", 0.0)
        # The group variance keeps its first ratio: with few groups it could run away.
        group = start.group * (own + periods * unit) / start.between(periods)
        return system.normal_covariance(theta, Components(own, unit, group))

    best = minimise_updating(moments, covariance, root, space, initial)
    # A distant minimum on that ridge is taken only if it fits significantly better.
    if best.objective > _SIGNIFICANT:
        elsewhere = minimise(moments, root, space).parameters
        if elsewhere[space.positive][0] > 0:
            rival = minimise_updating(moments, covariance, root, space, elsewhere)
            best = rival if rival.objective < best.objective - _SIGNIFICANT else best
    # Updating rewards large variances, which shrink the weights; so they are fitted once more
    # with the weights held. The moments are linear in them.
    parameters, root = best.parameters.copy(), optimal_root(covariance(best.parameters))
    parameters[space.positive] = 0
    values, jacobian = moments(parameters)
    slopes = -root @ jacobian[:, space.positive]
    lengths = np.linalg.norm(slopes, axis=0)
    parameters[space.positive] = nnls(slopes / lengths, root @ values)[0] / lengths
    return parameters, root


def invertibility(problem: Problem) -> Stability:
    """Return the region for theta, which stops short of 1 by the order of a standard error.

    Nearer than that, GLS would rest on the few directions that the inverse blows up.
    """
    return Stability(problem.moving, min(EDGE, 1 - problem.y.size**-0.5))


def _initial_root(system: ComponentMoments, moments: Moments) -> Array:
    """Weigh the leading block's moments equally, and add one moment for each other variance.

    Each added moment is met exactly by its own variance, so its weight matters only when that
    variance is held at zero. It is kept tiny, to leave the leading block alone even then.
    """
    size, count = len(system.pairs), len(system.counts)
    weights = np.zeros(count)
    weights[:size] = _equal(system)
    squares = moments.grams[::size, 0, 0]
    weights[size::size] = 1e-4 * np.minimum(1, squares[0] / np.maximum(squares[1:], 1e-300))
    weights[size::size] *= min(
        1, *(weight_divisors(system.matrices) ** -1 * Stability(system.matrices).scales)
    )
    return np.diag(weights)[weights > 0]


def _partial_root(system: ComponentMoments, components: Components) -> Array:
    """Weigh the moments of each block equally (Badinger and Egger's eq. 27)."""
    scales = {"within": components.idiosyncratic, "between": components.between(system.periods)}
    weights = [count**0.5 / scales[block] for block, count in system.blocks.items()]
    return np.diag(np.kron(weights, _equal(system)))


def _equal(system: ComponentMoments) -> Array:
    return equal_weights(weight_divisors(system.matrices), lead=1)


def _covariance(
    system: ComponentMoments, first: Regression, final: Regression, whiten: Whitening, theta: Array
) -> Array:
    """Return the covariance of the GLS coefficients and the moments, without normality."""
    problem, components = system.problem, whiten.components
    periods, solution = system.periods, final.solution
    # Each estimate's error is a weighted sum of the whitened innovations.
    assert problem.panel is not None
    influence, gram = solution.basis.times(solution.loadings), solution.bread
    means = influence.sums(problem.panel.units, np.full(len(problem.y), 1 / periods))
    if problem.instruments is not None:
        weights = first.solution.influence(slice(problem.exogenous - problem.z.shape[1], None))
        weights = whiten.moving.apply(whiten.autoregressive.solve(weights, True), True)
        weights = components.power(problem.grid(weights), 0.5)
        flat = weights.reshape(len(problem.y), -1)
        cross = influence.against(flat)
        means = np.hstack((means, time_mean(weights)[:, 0]))
        gram = np.block([[gram, cross], [cross.T, flat.T @ flat]])

    # A moment weighs a unit's squared shocks alike in every period, so it meets the linear
    # terms only through their sums over time.
    size, totals = len(gram), periods * components.power_of_means(means, periods, -0.5)
    shocks = _shocks(
        problem.grid(whiten.innovations(final.residuals)), components, system.variances
    )
    diagonals = system.shock_diagonals(theta)
    result = shocks[0].covariance(totals / periods**0.5, diagonals[0] * periods**0.5)
    for name, shock, diagonal in zip(system.variances[1:], shocks[1:], diagonals[1:]):
        weights = totals
        if problem.groups is not None and name == "sigma2_alpha":
            weights = indicator(problem.groups).T @ totals
        result += shock.covariance(weights, diagonal)
    result[:size, :size] = gram
    result[size:, size:] += system.normal_covariance(theta, components, is_final=True)
    if problem.instruments is None:
        return result
    filtered = whiten.autoregressive.apply(final.residuals)[..., None]
    regressors = whiten.autoregressive.apply(net_endogenous(problem))
    return allow_for_first_step(result, -2 * system.grams(regressors, filtered)[..., 0])


def _shocks(innovations: Array, components: Components, names: list[str]) -> list[Shocks]:
    """Estimate the cumulants of v, mu and alpha, each from the contrasts that isolate it."""

    def bounded(variance: float, third: float, fourth: float) -> Shocks:
        # Any distribution obeys these, and they keep the covariance positive semidefinite.
        fourth = max(fourth, -2 * variance**2) if variance else 0.0
        limit = np.sqrt(variance * max(fourth + 2 * variance**2, 0))
        return Shocks(variance, float(np.clip(third, -limit, limit)), fourth)

    def deviations(values: Array, sizes: Array) -> tuple[float, float]:
        """Return the cumulants of shocks, seen as deviations from the means of ``sizes``."""
        seen, own, other = Shocks.of(values), 1 - 1 / sizes, sizes - 1
        third = np.mean(own**3 - other / sizes**3)  # zero for pairs, which hide all skewness
        fourth = np.mean(own**4 + other / sizes**4)
        # Unequal sizes give unequal variances, which would pass for kurtosis.
        mixing = 3 * seen.variance**2 * np.var(own) / np.mean(own) ** 2
        return seen.third / third if third > 1e-9 else 0.0, (seen.fourth - mixing) / fourth

    periods = innovations.shape[1]
    means = time_mean(innovations)[:, 0]
    if components.groups is None:
        seen = Shocks.of(means)
        third, fourth = seen.third, seen.fourth
    else:
        sizes = np.bincount(components.groups)
        group_means = np.bincount(components.groups, means) / sizes
        third, fourth = deviations(means - group_means[components.groups], sizes[components.groups])

    if periods == 1:
        result = [bounded(components.idiosyncratic, third, fourth)]
    else:
        within = deviations(innovations - means[:, None], np.array([float(periods)]))
        result = [v := bounded(components.idiosyncratic, *within)]
        if "sigma2_mu" in names:
            own = (third - v.third / periods**2, fourth - v.fourth / periods**3)
            result.append(bounded(components.unit, *own))
    if components.groups is not None:
        seen, inverse = Shocks.of(group_means), 1 / sizes
        mixing = 3 * (components.between(periods) / periods) ** 2 * np.var(inverse)
        own = (
            seen.third - third * np.mean(inverse**2),
            seen.fourth - fourth * np.mean(inverse**3) - mixing,
        )
        result.append(bounded(components.group, *own))
    return result
