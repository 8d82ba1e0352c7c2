"""Plots. matplotlib is an extra, so it is imported only when one is drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..errors import InputError, listing, warn
from ..inference import impacts, reach
from ..inference.parameters import PROCESSES, Parameter
from ..inference.result import Result
from ..inputs import naming
from ..inputs.options import choice
from ..inputs.rows.labels import counts, locate
from ..inputs.rows.order_checks import are_scattered
from ..inputs.weights import each_matrix
from ..operators.matrices import Array
from . import describe
from .row_labels import Labels, choose, require_rows

_CLIPPED = 2  # percent of the values, at each end of a colour scale


def _axes(ax: Any, height: float | None = None) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    size = None if height is None else (6.4, height)
    return pyplot.subplots(layout="constrained", figsize=size)[1]


def _plain(label: object) -> str:
    return str(label).replace("$", r"\$")  # a pair of dollars would start mathtext


def _bars(table: pd.DataFrame) -> Any:
    return np.abs(table[["lower", "upper"]].to_numpy().T - table["estimate"].to_numpy())


def labels_for(result: Result, labels: Mapping[str, str] | None) -> Labels:
    symbols, variables = describe.symbols(result) if labels else {}, result.sample.names["y"]
    names = [*variables, *result.parameters.names]
    return Labels(labels, describe.prefixes(result), symbols, names, describe.regimes(result))


def coefficients(
    result: Result,
    alpha: float,
    keep: Any,
    drop: Any,
    label: Labels,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    """Draw estimates with their intervals, the first at the top."""
    names = choose(
        {result.parameters[i].name: result.parameters[i].term for i in result.listed},
        describe.prefixes(result),
        describe.regimes(result),
        keep,
        drop,
    )
    if keep is None:
        hidden = result.parameters.names_of("constant", "rate", "variance")
        names = [name for name in names if name not in hidden]
    table = result.table(alpha).loc[require_rows(names)]
    ax, places = _axes(ax, max(1 + 0.25 * len(names), 2)), -np.arange(len(table))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.errorbar(table["estimate"], places, xerr=_bars(table), **{"fmt": "o", "capsize": 3} | style)
    ax.set_yticks(places, [_plain(label(name)) for name in names])
    ax.set(xlabel=f"Estimate with {100 * (1 - alpha):g}% interval", ylim=(0.4 - len(names), 0.6))
    return ax


def _series(
    result: Result, alpha: float, rows: list[tuple[str, Parameter]]
) -> dict[str, pd.DataFrame]:
    """Index coefficients by their matrices, with a series for each name and regime."""
    regimes, table = result.assembly.regimes, result.table(alpha)
    found: dict[str, dict[Any, str]] = {}
    for name, row in rows:
        if regimes is not None and row.regime is not None:
            name = f"{name}, {_plain(regimes.names[row.regime])}"
        keys = result.assembly.given(row.role).keys or [1]
        found.setdefault(name, {})[keys[row.matrix or 0]] = row.name
    return {name: table.loc[list(own.values())].set_axis(list(own)) for name, own in found.items()}


def _processes(result: Result, alpha: float) -> dict[str, pd.DataFrame]:
    rows = [(rf"$\{name}$", role) for role, name in PROCESSES.items()]
    series = _series(
        result, alpha, [(n, p) for n, role in rows for p in result.parameters if p.role == role]
    )
    if not series:
        hint = " For the lags of x, pass variable=." if result.parameters.count("slx") else ""
        raise InputError(f"This model has no rho, lambda or theta to draw.{hint}")
    return series


def _lags_of(result: Result, alpha: float, variable: str, label: Labels) -> dict[str, pd.DataFrame]:
    """Return the coefficients of one variable's lags, a series for each power of the matrices."""
    parameters = result.parameters
    lagged = list(dict.fromkeys(str(parameters[i].variable) for i in parameters.places("slx")))
    if not lagged:
        raise InputError(
            "This model has no lags of x to draw. Leave out variable, or pass slx_lags."
        )
    if len(found := naming.find(variable, lagged, lagged)) != 1:
        raise InputError(f"variable must be one of {listing(lagged)}; got {variable!r}.")
    name, rows = _plain(label(lagged[found[0]])), []
    for row in (p for p in parameters if p.role == "slx" and p.variable == lagged[found[0]]):
        power = len(row.word) - (row.regime is not None)
        rows.append((name if power == 1 else f"{name}, power {power}", row))
    return _series(result, alpha, rows)


