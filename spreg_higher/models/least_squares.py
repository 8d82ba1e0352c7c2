"""The two classes without an error process: the baseline, and the lags of y."""

from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimators.two_stage import TwoStage
from ..gmm.basis import invert_triangle, triangle
from ..gmm.regression import two_stage
from ..inference import f_tests, residual_tests
from ..inference.common_factor import common_factor
from ..inference.durbin_tests import durbin_tests
from ..inference.hypotheses import ChiSquareTest
from ..inference.lm_tests import lm_tests
from ..inference.morans_i import morans_i
from ..inputs.arguments import Arguments
from ..inputs.design import Design
from ..inputs.new_data import read_more_weights
from ..inputs.options import flag, read_kernel, read_robust
from ..inputs.regime_options import Static
from ..inputs.specification import Specification
from ..inputs.weights import Weights, holds_matrices
from ..operators.matrices import Array
from ..report import describe, summary
from ..report import least_squares_text as layout
from ..spreg_bridge import cross_product
from .base import Model
from .decay_attributes import DecayAttributes
from .fitting import fit_model, require_matrices
from .likelihood_attributes import LikelihoodAttributes
from .ols_diagnostics import OlsDiagnostics, by_matrix
from .signatures import with_shared_options


class _LeastSquares(Model):
    @property
    def robust(self) -> str:
        """The kind of standard errors."""
        return self._result.dependence.name or "unadjusted"

    @property
    def name_gwk(self) -> str | None:
        """Name of the kernel weights."""
        return (self._result.options.name_gwk or "unknown") if self.robust == "hac" else None

    @property
    def sig2n(self) -> float:
        """``utu / n``."""
        return self.utu / self.n

    @property
    def sig2n_k(self) -> float:
        """``utu`` over the degrees of freedom."""
        return self.utu / self.df_resid

    @cached_property
    def _endogeneity(self) -> f_tests.FTest | str:
        if not self.kstar:
            return "The model has no endogenous regressors to test."
        try:
            with self._working():
                return f_tests.durbin_wu_hausman(self._result)
        except InputError as error:
            return str(error)

    @cached_property
    def dwh(self) -> tuple[float, float]:
        """F and p-value of the Durbin-Wu-Hausman test that ``yend`` is exogenous.

        It is robust if the fit is. For a lag of y it rejects too often. Where it cannot be found
        both are NaN, and the summary says why.
        """
        if not self.kstar:
            raise AttributeError(self._endogeneity)
        test = self._endogeneity
        return (np.nan, np.nan) if isinstance(test, str) else (test.stat, test.pvalue)

    def _sections(self) -> str:
        method = self._result.estimator
        assert isinstance(method, TwoStage)
        if not (self.kstar and method.nonspat_diag):
            return ""
        return layout.endogeneity(self._endogeneity, bool(self._result.lags))


