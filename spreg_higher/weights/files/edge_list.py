"""A list of links: a unit, a neighbour and perhaps a value on each line."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from csv import Error as CsvError
from csv import reader
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from ...errors import InputError
from ...operators.matrices import Array
from .document import Document, is_number
from .links import Links
from .unit_ids import identify, whole_numbers

_WORD = re.compile(r'"([^"]*)"|(\S+)')


@dataclass(frozen=True)
class Columns:
    separator: str  # " " stands for any spaces and tabs
    width: int
    unit: int
    neighbour: int
    value: int | None
    title: str  # of the values, unless they are known to be weights


def split_line(text: str, separator: str) -> list[str]:
    if separator == " ":
        return [a or b for a, b in _WORD.findall(text)] if '"' in text else text.split()
    cells = text.split(separator)
    if '"' in text:
        with suppress(CsvError):
            cells = next(reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def cell_rows(
    document: Document, separator: str, first: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that has any, from the first on."""
    for line, text in document.lines():
        if line >= first and any(cells := split_line(text, separator)):
            yield line, cells


def read_list(document: Document, first: int, columns: Columns) -> Links:
    """Read the lines from the first on. A line with a unit and no neighbour names an island."""
    table = _parse(document, first, columns)
    units, others = (table[j].to_numpy() for j in (columns.unit, columns.neighbour))
    lines = np.arange(first, first + len(table), dtype=np.int32)
    values = None if columns.value is None else table[columns.value].to_numpy()
    no_unit, no_other = _blanks(units), _blanks(others)
    if others.dtype.kind == "O" and _is_gap(document, units, others):
        no_other |= others == "NA"
    if (no_unit | no_other).any():
        _check_widths(document, first, columns)
        has_value = np.zeros(len(table), bool)
        if values is not None:
            has_value = ~pd.Index(values).isin(["", "NA", "0", "0.0", "0,0", 0])
        if (is_bad := (no_unit & ~no_other) | (no_other & has_value)).any():
            raise document.error(lines[is_bad.argmax()], "a link lacks the id of one of its units.")
    is_link = ~no_other
    # Slices, where they serve, since a million units make every copy felt.
    named, linked = (slice(None) if mask.all() else mask for mask in (~no_unit, is_link))
    ids, rows, neighbours = identify(units[named], others[linked])
    if not is_link.any():
        raise InputError(f"{document.name} has no links.")
    if not is_link.all():
        _check_islands(document, ids, rows, is_link[~no_unit], lines[~no_unit])
    if values is not None:
        values = values[linked]
        if values.dtype.kind == "O" or not np.isfinite(values).all():
            values = document.numbers(list(map(str, values)), lines[is_link])
    links = Links(
        ids,
        rows if is_link.all() else rows[is_link[named]],
        neighbours,
        lines[linked],
        values,
        is_list=True,
        leading=int(rows.max()) + 1,
        column=columns.title,
    )
    _refuse_wide(document, links)
    return links


def _is_gap(document: Document, units: Array, others: Array) -> bool:
    """Say whether NA as a neighbour is R's empty cell, and not Namibia."""
    is_na = others == "NA"
    if not is_na.any() or "NA" in document.known_ids or (units == "NA").any():
        return False
    return not pd.Index(units[is_na]).isin(units[~is_na]).any()


def _refuse_wide(document: Document, links: Links) -> None:
    """Several neighbours on a line would pass for one odd id, or for a value."""
    own, n = links.ids[: links.leading], len(links.units)
    if links.ids.dtype.kind != "i":
        for place, name in enumerate(links.ids[links.leading :][:100], links.leading):
            if len(parts := re.split(r"[,; ]+", name)) > 1 and pd.Index(parts).isin(own).all():
                raise document.error(
                    links.lines[np.argmax(links.neighbours == place)],
                    f"{name!r:.60} names several neighbours. Give each link a line, as pandas' "
                    "str.split and explode do.",
                )
        return
    values = links.values if links.column and 10 < n == links.leading else None
    if values is not None and np.isin(values, own).all() and len(np.unique(values)) > n / 4:
        raise document.error(
            links.lines[0],
            "each unit has one line, whose last cell seems to be a second neighbour. Give each "
            "link a line, as pandas.melt does; or name the column weight.",
        )


