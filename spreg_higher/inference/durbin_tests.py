"""The score tests after least squares for lags of x, as in Koley and Bera (2024)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from ..gmm.basis import independent, triangle
from ..gmm.forms import Forms, symmetric_form
from ..gmm.instruments import Span, basis_of
from ..operators.matrices import Array, Matrix, column_norms, lag, side_by_side
from .hypotheses import ChiSquareTest, quadratic_test
from .lm_tests import _error_scores
from .residual_tests import wide_clusters
from .result import Result

KINDS = ("slx", "robust slx", "lag robust to slx", "lag and slx", "error and slx")


def durbin_tests(result: Result, matrices: Sequence[Matrix], names: Sequence[str]) -> pd.DataFrame:
    """Return the tests for each matrix and for all together, of the lags that the model lacks.

    The score of a lag of x is e'Wx. That of a lag of y is e'We + e'W(y - e), as in ``lm_tests``.
    """
    problem, e, count = result.problem, result.solution.residuals, len(matrices)
    matrices = result.weighed(matrices)
    x = problem.z[:, result.parameters.places("x")]
    raw = side_by_side(
        [*(lag(w, (problem.y - e)[:, None]) for w in matrices), *(lag(w, x) for w in matrices)]
    )
    lengths, rest, basis = column_norms(raw), problem.within(raw), basis_of(problem.demeaned[1])[0]
    rest -= basis.times(basis.against(rest)).array()
    r, linear = triangle(rest), e @ rest
    dependence = problem.dependence
    meat = dependence.meat(Span.of(rest), e) * dependence.correction(len(e), 0, problem.effects)
    quadratic, variance, slopes = _quadratic_scores(result, matrices)
    most = problem.free_rows if dependence.count is None else dependence.count - 1

    sets = {name: [i] for i, name in enumerate(names)}
    if count > 1:
        sets["jointly"] = list(range(count))
    rows: dict[tuple[str, str], tuple[float, int, float]] = {}
    for name, chosen in sets.items():
        lags = np.array(
            [count + i * x.shape[1] + j for i in chosen for j in range(x.shape[1])], int
        )
        lags = lags[independent(r[:, lags], lengths[lags], 1e-8)] if len(lags) else lags
        tests = [ChiSquareTest(np.nan, 0, "")] * len(KINDS)
        if 0 < len(lags) <= most - len(chosen):
            both, block = np.r_[chosen, lags], np.ix_(chosen, chosen)
            tests = _tests(
                (quadratic[chosen], variance[block], slopes[block]),
                (linear[both], meat[np.ix_(both, both)], r[:, both]),
            )
        rows |= {(name, kind): (t.stat, t.df, t.pvalue) for kind, t in zip(KINDS, tests)}
    index = pd.MultiIndex.from_tuples(rows, names=["matrix", "test"])
    table = pd.DataFrame(list(rows.values()), index, ["stat", "df", "pvalue"])
    if not table["df"].any():
        raise InputError(
            "No lag of x is left to test: the model has them already, or they are combinations "
            "of its regressors, or they outnumber the clusters."
        )
    return table


def _quadratic_scores(result: Result, matrices: Sequence[Matrix]) -> tuple[Array, Array, Array]:
    """Return each e'We, their covariance, and their slopes in rho."""
    problem, e = result.problem, result.solution.residuals
    forms, scores, covariance = _error_scores(result, matrices, e)
    if not problem.dependence.is_robust:
        return scores, covariance, covariance * problem.free_rows / (e @ e)
    if wide_clusters(result) is None:
        forms = Forms([symmetric_form(w) for w in matrices])
    lags = problem.within(np.column_stack([lag(w, e) for w in matrices]))
    return scores, covariance, 2 * forms.grams(lags, e[:, None])[..., 0]


def _tests(quadratic: tuple[Array, ...], linear: tuple[Array, ...]) -> list[ChiSquareTest]:
    """Take the scores of each kind, with their covariance and their slopes or the root of those.

    The linear ones are those of the lags of y, and then those of x. The kinds are uncorrelated.
    """
    (q, q_covariance, q_slopes), (scores, covariance, root) = quadratic, linear
    of_y, of_x = slice(len(q)), slice(len(q), None)
    scores, covariance, slopes = scores.copy(), covariance.copy(), root.T @ root
    scores[of_y] += q
    covariance[of_y, of_y] += q_covariance
    slopes[of_y, of_y] += q_slopes

    def robust(tested: slice, other: slice) -> ChiSquareTest:
        """Take from some scores what a small value of the other coefficients would add."""
        weights = np.eye(len(scores))[tested]
        weights[:, other] = -np.linalg.solve(slopes[other, other].T, slopes[tested, other].T).T
        return quadratic_test(weights @ scores, weights @ covariance @ weights.T, "")

    slx = quadratic_test(scores[of_x], covariance[of_x, of_x], "")
    with_errors = slx.stat + quadratic_test(q, q_covariance, "").stat
    return [
        slx,
        robust(of_x, of_y),
        robust(of_y, of_x),
        quadratic_test(scores, covariance, ""),
        ChiSquareTest(with_errors, len(scores), ""),
    ]
