"""Whether a panel's classical standard errors can be believed."""

import numpy as np
from scipy.special import chdtrc

from ..gmm.covariance import optimal_root
from ..gmm.instruments import Span
from ..operators.matrices import Array, scale_rows
from .records import Problem

_LEVEL = 0.004  # of each of the two tests
_MATERIAL = (0.75, 1.15)  # a ratio of standard errors outside these bounds


def classical_doubts(problem: Problem, influence: Span, shocks: Array) -> tuple[str, ...]:
    """Test the whitened residuals, if clustering by unit would change a standard error."""
    panel = problem.panel
    if panel is None or problem.dependence.name or len(panel.periods) < 2:
        return ()
    units, variance = panel.units, shocks @ shocks / problem.free_rows
    sums = influence.sums(units, shocks)
    ratios = np.sqrt(np.sum(sums**2, axis=0) / np.diag(influence.weighted(None)) / variance)
    if _MATERIAL[0] < ratios.min() and ratios.max() < _MATERIAL[1]:
        return ()

    before, squares = panel.earlier(1), shocks**2
    serial = units.sums(np.where(before >= 0, shocks * shocks[before], 0))
    expected = np.ones(len(shocks))
    if problem.fixed_effects:  # deviations from a mean are correlated by themselves
        sizes = units.sizes
        serial += (
            units.sums(1.0 * (before >= 0))
            * units.sums(squares)
            / np.maximum(sizes * (sizes - 1), 1)
        )
        expected -= 1 / sizes[units.codes]
    # Unequal variances matter where they go with a row's weight in some coefficient.
    weights = (
        influence.times(np.eye(len(ratios))[:, [ratios.argmin(), ratios.argmax()]]).array() ** 2
    )
    weights -= expected @ weights / expected.sum()
    spread = np.abs(shocks) - np.sqrt(expected) * np.abs(shocks).sum() / np.sqrt(expected).sum()
    tests = {
        "serially correlated": _pvalue(serial[:, None]),
        "of unequal variance": _pvalue(units.sums(scale_rows(weights, spread))),
    }
    if not (found := [name for name, pvalue in tests.items() if pvalue < _LEVEL]):
        return ()
    worst = ratios[np.abs(np.log(ratios)).argmax()]
    return (
        f"The residuals are {' and '.join(found)}, which these standard errors do not allow for: "
        f"clustering by unit would multiply one of them by {worst:.2f}. Fit GM_Panel_HigherOrder "
        'with robust="cluster".',
    )


def _pvalue(scores: Array) -> float:
    """Test that scores, one row for each unit, have mean zero."""
    root = optimal_root(scores.T @ scores)
    return float(chdtrc(len(root), np.sum((root @ scores.sum(axis=0)) ** 2))) if len(root) else 1.0
