"""Carrying any column's name through the parsers unchanged.

Python rewrites identifiers, so that the micro sign becomes a Greek mu, and formulaic puts names in
backticks back by a search that also finds them inside other names. So both see only stand-ins.
"""

import keyword
import re
import unicodedata
from collections.abc import Iterable

_WORD = r"[^\s!-/:-@\[-^`{-~]+"  # anything but spaces and ASCII punctuation
_PART = re.compile(rf"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]+)`|({_WORD})""")
_STAND_IN = re.compile(r"_(quoted|bare)_((?:[0-9a-f]{2})+)_")


def mask(text: str, columns: Iterable[str]) -> str:
    """Replace each name in backticks, and each word of a column's that Python would rewrite."""
    words = {word for name in columns if not name.isascii() for word in re.findall(_WORD, name)}

    def replace(found: re.Match[str]) -> str:
        quoted, word = found.groups()
        if quoted:
            # A keyword may touch the backticks, as in `a`if`b`else`c`.
            before = " " if text[: found.start()][-1:].isalnum() else ""
            after = " " if re.match(r"[\w`]", text[found.end() :]) else ""
            return f"{before}_quoted_{quoted.encode().hex()}_{after}"
        if word in words and not unicodedata.is_normalized("NFKC", word):
            return f"_bare_{word.encode().hex()}_"
        return found[0]

    return _PART.sub(replace, text)


def unmask_plain(text: str) -> str:
    """Put back, without backticks, the names that Python reads as they are."""

    def replace(found: re.Match[str]) -> str:
        name = bytes.fromhex(found[2]).decode()
        is_plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
        return name if is_plain and not keyword.iskeyword(name) else found[0]

    return _STAND_IN.sub(replace, text)


def unmask(text: str, quote: str = "`") -> str:
    """Put the names back, with ``quote`` around those that had backticks."""

    def replace(found: re.Match[str]) -> str:
        name = bytes.fromhex(found[2]).decode()
        return f"{quote}{name}{quote}" if found[1] == "quoted" else name

    return _STAND_IN.sub(replace, text)
