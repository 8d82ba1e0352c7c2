"""Where a spatial process is stable: the spectral radius of sum c_r W_r."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigs, splu

from .matrices import Array, Matrix, combine, dense, is_dense, remembered, row_sums
from .similarity import original

EDGE = 0.99  # spreg's bound: the radius at which a search stops and a warning starts


@remembered
def _sizes(matrix: Matrix) -> tuple[float, float, Array]:
    """Return the largest absolute row sum, the mean of those that are not zero, and their mask."""
    is_signed = (matrix if is_dense(matrix) else matrix.data).min(initial=0) < 0
    sums = row_sums(abs(matrix) if is_signed else matrix)
    return sums.max(), sums.sum() / max(np.count_nonzero(sums), 1), np.packbits(sums != 0)


def _overlapping(masks: Sequence[Array]) -> Array:
    """Say for each pair of matrices whether some row has links in both."""
    return np.array([[(a & b).any() for b in masks] for a in masks]).reshape(len(masks), len(masks))


class Stability:
    """The coefficients for which I - sum c_r W_r has a convergent inverse series.

    Cheap bounds settle nearly every question; an eigenvalue is computed only when they do not.
    """

    def __init__(self, matrices: Sequence[Matrix], edge: float | None = None) -> None:
        self.matrices, self.originals = tuple(matrices), tuple(map(original, matrices))
        #: The radius at which a search that would leave the region stops, and the largest at
        #: which a minimum is accepted. An explicit ``edge`` is both.
        self.edge, self.limit = edge or EDGE, edge or 0.9999
        sizes = [_sizes(matrix) for matrix in self.originals]
        self._norms = np.array([own[0] for own in sizes])
        #: Typical row sums, so that coefficient times scale does not depend on the weights' units.
        self.scales = np.array([own[1] for own in sizes])
        # The matrices of different regimes share no row, so their bounds do not add up.
        self._sums = _overlapping([own[2] for own in sizes]) * self._norms

    def __len__(self) -> int:
        return len(self.originals)

    def bound(self, coefficients: Array) -> float:
        """Return the papers' upper bound on the spectral radius, from the row sums."""
        return float((self._sums @ np.abs(coefficients)).max(initial=0))

    def close_bound(self, coefficients: Array) -> float:
        """Return the row sums' bound for the sum itself, in which overlapping matrices cancel."""
        if len(self) < 2 or (coefficients >= 0).all() or (coefficients <= 0).all():
            return self.bound(coefficients)
        return float(row_sums(abs(combine(self.originals, coefficients))).max())

    def up_to(self, edge: float) -> "Stability":
        """Return the region within another radius, sharing what is known of the matrices."""
        other = copy(self)
        other.edge = other.limit = edge
        return other

    def is_within(self, coefficients: Array, radius: float) -> bool:
        """Say whether the spectral radius is below ``radius``."""
        if self.bound(coefficients) < radius:
            return True
        if self.shared is not None and abs(self.shared @ coefficients) >= radius:
            return False
        return self.close_bound(coefficients) < radius or self.radius(coefficients) < radius

    def radius(self, coefficients: Array) -> float:
        return float(abs(self.face(coefficients) @ coefficients))

    def face(self, coefficients: Array, beyond: float = np.inf) -> Array:
        """Return q such that ``abs(q @ c)`` is the spectral radius at, and near, these c.

        Any eigenvalue larger than ``beyond`` may stand in for the largest.
        """
        if self.shared is not None:
            known = abs(self.shared @ coefficients)
            if known > min(beyond, self.bound(coefficients) - 1e-9):
                return self.shared
        return self._single if len(self) == 1 else self._dominant(coefficients)

    @cached_property
    def shared(self) -> Array | None:
        """The eigenvalues of the vector of ones, if all matrices have equal row sums."""
        sums = np.array([row_sums(matrix) for matrix in self.originals])
        linked = (sums != 0).any(axis=0)
        if not linked.any():
            return None
        sums = np.array([(matrix @ linked.astype(float))[linked] for matrix in self.originals])
        return sums[:, 0] if np.allclose(sums, sums[:, :1], rtol=1e-10, atol=0) else None

    @cached_property
    def _single(self) -> Array:
        return self._dominant(np.ones(1))

    def _dominant(self, coefficients: Array) -> Array:
        try:
            vector = dominant_eigenvector(combine(self.originals, coefficients))
        except ArpackError:
            # Many eigenvalues tie for the largest; the papers' sufficient bound stands in.
            return np.sign(coefficients) * self._norms
        return np.array([np.vdot(vector, matrix @ vector) for matrix in self.originals])


def dominant_eigenvector(matrix: Matrix, tolerance: float | None = None) -> Array:
    """Return the unit eigenvector of the eigenvalue that is largest in modulus."""
    n = matrix.shape[0]
    if n <= 64:
        values, vectors = np.linalg.eig(dense(matrix))
        return vectors[:, np.argmax(np.abs(values))]
    if tolerance is None:
        # The top of a large map's spectrum is a continuum, where more digits are slow to come.
        tolerance = 1e-6 if n < 5000 else 1e-3
    start = np.random.default_rng(0).uniform(size=n)
    return eigs(matrix, k=1, v0=start, tol=tolerance, ncv=24, maxiter=1000)[1][:, 0]


def spectral_radius(matrix: Matrix) -> float:
    """Return the largest modulus of an eigenvalue of a sparse matrix, to about ten digits."""
    is_signed, eye = matrix.min() < 0, sparse.eye_array(matrix.shape[0])
    try:
        # A shift keeps the eigenvalues +r and -r of a bipartite map from tying.
        vector = dominant_eigenvector(matrix + abs(matrix).max() * eye * (not is_signed), 1e-10)
        return float(abs(np.vdot(vector, matrix @ vector)))
    except ArpackError:
        if is_signed:
            raise
    # Eigenvalues crowd at the top on a long, thin map, which is also cheap to factorise. Noda's
    # (1971) inverse iteration lowers a bound on the radius until it is the radius.
    vector, bound = np.ones(matrix.shape[0]), float(row_sums(matrix).max())
    for _ in range(100):
        above = bound * (1 + 1e-11)
        solved = splu(sparse.csc_array(above * eye - matrix)).solve(vector)
        bound, earlier = above - float((vector / solved).min()), bound
        if earlier - bound < 1e-11 * earlier:
            break
        vector = np.maximum(solved / solved.max(), 1e-200)
    return bound


def weight_divisors(matrices: Sequence[Matrix]) -> Array:
    """Return what to divide each matrix by before its moments are weighed equally.

    Ordinary weights are left as they are, as in spreg. A common scale past a thousand no longer
    moves the minimum but stalls the search, and matrices in unlike units would mute each other.
    Several large matrices would leave only the moments in M'M, which identify lambda badly.
    """
    scales = Stability(matrices).scales
    if not len(scales) or scales.max() > 30 * scales.min():
        return scales
    if len(scales) > 1 and not 1e-3 <= scales.max() <= 30:
        return scales
    common = np.exp(np.log(scales).mean())
    return np.full(len(scales), common / np.clip(common, 1e-3, 1e3))
