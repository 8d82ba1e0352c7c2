"""Data or weights that break an estimator's assumptions warn, and each remedy works."""

import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, bands, close, points
from maps import counties, neighbours, trade_shares
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spreg_higher as sh
from spreg_higher import InputError, SpregHigherWarning, simulate

KEYS = {"unit": "i", "time": "t"}


def covers(model, name, truth):
    row = model.tidy().loc[name]
    return abs(row.estimate - truth) < 3 * row.std_err


def solve(w, coefficient, values):
    return spsolve(sparse.csc_array(sparse.eye_array(w.shape[0]) - coefficient * w), values)


def long_frame(**grids):
    periods, units = next(iter(grids.values())).shape
    cells = {"i": np.tile(range(units), periods), "t": np.repeat(range(periods), units)}
    return pd.DataFrame({name: grid.ravel() for name, grid in grids.items()} | cells)


def test_a_rejected_model_warns_shows_j_and_is_cured_by_lags_of_x():
    rng, (w,) = np.random.default_rng(0), neighbours(1500)
    x = pd.DataFrame({"a": solve(w, 0.7, rng.normal(size=1500)), "b": rng.normal(size=1500)})
    y = solve(w, 0.7, 0.15 * x.a + x.b - 0.9 * (w @ x.b) + rng.normal(size=1500))
    with pytest.warns(SpregHigherWarning) as caught:
        wrong = sh.GM_Combo_Best(y, x, w)
    assert any("lacks lags of x (slx_lags=1)" in str(own.message) for own in caught)
    right = sh.GM_Lag_Best(y, x, w, slx_lags=1)
    assert covers(right, right.name_z[-1], 0.7)
    for what in ("coefficients", "impacts"):
        table = sh.etable([right, wrong], what=what)
        assert "J test" in table and "†" in table and "J test" not in sh.etable(right, what=what)
    assert "†" not in sh.etable(wrong, mark_warnings=False)


def test_shocks_shared_in_districts_warn_and_absorbing_them_cures_lambda():
    rng, (w,) = np.random.default_rng(0), bands(2000, [5])
    district = (12 * points(2000)).astype(int) @ [12, 1]
    data = pd.DataFrame({"x": rng.normal(size=2000), "district": district})
    data["y"] = data.x + rng.normal(size=2000) + 0.7 * rng.normal(size=144)[district]
    options = {"data": data, "w": w, "cluster": "district"}
    with pytest.warns(SpregHigherWarning) as caught:
        wrong = sh.GM_Error_HigherOrder.from_formula("y ~ x", **options)
    assert any("clusters of 'district'" in str(own.message) for own in caught)
    assert "Absorb an effect" in wrong.warning and not covers(wrong, "lambda", 0)
    assert covers(sh.GM_Error_HigherOrder.from_formula("y ~ x | district", **options), "lambda", 0)


def test_a_true_error_process_is_not_taken_for_shared_shocks():
    (w,), district = bands(2000, [5]), (12 * points(2000)).astype(int) @ [12, 1]
    draws = [simulate.sarar(w, lam=0.6, seed=seed) for seed in range(10)]
    assert not any(sh.GM_Error_HigherOrder(d.y, d.x, w, cluster=district).warning for d in draws)


def test_a_hub_warns_and_both_remedies_work():
    (local,) = neighbours(300)
    links = 1.0 * (local.toarray() > 0)
    links[1:, 0] = 1
    hub = sparse.csr_array(links / links.sum(axis=1, keepdims=True))
    d = simulate.sarar(hub, lam=0.5)
    with pytest.warns(SpregHigherWarning, match="A few units dominate.*unit 0 has"):
        sh.GM_Error_HigherOrder(d.y, d.x, hub)
    links[:, 0] = 0
    assert not sh.GM_Error_HigherOrder(d.y, d.x, sh.weights.normalize(links)).warning
    d = simulate.panel(hub, 20, 0.5)
    assert covers(sh.GM_Panel_HigherOrder(d.y, d.x, hub), "lambda", 0.5)


