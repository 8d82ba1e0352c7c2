"""What every estimator is: a frozen record of options, which fits and describes itself."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

from .records import Problem, Slope, Solution, Tangent


@dataclass(frozen=True)
class Description:
    """All that the upper layers know of an estimator. The defaults claim nothing.

    ``lag_instruments`` says what the lags of y owe to instruments:

    - "required": everything, as in 2SLS;
    - "helpful": quadratic moments identify them too, but may not suffice;
    - "optional": quadratic moments suffice;
    - "unused": nothing, and none are built.
    """

    label: str  # the method, in the foot of a table
    instrumented_label: str = ""  # the same with endogenous regressors, if it differs
    lag_instruments: Literal["required", "helpful", "optional", "unused"] = "unused"
    robust: tuple[str, ...] = ()  # the values of that option which it takes
    unequal_variances: bool = False  # whether it allows them without being asked
    imputes: bool = False  # whether it takes missing="impute"
    student: bool = False  # whether a cross-section without instruments has t-statistics
    efficient: bool = False  # whether a Hausman test may subtract its covariance from another
    is_likelihood: bool = False  # whether its scores stand for instruments and moments
    has_components: bool = False  # whether it has random effects without being asked
    reports_sigma2_1: bool = False  # in place of sigma2_mu, as spreg's panels do

    @property
    def has_quadratic_lags(self) -> bool:
        """Whether its moments include quadratic ones in the lag matrices."""
        return self.is_likelihood or self.lag_instruments in ("helpful", "optional")


@dataclass(frozen=True)
class Wording:
    """The names with which an estimator describes its instruments and moments."""

    y: str
    yend: list[str]
    lags: list[str]  # each lag matrix
    excluded: list[str]  # the instruments that it was given, beyond the regressors
    has_x: bool
    has_errors: bool


class Estimator(ABC):
    """Subclasses are frozen dataclasses, whose fields are builtins and all have defaults."""

    @property
    @abstractmethod
    def description(self) -> Description: ...

    @abstractmethod
    def fit(self, problem: Problem) -> Solution: ...

    def suited_to(self, problem: Problem) -> "Estimator":
        """Return the estimator that is to fit this problem, where a special case has its own."""
        return self

    def slope(self, problem: Problem, solution: Solution, tangents: list[Tangent]) -> Slope:
        """Return the derivatives in some rates of decay, at a fit that took them as known."""
        raise NotImplementedError

    def sketch(self) -> "Estimator | None":
        """Return a cheaper estimator whose estimates and slopes are nearly this one's."""
        return None

    def two_stage(self, problem: Problem) -> "Estimator | None":
        """Return the 2SLS estimator with this one's error process, for tests that refit."""
        return None

    def logll(self, problem: Problem, solution: Solution) -> float | None:
        """Return the maximum of the log-likelihood, if the model has one."""
        return solution.logll

    @property
    def counts_coefficients(self) -> bool:
        """Whether its sigma2 allows for the degrees of freedom that they take."""
        return False

    def counted_rows(self, problem: Problem, solution: Solution) -> int:
        """Return the rows over which it spreads the sum of squares, before any coefficients."""
        return problem.free_rows - solution.spent

    def likelihood_kind(self, problem: Problem, solution: Solution) -> Hashable:
        """Return what two fits must share for their likelihoods to compare; None if it is plain."""
        return None

    def facts(self, solution: Solution) -> dict[str, object]:
        """Return its lines for the summary's header."""
        return {}

    def instruments(self, words: Wording, solution: Solution) -> list[str]:
        """Name the excluded instruments of its last step."""
        return words.excluded

    def moments(self, words: Wording) -> dict[str, str]:
        """Describe its moments, where the instruments do not say enough."""
        return {}
