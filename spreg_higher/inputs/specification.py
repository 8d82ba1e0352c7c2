"""The model that a call asks for. Only ``inputs`` reads this; later layers ask the result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

from ..errors import InputError, warn
from .options import flag, whole
from .regime_options import RegimeOptions
from .weights import holds_matrices

MOST_POWERS = 64  # of a matrix, among the regressors or the instruments
_FEWER = "It counts powers of the matrices, and one or two usually serve."

UnitEffects = Literal["", "fixed", "random"]
#: The ``unit_effects`` for each value of a class's ``effects``.
UNIT_EFFECTS: dict[str, UnitEffects] = {"random": "random", "fixed": "fixed", "none": ""}


@dataclass(frozen=True)
class Specification:
    """A model's parts. ``lag``, ``error`` and ``moving`` name a weights argument, or are ""."""

    lag: str = ""
    error: str = ""
    moving: str = ""
    constant: bool = True
    slx_lags: int = 0
    slx_vars: Any = "All"
    slx_weights: str = ""
    w_lags: int = 1
    lag_q: bool = True
    lag_constant: bool = False
    unit_effects: UnitEffects = ""
    time_effects: bool = False
    unit_trends: bool = False
    factors: int | str | None = None  # "averages" are effects; the others are the estimator's
    time_lags: int = 0
    space_time: bool = False
    robust: str = ""
    hac_periods: int | None = None
    follows_spreg: bool = False  # spreg's own instruments, for SLX terms with one matrix
    regimes: RegimeOptions | None = None

    @property
    def slx(self) -> str:
        """The argument whose matrices lag x."""
        return self.slx_weights or self.lag or "w"

    @property
    def lags_x_alone(self) -> str:
        """That argument, if its matrices have no other part in the model."""
        is_alone = self.slx_lags and self.slx not in (self.lag, self.error, self.moving)
        return self.slx if is_alone else ""

    def checked(self, weights: Mapping[str, Any], constant: bool) -> "Specification":
        """Check the values that came from the user as they were."""
        flags: dict[str, Any] = {
            name: flag(name, getattr(self, name))
            for name in ("lag_q", "lag_constant", "time_effects", "unit_trends", "space_time")
        }
        factors = read_common_factors(self.factors)
        self._require_fixed(flags["unit_trends"], factors)
        slx_lags, slx_weights = (
            whole("slx_lags", self.slx_lags, 0, MOST_POWERS, _FEWER),
            self.slx_weights,
        )
        if holds_matrices(weights.get("w_slx")):
            slx_lags, slx_weights = max(slx_lags, 1), "w_slx"
        if not slx_lags and not (isinstance(self.slx_vars, str) and self.slx_vars.lower() == "all"):
            warn("slx_vars is ignored unless slx_lags is at least 1.")
        return replace(
            self,
            constant=constant,
            slx_lags=slx_lags,
            slx_weights=slx_weights,
            w_lags=whole("w_lags", self.w_lags, 1),
            factors=factors,
            **flags,
        )

    def _require_fixed(self, has_trends: bool, factors: int | str | None) -> None:
        if self.unit_effects != "fixed" and (has_trends or factors == "averages"):
            option = "unit_trends=True" if has_trends else 'factors="averages"'
            raise InputError(
                f"{option} gives each unit slopes beside a level of its own. Pass "
                'effects="fixed" too.'
            )
        if self.time_lags and factors == "averages":
            raise InputError(
                'factors="averages" is for static panels. With lags in time, pass factors="auto" '
                "to ML_Panel_Dynamic."
            )


def read_common_factors(factors: Any) -> int | str | None:
    """Return None for no factors, their number, "auto" or "averages"."""
    if factors is None:
        return None
    if isinstance(factors, str) and factors.lower() in ("averages", "auto"):
        return factors.lower()
    if isinstance(factors, Integral) and not isinstance(factors, bool) and int(factors) >= 0:
        return int(factors) or None
    raise InputError(
        f'factors must be "averages", "auto", a whole number or None; got {factors!r:.40}.'
    )
