"""What is weak about a set of estimates."""

import numpy as np

from ..errors import EstimationError, listing
from ..estimators.components import invertibility
from ..operators.stability import Stability
from .fitted import Fitted

_FEW_GROUPS = 20
_REGIONS = {
    "lag": ("rho", "stable"),
    "error": ("lambda", "stable"),
    "moving": ("theta", "invertible"),
}


def find_doubts(fitted: Fitted, hard_bound: bool) -> list[str]:
    doubts = _boundaries(fitted)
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
    labels = fitted.sample.group_labels
    if labels is not None and len(labels) < _FEW_GROUPS:
        doubts.append(
            f"There are few groups ({len(labels)}): sigma2_alpha, the constant and their standard "
            "errors are rough."
        )
    return doubts + _cancellations(fitted)


def _boundaries(fitted: Fitted) -> list[str]:
    doubts = []
    for part, (name, region) in _REGIONS.items():
        values = fitted.estimates[fitted.places[part]]
        stability = Stability(fitted.weights(part).matrices)
        if part == "moving":
            stability = invertibility(fitted.problem)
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
    for m, i in zip(fitted.problem.error, fitted.places["error"]):
        for n, j in zip(fitted.problem.moving, fitted.places["moving"]):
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
