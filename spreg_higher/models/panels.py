"""The three classes of static panels."""

from typing import Any, ClassVar, Unpack

import pandas as pd

from ..errors import InputError
from ..estimators.any_panel import AnyPanel
from ..estimators.error_components import ErrorComponents, Hierarchical
from ..estimators.pooled import Pooled
from ..estimators.two_stage import TwoStage
from ..inference import prediction
from ..inputs.arguments import Arguments, PanelKeys
from ..inputs.options import choice, flag, read_kernel, read_robust, whole
from ..inputs.regime_options import Static
from ..inputs.specification import UNIT_EFFECTS, Specification, read_common_factors
from ..inputs.weights import holds_matrices
from ..report import text
from .base import Model
from .fitting import fit_model, require_matrices
from .panel_tests import PanelTests
from .signatures import with_shared_options


class PanelModel(Model, PanelTests):
    """What the panel classes share."""

    @property
    def t(self) -> int:
        """Number of periods."""
        return len(self._result.sample.roster.periods)

    @property
    def n_units(self) -> int:
        """Number of units."""
        return len(self._result.sample.roster.units)

    @property
    def period_effects(self) -> pd.Series | None:
        """With ``time_effects``, each period's shift; they sum to zero."""
        if self._result.effects.periods is None:
            return None
        (effects,) = self._result.levels_of("period")
        return effects - effects.mean()

    def _facts(self) -> dict[str, object]:
        time_effects = "No" if self._result.effects.periods is None else "Yes"
        return {
            "Units": self.n_units,
            "Periods": self.t,
            **super()._facts(),
            "Time effects": time_effects,
        }


class ComponentsModel(PanelModel):
    """What the panels that may have random effects share."""

    def random_effects(self) -> prediction.RandomEffects:
        """Return the best linear predictions of the random effects.

        Returns
        -------
        RandomEffects
            The named pair ``(group, unit)``: Series labelled by the user's ids, or None for a
            level that the model lacks.

        Examples
        --------
        >>> from spreg_higher import GM_Panel_HigherOrder, simulate
        >>> d = simulate.panel(simulate.circle(100), 4, lam=0.4, seed=0)
        >>> len(GM_Panel_HigherOrder(d.y, d.x, d.w).random_effects().unit)
        100
        """
        return prediction.random_effects(self._result)


