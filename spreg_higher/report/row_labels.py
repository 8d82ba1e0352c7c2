"""Which rows a table or a plot shows, and under what labels."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..errors import InputError, listing
from ..inputs import naming
from ..inputs.regimes import GLOBAL


def choose(
    terms: Mapping[str, str], prefixes: Sequence[str], regimes: Sequence[str], keep: Any, drop: Any
) -> list[str]:
    """Return the names that are kept, in the order of ``keep``.

    A name brings those of its regimes, and a term also its lags in space.
    """
    names, marks = list(terms), [*regimes, GLOBAL] if regimes else []
    bare, own = (
        [_split_prefix(text, marks)[1] for text in texts] for texts in (names, terms.values())
    )
    unlagged = [_split_prefix(term, prefixes)[1] for term in own]

    def find(option: str, wanted: Any) -> list[str]:
        found = []
        is_one = isinstance(wanted, str) or not hasattr(wanted, "__iter__")
        for item in map(str, [wanted] if is_one else wanted):
            places = naming.find(item, bare, own) or naming.find(item, names, list(terms.values()))
            if places and naming.squash(bare[places[0]]) == naming.squash(item):
                places = [place for place, name in enumerate(bare) if name == bare[places[0]]]
            elif naming.squash(item) not in map(naming.squash, names):
                places += naming.find(item, [""] * len(names), unlagged)
            if not places:
                known = listing(dict.fromkeys(own), most=20)
                raise InputError(f"{option} has {item!r}, which is none of {known}.")
            found += [names[place] for place in places]
        return list(dict.fromkeys(found))

    dropped = set() if drop is None else set(find("drop", drop))
    return [name for name in (names if keep is None else find("keep", keep)) if name not in dropped]


def require_rows(names: list[str]) -> list[str]:
    if not names:
        raise InputError("keep and drop leave no rows.")
    return names


def _split_prefix(name: str, prefixes: Sequence[str]) -> tuple[str, str]:
    prefix = next(
        (p for p in sorted(prefixes, key=len, reverse=True) if name.startswith(f"{p}_")), ""
    )
    return prefix, name[len(prefix) + bool(prefix) :]


class Labels:
    """The user's labels. That of a variable also serves its lags, its levels and its products."""

    def __init__(
        self,
        labels: Mapping[str, str] | None,
        prefixes: Sequence[str],
        symbols: Mapping[str, str],
        variables: Collection[str],
        regimes: Sequence[str] = (),
    ) -> None:
        """``symbols`` has the label of each parameter that belongs to none of the ``variables``."""
        if labels is not None and not isinstance(labels, Mapping):
            raise InputError(
                f"labels must be a dict of name to label; got {type(labels).__name__}."
            )
        self._labels = {naming.squash(name): str(label) for name, label in (labels or {}).items()}
        self._prefixes, self._symbols = prefixes, symbols
        self._regimes = [*regimes, GLOBAL] if regimes else []
        bare = (_split_prefix(name, self._regimes)[1] for name in variables)
        self._variables = {*variables, *bare} if labels else ()

    def __call__(self, name: str) -> str:
        return self._find(name) or name

    def _find(self, name: str) -> str | None:
        for text in (name, *naming.short_names(name)):
            if naming.squash(text) in self._labels:
                return self._labels[naming.squash(text)]
        if name in self._symbols:
            symbol, _, matrix = self._symbols[name].partition(" ")
            return (
                f"{symbol} ({self._labels.get(naming.squash(matrix), matrix)})"
                if matrix
                else symbol
            )
        mark, rest = _split_prefix(name, self._regimes)
        if mark and (label := self._find(rest)):
            return label if mark == GLOBAL else f"{label}, {self(mark)}"
        prefix, rest = _split_prefix(name, self._prefixes)
        if prefix and (label := self._find(rest)):
            return f"{self(prefix)} \xd7 {label}"
        if (past := re.fullmatch(r"L(\d+)_(.+)", name, re.S)) and (label := self._find(past[2])):
            return f"{label} (t\u2212{past[1]})"
        if len(parts := naming.factors(name)) > 1 and any(map(self._find, parts)):
            return " \xd7 ".join(map(self, parts))
        if (level := re.fullmatch(r"(.+)\[(?:T\.)?([^\[\]]*)\]", name, re.S)) and (
            label := self._find(level[1])
        ):
            return f"{label}: {level[2]}"
        # Beside labelled variables, the lags of the others are written in the same way.
        return name if name in self._variables else None
