"""Weights from polygons and points, and their normalisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..errors import InputError, listing, warn
from ..inputs.frames import is_numbers
from ..inputs.options import between, choice, flag, whole
from ..inputs.rows.labels import require_unique
from ..inputs.weights import ByPeriod, read_matrix, split
from ..operators.matrices import Array, Matrix, count_nonzero, row_standardise, row_sums
from ..operators.resources import require_memory
from ..operators.stability import dominant_eigenvector

if TYPE_CHECKING:  # libpysal takes a second to import, so that waits for the first builder
    from libpysal.graph import Graph

_EARTH = 6371.0088  # the mean radius, in kilometres
_KERNELS: dict[str, Callable[[Array], Array]] = {
    "triangular": lambda z: 1 - z,
    "uniform": np.ones_like,
    "quadratic": lambda z: 1 - z**2,
    "quartic": lambda z: (1 - z**2) ** 2,
}


def contiguity_rings(
    data: Any, orders: int = 2, *, rook: bool = False, transform: str | None = "row"
) -> list[Graph]:
    """Return the neighbours, the neighbours' neighbours, and so on, one matrix for each ring.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or weights
        Polygons, or a matrix whose links are the first ring.
    orders : int
        The number of rings. Ring k holds the units whose shortest path has k steps.
    rook : bool
        Polygons must share an edge, not just a point.
    transform : {"row", "spectral", None}
        See :func:`normalize`; None leaves the weights binary.

    Returns
    -------
    list of libpysal.graph.Graph

    Examples
    --------
    >>> import geopandas, libpysal
    >>> columbus = geopandas.read_file(libpysal.examples.get_path("columbus.shp"))
    >>> [ring.n_edges for ring in contiguity_rings(columbus, 2)]
    [236, 416]
    """
    from libpysal.graph import Graph

    orders = whole("orders", orders, 1)
    if hasattr(data, "geometry"):
        geometry = _geometry(data)
        if not geometry.geom_type.str.endswith("Polygon").all():
            raise InputError("Contiguity needs polygons. For points, use knn_bands.")
        graph = Graph.build_contiguity(geometry.reset_index(drop=True), rook=flag("rook", rook))
        first, found = read_matrix(graph, "data")
        order, ids = np.argsort(np.asarray(found)), geometry.index
        first = first[order][:, order]
    else:
        first, ids = read_matrix(data, "data")
    links = sparse.csr_array(first != 0)
    seen = ring = sparse.eye_array(links.shape[0], dtype=bool, format="csr")
    rings = []
    for _ in range(orders):
        ring = (ring @ links) > seen
        seen = seen + ring
        rings.append(ring)
        if not ring.nnz:  # and so are all later ones
            break
    return _finish(rings, ids, transform)


def knn_bands(data: Any, k: Sequence[int], *, transform: str | None = "row") -> list[Graph]:
    """Return bands of nearest neighbours.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or array of coordinates
        Points; other shapes stand at their centroids. Coincident points are each other's
        nearest neighbours. Ties are broken the same way on every run.
    k : list of int
        The last neighbour of each band: ``[4, 8]`` gives neighbours 1-4 and 5-8.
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
    points, ids = _points(data)
    n, most = len(points), edges[-1]
    if most >= n:
        raise InputError(f"k must be below the number of units ({n:,}); got {most:,}.")
    require_memory(70.0 * n * most, f"The {n * most:,} links", "Lower k.")
    found = _tree(points).query(points, most + 1, workers=-1)[1]
    # Among coincident points a unit need not come first in its own list, or be in it at all.
    is_other = found != np.arange(n)[:, None]
    is_other[is_other.all(axis=1), -1] = False
    found = found[is_other].reshape(n, most)
    bands = [
        sparse.csr_array(
            (np.ones(n * (b - a)), found[:, a:b].ravel(), (b - a) * np.arange(n + 1)), shape=(n, n)
        )
        for a, b in pairwise(edges)
    ]
    return _finish(bands, ids, transform)


