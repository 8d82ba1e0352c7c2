"""What a likelihood fit says of its own accuracy, and of the assumptions that it rests on."""

import numpy as np
from scipy.special import ndtri

from ...notices import Notice, note, warning
from ...operators.determinants import LogDeterminant
from ...operators.matrices import Array, row_inner
from .concentration import Point
from .information import Information
from .search import Summit
from .surface import Surface

_ROUGH = 0.1  # standard errors, from which an approximation gets a warning
_LEVEL = 0.004  # of the test for unequal variances
_SHIFT = 0.5  # standard errors, from which a bias is material
_RATIOS = (0.8, 1.2)  # and the bounds on a ratio of standard errors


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


def unequal_variances(surface: Surface, point: Point, found: Information) -> list[Notice]:
    """Warn if the variances differ in a way that moves an estimate or its standard error."""
    problem, k = surface.problem, surface.layout.exogenous
    bread = found.bread[: len(found.bread) - surface.layout.variances]
    errors = np.sqrt(np.abs(np.diag(found.covariance)))[: len(bread)]
    if problem.dependence.is_robust or not np.isfinite(errors).all():
        return []
    squares, kept = point.shocks**2, np.ones(len(point.shocks))
    if (groups := problem.effects.largest) is not None:
        kept = 1 - 1 / groups.sizes[groups.codes]
    expected = kept * squares.sum() / kept.sum()
    influence = np.square(found.columns @ bread.T)
    ratios = np.sqrt(squares @ influence / (expected @ influence))
    diagonals = _rough_diagonals(surface, point.theta)
    shifts = np.abs(bread[:, k:] @ ((squares - expected) @ diagonals)) / errors
    is_far = (ratios < _RATIOS[0]) | (ratios > _RATIOS[1])
    if not is_far.any() and shifts.max() < _SHIFT:
        return []

    # Ranks keep the level of the test whatever the tails of the errors and the regressors.
    rows = np.flatnonzero(kept > 0)
    ranks = np.argsort(np.argsort(squares[rows] / kept[rows]))
    scores = ndtri((ranks + 0.5) / len(rows))

    def rejects(weights: Array, tests: int) -> Array:
        weights = weights[rows] - weights[rows].mean(axis=0)
        critical = -ndtri(_LEVEL / 4 / tests) * np.linalg.norm(weights, axis=0)
        return np.abs(scores @ weights) > critical + 1e-300

    found_out = []
    if shifts.max() >= _SHIFT and rejects(diagonals, diagonals.shape[1]).any():
        found_out.append(f"move an estimate by about {shifts.max():.1f} standard errors")
    if (is_far := is_far & rejects(np.sqrt(influence), len(ratios))).any():
        worst = max(ratios[is_far], key=lambda ratio: abs(np.log(ratio)))
        found_out.append(f"multiply a standard error by about {worst:.1f}")
    if not found_out:
        return []
    text = (
        "The residuals are of unequal variance, which the likelihood does not take into account. "
        f"Allowing for that would {' and '.join(found_out)}. {robust_remedy(surface)}"
    )
    return [warning("unequal-variances", text)]


def robust_remedy(surface: Surface) -> str:
    """In a panel, clusters allow whatever else the tests have missed."""
    kind = "white" if surface.problem.panel is None else "cluster"
    return f'Pass robust="{kind}"{"" if surface.choices.adjusts else ", and leave out lee_yu"}.'


def _rough_diagonals(surface: Surface, theta: Array) -> Array:
    """Return each operator's diagonal as its leading term, diag(W A), scaled to the trace."""
    layout, n = surface.layout, len(surface.problem.y)
    diagonals, traces = np.zeros((layout.size, n)), surface.traces(theta)

    def fill(determinant: LogDeterminant, part: slice) -> None:
        for column, matrix, trace in zip(diagonals[part], determinant.matrices, traces[part]):
            own = row_inner(matrix, determinant.filter(theta[part]).oriented(True))
            column[:] = np.repeat(own, n // len(own))
            column *= np.clip(trace / (column.sum() or 1), 1, 4)

    fill(surface.determinants[0], layout.rho)
    fill(surface.determinants[1], layout.lam)
    return diagonals.T
