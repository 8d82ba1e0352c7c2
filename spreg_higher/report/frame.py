"""The summary as spreg frames it, with its columns kept in line under long names and numbers."""

import re
from dataclasses import replace

from ..spreg_bridge import Report, render
from . import escape, text

_NAME = 20  # spreg's room for a name
_CELL = 16  # and for a figure
_PAIR = re.compile(r"^(.{20}:.{13,}?) {16}(.{22}:.{12})$", re.M)


def framed(report: Report, latex: bool) -> str:
    names = [escape.one_line(name) for name in report.names]
    is_plain = max(map(len, names)) <= _NAME and not (abs(report.table) >= 1e5).any()
    page = render(
        replace(
            report,
            name_ds=_wrapped(report.name_ds),
            name_w=_wrapped(report.name_w),
            name_y=escape.one_line(report.name_y),
            names=names,
        )
    )
    top, head, rows, rest = _cut(page, len(names))
    if latex:
        table = _latex(names, head, rows)
    elif is_plain:
        table = head + text.RULE + "".join(rows)
    else:
        table = _aligned(names, head, rows)
    # A covariance with five digits before the point fills its column.
    start, title, matrix = rest.rpartition("COEFFICIENTS VARIANCE MATRIX")
    matrix = re.sub(r"(\.\d{6})(?=[-\d])", r"\1 ", matrix) if title else matrix
    return _PAIR.sub(_pair, top) + table + start + title + matrix


def _wrapped(value: str) -> str:
    """Break a value that is too long for its line."""
    if len(value) <= text.WIDTH - _NAME - 1:
        return value
    return text.paragraph(" " * _NAME, value)[_NAME + 1 : -1]


def _pair(line: re.Match[str]) -> str:
    """Put the right half of a header's line back in its column, after a long left half."""
    left, right = line.groups()
    if len(left) > 47:
        return text.paragraph(left[:_NAME], left[_NAME + 1 :]) + " " * 49 + right
    return f"{left:<49}{right}"


def _cut(page: str, count: int) -> tuple[str, str, list[str], str]:
    """Return what is above the table, its heading, its rows, and what is below them."""
    found = re.search(r"^ +Variable +Coefficient .*\n", page, re.M)
    assert found is not None
    *rows, rest = page[found.end() :].split("\n", count + 1)[1:]
    return page[: found.start()], found[0], [row + "\n" for row in rows], rest


def _cells(row: str) -> list[str]:
    """Return a row's four figures, with the largest in powers of ten."""
    return [f"{float(cell):.4e}" if abs(float(cell)) >= 1e5 else cell for cell in row.split()[-4:]]


def _aligned(names: list[str], head: str, rows: list[str]) -> str:
    """Give long names the spare room of the first columns, so that the others need not move."""
    table = [head.split()[1:], *map(_cells, rows)]
    spare = [max(_CELL - 2 - max(map(len, column)), 0) for column in zip(*table)]
    needed = max([0, *(len(n) - _NAME for n in names if len(n) <= _NAME + sum(spare))])
    widths = []
    for room in spare:
        widths.append(_CELL - min(room, needed))
        needed = max(needed - room, 0)
    figures = ["".join(map(str.rjust, cells, widths)) for cells in table]
    first, *body = text.labelled(["Variable", *names], figures)
    return first + text.RULE + "".join(body)


def _latex(names: list[str], head: str, rows: list[str]) -> str:
    """spreg's own needs Jinja, and escapes only two of the characters that LaTeX reads."""
    table = [head.replace("Probability", "Prob.").split()[1:]]
    table += [[cell.rjust(12) for cell in _cells(row)] for row in rows]
    first, *body = (
        " & ".join([escape.latex(name), *cells]) + " \\\\\n"
        for name, cells in zip(["Variable", *names], table)
    )
    inner = f"\\toprule\n{first}\\midrule\n{''.join(body)}\\bottomrule\n"
    return f"\\begin{{tabular}}{{lllll}}\n{inner}\\end{{tabular}}\n"
