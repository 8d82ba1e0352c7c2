"""What an estimator is given and what it returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..gmm.basis import triangle_with
from ..gmm.dependence import Dependence
from ..gmm.instruments import Span
from ..gmm.whitening import BalancedWhitening, Whitening, is_balanced, within
from ..notices import Notice, note
from ..operators.components import Components
from ..operators.effects import Effects
from ..operators.filter import Filter
from ..operators.groups import Grouping, Panel
from ..operators.matrices import Array, Matrix, scale_rows


@dataclass(frozen=True)
class Whole:
    """A dynamic panel with gaps, before the rows that lack their lags were left out."""

    panel: Panel
    used: Array
    lag: tuple[Matrix, ...]
    error: tuple[Matrix, ...]


@dataclass(frozen=True)
class Past:
    """What a dynamic panel knows of the period before each row."""

    time_lags: int
    space_time: bool
    lagged: Array  # each matrix's lag of y
    yend: Array
    has_slx: bool = False
    row_sums: Array | None = None  # now and in the period before; None if all are equal
    whole: Whole | None = None


@dataclass(frozen=True)
class Problem:
    """A model as rows, with the weights, the effects and the dependence that relate them."""

    y: Array
    z: Array  # the exogenous columns, other endogenous ones, lags in time, then the lags in space
    exogenous: int
    instruments: Span | None  # orthonormal and free of the effects; None if z is all exogenous
    lag: tuple[Matrix, ...] = ()
    error: tuple[Matrix, ...] = ()
    moving: tuple[Matrix, ...] = ()
    panel: Panel | None = None
    effects: Effects = field(default_factory=Effects)
    dependence: Dependence = field(default_factory=Dependence)
    groups: Array | None = None  # a code 0..G-1 for each unit
    unseen: Array | None = None  # the rows whose y is to be imputed
    past: Past | None = None
    standardised: Array | None = None  # in the instruments' basis, those to be weighed equally
    strata: Grouping | None = None  # the regimes, if the weights hold a variance for each

    @property
    def roots(self) -> Array | None:
        """In a weighted fit, what each row of the data was multiplied by."""
        return self.effects.roots

    def weigh(self, values: Array) -> Array:
        """Bring rows from the user's scale to the problem's."""
        return values if self.roots is None else scale_rows(values, self.roots)

    def unweigh(self, values: Array) -> Array:
        return values if self.roots is None else (values.T / self.roots).T

    @property
    def varies(self) -> Array:
        """A mask of the columns of z that are not constant."""
        z = self.unweigh(self.z)
        return np.ptp(z, axis=0) > (0 if self.roots is None else 1e-14 * np.abs(z[0]))

    def log_jacobian(self, rows: float) -> float:
        """Return what the weights add to the log-likelihood of so many free ``rows``.

        Each effect takes a row of its group's mean weight, and any beyond the largest set one of
        the mean of all.
        """
        if self.roots is None:
            return 0.0
        weights, others = self.roots**2, len(self.y) - rows
        total = np.log(weights).sum()
        if others and (groups := self.effects.largest) is not None:
            total, others = total - np.log(groups.means(weights)).sum(), others - len(groups)
        return float(total - others * np.log(weights.mean())) / 2

    def free_rows_by(self, strata: Grouping, rows: float) -> Array:
        """Share out so many free ``rows`` in the same way."""
        weights = np.ones(len(self.y)) if self.roots is None else self.roots**2
        sizes, others = 1.0 * strata.sizes, len(self.y) - rows
        if others and (groups := self.effects.largest) is not None:
            sizes, others = sizes - strata.sums(groups.leverages), others - len(groups)
        return sizes - others * strata.sums(weights) / weights.sum()

    @property
    def fixed_effects(self) -> bool:
        return self.effects.units is not None

    @property
    def time_effects(self) -> bool:
        return self.effects.periods is not None

    @property
    def is_balanced(self) -> bool:
        return is_balanced(self.effects, self.panel)

    @property
    def free_rows(self) -> int:
        """The rows less the effects and the unseen outcomes."""
        unseen = 0 if self.unseen is None else int(self.unseen.sum())
        return len(self.y) - self.effects.rank - unseen

    @property
    def shape(self) -> tuple[int, int]:
        """The units and periods of a balanced panel."""
        periods = 1 if self.panel is None else self.panel.repeats
        return len(self.y) // periods, periods

    def grid(self, values: Array) -> Array:
        """View a balanced panel's rows as (N, T, ...)."""
        return values.reshape(*self.shape, *values.shape[1:])

    def within(self, values: Array) -> Array:
        return within(values, self.effects, self.panel)

    @cached_property
    def demeaned(self) -> tuple[Array, Array]:
        """y and z, free of the effects."""
        return self.within(self.y), self.within(self.z)

    @cached_property
    def triangle(self) -> Array:
        """The R of z and then y, free of the effects."""
        y, z = self.demeaned
        return triangle_with(z, y)

    def with_instruments(self, basis: Span, standardised: Array | None = None) -> "Problem":
        """Return the same data with instruments, without removing their effects again."""
        other = replace(self, instruments=basis, standardised=standardised)
        vars(other)["demeaned"] = self.demeaned
        if "triangle" in vars(self):
            vars(other)["triangle"] = self.triangle
        return other

    def components(self, variances: dict[str, float]) -> Components:
        unit, group = variances.get("sigma2_mu", 0.0), variances.get("sigma2_alpha", 0.0)
        return Components(variances.get("sigma2_v", 1.0), unit, group, self.groups)

    def whitening(
        self,
        lam: Array | None = None,
        variances: dict[str, float] | None = None,
        theta: Array | None = None,
        direct: bool = False,
    ) -> Whitening:
        """Return the transformation at these parameters; by default, for independent errors."""
        lam = np.zeros(len(self.error)) if lam is None else lam
        moving = Filter((), ()) if theta is None else Filter(self.moving, -theta)
        return (BalancedWhitening if self.is_balanced else Whitening)(
            Filter(self.error, lam, direct=direct),
            moving,
            self.components(variances or {}),
            self.effects,
            self.panel,
        )


