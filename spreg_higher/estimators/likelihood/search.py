"""Newton's method, for an objective whose sum of squares is cheap and whose traces are costly."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...gmm.minimise import Space, minimise
from ...operators.matrices import Array
from .squares import Squares

_MOST_STEPS = 60
_RUNAWAY = 100  # no coefficient of a lag in time, and no psi, is this large


@dataclass(frozen=True)
class Local:
    """The log-likelihood near a point: the exact sum of squares, and a quadratic for the rest."""

    squares: Squares
    rows: float
    at: Array
    gradient: Array
    hessian: Array
    space: Space  # where a step from here may end

    def value(self, theta: Array) -> float:
        move = theta - self.at
        rest = move @ (self.gradient + self.hessian @ move / 2)
        return float(rest - self.rows / 2 * np.log(self.squares.value(theta)))

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Return the score, and a root R such that R'R is the curvature, made positive."""
        total, slope, bend = self.squares.derivatives(theta)
        slope, bend = slope / total, bend / total
        score = self.gradient + self.hessian @ (theta - self.at) - self.rows / 2 * slope
        curvature = self.rows / 2 * (bend - np.outer(slope, slope)) - self.hessian
        sizes = np.sqrt(np.abs(np.diag(curvature))) + 1e-300
        values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
        return score, np.sqrt(np.maximum(np.abs(values), 1e-10))[:, None] * vectors.T * sizes

    def holding(self, held: slice | int) -> "Local":
        """Return the model in which some spatial parameters stay where they are."""
        stiffness = np.zeros(len(self.at))
        stiffness[held] = 1e6 * self.rows * self.space.scales[held] ** 2
        return replace(self, hessian=self.hessian - np.diag(stiffness))

    def admits(self, theta: Array) -> bool:
        return all(own.is_within(theta[part], own.limit) for part, own in self.space.parts())

    def maximum(self) -> tuple[Array, Array]:
        """Return the best point within reach, and the root of the curvature there."""
        theta = self.at
        best = value = self.value(theta)
        if not len(theta):
            return theta, np.zeros((0, 0))
        for _ in range(_MOST_STEPS):
            score, root = self.derivatives(theta)
            move = self._admissible(
                theta, np.linalg.solve(root, np.linalg.solve(root.T, score)), root
            )
            size = np.linalg.norm(root @ move)
            # Rounding hides the gain of a very short step, which needs no check anyway.
            while size > 1e-3 and not (value := self.value(theta + move)) > best:
                move, size = move / 2, size / 2
            theta, best = theta + move, value
            if size <= 1e-3 or self.has_run_away(theta):
                break
        return theta, root

    def has_run_away(self, theta: Array) -> bool:
        return bool(np.abs(theta[len(self.space.scales) :]).max(initial=0) > _RUNAWAY)

    def _admissible(self, theta: Array, move: Array, root: Array) -> Array:
        """Return the step itself, or the nearest to it that stays in the stable region."""
        target, eye = theta + move, np.eye(len(theta))
        if self.admits(target):
            return move
        found = minimise(lambda point: (point - target, eye), root, self.space, [theta])
        return found.parameters - theta


@dataclass(frozen=True)
class Summit:
    theta: Array
    local: Local
    root: Array
    steps: int
    is_settled: bool


def climb(
    expand: Callable[[Array], Local], start: Array, tolerance: float, is_newton: bool = True
) -> Summit:
    """Maximise one local model after another, until a step is below ``tolerance`` standard errors.

    Where the local Hessian is only a guess at the score's slope the steps shrink by a constant
    factor, and the last few are extrapolated (Anderson 1965).
    """
    theta, share = start, 1.0
    history: list[tuple[Array, Array]] = []
    for count in range(1, _MOST_STEPS + 1):
        local = expand(theta)
        following, root = local.maximum()
        move = following - theta
        size = np.linalg.norm(root @ move)
        # On the edge, the constrained search has fewer digits.
        if size <= tolerance or (size < 2e-3 and not local.admits(following * (1 + 1e-4))):
            return Summit(following, local, root, count, True)
        if local.has_run_away(following):
            break
        if history:
            last = root @ history[-1][1]
            if last @ (root @ move) < 0 and size > 0.7 * np.linalg.norm(last):
                share /= 2  # the steps swing to and fro
        history = [*history[-len(theta) :], (following, move)]
        theta = theta + share * move
        if not is_newton and len(history) > 1:
            ends, moves = (np.diff(part, axis=0).T for part in zip(*history))
            jump = ends @ np.linalg.lstsq(root @ moves, root @ move, 1e-6)[0]
            jump *= min(5 * size / (np.linalg.norm(root @ jump) or 1), 1)
            if local.admits(following - jump):
                theta = following - jump
    return Summit(following, local, root, count, bool(size < 1e-3))
