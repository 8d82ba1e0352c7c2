"""The result record: all that a fitted model knows, with its parameters named."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..errors import EstimationError, InputError, listing
from ..estimators.records import Fit, Method, Problem
from ..gmm.whitening import Whitening
from ..inputs import naming
from ..inputs.assembly import Assembly, Specification
from ..inputs.design import Design
from ..inputs.formula.recipe import Recipe
from ..inputs.options import Options
from ..inputs.sample import Sample
from ..inputs.weights import Weights
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix
from ..operators.stability import Stability


@dataclass(frozen=True)
class Fitted:
    sample: Sample
    spec: Specification
    design: Design
    method: Method
    fit: Fit
    options: Options
    title: str
    recipe: Recipe | None = None
    doubts: tuple[str, ...] = ()

    # The problem is rebuilt from the sample when it is asked for, and never stored.

    @cached_property
    def parts(self) -> Assembly:
        return Assembly(self.sample, self.spec)

    @cached_property
    def plain(self) -> Problem:
        """The problem, perhaps without its instruments."""
        return self.parts.problem(self.design.terms)

    @cached_property
    def problem(self) -> Problem:
        if not self.design.name_yend:
            return self.plain
        return self.parts.with_instruments(self.plain, self.design.instruments)[0]

    def weights(self, part: str) -> Weights:
        """Return the matrices of "lag", "error", "moving" or "slx"."""
        return self.parts.weights(part)

    @property
    def lags(self) -> tuple[Matrix, ...]:
        return self.weights("lag").matrices

    # Parameters

    @cached_property
    def places(self) -> dict[str, Array]:
        """Where each kind of dynamic or spatial parameter stands in ``estimates``."""
        counts = {"past": self.spec.time_lags, "space_time": len(self.lags) * self.spec.space_time}
        counts |= {part: len(self.weights(part)) for part in ("lag", "error", "moving")}
        sizes = list(counts.values())
        indices = len(self.fit.delta) - sum(sizes[:3]) + np.arange(sum(sizes))
        return dict(zip(counts, np.split(indices, np.cumsum(sizes)[:-1])))

    @property
    def variance_names(self) -> list[str]:
        """Those of the variances that are parameters."""
        fit = self.fit
        if len(fit.covariance) == len(fit.delta) + len(fit.lam) + len(fit.theta):
            return []
        is_spregs = self.spec.random_effects
        return ["sigma2_1" if name == "sigma2_mu" and is_spregs else name for name in fit.variances]

    @cached_property
    def names(self) -> list[str]:
        names = [
            *self.design.name_x,
            *self.design.name_yend,
            *self.weights("error").parameters("lambda"),
            *self.weights("moving").parameters("theta"),
            *self.variance_names,
        ]
        if repeated := [repr(name) for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"Two parameters would be named {listing(repeated)}. Rename a column.")
        return names

    @cached_property
    def terms(self) -> list[str]:
        """The formula's term for each parameter. A lag of x has its matrix before it."""
        known, columns = self.sample.terms, ["CONSTANT", *self.sample.names["x"]]
        terms = [known.get(name) or naming.term_of(name) for name in self.names]
        for i, (word, column) in enumerate(self.design.terms):
            if word and (own := columns[column]) in known:
                terms[i] = self.names[i].removesuffix(own) + known[own]
        return terms

    @property
    def mean_periods(self) -> float:
        return len(self.sample.roster.index) / len(self.sample.roster.units)

    @cached_property
    def _reported(self) -> Array:
        """The map from the estimator's parameters to those reported."""
        transform = np.eye(len(self.names))
        if "sigma2_1" in self.variance_names:
            transform[-1, -2:] = 1, self.mean_periods
        return transform

    @cached_property
    def estimates(self) -> Array:
        fit = self.fit
        values = np.r_[fit.delta, fit.lam, fit.theta, list(fit.variances.values())]
        return self._reported @ values[: len(self.names)]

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
    def degrees_of_freedom(self) -> int:
        return self.n - self.parts.effects.rank - len(self.fit.delta)

    @property
    def student(self) -> int | None:
        """The degrees of freedom of Student's t where that is used: after OLS, as in spreg."""
        if self.design.name_yend or self.sample.is_panel or self.weights("error"):
            return None
        clusters = getattr(self.parts.dependence, "clusters", None)
        return self.degrees_of_freedom if clusters is None else len(clusters) - 1

    def pvalues(self, ratios: Array) -> Array:
        tail = -np.abs(ratios)
        return 2 * (
            special.ndtr(tail) if self.student is None else special.stdtr(self.student, tail)
        )

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        level, student = 1 - alpha / 2, self.student
        critical = special.ndtri(level) if student is None else special.stdtrit(student, level)
        b, se = self.estimates, self.std_err
        columns = {"estimate": b, "std_err": se, "z": b / se, "pvalue": self.pvalues(b / se)}
        return pd.DataFrame(
            columns | {"lower": b - critical * se, "upper": b + critical * se}, self.names
        )

    # Rows

    @cached_property
    def shown(self) -> Array | None:
        """A mask of the sample's rows that have residuals; None if all have."""
        return self.parts.used if self.sample.unseen is None else ~self.sample.unseen

    @property
    def n(self) -> int:
        return len(self.sample.roster.index) if self.shown is None else int(self.shown.sum())

    @property
    def y(self) -> Array:
        """The problem's y."""
        y, used = self.sample.values["y"][:, 0], self.parts.used
        return y if used is None else y[used]

    def seen(self, values: Array) -> Array:
        """Leave out of the problem's rows those whose y was imputed."""
        return values if self.sample.unseen is None else values[~self.sample.unseen]

    def to_rows(self, values: Array) -> Array:
        """Turn the problem's rows into columns in the user's order."""
        values, roster = values.reshape(len(values), -1), self.sample.roster
        if self.shown is None:
            return roster.to_rows(values)
        return self.seen(values)[np.argsort(roster.rows[self.shown])]

    @property
    def index(self) -> pd.Index:
        roster = self.sample.roster
        return (
            roster.index if self.shown is None else roster.index[np.sort(roster.rows[self.shown])]
        )

    # Operators at the estimates

    @cached_property
    def is_stable(self) -> bool:
        return Stability(self.lags).is_within(self.rho, 1.0)

    def lag_filter(self, matrices: tuple[Matrix, ...] | None = None) -> Filter:
        """Return I - sum rho W, for questions that need its inverse."""
        if not self.is_stable:
            raise EstimationError(
                "The estimate of rho is outside the stable region, so the model has no "
                "equilibrium from which to compute impacts or predictions."
            )
        is_other = matrices is not None and any(a is not b for a, b in zip(matrices, self.lags))
        if is_other and not Stability(matrices or ()).is_within(self.rho, 1.0):
            raise EstimationError(
                "With these weights rho is outside the stable region, so there is no equilibrium "
                "to predict. Scale them as the fitted ones were scaled."
            )
        return Filter(self.lags if matrices is None else matrices, self.rho)

    def whitening(self) -> Whitening:
        return self.plain.whitening(self.fit.lam, self.fit.variances, self.fit.theta)

    @cached_property
    def effect_names(self) -> list[str]:
        keys, spec = self.sample.roster.keys or ("unit", "time"), self.spec
        own = [str(key) for key, has in zip(keys, (spec.fixed_effects, spec.time_effects)) if has]
        return own + [factor.name for factor in self.parts.absorbed[0]]

    @cached_property
    def effect_levels(self) -> list[pd.Series]:
        """The estimates of each set of fixed effects, in the order of our codes."""
        problem, roster, used = self.plain, self.sample.roster, self.parts.used
        if not problem.effects:
            return []
        total = problem.y - problem.z @ self.fit.delta - self.fit.residuals
        labels = [
            own if used is None else own[np.unique(codes[used])]
            for own, codes, has in zip(
                (roster.units, roster.periods),
                roster.cells,
                (problem.fixed_effects, problem.time_effects),
            )
            if has
        ] + [factor.labels for factor in self.parts.absorbed[0]]
        levels = problem.effects.levels(total)
        return [pd.Series(values, own, name="effect") for values, own in zip(levels, labels)]
