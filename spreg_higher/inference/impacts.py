"""Direct, indirect and total effects.

A change in one column moves y by S^-1 (beta I + sum theta_j K_j), where S = I - sum rho W and
the K_j are the powers of weights matrices in that column's SLX terms. A change in a variable
moves each of its columns, at each row by the formula's derivative there.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..inputs import naming
from ..inputs.formula import slopes as formula_slopes
from ..operators.filter import Filter
from ..operators.matrices import Array, by_unit
from . import dynamics
from .multipliers import Multiplier, Sums, Word
from .rate_slopes import RateSlopes
from .regressor_checks import hand_made_lags
from .result import Result

ROWS = ("column", "variable", "auto")  # what a row of impacts may stand for
LONGEST, FARTHER = 10_000, 'For the end of the path, use impacts(horizon="long").'
_AVERAGE_TOLERANCE = 0.004  # in standard errors
_UNIT_TOLERANCE = 0.0015  # as a share of the size of a unit's spillovers

#: A column's part in a variable: its change, and its coefficients as {word: place}.
Part = tuple[Array | float, dict[Word, int]]


def _columns(result: Result) -> dict[str, dict[Word, int]]:
    """Return the place of each coefficient of each column, by the matrices that lag it."""
    parameters = result.parameters
    own = [str(row.variable) for row in parameters if row.role in ("x", "yend")]
    if result.assembly.regimes is not None:
        own.sort(key=(result.sample.names["x"] + result.sample.names["yend"]).index)
    columns: dict[str, dict[Word, int]] = {name: {} for name in own}
    for place, parameter in enumerate(parameters):
        if parameter.variable in columns:
            columns[parameter.variable][parameter.word] = place
    return columns


def _column_names(result: Result) -> dict[str, str]:
    """Return the model's name for each of the formula's columns, which ``name_x`` may change."""
    assert result.recipe is not None
    return {
        own: name
        for role in ("x", "yend")
        for own, name in zip(
            (n for _, names in result.recipe.columns.get(role, ()) for n in names),
            result.sample.names[role],
        )
    }


def entangled(result: Result) -> dict[str, list[str]]:
    """Return the columns of each variable that enters the model through several."""
    if result.recipe is None:
        return {}
    names, known = _column_names(result), _columns(result)
    every = formula_slopes.entangled(result.recipe).items()
    found = ((v, [names[c] for c in own if names[c] in known]) for v, own in every)
    return {variable: own for variable, own in found if len(own) > 1}


def warn_of_entangled(result: Result, column: str | None = None) -> None:
    found = {v: own for v, own in entangled(result).items() if column is None or column in own}
    if found:
        warn(
            f"{listing(map(repr, found))} enter{'s' * (len(found) == 1)} the model through several "
            f"columns, such as {listing(next(iter(found.values())), most=3)}. One column's impact "
            "holds the others fixed, so it is not the variable's effect; pass "
            'by="variable", or "auto".'
        )


def hand_made_remarks(result: Result) -> list[str]:
    """Say which regressors are lags that the impacts take for variables of their own."""
    if "hand_made" not in result.memo:
        result.memo["hand_made"] = hand_made_lags(result)
    remarks = []
    for name, source, title in result.memo["hand_made"]:
        remedy = f"pass slx_lags=1 and slx_vars=[{source!r}]"
        if source not in result.sample.names["x"]:
            is_y = source == result.sample.names["y"][0]
            remedy = "fit a class that adds the lag of y" if is_y else "compare two predictions"
        start = "Leave it out, and" if "compare" not in remedy else "For the whole effect,"
        remarks.append(
            f"{name!r} is the lag of {source!r} by {title}, but the impacts take it for a variable "
            f"of its own, and so miss the spillovers that pass through it. {start} {remedy}."
        )
    return remarks


def warn_of_hand_made(result: Result) -> None:
    for text in hand_made_remarks(result):
        warn(text)


class Variables:
    """The rows of a table of impacts, each with its parts."""

    def __init__(
        self, result: Result, by: str = "column", only: str | None = None, are_apart: bool = False
    ) -> None:
        self.result, columns, roster = result, _columns(result), result.sample.roster
        matrices = result.assembly.matrices
        self.size = matrices[0].shape[0] if matrices else len(roster.units)
        if result.sample.is_stacked:
            self.size = len(roster.index)
        self.parts: dict[str, list[Part]] = {n: [(1.0, places)] for n, places in columns.items()}
        is_column = only is None or bool(naming.find(only, list(columns), list(columns)))
        if result.recipe is not None and by == "auto":
            self.parts = self._merged(columns)
        elif result.recipe is not None and (by == "variable" or not is_column):
            self.parts = self._by_variable(columns, only)
        if only is not None:
            names_ = list(self.parts)
            if len(places := naming.find(only, names_, names_)) != 1:
                known = columns if by == "column" else Variables(result, by).parts
                raise InputError(f"variable must be one of {listing(known)}; got {only!r}.")
            self.parts = {names_[places[0]]: self.parts[names_[places[0]]]}
        used = (w for parts in self.parts.values() for _, places in parts for w in places)
        self.words: list[Word] = list(dict.fromkeys([(), *used]))
        changes = (change for parts in self.parts.values() for change, _ in parts)
        self.vary = are_apart or any(map(np.ndim, changes))

    def _by_variable(
        self, columns: dict[str, dict[Word, int]], only: str | None
    ) -> dict[str, list[Part]]:
        result, roster = self.result, self.result.sample.roster
        assert result.recipe is not None
        absorbed = [*result.effects.names, *(f.name for f in result.sample.absorbed)]
        kept = np.arange(len(roster.index)) if roster.kept is None else np.flatnonzero(roster.kept)
        names = _column_names(result)
        found = formula_slopes.slopes_of(result.recipe, kept, only, absorbed)
        found = {v: {names[c]: d for c, d in own.items()} for v, own in found.items()}
        # A variable's effect is unknown if the fixed effects absorbed one of its columns.
        return {
            variable: [(self._profile(change), columns[c]) for c, change in own.items()]
            for variable, own in found.items()
            if own and own.keys() <= columns.keys()
        }

    def _merged(self, columns: dict[str, dict[Word, int]]) -> dict[str, list[Part]]:
        """Follow a variable through its columns where it has several, and keep the other rows."""
        several = entangled(self.result)
        parts: dict[str, list[Part]] = {}
        for name, places in columns.items():
            owners = [variable for variable, own in several.items() if name in own]
            if not owners:
                parts[name] = [(1.0, places)]
            for variable in (v for v in owners if several[v][0] == name):
                theirs = [columns[own] for own in several[variable]]
                for row, found in self._by_variable(columns, variable).items():
                    is_own = (
                        row == variable
                        or row.startswith(f"{variable}[")
                        or row in several[variable]
                    )
                    if is_own and any(part in theirs for _, part in found):
                        parts[row] = found
        return parts

    def _profile(self, change: Array | float) -> Array | float:
        """Bring a change from the user's rows to the weights', averaging over any periods."""
        if not np.ndim(change):
            return change
        return by_unit(np.asarray(change)[self.result.sample.roster.rows], self.size).mean(axis=1)

    def multiplier(self, spatial: Filter | None = None) -> Multiplier:
        spatial = self.result.lag_filter() if spatial is None else spatial
        return Multiplier(spatial, self.result.assembly.matrices, self.words, self.size)

    def coefficients(self, variable: str) -> Array:
        """Return each word's coefficient in a variable, for each unit if they differ."""
        totals = np.zeros((len(self.words), self.size if self.vary else 1))
        for change, places in self.parts[variable]:
            for word, place in places.items():
                totals[self.words.index(word)] += change * self.result.estimates[place]
        return totals

    def table(self, sums: Sums, sources: Any = slice(None), count: int = 0) -> pd.DataFrame:
        """Average the effects, and apply the delta method.

        ``sums`` may cover only some ``sources`` of the rise, and only ``count`` units that feel it.
        """
        result, count = self.result, count or self.size
        used = np.r_[: len(result.solution.delta), result.parameters.places("rate")]
        size, covariance = len(result.estimates), result.covariance[np.ix_(used, used)]
        rows: dict[str, list[Any]] = {}
        for name, parts in self.parts.items():
            coefficients, rows[name] = self.coefficients(name)[:, sources], []
            parts = [(np.asarray(c)[sources] if np.ndim(c) else c, places) for c, places in parts]
            for multiplier in (sums.direct, sums.total - sums.direct, sums.total):
                gradient = np.zeros(size)
                for change, places in parts:
                    for word, place in places.items():
                        gradient[place] += np.sum(multiplier[0, self.words.index(word)] * change)
                value, *gradient[sums.places] = np.tensordot(multiplier, coefficients, 2)
                se = np.sqrt(gradient[used] @ covariance @ gradient[used])
                pvalue = result.pvalues(value / se) if se > 0 else np.nan
                rows[name] += [value / count, se / count, pvalue]
        columns = [k + s for k in ("direct", "indirect", "total") for s in ("", "_se", "_p")]
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="variable"), columns)


