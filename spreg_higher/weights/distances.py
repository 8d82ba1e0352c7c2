"""Weights from the distances between points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listing, warn
from ..inputs.decay import Decay, row_ends
from ..inputs.options import between, choice, whole
from ..operators.matrices import Array
from .graphs import finish, read_transform
from .space import Space, read_space

if TYPE_CHECKING:
    from libpysal.graph import Graph

_KERNELS: dict[str, Callable[[Array], Array]] = {
    "triangular": lambda z: 1 - z,
    "uniform": np.ones_like,
    "quadratic": lambda z: 1 - z**2,
    "quartic": lambda z: (1 - z**2) ** 2,
}


def knn_bands(
    data: Any, k: Sequence[int], *, unit: str | None = None, transform: str | None = "row"
) -> list[Graph]:
    """Return bands of nearest neighbours.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or array of coordinates
        Points; other shapes stand at their centroids. A CRS of longitude and latitude is measured
        on the sphere. Coincident points are each other's nearest neighbours. Ties are broken the
        same way on every run.
    k : list of int
        The last neighbour of each band: ``[4, 8]`` gives neighbours 1-4 and 5-8.
    unit : {None, "km"}
        "km" also puts a plain frame with the columns lon and lat on the sphere.
    transform : {"row", "spectral", None}
        See :func:`normalize`; None leaves the weights binary.

    Returns
    -------
    list of libpysal.graph.Graph

    Examples
    --------
    >>> import numpy as np
    >>> points = np.random.default_rng(0).uniform(size=(100, 2))
    >>> [band.n_edges for band in knn_bands(points, [4, 10])]
    [400, 600]
    """
    edges = [0, *(whole("k", edge, 1) for edge in _edges(k, "k"))]
    space = read_space(data, unit)
    n, found = len(space), space.nearest(edges[-1])[0]
    bands = [
        sparse.csr_array(
            (np.ones(n * (b - a)), found[:, a:b].ravel(), (b - a) * np.arange(n + 1)), shape=(n, n)
        )
        for a, b in pairwise(edges)
    ]
    return finish(bands, space.ids, transform)


def distance_bands(
    data: Any,
    thresholds: Sequence[float],
    *,
    unit: str | None = None,
    transform: str | None = "row",
) -> list[Graph]:
    """Return bands of distance.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or array of coordinates
        Points; other shapes stand at their centroids. Coincident points are in the first band.
    thresholds : list of float
        The outer edge of each band, included.
    unit : {None, "km"}
        With "km" the thresholds are kilometres: on the sphere for longitude and latitude, and
        converted from any other CRS. None takes the units of the coordinates, even degrees.
    transform : {"row", "spectral", None}
        See :func:`normalize`; None leaves the weights binary.

    Returns
    -------
    list of libpysal.graph.Graph
        A unit with no neighbour in a band is an island in it.

    Examples
    --------
    >>> line = [[0, 0], [1, 0], [2, 0], [3, 0]]
    >>> [band.n_edges for band in distance_bands(line, [1, 2])]
    [6, 4]
    """
    edges = _edges(thresholds, "thresholds")
    space = read_space(data, unit, keeps_angles=True)
    i, j, distances = space.pairs(edges[-1], "The pairs within the last threshold", "Lower it.")
    # A distance that equals a threshold stays inside it, whatever a change of units rounds off.
    band, n = np.searchsorted(np.multiply(edges, 1 + 1e-12), distances), len(space)
    halves = (
        sparse.csr_array((np.ones(inside.sum()), (i[inside], j[inside])), shape=(n, n))
        for inside in (band == b for b in range(len(edges)))
    )
    return finish([half + half.T for half in halves], space.ids, transform)


def kernel(data: Any, cutoff: float, kind: str = "triangular", *, unit: str | None = None) -> Graph:
    """Return a kernel of distance, for ``gwk`` or for lags of x.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or array of coordinates
        Points; other shapes stand at their centroids. For a panel, one row for each unit.
    cutoff : float
        The distance beyond which errors are uncorrelated.
    kind : {"triangular", "uniform", "quadratic", "quartic"}
        How the weight falls from one at no distance.
    unit : {None, "km"}
        With "km" the cutoff is in kilometres. None means the same for a CRS of longitude and
        latitude, and otherwise takes the units of the coordinates.

    Returns
    -------
    libpysal.graph.Graph

    Examples
    --------
    >>> kernel([[0, 0], [1, 0], [5, 0]], cutoff=4).sparse.toarray()[0]
    array([1.  , 0.75, 0.  ])
    """
    weigh, cutoff = _KERNELS[choice("kind", kind, _KERNELS)], between("cutoff", cutoff, 0, np.inf)
    space = read_space(data, unit)
    i, j, distances = space.pairs(cutoff, "The pairs within the cutoff", "Lower it.")
    _require_pairs(i, cutoff)
    half = sparse.csr_array((weigh(distances / cutoff), (i, j)), shape=(len(space),) * 2)
    return finish([half + half.T + sparse.eye_array(len(space), format="csr")], space.ids, None)[0]


def decay(
    data: Any,
    *,
    k: int | None = None,
    cutoff: float | None = None,
    form: str = "exponential",
    rate: float | None = None,
    unit: str | None = None,
    transform: str | None = "row",
) -> Any:
    """Return weights that fall with distance, at a given rate or at one that the fit estimates.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or array of coordinates
        Points; other shapes stand at their centroids.
    k : int, optional
        Link each unit to its k nearest neighbours.
    cutoff : float, optional
        Link the units within this distance. With both, a link must meet both. With neither, every
        pair is linked, which suits a few thousand units at most.
    form : {"exponential", "power"}
        The weight at distance d is ``exp(-rate * d)``, or ``d ** -rate``.
    rate : float, optional
        How fast the weight falls. ``form="power", rate=1`` gives inverse distances. Without it,
        ``OLS_HigherOrder`` and the static ML classes estimate the rate with the model.
    unit : {None, "km"}
        With "km" distances are in kilometres. None means the same for a CRS of longitude and
        latitude, and otherwise takes the units of the coordinates.
    transform : {"row", "spectral", None}
        See :func:`normalize`; None leaves the weights as the form gives them.

    Returns
    -------
    libpysal.graph.Graph, or weights of an unknown rate
        Those stand where a matrix does. One object has one rate, in all its parts of a model.

    Examples
    --------
    >>> decay([[0, 0], [1, 0], [4, 0]], form="power", rate=1).sparse.toarray()[0]
    array([0. , 0.8, 0.2])
    >>> from spreg_higher import ML_Lag_HigherOrder, simulate
    >>> points = np.random.default_rng(0).uniform(0, 20, size=(400, 2))
    >>> d = simulate.sarar(decay(points, k=15, rate=2), rho=0.5, seed=0)
    >>> ML_Lag_HigherOrder(d.y, d.x, decay(points, k=15)).name_z[-2:]
    ['W_y', 'decay']
    """
    is_power = choice("form", form, ("exponential", "power")) == "power"
    if rate is not None and not (isinstance(rate, Real) and rate == 0):
        rate = between("rate", rate, 0, np.inf)
    cutoff = None if cutoff is None else between("cutoff", cutoff, 0, np.inf)
    k, transform = None if k is None else whole("k", k, 1), read_transform(transform)
    space = read_space(data, unit)
    i, j, distances = _links(space, k, cutoff or np.inf)
    if is_power:
        _require_apart(space, i, j, distances)
    # Adding zeros to a sparse matrix would lose them, so the links are sorted here.
    order, n = np.argsort(i.astype(np.int64) * len(space) + j), len(space)
    starts = np.r_[0, np.cumsum(np.bincount(i, minlength=n))]
    kind = np.int32 if len(i) < 2**31 else np.int64
    entries = distances[order], j[order].astype(kind), starts.astype(kind)
    lengths, ids = sparse.csr_array(entries, (n, n)), space.ids
    ids = pd.RangeIndex(n) if ids is None else ids
    family = Decay(
        lengths, space.points, ids, space.is_sphere, is_power, transform, space.unit, k, cutoff
    )
    if rate is None:
        if not family.has_effect:
            raise InputError(
                "Each unit's neighbours are all equally far from it, so no rate of decay would "
                "change the weights. Raise k or the cutoff."
            )
        return family
    if not is_power and rate * np.median(row_ends(lengths, lengths.data)) > 20:
        warn(
            f"At rate {rate:g} the weight of most units' nearest neighbour is below 1e-8, so "
            "that neighbour alone counts. The rate is per unit of distance: lower it, or pass "
            'unit="km" if it is per kilometre.'
        )
    return family.graph(rate)


def _links(space: Space, k: int | None, reach: float) -> tuple[Array, Array, Array]:
    """Return each link's unit, neighbour and length."""
    if k is None:
        i, j, distances = space.pairs(reach, "The linked pairs", "Pass k, or a lower cutoff.")
        i, j, distances = np.r_[i, j], np.r_[j, i], np.r_[distances, distances]
    else:
        found, lengths = space.nearest(k)
        is_near = lengths <= reach * (1 + 1e-12)
        i, j, distances = np.nonzero(is_near)[0], found[is_near], lengths[is_near]
    _require_pairs(i, reach)
    return i, j, distances


def _require_pairs(units: Array, cutoff: float) -> None:
    if not len(units):
        raise InputError(
            f"No two units are within {cutoff:g} of each other. Check the cutoff's units."
        )


def _require_apart(space: Space, i: Array, j: Array, distances: Array) -> None:
    is_same = distances <= 1e-13 * np.abs(space.points).max()  # rounding parts 180 from -180
    if is_same.any():
        ids = pd.RangeIndex(len(space)) if space.ids is None else space.ids
        pairs = np.unique(np.sort(np.c_[i[is_same], j[is_same]], axis=1), axis=0)
        raise InputError(
            "A power of distance is infinite for units that stand at one place: "
            f"{listing((f'({ids[a]}, {ids[b]})' for a, b in pairs), len(pairs))}. Combine them, "
            'or pass form="exponential".'
        )


def _edges(given: Any, name: str) -> list[Any]:
    edges = np.atleast_1d(given)
    is_list = edges.ndim == 1 and edges.size > 0 and edges.dtype.kind in "iuf"
    if not (is_list and np.isfinite(edges).all() and (np.diff(edges, prepend=0) > 0).all()):
        raise InputError(f"{name} must be positive and increasing, such as [4, 8]; got {given!r}.")
    return edges.tolist()
