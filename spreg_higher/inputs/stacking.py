"""Weights as an operator on a panel's rows, where units are absent or the weights change."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listing
from ..notices import Notice, warning
from ..operators.matrices import Array, Matrix, compact, distinct, row_sums
from ..operators.resources import thread_map
from .rows.labels import locate
from .weights import ByPeriod, Weights, is_standardised


def stack(arguments: dict[str, Weights], present: Array, periods: pd.Index) -> dict[str, Weights]:
    """Return n by n matrices that link the present rows of each period."""
    units, times = np.nonzero(present)
    numbers = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1).astype(np.int32)
    times = times.astype(np.int32)

    def on_rows(item: Matrix) -> Matrix:
        if isinstance(item, ByPeriod):
            chosen = [item.members[t] for t in members_of(item, periods)]
            rescale = np.array([is_standardised(matrix) for matrix in chosen])[times]
            tall = sparse.vstack([sparse.csr_array(matrix) for matrix in chosen], format="csr")
            picked = tall[times.astype(np.int64) * len(present) + units]
        else:
            picked, rescale = sparse.csr_array(item)[units], np.array(is_standardised(item))
        sizes = np.diff(picked.indptr)
        columns = numbers[picked.indices, np.repeat(times, sizes)]
        entries = (picked.data * (columns >= 0), np.maximum(columns, 0), picked.indptr)
        matrix = sparse.csr_array(entries, shape=(len(units),) * 2)
        matrix.eliminate_zeros()
        sums, left = row_sums(matrix), np.diff(matrix.indptr)
        matrix.data /= np.repeat(np.where(rescale & (left < sizes) & (sums != 0), sums, 1), left)
        return compact(matrix)

    unique = distinct(m for weights in arguments.values() for m in weights.matrices)
    done = dict(zip(map(id, unique), thread_map(on_rows, unique, len(units))))
    return {
        n: Weights(tuple(done[id(m)] for m in w.matrices), w.keys) for n, w in arguments.items()
    }


def members_of(item: ByPeriod, periods: pd.Index) -> Array:
    keys = pd.Index(item.periods, tupleize_cols=False)
    found = locate(periods, keys)
    if (found < 0).any():
        raise InputError(
            f"weights.by_period has no matrix for {listing(periods[found < 0])}; its periods are "
            f"{listing(map(repr, item.periods))}. Give it one for each period of the data."
        )
    return found


def check_period_keys(arguments: dict[str, Weights], periods: pd.Index) -> list[Notice]:
    """Find a dict of matrices whose keys are the panel's periods."""
    labels, notices = set(map(str, periods)), []
    for name, weights in arguments.items():
        keys = set(weights.keys or ())
        is_named = len(labels) > 1 and len(keys) > 1 and all(isinstance(k, str) for k in keys)
        if is_named and (keys <= labels or labels <= keys):
            text = (
                f"The keys of {name} are the panel's periods, but every matrix of a dict applies "
                "to every period, with a coefficient of its own. For weights that change, pass "
                f"weights.by_period({name}) to GM_Panel_HigherOrder or GM_Panel_Dynamic."
            )
            notices.append(warning("period-keys", text, name))
    return notices
