"""SARAR by likelihood where rho and lambda are hard to part, beside areas or unequal variances."""

import numpy as np
import pytest
from helpers import allow_doubts
from maps import counties
from scipy.spatial import KDTree

import spreg_higher as sh
from spreg_higher import simulate
from spreg_higher.estimators.likelihood import ridge
from spreg_higher.estimators.likelihood.surface import Choices, Surface

pytestmark = allow_doubts
N = 200
POINTS = np.random.default_rng([0, N]).uniform(size=(N, 2))  # those of the counties
W = counties(N)
AREA = KDTree(POINTS[:40]).query(POINTS)[1]


def test_a_root_along_the_ridge_has_slid_and_one_across_it_has_not():
    d = simulate.sarar(W, -0.3, 0.7, beta=[1, 0.02, 0.02], seed=0)
    model = sh.ML_Combo_HigherOrder(d.y, d.x, W)
    surface, peak = Surface(model._result.plain, Choices()), model.betas[-2:, 0]
    errors = np.full(2, 0.08)
    assert ridge._has_slid(surface, peak[::-1], peak, errors)
    assert not ridge._has_slid(surface, peak - 0.3, peak, errors)


@pytest.mark.parametrize(
    ("owner", "rho", "lam"), [(sh.ML_Lag_HigherOrder, 0.5, 0), (sh.ML_Error_HigherOrder, 0, 0.5)]
)
def test_with_areas_a_needless_process_adds_to_logll_what_its_test_says(owner, rho, lam):
    d = simulate.sarar(W, rho, lam, seed=1)
    restricted, full = (c(d.y, d.x, W, absorb=AREA) for c in (owner, sh.ML_Combo_HigherOrder))
    assert abs(full.logll - restricted.logll - sh.lr_test(restricted, full).stat / 2) < 0.1
    assert "no single likelihood" not in full.summary


def test_with_areas_two_strong_processes_have_no_single_likelihood():
    d = simulate.sarar(W, 0.6, 0.6, beta=[1, 3, 3], seed=1)
    assert "no single likelihood" in sh.ML_Combo_HigherOrder(d.y, d.x, W, absorb=AREA).summary
