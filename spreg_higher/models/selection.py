"""Functions for choosing among models."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, SpregHigherWarning, warn
from ..gmm.basis import orthonormal
from ..inference.dependence import dependence_test, residual_test
from ..inference.hypotheses import ChiSquareTest, hausman_test, zero_test
from ..inputs.new_data import read_more_weights
from ..inputs.options import between
from ..inputs.weights import check_weights, read_weights, split
from ..operators.matrices import distinct
from ..report.spreg_bridge import is_spreg, regression_arrays
from .base import Model
from .best import GM_Lag_Best
from .cross_section import GM_Combo_HigherOrder, GM_Error_HigherOrder, GM_Lag_HigherOrder
from .panels import GM_Panel_HigherOrder, GM_Panel_Pooled

_ERROR_KEYWORDS = (
    "estimator",
    "max_iter",
    "epsilon",
    "step1c",
    "A1",
    "inv_method",
    "filter_instruments",
)
_LAG_KEYWORDS = ("w_lags", "lag_q", "lag_constant", "slx_lags", "slx_vars")


def hausman(fixed: Model, random: Model) -> ChiSquareTest:
    """Test random against fixed effects, on the slopes and rho that both models have.

    Parameters
    ----------
    fixed, random : GM_Panel_HigherOrder
        The two fits, to the same data.

    Returns
    -------
    ChiSquareTest
        If the covariance difference is not positive definite, the test uses its positive
        directions only, warns, and says so in ``note``.

    Examples
    --------
    >>> from spreg_higher import GM_Panel_HigherOrder, simulate
    >>> d = simulate.panel(simulate.circle(500), 4, lam=0.4, seed=0)
    >>> fits = [GM_Panel_HigherOrder(d.y, d.x, d.w, effects=e) for e in ("fixed", "random")]
    >>> hausman(*fits).df
    2
    """
    if not (isinstance(fixed, Model) and isinstance(random, Model)):
        raise InputError("hausman takes two fitted GM_Panel_HigherOrder models.")
    return hausman_test(fixed._fitted, random._fitted)


def moran_test(model: Any, w: Any = None) -> ChiSquareTest:
    """Test jointly, over several matrices, for spatial dependence left in the residuals.

    After OLS with one matrix this is spreg's LM-error test. It allows for the estimation of
    rho and lambda, and for heteroskedasticity if the model does.

    Parameters
    ----------
    model : fitted model
        One of this package without a moving average, or spreg's ``OLS``, ``TSLS`` or ``GM_Lag``.
    w : weights, optional
        The matrices to test; the model's own by default. spreg's models keep no row labels, so
        their rows are taken by position, in the first matrix's order.

    Returns
    -------
    ChiSquareTest

    Examples
    --------
    >>> import spreg
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(500, [2, 4]), lam=[0.4, 0.2], seed=0)
    >>> test = moran_test(spreg.OLS(d.y, d.x), d.w)
    >>> test.df, test.pvalue < 0.01
    (2, True)
    """
    if isinstance(model, Model):
        fitted = model._fitted
        own = distinct(fitted.problem.lag + fitted.problem.error)
        return residual_test(
            fitted, own if w is None else read_more_weights(fitted.sample, w).matrices
        )
    if not is_spreg(model):
        raise InputError(
            f"Expected a model from spreg or spreg_higher; got {type(model).__name__}."
        )
    fit, atlas = regression_arrays(model), read_weights({"w": w}, "auto")
    if atlas.size != len(fit.residuals):
        raise InputError(f"w has {atlas.size:,} units, but the model has {len(fit.residuals):,}.")
    ids = pd.RangeIndex(atlas.size) if atlas.ids is None else atlas.ids
    return dependence_test(
        fit.residuals,
        check_weights(atlas.arguments, ids)["w"].matrices,
        basis=None if fit.instruments is None else orthonormal(fit.instruments).q,
        regressors=fit.regressors[:, None],
        heteroskedastic=fit.is_robust,
    )


def select_order(
    y: Any,
    x: Any,
    w: Any,
    *,
    model: type[Model] = GM_Combo_HigherOrder,
    alpha: float = 0.05,
    **options: Any,
) -> pd.DataFrame:
    """Choose how many matrices to keep, by testing down from the largest model.

    Each step tests the last lag matrix, with any SLX terms it brings, and the last error
    matrix. It drops the less significant, and stops when both are significant. Standard errors
    of the chosen model do not allow for this search.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        As for the class.
    w : list or dict
        The matrices, nearest first.
    model : class
        Any class but ``GM_Hierarchical_ARMA``. ``GM_Combo_HigherOrder`` chooses both orders, and
        the others the order of ``w``.
    alpha : float
        The level of each test.
    **options
        The class's other arguments, ``w_error`` among them.

    Returns
    -------
    pandas.DataFrame
        A row a step: ``lag_order``, ``error_order``, the p-values ``lag_p`` and ``error_p`` of
        their last matrices, and the ``decision``. The last row is the choice, and
        ``attrs["order"]`` repeats it.

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(2000, [1, 2, 3]), [0.4, 0.2, 0], [0.4, 0, 0], seed=0)
    >>> select_order(d.y, d.x, d.w, alpha=0.001).attrs["order"]
    (2, 1)
    """
    alpha = between("alpha", alpha, 0, 1)
    lag_classes = (GM_Lag_HigherOrder, GM_Lag_Best)
    error_classes = (GM_Error_HigherOrder, GM_Panel_HigherOrder, GM_Panel_Pooled)
    if model not in (GM_Combo_HigherOrder, *lag_classes, *error_classes):
        raise InputError(f"model must be a class other than GM_Hierarchical_ARMA; got {model!r}.")
    w_error = options.pop("w_error", None) if model is GM_Combo_HigherOrder else None
    lists = {"lag": w, "error": w if w_error is None else w_error}
    orders = {
        "lag": len(split(w)[0]) * (model not in error_classes),
        "error": len(split(lists["error"])[0]) * (model not in lag_classes),
    }
    steps = []
    doubts: dict[str, None] = {}
    while True:
        pvalues = {}
        if any(orders.values()):
            chosen = {part: _first(lists[part], order) for part, order in orders.items()}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SpregHigherWarning)  # each is given once, below
                fit = _fit(model, y, x, chosen, options)
            doubts |= dict.fromkeys(fit._doubts)
            pvalues = {part: _last_pvalue(fit, part) for part, order in orders.items() if order}
        weakest = max(pvalues, key=lambda part: np.nan_to_num(pvalues[part], nan=1), default=None)
        is_done = weakest is None or pvalues[weakest] <= alpha
        steps.append(
            {f"{part}_order": order for part, order in orders.items()}
            | {f"{part}_p": pvalues.get(part, np.nan) for part in orders}
            | {"decision": "selected" if is_done else f"drop the last {weakest} matrix"}
        )
        if is_done or weakest is None:
            break
        orders[weakest] -= 1
    for doubt in doubts:
        warn(f"In a model that select_order fitted: {doubt}")
    table = pd.DataFrame(steps, pd.RangeIndex(1, len(steps) + 1, name="step"))
    table.attrs["order"] = (orders["lag"], orders["error"])
    return table


def _first(w: Any, count: int) -> Any:
    return dict(list(w.items())[:count]) if isinstance(w, Mapping) else split(w)[0][:count]


def _fit(model: Any, y: Any, x: Any, w: dict[str, Any], options: dict[str, Any]) -> Model:
    if w["lag"] and w["error"]:
        return model(y, x, w=w["lag"], w_error=w["error"], **options)
    if model is GM_Combo_HigherOrder:  # one part is gone, and its keywords with it
        gone = _ERROR_KEYWORDS if w["lag"] else _LAG_KEYWORDS
        is_robust = bool(w["lag"]) and str(options.get("estimator", "het")).lower() == "het"
        options = {name: value for name, value in options.items() if name not in gone}
        options |= {"robust": "white"} if is_robust else {}
        model = GM_Lag_HigherOrder if w["lag"] else GM_Error_HigherOrder
    return model(y, x, w=w["lag"] or w["error"], **options)


def _last_pvalue(model: Model, part: str) -> float:
    fitted = model._fitted
    places = [fitted.places[part][-1]]
    if getattr(fitted.spec, part) == fitted.spec.slx:
        last = len(fitted.places[part]) - 1
        places += [i for i, (word, _) in enumerate(fitted.design.terms) if last in word]
    return zero_test(fitted, places, "").pvalue
