"""The classes for efficient GMM with linear and quadratic moments."""

from typing import Any, Unpack

from ..errors import InputError
from ..estimators.best_gmm import Best
from ..inference.hypotheses import ChiSquareTest, zero_test
from ..inputs.arguments import Arguments
from ..inputs.options import choice
from ..inputs.regime_options import Static
from ..inputs.specification import Specification
from ..inputs.weights import holds_matrices
from .base import Model
from .fitting import fit_model, require_matrices
from .signatures import with_shared_options


def _estimator(method: str, errors: str) -> Best:
    method = choice("method", method, ("simple", "optimal", "best"))
    return Best(method, choice("errors", errors, ("normal", "iid", "het")))


class _Best(Model):
    @property
    def slopes_test(self) -> ChiSquareTest | None:
        """The Wald test that all coefficients but the constant, rho and lambda are zero."""
        slopes = self._result.parameters.places("x", "slx", "yend")
        return zero_test(self._result, slopes, "all slopes are zero") if len(slopes) else None

    def _tests(self) -> dict[str, ChiSquareTest]:
        test = self.slopes_test
        return super()._tests() | ({} if test is None else {"All slopes are zero (Wald)": test})


@with_shared_options
class GM_Combo_Best(_Best):
    """Lags of y and autoregressive errors, SARAR(R,S), by efficient GMM (Lee and Liu 2010).

    It does not rest on instruments for rho, so it works where x explains little. Under normal
    errors it is as efficient as maximum likelihood. See :ref:`method-best`.

    Parameters
    ----------
    y : Series or array
        The dependent variable.
    x : DataFrame, array or None
        The exogenous regressors; None for a constant alone.
    w : weights
        The lag matrices: one, a list, or a dict of name to matrix. ``[]`` gives the error model.
    w_error : weights, optional
        The error matrices; the same as ``w`` by default.
    method : {"best", "optimal", "simple"}
        The efficient moments; or those of fixed matrices, optimally or equally weighted.
    errors : {"het", "iid", "normal"}
        What is assumed of the errors: any variances, one distribution, or the normal one.
    w_lags, yend, q, slx_lags, slx_vars, w_slx, absorb
        As for :class:`GM_Combo_HigherOrder`.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> near, far = simulate.circle(1500, [1, 3])
    >>> d = simulate.sarar(near, rho=0.5, lam=0.3, w_error=far, beta=[1, 0.2], seed=0)
    >>> GM_Combo_Best(d.y, d.x, near, w_error=far).params.round(1).tolist()[2:]
    [0.5, 0.3]
    """

    _estimators = (Best,)
    _roles_of_w = ("lag", "error")

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        w_error: Any = None,
        method: str = "best",
        errors: str = "het",
        w_lags: int = 2,
        yend: Any = None,
        q: Any = None,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        w_slx: Any = None,
        absorb: Any = None,
        **options: Unpack[Static],
    ) -> None:
        has_lag, error = holds_matrices(w), "w" if w_error is None else "w_error"
        if not (has_lag or holds_matrices(w_error)):
            raise InputError("Pass matrices as w, or for the error model pass w=[] and w_error.")
        has_error = w_error is None or holds_matrices(w_error)
        spec = Specification(
            lag="w" * has_lag,
            error=error * has_error,
            slx_weights="" if has_lag else error,
            w_lags=w_lags,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
        )
        weights = {"w": w if has_lag else None, "w_error": w_error, "w_slx": w_slx}
        own, kind = (
            _estimator(method, errors),
            " AND ".join(["LAG"] * has_lag + ["ERROR"] * has_error),
        )
        title = f"{own.method.upper()} GMM SPATIAL {kind} MODEL"
        self._result = fit_model(
            type(self), title, own, Arguments(y, x, weights, yend, q, absorb), spec, options
        )


@with_shared_options
class GM_Lag_Best(_Best):
    """Lags of y by efficient GMM (Lee 2007): :class:`GM_Combo_Best` without an error process.

    Parameters
    ----------
    y, x, w, method, errors, w_lags, yend, q, slx_lags, slx_vars, w_slx, absorb
        As for :class:`GM_Combo_Best`, but ``errors`` is "iid" by default.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(1500), rho=0.5, beta=[1.0], seed=0)
    >>> GM_Lag_Best(d.y, None, d.w).rho.round(1)
    array([0.5])
    """

    _estimators = (Best,)
    _roles_of_w = ("lag",)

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
        w_slx: Any = None,
        absorb: Any = None,
        **options: Unpack[Static],
    ) -> None:
        own = _estimator(method, errors)
        require_matrices(w=w)
        spec = Specification(lag="w", w_lags=w_lags, slx_lags=slx_lags, slx_vars=slx_vars)
        given = Arguments(y, x, {"w": w, "w_slx": w_slx}, yend, q, absorb)
        title = f"{own.method.upper()} GMM SPATIAL LAG MODEL"
        self._result = fit_model(type(self), title, own, given, spec, options)
