"""The three panel classes."""

from functools import cached_property
from typing import Any

import pandas as pd

from ..errors import InputError
from ..estimators.components import fit_components
from ..estimators.pooled import fit_pooled
from ..inference import prediction
from ..inference.hypotheses import ChiSquareTest
from ..inputs.options import choice, flag
from ..inputs.sample import Sample
from ..report import summary
from .base import Model


class _Panel(Model):
    @property
    def t(self) -> int:
        """Number of periods."""
        return len(self._fitted.sample.periods)

    @property
    def n_units(self) -> int:
        """Number of units."""
        return len(self._fitted.sample.units)

    @property
    def period_effects(self) -> pd.Series | None:
        """With ``time_effects``, each period's shift; they sum to zero."""
        effects = self._fitted.fit.period_effects
        periods = self._fitted.sample.periods
        return None if effects is None else pd.Series(effects.copy(), periods, name="effect")

    def _facts(self) -> dict[str, object]:
        facts = {name.title(): value for name, value in self._settings.items()}
        time_effects = "Yes" if self._fitted.spec.time_effects else "No"
        return {"Units": self.n_units, "Periods": self.t, **facts, "Time effects": time_effects}


class _Components(_Panel):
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
        return prediction.random_effects(self._fitted)


class GM_Panel_HigherOrder(_Components):
    """A panel with unit effects and SAR(R) errors, by GM and feasible GLS.

    The method is Badinger and Egger's (2008); see :ref:`method-panel`. With one matrix it is
    spreg's ``GM_KKP`` or ``GM_ErrorRE``.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        In any of the :ref:`panel layouts <panel-layouts>`.
    w : weights
        The error matrices: one, a list, or a dict of name to matrix.
    effects : {"random", "fixed"}
        Fixed effects absorb the constant.
    weighting : {"full", "partial", "initial"}
        The moments' weights: optimal under normality, one a block, or the within moments alone.
    w_lag : weights, optional
        Matrices for lags of y.
    w_lags, yend, q, slx_lags, slx_vars
        As for :class:`GM_Combo_HigherOrder`. SLX terms use ``w_lag`` if it is given, else ``w``.
    time_effects : bool
        Absorb an intercept a period; see ``period_effects``.
    unit, time : Series or array, optional
        A label a row.
    full_weights : bool, optional
        spreg's keyword: True is ``weighting="full"`` and False is ``"partial"``.
    **options
        The :ref:`shared options <shared-options>`.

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

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        effects: str = "random",
        weighting: str = "full",
        w_lag: Any = None,
        w_lags: int = 2,
        yend: Any = None,
        q: Any = None,
        time_effects: bool = False,
        unit: Any = None,
        time: Any = None,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        full_weights: bool | None = None,
        **options: Any,
    ) -> None:
        effects = choice("effects", effects, ("random", "fixed"))
        weighting = choice("weighting", weighting, ("initial", "partial", "full"))
        if full_weights is not None:
            implied = "full" if flag("full_weights", full_weights) else "partial"
            if weighting not in ("full", implied):
                raise InputError(
                    f"full_weights={full_weights} contradicts weighting={weighting!r}."
                )
            weighting = implied
        if isinstance(w_lag, list | tuple | dict) and not w_lag:
            w_lag = None
        kind = "ERROR" if w_lag is None else "LAG AND ERROR"
        self._title = f"GM SPATIAL {kind} PANEL MODEL - {effects.upper()} EFFECTS"
        self._settings = {"weighting": weighting}
        self._estimate(
            lambda design, _: fit_components(design.problem, weighting),
            {"y": y, "x": x, "yend": yend, "q": q},
            {"w": w, "w_lag": w_lag},
            options,
            {"unit": unit, "time": time},
            reports_sigma2_1=True,
            lag="" if w_lag is None else "w_lag",
            error="w",
            w_lags=w_lags,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            fixed_effects=effects == "fixed",
            time_effects=time_effects,
        )

    def _check(self, sample: Sample) -> None:
        super()._check(sample)
        if len(sample.periods) < 2:
            raise InputError(
                "Unit effects need at least two periods, and the data have one. For a "
                "cross-section, use GM_Error_HigherOrder or GM_Combo_HigherOrder."
            )


class GM_Panel_Pooled(_Panel):
    """A pooled panel with SAR errors and no unit effects, by two-step GMM and feasible GLS.

    The method is Moscone and Tosetti's (2009); see :ref:`method-pooled`.

    Parameters
    ----------
    y, x, w, time_effects, unit, time, slx_lags, slx_vars
        As for :class:`GM_Panel_HigherOrder`.
    moments : {"mixed", "innovations", "disturbances", "all"}
        The paper's equations 9-11, 3-5, 6-8, or all nine.
    **options
        The :ref:`shared options <shared-options>`.

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.panel(simulate.circle(100), 50, lam=0.5, sigma2_mu=0, seed=0)
    >>> GM_Panel_Pooled(d.y, d.x, d.w).lam.round(1)
    array([0.5])
    """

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
        **options: Any,
    ) -> None:
        moments = choice("moments", moments, ("innovations", "disturbances", "mixed", "all"))
        self._title, self._settings = "GMM SPATIAL ERROR POOLED PANEL MODEL", {"moments": moments}
        self._estimate(
            lambda design, _: fit_pooled(design.problem, moments),
            {"y": y, "x": x},
            {"w": w},
            options,
            {"unit": unit, "time": time},
            error="w",
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            time_effects=time_effects,
        )


class GM_Hierarchical_ARMA(_Components):
    """Units nested in groups, with a random effect at each level and spatial ARMA errors.

    The method is Ye, Liang, Lin and Long's (2019); see :ref:`method-hierarchical`. With one
    period, ``sigma2_v`` stands for the sum of sigma2_v and sigma2_mu.

    Parameters
    ----------
    y, x, time_effects, unit, time, slx_lags, slx_vars
        As for :class:`GM_Panel_HigherOrder`.
    w : weights
        The autoregressive matrices; ``[]`` for none.
    groups : Series, array or dict, optional
        A label a unit or a label a row.
    w_ma : weights, optional
        The moving-average matrices; the same as ``w`` by default, and ``[]`` for none.
    weighting : {"optimal", "initial"}
        The moments' weights: optimal under normality, or led by the within-time moments.
    **options
        The :ref:`shared options <shared-options>`.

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
        **options: Any,
    ) -> None:
        weighting = choice("weighting", weighting, ("optimal", "initial"))
        self._title = "GMM HIERARCHICAL PANEL MODEL WITH SPATIAL ARMA ERRORS"
        self._settings = {"weighting": weighting}
        weights = "full" if weighting == "optimal" else weighting
        self._estimate(
            lambda design, _: fit_components(design.problem, weights),
            {"y": y, "x": x},
            {"w": w, "w_ma": w_ma},
            options,
            {"unit": unit, "time": time, "groups": groups},
            error="w",
            moving="w" if w_ma is None else "w_ma",
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            time_effects=time_effects,
        )

    def _check(self, sample: Sample) -> None:
        if "w" not in sample.weights:
            raise InputError("w is required; pass w=[] for a model with no autoregressive part.")

    @cached_property
    def _diagnostics(self) -> dict[str, ChiSquareTest]:
        return {} if self._fitted.problem.moving else super()._diagnostics

    def _facts(self) -> dict[str, object]:
        labels = self._fitted.sample.group_labels
        return super()._facts() | {"Groups": 0 if labels is None else len(labels)}

    def _sections(self) -> str:
        variances = self.variances
        unit = "Unit and idiosyncratic" if self.t == 1 else "Idiosyncratic"
        levels = {"sigma2_v": unit, "sigma2_mu": "Unit", "sigma2_alpha": "Group"}
        table = pd.DataFrame({"Variance": variances, "Share": variances / variances.sum()})
        table = table.rename(levels).rename_axis("Level")[::-1]
        return summary.table("VARIANCE SHARES", table, {"Variance": ".5g", "Share": ".1%"})
