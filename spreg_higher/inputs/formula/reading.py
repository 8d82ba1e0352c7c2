"""Evaluating a formula on the data that a model is fitted to."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...notices import Notice, warning
from ...operators.matrices import Array, column_norms
from ...operators.resources import require_memory
from ..frames import (
    NotNumbersError,
    blank_row_hint,
    check_factor,
    check_spelling,
    is_text,
    stray_cells,
)
from ..labelling import RawSlope
from ..rows.labels import counts, locate, match
from ..variables import IMPUTE_HINT, empty_period_hint, impute_refusal, missing_error
from .code import Code, Marked, Rewriter, freeze_summaries, functions, unknown_name
from .copies import capture
from .locality import agrees
from .mistakes import compared_with_numbers, odd_terms, split_slopes, varying_slopes
from .outsiders import keep_proof
from .parse import parse
from .recipe import Piece, Recipe, add_lags, kind_of
from .scope import callers_value
from .values import categories, complete_rows, take

_ABSORBED = ("absorb", "slopes")  # the roles that make no columns
MOST_COLUMNS = 5000  # from one term; time grows with their square, and then with their cube


@dataclass(frozen=True)
class Setting:
    """What a formula's meaning depends on, apart from the data."""

    scope: Mapping[str, Any]  # the caller's variables
    missing: str = "raise"
    is_panel: bool = False
    keys: tuple[pd.Index, pd.Index] | None = None  # each row's unit and period
    reserved: Collection[str] = ()  # columns that "." leaves out
    could_impute: bool = False
    constant: bool | None = None  # the option, which overrules the formula
    absorbs_constant: bool = False  # the model's other fixed effects hold one
    has_time_effects: bool = False  # a constant is kept as their mean, if nothing else is one


@dataclass(frozen=True)
class Evaluated:
    tables: dict[str, pd.DataFrame]  # y, x, and any yend and q; NaN in the rows left out
    absorb: dict[str, pd.Series]
    slopes: dict[str, RawSlope]
    has_constant: bool
    recipe: Recipe
    unlagged: Array | None  # rows that lag() leaves empty
    notices: tuple[Notice, ...]


def read_formula(formula: str, data: pd.DataFrame, setting: Setting) -> Evaluated:
    if not len(data):
        raise InputError("The data have no rows.")
    reading = _Reading(data, setting)
    try:
        return reading.evaluate(formula)
    except NotNumbersError as error:
        # Code sees only the rows in use, and the cell at fault may be in another.
        raise reading.stray_error([error.column]) or error from None


