"""Tests of the spatial dependence that is left in residuals."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError
from ..estimators.innovations import corrected
from ..estimators.two_stage import unseen_projection
from ..gmm.covariance import clustered_covariance, j_statistic
from ..gmm.dependence import Clustered, TwoWay
from ..gmm.forms import Form, Forms, error_forms, square_form, symmetric_form
from ..gmm.instruments import Span, basis_of
from ..gmm.projected import Noise, ProjectedForms
from ..gmm.regression import two_stage
from ..operators.groups import Grouping
from ..operators.matrices import Array, Matrix, column_norms, inner, lag, side_by_side, transpose
from ..operators.resources import thread_map
from .hypotheses import ChiSquareTest
from .result import Result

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
    clusters: Grouping | None = None,
) -> ChiSquareTest:
    """Test E e'We = 0 for all the matrices, allowing for the estimation of e.

    The statistic is the rise in J when these moments join those that identify the parameters:
    the instruments ``basis`` for the ``regressors``, and the ``nuisance`` forms for an error
    process whose derivatives are ``lagged``. After OLS there are none, and it is the LM test.
    ``periods`` counts the independent ones of a balanced panel. Where effects were removed or a
    panel is not so simple, ``correct`` and ``meat`` take over the two kinds of moments. ``tested``
    holds the matrices' symmetric forms, if they are at hand. With ``clusters`` the errors may be
    correlated in any way within each.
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
    values = np.zeros(linear + len(plain))
    jacobian = np.zeros((len(values), moving.shape[1] - 1))
    values[linear:], jacobian[linear:] = products[:, 0], 2 * products[:, 1:]
    if basis is not None:
        crossed = basis.against(column, regressors)
        values[:linear], jacobian[:linear, :k] = crossed[:, 0], crossed[:, 1:]

    covariance = np.zeros((len(values),) * 2)
    if clusters is not None:
        centres = forms.centres if isinstance(forms, ProjectedForms) else np.zeros(len(plain))
        weights = column[:, :0] if basis is None else basis.array()
        covariance = clustered_covariance(weights, plain, centres, residuals, clusters)
    elif isinstance(forms, ProjectedForms):
        covariance[linear:, linear:] = 2 * forms.traces(residuals)
    else:
        variances = residuals**2 if heteroskedastic else np.full(units, variance)
        covariance[linear:, linear:] = 2 * periods * forms.traces(variances)
    if basis is not None and clusters is None:
        if meat is not None:
            covariance[:linear, :linear] = meat(basis)
        else:
            covariance[:linear, :linear] = (
                basis.weighted(residuals**2) if heteroskedastic else variance * np.eye(linear)
            )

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


def _why_no_test(result: Result) -> str:
    if result.parameters.count("moving"):
        return "moran_test does not cover moving-average errors; use the model's j_test."
    if result.description.is_likelihood and (result.is_dynamic or result.solution.spent):
        return (
            "moran_test does not cover a likelihood with lags in time or unseen factors. Fit the "
            "model with the matrix in its error process too, and use lr_test or wald_test."
        )
    if result.is_dynamic and result.solution.spatial_errors is None:
        return "This dynamic panel has no such test; fit it again, or use the model's j_test."
    if result.sample.unseen is not None and not result.is_stable:
        return "With an imputed y the test needs a stable rho."
    return ""


def _are_same(first: Sequence[Matrix], second: Sequence[Matrix]) -> bool:
    pairs = zip(first, second)
    return len(first) == len(second) and all(abs(a - b).max() < 1e-12 for a, b in pairs)


def wide_clusters(result: Result) -> Grouping | None:
    """Return the clusters, unless they are a panel's units, which the forms never link anyway."""
    dependence, panel = result.dependence, result.plain.panel
    if isinstance(dependence, TwoWay):
        raise InputError(
            "The tests of spatial dependence do not cover two-way clusters, which allow most of "
            "the correlations that they look for. Test a fit that is clustered by one column."
        )
    if not isinstance(dependence, Clustered):
        return None
    if panel is not None and dependence.clusters.nests_in(panel.units):
        return None
    return dependence.clusters


def forms_between(matrices: Sequence[Matrix], clusters: Grouping) -> list[Form]:
    """Return the symmetric forms of the links that join two clusters.

    Clustering allows any correlation inside one, so only those links can speak against it.
    """
    forms = thread_map(lambda m: symmetric_form(m).between(clusters), matrices, len(clusters.codes))
    if not all(form.upper.nnz for form in forms):
        raise InputError(
            "A matrix links no two clusters, and clustering allows any correlation within one, so "
            "there is nothing to test. Test a fit without cluster."
        )
    return forms


def centred_by_cluster(
    forms: Forms, project: Callable[[Array, float], Array], shocks: Array, clusters: Grouping
) -> ProjectedForms:
    return ProjectedForms(forms, project, Noise(len(shocks), shocks, clusters))


