"""What a likelihood fit says of its own approximations."""

import numpy as np

from ...notices import Notice, note, warning
from .information import Information
from .search import Summit
from .surface import Surface

_ROUGH = 0.1  # standard errors, from which an approximation gets a warning


def accuracy(
    surface: Surface, summit: Summit, found: Information, logll_error: float
) -> list[Notice]:
    """State what was approximated, by standard deviations over the probes."""
    theta, k = summit.local.at, surface.layout.exogenous
    if not len(theta):
        return []
    slope = max(own.slope_error for own in surface.expansions(theta))
    noise = np.hypot(slope, surface.diagonal_error) ** 2 * np.abs(surface.hessian(theta))
    noise = (
        2 * noise * surface.problem.shape[1]
        + surface.taken(theta, surface.traces(theta)).covariance
    )
    own = found.covariance[k:, k:]
    shift = float(np.sqrt(np.max(np.nan_to_num(np.abs(np.diag(own @ noise @ own) / np.diag(own))))))
    parts = []
    if shift or logll_error:
        parts += [f"{max(shift, 0.001):.3f} standard errors in the estimates"]
        parts += [f"{max(logll_error, 0.001):.3f} in the log-likelihood"]
    if found.error:
        parts += [f"{max(found.error, 0.001):.1%} in the standard errors"]
    if not parts:
        return []
    listed = " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)
    text = f"Traces are approximated by seeded probes, with errors of about {listed}."
    if any(
        own.value_error * surface.problem.shape[1] > _ROUGH for own in surface.expansions(theta)
    ):
        return [warning("probes", f'{text} Pass method="LU" for exact determinants.')]
    return [(warning if shift > _ROUGH else note)("probes", text)]
