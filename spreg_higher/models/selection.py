"""Functions for choosing among models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, holding_warnings, warn
from ..gmm.instruments import basis_of
from ..inference import rivals
from ..inference.dependence import dependence_test, residual_test
from ..inference.hausman import hausman_test
from ..inference.hypotheses import ChiSquareTest, zero_test
from ..inputs.new_data import read_more_weights
from ..inputs.options import between, choice
from ..inputs.rows.layout import Rows, cross_section
from ..inputs.rows.suspicion import Clues
from ..inputs.weight_checks import check_weights
from ..inputs.weights import read_weights, split
from ..operators.matrices import distinct
from ..report.spreg_bridge import is_spreg, regression_arrays
from .base import Model
from .best import GM_Combo_Best, GM_Lag_Best
from .cross_section import GM_Combo_HigherOrder, GM_Error_HigherOrder
from .least_squares import GM_Lag_HigherOrder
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
        directions only, warns, and says so in ``note``. If either fit is robust, the covariance
        of the difference is estimated in the same way.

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


def moran_test(model: Any, w: Any = None, *, ids: Any = None, align: str = "auto") -> ChiSquareTest:
    """Test jointly, over several matrices, for spatial dependence left in the residuals.

    After OLS with one matrix this is spreg's LM-error test. It allows for the estimation of
    rho and lambda, and for heteroskedasticity if the model does.

    Parameters
    ----------
    model : fitted model
        One of this package without a moving average, or spreg's ``OLS``, ``TSLS`` or ``GM_Lag``.
    w : weights, optional
        The matrices to test; the model's own by default.
    ids : Series or array, optional
        For spreg's models, which keep no labels: the id of each row. Without it their rows are
        taken by position, in the first matrix's order.
    align : {"auto", "ids", "position"}
        As for a fit.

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
    align = choice("align", align, ("auto", "ids", "position"))
    if isinstance(model, Model):
        if ids is not None:
            raise InputError("ids is for spreg's models. This one already knows its rows.")
        fitted = model._fitted
        own = (
            distinct(fitted.lags + fitted.weights("error").matrices)
            or fitted.weights("slx").matrices
        )
        with model._working():
            return residual_test(
                fitted, own if w is None else read_more_weights(fitted.sample, w, align).matrices
            )
    if not is_spreg(model):
        raise InputError(
            f"Expected a model from spreg or spreg_higher; got {type(model).__name__}."
        )
    fit, atlas = regression_arrays(model), read_weights({"w": w}, align)
    if atlas.size != len(fit.residuals):
        raise InputError(f"w has {atlas.size:,} units, but the model has {len(fit.residuals):,}.")
    layout = cross_section(
        Rows(None, atlas.size, align, clues=Clues([fit.y, fit.regressors])), atlas, ids
    )
    for doubt in layout.doubts:
        warn(doubt)
    rows = layout.grid[:, 0]
    return dependence_test(
        fit.residuals[rows],
        check_weights(atlas.arguments, atlas.labels)["w"].matrices,
        basis=None if fit.instruments is None else basis_of(fit.instruments[rows])[0],
        regressors=fit.regressors[rows],
        heteroskedastic=fit.is_robust,
    )


def nonnested_test(model: Model, rival: Model | list[Model]) -> ChiSquareTest:
    """Test a model against rivals that have other matrices or regressors.

    Each rival's fitted right-hand side joins the model as an endogenous regressor, and the
    test is that they add nothing (Kelejian and Piras 2011). It uses the model's own error process
    and standard errors. Test both ways round: either model, both or neither may be rejected.

    Parameters
    ----------
    model : fitted model
        The null hypothesis.
    rival : fitted model, or a list of them
        Fitted to the same rows of the same y.

    Returns
    -------
    ChiSquareTest

    Examples
    --------
    >>> from spreg_higher import GM_Lag_HigherOrder, simulate
    >>> near, far = simulate.circle(500, [1, 3])
    >>> d = simulate.sarar(near, rho=0.5, seed=0)
    >>> right, wrong = (GM_Lag_HigherOrder(d.y, d.x, w=w, w_lags=3) for w in (near, near + far))
    >>> nonnested_test(right, wrong).pvalue > 0.05 > nonnested_test(wrong, right).pvalue
    True
    """
    others = list(rival) if isinstance(rival, list | tuple) else [rival]
    if not others or not all(isinstance(fit, Model) for fit in (model, *others)):
        raise InputError(
            "nonnested_test takes a fitted model of this package, and one rival or a list."
        )
    with model._working():
        return rivals.nonnested_test(model._fitted, [other._fitted for other in others])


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
        As for the class; or a formula and its data.
    w : list or dict
        The matrices, nearest first.
    model : class
        A class with lags of y or an error process, but not the hierarchical or the dynamic one.
        The two combined classes choose both orders, and the others the order of ``w``.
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
    both = (GM_Combo_HigherOrder, GM_Combo_Best)
    if model not in (*both, *lag_classes, *error_classes):
        raise InputError(
            "model must be a class other than GM_Hierarchical_ARMA, GM_Panel_Dynamic and "
            f"OLS_HigherOrder; got {model!r}."
        )
    w_error = options.pop("w_error", None) if model in both else None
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
            with holding_warnings() as held:  # each is given once, below
                fit = _fit(model, y, x, chosen, options)
            doubts |= dict.fromkeys(held)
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
    def build(model: Any, **arguments: Any) -> Model:
        return (model.from_formula if isinstance(y, str) else model)(y, x, **arguments)

    if (w["lag"] and w["error"]) or model is GM_Combo_Best:
        return build(model, w=w["lag"], w_error=w["error"], **options)
    if model is GM_Combo_HigherOrder:  # one part is gone, and its keywords with it
        gone = _ERROR_KEYWORDS if w["lag"] else _LAG_KEYWORDS
        is_robust = bool(w["lag"]) and str(options.get("estimator", "het")).lower() == "het"
        options = {name: value for name, value in options.items() if name not in gone}
        options |= {"robust": "white"} if is_robust and options.get("cluster") is None else {}
        model = GM_Lag_HigherOrder if w["lag"] else GM_Error_HigherOrder
    return build(model, w=w["lag"] or w["error"], **options)


def _last_pvalue(model: Model, part: str) -> float:
    fitted = model._fitted
    places = [fitted.places[part][-1]]
    if getattr(fitted.spec, part) == fitted.spec.slx:
        last = len(fitted.places[part]) - 1
        places += [i for i, (word, _) in enumerate(fitted.design.terms) if last in word]
    return zero_test(fitted, places, "").pvalue
