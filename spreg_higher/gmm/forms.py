"""The symmetric matrices A of quadratic moments e'Ae."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..operators import compiled
from ..operators.groups import Grouping
from ..operators.matrices import (
    Array,
    Matrix,
    by_rows,
    by_unit,
    entry_rows,
    inner,
    is_dense,
    lag,
    over_blocks,
    over_periods,
    row_block,
    scale_rows,
    sum_blocks,
    times,
    transpose,
)
from ..operators.products import narrow_product, product, product_slices, require_product
from ..operators.resources import thread_map
from .overlaps import Overlaps


@dataclass(frozen=True)
class Form:
    """A symmetric matrix, as its part above the diagonal (None if zero) and its diagonal."""

    upper: Matrix
    diagonal: Array

    @property
    def has_diagonal(self) -> bool:
        return self.diagonal.strides[0] > 0

    def gram(self, left: Array, right: Array) -> Array:
        """Return ``left' A right``."""
        result = np.zeros((left.shape[1], right.shape[1]))
        if right is not left:
            image = self.image(right)
            return sum_blocks(lambda rows: left[rows].T @ image[rows], len(left))
        if self.upper is not None:
            half = self._half(left)
            result += half + half.T
        if self.has_diagonal:
            result += left.T @ scale_rows(right, self.diagonal)
        return result

    def _half(self, values: Array) -> Array:
        """Return ``values' U values`` for the upper part, without a temporary of full length."""
        size = len(self.diagonal)
        flat = by_unit(np.ascontiguousarray(values), size)

        def part(rows: slice) -> Array:
            lagged = times(self.upper, rows, flat).reshape(-1, values.shape[1])
            return flat[rows].reshape(lagged.shape).T @ lagged

        return sum_blocks(part, size)

    def image(self, values: Array) -> Array:
        """Return ``A values``."""
        if self.upper is None:
            return scale_rows(values, self.diagonal)
        if values.size == len(self.diagonal) and compiled.serves(self.upper):
            result = compiled.both_ways(self.upper, values)
        else:
            result = lag(self.upper, values)
            result += lag(self.upper.T, values)
        if self.has_diagonal:
            result += scale_rows(values, self.diagonal)
        return result

    def links(self, n: int) -> Matrix:
        """Return the part above the diagonal, as CSR for n rows."""
        return sparse.csr_array((n, n)) if self.upper is None else over_periods(self.upper, n)

    def between(self, groups: Grouping) -> "Form":
        """Keep only the links from one group of rows to another."""
        links, codes = self.links(len(groups.codes)), groups.dummies.indices
        is_between = np.repeat(codes, np.diff(links.indptr)) != codes.take(links.indices)
        kept = np.flatnonzero(is_between & (links.data != 0))
        starts = np.searchsorted(kept, links.indptr).astype(links.indptr.dtype)
        upper = sparse.csr_array((links.data[kept], links.indices[kept], starts), links.shape)
        return Form(upper, np.broadcast_to(0.0, len(codes)))

    def hollow(self) -> "Form":
        """Remove the diagonal: the moment has mean zero under any heteroskedasticity."""
        return replace(self, diagonal=np.broadcast_to(0.0, self.diagonal.shape))

    def centred(self) -> "Form":
        """Remove the trace: the moment has mean zero under equal variances."""
        return replace(self, diagonal=self.diagonal - self.diagonal.mean())

    def scaled(self, factor: float) -> "Form":
        return Form(
            None if self.upper is None else self.upper * factor, _lean(self.diagonal * factor)
        )


def _split(block: Matrix, first: int, factor: float = 1.0) -> tuple[Matrix, Array]:
    """Return a multiple of the rows from ``first``, as what is above the diagonal and that."""
    if is_dense(block):
        return factor * np.triu(block, first + 1), factor * block.diagonal(first)
    # Several times as fast as scipy.sparse.triu, which goes through coordinates.
    above = np.flatnonzero(block.indices > entry_rows(block) + np.int32(first))
    starts = np.searchsorted(above, block.indptr).astype(block.indptr.dtype)
    upper = sparse.csr_array((block.data[above], block.indices[above], starts), shape=block.shape)
    if factor != 1:
        upper.data *= factor
    return upper, factor * block.diagonal(first)


def _by_blocks(part: Callable[[slice], tuple[Matrix, Array]], like: Matrix) -> Form:
    """Return a symmetric matrix from its blocks of rows, so that it is never held whole."""
    diagonal = np.empty(like.shape[0])

    def upper(rows: slice) -> Matrix:
        above, diagonal[rows] = part(rows)
        return above

    return Form(by_rows(upper, product_slices(like)), _lean(diagonal))


def _lean(diagonal: Array) -> Array:
    """Let a diagonal of zeros take no memory."""
    return diagonal if diagonal.any() else np.broadcast_to(0.0, diagonal.shape)


def symmetric_form(matrix: Matrix, transposed: Matrix | None = None) -> Form:
    """Return (M + M') / 2."""
    other = transpose(matrix) if transposed is None else transposed

    def part(rows: slice) -> tuple[Matrix, Array]:
        own, mirrored = row_block(matrix, rows), row_block(other, rows)
        if compiled.serves(own, mirrored):
            return compiled.upper_mean(own, mirrored, rows.start)
        return _split(own + mirrored, rows.start, 0.5)

    return _by_blocks(part, matrix)


