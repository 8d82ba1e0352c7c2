"""Refusing regressors that cannot be told apart, with the cause."""

import numpy as np

from ..errors import InputError, listing
from ..estimators.records import Problem
from ..gmm.basis import TOLERANCE, independent
from ..gmm.whitening import within
from ..operators.effects import Effects
from ..operators.matrices import Array, column_norms
from ..operators.stability import Stability
from .weight_checks import partners


class RedundantLagError(InputError):
    """The spatial lags of some ``variables`` add nothing to the other regressors."""

    variables: tuple[str, ...] = ()


def tolerance(problem: Problem) -> float:
    """Return the share of a column's length below which what the effects leave is rounding."""
    return 1e-8 if problem.effects.others else TOLERANCE


def absorbed_columns(problem: Problem) -> Array:
    return column_norms(problem.demeaned[1]) <= tolerance(problem) * column_norms(problem.z)


def require_full_rank(problem: Problem, names: list[str], lagged: dict[int, str]) -> None:
    """``lagged`` has the variable of each column that is a spatial lag of x."""
    if not names:
        raise InputError("The model has no regressors. Pass x, or keep the constant.")
    if len(names) >= problem.free_rows:
        raise InputError(
            f"There are {len(names):,} regressors for only {max(problem.free_rows, 0):,} usable "
            f"rows{', once the fixed effects have taken theirs' if problem.effects else ''}."
        )
    whole, k = problem.triangle, len(names)
    r, lengths = whole[:k, :k], column_norms(problem.z) if problem.effects else None
    kept = independent(r, lengths, tolerance(problem))
    dependent = np.setdiff1d(np.arange(k), kept)
    if not len(dependent):
        return _require_lags_differ(problem, whole)
    text = _cause(problem, names, lagged, kept, lengths)
    if dependent[0] not in lagged:
        raise InputError(text)
    error = RedundantLagError(text)
    error.variables = tuple(lagged[j] for j in dependent if j in lagged)
    raise error


def _cause(
    problem: Problem, names: list[str], lagged: dict[int, str], kept: Array, lengths: Array | None
) -> str:
    """Say why the first of the columns that were not ``kept`` is dependent, and what to do."""
    dependent, r = (
        np.setdiff1d(np.arange(len(names)), kept),
        problem.triangle[: len(names), : len(names)],
    )
    effects, first = problem.effects, int(dependent[0])
    remedy = "Leave it out."
    if first in lagged:
        remedy = "Leave it out of the spatial lags, by naming the other variables in slx_vars."
        if problem.panel is not None and not problem.time_effects:
            remedy += " For period dummies, pass time_effects=True in their place."
    if problem.panel is not None and not problem.time_effects and remedy == "Leave it out.":
        column = problem.z[:, first]
        if column.any() and np.allclose(problem.panel.periods.demean(column), 0, atol=1e-12):
            remedy = "Leave it out. For period dummies, pass time_effects=True in their place."
    if lengths is not None:
        for part, cause in (
            (
                Effects.absorbing(term for term in effects.of_kind("unit") if term.is_level),
                "does not vary over time, so the fixed effects",
            ),
            (
                Effects.absorbing(effects.of_kind("period")),
                "varies over time only, so the time effects",
            ),
            (
                Effects.absorbing(effects.of_kind("unit")),
                "moves only with the trends or the period means, so the units' own slopes",
            ),
            (
                Effects.absorbing(effects.of_kind("absorbed")),
                "does not vary within their groups, so the fixed effects",
            ),
        ):
            rest = within(problem.z[:, dependent], part, problem.panel)
            gone = column_norms(rest) <= tolerance(problem) * lengths[dependent]
            if part and gone.any():
                found = listing(repr(names[j]) for j in dependent[gone])
                return f"Regressor {found} {cause} absorb it. {remedy}"
    others = [repr(names[j]) for j in partners(r, kept, first)]
    if lengths is not None:
        others.append("the absorbed effects")
    relation = f"is a combination of {listing(others)}" if others else "is all zeros"
    more = listing(repr(names[j]) for j in dependent[1:])
    if remedy == "Leave it out.":
        remedy = "Leave one out; of a full set of dummies, leave out one category."
    return (
        f"The regressors are collinear: {names[first]!r} {relation}"
        f"{f' (also dependent: {more})' if more else ''}. {remedy}"
    )


def _require_lags_differ(problem: Problem, r: Array) -> None:
    """Refuse a lag of y that is only y itself and some dummies, whatever the data."""
    if not problem.lag or abs(r[-1, -1]) > 1e-9 * np.linalg.norm(r[:, -1]):
        return
    rho = np.linalg.solve(r[:-1, :-1], r[:-1, -1])[-len(problem.lag) :]
    if np.abs(rho) @ Stability(problem.lag).scales >= 1 - 1e-6:
        raise InputError(
            "rho is not identified: the lag of y is a combination of y itself and the dummies or "
            "effects. That happens when the weights link everyone equally within blocks of one "
            "size, and the blocks have dummies. Leave out the dummies, or use other weights."
        )
