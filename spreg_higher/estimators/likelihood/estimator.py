"""Maximum likelihood with any lags and errors: Ord (1975), Lee and Yu (2010), and Yang (2018)."""

from dataclasses import dataclass, replace

import numpy as np

from ...gmm.dependence import Clustered, TwoWay
from ...notices import Notice, note, warning
from ...operators.matrices import Array
from ..description import Description, Estimator
from ..identification import refuse_exchangeable
from ..records import Problem, Slope, Solution, Tangent
from .accuracy import accuracy
from .common_factors import MOST_AUTO, chosen_count, most_factors, require_bearable
from .concentration import Point
from .entrants import with_entrants
from .information import information
from .rates import Sketch, Widened
from .ridge import allow_for_ridge
from .serial_checks import check_panel, serial_statistic
from .summits import estimates, maxima
from .surface import Choices, Surface
from .variance_checks import check_variances

_SPREAD = 0.5
_TWO_WAYS = (
    "With these effects, a model with both rho and lambda has no single likelihood, and logll "
    "could as well be about {:.1f} higher or lower. Test it by lr_test, which is not affected."
)


@dataclass(frozen=True)
class Likelihood(Estimator):
    """``method`` is "auto", or one of spreg's names for exact determinants."""

    method: str = "auto"
    epsilon: float = 1e-7

    @property
    def description(self) -> Description:
        return Description("ML", robust=("white",), is_likelihood=True)

    def choices(self, solution: Solution | None = None) -> Choices:
        """Return what the surface needs to know; given the ``solution``, as it was fitted."""
        return Choices(self.method != "auto")

    def fit(self, problem: Problem) -> Solution:
        return self._fit(problem, self.choices())

    def _fit(self, problem: Problem, choices: Choices) -> Solution:
        has_mean = problem.varies[: problem.z.shape[1] - len(problem.lag)].any()
        if not has_mean and (problem.panel is not None or not problem.effects):
            refuse_exchangeable(problem.lag, problem.error)
        problem, fitted = with_entrants(problem)
        surface = Surface(problem, choices)
        summits = maxima(surface, self.epsilon)
        summit, peak, notices = estimates(surface, summits[0], self.epsilon)
        logll, logll_error = surface.logll(peak)
        if (spread := surface.spread(peak)) > _SPREAD:
            notices.append(note("no-single-likelihood", _TWO_WAYS.format(spread)))
        weights = surface.final_weights(summit.local.at)
        point = surface.point(summit.theta)
        found, repairs = information(surface, point, weights)
        serial = serial_statistic(surface, point, found)
        over_time = check_panel(surface, point, found, serial)
        notices += over_time or check_variances(surface, point, found)
        notices += repairs + _wide_clusters(problem)
        notices += accuracy(surface, summit, found, logll_error)
        covariance, confused = allow_for_ridge(
            surface, [summit, *summits[1:]], peak, found.covariance
        )

        order, sigma2 = surface.layout.reported, float(point.shocks @ point.shocks / surface.rows)
        solution = Solution(
            delta=point.delta,
            lam=summit.theta[surface.layout.lam],
            covariance=covariance[np.ix_(order, order)],
            residuals=point.residuals[fitted],
            sigma2=sigma2,
            iterations=summit.steps,
            serial=serial,
            logll=logll,
            logll_error=logll_error,
            logll_spread=spread,
            notices=(*notices, *confused),
        )
        if choices.random_effects:
            return _with_variances(solution, surface, point, covariance, weights, order)
        return _with_factors(solution, surface, point) if choices.factors else solution

    def slope(self, problem: Problem, solution: Solution, tangents: list[Tangent]) -> Slope:
        wider = Widened(problem, self.choices(solution), solution, tangents)
        (slope, weights), order = wider.slope(), wider.reported
        if not solution.variances:
            return replace(slope, covariance=slope.covariance[np.ix_(order, order)])
        parts = wider.surface, wider.point, slope.covariance, weights, order
        return replace(slope, covariance=_with_variances(solution, *parts).covariance)

    def sketch(self) -> Estimator | None:
        return Sketch()

    def detour(self, problem: Problem, solution: Solution, delta: Array, lam: Array) -> float:
        """Return what to add to the gain in log-likelihood over the point ``delta``, ``lam``.

        With effects, each log-likelihood adds up the adjusted score on a way from zero. Two
        such ways do not quite differ by the line between their ends, which a test must follow.
        """
        choices = self.choices(solution)
        if choices.factors or choices.random_effects:  # their effects lie nearly along the filter
            return 0.0
        surface = Surface(with_entrants(problem)[0], choices)
        if not surface.has_effects or surface.layout.size < 2:
            return 0.0
        start = surface.layout.searched(delta, lam)
        end = surface.layout.searched(solution.delta, solution.lam)
        return surface.route(start)[0] + surface.integral(start, end)[0] - surface.route(end)[0]


