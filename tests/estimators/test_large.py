"""The paths that only large samples take give what the plain ones give, in bounded memory."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
from helpers import arrays, bands, close, every_class, rejection_is_fine, same_model, weak_is_fine
from maps import uneven
from scipy import sparse
from scipy.sparse.linalg import splu

import spreg_higher as sh
from spreg_higher import simulate
from spreg_higher.estimators import best_moments
from spreg_higher.gmm import instruments, overlaps
from spreg_higher.inputs import budget
from spreg_higher.operators import resources, traces
from spreg_higher.operators.momentum import Momentum


@pytest.mark.parametrize("offset", [0, 1e5])  # the second makes the instruments nearly dependent
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sh.GM_Combo_HigherOrder, {"w_lags": 2}),
        (sh.GM_Combo_HigherOrder, {"w_lags": 3, "slx_lags": 1, "estimator": "hom"}),
        (sh.GM_Lag_HigherOrder, {"w_lags": 2, "robust": "white"}),
        (sh.GM_Lag_HigherOrder, {"cluster": np.arange(17_000) // 20}),
    ],
)
def test_instruments_by_blocks_equal_those_held_whole(model, options, offset, monkeypatch):
    w = bands(17_000, [3, 6])
    y, x = arrays(simulate.sarar(w, [0.3, 0.2], [0.3, 0.1], beta=[1, 3, 3]))
    whole = model(y, x + offset, w=w, **options)
    monkeypatch.setattr(instruments, "WHOLE_UP_TO", 0)
    parts = model(y, x + offset, w=w, **options)
    same_model(parts, whole, 1e-6)
    close(sh.moran_test(parts).stat, sh.moran_test(whole).stat)


@pytest.mark.parametrize(
    ("count", "dense"), [(1, ()), (2, ()), (2, (0,)), (3, ()), (9, (2,)), (66, (0, 1))]
)
def test_overlaps_equal_their_formula(count, dense, monkeypatch):
    monkeypatch.setattr(overlaps, "_BLOCK_LINKS", 500)
    monkeypatch.setattr(overlaps, "_KEEP_UP_TO", 2000)
    rng = np.random.default_rng(0)
    full = rng.normal(size=(count, 60, 60)) * (rng.uniform(size=(count, 60, 60)) < 0.1)
    shuffle = rng.permutation(60)  # indexing columns leaves each row's entries unsorted
    given = [sparse.csr_array(m)[:, shuffle] for m in full]
    full = full[:, :, shuffle]
    sums = overlaps.Overlaps([full[i] if i in dense else m for i, m in enumerate(given)])
    for sizes in rng.normal(size=(2, 60)):
        close(sums(sizes), np.einsum("aij,bij,i,j->ab", full, full, sizes, sizes), 1e-10)


@pytest.mark.parametrize("values", [[0.3, 0.2], [0.7, 0.2], [-0.6, 0.2]])
def test_steps_with_momentum_solve_the_filter(values):
    w = uneven(3000, 2)
    spread = values[0] * w[0] + values[1] * w[1]
    target = np.column_stack((np.random.default_rng(0).normal(size=3000), np.full(3000, 1e9)))
    exact = splu(sparse.csc_array(sparse.eye_array(3000) - spread)).solve(target)
    close(Momentum(spread).solve(target, 1e-12) / [1, 1e9], exact / [1, 1e9], 1e-8)


@pytest.mark.parametrize("slx_lags", [0, 1])
@pytest.mark.parametrize("build", [partial(bands, k=[3, 6]), partial(uneven, count=2)])
@pytest.mark.slow
@weak_is_fine
def test_probed_impacts_are_near_the_exact_ones(build, slx_lags, monkeypatch):
    w = build(1200)
    y, x = arrays(simulate.sarar(w, [0.4, 0.3], beta=[1, 3, 3]))
    exact, probed = (sh.GM_Lag_HigherOrder(y, x, w=w, w_lags=2, slx_lags=slx_lags) for _ in "ab")
    exact = exact.impacts()
    monkeypatch.setattr(traces, "EXACT_UP_TO", 0)
    probed = probed.impacts()
    for kind in ("direct", "indirect", "total"):
        assert ((probed[kind] - exact[kind]).abs() < 0.02 * exact[f"{kind}_se"]).all()
        close(probed[f"{kind}_se"], exact[f"{kind}_se"], 0.01)


def test_every_class_refuses_before_it_reads_the_data(monkeypatch):
    calls = every_class(5000)
    assert len(calls) == sum(name.startswith(("GM_", "ML_", "OLS_")) for name in sh.__all__)
    monkeypatch.setattr(resources, "ALWAYS_FITS", 0)
    monkeypatch.setattr(resources, "free_memory", lambda: 1e5)
    monkeypatch.setattr("spreg_higher.models.fitting.read_sample", None)
    for call in calls:
        with pytest.raises(sh.EstimationError, match=r"This fit would need about .* is free\. Use"):
            call()


@pytest.mark.slow
@rejection_is_fine
def test_the_estimate_is_near_the_peak_and_its_remedies_lower_both(monkeypatch):
    monkeypatch.setattr(instruments, "WHOLE_UP_TO", 0)
    needs, w = [], bands(60_000, [4, 8, 12])
    monkeypatch.setattr(budget, "require_memory", lambda size, *_: needs.append(size))
    y, x = arrays(simulate.sarar(w, [0.3, 0.2, 0.1], [0.3, 0.1, 0.1], beta=[1.0] * 6))

    def peak(x=x, w=w, w_lags=3):
        tracemalloc.start()
        model = sh.GM_Combo_HigherOrder(y, x, w=w, w_lags=w_lags)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert 0.5 < needs[-1] / used < 1.1
        assert len(pickle.dumps(model)) < 400 * len(y)
        return used

    assert peak() > max(peak(w_lags=2), peak(w=w[:2]), peak(x=x[:, :2]))
    assert needs[0] > max(needs[1:])


def test_a_memory_error_that_still_occurs_is_our_own(monkeypatch):
    monkeypatch.setattr("spreg_higher.models.known_fit.build_design", lambda *_: np.empty(2**58))
    for call in every_class(500):
        with pytest.raises(sh.EstimationError, match=r"ran out of memory \(Unable .* Use fewer"):
            call()


@pytest.mark.parametrize("estimator", ["iid", "het"])
def test_traces_probed_apart_give_the_exact_best_fit(estimator, monkeypatch):
    w = bands(1500, [3, 6])
    y, x = arrays(simulate.sarar(w, [0.4, 0.3], beta=[1, 1, 1]))
    exact = sh.GM_Lag_Best(y, x, w, errors=estimator)
    monkeypatch.setattr(traces, "EXACT_UP_TO", 0)
    monkeypatch.setattr(best_moments, "APART_FROM", 0)
    same_model(sh.GM_Lag_Best(y, x, w, errors=estimator), exact, 0.05)
