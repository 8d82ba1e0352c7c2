"""The two regressions of every panel estimator: before and after the error process is known."""

from dataclasses import dataclass

import numpy as np

from ..gmm.basis import orthonormal
from ..gmm.least_squares import LeastSquares, require_noise, two_stage
from ..gmm.whitening import Whitening, absorb
from ..operators.components import Components, time_mean
from ..operators.filter import Filter
from ..operators.matrices import Array
from ..progress import step
from .records import Problem


@dataclass(frozen=True)
class Regression:
    solution: LeastSquares
    residuals: Array  # (N, T), free of the absorbed effects
    period_effects: Array | None = None


def whitening(problem: Problem, lam: Array, theta: Array, components: Components) -> Whitening:
    return Whitening(
        Filter(problem.error, lam),
        Filter(problem.moving, -theta),
        components,
        problem.time_effects,
        len(problem.y),
    )


def first_regression(problem: Problem) -> Regression:
    """Regress as if the disturbances were independent."""
    step("first regression")
    y, z = (absorb(v, problem.fixed_effects, problem.time_effects) for v in (problem.y, problem.z))
    solution = two_stage(y, z, problem.basis)
    residuals = y - z @ solution.coefficients
    require_noise(residuals, problem.y)
    return Regression(solution, residuals)


def feasible_gls(problem: Problem, whiten: Whitening) -> Regression:
    """Regress the whitened model. Instruments are rescaled but, as in splm, not filtered."""
    step("feasible GLS")
    basis = problem.basis
    if basis is not None:
        basis = orthonormal(whiten.scale(basis.reshape(*problem.y.shape, -1)), overwrite=True).q
    solution = two_stage(whiten(problem.y), whiten(problem.z), basis)
    residuals = problem.y - problem.z @ solution.coefficients
    period_effects = None
    if problem.time_effects:
        period_effects = whiten.period_effects(residuals)
        residuals -= period_effects
    if problem.fixed_effects:
        residuals -= time_mean(residuals)
    return Regression(solution, residuals, period_effects)


def time_effect_doubts(problem: Problem) -> list[str]:
    """Removing period means biases lambda by O(1/N), which a long panel does not average out."""
    units, periods = np.shape(problem.y)
    if problem.time_effects and periods - 1 > units / 4:
        return [
            f"With time effects, {periods} periods and only {units} units, lambda is biased "
            "downward by an amount comparable to its standard error, or more."
        ]
    return []
