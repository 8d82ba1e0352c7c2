"""What is weak about a set of estimates."""

import numpy as np

from ..errors import EstimationError, listing
from ..estimators.components import invertibility
from ..gmm.instruments import basis_of
from ..operators.matrices import Array, Matrix, column_norms, distinct, inner, lag, neighbour_counts
from ..operators.stability import Stability
from . import dynamics
from .fitted import Fitted
from .instruments import WEAK, first_stage

_FEW_GROUPS = 20
_REGIONS = {
    "lag": ("rho", "stable"),
    "error": ("lambda", "stable"),
    "moving": ("theta", "invertible"),
}


def find_doubts(fitted: Fitted, hard_bound: bool) -> list[str]:
    """Return all that the user should be warned of, from the input on."""
    own = _doubts_of_estimates(fitted, hard_bound)
    return [*_with_island_remedy(fitted), *fitted.design.doubts, *fitted.fit.doubts, *own]


def _doubts_of_estimates(fitted: Fitted, hard_bound: bool) -> list[str]:
    doubts = _boundaries(fitted) + _roots(fitted)
    if doubts and hard_bound:
        raise EstimationError(f"{doubts[0]} Pass hard_bound=False to see the estimates.")
    if unknown := [n for n, se in zip(fitted.names, fitted.std_err) if np.isnan(se)]:
        doubts.append(
            f"There are no standard errors for {listing(unknown)}: the moments do not identify "
            "them at this estimate, or their estimated variance is not positive."
        )
    doubts += [
        f"{name} is on its boundary of zero: the data show no such effect, and the usual "
        "standard error and test do not apply to it."
        for name, value in fitted.fit.variances.items()
        if value == 0
    ]
    groups = fitted.sample.groups
    if groups is not None and len(labels := groups.labels) < _FEW_GROUPS:
        doubts.append(
            f"There are few groups ({len(labels)}): sigma2_alpha, the constant and their standard "
            "errors are rough."
        )
    return (
        doubts + _cancellations(fitted) + _weakness(fitted) + _dummies(fitted) + _own_past(fitted)
    )


def _boundaries(fitted: Fitted) -> list[str]:
    doubts = []
    for part, (name, region) in _REGIONS.items():
        values = fitted.estimates[fitted.places[part]]
        stability = Stability(fitted.weights(part).matrices)
        if part == "moving":
            stability = invertibility(fitted.plain)
        if not stability.is_within(values, stability.edge - 1e-6):
            radius = stability.radius(values)
            doubts.append(
                f"The estimate of {name} is {'outside' if radius >= 1 else 'on the boundary of'} "
                f"the {region} region (spectral radius {radius:.3f}), so its standard errors are "
                "unreliable and the model may be misspecified."
            )
    return doubts


def _cancellations(fitted: Fitted) -> list[str]:
    """Find lambda = -theta on one matrix, where the two factors cancel."""
    doubts = []
    for m, i in zip(fitted.plain.error, fitted.places["error"]):
        for n, j in zip(fitted.plain.moving, fitted.places["moving"]):
            total = fitted.estimates[[i, j]].sum()
            variance = fitted.covariance[np.ix_([i, j], [i, j])].sum()
            # Wider than a 5% test: on the ridge the search has a free direction to overfit in.
            if m is n and not total**2 > 3.5**2 * variance:
                doubts.append(
                    f"{fitted.names[i]} is near -{fitted.names[j]} (their sum is {total:.3f}), "
                    "where the two cancel and are not identified separately. Their standard "
                    "errors are unreliable; consider w_ma=[] or another matrix for it."
                )
    return doubts


def _roots(fitted: Fitted) -> list[str]:
    if not fitted.spec.time_lags or not fitted.is_stable:
        return []
    root = dynamics.largest_root(fitted)
    return [
        f"The system's largest root is {root:.3f}, near or past 1. It is not stable, the standard "
        "errors are unreliable, and there are no long-run impacts. If y trends, pass "
        "time_effects=True, or model its growth."
    ] * (root >= dynamics.NEAR_ONE)


def _weakness(fitted: Fitted) -> list[str]:
    spec, own = fitted.spec, len(fitted.sample.names["yend"])
    strength = fitted.fit.strength
    if strength is not None and strength[:, 1].min() >= WEAK:
        return []
    if (
        not (spec.needs_instruments or own or spec.time_lags)
        or (table := first_stage(fitted)) is None
    ):
        return []
    is_weak = table["conditional_f"].to_numpy() < WEAK
    if not spec.needs_instruments:  # quadratic moments identify the lags of y, unless they fail too
        errors = fitted.std_err[len(fitted.design.terms) :][own : len(table)]
        scales = np.r_[
            np.ones(spec.time_lags), np.tile(Stability(fitted.lags).scales, 1 + spec.space_time)
        ]
        is_weak[own:] &= ~(errors * scales < 0.15) & bool(spec.time_lags)
    if not is_weak.any():
        return []
    remedies = ["add regressors or instruments that explain them"]
    if is_weak[own:].any() and len(fitted.lags) > 1:
        remedies.append("use fewer matrices")
    if is_weak[own:].any() and not fitted.sample.is_panel and fitted.sample.unseen is None:
        best = "GM_Combo_Best" if spec.error else "GM_Lag_Best"
        remedies.append(f"fit {best}, which needs no instruments for rho")
    if not spec.time_lags and fitted.sample.unseen is None:
        remedies.append('report conf_int(method="ar"), which holds however weak they are')
    found = listing(f"{name} ({f:.1f})" for name, f in table["conditional_f"][is_weak].items())
    return [
        f"The instruments are weak: the conditional F is below {WEAK:g} for {found}. Those "
        f"estimates are biased, and their intervals too short. You can {'; or '.join(remedies)}."
    ]


