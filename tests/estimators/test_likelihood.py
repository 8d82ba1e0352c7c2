"""The likelihood of a cross-section, against spreg, R and a dense version."""

import re

import libpysal
import numpy as np
import pytest
import spreg
from dense_likelihood import Dense, dummies
from helpers import (
    REFERENCE,
    allow_doubts,
    arrays,
    close,
    example,
    on_every_map,
    queen,
    same_fit,
    same_model,
)
from maps import counties, neighbours, trade_shares, uneven
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spreg_higher as sh
from spreg_higher import simulate
from spreg_higher.estimators.likelihood import centring, search
from spreg_higher.operators import determinants
from spreg_higher.operators.matrices import dense

N = 90
KINDS = {
    "lag": (sh.ML_Lag_HigherOrder, True, False),
    "error": (sh.ML_Error_HigherOrder, False, True),
    "both": (sh.ML_Combo_HigherOrder, True, True),
}


def pair(kind, w, effects=None, sizes=1.0, **options):
    """Return a fit and its dense version."""
    owner, has_lag, has_error = KINDS[kind]
    rng, matrices = np.random.default_rng(3), list(map(dense, w))
    x = rng.normal(size=(N, 2))
    spread = np.linalg.inv(np.eye(N) - 0.25 * matrices[0] - 0.15 * matrices[1])
    e = rng.normal(size=N) * sizes
    y = x @ [2, -1.5] + 1 + (spread @ e if has_error else e)
    y = spread @ y if has_lag else y
    columns = x if effects is not None else np.c_[np.ones(N), x]
    slow = Dense(y, columns, matrices * has_lag, matrices * has_error, effects)
    return owner(y, x, w, **options), slow


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("slx_lags", [0, 1])
@pytest.mark.parametrize("name", ["Lag", "Error"])
def test_one_matrix_equals_spreg(name, slx_lags):
    (w,) = neighbours(300)
    y, x = arrays(simulate.sarar(w, 0.4, 0.3))
    ours = getattr(sh, f"ML_{name}_HigherOrder")(y, x, w, slx_lags)
    theirs = getattr(spreg, f"ML_{name}")(
        y[:, None], x, libpysal.weights.W.from_sparse(w), slx_lags
    )
    same_fit(ours, theirs.betas, theirs.vm, 1e-4)
    assert np.abs(ours.betas - theirs.betas).max() < 1e-5
    for attribute in ("logll", "sig2", "pr2", "std_err", "utu"):
        close(getattr(ours, attribute), getattr(theirs, attribute), 1e-5)
    # spreg leaves lambda out of its count.
    close(ours.aic, theirs.aic + 2 * (name == "Error"))
    close(ours.schwarz, theirs.schwarz + np.log(300) * (name == "Error"))
    assert ours.name_x == theirs.name_x


@allow_doubts
@pytest.mark.parametrize("name", ["lag", "error", "durbin", "sarar"])
def test_columbus_equals_r(name):
    data, expected = example("columbus.shp"), REFERENCE[f"columbus_ml_{name}"]
    owner = {"error": sh.ML_Error_HigherOrder, "sarar": sh.ML_Combo_HigherOrder}
    model = owner.get(name, sh.ML_Lag_HigherOrder).from_formula(
        "CRIME ~ INC + HOVAL", data, queen(data), slx_lags=int(name == "durbin")
    )
    close(model.betas, expected["estimates"], 1e-5)
    close(model.std_err, expected["std_err"], 1e-5)
    assert abs(model.logll - expected["loglik"]) < 1e-7


@on_every_map
@allow_doubts
@pytest.mark.parametrize("kind", KINDS)
def test_two_matrices_equal_the_dense_likelihood(kind, build):
    model, slow = pair(kind, build(N, 2))
    theta = slow.maximum()
    same_fit(model, slow.estimates(theta), slow.covariance(theta))
    assert abs(model.logll - slow.logll(theta)) < 1e-8


