"""Regressors that are not what the model takes them for: dummies, pasts, lags made by hand."""

from dataclasses import replace

import numpy as np

from ..gmm.instruments import basis_of
from ..inputs.islands import titled
from ..inputs.pasts import centred, find_pasts, pairs_apart, squared_correlations
from ..notices import Notice, note, warning
from ..operators.matrices import (
    Array,
    Matrix,
    by_unit,
    column_norms,
    distinct,
    inner,
    lag,
    neighbour_counts,
    spaced_rows,
)
from .result import Result

_NICKELL = (
    "Beside unit effects its coefficient is biased (Nickell's bias), badly so with few periods."
)


def check_regressors(result: Result) -> list[Notice]:
    notices = _dummies(result)
    if result.sample.panel is not None and _has_unit_effects(result):
        notices += _own_past(result) or _growth(result)
        notices += _past_instruments(result)
    for name, source, title in hand_made_lags(result):
        if source == result.sample.names["y"][0] and name in result.sample.names["x"]:
            text = (
                f"{name!r} is the lag of y by {title}, which is not exogenous, so its coefficient "
                "is biased. Leave it out of x, and fit a class that adds the lag of y itself."
            )
            notices.append(warning("hand-made-lag", text, name))
    return notices


def _family(result: Result) -> str:
    return "ML" if result.description.is_likelihood else "GM"


def _dynamic_class(result: Result) -> str:
    return f"{_family(result)}_Panel_Dynamic"


def _has_unit_effects(result: Result) -> bool:
    if result.effects.units or "sigma2_mu" in result.solution.variances:
        return True
    panel, problem = result.sample.panel, result.natural
    assert panel is not None
    if problem.exogenous < len(panel.units):
        return False
    x = problem.z[:, : problem.exogenous]  # which may hold a dummy for each unit
    return int(np.sum(column_norms(panel.units.demean(x)) < 1e-9)) >= len(panel.units) - 1


