"""Finding columns and parameters by what the user typed."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import InputError, listing


def squash(text: str) -> str:
    """Remove what formulaic tidies away when it names a column."""
    return re.sub(r"[\s`{}]", "", str(text)).replace('"', "'")


def factors(term: str) -> list[str]:
    """Split an interaction at the colons that stand outside brackets."""
    return re.split(r":(?![^(\[]*[)\]])", term)


def _factors(term: str) -> list[str]:
    return sorted(factors(squash(term)))


def term_of(name: str) -> str:
    """Guess a column's term from its name, where no formula was kept."""
    return re.sub(r"\[[^\[\]]*\](?=:|$)", "", name)


def short_names(term: str) -> list[str]:
    """Return the bare variable of a term such as C(kind), by which it may be called too."""
    found = re.fullmatch(r"C\(`?([^,()`]+)`?(,.*)?\)", term)
    return [found[1], f"C({found[1]})"] if found else []


def find(text: str, names: Sequence[str], terms: Sequence[str]) -> list[int]:
    """Return the places of the one name, or else of the whole term, that ``text`` spells."""
    if text in names:
        return [list(names).index(text)]
    wanted = _factors(text)
    for labels in ([[name] for name in names], [[term] for term in terms], map(short_names, terms)):
        if found := [i for i, own in enumerate(labels) if wanted in map(_factors, own)]:
            return found
    return []


def choose(
    items: Sequence[Any], names: Sequence[str], terms: Mapping[str, str], option: str
) -> set[int]:
    """Return the places of the columns that an option names, alone or as whole terms."""
    own = [terms.get(name) or term_of(name) for name in names]
    found = [find(item, names, own) if isinstance(item, str) else [] for item in items]
    if unknown := [repr(item) for item, places in zip(items, found) if not places]:
        raise InputError(
            f'{option} must be "All", one True or False for each column of x, or names or terms '
            f"from x; got {listing(unknown)}."
        )
    return {place for places in found for place in places}
