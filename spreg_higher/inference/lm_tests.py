"""The score tests after least squares, for a lag of y and for correlated errors."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimators.innovations import corrected
from ..estimators.records import Problem
from ..gmm.covariance import clustered_covariance
from ..gmm.forms import Forms, symmetric_form
from ..gmm.instruments import Span, basis_of
from ..gmm.projected import ProjectedForms
from ..operators.group_slopes import ranks_of
from ..operators.matrices import Array, Matrix, lag
from .hypotheses import ChiSquareTest, quadratic_test
from .residual_tests import centred_by_cluster, forms_between, wide_clusters
from .result import Result


def lm_tests(result: Result, matrices: Sequence[Matrix], names: Sequence[str]) -> pd.DataFrame:
    """Return the tests for each matrix and for all together.

    The error's score is e'We. The lag's adds e'W(y - e), which is uncorrelated with it.
    """
    problem, residuals = result.problem, result.solution.residuals
    matrices = result.weighed(matrices)
    scale: Callable[[Array], Array] = problem.within
    z, e = problem.demeaned[1], residuals
    if result.has_random_effects:
        scale = result.whitening()
        z, e = scale(problem.z), scale(residuals)
    rest = _unexplained(scale(_lags(matrices, problem.y - residuals)), z)
    dependence = problem.dependence
    extra = dependence.meat(Span.of(rest), e) * dependence.correction(len(e), 0, problem.effects)
    forms, error, own = _error_scores(result, matrices, e)
    # Each score's slope in rho. Where rows are independent, those go as the variances do.
    slopes, gram = own, extra
    is_serial = problem.panel is not None and (dependence.is_robust or result.has_random_effects)
    if is_serial or wide_clusters(result) is not None:
        lags = scale(_lags(matrices, residuals))
        slopes, gram = 2 * forms.grams(lags, e[:, None])[..., 0], rest.T @ rest
    return _table(error, e @ rest, own, extra, slopes, gram, names)


def textbook_tests(
    result: Result, matrices: Sequence[Matrix], names: Sequence[str]
) -> pd.DataFrame:
    """Return the tests that take a panel's demeaned rows for independent ones (Elhorst 2010)."""
    problem, e = result.problem, result.solution.residuals
    if result.has_random_effects or problem.dependence.is_robust:
        raise InputError(
            "lee_yu=False is the textbook form, which allows neither random effects nor robust "
            "standard errors. Leave it out."
        )
    (y, z), variance, matrices = problem.demeaned, e @ e / len(e), result.weighed(matrices)
    rest = _unexplained(_lags(matrices, y - e), z)
    forms = Forms([symmetric_form(matrix) for matrix in matrices])
    size = matrices[0].shape[0]
    own = 2 * len(e) / size * forms.traces(np.full(size, variance))
    extra = variance * rest.T @ rest
    return _table(forms.grams(e[:, None]).ravel(), e @ rest, own, extra, own, extra, names)


def _lags(matrices: Sequence[Matrix], values: Array) -> Array:
    return np.column_stack([lag(matrix, values) for matrix in matrices])


def _unexplained(means: Array, z: Array) -> Array:
    basis = basis_of(z)[0]
    rest = means - basis.times(basis.against(means)).array()
    rest[:, np.linalg.norm(rest, axis=0) <= 1e-9 * np.linalg.norm(means, axis=0)] = 0
    return rest


def _table(
    q: Array, h: Array, own: Array, extra: Array, slopes: Array, gram: Array, names: Sequence[str]
) -> pd.DataFrame:
    """q and h have the covariances ``own`` and ``extra``, and the other two as slopes in rho."""
    sets = {name: [r] for r, name in enumerate(names)}
    if len(names) > 1:
        sets["jointly"] = list(range(len(names)))
    rows: dict[tuple[str, str], tuple[float, int, float]] = {}
    for name, chosen in sets.items():
        block = np.ix_(chosen, chosen)
        shares = slopes[block] @ np.linalg.inv(slopes[block] + gram[block])
        tests = _tests(q[chosen], h[chosen], own[block], extra[block], shares)
        rows |= {(name, kind): (test.stat, test.df, test.pvalue) for kind, test in tests.items()}
    index = pd.MultiIndex.from_tuples(rows, names=["matrix", "test"])
    return pd.DataFrame(list(rows.values()), index, ["stat", "df", "pvalue"])


def _error_scores(
    result: Result, matrices: Sequence[Matrix], e: Array
) -> tuple[Forms | ProjectedForms, Array, Array]:
    """Return the forms, each e'We less its mean, and their covariance."""
    problem, column = result.problem, e[:, None]
    project, is_robust = result.whitening().orthogonal, problem.dependence.is_robust
    if problem.panel is not None and problem.effects.has_means:
        project = problem.effects.with_periods(problem.panel.periods).remove.orthogonal
    if (clusters := wide_clusters(result)) is not None:
        forms, centres = Forms(forms_between(matrices, clusters)), np.zeros(len(matrices))
        if problem.effects:
            centres = centred_by_cluster(forms, project, e, clusters).centres
        scores = forms.grams(column).ravel() - centres * (e @ e)
        return forms, scores, clustered_covariance(column[:, :0], forms, centres, e, clusters)
    forms = Forms([symmetric_form(matrix) for matrix in matrices])
    if problem.panel is not None and not is_robust and _is_alike(problem, matrices):
        return forms, *_balanced_scores(problem, forms, e)
    if problem.effects or (is_robust and problem.panel is not None):
        projected = corrected(problem, forms, project, e if is_robust else None)
        return projected, projected.grams(column).ravel(), 2 * projected.traces(e)
    variances = e**2 if is_robust else np.full(len(e), e @ e / len(e))
    return forms, forms.grams(column).ravel(), 2 * forms.traces(variances)


def _is_alike(problem: Problem, matrices: Sequence[Matrix]) -> bool:
    """Say whether all periods have the same weights, and all units the same kinds of effects."""
    assert problem.panel is not None
    is_same = all(matrix.shape[0] == len(problem.panel.units) for matrix in matrices)
    return is_same and not (problem.panel.is_stacked or problem.effects.of_kind("absorbed"))


def _balanced_scores(problem: Problem, forms: Forms, e: Array) -> tuple[Array, Array]:
    """Use exact traces. A unit's effects take whole periods, and time effects a unit in each."""
    (units, periods), effects = problem.shape, problem.effects
    if (swept := effects.sweeping(effects.units)) is not None:
        periods -= int(ranks_of(swept)[0])
    scores, traces = forms.grams(e[:, None]).ravel(), forms.traces(np.ones(units))
    if problem.time_effects or effects.has_means:
        shift = effects.shift(units)
        shift = shift * (units / (shift @ shift)) ** 0.5
        sums = np.column_stack(forms.images(shift[:, None]))
        means = shift @ sums / units
        traces += np.outer(means, means) * (units - 2) / (units - 1) - 2 * sums.T @ sums / units
        units -= 1
        scores += means / units * (e @ e)
    return scores, 2 * periods * traces * (e @ e / (units * periods)) ** 2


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
