"""spreg's attributes, with spreg's names and shapes. Each is made when it is first read."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import spreg_bridge
from ..inference import impacts
from ..inference.parameters import ENDOGENOUS
from ..operators.matrices import Array
from ..report import describe
from .mixin import ResultMixin


class SpregAttributes(ResultMixin):
    """Views of a result. Arrays are copies, so changing one changes no other result."""

    @cached_property
    def betas(self) -> Array:
        """Column of all estimates: constant, x, lagged x, yend, rho, lambda, theta, variances."""
        return self._result.estimates[self._result.listed, None]

    @cached_property
    def vm(self) -> Array:
        """Covariance of all of ``betas``."""
        return self._result.covariance[np.ix_(self._result.listed, self._result.listed)]

    @cached_property
    def std_err(self) -> Array:
        """Standard errors of all of ``betas``."""
        return self._result.std_err[self._result.listed]

    @property
    def z_stat(self) -> list[tuple[float, float]]:
        """A (z, p-value) pair for each of ``betas``."""
        z = (self._result.estimates / self._result.std_err)[self._result.listed]
        return list(zip(z.tolist(), self._result.pvalues(z).tolist()))

    @property
    def rho(self) -> Array:
        """Coefficients of the lags of y, one for each matrix in each regime that has its own."""
        return self._result.rho

    @property
    def sig2(self) -> float:
        """Variance of the innovations; in a panel, of their idiosyncratic part."""
        return self._result.solution.sigma2

    @property
    def output(self) -> pd.DataFrame:
        """spreg's table of coefficients."""
        table = self._result.table().iloc[:, :4].reset_index()
        return table.set_axis(["var_names", "coefficients", "std_err", "zt_stat", "prob"], axis=1)

    # One value for each row, in the user's order

    @cached_property
    def y(self) -> Array:
        """The dependent variable."""
        return self._result.to_rows(self._result.y)

    def _regressors(self) -> list[Array]:
        """Return the exogenous and the endogenous ones afresh, whatever the user has edited."""
        return np.hsplit(self._result.to_rows(self._result.natural.z), [self.k - self.kstar])

    def _instruments(self) -> list[Array]:
        """Return the included and the excluded ones afresh."""
        result, problem, x = self._result, self._result.plain, self._regressors()[0]
        raw = result.assembly.columns(result.design.instruments[x.shape[1] :]).array()
        raw = raw if result.assembly.used is None else raw[result.assembly.used]
        return [x, result.to_rows(problem.unweigh(problem.within(raw))) if raw.size else x[:, :0]]

    @cached_property
    def z(self) -> Array:
        """All regressors: ``x``, then ``yend``."""
        return self._result.to_rows(self._result.natural.z)

    @cached_property
    def x(self) -> Array:
        """The exogenous regressors, with the constant and any SLX terms."""
        return self._regressors()[0].copy()

    @cached_property
    def yend(self) -> Array:
        """The endogenous regressors, with the lags of y."""
        return self._regressors()[1].copy()

    @cached_property
    def q(self) -> Array:
        """The instruments that are not regressors, net of any fixed effects."""
        return self._instruments()[1]

    @cached_property
    def h(self) -> Array:
        """All instruments: ``x``, then ``q``."""
        return np.hstack(self._instruments())

    @cached_property
    def u(self) -> Array:
        """Residuals, ``y - predy``."""
        return self._result.to_rows(self._result.residuals)

    @cached_property
    def predy(self) -> Array:
        """Fitted values given the observed lags of y, with any fixed effects."""
        return self._result.to_rows(self._result.y - self._result.residuals)

    @cached_property
    def e_filtered(self) -> Array:
        """Residuals with the error process removed."""
        result = self._result
        innovations = result.whitening().innovations(result.solution.residuals)
        return result.to_rows(result.plain.unweigh(innovations))

    @cached_property
    def _reduced(self) -> Array:
        return describe.reduced_form(self._result)

    @cached_property
    def predy_e(self) -> Array:
        """Fitted values of the reduced form; NaN if rho is unstable."""
        return self._result.to_rows(self._reduced)

    @cached_property
    def e_pred(self) -> Array:
        """Residuals of the reduced form."""
        return self._result.to_rows(self._result.y - self._reduced)

    # Sizes and fit

    @property
    def n(self) -> int:
        """Number of rows used."""
        return self._result.n

    @property
    def k(self) -> int:
        """Number of regressors."""
        return len(self._result.solution.delta)

    @property
    def kstar(self) -> int:
        """Number of endogenous regressors."""
        return self._result.parameters.count(*ENDOGENOUS)

    @property
    def mean_y(self) -> float:
        """Mean of y."""
        return float(self._result.seen(self._result.y).mean())

    @property
    def std_y(self) -> float:
        """Standard deviation of y."""
        return float(self._result.seen(self._result.y).std(ddof=1))

    @property
    def pr2(self) -> float:
        """Squared correlation of ``y`` and ``predy``."""
        return describe.pseudo_r2(self._result)

    @cached_property
    def pr2_e(self) -> float:
        """Squared correlation of ``y`` and ``predy_e``."""
        result = self._result
        # On a large map this solve is most of a summary's time, and a correlation needs few digits.
        reduced = self._reduced if result.n < 20_000 else describe.reduced_form(result, 1e-6)
        return describe.pseudo_r2(result, reduced)

    @property
    def utu(self) -> float:
        """Sum of squared residuals, each times any case weight."""
        return describe.sum_of_squares(self._result, self._result.residuals)

    @property
    def xtx(self) -> Array:
        """X'X."""
        if self._result.is_instrumented and spreg_bridge.is_asked_by_condition_index():
            raise AttributeError("xtx")  # so that it takes hth, as for spreg's own models
        x = self._regressors()[0]
        return spreg_bridge.cross_product(x, x)

    @property
    def hth(self) -> Array:
        """H'H."""
        h = np.hstack(self._instruments())
        return spreg_bridge.cross_product(h, h)

    @cached_property
    def sp_multipliers(self) -> dict[str, tuple[float, float, float]] | None:
        """Direct, indirect and total multipliers for each method in ``spat_impacts``."""
        result = self._result
        if not (result.lags and result.is_stable):
            return None
        return {m: impacts.multipliers(result, m == "simple") for m in result.options.spat_impacts}

    # Names. As in spreg they can be assigned, which does not rename the parameters.

    @cached_property
    def title(self) -> str:
        """The heading of the summary."""
        title = self._result.title + " WITH SLX" * bool(self.slx_lags)
        return title if self._result.assembly.regimes is None else f"{title} - REGIMES"

    @cached_property
    def name_y(self) -> str:
        """Name of y."""
        return self._result.sample.names["y"][0]

    @cached_property
    def name_x(self) -> list[str]:
        """Names of ``x``. As in spreg, those of all ``betas`` if no regressor is endogenous."""
        return list(self._result.design.name_x) if self.kstar else self.name_z

    @cached_property
    def name_w(self) -> str:
        """Name of the weights, for the summary."""
        name = self._result.options.name_w
        return ", ".join(map(str, name)) if isinstance(name, list | tuple) else name or "unknown"

    @cached_property
    def name_ds(self) -> str:
        """Name of the data set, for the summary."""
        return self._result.options.name_ds or "unknown"

    @property
    def name_yend(self) -> list[str]:
        """Names of ``yend``."""
        return self._result.parameters.names_of(*ENDOGENOUS)

    @property
    def name_z(self) -> list[str]:
        """Names of all ``betas``."""
        return [self._result.parameters.names[i] for i in self._result.listed]

    @property
    def name_q(self) -> list[str]:
        """Names of ``q``."""
        return list(self._result.design.name_q)

    @property
    def name_h(self) -> list[str]:
        """Names of ``h``."""
        return self._result.design.name_x + self.name_q

    @property
    def slx_lags(self) -> int:
        """The argument of that name."""
        return self._result.assembly.spec.slx_lags

    @property
    def slx_vars(self) -> Any:
        """The argument of that name."""
        return self._result.assembly.spec.slx_vars

    @property
    def warning(self) -> str:
        """The fit's warnings, one on each line; "" if there were none."""
        return "".join(f"Warning: {text}\n" for text in self._result.warnings)
