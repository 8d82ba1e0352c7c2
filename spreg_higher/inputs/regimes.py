"""Regimes as more columns and more matrices.

Each regime has a diagonal matrix that keeps its own rows. A column that differs by regime is a term
with that matrix outermost, and a rho or lambda that differs has the weights' rows of that regime.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listing
from ..operators.matrices import Array, Matrix, compact, entry_rows, is_dense, row_standardise
from .labelling import Factor
from .regime_options import RegimeOptions
from .weights import is_standardised

GLOBAL = "_Global"  # spreg's mark of a coefficient that all regimes share


def regime_labels(labels: pd.Index) -> list[Any]:
    """Return them as builtins. As in spreg, whole numbers lose their decimal point."""
    found = labels.tolist()
    if all(isinstance(label, float) and label.is_integer() for label in found):
        return list(map(int, found))
    return found


def require_regimes(factor: Factor) -> None:
    sizes, labels = factor.grouping.sizes, regime_labels(factor.labels)
    if len(labels) == 1:
        raise InputError(
            f"All the fitted rows are in one regime, {labels[0]!r}. Leave out regimes, or pass "
            "labels of which there are at least two."
        )
    if len(set(map(str, labels))) < len(labels):
        raise InputError(
            f"Some regimes' labels differ in type but not as text: {listing(map(repr, labels))}. "
            "Give the column one type, as with astype(str)."
        )
    if len(labels) > len(factor.codes) / 3:
        raise InputError(
            f"There are {len(labels):,} regimes for {sizes.sum():,} rows, so they are too small "
            "for any coefficients. Group a continuous variable first, as with pandas.qcut."
        )


class Regimes:
    """``size`` is that of the weights, whose rows may stand for a balanced panel's units."""

    def __init__(self, factor: Factor, options: RegimeOptions, size: int) -> None:
        self.options, self.groups = options, factor.grouping
        self.name = options.name or factor.name
        self.labels = regime_labels(factor.labels)
        self.names = list(map(str, self.labels))
        #: The regime of each row of the weights.
        self.codes = factor.codes[:: len(factor.codes) // size]
        self._cut: dict[int, Matrix] = {}
        self._parts: dict[int, list[Matrix]] = {}

    def __len__(self) -> int:
        return len(self.labels)

    def named(self, regime: int | None, name: str) -> str:
        return f"{GLOBAL if regime is None else self.names[regime]}_{name}"

    @cached_property
    def masks(self) -> list[Matrix]:
        return masks_of(self.codes, len(self))

    def cut(self, matrix: Matrix) -> Matrix:
        """Remove the links between regimes, and standardise again if it was standardised."""
        if id(matrix) not in self._cut:
            if is_dense(matrix):
                inside = matrix * (self.codes[:, None] == self.codes)
            else:
                is_inside = self.codes[entry_rows(matrix)] == self.codes[matrix.indices]
                inside = _keeping(matrix, is_inside)
            self._cut[id(matrix)] = row_standardise(inside) if is_standardised(matrix) else inside
        return self._cut[id(matrix)]

    def split(self, matrices: Sequence[Matrix]) -> list[Matrix]:
        """Return each regime's rows of each matrix, regime after regime."""
        for matrix in (m for m in matrices if id(m) not in self._parts):
            if is_dense(matrix):
                parts = [matrix * (self.codes == g)[:, None] for g in range(len(self))]
            else:
                owners = np.repeat(self.codes, np.diff(matrix.indptr))
                parts = [_keeping(matrix, owners == g) for g in range(len(self))]
            self._parts[id(matrix)] = parts
        return [self._parts[id(matrix)][g] for g in range(len(self)) for matrix in matrices]


def masks_of(codes: Array, count: int) -> list[Matrix]:
    eye = sparse.eye_array(len(codes), format="csr")
    return [compact(_keeping(eye, codes == regime)) for regime in range(count)]


def _keeping(matrix: Matrix, is_kept: Array) -> Matrix:
    """Return some of a CSR matrix's stored entries."""
    kept = np.flatnonzero(is_kept)
    starts = np.searchsorted(kept, matrix.indptr).astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)
