"""Chow's test that coefficients are the same in all regimes, which is a Wald test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..operators.matrices import Array
from .hypotheses import ChiSquareTest, quadratic_test
from .result import Result


@dataclass(frozen=True)
class Chow:
    """The tests of a model with regimes.

    Attributes
    ----------
    joint : tuple
        The statistic and the p-value for all the coefficients that differ by regime.
    regi : numpy.ndarray
        The same for each of them, as a row.
    table : pandas.DataFrame
        ``stat``, ``df`` and ``pvalue`` of each by its name, and then of the "Global test".
    """

    table: pd.DataFrame

    @property
    def joint(self) -> tuple[float, float]:
        stat, _, pvalue = self.table.iloc[-1]
        return float(stat), float(pvalue)

    @property
    def regi(self) -> Array:
        return self.table[["stat", "pvalue"]].to_numpy(copy=True)[:-1]

    def __repr__(self) -> str:
        return f"H0: the regimes have the same coefficients\n{self.table.round(4)}"


def chow_tests(result: Result) -> dict[str, ChiSquareTest]:
    """Return the test of each coefficient, and last the joint one."""
    parameters = result.parameters
    places: dict[str, list[int]] = {}
    for place, row in enumerate(parameters):
        if row.regime is not None:
            places.setdefault(row.bare, []).append(place)
    eye, contrasts = np.eye(len(parameters)), {}
    for name, own in places.items():
        # Beside fixed effects, the constants are differences already.
        is_difference = parameters[own[0]].role == "constant" and result.effects.absorb_constant
        if len(rows := eye[own] if is_difference else eye[own[1:]] - eye[own[0]]):
            contrasts[name] = rows
    tests = {name: _test(result, rows, name) for name, rows in contrasts.items()}
    every = np.vstack([eye[:0], *contrasts.values()])
    return tests | {"Global test": _test(result, every, "each coefficient")}


def _test(result: Result, rows: Array, name: str) -> ChiSquareTest:
    null, used = f"{name} is the same in all regimes", np.flatnonzero(rows.any(axis=0))
    if not len(rows):
        return ChiSquareTest(np.nan, 0, null, "No coefficient differs by regime.")
    rows, covariance = rows[:, used], result.covariance[np.ix_(used, used)]
    return quadratic_test(rows @ result.estimates[used], rows @ covariance @ rows.T, null)


def chow(result: Result) -> Chow:
    tests = chow_tests(result)
    rows = [(test.stat, test.df, test.pvalue) for test in tests.values()]
    return Chow(pd.DataFrame(rows, list(tests), ["stat", "df", "pvalue"]))
