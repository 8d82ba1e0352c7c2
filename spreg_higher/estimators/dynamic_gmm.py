"""A dynamic panel with unit effects, by GMM with three kinds of moments.

- Linear: forward orthogonal deviations of the errors, against x, the past of y and their lags
  in space (Lee and Yu 2014). The periods are stacked, so their number does not grow with T.
- Quadratic across a unit's periods (Ahn and Schmidt 1995), with the weights of the likelihood's
  score less its diagonal. They carry most of what is known about a persistent y.
- Quadratic across the units of a period, without diagonals.

All have mean zero under any variances. Their instruments and weights are built at an earlier
estimate, which affects only their efficiency.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..errors import EstimationError
from ..gmm.covariance import j_statistic, optimal_root, sandwich
from ..gmm.dependence import Clustered
from ..gmm.forms import Forms, square_form, symmetric_form
from ..gmm.instruments import Span, basis_of
from ..gmm.minimise import Space, minimise
from ..gmm.moments import Moments, symmetrise
from ..gmm.projected import ProjectedForms
from ..gmm.regression import require_noise, two_stage
from ..operators.effects import Projection
from ..operators.filter import Filter
from ..operators.groups import Grouping
from ..operators.matrices import Array, column_norms, lag, scale_rows, side_by_side
from ..operators.resources import thread_map
from ..operators.stability import Stability
from ..progress import step
from .description import Description, Estimator, Wording
from .first_stage import strength
from .histories import Histories, Response, backward
from .innovations import corrected
from .records import Problem, Solution, rank_notices

_MOST_REBUILDS = 5
_SETTLED = 0.02


@dataclass(frozen=True)
class Dynamic(Estimator):
    @property
    def description(self) -> Description:
        return Description(
            "GMM", lag_instruments="helpful", robust=("white", "cluster"), unequal_variances=True
        )

    def instruments(self, words: Wording, solution: Solution) -> list[str]:
        own = [f"past {words.y}", "past X b"] if words.has_x else [f"past {words.y}"]
        return [*words.excluded, *own, *(f"{w} ({name})" for w in words.lags for name in own)]

    def fit(self, problem: Problem) -> Solution:
        model = _Model(problem)
        parameters = model.start()
        for _ in range(_MOST_REBUILDS):
            step("dynamic GMM")
            system = _System(model, parameters)
            root = optimal_root(system.working_covariance())
            previous = parameters
            parameters = minimise(system.moments, root, model.space, [previous]).free
            if np.abs((parameters - previous) * model.sizes).sum() <= _SETTLED:
                break

        step("standard errors")
        values, jacobian = system.moments(parameters)
        covariance, serial = system.covariance(parameters, jacobian, root)
        shocks = model.within @ np.r_[1, -parameters]
        back = np.argsort(model.order)
        first = two_stage(model.within[:, 0], model.within[:, 1:][:, back], system.basis)
        test, report = j_statistic(values, jacobian, covariance), model.restore[back]
        return Solution(
            delta=report @ parameters,
            covariance=report @ sandwich(covariance, jacobian, root) @ report.T,
            residuals=shocks,
            sigma2=float(shocks @ shocks / problem.free_rows),
            overidentification=test if len(root) < len(model.dependence.clusters) else None,
            strength=strength(problem, first, model.dependence),
            spatial_errors=system.error_test(shocks, values, jacobian, covariance, root),
            serial=serial,
            notices=rank_notices(root) + (model.spatial.notices() if problem.time_effects else ()),
        )


class _Model:
    """The parameters are rho and then the others, and the errors are ``columns @ (1, -them)``."""

    def __init__(self, problem: Problem) -> None:
        assert problem.panel is not None and problem.past is not None
        self.problem, self.units, self.past = problem, problem.panel.units, problem.past
        k, lags = problem.z.shape[1], len(problem.lag)
        self.order = np.r_[k - lags : k, : k - lags]
        self.space = Space([Stability(problem.lag)], free=k - lags)
        end = k - lags * self.past.space_time
        self.phi, self.eta = slice(end - self.past.time_lags, end), slice(end, k)
        self.sizes = np.zeros(k)  # by which a step in the dynamic and spatial parameters is judged
        self.sizes[:lags], self.sizes[self.phi] = self.space.scales, 1
        self.histories = Histories(self.units)
        is_clustered = isinstance(problem.dependence, Clustered)
        #: Each unit's moments are summed over its periods, whatever was asked for.
        self.dependence: Any = problem.dependence if is_clustered else Clustered(self.units)

        levels = np.column_stack((problem.y, problem.z[:, self.order]))
        #: What turns the parameters into those for the user's origin of y.
        self.restore, self.lagged = np.eye(k), self.past.lagged
        if self.past.row_sums is not None:
            self._centre(levels, self.past.row_sums)
        if problem.effects.periods is not None:
            dummies = problem.effects.periods.dummies
            levels -= dummies @ Projection(dummies, self.units).split(levels)[1]
        self.levels = levels - levels.mean(axis=0)
        self.within = self.units.demean(self.levels)
        jobs = [(build, w) for w in problem.lag for build in (symmetric_form, square_form)]
        self.forms = Forms(thread_map(lambda j: j[0](j[1]).hollow(), jobs, len(levels)))
        self.spatial = self.spatial_forms(self.start())
        self.spatial_grams = self.spatial.grams(self.within)

    def _centre(self, levels: Array, sums: Array) -> None:
        """Measure y from its mean in its lags in space, as far as the model allows.

        Unequal row sums pass the origin of y into the units' effects, and into the coefficients of
        any dummies for islands. The instruments are built from both.
        """
        problem, lags = self.problem, len(self.problem.lag)
        x, sums = problem.z[:, : problem.exogenous], problem.y.mean() * (sums - sums.mean(axis=0))
        own, varying = problem.demeaned[1][:, : problem.exogenous], problem.within(sums)
        shares = np.linalg.lstsq(own, varying)[0]
        shares *= column_norms(varying - own @ shares) < 1e-7 * column_norms(varying)
        shifts = x @ shares + self.units.means(sums - x @ shares)[self.units.codes]
        places = np.r_[:lags, self.eta]
        levels[:, 1 + places] -= shifts[:, : len(places)]
        self.restore[lags : lags + problem.exogenous, places] = -shares[:, : len(places)]
        self.lagged = self.lagged - sums[:, lags:]

    def start(self) -> Array:
        """Return the within estimate, which is biased but near."""
        parameters = two_stage(self.within[:, 0], self.within[:, 1:], None).coefficients
        require_noise(self.within @ np.r_[1, -parameters], self.problem.y)
        return parameters

    def spatial_forms(self, parameters: Array) -> ProjectedForms:
        problem = self.problem
        shocks = self.within @ np.r_[1, -parameters]
        fewest = 4 if problem.time_effects else 1
        return corrected(problem, self.forms, lambda v, _: problem.within(v), shocks, fewest=fewest)


class _System:
    """The moments that are efficient near ``at``."""

    def __init__(self, model: _Model, at: Array) -> None:
        self.model, self.at = model, at
        phi = at[model.phi]
        phi = phi / max(np.abs(np.roots(np.r_[1, -phi])).max() / 0.97, 1)
        self._responses = [Response(phi, p) for p in range(1, len(phi) + 1)]
        self._scores = [response.score for response in self._responses]
        self.basis = self._instruments()
        if self.basis.width < len(at):
            raise EstimationError(
                f"There are too few periods: they give {self.basis.width} instruments for "
                f"{len(at)} coefficients. Add periods or regressors, lower time_lags, or pass "
                "space_time=False."
            )
        self._linear = self.basis.array()
        self._levels = model.levels.copy()
        self._levels[:, 0] -= self._initial_effects()[model.units.codes]
        own = [self._levels.T @ model.histories.apply(c, self._levels) for c in self._scores]
        grams = np.concatenate((symmetrise(np.array(own)), model.spatial_grams))
        self.moments = Moments(grams, linear=self._linear.T @ model.within)

    def _trend(self, columns: Array) -> Array:
        lags, exogenous = len(self.model.problem.lag), self.model.problem.exogenous
        return columns[:, 1 + lags : 1 + lags + exogenous] @ self.at[lags : lags + exogenous]

    def _initial_effects(self) -> Array:
        """Guess each unit's effect from the period before its first, as if it were at rest."""
        model, at = self.model, self.at
        problem, first, lags = model.problem, model.histories.starts, len(model.problem.lag)
        assert problem.panel is not None
        spread = at[:lags] + (at[model.eta] if model.past.space_time else 0)
        guess = (1 - at[model.phi].sum()) * problem.z[first, model.phi.start - lags]
        guess -= model.lagged[first] @ spread
        guess -= model.past.yend[first] @ at[lags + problem.exogenous : model.phi.start]
        guess -= model.units.means(self._trend(model.levels))
        if problem.time_effects:
            return Grouping.of(problem.panel.periods.codes[first]).demean(guess)
        return guess - guess.mean()

    def _instruments(self) -> Span:
        """Return the instruments as weights on the errors in levels."""
        model, problem = self.model, self.model.problem
        apply, lags = model.histories.apply, len(problem.lag)
        assert problem.instruments is not None and problem.panel is not None

        past = problem.z[:, model.phi.start - lags : model.phi.stop - lags]
        past = problem.panel.periods.demean(past) if problem.time_effects else past - past.mean()
        past = np.column_stack((apply(backward, past), past[:, 0]))
        trend = self._trend(model.within)
        driven = np.column_stack([apply(response, trend) for response in self._responses])
        past = np.column_stack((past, *(lag(w, past[:, [0, -1]]) for w in problem.lag)))
        driven = np.column_stack((driven, *(lag(w, driven[:, 0]) for w in problem.lag)))
        extra = np.column_stack((apply(self._responses[0].foreseen, past), driven))
        lengths = np.r_[np.ones(problem.instruments.width), column_norms(extra)]
        columns = side_by_side((problem.instruments.array(), problem.within(extra)))
        return basis_of(columns, lengths, 1e-8)[0]

    def working_covariance(self) -> Array:
        """Estimate the moments' covariance from each unit's variance alone, for the weights.

        It varies far less than the robust estimate, whose noise would bias a fit to few units.
        """
        model, units = self.model, self.model.units
        c = np.r_[1, -self.at]
        shocks, levels = model.within @ c, self._levels @ c

        own = [model.histories.apply(r.known_before, levels) for r in self._responses]
        variances = units.sums(shocks**2) / np.maximum(units.sizes - 1, 1)
        variances = (variances + variances.mean() / units.sizes)[units.codes] / (
            1 + 1 / units.sizes.mean()
        )
        parts = (self._linear, *own)
        weights = Span(
            lambda rows: np.column_stack([part[rows] for part in parts]),
            len(shocks),
            np.eye(self.basis.width + len(own)),
        )
        return linalg.block_diag(weights.weighted(variances), 2 * model.spatial.traces(shocks))

    def covariance(
        self, parameters: Array, jacobian: Array, root: Array
    ) -> tuple[Array, float | None]:
        """Return the moments' robust covariance, and the test of serial correlation."""
        model, problem = self.model, self.model.problem
        c = np.r_[1, -parameters]
        shocks, levels = model.within @ c, self._levels @ c
        own = [levels * model.histories.apply(score, levels) for score in self._scores]
        serial, slopes = self._serial(c)
        scores = model.units.sums(np.column_stack((serial, scale_rows(self._linear, shocks), *own)))
        forms, dependence = model.spatial_forms(parameters), problem.dependence
        if isinstance(dependence, Clustered) and len(dependence.clusters) < len(model.units):
            clusters = dependence.clusters
            inside, between = model.forms.by_cluster(shocks, clusters)
            inside -= np.outer(clusters.sums(shocks**2), forms.centres)
            scores = np.hstack(
                (Grouping(clusters.codes[model.histories.starts]).sums(scores), inside)
            )
            whole = scores.T @ scores
            whole[-len(forms) :, -len(forms) :] += between
        else:
            whole = linalg.block_diag(scores.T @ scores, 2 * forms.traces(shocks))
        whole *= len(scores) / (len(scores) - 1)
        # The statistic's own error, and what it inherits from that of the estimates.
        weights = np.r_[1, slopes @ np.linalg.lstsq(root @ jacobian, -root)[0]]
        variance = weights @ whole @ weights
        return whole[1:, 1:], float(serial.sum() ** 2 / variance) if serial.any() else None

    def error_test(
        self, shocks: Array, values: Array, jacobian: Array, covariance: Array, root: Array
    ) -> float | None:
        """Return the z of a score test, which is positive where an error process passes for rho.

        Filtering out such a process gives the lags of y that the model has, and also minus rho W
        times X beta, which it lacks. With lags of x it lacks nothing, and then the test is for
        correlation that is left in the residuals.
        """
        model, problem = self.model, self.model.problem
        spatial, drift = Filter(problem.lag, self.at[: len(problem.lag)]), np.zeros(len(values))
        if problem.exogenous and not model.past.has_slx:
            trend = self._trend(model.within)
            drift[: self.basis.width] = (spatial.apply(trend) - trend) @ self._linear
        else:
            lagged = problem.within(shocks - spatial.apply(shocks))[:, None]
            drift[-len(model.forms) :] = model.spatial.grams(lagged, shocks[:, None]).ravel()
        drift, rotation = root @ drift, np.linalg.qr(root @ jacobian)[0]
        rest = drift - rotation @ (rotation.T @ drift)
        if np.linalg.norm(rest) <= 1e-6 * np.linalg.norm(drift):
            return None
        weights = rest @ root
        return float(weights @ values / np.sqrt(weights @ covariance @ weights))

    def _serial(self, c: Array) -> tuple[Array, Array]:
        """Return each row's product of differences two periods apart, and its total's slopes."""
        panel, columns = self.model.problem.panel, self.model.within
        assert panel is not None
        one, two, three = (panel.earlier(steps) for steps in (1, 2, 3))
        rows = np.flatnonzero((one >= 0) & (two >= 0) & (three >= 0))
        shocks, products, weights = columns @ c, np.zeros(len(columns)), np.zeros(len(columns))
        recent, older = shocks[rows] - shocks[one[rows]], shocks[two[rows]] - shocks[three[rows]]
        products[rows] = recent * older
        for places, values in (
            (rows, older),
            (one[rows], -older),
            (two[rows], recent),
            (three[rows], -recent),
        ):
            weights[places] += values
        return products, -weights @ columns[:, 1:]
