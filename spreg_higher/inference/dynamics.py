"""A dynamic panel over time: its largest root, and its multipliers at each horizon."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from ..errors import EstimationError, listing, warn
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, dense, row_inner, transpose
from ..operators.stability import Stability
from ..operators.traces import sign_probes
from .multipliers import Multiplier, Sums
from .parameters import LAGS_OF_Y
from .result import Result

NEAR_ONE = 0.99
_EXACT_UP_TO = 300  # units, for work that is cubic in their number


class System:
    """y_t = S^-1 (sum phi_p y_(t-p) + sum eta W y_(t-1) + shocks), at (phi, eta, rho)."""

    def __init__(
        self,
        matrices: Sequence[Matrix],
        time_lags: int,
        parameters: Array,
        tolerance: float = 1e-12,
    ) -> None:
        count = len(matrices)
        self.phi, self.rho = parameters[:time_lags], parameters[len(parameters) - count :]
        eta = parameters[time_lags : len(parameters) - count]
        self.eta = eta if len(eta) else np.zeros(count)
        self.spatial = Filter(matrices, self.rho, tolerance=tolerance)
        self._past = Filter(matrices, -self.eta)

    def step(
        self, history: Sequence[Array], shocks: Array | float = 0.0, transposed: bool = False
    ) -> Array:
        """Return the next value, given the earlier ones from the latest back."""
        total = self._past.apply(history[0], transposed) - history[0] + shocks
        return self.spatial.solve(total + sum(p * y for p, y in zip(self.phi, history)), transposed)

    def cumulative(self, block: Array, periods: int) -> Iterator[Array]:
        """Yield the transposed response to a lasting rise, from the period in which it starts."""
        history = [np.zeros(block.shape)] * len(self.phi)
        for _ in range(periods + 1):
            history = [self.step(history, block, transposed=True), *history[:-1]]
            yield history[0]


def _places(result: Result) -> Array:
    return result.parameters.places(*LAGS_OF_Y)


def _spatial_sets(result: Result) -> int:
    """Count the coefficients of each matrix: rho, and perhaps eta."""
    return 2 if result.parameters.count("space_time") else 1


def system_of(
    result: Result, matrices: Sequence[Matrix] | None = None, tolerance: float = 1e-12
) -> System:
    lags = result.lags if matrices is None else matrices
    return System(
        lags, result.parameters.count("past"), result.estimates[_places(result)], tolerance
    )


def largest_root(result: Result) -> float:
    """Return the spectral radius of the system's companion matrix; infinite if rho is unstable."""
    if "largest_root" not in result.memo:
        result.memo["largest_root"] = _largest_root(result) if result.is_stable else np.inf
    return result.memo["largest_root"]


def _largest_root(result: Result) -> float:
    system, lags = system_of(result, tolerance=1e-4), result.lags
    count = len(system.phi)

    def own(eta: float, rho: float) -> float:
        return float(np.abs(np.roots(np.r_[1 - rho, -system.phi[0] - eta, -system.phi[1:]])).max())

    n = lags[0].shape[0]

    def advance(state: Array) -> Array:
        history = list(state.reshape(count, n, -1))
        return np.concatenate([system.step(history), *history[:-1]]).reshape(state.shape)

    if n * count <= _EXACT_UP_TO:
        return float(np.abs(np.linalg.eigvals(advance(np.eye(n * count)))).max())
    shared = Stability(lags).shared
    known = 0.0 if shared is None else own(float(shared @ system.eta), float(shared @ system.rho))
    start, size = np.random.default_rng(0).uniform(-0.5, 1, n * count), n * count
    try:
        # The top of a large map's spectrum is a continuum, where more digits are slow to come.
        tolerance = 1e-5 if size < 5000 else 2e-3
        values = eigs(
            LinearOperator((size, size), advance, dtype=float),
            1,
            v0=start,
            tol=tolerance,
            ncv=16,
            maxiter=200,
            return_eigenvectors=False,
        )
    except ArpackNoConvergence:  # many roots tie for the largest, so their growth shows it
        for _ in range(200):
            start = advance(start / np.linalg.norm(start))
        values = np.array([np.linalg.norm(start)])
    return max(known, float(np.abs(values).max()))


