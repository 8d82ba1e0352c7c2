"""The order of a fitted sample, and the place in it of whatever comes later."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, warn
from ...operators.groups import Grouping, Panel
from ...operators.matrices import Array
from .labels import counts, is_identity, locate, match
from .order_checks import id_columns
from .periods import Calendar


class OtherRowsError(InputError):
    """New data do not have the fitted rows."""


@dataclass(frozen=True)
class Roster:
    """Inside, the rows run unit after unit, with the units in the order that computes fastest."""

    grid: Array  # (N, T): the place of each cell among the user's kept rows, or -1
    index: pd.Index  # labels of the kept rows, in the user's order
    kept: Array | None  # mask over the user's rows; None if all were kept
    units: pd.Index  # the data's label for each unit
    ids: pd.Index  # the weights' id for each unit where they have real ones, else the same
    places: Array  # each unit's place in the order of the weights as given
    map_units: pd.Index  # the data's label for every unit of those weights, dropped ones too
    is_labelled: bool  # whether ``units`` are the user's labels, and not made up
    keys: tuple[Any, ...]  # the names of the columns given as ids, or as unit and time
    calendar: Calendar

    @cached_property
    def rows(self) -> Array:
        """The user's row for each of ours."""
        flat = self.grid.ravel()
        return flat if len(flat) == len(self.index) else flat[flat >= 0]

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The unit and the period of each of our rows."""
        units, periods = np.nonzero(self.grid >= 0)
        return units, periods

    @property
    def periods(self) -> pd.Index:
        return self.calendar.periods

    @property
    def listed(self) -> Array:
        """The units in the order in which the user's rows first name them."""
        return np.argsort(np.where(self.grid < 0, len(self.index), self.grid).min(axis=1))

    def panel(self, is_stacked: bool) -> Panel:
        """Return the rows as a panel, for weights with a row for each of them or for each unit."""
        units, periods = map(Grouping, self.cells)
        return Panel(units, periods, self.calendar.steps, 1 if is_stacked else len(self.periods))

    def to_rows(self, values: Array) -> Array:
        """Put values in the user's row order."""
        result = np.empty_like(values)
        result[self.rows] = values
        return result

    def by_unit(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Label one value for each unit, in the user's order."""
        order = self.listed
        return pd.DataFrame({name: v[order] for name, v in columns.items()}, self.units[order])

    def find_units(self, labels: pd.Index) -> Array | None:
        """Return the place of each label among the units."""
        # Exact labels first, so that "5" is a GAL file's id before it is the data's row 5.
        known = [ids for ids in (self.units, self.ids) if ids.is_unique]
        known = known[::-1] if len(self.keys) == 1 else known
        found = [ids.get_indexer(labels) for ids in known] + [locate(labels, ids) for ids in known]
        return next((places for places in found if places.min() >= 0), None)

    def keys_of(self, data: Any) -> list[pd.Index] | None:
        """Return the fit's key columns from new data, or its index if that has two levels."""
        if not isinstance(data, pd.DataFrame | pd.Series):
            return None
        columns = getattr(data, "columns", ())
        if self.keys and all(key in columns or key in data.index.names for key in self.keys):
            return [
                pd.Index(data[key]) if key in columns else data.index.get_level_values(key)
                for key in self.keys
            ]
        if data.index.nlevels != 2 or len(self.periods) == 1:
            return None
        levels = [data.index.get_level_values(level) for level in (0, 1)]
        shares = [np.sum(locate(level.unique(), self.units) >= 0) for level in levels]
        return levels if shares[0] >= shares[1] else levels[::-1]

    def find_rows(self, data: Any, length: int, role: str, align: str) -> Array:
        """Return the row of new data for each of ours: by keys, by the index, or by position."""
        index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
        keys = None if align == "position" else self.keys_of(data)
        if keys is not None and not (data.index.nlevels == 2 and data.index.equals(self.index)):
            return self._by_keys(keys, role)
        rows = np.arange(length)
        if self.kept is not None and length == len(self.kept):  # with the dropped rows
            rows = np.flatnonzero(self.kept)
            if index is not None and index.is_unique and align != "position":
                found = locate(self.index, index)
                rows = found if (found >= 0).all() else rows
        if len(rows) != len(self.index):
            raise OtherRowsError(
                f"{role} has {len(rows):,} rows, but the model was fitted to {len(self.index):,}. "
                + self._other_rows
            )
        if index is not None and align != "position":
            rows = rows[self._by_index(data, index[rows], role, align)]
        return rows[self.rows]

    def _by_keys(self, keys: list[pd.Index], role: str) -> Array:
        unit = locate(keys[0], self.ids if len(keys) == 1 else self.units)
        time = locate(keys[1], self.periods) if len(keys) > 1 else np.zeros(len(unit), int)
        used = np.flatnonzero((unit >= 0) & (time >= 0))
        used = used[self.grid[unit[used], time[used]] >= 0]
        found = np.full(self.grid.shape, -1)
        found[unit[used], time[used]] = used
        if len(used) == len(self.index) and (rows := found[self.grid >= 0]).min() >= 0:
            return rows
        remedy = self._other_rows
        if len(unit) == len(self.index):
            remedy = 'If its rows are in the fitted order, pass align="position". ' + remedy
        raise OtherRowsError(
            f"{role} must have each fitted {'(unit, time)' if len(keys) > 1 else 'id'} once. "
            + remedy
        )

    @property
    def _other_rows(self) -> str:
        return (
            "For some of the fitted rows, predict them all and select from the result."
            + " For new units, also pass weights that cover the old and the new."
            * (len(self.periods) == 1)
        )

    def _by_index(self, data: Any, index: pd.Index, role: str, align: str) -> Array | slice:
        is_cross_section = len(self.periods) == 1
        if is_cross_section and counts(index) and not counts(self.ids) and data.ndim == 2:
            columns = dict(id_columns(data, self.ids)) if len(data) == len(index) else {}
            agrees = any(np.array_equal(rows, self.rows) for rows in columns.values())
            if columns and not agrees and index.is_monotonic_increasing:
                name, *others = map(repr, columns)
                warn(
                    f"{role} was matched by position, but its "
                    + (
                        f"columns {listing([name, *others])} each hold the fitted ids in another "
                        "order. Make the one that the weights use its index, with data.set_index"
                        if others
                        else f"column {name} holds the fitted ids in another order. Pass "
                        f"data.set_index({name})"
                    )
                    + ', or align="position".'
                )
        if index.equals(self.index):
            return slice(None)
        if not counts(index) and (
            counts(self.index) or not index.is_unique or (locate(self.index, index) < 0).any()
        ):
            if (
                is_cross_section
                and index.is_unique
                and ((found := locate(self.ids, index)) >= 0).all()
            ):
                return self.to_rows(found)
            if self.is_labelled:
                raise OtherRowsError(
                    f"The labels of {role} ({listing(index[:3])}, ...) are not those of the fitted "
                    "rows. For new units, also pass weights that cover the old and the new; for "
                    'the fitted rows under other labels, pass align="position".'
                )
        order = match(index, self.index, align, (role, "the fitted data"))
        if order is None and counts(index) and not index.is_monotonic_increasing:
            warn(
                f"{role} was matched by position, but its index is out of order, as after a sort. "
                'Pass it with the fitted labels, or align="position" if the order is right.'
            )
        return slice(None) if order is None else order

    def placements(self, ids: pd.Index | None, size: int, may_lead: bool) -> list[Array]:
        """Return each distinct way in which our units might stand among those of other weights."""
        ids = pd.RangeIndex(size) if ids is None else ids
        readings = [locate(labels, ids) for labels in (self.ids, self.units) if labels.is_unique]
        readings = [places for places in readings if (places >= 0).all()]
        if not counts(ids):
            if readings and not counts(self.ids):  # real ids on both sides settle it
                return readings[:1]
            if not readings and not counts(self.map_units):
                absent = self.ids[locate(self.ids, ids) < 0]
                raise InputError(f"w lacks units of the model: {listing(absent, len(absent))}.")
        if size == len(self.map_units):
            readings.append(self.places)
        if size != len(self.map_units) or may_lead or self.kept is None:
            # Ahead of any others, in the order of the data or of the fitted weights.
            readings += [np.argsort(self.listed), np.argsort(np.argsort(self.places))]
        return list({places.tobytes(): places for places in readings}.values())

    def new_places(
        self, labels: pd.Index | None, free: Array, ids: pd.Index | None, size: int, align: str
    ) -> Array:
        """Return where new rows stand among the ``free`` places of a larger map."""
        known = [pd.RangeIndex(size) if ids is None else ids]
        if size == len(self.map_units):  # the rows that the fit dropped
            known.insert(int(not counts(ids) and not counts(self.map_units)), self.map_units)
        if labels is not None and labels.is_unique and align != "position":
            for names in known:
                if names.is_unique and ((found := locate(labels, names[free])) >= 0).all():
                    return free[found]
        is_last = free[0] == len(self.ids) and (counts(labels) or counts(ids))
        if align == "position" or len(free) == 1 or (align == "auto" and is_last):
            return free
        raise InputError(
            "Index the new rows by their ids in the weights "
            f"({listing(known[-1][free], len(free))}), "
            'or pass align="position" if they are in that order.'
        )

    def find_shapes(self, geometry: Any) -> Array:
        """Return the row of a map for each unit, in the user's order."""
        order, shapes = self.listed, geometry.index
        units = self.units[order]
        if self.keys and self.keys[0] in getattr(geometry, "columns", ()):
            key = pd.Index(geometry[self.keys[0]])
            first = np.flatnonzero(~key.duplicated())
            found = locate(self.ids[order] if len(self.keys) == 1 else units, key[first])
            if (found >= 0).all():
                return first[found]
        if len(self.keys) == 1 and counts(shapes) and not counts(self.ids) and geometry.ndim == 2:
            ways = [rows for _, rows in id_columns(geometry, self.ids)]
            if ways and all(np.array_equal(rows, ways[0]) for rows in ways):
                return ways[0][order]
        for labels in (units, *[self.ids[order]] * (not counts(shapes))):
            if (
                self.is_labelled
                and shapes.is_unique
                and ((found := locate(labels, shapes)) >= 0).all()
            ):
                return found
        if units.equals(shapes) and len(units) == len(self.map_units):
            return np.arange(len(units))
        if counts(shapes) and not counts(self.ids) and geometry.ndim == 2:
            columns = dict(id_columns(geometry, self.map_units))
            ways = [columns[self.units.name]] if self.units.name in columns else [*columns.values()]
            if ways and all(np.array_equal(rows, ways[0]) for rows in ways):
                return ways[0][self.places[order]]
        may_count = not self.is_labelled or counts(shapes) or counts(self.map_units)
        if (
            may_count
            and is_identity(np.argsort(self.places[order]))
            and len(shapes) == len(self.map_units)
        ):
            return np.sort(self.places)
        raise InputError(
            f"geometry must be indexed by the model's units, such as {listing(units[:3])}."
        )
