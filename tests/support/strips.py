"""Data with regimes and case weights, and their models written out with n by n matrices."""

from functools import cache

import numpy as np
import pandas as pd
from libpysal.weights import WSP
from maps import neighbours
from scipy import sparse

N = 240
LABELS = np.array(["city", "rural", "suburb"])


@cache
def _world(n):
    rng = np.random.default_rng(25)
    points = rng.uniform(size=(n, 2))
    # More links for each unit than in most tests, so that cutting them leaves no island.
    near, far = (sum(pair) / 2 for pair in np.reshape(neighbours(n, 4, points=points), (2, 2)))
    codes = np.digitize(points[:, 0], [0.3, 0.62])
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x1", "x2", "q1", "q2"])
    data["kind"], data["people"] = LABELS[codes], rng.lognormal(3, 0.8, n)
    data["area"] = np.digitize(points[:, 1], np.linspace(0, 1, 9))
    shocks = rng.normal(size=n) * (1 + codes / 2)
    data["e"] = data.q1 + data.q2 + 0.4 * shocks + rng.normal(size=n)
    mean = 1 + codes + (2 + codes / 2) * data.x1 - 2 * data.x2 + 0.5 * data.e
    rho = np.array([0.5, 0.2, 0.3])[codes, None]
    errors = np.linalg.solve(np.eye(n) - 0.3 * near.toarray(), shocks)
    data["y"] = np.linalg.solve(
        np.eye(n) - rho * near.toarray() - 0.1 * far.toarray(), mean + errors
    )
    return data, [sparse.csr_array(near), sparse.csr_array(far)]


def world(n=N):
    """Return a frame with three regimes in strips, and two bands of neighbours."""
    data, w = _world(n)
    return data.copy(), w


def as_w(matrix):
    w = WSP(sparse.csr_matrix(matrix)).to_W(silence_warnings=True)
    w.transform = "r"
    return w


def masks(labels):
    return [1.0 * (np.asarray(labels) == label) for label in np.unique(labels)]


def split(columns, labels):
    """Return each regime's rows of the columns, regime after regime."""
    columns = np.reshape(columns, (len(labels), -1))
    return np.hstack([mask[:, None] * columns for mask in masks(labels)])


def cut(matrix, labels):
    labels = np.asarray(labels)
    inside = sparse.csr_array(matrix).toarray() * (labels[:, None] == labels)
    return inside / np.maximum(inside.sum(axis=1, keepdims=True), 1e-300)


def rows_of(matrices, labels):
    dense = [sparse.csr_array(matrix).toarray() for matrix in matrices]
    return [mask[:, None] * matrix for mask in masks(labels) for matrix in dense]


def rescaled(matrix, weights):
    roots = np.sqrt(np.asarray(weights))
    return roots[:, None] * sparse.csr_array(matrix).toarray() / roots


def panel(n=45, periods=5):
    """Return a long frame, with regimes and weights that stay and others that change."""
    units, w = world(n)
    rng, w = np.random.default_rng(1), [sparse.csr_array(matrix).toarray() for matrix in w]
    spread, mu, frames = np.linalg.inv(np.eye(n) - 0.3 * w[0]), rng.normal(size=n), []
    for t in range(periods):
        x = rng.normal(size=(n, 2)) + mu[:, None] / 2
        y = spread @ (x @ [2, -2] + rng.normal() + spread @ (mu + rng.normal(size=n)))
        own = {"id": range(n), "year": 2000 + t, "y": y, "x1": x[:, 0], "x2": x[:, 1]}
        own |= {"now": units.people * rng.lognormal(0, 0.4, n), "era": "ab"[t >= 2]}
        frames.append(units[["kind", "people", "area"]].assign(**own))
    return pd.concat(frames, ignore_index=True), w


def by_year(matrix, data):
    """Return the matrix for all the rows of that frame."""
    return np.kron(np.eye(data.year.nunique()), matrix)