@with_shared_options
class GM_Panel_HigherOrder(ComponentsModel):
    """A panel with or without unit effects, and with lags of y, SAR errors, both or neither.

    The method is Badinger and Egger's (2008); see :ref:`method-panel`. With one matrix it is
    spreg's ``GM_KKP`` or ``GM_ErrorRE``, and its positional arguments are the latter's.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        In any of the :ref:`panel layouts <panel-layouts>`.
    w : weights
        The *error* matrices: one, a list, or a dict of name to matrix; ``[]`` for none. Any
        matrix of this class may be a ``weights.by_period``.
    w_lag : weights, optional
        The matrices for lags of y.
    effects : {"random", "fixed", "none"}
        The unit effects. Fixed effects absorb the constant.
    time_effects : bool
        Absorb an intercept for each period; see ``period_effects``.
    unit_trends : bool
        With fixed effects, absorb a linear trend for each unit.
    factors : {None, "averages"}
        With fixed effects, absorb each unit's slopes on the period means of y, x and any yend.
        These are Pesaran's (2006) pooled common correlated effects. Beside an error process
        they bring time effects with them.
    unit, time : Series or array, optional
        A label for each row.
    unbalanced : bool
        Fit the rows that are there. A unit without a row did not exist in that period.
    robust : {None, "white", "cluster", "hac", "driscoll-kraay"}
        The standard errors. The last two need ``w=[]``.
    cluster : Series, array or list of two, optional
        A label for each row, which implies ``robust="cluster"``. By default the units. Two give
        two-way clusters, and need ``w=[]``.
    gwk : weights, optional
        For "hac": a kernel over the units, as from ``weights.kernel``.
    hac_periods : int, optional
        How many periods apart errors may be correlated. By default all for "hac", and Newey and
        West's rule for "driscoll-kraay".
    weighting : {"full", "partial", "initial"}
        The moments' weights: optimal, one for each block, or the within moments alone.
    full_weights : bool, optional
        spreg's keyword: True is ``weighting="full"`` and False is ``"partial"``.
    w_lags, lag_q, yend, q, slx_lags, slx_vars, w_slx, absorb
        As for :class:`GM_Combo_HigherOrder`. SLX terms use ``w_slx``, ``w_lag`` or ``w``,
        whichever is given first.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.panel(simulate.circle(2000, [2, 4]), 5, lam=[0.4, 0.2], seed=0)
    >>> model = GM_Panel_HigherOrder(d.y, d.x, d.w)
    >>> model.lam.round(1)
    array([0.4, 0.2])
    >>> list(model.variances.index)
    ['sigma2_v', 'sigma2_1', 'sigma2_mu']
    """

    _estimators = (AnyPanel, ErrorComponents, TwoStage)
    _when: ClassVar = {TwoStage: "with w=[]"}
    _roles_of_w = ("error",)

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any = None,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        full_weights: bool | None = None,
        regimes: Any = None,
        vm: bool = False,
        name_y: Any = None,
        name_x: Any = None,
        name_w: Any = None,
        name_ds: Any = None,
        name_regimes: Any = None,
        latex: bool = False,
        *,
        effects: str = "random",
        weighting: str = "full",
        w_lag: Any = None,
        w_lags: int = 2,
        lag_q: bool = True,
        w_slx: Any = None,
        yend: Any = None,
        q: Any = None,
        time_effects: bool = False,
        unit_trends: bool = False,
        factors: str | None = None,
        absorb: Any = None,
        unit: Any = None,
        time: Any = None,
        unbalanced: bool = False,
        robust: str | None = None,
        cluster: Any = None,
        gwk: Any = None,
        hac_periods: int | None = None,
        **options: Any,
    ) -> None:
        effects = choice("effects", effects, ("random", "fixed", "none"))
        weighting = choice("weighting", weighting, ("initial", "partial", "full"))
        if full_weights is not None:
            implied = "full" if flag("full_weights", full_weights) else "partial"
            if weighting not in ("full", implied):
                raise InputError(
                    f"full_weights={full_weights} contradicts weighting={weighting!r}."
                )
            weighting = implied
        has_lag, has_error, is_random = (
            holds_matrices(w_lag),
            holds_matrices(w),
            effects == "random",
        )
        if w is None and not has_lag and w_slx is None:
            raise InputError("w is required; pass w=[] for a model with no error process.")
        if (common := read_common_factors(factors)) not in (None, "averages"):
            raise InputError(
                f"GM_Panel_HigherOrder does not take factors={factors!r}. It is in "
                'ML_Panel_HigherOrder. This class takes factors="averages".'
            )
        # The means take each period's average error, which only time effects make up for in lambda.
        time_effects = flag("time_effects", time_effects) or (has_error and bool(common))
        kind = read_robust(robust, cluster, is_panel=True)
        if hac_periods is not None and kind not in ("hac", "driscoll-kraay"):
            raise InputError('hac_periods needs robust="hac" or "driscoll-kraay".')
        spec = Specification(
            lag="w_lag" * has_lag,
            error="w" * has_error,
            w_lags=w_lags,
            lag_q=lag_q,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            unit_effects=UNIT_EFFECTS[effects],
            unit_trends=unit_trends,
            factors=common,
            time_effects=time_effects,
            robust=kind,
            hac_periods=None if hac_periods is None else whole("hac_periods", hac_periods, 0),
        )
        with_errors = AnyPanel(weighting, pooled=effects == "none")
        method = with_errors if has_error else TwoStage(random_effects=is_random)
        weights = {"w": w, "w_lag": w_lag, "w_slx": w_slx, "gwk": read_kernel(kind, gwk)}
        keys = PanelKeys(unit, time, unbalanced=flag("unbalanced", unbalanced))
        given = Arguments(y, x, weights, yend, q, absorb, cluster, keys, needs_weights=False)
        parts = " AND ".join(["LAG"] * has_lag + ["ERROR"] * has_error)
        title = "GM " * has_error + f"SPATIAL {parts} " * bool(parts)
        title += f"PANEL MODEL - {'NO UNIT' if effects == 'none' else effects.upper()} EFFECTS"
        options |= {"regimes": regimes, "vm": vm, "latex": latex, "name_y": name_y}
        options |= {"name_x": name_x, "name_w": name_w, "name_ds": name_ds}
        options["name_regimes"] = name_regimes
        self._result = fit_model(type(self), title, method, given, spec, options)


