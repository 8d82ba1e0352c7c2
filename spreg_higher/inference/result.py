"""The result record: all that a fitted model knows, with its parameters named."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..errors import EstimationError
from ..estimators.description import Description, Estimator
from ..estimators.records import Problem, Solution
from ..gmm.dependence import Dependence
from ..gmm.whitening import Whitening
from ..inputs.assembly import Assembly
from ..inputs.design import Design
from ..inputs.formula.recipe import Recipe
from ..inputs.options import Options
from ..inputs.sample import Sample
from ..inputs.weights import Weights
from ..notices import Notice, texts
from ..operators.effects import Effects
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, distinct
from ..operators.similarity import original
from ..operators.stability import Stability
from .parameters import ENDOGENOUS, Parameters, list_parameters


@dataclass(frozen=True)
class Result:
    """Ask ``description`` what kind of estimator made it, and ``parameters`` what it holds."""

    assembly: Assembly
    design: Design
    estimator: Estimator
    solution: Solution
    options: Options
    title: str
    recipe: Recipe | None = None
    notices: tuple[Notice, ...] = ()  # all of them, from the input on
    # The problem, if it is at hand. It is never stored, and is rebuilt when it is asked for.
    solved: Problem | None = None
    memo: dict[str, Any] = field(default_factory=dict)  # answers that were costly to find

    @property
    def sample(self) -> Sample:
        return self.assembly.sample

    @property
    def description(self) -> Description:
        return self.estimator.description

    @property
    def effects(self) -> Effects:
        return self.assembly.effects

    @property
    def dependence(self) -> Dependence:
        return self.assembly.dependence

    @property
    def warnings(self) -> list[str]:
        return texts(self.notices, "warning")

    @property
    def notes(self) -> list[str]:
        return texts(self.notices, "note")

    @cached_property
    def plain(self) -> Problem:
        """The problem, perhaps without its instruments."""
        return self.solved or self.assembly.problem(self.design.terms)

    @cached_property
    def problem(self) -> Problem:
        if self.solved or not self.is_instrumented:
            return self.plain
        return self.assembly.with_instruments(self.plain, self.design.instruments)[0]

    @cached_property
    def natural(self) -> Problem:
        """The plain problem on the user's scale, for questions about its columns and matrices."""
        problem = self.plain
        if problem.roots is None:
            return problem
        return replace(
            problem,
            y=self.y,
            z=problem.unweigh(problem.z),
            instruments=None,
            lag=self.lags,
            error=self.weights("error").matrices,
            moving=self.weights("moving").matrices,
            effects=self.effects,
            strata=None,
        )

    # Matrices

    def weighed(self, matrices: Sequence[Matrix]) -> list[Matrix]:
        """Return matrices as they act on the problem's rows."""
        return list(map(self.assembly.weighed, matrices))

    def weights(self, role: str) -> Weights:
        """Return the matrices of "lag", "error", "moving" or "slx"."""
        return self.assembly.weights(role)

    @property
    def lags(self) -> tuple[Matrix, ...]:
        return self.weights("lag").matrices

    @property
    def own_weights(self) -> Weights:
        """The model's own matrices, which every test of its residuals takes by default.

        They are those of its lags of y and its errors; without any, those of w, or else of x.
        """
        lag, error = self.weights("lag"), self.weights("error")
        matrices = distinct(lag.matrices + error.matrices)
        if lag and len(matrices) > len(lag):
            return Weights(tuple(matrices), tuple(range(1, len(matrices) + 1)))
        return lag or error or self.sample.weights.get("w") or self.weights("slx")

    # Parameters

    @cached_property
    def parameters(self) -> Parameters:
        return list_parameters(self.assembly, self.design, self.solution)

    @cached_property
    def listed(self) -> Array:
        """The places of the parameters, in the order in which the user sees them.

        As in spreg, regimes that share no coefficient and no variance come one after another.
        """
        regimes, rows = self.assembly.regimes, self.parameters
        owners = [row.regime for row in rows if row.role not in ("rate", "variance")]
        if regimes is None or not regimes.options.errors or None in owners:
            return np.arange(len(rows))
        return np.r_[np.argsort(np.array(owners), kind="stable"), len(owners) : len(rows)]

    @property
    def is_dynamic(self) -> bool:
        return self.parameters.count("past") > 0

    @property
    def is_instrumented(self) -> bool:
        is_used = self.description.lag_instruments != "unused"
        return is_used and self.parameters.count(*ENDOGENOUS) > 0

    @property
    def has_random_effects(self) -> bool:
        return bool(self.solution.variances.keys() - {"sigma2_v"})

    @property
    def mean_periods(self) -> float:
        return len(self.sample.roster.index) / len(self.sample.roster.units)

    @cached_property
    def _reported(self) -> Array:
        """The map from the estimator's parameters to those reported."""
        names = self.parameters.names
        transform = np.eye(len(names))
        if "sigma2_1" in self.parameters.names_of("variance"):
            place = names.index("sigma2_1")
            transform[place, [names.index("sigma2_v"), place]] = 1, self.mean_periods
        return transform

    @cached_property
    def estimates(self) -> Array:
        found, variances = self.solution, list(self.solution.variances.values())
        values = np.r_[found.delta, found.lam, found.theta, found.rates, variances]
        return self._reported @ values[: len(self.parameters)]

    def values(self, *roles: str) -> Array:
        """Return the estimates of the parameters that have these roles."""
        return self.estimates[self.parameters.places(*roles)]

    @cached_property
    def covariance(self) -> Array:
        covariance = self.solution.covariance
        unknown = np.isnan(covariance)  # kept out of the product, where it would spread
        reported = self._reported @ np.where(unknown, 0, covariance) @ self._reported.T
        return np.where(unknown, np.nan, reported)

    @cached_property
    def std_err(self) -> Array:
        variances = np.diag(self.covariance)
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    @property
    def rho(self) -> Array:
        return self.values("lag")

    @cached_property
    def degrees_of_freedom(self) -> int:
        found = self.solution
        return self.n - self.effects.rank - found.spent - len(found.delta) - len(found.rates)

    @property
    def student(self) -> int | None:
        """The degrees of freedom of Student's t where that is used: after OLS, as in spreg."""
        is_plain = self.sample.panel is None and not self.parameters.count(*ENDOGENOUS)
        if not (self.description.student and is_plain):
            return None
        if (clusters := self.dependence.count) is not None:
            return clusters - 1
        return self.degrees_of_freedom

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
            columns | {"lower": b - critical * se, "upper": b + critical * se},
            self.parameters.names,
        ).iloc[self.listed]

    # Rows

    @cached_property
    def shown(self) -> Array | None:
        """A mask of the sample's rows that have residuals; None if all have."""
        return self.assembly.used if self.sample.unseen is None else ~self.sample.unseen

    @property
    def n(self) -> int:
        return len(self.sample.roster.index) if self.shown is None else int(self.shown.sum())

    @property
    def y(self) -> Array:
        """The problem's y."""
        y, used = self.sample.values["y"][:, 0], self.assembly.used
        return y if used is None else y[used]

    @cached_property
    def residuals(self) -> Array:
        """Those of the problem's rows, on the user's scale."""
        return self.plain.unweigh(self.solution.residuals)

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
        is_other = any(original(a) is not b for a, b in zip(matrices or (), self.lags))
        if is_other and not Stability(matrices or ()).is_within(self.rho, 1.0):
            raise EstimationError(
                "With these weights rho is outside the stable region, so there is no equilibrium "
                "to predict. Scale them as the fitted ones were scaled."
            )
        return Filter(self.lags if matrices is None else matrices, self.rho)

    def whitening(self) -> Whitening:
        return self.plain.whitening(self.solution.lam, self.solution.variances, self.solution.theta)

    @cached_property
    def effect_levels(self) -> list[pd.Series]:
        """The estimates of each set of fixed effects, in the order of our codes."""
        if not self.effects:
            return []
        problem, roster, used = self.plain, self.sample.roster, self.assembly.used
        total = problem.y - problem.z @ self.solution.delta - self.solution.residuals
        total = problem.unweigh(total)
        if self.solution.factors is not None:
            total = total - np.ravel(self.solution.loadings @ self.solution.factors.T)
        factors = self.assembly.absorption.factor_of

        def labels(kind: str, name: str) -> pd.Index:
            if kind == "absorbed":
                return factors[name].labels
            own, axis = (roster.units, 0) if kind == "unit" else (roster.periods, 1)
            return own if used is None else own[np.unique(roster.cells[axis][used])]

        return [
            pd.Series(values, labels(term.kind, term.name), name="effect")
            for term, values in zip(self.effects.terms, self.effects.levels(total))
        ]

    def levels_of(self, kind: str) -> list[pd.Series]:
        """Return the levels of the units, of the periods, or of absorbed factors."""
        pairs = zip(self.effects.terms, self.effect_levels)
        return [own for term, own in pairs if term.kind == kind and term.is_level]

    def slopes_of(self, variable: str) -> dict[str, pd.Series]:
        """Return the absorbed slopes on one kind of variable, with NaN where rows are too few."""
        terms = [t for t in self.effects.terms if not t.is_level and t.variable == variable]
        found = dict(zip(self.effects.terms, self.effect_levels)) if terms else {}
        return {term.name: found[term].where(self.effects.is_known(term)) for term in terms}
