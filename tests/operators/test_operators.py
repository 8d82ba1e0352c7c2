"""The numerical core at sizes and shapes that the estimators' tests do not reach."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pytest
from helpers import bands, close
from maps import uneven
from scipy import sparse

from spreg_higher import EstimationError, GM_Error_HigherOrder, GM_Lag_HigherOrder, simulate
from spreg_higher.gmm.minimise import Space, minimise
from spreg_higher.operators import matrices, ordering, resources, traces
from spreg_higher.operators.csr_builder import CsrBuilder
from spreg_higher.operators.filter import Filter
from spreg_higher.operators.stability import Stability


@pytest.mark.parametrize("transposed", [False, True])
def test_a_large_filter_on_threads(transposed):
    w = bands(40_000, [3, 6])
    values = np.random.default_rng(0).normal(size=(40_000, 9, 3)) * [1e-9, 1, 1e9]
    spatial = Filter(w, [0.6, 0.3])
    matrix = sparse.eye_array(40_000) - 0.6 * w[0] - 0.3 * w[1]
    applied = spatial.apply(values, transposed)
    close(applied[:, 4], (matrix.T if transposed else matrix) @ values[:, 4], 1e-12)
    solved = spatial.solve(applied[:, :1], transposed)
    close(solved / [1e-9, 1, 1e9], values[:, :1] / [1e-9, 1, 1e9])


@pytest.mark.parametrize("n", [50, 400])
@pytest.mark.parametrize("values", [[0.5, 0.3], [0.9, -0.5], [-0.7, 0.6]])
def test_the_spectral_radius(n, values):
    for w in (uneven(n, 2), bands(n, [3, 6])):
        radius = np.abs(np.linalg.eigvals(dense.total(dense.arrays(w), values, n))).max()
        stability, point = Stability(w), np.array(values)
        close(stability.radius(point), radius, 1e-4)
        assert stability.is_within(point, radius + 0.01) and not stability.is_within(
            point, radius - 0.01
        )


def test_the_minimiser_takes_the_best_admissible_minimum():
    space = Space([Stability([simulate.circle(20)])])

    def three_roots(p):
        x = p[0]
        cubic = np.poly([-0.5, 0.6, 1.4])
        values = [np.polyval(cubic, x), 0.01 * (x - 1.4)]
        return np.array(values), np.array([[np.polyval(np.polyder(cubic), x)], [0.01]])

    assert minimise(three_roots, np.eye(2), space).parameters[0] == pytest.approx(0.6, abs=0.01)

    space = Space([Stability(simulate.circle(40, [1, 2]))], variances=1)
    found = minimise(lambda p: (p - [0.9, 0.5, -1], np.eye(3)), np.eye(3), space)
    close(found.parameters, [0.695, 0.295, 0])  # the projection on the edge


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.97])
def test_probed_traces_keep_their_stated_error(rho, monkeypatch):
    (w,) = bands(1500, [6])
    g = w @ dense.inv(np.eye(1500) - rho * w.toarray())
    monkeypatch.setattr(traces, "EXACT_UP_TO", 0)

    def estimate():
        return traces.inverse_traces(
            Filter([w], [rho]),
            lambda block, solve: matrices.row_inner(block, w @ solve(block)),
            0.01,
        )

    result = estimate()
    assert result.probes and result.error <= 0.01 and np.array_equal(result.value, estimate().value)
    assert abs(result.value.sum() - np.trace(g)) < 0.04 * np.sqrt(np.sum(g * (g + g.T)))
    assert np.linalg.norm(result.value - np.diag(g)) < 0.02 * np.linalg.norm(g)


def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    n = 30_000
    w = simulate.circle(n).tolil()
    w[0, 1:] = 1 / n
    d = simulate.sarar(w, 0.4)
    monkeypatch.setattr(resources, "free_memory", lambda: 2e9)
    with pytest.raises(EstimationError, match=r"29,999 neighbours.*GB.*GM_Lag_HigherOrder"):
        GM_Error_HigherOrder(d.y, d.x, w)
    assert "Anselin-Kelejian" in GM_Lag_HigherOrder(d.y, d.x, w=w).summary  # the remedy works
    with pytest.raises(EstimationError, match=r"6,561 instruments.*Lower w_lags"):
        GM_Lag_HigherOrder(d.y, d.x, w=simulate.circle(n, [1, 2, 3]), w_lags=7)


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_real_memory_cap_is_seen():
    script = """
