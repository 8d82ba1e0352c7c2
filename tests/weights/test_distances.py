"""Distances on the sphere and in kilometres, against the haversine formula."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from helpers import close, names, points
from scipy.spatial import distance
from shapely import MultiPolygon, box

from spreg_higher import InputError, SpregHigherWarning, weights

N = 80
OTHERS = ~np.eye(N, dtype=bool)
# From Kamchatka to Alaska, where a degree east is half a degree north.
EAST, NORTH = ((points(N) * [50, 12] + [160, 54] + [180, 0]) % [360, 360] - [180, 0]).T


def haversine(east, north):
    east, north = np.radians(east), np.radians(north)
    across = np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin((north[:, None] - north) / 2) ** 2 + across))


KM = haversine(EAST, NORTH)
RANKS = KM.argsort(axis=1).argsort(axis=1)
PLACES = geopandas.GeoSeries.from_xy(EAST, NORTH, crs=4326).set_axis(names(N))
TABLE = pd.DataFrame({"Latitude": NORTH, "code": range(N), "lon": EAST}, names(N))
GRADS = geopandas.GeoSeries.from_xy(EAST / 0.9, NORTH / 0.9, crs=4807).set_axis(names(N))


def dense(graph):
    return graph.sparse.toarray()


@pytest.mark.parametrize(
    ("data", "unit"),
    [(PLACES, None), (PLACES, "km"), (GRADS, None), (TABLE, "km"), (PLACES.translate(360), None)],
)
def test_every_builder_measures_on_the_sphere(data, unit):
    assert EAST.min() < 0 < EAST.max()
    near, far = weights.knn_bands(data, [3, 7], unit=unit, transform=None)
    assert near.unique_ids.equals(names(N))
    close(dense(near) + 2 * dense(far), OTHERS * (2 * (RANKS <= 7) - (RANKS <= 3)))
    near, far = weights.distance_bands(data, [200, 450], unit="km", transform=None)
    close(dense(near) + 2 * dense(far), OTHERS * (2 * (KM <= 450) - (KM <= 200)))
    close(dense(weights.kernel(data, 400, unit=unit)), np.maximum(1 - KM / 400, 0))
    w = weights.decay(data, rate=0.01, unit=unit, transform=None)
    close(dense(w), OTHERS * np.exp(-0.01 * KM))


def test_thresholds_without_a_unit_stay_degrees():
    with pytest.warns(SpregHigherWarning, match='degrees, and so are the thresholds.*unit="km"'):
        (band,) = weights.distance_bands(PLACES, [3], transform=None)
    close(dense(band), OTHERS * (distance.squareform(distance.pdist(np.c_[EAST, NORTH])) <= 3))


def test_a_shape_that_is_cut_at_the_date_line():
    cut = MultiPolygon([box(178, -17, 180, -16), box(-180, -17, -179, -16)])
    shapes = geopandas.GeoSeries([cut, box(-178, -17, -177, -16), box(0, -17, 1, -16)], crs=4326)
    before = shapes.to_wkb()
    gaps = haversine(np.array([179.5, -177.5, 0.5]), np.full(3, -16.5))
    close(dense(weights.kernel(shapes, 900)), np.maximum(1 - gaps / 900, 0))
    assert shapes.to_wkb().equals(before)


def test_kilometres_are_converted_from_feet():
    metres = 30_000 * points(N) + [300_000, 50_000]
    feet = geopandas.GeoSeries.from_xy(*(metres * 3937 / 1200).T, crs=2263)
    gaps = distance.squareform(distance.pdist(metres)) / 1000
    close(
        dense(weights.distance_bands(feet, [6], unit="km", transform=None)[0]), OTHERS * (gaps <= 6)
    )
    close(dense(weights.kernel(feet, 6, unit="km")), np.maximum(1 - gaps / 6, 0))


def test_a_projection_that_stretches_distances():
    with pytest.warns(
        SpregHigherWarning, match=r"projection is out by about 1\d\d%.*to_crs\(4326\)"
    ):
        weights.distance_bands(PLACES.to_crs(3857), [450], unit="km")
    (band,) = weights.distance_bands(PLACES.to_crs(3857).to_crs(4326), [450], unit="km")
    close(dense(band) > 0, OTHERS * (KM <= 450))


def test_plain_tables():
    with pytest.warns(
        SpregHigherWarning, match="""'lon' and 'Latitude' look like degrees.*"km\""""
    ):
        weights.knn_bands(TABLE[["lon", "Latitude"]], [3])
    flat = pd.DataFrame(points(N), columns=["a", "b"]).assign(code=range(N))
    for table in (flat, flat.to_numpy(), flat.set_axis(["x", "y", "price"], axis=1) / 7):
        with pytest.warns(SpregHigherWarning, match="All 3 columns were taken for coordinates"):
            weights.knn_bands(table, [3])
    close(
        dense(weights.knn_bands(flat.set_index("code"), [3])[0]),
        dense(weights.knn_bands(points(N), [3])[0]),
    )
    weights.knn_bands(flat.set_axis(list("xyz"), axis=1), [3])  # and no warning


