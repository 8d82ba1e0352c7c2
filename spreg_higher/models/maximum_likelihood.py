"""The three classes that fit a cross-section by maximum likelihood."""

from functools import cached_property
from typing import Any, Unpack

from ..estimators.likelihood.estimator import Likelihood
from ..inference.common_factor import common_factor
from ..inference.hypotheses import ChiSquareTest
from ..inputs.arguments import Arguments
from ..inputs.options import between, choice, read_robust
from ..inputs.regime_options import Static
from ..inputs.specification import Specification
from ..inputs.weights import holds_matrices
from .base import Model
from .decay_attributes import DecayAttributes
from .fitting import fit_model, require_matrices
from .likelihood_attributes import LikelihoodAttributes
from .signatures import with_shared_options


def read_likelihood(method: Any, epsilon: Any) -> tuple[str, float]:
    method = choice("method", method, ("auto", "full", "ord", "lu"))
    return method, between("epsilon", epsilon, 0, 1)


class LikelihoodModel(Model, LikelihoodAttributes):
    """What the ML classes share."""

    @property
    def _method(self) -> Likelihood:
        assert isinstance(self._result.estimator, Likelihood)
        return self._result.estimator

    @property
    def method(self) -> str:
        """The argument of that name, in capitals as in spreg."""
        return self._method.method.upper()

    @property
    def epsilon(self) -> float:
        """The argument of that name."""
        return self._method.epsilon

    @property
    def robust(self) -> str:
        """The kind of standard errors."""
        return self._result.dependence.name or "unadjusted"

    @cached_property
    def name_x(self) -> list[str]:
        """Names of all ``betas``, as in spreg's ML classes."""
        return self.name_z

    @property
    def cfh_test(self) -> tuple[float, float] | None:
        """Statistic and p-value of the common factor test, for a full Durbin model."""
        test = self._common_factor()
        return None if test is None else (test.stat, test.pvalue)

    def _common_factor(self) -> ChiSquareTest | None:
        is_durbin = not self._result.parameters.count("error", "past")
        return common_factor(self._result) if is_durbin else None

    def _facts(self) -> dict[str, object]:
        return {
            "Log likelihood": self.logll,
            "Akaike info criterion": self.aic,
            "Sigma-square ML": self.sig2,
            "Schwarz criterion": self.schwarz,
            **super()._facts(),
        }

    def _tests(self) -> dict[str, ChiSquareTest]:
        test = self._common_factor()
        return super()._tests() | ({} if test is None else {"Common Factor Hypothesis Test": test})


@with_shared_options
class ML_Combo_HigherOrder(LikelihoodModel, DecayAttributes):
    """Lags of y and autoregressive errors, SARAR(R,S), by maximum likelihood.

    The model is y = sum rho W y + X beta + u, with u = sum lambda M u + e (Anselin 1988; Lee and
    Liu 2010). See :ref:`method-likelihood`. With one matrix it is R's ``sacsarlm``.

    Parameters
    ----------
    y : Series or array
        The dependent variable.
    x : DataFrame, array or None
        The regressors; None for a constant alone.
    w : weights
        The lag matrices: one, a list, or a dict of name to matrix.
    slx_lags, slx_vars, w_slx, absorb
        As for :class:`GM_Combo_HigherOrder`.
    w_error : weights, optional
        The error matrices; the same as ``w`` by default.
    robust : {None, "white"}
        Allow unequal variances. That changes the estimates as well as their standard errors,
        since the plain likelihood is inconsistent there.
    method : {"auto", "full", "ord", "LU"}
        "auto" approximates the determinants of a large map, with an error that the summary gives.
        spreg's three names all ask for exact ones.
    epsilon : float
        With exact determinants, the search stops when rho and lambda move by less than this.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> near, far = simulate.circle(1500, [1, 3])
    >>> d = simulate.sarar(near, rho=0.5, lam=0.3, w_error=far, seed=0)
    >>> ML_Combo_HigherOrder(d.y, d.x, near, w_error=far).params.round(1).tolist()[3:]
    [0.5, 0.3]
    """

    _estimators = (Likelihood,)
    _roles_of_w = ("lag", "error")

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        w_error: Any = None,
        w_slx: Any = None,
        absorb: Any = None,
        robust: str | None = None,
        method: str = "auto",
        epsilon: float = 1e-7,
        **options: Unpack[Static],
    ) -> None:
        estimator = Likelihood(*read_likelihood(method, epsilon))
        require_matrices(w=w, w_error=w_error)
        spec = Specification(
            lag="w",
            error="w" if w_error is None else "w_error",
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            robust=read_robust(robust, None, is_panel=True),
        )
        given = Arguments(y, x, {"w": w, "w_error": w_error, "w_slx": w_slx}, absorb=absorb)
        title = "MAXIMUM LIKELIHOOD SPATIAL LAG AND ERROR"
        self._result = fit_model(type(self), title, estimator, given, spec, options)

    @classmethod
    def _with_matrices(
        cls, lag: Any, error: Any, options: dict[str, Any]
    ) -> tuple[type[Model], dict[str, Any]]:
        """Where one part is gone, another class fits the rest."""
        if lag and error:
            return super()._with_matrices(lag, error, options)
        if lag:
            return ML_Lag_HigherOrder, {"w": lag} | options
        gone = () if holds_matrices(options.get("w_slx")) else ("slx_lags", "slx_vars")
        kept = {n: value for n, value in options.items() if n not in (*gone, "regime_lag_sep")}
        return ML_Error_HigherOrder, {"w": error} | kept


