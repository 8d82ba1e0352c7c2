"""Reading the rows' weights, which are inversely proportional to their innovations' variances."""

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..operators.matrices import Array
from .rows.roster import Roster

_WIDEST = 1e12  # the ratio of two weights, beyond which the lighter row is lost in rounding


def read_case_weights(column: pd.Index, roster: Roster) -> Array:
    """Return the weights of the fitted rows, which ``column`` has in our order."""
    weights = as_weights(column, roster.index, roster.rows)
    if weights.max() > _WIDEST * weights.min():
        raise InputError(
            f"case_weights run from {weights.min():.3g} to {weights.max():.3g}, so the lightest "
            "rows would be lost in rounding. Look for a stand-in for zero or for a missing value."
        )
    return weights


def as_weights(column: pd.Index, labels: pd.Index, places: Array | slice = slice(None)) -> Array:
    """Refuse anything but positive numbers. The rows are named by ``labels[places]``."""
    column = column.infer_objects()
    if not pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "bc":
        raise InputError(
            f"case_weights must be numbers; got {column.dtype} values such as {column[0]!r}."
        )
    weights = column.to_numpy(dtype=float, na_value=np.nan)
    faults = {
        "missing": np.isnan(weights),
        "infinite": np.isinf(weights),
        "negative": weights < 0,
        "zero": weights == 0,
    }
    for kind, is_faulty in faults.items():
        if count := int(is_faulty.sum()):
            raise InputError(
                f"case_weights is {kind} in {count:,} row{'s' * (count > 1)}: "
                f"{listing(labels[places][is_faulty], count)}. A row's variance is sigma2 over its "
                "weight, which must be positive. To leave a row out, make its weight NaN and pass "
                'missing="drop".'
            )
    return weights
