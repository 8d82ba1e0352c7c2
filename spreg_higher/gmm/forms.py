"""The symmetric matrices A of quadratic moments e'Ae."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ..operators.matrices import (
    Array,
    Matrix,
    entry_rows,
    hadamard,
    inner,
    is_dense,
    lag,
    product,
    scale_rows,
    transpose,
)
from ..operators.resources import thread_map
from ..operators.rows import Grouping


@dataclass(frozen=True)
class Form:
    """A symmetric matrix, as its part above the diagonal (None if zero) and its diagonal."""

    upper: Matrix
    diagonal: Array

    def gram(self, left: Array, right: Array) -> Array:
        """Return ``left' A right``."""
        result = np.zeros((left.shape[1], right.shape[1]))
        if right is not left:
            return left.T @ self.image(right)
        if self.upper is not None:
            half = left.T @ lag(self.upper, right)
            result += half + half.T
        if self.diagonal.any():
            result += left.T @ scale_rows(right, self.diagonal)
        return result

    def image(self, values: Array) -> Array:
        """Return ``A values``."""
        if self.upper is None:
            return scale_rows(values, self.diagonal)
        result = lag(self.upper, values)
        result += lag(self.upper.T, values)
        if self.diagonal.any():
            result += scale_rows(values, self.diagonal)
        return result

    def links(self, n: int) -> tuple[Array, Array, Array]:
        """Return the two rows and the value of each entry above the diagonal, for n rows."""
        size = len(self.diagonal)
        upper = sparse.csr_array((size, size) if self.upper is None else self.upper)
        first, second, periods = entry_rows(upper), upper.indices, np.arange(n // size)
        if size == n:
            return first, second, upper.data
        first, second = (
            (rows[:, None] * len(periods) + periods).ravel() for rows in (first, second)
        )
        return first, second, np.repeat(upper.data, len(periods))

    def hollow(self) -> "Form":
        """Remove the diagonal: the moment has mean zero under any heteroskedasticity."""
        return replace(self, diagonal=np.zeros_like(self.diagonal))

    def centred(self) -> "Form":
        """Remove the trace: the moment has mean zero under equal variances."""
        return replace(self, diagonal=self.diagonal - self.diagonal.mean())

    def scaled(self, factor: float) -> "Form":
        return Form(None if self.upper is None else self.upper * factor, self.diagonal * factor)


def _split(symmetric: Matrix, factor: float = 1.0) -> Form:
    if is_dense(symmetric):
        upper = np.triu(symmetric, 1)
    else:
        # Several times as fast as scipy.sparse.triu, which goes through coordinates.
        above = np.flatnonzero(symmetric.indices > entry_rows(symmetric))
        starts = np.searchsorted(above, symmetric.indptr).astype(symmetric.indptr.dtype)
        entries = (symmetric.data[above], symmetric.indices[above], starts)
        upper = sparse.csr_array(entries, shape=symmetric.shape)
        upper.sort_indices()
    if factor != 1:
        upper *= factor
    return Form(upper, factor * symmetric.diagonal())


def symmetric_form(matrix: Matrix) -> Form:
    """Return (M + M') / 2."""
    return _split(matrix + transpose(matrix), 0.5)


def square_form(matrix: Matrix) -> Form:
    """Return M'M."""
    return _split(product(transpose(matrix), matrix))


def error_forms(matrices: Sequence[Matrix]) -> list[Form]:
    """Return M'M and (M + M') / 2 for each matrix in turn."""
    jobs = [(build, matrix) for matrix in matrices for build in (square_form, symmetric_form)]
    return thread_map(lambda job: job[0](job[1]), jobs, matrices[0].shape[0])


def variance_forms(matrices: Sequence[Matrix], n: int) -> list[Form]:
    """Return the identity and then ``error_forms``: the moments of Kelejian and Prucha (1999)."""
    return [Form(None, np.ones(n)), *(error_forms(matrices) if matrices else [])]


class Forms:
    """A list of forms, with the traces that the covariance of their moments needs."""

    def __init__(self, forms: Sequence[Form]) -> None:
        self.forms = list(forms)
        self.diagonals = np.column_stack([form.diagonal for form in forms])
        self._within: tuple[Grouping, Array] | None = None

    def __len__(self) -> int:
        return len(self.forms)

    def grams(self, left: Array, right: Array | None = None) -> Array:
        """Return ``Form.gram`` for each form; ``right`` is ``left`` by default."""
        right = left if right is None else right
        return np.array(thread_map(lambda form: form.gram(left, right), self.forms, len(left)))

    def images(self, block: Array) -> list[Array]:
        return thread_map(lambda form: form.image(block), self.forms, len(block))

    def within(self, groups: Grouping) -> Array:
        """Return each row's sum of its entries for the other rows of its group, for each form."""
        codes, n = groups.codes, len(groups.codes)

        def sums(form: Form) -> Array:
            first, second, values = form.links(n)
            values = values * (codes[first] == codes[second])
            return np.bincount(first, values, n) + np.bincount(second, values, n)

        if self._within is None or self._within[0] is not groups:
            self._within = groups, np.column_stack(thread_map(sums, self.forms, n))
        return self._within[1]

    def by_cluster(self, residuals: Array, clusters: Grouping) -> tuple[Array, Array]:
        """Return each cluster's own part of each e'Ae, and the covariance of the other parts."""
        n, count = len(residuals), len(clusters)

        def pairs(form: Form) -> tuple[Array, Matrix]:
            first, second, values = form.links(n)
            values = 2 * values * residuals[first] * residuals[second]
            g, h = clusters.codes[first], clusters.codes[second]
            own, apart = clusters.sums(scale_rows(residuals**2, form.diagonal)), g != h
            own += np.bincount(g, values * ~apart, count)
            g, h = g[apart], h[apart]
            cells = (np.minimum(g, h), np.maximum(g, h))
            return own, sparse.csr_array((values[apart], cells), shape=(count, count))

        owns, others = zip(*thread_map(pairs, self.forms, n))
        return np.column_stack(owns), np.array([[inner(a, b) for b in others] for a in others])

    def traces(self, variances: Array) -> Array:
        """Return tr(A S B S) for every pair, with S = diag(variances), as s'(A o B)s."""
        weighted = self.diagonals * variances[:, None]
        result = weighted.T @ weighted
        for (i, j), overlap in self._overlaps.items():
            if overlap is None:
                lagged = np.einsum(
                    "ij,ij,j->i", self.forms[i].upper, self.forms[j].upper, variances
                )
            else:
                lagged = overlap @ variances
            result[i, j] = result[j, i] = result[i, j] + 2 * (variances @ lagged)
        return result

    @cached_property
    def _overlaps(self) -> dict[tuple[int, int], Matrix | None]:
        """The elementwise products; None for two dense forms, whose product is not stored."""
        used = [i for i, form in enumerate(self.forms) if form.upper is not None]
        pairs = list(combinations_with_replacement(used, 2))

        def overlap(pair: tuple[int, int]) -> Matrix | None:
            a, b = (self.forms[i].upper for i in pair)
            if is_dense(a) and is_dense(b):
                return None
            # The product of two patterns keeps buffers for its worst case; a copy frees them.
            return hadamard(a, a) if a is b else hadamard(a, b).copy()

        return dict(zip(pairs, thread_map(overlap, pairs, len(self.diagonals))))
