"""Chi-square tests, and those that a summary prints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ..gmm.covariance import optimal_root
from ..operators.matrices import Array
from .parameters import PROCESSES
from .result import Result

STRONG_REJECTION = 0.005


@dataclass(frozen=True)
class ChiSquareTest:
    """The result of a test whose statistic is chi-square under the null.

    Attributes
    ----------
    stat : float
        The statistic.
    df : int
        Its degrees of freedom.
    null : str
        The null hypothesis.
    note : str
        A caveat, or "".

    Examples
    --------
    >>> ChiSquareTest(3.841, 1, "rho = 0")
    H0: rho = 0; chi2(1) = 3.841, p = 0.0500
    """

    stat: float
    df: int
    null: str
    note: str = ""

    @property
    def pvalue(self) -> float:
        """The probability, under the null, of a statistic this large."""
        return float(chdtrc(self.df, self.stat))

    def __repr__(self) -> str:
        text = f"H0: {self.null}; chi2({self.df}) = {self.stat:.3f}, p = {self.pvalue:.4f}"
        return f"{text}\n{self.note}" if self.note else text


def quadratic_test(gaps: Array, covariance: Array, null: str) -> ChiSquareTest:
    """Test that ``gaps`` have mean zero. The statistic is NaN if the covariance is unusable."""
    stat = np.nan
    if np.isfinite(covariance).all() and len(root := optimal_root(covariance)) == len(gaps):
        stat = float(np.sum((root @ gaps) ** 2))
    return ChiSquareTest(stat, len(gaps), null)


def zero_test(result: Result, places: Any, null: str) -> ChiSquareTest:
    return quadratic_test(result.estimates[places], result.covariance[np.ix_(places, places)], null)


def joint_tests(result: Result) -> list[ChiSquareTest]:
    """Return the tests of Badinger and Egger (2008, section V), for several matrices."""
    parameters = result.parameters
    parts = {role: parameters.places(role) for role in PROCESSES if parameters.count(role)}
    if all(len(places) == 1 for places in parts.values()):
        return []
    nulls = {"lag": "No spatial lag", "error": "No error process", "moving": "No moving average"}
    if "moving" in parts:
        nulls["error"] = "No autoregressive errors"
    tests = [zero_test(result, places, nulls[part]) for part, places in parts.items()]
    if len(parts) > 1:
        tests.append(zero_test(result, np.concatenate(list(parts.values())), "Neither"))
    later = [i for places in parts.values() for i in places if parameters[i].matrix]
    return [*tests, zero_test(result, later, "First order is enough")] if later else tests


def j_test(result: Result) -> ChiSquareTest | None:
    stat, df = result.solution.overidentification or (np.nan, 0)
    return ChiSquareTest(stat, df, "the moment conditions hold") if df > 0 else None


def is_rejected(result: Result) -> bool:
    """Say whether J rejects so strongly that the fit warns, and tables show it unasked."""
    test = j_test(result)
    return test is not None and test.pvalue < STRONG_REJECTION


def serial_test(result: Result) -> ChiSquareTest | None:
    null = "the differenced errors two periods apart are uncorrelated"
    return (
        None if result.solution.serial is None else ChiSquareTest(result.solution.serial, 1, null)
    )
