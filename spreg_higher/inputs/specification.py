"""The model that a call asks for. Only ``inputs`` reads this; later layers ask the result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..errors import warn
from .options import flag, whole
from .weights import holds_matrices

MOST_POWERS = 64  # of a matrix, among the regressors or the instruments
_FEWER = "It counts powers of the matrices, and one or two usually serve."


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
    unit_effects: Literal["", "fixed", "random"] = ""
    time_effects: bool = False
    time_lags: int = 0
    space_time: bool = False
    robust: str = ""
    hac_periods: int | None = None
    follows_spreg: bool = False  # spreg's own instruments, for SLX terms with one matrix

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
            for name in ("lag_q", "lag_constant", "time_effects", "space_time")
        }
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
            **flags,
        )
