"""What is weak about a set of estimates."""

import numpy as np

from ..errors import EstimationError, listing
from ..estimators.error_components import invertibility
from ..gmm.dependence import Dependence, White
from ..notices import Notice, warning
from ..operators.stability import Stability
from . import dynamics
from .assumption_checks import check_assumptions
from .cancellation import check_cancellations
from .factor_checks import check_factors
from .parameters import ENDOGENOUS, LAGS_OF_Y, PROCESSES
from .regressor_checks import check_regressors, with_island_advice
from .result import Result
from .weak_instruments import rests_on_instruments, strengths, two_stage_twin

_AMPLE = 60.0
_FEW_GROUPS = 20


def diagnose(result: Result, hard_bound: bool) -> tuple[Notice, ...]:
    """Return the result's notices, and then the warnings that its estimates call for."""
    outside = _boundaries(result) + _roots(result)
    if outside and hard_bound:
        raise EstimationError(f"{outside[0].text} Pass hard_bound=False to see the estimates.")
    checks = (
        _variances,
        check_cancellations,
        _weakness,
        check_regressors,
        check_assumptions,
        check_factors,
    )
    found = [notice for check in checks for notice in check(result)]
    return (*with_island_advice(result), *outside, *found)


def _variances(result: Result) -> list[Notice]:
    notices, groups = [], result.sample.groups
    if unknown := [n for n, se in zip(result.parameters.names, result.std_err) if np.isnan(se)]:
        text = (
            f"There are no standard errors for {listing(unknown)}: the moments do not identify "
            "them at this estimate, or their estimated variance is not positive."
        )
        notices.append(warning("no-standard-error", text))
    for name in (name for name, value in result.solution.variances.items() if value == 0):
        text = (
            f"{name} is on its boundary of zero: the data show no such effect, and the usual "
            "standard error and test do not apply to it."
        )
        notices.append(warning("zero-variance", text, name))
    if groups is not None and len(groups.labels) < _FEW_GROUPS:
        text = (
            f"There are few groups ({len(groups.labels)}): sigma2_alpha, the constant and their "
            "standard errors are rough."
        )
        notices.append(warning("few-groups", text))
    return notices


def _boundaries(result: Result) -> list[Notice]:
    notices = []
    for role, name in PROCESSES.items():
        values, stability = result.values(role), Stability(result.weights(role).matrices)
        region = "stable"
        if role == "moving":
            stability, region = invertibility(result.plain), "invertible"
        if not stability.is_within(values, stability.edge - 1e-6):
            radius = stability.radius(values)
            text = (
                f"The estimate of {name} is {'outside' if radius >= 1 else 'on the boundary of'} "
                f"the {region} region (spectral radius {radius:.3f}), so its standard errors are "
                "unreliable and the model may be misspecified."
            )
            notices.append(warning("boundary", text, name))
    return notices


def _roots(result: Result) -> list[Notice]:
    if not (result.is_dynamic and result.is_stable):
        return []
    if (root := dynamics.largest_root(result)) < dynamics.NEAR_ONE:
        return []
    remedy = "" if result.plain.time_effects else "pass time_effects=True, or "
    text = (
        f"The system's largest root is {root:.3f}, near or past 1. It is not stable, the standard "
        f"errors are unreliable, and there are no long-run impacts. If y trends, {remedy}model its "
        "growth."
    )
    return [warning("unit-root", text)]


def _needed(instruments: float, dependence: Dependence) -> float:
    """Return the conditional F below which a fit warns; see ``replication.irregular``.

    The bias of 2SLS, in standard errors, grows as the root of the instruments over their F. It is
    larger where rows share shocks, as the instruments then fit more of the error.
    """
    is_shared = dependence.is_robust and not isinstance(dependence, White)
    least, each = (30, 15) if is_shared else (20, 5)
    return max(least, min(each * instruments, _AMPLE), instruments)


def _weakness(result: Result) -> list[Notice]:
    if not rests_on_instruments(result) or (table := strengths(result)) is None:
        return []
    places, need = result.parameters.places(*ENDOGENOUS), result.description.lag_instruments
    least, needed = table[:, 1:3].min(axis=1), _needed(table[0, 3], result.dependence)
    is_weak = least < needed
    is_lag = np.isin(places, result.parameters.places(*LAGS_OF_Y))
    if need == "optional":
        is_weak &= ~is_lag
    elif need == "helpful":  # quadratic moments identify the lags of y, unless they fail too
        scales = Stability(result.lags).scales
        sizes = [1 if (r := result.parameters[i].matrix) is None else scales[r] for i in places]
        is_weak &= ~(is_lag & (result.std_err[places] * sizes < 0.15))
    if not is_weak.any():
        return []
    remedies, is_lag_weak = (
        ["add regressors or instruments that explain them"],
        is_weak[is_lag].any(),
    )
    if is_lag_weak and len(result.assembly.given("lag")) > 1:
        remedies.append("use fewer matrices")
    if two_stage_twin(result) is not None:
        # The likelihood and best GMM take no clusters or kernels in a cross-section.
        is_plain = isinstance(result.dependence, White) or not result.dependence.is_robust
        if is_lag_weak and result.sample.panel is None and is_plain:
            kind = "Combo" if result.weights("error") else "Lag"
            twins = f"ML_{kind}_HigherOrder or GM_{kind}_Best, which need"
            if result.parameters.count("yend"):
                twins = f"GM_{kind}_Best, which needs"
            remedies.append(f"fit {twins} no instruments for rho")
        elif is_lag_weak and result.sample.panel and not result.parameters.count("yend"):
            remedies.append("fit ML_Panel_HigherOrder, which needs no instruments for rho")
        remedies.append('report conf_int(method="ar"), which holds however weak they are')
    elif result.is_dynamic and not result.parameters.count("yend"):
        remedies.append("fit ML_Panel_Dynamic, which needs no instruments")
    names, figures = result.parameters.names_of(*ENDOGENOUS), []
    for j in np.flatnonzero(is_weak):
        effective = "" if table[j, 1] < needed else f", but effectively {least[j]:.1f}"
        figures.append(f"{names[j]} ({table[j, 1]:.1f}{effective})")
    if needed > _needed(1, result.dependence) and result.assembly.has_spare_lags:
        remedies.insert(0, "lower w_lags")
    text = (
        f"The instruments are weak: the conditional F is below {needed:g} for {listing(figures)}. "
        "Those estimates are biased, and their intervals too short. You can "
        f"{'; or '.join(remedies)}."
    )
    return [warning("weak-instruments", text)]
