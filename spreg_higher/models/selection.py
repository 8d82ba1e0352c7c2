"""Functions for choosing among models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, holding_warnings, listing, warn
from ..gmm.instruments import basis_of
from ..inference import likelihood_ratio, rivals
from ..inference.hausman import hausman_test
from ..inference.hypotheses import ChiSquareTest, zero_test
from ..inference.residual_tests import dependence_test, residual_test
from ..inputs.new_data import read_more_weights
from ..inputs.options import between, choice
from ..inputs.rows.layout import cross_section
from ..inputs.rows.order_checks import Clues
from ..inputs.rows.subsets import Rows
from ..inputs.weight_checks import check_weights
from ..inputs.weights import read_weights, split
from ..report.spreg_models import regression_arrays
from ..spreg_bridge import is_spreg
from .base import Model
from .catalogue import CLASSES
from .cross_section import GM_Combo_HigherOrder


def hausman(fixed: Model, random: Model) -> ChiSquareTest:
    """Test random against fixed effects, on the slopes and rho that both models have.

    Parameters
    ----------
    fixed, random : GM_Panel_HigherOrder or ML_Panel_HigherOrder
        The two fits, to the same data.

    Returns
    -------
    ChiSquareTest
        If the covariance difference is not positive definite, the test uses its positive
        directions only, warns, and says so in ``note``. If either fit is robust, the covariance
        of the difference is estimated in the same way; robust ML fits get Mundlak's test of the
        units' means of x.

    Examples
    --------
    >>> from spreg_higher import GM_Panel_HigherOrder, simulate
    >>> d = simulate.panel(simulate.circle(500), 4, lam=0.4, seed=0)
    >>> fits = [GM_Panel_HigherOrder(d.y, d.x, d.w, effects=e) for e in ("fixed", "random")]
    >>> hausman(*fits).df
    2
    """
    if not (isinstance(fixed, Model) and isinstance(random, Model)):
        raise InputError(
            "hausman takes two fitted GM_Panel_HigherOrder or ML_Panel_HigherOrder models."
        )
    return hausman_test(fixed._result, random._result)


def lr_test(restricted: Model, full: Model) -> ChiSquareTest:
    """Test a model against a larger one that nests it, by the ratio of their likelihoods.

    Nesting is judged by the data and the matrices, and not by their names. The full model's
    regressors, lag matrices and error matrices must each span those of the restricted one. An
    error model also lies within the Durbin model that lags all its regressors, which makes this
    the test of a common factor (Burridge 1981).

    Parameters
    ----------
    restricted, full : fitted model
        From :class:`OLS_HigherOrder` or an ML class, with the same fixed effects, and fitted to
        the same rows of the same y in any order.

    Returns
    -------
    ChiSquareTest
        It assumes equal variances, and warns if either fit is robust. Its ``note`` tells of an
        estimate on a boundary, and of the error that approximations leave on a large map.

    Examples
    --------
    >>> from spreg_higher import ML_Error_HigherOrder, ML_Lag_HigherOrder, simulate
    >>> d = simulate.sarar(simulate.circle(400), rho=0.5, seed=0)
    >>> durbin = ML_Lag_HigherOrder(d.y, d.x, d.w, slx_lags=1)
    >>> test = lr_test(ML_Error_HigherOrder(d.y, d.x, d.w), durbin)
    >>> test.null, test.df, test.pvalue < 0.01
    ('common factor', 2, True)
    """
    for model in (restricted, full):
        if not isinstance(model, Model):
            raise InputError(
                f"lr_test takes two fitted models of this package; got {type(model).__name__}. "
                "Fit them with OLS_HigherOrder or the ML classes, such as ML_Lag_HigherOrder."
            )
    with full._working():
        return likelihood_ratio.lr_test(restricted._result, full._result)


def moran_test(model: Any, w: Any = None, *, ids: Any = None, align: str = "auto") -> ChiSquareTest:
    """Test jointly, over several matrices, for spatial dependence left in the residuals.

    After OLS with one matrix this is spreg's LM-error test. It allows for the estimation of
    rho and lambda, and for heteroskedasticity or clusters if the model does. In a dynamic panel
    it tests whether shocks that neighbours share pass for rho, on the model's own matrices.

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
        result = model._result
        matrices = None if w is None else read_more_weights(result.sample, w, align).matrices
        with model._working():
            return residual_test(result, matrices)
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
    for notice in layout.notices:
        warn(notice.text)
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
        return rivals.nonnested_test(model._result, [other._result for other in others])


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
    if not _has_order(model):
        others = listing(sorted(own.__name__ for own in CLASSES if not _has_order(own)))
        raise InputError(f"model must be a class other than {others}; got {model!r}.")
    w_error = options.pop("w_error", None) if len(model._roles_of_w) > 1 else None
    lists = {"lag": w, "error": w if w_error is None else w_error}
    orders = {
        role: len(split(own)[0]) if role in model._roles_of_w else 0 for role, own in lists.items()
    }
    steps = []
    warnings: dict[str, None] = {}
    while True:
        pvalues = {}
        if any(orders.values()):
            chosen = {part: _first(lists[part], order) for part, order in orders.items()}
            with holding_warnings() as held:  # each is given once, below
                fit = _fit(model, y, x, chosen, options)
            warnings |= dict.fromkeys(held)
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
    for text in warnings:
        warn(f"In a model that select_order fitted: {text}")
    table = pd.DataFrame(steps, pd.RangeIndex(1, len(steps) + 1, name="step"))
    table.attrs["order"] = (orders["lag"], orders["error"])
    return table


def _has_order(model: Any) -> bool:
    roles = getattr(model, "_roles_of_w", ()) if isinstance(model, type) else ()
    return bool(roles) and set(roles) <= {"lag", "error"}


def _first(w: Any, count: int) -> Any:
    return dict(list(w.items())[:count]) if isinstance(w, Mapping) else split(w)[0][:count]


def _fit(model: Any, y: Any, x: Any, w: dict[str, Any], options: dict[str, Any]) -> Model:
    owner, arguments = model._with_matrices(w["lag"], w["error"], options)
    return (owner.from_formula if isinstance(y, str) else owner)(y, x, **arguments)


def _last_pvalue(model: Model, role: str) -> float:
    """Test the last matrix's coefficient, with those of any lags of x that it brings."""
    result, parameters = model._result, model._result.parameters
    last = parameters[parameters.places(role)[-1]].matrix
    places = [i for i in parameters.places(role) if parameters[i].matrix == last]
    if result.assembly.argument(role) == result.assembly.argument("slx"):
        places += [i for i in parameters.places("slx") if parameters[i].matrix == last]
    return zero_test(result, places, "").pvalue
