"""Terms that are valid Python or valid formulas, but seldom what was meant."""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping

import pandas as pd

from ...errors import InputError
from .parse import Parsed, Term
from .quoting import mask, unmask
from .recipe import Piece, Recipe

_NO_SLOPES = (ast.BinOp, ast.Slice, ast.Constant, ast.List, ast.Tuple, ast.Starred)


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


def split_slopes(
    recipe: Recipe, columns: Collection[str], add_piece: Callable[[str, str], Piece]
) -> None:
    """Read fixest's area[t] and area[[t]] after '|', which Python would take for indexing."""
    levels: list[Term] = []
    slopes: list[Term] = []
    for term in recipe.terms.get("absorb", ()):
        pieces = [recipe.pieces[text] for text in term if text in recipe.pieces]
        indexed = [p for p in pieces if _indexed_columns(p, recipe.outside) is not None]
        if not indexed:
            levels.append(term)
            continue
        node = ast.parse(mask(indexed[0].expr, columns), mode="eval").body
        assert isinstance(node, ast.Subscript)
        parts = [node.value, *getattr(node.slice, "elts", [node.slice])]
        if len(indexed) > 1 or any(isinstance(p, _NO_SLOPES) for p in parts):
            raise InputError(
                f"Cannot read the slopes of {':'.join(term)!r}. Write area[t] for a level and a "
                "slope, area[t, u] for two slopes, area[[t]] for a slope alone, or a^b[t] for "
                "crossed groups. Wrap arithmetic in I(), as in area[I(t + u)]."
            )
        group, *variables = (add_piece(*_factor(part)).expr for part in parts)
        groups = tuple(group if text == indexed[0].expr else text for text in term)
        if not isinstance(node.slice, ast.List):
            levels.append(groups)
        slopes += [(*groups, variable) for variable in variables]
    if slopes:
        replaced = {text for term in recipe.terms["absorb"] for text in term}
        recipe.terms |= {"absorb": [*dict.fromkeys(levels)], "slopes": [*dict.fromkeys(slopes)]}
        for text in replaced - {piece.expr for piece in recipe.pieces_of(*recipe.terms)}:
            recipe.pieces.pop(text, None)


def _factor(node: ast.expr) -> tuple[str, str]:
    """Return the text and the kind of a factor, as the formula's parser would."""
    if isinstance(node, ast.Name):
        return unmask(node.id, quote=""), "lookup"
    return unmask(ast.unparse(node)), "python"


def varying_slopes(
    recipe: Recipe, variables: Mapping[str, pd.Series], is_panel: bool
) -> Iterator[str]:
    """Refuse unit[t] before '|', where it is indexing, or warn if it may be meant so."""
    for role in recipe.terms:
        for piece in recipe.pieces_of(role):
            if (parts := _indexed_columns(piece, recipe.outside)) is None:
                continue
            group, slopes = _typed_parts(piece, variables)
            dummies = group if group.startswith("C(") else f"C({group})"
            remedy = " + ".join(f"{dummies}:{slope}" for slope in slopes)
            text = (
                f"{piece.expr!r} picks rows of {group} by their number, and is no slope for each "
                f"{group}. For those slopes, write {remedy} before any '|', or absorb them by "
                f"writing {piece.expr} after it."
            )
            if len(slopes) == 1 and not group.startswith("C("):
                text += (
                    f" Beside effects for each {slopes[0]}, one slope must go: write "
                    f"pd.get_dummies({group}, drop_first=True, dtype=float):{slopes[0]}."
                )
            if role == "slopes" or is_panel or not _are_row_numbers(parts, piece, variables):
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
