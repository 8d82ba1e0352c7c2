"""One model as a column of a table, whether it is ours or spreg's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, SpregHigherError
from ..inference import dependence, dynamics, hypotheses, impacts
from ..inference.fitted import Fitted
from ..inputs import naming
from ..operators.matrices import distinct
from . import describe
from .spreg_bridge import coefficient_table, is_spreg

#: The rows that ``stats`` may ask for, with their labels.
STATS = {
    "model": "Model",
    "y": "Dependent variable",
    "matrices": "Matrices",
    "effects": "Fixed effects",
    "se": "Standard errors",
    "n": "Observations",
    "units": "Units",
    "periods": "Periods",
    "r2": "Pseudo R-squared",
    "r2_within": "Within R-squared",
    "j": "J test, p",
    "moran": "Moran test, p",
    "ar2": "AR(2) test, p",
    "f": "Least conditional F",
    "root": "Largest root",
}
DEFAULT_STATS = ("model", "y", "matrices", "effects", "se", "n", "r2", "r2_within")
_SPREG_KINDS = {"TSLS": "2SLS", "GM_Lag": "Lag, 2SLS", "ML_Lag": "Lag, ML", "ML_Error": "Error, ML"}


class Column:
    def __init__(self, model: Any) -> None:
        self.model, self.fitted = model, getattr(model, "_fitted", None)
        if not (isinstance(self.fitted, Fitted) or is_spreg(model)):
            hint = ' For a table of impacts, pass the models and what="impacts".'
            raise InputError(
                f"Expected a model from spreg or spreg_higher; got {type(model).__name__}."
                + (
                    hint
                    if isinstance(model, pd.DataFrame)
                    else " For other libraries' models, use maketables."
                )
            )

    def coefficients(self) -> pd.DataFrame:
        if self.fitted is not None:
            return self.fitted.table()
        table = coefficient_table(self.model)
        if not table.index.is_unique:
            raise InputError(f"The parameters of spreg's {type(self.model).__name__} share names.")
        return table

    def impacts(self, by: str | None, horizon: Any) -> pd.DataFrame:
        """Return the impacts, with no rows if the model has no equilibrium."""
        if self.fitted is None:
            raise InputError("A table of impacts takes this package's models only. Refit spreg's.")
        is_dynamic = bool(self.fitted.spec.time_lags)
        if not self.fitted.is_stable or (horizon == "long" and self.is_unstable):
            return pd.DataFrame()
        by = by or ("variable" if impacts.entangled(self.fitted) else "column")
        return self.model.impacts(by, horizon if is_dynamic else "short")

    def term(self, name: str) -> str:
        if self.fitted is None or name not in self.fitted.names:
            return naming.term_of(name)
        return self.fitted.terms[self.fitted.names.index(name)]

    @property
    def prefixes(self) -> list[str]:
        if self.fitted is None:
            return ["W"]
        return [
            prefix for part in ("lag", "slx") for prefix in self.fitted.weights(part).prefixes()
        ]

    @property
    def has_warnings(self) -> bool:
        return self.fitted is not None and bool(self.fitted.doubts)

    @property
    def is_unstable(self) -> bool:
        fitted = self.fitted
        if fitted is None:
            return False
        return not fitted.is_stable or (
            bool(fitted.spec.time_lags) and dynamics.largest_root(fitted) >= dynamics.NEAR_ONE
        )

    def stat(self, key: str) -> Any:
        """Return text, a count or a float; None where the model has no such figure."""
        model, fitted = self.model, self.fitted
        if key == "y":
            return str(model.name_y)
        if key == "r2":
            return float(getattr(model, "pr2", getattr(model, "r2", np.nan)))
        if fitted is None:
            name, robust = type(model).__name__, getattr(model, "robust", "")
            kind = _SPREG_KINDS.get(name) or (
                "SARAR, GS2SLS"
                if name.startswith("GM_Combo")
                else "Error, GM"
                if name.startswith("GM_Error")
                else name
            )
            errors = (
                "HAC"
                if robust == "hac"
                else "Robust"
                if robust == "white" or name.endswith("_Het")
                else "Classical"
            )
            return {"model": kind, "se": errors, "n": len(model.y)}.get(key)
        try:
            return _own_stats(fitted)[key]()
        except SpregHigherError:  # a test that this model does not have
            return None


def _own_stats(fitted: Fitted) -> dict[str, Callable[[], Any]]:
    roster, is_panel, strength = fitted.sample.roster, fitted.sample.is_panel, fitted.fit.strength
    own = distinct(fitted.lags + fitted.weights("error").matrices) or fitted.weights("slx").matrices
    return {
        "model": lambda: describe.kind(fitted),
        "matrices": lambda: describe.matrices(fitted) or None,
        "effects": lambda: ", ".join(fitted.effect_names) or None,
        "se": lambda: describe.standard_errors(fitted, is_brief=True),
        "n": lambda: fitted.n,
        "units": lambda: len(roster.units) if is_panel else None,
        "periods": lambda: len(roster.periods) if is_panel else None,
        "r2_within": lambda: describe.within_r2(fitted),
        "j": lambda: getattr(hypotheses.j_test(fitted), "pvalue", None),
        "moran": lambda: dependence.residual_test(fitted, own).pvalue,
        "ar2": lambda: getattr(hypotheses.serial_test(fitted), "pvalue", None),
        "f": lambda: None if strength is None else float(strength[:, 1].min()),
        "root": lambda: dynamics.largest_root(fitted) if fitted.spec.time_lags else None,
    }
