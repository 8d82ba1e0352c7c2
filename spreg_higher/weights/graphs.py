"""Normalising matrices, and giving them their ids as a Graph."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError

from ..errors import InputError, warn
from ..inputs.options import choice
from ..inputs.pysal import as_graph, unnamed_islands
from ..inputs.rows.labels import require_unique
from ..inputs.weight_checks import are_distances, distance_warning
from ..inputs.weights import ByPeriod, Weights, read_matrix, split
from ..operators.matrices import Matrix, count_nonzero, row_standardise, row_sums
from ..operators.stability import spectral_radius

if TYPE_CHECKING:  # libpysal takes a second to import, so that waits for the first builder
    from libpysal.graph import Graph


def by_period(matrices: Mapping[Any, Any]) -> ByPeriod:
    """Return weights that change over time. They count as one matrix, with one coefficient.

    Parameters
    ----------
    matrices : dict
        A matrix for each of the panel's periods. With ids, each may hold only its period's units.

    Returns
    -------
    weights
        For ``GM_Panel_HigherOrder`` and ``GM_Panel_Dynamic``, alone or in a list or dict.

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> by_period({2000: simulate.circle(9, 1), 2001: simulate.circle(9, 2)}).periods
    (2000, 2001)
    """
    if not isinstance(matrices, Mapping) or not matrices:
        raise InputError("by_period takes a dict with one matrix for each period.")
    if any(
        split(matrix)[1] is not None or isinstance(matrix, ByPeriod) for matrix in matrices.values()
    ):
        raise InputError(
            "by_period takes one matrix for each period. For several, pass a list of by_period."
        )
    require_unique(pd.Index(map(str, matrices)), "the periods")
    return ByPeriod(tuple(matrices), tuple(matrices.values()))


def normalize(w: Any, transform: str = "row") -> Any:
    """Return normalised copies of weights.

    Parameters
    ----------
    w : weights
        One matrix, a list, or a dict.
    transform : {"row", "spectral"}
        Divide each row by its sum, or the whole matrix by its largest eigenvalue, as Stata does.

    Returns
    -------
    Graph, or list or dict of Graph
        A matrix without ids comes back as a ``scipy.sparse.csr_array``, still without ids.

    Examples
    --------
    >>> import numpy as np
    >>> normalize(np.array([[0, 4], [1, 0]]), "spectral").toarray()
    array([[0. , 2. ],
           [0.5, 0. ]])
    """
    transform = choice("transform", transform, ("row", "spectral"))
    items, keys = split(w)
    done: list[Any] = []
    for item, title in zip(items, Weights(tuple(items), keys).titles("w")):
        if isinstance(item, ByPeriod):
            done.append(ByPeriod(item.periods, tuple(normalize(item.members, transform))))
            continue
        matrix, ids = read_matrix(item, title)
        if are_distances(matrix):
            warn(distance_warning(title))
        matrix = transformed(sparse.csr_array(matrix), transform)
        done.append(
            matrix if ids is None else as_graph(matrix, ids, transform, unnamed_islands(item))
        )
    return dict(zip(w, done)) if isinstance(w, Mapping) else done[0] if keys is None else done


def read_transform(transform: str | None) -> str | None:
    return choice("transform", transform, ("row", "spectral")) if transform else None


def transformed(matrix: Matrix, transform: str | None) -> Matrix:
    if transform is None:
        return matrix
    if transform == "row":
        sizes = (
            row_sums(abs(matrix)) if matrix.data.min(initial=0) < 0 else np.zeros(matrix.shape[0])
        )
        if count := int(((row_sums(matrix) <= 1e-8 * sizes) & (sizes > 0)).sum()):
            raise InputError(
                f"{count:,} rows have signed weights whose sum is zero or negative, so dividing by "
                'it would blow them up or flip their signs. Use transform="spectral".'
            )
        return row_standardise(matrix)
    # Without a cycle every eigenvalue is zero, though an iteration would not find that.
    is_acyclic = connected_components(matrix, connection="strong")[0] == matrix.shape[0]
    if is_acyclic and not matrix.diagonal().any():
        raise _no_eigenvalue()
    try:
        radius = spectral_radius(matrix)
    except ArpackError as error:
        raise InputError(
            "The largest eigenvalue of these signed weights could not be found, as many are "
            "nearly as large. Divide the matrix by its largest sum of absolute weights in a row."
        ) from error
    if radius <= 1e-8 * abs(matrix).max():
        raise _no_eigenvalue()
    return matrix / radius


def _no_eigenvalue() -> InputError:
    return InputError('The matrix has no non-zero eigenvalue to divide by. Use transform="row".')


def finish(
    bands: list[Matrix],
    ids: pd.Index | None,
    transform: str | None,
    remedy: str = "",
    unnamed: int = 0,
) -> list[Graph]:
    transform = read_transform(transform)
    ids = pd.RangeIndex(bands[0].shape[0]) if ids is None else ids
    for number, band in enumerate(bands, 1):
        if not count_nonzero(band):
            raise InputError(f"Band {number} is empty: no unit has a neighbour in it.{remedy}")
    done = (transformed(band.astype(float), transform) for band in bands)
    return [as_graph(matrix, ids, transform, unnamed) for matrix in done]
