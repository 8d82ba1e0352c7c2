"""Reading a hypothesis that is written as equations in the parameters' names."""

import re
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..errors import InputError, listing
from ..inputs.naming import short_names, squash
from ..operators.matrices import Array
from .expressions import Expression, combine
from .parameters import PROCESSES
from .result import Result


@dataclass(frozen=True)
class _Token:
    """A symbol, a name with its parameters' places, or else a number."""

    text: str
    span: tuple[int, int]
    symbol: str = ""
    places: tuple[int, ...] = ()


def read_equations(result: Result, text: str) -> list[Expression]:
    """Return what must be zero under equations such as ``a = b = 0, 2*c + d/e = 1``."""
    text, size = text.strip(), len(result.parameters)
    equations: list[list[list[_Token]]] = [[[]]]  # equations, their sides, and the sides' tokens
    for token in _tokens(text, _vocabulary(result)):
        if token.symbol in (",", ";"):
            equations.append([[]])
        elif token.symbol in ("=", "=="):
            equations[-1].append([])
        else:
            equations[-1][-1].append(token)
    restrictions = []
    for sides in equations:
        # A whole term stands for each of its columns in turn.
        whole = [side for side in sides if len(side) == 1 and len(side[0].places) > 1]
        others = [_Side(side, text, size).read() for side in sides if side not in whole]
        if len(sides) == 1:
            others.append(np.zeros(size + 1))
        for places in _within_regimes(result, [term.places for (term,) in whole]):
            sums: list[Expression] = [*(_unit(place, size) for place in places), *others]
            restrictions += [combine("-", left, right) for left, right in pairwise(sums)]
    return restrictions


def _within_regimes(result: Result, terms: list[tuple[int, ...]]) -> list[list[int]]:
    """Return the sets of parameters to equate: one, or with several terms one for each regime."""
    places = [place for term in terms for place in term]
    owners = [result.parameters[place].regime for place in places]
    if len(terms) < 2 or None in owners:
        return [places]
    return [[p for p, own in zip(places, owners) if own == g] for g in dict.fromkeys(owners)]


def ambiguities(result: Result, text: str) -> str:
    """Say so if a name is both one regime's coefficient and another's name in all the regimes."""
    both = set(result.parameters.names) & {
        p.bare for p in result.parameters if p.regime is not None
    }
    used = [
        token.text for token in _tokens(text.strip(), _vocabulary(result)) if token.text in both
    ]
    if not used:
        return ""
    return (
        f"{listing(dict.fromkeys(used))} was read as one regime's coefficient, though it is also a "
        "name in every regime. For that, write each regime's name before it."
    )


def _vocabulary(result: Result) -> dict[str, tuple[int, ...]]:
    """Return the places of each name and whole term, with rho, rho_1 or rho_road as aliases."""
    words: dict[str, tuple[int, ...]] = {}
    for place, term in enumerate(result.parameters.terms):
        reverse = ":".join(term.split(":")[::-1])
        for word in dict.fromkeys([term, reverse, *short_names(term)]):
            words[word] = (*words.get(word, ()), place)
    for part, name in PROCESSES.items():
        aliases: dict[str, tuple[int, ...]] = {}
        parts, count = result.assembly.parts(part, name), len(result.assembly.given(part))
        for own, place in zip(parts, result.parameters.places(part).tolist()):
            for word in {own.name, f"{name}_{(own.matrix or 0) + 1}", name if count == 1 else ""}:
                aliases[word] = (*aliases.get(word, ()), place)
                if word and own.regime is not None:
                    aliases[result.assembly.named(own.regime, word)] = (place,)
        words |= {word: aliases[word] for word in sorted(aliases) if word}
    for place, row in enumerate(result.parameters):  # a bare name stands for all its regimes
        term = row.term[len(row.name) - len(row.bare) :]
        for word in [row.bare, term, *short_names(term)] if row.bare else ():
            if place not in words.get(word, ()):
                words[word] = (*words.get(word, ()), place)
    names = {name: (place,) for place, name in enumerate(result.parameters.names)}
    return names | {word: places for word, places in words.items() if word not in names}