def _mean_instruments(result: Result) -> Span:
    """Return x and the lags of the mean that it gives y, on which a likelihood's scores rest."""
    problem = result.plain
    x = problem.z[:, : problem.exogenous]
    mean = result.lag_filter(problem.lag).solve(x @ result.solution.delta[: problem.exogenous])
    columns = np.column_stack((x, *(lag(matrix, mean) for matrix in problem.lag)))
    return basis_of(problem.within(columns), column_norms(columns), 1e-8)[0]


def residual_test(result: Result, matrices: Sequence[Matrix] | None = None) -> ChiSquareTest:
    """Test a fitted model's innovations, by default with its own matrices."""
    if refusal := _why_no_test(result):
        raise InputError(refusal)
    if result.solution.spatial_errors is not None:
        if matrices is not None and not _are_same(matrices, result.lags):
            raise InputError(
                "In a dynamic panel moran_test takes the model's own matrices. To try another, "
                "add it to the model and test its coefficients."
            )
        return ChiSquareTest(result.solution.spatial_errors**2, 1, _NULL)
    matrices = result.own_weights.matrices if matrices is None else matrices
    if not matrices:
        raise InputError("The model has no matrices of its own. Pass those to test as w.")
    problem, fit, whiten = result.problem, result.solution, result.whitening()
    matrices = result.weighed(matrices)
    project: Callable[[Array, float], Array] = whiten.orthogonal
    scale: Callable[[Array], Array] = whiten
    if problem.unseen is not None:
        scale = projection = unseen_projection(problem, result.lag_filter(problem.lag))
        project = projection.orthogonal
    residuals, basis, regressors = scale(fit.residuals), problem.instruments, None
    if basis is None and problem.lag:
        basis = _mean_instruments(result)
    if basis is not None:
        regressors = scale(problem.z)
        if (
            problem.unseen is not None
            or problem.panel is not None
            or (problem.effects and problem.error)
        ):
            rescale = scale if problem.unseen is not None else whiten.scale
            basis = basis_of(rescale(basis.array()))[0]

    estimated = problem.error + (problem.lag if result.description.has_quadratic_lags else ())
    clusters = wide_clusters(result)

    def correct(forms: Forms) -> ProjectedForms:
        if clusters is not None and not estimated:
            return centred_by_cluster(forms, project, residuals, clusters)
        shocks = residuals if result.dependence.is_robust else None
        return corrected(
            problem, forms, project, shocks, fewest=16 if problem.unseen is not None else 4
        )

    def meat(span: Span) -> Array:
        dependence = problem.dependence
        if problem.panel is None and result.dependence.is_robust:
            return span.weighted(residuals**2) * len(residuals) / problem.free_rows
        factor = (
            len(residuals) / problem.free_rows
            if problem.unseen is not None
            else dependence.correction(len(residuals), 0, problem.effects)
        )
        return dependence.meat(span, residuals) * factor

    is_simple = not problem.effects and problem.unseen is None
    if problem.panel is not None:
        is_simple = problem.is_balanced and not (
            problem.time_effects or result.dependence.is_robust
        )
    if clusters is not None and not estimated:
        nuisance, tested = [], forms_between(matrices, clusters)
    elif list(map(id, estimated)) == list(map(id, matrices)):  # both forms then share a transpose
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
        heteroskedastic=result.dependence.is_robust,
        correct=None if is_simple else correct,
        meat=None if is_simple else meat,
        clusters=clusters,
    )


def or_why_not(test: Callable[[Result], ChiSquareTest], result: Result) -> ChiSquareTest:
    """Return a test for a summary, or a blank whose note says why the model has none."""
    try:
        return test(result)
    except InputError as error:
        return ChiSquareTest(np.nan, 0, _NULL, str(error))


def is_spregs_test(result: Result) -> bool:
    is_plain = not result.effects and result.sample.unseen is None
    return len(result.lags) == 1 and is_plain and result.dependence.count is None


def anselin_kelejian(result: Result) -> ChiSquareTest:
    """Return spreg's statistic where spreg could fit the model, and otherwise the Moran test."""
    if not is_spregs_test(result):
        return residual_test(result)
    problem = result.problem
    (w,), u, z = problem.lag, result.solution.residuals, problem.z
    variance, back = u @ u / len(u), w.T @ u
    own = problem.triangle[:-1, :-1]
    slopes = two_stage(u, z, problem.instruments, own=own).loadings @ (back @ z)
    traces = inner(w, w) + inner(w, transpose(w))
    stat = (back @ u / variance) ** 2 / (traces + 4 * (slopes @ slopes) / variance)
    return ChiSquareTest(float(stat), 1, _NULL)
