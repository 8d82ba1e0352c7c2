"""Models side by side."""

import os
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inference.impacts import ROWS
from ..inputs.options import choice, flag, whole
from .columns import CRITERIA, DEFAULT_STATS, SETTING, STATS, Column, RegimeColumn
from .row_labels import Labels, choose, require_rows
from .writers import WRITERS, Sheet

_LEVELS = (0.1, 0.05, 0.01)
_EFFECTS = ("direct", "indirect", "total")
_SUFFIXES = {
    ".txt": "text",
    ".md": "markdown",
    ".html": "html",
    ".tex": "latex",
    ".docx": "docx",
    ".csv": "dataframe",
}
_COEFFICIENT = ["estimate", "std_err", "pvalue"]
_TYPESET = ("html", "latex", "docx")  # these write lambda as a letter
_ORDER = {"constant": 0, "x": 1, "slx": 1, "yend": 1, "past": 2, "space_time": 2, "lag": 2}
_ORDER |= {"error": 3, "moving": 4, "rate": 5, "variance": 6}
_MARK = "\u2020"

#: For each panel ("" if there is one) and row, the estimate and its error in each column.
Cells = dict[tuple[str, str], list[tuple[str, str]]]


def etable(
    models: Any,
    format: str | None = None,
    *,
    names: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = True,
    keep: Any = None,
    drop: Any = None,
    labels: Mapping[str, str] | None = None,
    stats: Sequence[str] | None = None,
    what: str = "coefficients",
    by: str | None = None,
    horizon: str | int | Sequence[str | int] = "short",
    path: str | os.PathLike[str] | None = None,
    mark_warnings: bool = True,
    by_regime: bool = False,
) -> Any:
    """Set fitted models side by side.

    A model that has warnings is marked with a dagger, and an unstable one gets no stars.

    Parameters
    ----------
    models : list or dict
        Models from this package or from spreg. A dict's keys head the columns.
    format : {"text", "markdown", "html", "latex", "docx", "dataframe"}, optional
        By default the one that ``path`` ends in, or else "text". The LaTeX is a ``tabular``
        that needs the booktabs package, and "docx" needs python-docx.
    names : list of str, optional
        Column headings; (1), (2), ... by default.
    digits : int
        Decimals. Numbers that they would hide are written in scientific notation.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01. Variances are never marked.
    keep, drop : str or list of str, optional
        Parameters, or whole terms such as ``"C(district)"``. Rows follow the order of ``keep``.
        A factor that is left out gets one row that says which models have it.
    labels : dict, optional
        A label for any name. That of a variable also serves its lags, levels and products.
    stats : list of str, optional
        The rows at the foot, from "model", "y", "matrices", "effects", "factors", "regimes",
        "case_weights", "se", "n", "r2" and "r2_within", which are the default, and "logll", "aic",
        "schwarz", "units", "periods", "chow", "j", "moran", "ar2", "f" and "root". The default
        gains "j" if that test rejects any of the models strongly.
    what : {"coefficients", "impacts"}
        The estimates, or the direct, indirect and total effects.
    by, horizon : optional
        As for :meth:`Model.impacts`. By default ``by`` is "auto". A list of horizons, such as
        ``["short", "long"]``, gives each model a column for each.
    path : str or path, optional
        Also write the table to this file.
    mark_warnings : bool
        False leaves out the daggers, for a paper whose text deals with the warnings.
    by_regime : bool
        Give each regime of a model a column. Shared coefficients stand in all of them, and the
        rows at the foot are the whole model's, apart from "n".

    Returns
    -------
    str, pandas.DataFrame or docx.Document
        The frame holds text, with the row labels (parameter, "estimate" or "std_err").

    Examples
    --------
    >>> from spreg_higher import GM_Lag_Best, GM_Lag_HigherOrder, etable, simulate
    >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
    >>> models = {"2SLS": GM_Lag_HigherOrder(d.y, d.x, w=d.w), "GMM": GM_Lag_Best(d.y, d.x, d.w)}
    >>> print(etable(models, "latex", drop="CONSTANT").splitlines()[0])
    \\begin{tabular}{lcc}
    """
    format = _read_format(format, path)
    digits, stars = whole("digits", digits, 0, 100), flag("stars", stars)
    is_impacts = choice("what", what, ("coefficients", "impacts")) == "impacts"
    columns, headings = _read_models(models, names)
    if is_split := flag("by_regime", by_regime):
        columns, headings = _by_regime(columns, headings, Labels(labels, [], {}, []))
    horizons = list(horizon) if isinstance(horizon, list | tuple) else [horizon]
    if len(horizons) != 1:
        columns, headings = _by_horizon(columns, headings, horizons)
    tables = coefficients = [column.coefficients() for column in columns]
    notes = []
    if is_impacts:
        by = choice("by", by or "auto", ROWS)
        tables = [column.impacts(by, own) for column, own in zip(columns, cycle(horizons))]
        notes = _impacts_notes(columns, by, horizons)
        if all(table.empty for table in tables):
            raise InputError("There are no impacts: the models are unstable, or lack regressors.")
    elif by is not None or horizons != ["short"]:
        raise InputError('by and horizon are for what="impacts".')

    # One keep or drop serves both kinds of table, though impacts have no row for rho.
    shown, known = _terms(columns, tables), _terms(columns, coefficients)
    if not is_impacts:
        roles = {name: c.role(name) for c, table in zip(columns, tables) for name in table.index}
        shown = {name: shown[name] for name in sorted(shown, key=lambda n: _ORDER[roles[n]])}
    prefixes = [prefix for column in columns for prefix in column.prefixes]
    regimes = [] if is_split else [name for column in columns for name in column.regimes]
    chosen = choose(shown | known, prefixes, regimes, keep, drop)
    rows = require_rows([name for name in chosen if name in shown])
    symbols = {name: symbol for column in columns for name, symbol in column.symbols.items()}
    variables = {*known, *(column.stat("y") for column in columns)}
    symbols = symbols if labels or format in _TYPESET else {}
    label = Labels(labels, prefixes, symbols, variables, regimes)

    def cells(name: str, effect: str) -> list[tuple[str, str]]:
        keys = [effect, f"{effect}_se", f"{effect}_p"] if effect else _COEFFICIENT
        return [
            _cells(table.loc[name, keys], digits, stars and column.has_stars(name))
            if name in table.index
            else ("", "")
            for column, table in zip(columns, tables)
        ]

    body = {(e, name): cells(name, e) for e in (_EFFECTS if is_impacts else [""]) for name in rows}
    footer = _footer(columns, stats, is_impacts, digits, label)
    if stats is None or "effects" in stats:
        footer = _hidden_factors(shown, rows, list(zip(columns, tables)), label) + footer
    for name in rows:
        if any(units := [column.rate_units.get(name, "") for column in columns]):
            footer.insert(0, [f"Unit of {label(name)}", *units])
    is_marked = flag("mark_warnings", mark_warnings)
    marks = [_MARK if is_marked and column.has_warnings else "" for column in columns]
    if is_impacts and len(columns) == 1:  # then the three effects stand side by side
        body = {("", name): [body[effect, name][0] for effect in _EFFECTS] for name in rows}
        headings, marks = [effect.title() for effect in _EFFECTS], marks * 3
        notes = [f"{title}: {value}." for title, value in footer if value] + notes
        footer = [[title, *[value] * 3] for title, value in footer if format == "dataframe"]

    if format == "dataframe":
        footer += [["Warnings", *("yes" * bool(mark) for mark in marks)]] * any(marks)
        frame = _frame(body, footer, headings, label)
        if path is not None:
            frame.to_csv(path)
        return frame
    if stats is not None and not set(CRITERIA).isdisjoint(np.ravel(stats)):
        kinds = {column.likelihood_kind for column in columns} - {None}
        notes += ["The likelihoods are of different data or effects, and cannot be compared."] * (
            len(kinds) > 1
        )
    if is_split:
        notes += ["Statistics other than the observations are those of all the regimes together."]
    if not is_impacts and any(name in rows for c in columns for name in c.differences):
        notes += ["Beside fixed effects, a regime's constant is a difference from one without any."]
    notes += ["Standard errors in parentheses."]
    notes += ["* p < 0.1, ** p < 0.05, *** p < 0.01."] * stars
    notes += [f"{_MARK} The fit has warnings."] * any(marks)
    notes += ["An unstable model has no stars."] * any(column.is_unstable for column in columns)
    heading = ["", *map(str.__add__, headings, marks)]
    written = WRITERS[format](Sheet(heading, _lines(body, label), footer, " ".join(notes)))
    if path is not None and format == "docx":
        written.save(os.fspath(path))
    elif path is not None:
        Path(path).write_text(written + "\n", encoding="utf-8")
    return written


