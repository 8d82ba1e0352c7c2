"""The methods of a result: thin, over ``inference`` and ``report``."""

import inspect
from functools import cached_property
from typing import Any

import pandas as pd
from scipy.special import ndtri

from ..errors import InputError, listing
from ..inference import hypotheses, impacts, prediction
from ..inputs import new_data
from ..inputs.formula import apply_recipe
from ..inputs.options import between, choice
from ..report import plots
from .attributes import Attributes


def caller_names() -> dict[str, Any]:
    """Return the variables of whoever called the calling method, for a formula to use."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame.f_back if frame else None
    return {**frame.f_globals, **frame.f_locals} if frame else {}


class Analysis(Attributes):
    """Questions that can be put to any fitted model."""

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, a row a parameter.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> GM_Lag_HigherOrder(d.y, d.x, w=d.w).conf_int(0.1).shape
        (4, 2)
        """
        margin = ndtri(1 - between("alpha", alpha, 0, 1) / 2) * self._fitted.std_err
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row a parameter.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> list(GM_Lag_HigherOrder(d.y, d.x, w=d.w).tidy())
        ['estimate', 'std_err', 'z', 'pvalue', 'lower', 'upper']
        """
        (z, p), intervals = zip(*self.z_stat), self.conf_int(alpha)
        columns = {"estimate": self.params, "std_err": self._fitted.std_err, "z": z, "pvalue": p}
        return pd.DataFrame(columns | dict(intervals.items()))

    def wald_test(self, hypothesis: Any, q: Any = None) -> hypotheses.ChiSquareTest:
        """Test linear restrictions on the parameters.

        Parameters
        ----------
        hypothesis : str, array or tuple
            Equations in the parameters' names, separated by commas; ``rho_1`` or ``rho_road``
            may stand for the lags of y. Or the matrix R of ``R @ betas = q``, or ``(R, q)``.
        q : array, optional
            The right-hand side for a matrix; zeros by default.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> from spreg_higher import GM_Combo_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(400, [2, 4]), [0.3, 0], [0.3, 0], seed=0)
        >>> GM_Combo_HigherOrder(d.y, d.x, w=d.w).wald_test("rho_2 = lambda_2 = 0").df
        2
        """
        return hypotheses.wald_test(self._fitted, hypothesis, q)

    @cached_property
    def _impacts(self) -> pd.DataFrame:
        with self._fitted.sample.threads():
            return impacts.average_impacts(self._fitted)

    def impacts(self) -> pd.DataFrame:
        """Return the average effects on y of a unit rise in each variable.

        Returns
        -------
        pandas.DataFrame
            A row a variable: ``direct``, ``indirect`` and ``total``, each also with ``_se``
            (by the delta method) and ``_p``.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> list(GM_Lag_HigherOrder(d.y, d.x, w=d.w).impacts().index)
        ['x1', 'x2']
        """
        return self._impacts.copy()

    def unit_impacts(self, variable: str) -> pd.DataFrame:
        """Return each unit's effects of a unit rise in one variable.

        Parameters
        ----------
        variable : str
            A row of ``impacts()``.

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
        return impacts.unit_impacts(self._fitted, str(variable))

    def spillover(self, variable: str, units: Any, size: Any = 1.0) -> pd.Series:
        """Return the change in every unit's y after a shock to one variable in chosen units.

        Parameters
        ----------
        variable : str
            A row of ``impacts()``.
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
        return impacts.spillover(self._fitted, str(variable), units, size)

    def predict(
        self,
        x: Any = None,
        kind: str = "reduced",
        *,
        yend: Any = None,
        w: Any = None,
        w_error: Any = None,
        align: str = "auto",
    ) -> pd.Series:
        """Predict y for the fitted rows, for changed regressors, or for new units.

        Parameters
        ----------
        x, yend : DataFrame or array, optional
            Changed values for the fitted rows or, with ``w``, those of the new units. A frame's
            columns are picked by name. After ``from_formula``, ``x`` is a frame like ``data``.
        kind : {"reduced", "trend", "blup"}
            "trend" is X beta; "reduced" passes it through the spatial multiplier; "blup" adds
            what the observed outcomes of all other rows say about each row's error.
        w, w_error : weights, optional
            For new units in a cross-section: the fitted matrices, rebuilt to cover old and new
            units. Index the new rows by their ids in these, or put them last.
        align : {"auto", "ids", "position"}
            As for the fit.

        Returns
        -------
        pandas.Series
            A value a row, in the order of ``x`` if that has an index.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> model = GM_Lag_HigherOrder(d.y, d.x, w=d.w)
        >>> gain = model.predict(d.x.assign(x1=d.x.x1 + 1)) - model.predict()
        >>> bool(abs(gain.mean() - model.impacts().total["x1"]) < 1e-8)
        True
        """
        kind = choice("kind", kind, ("reduced", "trend", "blup"))
        align = choice("align", align, ("auto", "ids", "position"))
        fitted, sample = self._fitted, self._fitted.sample
        given = {role: data for role, data in (("x", x), ("yend", yend)) if data is not None}
        if fitted.recipes and isinstance(x, pd.DataFrame):
            names = caller_names()
            for role, recipe in fitted.recipes.items():
                if role == "x" or yend is None:
                    given[role] = apply_recipe(recipe, x, names)
                    for key in (key for key in sample.keys if key in x and key not in given[role]):
                        given[role][key] = x[key].array  # so that rows are matched by them
        if w is None and w_error is None:
            changed, order, labels = new_data.read_changed(given, sample, align)
            values = prediction.predict(fitted, kind, changed).ravel()[order]
            return pd.Series(values, labels, name=self.name_y)
        if fitted.fit.variances:
            raise InputError("New units can be predicted by the cross-section classes only.")
        if w_error is not None and "w_error" not in sample.weights:
            raise InputError("The model was fitted without w_error; pass w alone.")
        joint, new, labels = new_data.read_joint(given, {"w": w, "w_error": w_error}, sample, align)
        return pd.Series(prediction.predict_new(fitted, kind, joint, new), labels, name=self.name_y)

    def plot(
        self,
        kind: str = "coefficients",
        *,
        ax: Any = None,
        geometry: Any = None,
        variable: str | None = None,
        effect: str = "total",
        period: Any = None,
        alpha: float = 0.05,
        **style: Any,
    ) -> Any:
        """Draw the result. Needs matplotlib.

        Parameters
        ----------
        kind : {"coefficients", "decay", "residuals", "impacts"}
            Intervals for all but the constant and the variances; rho, lambda and theta over
            the matrices; a map of ``u``; or a map of ``unit_impacts``.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        geometry : GeoDataFrame or GeoSeries
            For maps: a row a unit, indexed like the data.
        variable, effect : str
            For "impacts": the variable, and the column of ``unit_impacts``.
        period : optional
            For a panel's residuals: the period, the last by default.
        alpha : float
            One minus the coverage of the intervals.
        **style
            Passed to ``errorbar`` or to ``GeoDataFrame.plot``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from spreg_higher import GM_Combo_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(400, [2, 4]), [0.3, 0.1], [0.3, 0.1], seed=0)
        >>> GM_Combo_HigherOrder(d.y, d.x, w=d.w).plot("decay").get_xlabel()
        'Weights matrix'
        """
        kind = choice("kind", kind, ("coefficients", "decay", "residuals", "impacts"))
        fitted, table = self._fitted, self.tidy(alpha)
        if kind == "coefficients":
            shown = table.iloc[: len(table) - len(fitted.fit.variances)]
            return plots.coefficients(
                shown.drop("CONSTANT", errors="ignore"), 1 - alpha, ax, **style
            )
        if kind == "decay":
            series = {
                name: table.iloc[fitted.places[part]].set_axis(list(weights.keys or [1]))
                for part, name in (("lag", "rho"), ("error", "lambda"), ("moving", "theta"))
                if (weights := fitted.weights(part))
            }
            return plots.decay(series, 1 - alpha, ax, **style)
        if kind == "impacts":
            effects = self.unit_impacts(str(variable))
            effect = choice("effect", effect, list(effects))
            title = f"{effect.title()} effect of {variable} on {self.name_y}"
            return plots.choropleth(effects[effect], fitted.sample, geometry, title, ax, **style)
        periods = fitted.sample.periods
        place = -1 if period is None else periods.get_indexer([period])[0]
        if period is not None and place < 0:
            raise InputError(f"period must be one of {listing(periods)}; got {period!r}.")
        residuals = fitted.sample.by_unit({"u": fitted.fit.residuals[:, place]})["u"]
        title = f"Residuals of {self.name_y}" + f", {periods[place]}" * (len(periods) > 1)
        return plots.choropleth(residuals, fitted.sample, geometry, title, ax, **style)