@dataclass(frozen=True)
class Tangent:
    """How a fitted model moves with one rate of decay; None for a part that does not."""

    mean: Array | None  # the exogenous columns times their coefficients
    lag: Matrix | None  # the sum of rho times W
    error: Matrix | None


@dataclass(frozen=True)
class Slope:
    """The likelihood's derivatives in the rates, when the other parameters follow them."""

    score: Array
    information: Array
    covariance: Array  # of all the parameters, in the order of a solution's


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Solution:
    """Estimates. ``covariance`` covers delta, lam, theta, rates, and any variances among them."""

    delta: Array
    covariance: Array
    residuals: Array  # y less the regression and any fixed effects
    sigma2: float
    lam: Array = field(default_factory=_nothing)
    theta: Array = field(default_factory=_nothing)
    rates: Array = field(default_factory=_nothing)
    variances: dict[str, float] = field(default_factory=dict)
    overidentification: tuple[float, int] | None = None
    iterations: int = 1
    strength: Array | None = None  # of each endogenous regressor's instruments; see first_stage
    serial: float | None = None  # the chi-square for differenced residuals two periods apart
    spatial_errors: float | None = None  # their z statistic, where that takes all the moments
    logll: float | None = None  # the likelihood's own maximum, which ``delta`` may not be
    logll_error: float = 0.0  # its standard deviation, where probes stand in for determinants
    logll_spread: float = 0.0  # how far it is a matter of convention, beside absorbed effects
    factors: Array | None = None  # unseen ones, with a row for each period
    loadings: Array | None = None  # and for each unit
    spent: int = 0  # the degrees of freedom that those take
    imputed: Array | None = None  # the unseen values of y
    notices: tuple[Notice, ...] = ()


def normal_logll(squares: float, rows: float) -> float:
    """Return the log-likelihood of independent normal errors, at their best variance."""
    return float(-rows / 2 * (np.log(2 * np.pi * squares / rows) + 1)) if squares else np.inf


def rank_notices(root: Array) -> tuple[Notice, ...]:
    """Say so if the optimal weights left out moments."""
    used, count = root.shape
    if used == count:
        return ()
    text = f"The {count} moments have rank {used}; the dependent ones were left out."
    return (note("moment-rank", text),)