@dataclass(frozen=True)
class PanelLikelihood(Likelihood):
    """``factors`` is a number of unseen factors, or "auto"."""

    random_effects: bool = False
    lee_yu: bool = True
    factors: int | str = 0

    @property
    def description(self) -> Description:
        return replace(super().description, robust=("white", "cluster"), efficient=True)

    def choices(self, solution: Solution | None = None) -> Choices:
        count = self.factors if isinstance(self.factors, int) else 0
        if solution is not None and solution.factors is not None:
            count = solution.factors.shape[1]
        return Choices(self.method != "auto", self.random_effects, count, self.lee_yu)

    def counted_rows(self, problem: Problem, solution: Solution) -> int:
        return super().counted_rows(problem, solution) if self.lee_yu else len(problem.y)

    def sketch(self) -> Estimator | None:
        is_plain = self.lee_yu and not (self.random_effects or self.factors)
        return super().sketch() if is_plain else None

    def likelihood_kind(self, problem: Problem, solution: Solution) -> str | None:
        if count := self.choices(solution).factors:
            return f"net of {count} factor{'s' * (count > 1)}"
        return "with lee_yu=False" if problem.effects and not self.lee_yu else None

    def facts(self, solution: Solution) -> dict[str, object]:
        return {"Common factors": self.choices(solution).factors} if self.factors else {}

    def fit(self, problem: Problem) -> Solution:
        if not self.factors:
            return super().fit(problem)
        require_bearable(problem, self.choices().factors or 1)
        if self.factors != "auto":
            return super().fit(problem)
        most = min(MOST_AUTO, most_factors(problem))
        # With too many factors the likelihood's own maximum is still consistent, and it exists.
        surface = Surface(problem, Choices(self.method != "auto", factors=most, adjusts=False))
        point = surface.point(maxima(surface, 1e-4, must_settle=False)[0].theta)
        innovations = surface.inner.base(point.theta)(problem.y - problem.z @ point.delta)
        count = chosen_count(problem, innovations, most)
        solution = self._fit(problem, replace(self.choices(), factors=count))
        notices: tuple[Notice, ...] = ()
        if count == most:
            text = (
                f'factors="auto" chose {most}, the most that it tries. Its criterion does so '
                "when the periods are few, or the errors are serially correlated or of very "
                "unequal variance. Pass a number as factors, and compare the estimates for a few."
            )
            notices = (warning("most-factors", text),)
        return replace(solution, notices=solution.notices + notices)


def _wide_clusters(problem: Problem) -> list[Notice]:
    dependence, panel = problem.dependence, problem.panel
    if not (isinstance(dependence, Clustered | TwoWay) and panel and problem.lag + problem.error):
        return []
    if isinstance(dependence, Clustered) and dependence.clusters.nests_in(panel.units):
        return []
    text = (
        f"Clustering by {dependence.by!r} gives the estimates of clustering by unit. Shocks that "
        "a cluster's units share in one period still pass for rho or lambda."
    )
    return [note("wide-clusters", text)]


def _with_variances(
    solution: Solution,
    surface: Surface,
    point: Point,
    covariance: Array,
    weights: Array,
    order: Array,
) -> Solution:
    """Add sigma2_v and sigma2_mu to the parameters, by the delta method from log sigma2 and psi."""
    variance = surface.inner.variance(point.theta)
    layout = surface.layout
    panel = surface.problem.panel
    assert variance is not None and panel is not None
    sigma2, own = solution.sigma2, 2 / surface.rows
    if surface.problem.dependence.is_robust:
        own = np.sum(panel.units.sums(point.shocks**2 / sigma2 - 1) ** 2) / surface.rows**2
    log_sigma2 = np.r_[np.zeros(layout.exogenous), -2 * weights.mean(axis=0), 1]
    eye = np.eye(len(log_sigma2))
    unit = sigma2 * (variance.ratio * log_sigma2 + variance.slope * eye[-2])
    transform = np.vstack((eye[order], sigma2 * log_sigma2, unit))
    whole = np.pad(covariance, (0, 1))
    whole[-1, -1] = own
    variances = {"sigma2_v": sigma2, "sigma2_mu": sigma2 * variance.ratio * (variance.psi > 1e-7)}
    return replace(solution, covariance=transform @ whole @ transform.T, variances=variances)


def _with_factors(solution: Solution, surface: Surface, point: Point) -> Solution:
    """Add factors of unit variance, each signed so that its loadings add up to more than zero."""
    problem, factors = surface.problem, surface.inner.factors(point.theta)
    assert factors is not None
    rest = surface.inner.base(point.theta).split(problem.y - problem.z @ point.delta)[1]
    series = factors.periods * len(factors.periods) ** 0.5
    loadings = problem.grid(problem.unweigh(rest - point.residuals)) @ series / len(series)
    largest = loadings[np.abs(loadings).argmax(axis=0), np.arange(loadings.shape[1])]
    sums = loadings.sum(axis=0)
    signs = np.sign(np.where(np.abs(sums) > 1e-6 * np.abs(largest), sums, largest))
    spent = problem.free_rows - surface.inner.free_rows
    return replace(solution, factors=series * signs, loadings=loadings * signs, spent=spent)
