"""Wald tests of restrictions, written as equations or as a matrix."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ..errors import EstimationError, InputError, listing
from ..gmm.basis import independent, upper_factor
from ..operators.matrices import Array
from .equations import ambiguities, read_equations
from .expressions import Expression, Operation, divisions, judge, linearise
from .hypotheses import ChiSquareTest, quadratic_test
from .result import Result

_FLAWS = {
    "redundant": "The restrictions are redundant where they hold, so the test has no chi-square "
    "distribution: {}. Leave out any that the others imply, and write a * a = 0 as a = 0.",
    "contradictory": "The restrictions contradict each other, or no values satisfy them: {}.",
}


def wald_test(result: Result, hypothesis: Any, values: Any = None) -> ChiSquareTest:
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if isinstance(hypothesis, list | tuple) and all(isinstance(h, str) for h in hypothesis):
        if values is not None:
            raise InputError("q goes with a matrix R; in a string, write the values after '='.")
        test = _test_equations(result, text := ", ".join(hypothesis))
        return replace(test, note=f"{test.note} {ambiguities(result, text)}".strip())
    if values is None and isinstance(hypothesis, tuple) and len(hypothesis) == 2:
        hypothesis, values = hypothesis
    system = _stack(hypothesis, values, len(result.parameters))
    return _test_system(result, system[:, [*np.argsort(result.listed), -1]], "R b = q")


def _test_equations(result: Result, null: str) -> ChiSquareTest:
    try:
        with np.errstate(all="ignore"):  # an overflow is refused below
            restrictions = read_equations(result, null)
            if any(isinstance(own, Operation) for own in restrictions):
                return _delta_method(result, restrictions, null)
    except ZeroDivisionError as error:
        raise InputError(f"The denominator {error} is zero, in {null}.") from None
    except RecursionError:
        raise InputError("The hypothesis is too long, or nested too deeply, to read.") from None
    system = np.array(restrictions)
    system[:, -1] *= -1
    return _test_system(result, system, null)


def _delta_method(result: Result, restrictions: Sequence[Expression], null: str) -> ChiSquareTest:
    """Test the restrictions' tangents at the estimates."""
    note, estimates = _check_denominators(result, restrictions), result.estimates
    system = np.array([linearise(own, estimates) for own in restrictions])
    _require_finite(system, null)
    if (verdict := judge(restrictions, estimates)) != "sound":
        raise InputError(_FLAWS[verdict].format(null))
    system[:, -1] = system[:, :-1] @ estimates - system[:, -1]
    test = _test_system(result, system, null)
    if test.df < len(restrictions):
        raise InputError(_FLAWS["redundant"].format(null))
    return replace(test, note=note)


def _check_denominators(result: Result, restrictions: Sequence[Expression]) -> str:
    """Refuse a denominator of zero, and return a note on those that may be zero."""
    doubtful = []
    for division in (found for own in restrictions for found in divisions(own)):
        tangent = linearise(division.right, result.estimates)
        if tangent[-1] == 0:
            raise ZeroDivisionError(division.text)
        used = np.flatnonzero(tangent[:-1])
        variance = tangent[used] @ result.covariance[np.ix_(used, used)] @ tangent[used]
        if tangent[-1] ** 2 < 4 * variance:
            doubtful.append(division.text)
    if not doubtful:
        return ""
    return (
        "A denominator is within two standard errors of zero, where the delta method fails: "
        f"{listing(dict.fromkeys(doubtful))}. Multiply it out, as in a = 2 * b for a / b = 2."
    )


def _require_finite(system: Array, null: str) -> None:
    if not np.isfinite(system).all():
        raise InputError(f"The numbers are too large or too small to compute with: {null}.")


def _test_system(result: Result, system: Array, null: str) -> ChiSquareTest:
    """Test R b = q, given [R, q]."""
    _require_finite(system, null)
    used = np.flatnonzero(system[:, :-1].any(axis=0))
    system = system[:, [*used, -1]]
    # With each column of unit length, the units of x cannot decide which rows are redundant.
    scaled = system[:, :-1] / np.linalg.norm(system[:, :-1], axis=0)
    kept = independent(upper_factor(scaled.T)) if len(used) else used
    implied = np.linalg.lstsq(scaled[kept].T, scaled.T)[0].T @ system[kept, -1] if len(kept) else 0
    if not len(kept) or not np.allclose(implied, system[:, -1]):
        raise InputError(f"The restrictions are empty or contradict each other: {null}.")
    # Solved for the least certain parameters, so that none of those swamps two rows at once.
    errors = np.nan_to_num(result.std_err[used], nan=1.0)
    pivots = linalg.qr(system[kept, :-1] * errors, mode="r", pivoting=True)[1][: len(kept)]
    system = np.linalg.solve(system[np.ix_(kept, pivots)], system[kept])
    rows = system[:, :-1]
    covariance = rows @ result.covariance[np.ix_(used, used)] @ rows.T
    test = quadratic_test(rows @ result.estimates[used] - system[:, -1], covariance, null)
    if np.isnan(test.stat):
        raise EstimationError(
            f"Cannot test {null}: the covariance of these parameters is singular or unavailable. "
            "See the warnings in the summary."
        )
    return test


def _stack(matrix: Any, values: Any, size: int) -> Array:
    try:
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
        right = np.broadcast_to(np.ravel(0.0 if values is None else values), len(rows))
        system = np.column_stack((rows, right.astype(float)))
    except (ValueError, TypeError) as error:
        raise InputError("Expected a string, or a matrix R with one value of q a row.") from error
    if rows.shape[1] != size or not np.isfinite(system).all():
        raise InputError(f"R needs {size} finite columns, one a parameter; got {rows.shape[1]}.")
    return system
