"""Input that comes after a fit: changed columns, further weights, or new units."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..operators.matrices import Array, Matrix, neighbour_counts, row_sums
from ..operators.ordering import select
from .arguments import Arguments
from .case_weights import as_weights
from .curves import at_fitted_rate
from .formula.recipe import Recipe
from .frames import as_pandas
from .labelling import RawSlope, read_factors
from .options import Options
from .rows.evidence import clearly_best, shared_links
from .rows.labels import locate, match
from .rows.layout import long, per_row
from .rows.order_checks import Clues
from .rows.roster import OtherRowsError
from .rows.subsets import Rows
from .rows.wide import lengthen
from .sample import Sample, read_sample
from .source import read_source
from .stacking import stack
from .variables import Table, column_name, missing_rows, read_table, share_rows
from .weight_checks import check_weights, without_own_weight
from .weights import Atlas, Weights, is_standardised, map_matrices, read_weights, split, subset


@dataclass(frozen=True)
class NewRows:
    """Regressors and the labels of absorbed effects, for some rows."""

    values: dict[str, Array]  # "x" and "yend", where given
    absorbed: dict[str, pd.Index]
    labels: pd.Index | None
    count: int
    slopes: dict[str, RawSlope] = field(default_factory=dict)


class NewData:
    """What was passed to ``predict``."""

    def __init__(
        self,
        sample: Sample,
        recipe: Recipe | None,
        x: Any,
        yend: Any,
        absorb: Any,
        align: str,
        regimes: Any = None,
        case_weights: Any = None,
    ) -> None:
        self._columns = {"regimes": regimes, "case_weights": case_weights}
        for name in (n for n, own in self._columns.items() if own is not None):
            if getattr(sample, name) is None:
                raise InputError(f"The model was fitted without {name}; leave it out.")
        self.sample, self.align, self._absorb = sample, align, absorb
        self.given = {
            r: as_pandas(data) for r, data in (("x", x), ("yend", yend)) if data is not None
        }
        self._recipe = recipe if isinstance(self.given.get("x"), pd.DataFrame) else None
        if absorb is not None and sample.slopes:
            raise InputError(
                "With absorbed slopes, give the groups as columns of x, and leave out absorb."
            )

    @property
    def lead(self) -> Any:
        return next(iter(self.given.values()), None)

    def _table(self, role: str) -> Table:
        """Read the fitted columns of ``role``: by name from a frame, else by position."""
        data, sample = self.given[role], self.sample
        names, roster = sample.names[role], sample.roster
        labels = {column_name(c): c for c in data.columns} if isinstance(data, pd.DataFrame) else {}
        wanted = [n for n in (sample.columns.get(role), names) if n and set(n) <= labels.keys()]
        if labels and not names:
            return Table(np.zeros((len(data), 0)), [], data.index)
        table = read_table(data[[labels[name] for name in wanted[0]]] if wanted else data, role)
        own, periods = sample.columns.get(role, table.names), len(roster.periods)
        is_known = bool(wanted) or not table.is_named or table.names in (own, names)
        if periods > 1 and len(table.names) == periods * len(names) > 0:
            rows = match(
                table.index, roster.units[roster.listed], "auto", (role, "the fitted data")
            )
            values = table.values if rows is None else table.values[rows]
            table = lengthen(Table(values, table.names, None, table.is_named), periods, role)
        if len(table.names) != len(names) or not is_known:
            raise InputError(
                f"{role} needs the columns {listing(own)}; got {listing(table.names)}."
            )
        return table

    def _labels(self, rows: Array | slice) -> dict[str, pd.Index]:
        """Return the absorbed labels: the argument, or else columns of x under the fitted names."""
        names, x = [factor.name for factor in self.sample.absorbed], self.given.get("x")
        if self._absorb is None:
            own = x.items() if isinstance(x, pd.DataFrame) else ()
            return {str(n): pd.Index(column)[rows] for n, column in own if str(n) in names}
        index = getattr(self.lead, "index", None) if hasattr(self.lead, "iloc") else None
        length = len(self.sample.roster.index if self.lead is None else self.lead)
        found = read_factors(self._absorb, "absorb", Rows(index, length), length)
        if len(found) != len(names):
            raise InputError(f"absorb needs the fitted effects ({listing(names) or 'none'}).")
        columns = found if set(found) == set(names) else dict(zip(names, found.values()))
        return {name: column[rows] for name, column in columns.items()}

    def _column(self, role: str, name: str) -> pd.Index | None:
        """Return the regimes or the case weights: the argument, or else a column of x."""
        given, x = self._columns[role], self.given.get("x")
        if given is None:
            own = x.items() if isinstance(x, pd.DataFrame) else ()
            return next((pd.Index(column) for n, column in own if str(n) == name), None)
        index = getattr(self.lead, "index", None) if hasattr(self.lead, "iloc") else None
        length = len(self.sample.roster.index if self.lead is None else self.lead)
        return per_row(given, role, index, length, may_lack=True)

    def regimes(self) -> Array | None:
        """Return the regime of each new row, as its place among the fitted ones."""
        if (fitted := self.sample.regimes) is None:
            return None
        if (labels := self._column("regimes", fitted.name)) is None:
            raise InputError(
                f"The new rows need their {fitted.name!r}: as a column of x, or as regimes=."
            )
        if len(unknown := labels[(codes := locate(labels, fitted.labels)) < 0].unique()):
            raise InputError(
                f"The new rows have the regimes {listing(map(repr, unknown))}, but the model was "
                f"fitted to {listing(map(repr, fitted.labels))}."
            )
        return codes

    def case_weights(self, labels: pd.Index) -> Array:
        name = self.sample.name_case_weights
        if (column := self._column("case_weights", name)) is None:
            raise InputError(
                f'For "blup" the new rows need their {name!r}: as a column of x, or as '
                "case_weights=."
            )
        return as_weights(column, labels)

    def _require_fitted_regimes(self, rows: Array) -> None:
        fitted = self.sample.regimes
        labels = None if fitted is None else self._column("regimes", fitted.name)
        if fitted is None or labels is None:
            return
        if count := int((locate(labels[rows], fitted.labels) != fitted.codes).sum()):
            raise OtherRowsError(
                f"{count:,} rows have another {fitted.name!r} than in the fit, but fitted rows "
                "keep their regimes. Give them the fitted ones, or leave that column out."
            )

    def _evaluate(
        self, rows: Array | slice, fitted: Array | None
    ) -> tuple[dict[str, Array], dict[str, pd.Index], dict[str, RawSlope]]:
        """Apply the formula to some rows of x."""
        recipe, x, roster = self._recipe, self.given["x"], self.sample.roster
        assert recipe is not None
        roles = ["x", *["yend"] * ("yend" not in self.given)]
        columns = {*map(str, x.columns), *x.index.names}
        if columns & set(recipe.sources(recipe.pieces_of("slopes"))):
            roles += ["absorb", "slopes"]
        elif self._absorb is None and columns >= set(recipe.sources(recipe.pieces_of("absorb"))):
            roles.append("absorb")
        places = None
        if fitted is not None:
            places = np.zeros(len(x), int)
            places[rows] = fitted
        frame = recipe.prepare(x, roster.keys_of(x), roles, places).iloc[rows]
        found = recipe.apply(frame, roles, fitted)
        absorbed, slopes = found.pop("absorb", {}), found.pop("slopes", {})
        for name in (name for name, slope in slopes.items() if np.isnan(slope.values).any()):
            raise InputError(f"Missing values in {name!r}. Fill them first.")
        return {role: table.to_numpy() for role, table in found.items()}, absorbed, slopes

    def changed(self) -> tuple[NewRows, Array]:
        """Read new values for the fitted rows, in our order. Also return each one's place in the
        result, whose labels are those of the new data."""
        roster = self.sample.roster
        values: dict[str, Array] = {}
        absorbed: dict[str, pd.Index] = {}
        slopes: dict[str, RawSlope] = {}
        places, labels, lead_rows = roster.rows, roster.index, roster.rows
        for role, data in reversed(self.given.items()):
            if role == "x" and self._recipe is not None:
                rows, index = roster.find_rows(data, len(data), role, self.align), data.index
                # In the fitted order, which a term that looks at other rows relies on.
                kept = np.arange(len(rows)) if roster.kept is None else np.flatnonzero(roster.kept)
                found, absorbed, slopes = self._evaluate(roster.to_rows(rows), kept)
                values |= {name: table[roster.rows] for name, table in found.items()}
                absorbed = {name: column[roster.rows] for name, column in absorbed.items()}
                slopes = {name: slope.take(roster.rows) for name, slope in slopes.items()}
            else:
                table = self._table(role)
                index = table.index
                rows = roster.find_rows(
                    None if index is None else data, len(table.values), role, self.align
                )
                values[role] = table.values[rows]
            lead_rows = rows
            if index is not None:
                places, labels = np.argsort(np.argsort(rows)), index[np.sort(rows)]
        self._require_complete(values)
        self._require_fitted_regimes(lead_rows)
        absorbed |= self._labels(lead_rows)
        return NewRows(values, absorbed, labels, len(places), slopes), places

    def others(self) -> NewRows:
        """Read rows that were not fitted, in their own order."""
        sample, needed = self.sample, [r for r in ("x", "yend") if self.sample.names[r]]
        if not self.given:
            raise InputError("Pass x for the new rows; a frame with no columns names them.")
        tables: dict[str, Table] = {}
        absorbed: dict[str, pd.Index] = {}
        slopes: dict[str, RawSlope] = {}
        if self._recipe is not None:
            found, absorbed, slopes = self._evaluate(slice(None), None)
            tables = {r: Table(v, sample.names[r], self.lead.index) for r, v in found.items()}
        tables |= {role: self._table(role) for role in self.given if role not in tables}
        if missed := [role for role in needed if role not in tables]:
            raise InputError(f"Pass {missed[0]} for the new rows.")
        tables, labels = share_rows(tables, self.align)
        values = {role: table.values for role, table in tables.items()}
        self._require_complete(values)
        count = len(next(iter(values.values())))
        return NewRows(values, absorbed | self._labels(slice(None)), labels, count, slopes)

    def ids(self, labels: pd.Index | None) -> pd.Index | None:
        """Return the new rows' ids: the fit's column of ids if they have it, else their labels."""
        keys = self.sample.roster.keys_of(self.lead)
        return labels if keys is None else per_row(keys[0], "ids", None, len(keys[0]))

    def _require_complete(self, values: dict[str, Array]) -> None:
        missing_rows({r: Table(v, self.sample.names[r], None) for r, v in values.items()}, "refuse")


def _first(arguments: Mapping[str, Weights]) -> Matrix:
    return next(m for weights in arguments.values() for m in weights.matrices)


def read_more_weights(
    sample: Sample, w: Any, align: str = "auto", may_change: bool = False
) -> Weights:
    """Bring further matrices, for all the units or just those kept, to a sample's order.

    With ``may_change`` they may go by period although the sample's own do not.
    """
    atlas, roster = read_weights({"w": w}, align), sample.roster
    is_first = sample.panel is not None and not sample.weights
    places = (_as_a_fit_would if is_first else _beside_fitted)(sample, atlas, align)
    arguments = map_matrices(lambda matrix: subset(matrix, places), atlas.arguments)
    ids = roster.ids
    if sample.is_stacked or (may_change and atlas.changes):
        arguments, ids = stack(arguments, roster.grid >= 0, roster.periods), ids[roster.cells[0]]
    elif atlas.changes:
        raise InputError("The model was fitted to weights that do not change, so w cannot either.")
    return check_weights(arguments, ids)["w"]


def _as_a_fit_would(sample: Sample, atlas: Atlas, align: str) -> Array:
    """Place a panel's units in the first weights that it meets, by the rule of a fit."""
    roster = sample.roster
    units, periods = (roster.to_rows(codes) for codes in roster.cells)
    clues = Clues([roster.to_rows(sample.values[role]) for role in ("y", "x")], None)
    rows = Rows(None, len(units), align, True, clues)
    layout = long(rows, (roster.units[units], pd.Index(periods)), atlas)
    for notice in layout.notices:
        if notice.severity == "warning":
            warn(notice.text)
    own, places = layout.grid.max(axis=1), np.empty(len(roster.units), int)
    places[units[own[own >= 0]]] = np.flatnonzero(own >= 0)
    if (count := atlas.size - len(places)) and atlas.size != len(roster.map_units):
        warn(
            f"{count:,} units of w are not in the model, and were left out: "
            f"{listing(atlas.labels[own < 0], count)}."
        )
    return places