def square_form(matrix: Matrix, transposed: Matrix | None = None) -> Form:
    """Return M'M."""
    other = transpose(matrix) if transposed is None else transposed
    require_product(other, matrix, None if is_dense(matrix) else np.diff(matrix.indptr))

    def part(rows: slice) -> tuple[Matrix, Array]:
        if compiled.serves(own := row_block(other, rows), matrix):
            return compiled.polynomial(own, matrix, (0, 1), rows.start)
        return _split(narrow_product(own, matrix), rows.start)

    return _by_blocks(part, matrix)


def error_forms(matrices: Sequence[Matrix]) -> list[Form]:
    """Return M'M and (M + M') / 2 for each matrix in turn."""

    def both(matrix: Matrix) -> tuple[Form, Form]:
        other = transpose(matrix)
        return square_form(matrix, other), symmetric_form(matrix, other)

    return [form for pair in thread_map(both, matrices, matrices[0].shape[0]) for form in pair]


def variance_forms(matrices: Sequence[Matrix], n: int) -> list[Form]:
    """Return the identity and then ``error_forms``: the moments of Kelejian and Prucha (1999)."""
    return [Form(None, np.ones(n)), *(error_forms(matrices) if matrices else [])]


class Forms:
    """A list of forms, with the traces that the covariance of their moments needs."""

    def __init__(self, forms: Sequence[Form]) -> None:
        self.forms = list(forms)
        self.diagonals = np.broadcast_to(0.0, (len(forms[0].diagonal), len(forms)))
        self.has_diagonals = any(form.has_diagonal for form in forms)
        if self.has_diagonals:
            self.diagonals = np.column_stack([form.diagonal for form in forms])
        self._linked = [i for i, form in enumerate(forms) if form.upper is not None]
        self._overlaps = Overlaps([forms[i].upper for i in self._linked])
        self._within: tuple[Grouping, Array] | None = None

    def __len__(self) -> int:
        return len(self.forms)

    def grams(self, left: Array, right: Array | None = None) -> Array:
        """Return ``Form.gram`` for each form; ``right`` is ``left`` by default."""
        right = left if right is None else right
        return np.array(thread_map(lambda form: form.gram(left, right), self.forms, left.size // 6))

    def images(self, block: Array) -> list[Array]:
        return thread_map(lambda form: form.image(block), self.forms, len(block))

    def within(self, groups: Grouping) -> Array:
        """Return each row's sum of its entries for the other rows of its group, for each form.

        With weighted groups, each entry is multiplied by the roots of its two rows.
        """
        codes, roots, n = groups.columns.indices, groups.columns.data, len(groups.codes)

        def sums(form: Form) -> Array:
            links = form.links(n)
            inside = sparse.csr_array((np.empty(links.nnz), links.indices, links.indptr), (n, n))

            def keep(rows: slice) -> None:
                own = row_block(links, rows)
                is_inside = np.repeat(codes[rows], np.diff(own.indptr)) == codes.take(own.indices)
                np.multiply(own.data, is_inside, out=row_block(inside, rows).data)

            over_blocks(keep, n)
            return roots * Form(inside, np.broadcast_to(0.0, n)).image(roots)

        if self._within is None or self._within[0] is not groups:
            self._within = groups, np.column_stack(thread_map(sums, self.forms, n))
        return self._within[1]

    def by_cluster(self, residuals: Array, clusters: Grouping) -> tuple[Array, Array]:
        """Return each cluster's own part of each e'Ae, and the covariance of the other parts."""
        dummies, squares = clusters.dummies, residuals**2
        members = sparse.csr_array((residuals, dummies.indices, dummies.indptr), dummies.shape)
        owns, others = [], []
        for whole, diagonal in self._between(members, transpose(members)):
            upper, own = _split(whole, 0)
            owns.append(own + clusters.sums(scale_rows(squares, diagonal)))
            others.append(2 * upper)
        return np.column_stack(owns), np.array([[inner(a, b) for b in others] for a in others])

    def _between(self, members: Matrix, back: Matrix) -> list[tuple[Matrix, Array]]:
        """Return ``back A members`` for each form but for some diagonal, and that diagonal."""

        def one(form: Form) -> tuple[Matrix, Array]:
            half = product(back, product(form.links(members.shape[0]), members))
            return half + transpose(half), form.diagonal

        return thread_map(one, self.forms, members.shape[0])

    def traces(self, variances: Array) -> Array:
        """Return tr(A S B S) for every pair, with S = diag(variances), as s'(A o B)s."""
        result = np.zeros((len(self),) * 2)
        result[np.ix_(self._linked, self._linked)] = 2 * self._overlaps(variances)
        if self.has_diagonals:

            def part(rows: slice) -> Array:
                weighted = self.diagonals[rows] * variances[rows, None]
                return weighted.T @ weighted

            result += sum_blocks(part, len(variances))
        return (result + result.T) / 2