def _read_format(format: str | None, path: Any) -> str:
    if not isinstance(path, str | os.PathLike | None):
        raise InputError(f"path must be a file's name; got {type(path).__name__}.")
    implied = None if path is None else _SUFFIXES.get(Path(path).suffix.lower())
    if format is None and path is not None and implied is None:
        raise InputError(f"path must end in one of {', '.join(_SUFFIXES)}, or else pass format.")
    format = choice("format", format or implied or "text", (*WRITERS, "dataframe"))
    if implied not in (None, format) and (implied != "text" or format == "docx"):
        raise InputError(f"format is {format!r}, but {str(path)!r} names a file of {implied!r}.")
    return format


def _read_models(models: Any, names: Any) -> tuple[list[Column], list[str]]:
    if isinstance(models, Mapping):
        names, models = list(models) if names is None else names, list(models.values())
    columns = list(map(Column, models if isinstance(models, list | tuple) else [models]))
    if names is None:
        names = [f"({i + 1})" for i in range(len(columns))]
    headings = [names] if isinstance(names, str) else list(map(str, names))
    if not columns or len(headings) != len(columns):
        raise InputError(f"Got {len(columns)} models and {len(headings)} names; need one each.")
    return columns, headings


def _by_regime(
    columns: list[Column], headings: list[str], label: Labels
) -> tuple[list[Column], list[str]]:
    if not any(column.regimes for column in columns):
        raise InputError("by_regime=True needs a model of this package that has regimes.")
    found: list[tuple[Column, str]] = []
    for column, heading in zip(columns, headings):
        start = "" if len(columns) == 1 else f"{heading} "
        own = enumerate(column.regimes)
        found += [(RegimeColumn(column.model, g), start + label(name)) for g, name in own]
        if not column.regimes:
            found.append((column, heading))
    return [column for column, _ in found], [heading for _, heading in found]


