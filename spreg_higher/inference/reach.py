"""A fitted decay's curve, and how far a change in one unit is felt."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..inputs.curves import Curve
from ..operators.filter import Filter
from ..operators.matrices import Array, spaced_rows
from .impacts import response_to
from .result import Result

_BANDS = 24
_FARTHER = 2  # times the links' reach, since spillovers pass through several links


def links_reach(curve: Curve) -> float:
    """Return the distance within which nearly all the links, or all the weight, lie."""
    decay, lengths = curve.decay, curve.links.lengths.data
    longest = float(np.quantile(lengths[:: max(len(lengths) // 10**5, 1)], 0.95))
    if decay.k or decay.cutoff or not curve.rate:
        return longest
    fall = min(np.log(200) / curve.rate, 50 if decay.is_power else np.inf)
    return min(longest, decay.nearest * np.exp(fall) if decay.is_power else decay.nearest + fall)


def fitted_curve(curve: Curve, error: float, alpha: float) -> pd.DataFrame:
    """Return the weight by distance, against that at none or, for a power, at the nearest."""
    decay = curve.decay
    start = decay.nearest if decay.is_power else 0.0
    distances = np.linspace(start, max(links_reach(curve), 2 * start), 200)
    falls = decay.fall(distances) - decay.fall(distances[:1])
    rates = np.maximum(curve.rate + ndtri(1 - alpha / 2) * error * np.array([0, 1, -1]), 0)
    rates[0] = curve.rate
    return pd.DataFrame(np.exp(-np.outer(falls, rates)), distances, ["estimate", "lower", "upper"])


def spillovers(
    result: Result, curve: Curve, variable: str | None, by: str, reach: float
) -> pd.Series:
    """Return the mean change in another unit's y by its distance, in bands.

    It follows a unit rise in one unit's ``variable``; without one, in its innovation.
    """
    sample, links = result.sample, curve.links
    respond: Any = (
        _response_to_shock(result) if variable is None else response_to(result, variable, by)
    )
    units = sample.roster.cells[0] if sample.is_stacked else np.arange(len(links.units))
    edges = np.linspace(0, _FARTHER * reach, _BANDS + 1)
    sums = np.zeros((3, _BANDS))
    for source in spaced_rows(len(links.units), int(np.clip(2**22 // len(units), 24, 300))):
        change = sample.unit_means(respond(1.0 * (units == source)))
        distances = links.decay.distances_from(links.units[source], links.units)
        is_shown = (distances < edges[-1]) & (np.arange(len(distances)) != source)
        bands = np.digitize(distances[is_shown], edges) - 1
        for total, values in zip(sums, (None, distances[is_shown], change[is_shown])):
            total += np.bincount(bands, values, _BANDS)
    counts, distances, changes = sums[:, sums[0] > 0]
    return pd.Series(changes / counts, distances / counts)


def _response_to_shock(result: Result) -> Any:
    spatial = result.lag_filter()
    errors = Filter(result.weights("error").matrices, result.solution.lam)

    def respond(shock: Array) -> Array:
        return spatial.solve(errors.solve(shock))

    return respond
