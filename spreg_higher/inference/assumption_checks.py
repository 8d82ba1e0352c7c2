"""Signs that the data or the weights break what the estimator assumes."""

import numpy as np
from scipy.special import ndtr

from ..gmm.dependence import Clustered
from ..gmm.forms import Forms, symmetric_form
from ..inputs.islands import titled
from ..notices import Notice, warning
from ..operators.groups import Grouping
from ..operators.matrices import Array, Matrix, distinct, inner, row_sums
from .hypotheses import is_rejected, j_test
from .result import Result

# With that of J, these levels keep all warnings together below 2% of the fits to clean data.
_SPATIAL_ERRORS = 0.0125  # one-sided, as is the next
_SHARED_SHOCKS = 0.0025
_DOMINANT = 0.03


def check_assumptions(result: Result) -> list[Notice]:
    checks = (_dominant_units, _shared_shocks, _spatial_errors, _rejection)
    return [notice for check in checks for notice in check(result)]


def _could_lag_x(result: Result) -> bool:
    return bool(result.sample.names["x"]) and not result.parameters.count("slx")


def _rejection(result: Result) -> list[Notice]:
    if (test := j_test(result)) is None or not is_rejected(result):
        return []
    absent = "effects of areas or periods"
    if result.own_weights:
        absent = f"another matrix, or {absent}"
        if _could_lag_x(result):
            absent = f"lags of x (slx_lags=1), {absent}"
    causes = [f"that it lacks {absent}"]
    if result.parameters.count("yend"):
        causes.append("that an instrument is invalid")
    if result.is_dynamic and result.sample.names["x"]:
        which = "another" if result.parameters.count("yend") else "a"
        cost = ", which also takes its spatial lag out" if result.parameters.count("slx") else ""
        causes.append(f"that {which} regressor responds to earlier y (write [x ~ lag(x)]{cost})")
    shown = f"= {test.pvalue:.4f}" if test.pvalue >= 1e-4 else "< 0.0001"
    text = (
        f"The J test rejects the model (p {shown}), so its estimates and impacts may be far off. "
        f"The usual cause is {'; or '.join(causes)}."
    )
    return [warning("rejected", text)]


def _spatial_errors(result: Result) -> list[Notice]:
    z = result.solution.spatial_errors
    if z is None or not ndtr(-z) < _SPATIAL_ERRORS:
        return []
    # Hubs give the score heavy tails, as a period holds few of their shocks.
    if any(dominance(w)[0] for w in result.lags) and not ndtr(-z) < _SPATIAL_ERRORS / 5:
        return []
    remedy = "Try other matrices, or add regressors that explain those shocks."
    if _could_lag_x(result):
        remedy = (
            "Pass slx_lags=1, and then read the impacts and not rho. They are right if the shocks "
            "are all that neighbours share; if y spills over too, this warning tends to stay."
        )
    if not result.parameters.count("space_time"):
        remedy += " Pass space_time=True too."
    if not result.parameters.count("yend"):
        remedy = (
            f"Fit ML_Panel_Dynamic with w_error, which has one. Or {remedy[0].lower()}{remedy[1:]}"
        )
    if result.effects.periods is None:
        remedy += " For shocks that all units share, pass time_effects=True."
    text = (
        f"Neighbours seem to share shocks (moran_test, p = {2 * ndtr(-z):.4f}), for which this "
        f"model has no error process. Such shocks pass for rho, and so for spillovers. {remedy}"
    )
    return [warning("spatial-errors", text)]


def _quadratic(result: Result) -> list[Matrix]:
    """Return the matrices whose coefficients rest on the correlation of neighbours' residuals."""
    roles = ["error", "moving", *(["lag"] if result.description.has_quadratic_lags else [])]
    return distinct(matrix for role in roles for matrix in result.assembly.given(role).matrices)


def dominance(matrix: Matrix) -> tuple[float, Array]:
    """Return the share of a matrix's sum of squares that its uneven column sums hold, and those.

    That part moves all units' lags together, so one period gives a single draw of it.
    """
    sums = row_sums(matrix.T)
    has_hub = np.abs(sums).max() > 4 * np.abs(sums).mean()  # small maps are uneven without one
    return float(np.var(sums) / inner(matrix, matrix)) if has_hub else 0.0, sums


def _dominant_units(result: Result) -> list[Notice]:
    notices, sample, used = [], result.sample, _quadratic(result)
    for _, _, matrix, title in titled(sample.weights):
        if not any(matrix is own for own in used):
            continue
        share, sums = dominance(matrix)
        if share * matrix.shape[0] / len(result.y) < _DOMINANT:
            continue
        top = np.abs(sums).argmax()
        unit = sample.roster.ids[sample.roster.cells[0][top] if sample.is_stacked else top]
        text = (
            f"A few units dominate {title}: unit {unit} has {sums[top] / sums.sum():.0%} of the "
            "weight on all neighbours. Their shocks reach most others at once, so the spatial "
            "coefficients are biased, and their intervals and the constant's are too short. Remove "
            "the links to those units and standardise again, or add periods."
        )
        notices.append(warning("dominant-units", text, title))
    return notices


def _shared_shocks(result: Result) -> list[Notice]:
    """Test for a shock to each cluster in each period, which clustering allows but lambda does not.

    The score is the sum of the products of residuals that share such a shock, less what it
    inherits from the estimate of lambda.
    """
    dependence, problem = result.dependence, result.plain
    if not (isinstance(dependence, Clustered) and problem.error):
        return []
    clusters = cells = dependence.clusters
    if problem.panel is not None:
        keys = clusters.codes * len(problem.panel.periods) + problem.panel.periods.codes
        cells = Grouping(np.unique(keys, return_inverse=True)[1])
    is_absorbed = any(term.groups.nests_in(cells) for term in result.effects.terms)
    if is_absorbed or cells.sizes.max() == 1:
        return []
    whiten = result.whitening()
    e, lags = whiten(result.solution.residuals), whiten.columns(result.solution.residuals)[:, 1:]
    forms, mates = Forms([symmetric_form(m) for m in problem.error]), cells.sums(e)[cells.codes] - e
    own, between = forms.by_cluster(e, clusters)
    shares = np.linalg.lstsq(forms.grams(lags, e[:, None])[..., 0].T, mates @ lags)[0]
    scores = clusters.sums(mates * e) - own @ shares
    score = mates @ e - forms.grams(e[:, None]).ravel() @ shares
    spread = np.sqrt(len(scores) * np.var(scores) + shares @ between @ shares)
    # Clusters that the links ignore leave lambda alone, whatever shocks they have.
    inside = forms.within(cells).sum(axis=0) * (mates @ e) / (cells.sizes @ (cells.sizes - 1))
    sizes = np.sqrt(np.sum((own - own.mean(axis=0)) ** 2, axis=0) + np.diag(between))
    if not (ndtr(-score / spread) < _SHARED_SHOCKS and (np.abs(inside) > 0.2 * sizes).any()):
        return []
    labels = repr(dependence.by) + ("" if problem.panel is None else " in each period")
    text = (
        f"Rows share shocks within the clusters of {labels} (z = {score / spread:.1f}). Those "
        "shocks pass for lambda, which clustering does not correct. Absorb an effect for each "
        f"cluster{'' if problem.panel is None else ' and period'}, with absorb= or after '|' in "
        "the formula."
    )
    return [warning("shared-shocks", text)]
