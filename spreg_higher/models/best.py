"""The class for Lee's best GMM."""

from typing import Any

from ..estimators.best import fit_best
from ..inference.hypotheses import ChiSquareTest, zero_test
from ..inputs.options import choice
from .base import Model


class GM_Lag_Best(Model):
    """Spatial lags by GMM with linear and quadratic moments (Lee 2007).

    It is as efficient as maximum likelihood under normal errors, and works when X explains
    nothing. See :ref:`method-best`.

    Parameters
    ----------
    y : Series or array
        The dependent variable.
    x : DataFrame, array or None
        The exogenous regressors; None for a constant alone.
    w : weights
        The lag matrices: one, a list, or a dict of name to matrix.
    method : {"best", "optimal", "simple"}
        The efficient moments; or the instruments with W and W^2, optimally or equally weighted.
    errors : {"iid", "normal", "het"}
        What is assumed of the errors: one distribution, the normal one, or any variances.
    w_lags, yend, q, slx_lags, slx_vars
        As for :class:`GM_Combo_HigherOrder`.
    **options
        The :ref:`shared options <shared-options>`.

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(1500), rho=0.5, beta=[1.0], seed=0)
    >>> GM_Lag_Best(d.y, None, d.w).rho.round(1)
    array([0.5])
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        method: str = "best",
        errors: str = "iid",
        w_lags: int = 2,
        yend: Any = None,
        q: Any = None,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        **options: Any,
    ) -> None:
        method = choice("method", method, ("simple", "optimal", "best"))
        errors = choice("errors", errors, ("normal", "iid", "het"))
        self._title = f"{method.upper()} GMM SPATIAL LAG MODEL"
        self._settings = {"method": method, "errors": errors}
        self._estimate(
            lambda design, sample: fit_best(
                design.problem, design.standardised_instruments(sample), method, errors
            ),
            {"y": y, "x": x, "yend": yend, "q": q},
            {"w": w},
            options,
            lag="w",
            w_lags=w_lags,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            needs_instruments=False,
        )

    @property
    def slopes_test(self) -> ChiSquareTest | None:
        """The Wald test that all coefficients but the constant and rho are zero."""
        z = self._fitted.problem.z[:, 0]
        slopes = [j for j in range(self.k - len(self.rho)) if (z[:, j] != z[0, j]).any()]
        return zero_test(self._fitted, slopes, "all slopes are zero") if slopes else None

    def _facts(self) -> dict[str, object]:
        return {"Errors": self._settings["errors"], "Sigma-square": self.sig2}

    def _tests(self) -> dict[str, ChiSquareTest]:
        test = self.slopes_test
        return super()._tests() | ({} if test is None else {"All slopes are zero (Wald)": test})
