"""Columns of a panel that are another column's earlier values, under whatever name."""

from collections.abc import Iterator

import numpy as np

from ..operators.groups import Panel
from ..operators.matrices import Array, column_norms

_MOST_STEPS = 3
_ROWS = 5000  # an identity shows in the first units


def pairs_apart(panel: Panel, steps: int) -> tuple[Array, Array]:
    """Return some rows, and those of the same units so many periods before."""
    rows = np.arange(steps, min(len(panel.clock), _ROWS))
    rows = rows[panel.units.codes[rows] == panel.units.codes[rows - steps]]
    rows = rows[panel.clock[rows] - panel.clock[rows - steps] == steps]
    return rows, rows - steps


def centred(values: Array, rows: Array | None = None) -> Array:
    """Return some rows less their mean, stored by column: numpy is slow along short rows."""
    own = np.asfortranarray(values if rows is None else values.take(rows, axis=0))
    return own - own.mean(axis=0)


def squared_correlations(a: Array, b: Array) -> Array:
    """Return those of each column of a with each of b; zero where one is constant."""
    a, b = centred(a), centred(b)
    sizes = np.outer(column_norms(a), column_norms(b))
    return (a.T @ b / np.where(sizes > 0, sizes, np.inf)) ** 2


def find_pasts(
    panel: Panel, columns: Array, sources: Array, beyond: int = 0
) -> Iterator[tuple[int, tuple[int, int]]]:
    """Yield each column that is the past of a source, with that source and the periods between."""
    for steps in range(beyond + 1, beyond + _MOST_STEPS + 1):
        rows, earlier = pairs_apart(panel, steps)
        if len(rows) < 10:
            return
        is_past = squared_correlations(columns[rows], sources[earlier]) > 0.9999
        if is_past.any():
            is_past &= squared_correlations(columns[rows], sources[rows]) <= 0.9999
        for j, i in np.argwhere(is_past).tolist():
            yield j, (i, steps)