def decay(
    result: Result, alpha: float, variable: Any, label: Labels, ax: Any, style: dict[str, Any]
) -> Any:
    """Draw over the matrices each process's coefficients, or those of one variable's lags."""
    if variable is None:
        series = _processes(result, alpha)
    else:
        series = _lags_of(result, alpha, str(variable), label)
    ax = _axes(ax)
    bands = list(dict.fromkeys(band for table in series.values() for band in table.index))
    ax.axhline(0, color="0.6", linewidth=0.8)
    for i, (name, table) in enumerate(series.items()):
        shift = 0.08 * (i - (len(series) - 1) / 2)
        places = np.array([bands.index(band) for band in table.index]) + shift
        options = {"fmt": "os^"[i % 3] + "-", "capsize": 3, "label": name} | style
        ax.errorbar(places, table["estimate"], yerr=_bars(table), **options)
    ax.set_xticks(range(len(bands)), [_plain(label(str(band))) for band in bands])
    ax.set(xlabel="Weights matrix", ylabel=f"Estimate with {100 * (1 - alpha):g}% interval")
    ax.set_xlim(-0.5, len(bands) - 0.5)
    ax.legend()
    return ax


def fitted_decay(
    result: Result,
    alpha: float,
    variable: str | None,
    by: str,
    label: Labels,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    """Draw each estimated curve with its band, and on a second axis the spillover by distance."""
    curves, places = result.sample.curves, result.parameters.places("rate")
    if len({curve.decay.unit for curve in curves}) > 1:
        raise InputError("The decays measure distance in different units. Build them with one.")
    ax = _axes(ax)
    for curve, place in zip(curves, places):
        table = reach.fitted_curve(curve, result.std_err[place], alpha)
        name = _plain(label(result.parameters.names[place]))
        (line,) = ax.plot(table.index, table["estimate"], **{"label": name} | style)
        ax.fill_between(
            table.index, table["lower"], table["upper"], color=line.get_color(), alpha=0.2, lw=0
        )
    unit = f" ({curves[0].decay.unit})" if curves[0].decay.unit else ""
    band = f"Relative weight with {100 * (1 - alpha):g}% band"
    ax.set(xlabel=f"Distance{unit}", ylabel=band, ylim=(0, 1.05))
    if variable is None and not result.parameters.count("lag", "error"):
        variable = result.parameters[result.parameters.places("slx")[0]].variable
    felt = reach.spillovers(result, curves[0], variable, by, max(map(reach.links_reach, curves)))
    cause = "a shock" if variable is None else _plain(label(variable))
    right = ax.twinx()
    right.plot(felt.index, felt, "o", color="0.25", markersize=4, label="Spillover (right axis)")
    right.set_ylabel(f"Effect of {cause} on one other unit")
    low, high = min(felt.min(), 0), max(felt.max(), 0)
    if high > low:
        right.set_ylim(1.05 * low, 1.05 * high)
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], *right.get_lines()])
    return ax


