"""Where the units stand, on a plane or on the sphere, and how far apart they are."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..inputs.decay import EARTH, along_sphere
from ..inputs.frames import as_pandas, is_numbers
from ..inputs.options import choice
from ..inputs.rows.labels import require_unique
from ..operators.matrices import Array
from ..operators.resources import require_memory

_EAST = re.compile(r"(.*[\W_])?(lon|long|lng|longitude)([\W_].*)?", re.IGNORECASE)
_NORTH = re.compile(r"(.*[\W_])?(lat|latitude)([\W_].*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Space:
    """On the sphere the points have three coordinates, and distances are along great circles."""

    points: Array
    ids: pd.Index | None
    is_sphere: bool = False
    unit: str = ""  # of distances, if it is known

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def _along(self, chords: Array) -> Array:
        return along_sphere(chords) if self.is_sphere else chords

    def nearest(self, count: int) -> tuple[Array, Array]:
        """Return each unit's nearest others, and their distances."""
        n = len(self)
        if count >= n:
            raise InputError(f"k must be below the number of units ({n:,}); got {count:,}.")
        require_memory(70.0 * n * count, f"The {n * count:,} links", "Lower k.")
        chords, found = self._tree.query(self.points, count + 1, workers=-1)
        # Among coincident points a unit need not come first in its own list, or be in it at all.
        is_other = found != np.arange(n)[:, None]
        is_other[is_other.all(axis=1), -1] = False
        return found[is_other].reshape(n, count), self._along(chords[is_other]).reshape(n, count)

    def pairs(self, reach: float, what: str, remedy: str) -> tuple[Array, Array, Array]:
        """Return each pair of units within reach, once, and their distance."""
        chord = 2 * EARTH * np.sin(min(reach / EARTH, np.pi) / 2) if self.is_sphere else reach
        require_memory(80.0 * self._tree.count_neighbors(self._tree, chord), what, remedy)
        i, j = self._tree.query_pairs(chord * (1 + 1e-12), output_type="ndarray").T
        distances = self._along(np.linalg.norm(self.points[i] - self.points[j], axis=1))
        return i, j, np.minimum(distances, reach)


def shapes_of(data: Any) -> Any:
    geometry = data.geometry
    if not hasattr(geometry, "crs"):
        raise InputError(
            "data has a column named geometry, but is not a GeoDataFrame. Make it one with "
            "geopandas.GeoDataFrame(data, crs=...)."
        )
    require_unique(geometry.index, "the frame's index")
    if len(absent := geometry.index[geometry.isna() | geometry.is_empty]):
        raise InputError(f"Rows have no geometry: {listing(absent, len(absent))}. Drop them first.")
    return geometry


def full_turn(crs: Any) -> float | None:
    """Return a circle in the CRS's unit, as 360 degrees or 400 grads, if it measures in angles."""
    if crs is None or not crs.is_geographic:
        return None
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 9)


def read_space(data: Any, unit: str | None, keeps_angles: bool = False) -> Space:
    """With ``keeps_angles``, longitude and latitude are a plane unless a unit is given."""
    if unit is not None:
        choice("unit", unit, ("km",))
    if hasattr(data, "geometry"):
        return _from_shapes(shapes_of(data), unit is not None, keeps_angles)
    return _from_table(as_pandas(data), unit is not None)


def _from_shapes(geometry: Any, is_km: bool, keeps_angles: bool) -> Space:
    crs, ids = geometry.crs, geometry.index
    if (turn := full_turn(crs)) is not None:
        if is_km or not keeps_angles:
            return _on_sphere(_centres(geometry, turn) * (360 / turn), ids)
        warn(
            "The coordinates are in degrees, and so are the thresholds, which distorts distances. "
            'Give the thresholds in kilometres, and pass unit="km".'
        )
    points = _centres(geometry, None)
    if not is_km:
        return Space(points, ids, unit="" if crs is None else crs.axis_info[0].unit_name)
    if crs is None:
        raise InputError(
            'unit="km" needs to know what the coordinates measure, but the frame has no CRS. For '
            "longitude and latitude, pass data.set_crs(4326)."
        )
    if crs.is_projected:
        _check_scale(points, crs)
    return Space(points * (crs.axis_info[0].unit_conversion_factor / 1000), ids, unit="km")


