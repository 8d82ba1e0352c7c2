"""The ML panels as a user meets them: choosing, testing, forecasting, and following the advice."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, close, labelled, names, same_model
from maps import counties, neighbours
from scipy.stats import chi2

import spreg_higher as sh
from spreg_higher.operators.matrices import dense

N = 80
W = counties(N)
KEYS = {"unit": "town", "time": "year"}


def drawn(
    periods=12,
    rho=0.3,
    lam=0.0,
    phi=(),
    factors=0,
    serial=0.0,
    tied=0.0,
    slope=1.0,
    seed=0,
    sizes=None,
    w=W,
):
    """``tied`` is how far x follows the unit effects, and ``sizes`` scales some years' shocks."""
    n, w = w.shape[0], dense(w)
    rng, eye = np.random.default_rng(seed), np.eye(n)
    loadings = np.linalg.solve(eye - 0.7 * w, rng.normal(size=(n, factors)))
    mu, e, past, rows = rng.normal(size=n), np.zeros(n), [np.zeros(n)] * 2, []
    x = np.zeros(n)
    for year in range(-20, periods):
        common = loadings @ rng.normal(size=factors)
        e = serial * e + rng.normal(size=n) * (sizes or {}).get(year, 1)
        x = serial * x + rng.normal(size=n) + common / 2 + tied * mu
        mean = slope * x + common + sum(c * y for c, y in zip(phi, past))
        y = np.linalg.solve(eye - rho * w, mean + np.linalg.solve(eye - lam * w, mu + e))
        past = [y, past[0]]
        rows.append(pd.DataFrame({"y": y, "x": x, "town": range(n), "year": 2000 + year}))
    return pd.concat(rows[20:], ignore_index=True)


def static(data, owner=sh.ML_Panel_HigherOrder, **options):
    options = {"w": [], "w_lag": W, "effects": "fixed"} | KEYS | options
    return owner.from_formula("y ~ x", data, **options)


def dynamic(data, owner=sh.ML_Panel_Dynamic, **options):
    return owner.from_formula("y ~ x", data, **{"w": W} | KEYS | options)


def covers(model, name, truth):
    return abs(model.params[name] - truth) < 3 * model.tidy().std_err[name]


@pytest.mark.parametrize("fit", [static, dynamic])
def test_the_warning_of_factors_leads_to_a_fit_that_finds_them(fit):
    data = drawn(20, factors=2, phi=[0.3] * (fit is dynamic))
    with pytest.warns(sh.SpregHigherWarning) as seen:
        plain = fit(data, time_effects=True)
    assert any('factors="auto"' in str(found.message) for found in seen)
    model = fit(data, time_effects=True, factors="auto")
    assert model.factors.shape[1] == 2 and "Common factors" in model.summary
    assert covers(model, "W_y", 0.3) and covers(model, "x", 1) and not covers(plain, "x", 1)
    same_model(model, fit(data, time_effects=True, factors=2))
    assert list(model.factors.index) == list(range(2000 + (fit is dynamic), 2020))
    again = pickle.loads(pickle.dumps(model))
    assert again.summary == model.summary and again.loadings.equals(model.loadings)
    with pytest.warns(sh.SpregHigherWarning) as seen:
        fit(data, time_effects=True, factors=1)
    assert any("larger number as factors" in str(found.message) for found in seen)


def test_loadings_follow_the_units_through_any_order_of_the_rows():
    data, ids = drawn(20, factors=2), names(N)
    model = static(data, factors=2)
    shuffled = data.assign(town=ids[data.town]).sample(frac=1, random_state=0)
    other = static(shuffled, factors=2, w_lag=labelled(W, ids))
    same_model(other, model)
    close(other.loadings.loc[ids], model.loadings)
    close(other.factors, model.factors)


def test_auto_finds_no_factors_where_there_are_none():
    model = static(drawn(), factors="auto")
    assert model.factors is None and model.loadings is None
    same_model(model, static(drawn()))


