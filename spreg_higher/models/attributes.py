"""The attributes of a result, with spreg's names and shapes. Each is made when first read."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..inference import dependence, impacts, prediction
from ..inference.fitted import Fitted
from ..inference.hypotheses import ChiSquareTest
from ..inputs.options import Options
from ..operators.matrices import Array


def _squared_correlation(a: Array, b: Array) -> float:
    a, b = a.ravel() - a.mean(), b.ravel() - b.mean()
    spread = (a @ a) * (b @ b)
    return float((a @ b) ** 2 / spread) if spread else 0.0


class Attributes:
    """Read-only views of a fit. Arrays are copies, so changing one changes no other result."""

    _fitted: Fitted
    _options: Options
    _doubts: tuple[str, ...]

    # Estimates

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
        return list(zip(z.tolist(), (2 * ndtr(-np.abs(z))).tolist()))

    @property
    def params(self) -> pd.Series:
        """``betas``, labelled."""
        return pd.Series(self._fitted.estimates.copy(), self._fitted.names, name="estimate")

    @property
    def rho(self) -> Array:
        """Coefficients of the lags of y, one a matrix."""
        return self._fitted.rho

    @property
    def lam(self) -> Array:
        """Autoregressive coefficients of the errors, one a matrix."""
        return self._fitted.fit.lam.copy()

    @property
    def theta(self) -> Array:
        """Moving-average coefficients of the errors, one a matrix."""
        return self._fitted.fit.theta.copy()

    @property
    def variances(self) -> pd.Series:
        """Those of sigma2_v, sigma2_1, sigma2_mu and sigma2_alpha that the model has."""
        values = {"sigma2_v": self.sig2}
        if self._fitted.reports_sigma2_1 and "sigma2_mu" in self._fitted.fit.variances:
            values["sigma2_1"] = float(self._fitted.estimates[-1])
        return pd.Series(values | self._fitted.fit.variances, name="variance")

    @property
    def sig2(self) -> float:
        """Variance of the innovations; in a panel, of their idiosyncratic part."""
        return self._fitted.fit.sigma2

    @property
    def j_test(self) -> ChiSquareTest | None:
        """The overidentification test; None without optimal weights or spare moments."""
        stat, df = self._fitted.fit.overidentification or (np.nan, 0)
        return ChiSquareTest(stat, df, "the moment conditions hold") if df > 0 else None

    @property
    def output(self) -> pd.DataFrame:
        """spreg's table of coefficients."""
        z, p = zip(*self.z_stat)
        fitted = self._fitted
        columns = {"coefficients": fitted.estimates, "std_err": fitted.std_err}
        return pd.DataFrame({"var_names": fitted.names, **columns, "zt_stat": z, "prob": p})

    # One value a row, in the user's order

    @property
    def index(self) -> pd.Index:
        """Labels of the rows in ``y``, ``u``, ``predy`` and the like."""
        return self._fitted.sample.index.copy()

    def _rows(self, values: Array) -> Array:
        return self._fitted.sample.to_rows(values)

    @cached_property
    def y(self) -> Array:
        """The dependent variable."""
        return self._rows(self._fitted.problem.y)

    @cached_property
    def z(self) -> Array:
        """All regressors: ``x``, then ``yend``."""
        return self._rows(self._fitted.problem.z)

    @property
    def x(self) -> Array:
        """The exogenous regressors, with the constant and any SLX terms."""
        return self.z[:, : self._fitted.problem.exogenous]

    @property
    def yend(self) -> Array:
        """The endogenous regressors, with the lags of y."""
        return self.z[:, self._fitted.problem.exogenous :]

    @cached_property
    def q(self) -> Array:
        """The instruments that are not regressors, net of any absorbed effects."""
        problem = self._fitted.problem
        if problem.basis is None:
            return np.zeros((self.n, 0))
        return self._rows(problem.basis @ self._fitted.design.triangle[:, problem.exogenous :])

    @cached_property
    def h(self) -> Array:
        """All instruments: ``x``, then ``q``."""
        return np.hstack((self.x, self.q))

    @cached_property
    def u(self) -> Array:
        """Residuals, ``y - predy``."""
        return self._rows(self._fitted.fit.residuals)

    @cached_property
    def predy(self) -> Array:
        """Fitted values given the observed lags of y, with any fixed and time effects."""
        return self._rows(self._fitted.problem.y - self._fitted.fit.residuals)

    @cached_property
    def e_filtered(self) -> Array:
        """Residuals with the error process removed."""
        return self._rows(self._fitted.whitening().innovations(self._fitted.fit.residuals))

    @cached_property
    def _reduced(self) -> Array:
        if not self._fitted.is_stable:
            return np.full(self._fitted.problem.y.shape, np.nan)
        return prediction.predict(self._fitted, "reduced")

    @cached_property
    def predy_e(self) -> Array:
        """Fitted values of the reduced form; NaN if rho is unstable."""
        return self._rows(self._reduced)

    @cached_property
    def e_pred(self) -> Array:
        """Residuals of the reduced form."""
        return self._rows(self._fitted.problem.y - self._reduced)

    # Sizes and fit

    @property
    def n(self) -> int:
        """Number of rows used."""
        return self._fitted.problem.y.size

    @property
    def k(self) -> int:
        """Number of regressors."""
        return len(self._fitted.fit.delta)

    @property
    def kstar(self) -> int:
        """Number of endogenous regressors."""
        return self.k - self._fitted.problem.exogenous

    @property
    def mean_y(self) -> float:
        """Mean of y."""
        return float(self._fitted.problem.y.mean())

    @property
    def std_y(self) -> float:
        """Standard deviation of y."""
        return float(self._fitted.problem.y.std(ddof=1))

    @property
    def pr2(self) -> float:
        """Squared correlation of ``y`` and ``predy``."""
        y = self._fitted.problem.y
        return _squared_correlation(y, y - self._fitted.fit.residuals)

    @property
    def pr2_e(self) -> float:
        """Squared correlation of ``y`` and ``predy_e``."""
        return _squared_correlation(self._fitted.problem.y, self._reduced)

    @property
    def utu(self) -> float:
        """Sum of squared residuals."""
        return float(np.sum(self._fitted.fit.residuals**2))

    @property
    def xtx(self) -> Array:
        """X'X."""
        return self.x.T @ self.x

    @property
    def hth(self) -> Array:
        """H'H."""
        return self.h.T @ self.h

    @cached_property
    def _diagnostics(self) -> dict[str, ChiSquareTest]:
        """The tests that ``spat_diag`` asks for."""
        return {
            "Moran test of residuals": dependence.residual_test(
                self._fitted, self._fitted.weights("slx").matrices
            )
        }

    @cached_property
    def sp_multipliers(self) -> dict[str, tuple[float, float, float]] | None:
        """Direct, indirect and total multipliers for each method in ``spat_impacts``."""
        if not (self._fitted.problem.lag and self._fitted.is_stable):
            return None
        methods = self._options.spat_impacts
        return {method: impacts.multipliers(self._fitted, method == "simple") for method in methods}

    # Names

    @property
    def name_y(self) -> str:
        """Name of y."""
        return self._fitted.sample.names["y"][0]

    @property
    def name_x(self) -> list[str]:
        """Names of ``x``. As in spreg, those of all ``betas`` if no regressor is endogenous."""
        return list(self._fitted.design.name_x) if self.kstar else self.name_z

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
    def name_w(self) -> str:
        """Name of the weights, for the summary."""
        name = self._options.name_w
        return ", ".join(map(str, name)) if isinstance(name, list | tuple) else name or "unknown"

    @property
    def name_ds(self) -> str:
        """Name of the data set, for the summary."""
        return self._options.name_ds or "unknown"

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
        """The doubts that the fit warned about, one a line; "" if there were none."""
        return "".join(f"Warning: {doubt}\n" for doubt in self._doubts)
