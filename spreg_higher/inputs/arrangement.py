"""The fourth step: the kept units in the order that computes fastest, and the weights on them."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..notices import Notice, warning
from ..operators import loading
from ..operators.matrices import Array, distinct
from ..operators.ordering import locality_order, select
from . import islands, stacking
from .gaps import Gaps
from .placement import Placement
from .rows.roster import Roster
from .weight_checks import (
    are_distances,
    check_kernel,
    check_weights,
    distance_warning,
    without_own_weight,
)
from .weights import Atlas, Weights, each_matrix, map_matrices, members, subset


@dataclass(frozen=True)
class Arrangement:
    roster: Roster
    taken: Array  # the user's row for each of ours, counting those that were left out
    weights: dict[str, Weights]  # with a row for each unit
    changes: bool  # whether any differ by period


@dataclass(frozen=True)
class RowWeights:
    weights: dict[str, Weights]  # checked; "gwk" always has a row for each unit
    is_stacked: bool  # whether they have a row for each of a panel's rows
    notices: tuple[Notice, ...]


def arrange(placement: Placement, gaps: Gaps, atlas: Atlas) -> Arrangement:
    if atlas.changes and (placement.panel is None or placement.panel.unbalanced is None):
        raise InputError(
            "Weights that change between periods need GM_Panel_HigherOrder or GM_Panel_Dynamic."
        )
    places, weights = gaps.units, atlas.arguments
    if len(places) < atlas.size:
        weights = map_matrices(lambda matrix: subset(matrix, places), weights)
    # One product serves all of a panel's periods, at about half the cost for each.
    times = 1 if atlas.changes else max(gaps.grid.shape[1] / 2, 1)
    loading.expect(*distinct(each_matrix(weights)), times=times)
    order = locality_order(list(each_matrix(weights))) if atlas.matrices else None
    if order is not None:
        places = places[order]
        weights = map_matrices(lambda matrix: select(matrix, order), weights)
    grid = gaps.grid[places]
    taken, is_moved = grid[grid >= 0], order is not None or len(places) < atlas.size
    roster = _roster(placement, gaps, grid, taken, places, is_moved)
    return Arrangement(roster, taken, weights, atlas.changes)


def _roster(
    placement: Placement, gaps: Gaps, grid: Array, taken: Array, places: Array, is_moved: bool
) -> Roster:
    layout = placement.layout
    units = layout.units[places] if is_moved else layout.units
    ids = units if placement.unit_ids is layout.units else placement.unit_ids[places]
    kept, index = None, layout.index
    if len(taken) < len(index):
        kept = np.zeros(len(index), bool)
        kept[taken] = True
        grid, index = np.where(grid < 0, -1, (np.cumsum(kept) - 1)[grid]), index[kept]
    return Roster(
        grid=grid,
        index=index,
        kept=kept,
        units=units,
        ids=ids,
        places=places,
        map_units=layout.units,
        is_labelled=placement.is_labelled,
        keys=placement.keys,
        calendar=layout.calendar.subset(gaps.periods),
    )


def weights_on_rows(arrangement: Arrangement, lags_x: str = "", stacks: bool = False) -> RowWeights:
    """Check the weights, after giving them a row for each of a panel's rows where they need it.

    ``lags_x`` names an argument whose matrices lag x and nothing else. ``stacks`` says that they
    need it whatever they are, since the regimes or the case weights change over time.
    """
    roster, given = arrangement.roster, dict(arrangement.weights)
    kernel = {"gwk": given.pop("gwk")} if "gwk" in given else {}
    if kernel:
        check_kernel(kernel["gwk"])
    notices = stacking.check_period_keys(given, roster.periods)
    if lags_x in given:
        given[lags_x], notes = without_own_weight(given[lags_x], lags_x)
        notices += notes
    notices += [
        warning("distances", distance_warning(title), title)
        for _, _, matrix, title in islands.titled(given)
        if are_distances(members(matrix)[0])
    ]
    is_stacked = bool(stacks or arrangement.changes or roster.grid.min() < 0)
    if is_stacked:
        stacked = stacking.stack(given, roster.grid >= 0, roster.periods)
        weights = check_weights(stacked, roster.ids[roster.cells[0]])
        notices += islands.among_rows(given, weights, roster)
    else:
        weights = check_weights(given, roster.ids) if given else given
        notices += islands.among_units(weights, roster)
    return RowWeights(weights | kernel, is_stacked, tuple(notices))
