"""Weights from polygons that touch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listing, warn
from ..inputs.options import between, flag, whole
from ..inputs.pysal import unnamed_islands
from ..inputs.weights import read_matrix
from ..operators.matrices import Array, Matrix
from .graphs import finish
from .space import full_turn, shapes_of

if TYPE_CHECKING:
    from libpysal.graph import Graph

# A corner that lies on a slanted border is beside it once rounded, by this share of a coordinate.
_ROUNDING = 1e-12


def contiguity_rings(
    data: Any,
    orders: int = 2,
    *,
    rook: bool = False,
    tolerance: float = 0,
    shared_vertex: bool = False,
    transform: str | None = "row",
) -> list[Graph]:
    """Return the neighbours, the neighbours' neighbours, and so on, one matrix for each ring.

    Parameters
    ----------
    data : GeoDataFrame, GeoSeries or weights
        Polygons, which are neighbours if they touch or overlap. Or a matrix whose links are the
        first ring.
    orders : int
        The number of rings. Ring k holds the units whose shortest path has k steps.
    rook : bool
        Polygons must share a stretch of border, not just a point.
    tolerance : float
        Polygons this close count as touching, for borders that were digitised with gaps. It is in
        the units of the coordinates.
    shared_vertex : bool
        Link only polygons that have a vertex in common, as libpysal does by default.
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
    orders, shared_vertex = whole("orders", orders, 1), flag("shared_vertex", shared_vertex)
    tolerance = 0.0 if tolerance == 0 else between("tolerance", tolerance, 0, np.inf)
    if tolerance and (shared_vertex or not hasattr(data, "geometry")):
        raise InputError("tolerance needs polygons, and cannot be joined with shared_vertex=True.")
    if hasattr(data, "geometry"):
        geometry = shapes_of(data)
        first = _first_ring(geometry, flag("rook", rook), tolerance, shared_vertex)
        ids = geometry.index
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
    may_have_gaps = len(rings) == 1 and hasattr(data, "geometry")
    remedy = " If the borders have gaps, pass a tolerance wider than those." * may_have_gaps
    return finish(rings, ids, transform, remedy, unnamed_islands(data))


def _first_ring(geometry: Any, rook: bool, tolerance: float, shared_vertex: bool) -> Matrix:
    import shapely

    shapes = geometry.to_numpy()
    kinds = shapely.GeometryType
    if not np.isin(shapely.get_type_id(shapes), (kinds.POLYGON, kinds.MULTIPOLYGON)).all():
        raise InputError("Contiguity needs polygons. For points, use knn_bands.")
    links = _sharing_vertices(shapes, rook)
    if shared_vertex:
        return links
    bounds = shapely.bounds(shapes)
    if not np.isfinite(bounds).all():
        raise InputError("Some polygons have missing or infinite coordinates. Drop them first.")
    if tolerance > (width := np.median((bounds[:, 2:] - bounds[:, :2]).max(axis=1))):
        warn(
            f"tolerance={tolerance:g} is wider than most polygons, which span {width:.2g} in the "
            "units of their coordinates, so it links shapes that are far apart. Lower it."
        )
    reach = max(tolerance, _ROUNDING * np.abs(bounds).max())
    shapes, owners = _across_date_line(shapes, bounds, full_turn(geometry.crs), reach)
    bounds, tree = shapely.bounds(shapes), shapely.STRtree(shapes)
    wide = bounds + reach * np.array([-1, -1, 1, 1])
    i, j = tree.query(shapely.box(*wide.T))
    i, j = i[owners[i] < owners[j]], j[owners[i] < owners[j]]
    is_open = ~links[owners[i], owners[j]] if len(i) else np.zeros(0, bool)
    if rook:  # boxes that meet only at a corner hold no common border
        shared = np.minimum(wide[i, 2:], bounds[j, 2:]) - np.maximum(wide[i, :2], bounds[j, :2])
        is_open &= (shared.max(axis=1) > 2 * reach) | (tolerance > 0)
    i, j = i[is_open], j[is_open]
    with _prepared(shapes[np.unique(i)]):
        meet = shapely.dwithin(shapes[i], shapes[j], reach)
    i, j = i[meet], j[meet]
    if rook:
        meet = _share_border(shapes, i, j, reach)
        i, j = i[meet], j[meet]
    half = sparse.csr_array((np.ones(len(i), bool), (owners[i], owners[j])), shape=links.shape)
    links = links + half + half.T
    if not tolerance and not rook:
        _check_gaps(np.flatnonzero(np.diff(links.indptr) == 0), tree, geometry.index)
    return links


