"""Random against fixed effects."""

from dataclasses import replace

import numpy as np

from ..errors import InputError, listing, warn
from ..estimators.gls import feasible_gls
from ..gmm.basis import independent, triangle
from ..gmm.covariance import optimal_root
from ..gmm.instruments import Span
from ..operators.matrices import Array, column_norms
from .hypotheses import ChiSquareTest, quadratic_test
from .rate_checks import parts_of
from .result import Result

_NULL = "the unit effects are uncorrelated with the regressors"


def hausman_test(fixed: Result, random: Result) -> ChiSquareTest:
    if fixed.is_dynamic or random.is_dynamic:
        raise InputError("hausman is for static panels; a dynamic one always has fixed effects.")
    if fixed.effects.units is None or "sigma2_mu" not in random.solution.variances:
        raise InputError("hausman takes a fixed-effects model first, then a random-effects one.")
    first, second = (np.sort(model.y) for model in (fixed, random))
    own, other = (
        (m.effects.periods is None, {f.name for f in m.sample.absorbed}, _slopes(m))
        for m in (fixed, random)
    )
    if own != other or not np.array_equal(first, second):
        raise InputError(
            "Both models must be fitted to the same y, with the same time_effects and absorb, "
            "and without unit_trends or factors."
        )
    if fixed.plain.strata is not None:
        raise InputError(
            "hausman needs the same variances in all regimes, as random effects have them. Pass "
            "regime_err_sep=False to both models."
        )
    roots = [np.sort(model.plain.weigh(np.ones(len(first)))) for model in (fixed, random)]
    if not np.allclose(roots[0], roots[1], rtol=1e-9, atol=0):
        raise InputError("Both models must be fitted with the same case_weights.")
    if any(
        role != "error"
        for m in (fixed, random)
        for c in m.sample.curves
        for role, _ in parts_of(m.assembly, c)
    ):
        raise InputError(
            "hausman compares coefficients of the same lags, and each model has estimated its own "
            "rate of decay. Fit both again with the fixed-effects model's decay_weights."
        )
    shared = fixed.parameters.names[: len(fixed.solution.delta)]
    if absent := [name for name in shared if name not in random.parameters.names]:
        raise InputError(f"The random-effects model lacks the regressors {listing(absent)}.")
    places = [random.parameters.names.index(name) for name in shared]
    for name, ours, place in zip(shared, fixed.plain.z.T, places):
        ours, theirs = np.sort(ours), np.sort(random.plain.z[:, place])
        if not np.abs(ours - theirs).max() <= 1e-6 * np.abs(ours).max():
            raise InputError(
                f"The regressor {name!r} differs between the models. Fit both with the same x, "
                "and the same matrices for the lags."
            )
    if fixed.description.is_likelihood != random.description.is_likelihood:
        raise InputError("Fit both models with the same class, by likelihood or by moments.")
    is_classic = all(model.description.efficient for model in (fixed, random))
    if random.description.is_likelihood and any(m.dependence.is_robust for m in (fixed, random)):
        return _by_unit_means(fixed, random, places)
    return (_by_covariances if is_classic else _by_influences)(fixed, random, places)


def _slopes(result: Result) -> set[str]:
    slopes = {term.name for term in result.effects.terms if not term.is_level}
    return slopes if result.solution.factors is None else {*slopes, "factors"}


def _by_covariances(fixed: Result, random: Result, places: list[int]) -> ChiSquareTest:
    """Take the covariance of the difference to be the difference of the covariances."""
    size = len(places)
    scale = fixed.std_err[:size]
    gaps = (fixed.solution.delta - random.estimates[places]) / scale
    difference = fixed.covariance[:size, :size] - random.covariance[np.ix_(places, places)]
    values, vectors = np.linalg.eigh(difference / np.outer(scale, scale))
    positive, note = values > 1e-8, ""
    if not positive.all():
        note = (
            "The covariance difference is not positive definite: the test uses only its "
            f"{positive.sum()} positive directions out of {len(values)}, and is unreliable. With "
            'robust="cluster" the test has no such fault.'
        )
        warn(note)
    stat = np.sum((gaps @ vectors[:, positive]) ** 2 / values[positive])
    return ChiSquareTest(
        float(stat) if positive.any() else np.nan, int(positive.sum()), _NULL, note
    )


