"""Fitting a model with unknown rates of decay, as a search over the fits at known ones."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import EstimationError, InputError
from ..estimators.ascent import ascend
from ..estimators.description import Estimator
from ..estimators.records import Problem, Slope, Tangent
from ..inference import rate_checks
from ..inference.parameters import list_parameters
from ..inputs.assembly import Assembly
from ..inputs.weight_checks import check_weights
from ..notices import Notice, warning
from ..operators.matrices import Array, Matrix, combine, compact
from ..progress import step
from .known_fit import KnownFit

_STEP = 1e-5  # in a rate's position, for the tangents
_LARGE = 5000  # rows, beyond which a search starts roughly, and scans the rates only if in doubt
_SCAN = 6  # rates, from one bound to the other
_ROUGHLY = 0.5  # standard errors
_UNSETTLED = (
    "The search for the rates of decay did not settle, so the estimates may be off the maximum. "
    "Give weights.decay a rate, and compare a few by aic."
)


class Fit(KnownFit):
    """A fit at trial rates, with what a search asks of it."""

    @cached_property
    def problem(self) -> Problem:
        return self.solved or self.assembly.problem(self.design.terms)

    @property
    def position(self) -> Array:
        return np.array([curve.position for curve in self.assembly.sample.curves])

    @cached_property
    def height(self) -> float:
        return float(self.estimator.logll(self.problem, self.solution) or 0)

    @cached_property
    def slope(self) -> Slope | None:
        """The derivatives in the positions; None where the likelihood is too flat for any."""
        tangents = [self._tangent(q) for q in range(len(self.position))]
        with suppress(EstimationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            slope = self.estimator.slope(self.problem, self.solution, tangents)
            if np.isfinite(slope.information).all() and np.isfinite(slope.score).all():
                return slope
        return None

    def _tangent(self, q: int) -> Tangent:
        """Differences of whole problems follow any weights, regimes, gaps and powers."""
        sample, here, solution = self.assembly.sample, self.problem, self.solution
        rates = [c.rate + _STEP * c.scale * (i == q) for i, c in enumerate(sample.curves)]
        there = self.assembly.on(sample.at_rates(rates)).problem(self.design.terms)
        k, roles = here.exogenous, rate_checks.parts_of(self.assembly, sample.curves[q])
        mean = (there.z[:, :k] - here.z[:, :k]) @ solution.delta[:k] / _STEP

        def change(role: str, coefficients: Array) -> Matrix | None:
            places = [
                r
                for r, part in enumerate(self.assembly.parts(role))
                if (role, part.matrix) in roles
            ]
            if not places:
                return None
            pairs = [getattr(own, role)[r] for own in (there, here) for r in places]
            return compact(
                combine(pairs, np.r_[coefficients[places], -coefficients[places]] / _STEP)
            )

        lag, error = change("lag", solution.delta[k:]), change("error", solution.lam)
        return Tangent(mean if mean.any() else None, lag, error)

    @cached_property
    def doubts(self) -> list[Notice]:
        parameters = list_parameters(self.assembly, self.design, self.solution)
        return rate_checks.check_rates(self.assembly, parameters, self.solution)

    @property
    def is_doubtful(self) -> bool:
        """Whether the rates themselves are in doubt, and not just where the weights end."""
        return any(notice.code != "last-neighbour" for notice in self.doubts)


def fit_rates(estimator: Estimator, assembly: Assembly) -> Fit:
    """Return the fit with the rates estimated. The first guess's errors are the user's to see."""
    sketch = _sketch(estimator, assembly) if len(assembly.sample.values["y"]) > _LARGE else None
    fit = Fit.of(sketch or estimator, assembly)
    parameters = list_parameters(fit.assembly, fit.design, fit.solution)
    sample, notes = rate_checks.without_idle(assembly, parameters)
    if notes:
        assembly, sketch = assembly.on(sample), None
        fit = Fit.of(estimator, assembly)
    if sample.curves:
        if sample.names["yend"]:
            raise InputError(
                "A rate of decay cannot be estimated beside endogenous regressors. Give "
                "weights.decay a rate."
            )
        search = _Search(estimator, assembly)
        if sketch is not None:
            position = _Search(sketch, assembly).climb(fit, _ROUGHLY)[0].position
            fit = search.attempt(position) or Fit.of(estimator, assembly)
        fit = _with_rates(*search.best(fit))
    return replace(fit, solution=replace(fit.solution, notices=(*fit.solution.notices, *notes)))


def _sketch(estimator: Estimator, assembly: Assembly) -> Estimator | None:
    return estimator.sketch() if assembly.regimes is None else None


class _Search:
    def __init__(self, estimator: Estimator, assembly: Assembly) -> None:
        self._estimator, self._assembly = estimator, assembly
        self._curves = assembly.sample.curves
        self._bounds = np.array([curve.bounds for curve in self._curves]).T

    def attempt(self, position: Array) -> Fit | None:
        step("rates of decay")
        rates = [curve.rate_at(own) for curve, own in zip(self._curves, position)]
        # At some rates a matrix may repeat another, or the model may have no maximum.
        with suppress(InputError, EstimationError):
            sample = self._assembly.sample.at_rates(rates)
            if several := {n: w for n, w in sample.weights.items() if len(w) > 1}:
                ids = sample.roster.ids
                check_weights(several, ids[sample.roster.cells[0]] if sample.is_stacked else ids)
            return Fit.of(self._estimator, self._assembly.on(sample))
        return None

    def climb(self, start: Fit, tolerance: float = 1e-3) -> tuple[Fit, bool]:
        if start.solution.logll_error:
            tolerance = max(tolerance, 0.01)
        return ascend(self.attempt, start, self._bounds, tolerance)

    def best(self, start: Fit) -> tuple[Fit, bool]:
        """Climb, and then look along each rate for a higher place from which to climb again."""
        fit, is_settled = self.climb(start)
        if is_settled and not fit.is_doubtful and len(fit.problem.y) > _LARGE:
            return fit, True
        cheap = _Search(_sketch(self._estimator, self._assembly) or self._estimator, self._assembly)
        for q, ends in enumerate(self._bounds.T):
            places = np.tile(fit.position, (_SCAN, 1))
            places[:, q] = np.linspace(ends[0], ends[1], _SCAN)
            others = map(cheap.attempt, places[np.abs(places[:, q] - fit.position[q]) > 0.4])
            top = max(filter(None, others), key=lambda own: own.height, default=fit)
            is_higher = top.height > fit.height + 0.01 + 4 * fit.solution.logll_error
            if is_higher and (rival := self.attempt(top.position)):
                rival, has_settled = self.climb(rival)
                if rival.height > fit.height:
                    fit, is_settled = rival, has_settled
        return fit, is_settled


def _with_rates(fit: Fit, is_settled: bool) -> Fit:
    """Add the rates to the solution, with the covariance that allows for them."""
    solution, curves, notices = fit.solution, fit.assembly.sample.curves, list(fit.doubts)
    if not (is_settled or fit.is_doubtful):
        notices.append(warning("decay-search", _UNSETTLED))
    first, count = len(solution.delta) + len(solution.lam), len(solution.covariance)
    is_rate = np.insert(np.zeros(count, bool), first, [True] * len(curves))
    known, own = np.ix_(~is_rate, ~is_rate), np.ix_(is_rate, is_rate)
    covariance = np.full((len(is_rate),) * 2, np.nan)
    covariance[known] = solution.covariance
    if fit.slope is not None and np.isfinite(fit.slope.covariance).all():
        covariance = fit.slope.covariance.copy()
        if any(notice.code == "widened" for notice in solution.notices):
            crossed = covariance[np.ix_(~is_rate, is_rate)]
            covariance[known] = solution.covariance + crossed @ np.linalg.solve(
                covariance[own], crossed.T
            )
        slopes = np.ones(len(is_rate))
        slopes[is_rate] = [curve.scale for curve in curves]
        covariance *= np.outer(slopes, slopes)
    sigma2 = solution.sigma2
    if fit.estimator.counts_coefficients:
        rows = fit.problem.free_rows - len(solution.delta)
        sigma2 *= rows / max(rows - len(curves), 1)
    solution = replace(
        solution,
        rates=np.array([curve.rate for curve in curves]),
        covariance=covariance,
        sigma2=sigma2,
        notices=(*solution.notices, *notices),
    )
    parameters = list_parameters(fit.assembly, fit.design, solution)
    scales = rate_checks.check_scales(fit.assembly, parameters, solution)
    return replace(fit, solution=replace(solution, notices=(*solution.notices, *scales)))
