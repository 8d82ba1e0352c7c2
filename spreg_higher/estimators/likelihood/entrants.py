"""Rows of a dynamic panel that serve only as lags, in periods where other rows are fitted.

A unit that enters late is still a neighbour in its first period, and so passes shocks on. Its own
equation lacks the lags, so it stays in the model with a fixed effect of its own.
"""

from dataclasses import replace

import numpy as np

from ...gmm.dependence import Clustered
from ...operators.effects import Effect, Effects
from ...operators.groups import Grouping
from ...operators.matrices import Array, compact
from ...operators.ordering import select
from ..records import Problem


def with_entrants(problem: Problem) -> tuple[Problem, Array | slice]:
    """Return the problem with those rows, and the places in it of the fitted ones."""
    whole = None if problem.past is None else problem.past.whole
    if whole is None:
        return problem, slice(None)
    codes = whole.panel.periods.codes
    kept = np.isin(codes, codes[whole.used])
    used, panel = whole.used[kept], whole.panel.subset(kept)
    if used.all():
        return problem, slice(None)

    def spread(values: Array) -> Array:
        result = np.zeros((len(used), *values.shape[1:]), values.dtype)
        result[used] = values
        return result

    effects = problem.effects
    groupings = {term.groups: Grouping(spread(term.groups.codes)) for term in effects.terms}
    assert effects.units is not None
    units = spread(effects.units.codes)
    units[~used] = len(effects.units) + np.arange((~used).sum())
    groupings[effects.units] = Grouping(units)
    if effects.periods is not None:
        groupings[effects.periods] = panel.periods

    def widened(term: Effect) -> Effect:
        slope_on = None if term.slope_on is None else spread(term.slope_on)
        return replace(term, groups=groupings[term.groups], slope_on=slope_on)

    dependence = problem.dependence
    if isinstance(dependence, Clustered):
        of_unit = np.zeros(len(panel.units), int)
        of_unit[panel.units.codes[used]] = dependence.clusters.codes
        dependence = replace(dependence, clusters=Grouping(of_unit[panel.units.codes]))
    lag, error = (
        tuple(compact(select(matrix, np.flatnonzero(kept))) for matrix in own)
        for own in (whole.lag, whole.error)
    )
    larger = replace(
        problem,
        y=spread(problem.y),
        z=spread(problem.z),
        lag=lag,
        error=error,
        panel=panel,
        effects=Effects(tuple(map(widened, effects.terms))),
        dependence=dependence,
    )
    return larger, np.flatnonzero(used)
