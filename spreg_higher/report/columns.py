"""One model as a column of a table, whether it is ours or spreg's."""

import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, SpregHigherError
from ..inference import dynamics, hypotheses, impacts, residual_tests
from ..inference.chow import chow
from ..inference.criteria import criteria
from ..inference.result import Result
from ..inference.weak_instruments import first_stage, rests_on_instruments
from ..inputs import naming
from ..spreg_bridge import is_spreg
from . import describe
from .spreg_models import coefficient_table

#: The rows that ``stats`` may ask for, with their labels.
STATS = {
    "model": "Model",
    "y": "Dependent variable",
    "matrices": "Matrices",
    "effects": "Fixed effects",
    "factors": "Common factors",
    "regimes": "Regimes",
    "case_weights": "Case weights",
    "se": "Standard errors",
    "n": "Observations",
    "units": "Units",
    "periods": "Periods",
    "r2": "Pseudo R-squared",
    "r2_within": "Within R-squared",
    "logll": "Log-likelihood",
    "aic": "AIC",
    "schwarz": "Schwarz criterion",
    "chow": "Chow test, p",
    "j": "J test, p",
    "moran": "Moran test, p",
    "ar2": "AR(2) test, p",
    "f": "Least conditional F",
    "root": "Largest root",
}
CRITERIA = ("logll", "aic", "schwarz")
#: What a reader must be told of any model, where it applies.
SETTING = ("effects", "factors", "regimes", "case_weights", "se", "n")
DEFAULT_STATS = ("model", "y", "matrices", *SETTING, "r2", "r2_within")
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
        self.model, self.result = model, getattr(model, "_result", None)
        if not (isinstance(self.result, Result) or is_spreg(model)):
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
        if self.result is not None:
            return self.result.table()
        table = coefficient_table(self.model)
        if not table.index.is_unique:
            raise InputError(f"The parameters of spreg's {type(self.model).__name__} share names.")
        return table

    @property
    def entangled(self) -> list[str]:
        return [] if self.result is None else list(impacts.entangled(self.result))

    @property
    def is_dynamic(self) -> bool:
        return self.result is not None and self.result.is_dynamic

    def impacts(self, by: str, horizon: Any) -> pd.DataFrame:
        """Return the impacts, with no rows if the model has no equilibrium."""
        if self.result is None:
            raise InputError("A table of impacts takes this package's models only. Refit spreg's.")
        if not self.result.is_stable or (horizon == "long" and self.is_unstable):
            return pd.DataFrame()
        return self.model.impacts(by, horizon if self.is_dynamic else "short")

    def term(self, name: str) -> str:
        found = None if self.result is None else self.result.parameters.find(name)
        return naming.term_of(name) if found is None else found.term

    def role(self, name: str) -> str:
        """Return a parameter's role. Those of spreg's models show only in their names."""
        if self.result is not None and (found := self.result.parameters.find(name)):
            return found.role
        roles = {
            "constant": "CONSTANT",
            "lag": f".+_{re.escape(str(self.model.name_y))}",
            "error": "lambda(_.+)?",
            "variance": "sigma2.*",
        }
        return next((role for role, form in roles.items() if re.fullmatch(form, name)), "x")

    @property
    def prefixes(self) -> list[str]:
        return ["W"] if self.result is None else describe.prefixes(self.result)

    @property
    def regimes(self) -> list[str]:
        return [] if self.result is None else describe.regimes(self.result)

    @property
    def symbols(self) -> dict[str, str]:
        if self.result is None:
            return {"CONSTANT": "Constant", "lambda": "\u03bb"}
        return describe.symbols(self.result)

    @property
    def rate_units(self) -> dict[str, str]:
        return {} if self.result is None else describe.rate_units(self.result)

    @property
    def differences(self) -> list[str]:
        """The names of the regimes' constants, where fixed effects have taken one of them."""
        if self.result is None or not self.result.effects.absorb_constant:
            return []
        rows = (p for p in self.result.parameters if p.role == "constant" and p.regime is not None)
        return [name for row in rows for name in (row.name, row.bare)]

    def absorbs(self, term: str) -> bool:
        effects = [] if self.result is None else self.result.effects.names
        return bool({term, *naming.short_names(term)} & set(effects))

    def has_stars(self, name: str) -> bool:
        variances = [] if self.result is None else self.result.parameters.names_of("variance")
        return not (self.is_unstable or name in variances)

    @property
    def has_warnings(self) -> bool:
        return self.result is not None and bool(self.result.warnings)

    @property
    def likelihood_kind(self) -> tuple[object, ...] | None:
        """What two of our models must share if their likelihoods are to be compared."""
        result = self.result
        if result is None or criteria(result) is None:
            return None
        kind = result.estimator.likelihood_kind(result.plain, result.solution)
        return result.n, result.effects.rank, kind, f"{np.sum(result.y**2):.9e}"

    @property
    def is_rejected(self) -> bool:
        return self.result is not None and hypotheses.is_rejected(self.result)

    @cached_property
    def is_unstable(self) -> bool:
        result = self.result
        if result is None:
            return False
        return not result.is_stable or (
            result.is_dynamic and dynamics.largest_root(result) >= dynamics.NEAR_ONE
        )

    def stat(self, key: str) -> Any:
        """Return text, a count or a float; None where the model has no such figure."""
        model, result = self.model, self.result
        if key == "y":
            return str(model.name_y)
        if key == "r2":
            return float(getattr(model, "pr2", getattr(model, "r2", np.nan)))
        if key in CRITERIA:
            found = getattr(model if result is None else criteria(result), key, None)
            return None if found is None else float(np.ravel(found)[0])
        if result is None:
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
            return _own_stats(result)[key]()
        except SpregHigherError:  # a test that this model does not have
            return None


