"""How strong the instruments are, under the same dependence as the standard errors allow."""

import numpy as np

from ..gmm.basis import invert_triangle
from ..gmm.covariance import optimal_root
from ..gmm.dependence import Clustered, Dependence, White
from ..gmm.instruments import Span
from ..gmm.regression import LeastSquares
from ..operators.groups import Grouping
from ..operators.matrices import Array, row_slices
from .records import Problem

_SAMPLE = 2**15  # rows
_FAR_FROM_WEAK = 500  # a classical F above which a sample of the rows may find the robust one


def strength(
    problem: Problem, solution: LeastSquares, dependence: Dependence | None = None
) -> Array | None:
    """Return, for each endogenous regressor, Shea's partial R2, the conditional F, the effective F,
    and the number of instruments that they test.

    Both test the instruments in explaining what the other regressors leave of this one. The first F
    is the Wald statistic of Sanderson and Windmeijer (2016), and the second divides by the trace of
    the covariance, as Montiel Olea and Pflueger (2013) do. They are equal for classical errors.
    """
    if problem.instruments is None:
        return None
    exogenous, (width, k) = problem.exogenous, solution.coordinates.shape
    bread = solution.bread[:, exogenous:]
    explained = 1 / np.diag(bread[exogenous:])
    leftovers = bread * explained  # each column of z @ leftovers is what the others leave of one
    totals = np.sum((solution.r @ leftovers) ** 2, axis=0)
    rest = np.maximum(totals - explained, 1e-16 * totals) / max(problem.free_rows - width, 1)
    partial = np.sum(invert_triangle(solution.r)[exogenous:] ** 2, axis=1) * explained
    f = np.outer(explained / (width - k + 1) / rest, [1, 1])
    dependence = dependence or problem.dependence
    if dependence.is_robust:
        f = _robust(problem, solution, leftovers, dependence, f.min() > _FAR_FROM_WEAK)
    return np.column_stack((partial, f, np.full(len(f), width - k + 1)))


def _robust(
    problem: Problem,
    solution: LeastSquares,
    leftovers: Array,
    dependence: Dependence,
    may_sample: bool,
) -> Array:
    basis, z, (n, k) = solution.basis, solution.z, solution.z.shape
    factor = dependence.correction(n, basis.width, problem.effects)
    if may_sample and n > 2 * _SAMPLE:
        basis, z, dependence = _some_rows(basis, z, dependence)
    coordinates = solution.coordinates @ leftovers
    residuals = z @ leftovers - basis.times(coordinates).array()
    found = []
    for j, own, errors in zip(range(problem.exogenous, k), coordinates.T, residuals.T):
        others = np.delete(solution.coordinates, j, axis=1)
        free = np.linalg.qr(others, mode="complete")[0][:, k - 1 :]
        meat = dependence.meat(basis.times(free), errors) * factor * n / len(z)
        meat = dependence.sandwich(meat, np.eye(len(meat)))[0]
        root, own = optimal_root(meat), own @ free
        effective = own @ own / max(np.trace(meat), 1e-16 * (own @ own))
        # With fewer clusters than instruments there is no Wald statistic.
        wald = np.sum((root @ own) ** 2) / len(own) if len(root) == len(own) else effective
        found.append((wald, effective))
    return np.array(found)


def _some_rows(basis: Span, z: Array, dependence: Dependence) -> tuple[Span, Array, Dependence]:
    """Return evenly spaced rows or clusters, where there are enough to take a sample of."""
    n = len(z)
    if isinstance(dependence, White):
        blocks = row_slices(n, 512)[:: n // _SAMPLE]
        raw, z = (np.vstack([read(rows) for rows in blocks]) for read in (basis.raw, z.__getitem__))
        return Span.of(raw).times(basis.transform), z, dependence
    if not isinstance(dependence, Clustered) or basis.is_rebuilt:
        return basis, z, dependence
    codes, every = dependence.clusters.codes, min(len(dependence.clusters) // 2000, n // _SAMPLE)
    if every < 2:
        return basis, z, dependence
    rows = np.flatnonzero((np.arange(len(dependence.clusters)) % every == 0).take(codes))
    sampled = Span.of(basis.raw(rows)).times(basis.transform)  # type: ignore[arg-type]
    return sampled, z.take(rows, axis=0), Clustered(Grouping.of(codes[rows]))
