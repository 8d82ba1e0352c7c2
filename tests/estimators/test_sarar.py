"""The cross-section classes against the paper's formulas, and their invariances."""

import dense
import numpy as np
import pandas as pd
import pytest
from helpers import (
    allow_doubts,
    bands,
    close,
    on_every_map,
    rejection_is_fine,
    same_fit,
    same_model,
    weak_is_fine,
    with_endogenous,
)
from maps import uneven

from spreg_higher import (
    EstimationError,
    GM_Combo_HigherOrder,
    GM_Error_HigherOrder,
    GM_Lag_Best,
    GM_Lag_HigherOrder,
    SpregHigherWarning,
    simulate,
)
from spreg_higher.operators import ordering


@weak_is_fine
@pytest.mark.parametrize("n", [128, 320])  # stored dense and factorised; sparse and iterated
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("het", {}),
        ("het", {"step1c": True}),
        ("het", {"filter_instruments": True}),
        ("hom", {}),
        ("hom", {"step1c": True, "filter_instruments": True}),
        ("kp98", {}),
    ],
)
@on_every_map
def test_two_lags_and_three_error_matrices_follow_the_paper(build, n, estimator, options):
    lags, errors = build(n, 2, seed=1), build(n, 3, seed=2)
    variances = np.linspace(0.3, 2, n)
    d = simulate.sarar(
        lags, [0.3, 0.2], [0.3, 0.1, -0.1], w_error=errors, sigma2=variances, errors="skewed"
    )
    (yend, q), depth = with_endogenous(d), 1 if n < 200 else 2
    model = GM_Combo_HigherOrder(
        d.y, d.x, yend, q, lags, depth, w_error=errors, estimator=estimator, **options
    )
    w, m, y = dense.arrays(lags), dense.arrays(errors), d.y.to_numpy()
    h = dense.instruments(np.hstack((d.x, q)), w, depth)
    h = np.column_stack([np.ones(n), h, *(matrix @ h for matrix in m)])
    z = np.column_stack([np.ones(n), d.x, yend, *(matrix @ y for matrix in w)])
    same_fit(model, *dense.sarar(y, z, h, m, estimator, **options))


def test_iteration_follows_the_paper_and_reports_its_end():
    w = uneven(200, 2)
    d = simulate.sarar(w, [0.3, 0.2], [0.3, 0.1])
    with pytest.warns(SpregHigherWarning, match="raise max_iter"):
        model = GM_Combo_HigherOrder(d.y, d.x, w=w, max_iter=2, epsilon=1e-12)
    same_fit(
        model, *dense.sarar(d.y.to_numpy(), model.z, model.h, dense.arrays(w), "het", iterations=2)
    )
    converged = GM_Combo_HigherOrder(d.y, d.x, w=w, max_iter=100)
    assert 1 < converged.iteration < 100 and "Convergence" in converged.iter_stop


@weak_is_fine
def test_slx_terms_are_lags_by_each_matrix():
    w = dict(zip(["road", "trade"], uneven(200, 2)))
    d = simulate.sarar(w, [0.3, 0.2])
    model = GM_Lag_HigherOrder(d.y, d.x, w=w, slx_lags=1, slx_vars=["x2"])
    lagged = {f"{name}_x2": matrix @ d.x.x2 for name, matrix in w.items()}
    by_hand = GM_Lag_HigherOrder(d.y, d.x.assign(**lagged), w=w)
    assert model.name_z == by_hand.name_z
    same_model(model, by_hand, 1e-8)


def test_lag_constant_adds_the_row_sums():
    (w,) = uneven(150, 1)
    d = simulate.sarar(w, 0.4)
    model = GM_Lag_HigherOrder(d.y, d.x, w=w, w_lags=2, lag_constant=True)
    h = dense.instruments(model.x, [w.toarray()], 2)
    close(model.betas, dense.tsls(d.y.to_numpy(), model.z, h)[0])


@weak_is_fine
def test_j_test_of_the_lag_model_is_sargans():
    w = uneven(200, 2)
    d = simulate.sarar(w, [0.3, 0.2])
    model = GM_Lag_HigherOrder(d.y, d.x, w=w, w_lags=2)
    explained = model.h @ np.linalg.lstsq(model.h, model.u)[0]
    close(model.j_test.stat, model.n * np.sum(explained**2) / model.utu)
    assert model.j_test.df == 10


