"""Irregular weights. On a circle the columns sum to one as the rows do, which hides errors."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree


def _standardised(links):
    sums = links.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(sums == 0, 1, sums)) @ links)


def neighbours(n, count=1, seed=0, island=False, points=None):
    """Return row-standardised bands of neighbours that do not overlap.

    Units have two to seven links in a band, of unequal weight, and few links run both ways. With
    ``island`` unit 3 has none in the last band, and is nobody's neighbour there.
    """
    rng = np.random.default_rng([seed, n])
    crowded = rng.uniform(size=(n, 2)) ** 1.5  # in one corner
    points = crowded if points is None else points
    found = KDTree(points).query(points, 7 * count + 1)[1][:, 1:]
    edges = np.cumsum(np.c_[np.zeros(n, int), rng.integers(2, 8, (n, count))], axis=1)
    size, ranks, bands = rng.lognormal(0, 0.6, n), np.arange(7 * count), []
    for band in range(count):
        rows, places = np.nonzero((edges[:, [band]] <= ranks) & (ranks < edges[:, [band + 1]]))
        columns = found[rows, places]
        if island and band == count - 1:
            rows, columns = (own[(rows != 3) & (columns != 3)] for own in (rows, columns))
        values = size[columns] * rng.uniform(0.5, 1.5, len(rows))
        bands.append(_standardised(sparse.csr_array((values, (rows, columns)), (n, n))))
    return bands


def counties(n, seed=0):
    """Return row-standardised contiguity of random polygons, which have 3 to 12 neighbours."""
    points = np.random.default_rng([seed, n]).uniform(size=(n, 2))
    starts, others = Delaunay(points).vertex_neighbor_vertices
    return _standardised(sparse.csr_array((np.ones(len(others)), others, starts), (n, n)))


def trade_shares(n, skew=1.0, seed=0):
    """Return dense shares from a gravity model, in which a few large partners dominate.

    ``skew`` is the standard deviation of the log of the units' sizes.
    """
    rng = np.random.default_rng([seed, n])
    size, points = rng.lognormal(0, skew, n), rng.uniform(size=(n, 2))
    flows = size / (0.05 + np.linalg.norm(points[:, None] - points, axis=2)) ** 2
    np.fill_diagonal(flows, 0)
    return flows / flows.sum(axis=1, keepdims=True)


def uneven(n, count, seed=0):
    """Return bands of neighbours whose row sums are unequal too."""
    rng, matrices = np.random.default_rng(seed), neighbours(n, count, seed)
    for matrix in matrices:
        matrix.data *= rng.uniform(0.4, 1.4, matrix.nnz)
    return matrices


def lopsided(n, count, seed=0):
    """Return skewed trade shares and then bands of neighbours. The last matrix has an island."""
    shares, ashore = trade_shares(n, 1.5, seed), np.arange(n) != 3
    if count == 1:
        return [_standardised(sparse.csr_array(shares * np.outer(ashore, ashore)))]
    return [sparse.csr_array(shares), *neighbours(n, count - 1, seed, island=True)]
