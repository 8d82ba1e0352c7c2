"""The diagnostics of spreg's OLS, with its names and shapes, and their part of the summary."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from ..errors import InputError
from ..estimators.two_stage import TwoStage
from ..inference import collinearity, error_distribution, f_tests
from ..inference.durbin_tests import durbin_tests
from ..inference.hypotheses import ChiSquareTest
from ..inference.lm_tests import lm_tests
from ..inference.morans_i import morans_i
from ..inference.result import Result
from ..operators.matrices import Array
from ..report import describe, text
from ..report import least_squares_text as layout
from .mixin import ResultMixin

_Found = TypeVar("_Found")

NOT_OLS = "It is for OLS, and this model has instruments."
_COLLINEAR = "Not computed due to multicollinearity."
_MOST_COLLINEAR = 30  # the condition number above which spreg leaves out White's test


def _present(found: _Found | str) -> _Found:
    """As in spreg, a model lacks the attribute of a test that it does not have."""
    if isinstance(found, str):
        raise AttributeError(found)
    return found


def _entries(test: ChiSquareTest, key: str) -> dict[str, float]:
    return {"df": test.df, key: test.stat, "pvalue": test.pvalue}


class OlsDiagnostics(ResultMixin):
    """Each is made when it is first read, whichever the summary was asked to show."""

    @property
    def _shown(self) -> TwoStage:
        assert isinstance(self._result.estimator, TwoStage)
        return self._result.estimator

    def _or_why_not(self, find: Callable[[Result], _Found]) -> _Found | str:
        if self._result.is_instrumented:
            return NOT_OLS
        try:
            with self._working():
                return find(self._result)
        except InputError as error:
            return str(error)

    def _of_own_matrices(self, find: Callable[..., pd.DataFrame]) -> pd.DataFrame | str:
        if not (weights := self._result.own_weights):
            return "The model has no matrices to test. Fit it with w."
        return self._or_why_not(lambda result: find(result, weights.matrices, weights.prefixes()))

    @cached_property
    def _slopes(self) -> f_tests.FTest | str:
        return self._or_why_not(f_tests.slopes_test)

    @cached_property
    def _normality(self) -> ChiSquareTest | str:
        return self._or_why_not(error_distribution.normality)

    @cached_property
    def _variance_tests(self) -> tuple[ChiSquareTest, ChiSquareTest] | str:
        return self._or_why_not(error_distribution.random_coefficients)

    @cached_property
    def _white(self) -> ChiSquareTest | str:
        if not self._result.is_instrumented and self.mulColli > _MOST_COLLINEAR:
            return _COLLINEAR
        return self._or_why_not(error_distribution.white)

    @cached_property
    def _lagrange(self) -> pd.DataFrame | str:
        return self._of_own_matrices(lm_tests)

    @cached_property
    def _durbin(self) -> pd.DataFrame | str:
        return self._of_own_matrices(durbin_tests)

    @cached_property
    def _moran(self) -> pd.DataFrame | str:
        return self._of_own_matrices(morans_i)

    # The regression

    @cached_property
    def xtxi(self) -> Array:
        """The inverse of X'X, with X net of any fixed effects."""
        return _present(self._or_why_not(collinearity.inverse_gram))

    @cached_property
    def sig2ML(self) -> float:
        """The variance at which ``logll`` is found: ``utu`` over the rows less the effects."""
        squares = describe.sum_of_squares(self._result, self._result.residuals)
        return _present(self._or_why_not(lambda result: squares / result.plain.free_rows))

    @cached_property
    def f_stat(self) -> tuple[float, float]:
        """Statistic and p-value of the F test of all the slopes; robust if the fit is."""
        test = _present(self._slopes)
        return test.stat, test.pvalue

    @cached_property
    def mulColli(self) -> float:
        """The condition number of the regressors, net of any fixed effects."""
        return _present(self._or_why_not(collinearity.condition_number))

    @cached_property
    def vif(self) -> list[tuple[float, float] | None]:
        """Each regressor's variance inflation factor and tolerance; None for the constant."""
        factors = _present(self._or_why_not(collinearity.inflation_factors)).to_dict()
        names = self._result.table().index
        return [(factors[name], 1 / factors[name]) if name in factors else None for name in names]

    @cached_property
    def jarque_bera(self) -> dict[str, float]:
        """``df``, ``jb`` and ``pvalue`` of the test that the errors are normal."""
        return _entries(_present(self._normality), "jb")

    @cached_property
    def breusch_pagan(self) -> dict[str, float]:
        """``df``, ``bp`` and ``pvalue`` of the test of equal variances, for normal errors."""
        return _entries(_present(self._variance_tests)[0], "bp")

    @cached_property
    def koenker_bassett(self) -> dict[str, float]:
        """``df``, ``kb`` and ``pvalue`` of the same test, for errors of any distribution."""
        return _entries(_present(self._variance_tests)[1], "kb")

    @cached_property
    def white(self) -> dict[str, float] | str:
        """``df``, ``wh`` and ``pvalue`` of White's test; a sentence if ``mulColli`` is over 30."""
        return _COLLINEAR if self._white == _COLLINEAR else _entries(_present(self._white), "wh")

    # Spatial dependence, jointly over the model's matrices

    def _pair(self, tests: pd.DataFrame | str, kind: str) -> tuple[float, float]:
        row = _present(tests).xs(kind, level="test").iloc[-1]
        return float(row["stat"]), float(row["pvalue"])

    @cached_property
    def lm_lag(self) -> tuple[float, float]:
        """Statistic and p-value of the LM test for lags of y."""
        return self._pair(self._lagrange, "lag")

    @cached_property
    def rlm_lag(self) -> tuple[float, float]:
        """The same, robust to correlated errors."""
        return self._pair(self._lagrange, "robust lag")

    @cached_property
    def lm_error(self) -> tuple[float, float]:
        """Statistic and p-value of the LM test for correlated errors."""
        return self._pair(self._lagrange, "error")

    @cached_property
    def rlm_error(self) -> tuple[float, float]:
        """The same, robust to lags of y."""
        return self._pair(self._lagrange, "robust error")

    @cached_property
    def lm_sarma(self) -> tuple[float, float]:
        """Statistic and p-value of the LM test for lags of y and correlated errors."""
        return self._pair(self._lagrange, "both")

    @cached_property
    def lm_wx(self) -> tuple[float, float]:
        """Statistic and p-value of the LM test for the lags of x that the model lacks."""
        return self._pair(self._durbin, "slx")

    @cached_property
    def rlm_wx(self) -> tuple[float, float]:
        """The same, robust to lags of y."""
        return self._pair(self._durbin, "robust slx")

    @cached_property
    def rlm_durlag(self) -> tuple[float, float]:
        """Statistic and p-value of the LM test for lags of y, robust to lags of x."""
        return self._pair(self._durbin, "lag robust to slx")

    @cached_property
    def lm_spdurbin(self) -> tuple[float, float]:
        """Statistic and p-value of the LM test for lags of y and of x."""
        return self._pair(self._durbin, "lag and slx")

    @cached_property
    def lm_slxerr(self) -> tuple[float, float]:
        """Statistic and p-value of the LM test for correlated errors and lags of x."""
        return self._pair(self._durbin, "error and slx")

    @cached_property
    def moran_res(self) -> tuple[Any, ...]:
        """Moran's I of the residuals, its z and its p-value, in a model with one matrix."""
        if len(self._result.own_weights) > 1 and not self._result.is_instrumented:
            raise AttributeError("Each matrix has its own Moran's I. Use morans_i().")
        return tuple(_present(self._moran).iloc[0].tolist())

    # The summary

    @cached_property
    def other_mid(self) -> str:
        """The summary's diagnostics that are not spatial."""
        shown, result, parts = self._shown, self._result, []
        if shown.nonspat_diag and not result.is_instrumented:
            parts.append(layout.regression(self.mulColli, self._normality, self._variance_tests))
        if shown.white_test:
            parts.append(layout.white(self._white))
        if parts and not result.is_instrumented and result.dependence.name not in ("", "white"):
            parts.append(text.paragraph("Note", "These tests take the errors to be independent."))
        if shown.nonspat_diag and not result.is_instrumented and isinstance(self._slopes, str):
            parts.append(layout.omitted("F-statistic", self._slopes))
        if shown.vif:
            parts.append(layout.inflation(self._or_why_not(collinearity.inflation_factors)))
        return "".join(parts)

    def _spatial_section(self) -> str:
        result, moran = self._result, self._moran if self._shown.moran else None
        if result.is_instrumented:
            return "" if moran is None else layout.omitted("Moran's I (error)", NOT_OLS)
        if not (result.options.spat_diag and result.own_weights):
            return "" if moran is None else layout.spatial(moran, None)
        if isinstance(self._lagrange, str):
            return layout.spatial(moran, self._lagrange)
        if isinstance(self._durbin, str):  # which needs no words if the model has lags of x
            why = "" if result.parameters.count("slx") else self._durbin
            return layout.spatial(moran, self._lagrange, why)
        return layout.spatial(moran, by_matrix(self._lagrange, self._durbin))


def by_matrix(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Join two tables of tests, and keep each matrix's rows together."""
    both = pd.concat((first, second))
    return both.iloc[pd.factorize(both.index.get_level_values("matrix"))[0].argsort(kind="stable")]
