"""A file, a workbook or a frame as plain text, whose errors name a line."""

import codecs
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, warn
from ...operators.matrices import Array

WORKBOOKS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd"}
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f>[^<]*</f>(<v ?/>|<v></v>)?</c>')
_TRUTHS = {"true": "1", "false": "0"}


class NoFileError(InputError, FileNotFoundError):
    """There is no file at the path."""


@dataclass(frozen=True)
class Document:
    name: str
    text: str  # its lines end in "\n" alone
    line_word: str = "line"
    known_ids: frozenset[str] = frozenset()  # those that the user named, as text

    @cached_property
    def has_semicolons(self) -> bool:
        """Such a file is from a country that writes 1.440,5 for 1,440.5."""
        return ";" in self.text

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, {self.line_word} {line}: {cause}")

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each line that is not blank."""
        number, place = 1, 0
        for found in re.finditer(r"[^\n]+", self.text):
            number, place = number + found.start() - place, found.end()
            if not found[0].isspace():
                yield number, found[0]

    def head(self, count: int) -> list[tuple[int, str]]:
        return list(islice(self.lines(), count))

    def start_of(self, line: int) -> int:
        place = 0
        for _ in range(line - 1):
            place = self.text.find("\n", place) + 1 or len(self.text)
        return place

    def numbers(self, cells: Sequence[str], lines: Array | int) -> Array:
        """Read cells with decimal points or decimal commas, given the line of each."""
        try:
            values = np.array(cells, dtype=float)
            doubtful = "_." if self.has_semicolons else "_"  # Python reads 1_0 as 10
            if np.isfinite(values).all() and not any(map("".join(cells).count, doubtful)):
                return values
        except ValueError:
            pass
        codes, found = pd.factorize(np.array(cells, dtype=object))
        texts = [_TRUTHS.get(text.strip().lower(), text.strip()) for text in found]

        def refuse(which: int, cause: str) -> InputError:
            line = np.broadcast_to(lines, len(codes))[np.argmax(codes == which)]
            return self.error(int(line), cause)

        for which, text in enumerate(texts):
            if not is_number(text) or not np.isfinite(float(text.replace(",", "."))):
                cause = f"{text!r:.40} is not a finite number, written plainly."
                raise refuse(which, cause if text else "a value is missing, as if cut off.")
        numbers = np.array([text.replace(",", ".") for text in texts], dtype=float)
        commas, points = ([k for k, text in enumerate(texts) if mark in text] for mark in ",.")
        marked = commas or points
        may_group = bool(marked) and all(_GROUPED.fullmatch(texts[k]) for k in marked)
        if commas:
            is_unclear = bool(points) or (may_group and not self.has_semicolons)
        else:  # 1.440 beside 850
            is_unclear = (
                may_group and np.delete(numbers, points).max(initial=0) > numbers[points].max()
            )
        if is_unclear:
            raise refuse(
                marked[0],
                f"the {'comma' if commas else 'point'} in {texts[marked[0]]!r:.40} may mark "
                "decimals or thousands. Save the numbers without marks for thousands, and with one "
                "kind of decimal mark.",
            )
        return numbers[codes]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_count(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 100


def from_file(path: Path) -> Document:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise NoFileError(f"There is no file {str(path.absolute())!r}.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if path.suffix.lower() in WORKBOOKS:
        return _from_workbook(content, path)
    text = _decoded(content)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    document = Document(path.name, text.rstrip("\x1a"))  # which ends a file of DOS
    if (place := text.find("\0")) >= 0:
        raise document.error(
            text.count("\n", 0, place) + 1,
            "this is not text. The file is damaged, or has another format than its name says.",
        )
    return document


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode()
    except UnicodeDecodeError:  # as Excel saves CSV in Western Europe and the Americas
        return content.decode("cp1252", errors="replace")


def _from_workbook(content: bytes, path: Path) -> Document:
    engine: Any = WORKBOOKS[path.suffix.lower()]
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine=engine
        )
        uncomputed = _uncomputed_cell(content) if engine == "openpyxl" else None
    except ImportError as error:
        raise InputError(
            f'Reading {path.name} needs {engine}: pip install "spreg_higher[excel]".'
        ) from error
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(
            f"{path.name} is damaged, or is not an Excel workbook: {error!r:.120}."
        ) from error
    if uncomputed:
        raise InputError(
            f"Cell {uncomputed} of {path.name} has a formula whose result was never stored. Open "
            "the workbook in a spreadsheet program, and save it again."
        )
    filled = {name: sheet for name, sheet in sheets.items() if sheet.size}
    if len(filled) > 1:
        first, *others = map(repr, filled)
        warn(
            f"Sheet {first} of {path.name} was read, and not {listing(others)}. To choose one, "
            "pass pandas.read_excel(path, sheet_name=..., header=None) in place of the path."
        )
    sheet = next(iter(filled.values()), pd.DataFrame())
    return Document(path.name, _as_text(sheet, False, False), "row")


def _uncomputed_cell(content: bytes) -> str | None:
    """Find a formula that a script wrote, which pandas would read as a blank."""
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        for name in book.namelist():
            found = name.startswith("xl/worksheets/") and _UNCOMPUTED.search(book.read(name))
            if found:
                return found[1].decode()
    return None


def from_frame(frame: pd.DataFrame | pd.Series) -> Document:
    if isinstance(frame, pd.Series) or frame.index.nlevels > 1:
        frame = frame.reset_index()
    if frame.columns.nlevels > 1:
        raise InputError("The frame's columns have several levels. Keep only the units' ids.")
    has_header = not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    has_index = frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame)))
    if frame.shape[0] == frame.shape[1] and frame.columns.isin(frame.index).all():
        has_header = has_index = has_header or has_index
    return Document("The frame as CSV", _as_text(frame, has_header, has_index))


def _as_text(frame: pd.DataFrame, header: bool, index: bool) -> str:
    # A break within a cell would shift the numbers of the rows below it.
    text = frame.to_csv(sep="\t", header=header, index=index, lineterminator="\x1e\n")
    return (
        text.replace("\x1e\n", "\x1e").replace("\r", " ").replace("\n", " ").replace("\x1e", "\n")
    )
