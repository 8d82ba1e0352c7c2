"""The attributes of the classes that have a likelihood."""

from ..inference.criteria import Criteria, criteria
from .mixin import ResultMixin


class LikelihoodAttributes(ResultMixin):
    """The other classes lack these names, which is how spreg's functions tell them apart."""

    def _criteria(self) -> Criteria:
        if (found := criteria(self._result)) is None:
            raise AttributeError("A model with instruments has no likelihood. Use wald_test.")
        return found

    @property
    def logll(self) -> float:
        """The log-likelihood at its maximum; with fixed effects, of the data net of those."""
        return self._criteria().logll

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts each coefficient, rho and lambda, and not sigma2."""
        return self._criteria().aic

    @property
    def schwarz(self) -> float:
        """Schwarz's criterion, or BIC, with the same count."""
        return self._criteria().schwarz