def hand_made_lags(result: Result) -> list[tuple[str, str, str]]:
    """Return each regressor that is a matrix times y or another regressor, with those two."""
    sample, found = result.sample, []
    names = [name for role in ("y", "x", "yend") for name in sample.names[role]]
    tables = [sample.values[role] for role in ("y", "x", "yend") if sample.names[role]]
    weights = {name: own for name, own in sample.weights.items() if name != "gwk"}
    for _, _, matrix, title in titled(weights):
        size = matrix.shape[0]
        units = spaced_rows(size, max(200 * size // len(tables[0]), 20))
        links, count = matrix[units], len(units) * len(tables[0]) // size
        own = np.hstack([by_unit(table, size)[units].reshape(count, -1) for table in tables])
        lags = np.hstack([(links @ by_unit(table, size)).reshape(count, -1) for table in tables])
        is_lag = squared_correlations(own, lags) > 1 - 1e-5
        # A variable that is the same for all neighbours, such as a year, is its own lag.
        is_lag[:, np.flatnonzero(is_lag.diagonal())] = False
        is_lag[0] = False
        pairs = [(j, i) for j, i in np.argwhere(is_lag) if len(np.unique(own[:, j])) > 2]
        found += [(names[j], names[i], title) for j, i in pairs]
    return found


def _dummies(result: Result) -> list[Notice]:
    """Find dummies so many, and so local, that fitting them biases the quadratic moments."""
    problem = result.natural
    matrices = distinct(
        problem.error
        + problem.moving
        + (problem.lag if result.description.has_quadratic_lags else ())
    )
    x, is_x = problem.z[:, : problem.exogenous], np.ones(problem.exogenous, bool)
    if result.assembly.regimes is not None:  # their constants are no dummies of the user's
        is_x[result.parameters.places("constant")] = False
    columns = np.flatnonzero(np.isin(x[:64], (0, 1)).all(axis=0) & is_x)
    if not matrices or len(columns) < 4:
        return []
    columns = columns[((x[:, columns] == 0) | (x[:, columns] == 1)).all(axis=0)]
    basis = basis_of(problem.demeaned[1][:, columns])[0].array()
    rows = problem.free_rows / matrices[0].shape[0]
    lag_errors = dict(zip(map(id, problem.lag), result.std_err[result.parameters.places("lag")]))

    def bias_of(matrix: Matrix) -> float:
        """Each moment e'Me loses tr(PM) variances. Return that in standard errors."""
        spread = np.sqrt(rows * (inner(matrix, matrix) + inner(matrix, matrix.T)))
        # Where instruments identify rho as well, only a share of that reaches it.
        is_shared = not any(matrix is m for m in problem.error + problem.moving)
        share = min(1.0, lag_errors[id(matrix)] * spread) if is_shared else 1.0
        return abs(np.vdot(basis, lag(matrix, basis))) / spread * share

    bias = max(map(bias_of, matrices))
    if not (bias > 0.5 and len(columns) >= 4):
        return []
    # The lags of the dummies, as instruments, pull rho back up by an unknown part.
    name, extent = ("lambda", "roughly") if problem.error else ("rho", "up to")
    count = len(columns) - int(x[:, columns].all(axis=0).sum())  # the constant is none
    remedy = "give their labels to absorb=, or write them after '|' in the formula"
    if problem.panel is not None:
        owner = f"{_family(result)}_Panel_HigherOrder"
        remedy = f"pass time_effects=True for periods; for others, in {owner}, {remedy}"
    text = (
        f"The {count:,} dummies among the regressors bias {name} downward, by {extent} "
        f"{bias:.1f} standard errors. To correct for them, {remedy}."
    )
    return [warning("dummies", text)]


def _own_past(result: Result) -> list[Notice]:
    """Find a regressor that is y in an earlier period, which unit effects make endogenous."""
    sample, known = result.sample, result.parameters.count("past")
    assert sample.panel is not None
    for j, (_, steps) in find_pasts(sample.panel, sample.values["x"], sample.values["y"], known):
        remedy = "fit again" if known else f"fit {_dynamic_class(result)}"
        text = (
            f"{sample.names['x'][j]!r} is y's own past. {_NICKELL} Leave it out of x and "
            f"{remedy} with time_lags={steps}, which adds that lag itself."
        )
        return [warning("own-past", text, sample.names["x"][j])]
    return []


def _growth(result: Result) -> list[Notice]:
    """Find a regressor whose later value is itself plus some multiple of y, as an earlier level."""
    for steps in range(1, 11):  # growth over five or ten years is common
        if found := _growth_over(result, steps):
            return found
    return []


def _growth_over(result: Result, steps: int) -> list[Notice]:
    sample = result.sample
    assert sample.panel is not None
    rows, earlier = pairs_apart(sample.panel, steps)
    if len(rows) < 20:
        return []
    x = sample.values["x"]
    y, before, after = centred(sample.values["y"], earlier), centred(x, earlier), centred(x, rows)
    lengths = column_norms(before)
    lengths[lengths == 0] = np.inf
    before /= lengths
    rest_y = y - before * (y.T @ before)
    rest_x = after - before * np.sum(after * before, axis=0)
    sizes = column_norms(rest_y) * column_norms(rest_x)
    is_moving = column_norms(rest_x) > 1e-8 * lengths
    # A rate of growth is only nearly the change in the log.
    is_level = is_moving & (np.sum(rest_y * rest_x, axis=0) ** 2 > 0.98 * sizes**2) & (sizes > 0)
    if not is_level.any():
        return []
    name = sample.names["x"][is_level.argmax()]
    text = (
        f"y is the change in {name!r}, which is thus y's own past level. {_NICKELL} Leave it out, "
        f"and fit {_dynamic_class(result)} to the level in place of the change. The slope of a "
        "growth regression is that model's phi less one."
    )
    return [warning("own-past", text, name)]


def _past_instruments(result: Result) -> list[Notice]:
    notices = []
    for j, source in result.assembly.predetermined.items():
        name = result.sample.names["q"][j]
        if result.is_dynamic:
            text = f"{name!r} is the past of {source!r}, so it is set against later errors only."
            notices.append(note("predetermined", text, name))
        else:
            text = (
                f"The instrument {name!r} is the past of {source!r}, and so shares earlier errors. "
                "Beside unit effects that biases the estimates, badly so with few periods. Fit "
                "GM_Panel_Dynamic, which sets it against later errors only."
            )
            notices.append(warning("predetermined", text, name))
    return notices


def with_island_advice(result: Result) -> list[Notice]:
    """Return the notices, with what islands do to rho. Those with a dummy become notes."""
    notices = list(result.notices)
    for _, _, matrix, title in titled(result.sample.weights):
        places = [i for i, n in enumerate(notices) if (n.code, n.subject) == ("islands", title)]
        is_lag, islands = (
            any(matrix is w for w in result.assembly.given("lag").matrices),
            neighbour_counts(matrix) == 0,
        )
        if not (islands.any() and (is_lag or places)):
            continue
        remedy = (
            " Under a lag of y that makes rho depend on the origin of y. Add to x a dummy that is "
            "1 for the islands."
        )
        needed = [islands]
        if result.parameters.count("space_time") and result.sample.is_stacked:
            assert result.sample.panel is not None
            needed.append(islands[result.sample.panel.earlier(1)])
            remedy += " Add a column of its earlier values too, with 0 where there is none."
        is_fitted = all(_is_fitted(result, rows) for rows in needed)
        if is_fitted and any(_is_added(result, rows) for rows in needed):
            for i in places:
                notices[i] = note("islands", f"{notices[i].text} A dummy allows for them.", title)
        elif not is_lag or is_fitted:
            continue
        elif places:
            notices[places[0]] = replace(notices[places[0]], text=notices[places[0]].text + remedy)
        elif islands.mean() * (result.y.mean() / result.natural.demeaned[0].std()) ** 2 > 0.1:
            text = (
                f"In {islands.sum():,} rows all neighbours in {title} are absent, so those rows "
                f"are islands whose lag is zero.{remedy}"
            )
            notices.append(warning("islands", text, title))
    return notices


def _is_added(result: Result, rows: Array) -> bool:
    """Say whether a dummy for these rows can only be the user's, who then knows of them.

    Effects that happen to span it do not: the islands may still be a mistake in the map.
    """
    return np.abs(_dummy(result, rows)).max() > 1e-6


def _dummy(result: Result, rows: Array) -> Array:
    used = result.assembly.used
    dummy = np.repeat(1.0 * rows, len(result.sample.roster.index) // len(rows))
    return result.natural.within(dummy if used is None else dummy[used])


def _is_fitted(result: Result, rows: Array) -> bool:
    """Say whether the regressors and effects span a dummy for these rows of the weights."""
    problem, dummy = result.natural, _dummy(result, rows)
    if problem.exogenous:
        basis = basis_of(problem.demeaned[1][:, : problem.exogenous])[0]
        dummy = dummy - basis.times(basis.against(dummy)).array()[:, 0]
    return bool(np.abs(dummy).max() < 1e-6)