def average_impacts(
    result: Result, by: str = "column", horizon: str | int = "short", regimes: str = "each"
) -> pd.DataFrame:
    is_split = result.assembly.regimes is not None and regimes != "pooled"
    variables = Variables(result, by, are_apart=is_split)
    if isinstance(horizon, int):
        return variables.table(
            dynamics.cumulative(result, variables.multiplier(), variables.vary, horizon)[-1]
        )
    multiplier = variables.multiplier(
        dynamics.long_run_filter(result) if horizon == "long" else None
    )
    vary, places = variables.vary, result.parameters.places("lag")
    targets: list[Any] = _members(result) if is_split else [None]
    rates = RateSlopes(result, multiplier, vary)
    totals = [np.concatenate([multiplier.totals(vary, own), *rates.totals(own)]) for own in targets]
    places, moves = np.r_[places, rates.places], rates.direct() if variables.parts else []

    def table(direct: Array, is_between: bool = False) -> pd.DataFrame:
        direct = np.concatenate([direct, *moves])
        if is_split:
            return _by_regime(variables, [Sums(direct, own, places) for own in totals], is_between)
        sums = Sums(direct, totals[0], places)
        return variables.table(dynamics.long_run(result, sums) if horizon == "long" else sums)

    if not result.lags or not variables.parts:
        direct = np.zeros((len(totals[0]) - len(moves), *totals[0].shape[1:]))
        direct[0] = multiplier.diagonal(vary, 1.0).value
        return table(direct, regimes == "between")
    direct, norms = multiplier.sensitivities(vary)
    # How far a unit of trace error moves each effect, against its standard errors.
    errors = table(direct)[["direct_se", "indirect_se"]].min(axis=1).to_numpy()
    if is_split:  # a regime's mean has the noise of fewer units
        shares = np.sqrt([own.mean() for own in _members(result)])
        errors = (errors.reshape(len(shares), -1) * shares[:, None]).min(axis=0)
    sizes = np.sqrt(
        [np.mean(variables.coefficients(name) ** 2, axis=1) for name in variables.parts]
    )
    sizes /= abs(1 - result.values("past").sum()) if horizon == "long" else 1
    leverage = max(np.max(sizes @ np.sqrt(2 * norms) / variables.size / errors), 1e-3)
    traces = multiplier.diagonal(vary, _AVERAGE_TOLERANCE / leverage)
    if (error := traces.error * leverage) > 5 * _AVERAGE_TOLERANCE:
        warn(f"The direct effects are approximate, to about {error:.2f} standard errors.")
    direct[0] = traces.value
    return table(direct, regimes == "between")


