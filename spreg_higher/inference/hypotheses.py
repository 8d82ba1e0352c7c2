"""Chi-square tests, and those that a summary prints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ..gmm.covariance import optimal_root
from ..operators.matrices import Array
from .fitted import Fitted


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


def zero_test(fitted: Fitted, places: Any, null: str) -> ChiSquareTest:
    return quadratic_test(fitted.estimates[places], fitted.covariance[np.ix_(places, places)], null)


def joint_tests(fitted: Fitted) -> list[ChiSquareTest]:
    """Return the tests of Badinger and Egger (2008, section V), for several matrices."""
    parts = {p: fitted.places[p] for p in ("lag", "error", "moving") if len(fitted.places[p])}
    if all(len(places) == 1 for places in parts.values()):
        return []
    nulls = {"lag": "No spatial lag", "error": "No error process", "moving": "No moving average"}
    if "moving" in parts:
        nulls["error"] = "No autoregressive errors"
    tests = [zero_test(fitted, places, nulls[part]) for part, places in parts.items()]
    if len(parts) > 1:
        tests.append(zero_test(fitted, np.concatenate(list(parts.values())), "Neither"))
    later = np.concatenate([places[1:] for places in parts.values()])
    return [*tests, zero_test(fitted, later, "First order is enough")]


def j_test(fitted: Fitted) -> ChiSquareTest | None:
    stat, df = fitted.fit.overidentification or (np.nan, 0)
    return ChiSquareTest(stat, df, "the moment conditions hold") if df > 0 else None


def serial_test(fitted: Fitted) -> ChiSquareTest | None:
    null = "the differenced errors two periods apart are uncorrelated"
    return None if fitted.fit.serial is None else ChiSquareTest(fitted.fit.serial, 1, null)