def _by_unit_means(fixed: Result, random: Result, places: list[int]) -> ChiSquareTest:
    """Add each unit's means of x to the random-effects model, and test them (Mundlak 1978)."""
    if _kind(fixed) != _kind(random):
        raise InputError("Fit both models with the same robust and cluster.")
    problem, k = random.plain, random.plain.exogenous
    assert problem.panel is not None
    units, x = problem.panel.units, problem.z[:, :k]
    columns = np.hstack((x, units.means(x[:, [p for p in places if p < k]])[units.codes]))
    kept = independent(triangle(problem.within(columns)), column_norms(columns), 1e-8)
    if len(kept) == k:
        raise InputError("No regressor's mean differs between the units, so there is no test.")
    z = np.hstack((columns[:, kept], problem.z[:, k:]))
    with random.sample.threads():
        fit = random.estimator.fit(replace(problem, z=z, exogenous=len(kept)))
    own = slice(k, len(kept))
    return quadratic_test(fit.delta[own], fit.covariance[own, own], _NULL)


def _by_influences(fixed: Result, random: Result, places: list[int]) -> ChiSquareTest:
    """Write the difference as a weighted sum of the random-effects model's shocks.

    That needs neither estimate to be efficient, and its covariance is never indefinite.
    """
    if not np.array_equal(fixed.to_rows(fixed.y), random.to_rows(random.y)):
        raise InputError("Both models must be fitted to the same rows, in the same order.")
    kinds = {_kind(model) for model in (fixed, random) if model.dependence.is_robust}
    if len(kinds) > 1:
        raise InputError("Fit both models with the same robust, cluster and hac_periods.")
    own, shocks = _influence(random)
    other = _on_shocks(random, fixed.to_rows(_on_disturbances(fixed))[random.sample.roster.rows])
    weights = other - own[:, places]
    weights[:, column_norms(weights) < 1e-7 * column_norms(other)] = 0  # mere rounding

    chosen = fixed if fixed.dependence.is_robust else random
    rows, dependence = chosen.sample.roster.rows, chosen.dependence
    weights, shocks = random.to_rows(weights)[rows], random.to_rows(shocks)[rows, 0]
    factor = dependence.correction(len(shocks), own.shape[1], random.effects)
    root = optimal_root(dependence.meat(Span.of(weights), shocks) * factor)
    gaps = root @ (fixed.solution.delta - random.estimates[places])
    return ChiSquareTest(float(gaps @ gaps) if len(gaps) else np.nan, len(gaps), _NULL)


def _kind(result: Result) -> tuple[object, ...]:
    """Return what tells one kind of robust covariance from another."""
    dependence = result.dependence
    ways = (getattr(own, "clusters", None) for own in getattr(dependence, "parts", [dependence]))
    sizes = [result.to_rows(own.sizes[own.codes]).tobytes() for own in ways if own is not None]
    return dependence.name, getattr(dependence, "reach", None), frozenset(sizes)


def _influence(result: Result) -> tuple[Array, Array]:
    """Return the weight of each whitened shock in each coefficient's error, and the shocks."""
    whiten = result.whitening()
    regression = feasible_gls(result.problem, whiten)
    return whiten.orthogonal(regression.solution.influence()), regression.shocks


def _on_disturbances(fixed: Result) -> Array:
    """Return the weight of each disturbance in the error of each fixed-effects coefficient."""
    whiten = fixed.whitening()
    weights = whiten.autoregressive.apply(_influence(fixed)[0], transposed=True)
    return weights / whiten.components.idiosyncratic**0.5


def _on_shocks(random: Result, weights: Array) -> Array:
    """Turn weights on the disturbances into weights on this model's whitened shocks."""
    whiten, problem = random.whitening(), random.plain
    parts, panel = whiten.components, problem.panel
    assert panel is not None
    weights = whiten.moving.apply(whiten.autoregressive.solve(weights, True), True)
    if panel.repeats > 1:
        return parts.power(problem.grid(weights), 0.5).reshape(weights.shape)
    shares = 1 - np.sqrt(parts.between(panel.units.sizes) / parts.idiosyncratic)
    return parts.idiosyncratic**0.5 * panel.units.demean(weights, shares)
