"""Small data sets with effects, gaps and changing weights, each with its matrices on the rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from helpers import bands, points
from scipy.linalg import block_diag

from spreg_higher import weights

KEYS = {"unit": "id", "time": "year"}


class World(NamedTuple):
    data: pd.DataFrame  # period after period
    w: list  # as a user passes them
    full: list  # the same, dense, with one row and column for each row of the data


def standardised(matrix):
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums == 0, 1, sums)


def two_matrices(n, seed):
    """Irregular matrices, of which only the first is row-standardised."""
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(0.4, 1.4, (n, n)) * rng.lognormal(0, 0.4, n)
    near, middle, far = (sizes * m.toarray() for m in bands(n, [4, 6, 10], seed))
    is_near = rng.uniform(size=(n, n)) < 0.3  # so that the numbers of neighbours differ
    return [standardised(near + middle * is_near), 0.8 * (far + middle * ~is_near / 2)]


def world(
    n, periods=1, rho=(0, 0), lam=(0, 0), gaps=0.0, changing=False, effects=(), spread=0.0, seed=0
):
    """Draw y. The columns in ``effects`` get fixed effects, and ``spread`` mixes variances."""
    rng, years = np.random.default_rng(seed), 2000 + np.arange(periods)
    maps = [two_matrices(n, t * changing) for t in range(periods)]
    present = rng.uniform(size=(periods, n)) >= gaps
    present[0] |= ~present.any(axis=0)
    cut = [[m[np.ix_(rows, rows)] for m in own] for own, rows in zip(maps, present)]
    full = [standardised(block_diag(*(c[0] for c in cut))), block_diag(*(c[1] for c in cut))]
    times, units = np.nonzero(present)
    size, xy = len(units), points(n)[units]
    data = pd.DataFrame(2 * rng.normal(size=(size, 4)), columns=["x1", "x2", "q1", "q2"]).assign(
        id=units,
        year=years[times],
        area=(3 * xy).astype(int) @ [3, 1],
        state=(7 * xy).astype(int) @ [7, 1],
        sector=rng.integers(5, size=size),
    )
    e = rng.normal(size=size) * np.exp(spread * data.x1.to_numpy() / 2)
    data["police"] = data.q1 + data.q2 + e + rng.normal(size=size)
    e += rng.normal(size=n)[units] * (periods > 1 and "id" not in effects)  # random effects
    mean = 1 + data.x1 - data.x2
    for name in effects:
        mean += dummies(data, [name]) @ rng.normal(size=data[name].nunique())
    u = np.linalg.solve(filter_of(full, lam), e)
    data["y"] = np.linalg.solve(filter_of(full, rho), mean + u)
    w = maps[0]
    if changing:
        w = [weights.by_period(dict(zip(years, own))) for own in zip(*maps)]
    return World(data, w, full)


def filter_of(matrices, values):
    return np.eye(len(matrices[0])) - sum(v * m for v, m in zip(values, matrices))


def dummies(data, names):
    blocks = [pd.get_dummies(data[name]).to_numpy(float) for name in names]
    return np.hstack([np.zeros((len(data), 0)), *blocks])


def with_lags(world):
    """Add the columns W1_y, W2_x1 and so on."""
    lags = {
        f"W{r + 1}_{name}": matrix @ world.data[name].to_numpy()
        for r, matrix in enumerate(world.full)
        for name in ("y", "x1", "x2")
    }
    return world.data.assign(**lags)
