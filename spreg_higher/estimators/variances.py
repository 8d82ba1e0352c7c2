"""The variances of unit effects and idiosyncratic shocks, for any number of rows in a unit."""

import numpy as np

from ..errors import EstimationError
from ..gmm.instruments import basis_of
from ..operators.group_slopes import ranks_of
from ..operators.matrices import Array, column_norms
from .gls import first_regression, within_regression
from .records import Problem


def degrees_of_freedom(problem: Problem) -> tuple[int, int]:
    """Return those within units and those between them, less what the fixed effects take."""
    assert problem.panel is not None
    within = len(problem.y) - problem.effects.with_units(problem.panel.units).rank
    return within, problem.free_rows - within


def require_variation(variance: float) -> None:
    if not variance > 0:
        raise EstimationError(
            "The estimate of sigma2_v is zero: the residuals do not vary enough within units or "
            "groups. Check that y varies over time, or fit a cross-section."
        )


def swamy_arora(problem: Problem) -> dict[str, float]:
    """Estimate both from the within and the between regression, without an error process."""
    assert problem.panel is not None
    units, (within, between) = problem.panel.units, degrees_of_freedom(problem)
    if (regression := within_regression(problem)) is None:
        return variances_of(problem, first_regression(problem).residuals)[0]
    own = regression.shocks @ regression.shocks / (within - len(regression.solution.coefficients))
    y, z = (units.means(problem.within(values)) for values in (problem.y, problem.z))
    lengths = column_norms(problem.z) * (len(y) / len(problem.y)) ** 0.5
    z = basis_of(z, lengths, 1e-8)[0].array()
    fitted = z
    if problem.instruments is not None:
        means = units.means(problem.instruments.array())
        basis = basis_of(means, np.full(means.shape[1], (len(y) / len(problem.y)) ** 0.5), 1e-8)[0]
        fitted = basis.times(basis.against(z)).array()
    residuals = y - z @ np.linalg.lstsq(fitted, y)[0]
    if between <= z.shape[1]:
        raise EstimationError(
            "Too few units are left, beside the regressors and absorbed effects, to estimate a "
            'random effect. Pass effects="fixed".'
        )
    total = residuals @ residuals / (between - z.shape[1])
    return {
        "sigma2_v": float(own),
        "sigma2_mu": max(float(total - own * np.mean(1 / units.sizes)), 0.0),
    }


def pooled_variance(problem: Problem, innovations: Array) -> tuple[dict[str, float], Array, Array]:
    """Return what ``variances_of`` does, for a panel without unit effects."""
    assert problem.panel is not None
    units, free = problem.panel.units, problem.free_rows
    squares = units.sums(innovations**2) / free
    own = float(squares.sum())
    scores = squares - own * units.sizes / len(innovations)
    return {"sigma2_v": own}, scores[:, None], 2 * innovations[:, None] / free


def variances_of(problem: Problem, innovations: Array) -> tuple[dict[str, float], Array, Array]:
    """Estimate them from innovations. Also return each unit's share in their errors, and their
    derivatives in each innovation."""
    assert problem.panel is not None
    units, (within, between) = problem.panel.units, degrees_of_freedom(problem)
    sizes, deviations = units.sizes, innovations
    if not problem.fixed_effects:
        deviations = units.demean(innovations)
    squares = units.sums(deviations**2) / within
    own = float(squares.sum())
    require_variation(own)
    free = sizes - ranks_of(problem.effects.sweeping(problem.effects.units) or units)
    scores, slopes = squares - own * free / free.sum(), 2 * deviations / within
    if problem.fixed_effects:
        return {"sigma2_v": own}, scores[:, None], slopes[:, None]
    n, means, inflation = len(innovations), innovations - deviations, len(sizes) / max(between, 1)
    squares = inflation * units.sums(means**2)
    unit = max(float(squares.sum() - len(sizes) * own) / n, 0.0)
    return (
        {"sigma2_v": own, "sigma2_mu": unit},
        np.column_stack((scores, (squares - own - sizes * unit - len(sizes) * scores) / n)),
        np.column_stack((slopes, (2 * inflation * means - len(sizes) * slopes) / n)),
    )