class _Reading:
    def __init__(self, data: pd.DataFrame, setting: Setting) -> None:
        self._data, self._setting, self._scope = data, setting, setting.scope
        self._labels = {str(label): label for label in data.columns}
        self._index_names = [name for name in data.index.names if isinstance(name, str)]
        self._variables: dict[str, pd.Series] = {}
        self._recipe = Recipe({})
        self._notices: list[Notice] = []

    def _warn(self, text: str) -> None:
        self._notices.append(warning("formula-term", text))

    def _is_variable(self, name: str) -> bool:
        """Find a column, or one of the caller's that then joins the frame and keeps to its rows."""
        data = self._data
        if name in self._variables:
            return True
        if name in self._labels:
            column = data[self._labels[name]]
            if column.ndim > 1:
                raise InputError(
                    f"The data have {column.shape[1]} columns named {name!r}. Rename one."
                )
        elif name in data.index.names and name not in self._scope:
            column = data.index.get_level_values(name)
        else:
            column = callers_value(name, self._scope, self._labels)
            if not isinstance(column, pd.Series | np.ndarray) or column.shape != (len(data),):
                return False
            if isinstance(column, pd.Series) and not column.index.equals(data.index):
                is_plain = column.index.equals(pd.RangeIndex(len(data))) and not counts(data.index)
                if not is_plain:
                    column = column.iloc[match(column.index, data.index, "ids", (name, "data"))]
            self._recipe.outside.append(name)
        self._variables[name] = pd.Series(getattr(column, "array", column), name=name, copy=True)
        return True

    def _is_code(self, name: str) -> bool:
        """Say whether a bare name is the caller's, or is an attribute such as date.dt.year."""
        head, *rest = name.split(".")
        if not rest:
            return name.isidentifier() and name in self._scope
        return rest[0] in ("dt", "cat") and head in self._labels

    def _piece(self, expr: str, kind: str) -> Piece:
        pieces = self._recipe.pieces
        if expr in pieces:
            return pieces[expr]
        if kind == "lookup" and self._is_variable(expr):
            code = Code("_v", {"_v": expr})
        elif kind == "lookup" and not self._is_code(expr):
            raise unknown_name(expr, expr, self._labels, False)
        else:
            lift = self._lift_lag if self._setting.is_panel else None
            known = [*self._labels, *self._index_names]
            code = Rewriter(expr, self._is_variable, self._scope, known, lift).code
            if (
                not self._setting.is_panel
                and "lag(" in f" {code.text}".replace("_lag(", "")
                and "lag" not in self._scope
            ):
                self._warn(
                    f"In a cross-section, {expr!r} takes the row above, and is no spatial lag. "
                    "For the neighbours' values, pass slx_lags=1."
                )
        pieces[expr] = Piece(expr, code, is_whole=expr.startswith("C("))
        return pieces[expr]

    def _lift_lag(self, inner: str, steps: int) -> str:
        if self._setting.keys is None:
            raise InputError("lag() needs each row's unit and period. Pass unit= and time=.")
        name = f"lag({inner})" if steps == 1 else f"lag({inner}, {steps})"
        self._piece(inner, "python")
        self._recipe.lags[name] = inner, steps
        return name

    def evaluate(self, formula: str) -> Evaluated:
        data, setting, recipe = self._data, self._setting, self._recipe
        free = dict.fromkeys(self._index_names, False) | {
            str(label): str(label) not in setting.reserved and dtype.name != "geometry"
            for label, dtype in data.dtypes.items()
        }

        def variables(expr: str, kind: str) -> list[str]:
            return [] if kind == "literal" else recipe.sources([self._piece(expr, kind)])

        parsed = parse(formula, free, variables)
        recipe.terms, self._notices = parsed.terms, [*self._notices, *parsed.notices]
        for expr, kind in parsed.kinds.items():
            variables(expr, kind)
        split_slopes(recipe, self._variables, self._piece)
        # Absorbed levels hold a constant.
        has_constant = ("1",) in recipe.terms["x"] or bool(recipe.terms.get("absorb"))
        is_held = has_constant or setting.constant or setting.absorbs_constant
        if is_held and ("1",) not in recipe.terms["x"]:
            recipe.terms["x"].insert(0, ("1",))
        for text in varying_slopes(recipe, self._variables, setting.is_panel):
            self._warn(text)
        for piece in recipe.pieces.values():
            self._require_comparable(piece)
        numbers = {p.expr for p in recipe.pieces_of(*(recipe.terms.keys() - _ABSORBED))}
        numbers |= {term[-1] for term in recipe.terms.get("slopes", ())}
        for piece in recipe.pieces_of(*_ABSORBED):
            piece.is_whole |= piece.expr not in numbers
        outside = dict.fromkeys(n for piece in recipe.pieces.values() for n in piece.code.outside)
        names = {name: self._scope[name] for name in outside}
        recipe.scope = {n: capture(v) for n, v in names.items() if v is not functions().get(n)}

        frame, unlagged = pd.DataFrame(self._variables, pd.RangeIndex(len(data)), copy=False), None
        recipe.kinds = {name: kind_of(column) for name, column in self._variables.items()}
        if recipe.lags:
            assert setting.keys is not None
            for inner, _ in recipe.lags.values():
                piece = recipe.pieces[inner]
                if all(name in frame for name in piece.variables):
                    self._prepare(piece, take(frame, complete_rows(frame, [piece])), names)
            recipe.keys = setting.keys
            unlagged, notices = add_lags(recipe, frame, *setting.keys, names)
            self._notices += notices
        recipe.data = frame
        rows = self._usable_rows(frame, unlagged)

        tables, absorb, slopes = {}, {}, {}
        parts = {id(own): take(frame, own) for own in rows.values()}
        values: dict[int, dict[str, Any]] = {key: {} for key in parts}
        for role in recipe.terms:
            own = rows["y" if role == "y" else "x"]
            part, found = parts[id(own)], values[id(own)]
            for piece in recipe.pieces_of(role):
                if piece.expr not in found:
                    found[piece.expr] = self._first_value(piece, part, names, role, own)
                elif role not in _ABSORBED:
                    self._categorise(piece, found[piece.expr], len(part), role, own)
            if role == "absorb":
                absorb = {
                    n: self._spread(pd.Series(v), own)
                    for n, v in recipe.effects(found, len(part)).items()
                }
                continue
            if role == "slopes":
                slopes = {
                    n: RawSlope(group, *(self._spread(pd.Series(v), own) for v in columns))
                    for n, (group, *columns) in recipe.slopes(found, len(part)).items()
                }
                continue
            _require_few_columns(recipe, role, len(part))
            table = recipe.build(role, found, len(part))
            if setting.missing != "drop" and (lacking := table.isna().to_numpy()).any():
                shown = dict.fromkeys(recipe.term_of[n] for n in table.columns[lacking.any(axis=0)])
                count = lacking.any(axis=1).sum()
                hint = " The formula made them, as it would from the log of a negative number."
                raise missing_error(
                    [f"{count:,} rows of {' + '.join(shown)!r}"],
                    hint + impute_refusal(setting.missing),
                )
            tables[role] = self._spread(table, own)
        if tables["y"].shape[1] != 1:
            raise _not_one_column(recipe.terms["y"][0][0])
        for text in odd_terms(recipe, parsed):
            self._warn(text)
        own = rows["x"]
        if setting.constant is False or ("1",) not in recipe.terms["x"]:
            tables |= self._without_constant(tables, values[id(own)], own)
        notes = tuple(self._notices)
        return Evaluated(tables, absorb, slopes, has_constant, recipe, unlagged, notes)

    def _without_constant(
        self, tables: Mapping[str, pd.DataFrame], values: Mapping[str, Any], rows: Array
    ) -> dict[str, pd.DataFrame]:
        """Give a factor its base level back where nothing else in the model stands for it."""
        recipe, setting = self._recipe, self._setting
        changed: dict[str, pd.DataFrame] = {}
        if setting.absorbs_constant or setting.has_time_effects or recipe.terms.get("absorb"):
            return {}
        for role in (role for role in ("x", "yend", "q") if ("1",) in recipe.terms.get(role, ())):
            if role == "q" and "yend" not in changed:  # the instruments are enough as they are
                break
            terms, columns = recipe.terms[role], recipe.columns.pop(role)
            recipe.terms[role] = [term for term in terms if term != ("1",)]
            full = recipe.build(role, values, len(rows))
            beside = [changed.get(own, tables[own]) for own in dict.fromkeys(("x", role))]
            if full.shape[1] > tables[role].shape[1] and not _spans_constant(beside):
                changed[role] = self._spread(full, rows)
            else:
                recipe.terms[role], recipe.columns[role] = terms, columns
        return changed

    def stray_error(self, names: Iterable[str], remedy: str = "") -> InputError | None:
        """Look for stray cells in all the user's rows, since one spoils the rows in use too."""
        for name in self._sources(names):
            column = self._variables[name].set_axis(self._data.index)
            if is_text(column) and (error := stray_cells(column, f"Column {name!r}", remedy)):
                return error
        return None

    def _sources(self, names: Iterable[str]) -> list[str]:
        return [name for name in self._recipe.sources_of(names) if name in self._variables]

    def _require_comparable(self, piece: Piece) -> None:
        names = self._sources(compared_with_numbers(piece))
        texts = [n for n in names if pd.api.types.infer_dtype(self._variables[n]) == "string"]
        remedy = " If it holds categories, compare it with text in quotes."
        if error := self.stray_error(texts, remedy):
            raise error

    def _require_no_stray_cells(self, piece: Piece, column: pd.Series, role: str) -> None:
        """Check the columns whose text a piece hands on as it is."""
        texts = {
            n: own for n in self._sources(piece.variables) if is_text(own := self._variables[n])
        }
        cells = set(column.dropna().unique()) if texts else set()
        names = [name for name, own in texts.items() if cells <= set(own.unique())]
        remedy = "" if role == "y" else f" If it holds categories, write C({piece.expr})."
        if error := self.stray_error(names, remedy):
            raise error

    def _spread(self, values: Any, rows: Array) -> Any:
        if len(rows) < len(self._data):
            values = values.astype(object) if values.ndim == 1 else values
            values = values.set_axis(rows).reindex(range(len(self._data)))
        return values.set_axis(self._data.index)

    def _usable_rows(self, frame: pd.DataFrame, unlagged: Array | None) -> dict[str, Array]:
        """Find the gaps before any transform, since one would make all of ``center(x)`` missing."""
        recipe, setting = self._recipe, self._setting
        roles = [role for role in recipe.terms if role != "y" or setting.missing != "impute"]
        required = list({name: 0 for piece in recipe.pieces_of(*roles) for name in piece.required})
        gaps = frame[required].isna()
        is_complete = ~gaps.any(axis=1).to_numpy()
        gaps = gaps if unlagged is None else gaps[~unlagged]
        if setting.missing != "drop" and gaps.any(axis=None):
            found = {name: count for name, count in gaps.sum().items() if count}
            hint = impute_refusal(setting.missing)
            if set(found) <= set(recipe.sources(recipe.pieces_of("y"))) and setting.could_impute:
                hint = IMPUTE_HINT
            if setting.keys is not None:
                time = setting.keys[1] if unlagged is None else setting.keys[1][~unlagged]
                is_empty = gaps.any(axis=1).groupby(np.asarray(time), sort=False).all()
                hint = empty_period_hint(is_empty.index[is_empty])
            first = self._data.index[gaps.index[gaps.any(axis=1)][0]]
            hint += f" The first is in row {first}.{blank_row_hint(self._data)}"
            raise missing_error([f"{name!r} ({count:,})" for name, count in found.items()], hint)
        if not is_complete.any():
            empty = [repr(name) for name in required if frame[name].isna().all()]
            raise InputError(
                "No row has all the formula's variables."
                + f" Wholly missing: {listing(empty)}." * bool(empty)
            )
        rows = np.flatnonzero(is_complete)
        if setting.missing != "impute":
            return {"y": rows, "x": rows}
        return {"y": complete_rows(frame, recipe.pieces_of("y")), "x": rows}

    def _prepare(self, piece: Piece, frame: pd.DataFrame, names: Mapping[str, Any]) -> None:
        recipe = self._recipe
        freeze_summaries(piece.code, lambda text: recipe.run(piece, frame, names, text))
        if not self._setting.is_panel or piece.code.is_simple:
            return
        self._choose_numbers(piece, frame, names)
        order = np.random.default_rng(0).permutation(len(frame))
        if not agrees(recipe, piece, frame, order, names):
            raise InputError(
                f"{piece.expr!r} depends on the order of the rows, which in a panel would mix the "
                "units. For a unit's own earlier value write lag(x) or lag(x, k), and for a "
                "difference I(x - lag(x)). Make anything else a column of the data."
            )

    def _choose_numbers(self, piece: Piece, frame: pd.DataFrame, names: Mapping[str, Any]) -> Any:
        """Evaluate in floats, unless the piece makes categories or needs integers."""
        recipe = self._recipe
        if piece.is_whole or not any(
            recipe.kinds.get(n) in ("int", "bool") for n in piece.variables
        ):
            return recipe.value(piece, frame, names, "the data")
        try:
            value = recipe.value(piece, frame, names, "the data")
            if not _is_categorical(value):
                return value
        except InputError:
            pass
        piece.is_whole = True
        return recipe.value(piece, frame, names, "the data")

    def _first_value(
        self, piece: Piece, frame: pd.DataFrame, names: Mapping[str, Any], role: str, rows: Array
    ) -> Any:
        self._prepare(piece, frame, names)
        value = self._choose_numbers(piece, frame, names)
        if role not in _ABSORBED:
            self._categorise(piece, value, len(frame), role, rows)
        keep_proof(self._recipe, piece, value, rows)
        return value

    def _categorise(self, piece: Piece, value: Any, length: int, role: str, rows: Array) -> None:
        """Fix a piece's levels if it makes categories, and check that it was meant to."""
        if not _is_categorical(value):
            if getattr(getattr(value, "dtype", None), "name", "") == "geometry":
                raise InputError(f"{piece.expr!r} holds geometries, not numbers.")
            return
        marked = value if isinstance(value, Marked) else None
        labels = categories(marked.values if marked else value, piece.expr, length)
        column = pd.Series(labels.array, self._data.index[rows])
        if marked is None and is_text(column):
            self._require_no_stray_cells(piece, column, role)
        if role == "y":
            error = stray_cells(column, f"Column {piece.expr!r}") if is_text(column) else None
            raise error or _not_one_column(piece.expr)
        if piece.levels is not None:
            return
        if marked is None and is_text(column):
            self._notices += check_factor(column, piece.expr)
        seen = pd.Categorical(labels).remove_unused_categories().categories
        if marked is not None and marked.levels is not None:
            given = pd.Index(list(marked.levels))
            if len(extra := seen[locate(seen, given) < 0]):
                raise InputError(
                    f"{piece.expr!r} leaves out {listing(map(repr, extra))}, which the data have."
                )
            seen = given[locate(given, seen) >= 0]
        if len(seen) < 2 and ("1",) in self._recipe.terms[role]:
            self._warn(f"{piece.expr!r} has a single level, so it adds no column.")
        if len(seen) > 50 and 2 * len(seen) > length:
            raise InputError(
                f"{piece.expr!r} has {len(seen):,} levels in {length:,} rows, so it is a name or a "
                "measurement and no category. Leave it out, or absorb it after '|'."
            )
        if len(seen) > MOST_COLUMNS:
            raise InputError(
                f"{piece.expr!r} has {len(seen):,} levels, and a term may make at most "
                f"{MOST_COLUMNS:,} columns. Absorb it, by writing it after '|'."
            )
        piece.levels = seen
        self._notices += check_spelling(seen, repr(piece.expr))


