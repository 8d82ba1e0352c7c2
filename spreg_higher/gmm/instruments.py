"""Spatial lags of columns: the SLX terms and the instruments."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from ..operators.groups import Grouping
from ..operators.matrices import (
    BLOCK_ROWS,
    WIDE_ROWS,
    Array,
    Matrix,
    by_unit,
    is_dense,
    lag,
    over_blocks,
    row_block,
    row_slices,
    scale_rows,
    side_by_side,
    sum_blocks,
    times,
)
from ..operators.resources import thread_map
from .basis import (
    TOLERANCE,
    independent,
    invert_triangle,
    triangle_by_blocks,
    triangle_of_gram,
    upper_factor,
)

#: ((1, 0), 3) is matrix 1 times matrix 0 times column 3; ((), 3) is column 3 itself.
Term = tuple[tuple[int, ...], int]

WHOLE_UP_TO = 2**24  # entries; more instruments than this are rebuilt block by block


def products_of(terms: Sequence[Term], matrices: int, depth: int) -> list[Term]:
    """Return every product of one to ``depth`` of the first ``matrices`` with ``terms``."""
    return [
        (word + inner, column)
        for length in range(1, depth + 1)
        for word in product(range(matrices), repeat=length)
        for inner, column in terms
    ]


class Columns:
    """The columns of some terms. Only what their outermost matrices multiply is held.

    Column 0 is ones, or the ``roots`` of a weighted fit, and then come those of the ``blocks``.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        matrices: Sequence[Matrix],
        blocks: Sequence[Array],
        roots: Array | None = None,
    ) -> None:
        self.n, self.width, self._matrices = len(blocks[0]), len(terms), matrices
        self._repeats = self.n // matrices[0].shape[0] if matrices else 1
        tables = [np.broadcast_to(1.0, (self.n, 1)) if roots is None else roots[:, None], *blocks]
        sources = [(b, j) for b, table in enumerate(tables) for j in range(table.shape[1])]
        jobs = defaultdict(list)
        for place, (word, column) in enumerate(terms):
            jobs[word, sources[column][0]].append((place, sources[column][1]))
        known: dict[tuple, Array] = {}

        def inner(word: tuple[int, ...], table: int, columns: tuple[int, ...]) -> Array:
            if (key := (word, table, columns)) not in known:
                if word:
                    known[key] = lag(matrices[word[0]], inner(word[1:], table, columns))
                else:
                    known[key] = np.ascontiguousarray(tables[table][:, _run(columns)])
            return known[key]

        def join(keys: Sequence[tuple]) -> Array:
            is_plain = self._repeats == 1 and not any(map(is_dense, matrices))
            if not is_plain or any(key in known or not key[0] for key in keys):
                return side_by_side(thread_map(lambda key: inner(*key), keys, self.n))
            # Straight into place, or the lags would be held twice.
            edges = np.cumsum([0, *(len(key[2]) for key in keys)])
            given = [np.ascontiguousarray(inner(word[1:], *rest)) for word, *rest in keys]
            result = np.empty((self.n, edges[-1]))

            def fill(rows: slice) -> None:
                for key, values, out in zip(keys, given, np.hsplit(result[rows], edges[1:-1])):
                    times(matrices[key[0][0]], rows, values, out)

            over_blocks(fill, self.n)
            return result

        # One wide product for each outermost matrix is about twice as fast as several narrow ones.
        outer = defaultdict(list)
        for (word, table), pairs in sorted(jobs.items(), key=lambda job: -len(job[0][0])):
            places, columns = zip(*pairs)
            outer[word[:1], len(word), table if len(word) < 2 else 0].append(
                ((word, table, columns), places)
            )
        joined: dict[tuple, Array] = {}
        self._jobs: list[tuple[tuple[int, ...], Array, slice | list[int]]] = []
        for (first, _, _), members in outer.items():
            if len(members) == 1 and members[0][0] in known:  # a longer word has built it
                self._jobs.append(((), known[members[0][0]], _run(members[0][1])))
                continue
            keys = tuple((word[1:], table, columns) for (word, table, columns), _ in members)
            if keys not in joined:
                joined[keys] = join(keys)
                edges = np.cumsum([len(key[2]) for key in keys])[:-1]
                known |= dict(zip(keys, np.hsplit(joined[keys], edges)))
            self._jobs.append((first, joined[keys], _run([p for m in members for p in m[1]])))
        known.clear()  # the recursive function refers to itself, so it would outlive this call

    def block(self, rows: slice, out: Array | None = None) -> Array:
        """Return some rows. In a balanced panel they are those of whole units."""
        result = np.empty((rows.stop - rows.start, self.width)) if out is None else out
        units = slice(rows.start // self._repeats, rows.stop // self._repeats)
        for word, values, places in self._jobs:
            if not word:
                result[:, places] = values[rows]
            elif self._repeats == 1 and isinstance(places, slice):
                times(self._matrices[word[0]], rows, values, result[:, places])
            else:
                flat = by_unit(values, self.n // self._repeats)
                lagged = times(self._matrices[word[0]], units, flat)
                result[:, places] = lagged.reshape(len(result), -1)
        return result

    def array(self) -> Array:
        result, repeats = np.empty((self.n, self.width)), self._repeats

        def fill(units: slice) -> None:
            rows = slice(units.start * repeats, units.stop * repeats)
            self.block(rows, result[rows])

        over_blocks(fill, self.n // repeats, max(BLOCK_ROWS // 2 // repeats, 1))
        return result

    @property
    def is_large(self) -> bool:
        is_sparse = not any(map(is_dense, self._matrices))
        return is_sparse and self._repeats == 1 and self.n * self.width > WHOLE_UP_TO


def evaluate(terms: Sequence[Term], matrices: Sequence[Matrix], blocks: Sequence[Array]) -> Array:
    """Return one column for each term."""
    return Columns(terms, matrices, blocks).array()


def _run(indices: Sequence[int]) -> slice | list[int]:
    """Index by a slice where that is possible, since it is much the faster."""
    first, count = indices[0], len(indices)
    is_run = list(indices) == list(range(first, first + count))
    return slice(first, first + count) if is_run else list(indices)


@dataclass(frozen=True)
class Span:
    """The n by p matrix ``raw @ transform``, of which only blocks of rows are ever formed."""

    raw: Callable[[slice], Array]
    n: int
    transform: Array
    is_rebuilt: bool = False  # whether ``raw`` computes its rows each time

    @classmethod
    def of(cls, columns: "Array | Span") -> "Span":
        if isinstance(columns, Span):
            return columns
        return cls(columns.__getitem__, len(columns), np.eye(columns.shape[1]))

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    def against(self, *values: Array, lags: Sequence[Matrix] = ()) -> Array:
        """Return its transpose times the columns of all the ``values``, in one pass.

        Then come the same columns lagged by each of the n by n ``lags``.
        """
        tables = [table.reshape(self.n, -1) for table in values]
        tables = [np.ascontiguousarray(table) for table in tables] if lags else tables
        edges = np.cumsum([0, *(table.shape[1] for table in tables)])

        def part(rows: slice) -> Array:
            own = np.empty((rows.stop - rows.start, 1 + len(lags), edges[-1]))
            np.concatenate([table[rows] for table in tables], 1, own[:, 0])
            for (i, matrix), (j, table) in product(enumerate(lags, 1), enumerate(tables)):
                times(matrix, rows, table, own[:, i, edges[j] : edges[j + 1]])
            return self.raw(rows).T @ own.reshape(len(own), -1)

        return self.transform.T @ sum_blocks(part, self.n, WIDE_ROWS)

    def times(self, loadings: Array) -> "Span":
        return replace(self, transform=self.transform @ loadings)

    def array(self) -> Array:
        result = np.empty((self.n, self.width))

        def part(rows: slice) -> None:
            np.matmul(self.raw(rows), self.transform, result[rows])

        over_blocks(part, self.n, WIDE_ROWS)
        return result

    def weighted(self, variances: Array | None) -> Array:
        """Return its cross-products, with a weight for each row."""

        is_narrow = 2 * self.width <= len(self.transform)

        def part(rows: slice) -> Array:
            # With the rows along the last axis, as numpy weighs them fastest.
            block = self.transform.T @ self.raw(rows).T if is_narrow else self.raw(rows).T
            if variances is not None:
                block = block * np.sqrt(variances[rows])
            return block @ block.T

        total = sum_blocks(part, self.n, WIDE_ROWS)
        return total if is_narrow else self.transform.T @ total @ self.transform

    def sums(self, groups: Grouping, weights: Array) -> Array:
        """Return each group's sum of its rows times ``weights``."""
        if groups.starts is not None:
            return self._run_sums(groups.starts, weights)
        result = np.zeros((len(groups), len(self.transform)))
        for start in range(0, self.n, size := max(2**17, 4 * len(groups))):
            rows = slice(start, min(start + size, self.n))
            members = row_block(groups.dummies, rows)
            result += members.T @ scale_rows(self.raw(rows), weights[rows])
        return result @ self.transform

    def _run_sums(self, starts: Array, weights: Array) -> Array:
        """Sum runs of rows, as a panel's units are. Blocks of whole runs share no sums."""
        result = np.empty((len(starts) - 1, self.width))

        def part(runs: slice) -> None:
            own = starts[runs.start : runs.stop + 1]
            rows, count = slice(own[0], own[-1]), own[-1] - own[0]
            entries = (weights[rows], np.arange(count), own - own[0])
            members = sparse.csr_array(entries, shape=(len(own) - 1, count))
            np.matmul(members @ self.raw(rows), self.transform, result[runs])

        size = max(4 * BLOCK_ROWS * len(result) // self.n, 1)
        thread_map(part, row_slices(len(result), size), self.n // 3)
        return result


def basis_of(
    columns: Array | Columns, lengths: Array | None = None, tolerance: float = TOLERANCE
) -> tuple[Span, Array, Array]:
    """Return an orthonormal basis, which columns it keeps, and their coordinates in it."""
    if isinstance(columns, Columns) and not columns.is_large:
        columns = columns.array()
    raw = columns.block if isinstance(columns, Columns) else columns.__getitem__
    n = columns.n if isinstance(columns, Columns) else len(columns)
    r = triangle_by_blocks(raw, n)
    kept = independent(r, lengths, tolerance)
    transform = np.zeros((r.shape[1], len(kept)))
    if len(kept) < r.shape[1]:
        r = upper_factor(r[:, kept])
    transform[kept] = invert_triangle(r)
    span = Span(raw, n, transform, isinstance(columns, Columns))
    if triangle_of_gram(r.T @ r) is not None:
        return span, kept, r
    # Products with nearly dependent columns would lose digits, so those are rotated first.
    if isinstance(columns, Columns):
        return Span(lambda rows: raw(rows) @ transform, n, np.eye(len(kept)), True), kept, r
    return Span.of(span.array()), kept, r