@pytest.mark.parametrize(
    ("options", "message", "remedy"),
    [
        ({"factors": 7}, "can bear 5 factors, and not 7. Pass factors=5 or fewer", {"factors": 5}),
        ({"factors": 1, "effects": "random"}, 'Pass effects="fixed"', {"effects": "fixed"}),
        (
            {"factors": 1, "effects": "none", "time_effects": True},
            "time effects alone",
            {"effects": "fixed"},
        ),
        ({"factors": 1, "absorb": "zone"}, 'pass factors="averages"', {"factors": "averages"}),
        ({"factors": 1, "effects": "none"}, "stand in for the constant", {"constant": False}),
        ({"lee_yu": False, "robust": "white"}, "Leave out lee_yu", {"lee_yu": True}),
        ({"lee_yu": False, "factors": 1}, "Leave out lee_yu", {"lee_yu": True}),
        ({"robust": "driscoll-kraay"}, "GM_Panel_HigherOrder", {"owner": sh.GM_Panel_HigherOrder}),
        ({"w": None, "w_lag": None}, r"pass w=\[\]", {"w": []}),
    ],
)
@allow_doubts
def test_a_pairing_that_is_not_offered_names_a_remedy_that_works(options, message, remedy):
    data = drawn().assign(zone=lambda d: (d.town + d.year) % 3)
    with pytest.raises(sh.InputError, match=message):
        static(data, **options)
    assert np.isfinite(static(data, **options | remedy).std_err).all()


def test_factors_need_a_balanced_panel_with_some_periods():
    with pytest.raises(sh.InputError, match="need a balanced panel"):
        static(drawn().drop(5), factors=1, unbalanced=True)
    with pytest.raises(sh.InputError, match="can bear 0 factors.*Leave out factors"):
        static(drawn(3), factors="auto")


def test_shared_shocks_lead_from_gmm_to_the_error_process():
    data = drawn(30, rho=0, lam=0.5, phi=[0.5], slope=0.6)
    with pytest.warns(sh.SpregHigherWarning) as seen:
        wrong = dynamic(data, sh.GM_Panel_Dynamic)
    assert any("ML_Panel_Dynamic with w_error" in str(found.message) for found in seen)
    model = dynamic(data, w_error=W)
    assert covers(model, "W_y", 0) and covers(model, "lambda", 0.5) and not covers(wrong, "W_y", 0)
    assert sh.lr_test(dynamic(data), model).pvalue < 0.001
    short = (dynamic(drawn(8, phi=[0.4]), space_time=has) for has in (False, True))
    assert "wald_test" in sh.lr_test(*short).note
    with pytest.raises(sh.InputError, match="error process too, and use lr_test"):
        sh.moran_test(model)


def test_weak_instruments_lead_to_the_likelihood():
    data = drawn(slope=0.05)
    with pytest.warns(sh.SpregHigherWarning) as seen:
        static(data, sh.GM_Panel_HigherOrder)
    assert any("fit ML_Panel_HigherOrder" in str(found.message) for found in seen)
    assert covers(static(data), "W_y", 0.3)


def test_serial_correlation_leads_to_clusters_or_another_lag():
    data = drawn(serial=0.8)
    with pytest.warns(sh.SpregHigherWarning, match='serially correlated.*robust="cluster"'):
        plain = static(data)
    assert static(data, robust="cluster").std_err[0] > 1.2 * plain.std_err[0]
    data = drawn(25, phi=[0.2, 0.45], rho=0.1)
    with pytest.warns(sh.SpregHigherWarning, match="Raise time_lags"):
        dynamic(data)
    model = dynamic(data, time_lags=2)
    assert covers(model, "L2_y", 0.45) and model.ar2_test.pvalue > 0.004


@allow_doubts
def test_a_score_without_a_root_is_an_error_whose_remedy_works():
    failed = 0
    for seed in range(8):
        data = drawn(4, rho=0.05, phi=[0.9], slope=0.1, seed=seed)
        try:
            dynamic(data)
        except sh.EstimationError as error:
            assert "no root" in str(error) and "GM_Panel_Dynamic" in str(error)
            assert np.isfinite(dynamic(data, sh.GM_Panel_Dynamic).betas).all()
            failed += 1
    assert failed


