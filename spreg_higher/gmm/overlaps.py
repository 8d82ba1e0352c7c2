"""The sums s'(A o B)s for every pair of some matrices, where o multiplies entry by entry."""

from collections.abc import Sequence
from copy import copy
from functools import reduce
from itertools import combinations_with_replacement
from operator import add

import numpy as np

from ..operators import compiled
from ..operators.matrices import (
    BLOCK_ROWS,
    Array,
    Matrix,
    hadamard,
    is_dense,
    row_block,
    sum_blocks,
)
from ..operators.resources import thread_map

_BLOCK_LINKS = 2**18
_KEEP_UP_TO = 2**22  # entries; a larger table of the values is filled in again for each use


class Overlaps:
    """Sparse matrices are merged once into one list of links, on which each is a dense row."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self._matrices = matrices
        self._merged = [i for i, matrix in enumerate(matrices) if not is_dense(matrix)][:64]
        self._count = sum(matrices[i].nnz for i in self._merged)
        self._links: dict[int, Matrix] = {}
        self._tables: dict[int, Array] = {}
        self._is_compiled = bool(self._merged) and compiled.serves(
            *(matrices[i] for i in self._merged)
        )
        self._crossed: dict[int, Matrix] = {}
        if len(self._merged) > 2 and not self._is_compiled:
            # A merge keeps the order of sorted entries only.
            thread_map(lambda i: matrices[i].sum_duplicates(), self._merged, self._count // 8)

    def __call__(self, sizes: Array) -> Array:
        count, n = len(self._matrices), len(sizes)
        result = np.zeros((count, count))
        if self._count:
            height = int(np.clip(_BLOCK_LINKS * n / self._count, 1, BLOCK_ROWS))
            if self._is_compiled:  # the kernel takes a little at a time itself
                height *= 4
            elif len(self._merged) == 2:  # scipy's product works on all n columns for each block
                height = max(height, n // 8)
            merged = sum_blocks(lambda rows: self._block(rows, sizes), n, height)
            result[np.ix_(self._merged, self._merged)] = merged
        for i, j in combinations_with_replacement(range(count), 2):
            a, b = self._matrices[i], self._matrices[j]
            if is_dense(a) and is_dense(b):
                result[i, j] = result[j, i] = sizes @ np.einsum("ij,ij,j->i", a, b, sizes)
            elif i not in self._merged or j not in self._merged:
                result[i, j] = result[j, i] = sizes @ (hadamard(a, b) @ sizes)
        return result

    def _block(self, rows: slice, sizes: Array) -> Array:
        blocks = [row_block(self._matrices[i], rows) for i in self._merged]
        if self._is_compiled:
            return compiled.overlaps(blocks, sizes[rows], sizes)
        if len(blocks) <= 2:
            return self._by_products(blocks, rows, sizes)
        if (table := self._tables.get(rows.start)) is None:
            if rows.start not in self._links:
                self._links[rows.start] = _merge(blocks)
            members = self._links[rows.start].data
            table = np.zeros((len(blocks), len(members)))
            for bit, (values, block) in enumerate(zip(table, blocks)):
                values[np.flatnonzero(members & (1 << bit) != 0)] = block.data
            if len(blocks) * self._count <= _KEEP_UP_TO:
                self._tables[rows.start] = table
        links = self._links[rows.start]
        weights = np.repeat(sizes[rows], np.diff(links.indptr)) * sizes.take(links.indices)
        return (table * weights) @ table.T

    def _by_products(self, blocks: list[Matrix], rows: slice, sizes: Array) -> Array:
        """One or two matrices have so few products that merging their links gains nothing."""
        result = np.diag([sizes[rows] @ (hadamard(block, block) @ sizes) for block in blocks])
        if len(blocks) == 2:
            if (crossed := self._crossed.get(rows.start)) is None:
                crossed = hadamard(*blocks)
                if self._count <= 2 * _KEEP_UP_TO:
                    self._crossed[rows.start] = crossed.copy()  # without the room to spare
            result[0, 1] = result[1, 0] = sizes[rows] @ (crossed @ sizes)
        return result


def _merge(blocks: list[Matrix]) -> Matrix:
    """Return the links of all the blocks. Each entry has a bit set for each block that has it."""
    marked, kind = [copy(block) for block in blocks], np.min_scalar_type((1 << len(blocks)) - 1)
    for bit, block in enumerate(marked):
        block.data = np.full(block.nnz, 1 << bit, kind)
    while len(marked) > 1:
        marked = [reduce(add, marked[i : i + 2]) for i in range(0, len(marked), 2)]
    return marked[0].copy()  # a sum's arrays have room to spare
