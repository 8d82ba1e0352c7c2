"""Our own pieces of a summary, in the look of spreg's report. Nothing is computed here."""

import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from ..errors import listing
from ..inference.hypotheses import ChiSquareTest
from . import escape

WIDTH = 84
MOST_INSTRUMENTS = 24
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
    """Stand in for spreg's lines where it would list too many instruments, or none."""
    if not instrumented:
        return ""
    text = listing(excluded, most=MOST_INSTRUMENTS)
    if len(excluded) > MOST_INSTRUMENTS:
        text += " (see name_q)"
    return paragraph("Instrumented", ", ".join(sorted(instrumented))) + paragraph(
        "Instruments", text or "none beyond the regressors"
    )


def small_values(names: list[str], estimates: Iterable[float], errors: Iterable[float]) -> str:
    """Repeat the coefficients that spreg's five decimals would hide."""
    small = [f"{n} = {b:.4e} ({e:.2e})" for n, b, e in zip(names, estimates, errors) if e < 5e-4]
    return paragraph("More digits", listing(small, most=12)) if small else ""


def remarks(warnings: Iterable[str], notes: Iterable[str]) -> str:
    return "".join(
        [*(paragraph("Warning", text) for text in warnings), *(paragraph("Note", t) for t in notes)]
    )


def tests(title: str, results: Mapping[str, ChiSquareTest]) -> str:
    if not results:
        return ""
    lines = [f"\n{title}", f"{'TEST':<34}DF{'VALUE':>14}{'PROB':>15}"]
    for name, test in results.items():
        if test.df:
            lines.append(f"{name:<32}{test.df:>4}{test.stat:>14.3f}{test.pvalue:>15.4f}")
        else:
            lines.append(paragraph(name, f"omitted. {test.note}").rstrip())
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
    return f"\n{title}\n" + "".join(labelled(labels, ["".join(row) for row in zip(*columns)]))


def labelled(labels: list[str], rests: list[str]) -> list[str]:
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