def test_kilometres_need_a_crs():
    bare = PLACES.set_crs(None, allow_override=True)
    with pytest.raises(InputError, match=r"data.set_crs\(4326\)"):
        weights.kernel(bare, 400, unit="km")
    assert weights.kernel(bare.set_crs(4326), 400, unit="km") == weights.kernel(PLACES, 400)
    with pytest.raises(InputError, match="a frame with the columns lon and lat"):
        weights.kernel(points(N), 400, unit="km")


@pytest.mark.parametrize(("k", "cutoff"), [(None, None), (6, None), (None, 300), (6, 300)])
@pytest.mark.parametrize(
    ("form", "rate", "weigh"),
    [("exponential", 0.004, lambda d: np.exp(-0.004 * d)), ("power", 2, lambda d: d**-2.0)],
)
def test_decay(k, cutoff, form, rate, weigh):
    expected = OTHERS * ((k or N) >= RANKS) * ((cutoff or 1e9) >= KM) * weigh(KM + np.eye(N))
    sums = np.where(expected.any(axis=1), expected.sum(axis=1), 1)[:, None]
    radius = np.abs(np.linalg.eigvals(expected)).max()
    for transform, divisor in ((None, 1), ("row", sums), ("spectral", radius)):
        w = weights.decay(PLACES, k=k, cutoff=cutoff, form=form, rate=rate, transform=transform)
        close(dense(w), expected / divisor)


def test_a_remote_unit_keeps_its_neighbours():
    w = dense(weights.decay([[0, 0], [1, 0], [2, 0], [2000, 0]], rate=1))
    close(w[3], np.r_[np.exp([-2, -1, 0]), 0] / np.exp([-2, -1, 0]).sum())


def test_a_rate_per_kilometre_on_a_map_in_metres():
    metres = geopandas.GeoSeries.from_xy(*(50_000 * points(N) + [5e5, 5e6]).T, crs=32632)
    with pytest.warns(SpregHigherWarning, match='that neighbour alone counts.*unit="km"'):
        weights.decay(metres, rate=0.1)
    close(
        dense(weights.decay(metres, rate=0.1, unit="km")), dense(weights.decay(metres, rate=1e-4))
    )


def test_a_power_of_no_distance():
    twins = geopandas.GeoSeries.from_xy([180, 5, -180], [10, 10, 10], crs=4326).set_axis(
        list("abc")
    )
    with pytest.raises(InputError, match=r'at one place: \(a, c\).*form="exponential"'):
        weights.decay(twins, form="power", rate=1)
    close(weights.decay(twins, rate=1e-4, transform=None).sparse[0, 2], 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": -1}, "rate must be a number"),
        ({"rate": 1, "form": "gaussian"}, "form must be one of"),
        ({"rate": 1, "unit": "miles"}, "unit must be one of 'km'"),
        ({"rate": 1, "cutoff": 1e-6}, "No two units are within"),
        ({"rate": 1, "k": N}, "below the number of units"),
    ],
)
def test_bad_decay(options, message):
    with pytest.raises(InputError, match=message):
        weights.decay(PLACES, **options)


def test_a_table_of_distances_is_not_coordinates():
    table = pd.DataFrame(KM, names(N), names(N))
    with pytest.raises(InputError, match="a table of distances, and not of coordinates"):
        weights.knn_bands(table, [4])
    inverse = weights.decay(PLACES, form="power", rate=1)
    close(dense(weights.read(table, values="inverse")), dense(inverse))
    (band,) = weights.distance_bands(PLACES, [450], unit="km")
    close(dense(weights.normalize((table > 0) & (table <= 450))), dense(band))
