"""Files that count their units in a header: GeoDa's GAL and GWT, and Stata's text."""

from collections import Counter
from dataclasses import replace
from itertools import chain

import numpy as np

from ...errors import InputError
from ...operators.matrices import Array
from .document import Document, is_count, is_number
from .edge_list import Columns, read_list
from .links import Links
from .square import nonzero_cells, unit_labels
from .unit_ids import identify

_MOST_TITLES = 5


def find_header(document: Document) -> tuple[int, int] | None:
    """Return the line of a header, which is ``n`` or ``0 n layer key``, and its count."""
    for line, text in document.head(_MOST_TITLES + 1):
        words = text.split()
        if len(words) == 1 and is_count(words[0]):
            return line, int(words[0])
        is_link = len(words) == 3 and is_number(words[2])
        if words[0] in ("0", "1") and len(words) > 1 and is_count(words[1]) and not is_link:
            return line, int(words[1])
        if is_link or all(map(is_number, words)):
            break
    return None


def _require_header(document: Document) -> tuple[int, int]:
    if header := find_header(document):
        return header
    line, text = document.head(1)[0]
    raise document.error(
        line, f"the header must count the units, as in '49' or '0 49 towns ID'; got {text!r:.60}."
    )


def _require_count(document: Document, header: tuple[int, int], found: int, last: int) -> None:
    if found != header[1]:
        raise document.error(
            last,
            f"the file ends after {found:,} units, but its header on line {header[0]} counts "
            f"{header[1]:,}." + " It may be cut short." * (found < header[1]),
        )


def read_gal(document: Document) -> Links:
    header = _require_header(document)
    texts = document.text.rstrip().split("\n")
    units, sizes, lines, rows = [], [], [], []
    # Only strings are kept: a million small lists would keep the garbage collector busy.
    numbered = enumerate(texts[header[0] :], header[0] + 1)
    for line, text in numbered:
        if not (words := text.split()):
            continue
        if len(words) != 2 or not is_count(words[1]):
            raise document.error(
                line, f"expected a unit's id and its number of neighbours; got {text!r:.60}."
            )
        size, row = int(words[1]), ""
        while size and not row.strip() and (following := next(numbered, None)):
            row = following[1]
        if (found := len(row.split())) != size:
            raise document.error(
                following[0] if following else line,
                f"unit {words[0]:.40} has {found:,} neighbours, but line {line} counts {size:,}.",
            )
        units.append(words[0])
        sizes.append(size)
        lines.append(line)
        rows.append(row)
    _require_count(document, header, len(units), len(texts))
    return _neighbours(document, units, " ".join(rows), np.array(sizes, int), np.array(lines), 1)


def _neighbours(
    document: Document, units: list[str], others: str, sizes: Array, lines: Array, below: int
) -> Links:
    """Link each unit to the next ``sizes`` of the others, which stand so many lines below it."""
    if not sizes.any():
        raise InputError(f"{document.name} has no links.")
    labels = unit_labels(document, units, lines)
    is_plain = labels.dtype.kind == "i" and others.isascii() and others.replace(" ", "").isdigit()
    words = np.fromstring(others, np.int64, sep=" ") if is_plain else np.array(others.split(), "O")
    ids, _, neighbours = identify(labels.to_numpy(), words)
    rows = np.repeat(np.arange(len(units)), sizes)
    if len(ids) > len(units):
        link = np.argmax(neighbours >= len(units))
        raise document.error(
            lines[rows[link]] + below,
            f"neighbour {words[link]!s:.40} of unit {units[rows[link]]:.40} is no unit itself.",
        )
    return Links(labels, rows, neighbours, lines[rows] + below)


def read_gwt(document: Document, is_kernel: bool) -> Links:
    header = find_header(document)
    columns = Columns(" ", 3, 0, 1, 2, "" if is_kernel else "The third column")
    return replace(read_list(document, header[0] + 1 if header else 1, columns), claim=header)


def read_stata(document: Document) -> Links:
    """Read rows of an id and n weights, of n weights alone, or of an id and its neighbours."""
    header = _require_header(document)
    body = [(line, text) for line, text in document.lines() if line > header[0]]
    n, lines = header[1], np.array([line for line, _ in body], int)
    sizes = np.array([len(text.split()) for _, text in body], int)
    if not body:
        raise InputError(f"{document.name} has no links.")
    usual = Counter(sizes.tolist()).most_common(1)[0][0]
    words = body[0][1].split()
    # A list of neighbours repeats no id, where a row of weights repeats its zeros.
    is_full = usual > n or len(set(words[1:])) < len(words) - 2 or (usual == n and words[0] == "0")
    if is_full and len(wrong := np.flatnonzero(sizes != (n if usual == n else n + 1))):
        raise document.error(
            lines[wrong[0]],
            f"there are {sizes[wrong[0]]:,} values, but the header on line {header[0]} counts "
            f"{n:,} units, and each has an id and {n:,} weights.",
        )
    _require_count(document, header, len(body), lines[-1])
    units = [text.split(None, 1)[0] for _, text in body]
    if not is_full:
        others = " ".join(chain.from_iterable(text.split()[1:] for _, text in body))
        return _neighbours(document, units, others, sizes - 1, lines, 0)
    has_ids = usual > n
    cells = nonzero_cells(document, ((line, text.split()[has_ids:]) for line, text in body))
    return (
        replace(cells, ids=unit_labels(document, units, lines), has_ids=True) if has_ids else cells
    )
