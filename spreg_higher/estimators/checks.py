"""Whether a panel's classical standard errors can be believed."""

import numpy as np
from scipy.special import chdtrc

from ..gmm.covariance import optimal_root
from ..gmm.instruments import Span, basis_of
from ..notices import Notice, warning
from ..operators.group_slopes import SlopedGrouping
from ..operators.matrices import Array, column_norms, row_inner, scale_rows
from .gls import Regression
from .records import Problem

_LEVEL = 0.004  # of each of the two tests
_REMEDY = 'Fit GM_Panel_HigherOrder with robust="cluster".'
_FEW = 5  # units
_MATERIAL = (0.75, 1.15)  # a ratio of standard errors outside these bounds


def check_classical(
    problem: Problem,
    influence: Span,
    shocks: Array,
    gram: Array | None = None,
    remedy: str = _REMEDY,
) -> tuple[Notice, ...]:
    """Test the whitened residuals, if clustering by unit would change a standard error.

    ``gram`` is the cross-products of ``influence``, if those are known.
    """
    panel = problem.panel
    if panel is None or problem.dependence.is_robust or len(panel.periods) < 2:
        return ()
    units, variance = panel.units, shocks @ shocks / problem.free_rows
    gram = influence.weighted(None) if gram is None else gram
    ratios = column_norms(influence.sums(units, shocks)) / np.sqrt(np.diag(gram) * variance)
    is_far = (ratios <= _MATERIAL[0]) | (ratios >= _MATERIAL[1])
    if not is_far.any():
        return ()
    # Clustering says nothing of a coefficient that few units inform, such as one unit's trend.
    columns = influence.array()
    parts = units.sums(columns**2)
    is_shared = parts.sum(axis=0) ** 2 >= min(_FEW, len(units) / 4) * np.sum(parts**2, axis=0)
    if not (is_far & is_shared).any():
        return ()
    basis, columns, ratios = basis_of(columns)[0].array(), columns[:, is_shared], ratios[is_shared]

    # Fitting the regressors, and any unit's mean and slopes, correlates the residuals by itself.
    if isinstance(swept := problem.effects.sweeping(problem.effects.units), SlopedGrouping):
        basis = np.hstack((basis, swept.slopes.basis))
    before = panel.earlier(1)
    own = (problem.effects.units or units).leverages * problem.fixed_effects
    expected = np.maximum(1 - own - row_inner(basis, basis), 0)
    variances = units.sums(shocks**2) / np.maximum(units.sums(expected), 1e-8)
    products = shocks * shocks[before] + variances[units.codes] * (
        np.sqrt(own * own[before]) + row_inner(basis, basis[before])
    )
    serial = units.sums(np.where(before >= 0, products, 0))
    # Unequal variances matter where they go with a row's weight in some coefficient.
    weights = columns[:, [ratios.argmin(), ratios.argmax()]] ** 2
    weights -= expected @ weights / expected.sum()
    spread = np.abs(shocks) - np.sqrt(expected) * np.abs(shocks).sum() / np.sqrt(expected).sum()
    tests = {
        "serially correlated": _pvalue(serial[:, None]),
        "of unequal variance": _pvalue(units.sums(scale_rows(weights, spread))),
    }
    if not (found := [name for name, pvalue in tests.items() if pvalue < _LEVEL]):
        return ()
    worst = ratios.max() if ratios.max() >= _MATERIAL[1] else ratios.min()
    text = (
        f"The residuals are {' and '.join(found)}, which these standard errors do not allow for: "
        f"clustering by unit would multiply one of them by {worst:.2f}. {remedy}"
    )
    return (warning("classical-errors", text),)


def check_regression(problem: Problem, regression: Regression) -> tuple[Notice, ...]:
    """Return ``check_classical`` for the coefficients of one regression."""
    solution, shocks = regression.solution, regression.shocks
    return check_classical(problem, solution.basis.times(solution.loadings), shocks, solution.bread)


def _pvalue(scores: Array) -> float:
    """Test that scores, one row for each unit, have mean zero."""
    root = optimal_root(scores.T @ scores)
    return float(chdtrc(len(root), np.sum((root @ scores.sum(axis=0)) ** 2))) if len(root) else 1.0
