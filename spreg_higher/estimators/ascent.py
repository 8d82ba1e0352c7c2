"""Fisher scoring within bounds, for a few parameters each of whose trials is a whole fit."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from ..operators.matrices import Array
from .records import Slope

_MOST_STEPS = 40
_NEAR = 4  # standard errors, within which two scores show the curvature better than Fisher's


class Trial(Protocol):
    @property
    def position(self) -> Array: ...

    @property
    def slope(self) -> Slope | None: ...


T = TypeVar("T", bound=Trial)


def ascend(
    attempt: Callable[[Array], T | None], here: T, bounds: Array, tolerance: float
) -> tuple[T, bool]:
    """Climb until a step is below ``tolerance`` standard errors, and say whether that happened.

    Only scores guide it, since an adjusted score need not be the slope of any likelihood.
    """
    if here.slope is None:
        return here, False
    slope, curvature, reach = here.slope, _positive(here.slope.information), 1.5
    for _ in range(_MOST_STEPS):
        move = _step(here.position, slope.score, curvature, bounds)
        size, length = np.sqrt(abs(move @ slope.information @ move)), np.abs(move).max()
        if size <= tolerance and length < 0.1:
            return here, True
        target = _within(here.position, move * min(reach / length, 1), bounds)
        move, there = target - here.position, attempt(target)
        if there is None or there.slope is None:
            if (reach := np.abs(move).max() / 3) < 1e-3:
                break
            continue
        before, after = slope.score @ move, there.slope.score @ move
        change = slope.score - there.slope.score
        if before + after < 0:  # the step went so far past the top that it lost height
            reach = np.abs(move).max() * max(before / (before - after), 0.1)
            if size * reach / length <= tolerance and reach < 0.1:
                return here, True
        else:
            here, slope, reach = there, there.slope, min(max(reach, 2 * np.abs(move).max()), 1.5)
        if move @ slope.information @ move > _NEAR**2:
            curvature = _positive(slope.information)
        elif change @ move > 0:  # the update of Broyden, Fletcher, Goldfarb and Shanno
            image = curvature @ move
            curvature = curvature - np.outer(image, image) / (image @ move)
            curvature = _positive(curvature + np.outer(change, change) / (change @ move))
        else:
            curvature = curvature / 4
    return here, False


def _positive(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(np.abs(values), 1e-10) @ vectors.T


def _step(position: Array, score: Array, curvature: Array, bounds: Array) -> Array:
    """Return Newton's step, holding those that press against a bound."""

    def presses(direction: Array) -> Array:
        return np.where(direction < 0, position <= bounds[0], position >= bounds[1])

    is_free = ~presses(score)
    while True:
        move = np.zeros(len(score))
        move[is_free] = np.linalg.solve(curvature[np.ix_(is_free, is_free)], score[is_free])
        if not (is_free & presses(move)).any():
            return move
        is_free &= ~presses(move)


def _within(position: Array, move: Array, bounds: Array) -> Array:
    """Follow a move as far as the first bound, and stop exactly on it."""
    ends = np.where(move < 0, *bounds)
    shares = np.divide(ends - position, move, out=np.full(len(move), np.inf), where=move != 0)
    share = min(shares.min(), 1)
    return np.where(shares <= share, ends, position + share * move)
