"""A square table, with or without the units' ids above and beside it."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError
from ...inputs.rows.labels import differences, is_identity, locate
from ...operators.matrices import Array
from .document import Document, is_number
from .edge_list import cell_rows
from .links import Links
from .unit_ids import identify, whole_numbers


def unit_labels(document: Document, words: Array | list[str], lines: Array) -> pd.Index:
    """Return ids that must differ, given the line of each."""
    if isinstance(words, list):
        if "" in words:
            raise document.error(lines[words.index("")], "a unit has no id.")
        words = np.array(words, dtype=object)
    ids, places, _ = identify(words, words[:0])
    if len(ids) < len(words):
        again = int(np.argmax(places != np.arange(len(places))))
        raise document.error(lines[again], f"unit {words[again]!s:.40} appears a second time.")
    return ids


def nonzero_cells(document: Document, rows: Iterable[tuple[int, list[str]]]) -> Links:
    """Read a table one row at a time, so that it is never held in full. Blanks are no links."""
    lines, columns, values = [], [], []
    is_above = is_below = False  # whether anything is written on that side of the diagonal
    for row, (line, cells) in enumerate(rows):
        if row < len(cells) and cells[row] in ("NA", "-", "."):
            cells[row] = ""
        is_below, is_above = is_below or any(cells[:row]), is_above or any(cells[row + 1 :])
        places = [j for j, cell in enumerate(cells) if cell not in ("0", "0.0", "")]
        lines.append(line)
        columns.append(np.array(places, int))
        values.append(document.numbers([cells[j] for j in places], line))
    units = np.repeat(np.arange(len(lines)), [len(own) for own in columns])
    numbers = np.concatenate(values)
    return Links(
        pd.RangeIndex(len(lines)),
        units,
        np.concatenate(columns),
        np.array(lines)[units],
        numbers,
        has_ids=False,
        is_half=is_above != is_below,
    ).only(numbers != 0)


def read_square(document: Document, separator: str, first: int, span: slice) -> Links:
    """Read the lines from the first on, and the cells in ``span``."""
    lines: list[int] = []
    top: list[str] = []
    width, side, inner = span.stop - span.start, [], ""
    for line, cells in cell_rows(document, separator, first):
        if not lines and len(cells) == span.stop - 1:  # R leaves out the corner
            cells.insert(span.start, "")
        if len(lines) >= width - 1 and _is_note(cells[span], top):
            raise document.error(
                line, f"{cells[span.start]!r:.60} is no row of the table. Remove it."
            )
        if len(cells) < span.stop or any(cells[: span.start]) or any(cells[span.stop :]):
            count = max(j for j, cell in enumerate(cells) if cell) + 1 - span.start
            raise document.error(line, f"there are {count:,} cells, but other rows have {width:,}.")
        top, inner = top or cells[span], cells[span.start + 1] if len(lines) == 1 else inner
        lines.append(line)
        side.append(cells[span.start])
    has_header, has_labels = _margins(top, side, inner)
    rows, columns = len(side) - has_header, width - has_labels
    if not (has_header and has_labels) and rows != columns:
        raise document.error(
            lines[-1],
            f"the table ends after {rows:,} rows, but has {columns:,} columns. It must be square, "
            "or be a list of links with a unit, a neighbour and at most one value on each line.",
        )
    ids = headers = order = None
    if has_header:
        headers = unit_labels(document, top[has_labels:], np.full(columns, lines[0]))
    if has_labels:
        ids = unit_labels(document, side[has_header:], np.array(lines[has_header:]))
    if ids is not None and headers is not None:
        if _only_count(ids, headers):
            ids = None
        else:
            order = _column_order(document, ids, headers, lines[0])

    def cells_in(columns: Array | None) -> Links:
        rows = cell_rows(document, separator, lines[has_header])
        body = ((line, cells[span][has_labels:]) for line, cells in rows)
        if columns is not None and not is_identity(columns):
            body = ((line, [cells[j] for j in columns]) for line, cells in body)
        return nonzero_cells(document, body)

    links = cells_in(order)
    if len(own := links.units[links.units == links.neighbours]) and ids is not None:
        if str(ids[-1]).casefold() in ("all", "total", "sum") and own[-1] == len(ids) - 1:
            raise document.error(lines[-1], f"{ids[-1]} is a total. Remove its row and column.")
        as_written = links if order is None or is_identity(order) else cells_in(None)
        if (as_written.units != as_written.neighbours).all():
            raise document.error(
                lines[0],
                "the diagonal is zero as the table stands, but not once the columns are matched to "
                "the rows by id. If one margin only counts, remove it.",
            )
    if ids is None and headers is not None and not _are_numbered(headers):
        ids = headers
    return links if ids is None else replace(links, ids=ids, has_ids=True)


def _is_note(cells: list[str], top: list[str]) -> bool:
    is_text = bool(cells) and not any(cells[1:]) and " " in cells[0]
    return is_text and _plain(pd.Index(cells[:1]), "")[0] not in _plain(
        pd.Index(filter(None, top)), ""
    )


def _may_be_ids(cells: list[str]) -> bool:
    """Ids are text, or whole numbers that differ."""
    words = [cell for cell in cells if cell.lower() not in ("", "na", "-", "true", "false")]
    if 2 * sum(not is_number(cell) for cell in words) > len(cells):
        return True
    numbers = [cell for cell in words if is_number(cell)]
    is_whole = bool(numbers) and whole_numbers(np.array(numbers, dtype=object)) is not None
    return is_whole and len(set(words)) >= len(cells) - len(cells) // 10


def _margins(top: list[str], side: list[str], inner: str) -> tuple[bool, bool]:
    """Say whether the first row, and whether the first column, holds ids.

    ``inner`` is the cell that is diagonally next to the corner.
    """
    corner, spare = top[0], len(side) - len(top)
    if corner != inner and not is_number(corner) and sorted(set(top[1:])) == sorted(side[1:]):
        return True, True  # whatever they look like, as a census tract's 101.02
    may_head, may_label = _may_be_ids(top[1:]), _may_be_ids(side[1:])
    if may_head and may_label and not is_number(corner):
        is_alike = 2 * len(set(top[1:]) & set(side[1:])) >= len(side) - 1
        if is_alike or not corner or not spare or not is_number(side[1]) or abs(spare) > 1:
            return True, True
    is_text = bool(corner) and not is_number(corner)
    if may_head and not (may_label and is_text and spare == -1) and (spare == 1 or is_text):
        return spare == 1 or not is_number(top[1]), False
    return False, may_label and (spare == -1 or is_text)


def _only_count(ids: pd.Index, headers: pd.Index) -> bool:
    """Say whether the rows have pandas' or R's own numbers, beside columns with ids."""
    counts = any(ids.equals(pd.RangeIndex(start, len(headers) + start)) for start in (0, 1))
    if not counts or _are_numbered(headers) or locate(ids, headers).min() >= 0:
        return False
    names = _plain(ids, "x").isin(_plain(headers, ""))
    return ids[0] == 0 or not (names.any() or (locate(ids, headers) >= 0).mean() > 0.9)


def _are_numbered(headers: pd.Index) -> bool:
    """Say whether headers only count the columns: R's V1 or X1, and pandas' 0."""
    names = headers.astype(str).tolist()
    return any(
        names == [f"{prefix}{j + start}" for j in range(len(names))]
        for prefix, start in (("", 0), ("V", 1), ("X", 1))
    )


def _column_order(document: Document, ids: pd.Index, headers: pd.Index, line: int) -> Array:
    """Return the column of each row's unit."""
    if len(ids) == len(headers):
        if (order := locate(ids, headers)).min() >= 0:
            return order
        is_numbered = _are_numbered(headers)
        for prefix in ("", "x"):  # R makes 1001 X1001, and New Town New.Town
            own, other = (_plain(labels, p) for labels, p in ((ids, prefix), (headers, "")))
            if own.is_unique and other.is_unique and (order := other.get_indexer(own)).min() >= 0:
                if is_numbered and not is_identity(order):
                    raise document.error(
                        line,
                        f"the headers {headers[0]}, {headers[1]} and so on may count the columns "
                        "or name the rows' ids. Head each column with its unit's id alone.",
                    )
                return order
        if is_numbered and (locate(ids, headers) < 0).sum() > (headers.dtype.kind == "i"):
            return np.arange(len(ids))
    found = differences(ids, headers, ("the rows", "the columns"))
    raise InputError(
        f"{document.name}, {document.line_word} {line}: the rows and the columns name different "
        f"units ({found}). Spell each id alike in both, and remove any totals."
    )


def _plain(labels: pd.Index, prefix: str) -> pd.Index:
    names = (str(label).casefold() for label in labels)
    return pd.Index([re.sub(r"\W", ".", prefix * (not n[0].isalpha()) + n) for n in names])
