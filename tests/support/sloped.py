"""A small panel for the tests of absorbed slopes, and its dense columns."""

import numpy as np
import pandas as pd
from helpers import labelled, names
from maps import neighbours
from scipy.linalg import null_space

from spreg_higher import GM_Panel_HigherOrder

N, YEARS = 40, np.array([2001, 2002, 2003, 2005, 2006, 2007, 2008, 2009, 2010])
IDS = names(N)
MATRICES = [matrix.toarray() for matrix in neighbours(N, 2)]
GRAPHS = [labelled(matrix, IDS) for matrix in neighbours(N, 2)]


def frame(gaps=0.0, seed=0, rho=0.3, lam=0.0):
    """Return shuffled rows with string ids. One year is absent for all."""
    rng, shape = np.random.default_rng(seed), (N, len(YEARS))
    x1, x2, z, e = rng.normal(size=(4, *shape))
    u = np.linalg.solve(np.eye(N) - lam * MATRICES[1], e)
    y = np.linalg.solve(np.eye(N) - rho * MATRICES[0], 2 * x1 - 2 * x2 + u)
    place, period = np.indices(shape).reshape(2, -1)
    data = pd.DataFrame({"id": IDS[place], "place": place, "year": YEARS[period]})
    data = data.assign(y=y.ravel(), x1=x1.ravel(), x2=x2.ravel(), z=z.ravel())
    data = data.assign(
        area=np.array(list("abcde"))[place % 5], kind=rng.integers(3, size=len(data))
    )
    return data[rng.uniform(size=len(data)) >= gaps].sample(frac=1, random_state=1)


def fit(data, formula="y ~ x1 + x2", w=(), model=GM_Panel_HigherOrder, **options):
    keys = {"unit": "id", "time": "year", "unbalanced": True}
    return model.from_formula(formula, data, w=w or [], **keys, **options)


def dummies(labels, *variables, level=True):
    """Return a column for each label, and those times each variable."""
    own = pd.get_dummies(labels, dtype=float).to_numpy()
    return np.hstack([own] * level + [own * np.asarray(v, float)[:, None] for v in variables])


def annihilator(*blocks):
    basis = null_space(np.hstack(blocks).T, 1e-11)
    return basis @ basis.T


def on_rows(data, matrix):
    """Return the links between the rows of each year, standardised again."""
    place, year = data.place.to_numpy(), data.year.to_numpy()
    links = matrix[np.ix_(place, place)] * (year[:, None] == year)
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)


def least_squares(y, z, q, h=None):
    """Return the estimates, their bread, the fitted regressors and the residuals, after ``q``."""
    y, z = q @ np.asarray(y), q @ np.asarray(z)
    fitted = z if h is None else q @ h @ np.linalg.lstsq(q @ h, z)[0]
    bread = np.linalg.inv(fitted.T @ fitted)
    estimates = bread @ fitted.T @ y
    return estimates, bread, fitted, y - z @ estimates
