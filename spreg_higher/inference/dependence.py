"""Tests of the spatial dependence that is left in residuals."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from ..estimators.innovations import corrected
from ..estimators.two_stage import unseen_projection
from ..gmm.covariance import j_statistic
from ..gmm.forms import Form, Forms, error_forms, square_form, symmetric_form
from ..gmm.instruments import Span, basis_of
from ..gmm.least_squares import two_stage
from ..gmm.projected import ProjectedForms
from ..operators.matrices import Array, Matrix, inner, lag, side_by_side, transpose
from ..operators.resources import thread_map
from .fitted import Fitted
from .hypotheses import ChiSquareTest, quadratic_test

_NULL = "no spatial dependence is left in the residuals"


def dependence_test(
    residuals: Array,
    matrices: Sequence[Matrix],
    *,
    basis: Span | None = None,
    regressors: Array | None = None,
    lagged: Array | None = None,
    nuisance: Sequence[Form] = (),
    periods: int = 1,
    heteroskedastic: bool = False,
    correct: Callable[[Forms], ProjectedForms] | None = None,
    meat: Callable[[Span], Array] | None = None,
    tested: Sequence[Form] = (),
) -> ChiSquareTest:
    """Test E e'We = 0 for all the matrices, allowing for the estimation of e.

    The statistic is the rise in J when these moments join those that identify the parameters:
    the instruments ``basis`` for the ``regressors``, and the ``nuisance`` forms for an error
    process whose derivatives are ``lagged``. After OLS there are none, and it is the LM test.
    ``periods`` counts the independent ones of a balanced panel. Where effects were removed or a
    panel is not so simple, ``correct`` and ``meat`` take over the two kinds of moments. ``tested``
    holds the matrices' symmetric forms, if they are at hand.
    """
    n, units = len(residuals), matrices[0].shape[0]
    plain = Forms([*nuisance, *(tested or thread_map(symmetric_form, matrices, n))])
    column = residuals[:, None]
    variance = residuals @ residuals / (units * periods)
    if basis is None or regressors is None:
        basis, regressors = None, column[:, :0]
    moving = side_by_side((column, regressors, column[:, :0] if lagged is None else lagged))
    forms = plain if correct is None else correct(plain)
    products = forms.grams(moving, column)[..., 0]

    linear, k = 0 if basis is None else basis.width, regressors.shape[1]
    values, jacobian = (
        np.zeros(linear + len(plain)),
        np.zeros((linear + len(plain), moving.shape[1] - 1)),
    )
    covariance = np.zeros((len(values),) * 2)
    values[linear:], jacobian[linear:] = products[:, 0], 2 * products[:, 1:]
    if basis is not None:
        crossed = basis.against(column, regressors)
        values[:linear], jacobian[:linear, :k] = crossed[:, 0], crossed[:, 1:]
        if meat is not None:
            covariance[:linear, :linear] = meat(basis)
        else:
            covariance[:linear, :linear] = (
                basis.weighted(residuals**2) if heteroskedastic else variance * np.eye(linear)
            )
    if isinstance(forms, ProjectedForms):
        covariance[linear:, linear:] = 2 * forms.traces(residuals)
    else:
        variances = residuals**2 if heteroskedastic else np.full(units, variance)
        covariance[linear:, linear:] = 2 * periods * forms.traces(variances)

    whole, df = j_statistic(values, jacobian, covariance)
    if known := len(values) - len(matrices):
        part, known_df = j_statistic(values[:known], jacobian[:known], covariance[:known, :known])
        whole, df = whole - part, df - known_df
    if df < 1:
        raise InputError("These matrices add nothing to the model's own moments; see j_test.")
    return ChiSquareTest(max(whole, 0.0), df, _NULL)


def _identifying(estimated: Sequence[Matrix], tested: Sequence[Matrix]) -> list[Form]:
    """Return a moment for each estimated matrix's coefficient, other than those under test."""
    probe = np.random.default_rng(0).normal(size=tested[0].shape[0])
    sketches = [w @ probe for w in tested]

    def form(matrix: Matrix) -> Form:
        own = matrix @ probe
        is_tested = any((own @ s) ** 2 > (1 - 1e-10) * (own @ own) * (s @ s) for s in sketches)
        return square_form(matrix).hollow() if is_tested else symmetric_form(matrix)

    return thread_map(form, estimated, len(probe))


def residual_test(fitted: Fitted, matrices: Sequence[Matrix]) -> ChiSquareTest:
    """Test a fitted model's innovations."""
    if fitted.weights("moving"):
        raise InputError("moran_test does not cover moving-average errors; use the model's j_test.")
    if fitted.spec.time_lags:
        raise InputError("A dynamic panel's own moments hold this test; use the model's j_test.")
    if not matrices:
        raise InputError("The model has no matrices of its own. Pass those to test as w.")
    problem, fit, whiten = fitted.problem, fitted.fit, fitted.whitening()
    project: Callable[[Array, float], Array] = whiten.orthogonal
    scale: Callable[[Array], Array] = whiten
    if problem.unseen is not None:
        scale = projection = unseen_projection(problem, fitted.lag_filter())
        project = projection.orthogonal
    residuals, basis, regressors = scale(fit.residuals), problem.instruments, None
    if basis is not None:
        regressors = scale(problem.z)
        if (
            problem.unseen is not None
            or problem.panel is not None
            or (problem.effects and problem.error)
        ):
            rescale = scale if problem.unseen is not None else whiten.scale
            basis = basis_of(rescale(basis.array()))[0]

    def correct(forms: Forms) -> ProjectedForms:
        shocks = residuals if fit.heteroskedastic else None
        return corrected(
            problem, forms, project, shocks, fewest=16 if problem.unseen is not None else 4
        )

    def meat(span: Span) -> Array:
        dependence = problem.dependence
        if problem.panel is None and fit.heteroskedastic:
            return span.weighted(residuals**2) * len(residuals) / problem.free_rows
        factor = (
            len(residuals) / problem.free_rows
            if problem.unseen is not None
            else dependence.correction(len(residuals), 0, problem.effects)
        )
        return dependence.meat(span, residuals) * factor

    is_simple = not problem.effects and problem.unseen is None
    if problem.panel is not None:
        is_simple = problem.is_balanced and not (problem.time_effects or fit.heteroskedastic)
    estimated = problem.error + (() if fitted.spec.needs_instruments else problem.lag)
    if list(map(id, estimated)) == list(map(id, matrices)):  # both forms then share a transpose
        both = error_forms(matrices)
        nuisance, tested = [form.hollow() for form in both[::2]], both[1::2]
    else:
        nuisance, tested = _identifying(estimated, matrices), []
    return dependence_test(
        residuals,
        matrices,
        basis=basis,
        regressors=regressors,
        lagged=whiten.columns(fit.residuals)[:, 1:],
        nuisance=nuisance,
        tested=tested,
        periods=problem.shape[1] - problem.fixed_effects if is_simple else 1,
        heteroskedastic=fit.heteroskedastic,
        correct=None if is_simple else correct,
        meat=None if is_simple else meat,
    )