@on_every_map
@allow_doubts
@pytest.mark.parametrize("kind", KINDS)
def test_white_equals_the_dense_adjusted_score(kind, build):
    sizes = np.linspace(0.3, 1.5, N)
    model, slow = pair(kind, build(N, 2), sizes=sizes, robust="white")
    theta = slow.root(robust=True)
    covariance = slow.robust_covariance(theta, np.arange(N), lambda k: N / (N - k))
    same_fit(model, slow.estimates(theta), covariance)
    assert abs(model.logll - slow.logll(slow.maximum())) < 1e-8


@allow_doubts
@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_absorbed_effects_equal_the_dense_adjusted_score(kind, sets):
    labels = [np.arange(N) ** 2 // 900, np.arange(N) % 4][:sets]
    effects = np.hstack([dummies(own) for own in labels])
    model, slow = pair(kind, uneven(N, 2), effects, absorb=np.column_stack(labels))
    theta = slow.root()
    same_fit(model, slow.estimates(theta), slow.covariance(theta))


@allow_doubts
def test_white_with_areas_has_no_bias_under_any_variances():
    labels = np.arange(N) ** 2 // 900
    options = {"absorb": labels, "robust": "white"}
    model, slow = pair("lag", uneven(N, 2), dummies(labels), np.linspace(0.3, 1.5, N), **options)
    theta = slow.root(robust=True)
    covariance = slow.robust_covariance(theta, np.arange(N), lambda k: N / (slow.rows - k))
    same_fit(model, slow.estimates(theta), covariance)


@allow_doubts
def test_with_effects_the_error_model_has_the_restricted_likelihood():
    labels = np.arange(N) // 6
    model, slow = pair("error", uneven(N, 2), dummies(labels), absorb=labels)
    b, _, _, e, _ = slow.state(model.lam)
    volumes = [np.linalg.slogdet(f.T @ f)[1] for f in (b @ slow.effects, slow.effects)]
    expected = np.linalg.slogdet(b)[1] - (volumes[0] - volumes[1]) / 2
    expected -= slow.rows / 2 * np.log(2 * np.pi * np.e * (e @ e) / slow.rows)
    assert abs(model.logll - expected) < 1e-6


def stated_errors(model):
    (text,) = (note for note in model._result.notes if "probes" in note)
    return [float(figure) for figure in re.findall(r"\d+\.\d+", text)]


@pytest.mark.slow
@pytest.mark.parametrize("rho", [[0.3, 0.2], [0.6, 0.3], [-0.5, 0.2]])
def test_a_large_map_is_near_the_exact_determinants(rho):
    w = neighbours(12_000, 2)
    y, x = arrays(simulate.sarar(w, rho, beta=[1, 0.3]))
    model, exact = (sh.ML_Lag_HigherOrder(y, x, w, method=m) for m in ("auto", "LU"))
    assert np.abs((model.betas - exact.betas).ravel() / exact.std_err).max() < 0.02
    assert 0 < abs(model.logll - exact.logll) < 0.1
    assert stated_errors(model)[0] < 0.02 and stated_errors(model)[1] < 0.03
    assert "log-likelihood" not in " ".join(exact._result.notes)


@pytest.mark.parametrize("robust", [None, "white"])
@pytest.mark.parametrize("areas", [False, True])
@pytest.mark.slow
def test_probes_are_near_the_exact_traces(monkeypatch, areas, robust):
    near, far = neighbours(2400, 2)
    y, x = arrays(simulate.sarar(near, 0.5, 0.3, w_error=far, beta=[1, 0.3]))
    order = sparse.csgraph.reverse_cuthill_mckee(near + near.T, True)
    absorb = np.argsort(order) // 12 if areas else None
    options = {"w_error": far, "absorb": absorb, "robust": robust}
    with monkeypatch.context() as patch:
        patch.setattr(centring, "is_affordable", lambda *_: False)
        model = sh.ML_Combo_HigherOrder(y, x, near, **options)
    monkeypatch.setattr(determinants.traces, "EXACT_UP_TO", 2400)
    exact = sh.ML_Combo_HigherOrder(y, x, near, **options)
    assert not any("probes" in note for note in exact._result.notes)
    shift, logll, percent = stated_errors(model)
    assert np.abs((model.betas - exact.betas).ravel() / exact.std_err).max() < 4 * shift < 0.2
    assert abs(model.logll - exact.logll) < 4 * logll
    assert np.abs(model.std_err / exact.std_err - 1).max() < 0.04 * percent < 0.02


def test_a_large_dense_matrix_is_exact():
    w = trade_shares(2100, 0.3)
    y, x = arrays(simulate.sarar(w, 0.5))
    model = sh.ML_Lag_HigherOrder(y, x, w)
    e, rho = model.u.ravel(), model.rho[0]
    expected = np.linalg.slogdet(np.eye(2100) - rho * w)[1] - 1050 * np.log(
        2 * np.pi * np.e * e.var()
    )
    assert abs(model.logll - expected) < 1e-6


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_and_origins_do_not_matter(scale):
    w = neighbours(200, 2)
    y, x = arrays(simulate.sarar(w, [0.3, 0.2], [0.2, 0.2], beta=[1, 2, 2]))
    plain = sh.ML_Combo_HigherOrder(y, x, w)
    other = sh.ML_Combo_HigherOrder((y + 1e5) * scale, (x - 1e4) / scale, [w[0] * scale, w[1]])
    factors = np.array([scale, 1, scale, 1])
    close(other.betas[3:, 0] * factors, plain.betas[3:], 1e-5)
    close(other.std_err[3:] * factors, plain.std_err[3:], 1e-5)
    close(other.logll + 200 * np.log(scale), plain.logll)


@allow_doubts
@pytest.mark.parametrize("seed", range(12))
def test_the_higher_of_two_maxima_is_found(seed):
    w = counties(150)
    y, x = arrays(simulate.sarar(w, 0.7, -0.3, beta=[1, 0.15], seed=seed))
    roots, grid = np.linalg.eigvals(dense(w)).real, np.linspace(-0.98, 0.98, 50)
    slow, best = np.c_[np.ones(150), x], -np.inf
    for rho, lam in ((a, b) for a in grid for b in grid):
        left = y - rho * (w @ y)
        squares = np.linalg.lstsq(slow - lam * (w @ slow), left - lam * (w @ left))[1][0]
        value = np.log((1 - rho * roots) * (1 - lam * roots)).sum()
        best = max(best, value - 75 * np.log(2 * np.pi * np.e * squares / 150))
    assert best - 1e-9 <= sh.ML_Combo_HigherOrder(y, x, w).logll < best + 0.5


def test_rho_or_lambda_warns_and_its_remedies_work():
    near, far = counties(300), neighbours(300)[0]
    weak = simulate.sarar(near, 0.6, -0.2, beta=[1, 0.02])
    with pytest.warns(sh.SpregHigherWarning, match="can hardly be told apart"):
        sh.ML_Combo_HigherOrder(weak.y, weak.x, near)
    with pytest.raises(sh.EstimationError, match="cannot be told apart"):
        sh.ML_Combo_HigherOrder(weak.y, None, near)
    assert not sh.ML_Combo_HigherOrder(weak.y, weak.x, near, w_error=far).warning
    assert not sh.ML_Lag_HigherOrder(weak.y, None, near).warning


def test_a_maximum_near_the_edge_is_reached_and_one_beyond_it_is_not():
    w = counties(300)
    y, x = arrays(simulate.sarar(w, 0.997))
    with pytest.warns(sh.SpregHigherWarning, match="boundary"):
        model = sh.ML_Lag_HigherOrder(y, x, w)
    slow = Dense(y, np.c_[np.ones(300), x], [dense(w)])
    assert 0.99 < model.rho[0] < 0.9999 and abs(slow.score(model.rho)[0]) < 1e-5
    noise = np.random.default_rng(0).normal(size=300)
    beyond = np.linalg.solve(np.eye(300) + 1.4 * dense(w), x.sum(axis=1) + noise)
    with pytest.warns(sh.SpregHigherWarning, match="boundary"):
        assert -1 < sh.ML_Lag_HigherOrder(beyond, x, w).rho[0] < -0.99
    with pytest.raises(sh.EstimationError, match="boundary"):
        sh.ML_Lag_HigherOrder(beyond, x, w, hard_bound=True)


def test_a_search_that_fails_says_so(monkeypatch):
    w = neighbours(200, 2)
    y, x = arrays(simulate.sarar(w, [0.4, 0.3]))
    monkeypatch.setattr(search, "_MOST_STEPS", 1)
    with pytest.raises(sh.EstimationError, match="did not settle"):
        sh.ML_Lag_HigherOrder(y, x, w, epsilon=1e-12)
    with pytest.raises(sh.EstimationError, match="no root"):
        sh.ML_Lag_HigherOrder(y, x, w, absorb=np.arange(200) // 10)


def test_a_perfect_fit_is_refused():
    (w,) = neighbours(100)
    x = np.random.default_rng(0).normal(size=(100, 2))
    with pytest.raises(sh.EstimationError, match="fit y exactly"):
        sh.ML_Error_HigherOrder(x @ [1, 2], x, w)


def test_unequal_variances_warn_and_white_removes_the_bias():
    n, rng = 30_000, np.random.default_rng(0)
    sizes = np.tile([2, 18], n // 20)
    links = sparse.block_diag([1 - np.eye(size) for size in sizes], format="csr")
    w, x = sh.weights.normalize(sparse.csr_array(links)), rng.normal(size=n)
    e = rng.normal(size=n) * np.sqrt(np.repeat(sizes - 1, sizes))
    y = spsolve(sparse.csc_array(sparse.eye_array(n) - 0.5 * w), 1 + x + e)
    with pytest.warns(sh.SpregHigherWarning, match='move an estimate.*robust="white"'):
        plain = sh.ML_Lag_HigherOrder(y, x, w)
    robust = sh.ML_Lag_HigherOrder(y, x, w, robust="white")
    assert abs(plain.rho[0] - 0.5) > 4 * plain.std_err[-1]
    assert abs(robust.rho[0] - 0.5) < 2.5 * robust.std_err[-1]
    assert robust.logll == plain.logll


def test_the_names_of_spregs_methods_all_give_exact_results():
    (w,) = neighbours(2500)
    y, x = arrays(simulate.sarar(w, lam=0.5))
    first, *others = (sh.ML_Error_HigherOrder(y, x, w, method=m) for m in ("full", "ord", "LU"))
    assert "probes" not in first.summary and others[-1].method == "LU"
    for other in others:
        same_model(other, first, 1e-12)
    with pytest.raises(sh.InputError, match="method must be one of"):
        sh.ML_Error_HigherOrder(y, x, w, method="MC")


def test_nearly_equal_matrices_give_the_same_model_in_other_parameters():
    near, far = neighbours(300, 2)
    y, x = arrays(simulate.sarar([near, far], [0.3, 0.2]))
    plain, mixed = (sh.ML_Lag_HigherOrder(y, x, [near, w]) for w in (far, 0.99 * near + 0.01 * far))
    close(mixed.rho @ [[1, 0], [0.99, 0.01]], plain.rho, 1e-5)
    close(mixed.std_err[-1] / 100, plain.std_err[-1], 1e-5)
    assert abs(mixed.logll - plain.logll) < 1e-8


def test_a_huge_origin_keeps_the_standard_errors():
    (w,) = neighbours(200)
    y, x = arrays(simulate.sarar(w, 0.4))
    close(
        sh.ML_Lag_HigherOrder(y + 1e8, x, w).std_err[1:],
        sh.ML_Lag_HigherOrder(y, x, w).std_err[1:],
        1e-5,
    )


def test_along_a_ridge_the_intervals_reach_what_the_likelihood_ratio_accepts():
    w = counties(300)
    y, x = arrays(simulate.sarar(w, 0.6, -0.2, beta=[1, 0.05]))
    with pytest.warns(sh.SpregHigherWarning, match="can hardly be told apart"):
        model = sh.ML_Combo_HigherOrder(y, x, w)
    slow = Dense(y, np.c_[np.ones(300), x], [dense(w)], [dense(w)])
    (lower, upper) = model.conf_int().iloc[-2]
    mirror = model.betas[:-3:-1, 0]
    assert slow.logll(mirror) > model.logll - 1.92 and lower < mirror[0] + 0.05 < upper + 0.1
    assert model.std_err[-2] > 1.5 * np.sqrt(slow.covariance(model.betas[-2:, 0])[-2, -2])
    assert "widened" in model.summary