def _members(result: Result) -> list[Array]:
    """Return a mask of each regime's rows of the weights."""
    regimes = result.assembly.regimes
    assert regimes is not None
    return [regimes.codes == g for g in range(len(regimes))]


def _by_regime(variables: Variables, sums: list[Sums], is_between: bool) -> pd.DataFrame:
    """Average over each regime's units, for a rise in all the units or in those of each regime."""
    regimes, members = variables.result.assembly.regimes, _members(variables.result)
    assert regimes is not None
    tables = {}
    for g, (targets, own) in enumerate(zip(members, sums)):
        own, count = replace(own, direct=own.direct * targets), int(targets.sum())
        if not is_between:
            tables[g, g] = variables.table(own, count=count).rename(partial(regimes.named, g))
            continue
        for h, sources in enumerate(members):
            tables[h, g] = variables.table(own.of(sources), sources, count)
    if not is_between:
        return pd.concat(tables.values())
    keys = [(name, h, g) for name in variables.parts for h, g in sorted(tables)]
    rows = [tables[h, g].loc[name] for name, h, g in keys]
    labels = [(name, regimes.labels[h], regimes.labels[g]) for name, h, g in keys]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(labels, names=["variable", "from", "to"]))


def responses(result: Result, variable: str, by: str, periods: int) -> pd.DataFrame:
    """Return one variable's cumulative impacts, a row for each number of periods."""
    variables = Variables(result, by, variable)
    warn_of_hand_made(result)
    steps = dynamics.cumulative(result, variables.multiplier(), variables.vary, periods)
    return pd.concat(map(variables.table, steps)).set_axis(
        pd.RangeIndex(periods + 1, name="periods")
    )


