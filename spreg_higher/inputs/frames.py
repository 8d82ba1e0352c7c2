"""Frames of other libraries, and columns of text that were meant as numbers."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..notices import Notice, warning
from .polars_frames import as_pandas as as_pandas

# A number as spreadsheets and people write it: with separators, a sign, a currency or a percent.
_NUMBER = re.compile(
    r"['(]?[-+\u2212\u2013]?\s?[$\u20ac\u00a3\u00a5]?\s?[-+\u2212]?"
    r"(?:\d{1,3}(?:[,.'\u2019\s]\d{3})+|\d*)(?:[.,]\d+|\.)?(?<=[\d.])"
    r"(?:[eEdD][-+]?\d+)?\s?[%$\u20ac\u00a3)-]?"
)


class NotNumbersError(InputError):
    """A column of something else stands where numbers are needed."""

    def __init__(self, message: str, column: Any = None) -> None:
        super().__init__(message)
        self.column = column


def column_hint(name: str, labels: Iterable[object]) -> str:
    """Say why a frame may lack a column: a slip in its name, or in how the file was read."""
    columns = [str(label) for label in labels]
    if len(columns) == 1 and any(mark in columns[0] for mark in ";\t|,"):
        return " The data have a single column, so the file was read with the wrong sep=."
    for column in columns:
        if unicodedata.normalize("NFKC", column) == unicodedata.normalize("NFKC", name) != column:
            return f" Did you mean {column!r}? It looks alike, but is spelt {column!a}."
    squashed = {"".join(column.split()).strip("\ufeff").casefold(): column for column in columns}
    if close := get_close_matches(name.casefold(), squashed, 1):
        remedy = " Remove the spaces with data.rename(columns=str.strip)."
        return f" Did you mean {squashed[close[0]]!r}?" + remedy * (
            squashed[close[0]].strip() == name
        )
    found = f" The columns are {listing(map(repr, columns))}."
    if len(columns) == 1 or sum(column.startswith("Unnamed: ") for column in columns) > 1:
        return f"{found} If the file has lines above its header, read it with skiprows=."
    return found


def blank_row_hint(frame: pd.DataFrame | None) -> str:
    count = 0 if frame is None else frame.isna().all(axis=1).sum()
    return f" {count:,} rows are blank: remove them with data.dropna(how='all')." * bool(count)


def is_numbers(column: pd.Series) -> bool:
    """Say whether a column holds real numbers or booleans, in any dtype."""
    if column.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
        return pd.api.types.infer_dtype(column) in kinds
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def is_text(column: pd.Series) -> bool:
    is_other = column.dtype.name in ("category", "geometry") or is_numbers(column)
    return not is_other and (column.dtype == object or pd.api.types.is_string_dtype(column.dtype))


def _text_numbers(column: pd.Series) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """Return the count of each distinct cell, its value or NaN, and whether it looks a number."""
    try:
        codes, found = pd.factorize(column)
    except TypeError:  # cells that are lists or records
        codes, found = pd.factorize(column.map(str))
    labels = pd.Index([str(cell) for cell in found.tolist()], dtype=object)
    cells = pd.Series(np.bincount(codes + 1, minlength=1)[1:], labels)
    texts = [cell.strip() for cell in cells.index]
    values = pd.to_numeric(np.array(texts, dtype=object), errors="coerce").astype(float)
    looks = [any(c.isdigit() for c in t) and _NUMBER.fullmatch(t) is not None for t in texts]
    return cells, values, np.array(looks, bool) | np.isfinite(values)


def stray_cells(column: pd.Series, subject: str, alternative: str = "") -> InputError | None:
    """Return the error for a column of numbers that some cells have turned into text."""
    cells, values, looks = _text_numbers(column)
    is_blank = np.array([not cell.strip() for cell in cells.index], bool)
    is_mostly = 2 * cells[looks].sum() > cells[~is_blank].sum() or 2 * looks.sum() > max(
        len(cells), 20
    )
    if not is_mostly or not np.isnan(values).any():
        return None
    # Cells that are no numbers at all come first, since they are the fewer.
    bad = [*cells.index[~looks], *cells.index[looks & np.isnan(values)]]
    text = column.astype(str)
    shown = (f"{cell!r} (row {text.index[(text == cell).argmax()]})" for cell in bad)
    remedy = "Correct them, or make them missing with pandas.to_numeric(column, errors='coerce')"
    if (looks & np.isnan(values)).any():
        remedy = (
            "Read the file with the right decimal= and thousands=, or remove the signs and "
            "separators and use pandas.to_numeric"
        )
    return InputError(
        f"{subject} holds numbers, but is text because of the cells "
        f"{listing(shown, len(bad), most=4)}. {remedy}.{alternative}"
    )


def require_numbers(column: pd.Series, subject: str) -> None:
    if column.dtype.name == "geometry":
        raise InputError(f"{subject} holds geometries. Select the numeric columns only.")
    if is_numbers(column):
        return
    if is_text(column) and (error := stray_cells(column, subject)) is not None:
        raise NotNumbersError(str(error), column.name)
    example = next(iter(column.dropna()), None)
    raise NotNumbersError(
        f"{subject} is not numeric (dtype {column.dtype}, such as {example!r:.40}). Convert it "
        "with pandas.to_numeric, or make dummies with pandas.get_dummies or C() in a formula.",
        column.name,
    )


def check_factor(column: pd.Series, name: str) -> list[Notice]:
    """Check a column of text that would become dummies without having been asked to."""
    categories = f" If it holds categories, write C({name})."
    cells, values, looks = _text_numbers(column)
    if looks.any() and (error := stray_cells(column, f"Column {name!r}", categories)):
        raise error
    if np.isnan(values).any():
        return []
    widths = {len(cell.strip()) for cell in cells.index}
    has_decimals = bool((values % 1 != 0).any())
    remedy = f"If it is a measurement, convert it with pandas.to_numeric.{categories}"
    if has_decimals and len(cells) > 20:
        raise InputError(f"Column {name!r} holds decimal numbers as text. {remedy}")
    is_padded = any(re.match(r"0\d", cell.strip()) for cell in cells.index)
    is_code = is_padded or (len(widths) == 1 and max(widths) > 3 and 2 * len(cells) < len(column))
    if not has_decimals and (len(cells) <= 10 or is_code):
        return []
    text = f"Column {name!r} holds numbers as text, and became {len(cells):,} categories. {remedy}"
    return [warning("numbers-as-text", text, name)]


def check_spelling(levels: Any, name: str) -> list[Notice]:
    """Find levels that differ only in spaces, case or leading zeros, or that are blank."""
    spellings: dict[str, list[object]] = {}
    for level in levels if len(levels) <= 10**5 and pd.Index(levels).dtype.kind == "O" else ():
        if isinstance(level, str | int):  # a file read in pieces can give both 1 and "1"
            plain = "".join(unicodedata.normalize("NFKC", str(level)).split()).casefold()
            spellings.setdefault(plain, []).append(level)
    texts = []
    if twins := [" and ".join(map(repr, own)) for own in spellings.values() if len(own) > 1]:
        texts.append(
            f"Levels of {name} differ only in spaces or case, and were kept apart: "
            f"{listing(twins, most=3)}. To merge them, use "
            "column.astype('string').str.normalize('NFKC').str.split().str.join('').str.lower()."
        )
    numbers = [plain for plain in spellings if plain.isdecimal()]
    if twins := [repr(p) for p in numbers if (bare := str(int(p))) != p and bare in spellings]:
        texts.append(
            f"Levels of {name} are written both with and without leading zeros, and were kept "
            f"apart: {listing(twins, most=3)}. To merge them, use column.astype(int)."
        )
    if "" in spellings:
        texts.append(
            f"{name} has blank cells, which became a level of their own. If they are missing, use "
            "column.mask(column.str.strip() == '')."
        )
    return [warning("spelling", text, name) for text in texts]