def _dummies(fitted: Fitted) -> list[str]:
    """Find dummies so many, and so local, that fitting them biases the quadratic moments."""
    problem, spec = fitted.plain, fitted.spec
    matrices = distinct(
        problem.error + problem.moving + (() if spec.needs_instruments else problem.lag)
    )
    x = problem.z[:, : problem.exogenous]
    columns = np.flatnonzero(np.isin(x[:64], (0, 1)).all(axis=0))
    if not matrices or len(columns) < 4:
        return []
    columns = columns[((x[:, columns] == 0) | (x[:, columns] == 1)).all(axis=0)]
    basis = basis_of(problem.demeaned[1][:, columns])[0].array()
    rows = problem.free_rows / matrices[0].shape[0]
    lag_errors = dict(zip(map(id, problem.lag), fitted.std_err[fitted.places["lag"]]))

    def bias_of(matrix: Matrix) -> float:
        """Each moment e'Me loses tr(PM) variances. Return that in standard errors."""
        spread = np.sqrt(rows * (inner(matrix, matrix) + inner(matrix, matrix.T)))
        # Where instruments identify rho as well, only a share of that reaches it.
        is_shared = not any(matrix is m for m in problem.error + problem.moving)
        share = min(1.0, lag_errors[id(matrix)] * spread) if is_shared else 1.0
        return abs(np.vdot(basis, lag(matrix, basis))) / spread * share

    bias = max(map(bias_of, matrices))
    # The lags of the dummies, as instruments, pull rho back up by an unknown part.
    name, extent = ("lambda", "roughly") if spec.error else ("rho", "up to")
    count = len(columns) - int(x[:, columns].all(axis=0).sum())  # the constant is none
    remedy = "give their labels to absorb=, or write them after '|' in the formula"
    if problem.panel is not None:
        remedy = (
            f"pass time_effects=True for periods; for others, in GM_Panel_HigherOrder, {remedy}"
        )
    return [
        f"The {count:,} dummies among the regressors bias {name} downward, by {extent} "
        f"{bias:.1f} standard errors. To correct for them, {remedy}."
    ] * bool(bias > 0.5 and len(columns) >= 4)


def _own_past(fitted: Fitted) -> list[str]:
    """Find a regressor that is y in an earlier period, which unit effects make endogenous."""
    sample, spec, panel = fitted.sample, fitted.spec, fitted.sample.panel
    if panel is None or not (spec.fixed_effects or "sigma2_mu" in fitted.fit.variances):
        return []
    y, x, size = sample.values["y"][:, 0], sample.values["x"], min(len(panel.clock), 5000)
    for steps in range(spec.time_lags + 1, min(len(panel.periods), spec.time_lags + 4)):
        rows = np.arange(steps, size)
        rows = rows[(panel.units.codes[rows] == panel.units.codes[rows - steps])]
        rows = rows[panel.clock[rows] - panel.clock[rows - steps] == steps]
        if len(rows) < 10:
            break
        past, columns = y[rows - steps] - y[rows - steps].mean(), x[rows] - x[rows].mean(axis=0)
        is_past = (past @ columns) ** 2 > 0.9999 * (past @ past) * column_norms(columns) ** 2
        if is_past.any():
            remedy = "fit again" if spec.time_lags else "fit GM_Panel_Dynamic"
            return [
                f"{sample.names['x'][is_past.argmax()]!r} is y's own past. Beside unit effects its "
                "coefficient is biased (Nickell's bias), badly so with few periods. Leave it out "
                f"of x and {remedy} with time_lags={steps}, which adds that lag itself."
            ]
    return []


def _with_island_remedy(fitted: Fitted) -> list[str]:
    """Return the sample's doubts, with what islands do to rho unless the model allows for them."""
    doubts, weights = list(fitted.sample.doubts), fitted.weights("lag")
    for matrix, title in zip(weights.matrices, weights.titles(fitted.spec.lag)):
        islands = neighbour_counts(matrix) == 0
        if not islands.any() or _is_fitted(fitted, islands):
            continue
        remedy = (
            " Under a lag of y that makes rho depend on the origin of y. Add to x a dummy that is "
            "1 for the islands."
        )
        titles = [
            title
            for name, own in fitted.sample.weights.items()
            for other, title in zip(own.matrices, own.titles(name))
            if other is matrix
        ]
        places = [
            i
            for i, doubt in enumerate(doubts)
            if doubt.startswith(tuple(f"{t} has " for t in titles))
        ]
        if places:
            doubts[places[0]] += remedy
        elif islands.mean() * (fitted.y.mean() / fitted.plain.demeaned[0].std()) ** 2 > 0.1:
            doubts.append(
                f"In {islands.sum():,} rows all neighbours in {title} are absent, so those rows "
                f"are islands whose lag is zero.{remedy}"
            )
    return doubts


def _is_fitted(fitted: Fitted, rows: Array) -> bool:
    """Say whether the regressors and effects span a dummy for these rows of the weights."""
    problem, used = fitted.plain, fitted.parts.used
    dummy = np.repeat(1.0 * rows, len(fitted.sample.roster.index) // len(rows))
    dummy = problem.within(dummy if used is None else dummy[used])
    if problem.exogenous:
        basis = basis_of(problem.demeaned[1][:, : problem.exogenous])[0]
        dummy = dummy - basis.times(basis.against(dummy)).array()[:, 0]
    return bool(np.abs(dummy).max() < 1e-6)
