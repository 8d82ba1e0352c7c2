"""Small frames with the kinds of column that users hold, for the tests of input."""

from functools import cache

import numpy as np
import pandas as pd
from helpers import labelled, points
from maps import neighbours
from scipy.sparse import eye_array
from scipy.sparse.linalg import spsolve

N = 200
YEARS = list(range(2000, 2005))
KEYS = {"unit": "fips", "time": "year"}
NEAR, FAR = neighbours(N, 2, points=points(N))
IDS = pd.Index([f"{1001 + 2 * i:05d}" for i in np.random.default_rng(7).permutation(N)])
GRAPH = labelled(NEAR, IDS)


def spread(values, coefficient):
    return spsolve((eye_array(N) - coefficient * NEAR).tocsc(), np.asarray(values))


@cache
def _section(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(N, 3)), columns=["x1", "x2", "z"]).assign(
        fips=IDS,
        size=rng.uniform(1, 5, N),
        age=rng.integers(18, 90, N),
        kind=rng.choice(["flat", "house", "villa"], N),
        flag=rng.random(N) < 0.4,
        area=np.arange(N) % 40,
    )
    errors = spread(0.5 * rng.normal(size=N), 0.2)
    frame["e"] = 2 * frame.z + errors
    trend = 1 + 2 * frame.x1 - 2 * frame.x2 + np.log(frame["size"]) + frame.age / 40
    return frame.assign(y=spread(trend + errors, 0.4))


def section(seed=0):
    """A cross-section in the order of NEAR, with a counting index and its ids in a column."""
    return _section(seed).copy()


def panel():
    """Five years of it, period after period, with unit effects."""
    effects = spread(0.5 * np.random.default_rng(9).normal(size=N), 0.4)
    years = [_section(t).assign(year=t, y=_section(t).y + effects) for t in YEARS]
    return pd.concat(years, ignore_index=True)


def shuffled(frame, seed=0):
    return frame.sample(frac=1, random_state=seed)
