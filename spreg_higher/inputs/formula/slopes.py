"""How a formula's columns move when one variable does."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...operators.matrices import Array
from .locality import is_row_by_row, require_row_by_row
from .recipe import Piece, Recipe
from .values import take

#: For each row of a table of impacts, the change in each column: a number, or one for each row.
Slopes = dict[str, dict[str, Array | float]]

_ROLES = ("x", "yend")
_STEP = 1e-5


def _uses(recipe: Recipe) -> dict[str, list[tuple[tuple[str, ...], list[str]]]]:
    """Return the terms, with their columns, through which each variable enters."""
    uses = defaultdict(list)
    for term, names in (entry for role in _ROLES for entry in recipe.columns.get(role, ())):
        pieces = [recipe.pieces[text] for text in term if text in recipe.pieces]
        for variable in dict.fromkeys(name for piece in pieces for name in piece.variables):
            uses[variable].append((term, names))
    return uses


def _is_dummies(recipe: Recipe, terms: list[tuple[tuple[str, ...], list[str]]]) -> bool:
    (term, _), *others = terms
    return not others and len(term) == 1 and recipe.pieces[term[0]].levels is not None


def entangled(recipe: Recipe) -> dict[str, list[str]]:
    """Return the columns of each variable that enters through several, other than its dummies."""
    found = {
        variable: [name for _, names in terms for name in names]
        for variable, terms in _uses(recipe).items()
        if not _is_dummies(recipe, terms)
    }
    return {variable: names for variable, names in found.items() if len(names) > 1}


def slopes_of(
    recipe: Recipe, rows: Array, only: str | None = None, absorbed: Collection[str] = ()
) -> Slopes:
    """Differentiate at the user's ``rows``. A category, or a variable that enters only by
    steps, gets the change from its first level to each other, unless it has fixed effects too."""
    if recipe.data is None:
        raise InputError(
            'This model was stored without its variables. Fit it again for by="variable".'
        )
    probe = _Probe(recipe, take(recipe.data, rows))
    result: Slopes = {}
    # The effect of a variable with absorbed slopes is not in the coefficients.
    sloped = recipe.sources(recipe.pieces[term[-1]] for term in recipe.terms.get("slopes", ()))
    for variable, terms in _uses(recipe).items():
        if variable in sloped or (only is not None and not (only == variable or variable in only)):
            continue
        pieces = [piece for piece in recipe.pieces_of(*_ROLES) if variable in piece.variables]
        smooth = [piece for piece in pieces if not probe.is_step(piece)]
        is_flag = recipe.kinds.get(variable) == "bool"
        if len(terms) == 1 and terms[0][1] == [variable]:
            result[variable] = {variable: 1.0}
        elif smooth and not is_flag:
            result[variable] = probe.derivative(variable, smooth)
            # A jump is no part of a derivative, so its columns keep their rows.
            jumps = (names for term, names in terms if not any(p.expr in term for p in smooth))
            result |= {name: {name: 1.0} for names in jumps for name in names}
        elif (
            (_is_dummies(recipe, terms) and all("[T." in name for name in terms[0][1]))
            or probe.frame[variable].nunique() > 50
            or not _are_bare(pieces)
            or not probe.can_set(variable, pieces)
        ):
            # Steps have no derivative, so each column of theirs keeps a row.
            result |= {name: {name: 1.0} for _, names in terms for name in names}
        elif variable not in {*absorbed, *recipe.sources(recipe.pieces_of("absorb", "slopes"))}:
            result |= probe.contrasts(variable, pieces)
    # A term such as the caller's own matrix has no variable to move.
    for term, names in (entry for role in _ROLES for entry in recipe.columns.get(role, ())):
        if not any(recipe.pieces[text].variables for text in term if text in recipe.pieces):
            result |= {name: {name: 1.0} for name in names}
    return result


def _are_bare(pieces: list[Piece]) -> bool:
    return all(len(piece.variables) == 1 for piece in pieces)


class _Probe:
    def __init__(self, recipe: Recipe, frame: pd.DataFrame) -> None:
        self._recipe, self.frame = recipe, frame
        self._names = recipe.names(recipe.pieces_of(*_ROLES))
        self._values = {p.expr: self._value(p, frame) for p in recipe.pieces_of(*_ROLES)}

    def _value(self, piece: Piece, frame: pd.DataFrame) -> Any:
        return self._recipe.value(piece, frame, self._names, "the data")

    def is_step(self, piece: Piece) -> bool:
        kind = getattr(getattr(self._values[piece.expr], "dtype", None), "kind", "")
        return piece.levels is not None or kind in ("b", "i")

    def can_set(self, variable: str, pieces: list[Piece]) -> bool:
        """Say whether a level keeps its value when all rows have it, which a rank does not."""
        rows = np.flatnonzero(~self.frame[variable].duplicated())[:3]
        alone = [take(self.frame, np.array([row])) for row in rows]
        return all(
            is_row_by_row(self._recipe, p, self._names, own) for own in alone for p in pieces
        )

    def _columns(self, variable: str, values: Any, pieces: list[Piece]) -> pd.DataFrame:
        frame = self.frame.copy(deep=False)
        frame[variable] = values
        changed = self._values | {piece.expr: self._value(piece, frame) for piece in pieces}
        roles = [role for role in _ROLES if role in self._recipe.terms]
        return pd.concat([self._recipe.build(role, changed, len(frame)) for role in roles], axis=1)

    def derivative(self, variable: str, pieces: list[Piece]) -> dict[str, Array | float]:
        for piece in pieces:
            require_row_by_row(self._recipe, piece, self._names, "be differentiated")
        if self._recipe.kinds.get(variable) == "other":
            raise InputError(f'{variable!r} is not a number, so by="variable" cannot move it.')
        x = self.frame[variable].to_numpy(dtype=float, na_value=np.nan)
        low, high, spread = np.nanmin(x), np.nanmax(x), np.nanstd(x)
        sizes = np.minimum(x, spread) if low > 0 else np.full(len(x), spread)

        def difference(step: float) -> pd.DataFrame:
            # One-sided at the ends of the data, past which a spline or a root may not exist.
            up, down = np.minimum(x + step * sizes, high), np.maximum(x - step * sizes, low)
            change = self._columns(variable, up, pieces) - self._columns(variable, down, pieces)
            return change.div(np.where(np.isnan(x), np.inf, up - down), axis=0)

        fine, coarse = difference(_STEP / 4), difference(_STEP)
        is_rough = ~((fine - coarse).abs().mean() <= 0.01 * fine.abs().mean())
        if is_rough.any():
            raise InputError(
                f"{fine.columns[is_rough][0]!r} has no derivative in {variable!r} at some rows, as "
                'at a jump or at the root of zero. Use by="column", or compare two predictions.'
            )
        return {name: column.to_numpy() for name, column in fine.items() if column.any()}

    def contrasts(self, variable: str, pieces: list[Piece]) -> Slopes:
        column = self.frame[variable]
        levels = list(pd.Categorical(column).remove_unused_categories().categories)
        own = next((p.levels for p in pieces if p.levels is not None), None)
        levels = list(own) if own is not None and set(own) == set(levels) else levels

        def at(level: Any) -> pd.DataFrame:
            return self._columns(variable, pd.Series(level, column.index, column.dtype), pieces)

        base = at(levels[0])
        result: Slopes = {}
        for level in levels[1:]:
            name = variable if level is True or level is np.True_ else f"{variable}[T.{level}]"
            result[name] = {n: c.to_numpy() for n, c in (at(level) - base).items() if c.any()}
        return result