FITS = {
    "het": lambda y, x, w: GM_Combo_HigherOrder(y, x, w=w, w_lags=2),
    "hom": lambda y, x, w: GM_Combo_HigherOrder(y, x, w=w, estimator="hom"),
    "kp98": lambda y, x, w: GM_Combo_HigherOrder(y, x, w=w, estimator="kp98"),
    "error": GM_Error_HigherOrder,
    "lag": lambda y, x, w: GM_Lag_HigherOrder(y, x, w=w, robust="white"),
    "simple": lambda y, x, w: GM_Lag_Best(y, x, w, method="simple"),
    "best": GM_Lag_Best,
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", FITS)
@weak_is_fine
@rejection_is_fine
class TestInvariance:
    @pytest.fixture
    def case(self, kind, seed):
        w = dict(zip("ab", uneven(250, 2, seed)))
        d = simulate.sarar(w, [0.3, 0.1], [0.3, 0.1], seed=seed)
        return d, FITS[kind], FITS[kind](d.y, d.x, w), np.random.default_rng(seed)

    def test_permuting_rows(self, case):
        d, fit, base, rng = case
        order = rng.permutation(len(d.y))
        w = {name: matrix[order][:, order] for name, matrix in d.w.items()}
        model = fit(d.y.to_numpy()[order], d.x.to_numpy()[order], w)
        same_model(model, base)
        close(model.u, base.u[order], 1e-4)

    def test_reordering_matrices(self, case):
        d, fit, base, _ = case
        model = fit(d.y, d.x, dict(reversed(d.w.items())))
        order = [base.name_z.index(name) for name in model.name_z]
        assert order != sorted(order)
        same_fit(model, base.betas[order], base.vm[np.ix_(order, order)])

    def test_rescaling(self, case):
        d, fit, base, rng = case
        y_scale, x_scale = 10.0 ** rng.uniform(-9, 9, 2)
        model = fit(d.y * y_scale, d.x.assign(x1=d.x.x1 * x_scale), d.w)
        factors = np.ones(len(base.betas))
        factors[:3] = y_scale, y_scale / x_scale, y_scale
        same_fit(model, base.betas.ravel() * factors, base.vm * np.outer(factors, factors))


@pytest.mark.parametrize("kind", FITS)
@weak_is_fine
@rejection_is_fine
def test_a_distant_origin_costs_no_accuracy(kind):
    w = bands(300, [4, 8])
    d = simulate.sarar(w, [0.3, 0.1], [0.3, 0.1])
    base, model = FITS[kind](d.y, d.x, w), FITS[kind](d.y, d.x.assign(x1=d.x.x1 + 1e6), w)
    close(model.betas[1:], base.betas[1:], 1e-4)
    close(model.std_err[1:], base.std_err[1:], 1e-4)


def test_reordering_for_locality_changes_nothing(monkeypatch):
    w = bands(3000, [4, 8])
    d = simulate.sarar(w, [0.3, 0.1], [0.3, 0.1])
    base = GM_Combo_HigherOrder(d.y, d.x, w=w)
    monkeypatch.setattr(ordering, "REORDER_FROM", 0)
    model = GM_Combo_HigherOrder(d.y, d.x, w=w)
    assert (model._result.sample.roster.places != base._result.sample.roster.places).any()
    same_model(model, base)
    for name in ("u", "h", "predy_e", "e_filtered"):
        close(getattr(model, name), getattr(base, name), 1e-4)
    pd.testing.assert_series_equal(model.spillover("x1", 5), base.spillover("x1", 5), atol=1e-8)


def test_dense_and_sparse_matrices_mix():
    n, near = 300, bands(300, [4])[0]
    far = 1 / np.abs(np.subtract.outer(*[np.arange(n)] * 2) + np.diag(np.full(n, np.inf)))
    far /= far.sum(axis=1, keepdims=True)
    d = simulate.sarar([near, far], [0.3, 0.2], [0.3, 0.2])
    model = GM_Combo_HigherOrder(d.y, d.x, w=d.w)
    same_fit(model, *dense.sarar(d.y.to_numpy(), model.z, model.h, [near.toarray(), far], "het"))


@pytest.mark.slow
def test_stable_coefficients_may_exceed_the_papers_sum():
    w = simulate.circle(4000, [2, 4])
    d = simulate.sarar(w, lam=[0.75, -0.4])
    model = GM_Error_HigherOrder(d.y, d.x, w)
    assert np.abs(model.lam).sum() > 1.05
    assert (np.abs(model.lam - [0.75, -0.4]) < 3 * model.std_err[-2:]).all()


def test_binary_weights_scale_the_coefficients():
    w = simulate.circle(500, 3)
    d = simulate.sarar(w, 0.4, 0.5)
    base, model = (
        GM_Combo_HigherOrder(d.y, d.x, w=m, max_iter=99, epsilon=1e-9) for m in (w, 6 * w)
    )
    close(6 * model.betas[-2:], base.betas[-2:])


@pytest.mark.parametrize("w", [simulate.circle(400), simulate.circle(400, [1, 2])])
def test_an_explosive_error_process_ends_on_the_boundary(w):
    steps = np.arange(400)
    x, y = np.cos(steps * np.pi / 20), np.cos(steps * np.pi / 100) + np.cos(steps * np.pi / 50)
    with pytest.warns(SpregHigherWarning, match="lambda is on the boundary"):
        model = GM_Error_HigherOrder(y, x, w, estimator="kp98")
    spread = dense.total(dense.arrays(w if isinstance(w, list) else [w]), model.lam, 400)
    assert 0.989 < np.abs(np.linalg.eigvals(spread)).max() < 1
    assert "on the boundary" in " ".join(model.summary.split())
    with pytest.raises(EstimationError, match="hard_bound"):
        GM_Error_HigherOrder(y, x, w, estimator="kp98", hard_bound=True)


@pytest.mark.parametrize("fit", [FITS["lag"], FITS["best"]])
def test_an_unstable_rho_is_reported_as_it_is(fit):
    w, rng = np.kron(np.eye(50), (1 - np.eye(4)) / 3), np.random.default_rng(0)
    x = rng.normal(size=200)
    y = np.linalg.solve(np.eye(200) - 1.3 * w, x + 0.1 * rng.normal(size=200))
    with pytest.warns(SpregHigherWarning, match="outside the stable region"):
        model = fit(y, x, w)
    assert model.rho[0] == pytest.approx(1.3, abs=0.02)
    assert np.isnan(model.predy_e).all() and "outside" in model.summary
    with pytest.raises(EstimationError, match="equilibrium"):
        model.impacts()


@allow_doubts
@pytest.mark.parametrize("w", [bands(300, [1])[0], np.kron(np.eye(60), (1 - np.eye(5)) / 4)])
def test_dependent_moments_are_left_out_openly(w):
    d = simulate.sarar(w, lam=0.3)
    model = GM_Error_HigherOrder(d.y, d.x, w)
    assert abs(model.lam[0] - 0.3) < 3 * model.std_err[-1]
    assert "rank 1" in model.summary and model.j_test is None
