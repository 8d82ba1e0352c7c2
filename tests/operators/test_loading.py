"""The kernels load only once work will repay it, and no result depends on whether they have."""

import json
import os
import subprocess
import sys

import pytest
from helpers import ROOT, bands, close

import spreg_higher as sh
from spreg_higher.operators import loading

pytest.importorskip("numba")

# Each fit has 1.6 million links, so the second passes the mark for loading.
FITS = """
import json, sys
{}
import numpy as np
import spreg_higher as sh
w = sh.weights.knn_bands(np.random.default_rng(0).uniform(size=(100_000, 2)), [16])[0]
draw, found = sh.simulate.sarar(w, 0.4, 0.3), []
for _ in range(2):
    model = sh.GM_Combo_HigherOrder(draw.y, draw.x, w=w)
    figures = [*model.betas.ravel(), *model.std_err, model.pr2_e]
    found.append([figures, "spreg_higher.operators.kernels" in sys.modules])
print(json.dumps(found))
"""


def run(first="", **variables):
    command = [sys.executable, "-c", FITS.format(first)]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | variables)
    return zip(*json.loads(output))


@pytest.mark.slow
def test_a_process_loads_stored_kernels_for_its_second_fit_and_compiles_none(tmp_path):
    assert loading._imported() is not None  # and so they are stored
    (plain, fast), loaded = run()
    assert loaded == (False, True)
    close(fast, plain, 1e-9)
    assert plain[-1] > 0 and plain[len(plain) // 2 - 2] == pytest.approx(0.4, abs=0.03)
    for without in (
        run(NUMBA_CACHE_DIR=str(tmp_path)),
        run("sys.modules['numba'] = None"),
        run(NUMBA_DISABLE_JIT="1"),
    ):
        figures, loaded = without
        assert loaded == (False, False)
        assert figures == (plain, plain)


def test_enough_work_compiles_them_and_small_maps_never_count(monkeypatch):
    monkeypatch.setattr(loading, "kernels", None)
    monkeypatch.setattr(loading, "_links", loading.COMPILE_FROM - 1)
    monkeypatch.setattr(loading, "_is_stored", lambda: False)
    loading.expect(*bands(loading.COMPILED_FROM - 1, [4]))
    assert loading.kernels is None
    loading.expect(*bands(loading.COMPILED_FROM, [4]))
    assert loading.kernels is not None


def test_the_summarys_rough_solve_leaves_the_spatial_r_squared_right():
    w = bands(60_000, [3])[0]
    draw = sh.simulate.sarar(w, 0.9)
    model = sh.GM_Lag_HigherOrder(draw.y, draw.x, w=w)
    exact = draw.y.corr(draw.y * 0 + model.predy_e.ravel()) ** 2
    assert model.pr2_e == pytest.approx(exact, abs=1e-6)
