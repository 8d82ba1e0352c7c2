"""A model's log-likelihood, and the criteria that charge it for its parameters."""

from dataclasses import dataclass

import numpy as np

from .result import Result


@dataclass(frozen=True)
class Criteria:
    logll: float
    count: int  # every parameter but one variance of the innovations, and no fixed effect
    n: int

    @property
    def aic(self) -> float:
        return 2 * self.count - 2 * self.logll

    @property
    def schwarz(self) -> float:
        return float(self.count * np.log(self.n) - 2 * self.logll)


def criteria(result: Result) -> Criteria | None:
    """Return None for a model that has no likelihood."""
    logll = result.estimator.logll(result.plain, result.solution)
    if logll is None:
        return None
    count = sum(parameter.name != "sigma2_v" for parameter in result.parameters)
    if (variances := result.sample.regime_variances) is not None:
        count += len(variances) - 1
    return Criteria(logll, count, result.n)
