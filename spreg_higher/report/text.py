"""The pieces of a summary, in the look of spreg's report. Nothing is computed here."""

import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from ..errors import listing
from ..inference.hypotheses import ChiSquareTest
from ..operators.matrices import Array
from . import escape

WIDTH = 84
RULE = "-" * WIDTH + "\n"


def pairs(items: Mapping[str, object]) -> str:
    """Lay out facts two to a line, in the columns of spreg's header."""
    cells = [(k, f"{v:.4f}" if isinstance(v, float) else str(v)) for k, v in items.items()]
    lines = []
    for start in range(0, len(cells), 2):
        (label, value), *right = cells[start : start + 2]
        line = f"{label:<20}:{value:>{max(32 - max(len(label), 20), 0)}}"
        if len(line) > (47 if right else WIDTH):  # a long value takes lines of its own
            lines.append(paragraph(f"{label:<20}", value))
            line = ""
        if line or right:
            lines.append("".join(f"{line:<49}{k:<22}:{v:>12}" for k, v in right) or line)
            lines.append("\n")
    return "".join(lines)


def paragraph(label: str, text: str) -> str:
    indent = " " * (len(label) + 2)
    return (
        textwrap.fill(f"{label}: {text}", WIDTH, subsequent_indent=indent, break_on_hyphens=False)
        + "\n"
    )


def instruments(instrumented: list[str], excluded: list[str]) -> str:
    if not instrumented:
        return ""
    shown = sorted(excluded) if len(excluded) <= 24 else excluded
    text = listing(shown, most=24) + (" (see name_q)" if len(excluded) > 24 else "")
    return paragraph("Instrumented", ", ".join(sorted(instrumented))) + paragraph(
        "Instruments", text or "none beyond the regressors"
    )


def small_values(names: list[str], estimates: Iterable[float], errors: Iterable[float]) -> str:
    """Repeat the coefficients that spreg's five decimals would hide."""
    small = [f"{n} = {b:.4e} ({e:.2e})" for n, b, e in zip(names, estimates, errors) if e < 5e-4]
    return paragraph("More digits", listing(small, most=12)) if small else ""


def remarks(doubts: Iterable[str], notes: Iterable[str]) -> str:
    return "".join(
        [*(paragraph("Warning", text) for text in doubts), *(paragraph("Note", t) for t in notes)]
    )


def tests(title: str, results: Mapping[str, ChiSquareTest]) -> str:
    if not results:
        return ""
    lines = [f"\n{title}", f"{'TEST':<34}DF{'VALUE':>14}{'PROB':>15}"]
    lines += [f"{name:<32}{t.df:>4}{t.stat:>14.3f}{t.pvalue:>15.4f}" for name, t in results.items()]
    return "\n".join(lines) + "\n"


def table(title: str, frame: pd.DataFrame, formats: Mapping[str, str] | None = None) -> str:
    """Write a small frame under a title, with four decimals unless ``formats`` says otherwise."""
    if frame.empty:
        return ""
    columns = []
    for name, column in frame.items():
        cells = [str(name), *(format(v, (formats or {}).get(str(name), ".4f")) for v in column)]
        width = max(12, *(len(cell) + 2 for cell in cells))
        columns.append([cell.rjust(width) for cell in cells])
    labels = [str(frame.index.name or ""), *map(str, frame.index)]
    return f"\n{title}\n" + "".join(_rows(labels, ["".join(row) for row in zip(*columns)]))


def _rows(labels: list[str], rests: list[str]) -> list[str]:
    """Put a label before each row. One too long for the page stands on lines above its row."""
    labels, room = (
        [escape.one_line(label) for label in labels],
        max(WIDTH - max(map(len, rests)), 20),
    )
    width = max([20, *(len(label) for label in labels if len(label) <= room)])
    return [
        f"{label:>{width}}{rest}\n"
        if len(label) <= width
        else f"{textwrap.fill(label, WIDTH)}\n{'':{width}}{rest}\n"
        for label, rest in zip(labels, rests)
    ]


def coefficients(frame: pd.DataFrame, letter: str, latex: bool) -> str:
    """Write the estimates, standard errors, ratios and p-values."""
    heads = ["Coefficient", "Std.Error", f"{letter}-Statistic", "Prob." if latex else "Probability"]
    cells = [
        [f"{v:12.5f}" if not abs(v) >= 1e5 else f"{v:12.4e}" for v in row]
        for row in frame.to_numpy()
    ]
    names = ["Variable", *frame.index]
    if latex:
        head, *body = (
            " & ".join([escape.latex(n), *row]) + " \\\\\n"
            for n, row in zip(names, [heads, *cells])
        )
        inner = f"\\toprule\n{head}\\midrule\n{''.join(body)}\\bottomrule\n"
        return f"{RULE}\\begin{{tabular}}{{lllll}}\n{inner}\\end{{tabular}}\n{RULE}"
    width = 16 if max(map(len, names)) <= 20 else 13  # narrower columns leave room for the names
    head, *body = _rows(names, ["".join(c.rjust(width) for c in row) for row in [heads, *cells]])
    return RULE + head + RULE + "".join(body) + RULE


def covariance(names: list[str], matrix: Array) -> str:
    rows = [
        "".join(f" {name:>11}" for name in names),
        *("".join(f" {v:11.6f}" for v in row) for row in matrix),
    ]
    return "\nCOEFFICIENTS VARIANCE MATRIX\n" + "-" * 28 + "\n" + "\n".join(rows) + "\n"
