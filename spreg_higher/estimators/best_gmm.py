"""SARAR(R,S) by GMM with linear and quadratic moments: Lee (2007), and Lee and Liu (2010)."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from ..gmm.basis import invert_triangle, orthonormal
from ..gmm.covariance import Shocks, j_statistic, joint_covariance, optimal_root, sandwich
from ..gmm.forms import Form, Forms, square_form, symmetric_form
from ..gmm.minimise import Space, minimise
from ..gmm.moments import JointMoments, Moments, symmetrise
from ..gmm.projected import ProjectedForms
from ..gmm.regression import require_noise
from ..gmm.whitening import Whitening
from ..notices import Notice
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, distinct
from ..operators.products import product
from ..operators.resources import thread_map
from ..operators.stability import EDGE, Stability
from ..progress import step
from .best_moments import APART_FROM, Multipliers, dense_forms, is_small
from .description import Description, Estimator, Wording
from .identification import allow_for_valley, refuse_exchangeable
from .innovations import corrected
from .records import Problem, Solution, rank_notices
from .sarar import Sarar
from .two_stage import TwoStage

_SETTLED = 0.1  # the best moments are rebuilt while their step moves rho and lambda by more
_MOST_REBUILDS = 4


@dataclass(frozen=True)
class _Step:
    """One GMM estimate, with what its standard errors need."""

    parameters: Array
    moments: JointMoments
    covariance: Array
    root: Array
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Best(Estimator):
    """The "simple", "optimal" or "best" estimator under "normal", "iid" or "het" errors."""

    method: str = "best"
    errors: str = "iid"

    @property
    def description(self) -> Description:
        label = "best GMM" if self.method == "best" else "GMM"
        return Description(label, "", "optional", unequal_variances=self.errors == "het")

    def two_stage(self, problem: Problem) -> Estimator:
        if problem.error:
            return Sarar("het" if self.errors == "het" else "hom")
        return TwoStage()

    def facts(self, solution: Solution) -> dict[str, object]:
        return {"Errors": self.errors, "Sigma-square": solution.sigma2}

    def instruments(self, words: Wording, solution: Solution) -> list[str]:
        if self.method != "best":
            return words.excluded
        filtered = "B " if words.has_errors else ""
        names = [f"{filtered}(first-stage fit of {name})" for name in words.yend]
        test = solution.overidentification
        if test and test[1] > 0:  # the lags of the mean are the only spare moments
            names += [f"{filtered}{w} S^-1 X b" for w in words.lags]
        return names

    def moments(self, words: Wording) -> dict[str, str]:
        is_best, forms, symbols = self.method == "best", [], []
        if words.lags:
            best = "B W S^-1 B^-1" if words.has_errors else "W S^-1"
            forms.append(best if is_best else "W, the products W W")
            symbols.append("S = I - sum rho W")
        if words.has_errors:
            forms.append("M B^-1" if is_best else "M, M'M")
            symbols.append("B = I - sum lambda M")
        linear = "B X" if is_best and words.has_errors else "X"
        if words.lags or words.yend:
            linear += ", and the instruments above"
        lines = {"Linear": linear, "Quadratic": f"{', '.join(forms)}, for each matrix"}
        return lines | {"Where": "; ".join(symbols)} if is_best else lines

    def fit(self, problem: Problem) -> Solution:
        model, is_best = _Model(problem, self.errors), self.method == "best"
        if model.basis.shape[1] == problem.exogenous:
            refuse_exchangeable(problem.lag, problem.error)
        step("simple GMM")
        result = model.fixed_moments(self.method == "optimal", final=not is_best)
        if is_best:
            result = _settle(model, result)

        values, jacobian = result.moments(result.parameters)
        covariance = sandwich(result.covariance, jacobian, result.root)
        notices = rank_notices(result.root) + result.notices
        if problem.lag and problem.error and self.method != "simple":
            starts = model.starts(result.parameters)
            covariance, widened = allow_for_valley(
                result.moments, result.root, model.space, result.parameters, covariance, starts
            )
            notices += widened
        estimates = model.offset + model.to_estimates @ result.parameters
        k = problem.z.shape[1]
        whiten = problem.whitening(estimates[k:])
        shocks, residuals = whiten.split(model.scale * model.disturbances(result.parameters))
        return Solution(
            delta=estimates[:k],
            lam=estimates[k:],
            covariance=symmetrise(model.to_estimates @ covariance @ model.to_estimates.T),
            residuals=residuals,
            sigma2=float(shocks @ shocks / problem.free_rows),
            overidentification=j_statistic(values, jacobian, result.covariance)
            if self.method != "simple"
            else None,
            notices=notices,
        )


def _settle(model: "_Model", result: _Step) -> _Step:
    """Take the best step, and again from its result while it moves far but less each time."""
    problem, last = model.problem, np.inf
    settled = _SETTLED / (5 if problem.error and problem.effects else 1)
    for _ in range(_MOST_REBUILDS):
        step("best GMM")
        following = model.best_moments(result.parameters)
        move = model.space.distance(following.parameters, result.parameters)
        if move >= last:  # the steps are wandering, as they can when rho is weakly identified
            break
        result, last = following, move
        if move <= settled:
            break
    return result


class _Model:
    """The model in coordinates that are well conditioned and free of units.

    The parameters are rho, lambda and the others. The disturbances, over ``scale``, are
    ``columns @ (1, -rho, -others)``. The columns are y, its lags and the other endogenous
    variables, each net of X, and then an orthogonal basis of X.
    """

    def __init__(self, problem: Problem, errors: str) -> None:
        self.problem, self.errors = problem, errors
        y, z = problem.demeaned
        (n, k), exogenous, lags = z.shape, problem.exogenous, len(problem.lag)
        self.space = Space([Stability(problem.lag), Stability(problem.error)], free=k - lags)
        self._lam = slice(lags, lags + len(problem.error))

        order = np.r_[k - lags : k, exogenous : k - lags]
        x = orthonormal(z[:, :exogenous])
        self.basis = x.q if problem.instruments is None else problem.instruments.array()
        outcomes = np.column_stack((y, z[:, order]))
        explained = x.q.T @ outcomes
        outcomes -= x.q @ explained
        others = orthonormal(outcomes[:, 1:]).q
        require_noise(outcomes[:, 0] - others @ (outcomes[:, 0] @ others), problem.y)
        self.scale = float(np.sqrt(np.mean(outcomes[:, 0] ** 2)))
        self.columns = np.hstack((outcomes / self.scale, n**0.5 * x.q))

        inverse, size = invert_triangle(x.r), self.space.size
        own = np.delete(np.arange(size), self._lam)
        self.offset = np.zeros(size)
        self.offset[:exogenous] = inverse @ explained[:, 0]
        self.to_estimates = np.zeros((size, size))
        self.to_estimates[order, own[: len(order)]] = 1
        self.to_estimates[:exogenous, own] = inverse @ np.hstack(
            (-explained[:, 1:], self.scale * n**0.5 * np.eye(exogenous))
        )
        self.to_estimates[k:, self._lam] = np.eye(len(problem.error))

    def disturbances(self, parameters: Array) -> Array:
        return self.columns @ np.r_[1, -np.delete(parameters, self._lam)]

    def _expanded(self, whiten: Whitening) -> Array:
        """Return the columns in whose Kronecker coefficients the innovations are linear."""
        if not self.problem.error:
            return self.columns
        columns = whiten.split(self.columns)[1] if self.problem.effects else self.columns
        return whiten.columns(columns).reshape(len(columns), -1)

    def _joint(self, grams: Array, linear: Array) -> JointMoments:
        moments = Moments(symmetrise(grams), linear=linear)
        return JointMoments(moments, len(self.problem.lag), len(self.problem.error))

    def _shocks(self, residuals: Array) -> Shocks:
        scaled = residuals * (len(residuals) / self.problem.free_rows) ** 0.5
        shocks = Shocks.of(scaled, self.errors == "het")
        return Shocks(shocks.variance) if self.errors == "normal" else shocks

    def _corrected(
        self, forms: Forms | Multipliers, whiten: Whitening, residuals: Array, fewest: int = 4
    ) -> ProjectedForms:
        shocks = residuals if self.errors == "het" else None
        return corrected(self.problem, forms, whiten.orthogonal, shocks, fewest=fewest)

    def _minimise(self, moments: JointMoments, root: Array, starts: list[Array]) -> Array:
        minimum = minimise(moments, root, self.space, starts)
        # Where the stable region holds no minimum, a lone rho is reported as it is.
        return minimum.parameters if self.problem.error else minimum.free

    def starts(self, start: Array | None = None) -> list[Array]:
        """Return the fixed starts, and a given one both ways round."""
        if start is None:
            return self.space.starts()
        swapped = start.copy()
        for r, w in enumerate(self.problem.lag):
            for s, m in enumerate(self.problem.error, self._lam.start):
                if m is w:
                    swapped[[r, s]] = start[[s, r]]
        return [start, *[swapped] * bool(self.problem.error), *self.space.starts()]

    def _fixed_forms(self) -> Forms:
        """Return each matrix, and its square; with an error process, all products and M'M."""
        problem = self.problem
        matrices = distinct(problem.lag + problem.error)
        scales = dict(zip(map(id, matrices), Stability(matrices).scales))
        jobs: list[tuple[str, Matrix, Matrix | None]] = []
        for w in problem.lag:
            jobs += [("product", w, None), ("product", w, w)]
        if problem.error:
            pairs = combinations_with_replacement(problem.lag, 2)
            jobs += [("product", a, b) for a, b in pairs if a is not b]
            jobs += [("product", m, None) for m in matrices[len(problem.lag) :]]
            jobs += [("square", m, m) for m in problem.error]

        def form(job: tuple[str, Matrix, Matrix | None]) -> Form:
            kind, a, b = job
            if kind == "square":
                result = square_form(a)
            else:
                result = symmetric_form(a if b is None else product(a, b, guarded=True))
            result = result.hollow() if self.errors == "het" else result.centred()
            scale = scales[id(a)] * (1 if b is None else scales[id(b)])
            return result if scale == 1 else result.scaled(1 / scale)

        return Forms(thread_map(form, jobs, len(self.columns)))

    def fixed_moments(self, optimal: bool, final: bool) -> _Step:
        """Estimate from the instruments and fixed matrices: equally weighted, then optimally."""
        problem, forms = self.problem, self._fixed_forms()
        equal = problem.standardised
        if equal is None:
            equal = len(self.columns) ** 0.5 * np.eye(self.basis.shape[1])
        root = linalg.block_diag(equal.T, np.eye(len(forms)))
        result = self._fixed_step(forms, None, root, final and not optimal)
        # The effects and their correction depend on the estimate, so they follow it.
        rounds = (8 if final else 1) if problem.effects else int(optimal)
        for _ in range(rounds):
            start = result.parameters
            result = self._fixed_step(forms, result, None if optimal else root, final)
            if self.space.distance(result.parameters, start) < 1e-3:
                break
        return result

    def _fixed_step(
        self, plain: Forms, last: _Step | None, root: Array | None, final: bool
    ) -> _Step:
        problem, basis = self.problem, self.basis
        start = np.zeros(self.space.size) if last is None else last.parameters
        whiten = problem.whitening(start[self._lam])
        forms: Forms | ProjectedForms = plain
        if problem.effects:
            forms = self._corrected(plain, whiten, whiten(self.disturbances(start)))
            basis = whiten.orthogonal(basis)
        if last is None or problem.effects:
            columns = self._expanded(whiten)
            moments = self._joint(forms.grams(columns), basis.T @ columns)
            del columns
        else:
            moments = last.moments

        def covariance(parameters: Array) -> Array:
            at = whiten if problem.effects else problem.whitening(parameters[self._lam])
            residuals = at(self.disturbances(parameters))
            return joint_covariance(basis, forms, self._shocks(residuals), residuals)

        weights = optimal_root(covariance(start)) if root is None else root
        parameters = self._minimise(moments, weights, self.starts(None if last is None else start))
        whole = covariance(parameters) if final else np.zeros(0)
        return _Step(parameters, moments, whole, weights)

    def _filters(self, start: Array) -> list[Filter]:
        """Return S and B. Their inverses must exist, even from a wild start."""
        tolerance = 1e-7 if self.problem.error or len(self.columns) >= APART_FROM else 1e-12
        parts = (slice(0, self._lam.start), self._lam)
        filters = []
        for process, part in zip(self.space.processes, parts):
            values = start[part]
            if not process.is_within(values, EDGE):
                values = values * 0.9 / process.radius(values)
            filters.append(Filter(process.matrices, values, tolerance=tolerance))
        return filters

    def _best_instruments(self, start: Array, spatial: Filter, whiten: Whitening) -> Array:
        problem = self.problem
        plain = problem.z.shape[1] - len(problem.lag)
        regressors = problem.z[:, :plain].copy()
        endogenous = regressors[:, problem.exogenous :]
        endogenous[:] = self.basis @ (self.basis.T @ endogenous)
        mean = spatial.solve(regressors @ (self.offset + self.to_estimates @ start)[:plain])
        candidates = np.column_stack((regressors, *(matrix @ mean for matrix in problem.lag)))
        lengths = np.linalg.norm(candidates, axis=0) if problem.effects else None
        return orthonormal(whiten(candidates), lengths, 1e-9, overwrite=True).q

    def best_moments(self, start: Array) -> _Step:
        """Estimate from B X, B G X beta and the multipliers, all built at ``start``."""
        problem, (spatial, errors) = self.problem, self._filters(start)
        whiten = problem.whitening(errors.coefficients)
        instruments = self._best_instruments(start, spatial, whiten)
        residuals = whiten(self.disturbances(start))
        shocks, is_normal = self._shocks(residuals), self.errors == "normal"
        variances = np.asarray(shocks.variance) if self.errors == "het" else None

        forms: Forms | Multipliers | ProjectedForms
        traces: Array | None
        notices: tuple[Notice, ...] = ()
        if is_small(spatial, errors):
            forms = dense_forms(spatial, errors, is_normal)
            traces = forms.traces(np.ones(len(residuals)) if variances is None else variances)
        else:
            forms = Multipliers(spatial, errors, is_normal, variances)
            traces, notices = forms.traces, forms.notices()
        if problem.effects or traces is None:
            # Operators have no control for the probes' noise, so they take as many as are cheap.
            most = 512 if isinstance(forms, Multipliers) else 32
            count = int(np.clip(2**19 // len(residuals), 32, most)) if problem.effects else 1
            forms = self._corrected(forms, whiten, residuals, count)
            traces = forms.traces(residuals) / (shocks.variance**2 if variances is None else 1)
            notices += forms.notices() if problem.effects else ()
        columns = self._expanded(whiten)
        moments = self._joint(forms.grams(columns), instruments.T @ columns)
        count = len(traces)

        def covariance(shocks: Shocks) -> Array:
            result = shocks.covariance(instruments, np.zeros((len(columns), count)))
            result[-count:, -count:] = 2 * traces * (shocks.variance**2 if variances is None else 1)
            return result

        root = optimal_root(covariance(shocks))
        # These moments are the best only near their start, so with two processes they stay near.
        starts = [start] if problem.error else self.starts(start)
        parameters = self._minimise(moments, root, starts)
        shocks = self._shocks(columns @ moments.vector(parameters))
        return _Step(parameters, moments, covariance(shocks), root, notices)
