"""A dynamic panel with unit effects, by GMM with three kinds of moments.

- Linear: forward orthogonal deviations of the errors, against x, the past of y and their lags
  in space (Lee and Yu 2014). The periods are stacked, so their number does not grow with T.
- Quadratic across a unit's periods (Ahn and Schmidt 1995), with the weights of the likelihood's
  score less its diagonal. They carry most of what is known about a persistent y.
- Quadratic across the units of a period, without diagonals.

All have mean zero under any variances. Their instruments and weights are built at an earlier
estimate, which affects only their efficiency.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from ..errors import EstimationError
from ..gmm.covariance import j_statistic, optimal_root, sandwich
from ..gmm.dependence import Clustered
from ..gmm.forms import Forms, square_form, symmetric_form
from ..gmm.instruments import Span, basis_of
from ..gmm.least_squares import require_noise, two_stage
from ..gmm.minimise import Space, minimise
from ..gmm.moments import Moments, symmetrise
from ..gmm.projected import ProjectedForms
from ..operators.effects import Projection
from ..operators.matrices import Array, column_norms, lag, scale_rows, side_by_side
from ..operators.resources import thread_map
from ..operators.rows import Grouping
from ..operators.stability import Stability
from ..progress import step
from .innovations import corrected
from .records import Fit, Problem, rank_notes

_MOST_REBUILDS = 5
_SETTLED = 0.02


@dataclass(frozen=True)
class Dynamic:
    def fit(self, problem: Problem) -> Fit:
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
        strength = two_stage(model.within[:, 0], model.within[:, 1:][:, back], system.basis)
        test = j_statistic(values, jacobian, covariance)
        return Fit(
            delta=parameters[back],
            covariance=sandwich(covariance, jacobian, root)[np.ix_(back, back)],
            residuals=shocks,
            sigma2=float(shocks @ shocks / problem.free_rows),
            overidentification=test if len(root) < model.clusters else None,
            heteroskedastic=True,
            strength=strength.strength(problem.exogenous, problem.free_rows),
            serial=serial,
            notes=rank_notes(root) + (model.spatial.notes() if problem.time_effects else ()),
        )


class _Histories:
    """Each unit's rows, to which a T by T matrix can be applied whatever its T."""

    def __init__(self, units: Grouping) -> None:
        self.starts = np.cumsum(units.sizes) - units.sizes
        self._batches = [
            (int(size), self.starts[units.sizes == size, None] + np.arange(size))
            for size in np.unique(units.sizes)
        ]

    def apply(self, matrix: Callable[[int], Array], values: Array) -> Array:
        columns = values.reshape(len(values), -1)
        if len(self._batches) == 1:
            size = self._batches[0][0]
            if columns.shape[1] == 1:
                return (columns.reshape(-1, size) @ matrix(size).T).reshape(values.shape)
            blocks = columns.reshape(-1, size, columns.shape[1])
            return (matrix(size) @ blocks).reshape(values.shape)
        result = np.empty(columns.shape)
        for size, rows in self._batches:
            result[rows] = matrix(size) @ columns[rows]
        return result.reshape(values.shape)


def _forward(size: int) -> Array:
    """Forward orthogonal deviations, with a last row of zeros."""
    later = np.arange(size - 1, -1, -1)
    rows = np.eye(size) - np.triu(np.ones((size, size)), 1) / np.maximum(later, 1)[:, None]
    return rows * np.sqrt(later / (later + 1))[:, None]


def _backward(size: int) -> Array:
    """Each value less the mean of those before it; the first is lost."""
    earlier = np.arange(size)
    rows = np.eye(size) - np.tri(size, k=-1) / np.maximum(earlier, 1)[:, None]
    return rows * np.sqrt(earlier / (earlier + 1))[:, None]


def _responses(phi: Array, size: int, steps: int) -> Array:
    """How y, so many steps back, responds to the shock of each period."""
    path = np.zeros(size)
    path[0] = 1
    for t in range(1, size):
        path[t] = phi[:t] @ path[t - 1 :: -1][: len(phi)]
    return np.eye(size, k=-steps) @ linalg.toeplitz(path, np.zeros(size))


def _score(responses: Array) -> Array:
    """Return L'Q, made symmetric, less the Q D Q that has its diagonal. Its entries sum to zero."""
    size = len(responses)
    if size < 3:
        return np.zeros((size, size))
    within = np.eye(size) - 1 / size
    matrix = symmetrise(responses.T @ within)
    return matrix - within * np.linalg.solve(within**2, np.diag(matrix)) @ within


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
        self.histories = _Histories(self.units)
        dependence = problem.dependence
        self.clusters = len(
            dependence.clusters if isinstance(dependence, Clustered) else self.units
        )

        levels = np.column_stack((problem.y, problem.z[:, self.order]))
        if problem.effects.periods is not None:
            dummies = problem.effects.periods.dummies
            levels -= dummies @ Projection(dummies, self.units).split(levels)[1]
        self.levels = levels - levels.mean(axis=0)
        self.within = self.units.demean(self.levels)
        jobs = [(build, w) for w in problem.lag for build in (symmetric_form, square_form)]
        self.forms = Forms(thread_map(lambda j: j[0](j[1]).hollow(), jobs, len(levels)))
        self.spatial = self.spatial_forms(self.start())
        self.spatial_grams = self.spatial.grams(self.within)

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
        self._responses = [
            cache(lambda size, p=p: _responses(phi, size, p)) for p in range(1, len(phi) + 1)
        ]
        self._scores = [cache(lambda size, r=r: _score(r(size))) for r in self._responses]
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
        guess -= model.past.lagged[first] @ spread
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

        def foreseen(size: int) -> Array:
            # The share of a deviation from rest that shows in its own forward deviation.
            path = self._responses[0](size + 1)[1:, 0]
            return (
                _forward(size).T
                * (_forward(size) @ linalg.toeplitz(path, np.zeros(size))).diagonal()
            )

        past = problem.z[:, model.phi.start - lags : model.phi.stop - lags]
        past = problem.panel.periods.demean(past) if problem.time_effects else past - past.mean()
        past = np.column_stack((apply(_backward, past), past[:, 0]))
        trend = self._trend(model.within)
        driven = np.column_stack([apply(response, trend) for response in self._responses])
        past = np.column_stack((past, *(lag(w, past[:, [0, -1]]) for w in problem.lag)))
        driven = np.column_stack((driven, *(lag(w, driven[:, 0]) for w in problem.lag)))
        extra = np.column_stack((apply(foreseen, past), driven))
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

        def known_before(score: Callable[[int], Array]) -> Callable[[int], Array]:
            # A quadratic moment is linear in each shock, given the earlier ones and the effect.
            return lambda size: (
                2 * (np.tril(score(size), -1) + np.triu(score(size)).sum(axis=1)[:, None] / size)
            )

        own = [model.histories.apply(known_before(score), levels) for score in self._scores]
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