def anselin_kelejian(fitted: Fitted) -> ChiSquareTest:
    """Return spreg's statistic for 2SLS with one matrix, and the joint test otherwise."""
    problem = fitted.problem
    if len(problem.lag) > 1 or problem.effects or problem.unseen is not None:
        return residual_test(fitted, problem.lag)
    (w,), u, z = problem.lag, fitted.fit.residuals, problem.z
    variance, back = u @ u / len(u), w.T @ u
    slopes = two_stage(u, z, problem.instruments).loadings @ (back @ z)
    traces = inner(w, w) + inner(w, transpose(w))
    stat = (back @ u / variance) ** 2 / (traces + 4 * (slopes @ slopes) / variance)
    return ChiSquareTest(float(stat), 1, _NULL)


def lm_tests(fitted: Fitted, matrices: Sequence[Matrix], names: Sequence[str]) -> pd.DataFrame:
    """Return the score tests after OLS, for each matrix and for all together.

    The error's score is e'We. The lag's adds e'W(y - e), which is uncorrelated with it.
    """
    problem, e = fitted.problem, fitted.fit.residuals
    n, is_robust = len(e), fitted.fit.heteroskedastic
    forms = Forms([symmetric_form(matrix) for matrix in matrices])
    if problem.effects:
        projected = corrected(
            problem, forms, problem.whitening().orthogonal, e if is_robust else None
        )
        error, own = projected.grams(e[:, None]).ravel(), 2 * projected.traces(e)
    else:
        error = forms.grams(e[:, None]).ravel()
        own = 2 * forms.traces(e**2 if is_robust else np.full(n, e @ e / n))
    means, basis = (
        problem.within(np.column_stack([lag(w, problem.y - e) for w in matrices])),
        basis_of(problem.demeaned[1])[0],
    )
    rest = means - basis.times(basis.against(means)).array()
    rest[:, np.linalg.norm(rest, axis=0) <= 1e-9 * np.linalg.norm(means, axis=0)] = 0
    extra = problem.dependence.meat(Span.of(rest), e) * problem.dependence.correction(
        n, 0, problem.effects
    )
    linear = e @ rest
    rows: dict[tuple[str, str], tuple[float, int, float]] = {}
    sets = {name: [r] for r, name in enumerate(names)}
    for name, chosen in (
        sets | ({"jointly": list(range(len(names)))} if len(names) > 1 else {})
    ).items():
        q, h, v, u = (
            error[chosen],
            linear[chosen],
            own[np.ix_(chosen, chosen)],
            extra[np.ix_(chosen, chosen)],
        )
        shares = np.linalg.solve(v + u, v).T
        tests = {
            "lag": quadratic_test(q + h, v + u, ""),
            "robust lag": quadratic_test(h, u, ""),
            "error": quadratic_test(q, v, ""),
            "robust error": quadratic_test(q - shares @ (q + h), shares @ u, ""),
        }
        tests["both"] = ChiSquareTest(
            tests["error"].stat + tests["robust lag"].stat, 2 * len(q), ""
        )
        rows |= {(name, kind): (test.stat, test.df, test.pvalue) for kind, test in tests.items()}
    index = pd.MultiIndex.from_tuples(rows, names=["matrix", "test"])
    return pd.DataFrame(list(rows.values()), index, ["stat", "df", "pvalue"])


def common_factor(fitted: Fitted) -> ChiSquareTest | None:
    """Test whether a Durbin model is an error model; None if it does not nest one."""
    terms, rho = fitted.design.terms, fitted.places["lag"]
    own = {column: i for i, (word, column) in enumerate(terms) if not word and column}
    lagged = [(i, word[0], column) for i, (word, column) in enumerate(terms) if word]
    if (
        fitted.spec.slx_lags != 1
        or fitted.sample.names["yend"]
        or len(lagged) != len(own) * len(rho)
        or any(r >= len(rho) or column not in own for _, r, column in lagged)
    ):
        return None
    b = fitted.estimates
    gaps, slopes = np.zeros(len(lagged)), np.zeros((len(lagged), len(b)))
    for row, (i, r, column) in enumerate(lagged):
        gaps[row] = b[i] + b[rho[r]] * b[own[column]]
        slopes[row, [i, rho[r], own[column]]] = 1, b[own[column]], b[rho[r]]
    return quadratic_test(gaps, slopes @ fitted.covariance @ slopes.T, "common factor")
