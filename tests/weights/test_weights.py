import geopandas
import libpysal
import numpy as np
import pytest
from helpers import close, example, names, points
from libpysal.graph import Graph
from scipy.spatial import distance
from shapely import box

from spreg_higher import InputError, weights


def as_frame(coordinates, **options):
    return geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*coordinates.T), **options)


@pytest.mark.parametrize("rook", [False, True])
def test_rings_are_libpysals_higher_orders(rook):
    frame = example("columbus.shp").set_axis(names(49))
    first = Graph.build_contiguity(frame, rook=rook).to_W()
    rings = weights.contiguity_rings(frame, 3, rook=rook)
    for order, ring in enumerate(rings, 1):
        expected = libpysal.weights.higher_order(first, order).neighbors
        assert {i: set(j) for i, j in ring.neighbors.items()} == {
            i: set(j) for i, j in expected.items()
        }
        assert ring.unique_ids.equals(frame.index)
        close(ring.lag(np.ones(49)), np.ones(49))
    assert weights.contiguity_rings(first, 3)[2].n_edges == rings[2].n_edges


def test_an_island_stays_in_every_ring():
    frame = geopandas.GeoSeries([box(x, 0, x + 1, 1) for x in (0, 9, 1, 2)], list("adbc"))
    first, second = weights.contiguity_rings(frame, 2)
    assert list(first.isolates) == ["d"] and list(second.isolates) == ["d", "b"]
    close(second.sparse.toarray(), [[0, 0, 0, 1], [0] * 4, [0] * 4, [1, 0, 0, 0]])
    with pytest.raises(InputError, match="Band 3 is empty"):
        weights.contiguity_rings(frame, 3)


def test_knn_bands_are_differences_of_libpysals():
    frame = as_frame(points(80), index=names(80))
    near, far = weights.knn_bands(frame, [3, 7], transform=None)
    three, seven = (Graph.build_knn(frame, k).sparse.toarray() for k in (3, 7))
    close(near.sparse.toarray(), three)
    close(far.sparse.toarray(), seven - three)


def test_coincident_points():
    stacked = np.vstack((points(30), np.full((9, 2), 0.5)))
    near, far = (g.sparse.toarray() for g in weights.knn_bands(stacked, [2, 5], transform=None))
    assert (near.sum(1) == 2).all() and (far.sum(1) == 3).all()
    assert (near + far).max() == 1 and not (near + far).diagonal().any()
    assert not (near + far)[30:, :30].any()

    gaps = distance.squareform(distance.pdist(stacked))
    near, far = (
        g.sparse.toarray() for g in weights.distance_bands(stacked, [0.1, 0.3], transform=None)
    )
    close(near, (gaps <= 0.1) & ~np.eye(39, dtype=bool))
    close(far, (gaps > 0.1) & (gaps <= 0.3))


@pytest.mark.parametrize(("rows", "columns"), [(1, 5000), (4, 2500)])
def test_spectral_normalisation_of_a_long_strip(rows, columns):
    radius = 2 * np.cos(np.pi / (rows + 1)) + 2 * np.cos(np.pi / (columns + 1))
    strip = libpysal.weights.lat2SW(rows, columns)
    close(weights.normalize(strip, "spectral").max(), 1 / radius, 1e-9)


@pytest.mark.parametrize("side", [6, 15])
def test_spectral_normalisation(side):
    w = libpysal.weights.lat2W(side, side)
    result = weights.normalize({"rook": w}, "spectral")["rook"]
    close(result.sparse.toarray(), w.full()[0] / (4 * np.cos(np.pi / (side + 1))), 1e-9)
    assert w.transform == "O"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: weights.knn_bands(points(20), [5, 3]), "increasing"),
        (lambda: weights.knn_bands(points(20), [20]), "below the number"),
        (lambda: weights.knn_bands(points(20), [2.5]), "whole number"),
        (lambda: weights.knn_bands(as_frame(points(3), index=[1, 1, 2]), 1), "Duplicate"),
        (
            lambda: weights.knn_bands(geopandas.GeoSeries([box(0, 0, 1, 1), None]), 1),
            "no geometry: 1",
        ),
        (lambda: weights.distance_bands(points(20), [1e-9]), "Band 1 is empty"),
        (lambda: weights.contiguity_rings(as_frame(points(20))), "needs polygons"),
        (lambda: weights.normalize(np.zeros((3, 3)), "spectral"), "no non-zero eigenvalue"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
