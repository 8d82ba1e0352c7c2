"""Ranking the usual spatial models by their likelihoods, with the tests between nested pairs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, SpregHigherError, holding_warnings, listing, warn
from ..inference.common_factor import common_factor_test
from ..inference.criteria import criteria
from ..inference.hypotheses import ChiSquareTest, zero_test
from ..inference.likelihood_ratio import Height, ratio_test, require_nested
from ..inference.nesting import Nesting
from ..inference.result import Result
from ..inputs.options import choice, flag
from ..inputs.rank import RedundantLagError
from ..inputs.weights import holds_matrices
from ..notices import Notice
from ..progress import counting
from .candidates import (
    BASELINE,
    EVERY_SET_UP_TO,
    KINDS,
    Family,
    Kind,
    Refit,
    Study,
    cross_section,
    in_one_order,
    named_variables,
    sets_of,
    static_panel,
)

_TESTED = ("OLS", "SLX", "lag", "error")
_OF_PANELS = {"unit", "time", "effects", "time_effects", "unit_trends", "factors", "unbalanced"}
_CHOSEN_HERE = ("slx_lags", "w_slx", "w_error", "w_lag")


def rank_models(
    y: Any, x: Any, w: Any, *, criterion: str = "aic", progress: bool = False, **options: Any
) -> pd.DataFrame:
    """Fit the usual spatial models to the same rows by likelihood, and rank them.

    They are least squares, and for each set of the matrices the SLX, lag, error, Durbin, Durbin
    error and SARAR models. A set plays every part in its model. Up to four matrices, every set is
    tried. Beyond that it tries each matrix alone, and the first two, the first three and so on.
    Standard errors of the chosen model do not allow for this search.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        As for :class:`ML_Lag_HigherOrder`; or a formula and its data.
    w : weights
        One matrix, a list, or a dict of name to matrix.
    criterion : {"aic", "schwarz"}
        What orders the rows. Schwarz's criterion favours smaller models.
    progress : bool
        Show a bar that counts the models.
    **options
        The ML classes' other arguments, such as ``absorb``, ``slx_vars`` and ``missing``. With
        ``robust="white"`` the tests are robust Wald tests, but the criteria still assume equal
        variances. With ``effects``, ``unit``, ``time`` or another keyword of a panel, the models
        are those of :class:`ML_Panel_HigherOrder`.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the best first.

        - ``model`` and ``matrices`` name it, and ``logll``, ``parameters``, ``aic`` and
          ``schwarz`` are its criteria.
        - ``p_ols``, ``p_slx``, ``p_lag`` and ``p_error`` are the p-values of the likelihood-ratio
          tests of those models, with the same matrices, against this one. A small one says that
          the smaller model will not do. They are NaN where the pair is not nested.
        - With several matrices, ``p_fewer`` is the largest p-value among the same models with one
          matrix fewer. A small one says that every matrix is needed.
        - ``remarks`` names the fit's warnings, or says why a model or a test is missing. Only
          the warnings of the input, of the best model and of a missing one are raised.
        - ``fit`` is a function that fits the model again and returns it, with any keywords as
          further options. It refers to the data, so drop it before you store the frame.

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(400, [1, 3]), lam=[0, 0.6], seed=0)
    >>> table = rank_models(d.y, d.x, d.w, criterion="schwarz")
    >>> table.loc[0, ["model", "matrices"]].tolist()
    ['error', 'W2']
    >>> table.iloc[0].fit().name_z
    ['CONSTANT', 'x1', 'x2', 'lambda_2']
    """
    criterion = choice("criterion", criterion, ("aic", "schwarz"))
    progress = flag("progress", progress)
    if not holds_matrices(w):
        raise InputError("w is required: pass at least one matrix, alone or in a list or dict.")
    if given := [name for name in _CHOSEN_HERE if name in options]:
        raise InputError(
            f"rank_models gives each matrix its parts, so it does not take {given[0]}. Leave that "
            "out, and pass all the matrices as w."
        )
    study = Study(_family(options), y, x, w, options, scope=named_variables(y))
    with holding_warnings() as held:
        baseline = study.fit(BASELINE, (), {})._result
    if criteria(baseline) is None:
        raise InputError(
            "A model with endogenous regressors has no likelihood to rank. Leave them out, or use "
            "select_order and wald_test with the GM classes."
        )
    study = replace(study, items=in_one_order(w, baseline.options.align))
    ranking = _Ranking(_without_redundant_lags(study, baseline), baseline)
    rows = ranking.rows(progress)
    rows.sort(key=lambda row: np.nan_to_num(row.values.get(criterion, np.nan), nan=np.inf))
    for text in ranking.warnings(held, rows[0]) + _doubts(rows, criterion):
        warn(text)
    return _frame(rows, len(ranking.study.items) > 1)


def _family(options: dict[str, Any]) -> Family:
    if "time_lags" in options or "space_time" in options:
        raise InputError(
            "rank_models takes cross-sections and static panels. Fit each dynamic model with "
            "ML_Panel_Dynamic, and compare them by lr_test or aic."
        )
    if str(options.get("factors")).lower() == "auto":
        raise InputError(
            "Likelihoods with different numbers of factors cannot be compared. Pass a number as "
            'factors, such as the one that ML_Panel_HigherOrder chooses with factors="auto".'
        )
    return static_panel if options.keys() & _OF_PANELS else cross_section


def _without_redundant_lags(study: Study, baseline: Result) -> Study:
    """The lag of a trend or of the islands' dummy is no new regressor, so no model gets it."""
    if "slx_vars" in study.options:
        return study
    try:
        with holding_warnings():
            study.fit(KINDS[0], tuple(range(len(study.items))), {})
    except RedundantLagError as error:
        if kept := [name for name in baseline.sample.names["x"] if name not in error.variables]:
            warn(
                f"The spatial lags of {listing(map(repr, dict.fromkeys(error.variables)))} repeat "
                "other regressors, so the models with lags of x leave them out. To choose the "
                "lags yourself, pass slx_vars."
            )
            return replace(study, options=study.options | {"slx_vars": kept})
    except SpregHigherError:  # its row will say why
        pass
    return study


