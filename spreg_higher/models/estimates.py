"""A model's parameters: their values, intervals and tests."""

from typing import Any

import pandas as pd

from ..inference import common_factor, hypotheses, prediction, wald, weak_instruments
from ..inference.hypotheses import ChiSquareTest
from ..inputs.options import between, choice
from ..operators.matrices import Array
from ..report import describe
from .mixin import ResultMixin


class Estimates(ResultMixin):
    """The methods that report and test what was estimated."""

    @property
    def params(self) -> pd.Series:
        """``betas``, labelled."""
        result = self._result
        return pd.Series(result.estimates, result.parameters.names, name="estimate").iloc[
            result.listed
        ]

    @property
    def lam(self) -> Array:
        """Autoregressive coefficients of the errors, one for each matrix."""
        return self._result.solution.lam.copy()

    @property
    def theta(self) -> Array:
        """Moving-average coefficients of the errors, one for each matrix."""
        return self._result.solution.theta.copy()

    @property
    def variances(self) -> pd.Series:
        """Those of sigma2_v, sigma2_1, sigma2_mu and sigma2_alpha that the model has."""
        result, values = self._result, {"sigma2_v": self._result.solution.sigma2}
        if result.description.reports_sigma2_1 and result.has_random_effects:
            unit = result.solution.variances["sigma2_mu"]
            values["sigma2_1"] = result.solution.sigma2 + result.mean_periods * unit
        return pd.Series(values | result.solution.variances, name="variance")

    @property
    def index(self) -> pd.Index:
        """Labels of the rows in ``y``, ``u``, ``predy`` and the like."""
        return self._result.index.copy()

    @property
    def df_resid(self) -> int:
        """The rows less the regressors and the fixed effects."""
        return self._result.degrees_of_freedom

    @property
    def r2_within(self) -> float | None:
        """Squared correlation of y and its fit, both net of the fixed effects; else None."""
        return describe.within_r2(self._result)

    @property
    def j_test(self) -> ChiSquareTest | None:
        """The overidentification test; None without optimal weights or spare moments."""
        return hypotheses.j_test(self._result)

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """``partial_r2`` and ``conditional_f`` of each endogenous regressor; None without any."""
        return weak_instruments.first_stage(self._result)

    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the estimated fixed effects.

        Returns
        -------
        dict of pandas.Series
            One Series for each set of effects, by its name. The units' effects, or else the set
            with the most levels, carry the overall level, and each other set averages zero.
            Absorbed slopes have a Series each, with NaN where a group's rows are too few. A unit's
            level is at the first period of its trend, and at zero of any other slope's variable.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> data = d.x.assign(y=d.y, area=d.x.index // 20)
        >>> model = GM_Lag_HigherOrder.from_formula("y ~ x1 + x2 | area", data, w=d.w)
        >>> len(model.fixed_effects()["area"])
        10
        """
        return prediction.fixed_effects(self._result)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            One row for each parameter.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> list(GM_Lag_HigherOrder(d.y, d.x, w=d.w).tidy())
        ['estimate', 'std_err', 'z', 'pvalue', 'lower', 'upper']
        """
        return self._result.table(between("alpha", alpha, 0, 1))

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"wald", "ar"}
            From the standard errors, or by inverting :meth:`anderson_rubin`. The second holds
            however weak the instruments are, and has rows for the endogenous regressors only.
            Its ends may be infinite, and are NaN if the test rejects every value.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, with one row for each parameter.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> list(GM_Lag_HigherOrder(d.y, d.x, w=d.w).conf_int(0.1, "ar").index)
        ['W_y']
        """
        if choice("method", method, ("wald", "ar")) == "wald":
            return self.tidy(alpha)[["lower", "upper"]]
        with self._working():
            return weak_instruments.weak_intervals(self._result, between("alpha", alpha, 0, 1))

    def wald_test(self, hypothesis: Any, q: Any = None) -> ChiSquareTest:
        """Test restrictions on the parameters.

        Products and ratios are tested by the delta method. The result then depends on how an
        equation is written, and the form without a ratio is the more reliable.

        Parameters
        ----------
        hypothesis : str, array or tuple
            Equations in the parameters' names, separated by commas, with ``+ - * /`` and
            parentheses. ``rho_1`` or ``rho_road`` may stand for the lags of y, and a term such
            as ``C(district)`` for all its columns.
            Or the matrix R of ``R @ betas = q``, or ``(R, q)``.
        q : array, optional
            The right-hand side for a matrix; zeros by default.

        Returns
        -------
        ChiSquareTest
            Its ``note`` says if a denominator is within two standard errors of zero.

        Examples
        --------
        >>> from spreg_higher import GM_Combo_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(900, [2, 4]), [0.3, 0], [0.3, 0], seed=0)
        >>> model = GM_Combo_HigherOrder(d.y, d.x, w=d.w)
        >>> model.wald_test("rho_2 = lambda_2 = 0").df
        2
        >>> model.wald_test("x1 / (1 - rho_1 - rho_2) = 0").pvalue < 0.01
        True
        """
        return wald.wald_test(self._result, hypothesis, q)

    def common_factor_test(self) -> ChiSquareTest:
        """Test whether a Durbin model reduces to an error model with the same matrices.

        It does if the coefficient of each lag of x is minus that matrix's rho times the
        coefficient of x. The model needs lags of y and ``slx_lags=1``, and no ``yend``.

        Returns
        -------
        ChiSquareTest
            The Wald test. Its ``note`` says where it is only a rough guide: when rho rests on
            instruments alone, or the weights turn the constant or the fixed effects into
            something that the model lacks. If the model has an error process already, the null
            is an error model with both filters.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_Best, simulate
        >>> d = simulate.sarar(simulate.circle(900, [2, 4]), lam=[0.4, 0.2], seed=0)
        >>> test = GM_Lag_Best(d.y, d.x, d.w, slx_lags=1).common_factor_test()
        >>> test.df, test.pvalue > 0.05
        (4, True)
        """
        with self._working():
            return common_factor.common_factor_test(self._result)

    def anderson_rubin(self, values: Any) -> ChiSquareTest:
        """Test the endogenous regressors' coefficients, however weak the instruments are.

        Parameters
        ----------
        values : float or list of float
            One value for each of ``name_yend``: any other endogenous regressors, then rho.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> GM_Lag_HigherOrder(d.y, d.x, w=d.w).anderson_rubin(0).pvalue < 0.01
        True
        """
        with self._working():
            return weak_instruments.anderson_rubin(self._result, values)
