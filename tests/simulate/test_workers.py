"""A formula in a study finds the same variables in a worker as at home."""

import joblib
import pandas as pd
import pytest
from helpers import close

from spreg_higher import InputError, simulate

# As in a script or a notebook, these functions cannot be imported by a worker.
SCRIPT = """
import threading
import spreg_higher as sh

w, unit, y = sh.simulate.circle(40), 4, threading.Lock()

def center(values):
    return values / 2

def shrink_2(values):
    return values / 2

def locked(values):
    with y:
        return values

def generate(rng):
    return sh.simulate.sarar(w, seed=rng)

def estimate(data):
    try:
        return sh.OLS_HigherOrder.from_formula(formula(), data)
    except Exception:
        return sh.OLS_HigherOrder.from_formula("y ~ x1", data)

def fit(draw):
    return estimate(draw.x.assign(y=draw.y))
"""


def study(formula, **options):
    script = {"__name__": "script"}
    exec(f"{SCRIPT}\nformula = lambda: {formula}", script)
    return simulate.monte_carlo(script["generate"], script["fit"], 30, progress=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "'center(y) ~ x1 + x2'",
        "'I(y * 2 / unit) ~ x1 + x2'",
        "'shrink_%d(y) ~ x1 + x2' % len('ab')",
    ],
)
def test_workers_get_the_names_in_a_formula(formula):
    table = study(formula, n_jobs=2)
    pd.testing.assert_frame_equal(table, study(formula, n_jobs=1), check_exact=True)
    halved = study("'I(y / 2) ~ x1 + x2'", n_jobs=1)
    close(table.bias, halved.bias)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_other_backends(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        table = study("'center(y) ~ x1 + x2'")
    pd.testing.assert_frame_equal(table, study("'I(y / 2) ~ x1 + x2'", n_jobs=1))


@pytest.mark.slow
def test_a_name_that_cannot_travel():
    with pytest.raises(InputError, match="'locked', which cannot be pickled.*pass n_jobs=1"):
        study("'locked(y) ~ x1 + x2'", n_jobs=2)
    pd.testing.assert_frame_equal(study("'locked(y) ~ x1 + x2'", n_jobs=1), study("'y ~ x1 + x2'"))