def response(
    table: pd.DataFrame,
    effect: str | None,
    alpha: float,
    title: str,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    """Draw cumulative impacts over the periods since a lasting rise."""
    effects = ("direct", "indirect", "total")
    ax = _axes(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    for name in effects if effect is None else [choice("effect", effect, effects)]:
        margin = ndtri(1 - alpha / 2) * table[f"{name}_se"]
        (line,) = ax.plot(
            table.index,
            table[name],
            **{"marker": "o", "markersize": 3, "label": name.title()} | style,
        )
        ax.fill_between(
            table.index,
            table[name] - margin,
            table[name] + margin,
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    ax.set(
        xlabel="Periods after a lasting rise",
        ylabel=f"Effect with {100 * (1 - alpha):g}% interval",
        title=_plain(title),
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def _is_flat(values: pd.Series) -> bool:
    low, high = np.percentile(values, [_CLIPPED, 100 - _CLIPPED])
    return high - low <= 1e-6 * values.abs().max()


def impacts_map(
    result: Result, variable: str, by: str, effect: str | None
) -> tuple[pd.Series, str]:
    """Return an effect for each unit; by default the first that varies over the map."""
    table = impacts.unit_impacts(result, variable, by)
    if effect is None:
        effect = next(
            (e for e in ("total", "outgoing", "direct") if not _is_flat(table[e])), "total"
        )
    effect = choice("effect", effect, list(table))
    return table[effect], effect


def residuals_map(result: Result, period: Any) -> tuple[pd.Series, str]:
    roster = result.sample.roster
    periods, (units, times) = roster.periods, roster.cells
    if period is None and not roster.calendar.is_ordered:
        raise InputError(
            "The labels do not say which period is the last. Pass period=, one of "
            f"{listing(periods)}."
        )
    place = len(periods) - 1 if period is None else periods.get_indexer([period])[0]
    place = locate(pd.Index([period]), periods)[0] if place < 0 else place
    shown = slice(None) if result.shown is None else result.shown
    if place < 0 or not (times[shown] == place).any():
        raise InputError(
            f"period must be one of {listing(periods[np.unique(times[shown])])}; got {period!r}."
        )
    values, is_then = np.full(len(roster.units), np.nan), times[shown] == place
    values[units[shown][is_then]] = result.seen(result.residuals)[is_then]
    return roster.by_unit({"u": values})["u"], f", {periods[place]}" * (len(periods) > 1)


def _outline_regimes(result: Result, geometry: Any, ax: Any) -> None:
    """Draw the regimes' borders on a map of polygons, unless units change their regime."""
    regimes, roster = result.assembly.regimes, result.sample.roster
    if regimes is None or not (geometry.geometry.geom_type.str.endswith("Polygon")).all():
        return
    codes = np.empty(len(roster.units), int)
    codes[roster.cells[0]] = regimes.groups.codes
    if (codes[roster.cells[0]] == regimes.groups.codes).all():
        shapes = geometry.geometry.iloc[roster.find_shapes(geometry)].make_valid().to_frame()
        borders = shapes.dissolve(codes[roster.listed]).boundary
        borders.plot(ax=ax, color="black", linewidth=1.1)


def choropleth(
    result: Result, values: pd.Series, geometry: Any, title: str, ax: Any, style: dict[str, Any]
) -> Any:
    """Map one value for each unit. The scale leaves out the extremes, and for values of both
    signs it is centred on zero."""
    if not hasattr(geometry, "geometry"):
        raise InputError(
            "A map needs geometry=: a GeoDataFrame or GeoSeries with a row for each unit."
        )
    frame, known = geometry.geometry.to_frame(), values.dropna()
    column = np.full(len(frame), np.nan)
    column[_shapes(result, geometry)] = values.to_numpy()

    low, high = np.percentile(known, [_CLIPPED, 100 - _CLIPPED])
    options: dict[str, Any] = {
        "legend": True,
        "cmap": "viridis",
        "markersize": np.clip(2e4 / len(frame), 1, 40),
    }
    if low < 0 < high:
        high = np.percentile(known.abs(), 100 - _CLIPPED)
        low, options["cmap"] = -high, "coolwarm"
    elif _is_flat(known):  # rounding must not pass for a pattern
        margin = max(np.ptp(known), 0.1 * abs(high)) or 1.0
        if np.ptp(known) <= 1e-6 * abs(high):
            title += f": {high:.3g} everywhere"
        low, high = low - margin, high + margin
    if not style.keys() & {"scheme", "norm"}:
        low, high = style.get("vmin", low), style.get("vmax", high)
        is_past = 2 * int(known.min() < low) + int(known.max() > high)
        bar = {"extend": ("neither", "max", "min", "both")[is_past], "shrink": 0.8}
        style = style | {"vmin": low, "vmax": high}
        style["legend_kwds"] = bar | style.get("legend_kwds", {})
    if np.isnan(column).any():
        options["missing_kwds"] = {"color": "white", "edgecolor": "0.6", "hatch": "////"}
    options |= {"edgecolor": "0.4", "linewidth": 0.3} if len(frame) < 1000 else {"linewidth": 0}
    ax = _axes(ax)
    frame.plot(column=column, ax=ax, **options | style)
    _outline_regimes(result, geometry, ax)
    ax.set_title(_plain(title))
    ax.set_axis_off()
    return ax


def _shapes(result: Result, geometry: Any) -> Array:
    """Return each unit's shape. Where only row numbers placed them, the links must agree."""
    sample, roster = result.sample, result.sample.roster
    rows, matrices = roster.find_shapes(geometry), list(each_matrix(sample.weights))
    is_unsure = matrices and counts(geometry.index) and not sample.is_stacked
    frame, placed = geometry.geometry.to_frame(), rows[np.argsort(roster.listed)]
    if is_unsure and not counts(roster.ids) and are_scattered(frame, placed, matrices):
        warn(
            "The shapes that the weights link are no nearer than any others, so the map may be "
            "in another order than the model. Index geometry by the units' ids."
        )
    return rows