def _check_islands(
    document: Document, ids: pd.Index, rows: Array, is_link: Array, lines: Array
) -> None:
    """A line with an id alone must not be a note below the table, or a link that was cut short."""
    linked, alone = np.unique(rows[is_link]), rows[~is_link]
    is_bad = np.isin(alone, linked)
    if ids.dtype.kind != "i" and whole_numbers(ids[linked].to_numpy(object)) is not None:
        is_bad |= np.array([not is_number(name) for name in ids[alone]], bool)
    if len(apart := np.flatnonzero(np.diff(lines) > 1)) == 1 and not is_link[apart[0] + 1 :].any():
        is_bad |= lines[~is_link] > lines[apart[0]]  # below the table's only blank line
    if ids.dtype.kind != "i" and not any(":" in name for name in ids[linked]):
        is_bad |= np.array([":" in name for name in ids[alone]], bool)
    if is_bad.any():
        raise document.error(
            lines[~is_link][is_bad.argmax()],
            f"{ids[alone[is_bad.argmax()]]!s:.60} has no neighbour beside it, but is not a unit "
            "without links. Complete the line, or remove it.",
        )


def _blanks(cells: Array) -> Array:
    return cells == "" if cells.dtype.kind == "O" else np.zeros(len(cells), bool)


def _check_widths(
    document: Document, first: int, columns: Columns, most: int | None = None
) -> None:
    needed = 1 + max(columns.unit, columns.neighbour, columns.value or 0)
    unfinished = 0 if document.text.endswith("\n") else document.text.count("\n") + 1
    for line, cells in islice(cell_rows(document, columns.separator, first), most):
        is_island = len(cells) == 1 and not columns.unit and line != unfinished
        if not (is_island or needed <= len(cells) <= columns.width):
            hint = " Decimal commas need semicolons between the cells." * (
                columns.separator == "," and len(cells) > columns.width
            )
            raise document.error(
                line,
                f"there are {len(cells):,} cells where a link has {columns.width}: "
                f"{columns.separator.join(cells)!r:.60}.{hint}",
            )


def _parse(document: Document, first: int, columns: Columns) -> pd.DataFrame:
    """Return a row for each line: as numbers if they are all plain ones, and otherwise as text."""
    _check_widths(document, first, columns, 20)  # pandas would make an index of a spare cell
    content = document.text[document.start_of(first) :].encode(errors="replace")
    if not content or content.isspace():
        raise InputError(f"{document.name} has no links.")
    mark, keys = columns.separator, (columns.unit, columns.neighbour)
    count = len(content) - len(tail := content[-1000:]) + len(tail.rstrip(b"\n "))

    def parse(id_type: type, value_type: type) -> pd.DataFrame | None:
        types = dict.fromkeys(range(columns.width), object) | dict.fromkeys(keys, id_type)
        lines = content.count(b"\n", 0, count) + 1
        try:
            with np.errstate(invalid="ignore"):
                table = pd.read_csv(
                    io.BytesIO(content),
                    sep=r"\s+" if mark == " " else mark,
                    names=range(columns.width),
                    dtype=types | ({} if columns.value is None else {columns.value: value_type}),
                    decimal="," if mark == ";" and b"," in content[:10_000] else ".",
                    nrows=lines,
                    na_filter=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except (ValueError, OverflowError):
            return None
        is_right = all(table[j].dtype == id_type for j in keys) and len(table) == lines
        return table if is_right and table.index.equals(pd.RangeIndex(lines)) else None

    # Points beside semicolons may mark thousands, which only the text can show.
    quick = object if mark == ";" and b"." in content else float
    ways = [(np.int64, quick)] * _has_plain_ids(document, first, columns)
    for id_type, value_type in dict.fromkeys((*ways, (object, quick), (object, object))):
        if (table := parse(id_type, value_type)) is not None:
            return table
    _check_widths(document, first, columns)
    odd = (line for line, text in document.lines() if line >= first and text.count('"') % 2)
    raise document.error(next(odd, first), "a quotation mark or a cell cannot be read.")


def _has_plain_ids(document: Document, first: int, columns: Columns) -> bool:
    """Say whether the ids start as whole numbers, and none has leading zeros to be kept."""
    mark, keys = columns.separator, (columns.unit, columns.neighbour)
    head = [cells for _, cells in islice(cell_rows(document, mark, first), 20)]
    sample = [cells[j] if j < len(cells) else "" for cells in head for j in keys]
    if not all(word.isdigit() and word[:1] != "0" for word in sample if word != "0"):
        return False
    cell = r"[ \t]*\S+[ \t]" if mark == " " else f"[^{mark}\n]*[{mark}]"
    return not re.search(f'\n{cell * columns.unit}[ "]*0[0-9]', document.text)
