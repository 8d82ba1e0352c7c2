"""Writing a table of text in each format."""

import html
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from . import escape

Row = list[str]


@dataclass(frozen=True)
class Sheet:
    """A body row that has only its label heads a panel. The other rows come in pairs."""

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

    def legend_lines(self, width: int) -> list[str]:
        """Wrap the legend, but never between a mark and what it means."""
        tied = re.sub(
            r"\* p < |\u2020 ", lambda m: m[0].replace(" ", "\xa0"), escape.one_line(self.legend)
        )
        return [line.replace("\xa0", " ") for line in textwrap.wrap(tied, width)]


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
    return "\n".join([*lines, *sheet.legend_lines(max(len(rule), 72))])


def markdown(sheet: Sheet) -> str:
    rows = [[escape.markdown(cell) for cell in row] for block in sheet.blocks for row in block]
    rows.insert(1, [":--", *["--:"] * (len(rows[0]) - 1)])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*lines, "", escape.markdown(sheet.legend)])


def web(sheet: Sheet) -> str:
    legend = html.escape(escape.one_line(sheet.legend))
    lines = ["<table>", f'<caption style="caption-side: bottom">{legend}</caption>']
    for block, part in zip(sheet.blocks, ("thead", "tbody", "tfoot")):
        tag = "th" if part == "thead" else "td"
        lines.append(f'<{part} style="border-top: 1px solid; border-bottom: 1px solid">')
        for label, *cells in block:
            start = f'<{tag} style="text-align: center; padding: 0 0.6em">'
            row = "".join(f"{start}{html.escape(cell)}</{tag}>" for cell in cells)
            lines.append(f'<tr><th style="text-align: left">{html.escape(label)}</th>{row}</tr>')
        lines.append(f"</{part}>")
    return "\n".join([*lines, "</table>"])


def _wrap(cell: str, width: int) -> list[str]:
    """Break at spaces, and inside a word only if that is half as long again as a line."""
    lines = textwrap.wrap(cell, width, break_long_words=False) or [""]
    return [p for s in lines for p in (textwrap.wrap(s, width) if len(s) > 1.5 * width else [s])]


def latex(sheet: Sheet) -> str:
    """Long labels run on into further rows, which needs no package but booktabs."""
    count, (heading, body, footer) = len(sheet.heading), sheet.blocks
    label_width, width = (24, 11) if count > 4 else (32, 16)

    def number(cell: str) -> str:
        cell = re.sub(r"e([-+]\d+)", lambda m: rf"{{\times}}10^{{{int(m[1])}}}", cell)
        return cell and "$" + re.sub(r"(\*+)$", r"{}^{\1}", cell) + "$"

    def words(cell: str, room: int = width) -> list[str]:
        return list(map(escape.latex, _wrap(cell, room)))

    def stacked(label: str, columns: Iterable[Sequence[str]]) -> list[str]:
        rows = zip_longest(words(label, label_width), *columns, fillvalue="")
        return [" & ".join(row) + r" \\" for row in rows]

    def across(content: str) -> str:
        return rf"\multicolumn{{{count}}}{{l}}{{{content}}} \\"

    lines = [rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}", r"\toprule"]
    lines += [*stacked("", map(words, heading[0][1:])), r"\midrule"]
    rows = iter(zip(sheet.body, body))
    for given, (label, *cells) in rows:
        if len(given) == 1:
            lines.append(across(rf"\emph{{{escape.latex(label)}}}"))
        else:
            lines += stacked(label, zip(map(number, cells), map(number, next(rows)[1][1:])))
    lines += [r"\midrule"] * bool(footer)
    lines += [line for label, *cells in footer for line in stacked(label, map(words, cells))]
    lines.append(r"\bottomrule")
    notes = list(map(escape.latex, sheet.legend_lines(28 + 8 * count)))
    height, is_wide = len(lines) + len(notes), count > 4
    size = r"\scriptsize" if height > 56 or count > 7 else r"\footnotesize"
    lines += [*(across(f"{size} {note}") for note in notes), r"\end{tabular}"]
    if is_wide or height > 42:
        start = rf"\begingroup{size}" + r"\setlength{\tabcolsep}{3pt}" * is_wide
        lines = [start, *lines, r"\endgroup"]
    return "\n".join(lines)


def _typeset(number: str) -> str:
    """Write a true minus sign, and powers of ten with raised digits."""
    raised = str.maketrans(
        "-0123456789", "\u207b\u2070\xb9\xb2\xb3\u2074\u2075\u2076\u2077\u2078\u2079"
    )
    number = re.sub(r"e([-+]\d+)", lambda m: "\xd710" + str(int(m[1])).translate(raised), number)
    return number.replace("-", "\u2212")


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
    blocks[1] = [[label, *map(_typeset, cells)] for label, *cells in blocks[1]]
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
        run = paragraph.add_run(content)
        run.font.size, run.font.name, run.italic = Pt(size), "Times New Roman", is_italic
        # An empty cell's height comes from its paragraph mark.
        mark = f'<w:rPr {nsdecls("w")}><w:sz w:val="{int(2 * size)}"/></w:rPr>'
        run.element.getparent().get_or_add_pPr().append(parse_xml(mark))

    elements = iter(document.element.xpath("//w:tc"))  # the cells, which need raw XML for rules
    ruled = {0, len(blocks[1]), len(rows) - 1}
    for i, (cells, row) in enumerate(zip(rows, table.rows)):
        is_panel = 0 < i <= len(sheet.body) and len(sheet.body[i - 1]) == 1
        for j, (content, cell) in enumerate(zip(cells, row.cells)):
            cell.width = widths[j]
            if j:
                cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER
            write(
                cell.paragraphs[0],
                content,
                9 if len(rows) <= 52 and len(widths) <= 7 else 8,
                is_panel,
            )
            edges = ["top"] * (i == 0) + ["bottom"] * (i in ruled)
            rules = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
            element = next(elements)
            if rules:
                element.get_or_add_tcPr().append(
                    parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
                )
    write(document.add_paragraph(), escape.one_line(sheet.legend), 8)
    return document


WRITERS = {"text": text, "markdown": markdown, "html": web, "latex": latex, "docx": word}
