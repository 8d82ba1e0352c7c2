"""The two classes that fit an error process by generalised spatial two-stage least squares."""

from typing import Any, Unpack

import numpy as np

from ..errors import InputError
from ..estimators.sarar import Sarar
from ..inputs.arguments import Arguments
from ..inputs.design import Design
from ..inputs.options import between, choice, flag, read_robust, whole
from ..inputs.regime_options import Static
from ..inputs.specification import Specification
from ..inputs.weights import holds_matrices
from .base import Model
from .fitting import fit_model, require_matrices
from .least_squares import GM_Lag_HigherOrder  # stored models name it in this module too
from .signatures import with_shared_options

_ERROR_KEYWORDS = (
    "estimator",
    "max_iter",
    "epsilon",
    "step1c",
    "A1",
    "inv_method",
    "filter_instruments",
)
_LAG_KEYWORDS = ("w_lags", "lag_q", "lag_constant", "slx_lags", "slx_vars", "regime_lag_sep")


def _method(
    estimator: str,
    max_iter: int,
    epsilon: float,
    step1c: bool,
    a1: str,
    inv_method: str,
    filter_instruments: bool,
) -> Sarar:
    method = Sarar(
        estimator=choice("estimator", estimator, ("het", "hom", "kp98")),
        max_iter=whole("max_iter", max_iter, 1),
        epsilon=between("epsilon", epsilon, -1e-300, np.inf),
        step1c=flag("step1c", step1c),
        a1=choice("A1", a1, ("hom_sc", "hom", "het")),
        direct=choice("inv_method", inv_method, ("power_exp", "true_inv")) == "true_inv",
        filter_instruments=flag("filter_instruments", filter_instruments),
    )
    if method.estimator == "kp98" and (method.max_iter > 1 or method.step1c):
        raise InputError('max_iter and step1c need estimator="het" or "hom"; "kp98" has neither.')
    return method


class _Sarar(Model):
    """The attributes of the two classes with an error process."""

    @property
    def _method(self) -> Sarar:
        assert isinstance(self._result.estimator, Sarar)
        return self._result.estimator

    @property
    def estimator(self) -> str:
        """The argument of that name."""
        return self._method.estimator

    @property
    def step1c(self) -> bool:
        """The argument of that name."""
        return self._method.step1c

    @property
    def A1(self) -> str:
        """The argument of that name."""
        return self._method.a1

    @property
    def iteration(self) -> int:
        """Number of iterations made."""
        return self._result.solution.iterations

    @property
    def iter_stop(self) -> str:
        """Why the iteration stopped."""
        if self.iteration == self._method.max_iter:
            return "Maximum number of iterations reached."
        return "Convergence threshold (epsilon) reached."


