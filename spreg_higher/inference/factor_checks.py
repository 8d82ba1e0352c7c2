"""The warning that a panel's residuals share a strong common factor."""

import numpy as np

from ..notices import Notice, warning
from ..operators.groups import Panel
from ..operators.matrices import Array
from .factor_strength import Strength, factor_strength
from .result import Result

# A strong factor shows in any part of a panel, so a large one is judged by a sample.
_MOST_CELLS = 20_000
_MOST_PERIODS = 200
_MOST_REGRESSORS = 8
_FEWEST_UNITS = 10


def check_factors(result: Result) -> list[Notice]:
    strength = residual_strength(result)
    if strength is None or not strength.excess > 1:
        return []
    still = " still" if result.assembly.factors else ""
    text = (
        f"The residuals{still} share a strong common factor: a shock that reaches many units at "
        "once, each with its own force. It passes for spatial dependence, biases the slopes if it "
        f"also moves x, and makes the standard errors too small. {_remedies(result)}"
    )
    return [warning("common-factors", text)]


def _remedies(result: Result) -> str:
    assert result.plain.panel is not None
    factors, names, remedies = result.assembly.factors, result.sample.names, []
    if factors not in (None, "averages"):
        return "Pass a larger number as factors, or add regressors that measure such shocks."
    if result.effects.periods is None and not factors:
        remedies.append("pass time_effects=True, which suffices if that force is the same for all")
    means = sum(len(names[role]) for role in ("y", "x", "yend"))
    if not (result.is_dynamic or factors) and result.plain.panel.units.sizes.max() > means + 3:
        remedies.append('pass factors="averages" and effects="fixed" to GM_Panel_HigherOrder')
    if not names["yend"]:
        owner = "ML_Panel_Dynamic" if result.is_dynamic else "ML_Panel_HigherOrder"
        remedies.append(f'pass factors="auto" to {owner}')
    if not remedies or names["yend"]:
        remedies.append("add regressors that measure such factors")
    return f"You can {'; or '.join(remedies)}."


def residual_strength(result: Result) -> Strength | None:
    """Return the strength of the innovations' leading factor; None if the panel is too small."""
    panel = result.assembly.panel
    if panel is None or len(panel.units) < _FEWEST_UNITS or len(panel.periods) < 6:
        return None
    rows, cells = _sample(panel)
    if len(rows) < 6 * _FEWEST_UNITS:
        return None
    seen = np.zeros([own.max() + 1 for own in cells], bool)
    seen[cells] = True

    def grid(columns: Array) -> Array:
        values = np.zeros((*seen.shape, columns.shape[1]))
        values[cells] = columns
        return values

    innovations = result.whitening()(result.solution.residuals)[rows]
    values = grid(np.column_stack((innovations, _regressors(result, rows, cells))))
    if result.effects.periods is not None or result.effects.has_means:
        values[..., 0] = _without_shifts(values[..., 0], seen)
    slopes = [
        term.slope_on[rows]
        for term in result.effects.terms
        if term.slope_on is not None and term.groups is panel.units
    ]
    paths = grid(np.column_stack([np.ones(len(rows)), *(own - own.mean() for own in slopes)]))
    if result.assembly.factors not in (None, "averages") and seen.all():
        paths = _with_estimated_factors(values[..., 0], paths)
    return factor_strength(np.ascontiguousarray(values.transpose(2, 0, 1)), seen, paths)


def _sample(panel: Panel) -> tuple[Array, tuple[Array, Array]]:
    """Return the rows of evenly spaced units in the latest periods, and their cells."""
    periods = min(len(panel.periods), _MOST_PERIODS)
    first, codes = len(panel.periods) - periods, panel.periods.codes
    sizes, ends = panel.units.sizes, panel.units.sizes.cumsum()
    units = np.flatnonzero((sizes > 2) & (codes[ends - 1] >= first))
    count = min(len(units), _MOST_CELLS // periods)
    is_chosen = np.zeros(len(sizes), bool)
    is_chosen[units[np.arange(count) * len(units) // max(count, 1)]] = True
    rows = np.flatnonzero(np.repeat(is_chosen, sizes))
    rows = rows[codes[rows] >= first]
    return rows, ((is_chosen.cumsum() - 1)[panel.units.codes[rows]], codes[rows] - first)


def _regressors(result: Result, rows: Array, cells: tuple[Array, Array]) -> Array:
    """Return the exogenous regressors that vary both within units and within periods."""
    x = result.plain.demeaned[1][rows][:, result.parameters.places("x")]
    lengths = np.linalg.norm(x, axis=0)
    for codes in cells:
        sums = np.zeros((codes.max() + 1, x.shape[1]))
        np.add.at(sums, codes, x)
        x = x - sums[codes] / np.bincount(codes)[codes, None]
    return x[:, np.linalg.norm(x, axis=0) > 1e-9 * lengths][:, :_MOST_REGRESSORS]


def _without_shifts(residuals: Array, seen: Array) -> Array:
    """Estimate the time effects again by GLS. Plain means pass a noisy unit's shocks to all."""
    sizes = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    for _ in range(3):
        residuals = (residuals - residuals.sum(axis=1, keepdims=True) / sizes) * seen
        variances = np.sum(residuals**2, axis=1, keepdims=True) / sizes
        weights = seen / (variances + np.median(variances) / 10 + 1e-100)
        shifts = np.sum(weights * residuals, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        residuals = (residuals - shifts) * seen
    return residuals


def _with_estimated_factors(residuals: Array, paths: Array) -> Array:
    """Add the paths that the fit took from every unit, which the residuals then lack."""
    units, periods = residuals.shape
    values, vectors = np.linalg.eigh(residuals.T @ residuals)
    absent = vectors[:, values < 1e-10 * values[-1]]
    if units <= periods + 10 or absent.shape[1] <= paths.shape[2]:  # few units lack others too
        return paths
    return np.broadcast_to(absent, (units, *absent.shape))
