"""Nesting, where a matrix's rate of decay is estimated and so stands for a family of matrices."""

from dataclasses import replace

import numpy as np

from ..inputs.curves import Curve
from ..operators.matrices import Array, Matrix, lag
from .nesting import Nesting, Obstacle, Pair
from .pairing import probes
from .rate_checks import parts_of
from .result import Result

_TRIED = 16  # rows, among which one has neighbours at two distances


def nesting_of(restricted: Result, full: Result, rows: Array) -> Nesting | Obstacle:
    """``rows`` has the restricted model's row for each of the full one's.

    The full model moves to the restricted one's rates. Where those are estimated too, it must be
    able to follow them anywhere, so they are first moved to a place of no meaning.
    """
    if not (restricted.sample.curves or full.sample.curves):
        return Pair(restricted, full, rows).nesting()
    own = enumerate(restricted.sample.curves)
    restricted = _at(restricted, [curve.decay.start * 1.13 * 1.29**q for q, curve in own])
    found = [_matching_rate(restricted, full, curve, rows) for curve in full.sample.curves]
    rates = [c.rate if rate is None else rate for c, rate in zip(full.sample.curves, found)]
    nesting = Pair(restricted, _at(full, rates), rows).nesting()
    if isinstance(nesting, Obstacle):
        remedy = " Where a rate is estimated, give both models the same weights.decay in that role."
        return replace(nesting, remedy=nesting.remedy + remedy)
    names = full.parameters.names_of("rate")
    return replace(nesting, idle=tuple(n for n, rate in zip(names, found) if rate is None))


def _at(result: Result, rates: list[float]) -> Result:
    assembly = result.assembly.on(result.sample.at_rates(rates))
    return replace(result, assembly=assembly, solved=None, memo={})


def _matching_rate(restricted: Result, full: Result, curve: Curve, rows: Array) -> float | None:
    """Return the rate at which the curve is one of the restricted model's matrices, if any."""
    roles = {role for role, _ in parts_of(full.assembly, curve) if full.parameters.count(role)}
    order = [role for role in ("lag", "error", "slx") if role in roles]
    values = probes(len(rows))
    if "lag" in roles and not full.parameters.count("error"):
        order.append("error")
    for role in filter(restricted.parameters.count, order):
        for matrix in restricted.assembly.given(role).matrices:
            if (rate := _rate_of(matrix, curve, rows)) is not None:
                a, b = lag(matrix, values)[rows], lag(curve.links.at(rate), values[rows])
                if np.linalg.norm(a - b * np.vdot(a, b) / np.vdot(b, b)) < 1e-6 * np.linalg.norm(a):
                    return rate
    return None


def _rate_of(matrix: Matrix, curve: Curve, rows: Array) -> float | None:
    """Read a rate off one row's weights, if they could be the curve's."""
    lengths = curve.links.lengths
    repeats, linked = len(rows) // lengths.shape[0], np.flatnonzero(np.diff(lengths.indptr) > 1)
    for unit in linked[:: max(len(linked) // _TRIED, 1)]:
        links, own = slice(*lengths.indptr[unit : unit + 2]), np.zeros(len(rows))
        own[rows[unit * repeats]] = 1
        weights = lag(matrix.T, own)[rows[lengths.indices[links] * repeats]]
        falls = curve.decay.fall(lengths.data[links])[weights > 0]
        if len(falls) > 1 and np.ptp(falls) > 1e-6 * np.abs(falls).max():
            falls = falls - falls.mean()
            rate = -falls @ np.log(weights[weights > 0]) / (falls @ falls)
            return max(rate, 0.0) if -1e-9 * curve.scale < rate <= 10 * curve.decay.most else None
    return None
