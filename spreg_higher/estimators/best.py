"""The spatial lag model by GMM with linear and quadratic moments: Lee (2007)."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from ..gmm.basis import invert_triangle, orthonormal
from ..gmm.covariance import Shocks, j_statistic, joint_covariance, optimal_root, sandwich
from ..gmm.forms import Form, Forms, symmetric_form
from ..gmm.least_squares import require_noise
from ..gmm.minimise import Space, minimise
from ..gmm.moments import Moments, symmetrise
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, inner, product, row_inner, transpose
from ..operators.resources import thread_map
from ..operators.stability import EDGE, Stability
from ..operators.traces import Solve, inverse_traces
from ..progress import step
from .records import Fit, Problem, rank_notes

_TRACE_TOLERANCE = 0.01  # in standard errors, so that a miss of 0.05 is a five-sigma event
_SETTLED = 0.1  # G is rebuilt while the best step moves rho by more than this
_MOST_REBUILDS = 4


@dataclass(frozen=True)
class _Step:
    """One GMM estimate, with what its standard errors need."""

    parameters: Array
    moments: Moments
    covariance: Array
    root: Array
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def fit_best(problem: Problem, standardised: Array, method: str, errors: str) -> Fit:
    """Fit the "simple", "optimal" or "best" estimator under "normal", "iid" or "het" errors.

    ``problem.basis @ standardised`` are the instruments that the simple estimator weighs equally.
    """
    model = _Model(problem, errors)
    step("simple GMM")
    result = model.fixed_moments(standardised, optimal=method == "optimal", final=method != "best")
    if method == "best":
        result = _settle(model, result)

    values, jacobian = result.moments(result.parameters)
    residuals = model.residuals(result.parameters)
    is_weighted = method != "simple"
    return Fit(
        delta=model.offset + model.to_delta @ result.parameters,
        covariance=symmetrise(
            model.to_delta @ sandwich(result.covariance, jacobian, result.root) @ model.to_delta.T
        ),
        residuals=model.scale * residuals[:, None],
        sigma2=float(model.scale**2 * np.mean(residuals**2)),
        overidentification=j_statistic(values, jacobian, result.covariance)
        if is_weighted
        else None,
        heteroskedastic=errors == "het",
        notes=rank_notes(result.root) + result.notes,
        doubts=result.doubts,
    )


def _settle(model: "_Model", result: _Step) -> _Step:
    """Take the best step, and again from its result while rho moves far but less each time."""
    lags, last = len(model.stability), np.inf
    for _ in range(_MOST_REBUILDS):
        step("best GMM")
        following = model.best_moments(result.parameters)
        move = np.abs(following.parameters - result.parameters)[:lags] @ model.stability.scales
        if move >= last:  # the steps are wandering, as they can when rho is weakly identified
            break
        result, last = following, move
        if move <= _SETTLED:
            break
    return result


class _Model:
    """The model in coordinates that are well conditioned and free of units.

    The innovations, over ``scale``, are ``columns @ (1, -parameters)``. The columns are y, its
    lags and the other endogenous variables, each net of X, and then an orthogonal basis of X.
    """

    def __init__(self, problem: Problem, errors: str) -> None:
        self.problem, self.errors = problem, errors
        self.stability = Stability(problem.lag)
        y, z = problem.y[:, 0], problem.z[:, 0]
        (n, k), exogenous, lags = z.shape, problem.exogenous, len(problem.lag)
        self.space = Space([self.stability], free=k - lags)
        self.basis: Array = problem.basis if problem.basis is not None else np.zeros((n, 0))

        order = np.r_[k - lags : k, exogenous : k - lags]
        x = orthonormal(z[:, :exogenous])
        outcomes = np.column_stack((y, z[:, order]))
        explained = x.q.T @ outcomes
        outcomes -= x.q @ explained
        others = orthonormal(outcomes[:, 1:]).q
        require_noise(outcomes[:, 0] - others @ (outcomes[:, 0] @ others), y)
        self.scale = float(np.sqrt(np.mean(outcomes[:, 0] ** 2)))
        self.columns = np.hstack((outcomes / self.scale, n**0.5 * x.q))

        inverse = invert_triangle(x.r)
        self.offset = np.zeros(k)
        self.offset[:exogenous] = inverse @ explained[:, 0]
        self.to_delta = np.zeros((k, k))
        self.to_delta[order, np.arange(len(order))] = 1
        self.to_delta[:exogenous] = inverse @ np.hstack(
            (-explained[:, 1:], self.scale * n**0.5 * np.eye(exogenous))
        )

    def residuals(self, parameters: Array) -> Array:
        return self.columns @ np.r_[1, -parameters]

    def _shocks(self, parameters: Array) -> Shocks:
        shocks = Shocks.of(self.residuals(parameters), self.errors == "het")
        return Shocks(shocks.variance) if self.errors == "normal" else shocks

    def _minimise(self, moments: Moments, root: Array, start: Array | None = None) -> Array:
        starts = self.space.starts() if start is None else [start, *self.space.starts()]
        minimum = minimise(moments, root, self.space, starts)
        # Where the stable region holds no minimum, rho is reported as it is, not at the edge.
        return minimum.free

    def fixed_moments(self, standardised: Array, optimal: bool, final: bool) -> _Step:
        """Estimate from the instruments, W and W^2: equally weighted, and then optimally."""
        n = len(self.columns)

        def form(job: tuple[Matrix, float, int]) -> Form:
            matrix, scale, power = job
            result = symmetric_form(matrix if power == 1 else product(matrix, matrix))
            result = result.hollow() if self.errors == "het" else result.centred()
            return result if scale == 1 else result.scaled(scale**-power)

        jobs = [(m, s, p) for m, s in zip(self.problem.lag, self.stability.scales) for p in (1, 2)]
        forms = Forms(thread_map(form, jobs, n))
        moments = Moments(forms.grams(self.columns), linear=self.basis.T @ self.columns)
        root = linalg.block_diag(standardised.T, np.eye(len(forms)))
        parameters = self._minimise(moments, root)
        if optimal:
            root = optimal_root(joint_covariance(self.basis, forms, self._shocks(parameters)))
            parameters = self._minimise(moments, root, parameters)
        covariance = np.zeros(0)
        if final:
            covariance = joint_covariance(self.basis, forms, self._shocks(parameters))
        return _Step(parameters, moments, covariance, root)

    def best_moments(self, start: Array) -> _Step:
        """Estimate from X, G X beta and G less its diagonal, with G built at ``start``."""
        problem, n = self.problem, len(self.columns)
        lags = len(problem.lag)
        rho = start[:lags]
        if not self.stability.is_within(rho, EDGE):  # G must exist, even from a wild start
            rho = rho * 0.9 / self.stability.radius(rho)
        spatial = Filter(problem.lag, rho)

        regressors = problem.z[:, 0, :-lags].copy()
        endogenous = regressors[:, problem.exogenous :]
        endogenous[:] = self.basis @ (self.basis.T @ endogenous)
        trend = regressors @ (self.offset + self.to_delta @ start)[:-lags]
        solved = spatial.solve(np.column_stack((trend, self.columns)))
        images = [matrix @ solved for matrix in problem.lag]
        candidates = np.column_stack((regressors, *(image[:, 0] for image in images)))
        instruments = orthonormal(candidates, tolerance=1e-9, overwrite=True).q

        shocks = self._shocks(start)
        variances = np.asarray(shocks.variance) if self.errors == "het" else None
        diagonals, traces, notes, doubts = _multiplier_traces(spatial, variances)
        if self.errors == "normal":
            removed = np.broadcast_to(diagonals.mean(axis=0), diagonals.shape)
        else:
            removed = diagonals
        weighted = removed * (1.0 if variances is None else variances[:, None])
        traces = traces - weighted.T @ weighted
        grams = [
            self.columns.T @ (image[:, 1:] - self.columns * diagonal[:, None])
            for image, diagonal in zip(images, removed.T)
        ]
        moments = Moments(symmetrise(np.array(grams)), linear=instruments.T @ self.columns)

        def covariance(shocks: Shocks) -> Array:
            result = shocks.covariance(instruments, np.zeros((n, lags)))
            result[-lags:, -lags:] = 2 * traces * (shocks.variance**2 if variances is None else 1)
            return result

        root = optimal_root(covariance(shocks))
        parameters = self._minimise(moments, root, start)
        return _Step(parameters, moments, covariance(self._shocks(parameters)), root, notes, doubts)


def _multiplier_traces(
    spatial: Filter, variances: Array | None
) -> tuple[Array, Array, tuple[str, ...], tuple[str, ...]]:
    """Return diag(G_r), tr(A_r S A_s S) for A = (G + G') / 2, and what to tell the user."""
    matrices = spatial.matrices
    transposed = [transpose(matrix) for matrix in matrices]
    count, n = len(matrices), matrices[0].shape[0]
    pairs = list(combinations_with_replacement(range(count), 2))
    weigh = None if variances is None else sparse.diags_array(np.sqrt(variances), format="csr")

    def statistic(block: Matrix, solve: Solve) -> Array:
        solved = solve(block)
        images = [matrix @ solved for matrix in matrices]
        diagonals = [row_inner(block, image) for image in images]
        if weigh is not None:
            block = weigh @ block
            solved = solve(block)
            images = [matrix @ solved for matrix in matrices]
        sums = [image + solve(t @ block, True) for image, t in zip(images, transposed)]
        if weigh is not None:
            sums = [weigh @ total for total in sums]
        return np.concatenate((*diagonals, [inner(sums[r], sums[s]) / 4 for r, s in pairs]))

    result = inverse_traces(spatial, statistic, _TRACE_TOLERANCE)
    traces = np.zeros((count, count))
    for (r, s), value in zip(pairs, result.value[count * n :]):
        traces[r, s] = traces[s, r] = value
    message = (
        f"Traces are approximated by {result.probes} seeded probes, with an error of about "
        f"{result.error:.3f} standard errors."
    )
    is_rough = result.error > 5 * _TRACE_TOLERANCE
    notes = (message,) if result.probes and not is_rough else ()
    return result.value[: count * n].reshape(count, n).T, traces, notes, (message,) * is_rough