def _beside_fitted(sample: Sample, atlas: Atlas, align: str) -> Array:
    roster = sample.roster
    if atlas.size not in (len(roster.ids), len(roster.map_units)):
        raise InputError(f"w has {atlas.size:,} units, but the model has {len(roster.ids):,}.")
    readings = roster.placements(None if align == "position" else atlas.ids, atlas.size, False)
    best: int | None = 0
    if align == "position":  # the order of the fitted weights
        readings = [
            roster.places
            if atlas.size == len(roster.map_units)
            else np.argsort(np.argsort(roster.places))
        ]
    elif len(readings) > 1 and align == "auto":
        is_comparable = bool(sample.weights) and not sample.is_stacked
        best = (
            clearly_best(_first(sample.weights), atlas.matrices[0], readings)
            if is_comparable
            else None
        )
    if best is None:
        raise InputError(
            "w does not share real ids with the model, and could follow either the order of its "
            "data or that of its weights. Give the data and all the weights the same ids, or pass "
            'align="position" if it follows the fitted weights.'
        )
    return readings[best]


def read_joint(
    new: NewRows, ids: pd.Index | None, weights: Mapping[str, Any], sample: Sample, align: str
) -> tuple[Sample, Array, pd.Index]:
    """Return the old and new units on the larger map, each one's row in it, and the new labels."""
    roster, names = sample.roster, [name for name in sample.weights if name != "gwk"]
    arguments = {name: _like_fitted(weights.get(name), name, sample) for name in names}
    for curve in sample.curves:
        for name, place in curve.uses:
            arguments[name][place] = at_fitted_rate(arguments[name][place], curve)
    atlas = read_weights(arguments, align)
    hollow = {name: without_own_weight(own, name)[0] for name, own in atlas.arguments.items()}
    atlas = replace(atlas, arguments=hollow)  # as any kernel among the fitted weights is
    if atlas.size != len(roster.ids) + new.count:
        raise InputError(
            f"The weights must cover the {len(roster.ids):,} fitted units and the {new.count:,} "
            f"new rows of x; they have {atlas.size:,} units."
        )

    # The old units keep their links to each other, which shows where they are.
    readings, larger = roster.placements(atlas.ids, atlas.size, True), _first(atlas.arguments)
    shares = [shared_links(_first(sample.weights), select(larger, places)) for places in readings]
    if max(shares) < 0.5:
        raise InputError(
            "The fitted units' links are not in the new weights. Build these as the fitted ones "
            "were built, and give the old units the same ids in both or put them first."
        )
    old = readings[int(np.argmax(shares))]
    for name in names:
        pairs = zip(sample.weights[name].matrices, atlas.arguments[name].matrices)
        for title, pair in zip(sample.weights[name].titles(name), pairs):
            _require_alike(*pair, title)
    free = np.delete(np.arange(atlas.size), old)
    places = roster.new_places(ids, free, atlas.ids, atlas.size, align)

    data = {role: np.zeros((atlas.size, len(sample.names[role]))) for role in ("y", "x", "yend")}
    for role, values in data.items():
        values[old], values[places] = sample.values[role], new.values.get(role, 0)
    aligned = {name: list(weights.matrices) for name, weights in atlas.arguments.items()}
    given, options = (
        Arguments(data["y"], data["x"], aligned, data["yend"]),
        Options(align="position"),
    )
    joint = read_sample(read_source(given, options), given, options)
    labels = atlas.labels[places] if new.labels is None else new.labels
    return joint, np.argsort(joint.roster.places)[np.r_[old, places]], labels


