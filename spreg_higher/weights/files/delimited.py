"""CSV and its relatives: what parts the cells, where the table starts, and which kind it is."""

import re
from collections import Counter
from itertools import islice

from ...errors import InputError, listing, warn
from .document import Document, is_number
from .edge_list import Columns, cell_rows, read_list, split_line
from .links import Links
from .square import read_square

Rows = list[tuple[int, list[str]]]

_SAMPLE = 40  # lines, which settle the layout of the rest
# The headers that libpysal, R, ArcGIS, QGIS and CEPII give, and that people type.
_UNIT = re.compile(r"(focal|from|origin|orig|source|input)(_?f?id)?|i|unit|row|in_fid|src_.+|.+_o")
_NEIGHBOUR = re.compile(
    r"(neighbou?r|to|destination|dest|target)(_?f?id)?|j|col|column|nid|near_fid|nbr(_.+)?|.+_d"
)
_WEIGHT = re.compile(r"weights?|w|w_?ij|wt")
_ROW_NUMBER = {"", "unnamed: 0", "index", "field1", "oid", "oid_", "objectid", "fid", "rowid"}


def read_delimited(document: Document) -> Links:
    separator = _separator([text for _, text in document.head(_SAMPLE)])
    rows = list(islice(cell_rows(document, separator), _SAMPLE))
    # Titles are above the table, so its last lines show its width.
    body = rows[len(rows) // 3 :]
    width = max(Counter(len(cells) for _, cells in body).items(), key=_by_count, default=(0, 0))[0]
    full = [cells for _, cells in rows if len(cells) == width]
    used = [j for j in range(width) if any(cells[j] for cells in full)]
    if len(used) < 2:
        raise document.error(
            rows[0][0] if rows else 1,
            "expected a square table or a list of links, with commas, semicolons, tabs or spaces "
            "between the cells.",
        )
    span = slice(used[0], used[-1] + 1)
    table = [row for row in rows if sum(map(bool, row[1])) > 1 and len(row[1]) >= span.stop - 1]
    if not table:
        raise InputError(f"{document.name} has no links.")
    is_tall = next(islice(document.lines(), 2 * width + 10, None), None) is not None
    if not is_tall and _is_square([row for row in rows if row[0] >= table[0][0]], span):
        return read_square(document, separator, table[0][0], span)
    return _read_links(document, separator, rows, width, span)


def _by_count(item: tuple[int, int]) -> tuple[int, int]:
    return item[1], item[0]


def _separator(texts: list[str]) -> str:
    body = texts[len(texts) // 3 :]
    words = [text.split() for text in body]
    if all(len(own) > 2 and all(map(is_number, own)) and own[0][-1] != "," for own in words):
        is_tabbed = all(len(split_line(text, "\t")) >= len(own) for text, own in zip(body, words))
        return "\t" if is_tabbed else " "  # and any commas mark decimals
    for mark in "\t;|,":
        if 2 * sum(len(split_line(text, mark)) > 1 for text in body) >= len(body):
            return mark
    return " "


def _is_square(rows: Rows, span: slice) -> bool:
    """A list has two or three columns, or names its two columns of ids."""
    table = [cells[span] for _, cells in rows]
    names, width = [cell.casefold() for cell in table[0]], span.stop - span.start
    labels = {cells[0].casefold() for cells in table[1:] if cells and cells[0]}
    if "nid" in names or (_names_both(names) and not labels & set(names)):
        return False
    if len(table) <= width + 1 and width > 2:  # few lines: a table's diagonal is blank or zero
        if {cells[0] for cells in table[1:] if cells} == set(table[0][1 - len(table) :]):
            return True
        for down, right in ((0, 0), (1, 0), (0, 1), (1, 1)):
            inner = [cells[right:] for cells in table[down:]]
            if len(inner) > 2 and all(
                len(cells) == len(inner) and _is_nothing(cells[j]) for j, cells in enumerate(inner)
            ):
                return True
    return width > 4


def _names_both(cells: list[str]) -> bool:
    names = [cell.casefold() for cell in cells]
    return all(sum(map(bool, map(kind.fullmatch, names))) == 1 for kind in (_UNIT, _NEIGHBOUR))


def _is_nothing(cell: str) -> bool:
    return not cell or (is_number(cell) and not float(cell.replace(",", ".")))


def _read_links(document: Document, separator: str, rows: Rows, width: int, span: slice) -> Links:
    above: Rows = []
    if len(rows) == 1 and _names_both(rows[0][1]):
        raise InputError(f"{document.name} has no links.")
    for line, cells in rows[:-1]:
        if _is_link(document, cells, span) or _is_code(cells[span], rows[-5:], span):
            break
        above.append((line, cells))
        if _names_both(cells) and len(cells) >= span.stop - 1:
            break
    headers = [row for row in above if sum(map(bool, row[1])) > 1]
    is_header = bool(headers) and len(headers[-1][1]) >= span.stop - 1
    start, names = headers[-1] if is_header else (0, [])
    # A line with one cell is a title, unless it is below the header or a number: then an island.
    first = next(
        line
        for line, cells in rows
        if line > start
        and (is_header or (line, cells) not in above or _is_island(cells, width, span))
    )
    body = [cells for line, cells in rows if line >= first]
    if is_header and len(names) < span.stop:
        leading = [cells[span.start] for cells in body if len(cells) > span.start]
        if len(set(leading)) == len(leading) and span.stop - span.start > 2:
            names = [*names[: span.start], "", *names[span.start :]]  # R's row names have no header
        elif any(_NEIGHBOUR.fullmatch(name.casefold()) for name in names):
            width, span = len(names), slice(span.start, len(names))
        else:
            names = []
    if body[0] == ["0", "1", "2"] and not any(cells[-1] == "2" for cells in body[1:]):
        warn(
            f"The first line of {document.name}, 0 1 2, was read as a link. If it is a header, "
            "name the columns focal, neighbor and weight."
        )
    columns = _columns(document, start or first, names, separator, width, span)
    return read_list(document, first, columns)


def _is_island(cells: list[str], width: int, span: slice) -> bool:
    return len(cells) == width and sum(map(bool, cells)) == 1 and is_number(cells[span.start])


def _is_code(cells: list[str], rows: Rows, span: slice) -> bool:
    """Say whether two cells are codes like those of these rows, as GBR is like FRA."""
    words = [*cells, *(cell for _, others in rows for cell in others[span] if cell)]
    is_alike = len(set(map(len, words))) == 1 and all(word.isupper() for word in words)
    return len(cells) == 2 and is_alike and not _UNIT.fullmatch(cells[0].casefold())


def _is_link(document: Document, cells: list[str], span: slice) -> bool:
    """Tell a link from a title or a header, whose words occur nowhere else."""
    own = cells[span]
    if sum(map(bool, own)) < 2:
        return False
    if is_number(own[0]):
        return len(cells) >= span.stop or all(map(is_number, filter(None, own)))
    if len(cells) < span.stop:
        return False
    if set(own[:2]) <= document.known_ids:
        return True
    if any(_NEIGHBOUR.fullmatch(cell.casefold()) for cell in own if len(cell) > 3):
        return False
    if len(own) > 2 and is_number(own[-1]):
        return True
    field = r'(?:^|[\t;|, "]){}(?=$|[\t;|, "])'
    return any(
        len(list(islice(re.finditer(field.format(re.escape(cell)), document.text, re.M), 2))) > 1
        for cell in own[:2]
        if cell and not is_number(cell) and document.text.count(cell) > 1
    )


def _columns(
    document: Document, line: int, headers: list[str], separator: str, width: int, span: slice
) -> Columns:
    """Choose the columns by their names, or else by their order."""
    places = list(range(span.start, span.stop))
    names = {j: headers[j].casefold() for j in places if j < len(headers)}
    units, others, weights = (
        [j for j, name in names.items() if known.fullmatch(name)]
        for known in (_UNIT, _NEIGHBOUR, _WEIGHT)
    )
    if not units and len(others) == 1 and names[others[0]] == "nid" and others[0] > span.start:
        units = [others[0] - 1]  # ArcGIS calls that column after the layer's own key
    is_named = len(units) == len(others) == 1
    has_numbers = names.get(places[0]) in _ROW_NUMBER and len(places) > 2
    if has_numbers and (is_named or len(places) > 3 or names[places[0]] in ("", "unnamed: 0")):
        places = places[1:]
    if is_named:
        keys = units + others
    else:
        keys = [j for j in places if j not in weights[:1] or len(places) < 3][:2]
        keys = keys[::-1] if others == keys[:1] and not units else keys
    rest = [j for j in places if j not in keys]
    if is_named and len(rest) > 1 and len(weights) == 1:
        rest = weights
    if len(rest) > 1:
        found = listing(repr(headers[j]) for j in names) if names else f"{len(places)} cells"
        raise document.error(
            line,
            f"a list of links has a unit, a neighbour and at most one value; got {found}. Keep "
            "those columns alone, or name them focal, neighbor and weight.",
        )
    value = rest[0] if rest else None
    title = f"Column {headers[value]!r}" if value in names and value is not None else ""
    title = "" if value in weights else title or "The third column"
    return Columns(separator, width, keys[0], keys[1], value, title)
