"""The attributes of spreg's classes for regimes. A model without regimes lacks them."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..inference.chow import Chow, chow
from ..inference.parameters import ENDOGENOUS
from ..inputs.regimes import Regimes
from ..operators.matrices import Array
from ..report import describe
from .mixin import ResultMixin


class RegimeAttributes(ResultMixin):
    """Views of a result with regimes or case weights."""

    def __dir__(self) -> list[str]:
        """A model without regimes does not list their members."""
        has_regimes = self._result.assembly.regimes is not None
        own = {name for name, member in vars(RegimeAttributes).items() if not callable(member)}
        hidden = () if has_regimes else {n for n in own if n[:2] != "__"} - {"case_weights"}
        return [name for name in super().__dir__() if name not in hidden]

    @property
    def _regimes(self) -> Regimes:
        if (regimes := self._result.assembly.regimes) is None:
            raise AttributeError("The model has no regimes. Fit it with regimes=.")
        return regimes

    @property
    def case_weights(self) -> Array | None:
        """The weights of the fitted rows, as a column; None without any."""
        weights = self._result.sample.case_weights
        return None if weights is None else self._result.to_rows(weights)

    @property
    def chow(self) -> Chow:
        """Chow's tests, as ``joint``, ``regi`` and ``table``. They are robust if the fit is."""
        _ = self._regimes
        return chow(self._result)

    @property
    def regimes(self) -> list[Any]:
        """The regime of each fitted row."""
        labels, codes = self._regimes.labels, self._regimes.groups.codes
        return [labels[code] for code in self._result.to_rows(codes)[:, 0]]

    @property
    def regimes_set(self) -> list[Any]:
        """The regimes, in the order of their coefficients."""
        return list(self._regimes.labels)

    @property
    def name_regimes(self) -> str:
        """Name of the regimes."""
        return self._regimes.name

    @property
    def constant_regi(self) -> str:
        """The argument of that name."""
        return "many" if self._regimes.options.constant else "one"

    @property
    def cols2regi(self) -> list[bool]:
        """Whether the coefficient of each column of x and of yend differs by regime."""
        _, differs = self._regimes, self._result.assembly.differs
        return differs["x"] + differs["yend"]

    @property
    def regime_lag_sep(self) -> bool:
        """Whether rho differs by regime."""
        return self._regimes.options.lags

    @property
    def regime_err_sep(self) -> bool:
        """Whether lambda and the variance do."""
        return self._regimes.options.errors

    @property
    def nr(self) -> int:
        """Number of regimes."""
        return len(self._regimes)

    @property
    def name_x_r(self) -> list[str]:
        """Names of the coefficients, each once and without a regime."""
        _ = self._regimes
        return list(dict.fromkeys(row.bare for row in self._result.parameters if row.bare))

    @property
    def kr(self) -> int:
        """Number of coefficients that differ by regime."""
        _ = self._regimes
        return len({row.bare for row in self._result.parameters if row.regime is not None})

    @property
    def kf(self) -> int:
        """Number of those that all regimes share."""
        return len(self.name_x_r) - self.kr

    @property
    def kryd(self) -> int:
        """Number of endogenous regressors whose coefficients differ by regime."""
        _, rows = self._regimes, self._result.parameters
        return len({r.bare for r in rows if r.regime is not None and r.role in ENDOGENOUS})

    @cached_property
    def multi(self) -> dict[Any, SimpleNamespace]:
        """Each regime's ``n``, ``name_x``, ``betas``, ``vm``, ``std_err``, ``z_stat`` and ``sig2``.

        They cover its own coefficients and the shared ones. It has ``y``, ``u`` and ``predy`` too.
        """
        result, regimes = self._result, self._regimes
        variances = describe.regime_variances(result)
        codes = result.to_rows(regimes.groups.codes)[:, 0]
        y, u, found = result.to_rows(result.y), result.to_rows(result.residuals), {}
        for g, label in enumerate(regimes.labels):
            own = [i for i, row in enumerate(result.parameters) if row.regime in (g, None)]
            z, rows = result.estimates[own] / result.std_err[own], codes == g
            found[label] = SimpleNamespace(
                n=int(rows.sum()),
                name_x=[result.parameters.names[i] for i in own],
                betas=result.estimates[own, None],
                vm=result.covariance[np.ix_(own, own)],
                std_err=result.std_err[own],
                z_stat=list(zip(z.tolist(), result.pvalues(z).tolist())),
                sig2=float(variances[g]),
                y=y[rows],
                u=u[rows],
                predy=y[rows] - u[rows],
            )
        return found
