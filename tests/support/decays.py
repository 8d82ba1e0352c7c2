"""Points, and weights that decay over them, written densely from the definitions."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

N = 160
# Denser towards one corner, so that the columns' sums differ widely.
POINTS = 15 * np.random.default_rng(26).uniform(size=(N, 2)) ** 1.3


def dense_decay(rate, k=12, form="exponential", transform="row", points=POINTS, cutoff=np.inf):
    d = cdist(points, points) + np.diag(np.full(len(points), np.inf))
    is_link = (d.argsort(axis=1).argsort(axis=1) < k) & (d <= cutoff)
    d = np.where(is_link, d, 1)
    w = is_link * (d**-rate if form == "power" else np.exp(-rate * d))
    if transform == "spectral":
        return w / np.abs(np.linalg.eigvals(w)).max()
    return w / np.maximum(w.sum(axis=1, keepdims=True), 1e-300) if transform else w


def draw(rho=0.0, lam=0.0, theta=0.0, w=None, m=None, seed=0, periods=1):
    """Return a long frame. The errors use ``m``, which is ``w`` by default."""
    rng, w = np.random.default_rng(seed), dense_decay(1.2) if w is None else w
    n, frames = len(w), []
    effects = rng.normal(size=n) * (periods > 1)
    for t in range(periods):
        x = rng.normal(size=(n, 2))
        u = np.linalg.solve(np.eye(n) - lam * (w if m is None else m), effects + rng.normal(size=n))
        mean = 1 + x @ [2, -1] + theta * w @ x @ [1, 0.5]
        y = np.linalg.solve(np.eye(n) - rho * w, mean + u)
        frames.append(pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1], "id": range(n), "t": t}))
    data = pd.concat(frames, ignore_index=True)
    return data.assign(
        side=np.where(POINTS[data.id % N, 0] < 6, "west", "east"),
        area=(POINTS[data.id % N, 1] // 3).astype(int),
        people=np.random.default_rng(1).lognormal(0, 0.3, n)[data.id],
    )


def normal_logll(y, mean, root):
    """``root`` turns y less its mean into standard normal errors."""
    return np.linalg.slogdet(root)[1] - np.sum((root @ (y - mean)) ** 2 + np.log(2 * np.pi)) / 2


def newton(model, y, at):
    """Return the step to the peak of a normal likelihood, and the inverse of Fisher's information.

    ``model`` gives the mean of y and the root of its precision, from all the parameters.
    """
    root, changes, score = model(at)[1], [], []
    for step in np.diag(1e-5 * np.maximum(np.abs(at), 0.1)):
        (m1, r1), (m0, r0), width = model(at + step), model(at - step), 2 * step.max()
        turn = (r1 - r0) @ np.linalg.inv(root) / width
        changes.append(np.r_[root @ (m1 - m0) / width, (turn + turn.T).ravel() / 2**0.5])
        score.append((normal_logll(y, m1, r1) - normal_logll(y, m0, r0)) / width)
    covariance = np.linalg.inv(np.inner(changes, changes))
    return covariance @ score, covariance