def test_lambda_and_theta_on_trade_shares_warn_and_lambda_alone_does_not():
    w, groups = trade_shares(120), np.arange(120) % 40
    d = simulate.panel(w, 10, 0.5, theta=0.2, groups=groups)
    with pytest.warns(SpregHigherWarning) as caught:
        sh.GM_Hierarchical_ARMA(d.y, d.x, w, groups)
    assert any("hardly tell lambda from theta" in str(own.message) for own in caught)
    assert not sh.GM_Hierarchical_ARMA(d.y, d.x, w, groups, w_ma=[]).warning


def sharing_shocks(lam, seed, units=100, periods=30):
    """A dynamic panel with no lag of y."""
    rng, w = np.random.default_rng(seed), counties(units)
    (x, y), level = np.zeros((2, periods + 30, units)), rng.normal(size=units)
    for t in range(1, periods + 30):
        x[t] = 0.8 * x[t - 1] + 0.6 * rng.normal(size=units)
        y[t] = 0.6 * y[t - 1] + 0.5 * x[t] + level + solve(w, lam, 0.5 * rng.normal(size=units))
    return {"data": long_frame(y=y[30:], x=x[30:]), "w": w, **KEYS}


def test_spatial_errors_in_a_dynamic_panel_warn_and_lags_of_x_cure_the_spillover():
    given = sharing_shocks(0.5, 0)
    with pytest.warns(SpregHigherWarning) as caught:
        wrong = sh.GM_Panel_Dynamic.from_formula("y ~ x", **given)
    assert any("Neighbours seem to share shocks" in str(own.message) for own in caught)
    assert sh.moran_test(wrong).pvalue < 0.001 and wrong.impacts().indirect_p["x"] < 0.001
    assert sh.moran_test(wrong, given["w"]) == sh.moran_test(wrong)
    with pytest.raises(InputError, match="the model's own matrices"):
        sh.moran_test(wrong, neighbours(100)[0])
    right = sh.GM_Panel_Dynamic.from_formula("y ~ x", slx_lags=1, **given)
    assert right.impacts().indirect_p["x"] > 0.01


@allow_doubts
@pytest.mark.slow
def test_the_dynamic_moran_test_keeps_its_size():
    w = counties(100)
    draws = (simulate.dynamic(w, 8, 0.4, rho=0.4, burn_in=10, seed=seed) for seed in range(100))
    statistics = [sh.moran_test(sh.GM_Panel_Dynamic(d.y, d.x, w)).stat for d in draws]
    assert 0.6 < np.mean(statistics) < 1.45  # chi2(1), within three standard errors


def test_a_growth_regression_warns_and_the_dynamic_class_gives_its_slope():
    (w,) = neighbours(400)
    d = simulate.dynamic(w, 6, phi=0.6, rho=0, eta=0)
    data = d.x.assign(y=d.y, i=np.tile(range(400), 6), t=np.repeat(range(6), 400))
    options = {"data": data, "w": w, **KEYS}
    with pytest.warns(SpregHigherWarning, match="y is the change in.*Nickell.*GM_Panel_Dynamic"):
        wrong = sh.GM_Panel_HigherOrder.from_formula(
            "I(y - lag(y)) ~ lag(y) + x1 + x2", effects="fixed", robust="cluster", **options
        )
    assert not covers(wrong, "lag(y)", -0.4)
    assert covers(sh.GM_Panel_Dynamic.from_formula("y ~ x1 + x2", **options), "L1_y", 0.6)


@allow_doubts
def test_longer_growth_and_dummies_for_the_units_warn_too():
    (w,) = neighbours(30)
    d = simulate.dynamic(w, 20, phi=0.6, rho=0, eta=0)
    data = d.x.assign(y=d.y, i=np.tile(range(30), 20), t=np.repeat(range(20), 30))
    growth = "I(y - lag(y, 5)) ~ lag(y, 5) + x1"
    assert "Nickell" in sh.GM_Panel_HigherOrder.from_formula(growth, data, w, **KEYS).warning
    pooled = sh.GM_Panel_Pooled.from_formula("y ~ lag(y) + C(i)", data, w, **KEYS)
    assert "Nickell" in pooled.warning


