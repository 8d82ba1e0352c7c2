"""Solving x - A x = b for a large sparse A, by steps with momentum.

That is Chebyshev's iteration in the limit. A step needs no inner products, so each block of rows
is finished while it is in cache, and the blocks run on threads.
"""

from functools import cached_property
from typing import Any

import numpy as np

from . import compiled
from .matrices import BLOCK_ROWS, Array, Matrix, row_slices, times
from .resources import thread_map

_SAMPLE = (8_000, 20_000)  # the fewest and most rows, whose part of the matrix shows its spectrum
_SLOWEST = 0.93  # a rate of convergence beyond which Krylov methods do better


def _ritz_values(matrix: Matrix, steps: int = 24) -> Array:
    """Outline the spectrum, by Arnoldi's process."""
    basis, hessenberg = np.empty((steps + 1, matrix.shape[0])), np.zeros((steps + 1, steps))
    start = np.random.default_rng(0).uniform(-0.5, 1, matrix.shape[0])
    basis[0] = start / np.linalg.norm(start)
    for j in range(steps):
        vector = matrix @ basis[j]
        hessenberg[: j + 1, j] = basis[: j + 1] @ vector
        vector -= hessenberg[: j + 1, j] @ basis[: j + 1]
        if (length := np.linalg.norm(vector)) < 1e-10:
            return np.linalg.eigvals(hessenberg[: j + 1, : j + 1])
        hessenberg[j + 1, j], basis[j + 1] = length, vector / length
    return np.linalg.eigvals(hessenberg[:-1])


class Momentum:
    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix

    @cached_property
    def _pace(self) -> tuple[float, float, float]:
        """The step, the momentum and their rate. A solve that needs no step never asks for them."""
        matrix = self._matrix
        size = int(np.clip(matrix.shape[0] // 32, *_SAMPLE))
        start = max(matrix.shape[0] - size, 0) // 2
        values = _ritz_values(matrix[start : start + size, start : start + size])
        values = values[values.imag >= 0]  # a conjugate is damped at the same rate
        # The step and the momentum that damp the slowest of those values the most.
        steps, pushes = np.meshgrid(np.linspace(0.5, 2, 61), np.linspace(0, 0.8, 81))
        middle = (1 + pushes)[..., None] - steps[..., None] * (1 - 1.005 * values.astype(complex))
        spread = np.sqrt(middle**2 - 4 * pushes[..., None])
        rates = np.maximum(abs(middle + spread), abs(middle - spread)).max(axis=2) / 2
        best = np.unravel_index(rates.argmin(), rates.shape)
        return steps[best].item(), pushes[best].item(), max(rates[best], 0.05)

    def solve(self, target: Array, tolerance: float, start: Array | None = None) -> Array | None:
        """Return the solution to this relative residual in each column, or None if it is slow."""
        if "_pace" in vars(self) and self._pace[2] > _SLOWEST:
            return None
        n, width = target.shape
        size = max(4 * BLOCK_ROWS // width, BLOCK_ROWS // 2)
        blocks = row_slices(n, size)
        target = np.ascontiguousarray(target)
        guess = target if start is None else np.ascontiguousarray(start).reshape(n, width)
        now, other = np.empty(target.shape) if start is None else guess, np.empty(target.shape)

        def fit(rows: slice) -> Array:
            own, image = target[rows], other[rows]
            np.subtract(guess[rows], times(self._matrix, rows, guess, image), out=image)
            return np.array([_squares(own, own), _squares(own, image), _squares(image, image)])

        # The best multiple of the target is the answer itself for an eigenvector, such as ones.
        sizes, crossed, squares = np.sum(thread_map(fit, blocks, n), axis=0)
        multiple = crossed / np.where(squares > 0, squares, 1)
        sizes, count, due = np.where(sizes > 0, sizes, 1), 0, 0
        is_compiled = target.dtype == float and compiled.serves(self._matrix)

        def begin(rows: slice) -> Array:
            residual = target[rows] - other[rows] * multiple
            np.add(np.multiply(guess[rows], multiple, out=now[rows]), residual, out=other[rows])
            return _squares(residual, residual)

        lengths: list[Any] = thread_map(begin, blocks, n)
        if np.sqrt(np.max(sum(lengths) / sizes)) <= tolerance:
            return now
        step, push, rate = self._pace
        if rate > _SLOWEST:
            return None

        def advance(rows: slice) -> Array | float:
            residual, own, following = times(self._matrix, rows, now), now[rows], other[rows]
            if is_compiled:
                compiled.advance(residual, target[rows], own, following, step, push)
            else:
                residual += target[rows]
                residual -= own
                following -= own
                following *= -push
                following += step * residual
                following += own
            return _squares(residual, residual) if count == due else 0.0

        most = 10 + 2 * np.log(tolerance) / np.log(rate)
        while count < most:
            if count:
                lengths = thread_map(advance, blocks, n)
            if count == due:
                error = np.sqrt(np.max(sum(lengths) / sizes))
                if error <= tolerance:
                    return now
                if not error < 1e3:
                    return None
                due += max(1, int(0.7 * np.log(tolerance / error) / np.log(rate)))
            now, other, count = other, now, count + 1
        return None


def _squares(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b) if a.shape[1] > 1 else a.T[0] @ b
