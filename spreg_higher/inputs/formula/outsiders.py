"""Getting the caller's objects back, with proof that they still give the fitted values."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, listing, warn
from ...operators.matrices import Array
from .copies import can_change, other_python, restore
from .scope import caller_names
from .values import fingerprint, is_close, take

if TYPE_CHECKING:
    from .recipe import Piece, Recipe


def _used(recipe: "Recipe", piece: "Piece") -> list[str]:
    words = re.findall(r"(?<![\w.])\w+", piece.code.text)
    return [name for name in recipe.scope if name in words]


def keep_proof(recipe: "Recipe", piece: "Piece", value: Any, rows: Array) -> None:
    """Keep what a piece gave in the fit, if it rests on code that may change."""
    if any(can_change(recipe.scope[name]) for name in _used(recipe, piece)):
        is_all = np.array_equal(rows, np.arange(len(rows)))
        recipe.proofs[piece.expr] = (len(rows) if is_all else rows, fingerprint(value))


def restore_names(recipe: "Recipe", pieces: Iterable["Piece"]) -> dict[str, Any]:
    """Return the caller's objects that these pieces use, as they were in the fit."""
    uses = [(piece, own) for piece in pieces if (own := _used(recipe, piece))]
    others = {name: _candidates(recipe, name) for _, own in uses for name in own}
    first = {name: next(candidates) for name, candidates in others.items()}
    found = {name: value for name, (value, _) in first.items()}

    def replace(name: str) -> bool:
        """Look for another object under this name with which every piece holds."""
        for value, _ in others[name]:
            trial = found | {name: value}
            if all(_holds(recipe, piece, trial) for piece, own in uses if name in own):
                found[name] = value
                return True
        return False

    for piece, own in uses:
        suspects = [name for name in own if can_change(recipe.scope[name])]
        if _holds(recipe, piece, found) or any(map(replace, suspects)):
            continue
        text = f"{piece.expr!r} no longer gives the values that it gave in the fit"
        if lost := [name for name in suspects if first[name][1]]:
            raise InputError(f"{text}. {_lost(recipe, lost[0])}")
        warn(
            f"{text}, so {listing(map(repr, suspects))} has changed or is random, and this result "
            "does not follow from the fitted model. Restore that code, or make the term a column "
            "of the data and fit again."
        )
    return found


def _candidates(recipe: "Recipe", name: str) -> Iterator[tuple[Any, bool]]:
    """Yield the stored copies and then the caller's object, each with whether it is the latter."""
    is_kept = False
    for value in restore(recipe.scope[name]):
        is_kept = True
        yield value, False
    if name in (callers := caller_names()):
        yield callers[name], True
    elif not is_kept:
        raise InputError(_lost(recipe, name))


def _lost(recipe: "Recipe", name: str) -> str:
    cause = "which could not be kept with the model"
    if version := other_python(recipe.scope[name]):
        cause = f"which was stored by Python {version} and does not open in this one"
    elif recipe.scope[name][0] != "lost":
        cause = "which does not open here: it needs a module, or another version of Python"
    return f"The formula uses {name!r}, {cause}. Define it again as it was, where you call this."


def _holds(recipe: "Recipe", piece: "Piece", names: Mapping[str, Any]) -> bool:
    if piece.expr not in recipe.proofs or recipe.data is None:
        return True
    rows, expected = recipe.proofs[piece.expr]
    frame = take(recipe.data, np.arange(rows) if isinstance(rows, int) else rows)
    try:
        # Single precision may round otherwise on another machine.
        return is_close(fingerprint(recipe.run(piece, frame, names)), expected, 1e-6)
    except Exception:  # noqa: BLE001  (any failure is an answer)
        return False