def _centres(geometry: Any, turn: float | None) -> Array:
    import shapely

    shapes = geometry.to_numpy()
    if turn is not None:  # a shape that is cut at the date line is put together first
        west, _, east, _ = shapely.bounds(shapes).T
        shapes = shapes.copy()
        for row in np.flatnonzero(east - west > turn / 2):
            xy = shapely.get_coordinates(shapes[row])
            around = np.unique(xy[:, 0] % turn)
            gaps = np.diff(around, prepend=around[-1] - turn)
            if gaps.max() > turn / 2:
                start = around[gaps.argmax()]
                xy[:, 0] = start + (xy[:, 0] % turn - start) % turn
                shapes[row] = shapely.set_coordinates(shapely.force_2d(shapes[row]), xy)
    points = shapely.get_coordinates(shapely.centroid(shapes))
    if len(points) < len(shapes) or not np.isfinite(points).all():
        bad = geometry.index[~np.isfinite(shapely.bounds(shapes)).all(axis=1)]
        raise InputError(
            f"Rows have missing or infinite coordinates: {listing(bad, len(bad))}. Drop them first."
        )
    return points


def _check_scale(points: Array, crs: Any) -> None:
    """A kilometre of a web map is half a kilometre in Oslo."""
    import pyproj

    some = points[:: max(len(points) // 200, 1)]
    step = 100 / crs.axis_info[0].unit_conversion_factor
    to_globe = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    degrees = 360 / (full_turn(crs.geodetic_crs) or 360)
    start, *ends = (
        degrees * np.array(to_globe(*(some + move).T)) for move in ((0, 0), (step, 0), (0, step))
    )
    metres = np.array([crs.get_geod().inv(*start, *end)[2] for end in ends])
    errors = np.abs(100 / metres[np.isfinite(metres) & (metres > 0)] - 1)
    if len(errors) and (error := np.quantile(errors, 0.75)) > 0.05:
        warn(
            f"The frame's projection is out by about {error:.0%} in its distances here. For true "
            "kilometres, pass data.to_crs(4326)."
        )


def _on_sphere(degrees: Array, ids: pd.Index | None) -> Space:
    if np.abs(degrees[:, 1]).max(initial=0) > 90 + 1e-9:
        raise InputError(
            "The coordinates are said to be in degrees, but have latitudes beyond 90. Give the "
            "frame its true CRS, and put longitude before latitude."
        )
    east, north = np.radians(degrees.T)
    axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return Space(EARTH * np.column_stack(axes), ids, True, "km")


def _from_table(data: Any, is_km: bool) -> Space:
    is_frame = isinstance(data, pd.DataFrame)
    names = [str(name) for name in data.columns] if is_frame else []
    found = [[j for j, n in enumerate(names) if axis.fullmatch(n)] for axis in (_EAST, _NORTH)]
    angles = [columns[0] for columns in found] if all(len(c) == 1 for c in found) else None
    if is_km:
        if angles is None:
            raise InputError(
                'unit="km" needs to know what the coordinates measure. Pass a GeoDataFrame with '
                "a CRS, or a frame with the columns lon and lat."
            )
        data = data.iloc[:, angles]
    is_numeric = is_frame and all(is_numbers(column) for _, column in data.items())
    points = data.to_numpy(dtype=float, na_value=np.nan) if is_numeric else np.asarray(data)
    if points.ndim != 2 or points.dtype.kind not in "iuf" or not np.isfinite(points).all():
        raise InputError(
            "data must be a GeoDataFrame, or finite coordinates with a row for each unit."
        )
    is_square = points.shape[0] == points.shape[1] > 3
    if is_square and not points.diagonal().any() and np.allclose(points, points.T):
        raise InputError(
            "data is a table of distances, and not of coordinates. For inverse distances, pass it "
            'as a frame to weights.read(table, values="inverse"); for a band, to '
            "weights.normalize((table > 0) & (table <= cutoff))."
        )
    ids, points = data.index if is_frame else None, points.astype(float)
    if ids is not None:
        require_unique(ids, "the frame's index")
    if is_km:
        return _on_sphere(points, ids)
    if angles is not None and np.abs(points[:, angles]).max(initial=0) <= 360:
        east, north = (names[j] for j in angles)
        warn(
            f"Columns {east!r} and {north!r} look like degrees, but were taken for a plane, which "
            'distorts distances. Pass unit="km" to measure kilometres on the sphere.'
        )
    if strays := _strays(points, names, angles):
        warn(
            f"All {points.shape[1]} columns were taken for coordinates, even {listing(strays)}. "
            "Pass the coordinates alone, with any ids as the index."
        )
    return Space(points, ids)


def _strays(points: Array, names: list[str], angles: list[int] | None) -> list[str]:
    """Name the columns beside a pair of axes, and those that hold ids."""
    if points.shape[1] < 3:
        return []
    lower = [name.lower() for name in names]
    axes = angles or [j for j, name in enumerate(lower) if name in ("x", "y", "z")]
    strays = []
    for j, column in enumerate(points.T):
        is_key = not (column % 1).any() and len(np.unique(column)) == len(column) > 10
        if j not in axes and (len(axes) >= 2 or is_key):
            strays.append(repr(names[j]) if names else f"column {j}")
    return strays