@with_shared_options
class GM_Panel_Pooled(PanelModel):
    """A pooled panel with SAR errors and no unit effects, by two-step GMM and feasible GLS.

    The method is Moscone and Tosetti's (2009); see :ref:`method-pooled`.

    Parameters
    ----------
    y, x, w, time_effects, unit, time, slx_lags, slx_vars, w_slx
        As for :class:`GM_Panel_HigherOrder`.
    moments : {"mixed", "innovations", "disturbances", "all"}
        The paper's equations 9-11, 3-5, 6-8, or all nine.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.panel(simulate.circle(100), 50, lam=0.5, sigma2_mu=0, seed=0)
    >>> GM_Panel_Pooled(d.y, d.x, d.w).lam.round(1)
    array([0.5])
    """

    _estimators = (Pooled,)
    _roles_of_w = ("error",)

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        moments: str = "mixed",
        time_effects: bool = False,
        unit: Any = None,
        time: Any = None,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        w_slx: Any = None,
        **options: Unpack[Static],
    ) -> None:
        moments = choice("moments", moments, ("innovations", "disturbances", "mixed", "all"))
        require_matrices(w=w)
        spec = Specification(
            error="w", slx_lags=slx_lags, slx_vars=slx_vars, time_effects=time_effects
        )
        given = Arguments(y, x, {"w": w, "w_slx": w_slx}, panel=PanelKeys(unit, time))
        title = "GMM SPATIAL ERROR POOLED PANEL MODEL"
        self._result = fit_model(type(self), title, Pooled(moments), given, spec, options)


@with_shared_options
class GM_Hierarchical_ARMA(ComponentsModel):
    """Units nested in groups, with a random effect at each level and spatial ARMA errors.

    The method is Ye, Liang, Lin and Long's (2019); see :ref:`method-hierarchical`. With one
    period, ``sigma2_v`` stands for the sum of sigma2_v and sigma2_mu.

    Parameters
    ----------
    y, x, time_effects, unit, time, slx_lags, slx_vars, w_slx
        As for :class:`GM_Panel_HigherOrder`.
    w : weights
        The autoregressive matrices; ``[]`` for none.
    groups : Series, array or dict, optional
        One label for each unit, or for each row.
    w_ma : weights, optional
        The moving-average matrices; the same as ``w`` by default, and ``[]`` for none.
    weighting : {"optimal", "initial"}
        The moments' weights: optimal under normality, or led by the within-time moments.
    **options

    Examples
    --------
    >>> import numpy as np
    >>> from spreg_higher import simulate
    >>> groups = np.arange(400) // 10
    >>> d = simulate.panel(simulate.circle(400), 5, lam=0.5, theta=0.4, groups=groups, seed=0)
    >>> model = GM_Hierarchical_ARMA(d.y, d.x, d.w, groups)
    >>> model.name_z[3:]
    ['lambda', 'theta', 'sigma2_v', 'sigma2_mu', 'sigma2_alpha']
    """

    _estimators = (Hierarchical,)
    _roles_of_w = ("error", "moving")

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        groups: Any = None,
        *,
        w_ma: Any = None,
        weighting: str = "optimal",
        time_effects: bool = False,
        unit: Any = None,
        time: Any = None,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        w_slx: Any = None,
        **options: Unpack[Static],
    ) -> None:
        weighting = choice("weighting", weighting, ("optimal", "initial"))
        if w is None:
            raise InputError("w is required; pass w=[] for a model with no autoregressive part.")
        spec = Specification(
            error="w",
            moving="w" if w_ma is None else "w_ma",
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            time_effects=time_effects,
        )
        given = Arguments(
            y, x, {"w": w, "w_ma": w_ma, "w_slx": w_slx}, panel=PanelKeys(unit, time, groups)
        )
        method = Hierarchical("full" if weighting == "optimal" else weighting)
        title = "GMM HIERARCHICAL PANEL MODEL WITH SPATIAL ARMA ERRORS"
        self._result = fit_model(type(self), title, method, given, spec, options)

    def _facts(self) -> dict[str, object]:
        groups = self._result.sample.groups
        return super()._facts() | {"Groups": 0 if groups is None else len(groups.labels)}

    def _sections(self) -> str:
        variances = self.variances
        unit = "Unit and idiosyncratic" if self.t == 1 else "Idiosyncratic"
        levels = {"sigma2_v": unit, "sigma2_mu": "Unit", "sigma2_alpha": "Group"}
        table = pd.DataFrame({"Variance": variances, "Share": variances / variances.sum()})
        table = table.rename(levels).rename_axis("Level")[::-1]
        return text.table("VARIANCE SHARES", table, {"Variance": ".5g", "Share": ".1%"})