def test_a_regressor_that_responds_to_earlier_shocks_takes_its_own_past_as_instrument():
    rng, units = np.random.default_rng(0), 1500
    (x, y), (z, e) = np.zeros((2, 37, units)), rng.normal(size=(2, 37, units))
    level = rng.normal(size=units)
    for t in range(1, 37):
        x[t] = 0.7 * x[t - 1] + 0.5 * e[t - 1] + 0.5 * rng.normal(size=units)
        y[t] = 0.5 * y[t - 1] + x[t] + z[t] + level + e[t]
    options = {"data": long_frame(y=y[30:], x=x[30:], z=z[30:]), "w": counties(units), **KEYS}
    with pytest.warns(SpregHigherWarning, match=r"J test rejects.*\[x ~ lag\(x\)\]"):
        assert not covers(sh.GM_Panel_Dynamic.from_formula("y ~ z + x", **options), "x", 1)
    right = sh.GM_Panel_Dynamic.from_formula("y ~ z + [x ~ lag(x)]", **options)
    assert covers(right, "x", 1) and covers(right, "L1_y", 0.5)
    close(right.impacts(horizon="long").direct["x"], 2, 0.1)
    with pytest.warns(SpregHigherWarning, match="also takes its spatial lag out"):
        sh.GM_Panel_Dynamic.from_formula("y ~ z + x", slx_lags=1, **options)
    durbin = sh.GM_Panel_Dynamic.from_formula("y ~ z + [x ~ lag(x)]", slx_lags=1, **options)
    assert "W_x" not in durbin.params and "lags only the exogenous" in durbin.summary
    with pytest.warns(SpregHigherWarning, match="is the past of 'x'.*GM_Panel_Dynamic"):
        sh.GM_Panel_HigherOrder.from_formula(
            "y ~ z + [x ~ lag(x)]", effects="fixed", robust="cluster", **options | {"w": []}
        )


@pytest.mark.parametrize("seed", range(3))
def test_trends_for_each_unit_raise_no_alarm(seed):
    rng, (w,) = np.random.default_rng(seed), neighbours(60)
    data = long_frame(x=rng.normal(size=(8, 60)))
    data["y"] = data.x + rng.normal(size=60)[data.i] * data.t + rng.normal(size=480)
    options = {"w": [], "w_lag": w, "w_lags": 1, "effects": "fixed", **KEYS}
    assert not sh.GM_Panel_HigherOrder.from_formula("y ~ x + C(i):t", data, **options).warning


def persistent(rng, periods=30, units=48):
    values = rng.normal(size=(periods + 30, units))
    for t in range(1, periods + 30):
        values[t] += 0.9 * values[t - 1]
    return values[30:]


@pytest.mark.slow
def test_lm_and_moran_tests_allow_for_the_clusters():
    rng, w, rows = np.random.default_rng(0), sparse.kron(np.eye(30), counties(48)).tocsr(), []
    w.eliminate_zeros()
    for _ in range(60):
        data = long_frame(x=persistent(rng), y=persistent(rng))
        model = sh.OLS_HigherOrder.from_formula("y ~ x | i + t", data, w=w, cluster="i")
        rows.append(model.lm_tests().pvalue["W"].to_dict() | {"moran": sh.moran_test(model).pvalue})
    assert ((pd.DataFrame(rows) < 0.05).mean() < 0.14).all()  # 40% if the clusters are ignored


def test_the_clustered_lm_test_follows_its_formula():
    (w,), cluster = neighbours(200), np.arange(200) % 50
    d = simulate.sarar(w, lam=0.3)
    model = sh.OLS_HigherOrder(d.y, d.x, w, cluster=cluster)
    loads = np.eye(50)[cluster] * model.u
    pairs = loads.T @ (w + w.T) @ loads
    pairs = pairs[np.triu_indices(50, 1)]
    close(model.lm_tests().stat["W", "error"], pairs.sum() ** 2 / (pairs @ pairs))


def test_links_that_stay_inside_the_clusters_cannot_be_tested():
    w, cluster = sparse.block_diag(40 * neighbours(10)).tocsr(), np.arange(400) // 10
    d = simulate.sarar(w, lam=0.4)
    model = sh.OLS_HigherOrder(d.y, d.x, w, cluster=cluster, spat_diag=True)
    with pytest.raises(InputError, match="Test a fit without cluster"):
        sh.moran_test(model)
    assert "links no two clusters" in " ".join(model.summary.split())
    assert sh.moran_test(sh.OLS_HigherOrder(d.y, d.x, w)).pvalue < 0.001
