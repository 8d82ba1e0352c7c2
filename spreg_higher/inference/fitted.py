"""A fitted model as plain records, with the parameters named."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import EstimationError, InputError, listing
from ..estimators.gls import whitening
from ..estimators.records import Fit, Problem
from ..gmm.whitening import Whitening
from ..inputs.design import Design, Specification
from ..inputs.sample import Sample
from ..inputs.weights import Weights
from ..operators.filter import Filter
from ..operators.matrices import Array
from ..operators.stability import Stability


@dataclass(frozen=True)
class Fitted:
    sample: Sample
    spec: Specification
    design: Design
    fit: Fit
    reports_sigma2_1: bool = False  # in place of sigma2_mu, as spreg's panels do
    recipes: dict[str, Any] = field(default_factory=dict)  # a formula's, by "x" and "yend"

    @property
    def problem(self) -> Problem:
        return self.design.problem

    def weights(self, part: str) -> Weights:
        """Return the matrices of "lag", "error", "moving" or "slx"."""
        return self.sample.weights.get(getattr(self.spec, part), Weights())

    @cached_property
    def places(self) -> dict[str, Array]:
        """Where the parameters of "lag", "error" and "moving" stand in ``estimates``."""
        counts = [len(self.weights(part)) for part in ("lag", "error", "moving")]
        indices = len(self.fit.delta) - counts[0] + np.arange(sum(counts))
        return dict(zip(("lag", "error", "moving"), np.split(indices, np.cumsum(counts)[:2])))

    @cached_property
    def names(self) -> list[str]:
        variances = [
            "sigma2_1" if name == "sigma2_mu" and self.reports_sigma2_1 else name
            for name in self.fit.variances
        ]
        names = [
            *self.design.name_x,
            *self.design.name_yend,
            *self.weights("error").parameters("lambda"),
            *self.weights("moving").parameters("theta"),
            *variances,
        ]
        if repeated := [repr(name) for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"Two parameters would be named {listing(repeated)}. Rename a column.")
        return names

    @cached_property
    def _reported(self) -> Array:
        """The map from the estimator's parameters to those reported."""
        transform = np.eye(len(self.names))
        if self.reports_sigma2_1 and "sigma2_mu" in self.fit.variances:
            transform[-1, -2:] = 1, len(self.sample.periods)
        return transform

    @cached_property
    def estimates(self) -> Array:
        fit = self.fit
        return self._reported @ np.r_[fit.delta, fit.lam, fit.theta, list(fit.variances.values())]

    @cached_property
    def covariance(self) -> Array:
        covariance = self.fit.covariance
        unknown = np.isnan(covariance)  # kept out of the product, where it would spread
        result = self._reported @ np.where(unknown, 0, covariance) @ self._reported.T
        return np.where(unknown, np.nan, result)

    @cached_property
    def std_err(self) -> Array:
        variances = np.diag(self.covariance)
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    @property
    def rho(self) -> Array:
        return self.estimates[self.places["lag"]]

    @cached_property
    def is_stable(self) -> bool:
        return Stability(self.problem.lag).is_within(self.rho, 1.0)

    def lag_filter(self) -> Filter:
        """Return I - sum rho W, for questions that need its inverse."""
        if not self.is_stable:
            raise EstimationError(
                "The estimate of rho is outside the stable region, so the model has no "
                "equilibrium from which to compute impacts or predictions."
            )
        return Filter(self.problem.lag, self.rho)

    def whitening(self) -> Whitening:
        fit = self.fit
        return whitening(self.problem, fit.lam, fit.theta, fit.components(self.problem))