def distance_bands(
    data: Any, thresholds: Sequence[float], *, transform: str | None = "row"
) -> list[Graph]:
    """Return bands of distance.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or array of coordinates
        Points; other shapes stand at their centroids. Coincident points are in the first band.
    thresholds : list of float
        The outer edge of each band, included, in the units of the coordinates.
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
    points, ids = _points(data)
    i, j, distances = _pairs(points, edges[-1], "the last threshold")
    band, n = np.searchsorted(edges, distances), len(points)
    halves = (
        sparse.csr_array((np.ones(inside.sum()), (i[inside], j[inside])), shape=(n, n))
        for inside in (band == b for b in range(len(edges)))
    )
    return _finish([half + half.T for half in halves], ids, transform)


def kernel(data: Any, cutoff: float, kind: str = "triangular") -> Graph:
    """Return a kernel of distance, for ``gwk``.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or array of coordinates
        Points; other shapes stand at their centroids. For a panel, one row for each unit.
    cutoff : float
        The distance beyond which errors are uncorrelated. It is in kilometres on the sphere if
        the frame's CRS is in degrees, and otherwise in the units of the coordinates.
    kind : {"triangular", "uniform", "quadratic", "quartic"}
        How the weight falls from one at no distance.

    Returns
    -------
    libpysal.graph.Graph

    Examples
    --------
    >>> kernel([[0, 0], [1, 0], [5, 0]], cutoff=4).sparse.toarray()[0]
    array([1.  , 0.75, 0.  ])
    """
    weigh, cutoff = _KERNELS[choice("kind", kind, _KERNELS)], between("cutoff", cutoff, 0, np.inf)
    (points, ids), reach = _points(data, may_be_degrees=True), cutoff
    if is_sphere := _is_in_degrees(data):
        if np.abs(points[:, 1]).max() > 90:
            raise InputError(
                "The frame's CRS is in degrees, but it has latitudes beyond 90. Give it its true "
                "CRS, and put longitude before latitude."
            )
        east, north = np.radians(points.T)
        points = _EARTH * np.column_stack(
            (np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north))
        )
        reach = 2 * _EARTH * np.sin(min(cutoff / _EARTH, np.pi) / 2)
    i, j, distances = _pairs(points, reach, "the cutoff")
    if not len(i):
        raise InputError(
            f"No two units are within {cutoff:g} of each other. Check the cutoff's units."
        )
    if is_sphere:
        distances = 2 * _EARTH * np.arcsin(np.minimum(distances / (2 * _EARTH), 1))
    half = sparse.csr_array(
        (weigh(np.minimum(distances / cutoff, 1)), (i, j)), shape=(len(points),) * 2
    )
    return _finish([half + half.T + sparse.eye_array(len(points), format="csr")], ids, None)[0]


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
    for item in items:
        if isinstance(item, ByPeriod):
            done.append(ByPeriod(item.periods, tuple(normalize(item.members, transform))))
            continue
        matrix, ids = read_matrix(item, "w")
        matrix = _transformed(sparse.csr_array(matrix), transform)
        done.append(matrix if ids is None else _graph(matrix, ids, transform))
    return dict(zip(w, done)) if isinstance(w, Mapping) else done[0] if keys is None else done


def _edges(given: Any, name: str) -> list[Any]:
    edges = np.atleast_1d(given)
    is_list = edges.ndim == 1 and edges.size > 0 and edges.dtype.kind in "iuf"
    if not (is_list and np.isfinite(edges).all() and (np.diff(edges, prepend=0) > 0).all()):
        raise InputError(f"{name} must be positive and increasing, such as [4, 8]; got {given!r}.")
    return edges.tolist()


def _geometry(data: Any) -> Any:
    geometry = data.geometry
    require_unique(geometry.index, "the frame's index")
    if len(absent := geometry.index[geometry.isna() | geometry.is_empty]):
        raise InputError(f"Rows have no geometry: {listing(absent, len(absent))}. Drop them first.")
    return geometry


def _tree(points: Array) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points)


def _pairs(points: Array, reach: float, name: str) -> tuple[Array, Array, Array]:
    """Return each pair of points within reach, once, and their distance."""
    tree = _tree(points)
    require_memory(
        80.0 * tree.count_neighbors(tree, reach), f"The pairs within {name}", "Lower it."
    )
    i, j = tree.query_pairs(reach * (1 + 1e-12), output_type="ndarray").T
    return i, j, np.linalg.norm(points[i] - points[j], axis=1)


def _is_in_degrees(data: Any) -> bool:
    return (
        hasattr(data, "geometry")
        and data.geometry.crs is not None
        and data.geometry.crs.is_geographic
    )


def _points(data: Any, may_be_degrees: bool = False) -> tuple[Array, pd.Index | None]:
    if hasattr(data, "geometry"):
        geometry = _geometry(data)
        if _is_in_degrees(data) and not may_be_degrees:
            warn(
                "The coordinates are in degrees, so distances are distorted. Project the data "
                "first, for example with data.to_crs(data.estimate_utm_crs())."
            )
        centres = geometry.set_crs(None, allow_override=True).centroid
        return centres.get_coordinates().to_numpy(), geometry.index
    ids = data.index if isinstance(data, pd.DataFrame) else None
    is_numeric = ids is not None and all(is_numbers(column) for _, column in data.items())
    points = data.to_numpy(dtype=float, na_value=np.nan) if is_numeric else np.asarray(data)
    if points.ndim != 2 or points.dtype.kind not in "iuf" or not np.isfinite(points).all():
        raise InputError(
            "data must be a GeoDataFrame, or finite coordinates with a row for each unit."
        )
    if ids is not None:
        require_unique(ids, "the frame's index")
    return points.astype(float), ids


def _transformed(matrix: Matrix, transform: str | None) -> Matrix:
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
        return row_standardise(matrix).tocsr()
    # Without a cycle every eigenvalue is zero, though an iteration would not find that.
    is_acyclic = connected_components(matrix, connection="strong")[0] == matrix.shape[0]
    if is_acyclic and not matrix.diagonal().any():
        raise _no_eigenvalue()
    # A shift keeps the eigenvalues +r and -r of a bipartite map from tying.
    shift = abs(matrix).max() * sparse.eye_array(matrix.shape[0]) * float(matrix.min() >= 0)
    vector = dominant_eigenvector(matrix + shift, tolerance=1e-10)
    radius = abs(np.vdot(vector, matrix @ vector))
    if radius <= 1e-8 * abs(matrix).max():
        raise _no_eigenvalue()
    return matrix / radius


def _no_eigenvalue() -> InputError:
    return InputError('The matrix has no non-zero eigenvalue to divide by. Use transform="row".')


def _finish(bands: list[Matrix], ids: pd.Index | None, transform: str | None) -> list[Graph]:
    transform = transform and choice("transform", transform, ("row", "spectral"))
    ids = pd.RangeIndex(bands[0].shape[0]) if ids is None else ids
    for number, band in enumerate(bands, 1):
        if not count_nonzero(band):
            raise InputError(f"Band {number} is empty: no unit has a neighbour in it.")
    return [_graph(_transformed(b.astype(float), transform), ids, transform) for b in bands]


def _graph(matrix: Matrix, ids: pd.Index, transform: str | None) -> Graph:
    """Build a Graph, in which an island is a link to itself of weight zero."""
    from libpysal.graph import Graph

    entries = matrix.sorted_indices().tocoo()
    islands = np.flatnonzero(np.diff(matrix.indptr) == 0)
    places = matrix.indptr[islands]
    codes = [np.insert(code, places, islands) for code in (entries.row, entries.col)]
    index = pd.MultiIndex([ids.to_flat_index()] * 2, codes, names=["focal", "neighbor"])
    adjacency = pd.Series(np.insert(entries.data, places, 0.0), index, name="weight")
    return Graph(adjacency, {"row": "R", "spectral": "C", None: "O"}[transform], is_sorted=True)
