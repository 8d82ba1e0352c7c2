"""The matrices of the best quadratic moments: B W_r S^-1 B^-1 and M_s B^-1, made symmetric.

Each loses its diagonal, or under normality only its trace. For large n none is ever formed.
"""

from itertools import combinations_with_replacement

import numpy as np

from ..gmm.forms import Forms, symmetric_form
from ..gmm.moments import symmetrise
from ..notices import Notice, note, warning
from ..operators import traces
from ..operators.filter import Filter
from ..operators.matrices import (
    Array,
    Matrix,
    add,
    dense,
    entry_rows,
    hadamard,
    inner,
    is_dense,
    lag,
    row_block,
    row_inner,
    row_sums,
    scale_rows,
    threaded_product,
    transpose,
)
from ..operators.products import narrow_product, product
from ..operators.traces import Polynomial, Solve, Traces, inverse_traces, sign_probes
from ..spreg_bridge import inverse_of

TRACE_TOLERANCE = 0.01  # in standard errors, so that a miss of 0.05 is a five-sigma event
APART_FROM = 250_000  # rows
_COLUMNS = 2**23  # entries solved for at once


def is_small(spatial: Filter, errors: Filter) -> bool:
    matrices = spatial.matrices + errors.matrices
    return matrices[0].shape[0] <= traces.EXACT_UP_TO or any(map(is_dense, matrices))


def dense_forms(spatial: Filter, errors: Filter, keeps_diagonal: bool) -> Forms:
    n = (spatial.matrices + errors.matrices)[0].shape[0]
    matrices = []
    if spatial.matrices:
        reduced = inverse_of(dense(errors.matrix(n) @ spatial.matrix(n)))
        matrices = [errors.apply(matrix @ reduced) for matrix in spatial.matrices]
    if errors.matrices:
        inverse = (
            spatial.apply(reduced) if spatial.matrices else inverse_of(dense(errors.matrix(n)))
        )
        matrices += [matrix @ inverse for matrix in errors.matrices]
    forms = map(symmetric_form, matrices)
    return Forms([form.centred() if keeps_diagonal else form.hollow() for form in forms])


def forward(spatial: Filter, errors: Filter, block: Array) -> list[Array]:
    """Apply each matrix, as it is before it is made symmetric."""
    disturbances = errors.solve(block)
    reduced = spatial.solve(disturbances)
    lags = [errors.apply(lag(matrix, reduced)) for matrix in spatial.matrices]
    return lags + [lag(matrix, disturbances) for matrix in errors.matrices]


def backward(spatial: Filter, errors: Filter, block: Array) -> list[Array]:
    """Apply their transposes."""
    filtered = errors.apply(block, transposed=True)
    back = [spatial.solve(lag(matrix.T, filtered), True) for matrix in spatial.matrices]
    back += [lag(matrix.T, block) for matrix in errors.matrices]
    return [errors.solve(values, True) for values in back]


def multiplier_diagonals(spatial: Filter, errors: Filter) -> tuple[Array, float]:
    """Return the matrices' diagonals as columns, and their error in standard errors."""
    found = [_diagonals(f, TRACE_TOLERANCE) for f in (spatial, errors) if f.matrices]
    diagonals = np.hstack([result.value for result in found])
    if len(found) > 1:
        diagonals[:, : len(spatial.matrices)] += _commutators(spatial, errors)
    return diagonals, max(result.error for result in found)


