"""Models side by side."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs.options import choice, flag, whole
from .columns import DEFAULT_STATS, STATS, Column
from .selection import Labels, choose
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
    horizon: str | int = "short",
    path: str | os.PathLike[str] | None = None,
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
    labels : dict, optional
        A label for any name. That of a variable also serves its lags, levels and products.
    stats : list of str, optional
        The rows at the foot, from "model", "y", "matrices", "effects", "se", "n", "r2" and
        "r2_within", which are the default, and "units", "periods", "j", "moran", "ar2", "f"
        and "root".
    what : {"coefficients", "impacts"}
        The estimates, or the direct, indirect and total effects.
    by, horizon : optional
        As for :meth:`Model.impacts`. By default ``by`` is "variable" for a model in which some
        variable enters through several columns.
    path : str or path, optional
        Also write the table to this file.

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
    implied = _SUFFIXES.get(Path(path).suffix.lower()) if path is not None else None
    format = choice("format", format or implied or "text", (*WRITERS, "dataframe"))
    if implied not in (None, "text", format):
        raise InputError(
            f"format is {format!r}, but {os.fspath(path or '')!r} names a file of {implied!r}."
        )
    digits, stars = whole("digits", digits, 0), flag("stars", stars)
    is_impacts = choice("what", what, ("coefficients", "impacts")) == "impacts"
    if isinstance(models, Mapping):
        names, models = list(models) if names is None else names, list(models.values())
    columns = [
        Column(model) for model in (models if isinstance(models, list | tuple) else [models])
    ]
    headings = (
        [f"({i + 1})" for i in range(len(columns))] if names is None else list(map(str, names))
    )
    if not columns or len(headings) != len(columns):
        raise InputError(f"Got {len(columns)} models and {len(headings)} names; need one each.")

    tables = [
        column.impacts(by, horizon) if is_impacts else column.coefficients() for column in columns
    ]
    terms = {
        name: column.term(name) for column, table in zip(columns, tables) for name in table.index
    }
    if not terms:
        raise InputError(
            "There are no impacts to show: the models are unstable, or have no regressors."
        )
    prefixes = [prefix for column in columns for prefix in column.prefixes]
    rows = list(terms) if is_impacts else sorted(terms, key=_section(columns))
    rows, label = (
        choose(rows, [terms[name] for name in rows], prefixes, keep, drop),
        Labels(labels, prefixes),
    )

    def cells(name: str, effect: str) -> list[tuple[str, str]]:
        keys = (
            [effect + suffix for suffix in ("", "_se", "_p")]
            if effect
            else ["estimate", "std_err", "pvalue"]
        )
        return [
            _cells(
                *table.loc[name, keys],
                digits,
                stars and not (column.is_unstable or name.startswith("sigma2")),
            )
            if name in table.index
            else ("", "")
            for column, table in zip(columns, tables)
        ]

    footer = _footer(columns, stats, is_impacts, digits, label)
    marks = [_MARK * column.has_warnings for column in columns]
    body: Cells = {
        (effect, name): cells(name, effect)
        for effect in (_EFFECTS if is_impacts else [""])
        for name in rows
    }
    if is_impacts and len(columns) == 1:  # then the three effects stand side by side
        body = {("", name): [body[effect, name][0] for effect in _EFFECTS] for name in rows}
        headings, marks = [effect.title() for effect in _EFFECTS], marks * 3
        footer = [[*row, "", ""] for row in footer]

    if format == "dataframe":
        frame = _frame(
            body,
            footer + [["Warnings", *("yes" * bool(m) for m in marks)]] * any(marks),
            headings,
            label,
        )
        if path is not None:
            frame.to_csv(path)
        return frame
    legend = "Standard errors in parentheses." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
    if is_impacts and any(c.fitted is not None and c.fitted.spec.time_lags for c in columns):
        legend += (
            f" Impacts in the {horizon} run."
            if isinstance(horizon, str)
            else f" Impacts after {horizon} periods."
        )
    if any(marks):
        legend += (
            f" {_MARK} The fit has warnings"
            + "; an unstable one has no stars" * any(c.is_unstable for c in columns)
            + "."
        )
    result = WRITERS[format](
        Sheet(["", *map(str.__add__, headings, marks)], _lines(body, label), footer, legend)
    )
    if path is not None and format == "docx":
        result.save(os.fspath(path))
    elif path is not None:
        Path(path).write_text(result + "\n", encoding="utf-8")
    return result


def _section(columns: list[Column]) -> Callable[[str], int]:
    """Order the rows: the constant, regressors, lags of y, lambda, theta, variances."""
    outcomes = "|".join(re.escape(str(column.model.name_y)) for column in columns)
    ranks = {
        "CONSTANT": -1,
        f".+_({outcomes})": 1,
        "lambda(_.+)?": 2,
        "theta(_.+)?": 3,
        "sigma2.*": 4,
    }
    return lambda name: next((rank for p, rank in ranks.items() if re.fullmatch(p, name)), 0)


def _cells(
    estimate: float, error: float, pvalue: float, digits: int, stars: bool
) -> tuple[str, str]:
    def number(value: float) -> str:
        is_hidden = 0 < abs(value) < 10.0**-digits
        return f"{value:.1e}" if is_hidden else f"{value:.{digits}f}"

    marks = sum(pvalue < level for level in _LEVELS) * stars
    return number(estimate) + "*" * marks, f"({number(error)})" if error > 0 else ""


def _footer(
    columns: list[Column], stats: Any, is_impacts: bool, digits: int, label: Labels
) -> list[list[str]]:
    def show(key: str, value: Any) -> str:
        if isinstance(value, str):
            return re.sub(
                r"(?<=Clustered by ).+",
                lambda m: label(m[0]),
                ", ".join(map(label, value.split(", "))) if key != "y" else label(value),
            )
        if value is None or np.isnan(value):
            return ""
        return (
            f"{value:,}" if isinstance(value, int) else f"{value:.{1 if key == 'f' else digits}f}"
        )

    default = ("model", "y", "n") if is_impacts else DEFAULT_STATS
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
    index, rows = [], []
    for (panel, name), cells in body.items():
        index += [
            (label(name) + f" ({panel})" * bool(panel), kind) for kind in ("estimate", "std_err")
        ]
        rows += map(list, zip(*cells))
    index += [(row[0], "") for row in footer]
    return pd.DataFrame(
        rows + [row[1:] for row in footer], pd.MultiIndex.from_tuples(index), headings
    )