def simple_impacts(result: Result) -> pd.DataFrame:
    """Return spreg's "simple" split, in which the direct effect is the coefficient itself."""
    variables = Variables(result)
    multiplier = variables.multiplier()
    reached = multiplier.spatial.solve(multiplier.spread(np.ones(variables.size)))
    names, regimes = list(variables.parts), result.assembly.regimes
    coefficients = np.reshape(list(map(variables.coefficients, names)), (-1, reached.shape[1]))
    direct, totals = coefficients[:, 0], coefficients @ reached.mean(axis=0)
    if regimes is not None:
        masks = [result.assembly.masked(g, ((), 0))[0] for g in range(len(regimes))]
        is_own = np.array([[word in ((), mask) for word in variables.words] for mask in masks])
        means = np.array([reached[own].mean(axis=0) for own in _members(result)])
        direct, totals = (np.ravel(own @ coefficients.T) for own in (is_own, means))
        names = [regimes.named(g, name) for g in range(len(regimes)) for name in names]
    return pd.DataFrame({"direct": direct, "indirect": totals - direct, "total": totals}, names)


def multipliers(result: Result, simple: bool) -> tuple[float, float, float]:
    """Return the average direct, indirect and total multipliers of a coefficient."""
    lags, size = result.lags, result.lags[0].shape[0]
    multiplier = Multiplier(result.lag_filter(), lags, [()], size)
    total, direct = float(multiplier.spatial.solve(np.ones(size)).mean()), 1.0
    if not simple:
        direct = float(multiplier.diagonal(False, _AVERAGE_TOLERANCE).value[0, 0]) / size
    return direct, total - direct, total


def _one(result: Result, variable: str, by: str) -> tuple[Multiplier, Array]:
    variables = Variables(result, by, variable)
    (name,) = variables.parts
    if by == "column" and not variables.vary:
        warn_of_entangled(result, name)
    warn_of_hand_made(result)
    return variables.multiplier(), variables.coefficients(name)


def _response(multiplier: Multiplier, coefficients: Array, shock: Array) -> Array:
    parts = (
        multiplier.apply(word, own * shock) for word, own in zip(multiplier.words, coefficients)
    )
    return multiplier.spatial.solve(sum(parts, np.zeros(len(shock))))


def response_to(result: Result, variable: str, by: str) -> Callable[[Array], Array]:
    """Return the map from a change in a variable, for each row of the weights, to that in y."""
    return partial(_response, *_one(result, variable, by))


def unit_impacts(result: Result, variable: str, by: str) -> pd.DataFrame:
    multiplier, coefficients = _one(result, variable, by)
    ones, sample = np.ones(multiplier.size), result.sample
    direct = np.sum(coefficients * multiplier.diagonal(True, _UNIT_TOLERANCE).value, axis=0)
    total = _response(multiplier, coefficients, ones)
    sent = multiplier.spread(multiplier.spatial.solve(ones, transposed=True), True).T
    outgoing = np.sum(coefficients * sent, axis=0) - direct
    columns = {"direct": direct, "indirect": total - direct, "total": total, "outgoing": outgoing}
    return sample.roster.by_unit({name: sample.unit_means(v) for name, v in columns.items()})


def spillover(result: Result, variable: str, units: Any, size: Any, by: str) -> pd.Series:
    respond, sample = response_to(result, variable, by), result.sample
    labels = pd.Index(units if pd.api.types.is_list_like(units) else [units], tupleize_cols=False)
    if labels.dtype == bool or not labels.is_unique or not len(labels):
        raise InputError("units must be distinct labels; for a mask, pass data.index[mask].")
    if (places := sample.roster.find_units(labels)) is None:
        raise InputError(
            "units must be labels of the model's units, such as "
            f"{listing(sample.roster.units[:3])}; got {listing(labels)}."
        )
    if isinstance(size, Mapping | pd.Series):
        size = pd.Series(size).reindex(labels)
    sizes = np.asarray(size)
    if (
        sizes.shape not in ((), labels.shape)
        or sizes.dtype.kind not in "iuf"
        or np.isnan(sizes).any()
    ):
        raise InputError(f"size must be one number, or one for each of the {len(labels)} units.")
    shock = np.zeros(len(sample.roster.units))
    shock[places] = sizes
    shock = shock[sample.roster.cells[0]] if sample.is_stacked else shock
    change = sample.unit_means(respond(shock))
    return sample.roster.by_unit({"change": change})["change"]
