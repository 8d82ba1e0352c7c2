"""The sections that this package adds to spreg's report. Nothing is computed here."""

import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from ..errors import listing
from ..inference.hypotheses import ChiSquareTest

_WIDTH = 84


def pairs(items: Mapping[str, object]) -> str:
    """Lay out facts two to a line, in the columns of spreg's header."""
    cells = [(k, f"{v:.4f}" if isinstance(v, float) else str(v)) for k, v in items.items()]
    lines = []
    for start in range(0, len(cells), 2):
        (label, value), *right = cells[start : start + 2]
        line = f"{label:<20}:{value:>{max(32 - max(len(label), 20), 0)}}"
        lines.append(line + "".join(f"{'':16}{k:<22}:{v:>12}" for k, v in right) + "\n")
    return "".join(lines)


def paragraph(label: str, text: str) -> str:
    indent = " " * (len(label) + 2)
    return (
        textwrap.fill(f"{label}: {text}", _WIDTH, subsequent_indent=indent, break_on_hyphens=False)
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
    labels = [str(frame.index.name or ""), *map(str, frame.index)]
    lines = [label.rjust(max(20, *map(len, labels))) for label in labels]
    for name, column in frame.items():
        cells = [str(name), *(format(v, (formats or {}).get(str(name), ".4f")) for v in column)]
        width = max(12, *(len(cell) + 2 for cell in cells))
        lines = [line + cell.rjust(width) for line, cell in zip(lines, cells)]
    return "\n".join(["", title, *lines]) + "\n"
