"""How nearly collinear the regressors are, net of any fixed effects. All come from their R."""

import numpy as np
import pandas as pd

from ..gmm.basis import invert_triangle
from ..operators.matrices import Array
from .result import Result


def _triangle(result: Result) -> Array:
    k = len(result.solution.delta)
    return result.plain.triangle[:k, :k]


def beyond_constant(result: Result) -> Array:
    """Return columns with the cross-products of the regressors, centred if there is a constant."""
    r = _triangle(result)
    constant = np.linalg.qr(r[:, result.parameters.places("constant")])[0]
    return r - constant @ (constant.T @ r)


def inverse_gram(result: Result) -> Array:
    inverse = invert_triangle(_triangle(result))
    return inverse @ inverse.T


def condition_number(result: Result) -> float:
    """spreg's function takes the roots of X'X, and so fails where the number is largest."""
    r = _triangle(result)
    return float(np.linalg.cond(r / np.linalg.norm(r, axis=0)))


def inflation_factors(result: Result) -> pd.Series:
    """Return the variance inflation factor of each regressor but the constant."""
    factors = np.sum(beyond_constant(result) ** 2, axis=0) * np.diag(inverse_gram(result))
    return pd.Series(factors, result.design.name_x).drop(result.parameters.names_of("constant"))
