"""A model's choice of plot."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError, listing, warn
from ..inference import impacts
from ..inputs.options import between, choice, whole
from ..report import plots
from .attributes import SpregAttributes

_USES = {
    "coefficients": ("keep", "drop"),
    "decay": ("variable",),
    "residuals": ("geometry", "period"),
    "impacts": ("geometry", "variable", "by", "effect"),
    "response": ("variable", "by", "effect"),
}


class Plotting(SpregAttributes):
    """The method that draws a result, under the names that the user may have assigned."""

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
            Intervals for all but the constant, the rates and the variances; rho, lambda and theta
            over the matrices, or an estimated decay's curve and its spillover by distance; a
            map of ``u``; a map of ``unit_impacts``; or a dynamic panel's
            cumulative impacts over time.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.
        keep, drop, labels : optional
            As for :func:`etable`.
        geometry : GeoDataFrame or GeoSeries
            For maps: one row for each unit, indexed like the data or holding its ids.
        variable, by : str
            For "impacts" and "response": a row of ``impacts(by)``. By default a variable is
            followed through all its columns. For "decay": draw the coefficients of this
            variable's lags in place of rho and lambda, or its spillover in place of a shock's.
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
        kind = choice("kind", kind, _USES)
        result, alpha, label = (
            self._result,
            between("alpha", alpha, 0, 1),
            plots.labels_for(self._result, labels),
        )
        given = {"keep": keep, "drop": drop, "geometry": geometry, "variable": variable}
        given |= {"by": by, "effect": effect, "period": period}
        if idle := [n for n, value in given.items() if value is not None and n not in _USES[kind]]:
            warn(f"plot({kind!r}) does not use {listing(idle)}.")
        if kind == "coefficients":
            return plots.coefficients(result, alpha, keep, drop, label, ax, style)
        if kind == "decay" and result.sample.curves:
            name = None if variable is None else str(variable)
            by = "variable" if name in impacts.entangled(result) else "column"
            with self._working():
                return plots.fitted_decay(result, alpha, name, by, label, ax, style)
        if kind == "decay":
            return plots.decay(result, alpha, variable, label, ax, style)
        if kind == "residuals":
            values, when = plots.residuals_map(result, period)
            return plots.choropleth(
                result, values, geometry, f"Residuals of {label(self.name_y)}{when}", ax, style
            )
        variable, title = str(variable), f"of {label(str(variable))} on {label(self.name_y)}"
        by = choice(
            "by",
            by or ("variable" if variable in impacts.entangled(result) else "column"),
            impacts.ROWS,
        )
        if kind == "impacts":
            values, effect = plots.impacts_map(result, variable, by, effect)
            return plots.choropleth(
                result, values, geometry, f"{effect.title()} effect {title}", ax, style
            )
        if not result.is_dynamic:
            raise InputError(
                "This model has no lags in time, so no response. GM_Panel_Dynamic has."
            )
        table = impacts.responses(
            result, variable, by, whole("horizon", horizon, 1, impacts.LONGEST, impacts.FARTHER)
        )
        return plots.response(table, effect, alpha, f"Effect {title}", ax, style)