def _require_few_columns(recipe: Recipe, role: str, rows: int) -> None:
    """Refuse products of factors whose dummies would be too many, before any is made."""
    remedy, total = "Absorb the factors, by writing them after '|'.", 0
    for term in recipe.terms[role]:
        levels = [recipe.pieces[text].levels for text in term if text in recipe.pieces]
        total += (count := math.prod(len(own) for own in levels if own is not None))
        if count > MOST_COLUMNS:
            raise InputError(
                f"{':'.join(term)!r} would make {count:,} columns, and a term may make at most "
                f"{MOST_COLUMNS:,}. {remedy}"
            )
    require_memory(24.0 * rows * total, f"The formula's {total:,} columns", remedy)


def _spans_constant(tables: list[pd.DataFrame]) -> bool:
    """Say whether some columns add up to a constant, as a full set of dummies does."""
    x = np.hstack([table.to_numpy(dtype=float) for table in tables])
    x = x[np.isfinite(x).all(axis=1)]
    if not x.size:
        return False
    x = x / np.maximum(column_norms(x), 1e-300)
    return bool(np.abs(1 - x @ np.linalg.lstsq(x, np.ones(len(x)))[0]).max() <= 1e-8)


def _is_categorical(value: Any) -> bool:
    if isinstance(value, Marked | pd.Categorical):
        return True
    if hasattr(value, "__formulaic_metadata__") or np.ndim(value) != 1:
        return False
    if getattr(value, "dtype", None) == np.float64:
        return False
    column = pd.Series(value)
    return column.dtype.name == "category" or is_text(column)


def _not_one_column(expr: str) -> InputError:
    return InputError(
        f"The left of a formula must be one numeric column; got {expr!r}. If it holds numbers as "
        "text, convert it with pandas.to_numeric."
    )
