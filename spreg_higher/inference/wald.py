"""Wald tests of linear restrictions, written as equations or as a matrix."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from ..errors import EstimationError, InputError, listing
from ..gmm.basis import independent, upper_factor
from ..inputs.naming import short_names, squash
from ..operators.matrices import Array
from .hypotheses import ChiSquareTest, quadratic_test
from .parameters import PROCESSES
from .result import Result


def wald_test(result: Result, hypothesis: Any, values: Any = None) -> ChiSquareTest:
    size = len(result.parameters.names)
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if isinstance(hypothesis, list | tuple) and all(isinstance(h, str) for h in hypothesis):
        if values is not None:
            raise InputError("q goes with a matrix R; in a string, write the values after '='.")
        null = ", ".join(hypothesis)
        system = _parse(null, _vocabulary(result), size)
    else:
        if values is None and isinstance(hypothesis, tuple) and len(hypothesis) == 2:
            hypothesis, values = hypothesis
        null, system = "R b = q", _stack(hypothesis, values, size)

    used = np.flatnonzero(system[:, :-1].any(axis=0))
    system = system[:, [*used, -1]]
    # With each column of unit length, the units of x cannot decide which rows are redundant.
    scaled = system[:, :-1] / np.linalg.norm(system[:, :-1], axis=0)
    kept = independent(upper_factor(scaled.T)) if len(used) else used
    implied = np.linalg.lstsq(scaled[kept].T, scaled.T)[0].T @ system[kept, -1] if len(kept) else 0
    if not len(kept) or not np.allclose(implied, system[:, -1]):
        raise InputError(f"The restrictions are empty or contradict each other: {null}.")
    # Solved for the least certain parameters, so that none of those swamps two rows at once.
    errors = np.nan_to_num(result.std_err[used], nan=1.0)
    pivots = linalg.qr(system[kept, :-1] * errors, mode="r", pivoting=True)[1][: len(kept)]
    system = np.linalg.solve(system[np.ix_(kept, pivots)], system[kept])
    rows = system[:, :-1]
    covariance = rows @ result.covariance[np.ix_(used, used)] @ rows.T
    test = quadratic_test(rows @ result.estimates[used] - system[:, -1], covariance, null)
    if np.isnan(test.stat):
        raise EstimationError(
            f"Cannot test {null}: the covariance of these parameters is singular or unavailable. "
            "See the warnings in the summary."
        )
    return test


def _stack(matrix: Any, values: Any, size: int) -> Array:
    try:
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
        right = np.broadcast_to(np.ravel(0.0 if values is None else values), len(rows))
        system = np.column_stack((rows, right.astype(float)))
    except (ValueError, TypeError) as error:
        raise InputError("Expected a string, or a matrix R with one value of q a row.") from error
    if rows.shape[1] != size or not np.isfinite(system).all():
        raise InputError(f"R needs {size} finite columns, one a parameter; got {rows.shape[1]}.")
    return system


def _vocabulary(result: Result) -> dict[str, tuple[int, ...]]:
    """Return the places of each name and whole term, with rho, rho_1 or rho_road as aliases."""
    words: dict[str, tuple[int, ...]] = {}
    for place, term in enumerate(result.parameters.terms):
        reverse = ":".join(term.split(":")[::-1])
        for word in dict.fromkeys([term, reverse, *short_names(term)]):
            words[word] = (*words.get(word, ()), place)
    for part, name in PROCESSES.items():
        places = [(int(place),) for place in result.parameters.places(part)]
        words |= {f"{name}_{i + 1}": place for i, place in enumerate(places)}
        words |= dict(zip(result.weights(part).parameters(name), places))
        if len(places) == 1:
            words[name] = places[0]
    own = {name: (place,) for place, name in enumerate(result.parameters.names)}
    return own | {word: places for word, places in words.items() if word not in own}


def _pattern(word: str) -> str:
    """Match a name with any spaces, quotes and backticks, as formulaic would have tidied them."""
    letters = ("['\"]" if c == "'" else re.escape(c) for c in squash(word))
    return "[`{]?" + r"[\s`]*".join(letters) + "[`}]?"


def _parse(text: str, words: Mapping[str, tuple[int, ...]], size: int) -> Array:
    """Return [R, q] for equations such as ``a = b = 0, 2*c + d = 1``."""
    present = [word for word in words if word and squash(word) in squash(text)]
    names = "|".join(map(_pattern, sorted(present, key=lambda w: -len(squash(w))))) or "(?!)"
    token = re.compile(
        rf"\s*(?:({names})(?![\w.])|([\d.]+(?:[eE][-+]?\d+)?)(?![\w.])|(==|[-+*/=,;]))"
    )
    squashed = {squash(word): words[word] for word in present[::-1]}
    equations: list[list[list[Any]]] = [[[]]]  # equations, their sides, and the sides' tokens
    position, text = 0, text.strip()
    while position < len(text):
        if (found := token.match(text, position)) is None:
            raise InputError(
                f"Cannot read the hypothesis at {text[position:].strip()!r}. The parameters are "
                f"{listing(words, most=30)}."
            )
        position, (name, number, symbol) = found.end(), found.groups()
        if symbol in (",", ";"):
            equations.append([[]])
        elif symbol in ("=", "=="):
            equations[-1].append([])
        elif name:
            places = words.get(name) or squashed[squash(name)]
            equations[-1][-1].append(places[0] if len(places) == 1 else places)
        else:
            equations[-1][-1].append(symbol or [number])
    rows = []
    for sides in equations:
        sides = sides if len(sides) > 1 else [*sides, [["0"]]]
        # A whole term stands for each of its columns in turn.
        whole = [side[0] for side in sides if len(side) == 1 and isinstance(side[0], tuple)]
        sides = [side for side in sides if len(side) != 1 or side[0] not in whole]
        try:
            sums = [_linear(side, size) for side in ([[p] for term in whole for p in term] + sides)]
        except (ValueError, ZeroDivisionError) as error:
            raise InputError(
                f"{text!r} is not a list of linear equations. A term of several columns must "
                "stand alone on its side."
            ) from error
        rows += [left - right for left, right in pairwise(sums)]
    return np.array(rows) * np.r_[np.ones(size), -1]


def _linear(tokens: Sequence[Any], size: int) -> Array:
    """Add up terms; a token is a symbol, a parameter's place, or a number's text in a list."""
    total = np.zeros(size + 1)
    factor, place, pending = 1.0, size, "*"  # ``pending`` is the operator awaiting an operand
    for item in tokens:
        if item in ("+", "-"):
            if not pending:
                total[place] += factor
                factor, place, pending = 1.0, size, "*"
            factor *= -1 if item == "-" else 1
        elif item in ("*", "/") and not pending:
            pending = item
        elif isinstance(item, list) and pending:
            factor = factor * float(item[0]) if pending == "*" else factor / float(item[0])
            pending = ""
        elif isinstance(item, int) and pending == "*" and place == size:
            place, pending = item, ""
        else:
            raise ValueError(item)
    if pending:
        raise ValueError(pending)
    total[place] += factor
    return total