def _warn_of_lagged_x(result: Result) -> None:
    regressors = [name for role in ("x", "yend") for name in result.sample.names[role]]
    lags = result.recipe.lags if result.recipe is not None else {}
    if found := [own for own in lags if any(own in name for name in regressors)]:
        warn(
            f"Impacts count {listing(found)} as a variable of its own, though a "
            "lasting rise moves a variable and its lags. For the whole long-run impact, add their "
            "rows. After h periods, add the row of lag(x, p) at the horizon h - p."
        )


def long_run_filter(result: Result) -> Filter:
    if (root := largest_root(result)) >= NEAR_ONE:
        raise EstimationError(
            f"The system's largest root is {root:.3f}, near or past 1, so it has no long run. Use "
            'horizon="short" or a number of periods.'
        )
    _warn_of_lagged_x(result)
    system = system_of(result)
    return Filter(result.lags, (system.rho + system.eta) / (1 - system.phi.sum()))


def long_run(result: Result, sums: Sums) -> Sums:
    """Turn the sums of ``long_run_filter`` into those of the long-run multiplier."""
    system = system_of(result)
    rest = 1 - system.phi.sum()

    def chain(values: Array) -> Array:
        level, slopes = values[:1] / rest, values[1:] / rest**2
        own = level / rest + np.tensordot((system.rho + system.eta) / rest, slopes, 1)
        return np.concatenate([level, *[own] * len(system.phi), *[slopes] * _spatial_sets(result)])

    return Sums(chain(sums.direct), chain(sums.total), _places(result))


class _Probes:
    """A block of probes, and the diagonals of the matrices that are applied to it.

    The part of a matrix that I, the weights and their products explain has a known diagonal, so
    only the rest is left to chance.
    """

    def __init__(self, block: Array, lags: Sequence[Matrix], diagonals: Array) -> None:
        self._block = block
        first = [matrix.T @ block for matrix in lags]
        self._images = np.array([block, *first, *(m.T @ image for m in lags for image in first)])
        flat = self._images.reshape(len(self._images), -1)
        gram = flat @ flat.T
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        scale = np.outer(lengths, lengths)
        # Products of similar matrices can be dependent, and then any solution serves.
        self._inverse = np.linalg.pinv(gram / scale, 1e-10) / scale
        own = np.einsum("kij,ij->ki", self._images, block)
        self._noise = own - own[0] * diagonals

    def diagonal(self, image: Array) -> Array:
        coefficients = self._inverse @ np.tensordot(self._images, image, 2)
        return row_inner(self._block, image) - coefficients @ self._noise


def cumulative(result: Result, multiplier: Multiplier, by_unit: bool, periods: int) -> list[Sums]:
    """Return the sums for a lasting rise, after 0, 1, ... periods."""
    _warn_of_lagged_x(result)
    n, places, lags = multiplier.size, _places(result), result.lags
    estimates, is_exact = result.estimates[places], n <= _EXACT_UP_TO
    matrices = [dense(matrix) for matrix in lags] if is_exact else lags
    known = [row_inner(a, transpose(b)) for b in lags for a in lags]
    diagonals = np.array([np.ones(n), *(matrix.diagonal() for matrix in lags), *known])

    def sums(parameters: Array, count: int) -> Array:
        """Return (direct and total, periods, words, units or 1)."""
        system = System(matrices, result.parameters.count("past"), parameters, 1e-10)

        def reduced(block: Array, read: Callable[[Array], Array]) -> Array:
            rows = [
                [read(multiplier.apply(word, image, True)) for word in multiplier.words]
                for image in system.cumulative(block, periods)
            ]
            return np.array(rows) if by_unit else np.sum(rows, axis=2, keepdims=True)

        if is_exact:
            direct = reduced(np.eye(n), np.diag)
        else:
            blocks = sign_probes(n, count, n * len(diagonals))
            direct = np.sum([reduced(b, _Probes(b, lags, diagonals).diagonal) for b in blocks], 0)
        return np.array([direct, reduced(np.ones((n, 1)), np.ravel)])

    # A standard error needs far fewer digits than the effect itself.
    many, few = int(np.clip(2**18 // n, 4, 128)), int(np.clip(2**15 // n, 2, 16))
    scales = np.tile(Stability(lags).scales, _spatial_sets(result))
    steps = 1e-5 / np.r_[np.ones(result.parameters.count("past")), scales]
    slopes = [
        (sums(estimates + shift, few) - sums(estimates - shift, few)) / (2 * shift.sum())
        for shift in np.diag(steps)
    ]
    both = np.array([sums(estimates, many), *slopes])
    return [Sums(both[:, 0, t], both[:, 1, t], places) for t in range(periods + 1)]
