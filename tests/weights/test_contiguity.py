"""Polygons are neighbours if they touch, whether or not they share a vertex."""

import geopandas
import numpy as np
import pytest
import shapely
from helpers import example
from libpysal.graph import Graph
from shapely import box

from spreg_higher import InputError, SpregHigherWarning, weights

CORNERS = np.array([(3 * i + j % 3, j) for j in range(7) for i in range(6)])
BRICKS = geopandas.GeoSeries([box(x, y, x + 3, y + 1) for x, y in CORNERS])
ACROSS, UP = np.abs(CORNERS[:, None] - CORNERS).transpose(2, 0, 1)
QUEEN = (ACROSS <= 3) & (UP <= 1) & (ACROSS + UP > 0)
CELLS = geopandas.GeoSeries([box(x, y, x + 1, y + 1) for x in range(5) for y in range(5)])


def links(data, **options):
    return weights.contiguity_rings(data, 1, **options)[0].sparse.toarray() > 0


def libpysals(graph):
    return graph.sparse.toarray() > 0


@pytest.mark.parametrize("rook", [False, True])
@pytest.mark.parametrize("angle", [0, 31])
def test_bricks(rook, angle):
    wall = BRICKS.rotate(angle, (0, 0)).scale(100, 100, origin=(0, 0)).translate(5e5, 4e6)
    assert (links(wall, rook=rook) == QUEEN).all()  # no two bricks meet in a corner alone
    assert links(wall, rook=rook, shared_vertex=True).sum() < QUEEN.sum() / 2


@pytest.mark.parametrize("rook", [False, True])
@pytest.mark.parametrize("angle", [0, 31])
def test_borders_with_gaps(rook, angle):
    cells = CELLS.rotate(angle, (0, 0))
    expected = libpysals(Graph.build_contiguity(cells, rook=rook))
    assert (links(cells, rook=rook) == expected).all()
    shrunk = cells.scale(0.99, 0.99)
    with pytest.raises(InputError, match="pass a tolerance"):
        links(shrunk, rook=rook)
    for tolerance in (0.015, 0.1):
        assert (links(shrunk, rook=rook, tolerance=tolerance) == expected).all()


def test_a_shape_that_misses_by_a_hair_and_a_true_island():
    shapes = geopandas.GeoSeries([box(x, 0, x + 1, 1) for x in (0, 1, 2.0001, 9)], list("abcd"))
    with pytest.warns(SpregHigherWarning, match=r"by a hair: c\..*tolerance=0.0002\."):
        links(shapes)
    assert weights.contiguity_rings(shapes, 1, tolerance=0.0002)[0].isolates.tolist() == ["d"]


@pytest.mark.parametrize("name", ["tokyomet262.shp", "columbus.shp", "sids2.shp", "mexicojoin.shp"])
def test_real_maps(name):
    frame = example(name)
    before = frame.geometry.to_wkb()
    touching = libpysals(Graph.build_fuzzy_contiguity(frame))
    assert (links(frame) == touching).all()
    for rook in (False, True):
        vertices = libpysals(Graph.build_contiguity(frame, rook=rook))
        assert (links(frame, rook=rook, shared_vertex=True) == vertices).all()
        assert (vertices <= links(frame, rook=rook)).all()
        assert (links(frame, rook=rook) <= links(frame, rook=rook, tolerance=1e-6)).all()
    assert (links(frame, rook=True) <= touching).all()
    assert frame.geometry.to_wkb().equals(before)
    assert not shapely.is_prepared(frame.geometry.to_numpy()).any()


def test_tokyo():
    tokyo = example("tokyomet262.shp")
    assert (links(tokyo).sum(), links(tokyo, shared_vertex=True).sum()) == (1336, 946)


@pytest.mark.parametrize("rook", [False, True])
def test_overlaps_enclaves_and_invalid_shapes(rook):
    bow_tie = shapely.Polygon([(10, 1), (12, 3), (12, 1), (10, 3)])
    shapes = geopandas.GeoSeries([box(0, 0, 10, 10), box(4, 4, 5, 5), box(9, 9, 11, 11), bow_tie])
    found = links(shapes, rook=rook)
    assert found[0].tolist() == [False, True, True, True] and found.sum() == 6


@pytest.mark.parametrize("rook", [False, True])
def test_neighbours_across_the_date_line(rook):
    shapes = [box(170, 60, 180, 70), box(-180, 62, -170, 72), box(-170, 60, -160, 70)]
    assert links(geopandas.GeoSeries(shapes, crs=4326), rook=rook)[0, 1]
    assert not links(geopandas.GeoSeries(shapes, crs=3857), rook=rook)[0].any()


def test_a_tolerance_that_cannot_apply():
    for data, options in ((CELLS, {"shared_vertex": True}), (links(CELLS), {})):
        with pytest.raises(InputError, match="tolerance needs polygons"):
            links(data, tolerance=0.1, **options)
    with pytest.raises(InputError, match="tolerance must be a number"):
        links(CELLS, tolerance=-1)
    with pytest.warns(SpregHigherWarning, match="wider than most polygons"):
        links(CELLS, tolerance=10)
