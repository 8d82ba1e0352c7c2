"""What the links themselves say about the order of a matrix, where its labels leave doubt."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from ...operators.matrices import Array, Matrix, count_nonzero, inner, row_standardise, row_sums
from ...operators.ordering import select


def _similarities(reference: Matrix, matrices: Iterable[Matrix]) -> Array:
    """Return how far each matrix follows the map of ``reference``, in standard errors.

    A pattern that is smooth over one matrix is smooth over others of the same map, and rough
    over them when their units are scrambled.
    """
    smooth = np.random.default_rng(0).normal(size=(reference.shape[0], 8))
    walk = row_standardise(abs(reference) + abs(reference).T)
    for _ in range(12):
        smooth = (smooth + walk @ smooth) / 2
    smooth = (smooth - smooth.mean(axis=0)) / smooth.std(axis=0)

    def similarity(links: Matrix) -> float:
        links = links - sparse.diags_array(links.diagonal())  # a kernel links each unit to itself
        return inner(smooth, links @ smooth) / np.sqrt(8 * inner(links, links) + 1e-300)

    return np.array([similarity(abs(matrix)) for matrix in matrices])


def clearly_best(reference: Matrix, matrix: Matrix, orders: Sequence[Array]) -> int | None:
    """Return the one of ``orders`` that puts ``matrix`` on the map of ``reference``, if any.

    Unrelated networks give no answer.
    """
    scores = _similarities(reference, (select(matrix, order) for order in orders))
    best, second = np.sort(scores)[::-1][:2]
    return int(scores.argmax()) if best > max(2 * second, second + 6) else None


def strangers(reference: Matrix, matrices: Mapping[str, Matrix]) -> list[str]:
    """Name the matrices whose links hardly follow the map of ``reference``."""
    n = reference.shape[0]
    local = {name: m for name, m in matrices.items() if count_nonzero(m) < 0.25 * n * n}
    if not local or n < 100:
        return []
    own, *scores = _similarities(reference, [reference, *local.values()])
    return [name for name, score in zip(local, scores) if score < 0.2 * own]


def shared_links(fitted: Matrix, block: Matrix) -> float:
    """Return the share of the weight in ``block`` that lies on the links of ``fitted``.

    For dense matrices, where every link is shared, it is the cosine of the two.
    """
    fitted, block = abs(fitted), abs(block)
    if (fitted != 0).sum() > 0.5 * np.prod(fitted.shape):
        return inner(fitted, block) / np.sqrt(inner(fitted, fitted) * inner(block, block))
    total = row_sums(block).sum()
    return inner(1.0 * (fitted != 0), block) / total if total else 1.0
