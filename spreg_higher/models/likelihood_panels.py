"""The two classes that fit a panel by maximum likelihood."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimators.likelihood.estimator import PanelLikelihood
from ..inputs.arguments import Arguments, PanelKeys
from ..inputs.options import Shared, choice, flag, read_robust, whole
from ..inputs.regime_options import Static
from ..inputs.specification import UNIT_EFFECTS, Specification, read_common_factors
from ..inputs.weights import holds_matrices
from .decay_attributes import DecayAttributes
from .dynamic import DynamicModel
from .fitting import fit_model
from .maximum_likelihood import LikelihoodModel, read_likelihood
from .panels import ComponentsModel, PanelModel
from .signatures import with_shared_options


class _LikelihoodPanel(LikelihoodModel, PanelModel):
    @property
    def factors(self) -> pd.DataFrame | None:
        """The unseen factors by period, uncorrelated and of unit variance; None without any."""
        result = self._result
        if result.solution.factors is None:
            return None
        periods = result.sample.roster.periods[-len(result.solution.factors) :]
        return pd.DataFrame(result.solution.factors, periods, self._factor_names(), copy=True)

    @property
    def loadings(self) -> pd.DataFrame | None:
        """Each unit's coefficients on ``factors``; None without any."""
        loadings = self._result.solution.loadings
        if loadings is None:
            return None
        return self._result.sample.roster.by_unit(
            dict(zip(self._factor_names(), np.array(loadings).T))
        )

    def _factor_names(self) -> list[str]:
        count = self._method.choices(self._result.solution).factors
        return [f"factor_{j + 1}" for j in range(count)]


def _unseen(factors: int | str | None) -> int | str:
    return 0 if factors in (None, "averages") else factors or 0


@with_shared_options
class ML_Panel_HigherOrder(_LikelihoodPanel, ComponentsModel, DecayAttributes):
    """A panel with any lags of y and x and any error matrices, by maximum likelihood.

    The model is y_t = sum rho W y_t + X_t beta + effects + u_t, with u_t = sum lambda M u_t + e_t
    (Lee and Yu 2010). Random effects are part of e_t. See :ref:`method-likelihood-panels`. With
    one matrix it is R's ``spml``, and with ``lee_yu=False`` spreg's ``ML_LagFE`` or ``ML_ErrorFE``.

    Parameters
    ----------
    y, x, w_lag, effects, time_effects, unit_trends, unit, time, unbalanced
        As for :class:`GM_Panel_HigherOrder`.
    w : weights
        The *error* matrices: one, a list, or a dict of name to matrix; ``[]`` for none.
    slx_lags, slx_vars, w_slx, absorb
        As for :class:`GM_Panel_HigherOrder`.
    lee_yu : bool
        Correct for the fixed effects, as Lee and Yu's transformation does. False treats them as
        dummies, which biases sigma2, and with time effects rho and lambda too.
    factors : int, "auto" or "averages", optional
        Common shocks to which each unit responds in its own way: so many unseen factors, as many
        as Bai and Ng's criterion chooses, or the period means of y and x. Those bring time
        effects with them.
    robust : {None, "white", "cluster"}
        Allow unequal variances, and with "cluster" serial correlation too. Both change the
        estimates as well as their standard errors.
    cluster : Series, array or list of two, optional
        As for :class:`GM_Panel_HigherOrder`.
    method, epsilon
        As for :class:`ML_Combo_HigherOrder`.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.panel(simulate.circle(1000, [2, 4]), 5, lam=[0.4, 0.2], seed=0)
    >>> ML_Panel_HigherOrder(d.y, d.x, d.w, effects="fixed").lam.round(1)
    array([0.4, 0.2])
    """

    _estimators = (PanelLikelihood,)
    _roles_of_w = ("error",)

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any = None,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        w_lag: Any = None,
        w_slx: Any = None,
        effects: str = "random",
        time_effects: bool = False,
        unit_trends: bool = False,
        factors: int | str | None = None,
        lee_yu: bool = True,
        absorb: Any = None,
        unit: Any = None,
        time: Any = None,
        unbalanced: bool = False,
        robust: str | None = None,
        cluster: Any = None,
        method: str = "auto",
        epsilon: float = 1e-7,
        **options: Unpack[Static],
    ) -> None:
        effects = choice("effects", effects, ("random", "fixed", "none"))
        has_lag, has_error = holds_matrices(w_lag), holds_matrices(w)
        if w is None and not has_lag and w_slx is None:
            raise InputError("w is required; pass w=[] for a model with no error process.")
        factors, kind = read_common_factors(factors), read_robust(robust, cluster, is_panel=True)
        time_effects = flag("time_effects", time_effects)
        if _unseen(factors) and (effects == "random" or (effects == "none" and time_effects)):
            raise InputError(
                f"factors={factors!r} does not go with random effects, or with time effects alone. "
                'Pass effects="fixed".'
            )
        if not flag("lee_yu", lee_yu) and (kind or factors):
            raise InputError(
                "lee_yu=False is the plain likelihood, which has no correction for "
                f"{'unequal variances' if kind else 'factors'}. Leave out lee_yu."
            )
        spec = Specification(
            lag="w_lag" * has_lag,
            error="w" * has_error,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            unit_effects=UNIT_EFFECTS[effects],
            unit_trends=unit_trends,
            factors=factors,
            # The means take each period's average error, and the scores must allow for that.
            time_effects=time_effects or factors == "averages",
            robust=kind,
        )
        estimator = PanelLikelihood(
            *read_likelihood(method, epsilon), effects == "random", bool(lee_yu), _unseen(factors)
        )
        weights = {"w": w, "w_lag": w_lag, "w_slx": w_slx}
        keys = PanelKeys(unit, time, unbalanced=flag("unbalanced", unbalanced))
        given = Arguments(y, x, weights, None, None, absorb, cluster, keys, needs_weights=False)
        parts = " AND ".join(["LAG"] * has_lag + ["ERROR"] * has_error)
        title = f"ML SPATIAL {parts} " if parts else "ML "
        title += f"PANEL MODEL - {'NO UNIT' if effects == 'none' else effects.upper()} EFFECTS"
        self._result = fit_model(type(self), title, estimator, given, spec, options)


