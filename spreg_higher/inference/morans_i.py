"""Moran's I of the residuals of least squares, for each matrix."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .. import spreg_bridge
from ..gmm.instruments import basis_of
from ..operators.matrices import Matrix, inner, lag, row_sums, transpose
from .lm_tests import _error_scores
from .result import Result


def morans_i(result: Result, matrices: Sequence[Matrix], names: Sequence[str]) -> pd.DataFrame:
    """Return I, its z and the p-value.

    Its exact moments need equal variances and no effects. Otherwise z is the signed root of the
    LM test for errors, which allows for both.
    """
    problem, e = result.problem, result.solution.residuals
    totals = np.array([row_sums(w).sum() for w in matrices])
    matrices = result.weighed(matrices)
    values = np.array([e @ lag(w, e) for w in matrices]) / (e @ e) * len(e) / totals
    if problem.effects or problem.dependence.is_robust:
        _, scores, covariance = _error_scores(result, matrices, e)
        z = scores / np.sqrt(np.diag(covariance)) * np.sign(totals)
    else:
        basis = basis_of(problem.z)[0].array()
        z = np.array(
            [
                spreg_bridge.moran_z(e, basis, w, total, inner(w, w) + inner(w, transpose(w)))
                for w, total in zip(matrices, totals)
            ]
        )
    columns = {"I": values, "z": z, "pvalue": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame(columns, pd.Index(names, name="matrix"))
