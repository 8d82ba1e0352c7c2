"""spreg's attributes, with spreg's names and shapes. Each is made when it is first read."""

import sys
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..inference import impacts
from ..operators.matrices import Array
from ..report import describe
from .holder import Holder


class SpregAttributes(Holder):
    """Views of a result. Arrays are copies, so changing one changes no other result."""

    @cached_property
    def betas(self) -> Array:
        """Column of all estimates: constant, x, lagged x, yend, rho, lambda, theta, variances."""
        return self._fitted.estimates[:, None].copy()

    @cached_property
    def vm(self) -> Array:
        """Covariance of all of ``betas``."""
        return self._fitted.covariance.copy()

    @cached_property
    def std_err(self) -> Array:
        """Standard errors of all of ``betas``."""
        return self._fitted.std_err.copy()

    @property
    def z_stat(self) -> list[tuple[float, float]]:
        """A (z, p-value) pair for each of ``betas``."""
        z = self._fitted.estimates / self._fitted.std_err
        return list(zip(z.tolist(), self._fitted.pvalues(z).tolist()))

    @property
    def rho(self) -> Array:
        """Coefficients of the lags of y, one for each matrix."""
        return self._fitted.rho

    @property
    def sig2(self) -> float:
        """Variance of the innovations; in a panel, of their idiosyncratic part."""
        return self._fitted.fit.sigma2

    @property
    def output(self) -> pd.DataFrame:
        """spreg's table of coefficients."""
        table = self._fitted.table().iloc[:, :4].reset_index()
        return table.set_axis(["var_names", "coefficients", "std_err", "zt_stat", "prob"], axis=1)

    # One value for each row, in the user's order

    @cached_property
    def y(self) -> Array:
        """The dependent variable."""
        return self._fitted.to_rows(self._fitted.y)

    @cached_property
    def z(self) -> Array:
        """All regressors: ``x``, then ``yend``."""
        return self._fitted.to_rows(self._fitted.plain.z)

    @property
    def x(self) -> Array:
        """The exogenous regressors, with the constant and any SLX terms."""
        return self.z[:, : self.k - self.kstar]

    @property
    def yend(self) -> Array:
        """The endogenous regressors, with the lags of y."""
        return self.z[:, self.k - self.kstar :]

    @cached_property
    def q(self) -> Array:
        """The instruments that are not regressors, net of any fixed effects."""
        fitted = self._fitted
        raw = fitted.parts.columns(fitted.design.instruments[self.k - self.kstar :]).array()
        raw = raw if fitted.parts.used is None else raw[fitted.parts.used]
        return fitted.to_rows(fitted.plain.within(raw)) if raw.size else np.zeros((self.n, 0))

    @cached_property
    def h(self) -> Array:
        """All instruments: ``x``, then ``q``."""
        return np.hstack((self.x, self.q))

    @cached_property
    def u(self) -> Array:
        """Residuals, ``y - predy``."""
        return self._fitted.to_rows(self._fitted.fit.residuals)

    @cached_property
    def predy(self) -> Array:
        """Fitted values given the observed lags of y, with any fixed effects."""
        return self._fitted.to_rows(self._fitted.y - self._fitted.fit.residuals)

    @cached_property
    def e_filtered(self) -> Array:
        """Residuals with the error process removed."""
        fitted = self._fitted
        return fitted.to_rows(fitted.whitening().innovations(fitted.fit.residuals))

    @cached_property
    def _reduced(self) -> Array:
        return describe.reduced_form(self._fitted)

    @cached_property
    def predy_e(self) -> Array:
        """Fitted values of the reduced form; NaN if rho is unstable."""
        return self._fitted.to_rows(self._reduced)

    @cached_property
    def e_pred(self) -> Array:
        """Residuals of the reduced form."""
        return self._fitted.to_rows(self._fitted.y - self._reduced)

    # Sizes and fit

    @property
    def n(self) -> int:
        """Number of rows used."""
        return self._fitted.n

    @property
    def k(self) -> int:
        """Number of regressors."""
        return len(self._fitted.fit.delta)

    @property
    def kstar(self) -> int:
        """Number of endogenous regressors."""
        return len(self._fitted.design.name_yend)

    @property
    def mean_y(self) -> float:
        """Mean of y."""
        return float(self._fitted.seen(self._fitted.y).mean())

    @property
    def std_y(self) -> float:
        """Standard deviation of y."""
        return float(self._fitted.seen(self._fitted.y).std(ddof=1))

    @property
    def pr2(self) -> float:
        """Squared correlation of ``y`` and ``predy``."""
        return describe.pseudo_r2(self._fitted)

    @property
    def pr2_e(self) -> float:
        """Squared correlation of ``y`` and ``predy_e``."""
        return describe.pseudo_r2(self._fitted, self._reduced)

    @property
    def utu(self) -> float:
        """Sum of squared residuals."""
        return float(np.sum(self._fitted.fit.residuals**2))

    @property
    def xtx(self) -> Array:
        """X'X."""
        # spreg's condition_index takes a model that has xtx for one without instruments.
        if self.kstar and sys._getframe(1).f_globals.get("__name__") == "spreg.diagnostics":
            raise AttributeError("xtx")
        return self.x.T @ self.x

    @property
    def hth(self) -> Array:
        """H'H."""
        return self.h.T @ self.h

    @cached_property
    def sp_multipliers(self) -> dict[str, tuple[float, float, float]] | None:
        """Direct, indirect and total multipliers for each method in ``spat_impacts``."""
        fitted = self._fitted
        if not (fitted.lags and fitted.is_stable):
            return None
        return {m: impacts.multipliers(fitted, m == "simple") for m in fitted.options.spat_impacts}

    # Names. As in spreg they can be assigned, which does not rename the parameters.

    @cached_property
    def title(self) -> str:
        """The heading of the summary."""
        return self._fitted.title + " WITH SLX" * bool(self.slx_lags)

    @cached_property
    def name_y(self) -> str:
        """Name of y."""
        return self._fitted.sample.names["y"][0]

    @cached_property
    def name_x(self) -> list[str]:
        """Names of ``x``. As in spreg, those of all ``betas`` if no regressor is endogenous."""
        return list(self._fitted.design.name_x) if self.kstar else self.name_z

    @cached_property
    def name_w(self) -> str:
        """Name of the weights, for the summary."""
        name = self._fitted.options.name_w
        return ", ".join(map(str, name)) if isinstance(name, list | tuple) else name or "unknown"

    @cached_property
    def name_ds(self) -> str:
        """Name of the data set, for the summary."""
        return self._fitted.options.name_ds or "unknown"

    @property
    def name_yend(self) -> list[str]:
        """Names of ``yend``."""
        return list(self._fitted.design.name_yend)

    @property
    def name_z(self) -> list[str]:
        """Names of all ``betas``."""
        return list(self._fitted.names)

    @property
    def name_q(self) -> list[str]:
        """Names of ``q``."""
        return list(self._fitted.design.name_q)

    @property
    def name_h(self) -> list[str]:
        """Names of ``h``."""
        return self._fitted.design.name_x + self.name_q

    @property
    def slx_lags(self) -> int:
        """The argument of that name."""
        return self._fitted.spec.slx_lags

    @property
    def slx_vars(self) -> Any:
        """The argument of that name."""
        return self._fitted.spec.slx_vars

    @property
    def warning(self) -> str:
        """The doubts that the fit warned about, one on each line; "" if there were none."""
        return "".join(f"Warning: {doubt}\n" for doubt in self._fitted.doubts)
