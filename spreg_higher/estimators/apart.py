"""Regimes that share nothing are fitted one by one, and their solutions are joined.

That is what spreg does. It is also faster than one search over all their parameters, and finds each
regime's own best maximum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import EstimationError
from ..gmm.instruments import Span
from ..operators.effects import Effects
from ..operators.matrices import Array, Matrix, compact
from ..operators.ordering import select
from ..operators.similarity import original, similar
from .description import Estimator
from .records import Problem, Solution


@dataclass(frozen=True)
class Piece:
    """A regime's rows, and the places of its columns of z and of its error matrices."""

    name: str
    rows: Array
    columns: Array
    errors: Array
    instruments: Callable[[], tuple[Span | None, Array | None]]


def fit_apart(
    estimator: Estimator, problem: Problem, pieces: Sequence[Piece]
) -> tuple[Solution, Array]:
    """Return the joint solution, and each regime's variance."""
    solutions = []
    for piece in pieces:
        try:
            solutions.append(estimator.fit(_own_problem(problem, piece)))
        except EstimationError as error:
            raise EstimationError(f"In regime {piece.name}: {error}") from error
    return _joined(problem, pieces, solutions), np.array([own.sigma2 for own in solutions])


def _own_problem(problem: Problem, piece: Piece) -> Problem:
    rows, k = piece.rows, problem.z.shape[1]
    roots = None if problem.roots is None else problem.roots[rows]
    done: dict[int, Matrix] = {}

    def own(matrix: Matrix) -> Matrix:
        if id(matrix) not in done:
            part = compact(select(original(matrix), rows))
            done[id(matrix)] = part if roots is None else similar(part, roots)
        return done[id(matrix)]

    lags = piece.columns[piece.columns >= k - len(problem.lag)] - (k - len(problem.lag))
    instruments, standardised = piece.instruments()
    return Problem(
        y=problem.y[rows],
        z=problem.z[np.ix_(rows, piece.columns)],
        exogenous=int((piece.columns < problem.exogenous).sum()),
        instruments=instruments,
        lag=tuple(own(problem.lag[r]) for r in lags),
        error=tuple(own(problem.error[s]) for s in piece.errors),
        effects=Effects(roots=roots),
        dependence=problem.dependence,
        standardised=standardised,
    )


def _joined(problem: Problem, pieces: Sequence[Piece], solutions: list[Solution]) -> Solution:
    n, k = problem.z.shape
    estimates = np.zeros(k + len(problem.error))
    covariance, residuals = np.zeros((len(estimates),) * 2), np.zeros(n)
    strength = np.zeros((k - problem.exogenous, 4))
    for piece, own in zip(pieces, solutions):
        places = np.r_[piece.columns, k + piece.errors]
        estimates[places], residuals[piece.rows] = np.r_[own.delta, own.lam], own.residuals
        covariance[np.ix_(places, places)] = own.covariance
        if own.strength is not None:
            strength[piece.columns[-len(own.strength) :] - problem.exogenous] = own.strength
    tests = [own.overidentification for own in solutions if own.overidentification]
    heights = [own.logll for own in solutions if own.logll is not None]
    return Solution(
        delta=estimates[:k],
        lam=estimates[k:],
        covariance=covariance,
        residuals=residuals,
        sigma2=sum(len(piece.rows) * own.sigma2 for piece, own in zip(pieces, solutions)) / n,
        overidentification=(sum(t[0] for t in tests), sum(t[1] for t in tests)) if tests else None,
        iterations=max(own.iterations for own in solutions),
        strength=None if solutions[0].strength is None else strength,
        logll=sum(heights) if heights else None,
        logll_error=float(np.linalg.norm([own.logll_error for own in solutions])),
        notices=tuple(
            replace(notice, text=f"In regime {piece.name}: {notice.text}")
            for piece, own in zip(pieces, solutions)
            for notice in own.notices
        ),
    )
