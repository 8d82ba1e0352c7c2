"""Plots. matplotlib is an extra, so it is imported only when one is drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..errors import InputError, listing, warn
from ..inference import impacts
from ..inference.fitted import Fitted
from ..inputs.options import choice
from ..inputs.rows.labels import counts, locate
from ..inputs.rows.suspicion import are_scattered
from ..inputs.weights import each_matrix
from ..operators.matrices import Array
from . import describe
from .selection import Labels, choose, require_rows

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


def labels_for(fitted: Fitted, labels: Mapping[str, str] | None) -> Labels:
    symbols, variables = describe.symbols(fitted) if labels else {}, fitted.sample.names["y"]
    return Labels(labels, describe.prefixes(fitted), symbols, [*variables, *fitted.names])


def coefficients(
    fitted: Fitted,
    alpha: float,
    keep: Any,
    drop: Any,
    label: Labels,
    ax: Any,
    style: dict[str, Any],
) -> Any:
    """Draw estimates with their intervals, the first at the top."""
    names = choose(dict(zip(fitted.names, fitted.terms)), describe.prefixes(fitted), keep, drop)
    if keep is None:
        names = [name for name in names if name not in ("CONSTANT", *fitted.variance_names)]
    table = fitted.table(alpha).loc[require_rows(names)]
    ax, places = _axes(ax, max(1 + 0.25 * len(names), 2)), -np.arange(len(table))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.errorbar(table["estimate"], places, xerr=_bars(table), **{"fmt": "o", "capsize": 3} | style)
    ax.set_yticks(places, [_plain(label(name)) for name in names])
    ax.set(xlabel=f"Estimate with {100 * (1 - alpha):g}% interval", ylim=(0.4 - len(names), 0.6))
    return ax


def decay(fitted: Fitted, alpha: float, label: Labels, ax: Any, style: dict[str, Any]) -> Any:
    """Draw each process's coefficients over its matrices."""
    series = {
        name: fitted.table(alpha).iloc[fitted.places[part]].set_axis(list(weights.keys or [1]))
        for part, name in (("lag", "rho"), ("error", "lambda"), ("moving", "theta"))
        if (weights := fitted.weights(part))
    }
    if not series:
        raise InputError("This model has no rho, lambda or theta to draw.")
    ax = _axes(ax)
    bands = list(dict.fromkeys(band for table in series.values() for band in table.index))
    ax.axhline(0, color="0.6", linewidth=0.8)
    for i, (name, table) in enumerate(series.items()):
        shift = 0.08 * (i - (len(series) - 1) / 2)
        places = np.array([bands.index(band) for band in table.index]) + shift
        options = {"fmt": "os^"[i] + "-", "capsize": 3, "label": rf"$\{name}$"} | style
        ax.errorbar(places, table["estimate"], yerr=_bars(table), **options)
    ax.set_xticks(range(len(bands)), [_plain(label(str(band))) for band in bands])
    ax.set(xlabel="Weights matrix", ylabel=f"Estimate with {100 * (1 - alpha):g}% interval")
    ax.set_xlim(-0.5, len(bands) - 0.5)
    ax.legend()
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
    fitted: Fitted, variable: str, by: str, effect: str | None
) -> tuple[pd.Series, str]:
    """Return an effect for each unit; by default the first that varies over the map."""
    table = impacts.unit_impacts(fitted, variable, by)
    if effect is None:
        effect = next(
            (e for e in ("total", "outgoing", "direct") if not _is_flat(table[e])), "total"
        )
    effect = choice("effect", effect, list(table))
    return table[effect], effect


def residuals_map(fitted: Fitted, period: Any) -> tuple[pd.Series, str]:
    roster = fitted.sample.roster
    periods, (units, times) = roster.periods, roster.cells
    if period is None and not roster.calendar.is_ordered:
        raise InputError(
            "The labels do not say which period is the last. Pass period=, one of "
            f"{listing(periods)}."
        )
    place = len(periods) - 1 if period is None else periods.get_indexer([period])[0]
    place = locate(pd.Index([period]), periods)[0] if place < 0 else place
    shown = slice(None) if fitted.shown is None else fitted.shown
    if place < 0 or not (times[shown] == place).any():
        raise InputError(
            f"period must be one of {listing(periods[np.unique(times[shown])])}; got {period!r}."
        )
    values, is_then = np.full(len(roster.units), np.nan), times[shown] == place
    values[units[shown][is_then]] = fitted.seen(fitted.fit.residuals)[is_then]
    return roster.by_unit({"u": values})["u"], f", {periods[place]}" * (len(periods) > 1)


def choropleth(
    fitted: Fitted, values: pd.Series, geometry: Any, title: str, ax: Any, style: dict[str, Any]
) -> Any:
    """Map one value for each unit. The scale leaves out the extremes, and for values of both
    signs it is centred on zero."""
    if not hasattr(geometry, "geometry"):
        raise InputError(
            "A map needs geometry=: a GeoDataFrame or GeoSeries with a row for each unit."
        )
    frame, known = geometry.geometry.to_frame(), values.dropna()
    column = np.full(len(frame), np.nan)
    column[_shapes(fitted, geometry)] = values.to_numpy()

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
    ax.set_title(_plain(title))
    ax.set_axis_off()
    return ax


def _shapes(fitted: Fitted, geometry: Any) -> Array:
    """Return each unit's shape. Where only row numbers placed them, the links must agree."""
    sample, roster = fitted.sample, fitted.sample.roster
    rows, matrices = roster.find_shapes(geometry), list(each_matrix(sample.weights))
    is_unsure = matrices and counts(geometry.index) and not sample.is_stacked
    frame, placed = geometry.geometry.to_frame(), rows[np.argsort(roster.listed)]
    if is_unsure and not counts(roster.ids) and are_scattered(frame, placed, matrices):
        warn(
            "The shapes that the weights link are no nearer than any others, so the map may be "
            "in another order than the model. Index geometry by the units' ids."
        )
    return rows