def _when(horizon: Any) -> str:
    return f"in the {horizon} run" if isinstance(horizon, str) else f"after {horizon} periods"


def _by_horizon(
    columns: list[Column], headings: list[str], horizons: list[Any]
) -> tuple[list[Column], list[str]]:
    if not (horizons and all(column.is_dynamic for column in columns)):
        raise InputError("A list of horizons must hold some, and needs dynamic panels only.")
    names = [_when(horizon).removeprefix("in the ") for horizon in horizons]
    if len(columns) == 1:
        return columns * len(names), [name.capitalize() for name in names]
    repeated = [column for column in columns for _ in names]
    return repeated, [f"{heading}, {name}" for heading in headings for name in names]


def _terms(columns: list[Column], tables: list[pd.DataFrame]) -> dict[str, str]:
    return {name: c.term(name) for c, table in zip(columns, tables) for name in table.index}


def _impacts_notes(columns: list[Column], by: str, horizons: list[Any]) -> list[str]:
    notes = ["Effects are average derivatives in each variable."] if by == "variable" else []
    if by == "auto" and any(column.entangled for column in columns):
        notes = ["Effects of a variable with several columns are average derivatives."]
    if any(column.is_dynamic for column in columns):
        return notes if len(horizons) > 1 else [*notes, f"Effects {_when(horizons[0])}."]
    if horizons != ["short"]:
        raise InputError("No model has lags in time, so there is no horizon.")
    return notes