@with_shared_options
class OLS_HigherOrder(_LeastSquares, LikelihoodAttributes, OlsDiagnostics, DecayAttributes):
    """The baseline and the SLX model, by least squares; with ``yend``, by 2SLS.

    With one matrix it is spreg's ``OLS``. Without ``yend`` its p-values and intervals are from
    Student's t. Its diagnostics, such as ``breusch_pagan`` and ``lm_lag``, can be read whether or
    not the summary shows them. With several matrices the LM tests are joint.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        The dependent variable and the exogenous regressors.
    w : weights, optional
        The matrices that lag x, and that :meth:`lm_tests` tests.
    slx_lags, slx_vars, yend, q, w_slx, absorb
        As for :class:`GM_Combo_HigherOrder`.
    robust, cluster, gwk, sig2n_k
        As for :class:`GM_Lag_HigherOrder`.
    nonspat_diag : bool
        Put the F test, the likelihood, the condition number and the tests of normality and of
        equal variances in the summary; with ``yend``, the Durbin-Wu-Hausman test.
    moran : bool
        Add Moran's I of the residuals, for each matrix.
    white_test : bool
        Add White's test of equal variances.
    vif : bool
        Add the variance inflation factors.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(500, [2, 4]), lam=[0.4, 0.2], seed=0)
    >>> OLS_HigherOrder(d.y, d.x, d.w, slx_lags=1, slx_vars=["x1"]).name_x
    ['CONSTANT', 'x1', 'x2', 'W1_x1', 'W2_x1']
    >>> OLS_HigherOrder(d.y, d.x, d.w, white_test=True).white["df"]
    5
    """

    _estimators = (TwoStage,)

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any = None,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        yend: Any = None,
        q: Any = None,
        w_slx: Any = None,
        absorb: Any = None,
        robust: str | None = None,
        cluster: Any = None,
        gwk: Any = None,
        sig2n_k: bool = True,
        nonspat_diag: bool = True,
        moran: bool = False,
        white_test: bool = False,
        vif: bool = False,
        **options: Unpack[Static],
    ) -> None:
        kind = read_robust(robust, cluster)
        weights = {"w": w, "w_slx": w_slx, "gwk": read_kernel(kind, gwk)}
        given = Arguments(y, x, weights, yend, q, absorb, cluster, needs_weights=False)
        spec = Specification(slx_lags=slx_lags, slx_vars=slx_vars, robust=kind)

        def title(design: Design) -> str:
            return "TWO STAGE LEAST SQUARES" if design.name_yend else "ORDINARY LEAST SQUARES"

        method = TwoStage(
            flag("sig2n_k", sig2n_k),
            nonspat_diag=flag("nonspat_diag", nonspat_diag),
            moran=flag("moran", moran),
            white_test=flag("white_test", white_test),
            vif=flag("vif", vif),
        )
        if method.moran and not (holds_matrices(w) or holds_matrices(w_slx)):
            raise InputError("moran=True needs weights. Pass them as w.")
        self._result = fit_model(type(self), title, method, given, spec, options)

    def lm_tests(self, w: Any = None, *, durbin: bool = False) -> pd.DataFrame:
        """Test for a lag of y and for correlated errors, with each matrix and with all together.

        The tests allow for absorbed effects, and for unequal variances if the fit is robust.

        Parameters
        ----------
        w : weights, optional
            The matrices to test; the model's own by default.
        durbin : bool
            Add the tests for the lags of x that the model lacks: "slx", "robust slx" (to a lag
            of y), "lag robust to slx", "lag and slx" and "error and slx". A matrix with no such
            lags has NaN there.

        Returns
        -------
        pandas.DataFrame
            ``stat``, ``df`` and ``pvalue``, indexed by the matrix (or "jointly") and the test:
            "lag", "error", each "robust" to the other being present, and "both".

        Examples
        --------
        >>> from spreg_higher import simulate
        >>> d = simulate.sarar(simulate.circle(500, [2, 4]), lam=[0.4, 0.2], seed=0)
        >>> tests = OLS_HigherOrder(d.y, d.x, d.w).lm_tests()
        >>> bool(tests.loc[("jointly", "robust error"), "pvalue"] < 0.01)
        True
        """
        result, durbin = self._result, flag("durbin", durbin)
        weights = self._tested(w, "The LM tests are")
        with self._working():
            tests = lm_tests(result, weights.matrices, weights.prefixes())
            if not durbin:
                return tests
            return by_matrix(tests, durbin_tests(result, weights.matrices, weights.prefixes()))

    def morans_i(self, w: Any = None) -> pd.DataFrame:
        """Return Moran's I of the residuals for each matrix.

        Parameters
        ----------
        w : weights, optional
            The matrices to test; the model's own by default.

        Returns
        -------
        pandas.DataFrame
            ``I``, ``z`` and ``pvalue``. With absorbed effects or robust errors, z is the signed
            root of the LM test for errors, which allows for them.

        Examples
        --------
        >>> from spreg_higher import simulate
        >>> d = simulate.sarar(simulate.circle(500, [2, 4]), lam=[0.4, 0.2], seed=0)
        >>> bool(OLS_HigherOrder(d.y, d.x, d.w).morans_i().loc["W1", "z"] > 2)
        True
        """
        weights = self._tested(w, "Moran's I is")
        with self._working():
            return morans_i(self._result, weights.matrices, weights.prefixes())

    def _tested(self, w: Any, subject: str) -> Weights:
        if self.kstar:
            raise InputError(f"{subject} for OLS. After 2SLS, use moran_test.")
        result = self._result
        weights = result.own_weights if w is None else read_more_weights(result.sample, w)
        if not weights:
            raise InputError("The model has no matrices to test. Pass them as w.")
        return weights

    @property
    def r2(self) -> float:
        """The share of y's variance that is explained, with any fixed effects and case weights."""
        result = self._result
        mean = np.average(result.y, weights=result.sample.case_weights)
        return 1 - self.utu / describe.sum_of_squares(result, result.y - mean)

    @property
    def ar2(self) -> float:
        """``r2``, adjusted for the degrees of freedom."""
        return 1 - (1 - self.r2) * (self.n - 1) / self.df_resid

    @property
    def t_stat(self) -> list[tuple[float, float]]:
        """A (t, p-value) pair for each of ``betas``."""
        return self.z_stat

    def _r_squared(self) -> tuple[float, float]:
        return self.r2, self.ar2

    def _facts(self) -> dict[str, object]:
        if self.kstar:
            return {}
        if not self._shown.nonspat_diag:
            return {"Sigma-square": self.sig2}
        rows, is_robust = self._result.plain.free_rows, self._result.dependence.is_robust
        return layout.fit_facts(
            self.utu, self.sig2, self._slopes, self._criteria(), rows, is_robust
        )

    @cached_property
    def _diagnostics(self) -> dict[str, ChiSquareTest]:
        """After OLS the Moran test is the LM test for errors, which has spreg's line."""
        return super()._diagnostics if self.kstar else {}

    def _sections(self) -> str:
        return super()._sections() + self.other_mid + self._spatial_section()

    def _repr_html_(self) -> str:
        tests = self._tests()
        if self._shown.nonspat_diag and not isinstance(self._normality, str):
            tests["Normality (Jarque-Bera)"] = self._normality
        return summary.notebook(self._result, type(self).__name__, self.name_y, tests)


