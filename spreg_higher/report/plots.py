"""Plots. matplotlib is an extra, so it is imported only when one is drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..inputs.labels import counts, locate
from ..inputs.sample import Sample


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _plain(label: object) -> str:
    return str(label).replace("$", r"\$")  # a pair of dollars would start mathtext


def _bars(table: pd.DataFrame) -> Any:
    return np.abs(table[["lower", "upper"]].to_numpy().T - table["estimate"].to_numpy())


def coefficients(table: pd.DataFrame, level: float, ax: Any, **style: Any) -> Any:
    """Draw estimates with their intervals, the first at the top."""
    ax, places = _axes(ax), -np.arange(len(table))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.errorbar(table["estimate"], places, xerr=_bars(table), **{"fmt": "o", "capsize": 3} | style)
    ax.set_yticks(places, [_plain(name) for name in table.index])
    ax.set_xlabel(f"Estimate with {100 * level:g}% interval")
    return ax


def decay(series: Mapping[str, pd.DataFrame], level: float, ax: Any, **style: Any) -> Any:
    """Draw each process's coefficients over its matrices, which label the frames' rows."""
    ax = _axes(ax)
    bands = list(dict.fromkeys(band for table in series.values() for band in table.index))
    ax.axhline(0, color="0.6", linewidth=0.8)
    for i, (name, table) in enumerate(series.items()):
        places = np.array([bands.index(b) for b in table.index]) + 0.08 * (
            i - (len(series) - 1) / 2
        )
        options = {"fmt": "os^"[i] + "-", "capsize": 3, "label": rf"$\{name}$"} | style
        ax.errorbar(places, table["estimate"], yerr=_bars(table), **options)
    ax.set_xticks(range(len(bands)), [_plain(band) for band in bands])
    ax.set(xlabel="Weights matrix", ylabel=f"Estimate with {100 * level:g}% interval")
    ax.set_xlim(-0.5, len(bands) - 0.5)
    ax.legend()
    return ax


def _shapes_of(units: pd.Index, sample: Sample, shapes: pd.Index) -> Any:
    """Return each unit's row among the shapes: by label, or by position where that is safe."""
    if sample.is_labelled and shapes.is_unique and ((found := locate(units, shapes)) >= 0).all():
        return found
    if units.equals(shapes) and len(units) == len(sample.map_units):
        return np.arange(len(units))
    may_count = not sample.is_labelled or counts(shapes) or counts(sample.map_units)
    if may_count and sample.follows_weights and len(shapes) == len(sample.map_units):
        return np.sort(sample.places)
    raise InputError(
        f"geometry must be indexed by the model's units, such as {listing(units[:3])}."
    )


def choropleth(
    values: pd.Series, sample: Sample, geometry: Any, title: str, ax: Any, **style: Any
) -> Any:
    """Map one value a unit. Values of both signs get a diverging scale centred on zero."""
    if not hasattr(geometry, "geometry"):
        raise InputError("A map needs geometry=: a GeoDataFrame or GeoSeries with a row a unit.")
    frame = geometry.geometry.to_frame()
    found = _shapes_of(values.index, sample, frame.index)
    column = np.full(len(frame), np.nan)
    column[found] = values.to_numpy()

    ax, options = (
        _axes(ax),
        {"legend": True, "cmap": "viridis", "markersize": np.clip(1e4 / len(frame), 1, 40)},
    )
    if values.min() < 0 < values.max():
        reach = values.abs().max()
        options |= {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if len(found) < len(frame):
        options["missing_kwds"] = {"color": "0.85"}
    if len(frame) < 1000:
        options |= {"edgecolor": "0.4", "linewidth": 0.3}
    frame.plot(column=column, ax=ax, **options | style)
    ax.set_title(_plain(title))
    ax.set_axis_off()
    return ax
