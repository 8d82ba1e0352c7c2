"""Arguments past a stated limit are refused at once, and scarce resources give clear errors."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import allow_doubts, peak_of, points
from maps import neighbours

import spreg_higher as sh
from spreg_higher import EstimationError, InputError, simulate
from spreg_higher.operators import resources


def refused(error, message, call, *args, **options):
    """Assert a refusal before any of the work, which would take gigabytes."""

    def attempt():
        with pytest.raises(error, match=message):
            call(*args, **options)

    assert peak_of(attempt) < 100e6


def test_a_factor_with_too_many_levels_is_refused_and_can_be_absorbed():
    d = simulate.sarar(neighbours(20_000)[0], 0.3, beta=[1, 2, 2])
    rows = np.arange(20_000)
    data, fit = d.x.assign(y=d.y, f=rows % 10_000, a=rows % 101, b=rows % 97), sh.GM_Lag_HigherOrder
    for term in ("C(f)", "C(a):C(b)"):
        refused(InputError, "at most 5,000.*Absorb", fit.from_formula, f"y ~ {term}", data, w=d.w)
    assert abs(fit.from_formula("y ~ x1 + x2 | f", data, w=d.w).rho[0] - 0.3) < 0.03


def test_too_many_powers_neighbours_and_periods_are_refused(monkeypatch):
    w = neighbours(500, 2)
    d = simulate.sarar(w[0], 0.3)
    refused(InputError, "w_lags", sh.GM_Lag_HigherOrder, d.y, d.x, w=w, w_lags=10)
    refused(InputError, "at most 64", sh.OLS_HigherOrder, d.y, d.x, w[0], slx_lags=10**5)
    d = simulate.dynamic(w[0], 6, phi=0.4, rho=0.2)
    refused(InputError, "at most 10,000", sh.GM_Panel_Dynamic(d.y, d.x, d.w).impacts, horizon=10**6)
    monkeypatch.setattr(resources, "free_memory", lambda: 4e9)
    refused(EstimationError, "Lower k", sh.weights.knn_bands, points(20_000), [19_000])


@allow_doubts
@pytest.mark.slow
def test_an_unbalanced_dynamic_panel_takes_memory_in_proportion_to_its_rows():
    (w,) = neighbours(50)

    def peak(periods):
        d = simulate.dynamic(w, periods, phi=0.3, rho=0.3)
        data = d.x.assign(y=d.y, i=np.tile(range(50), periods), t=np.repeat(range(periods), 50))
        keys = {"unit": "i", "time": "t", "align": "ids", "unbalanced": True}
        data = data.sample(frac=0.95, random_state=0)
        return peak_of(lambda: sh.GM_Panel_Dynamic.from_formula("y ~ x1 + x2", data, w, **keys))

    assert peak(800) < 5 * peak(200)


def run(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


DRAW = """
import spreg_higher as sh
d = sh.simulate.sarar(sh.simulate.circle(120_000, 2), 0.4)
"""


@pytest.mark.slow
def test_a_damaged_cache_of_compiled_code_does_not_stop_a_fit(tmp_path):
    pytest.importorskip("numba")
    script = DRAW + "sh.operators.loading.COMPILE_FROM = 0\n"
    script += "print(round(sh.GM_Lag_HigherOrder(d.y, d.x, w=d.w).rho[0], 8))"
    first, indexes = run(script, NUMBA_CACHE_DIR=str(tmp_path)), list(tmp_path.glob("*/*.nbi"))
    for path in indexes:
        path.write_bytes(b"")
    assert indexes and run(script, NUMBA_CACHE_DIR=str(tmp_path)) == first


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces ulimit -v")
@pytest.mark.slow
def test_a_tight_ulimit_gives_an_error_and_raising_it_a_fit():
    script = f"""{DRAW}
import psutil, resource
for spare in (80e6, 4e9):
    cap = psutil.Process().memory_info().vms + int(spare)
    resource.setrlimit(resource.RLIMIT_AS, (cap, resource.getrlimit(resource.RLIMIT_AS)[1]))
    try:
        y = d.y.where(d.y.index % 4 > 0)
        print(round(sh.GM_Lag_HigherOrder(y, d.x, w=d.w, missing="impute").rho[0], 1))
    except sh.EstimationError as error:
        print(error)
"""
    refusal, rho = run(script).splitlines()
    assert "ulimit -v" in refusal and rho == "0.4"
