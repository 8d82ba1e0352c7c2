"""The rules that match one set of labels to another."""

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from ...operators.matrices import Array


def canonical(labels: pd.Index) -> pd.Index:
    """Read labels as integers if all are, so that "1001" or "1001.0" in a file matches 1001."""
    if pd.api.types.is_integer_dtype(labels) and not labels.hasnans:
        return labels
    if isinstance(labels, pd.MultiIndex):
        return labels.to_flat_index()
    values = labels.to_numpy()
    if values.dtype.kind in "iu":  # categories
        return pd.Index(values)
    if values.dtype.kind not in "fOU" or labels.hasnans:
        return labels
    try:
        floats = values.astype(float)
        if not (np.abs(floats) < 2**63).all():
            return labels
        # Through floats for "1001.0", unless they would lose digits.
        numbers = (floats if np.abs(floats).max(initial=0) < 2**53 else values).astype(np.int64)
        if not (floats == numbers).all():
            return labels
    except (ValueError, TypeError, OverflowError):
        return labels
    result = pd.Index(numbers)
    return result if result.is_unique or result.nunique() == labels.nunique() else labels


def counts(labels: pd.Index | None) -> bool:
    """Say whether the labels are absent, or are 0..n-1 in any order and so may only count."""
    if labels is None:
        return True
    if isinstance(labels, pd.RangeIndex) and (labels.start, labels.step) == (0, 1):
        return True
    if labels.dtype.kind == "O" and not pd.api.types.is_integer_dtype(canonical(labels[:8])):
        return False
    labels = canonical(labels)
    return (
        pd.api.types.is_integer_dtype(labels)
        and labels.min() == 0
        and labels.max() == len(labels) - 1
        and labels.is_unique
    )


def is_range(ids: pd.Index) -> bool:
    """Say whether unique ids are consecutive whole numbers, in any order."""
    ids = canonical(ids)
    return pd.api.types.is_integer_dtype(ids) and ids.max() - ids.min() == len(ids) - 1


def require_unique(labels: pd.Index, owner: str) -> None:
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise InputError(
            f"Duplicate ids in {owner}: {listing(repeated, len(repeated))}. Each unit needs "
            "its own id; remove the repeated rows, or relabel them."
        )


def locate(wanted: pd.Index, among: pd.Index) -> Array:
    """Return the place of each wanted label among unique labels, or -1."""
    if wanted.equals(among):
        return np.arange(len(among))
    found = canonical(among).get_indexer(canonical(wanted))
    if (found < 0).any() and wanted.dtype.kind == among.dtype.kind == "O":
        found = np.where(
            found < 0, among.to_flat_index().get_indexer(wanted.to_flat_index()), found
        )
    elif (found < 0).all() and {wanted.dtype.kind, among.dtype.kind} == {"i", "O"}:
        # One id of text, such as a total's, keeps the others beside it from being numbers.
        words = among.to_flat_index().map(str)
        found = words.get_indexer(wanted.to_flat_index().map(str)) if words.is_unique else found
    return found


def is_identity(order: Array) -> bool:
    return bool((order == np.arange(len(order))).all())


def differences(first: pd.Index, second: pd.Index, names: tuple[str, str]) -> str:
    """Describe how two sets of unique labels differ."""
    parts = []
    for own, other, name in ((first, second, names[0]), (second, first, names[1])):
        alone = own[locate(own, other) < 0]
        if len(alone):
            shown = (repr(i) if str(i) != str(i).strip() else i for i in alone)
            parts.append(f"only in {name}: {listing(shown, len(alone), most=5)}")
    return "; ".join(parts)


def match(
    labels: pd.Index | None, ids: pd.Index | None, align: str, names: tuple[str, str]
) -> Array | None:
    """Return the place among ``labels`` of each of ``ids``, or None to go by position."""
    if align == "position":
        return None
    if labels is None or ids is None:
        if align == "ids":
            raise InputError(
                f'align="ids" needs ids on both sides, but {names[labels is not None]} has none. '
                'Pass labelled objects, or align="position".'
            )
        return None
    only_count = counts(labels), counts(ids)
    if align == "auto" and only_count[0] != only_count[1]:
        return None
    require_unique(labels, names[0])
    order = locate(ids, labels)
    if len(labels) != len(ids) or (order < 0).any():
        raise InputError(
            f"The ids of {names[0]} and {names[1]} differ ({differences(labels, ids, names)}). "
            'Give both the same ids, or pass align="position" if their orders already agree.'
        )
    if align == "auto" and all(only_count) and not is_identity(order):
        raise InputError(
            f"Both {names[0]} and {names[1]} are labelled 0..{len(ids) - 1}, but in different "
            'orders, so either reading may be meant. Pass align="ids" if the rows were sorted '
            'or shuffled after the weights were built, or align="position" if the weights were '
            "built from the rows as they stand."
        )
    return order
