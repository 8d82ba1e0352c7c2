"""What the absorbed levels and slopes add to the prediction of changed or new rows."""

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..inputs.labelling import RawSlope, Slope
from ..inputs.new_data import NewRows
from ..inputs.rows.labels import locate
from ..operators.matrices import Array
from .result import Result


def _look_up(name: str, labels: pd.Index, estimates: pd.Series) -> Array:
    places = locate(labels, estimates.index)
    if len(unseen := labels[places < 0].unique()):
        raise InputError(
            f"{name!r} has the labels {listing(unseen)} in the new data, whose effects "
            "the fit did not estimate."
        )
    return estimates.to_numpy()[places]


def _sloped(slope: RawSlope, estimates: pd.Series) -> Array:
    slopes = _look_up(slope.group, slope.labels, estimates)
    if len(unknown := slope.labels[np.isnan(slopes)].unique()):
        raise InputError(
            f"The slopes of {listing(unknown)} in {slope.group!r} are unknown, as their fitted "
            "rows were too few or did not vary. Leave out those rows, or keep them as fitted."
        )
    return slopes * slope.values


def _levels(result: Result) -> dict[str, pd.Series]:
    names = [factor.name for factor in result.assembly.absorbed[0]]
    return dict(zip(names, result.levels_of("absorbed"))) if names else {}


def absorbed_total(result: Result, new: NewRows) -> Array | float:
    """Add up the absorbed effects of rows that were not fitted."""
    total: Array | float = 0.0
    for name, levels in _levels(result).items():
        if name not in new.absorbed:
            raise InputError(f"The new rows need their {name!r}: as a column of x, or as absorb=.")
        total = total + _look_up(name, new.absorbed[name], levels)
    for name, slopes in result.slopes_of("given").items():
        if name not in new.slopes:
            raise InputError(f"The new rows need the columns of {name!r}, in a frame passed as x.")
        total = total + _sloped(new.slopes[name], slopes)
    return total


def absorbed_change(result: Result, changed: NewRows) -> Array | float:
    """Return how far the absorbed effects of the sample's rows move; what is not given stays."""
    total: Array | float = 0.0
    sample, levels = result.sample, _levels(result)
    for factor in (f for f in sample.absorbed if f.name in levels and f.name in changed.absorbed):
        own = levels[factor.name]
        total = total + _look_up(factor.name, changed.absorbed[factor.name], own)
        total = total - _look_up(factor.name, factor.labels, own)[factor.codes]
    for slope in (slope for slope in sample.slopes if slope.name in changed.slopes):
        total = total + _slope_change(result, slope, changed.slopes[slope.name])
    return total


def _slope_change(result: Result, slope: Slope, new: RawSlope) -> Array:
    factor = slope.factor
    is_moved = locate(new.labels, factor.labels) != factor.codes
    is_nested = any(notice.subject == factor.name for notice in result.assembly.absorbed[1])
    if is_moved.any() and is_nested:
        raise InputError(
            f"Rows cannot change their {factor.name!r}, whose levels are part of finer effects."
        )
    rows, change = np.flatnonzero(is_moved | (new.values != slope.values)), np.zeros(len(is_moved))
    if len(rows):
        old = RawSlope(factor.name, factor.labels[factor.codes[rows]], slope.values[rows])
        estimates = result.slopes_of("given")[slope.name]
        change[rows] = _sloped(new.take(rows), estimates) - _sloped(old, estimates)
    return change
