"""What the links themselves say about the order of a matrix, where its labels leave doubt."""

from collections.abc import Sequence

import numpy as np

from ...operators.matrices import Array, Matrix, inner, row_standardise, row_sums, select


def clearly_best(reference: Matrix, matrix: Matrix, orders: Sequence[Array]) -> int | None:
    """Return the one of ``orders`` that puts ``matrix`` on the map of ``reference``, if any.

    A pattern that is smooth over one matrix is smooth over others of the same map, and rough
    over them when their units are scrambled. Unrelated networks give no answer.
    """
    smooth = np.random.default_rng(0).normal(size=(reference.shape[0], 8))
    walk = row_standardise(abs(reference) + abs(reference).T)
    for _ in range(12):
        smooth = (smooth + walk @ smooth) / 2
    smooth = (smooth - smooth.mean(axis=0)) / smooth.std(axis=0)

    def similarity(order: Array) -> float:
        """The correlation of the pattern between linked units, in its standard errors."""
        links = abs(select(matrix, order))
        return inner(smooth, links @ smooth) / np.sqrt(8 * inner(links, links) + 1e-300)

    scores = np.array([similarity(order) for order in orders])
    best, second = np.sort(scores)[::-1][:2]
    return int(scores.argmax()) if best > max(2 * second, second + 6) else None


def shared_links(fitted: Matrix, block: Matrix) -> float:
    """Return the share of the weight in ``block`` that lies on the links of ``fitted``.

    For dense matrices, where every link is shared, it is the cosine of the two.
    """
    fitted, block = abs(fitted), abs(block)
    if (fitted != 0).sum() > 0.5 * np.prod(fitted.shape):
        return inner(fitted, block) / np.sqrt(inner(fitted, fitted) * inner(block, block))
    total = row_sums(block).sum()
    return inner(1.0 * (fitted != 0), block) / total if total else 1.0
