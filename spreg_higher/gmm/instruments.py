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


def evaluate(terms: Sequence[Term], matrices: Sequence[Matrix], base: Array) -> Array:
    """Return one column a term, from ``base`` of shape (N, T, columns)."""
    result = np.empty((*base.shape[:2], len(terms)))
    by_word = defaultdict(list)
    for place, (word, column) in enumerate(terms):
        by_word[word].append((place, column))

    def fill(word: tuple[int, ...]) -> None:
        places, columns = zip(*by_word[word])
        block = base[..., _run(columns)]
        for index in reversed(word):
            block = lag(matrices[index], block)
        result[..., _run(places)] = block

    thread_map(fill, by_word, len(base))
    return result


def _run(indices: Sequence[int]) -> slice | list[int]:
    """Index by a slice where that is possible, since it is much the faster."""
    first, count = indices[0], len(indices)
    is_run = list(indices) == list(range(first, first + count))
    return slice(first, first + count) if is_run else list(indices)
