"""The two regressions of every panel estimator: before and after the error process is known."""

from dataclasses import dataclass

import numpy as np

from ..errors import EstimationError
from ..gmm.basis import independent, triangle
from ..gmm.instruments import basis_of
from ..gmm.regression import LeastSquares, require_noise, two_stage
from ..gmm.whitening import Whitening, within
from ..operators.matrices import Array, column_norms
from ..progress import step
from .records import Problem


@dataclass(frozen=True)
class Regression:
    solution: LeastSquares
    residuals: Array  # free of the fixed effects
    shocks: Array  # the same, whitened


def require_left(demeaned: Array, y: Array, within_what: str) -> None:
    """Refuse a y of which the effects leave only rounding."""
    if np.linalg.norm(demeaned) <= 1e-12 * np.linalg.norm(y):
        raise EstimationError(
            f"y does not vary within {within_what}, so the effects leave nothing to explain. "
            "Fit a cross-section of their means."
        )


def first_regression(problem: Problem) -> Regression:
    """Regress as if the disturbances were independent."""
    step("first regression")
    y, z = problem.demeaned
    solution = two_stage(y, z, problem.instruments, own=problem.triangle[: z.shape[1], :-1])
    residuals = y - z @ solution.coefficients
    require_noise(residuals, problem.y)
    return Regression(solution, residuals, residuals)


def within_regression(problem: Problem) -> Regression | None:
    """Regress a random-effects model within units; None if that leaves a slope unidentified.

    The solution covers the regressors that vary over time. The others, all exogenous, are then
    taken out of the residuals by least squares.
    """
    step("first regression")
    assert problem.panel is not None
    effects = problem.effects.with_units(problem.panel.units)

    def demean(values: Array) -> Array:
        return within(values, effects, problem.panel)

    y, z = demean(problem.y), demean(problem.z)
    require_left(y, problem.y, "units")
    varying = independent(triangle(z), column_norms(problem.z), 1e-8)
    fixed = np.setdiff1d(np.arange(z.shape[1]), varying)
    if (fixed >= problem.exogenous).any():
        return None
    basis, z = None, z[:, varying]
    if problem.instruments is not None:
        basis = basis_of(
            demean(problem.instruments.array()), np.ones(problem.instruments.width), 1e-8
        )[0]
    try:
        solution = two_stage(y, z, basis)
    except EstimationError:
        return None
    shocks = y - z @ solution.coefficients
    require_noise(shocks, problem.y)
    residuals = problem.within(problem.y - problem.z[:, varying] @ solution.coefficients)
    rest = problem.within(problem.z[:, fixed])
    return Regression(
        solution, residuals - rest @ two_stage(residuals, rest, None).coefficients, shocks
    )


def feasible_gls(problem: Problem, whiten: Whitening) -> Regression:
    """Regress the whitened model. Instruments are rescaled but, as in splm, not filtered."""
    step("feasible GLS")
    basis = problem.instruments
    if basis is not None and whiten.rescales:
        basis = basis_of(whiten.instruments(basis.array()))[0]
    if problem.is_balanced or not problem.effects:
        (y, plain_y), (z, plain_z) = whiten.split(problem.y), whiten.split(problem.z)
    else:  # the effects are solved for, and one solve serves all the columns
        both = whiten.split(np.column_stack((problem.y, problem.z)))
        (y, z), (plain_y, plain_z) = ((own[:, 0], own[:, 1:]) for own in both)
    solution = two_stage(y, z, basis)
    delta = solution.coefficients
    return Regression(solution, plain_y - plain_z @ delta, y - z @ delta)


def net_endogenous(problem: Problem) -> Array:
    """Return the endogenous columns as the residuals move with their coefficients.

    The constant moves too, and takes up their level. A filter passes that level on, so leaving it
    in would make the origin of y matter. Fixed unit effects remove it anyway.
    """
    endogenous = problem.z[:, problem.exogenous :]
    if problem.fixed_effects or not problem.exogenous or not endogenous.size:
        return endogenous
    exogenous, endogenous = np.hsplit(problem.demeaned[1], [problem.exogenous])
    basis = basis_of(exogenous)[0]
    return endogenous - basis.times(basis.against(endogenous)).array()
