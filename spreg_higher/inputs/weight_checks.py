"""Refusing matrices that are empty, link a unit to itself, or repeat each other."""

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..gmm.basis import independent, triangle
from ..operators.matrices import Array, Matrix, count_nonzero, threaded_product
from .weights import ByPeriod, Weights


def check_weights(arguments: dict[str, Weights], ids: pd.Index) -> dict[str, Weights]:
    """Check each argument's matrices, and give matrices that are equal one object."""
    # Matrices that agree on random vectors are equal, and likewise for linear dependence.
    probe = np.random.default_rng(0).normal(size=(len(ids), 1 if len(ids) > 1000 else 8))
    seen: list[tuple[Matrix, Array]] = []
    result, sketches = {}, {}
    for name, weights in arguments.items():
        titles, shared = weights.titles(name), []
        for matrix, title in zip(weights.matrices, titles):
            if id(matrix) not in sketches:
                _check_entries(matrix, title, ids)
                sketches[id(matrix)] = threaded_product(matrix, probe).ravel()
            sketch = sketches[id(matrix)]
            floor = 1e-12 * np.linalg.norm(sketch)
            twin = next((pair for pair in seen if np.linalg.norm(pair[1] - sketch) <= floor), None)
            if twin is None:
                seen.append(twin := (matrix, sketch))
            shared.append(twin)
        if len(shared) > 1:
            _require_independent(np.column_stack([sketch for _, sketch in shared]), titles)
        result[name] = Weights(tuple(matrix for matrix, _ in shared), weights.keys)
    return result


def _check_entries(matrix: Matrix, title: str, ids: pd.Index) -> None:
    if not count_nonzero(matrix):
        raise InputError(
            f"{title} is empty: no unit has a neighbour. Leave it out, or widen its band."
        )
    if len(own := ids[matrix.diagonal() != 0]):
        raise InputError(
            f"{title} has a non-zero diagonal, for units {listing(own, len(own))}. No unit may be "
            "its own neighbour: use Graph.assign_self_weight(0) or "
            "libpysal.weights.fill_diagonal(w, 0), and standardise again."
        )


def _require_independent(sketches: Array, titles: list[str]) -> None:
    r = triangle(sketches)
    kept = independent(r, tolerance=1e-7)
    for j in np.setdiff1d(np.arange(len(titles)), kept):
        others = [titles[i] for i in partners(r, kept, int(j))]
        relation = (
            "the same matrix as, or a multiple of," if len(others) == 1 else "a combination of"
        )
        raise InputError(
            f"{titles[j]} is {relation} {listing(others)}, so their coefficients cannot be told "
            "apart. Leave one out."
        )


def partners(r: Array, kept: Array, dependent: int) -> Array:
    """Return the earlier columns of ``r`` that make up a dependent one."""
    earlier = kept[kept < dependent]
    columns = r[:, earlier] / np.linalg.norm(r[:, earlier], axis=0)
    shares = np.abs(np.linalg.lstsq(columns, r[:, dependent])[0])
    return earlier[shares > 1e-9 * np.linalg.norm(r[:, dependent])]


def check_kernel(weights: Weights) -> None:
    if len(weights) != 1 or isinstance(weights.matrices[0], ByPeriod):
        raise InputError("gwk must be one kernel matrix over the units, the same in every period.")
    kernel = weights.matrices[0]
    if not np.allclose(kernel.diagonal(), 1) or kernel.min() < -1e-12 or kernel.max() > 1 + 1e-12:
        raise InputError(
            "gwk must be a kernel with ones on its diagonal and weights between 0 and 1. Build "
            "it with spreg_higher.weights.kernel, and do not standardise it."
        )
