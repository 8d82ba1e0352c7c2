"""Writing a table of text in each format."""

import html
import re
import textwrap
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from . import escape

Row = list[str]


@dataclass(frozen=True)
class Sheet:
    """A body row that has only its label heads a panel."""

    heading: Row
    body: list[Row]
    footer: list[Row]
    legend: str

    @property
    def blocks(self) -> list[list[Row]]:
        rows = ([self.heading], self.body, self.footer)
        width = len(self.heading)
        return [
            [[escape.one_line(c) for c in r] + [""] * (width - len(r)) for r in b] for b in rows
        ]


def text(sheet: Sheet) -> str:
    def hung(cell: str) -> str:
        """Let stars and the closing parenthesis hang, so that the digits line up."""
        return cell + " " * (3 - len(cell) + len(cell.rstrip("*)")))

    blocks = [[[row[0], *map(hung, row[1:])] for row in block] for block in sheet.blocks if block]
    widths = [max(map(len, column)) for column in zip(*(row for b in blocks for row in b))]
    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    lines = []
    for block in blocks:
        for label, *cells in block:
            padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:])]
            lines.append("  ".join([label.ljust(widths[0]), *padded]).rstrip())
        lines.append(rule)
    return "\n".join([*lines, textwrap.fill(sheet.legend, max(len(rule), 72))])


def markdown(sheet: Sheet) -> str:
    rows = [[escape.markdown(cell) for cell in row] for block in sheet.blocks for row in block]
    rows.insert(1, [":--", *["--:"] * (len(rows[0]) - 1)])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*lines, "", escape.markdown(sheet.legend)])


def web(sheet: Sheet) -> str:
    legend = html.escape(sheet.legend)
    lines = ["<table>", f'<caption style="caption-side: bottom">{legend}</caption>']
    for block, part in zip(sheet.blocks, ("thead", "tbody", "tfoot")):
        tag = "th" if part == "thead" else "td"
        lines.append(f"<{part}>")
        for label, *cells in block:
            row = "".join(
                f'<{tag} style="text-align: center">{html.escape(cell)}</{tag}>' for cell in cells
            )
            lines.append(f'<tr><th style="text-align: left">{html.escape(label)}</th>{row}</tr>')
        lines.append(f"</{part}>")
    return "\n".join([*lines, "</table>"])


def _wrap(cell: str, width: int) -> list[str]:
    return textwrap.wrap(cell, width, break_long_words=False) or [""]


def latex(sheet: Sheet) -> str:
    """Long labels run on into further rows, which needs no package but booktabs."""

    def number(cell: str) -> str:
        cell = re.sub(r"e([-+]\d+)", lambda m: rf"{{\times}}10^{{{int(m[1])}}}", cell)
        return cell and "$" + re.sub(r"(\*+)$", r"{}^{\1}", cell) + "$"

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    count, (heading, body, footer) = len(sheet.heading), sheet.blocks
    is_small = count > 4 or len(body) + len(footer) > 36
    label_width, width = (22, 11) if count > 4 else (32, 16)

    def wrapped(rows: list[Row]) -> list[str]:
        columns = (
            [_wrap(row[0], label_width), *(_wrap(c, width) for c in row[1:])] for row in rows
        )
        return [
            line(list(map(escape.latex, r))) for c in columns for r in zip_longest(*c, fillvalue="")
        ]

    lines = [
        rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}",
        r"\toprule",
        *wrapped(heading),
        r"\midrule",
    ]
    rest: list[str] = []
    for given, (label, *cells) in zip(sheet.body, body):
        if len(given) == 1:
            lines.append(rf"\multicolumn{{{count}}}{{l}}{{\emph{{{escape.latex(label)}}}}} \\")
            continue
        # The row of standard errors takes the rest of its estimate's label.
        shown, *rest = _wrap(label, label_width) if label else [" ".join(rest)]
        lines.append(line([escape.latex(shown), *map(number, cells)]))
    lines += [r"\midrule", *wrapped(footer)] * bool(footer) + [r"\bottomrule"]
    for part in _wrap(
        sheet.legend.replace("p < ", "p\xa0<\xa0").replace("* p", "*\xa0p"), 30 + 10 * count
    ):
        lines.append(rf"\multicolumn{{{count}}}{{l}}{{\footnotesize {escape.latex(part)}}} \\")
    lines.append(r"\end{tabular}")
    if is_small:
        lines = [r"\begingroup\footnotesize\setlength{\tabcolsep}{3pt}", *lines, r"\endgroup"]
    return "\n".join(lines)


def word(sheet: Sheet) -> Any:
    try:
        import docx
    except ImportError as error:
        raise ImportError("Word tables need python-docx: pip install python-docx") from error
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls
    from docx.shared import Inches, Pt

    document, blocks = docx.Document(), sheet.blocks
    section, rows = document.sections[0], [row for block in blocks for row in block]
    section.left_margin = section.right_margin = Inches(1)
    table = document.add_table(len(rows), len(sheet.heading))
    table.autofit = False
    width = min(4.6 / (len(sheet.heading) - 1), 1.3)
    widths = [Inches(1.9), *[Inches(width)] * (len(sheet.heading) - 1)]
    for column, size in zip(table.columns, widths):
        column.width = size

    def write(paragraph: Any, content: str, size: float, is_italic: bool = False) -> None:
        paragraph.paragraph_format.space_after, paragraph.paragraph_format.line_spacing = Pt(0), 1
        runs = [paragraph.add_run(content)]
        runs[0].font.size, runs[0].font.name, runs[0].italic = (
            Pt(size),
            "Times New Roman",
            is_italic,
        )
        # An empty cell's height comes from its paragraph mark.
        mark = f'<w:rPr {nsdecls("w")}><w:sz w:val="{int(2 * size)}"/></w:rPr>'
        paragraph._p.get_or_add_pPr().append(parse_xml(mark))

    ruled = {0, len(blocks[1]), len(rows) - 1}
    for i, (cells, row) in enumerate(zip(rows, table.rows)):
        is_panel = 0 < i <= len(sheet.body) and len(sheet.body[i - 1]) == 1
        for j, (content, cell) in enumerate(zip(cells, row.cells)):
            cell.width = widths[j]
            if j:
                cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER
            write(cell.paragraphs[0], content, 9, is_panel)
            edges = ["top"] * (i == 0) + ["bottom"] * (i in ruled)
            rules = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
            if rules:
                cell._tc.get_or_add_tcPr().append(
                    parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
                )
    write(document.add_paragraph(), sheet.legend, 8)
    return document


WRITERS = {"text": text, "markdown": markdown, "html": web, "latex": latex, "docx": word}