@with_shared_options
class GM_Lag_HigherOrder(_LeastSquares):
    """Spatial lags, SARAR(R,0), by two-stage least squares.

    See :ref:`method-sarar`. With one matrix it is spreg's ``GM_Lag``.

    Parameters
    ----------
    y, x, yend, q, w, w_lags, lag_q, slx_lags, slx_vars, lag_constant, w_slx, absorb
        As for :class:`GM_Combo_HigherOrder`.
    robust : {"auto", None, "white", "cluster", "hac"}
        Standard errors that allow unequal variances, and with the last two also correlation
        within clusters or between near units. As in spreg, the default is classical ones, and
        "white" with regimes.
    cluster : Series, array or list of two, optional
        A label for each row, or two for two-way clusters. It implies ``robust="cluster"``.
    gwk : weights, optional
        For "hac": a kernel with ones on its diagonal, as from ``weights.kernel``.
    sig2n_k : bool
        Divide the sum of squares by n - k instead of n.
    nonspat_diag : bool
        Put the Durbin-Wu-Hausman test in the summary.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(5000, [2, 4]), rho=[0.4, 0.2], seed=0)
    >>> GM_Lag_HigherOrder(d.y, d.x, w=d.w, w_lags=2, robust="white").rho.round(1)
    array([0.4, 0.2])
    """

    _estimators = (TwoStage,)
    _roles_of_w = ("lag",)

    def __init__(
        self,
        y: Any,
        x: Any,
        yend: Any = None,
        q: Any = None,
        w: Any = None,
        w_lags: int = 1,
        lag_q: bool = True,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        w_slx: Any = None,
        absorb: Any = None,
        robust: str | None = "auto",
        cluster: Any = None,
        gwk: Any = None,
        sig2n_k: bool = False,
        lag_constant: bool = False,
        nonspat_diag: bool = True,
        spat_diag: bool = True,
        spat_impacts: Any = "simple",
        **options: Any,
    ) -> None:
        require_matrices(w=w)
        if isinstance(robust, str) and robust == "auto":
            robust = "white" if options.get("regimes") is not None and cluster is None else None
        kind = read_robust(robust, cluster)
        spec = Specification(
            lag="w",
            w_lags=w_lags,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            lag_q=lag_q,
            lag_constant=lag_constant,
            robust=kind,
            follows_spreg=True,
        )
        weights = {"w": w, "w_slx": w_slx, "gwk": read_kernel(kind, gwk)}
        # As in spreg: HAC errors already allow the dependence that the tests look for.
        keywords = {"spat_diag": kind != "hac" and spat_diag, "spat_impacts": spat_impacts}
        self._result = fit_model(
            type(self),
            "SPATIAL TWO STAGE LEAST SQUARES",
            TwoStage(flag("sig2n_k", sig2n_k), nonspat_diag=flag("nonspat_diag", nonspat_diag)),
            Arguments(y, x, weights, yend, q, absorb, cluster),
            spec,
            options | keywords,
        )

    @cached_property
    def _anselin_kelejian(self) -> ChiSquareTest:
        return residual_tests.or_why_not(residual_tests.anselin_kelejian, self._result)

    @cached_property
    def _diagnostics(self) -> dict[str, ChiSquareTest]:
        result, tests = self._result, {"Anselin-Kelejian Test": self._anselin_kelejian}
        if result.dependence.is_robust and residual_tests.is_spregs_test(result):
            # spreg's test ignores the robust covariance, and moran_test does not.
            tests["Moran test of residuals"] = residual_tests.residual_test(result)
        if (test := common_factor(result)) is not None:
            tests["Common Factor Hypothesis Test"] = test
        return tests

    @property
    def ak_test(self) -> tuple[float, float]:
        """Statistic and p-value of the Anselin-Kelejian test, joint over the matrices."""
        return self._anselin_kelejian.stat, self._anselin_kelejian.pvalue

    @property
    def cfh_test(self) -> tuple[float, float] | None:
        """Statistic and p-value of the common factor test, for a full Durbin model."""
        test = common_factor(self._result)
        return None if test is None else (test.stat, test.pvalue)

    @property
    def htz(self) -> Array:
        """H'Z."""
        return cross_product(np.hstack(self._instruments()), np.hstack(self._regressors()))

    @property
    def hthi(self) -> Array:
        """The inverse of H'H."""
        inverse = invert_triangle(triangle(np.hstack(self._instruments())))
        return inverse @ inverse.T

    @property
    def zthhthi(self) -> Array:
        """Z'H times the inverse of H'H."""
        return self.htz.T @ self.hthi

    @property
    def varb(self) -> Array:
        """The classical covariance, over the error variance."""
        problem = self._result.problem
        return two_stage(*problem.demeaned, problem.instruments).bread

    @property
    def pfora1a2(self) -> Array:
        """``n * zthhthi.T @ varb``."""
        return self.n * self.zthhthi.T @ self.varb
