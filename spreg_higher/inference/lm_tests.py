"""The score tests after least squares, for a lag of y and for correlated errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..estimators.innovations import corrected
from ..gmm.covariance import clustered_covariance
from ..gmm.forms import Forms, symmetric_form
from ..gmm.instruments import Span, basis_of
from ..operators.matrices import Array, Matrix, lag
from .hypotheses import ChiSquareTest, quadratic_test
from .residual_tests import centred_by_cluster, forms_between, wide_clusters
from .result import Result


def lm_tests(result: Result, matrices: Sequence[Matrix], names: Sequence[str]) -> pd.DataFrame:
    """Return the tests for each matrix and for all together.

    The error's score is e'We. The lag's adds e'W(y - e), which is uncorrelated with it.
    """
    problem, e = result.problem, result.solution.residuals
    means = problem.within(np.column_stack([lag(w, problem.y - e) for w in matrices]))
    basis, dependence = basis_of(problem.demeaned[1])[0], problem.dependence
    rest = means - basis.times(basis.against(means)).array()
    rest[:, np.linalg.norm(rest, axis=0) <= 1e-9 * np.linalg.norm(means, axis=0)] = 0
    extra = dependence.meat(Span.of(rest), e) * dependence.correction(len(e), 0, problem.effects)
    error, own, slopes = _error_scores(result, matrices)
    # Each score's slope in rho. Where rows are independent, those go as the variances do.
    slopes, gram = (own, extra) if slopes is None else (slopes, rest.T @ rest)

    sets = {name: [r] for r, name in enumerate(names)}
    if len(names) > 1:
        sets["jointly"] = list(range(len(names)))
    rows: dict[tuple[str, str], tuple[float, int, float]] = {}
    for name, chosen in sets.items():
        block = np.ix_(chosen, chosen)
        shares = slopes[block] @ np.linalg.inv(slopes[block] + gram[block])
        tests = _tests(error[chosen], e @ rest[:, chosen], own[block], extra[block], shares)
        rows |= {(name, kind): (test.stat, test.df, test.pvalue) for kind, test in tests.items()}
    index = pd.MultiIndex.from_tuples(rows, names=["matrix", "test"])
    return pd.DataFrame(list(rows.values()), index, ["stat", "df", "pvalue"])


def _error_scores(result: Result, matrices: Sequence[Matrix]) -> tuple[Array, Array, Array | None]:
    """Return each e'We, their covariance, and with clusters their slopes in rho."""
    problem, e = result.problem, result.solution.residuals
    column, project, is_robust = (
        e[:, None],
        problem.whitening().orthogonal,
        problem.dependence.is_robust,
    )
    if (clusters := wide_clusters(result)) is not None:
        forms, centres = Forms(forms_between(matrices, clusters)), np.zeros(len(matrices))
        if problem.effects:
            centres = centred_by_cluster(forms, project, e, clusters).centres
        lags = problem.within(np.column_stack([lag(w, e) for w in matrices]))
        return (
            forms.grams(column).ravel() - centres * (e @ e),
            clustered_covariance(column[:, :0], forms, centres, e, clusters),
            2 * forms.grams(lags, column)[..., 0],
        )
    forms = Forms([symmetric_form(matrix) for matrix in matrices])
    if problem.effects:
        projected = corrected(problem, forms, project, e if is_robust else None)
        return projected.grams(column).ravel(), 2 * projected.traces(e), None
    variances = e**2 if is_robust else np.full(len(e), e @ e / len(e))
    return forms.grams(column).ravel(), 2 * forms.traces(variances), None


def _tests(q: Array, h: Array, v: Array, u: Array, shares: Array) -> dict[str, ChiSquareTest]:
    """q and h have the covariances v and u. A lag of y moves q by ``shares`` of their sum."""
    rest = np.eye(len(q)) - shares
    variance = rest @ v @ rest.T + shares @ u @ shares.T if u.diagonal().all() else 0 * v
    tests = {
        "lag": quadratic_test(q + h, v + u, ""),
        "robust lag": quadratic_test(h, u, ""),
        "error": quadratic_test(q, v, ""),
        "robust error": quadratic_test(rest @ q - shares @ h, variance, ""),
    }
    both = ChiSquareTest(tests["error"].stat + tests["robust lag"].stat, 2 * len(q), "")
    return tests | {"both": both}