def _hidden_factors(
    terms: dict[str, str], rows: list[str], models: list[tuple[Column, pd.DataFrame]], label: Labels
) -> list[list[str]]:
    """Say which models have each factor that is left out, lest they seem to lack it."""
    factors: dict[str, list[str]] = {}
    for name, term in terms.items():
        if term != name:
            factors.setdefault(term, []).append(name)
    lagged = {f"{p}_{term}" for column, _ in models for p in column.prefixes for term in factors}

    def has(term: str, column: Column, table: pd.DataFrame) -> str:
        return "Yes" if table.index.isin(factors[term]).any() or column.absorbs(term) else "No"

    return [
        [label(term), *(has(term, *model) for model in models)]
        for term, names in factors.items()
        if term not in lagged and not set(names) & set(rows)
    ]


def _cells(row: pd.Series, digits: int, stars: bool) -> tuple[str, str]:
    estimate, error, pvalue = row

    def number(value: float) -> str:
        is_hidden = 0 < abs(value) < 10.0**-digits
        return f"{value:.1e}" if is_hidden else f"{value + 0.0:.{digits}f}"  # never -0.000

    marks = sum(pvalue < level for level in _LEVELS) * stars
    return number(estimate) + "*" * marks, f"({number(error)})" if error > 0 else ""


def _footer(
    columns: list[Column], stats: Any, is_impacts: bool, digits: int, label: Labels
) -> list[list[str]]:
    def show(key: str, value: Any) -> str:
        if isinstance(value, str):
            if key in ("matrices", "effects"):
                return ", ".join(map(label, value.split(", ")))
            start, by, name = value.partition("Clustered by ")
            return (
                by + " and ".join(map(label, name.split(" and ")))
                if by and not start
                else label(value)
            )
        if value is None or np.isnan(value):
            return ""
        return (
            f"{value:,}" if isinstance(value, int) else f"{value:.{1 if key == 'f' else digits}f}"
        )

    default: Sequence[str] = ("model", "y", *SETTING) if is_impacts else DEFAULT_STATS
    if any(column.is_rejected for column in columns):
        default = (*default, "j")
    keys = (
        default
        if stats is None
        else [choice("stats", k, STATS) for k in ([stats] if isinstance(stats, str) else stats)]
    )
    rows = [
        [label(STATS[key]), *(show(key, column.stat(key)) for column in columns)] for key in keys
    ]
    return [row for row in rows if stats is not None or any(row[1:])]


def _lines(body: Cells, label: Labels) -> list[list[str]]:
    lines, last = [], ""
    for (panel, name), cells in body.items():
        if panel != last:
            lines.append([f"{(last := panel).title()} effects"])
        estimates, errors = zip(*cells)
        lines += [[label(name), *estimates], ["", *errors]]
    return lines


def _frame(
    body: Cells, footer: list[list[str]], headings: list[str], label: Labels
) -> pd.DataFrame:
    index: list[tuple[str, str]] = []
    rows: list[list[str]] = []
    for (panel, name), cells in body.items():
        index += [
            (label(name) + f" ({panel})" * bool(panel), kind) for kind in ("estimate", "std_err")
        ]
        rows += map(list, zip(*cells))
    index += [(row[0], "") for row in footer]
    return pd.DataFrame(
        rows + [row[1:] for row in footer], pd.MultiIndex.from_tuples(index), headings
    )
