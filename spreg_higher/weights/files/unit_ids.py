"""The ids in a file, of which one may be spelled in several ways."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ...operators.matrices import Array

# R writes 100000 as 1e+05, and pandas writes 7 as 7.0 in a column that has a gap.
_NOT_WHOLE = re.compile(r"^(?!(-?[0-9]{1,18}(\.0+)?|[0-9](\.[0-9]+)?e\+[0-9]{2})$)", re.MULTILINE)
_PADDED = re.compile(r"^0[0-9]", re.MULTILINE)


def whole_numbers(words: Array) -> Array | None:
    """Return ids as integers, if all of them are."""
    if words.dtype.kind == "i":
        return words
    text = "\n".join(words)
    is_plain = text.isascii() and text.replace("\n", "").isdigit()
    if not is_plain and _NOT_WHOLE.search(text):
        return None
    try:
        return words.astype(np.int64)
    except OverflowError:
        return None
    except ValueError:
        values = pd.to_numeric(words, errors="coerce").astype(float)
        is_exact = (np.abs(values) < 2**53).all() and not (values % 1).any()
        return values.astype(np.int64) if is_exact else None


def identify(units: Array, others: Array) -> tuple[pd.Index, Array, Array]:
    """Number the ids of two columns of text or integers, those of the first column first.

    Ids are integers, unless they are not all whole numbers or some have leading zeros.
    """
    if units.dtype.kind == others.dtype.kind == "i" and (found := _by_table(units, others)):
        return found
    (first, own), (second, rest) = _distinct(units), _distinct(others)
    keys, other_keys = whole_numbers(own), whole_numbers(rest) if len(rest) else np.zeros(0, int)
    is_padded = own.dtype.kind == "O" and _PADDED.search("\n".join(own)) is not None
    is_numeric = keys is not None and other_keys is not None
    if is_numeric and is_padded:  # 01 beside 1 in one column are two units
        is_numeric = len(pd.unique(keys)) == len(pd.unique(own))
    if is_numeric and not is_padded:
        words = np.r_[keys, other_keys]
    else:
        words = np.r_[_as_words(own), _spelled_as(_as_words(own), _as_words(rest))]
    codes = pd.factorize(np.r_[keys, other_keys] if is_numeric else words)[0]
    is_new = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    return pd.Index(words[is_new]), codes[: len(own)][first], codes[len(own) :][second]


def _by_table(units: Array, others: Array) -> tuple[pd.Index, Array, Array] | None:
    """Look up ids that are small numbers in a table, which is far faster than hashing them."""
    size = max(units.max(initial=0), others.max(initial=0))
    if (
        size > 2 * (len(units) + len(others))
        or min(units.min(initial=0), others.min(initial=0)) < 0
    ):
        return None
    table = np.full(size + 1, -1, np.int32)
    own = units[np.r_[True, units[1:] != units[:-1]][: len(units)]]
    own = own if (own[1:] > own[:-1]).all() else pd.unique(own)
    table[own] = np.arange(len(own))
    places = table[others]
    if len(rest := pd.unique(others[places < 0])):
        table[rest] = len(own) + np.arange(len(rest))
        places = table[others]
    return pd.Index(np.r_[own, rest]), table[units], places


def _distinct(cells: Array) -> tuple[Array, Array]:
    codes, found = pd.factorize(cells)
    if found.dtype.kind == "O":
        found = np.array([cell.strip() for cell in found], dtype=object)
    return codes, found


def _spelled_as(units: Array, others: Array) -> Array:
    """Respell a neighbour that differs from just one unit, in letter case or a kind of space."""
    odd = np.flatnonzero(~pd.Index(others, dtype=object).isin(units))
    if not len(odd):
        return others
    spellings: dict[str, str | None] = {}
    for unit in set(units):
        key = _folded(unit)
        spellings[key] = None if key in spellings else unit
    others = others.copy()
    others[odd] = [spellings.get(_folded(other)) or other for other in others[odd]]
    return others


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word).casefold()


def _as_words(cells: Array) -> Array:
    return cells if cells.dtype.kind == "O" else cells.astype(str).astype(object)
