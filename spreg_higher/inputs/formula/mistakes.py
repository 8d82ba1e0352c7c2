"""Terms that are valid Python or valid formulas, but seldom what was meant."""

import ast
from collections.abc import Collection, Iterator, Mapping

import pandas as pd

from ...errors import InputError
from .parse import Parsed
from .quoting import mask, unmask
from .recipe import Piece, Recipe


def odd_terms(recipe: Recipe, parsed: Parsed) -> list[str]:
    """Find a ratio that nests its terms, and regressors that are made from y."""
    texts = []
    for outer, inner in parsed.nested:
        pieces = [recipe.pieces[text] for text in outer if text in recipe.pieces]
        is_flag = any(recipe.kinds.get(piece.expr) == "bool" for piece in pieces)
        if not is_flag and all(piece.levels is None for piece in pieces):
            a, b = ":".join(outer), ":".join(inner)
            texts.append(
                f"In a formula {a}/{b} is no ratio: it stands for {a} + {a}:{b}. Write that if you "
                f"mean it, or I({a} / {b}) for the ratio."
            )
    outcome = [name for piece in recipe.pieces_of("y") for name in piece.variables]
    for piece in recipe.pieces_of("x") if len(outcome) == 1 else ():
        if outcome[0] in piece.variables:
            texts.append(
                f"{piece.expr!r} is made from {outcome[0]!r}, as the left side is, so it is not "
                "exogenous. Leave it out. The classes with a lag of y add that lag themselves."
            )
    return texts


def varying_slopes(
    recipe: Recipe, variables: Mapping[str, pd.Series], is_panel: bool
) -> Iterator[str]:
    """Refuse fixest's unit[t], which Python reads as indexing, or warn if it may be meant so."""
    for role, terms in recipe.terms.items():
        for term, piece in ((t, recipe.pieces[f]) for t in terms for f in t if f in recipe.pieces):
            if (parts := _indexed_columns(piece, recipe.outside)) is None:
                continue
            group, slopes = _typed_parts(piece, variables)
            others = [text for text in term if text != piece.expr] if role == "absorb" else []
            dummies = ":".join(g if g.startswith("C(") else f"C({g})" for g in (*others, group))
            remedy = " + ".join(f"{dummies}:{slope}" for slope in slopes)
            text = (
                f"{piece.expr!r} picks rows of {group} by their number, and is no slope for each "
                f"{group}. For those slopes, write {remedy} before any '|'."
            )
            if len(slopes) == 1 and not others and not group.startswith("C("):
                text += (
                    f" Beside effects for each {slopes[0]}, one slope must go: write "
                    f"pd.get_dummies({group}, drop_first=True, dtype=float):{slopes[0]}."
                )
            if role == "absorb" or is_panel or not _are_row_numbers(parts, piece, variables):
                raise InputError(text)
            yield f"{text} To pick rows, write I({piece.expr})."


def _indexed_columns(piece: Piece, outside: Collection[str]) -> ast.Subscript | None:
    """Return the code of a piece that is one column indexed by another."""
    node = ast.parse(piece.code.text, mode="eval").body
    if not isinstance(node, ast.Subscript) or piece.expr.startswith("lag("):
        return None
    group = node.value
    if isinstance(group, ast.Call) and ast.unparse(group.func) == "C" and group.args:
        group = group.args[0]
    aliases = piece.code.aliases
    name = aliases.get(ast.unparse(group))
    has_column = any(getattr(inner, "id", "") in aliases for inner in ast.walk(node.slice))
    return node if has_column and name is not None and name not in outside else None


def _typed_parts(piece: Piece, columns: Collection[str]) -> tuple[str, list[str]]:
    """Return the group and the slopes of group[slope, ...], as terms of a formula."""
    node = ast.parse(mask(piece.expr, columns), mode="eval").body
    assert isinstance(node, ast.Subscript)
    slopes = getattr(node.slice, "elts", [node.slice])
    texts = [
        ast.unparse(own) if isinstance(own, ast.Name | ast.Call) else f"I({ast.unparse(own)})"
        for own in slopes
    ]
    return unmask(ast.unparse(node.value)), list(map(unmask, texts))


def _are_row_numbers(node: ast.Subscript, piece: Piece, variables: Mapping[str, pd.Series]) -> bool:
    if isinstance(node.slice, ast.List | ast.Tuple) or isinstance(node.value, ast.Call):
        return False
    names = (piece.code.aliases.get(getattr(own, "id", ""), "") for own in ast.walk(node.slice))
    return all(
        column.dtype.kind != "b" and column.dropna().isin(range(len(column) + 1)).all()
        for column in (variables[name] for name in names if name in variables)
    )


def compared_with_numbers(piece: Piece) -> list[str]:
    """Return the variables that are compared with a number, which no text ever equals."""
    names = []
    for node in ast.walk(ast.parse(piece.code.text, mode="eval")):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            sides = [node.func.value, *node.args] if node.func.attr in ("isin", "eq", "ne") else []
        else:
            continue
        items = [item for side in sides for item in getattr(side, "elts", [side])]
        constants = [item.value for item in items if isinstance(item, ast.Constant)]
        if constants and all(isinstance(value, int | float) for value in constants):
            names += [piece.code.aliases.get(getattr(side, "id", ""), "") for side in sides]
    return [name for name in names if name]