def _require_alike(fitted: Matrix, larger: Matrix, title: str) -> None:
    """The coefficients hold only for weights that are built and scaled as the fitted ones."""
    if is_standardised(fitted) and not is_standardised(larger):
        raise InputError(
            f"The fitted {title} was row-standardised, but the new one is not. Standardise it, "
            'as with weights.normalize(w, "row").'
        )
    growth = larger.shape[0] / fitted.shape[0]
    for what, measure in (("neighbours", neighbour_counts), ("row sums", row_sums)):
        old, new = (np.abs(measure(matrix)).mean() for matrix in (fitted, larger))
        if not old / 1.4 <= new <= 1.4 * growth * old:
            warn(
                f"The {what} of {title} average {new:.3g}, against {old:.3g} in the fit. The "
                "coefficients hold only for weights that are built as the fitted ones were."
            )
            return


def _like_fitted(argument: Any, name: str, sample: Sample) -> Any:
    """Check that new weights have the fitted ones' structure, and put a dict in its order."""
    fitted = sample.weights[name]
    items, keys = split(argument)
    if isinstance(argument, Mapping) and set(keys or ()) == set(fitted.keys or ()):
        return [dict(zip(keys or (), items))[key] for key in fitted.keys or ()]
    if argument is None or isinstance(argument, Mapping) or len(items) != len(fitted):
        raise InputError(
            f"New units need {name} with the same matrices as in the fit "
            f"({listing(fitted.titles(name))}), each covering old and new units."
        )
    return items
