"""Refusing matrices that are empty, link a unit to itself, or repeat each other."""

from itertools import permutations

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listing
from ..gmm.basis import independent, triangle
from ..notices import Notice, note
from ..operators.matrices import (
    Array,
    Matrix,
    compact,
    count_nonzero,
    spaced_rows,
    threaded_product,
)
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
            "libpysal.weights.fill_diagonal(w, 0). Standardise it again if it was standardised."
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


def without_own_weight(weights: Weights, name: str) -> tuple[Weights, list[Notice]]:
    """Take the diagonal from kernels that only lag x, as spreg does. It would repeat x."""
    matrices, notices = [], []
    for matrix, title in zip(weights.matrices, weights.titles(name)):
        own = np.zeros(1) if isinstance(matrix, ByPeriod) else matrix.diagonal()
        if own.min() > 0 and np.allclose(own, matrix.max(), rtol=1e-6, atol=0):
            matrix = compact(matrix - sparse.diags_array(own))
            text = f"{title} is a kernel, so its diagonal was set to zero for the lags of x."
            notices.append(note("kernel-diagonal", text, title))
        matrices.append(matrix)
    return Weights(tuple(matrices), weights.keys), notices


def are_distances(matrix: Matrix) -> bool:
    """Say whether the weights around some triangles of links behave as their lengths would.

    No side is longer than the other two together, and in a flat triangle it is nearly as long.
    """
    units = spaced_rows(matrix.shape[0], 64)
    some = sparse.csr_array(matrix[units])
    if not some.nnz or some.data.min() < 0 or some.data.min() == some.data.max():
        return False
    sizes = np.diff(some.indptr)[:, None]
    steps = np.maximum(sizes // 8, 1) * np.array(list(permutations(range(8), 2))).T[:, None]
    is_pair = (steps < sizes).all(axis=0)
    first, second = (some.indptr[:-1, None] + steps)[:, is_pair]
    if len(first) < 60:
        return False
    i, j, k = units[np.nonzero(is_pair)[0]], some.indices[first], some.indices[second]
    across, back = matrix[j, k], matrix[j, i]
    is_closed = (across > 0) & (back > 0)
    # The link back gives the ratio of two rows' scales, if they were standardised.
    with np.errstate(all="ignore"):  # weights that decay can be as small as a float
        third = across * some.data[first] / np.where(is_closed, back, 1)
        sides = np.sort(np.c_[some.data[first], some.data[second], third][is_closed], axis=1)
        shares = np.fmin(sides[:, 2] / (sides[:, 0] + sides[:, 1]), 2)
    # Weights of 1 and 2 also make flat triangles, but only of a few shapes.
    if len(shares) < 60 or len(np.unique(shares.round(3))) < 25 or np.mean(shares > 1.01) > 0.02:
        return False
    return bool(np.mean(shares > 0.9) > 0.15 and np.mean(shares < 0.95) > 0.15)


def distance_warning(title: str) -> str:
    return (
        f"The weights in {title} look like distances, as those of a GWT file are, so the farthest "
        'neighbour counts most. Read the file with weights.read(path, values="binary"), or '
        'values="inverse".'
    )


def check_kernel(weights: Weights) -> None:
    if len(weights) != 1 or isinstance(weights.matrices[0], ByPeriod):
        raise InputError("gwk must be one kernel matrix over the units, the same in every period.")
    kernel = weights.matrices[0]
    if not np.allclose(kernel.diagonal(), 1) or kernel.min() < -1e-12 or kernel.max() > 1 + 1e-12:
        raise InputError(
            "gwk must be a kernel with ones on its diagonal and weights between 0 and 1. Build "
            "it with spreg_higher.weights.kernel, and do not standardise it."
        )
