"""Exact determinants of one sparse filter at many coefficients, all with one pattern."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .filter import singular_filter
from .matrices import Array, Matrix
from .resources import require_memory


class Pencil:
    """I - sum c_r W_r. Ordering the units costs more than factorising, so it is done once."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        n = matrices[0].shape[0]
        parts = [sparse.coo_array(m) for m in (sparse.eye_array(n), *matrices)]
        remedy = 'Leave method at "auto", which needs no factorisation.'
        require_memory(
            16.0 * sum(p.nnz for p in parts) * np.log2(n), "An exact determinant", remedy
        )
        links = sum(
            abs(part) / (2 * len(parts) * abs(part).sum(axis=1).max()) for part in parts[1:]
        )
        places = _factorise(sparse.csc_array(parts[0] - links), "MMD_AT_PLUS_A").perm_c.astype(
            np.int64
        )
        keys = [places[part.col] * n + places[part.row] for part in parts]
        cells = np.unique(np.concatenate(keys))
        self._values = np.array(
            [np.bincount(cells.searchsorted(k), p.data, len(cells)) for k, p in zip(keys, parts)]
        )
        starts = cells.searchsorted(n * np.arange(n + 1))
        self._pattern = (cells % n).astype(np.intc), starts.astype(np.intc)

    def log_determinant(self, c: Array) -> float:
        square = sparse.csc_array((np.r_[1, -c] @ self._values, *self._pattern))
        return float(np.log(np.abs(_factorise(square, "NATURAL").U.diagonal())).sum())


def _factorise(square: Matrix, order: str) -> Any:
    """A stable filter seldom needs pivots, and without them the order for A + A' fills in least."""
    try:
        return splu(square, order, diag_pivot_thresh=0.01, relax=1, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise singular_filter() from error
