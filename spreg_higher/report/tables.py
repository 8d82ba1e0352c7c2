"""Models side by side, in several formats."""

import html
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs.options import choice, flag, whole
from . import escape
from .spreg_bridge import coefficient_table, is_spreg

_LEVELS = (0.1, 0.05, 0.01)
_LEGEND = "Standard errors in parentheses."
_STARS = " * p < 0.1, ** p < 0.05, *** p < 0.01."


def etable(
    models: Any,
    format: str = "text",
    *,
    names: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = True,
) -> str | pd.DataFrame:
    """Set fitted models side by side.

    Parameters
    ----------
    models : list or dict
        Models from this package or from spreg. A dict's keys head the columns.
    format : {"text", "markdown", "html", "latex", "dataframe"}
        The LaTeX is a ``tabular`` that needs the booktabs package.
    names : list of str, optional
        Column headings; (1), (2), ... by default.
    digits : int
        Decimals. Numbers that they would hide are written in scientific notation.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01. Variances are never marked.

    Returns
    -------
    str or pandas.DataFrame
        The frame holds text, with the row labels (parameter, "estimate" or "std_err").

    Examples
    --------
    >>> from spreg_higher import GM_Lag_Best, GM_Lag_HigherOrder, etable, simulate
    >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
    >>> models = {"2SLS": GM_Lag_HigherOrder(d.y, d.x, w=d.w), "GMM": GM_Lag_Best(d.y, d.x, d.w)}
    >>> print(etable(models, "latex").splitlines()[0])
    \\begin{tabular}{lcc}
    """
    format = choice("format", format, (*_WRITERS, "dataframe"))
    digits, stars = whole("digits", digits, 0), flag("stars", stars)
    if isinstance(models, Mapping):
        names, models = list(models) if names is None else names, list(models.values())
    models = list(models) if isinstance(models, list | tuple) else [models]
    headings = (
        [f"({i + 1})" for i in range(len(models))] if names is None else list(map(str, names))
    )
    if not models or len(headings) != len(models):
        raise InputError(f"Got {len(models)} models and {len(headings)} names; need one each.")

    tables = [_coefficients(model) for model in models]
    parameters = sorted(dict.fromkeys(n for t in tables for n in t.index), key=_section(models))
    body: dict[tuple[str, str], list[str]] = {}
    for name in parameters:
        cells = [_cells(table, name, digits, stars) for table in tables]
        body[name, "estimate"], body[name, "std_err"] = map(list, zip(*cells))
    fits = [getattr(model, "pr2", getattr(model, "r2", np.nan)) for model in models]
    footer = {
        ("Model", ""): [type(model).__name__ for model in models],
        ("Dependent variable", ""): [str(model.name_y) for model in models],
        ("Observations", ""): [f"{len(model.y):,}" for model in models],
        ("Pseudo R-squared", ""): ["" if np.isnan(fit) else f"{fit:.{digits}f}" for fit in fits],
    }
    if format == "dataframe":
        rows = body | footer
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), headings)
    blocks = [
        [["", *headings]],
        *([[n * (kind != "std_err"), *c] for (n, kind), c in b.items()] for b in (body, footer)),
    ]
    return _WRITERS[format](blocks, _LEGEND + _STARS * stars)


def _coefficients(model: Any) -> pd.DataFrame:
    if is_spreg(model):
        table = coefficient_table(model)
        if not table.index.is_unique:
            raise InputError(f"The parameters of spreg's {type(model).__name__} share names.")
        return table
    if not hasattr(model, "_fitted"):
        raise InputError(
            f"Expected a model from spreg or spreg_higher; got {type(model).__name__}."
        )
    return model.tidy()


def _section(models: list[Any]) -> Callable[[str], int]:
    """Order the rows: the constant, regressors, lags of y, lambda, theta, variances."""
    outcomes = "|".join(re.escape(str(model.name_y)) for model in models)
    ranks = {
        "CONSTANT": -1,
        f".+_({outcomes})": 1,
        "lambda(_.+)?": 2,
        "theta(_.+)?": 3,
        "sigma2.*": 4,
    }
    return lambda name: next((rank for p, rank in ranks.items() if re.fullmatch(p, name)), 0)


def _cells(table: pd.DataFrame, name: str, digits: int, stars: bool) -> tuple[str, str]:
    def number(value: float) -> str:
        is_hidden = 0 < abs(value) < 10.0**-digits
        return f"{value:.1e}" if is_hidden else f"{value:.{digits}f}"

    if name not in table.index:
        return "", ""
    estimate, error, pvalue = table.loc[name, ["estimate", "std_err", "pvalue"]]
    marks = sum(pvalue < level for level in _LEVELS) * (stars and not name.startswith("sigma2"))
    return number(estimate) + "*" * marks, "" if np.isnan(error) else f"({number(error)})"


Blocks = list[list[list[str]]]  # the heading, the body and the footer, as rows of cells


def _text(blocks: Blocks, legend: str) -> str:
    def hung(cell: str) -> str:
        """Let stars and the closing parenthesis hang, so that the digits line up."""
        return cell + " " * (3 - len(cell) + len(cell.rstrip("*)")))

    blocks = [[[row[0], *map(hung, row[1:])] for row in block] for block in blocks]
    widths = [max(map(len, column)) for column in zip(*(row for b in blocks for row in b))]
    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    lines = []
    for block in blocks:
        for label, *cells in block:
            padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:])]
            lines.append("  ".join([label.ljust(widths[0]), *padded]).rstrip())
        lines.append(rule)
    return "\n".join([*lines, legend])


def _markdown(blocks: Blocks, legend: str) -> str:
    rows = [[escape.markdown(cell) for cell in row] for block in blocks for row in block]
    rows.insert(1, [":--", *["--:"] * (len(rows[0]) - 1)])
    return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", escape.markdown(legend)])


def _html(blocks: Blocks, legend: str) -> str:
    lines = ["<table>", f'<caption style="caption-side: bottom">{html.escape(legend)}</caption>']
    for block, part in zip(blocks, ("thead", "tbody", "tfoot")):
        tag = "th" if part == "thead" else "td"
        lines.append(f"<{part}>")
        for label, *cells in block:
            row = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            lines.append(f'<tr><th style="text-align: left">{html.escape(label)}</th>{row}</tr>')
        lines.append(f"</{part}>")
    return "\n".join([*lines, "</table>"])


def _latex(blocks: Blocks, legend: str) -> str:
    def number(cell: str) -> str:
        cell = re.sub(r"e([-+]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}", cell)
        return cell and "$" + re.sub(r"(\*+)$", r"{}^{\1}", cell) + "$"

    count = len(blocks[0][0])
    lines = [rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}"]
    for block, rule in zip(blocks, (r"\toprule", r"\midrule", r"\midrule")):
        write: Callable[[str], str] = number if block is blocks[1] else escape.latex
        lines.append(rule)
        lines += [" & ".join([escape.latex(r[0]), *map(write, r[1:])]) + r" \\" for r in block]
    note = rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {escape.latex(legend)}}} \\"
    return "\n".join([*lines, r"\bottomrule", note, r"\end{tabular}"])


_WRITERS = {"text": _text, "markdown": _markdown, "html": _html, "latex": _latex}