def _pattern(word: str) -> str:
    """Match a name with any spaces, quotes and backticks, as formulaic would have tidied them."""
    letters = ("['\"]" if c == "'" else re.escape(c) for c in squash(word))
    return "[`{]?" + r"[\s`]*".join(letters) + "[`}]?"


def _tokens(text: str, words: Mapping[str, tuple[int, ...]]) -> list[_Token]:
    """Cut up the text. The longest name comes first, whatever symbols it holds."""
    present = [word for word in words if word and squash(word) in squash(text)]
    names = "|".join(map(_pattern, sorted(present, key=lambda w: -len(squash(w))))) or "(?!)"
    token = re.compile(
        rf"\s*(?:({names})(?![\w.])|([\d.]+(?:[eE][-+]?\d+)?)(?![\w.])|(==|[-+*/=,;()]))"
    )
    squashed = {squash(word): words[word] for word in present[::-1]}
    tokens, position = [], 0
    while position < len(text):
        if (found := token.match(text, position)) is None:
            raise InputError(
                f"Cannot read the hypothesis at {text[position:].strip()!r}. It may hold numbers, "
                f"+ - * / and parentheses. The parameters are {listing(words, most=30)}."
            )
        position, (name, _, symbol) = found.end(), found.groups()
        places = (words.get(name) or squashed[squash(name)]) if name else ()
        tokens.append(_Token(found[0].strip(), found.span(), symbol or "", places))
    return tokens


def _unit(place: int, size: int) -> Array:
    """Return one parameter as a linear expression, or with ``place=size`` the number one."""
    return np.eye(1, size + 1, place)[0]


class _Side:
    """One side of an equation, read with the usual precedence."""

    def __init__(self, tokens: list[_Token], text: str, size: int) -> None:
        self._rest, self._text, self._size = deque(tokens), text, size
        self._end = 0  # of the last token that was taken

    def read(self) -> Expression:
        total = self._sum()
        if self._rest:
            text = self._rest[0].text
            raise self._refusal(
                "a ')' closes nothing" if text == ")" else f"an operator is missing before {text!r}"
            )
        return total

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self._text!r} is not a list of equations: {why}.")

    def _take(self) -> _Token:
        if not self._rest:
            raise self._refusal("a name or a number is missing")
        self._end = self._rest[0].span[1]
        return self._rest.popleft()

    def _sees(self, *symbols: str) -> bool:
        return bool(self._rest) and self._rest[0].symbol in symbols

    def _sum(self) -> Expression:
        total = self._product()
        while self._sees("+", "-"):
            total = combine(self._take().symbol, total, self._product())
        return total

    def _product(self) -> Expression:
        total = self._factor()
        while self._sees("*", "/"):
            symbol, start = self._take().symbol, self._end
            if symbol == "*" and self._sees("*"):
                raise self._refusal("write a power as a product, such as a * a")
            factor = self._factor()
            total = combine(symbol, total, factor, self._text[start : self._end].strip())
        return total

    def _factor(self) -> Expression:
        token, one = self._take(), _unit(self._size, self._size)
        if token.symbol in ("+", "-"):
            return combine("*", one if token.symbol == "+" else -one, self._factor())
        if token.symbol == "(":
            inner = self._sum()
            if not self._sees(")"):
                raise self._refusal("a '(' is not closed, or an operator is missing inside it")
            self._take()
            return inner
        if token.symbol:
            raise self._refusal(f"a name or a number is missing before {token.symbol!r}")
        if len(token.places) > 1:
            raise self._refusal(
                f"{token.text!r} has several columns, so it must stand alone on its side"
            )
        return _unit(token.places[0], self._size) if token.places else one * self._number(token)

    def _number(self, token: _Token) -> float:
        try:
            number = float(token.text)
        except ValueError:
            number = np.nan
        if not np.isfinite(number):
            raise self._refusal(f"{token.text!r} is not a finite number")
        return number