def _commutators(spatial: Filter, errors: Filter) -> Array:
    """Return what B and its inverse add to each diagonal, whose sum they leave alone.

    The leading term is W L - L W, for B = I - L. It is exact, and only the rest is probed.
    """
    n = spatial.matrices[0].shape[0]
    spread, total = errors.spread, np.zeros((n, len(spatial.matrices)))
    for block in sign_probes(n, int(np.clip(2**22 // n, 8, 64))):
        solved, lagged = spatial.solve(block), spread @ block
        for column, matrix, image in zip(
            total.T, spatial.matrices, forward(spatial, errors, block)
        ):
            leading = matrix @ lagged - spread @ (matrix @ block)
            column += row_inner(block, image - matrix @ solved - leading)
    back = transpose(spread)
    for column, matrix in zip(total.T, spatial.matrices):
        links = hadamard(matrix, back)
        column += row_sums(links) - row_sums(links.T)
    return total - total.mean(axis=0)


class Multipliers:
    """The matrices as operators. ``variances`` are those of the shocks, if they differ."""

    def __init__(
        self, spatial: Filter, errors: Filter, keeps_diagonal: bool, variances: Array | None
    ) -> None:
        self._spatial, self._errors = spatial, errors
        #: tr(A V B V), if it came with the diagonals.
        self.traces: Array | None = None
        if errors.matrices:
            found = [_diagonals(f, 2 * TRACE_TOLERANCE) for f in (spatial, errors) if f.matrices]
            diagonals = np.hstack([result.value for result in found])
            if spatial.matrices and variances is not None:
                diagonals[:, : len(spatial.matrices)] += _commutators(spatial, errors)
        else:
            *found, diagonals, self.traces = _diagonals_and_traces(spatial, variances)
        self._removed = diagonals
        if keeps_diagonal:
            self._removed = np.broadcast_to(diagonals.mean(axis=0), diagonals.shape)
        # A diagonal that is kept counts only through cumulants, which normality sets to zero.
        self.diagonals = np.broadcast_to(0.0, diagonals.shape)
        if self.traces is not None:
            weighted = self._removed * (1.0 if variances is None else variances[:, None])
            self.traces = self.traces - weighted.T @ weighted
        self.probes = max(result.probes for result in found)
        self.error = max(result.error for result in found)

    def images(self, block: Array) -> list[Array]:
        ahead, back = (way(self._spatial, self._errors, block) for way in (forward, backward))
        return [
            (image + values) / 2 - scale_rows(block, diagonal)
            for image, values, diagonal in zip(ahead, back, self._removed.T)
        ]

    def grams(self, left: Array, right: Array | None = None) -> Array:
        """Return ``left' A left`` for each matrix."""
        assert right is None
        parts, count = [], -(-left.size // _COLUMNS)
        for block in np.array_split(left, min(count, left.shape[1]), axis=1):
            pairs = zip(
                forward(self._spatial, self._errors, np.ascontiguousarray(block)), self._removed.T
            )
            parts.append([left.T @ (image - scale_rows(block, d)) for image, d in pairs])
        return symmetrise(np.concatenate([np.array(part) for part in parts], axis=2))

    def notices(self) -> tuple[Notice, ...]:
        message = (
            f"Traces are approximated by {self.probes} seeded probes, with an error of about "
            f"{self.error:.3f} standard errors."
        )
        return ((warning if self.error > 5 * TRACE_TOLERANCE else note)("probes", message),)


def _diagonals(spatial: Filter, tolerance: float) -> Traces:
    """Return the diagonal of each matrix times the filter's inverse, as columns."""
    spatial = spatial.unweighted()

    def statistic(block: Matrix, solve: Solve) -> Array:
        solved = solve(block)
        return np.column_stack(
            [row_inner(block, product(matrix, solved)) for matrix in spatial.matrices]
        )

    def exact(inverse: Polynomial) -> Array:
        def part(rows: slice) -> Array:
            return inverse.diagonals(rows, [row_block(m, rows) for m in spatial.matrices]).T

        return np.vstack(inverse.over_rows(part))

    return inverse_traces(spatial, statistic, tolerance, exact, _probe_cost(spatial))


def _probe_cost(spatial: Filter) -> float:
    """Probes cost more once they outgrow the cache, which the exact part's blocks never do."""
    return 8 if spatial.spread.shape[0] >= APART_FROM else 2


def _diagonals_and_traces(spatial: Filter, variances: Array | None) -> tuple[Traces, Array, Array]:
    """With one filter, a single pass also gives tr(A_r V A_s V) for A = (G + G') / 2.

    Those are variances, and need only a relative accuracy of about a thousandth. With very many
    rows that takes so much less than the diagonals do that each gets a pass of its own.
    """
    matrices = spatial.matrices
    transposed = [transpose(matrix) for matrix in matrices]
    count, n = len(matrices), matrices[0].shape[0]
    pairs = list(combinations_with_replacement(range(count), 2))
    sizes = None if variances is None else np.sqrt(variances)

    def statistic(block: Array, solve: Solve) -> Array:
        solved = solve(block)
        images = [threaded_product(matrix, solved) for matrix in matrices]
        diagonals = [row_inner(block, image) for image in images]
        if sizes is not None:
            block = scale_rows(block, sizes)
            solved = solve(block)
            images = [threaded_product(matrix, solved) for matrix in matrices]
        sums = [g + solve(threaded_product(t, block), True) for g, t in zip(images, transposed)]
        if sizes is not None:
            sums = [scale_rows(total, sizes) for total in sums]
        return np.concatenate((*diagonals, [inner(sums[r], sums[s]) / 4 for r, s in pairs]))

    def exact(inverse: Polynomial) -> Array:
        diagonals = np.empty((count, n))

        def part(rows: slice) -> Array:
            columns, sums = inverse.rows(rows, transposed=True), []
            for matrix, back, diagonal in zip(matrices, transposed, diagonals):
                own = row_block(matrix, rows)
                diagonal[rows] = row_inner(own, columns)
                sums.append(
                    total := add([inverse.after(own), narrow_product(columns, back)], (1, 1))
                )
                if sizes is not None:
                    total.data *= sizes[rows][entry_rows(total)] * sizes[total.indices]
            return np.array([inner(sums[r], sums[s]) / 4 for r, s in pairs])

        products = np.sum(inverse.over_rows(part), axis=0)
        return np.concatenate((*diagonals, products))

    is_apart = n >= APART_FROM
    tolerance = 2e-4 * n**0.5 if is_apart else TRACE_TOLERANCE
    result = inverse_traces(spatial, statistic, tolerance, exact, _probe_cost(spatial))
    products = np.zeros((count, count))
    for (r, s), value in zip(pairs, result.value[count * n :]):
        products[r, s] = products[s, r] = value
    if is_apart:
        result = _diagonals(spatial, TRACE_TOLERANCE)
        return result, result.value, products
    return result, result.value[: count * n].reshape(count, n).T, products
