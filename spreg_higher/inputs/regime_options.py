"""The keywords for regimes and case weights, which every static class takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, warn
from .options import Shared, choice, flag

#: With their defaults.
KEYWORDS: dict[str, Any] = {
    "regimes": None,
    "constant_regi": "many",
    "cols2regi": "all",
    "regime_lag_sep": False,
    "regime_err_sep": None,
    "cut_links": True,
    "name_regimes": None,
    "case_weights": None,
}


class Static(Shared, total=False):
    """The shared keywords and these, for editors and type checkers."""

    regimes: Any
    constant_regi: str
    cols2regi: Any
    regime_lag_sep: bool
    regime_err_sep: bool | None
    cut_links: bool
    name_regimes: Any
    case_weights: Any


@dataclass(frozen=True)
class RegimeOptions:
    """What differs by regime. ``columns`` is "all", or flags or names as the user gave them."""

    constant: bool = True
    columns: Any = "all"
    lags: bool = False
    errors: bool = False
    cuts: bool = True
    name: str | None = None


def read_regime_options(
    given: Mapping[str, Any], has_lag: bool, is_ols: bool
) -> RegimeOptions | None:
    """As in spreg, the errors differ by default after OLS, and wherever rho does."""
    own = KEYWORDS | dict(given)
    lags, columns = flag("regime_lag_sep", own["regime_lag_sep"]), own["cols2regi"]
    errors = own["regime_err_sep"]
    if isinstance(columns, str):
        columns = "all" if columns.lower() == "all" else [columns]
    elif np.iterable(columns) and not isinstance(columns, Mapping | set):
        columns = [item.item() if isinstance(item, np.generic) else item for item in columns]
    else:
        raise InputError(f'cols2regi must be "all", or a list of flags or names; got {columns!r}.')
    found = RegimeOptions(
        constant=choice("constant_regi", own["constant_regi"], ("one", "many")) == "many",
        columns=columns,
        lags=lags and has_lag,
        errors=(is_ols or (lags and has_lag)) if errors is None else flag("regime_err_sep", errors),
        cuts=flag("cut_links", own["cut_links"]),
        name=None if own["name_regimes"] is None else str(own["name_regimes"]),
    )
    if own["regimes"] is None:
        if lags or errors or columns != "all" or not (found.constant and found.cuts):
            raise InputError(
                "constant_regi, cols2regi, regime_lag_sep, regime_err_sep and cut_links say what "
                "differs by regime. Pass regimes too, with a label for each row."
            )
        return None
    if lags and not has_lag:
        warn("regime_lag_sep is ignored, as the model has no lag of y.")
    return found