import resource, psutil, spreg_higher as sh
w = sh.simulate.circle(12_000)
d = sh.simulate.sarar(w, lam=0.4)
hub = w.tolil()
hub[0, 1:] = 1e-4
cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
print(sh.GM_Error_HigherOrder(d.y, d.x, w).n)
sh.GM_Error_HigherOrder(d.y, d.x, hub)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "12000" and "EstimationError: A product of weights" in done.stderr


def test_a_large_trace_by_blocks():
    rng = np.random.default_rng(0)  # with an integer seed, scipy shuffles all n * n cells
    a, b = (
        sparse.random_array((40_000,) * 2, density=1e-4, random_state=rng).tocsr() for _ in "ab"
    )
    b = b + 2 * a
    close(matrices.inner(a, b), (a.T @ b).trace(), 1e-12)


@pytest.mark.parametrize("links", ["both ways", "one way", "in pieces"])
def test_the_locality_order_brings_neighbours_together(links):
    n = 30_000
    chain = sparse.eye_array(n, k=1, format="csr")
    if links == "in pieces":
        chain.data[::1000] = 0
        chain.eliminate_zeros()
    shuffled = ordering.select(
        chain if links == "one way" else chain + chain.T, np.random.default_rng(0).permutation(n)
    )
    order = ordering.locality_order([shuffled])
    assert np.array_equal(np.sort(order), np.arange(n))
    rows, columns = ordering.select(shuffled, order).nonzero()
    assert np.abs(rows - columns).max() <= 2


def test_maps_inside_maps_keep_their_order_and_their_limit(monkeypatch):
    monkeypatch.setattr(resources, "_threads", lambda: 3)
    busy, seen = [], []

    def inner(number):
        busy.append(number)
        seen.append(len(busy))
        time.sleep(0.002)
        busy.remove(number)
        return -number

    def outer(i):
        return resources.thread_map(inner, range(100 * i, 100 * i + 5 * i), 10**6)

    expected = [[-j for j in range(100 * i, 100 * i + 5 * i)] for i in range(6)]
    assert resources.thread_map(outer, range(6), 10**6) == expected
    assert 1 < max(seen) <= 3


@pytest.mark.parametrize("failing", [0, 1, 7])
def test_an_error_on_a_thread_reaches_the_caller(failing, monkeypatch):
    monkeypatch.setattr(resources, "_threads", lambda: 3)
    busy = set()

    def work(i):
        busy.add(i)
        time.sleep(0.002 * (i + 1))
        busy.remove(i)
        return 1 / (i - failing)

    with pytest.raises(ZeroDivisionError):
        resources.thread_map(work, range(8), 10**6)
    assert not busy


@pytest.mark.parametrize("empty", [0, 120, 500])
def test_a_matrix_is_built_whole_from_blocks_of_rows(empty):
    (w,) = uneven(500, 1)
    w = matrices.compact(sparse.diags_array(1.0 * (np.arange(500) >= empty)) @ w)
    for given in (w, w.toarray()):
        built = matrices.by_rows(given.__getitem__, matrices.row_slices(500, 60))
        assert np.array_equal(matrices.dense(built), w.toarray())


def test_blocks_of_rows_may_arrive_in_any_order_from_many_threads():
    (w,) = uneven(3000, 1)
    blocks, pile = matrices.row_slices(3000, 7), CsrBuilder(w.shape, 10)
    np.random.default_rng(0).shuffle(blocks)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda rows: pile.put(rows.start, w[rows]), blocks))
    built = pile.matrix()
    assert len(built.data) == w.nnz
    assert not (built != w).nnz