def _doubts(rows: list["_Row"], criterion: str) -> list[str]:
    """Say why the first row may not be the best model."""
    found, best = [], rows[0]
    if failed := dict.fromkeys(row.values["model"] for row in rows if row.height is None):
        found.append(
            f"Some models could not be fitted ({listing(failed)}), so the best of the others comes "
            "first. Their remarks say why."
        )
    for row in (row for row in rows[1:] if row.height is not None):
        if row.values[criterion] - best.values[criterion] < 2 * (row.spread + best.spread):
            return [
                *found,
                "With absorbed effects SARAR has no single likelihood, and here that could change "
                "which model comes first. Go by the p-values.",
            ]
    return found


@dataclass
class _Row:
    """What is kept of a fit. It holds nothing of the size of the data."""

    values: dict[str, Any]
    remarks: list[str] = field(default_factory=list)
    height: Height | None = None
    estimates: dict[str, float] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    failure: InputError | None = None
    spread: float = 0.0


class _Ranking:
    def __init__(self, study: Study, baseline: Result) -> None:
        self.study, self.baseline = study, baseline
        self._rows: dict[tuple[str, tuple[int, ...]], _Row] = {}
        self._of_input = {n.code for n in baseline.sample.notices + baseline.design.notices}

    def rows(self, progress: bool) -> list[_Row]:
        self._rows[BASELINE.name, ()] = self._row(BASELINE, (), self.baseline)
        sets = sets_of(len(self.study.items))
        with counting("rank_models", len(sets) * len(KINDS), progress) as announce:
            for places in sets:
                fits = {BASELINE.name: self.baseline}  # only one set's are held at a time
                for kind in KINDS:
                    with announce(f"{kind.name}, {', '.join(self.study.names(places))}"):
                        self._add(kind, places, fits)
                self._require_some(places)
        return list(self._rows.values())

    def _add(self, kind: Kind, places: tuple[int, ...], fits: dict[str, Result]) -> None:
        try:
            with holding_warnings():
                result = self.study.fit(kind, places, {})._result
            row = self._row(kind, places, result)
        except SpregHigherError as error:
            if isinstance(error, InputError) and kind.lags_x and "slx_vars" in self.study.options:
                raise
            row = _Row(self._labels(kind, places, np.nan), [f"Not fitted: {error}"])
            if isinstance(error, InputError):
                row.failure = error.with_traceback(None)
            self._rows[kind.name, places] = row
            return
        if kind.lags_x and not result.parameters.count("slx"):
            return  # with nothing to lag, it repeats another row
        self._rows[kind.name, places] = row
        with result.sample.threads():
            for name in (name for name in kind.nests if name in fits):
                test = partial(self._against, fits[name], result)
                row.values[f"p_{name.lower()}"] = _pvalue(test, row, name)
            if fewer := list(self._fewer(kind, places, result, row)):
                row.values["p_fewer"] = np.max(fewer)
        if kind.name in _TESTED:
            fits[kind.name] = result

    def _require_some(self, places: tuple[int, ...]) -> None:
        """Input that every plain spatial model refuses is a mistake, and not a model's trouble."""
        failures = [self._rows[kind.name, places].failure for kind in KINDS if not kind.lags_x]
        if failures[0] is not None and all(failures):
            raise failures[0]

    def _labels(self, kind: Kind, places: tuple[int, ...], logll: float) -> dict[str, Any]:
        return {
            "model": kind.name,
            "matrices": ", ".join(self.study.names(places)),
            "logll": logll,
            "fit": Refit(self.study, kind, places, logll),
        }

    def _row(self, kind: Kind, places: tuple[int, ...], result: Result) -> _Row:
        height = Height.of(result, kind.name)
        found = height.criteria
        values = {"parameters": found.count, "aic": found.aic, "schwarz": found.schwarz}
        warnings = [notice for notice in result.notices if notice.severity == "warning"]
        codes = dict.fromkeys(n.code for n in warnings if n.code not in self._of_input)
        return _Row(
            values=self._labels(kind, places, found.logll) | values,
            remarks=list(codes),
            height=height,
            estimates=dict(zip(result.parameters.names, result.estimates)),
            warnings=warnings,
            spread=result.solution.logll_spread,
        )

    def _against(self, restricted: Result, full: Result) -> ChiSquareTest:
        return _test(Height.of(restricted), full, require_nested(restricted, full))

    def _fewer(
        self, kind: Kind, places: tuple[int, ...], full: Result, row: _Row
    ) -> Iterator[float]:
        """Test the same kind of model with one matrix fewer, which is nested by construction."""
        names = full.parameters.names
        for others in combinations(places, len(places) - 1):
            if (smaller := self._rows.get((kind.name, others))) is None:
                continue
            if smaller.height is None:
                yield np.nan
                continue
            point = np.array([smaller.estimates.get(name, 0.0) for name in names])
            zeros = set(names) - set(smaller.estimates) - set(full.parameters.names_of("rate"))
            nesting = Nesting(point, tuple(name for name in names if name in zeros))
            yield _pvalue(partial(_test, smaller.height, full, nesting), row, "fewer matrices")

    def warnings(self, held: list[str], best: _Row) -> list[str]:
        """Return the warnings of the input and of the best model, each once."""
        of_fit = [n.text for n in self.baseline.notices if n.code not in self._of_input]
        found = [text for text in held if text not in of_fit]
        title = " with ".join(filter(None, (best.values["model"], best.values["matrices"])))
        for text in (notice.text for notice in best.warnings if notice.text not in found):
            # A model may add its own advice to a warning about the input.
            found = [known for known in found if not text.startswith(known)]
            found.append(f"In the best model, {title}: {text}")
        if self.baseline.dependence.is_robust:
            found.append(
                "The criteria assume equal variances, whatever robust says, so the order is only "
                "a guide. The p-values are from robust Wald tests."
            )
        if len(self.study.items) > EVERY_SET_UP_TO:
            found.append(
                f"With more than {EVERY_SET_UP_TO} matrices, only each one alone and the first "
                f"two, three and so on were tried. Pass at most {EVERY_SET_UP_TO} to try every set."
            )
        return found


def _test(restricted: Height, full: Result, nesting: Nesting) -> ChiSquareTest:
    if not full.dependence.is_robust:
        return ratio_test(restricted, full, nesting)
    if nesting.point is None:
        return common_factor_test(full)
    return zero_test(full, [full.parameters.names.index(name) for name in nesting.zeros], "")


def _pvalue(test: Callable[[], ChiSquareTest], row: _Row, against: str) -> float:
    try:
        return test().pvalue
    except SpregHigherError as error:
        row.remarks.append(f"No test of {against}: {error}")
        return np.nan


def _frame(rows: list[_Row], has_several: bool) -> pd.DataFrame:
    tests = [f"p_{name.lower()}" for name in _TESTED] + (["p_fewer"] if has_several else [])
    columns = ["model", "matrices", "logll", "parameters", "aic", "schwarz", *tests]
    table = pd.DataFrame(
        [row.values | {"remarks": "; ".join(row.remarks)} for row in rows],
        columns=[*columns, "remarks", "fit"],
    )
    return table.astype({"parameters": "Int64"} | dict.fromkeys(tests, float))
