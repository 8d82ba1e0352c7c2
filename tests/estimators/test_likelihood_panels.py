"""The likelihood of panels, against spreg and a dense version."""

import libpysal
import numpy as np
import pandas as pd
import pytest
import spreg
from dense_likelihood import Dense, dummies, random_effects
from helpers import allow_doubts, arrays, close, same_fit
from maps import counties, neighbours, uneven
from scipy import linalg, optimize

import spreg_higher as sh
from spreg_higher import simulate
from spreg_higher.estimators.likelihood import centring, grid_centring
from spreg_higher.operators.matrices import dense

N, T = 22, 7
W = list(map(dense, uneven(N, 2)))
pytestmark = allow_doubts  # algebra holds in samples that are too small for their assumptions


def drawn(phi=0.0, factors=0, periods=T):
    """Return a long frame, period after period."""
    rng, y, rows = np.random.default_rng(1), np.zeros(N), []
    spread = np.linalg.inv(np.eye(N) - 0.2 * W[0] - 0.15 * W[1])
    mu, loadings = rng.normal(size=N), rng.normal(size=(N, factors))
    for t in range(periods):
        common = 3 * loadings @ rng.normal(size=factors)
        x = rng.normal(size=(N, 2)) + 0.2 * common[:, None]
        e = rng.normal(size=N) * np.linspace(0.5, 1.3, N)
        y = spread @ (phi * y + x @ [2, -1.5] + common + spread @ (mu + e))
        rows.append(pd.DataFrame({"y": y, "a": x[:, 0], "b": x[:, 1], "i": range(N), "t": t}))
    return pd.concat(rows, ignore_index=True).assign(zone=lambda d: (d.i // 4 + d.t) % 5)


def with_gaps(data):
    return data.drop([3, 9, 30, 31, 75, 100, 140, 153])


def on_rows(data, matrices=W):
    """Return each matrix among the rows of each period. Unequal rows are not scaled again."""
    same = np.equal.outer(data.t.to_numpy(), data.t.to_numpy())
    return [matrix[np.ix_(data.i, data.i)] * same for matrix in matrices]


def effects_of(data, options):
    columns, units = [np.zeros((len(data), 0))], dummies(data.i)
    if options.get("effects", "fixed") == "fixed":
        columns.append(units)
    if options.get("time_effects"):
        periods = dummies(data.t)
        columns.append(periods if len(columns) > 1 else periods[:, 1:] - periods[:, :-1])
    if options.get("unit_trends"):
        columns.append(units * data.t.to_numpy()[:, None])
    if options.get("absorb"):
        columns.append(dummies(data.zone))
    if options.get("factors") == "averages":
        means = data.groupby("t")[["y", "a", "b"]].transform("mean")
        columns += [dummies(data.t), *(units * means[[name]].to_numpy() for name in means)]
    return np.hstack(columns)


def static(data, **options):
    options = {"effects": "fixed", "w": W, "w_lag": W, "unbalanced": True} | options
    return sh.ML_Panel_HigherOrder.from_formula("y ~ a + b", data, unit="i", time="t", **options)


def dynamic(data, **options):
    options = {"unit": "i", "time": "t", "unbalanced": True} | options
    return sh.ML_Panel_Dynamic.from_formula("y ~ a + b", data, W, **options)


def slow_static(data, options):
    x = data[["a", "b"]].to_numpy()
    if options.get("effects") == "none" and not options.get("absorb"):
        x = np.c_[np.ones(len(x)), x]
    return Dense(data.y.to_numpy(), x, on_rows(data), on_rows(data), effects_of(data, options))


EFFECTS = [
    {},
    {"time_effects": True},
    {"unit_trends": True, "time_effects": True},
    {"absorb": "zone"},
    {"effects": "none"},
    {"effects": "none", "time_effects": True},
    {"effects": "none", "absorb": "zone"},
    {"factors": "averages"},
]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("options", EFFECTS, ids=str)
def test_fixed_effects_equal_the_dense_adjusted_score(options, gaps):
    data = drawn(periods=11 if "factors" in options else T)
    data = with_gaps(data) if gaps else data
    slow = slow_static(data, options)
    theta = slow.root()
    same_fit(static(data, **options), slow.estimates(theta), slow.covariance(theta))


@pytest.mark.parametrize("gaps", [False, True])
def test_without_lee_and_yu_the_effects_are_dummies(gaps):
    data = with_gaps(drawn()) if gaps else drawn()
    effects = linalg.orth(effects_of(data, {"time_effects": True}))
    slow = Dense(data.y.to_numpy(), np.c_[effects, data[["a", "b"]]], on_rows(data), on_rows(data))
    theta, model = slow.root(), static(data, time_effects=True, lee_yu=False)
    same_fit(model, slow.estimates(theta)[-6:], slow.covariance(theta)[-6:, -6:])
    assert abs(model.logll - slow.logll(theta)) < 1e-7


def test_two_way_effects_have_the_likelihood_of_lee_and_yus_transformation():
    data, w = drawn(), list(map(dense, neighbours(N, 2)))
    model = static(data, w=w, w_lag=w, time_effects=True)
    over_time, over_units = (linalg.null_space(np.ones((1, n))) for n in (T, N))
    basis = np.kron(over_time, over_units)
    matrices = [basis.T @ matrix @ basis for matrix in on_rows(data, w)]
    slow = Dense(basis.T @ data.y, basis.T @ data[["a", "b"]].to_numpy(), matrices, matrices)
    theta = slow.root()
    same_fit(model, slow.estimates(theta), slow.covariance(theta))
    assert abs(model.logll - slow.logll(theta)) < 1e-6


@pytest.mark.parametrize("robust", ["white", "cluster"])
def test_robust_fits_equal_the_dense_version(robust):
    data, n = drawn(), N * T
    slow = slow_static(data, {})
    theta = slow.root(robust=True)
    factors = {
        "white": lambda k: n / (n - N - k),
        "cluster": lambda k: N / (N - 1) * (n - 1) / (n - k - 1),
    }
    clusters = data.i if robust == "cluster" else np.arange(n)
    covariance = slow.robust_covariance(theta, clusters, factors[robust])
    same_fit(static(data, robust=robust), slow.estimates(theta), covariance)


@pytest.mark.parametrize("options", [{"time_effects": True}, {"unit_trends": True}], ids=str)
@pytest.mark.parametrize("gaps", [False, True])
def test_robust_fits_with_more_effects_are_near_the_dense_version(options, gaps):
    """Only a unit's own effects are unmixed exactly; the rest is of order one over N."""
    data = with_gaps(drawn()) if gaps else drawn()
    model, theta = static(data, robust="cluster", **options), slow_static(data, options).root(True)
    assert np.abs((model.betas[2:, 0] - theta) / model.std_err[2:]).max() < 0.1


@pytest.mark.parametrize("gaps", [False, True])
def test_random_effects_equal_the_dense_likelihood(gaps):
    data = with_gaps(drawn()) if gaps else drawn()
    x = np.c_[np.ones(len(data)), data[["a", "b"]]]
    expected, logll, covariance = random_effects(
        data.y.to_numpy(), x, on_rows(data), on_rows(data), data.i
    )
    model = static(data, effects="random")
    same_fit(model, expected, covariance)
    assert abs(model.logll - logll) < 1e-7 and model.name_z[-2:] == ["sigma2_v", "sigma2_mu"]


@pytest.mark.parametrize("gaps", [False, True])
def test_random_and_time_effects_equal_dummies(gaps):
    data = with_gaps(drawn()) if gaps else drawn()
    x = np.c_[dummies(data.t), data[["a", "b"]]]
    expected, logll, covariance = random_effects(data.y.to_numpy(), x, [], on_rows(data), data.i)
    model = static(data, w_lag=None, effects="random", time_effects=True, lee_yu=False)
    close(model.betas[1:], expected[T:], 1e-5)
    close(model.vm[1:, 1:], covariance[T:, T:], 1e-4)
    assert abs(model.logll - logll) < 1e-7


def test_random_effects_of_no_variance_give_the_pooled_fit():
    data = drawn()
    data = data.assign(
        y=data.y - data.groupby("i").y.transform("mean"),
        a=data.a - data.groupby("i").a.transform("mean"),
    )
    data = data.assign(b=data.b - data.groupby("i").b.transform("mean"))
    model, pooled = (static(data, effects=effects) for effects in ("random", "none"))
    assert "sigma2_mu is on its boundary" in model.warning
    close(model.betas[:-2], pooled.betas, 1e-5)
    close(model.logll, pooled.logll)


def slow_dynamic(data, options):
    """Rows without their lags have a dummy each, and so are in the model only as neighbours."""
    i = data.i.to_numpy()
    t = data.t.to_numpy()
    y = data.y.to_numpy()
    count = options.get("time_lags", 1)
    shifts = [1.0 * np.equal.outer(i, i) * np.equal.outer(t, t + p + 1) for p in range(count)]
    lags = on_rows(data)
    pasts = shifts + [shifts[0] @ w for w in lags] * options.get("space_time", True)
    z, kept = np.column_stack([m @ y for m in pasts + lags]), t >= count
    is_alone = ~np.all([shift.any(axis=1) for shift in shifts], axis=0)[kept]
    effects = np.c_[effects_of(data[kept], options), np.eye(kept.sum())[:, is_alone]]
    lags, pasts = ([m[np.ix_(kept, kept)] for m in own] for own in (lags, pasts))
    errors = lags[1:] * ("w_error" in options)
    return Dense(y[kept], data[["a", "b"]].to_numpy()[kept], lags, errors, effects, pasts, z[kept])


DYNAMIC = [
    {},
    {"w_error": W[1], "time_effects": True},
    {"time_lags": 2, "space_time": False},
    {"unit_trends": True, "w_error": W[1]},
]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("options", DYNAMIC, ids=lambda options: " ".join(options))
def test_dynamic_panels_equal_the_dense_adjusted_score(options, gaps):
    data = with_gaps(drawn(0.4, periods=9)) if gaps else drawn(0.4, periods=9)
    slow = slow_dynamic(data, options)
    theta = slow.root()
    same_fit(dynamic(data, **options), slow.estimates(theta), slow.covariance(theta))


def test_a_robust_dynamic_panel_equals_the_dense_version():
    data, options, n = drawn(0.4), {"w_error": W[1]}, N * (T - 1)
    slow = slow_dynamic(data, options)
    theta = slow.root(robust=True)
    covariance = slow.robust_covariance(
        theta, data.i[N:], lambda k: N / (N - 1) * (n - 1) / (n - k - 1)
    )
    same_fit(dynamic(data, robust="cluster", **options), slow.estimates(theta), covariance)


def test_the_dynamic_likelihood_is_highest_at_the_estimate():
    """With one matrix the adjusted score has an integral, which the dense score gives too."""
    data, w = drawn(0.4), dense(counties(N))
    model = sh.ML_Panel_Dynamic.from_formula("y ~ a + b", data, w, unit="i", time="t")
    (phi, eta, rho), roots, periods = model.betas[2:, 0], np.linalg.eigvals(w), T - 1
    own = (phi + eta * roots) / (1 - rho * roots)
    adjustment = sum((periods - h) / periods / h * own**h for h in range(1, periods)).sum().real
    expected = (periods - 1) * np.log(1 - rho * roots).sum().real + adjustment
    expected -= N * (periods - 1) / 2 * np.log(2 * np.pi * np.e * model.sig2)
    assert abs(model.logll - expected) < 1e-6


@pytest.mark.parametrize("phi", [0.0, 0.4])
def test_factors_equal_the_dense_score_at_their_own_singular_vectors(phi):
    data, options = drawn(phi, factors=2, periods=12), {"time_effects": True}
    if phi:
        options |= {"w_error": W[1]}
    model = (dynamic if phi else static)(data, factors=2, **options)
    slow = (slow_dynamic if phi else slow_static)(data, options)
    estimates, periods = model.betas.ravel(), slow.n // N
    b, q, *_ = slow.state(estimates[2:])
    rest = q @ b @ (slow.y - np.c_[slow.x, slow.z] @ estimates[: model.k])
    over_time, _, over_units = np.linalg.svd(rest.reshape(periods, N))
    found = np.kron(over_time[:, :2], np.eye(N)), np.kron(np.eye(periods), over_units[:2].T)
    effects = np.c_[slow.effects, np.linalg.solve(b, np.hstack(found))]
    slow.effects, slow.rows = effects, slow.n - np.linalg.matrix_rank(effects, 1e-8)
    assert np.abs(slow.score(estimates[2:])).max() < 1e-7
    same_fit(model, slow.estimates(estimates[2:]), slow.covariance(estimates[2:]))
    assert model.df_resid == slow.rows - model.k
    close(model.factors.T @ model.factors / periods, np.eye(2))
    levels = model.fixed_effects()
    common = (model.factors.to_numpy() @ model.loadings.to_numpy().T).ravel()
    common += np.add.outer(levels["t"].to_numpy(), levels["i"].to_numpy()).ravel()
    close(model.predy.ravel(), np.c_[slow.x, slow.z] @ estimates[: model.k] + common)


def test_factors_without_spatial_terms_minimise_the_squares():
    data = drawn(factors=2, periods=12)
    model = static(data, w=[], w_lag=None, effects="none", factors=2, constant=False)

    def squares(beta):
        grid = (data.y - data[["a", "b"]] @ beta).to_numpy().reshape(-1, N)
        return np.sum(linalg.svdvals(grid)[2:] ** 2)

    close(model.betas, optimize.minimize(squares, [1, -1], jac="3-point", tol=1e-10).x, 1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["Lag", "Error"])
def test_one_matrix_equals_spreg(kind):
    (w,) = neighbours(60)
    y, x = arrays(simulate.panel(w, 5, 0.4))
    theirs = getattr(spreg, f"Panel_FE_{kind}")(y[:, None], x, libpysal.weights.W.from_sparse(w))
    matrices = {"w": [], "w_lag": w} if kind == "Lag" else {"w": w}
    ours = sh.ML_Panel_HigherOrder(y, x, effects="fixed", lee_yu=False, **matrices)
    close(ours.betas, theirs.betas, 1e-5)
    close(ours.std_err, theirs.std_err, 1e-5)


@pytest.mark.parametrize("robust", [None, "cluster"])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.slow
def test_probes_of_a_dynamic_panel_are_near_the_exact_traces(monkeypatch, gaps, robust):
    w = neighbours(400, 2)
    d = simulate.dynamic(w, 6, 0.4, rho=[0.2, 0.1], eta=[0.1, 0.05])
    time, unit = np.divmod(np.arange(2400), 400)
    kept = np.random.default_rng(0).uniform(size=2400) >= 0.05 * gaps
    y, x = (values[kept] for values in arrays(d))
    options = {"unit": unit[kept], "time": time[kept], "unbalanced": True, "robust": robust}
    exact = sh.ML_Panel_Dynamic(y, x, w, time_effects=True, method="LU", **options)
    for module in (centring, grid_centring):
        monkeypatch.setattr(module, "is_affordable", lambda *_: False)
    model = sh.ML_Panel_Dynamic(y, x, w, time_effects=True, **options)
    assert 0 < np.abs((model.betas - exact.betas).ravel() / exact.std_err).max() < 0.05
    assert abs(model.logll - exact.logll) < 4 * model._result.solution.logll_error
