"""Units and rows without neighbours."""

from collections.abc import Iterator

import numpy as np

from ..errors import listing
from ..notices import Notice, note, warning
from ..operators.matrices import Array, Matrix, neighbour_counts
from .rows.roster import Roster
from .stacking import members_of
from .weights import ByPeriod, Weights, members


def titled(arguments: dict[str, Weights]) -> Iterator[tuple[str, int, Matrix, str]]:
    """Yield each distinct matrix once: its argument, its place there, itself and its title."""
    seen = set()
    for name, weights in arguments.items():
        for place, (matrix, title) in enumerate(zip(weights.matrices, weights.titles(name))):
            if id(matrix) not in seen:
                seen.add(id(matrix))
                yield name, place, matrix, title


def among_units(arguments: dict[str, Weights], roster: Roster) -> list[Notice]:
    notices = []
    for _, _, matrix, title in titled(arguments):
        notices += _notices(title, np.flatnonzero(neighbour_counts(matrix) == 0), roster)
    return notices


def among_rows(
    given: dict[str, Weights], stacked: dict[str, Weights], roster: Roster
) -> list[Notice]:
    """Tell the weights' own islands from rows whose neighbours are all absent in their period."""
    notices, (units, times) = [], roster.cells
    for name, place, matrix, title in titled(stacked):
        alone, whole = neighbour_counts(matrix) == 0, given[name].matrices[place]
        if not alone.any():
            continue
        member = members_of(whole, roster.periods)[times] if isinstance(whole, ByPeriod) else 0
        is_own = (np.array([neighbour_counts(m) for m in members(whole)]) == 0)[member, units]
        notices += _notices(title, np.unique(units[is_own]), roster)
        if count := int((alone & ~is_own).sum()):
            rows = f"{count:,} row{'s' * (count > 1)}"
            text = f"In {rows} all neighbours in {title} are absent, so the lag is zero."
            notices.append(note("absent-neighbours", text, title))
    return notices


def _notices(title: str, islands: Array, roster: Roster) -> list[Notice]:
    if not len(islands):
        return []
    labels = roster.ids[islands[np.argsort(roster.places[islands])]]
    text = (
        f"{title} has {len(islands):,} island{'s' if len(islands) > 1 else ''}, whose spatial lag "
        f"is zero: {listing(labels, len(labels))}."
    )
    return [warning("islands", text, title)]