@pytest.mark.parametrize("robust", [None, "cluster"])
@allow_doubts
def test_hausman_tells_tied_effects_from_random_ones(robust):
    def test(data):
        return sh.hausman(*(static(data, effects=e, robust=robust) for e in ("fixed", "random")))

    assert test(drawn(4, tied=0.7)).pvalue < 0.001 < test(drawn(4)).pvalue
    with pytest.raises(sh.InputError, match="same class"):
        sh.hausman(static(drawn(4), sh.GM_Panel_HigherOrder), static(drawn(4), effects="random"))


def test_the_robust_hausman_test_is_that_of_the_units_means():
    data = drawn(4).assign(mean=lambda d: d.groupby("town").x.transform("mean"))
    options = {"w": [], "w_lag": W, "robust": "cluster"} | KEYS
    larger = sh.ML_Panel_HigherOrder.from_formula("y ~ x + mean", data, **options)
    fits = (static(data, effects=effects, robust="cluster") for effects in ("fixed", "random"))
    close(sh.hausman(*fits).stat, larger.wald_test("mean = 0").stat)


@pytest.mark.parametrize(
    "options",
    [
        {"effects": "fixed", "time_effects": True},
        {"effects": "random"},
        {"effects": "fixed", "factors": "averages"},
    ],
    ids=str,
)
def test_panels_are_ranked_by_the_fits_of_their_class(options):
    data = drawn(rho=0.5)
    table = sh.rank_models("y ~ x", data, W, criterion="schwarz", **KEYS, **options).set_index(
        "model"
    )
    assert len(table) == 7 and table.index[0] == "lag"
    lag, durbin = (static(data, slx_lags=count, **options) for count in (0, 1))
    close(table.aic["Durbin"], durbin.aic)
    close(table.p_lag["Durbin"], chi2.sf(2 * (durbin.logll - lag.logll), 1))
    same_model(table.fit["lag"](), lag)
    assert durbin.common_factor_test().pvalue < 0.001 and table.p_error["Durbin"] < 0.001


def test_likelihoods_of_different_kinds_are_not_compared():
    data = drawn()
    plain = static(data)
    for options in ({"lee_yu": False}, {"factors": 1}):
        other = static(data, slx_lags=1, **options)
        with pytest.raises(sh.InputError, match="different kinds"):
            sh.lr_test(plain, other)
        assert "cannot be compared" in " ".join(sh.etable([plain, other], stats="aic").split())
    assert "cannot" not in sh.etable([plain, static(data, slx_lags=1)], stats=["aic"])
    with pytest.raises(sh.InputError, match="Pass a number"):
        sh.rank_models("y ~ x", data, W, effects="fixed", factors="auto", **KEYS)
    with pytest.raises(sh.InputError, match="static panels"):
        sh.rank_models("y ~ x", data, W, time_lags=1, **KEYS)


def test_forecasts_and_long_run_impacts_follow_the_estimates():
    data = drawn(20, phi=[0.4], factors=1, lam=0.0)
    model = dynamic(data, factors=1, time_effects=True)
    (beta, phi, eta, rho), w, last = model.params, dense(W), data[data.year == 2019]
    levels = model.fixed_effects()
    mean = beta * last.x + phi * last.y + eta * (w @ last.y) + levels["town"].to_numpy()
    mean += levels["year"].iloc[-1] + model.loadings.to_numpy() @ model.factors.to_numpy()[-1]
    close(model.predict(last.assign(year=2020)), np.linalg.solve(np.eye(N) - rho * w, mean))
    lasting = beta * np.linalg.inv((1 - phi) * np.eye(N) - (rho + eta) * w)
    close(
        model.impacts(horizon="long").loc["x", ["direct", "total"]],
        [lasting.trace() / N, lasting.sum() / N],
    )