@with_shared_options
class ML_Panel_Dynamic(_LikelihoodPanel, DynamicModel):
    """A panel with unit effects, lags of y in time and in space, and any error matrices.

    The model is y_t = phi y_(t-1) + sum eta W y_(t-1) + sum rho W y_t + X_t beta + effects + u_t,
    with u_t = sum lambda M u_t + e_t. The likelihood's score is adjusted so that short panels have
    no bias (Yang 2018); see :ref:`method-likelihood-panels`. x is taken to be strictly exogenous.

    Parameters
    ----------
    y, x, w, time_lags, space_time, time_effects, unit, time, unbalanced, slx_lags, slx_vars, w_slx
        As for :class:`GM_Panel_Dynamic`.
    w_error : weights, optional
        The error matrices; none by default.
    unit_trends : bool
        Absorb a linear trend for each unit.
    factors : int or "auto", optional
        Unseen common factors, as for :class:`ML_Panel_HigherOrder`.
    robust : {None, "white", "cluster"}
        Both allow unequal variances, and change the estimates as well as their standard errors.
        "cluster" also allows errors that are far from normal.
    cluster : Series or array, optional
        A label for each row, for clusters of several units.
    method, epsilon
        As for :class:`ML_Combo_HigherOrder`.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.dynamic(simulate.circle(1000), 6, phi=0.5, rho=0.3, eta=-0.1, seed=0)
    >>> ML_Panel_Dynamic(d.y, d.x, d.w).params.round(1).to_dict()
    {'x1': 1.0, 'x2': 1.0, 'L1_y': 0.5, 'W_L1_y': -0.1, 'W_y': 0.3}
    """

    _estimators = (PanelLikelihood,)
    _roles_of_w = ("lag", "space_time")

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        w_error: Any = None,
        time_lags: int = 1,
        space_time: bool = True,
        time_effects: bool = False,
        unit_trends: bool = False,
        factors: int | str | None = None,
        unit: Any = None,
        time: Any = None,
        unbalanced: bool = False,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        w_slx: Any = None,
        robust: str | None = None,
        cluster: Any = None,
        method: str = "auto",
        epsilon: float = 1e-7,
        **options: Unpack[Shared],
    ) -> None:
        if not holds_matrices(w):
            raise InputError("w must hold at least one matrix, for the lags of y.")
        has_error, factors = holds_matrices(w_error), read_common_factors(factors)
        spec = Specification(
            lag="w",
            error="w_error" * has_error,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            unit_effects="fixed",
            unit_trends=unit_trends,
            factors=factors,
            time_effects=time_effects,
            time_lags=whole("time_lags", time_lags, 1),
            space_time=space_time,
            robust=read_robust(robust, cluster, is_panel=True),
        )
        estimator = PanelLikelihood(*read_likelihood(method, epsilon), factors=_unseen(factors))
        weights = {"w": w, "w_error": w_error if has_error else None, "w_slx": w_slx}
        keys = PanelKeys(unit, time, unbalanced=flag("unbalanced", unbalanced))
        given = Arguments(y, x, weights, None, None, None, cluster, keys)
        title = "ML DYNAMIC SPATIAL PANEL MODEL - FIXED EFFECTS"
        self._result = fit_model(type(self), title, estimator, given, spec, options)