@with_shared_options
class GM_Combo_HigherOrder(_Sarar):
    """Spatial lags and autoregressive errors, SARAR(R,S), by generalised spatial 2SLS.

    The method is Badinger and Egger's (2008); see :ref:`method-sarar`. With one matrix it is
    spreg's ``GM_Combo_Het``, ``GM_Combo_Hom`` or ``GM_Combo``.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        The dependent variable and the exogenous regressors.
    yend, q : DataFrame or array, optional
        Other endogenous regressors, and their instruments.
    w : weights
        The lag matrices: one, a list, or a dict of name to matrix.
    w_lags : int
        The instruments hold every product of up to this many lag matrices with X.
    slx_lags : int
        Add x lagged by each matrix of ``w``, up to this power, to the regressors.
    slx_vars : "All", list of bool or list of str
        The columns of x that are lagged, by flag, by name or by whole term.
    lag_q : bool
        Lag q as well as X in the instruments.
    w_error : weights, optional
        The error matrices; the same as ``w`` by default.
    estimator : {"het", "hom", "kp98"}
        Robust to heteroskedasticity; optimal under equal variances; or Kelejian and Prucha's
        (1998) unweighted moments.
    max_iter, epsilon : int, float
        Repeat the last two steps at most this often, until lambda moves by less than epsilon.
    step1c : bool
        Weight the moments optimally before the first filtered regression too.
    A1 : {"hom_sc", "hom", "het"}
        For "hom": M'M with its trace removed and scaled, not scaled, or with no diagonal.
    inv_method : {"power_exp", "true_inv"}
        Solve the filter by iteration or by factorisation. The results agree.
    filter_instruments : bool
        Use the paper's filtered instruments, (I - sum lambda M) H.
    lag_constant : bool
        Lag the constant in the instruments too, as Stata does.
    w_slx : weights, optional
        The matrices that lag x, where they differ from ``w``. It implies ``slx_lags=1``.
    absorb : Series, DataFrame or list, optional
        Fixed effects: one column of labels, or several. They take the place of the constant.
    robust, cluster : optional
        ``cluster`` has a label for each row, and implies ``robust="cluster"``. It changes only
        the standard errors.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(5000, [2, 4]), [0.4, 0.2], [0.3, 0.1], seed=0)
    >>> model = GM_Combo_HigherOrder(d.y, d.x, w=d.w, w_lags=2)
    >>> model.name_z
    ['CONSTANT', 'x1', 'x2', 'W1_y', 'W2_y', 'lambda_1', 'lambda_2']
    >>> model.rho.round(1)
    array([0.4, 0.2])
    """

    _estimators = (Sarar,)
    _roles_of_w = ("lag", "error")

    def __init__(
        self,
        y: Any,
        x: Any,
        yend: Any = None,
        q: Any = None,
        w: Any = None,
        w_lags: int = 1,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        lag_q: bool = True,
        *,
        w_error: Any = None,
        estimator: str = "het",
        max_iter: int = 1,
        epsilon: float = 1e-5,
        step1c: bool = False,
        A1: str = "hom_sc",
        inv_method: str = "power_exp",
        filter_instruments: bool = False,
        lag_constant: bool = False,
        w_slx: Any = None,
        absorb: Any = None,
        robust: str | None = None,
        cluster: Any = None,
        **options: Unpack[Static],
    ) -> None:
        method = _method(estimator, max_iter, epsilon, step1c, A1, inv_method, filter_instruments)
        require_matrices(w=w, w_error=w_error)
        spec = Specification(
            lag="w",
            error="w" if w_error is None else "w_error",
            w_lags=w_lags,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            lag_q=lag_q,
            lag_constant=lag_constant,
            robust=read_robust(robust, cluster),
            follows_spreg=True,
        )
        given = Arguments(
            y, x, {"w": w, "w_error": w_error, "w_slx": w_slx}, yend, q, absorb, cluster
        )
        title = f"SPATIALLY WEIGHTED 2SLS- GM-COMBO MODEL ({method.estimator.upper()})"
        self._result = fit_model(type(self), title, method, given, spec, options)

    @classmethod
    def _with_matrices(
        cls, lag: Any, error: Any, options: dict[str, Any]
    ) -> tuple[type[Model], dict[str, Any]]:
        """Where one part is gone, another class fits the rest, without that part's keywords."""
        if lag and error:
            return super()._with_matrices(lag, error, options)
        gone: tuple[str, ...] = _ERROR_KEYWORDS if lag else _LAG_KEYWORDS
        if holds_matrices(options.get("w_slx")):  # these lags of x owe nothing to w
            gone = tuple(name for name in gone if not name.startswith("slx"))
        kept = {name: value for name, value in options.items() if name not in gone}
        if not lag:
            return GM_Error_HigherOrder, {"w": error} | kept
        is_het = str(options.get("estimator", "het")).lower() == "het"
        kept["robust"] = "white" if is_het and kept.get("cluster") is None else kept.get("robust")
        return GM_Lag_HigherOrder, {"w": lag} | kept


@with_shared_options
class GM_Error_HigherOrder(_Sarar):
    """Autoregressive errors, SARAR(0,S), by GM and feasible GLS.

    See :ref:`method-sarar`. With one matrix it is spreg's ``GM_Error_Het``, ``GM_Error_Hom`` or
    ``GM_Error``, and with ``yend`` their ``GM_Endog_Error`` forms.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        The dependent variable and the exogenous regressors.
    w : weights
        The error matrices: one, a list, or a dict of name to matrix.
    slx_lags, slx_vars, yend, q, estimator, max_iter, epsilon, step1c
        As for :class:`GM_Combo_HigherOrder`.
    A1, inv_method, filter_instruments, w_slx, absorb, robust, cluster
        As for :class:`GM_Combo_HigherOrder`.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> near, far = simulate.circle(5000, [2, 4])
    >>> d = simulate.sarar({"near": near, "far": far}, lam=[0.4, 0.2], seed=0)
    >>> GM_Error_HigherOrder(d.y, d.x, d.w).params.round(1).to_dict()
    {'CONSTANT': 1.0, 'x1': 1.0, 'x2': 1.0, 'lambda_near': 0.4, 'lambda_far': 0.2}
    """

    _estimators = (Sarar,)
    _roles_of_w = ("error",)

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        yend: Any = None,
        q: Any = None,
        estimator: str = "het",
        max_iter: int = 1,
        epsilon: float = 1e-5,
        step1c: bool = False,
        A1: str = "hom_sc",
        inv_method: str = "power_exp",
        filter_instruments: bool = False,
        w_slx: Any = None,
        absorb: Any = None,
        robust: str | None = None,
        cluster: Any = None,
        **options: Unpack[Static],
    ) -> None:
        method = _method(estimator, max_iter, epsilon, step1c, A1, inv_method, filter_instruments)
        require_matrices(w=w)
        kind = read_robust(robust, cluster)
        spec = Specification(error="w", slx_lags=slx_lags, slx_vars=slx_vars, robust=kind)
        given = Arguments(y, x, {"w": w, "w_slx": w_slx}, yend, q, absorb, cluster)

        def title(design: Design) -> str:
            stages = "TWO STAGE " if design.name_yend else ""
            return f"GM SPATIALLY WEIGHTED {stages}LEAST SQUARES ({method.estimator.upper()})"

        self._result = fit_model(type(self), title, method, given, spec, options)