def test_weights_by_period_equal_one_matrix_for_all_rows():
    data, other = drawn(4), neighbours(N)[0]
    changing = sh.weights.by_period({2000 + t: (W, other)[t % 2] for t in range(4)})
    whole = np.kron(np.diag([1, 0, 1, 0]), dense(W)) + np.kron(np.diag([0, 1, 0, 1]), dense(other))
    section = partial(sh.ML_Lag_HigherOrder.from_formula, "y ~ x | town", data, whole)
    model = static(data, w_lag=changing)
    same_model(model, section())
    close(model.logll, section().logll)


def test_a_variance_that_differs_by_period_warns_and_the_remedies_work():
    w = counties(600)
    data = drawn(6, phi=[0.4], sizes={1: 3}, w=w)
    with pytest.warns(sh.SpregHigherWarning, match='move an estimate.*robust="cluster"'):
        plain = dynamic(data, w=w)
    robust = dynamic(data, w=w, robust="cluster")
    assert covers(robust, "L1_y", 0.4) and not covers(plain, "L1_y", 0.4)
    data = drawn(4, phi=[0.4], slope=3, sizes={1: 6})
    with pytest.warns(sh.SpregHigherWarning, match="even with robust. Fit GM_Panel_Dynamic"):
        dynamic(data)
    with pytest.warns(sh.SpregHigherWarning, match="instruments are weak"):
        assert covers(dynamic(data, sh.GM_Panel_Dynamic), "L1_y", 0.4)


def test_a_robust_fit_does_not_need_the_plain_root():
    data = drawn(5, phi=[0.4], sizes={4: 4})
    with pytest.raises(sh.EstimationError, match="no root.*time_effects=True"):
        dynamic(data)
    with pytest.warns(sh.SpregHigherWarning):
        model = dynamic(data, robust="white")
    assert "has no maximum" in model.warning and covers(model, "L1_y", 0.4)


@allow_doubts
def test_factors_that_turn_into_a_regressor_are_refused():
    """One factor can mimic two shocks, in the limit where a national series cancels most of it."""
    data, rng = drawn(15), np.random.default_rng(1)
    (both, shifts), sizes = rng.normal(size=(2, 15))[:, data.year - 2000], rng.normal(size=N)
    data = data.assign(both=both, y=data.y + 9 * shifts + 9 * sizes[data.town] * both)
    options = {"w": [], "effects": "fixed", "factors": 1} | KEYS
    with pytest.raises(sh.EstimationError, match="taken the place of a regressor"):
        sh.ML_Panel_HigherOrder.from_formula("y ~ x + both", data, **options)
    assert np.isfinite(sh.ML_Panel_HigherOrder.from_formula("y ~ x", data, **options).vm).all()


def test_tables_show_the_factors():
    data = drawn(20)
    models = [static(data, factors=factors) for factors in (None, 1, "auto", "averages")]
    table = sh.etable(models, "dataframe")
    assert table.loc["Common factors"].to_numpy().tolist() == [["", "1", "0", "averages"]]
    assert table.loc["Fixed effects"].iloc[0, -1] == "town, year"
    assert "factors" not in sh.etable(models[0])


def test_wider_clusters_change_only_the_standard_errors_and_say_so():
    data = drawn().assign(pair=lambda d: d.town // 2)
    units, pairs = static(data, robust="cluster"), static(data, cluster="pair")
    close(pairs.betas, units.betas)
    assert "still pass for rho" in " ".join(pairs.summary.split()) and "pass" not in units.summary
    assert not np.allclose(pairs.std_err, units.std_err)


def test_a_model_needs_no_regressor():
    data = drawn(slope=0)
    for owner, matrices in (
        (sh.ML_Panel_Dynamic, {"w": W}),
        (sh.ML_Panel_HigherOrder, {"w_lag": W, "effects": "fixed"}),
    ):
        assert covers(owner.from_formula("y ~ 1", data, **matrices, **KEYS), "W_y", 0.3)
