"""Spatial lags of columns: the SLX terms and the instruments."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np

from ..operators.matrices import Array, Matrix, lag
from ..operators.resources import thread_map

#: ((1, 0), 3) is matrix 1 times matrix 0 times column 3; ((), 3) is column 3 itself.
Term = tuple[tuple[int, ...], int]


def products_of(terms: Sequence[Term], matrices: int, depth: int) -> list[Term]:
    """Return every product of one to ``depth`` of the first ``matrices`` with ``terms``."""
    return [
        (word + inner, column)
        for length in range(1, depth + 1)
        for word in product(range(matrices), repeat=length)
        for inner, column in terms
    ]


def evaluate(terms: Sequence[Term], matrices: Sequence[Matrix], blocks: Sequence[Array]) -> Array:
    """Return one column a term. Column 0 is ones; then come those of the (N, T, .) ``blocks``."""
    shape = blocks[0].shape[:2]
    blocks = [np.broadcast_to(1.0, (*shape, 1)), *blocks]
    sources = [(b, j) for b, block in enumerate(blocks) for j in range(block.shape[2])]
    jobs = defaultdict(list)
    for place, (word, column) in enumerate(terms):
        jobs[word, sources[column][0]].append((place, sources[column][1]))
    result = np.empty((*shape, len(terms)))

    def fill(job: tuple[tuple[int, ...], int]) -> None:
        places, columns = zip(*jobs[job])
        values = blocks[job[1]][..., _run(columns)]
        for index in reversed(job[0]):
            values = lag(matrices[index], values)
        result[..., _run(places)] = values

    thread_map(fill, jobs, shape[0])
    return result


def _run(indices: Sequence[int]) -> slice | list[int]:
    """Index by a slice where that is possible, since it is much the faster."""
    first, count = indices[0], len(indices)
    is_run = list(indices) == list(range(first, first + count))
    return slice(first, first + count) if is_run else list(indices)
