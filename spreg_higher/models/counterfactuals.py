"""What a model says of other values of its regressors: impacts and predictions."""

from functools import cached_property
from typing import Any

import pandas as pd

from ..errors import InputError
from ..inference import forecast, impacts, prediction
from ..inputs.new_data import NewData
from ..inputs.options import choice, whole
from .mixin import ResultMixin


class Counterfactuals(ResultMixin):
    """The methods that pass a change in x through the model."""

    @cached_property
    def _impacts(self) -> dict[tuple[str, str | int, str], pd.DataFrame]:
        return {}

    def impacts(
        self, by: str = "column", horizon: str | int = "short", *, regimes: str | None = None
    ) -> pd.DataFrame:
        """Return the average effects on y of a unit rise in each regressor.

        Parameters
        ----------
        by : {"column", "variable", "auto"}
            One row for each column of the model, or for each variable of the data. The second
            is the average derivative through the formula's squares, products, splines and logs.
            "auto" takes it for a variable that has several columns, and keeps the other columns,
            so that the row of a log is still an elasticity.
        horizon : {"short", "long"} or int
            In a dynamic panel: the effect in the same period, at the new equilibrium, or so
            many periods after a lasting rise. Zero is the short run, and the most is 10,000.
        regimes : {"each", "between", "pooled"}, optional
            In a model with regimes, a row is by default the average effect on one regime's units
            of a rise in all the units. "between" splits that by the regime in which x rises, with
            the index ``variable``, ``from`` and ``to``. "pooled" averages over all the units.

        Returns
        -------
        pandas.DataFrame
            ``direct``, ``indirect`` and ``total``, each also with ``_se`` (by the delta method)
            and ``_p``.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> data = d.x.assign(y=d.y)
        >>> model = GM_Lag_HigherOrder.from_formula("y ~ x1 * x2", data, w=d.w)
        >>> list(model.impacts(by="variable").index)
        ['x1', 'x2']
        """
        by = choice("by", by, impacts.ROWS)
        if isinstance(horizon, list | tuple):
            raise InputError('impacts takes one horizon. etable(what="impacts") takes a list.')
        horizon = (
            choice("horizon", horizon, ("short", "long"))
            if isinstance(horizon, str)
            else whole("horizon", horizon, 0, impacts.LONGEST, impacts.FARTHER)
        )
        if horizon != "short" and not self._result.is_dynamic:
            raise InputError("This model has no lags in time, so no horizon. GM_Panel_Dynamic has.")
        if regimes is not None and self._result.assembly.regimes is None:
            raise InputError("This model has no regimes. Fit it with regimes=, or leave that out.")
        view = choice("regimes", regimes or "each", ("each", "between", "pooled"))
        key = by, horizon or "short", view
        if key not in self._impacts:
            with self._working():
                self._impacts[key] = impacts.average_impacts(self._result, *key)
        if by == "column":
            impacts.warn_of_entangled(self._result)
        impacts.warn_of_hand_made(self._result)
        return self._impacts[key].copy()

    def unit_impacts(self, variable: str, by: str = "column") -> pd.DataFrame:
        """Return each unit's effects of a unit rise in one regressor, in the same period.

        Parameters
        ----------
        variable, by : str
            A row of ``impacts(by)``.

        Returns
        -------
        pandas.DataFrame
            Indexed like the data, so that it joins to the map. ``direct`` is the effect on a
            unit of its own rise, ``indirect`` that of a rise in all other units, ``total``
            their sum, and ``outgoing`` the summed effect of its rise on all other units.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> GM_Lag_HigherOrder(d.y, d.x, w=d.w).unit_impacts("x1").shape
        (200, 4)
        """
        with self._working():
            return impacts.unit_impacts(self._result, str(variable), choice("by", by, impacts.ROWS))

    def spillover(
        self, variable: str, units: Any, size: Any = 1.0, by: str = "column"
    ) -> pd.Series:
        """Return the change in every unit's y after a shock to one regressor in chosen units.

        Parameters
        ----------
        variable, by : str
            A row of ``impacts(by)``. Through a formula's curves the result is the derivative
            times ``size``; for a large shock, compare two predictions.
        units : label or list of labels
            The units that are shocked.
        size : float, array or Series
            The change in the variable, for all of those units or for each.

        Returns
        -------
        pandas.Series
            Indexed like the data.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> int(GM_Lag_HigherOrder(d.y, d.x, w=d.w).spillover("x1", [7]).idxmax())
        7
        """
        with self._working():
            return impacts.spillover(
                self._result, str(variable), units, size, choice("by", by, impacts.ROWS)
            )

    def predict(
        self,
        x: Any = None,
        kind: str = "reduced",
        *,
        yend: Any = None,
        absorb: Any = None,
        regimes: Any = None,
        case_weights: Any = None,
        w: Any = None,
        w_error: Any = None,
        w_slx: Any = None,
        align: str = "auto",
    ) -> pd.Series:
        """Predict y for the fitted rows, for changed regressors, for new units, or for new periods.

        Parameters
        ----------
        x, yend : DataFrame or array, optional
            Changed values for the fitted rows, those of new units, or in a dynamic panel those
            of the periods after the last. A frame's columns are picked by name. After
            ``from_formula``, ``x`` is a frame like ``data``. In the fitted periods of a dynamic
            panel, past y keeps its observed values, so a change shows only its short-run effect.
        kind : {"reduced", "trend", "blup"}
            "trend" is X beta with any fixed effects; "reduced" passes it through the spatial
            multiplier; "blup" adds what all other rows' outcomes say about each row's error.
        absorb : Series or DataFrame, optional
            The rows' labels for the absorbed effects, unless they are columns of ``x``.
        regimes, case_weights : Series or array, optional
            Those of new units, unless they are columns of ``x``. Only "blup" needs the weights.
            Fitted rows keep their own.
        w, w_error, w_slx : weights, optional
            For new units in a cross-section: the fitted matrices, rebuilt to cover old and new
            units. Index the new rows by their ids in these, or put them last.
        align : {"auto", "ids", "position"}
            As for the fit.

        Returns
        -------
        pandas.Series
            One value for each row, in the order of ``x`` if that has an index.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> model = GM_Lag_HigherOrder(d.y, d.x, w=d.w)
        >>> gain = model.predict(d.x.assign(x1=d.x.x1 + 1)) - model.predict()
        >>> bool(abs(gain.mean() - model.impacts().total["x1"]) < 1e-8)
        True
        """
        kind, result = choice("kind", kind, ("reduced", "trend", "blup")), self._result
        align = choice("align", align, ("auto", "ids", "position"))
        data, weights = (
            NewData(result.sample, result.recipe, x, yend, absorb, align, regimes, case_weights),
            {"w": w, "w_error": w_error, "w_slx": w_slx},
        )
        with self._working():
            if not (result.is_dynamic and forecast.is_future(result, data)):
                return prediction.predict_rows(result, kind, data, weights)
            if kind == "trend" or any(matrices is not None for matrices in weights.values()):
                raise InputError(
                    "A forecast is of the reduced form, with the last period's weights."
                )
            return forecast.forecast(result, data)
