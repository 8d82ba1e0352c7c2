"""Reading models that spreg fitted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..operators.matrices import Array


def coefficient_table(model: Any) -> pd.DataFrame:
    """Return estimate, std_err and pvalue by name, for a model fitted by spreg."""
    estimates = np.ravel(getattr(model, "betas", []))
    table = getattr(model, "output", None)
    if isinstance(table, pd.DataFrame):
        table = table.sort_index()
        columns = (table[c].to_numpy(dtype=float) for c in ("coefficients", "std_err", "prob"))
        names, (estimates, errors, pvalues) = table["var_names"], columns
    else:
        names = getattr(model, "name_z", None) or getattr(model, "name_x", [])
        tests = getattr(model, "z_stat", None) or getattr(model, "t_stat", None)
        if tests is None or len(names) != len(estimates):
            raise InputError(f"Cannot read the coefficients of spreg's {type(model).__name__}.")
        gap = np.full(len(estimates) - len(tests), np.nan)
        errors, pvalues = np.r_[model.std_err, gap], np.r_[[p for _, p in tests], gap]
    return pd.DataFrame(
        {"estimate": estimates, "std_err": errors, "pvalue": pvalues}, [n.strip() for n in names]
    )


@dataclass(frozen=True)
class Regression:
    """The arrays of an OLS or 2SLS fit."""

    residuals: Array
    y: Array
    regressors: Array
    instruments: Array | None
    is_robust: bool


def regression_arrays(model: Any) -> Regression:
    kind = type(model).__name__
    if kind not in ("OLS", "TSLS", "GM_Lag"):
        raise InputError(
            f"Of spreg's models, moran_test takes OLS, TSLS and GM_Lag; got {kind}. Refit it with "
            "this package's counterpart."
        )
    return Regression(
        np.asarray(model.u, dtype=float).ravel(),
        np.asarray(model.y, dtype=float),
        np.asarray(getattr(model, "z", model.x), dtype=float),
        None if kind == "OLS" else np.asarray(model.h, dtype=float),
        getattr(model, "robust", None) in ("white", "hac"),
    )
