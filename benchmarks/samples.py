"""The maps and the data that the cases share."""

import libpysal
import numpy as np
from scipy import sparse

from spreg_higher import simulate, weights

BETA = [1.0] * 6  # a constant and five regressors


def points(n):
    return np.random.default_rng(0).uniform(size=(n, 2))


def knn(n, k=(8,)):
    graphs = weights.knn_bands(points(n), k)
    return graphs if len(k) > 1 else graphs[0]


def as_w(matrix):
    """Return spreg's own kind of weights, ready converted so that spreg pays nothing for it."""
    w = libpysal.weights.W.from_sparse(sparse.csr_array(matrix))
    assert w.sparse.nnz
    return w


def arrays(draw):
    return draw.y.to_numpy()[:, None], draw.x.to_numpy()


def sarar(w, rho=None, lam=None, **options):
    return arrays(simulate.sarar(w, rho, lam, beta=BETA, **options))


def rectangles(n, size):
    """Label rectangles of the map that each hold ``size`` points."""
    east, north = points(n).T
    strips = np.argsort(np.argsort(east)) // (size * int((n // size) ** 0.5))
    return np.argsort(np.lexsort((north, strips))) // size


def sales(n, w, rho, lam):
    """Return a frame of sales, with effects for areas of 50 sales each and for 20 years."""
    rng, draw = np.random.default_rng(1), simulate.sarar(w, rho, lam, beta=BETA)
    area, year = rectangles(n, 50), rng.integers(20, size=n)
    effects = rng.normal(size=n // 50)[area] + rng.normal(size=20)[year]
    return draw.x.assign(y=draw.y + effects, area=area, year=year)
