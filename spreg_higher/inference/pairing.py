"""Whether two fits hold the same rows and the same effects, whatever order each keeps them in."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError, listing
from ..inputs.rows.labels import locate
from ..operators.matrices import Array
from .result import Result


def probes(n: int) -> Array:
    """Return random columns. Two linear maps that agree on them are the same map."""
    return np.random.default_rng(0).normal(size=(n, 2 if n > 1000 else 8))


def paired_rows(first: Result, second: Result) -> Array:
    """Return the row of the first model's problem for each of the second's."""
    if len(first.y) != len(second.y):
        cause = 'With missing="drop", drop the rows that either model lacks before fitting both.'
        if first.is_dynamic or second.is_dynamic:
            cause = "Lags in time use up periods, so give the model with fewer lags fewer periods."
        raise InputError(
            f"The models must be fitted to the same rows, but one has {len(first.y):,} and the "
            f"other {len(second.y):,}. {cause}"
        )
    for rows in _readings(first, second):
        if rows.min() >= 0 and np.allclose(first.y[rows], second.y, rtol=1e-12, atol=0):
            return rows
    if np.allclose(np.sort(first.y), np.sort(second.y), rtol=1e-12, atol=0):
        raise InputError(
            "The models have the same values of y in another order, and nothing shows which row "
            "is which. Give the rows the same index or ids in both fits, or the same order."
        )
    raise InputError(
        "The models must be fitted to the same rows of the same y, but their values of y differ. "
        "A likelihood changes with the units and any transformation of y, so fit both to one y."
    )


def _readings(first: Result, second: Result) -> Iterator[Array]:
    """Pair the rows by their labels, their ids, their positions, and at last by y itself."""
    a, b = first.sample.roster, second.sample.roster
    own, other = _used(first, a.rows), _used(second, b.rows)
    if a.index.is_unique and a.index.nlevels == b.index.nlevels:
        yield _find(own, locate(b.index, a.index)[other], len(a.index))
    if a.ids.is_unique and a.ids.nlevels == b.ids.nlevels:
        units, periods = locate(b.ids, a.ids), locate(b.periods, a.periods)
        units, periods = units[_used(second, b.cells[0])], periods[_used(second, b.cells[1])]
        cells = np.where((units < 0) | (periods < 0), -1, units * len(a.periods) + periods)
        yield _find(_used(first, np.flatnonzero(a.grid >= 0)), cells, a.grid.size)
    yield np.argsort(own)[np.argsort(np.argsort(other))]
    if np.diff(first.y[order := np.argsort(first.y)]).all():
        yield order[np.argsort(np.argsort(second.y))]


def _used(result: Result, values: Array) -> Array:
    return values if result.assembly.used is None else values[result.assembly.used]


def _find(keys: Array, wanted: Array, size: int) -> Array:
    """Return the place of each wanted key among ``keys``, which are below ``size``; else -1."""
    places = np.full(size + 1, -1)
    places[keys] = np.arange(len(keys))
    return places[wanted]


def require_same_weights(first: Result, second: Result, rows: Array) -> None:
    """Refuse case weights that differ by more than their unit."""
    own, other = (
        np.ones(len(rows)) if fit.sample.case_weights is None else fit.sample.case_weights
        for fit in (first, second)
    )
    if np.ptp(np.log(own[rows] / other)) > 1e-6:
        raise InputError(
            "The models must have the same case_weights, since each set of weights is another "
            "model of the variances. Compare such models by aic or schwarz."
        )


def require_same_effects(first: Result, second: Result, rows: Array) -> None:
    """Compare what the effects remove, since their names and codes say nothing."""
    if not (first.effects or second.effects):
        return
    values = probes(len(rows))
    gap = first.natural.within(values)[rows] - second.natural.within(values[rows])
    if np.linalg.norm(gap) <= 1e-7 * np.linalg.norm(values):
        return
    own, other = (listing(map(repr, fit.effects.names)) or "none" for fit in (first, second))
    found = f"one has {own} and the other {other}"
    if own == other:
        found = f"{own} groups the rows differently in each"
    raise InputError(
        f"The models must have the same fixed effects, but {found}. Each likelihood is that of "
        "the data net of its effects. Give both models the same ones, or test the effects by "
        "putting their dummies in x."
    )
