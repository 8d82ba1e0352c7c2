"""The face that every model shows: thin methods on one result record."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self

import pandas as pd

from ..errors import InputError
from ..inference import dependence, forecast, hypotheses, impacts, instruments, prediction, wald
from ..inference.hypotheses import ChiSquareTest
from ..inputs.new_data import NewData
from ..inputs.options import between, choice, whole
from ..operators.matrices import Array
from ..operators.resources import reporting_memory
from ..report import describe, plots, plugin, summary
from . import storage
from .attributes import SpregAttributes
from .fitting import formula_arguments

_ASSIGNABLE = ("title", "name_y", "name_x", "name_w", "name_ds")


class Model(SpregAttributes, plugin.Maketables):
    """The members that all the classes share. It is not constructed itself.

    Examples
    --------
    >>> from spreg_higher import GM_Error_HigherOrder, simulate
    >>> d = simulate.sarar(simulate.circle(200), lam=0.4, seed=0)
    >>> isinstance(GM_Error_HigherOrder(d.y, d.x, d.w), Model)
    True
    """

    _is_panel = False

    @classmethod
    def from_formula(cls, formula: str, data: Any, w: Any = None, **options: Any) -> Self:
        """Fit from a formula.

        Parameters
        ----------
        formula : str
            In formulaic's syntax. ``[police ~ elect]`` makes police endogenous, with elect as
            its instrument, ``| area + year`` absorbs fixed effects, and in a panel ``lag(x)``
            is the unit's x in the period before.
        data : DataFrame
            From pandas, GeoPandas or Polars, with one row for each unit, or unit and period.
        w : weights
            As for the class.
        **options
            The class's other arguments. ``ids``, ``unit``, ``time``, ``groups``, ``absorb`` and
            ``cluster`` may be column names.

        Returns
        -------
        Model
            The fitted model. Its ``predict`` takes a frame like ``data``.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> data = d.x.assign(y=d.y)
        >>> GM_Lag_HigherOrder.from_formula("y ~ x1 + np.abs(x2)", data, w=d.w).name_z
        ['CONSTANT', 'x1', 'np.abs(x2)', 'W_y']
        """
        construct: Callable[..., Self] = cls
        return construct(**formula_arguments(cls, formula, data, options | {"w": w}))

    @contextmanager
    def _working(self) -> Iterator[None]:
        with (
            reporting_memory("The model", "Free some memory, and ask again."),
            self._fitted.sample.threads(),
        ):
            yield

    @property
    def params(self) -> pd.Series:
        """``betas``, labelled."""
        return pd.Series(self._fitted.estimates.copy(), self._fitted.names, name="estimate")

    @property
    def lam(self) -> Array:
        """Autoregressive coefficients of the errors, one for each matrix."""
        return self._fitted.fit.lam.copy()

    @property
    def theta(self) -> Array:
        """Moving-average coefficients of the errors, one for each matrix."""
        return self._fitted.fit.theta.copy()

    @property
    def variances(self) -> pd.Series:
        """Those of sigma2_v, sigma2_1, sigma2_mu and sigma2_alpha that the model has."""
        fitted, values = self._fitted, {"sigma2_v": self.sig2}
        if fitted.spec.random_effects:
            values["sigma2_1"] = self.sig2 + fitted.mean_periods * fitted.fit.variances["sigma2_mu"]
        return pd.Series(values | fitted.fit.variances, name="variance")

    @property
    def index(self) -> pd.Index:
        """Labels of the rows in ``y``, ``u``, ``predy`` and the like."""
        return self._fitted.index.copy()

    @property
    def df_resid(self) -> int:
        """The rows less the regressors and the fixed effects."""
        return self._fitted.degrees_of_freedom

    @property
    def r2_within(self) -> float | None:
        """Squared correlation of y and its fit, both free of the fixed effects; None without any."""
        return describe.within_r2(self._fitted)

    @property
    def j_test(self) -> ChiSquareTest | None:
        """The overidentification test; None without optimal weights or spare moments."""
        return hypotheses.j_test(self._fitted)

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """``partial_r2`` and ``conditional_f`` of each endogenous regressor; None without any."""
        return instruments.first_stage(self._fitted)

    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the estimated fixed effects.

        Returns
        -------
        dict of pandas.Series
            One Series for each set of effects, by its name. The units' effects, or else the set
            with the most levels, carry the overall level, and each other set averages zero.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> data = d.x.assign(y=d.y, area=d.x.index // 20)
        >>> model = GM_Lag_HigherOrder.from_formula("y ~ x1 + x2 | area", data, w=d.w)
        >>> len(model.fixed_effects()["area"])
        10
        """
        return prediction.fixed_effects(self._fitted)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            One row for each parameter.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> list(GM_Lag_HigherOrder(d.y, d.x, w=d.w).tidy())
        ['estimate', 'std_err', 'z', 'pvalue', 'lower', 'upper']
        """
        return self._fitted.table(between("alpha", alpha, 0, 1))

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"wald", "ar"}
            From the standard errors, or by inverting :meth:`anderson_rubin`. The second holds
            however weak the instruments are, and has rows for the endogenous regressors only.
            Its ends may be infinite, and are NaN if the test rejects every value.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, with one row for each parameter.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> list(GM_Lag_HigherOrder(d.y, d.x, w=d.w).conf_int(0.1, "ar").index)
        ['W_y']
        """
        if choice("method", method, ("wald", "ar")) == "wald":
            return self.tidy(alpha)[["lower", "upper"]]
        with self._working():
            return instruments.weak_intervals(self._fitted, between("alpha", alpha, 0, 1))

    def wald_test(self, hypothesis: Any, q: Any = None) -> ChiSquareTest:
        """Test linear restrictions on the parameters.

        Parameters
        ----------
        hypothesis : str, array or tuple
            Equations in the parameters' names, separated by commas. ``rho_1`` or ``rho_road``
            may stand for the lags of y, and a term such as ``C(district)`` for all its columns.
            Or the matrix R of ``R @ betas = q``, or ``(R, q)``.
        q : array, optional
            The right-hand side for a matrix; zeros by default.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> from spreg_higher import GM_Combo_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(900, [2, 4]), [0.3, 0], [0.3, 0], seed=0)
        >>> GM_Combo_HigherOrder(d.y, d.x, w=d.w).wald_test("rho_2 = lambda_2 = 0").df
        2
        """
        return wald.wald_test(self._fitted, hypothesis, q)

    def anderson_rubin(self, values: Any) -> ChiSquareTest:
        """Test the endogenous regressors' coefficients, however weak the instruments are.

        Parameters
        ----------
        values : float or list of float
            One value for each of ``name_yend``: any other endogenous regressors, then rho.

        Returns
        -------
        ChiSquareTest

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> GM_Lag_HigherOrder(d.y, d.x, w=d.w).anderson_rubin(0).pvalue < 0.01
        True
        """
        with self._working():
            return instruments.anderson_rubin(self._fitted, values)

    @cached_property
    def _impacts(self) -> dict[tuple[str, str | int], pd.DataFrame]:
        return {}

    def impacts(self, by: str = "column", horizon: str | int = "short") -> pd.DataFrame:
        """Return the average effects on y of a unit rise in each regressor.

        Parameters
        ----------
        by : {"column", "variable"}
            One row for each column of the model, or for each variable of the data. The second
            is the average derivative through the formula's squares, products, splines and logs.
        horizon : {"short", "long"} or int
            In a dynamic panel: the effect in the same period, at the new equilibrium, or so
            many periods after a lasting rise. Zero periods is the short run.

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
        by = choice("by", by, ("column", "variable"))
        horizon = (
            choice("horizon", horizon, ("short", "long"))
            if isinstance(horizon, str)
            else whole("horizon", horizon, 0)
        )
        if horizon != "short" and not self._fitted.spec.time_lags:
            raise InputError("This model has no lags in time, so no horizon. GM_Panel_Dynamic has.")
        key = by, horizon or "short"
        if key not in self._impacts:
            with self._working():
                self._impacts[key] = impacts.average_impacts(self._fitted, *key)
        if by == "column":
            impacts.warn_of_entangled(self._fitted)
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
            return impacts.unit_impacts(
                self._fitted, str(variable), choice("by", by, ("column", "variable"))
            )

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
                self._fitted, str(variable), units, size, choice("by", by, ("column", "variable"))
            )

    def predict(
        self,
        x: Any = None,
        kind: str = "reduced",
        *,
        yend: Any = None,
        absorb: Any = None,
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
            ``from_formula``, ``x`` is a frame like ``data``.
        kind : {"reduced", "trend", "blup"}
            "trend" is X beta with any fixed effects; "reduced" passes it through the spatial
            multiplier; "blup" adds what all other rows' outcomes say about each row's error.
        absorb : Series or DataFrame, optional
            The rows' labels for the absorbed effects, unless they are columns of ``x``.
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
        kind, fitted = choice("kind", kind, ("reduced", "trend", "blup")), self._fitted
        align = choice("align", align, ("auto", "ids", "position"))
        data, weights = (
            NewData(fitted.sample, fitted.recipe, x, yend, absorb, align),
            {"w": w, "w_error": w_error, "w_slx": w_slx},
        )
        with self._working():
            if not (fitted.spec.time_lags and forecast.is_future(fitted, data)):
                return prediction.predict_rows(fitted, kind, data, weights)
            if kind == "trend" or any(matrices is not None for matrices in weights.values()):
                raise InputError(
                    "A forecast is of the reduced form, with the last period's weights."
                )
            return forecast.forecast(fitted, data)

    def plot(
        self,
        kind: str = "coefficients",
        *,
        ax: Any = None,
        keep: Any = None,
        drop: Any = None,
        labels: Mapping[str, str] | None = None,
        geometry: Any = None,
        variable: str | None = None,
        by: str | None = None,
        effect: str | None = None,
        period: Any = None,
        horizon: int = 10,
        alpha: float = 0.05,
        **style: Any,
    ) -> Any:
        """Draw the result. Needs matplotlib.

        Parameters
        ----------
        kind : {"coefficients", "decay", "residuals", "impacts", "response"}
            Intervals for all but the constant and the variances; rho, lambda and theta over
            the matrices; a map of ``u``; a map of ``unit_impacts``; or a dynamic panel's
            cumulative impacts over time.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        keep, drop, labels : optional
            As for :func:`etable`.
        geometry : GeoDataFrame or GeoSeries
            For maps: one row for each unit, indexed like the data or holding its ids.
        variable, by : str
            For "impacts" and "response": a row of ``impacts(by)``. By default a variable is
            followed through all its columns.
        effect : {"direct", "indirect", "total", "outgoing"}, optional
            By default a map shows the total effect, or the outgoing one if the total is the same
            everywhere, as it is with row-standardised weights.
        period : optional
            For a panel's residuals: the period, the last by default.
        horizon : int
            For "response": the number of periods.
        alpha : float
            One minus the coverage of the intervals.
        **style
            Passed to matplotlib or to ``GeoDataFrame.plot``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from spreg_higher import GM_Combo_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(900, [2, 4]), [0.3, 0.1], [0.3, 0.1], seed=0)
        >>> GM_Combo_HigherOrder(d.y, d.x, w=d.w).plot("decay").get_xlabel()
        'Weights matrix'
        """
        kind = choice("kind", kind, ("coefficients", "decay", "residuals", "impacts", "response"))
        fitted, alpha, label = (
            self._fitted,
            between("alpha", alpha, 0, 1),
            plots.labels_for(self._fitted, labels),
        )
        if kind == "coefficients":
            return plots.coefficients(fitted, alpha, keep, drop, label, ax, style)
        if kind == "decay":
            return plots.decay(fitted, alpha, label, ax, style)
        if kind == "residuals":
            values, when = plots.residuals_map(fitted, period)
            return plots.choropleth(
                fitted, values, geometry, f"Residuals of {label(self.name_y)}{when}", ax, style
            )
        variable, title = str(variable), f"of {label(str(variable))} on {label(self.name_y)}"
        by = choice(
            "by",
            by or ("variable" if variable in impacts.entangled(fitted) else "column"),
            ("column", "variable"),
        )
        if kind == "impacts":
            values, effect = plots.impacts_map(fitted, variable, by, effect)
            return plots.choropleth(
                fitted, values, geometry, f"{effect.title()} effect {title}", ax, style
            )
        if not fitted.spec.time_lags:
            raise InputError(
                "This model has no lags in time, so no response. GM_Panel_Dynamic has."
            )
        table = impacts.responses(fitted, variable, by, whole("horizon", horizon, 1))
        return plots.response(table, effect, alpha, f"Effect {title}", ax, style)

    # The report. A class adds to it through these four.

    def _facts(self) -> dict[str, object]:
        return {}

    def _tests(self) -> dict[str, ChiSquareTest]:
        return {} if self.j_test is None else {"Overidentification (J)": self.j_test}

    def _sections(self) -> str:
        return ""

    @cached_property
    def _diagnostics(self) -> dict[str, ChiSquareTest]:
        """The tests that ``spat_diag`` asks for."""
        fitted = self._fitted
        matrices = fitted.lags or fitted.weights("error").matrices or fitted.weights("slx").matrices
        if not matrices or fitted.weights("moving") or fitted.spec.time_lags:
            return {}
        return {"Moran test of residuals": dependence.residual_test(fitted, matrices)}

    @property
    def other_top(self) -> str:
        """The last lines of the summary's header."""
        return summary.header(
            self._fitted, self.pr2, self.pr2_e if self._fitted.lags else None, self._facts()
        )

    @cached_property
    def summary(self) -> str:
        """The report, in spreg's layout; with ``latex=True`` its table is LaTeX."""
        with self._working():
            diagnostics = self._diagnostics if self._fitted.options.spat_diag else {}
            names = (self.title, self.name_y, self.name_ds, self.name_w)
            face = summary.Face(
                *map(str, names), self.other_top, self._tests(), diagnostics, self._sections()
            )  # type: ignore[call-arg]
            return summary.summary(self._fitted, face)

    def _repr_html_(self) -> str:
        return summary.notebook(self._fitted, type(self).__name__, self.name_y, self._tests())

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.name_y}: n={self.n:,}, {len(self.betas)} parameters>"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ASSIGNABLE:
            vars(self).pop("summary", None)  # it will be written again, with the new name
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        own = {
            n: v for n, v in vars(self).items() if n in _ASSIGNABLE or not hasattr(type(self), n)
        }
        return storage.flatten(own.pop("_fitted"), own)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._fitted, own = storage.restore(stored)
        vars(self).update(own)