@with_shared_options
class ML_Lag_HigherOrder(LikelihoodModel, DecayAttributes):
    """Spatial lags by maximum likelihood; with ``slx_lags=1``, the Durbin model.

    The model is y = sum rho W y + X beta + e (Ord 1975). See :ref:`method-likelihood`. With one
    matrix it is spreg's ``ML_Lag`` and R's ``lagsarlm``.

    Parameters
    ----------
    y, x, w, slx_lags, slx_vars, w_slx, absorb, robust, method, epsilon
        As for :class:`ML_Combo_HigherOrder`.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(5000, [2, 4]), rho=[0.4, 0.2], seed=0)
    >>> ML_Lag_HigherOrder(d.y, d.x, d.w).rho.round(1)
    array([0.4, 0.2])
    """

    _estimators = (Likelihood,)
    _roles_of_w = ("lag",)

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        w_slx: Any = None,
        absorb: Any = None,
        robust: str | None = None,
        method: str = "auto",
        epsilon: float = 1e-7,
        spat_impacts: Any = "simple",
        **options: Any,
    ) -> None:
        estimator = Likelihood(*read_likelihood(method, epsilon))
        require_matrices(w=w)
        kind = read_robust(robust, None, is_panel=True)
        spec = Specification(lag="w", slx_lags=slx_lags, slx_vars=slx_vars, robust=kind)
        given = Arguments(y, x, {"w": w, "w_slx": w_slx}, absorb=absorb)
        title, options = "MAXIMUM LIKELIHOOD SPATIAL LAG", options | {"spat_impacts": spat_impacts}
        self._result = fit_model(type(self), title, estimator, given, spec, options)


@with_shared_options
class ML_Error_HigherOrder(LikelihoodModel, DecayAttributes):
    """Autoregressive errors by maximum likelihood; with ``slx_lags=1``, the Durbin error model.

    The model is y = X beta + u, with u = sum lambda M u + e (Ord 1975). See
    :ref:`method-likelihood`. With one matrix it is spreg's ``ML_Error`` and R's ``errorsarlm``.

    Parameters
    ----------
    y, x, slx_lags, slx_vars, w_slx, absorb, robust, method, epsilon
        As for :class:`ML_Combo_HigherOrder`.
    w : weights
        The error matrices: one, a list, or a dict of name to matrix.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(5000, [2, 4]), lam=[0.4, 0.2], seed=0)
    >>> ML_Error_HigherOrder(d.y, d.x, d.w).lam.round(1)
    array([0.4, 0.2])
    """

    _estimators = (Likelihood,)
    _roles_of_w = ("error",)

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        w_slx: Any = None,
        absorb: Any = None,
        robust: str | None = None,
        method: str = "auto",
        epsilon: float = 1e-7,
        **options: Unpack[Static],
    ) -> None:
        estimator = Likelihood(*read_likelihood(method, epsilon))
        require_matrices(w=w)
        kind = read_robust(robust, None, is_panel=True)
        spec = Specification(error="w", slx_lags=slx_lags, slx_vars=slx_vars, robust=kind)
        given = Arguments(y, x, {"w": w, "w_slx": w_slx}, absorb=absorb)
        title = "MAXIMUM LIKELIHOOD SPATIAL ERROR"
        self._result = fit_model(type(self), title, estimator, given, spec, options)
