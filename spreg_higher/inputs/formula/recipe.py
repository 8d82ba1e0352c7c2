"""What a formula meant when it was fitted, so that it means the same on any later data."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, warn
from ...notices import Notice
from ...operators.matrices import Array
from ..frames import is_numbers, is_text, require_numbers
from ..labelling import RawSlope
from ..rows.labels import locate
from ..rows.layout import cell_grid
from .code import Code, Marked, functions
from .copies import Copy
from .locality import as_fitted, is_row_by_row, require_row_by_row
from .outsiders import keep_proof, restore_names
from .parse import Term
from .stateful import run_code
from .values import categories, complete_rows, numeric, slope_variable, take


@dataclass
class Piece:
    """One factor of a term."""

    expr: str
    code: Code
    is_whole: bool = False  # evaluated on integers, since it makes categories
    levels: pd.Index | None = None  # if it does

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(self.code.aliases.values()))

    @property
    def required(self) -> list[str]:
        return [name for name in self.variables if name not in self.code.tolerant]


def kind_of(column: pd.Series) -> str:
    if not is_numbers(column):
        return "other"
    kind = pd.api.types.infer_dtype(column)
    return {"boolean": "bool", "integer": "int"}.get(kind, "float")


def _labels(term: Term, values: Mapping[str, Any], length: int) -> pd.Index:
    parts = [
        categories(values[t].values if isinstance(values[t], Marked) else values[t], t, length)
        for t in term
    ]
    if len(parts) == 1:
        return parts[0]
    crossed = pd.MultiIndex.from_arrays(parts).to_flat_index()
    return crossed.where(~np.any([part.isna() for part in parts], axis=0))


@dataclass
class Recipe:
    terms: dict[str, list[Term]]  # by role
    pieces: dict[str, Piece] = field(default_factory=dict)  # every factor but the literals
    lags: dict[str, tuple[str, int]] = field(default_factory=dict)  # variable: (factor, periods)
    kinds: dict[str, str] = field(default_factory=dict)  # of each variable
    state: dict[str, Any] = field(default_factory=dict)  # of formulaic's transforms
    scope: dict[str, Copy] = field(default_factory=dict)  # the caller's objects
    # For each factor that uses them: its rows, or their count if they are the first, and values.
    proofs: dict[str, tuple[Array | int, Array]] = field(default_factory=dict)
    columns: dict[str, list[tuple[Term, list[str]]]] = field(default_factory=dict)  # by role
    data: pd.DataFrame | None = None  # the variables, for all of the user's rows
    keys: tuple[pd.Index, pd.Index] | None = None  # their units and periods, if there are lags
    outside: list[str] = field(default_factory=list)  # variables that were the caller's

    @property
    def term_of(self) -> dict[str, str]:
        return {n: ":".join(t) for own in self.columns.values() for t, names in own for n in names}

    def pieces_of(self, *roles: str) -> list[Piece]:
        texts = (text for role in roles for term in self.terms.get(role, ()) for text in term)
        return [self.pieces[text] for text in dict.fromkeys(texts) if text in self.pieces]

    def sources(self, pieces: Iterable[Piece]) -> list[str]:
        """Return the columns that the pieces draw on, through any lags."""
        return self.sources_of(name for piece in pieces for name in piece.variables)

    def sources_of(self, variables: Iterable[str]) -> list[str]:
        names: list[str] = []
        for name in variables:
            names += (
                self.sources([self.pieces[self.lags[name][0]]]) if name in self.lags else [name]
            )
        return list(dict.fromkeys(names))

    def names(self, pieces: Iterable[Piece]) -> dict[str, Any]:
        """Return the caller's objects that these pieces use, as they were."""
        return restore_names(self, pieces)

    def _column(self, column: pd.Series, name: str, piece: Piece) -> pd.Series:
        kind = self.kinds.get(name) or kind_of(column)
        if kind == "other":
            return column
        if kind == "float" and column.dtype == float:
            return column if piece.code.is_simple else column.copy()  # code may write to it
        if column.dtype == "category":
            column = column.astype(object)
        require_numbers(column, f"Column {name!r}")
        values = column.to_numpy(dtype=float, na_value=np.nan)
        if piece.is_whole and kind != "float" and (values % 1 == 0).all():
            is_flag = kind == "bool" and np.isin(values, (0, 1)).all()
            values = column.to_numpy(dtype=bool if is_flag else np.int64)
        return pd.Series(values, column.index, name=name, copy=True)

    def run(
        self, piece: Piece, frame: pd.DataFrame, names: Mapping[str, Any], text: str = ""
    ) -> Any:
        """Evaluate a piece, or a part of its code, with no checks."""
        variables = {a: self._column(frame[n], n, piece) for a, n in piece.code.aliases.items()}
        if (text or piece.code.text) in variables:
            return variables[text or piece.code.text]
        with np.errstate(all="ignore"):
            scope = {**functions(), **names, **variables}
            return run_code(text or piece.code.text, scope, {} if text else self.state)

    def value(self, piece: Piece, frame: pd.DataFrame, names: Mapping[str, Any], where: str) -> Any:
        try:
            return self.run(piece, frame, names)
        except InputError:
            raise
        except Exception as error:  # a formula may hold any code
            for name in piece.variables:
                if (
                    is_text(frame[name])
                    and piece.levels is None
                    and not piece.expr.startswith("C(")
                ):
                    require_numbers(frame[name], f"Column {name!r}, in {piece.expr!r},")
            cause = re.sub(r"_v_([0-9a-f]+)", lambda m: bytes.fromhex(m[1]).decode(), str(error))
            raise InputError(
                f"Cannot evaluate {piece.expr!r} on {where}: {type(error).__name__}: {cause:.200}"
            ) from error

    def coded(self, piece: Piece, value: Any, length: int) -> tuple[Any, Array | None]:
        """Return a value as formulaic should see it, and the rows that lack a category."""
        from formulaic.transforms import C

        if piece.levels is None:
            return numeric(value, piece.expr, length), None
        marked = value if isinstance(value, Marked) else None
        labels = categories(marked.values if marked else value, piece.expr, length)
        codes, found = pd.factorize(labels)
        places = locate(
            pd.Index(np.asarray(found, dtype=object), tupleize_cols=False).infer_objects(),
            piece.levels,
        )
        if (places < 0).any():
            raise InputError(
                f"{piece.expr!r} has the levels {listing(map(repr, found[places < 0]))} in the new "
                "data, which the fit did not see."
            )
        series = pd.Series(pd.Categorical.from_codes(np.r_[places, 0][codes], piece.levels))
        if marked is not None:
            series = C(series, marked.contrasts, spans_intercept=marked.spans_intercept)
        return series, codes < 0

    def build(self, role: str, values: Mapping[str, Any], length: int) -> pd.DataFrame:
        """Make a role's columns from its pieces' values, with NaN where a category is missing."""
        from formulaic import SimpleFormula
        from formulaic.materializers import PandasMaterializer
        from formulaic.parser.types import Factor
        from formulaic.parser.types import Term as FormulaicTerm

        coded = {p.expr: self.coded(p, values[p.expr], length) for p in self.pieces_of(role)}
        terms = [term for term in self.terms[role] if term != ("1",)]
        if all(len(term) == 1 and self._is_plain(term[0], coded) for term in terms):
            self.columns.setdefault(role, [(term, list(term)) for term in terms])
            return pd.DataFrame({text: coded[text][0] for (text,) in terms}, pd.RangeIndex(length))
        # A column named Intercept would be taken for formulaic's own.
        keys = {text: "`Intercept`" if text == "Intercept" else text for text in coded}
        texts = {key: text for text, key in keys.items()}

        def factor(text: str) -> Any:
            return Factor(keys.get(text, text), eval_method="lookup" if text in keys else "literal")

        formula = SimpleFormula(FormulaicTerm(map(factor, term)) for term in self.terms[role])
        context = {keys[text]: value for text, (value, _) in coded.items()}
        try:
            materializer = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(length)), context)
            matrix: Any = materializer.get_model_matrix(formula, na_action="ignore")
            frame = (
                pd.DataFrame(matrix.__wrapped__)
                .drop(columns="Intercept", errors="ignore")
                .astype(float)
            )
        except Exception as error:  # contrasts are the user's code too
            shown = " + ".join(":".join(term) for term in terms)
            raise InputError(f"Cannot evaluate {shown!r}: {error}") from error
        if role not in self.columns:
            self.columns[role] = [
                (tuple(texts.get(f.expr, f.expr) for f in entry.term.factors), list(entry.columns))
                for entry in matrix.model_spec.structure or ()
                if list(entry.columns) != ["Intercept"]
            ]
        gaps = [lacking for _, lacking in coded.values() if lacking is not None and lacking.any()]
        if gaps:
            frame.loc[np.any(gaps, axis=0)] = np.nan
        return frame

    def _is_plain(self, text: str, coded: Mapping[str, Any]) -> bool:
        """Say whether a factor is one column of numbers, which needs no coding."""
        return self.pieces[text].levels is None and type(coded[text][0]) is pd.Series

    def effects(self, values: Mapping[str, Any], length: int) -> dict[str, pd.Index]:
        """Return the labels of each absorbed term."""
        return {":".join(t): _labels(t, values, length) for t in self.terms.get("absorb", ())}

    def slopes(self, values: Mapping[str, Any], length: int) -> dict[str, RawSlope]:
        """Return each absorbed slope. Its term is the factors of its groups, then its variable."""
        found = {}
        for *groups, variable in self.terms.get("slopes", ()):
            name = f"{':'.join(groups)}[{variable}]"
            numbers = slope_variable(values[variable], variable, name, length)
            found[name] = RawSlope(
                ":".join(groups), _labels(tuple(groups), values, length), numbers
            )
        return found

    def lagged(
        self, name: str, frame: pd.DataFrame, earlier: Array, names: Mapping[str, Any]
    ) -> pd.Series:
        """Return the values of a lag, given each row's earlier row or -1."""
        piece = self.pieces[self.lags[name][0]]
        rows = complete_rows(frame, [piece])
        value = self.value(piece, take(frame, rows), names, "the data")
        if isinstance(value, Marked) or np.ndim(value) != 1:
            raise InputError(f"lag() takes one column, so put it inside: C(lag(x)); got {name!r}.")
        if self.data is None:  # this is the fit
            keep_proof(self, piece, value, rows)
        return pd.Series(value).set_axis(rows).reindex(earlier).reset_index(drop=True)

    def prepare(
        self,
        data: pd.DataFrame,
        keys: list[pd.Index] | None,
        roles: Iterable[str],
        fitted: Array | None,
    ) -> pd.DataFrame:
        """Return the variables of new data. ``fitted`` is each row's place in the fitted data."""
        data = pd.DataFrame(data).rename(columns=str)
        pieces, frame = self.pieces_of(*roles), {}
        wanted = self.sources(pieces)
        for name in wanted:
            if name in data.columns:
                frame[name] = data[name].reset_index(drop=True)
            elif name in data.index.names:
                frame[name] = pd.Series(data.index.get_level_values(name))
            elif name in self.outside and fitted is not None and self.data is not None:
                frame[name] = self.data[name].iloc[fitted].reset_index(drop=True)
            else:
                raise InputError(f"The new data lack the column {name!r}, which the formula uses.")
        frame = {name: as_fitted(self, name, column) for name, column in frame.items()}
        result = pd.DataFrame(frame, pd.RangeIndex(len(data)))
        if not any(name in self.lags for piece in pieces for name in piece.variables):
            return result
        if keys is None:
            raise InputError("The formula has lag(), so the new data need their unit and time.")
        # Earlier periods that the new data lack are taken from the fitted data.
        assert self.keys is not None and self.data is not None
        old = ~pd.MultiIndex.from_arrays(self.keys).isin(pd.MultiIndex.from_arrays(keys))
        whole = (
            pd.concat([result, self.data.loc[old, wanted]], ignore_index=True)
            if old.any()
            else result
        )
        unit, time = (new.append(past[old]) for new, past in zip(keys, self.keys))
        inner = [self.pieces[expr] for expr, _ in self.lags.values()]
        add_lags(self, whole, unit, time, self.names(inner))
        return whole.iloc[: len(data)]

    def apply(
        self, frame: pd.DataFrame, roles: Iterable[str], fitted: Array | None
    ) -> dict[str, Any]:
        """Return the fitted columns of each role, for the variables that ``prepare`` gave.

        ``fitted`` is each row's place in the fitted data, unless they are other rows.
        """
        roles = [role for role in roles if role in self.terms]
        pieces = self.pieces_of(*roles)
        names = self.names(pieces)
        gaps = frame[list({name: 0 for piece in pieces for name in piece.required})].isna().sum()
        if gaps.any():
            found = listing(f"{name!r} ({count:,})" for name, count in gaps.items() if count)
            raise InputError(f"Missing values in {found}. Fill them first.")
        frame = frame.reset_index(drop=True)
        for piece in pieces:
            if fitted is None:
                require_row_by_row(self, piece, names, "be carried to other rows", frame)
            elif self._is_changed(piece, frame, fitted) and not is_row_by_row(
                self, piece, names, frame
            ):
                warn(
                    f"{piece.expr!r} depends on other rows, and was computed afresh from the "
                    "changed data, so any mean, scale or rank in it has moved too. To hold those "
                    "fixed, use scale() or center(), or make the term a column of the data."
                )
        values = {piece.expr: self.value(piece, frame, names, "the new data") for piece in pieces}
        readers = {"absorb": self.effects, "slopes": self.slopes}
        return {
            role: readers[role](values, len(frame))
            if role in readers
            else self.build(role, values, len(frame))
            for role in roles
        }

    def _is_changed(self, piece: Piece, frame: pd.DataFrame, fitted: Array) -> bool:
        if piece.code.is_simple or self.data is None:
            return False
        both = (frame[piece.variables], self.data[piece.variables].iloc[fitted])
        return not np.array_equal(*(own.astype(object).to_numpy(na_value=None) for own in both))


def add_lags(
    recipe: Recipe, frame: pd.DataFrame, unit: pd.Index, time: pd.Index, names: Mapping[str, Any]
) -> tuple[Array, list[Notice]]:
    """Add each lag to the frame. Return the rows with no earlier row to draw on, and notices."""
    grid, _, calendar = cell_grid(unit, time)
    notices = calendar.require_order("lag()")
    unlagged: dict[str, Array] = {}
    for name, (inner, steps) in recipe.lags.items():
        if any(variable not in frame for variable in recipe.pieces[inner].variables):
            continue
        places = pd.Index(calendar.steps).get_indexer(calendar.steps - steps)
        earlier = np.full(len(frame), -1)
        earlier[grid[grid >= 0]] = np.where(places < 0, -1, grid[:, places])[grid >= 0]
        frame[name] = recipe.lagged(name, frame, earlier, names)
        deeper = [unlagged[v][earlier] for v in recipe.pieces[inner].required if v in unlagged]
        unlagged[name] = np.any([earlier < 0, *deeper], axis=0)
    used = {n for piece in recipe.pieces_of(*recipe.terms) for n in piece.required}
    return np.any(
        [np.zeros(len(frame), bool), *(m for n, m in unlagged.items() if n in used)], axis=0
    ), notices