def _sharing_vertices(shapes: Array, rook: bool) -> Matrix:
    """Link shapes that have a vertex in common, or for rook two vertices in a row."""
    import shapely

    parts, owners = shapely.get_parts(shapes, return_index=True) if rook else (shapes, None)
    points, part = shapely.get_coordinates(parts, return_index=True)
    keys = pd.factorize((points + 0.0).view(complex).ravel(), use_na_sentinel=False)[0]
    if owners is not None:
        is_edge, ends = part[1:] == part[:-1], (keys[1:], keys[:-1])
        keys = pd.factorize((np.minimum(*ends) * len(keys) + np.maximum(*ends))[is_edge])[0]
        part = owners[part[1:][is_edge]]
    size = len(shapes), keys.max(initial=0) + 1
    has = sparse.csr_array((np.ones(len(keys), bool), (part, keys)), shape=size)
    return (has @ has.T) > sparse.eye_array(len(shapes), dtype=bool, format="csr")


def _across_date_line(
    shapes: Array, bounds: Array, turn: float | None, reach: float
) -> tuple[Array, Array]:
    """Add a copy of each shape on the map's eastern edge beyond its western, with its owner."""
    import shapely

    owners = np.arange(len(shapes))
    if turn is None:
        return shapes, owners
    eastern = np.flatnonzero(bounds[:, 2] - turn + reach >= bounds[:, 0].min())
    copies = shapely.transform(shapes[eastern], lambda xy: xy - (turn, 0))
    return np.r_[shapes, copies], np.r_[owners, eastern]


@contextmanager
def _prepared(shapes: Array) -> Iterator[None]:
    """Index the shapes' borders for a while. They are the user's, and are left as they were."""
    import shapely

    fresh = shapes[~shapely.is_prepared(shapes)]
    shapely.prepare(fresh)
    try:
        yield
    finally:
        shapely.destroy_prepared(fresh)


def _share_border(shapes: Array, i: Array, j: Array, reach: float) -> Array:
    """Say which shapes that meet do so along more than a corner."""
    import shapely

    used, shapes = np.unique(np.r_[i, j]), shapes.copy()
    broken = used[~shapely.is_valid(shapes[used])]
    shapes[broken] = shapely.buffer(shapely.make_valid(shapes[broken]), 0)
    a, b = shapes[i], shapes[j]
    found = shapely.length(shapely.intersection(a, b)) > 0
    # Drawn together, borders that run side by side coincide, and corners still meet in a point.
    a = shapely.snap(shapely.boundary(a[~found]), b[~found], reach)
    b = shapely.snap(shapely.boundary(b[~found]), a, reach)
    found[~found] = shapely.length(shapely.intersection(a, b)) > 2 * reach
    return found


def _check_gaps(islands: Array, tree: Any, ids: pd.Index) -> None:
    """Tell a true island from a shape that misses its neighbour by a hair."""
    import shapely

    if not 0 < len(islands) < len(ids):
        return
    shapes = tree.geometries[islands]
    (found, _), gaps = tree.query_nearest(
        shapes, exclusive=True, all_matches=False, return_distance=True
    )
    is_close = gaps < 1e-3 * np.sqrt(shapely.area(shapes[found]))
    if is_close.any():
        close = ids[islands[found[is_close]]]
        enough = 2 * gaps[is_close].max()
        warn(
            f"Some polygons touch no other, but miss one by a hair: {listing(close, len(close))}. "
            f"If the borders were digitised with gaps, pass tolerance={enough:.2g}."
        )
