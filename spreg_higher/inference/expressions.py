"""Sums, products and ratios of parameters: their slopes, and whether they can all be zero."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..operators.matrices import Array

_STARTS = 12
_MOST_STEPS = 100


@dataclass(frozen=True)
class Operation:
    """An expression that is not linear. ``text`` is its right operand as the user wrote it."""

    symbol: str
    left: "Expression"
    right: "Expression"
    text: str = ""


#: A linear expression is an array: each parameter's coefficient, and then a number.
Expression = Array | Operation


def combine(symbol: str, left: Expression, right: Expression, text: str = "") -> Expression:
    """Apply one of + - * /, and keep the result linear if it is."""
    if isinstance(left, Operation) or isinstance(right, Operation):
        return Operation(symbol, left, right, text)
    if symbol in "+-":
        return left + right if symbol == "+" else left - right
    if not right[:-1].any():
        if symbol == "/" and right[-1] == 0:
            raise ZeroDivisionError(text)
        return left * right[-1] if symbol == "*" else left / right[-1]
    if symbol == "*" and not left[:-1].any():
        return left[-1] * right
    return Operation(symbol, left, right, text)


def divisions(expression: Expression) -> Iterator[Operation]:
    """Yield each division in an expression, the inner ones first."""
    if isinstance(expression, Operation):
        yield from divisions(expression.left)
        yield from divisions(expression.right)
        if expression.symbol == "/":
            yield expression


# Below, a quantity is an array of its slopes in the parameters, and then its value.


def _sum(a: Array, b: Array) -> Array:
    """What cancels must give zero, since rounding would pass for a slope."""
    total = a + b
    return np.where(np.abs(total) < 1e-13 * np.abs(a), 0.0, total)


def _product(a: Array, b: Array) -> Array:
    return np.append(_sum(a[:-1] * b[-1], b[:-1] * a[-1]), a[-1] * b[-1])


def _fraction(expression: Expression, point: Array) -> tuple[Array, Array]:
    """Return an expression as one numerator and one denominator, which have no poles."""
    if not isinstance(expression, Operation):
        value = _sum(expression[:-1] @ point, expression[-1])
        return np.append(expression[:-1], value), np.append(np.zeros(len(point)), 1.0)
    (a, b), (c, d) = _fraction(expression.left, point), _fraction(expression.right, point)
    if expression.symbol == "*":
        return _product(a, c), _product(b, d)
    if expression.symbol == "/":
        return _product(a, d), _product(b, c)
    sign = 1 if expression.symbol == "+" else -1
    return _sum(_product(a, d), sign * _product(c, b)), _product(b, d)


def linearise(expression: Expression, point: Array) -> Array:
    """Return the slopes at a point, and then the value."""
    top, bottom = _fraction(expression, point)
    value = top[-1] / bottom[-1]
    return np.append(_sum(top[:-1], -value * bottom[:-1]) / bottom[-1], value)


Verdict = Literal["sound", "redundant", "contradictory"]


def judge(restrictions: Sequence[Expression], estimates: Array) -> Verdict:
    """Look for a point where the restrictions hold, and where each still restricts something.

    Their slopes at the estimates cannot tell: those of ``a = 0, a * b = 0`` are independent there.
    """
    rng, verdicts = np.random.default_rng(0), set()
    for attempt in range(_STARTS):
        scale = np.where(estimates == 0, 1, np.abs(estimates)) ** (attempt % 2)
        verdicts.add(_search(restrictions, scale, rng.normal(size=len(scale))))
        if "sound" in verdicts:
            return "sound"
    return "redundant" if "redundant" in verdicts else "contradictory"


def _search(restrictions: Sequence[Expression], scale: Array, start: Array) -> Verdict:
    """Take Newton's steps from one start, with the parameters in units of ``scale``."""

    def numerators(expressions: Sequence[Expression], point: Array) -> Array:
        rows = [_fraction(expression, point * scale)[0] for expression in expressions]
        return np.reshape(rows, (len(rows), len(point) + 1)) * np.append(scale, 1)

    point, rows = start, numerators(restrictions, start)
    sizes = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    for _ in range(_MOST_STEPS):
        if not np.isfinite(rows := rows / sizes).all():
            return "contradictory"
        step = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
        if np.abs(step).max() < 1e-14:
            break
        point = point - step
        rows = numerators(restrictions, point)
    else:
        rows = rows / sizes

    divisors = [found.right for own in restrictions for found in divisions(own)]
    before, after = (np.abs(numerators(divisors, own)[:, -1]) for own in (start, point))
    if not ((np.abs(rows[:, -1]) < 1e-11).all() and (after > 1e-9 * before).all()):
        return "contradictory"
    slopes = rows[:, :-1] / np.maximum(np.linalg.norm(rows[:, :-1], axis=1, keepdims=True), 1)
    return "sound" if np.linalg.matrix_rank(slopes, 1e-6) == len(rows) else "redundant"
