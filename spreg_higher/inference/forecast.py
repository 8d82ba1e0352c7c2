"""A dynamic panel's y in the periods after its last."""

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..inputs.new_data import NewData
from ..inputs.rows.labels import counts, locate
from ..inputs.rows.layout import cell_grid
from ..inputs.rows.periods import read_periods
from ..inputs.rows.roster import Roster
from ..operators.matrices import Array, compact
from ..operators.ordering import select
from .absorbed import absorbed_total
from .dynamics import system_of
from .prediction import regression
from .result import Result


def is_future(result: Result, data: NewData) -> bool:
    """Say whether new data hold other periods than the fitted ones."""
    roster = result.sample.roster
    if data.lead is None:
        return False
    if (keys := roster.keys_of(data.lead)) is not None:
        # A formula's lags use up the first periods, which are past all the same.
        seen = result.recipe.keys if result.recipe else None
        return bool((locate(keys[1], seen[1].unique() if seen else roster.periods) < 0).any())
    lengths = {len(roster.index), len(roster.index if roster.kept is None else roster.kept)}
    return len(data.lead) not in lengths and not _is_wide(result, data)


def _is_wide(result: Result, data: NewData) -> bool:
    """Say whether new data have a column for each regressor in each fitted period."""
    role, sample = next(iter(data.given)), result.sample
    names, columns = sample.names[role], map(str, getattr(data.lead, "columns", ()))
    shape = (len(names) * len(sample.roster.periods),)
    return np.shape(data.lead)[1:] == shape and not set(names) <= set(columns)


def forecast(result: Result, data: NewData) -> pd.Series:
    sample, roster = result.sample, result.sample.roster
    result.lag_filter()  # refuses an unstable rho
    units = np.flatnonzero(roster.grid[:, -1] >= 0)
    numbers = np.cumsum(roster.grid >= 0).reshape(roster.grid.shape) - 1
    matrices = result.assembly.matrices
    if sample.is_stacked:  # the last period's weights stay in force
        matrices = [compact(select(matrix, numbers[units, -1])) for matrix in matrices]
    grid, new = _future_rows(result, data, units), data.others()

    y, count = sample.values["y"][:, 0], result.parameters.count("past")
    history = [y[numbers[units, -1]]]
    places = pd.Index(roster.calendar.steps).get_indexer(
        roster.calendar.steps[-1] - np.arange(1, count)
    )
    effects = result.levels_of("unit")[0].reindex(roster.units[units]).to_numpy()
    is_guessed = np.isnan(effects)
    for t in places:
        is_known = (roster.grid[units, t] >= 0) & (t >= 0)
        history.append(np.where(is_known, y[numbers[units, t]], history[-1]))
        is_guessed |= ~is_known
    trends = np.zeros(len(units))
    for name, slopes in result.slopes_of("clock").items():
        trends = slopes.reindex(roster.units[units]).to_numpy()
        is_guessed |= np.isnan(trends)
        # The trends start from the first period, and the forecast from the last.
        fitted = result.effect_levels[result.effects.names.index(name)]
        effects = effects + fitted.reindex(roster.units[units]).to_numpy() * np.ptp(
            roster.calendar.steps
        )
    if is_guessed.any():
        warn(
            f"Units {listing(roster.units[units[is_guessed]])} have too short a past. Their "
            "forecasts use the mean effect, or their latest y, for what is unknown."
        )
    effects = np.where(np.isnan(effects), np.nanmean(effects), effects)
    for levels in result.levels_of("period"):
        effects = effects + levels.iloc[-1]
    if result.solution.factors is not None:  # they stay at their last values, as time effects do
        effects = effects + result.solution.loadings @ result.solution.factors[-1]

    system, path = system_of(result, matrices[: len(result.lags)]), np.empty(new.count)
    trends = np.where(np.isnan(trends), np.nanmean(trends), trends)
    absorbed = np.broadcast_to(absorbed_total(result, new), new.count)
    for rows in grid.T:
        effects = effects + trends
        values = {role: table[rows] for role, table in new.values.items()}
        history = [
            system.step(history, regression(result, values, matrices) + effects + absorbed[rows]),
            *history[:-1],
        ]
        path[rows] = history[0]
    return pd.Series(path, new.labels, name=sample.names["y"][0])


def _future_rows(result: Result, data: NewData, units: Array) -> Array:
    """Return the row of the new data for each of these units, in each period to come."""
    roster = result.sample.roster
    if (keys := roster.keys_of(data.lead)) is None:
        return _stacked_rows(roster, data, units)
    grid, labels, future = cell_grid(*keys)
    codes, whole = read_periods(roster.periods.append(future.periods))
    ahead = whole.steps[codes[len(roster.periods) :]] - whole.steps[codes[len(roster.periods) - 1]]
    if not whole.is_ordered or not np.array_equal(ahead, np.arange(1, len(ahead) + 1)):
        raise InputError(
            f"To forecast, x must hold only the periods right after {roster.periods[-1]}, without "
            f"a gap; it has {listing(future.periods)}."
        )
    found = locate(roster.units[units], labels)
    if len(labels) != len(units) or (found < 0).any() or (grid < 0).any():
        raise InputError(
            f"To forecast, x needs a row in every period for each of the {len(units):,} units of "
            f"{roster.periods[-1]}, and for no others, since each depends on its neighbours."
        )
    return grid[found]


def _stacked_rows(roster: Roster, data: NewData, units: Array) -> Array:
    """Do the same for rows that name no period, and so come period after period."""
    index = data.lead.index if isinstance(data.lead, pd.DataFrame | pd.Series) else None
    (periods, rest), is_forced = divmod(len(data.lead), len(units)), data.align == "position"
    if periods and not rest and index is not None and not is_forced:
        found = locate(index, roster.units[units])
        is_complete = np.array_equal(np.sort(found), np.arange(len(units)).repeat(periods))
        if is_complete and (roster.is_labelled or not counts(index)):
            return np.argsort(found, kind="stable").reshape(len(units), periods)
    is_plain = index is None or (counts(index) and index.is_monotonic_increasing)
    if not periods or rest or not (is_forced or (is_plain and not roster.keys)):
        raise InputError(
            f"To forecast, x needs a row for each of the {len(units):,} units in each period to "
            f"come, named by {listing(map(repr, roster.keys)) or 'a (unit, time) index'}. If its "
            "rows run period after period, each in the order of the fitted units, pass "
            'align="position".'
        )
    order = np.argsort(np.argsort(np.argsort(roster.listed)[units]))
    return order[:, None] + len(units) * np.arange(periods)