class RegimeColumn(Column):
    """One regime of a model: its own coefficients and the shared ones, under their bare names."""

    def __init__(self, model: Any, regime: int) -> None:
        super().__init__(model)
        assert self.result is not None
        self._regime, self._prefix = regime, f"{self.regimes[regime]}_"
        rows = (row for row in self.result.parameters if row.regime in (regime, None))
        self._names = {row.bare or row.name: row.name for row in rows}

    def coefficients(self) -> pd.DataFrame:
        return super().coefficients().loc[list(self._names.values())].set_axis(list(self._names))

    def impacts(self, by: str, horizon: Any) -> pd.DataFrame:
        table = super().impacts(by, horizon)
        count = len(table) // len(self.regimes)
        own = table.iloc[self._regime * count : (self._regime + 1) * count]
        return own.rename(lambda name: name.removeprefix(self._prefix))

    def term(self, name: str) -> str:
        whole = self._names.get(name, name)
        return super().term(whole)[len(whole) - len(name) :]

    def role(self, name: str) -> str:
        return super().role(self._names.get(name, name))

    def stat(self, key: str) -> Any:
        assert self.result is not None and self.result.assembly.regimes is not None
        if key != "n":
            return super().stat(key)
        return int(
            np.sum(self.result.seen(self.result.assembly.regimes.groups.codes) == self._regime)
        )


def _own_stats(result: Result) -> dict[str, Callable[[], Any]]:
    roster, regimes = result.sample.roster, result.assembly.regimes
    is_panel = result.sample.panel is not None
    return {
        "model": lambda: describe.kind(result),
        "matrices": lambda: describe.matrices(result) or None,
        "effects": lambda: (
            ", ".join(t.name for t in result.effects.terms if t.variable != "mean") or None
        ),
        "factors": lambda: _factors(result),
        "regimes": lambda: None if regimes is None else regimes.name,
        "case_weights": lambda: _case_weights(result),
        "chow": lambda: None if regimes is None else chow(result).joint[1],
        "se": lambda: result.dependence.label(is_brief=True),
        "n": lambda: result.n,
        "units": lambda: len(roster.units) if is_panel else None,
        "periods": lambda: len(roster.periods) if is_panel else None,
        "r2_within": lambda: describe.within_r2(result),
        "j": lambda: getattr(hypotheses.j_test(result), "pvalue", None),
        "moran": lambda: residual_tests.residual_test(result).pvalue,
        "ar2": lambda: getattr(hypotheses.serial_test(result), "pvalue", None),
        "f": lambda: _least_f(result),
        "root": lambda: dynamics.largest_root(result) if result.is_dynamic else None,
    }


def _case_weights(result: Result) -> str | None:
    name = result.sample.name_case_weights
    return "Yes" if name == "case_weights" else name or None


def _factors(result: Result) -> int | str | None:
    if result.solution.factors is not None:
        return result.solution.factors.shape[1]
    return 0 if result.assembly.factors == "auto" else result.assembly.factors


def _least_f(result: Result) -> float | None:
    """Return the least F of those that the summary shows."""
    table = first_stage(result) if rests_on_instruments(result) else None
    return None if table is None else float(table["conditional_f"].min())
