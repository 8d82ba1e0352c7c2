"""Files that count their units in a header: GeoDa's GAL and GWT, and Stata's text."""

from collections import Counter
from dataclasses import replace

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


def _words(document: Document, below: int) -> tuple[Array, Array, Array]:
    """Return the words below a line; and the number of each line that has any, and how many.

    The words are integers if all are written as such, since a large map has millions.
    """
    text = document.text[document.start_of(below + 1) :]
    is_plain = text.isascii() and not text.encode().translate(None, b"0123456789 \t\n")
    if not is_plain:  # so that there is one kind of space
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    codes = np.frombuffer(f" {text}\n".encode(errors="replace"), np.uint8)
    is_gap = codes <= 32 if is_plain else (codes == 32) | (codes == 10)
    starts = np.flatnonzero(is_gap[:-1] > is_gap[1:]) + 1
    sizes = np.diff(np.searchsorted(starts, np.flatnonzero(codes == 10)), prepend=0)
    lines, words = np.flatnonzero(sizes), None
    if is_plain and len(starts) and is_gap[starts[codes[starts] == ord("0")] + 1].all():
        words = np.fromstring(text, np.int64, sep=" ")
    if words is None or words.max() >= 10**18:
        words = np.array(text.split(), dtype=object)
    return words, lines + below + 1, sizes[lines]


def read_gal(document: Document) -> Links:
    header = _require_header(document)
    words, lines, sizes = _words(document, header[0])
    starts = np.cumsum(sizes) - sizes
    claims = words[starts + (sizes > 1)].tolist()
    if words.dtype.kind == "O":
        claims = [int(word) if is_count(word) else -1 for word in claims]
    heads, found, place = [], [*sizes.tolist(), 0], 0
    while place < len(claims):
        claim = claims[place]
        if found[place] != 2 or claim < 0:
            text = " ".join(map(str, words[starts[place] :][: min(found[place], 30)]))
            raise document.error(
                lines[place],
                f"expected a unit's id and its number of neighbours; got {text!r:.60}.",
            )
        if claim and found[place + 1] != claim:
            raise document.error(
                lines[min(place + 1, len(lines) - 1)],
                f"unit {words[starts[place]]!s:.40} has {found[place + 1]:,} neighbours, but line "
                f"{lines[place]} counts {claim:,}.",
            )
        heads.append(place)
        place += 2 if claim else 1
    _require_count(document, header, len(heads), lines[-1] if len(lines) else header[0])
    own = np.array(heads, int)
    is_other = np.ones(len(words), bool)
    is_other[starts[own]] = is_other[starts[own] + 1] = False
    counts = np.diff(starts[own], append=len(words)) - 2
    below = lines[own + (counts > 0)]
    return _neighbours(document, words[starts[own]], lines[own], words[is_other], below, counts)


def _neighbours(
    document: Document, units: Array, lines: Array, others: Array, below: Array, counts: Array
) -> Links:
    """Link each unit to so many of the others, which stand on the lines ``below``."""
    if not len(others):
        raise InputError(f"{document.name} has no links.")
    labels = unit_labels(document, units, lines)
    ids, _, neighbours = identify(units, others)
    rows = np.repeat(np.arange(len(units), dtype=np.int32), counts)
    if len(ids) > len(units):
        link = np.argmax(neighbours >= len(units))
        raise document.error(
            below[rows[link]],
            f"neighbour {others[link]!s:.40} of unit {units[rows[link]]!s:.40} is no unit itself.",
        )
    return Links(labels, rows, neighbours, np.repeat(below, counts))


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
    units = np.array([text.split(None, 1)[0] for _, text in body], dtype=object)
    if not is_full:
        others = np.array([word for _, text in body for word in text.split()[1:]], dtype=object)
        return _neighbours(document, units, lines, others, lines, sizes - 1)
    has_ids = usual > n
    cells = nonzero_cells(document, ((line, text.split()[has_ids:]) for line, text in body))
    return (
        replace(cells, ids=unit_labels(document, units, lines), has_ids=True) if has_ids else cells
    )
