"""One model as a column of a table, whether it is ours or spreg's."""

from collections.abc import Callable
from functools import cached_property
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
_SPREG_KINDS = {
    "TSLS": "2SLS",
    "GM_Lag": "Lag, 2SLS",
    "GM_Combo": "SARAR, GS2SLS",
    "GM_ErrorRE": "Error, RE GM",
    "GM_KKP": "Error, RE GM",
    "GM_Error": "Error, GM",
    "GM_Endog_Error": "Error, GS2SLS",
    "ML_Lag": "Lag, ML",
    "ML_Error": "Error, ML",
}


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

    @property
    def is_entangled(self) -> bool:
        return self.fitted is not None and bool(impacts.entangled(self.fitted))

    @property
    def is_dynamic(self) -> bool:
        return self.fitted is not None and bool(self.fitted.spec.time_lags)

    def impacts(self, by: str, horizon: Any) -> pd.DataFrame:
        """Return the impacts, with no rows if the model has no equilibrium."""
        if self.fitted is None:
            raise InputError("A table of impacts takes this package's models only. Refit spreg's.")
        if not self.fitted.is_stable or (horizon == "long" and self.is_unstable):
            return pd.DataFrame()
        return self.model.impacts(by, horizon if self.is_dynamic else "short")

    def term(self, name: str) -> str:
        if self.fitted is None or name not in self.fitted.names:
            return naming.term_of(name)
        return self.fitted.terms[self.fitted.names.index(name)]

    @property
    def prefixes(self) -> list[str]:
        return ["W"] if self.fitted is None else describe.prefixes(self.fitted)

    @property
    def symbols(self) -> dict[str, str]:
        if self.fitted is None:
            return {"CONSTANT": "Constant", "lambda": "\u03bb"}
        return describe.symbols(self.fitted)

    def absorbs(self, term: str) -> bool:
        effects = [] if self.fitted is None else self.fitted.effect_names
        return bool({term, *naming.short_names(term)} & set(effects))

    def has_stars(self, name: str) -> bool:
        variances = [] if self.fitted is None else self.fitted.variance_names
        return not (self.is_unstable or name in variances)

    @property
    def has_warnings(self) -> bool:
        return self.fitted is not None and bool(self.fitted.doubts)

    @cached_property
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
            if name == "GMM_Error":  # one class for both models
                name = "GM_Combo" if hasattr(model, "rho") else "GM_Error"
            kind = _SPREG_KINDS.get(name.removesuffix("_Het").removesuffix("_Hom"), name)
            is_robust = (
                robust in ("white", "ogmm")
                or "_Het" in name
                or "(HET)" in getattr(model, "title", "")
            )
            errors = "HAC" if robust == "hac" else "Robust" if is_robust else "Classical"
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
