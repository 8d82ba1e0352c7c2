"""Each warning about effects and standard errors, and the remedy that it names."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import bands, points, rejection_is_fine
from worlds import KEYS, standardised, world

from spreg_higher import (
    EstimationError,
    GM_Error_HigherOrder,
    GM_Lag_Best,
    GM_Lag_HigherOrder,
    GM_Panel_Dynamic,
    GM_Panel_HigherOrder,
    GM_Panel_Pooled,
    OLS_HigherOrder,
    SpregHigherWarning,
    simulate,
    weights,
)
from spreg_higher.estimators import two_stage

panel = GM_Panel_HigherOrder.from_formula


def errors_from(model, name, truth):
    return (model.params[name] - truth) / model.tidy().std_err[name]


@pytest.mark.parametrize(
    ("owner", "name", "word"),
    [(GM_Error_HigherOrder, "lambda", "lambda"), (GM_Lag_Best, "W_y", "rho")],
)
@rejection_is_fine
def test_many_local_dummies_warn_and_absorbing_them_cures_the_bias(owner, name, word):
    rng, (w,) = np.random.default_rng(0), bands(1000, [6])
    data = pd.DataFrame(
        {"x": rng.normal(size=1000), "area": (9 * points(1000)).astype(int) @ [9, 1]}
    )
    data["y"] = 0.1 * data.x + 0.1 * rng.normal(size=81)[data.area] + rng.normal(size=1000)
    options = {"method": "optimal", "w_lags": 1} if owner is GM_Lag_Best else {}
    with pytest.warns(SpregHigherWarning, match=f"dummies .* bias {word} downward.*absorb="):
        biased = owner.from_formula("y ~ x + C(area)", data, w, **options)
    cured = owner.from_formula("y ~ x | area", data, w, **options)
    said = float(re.search(r"(\S+) standard errors", biased.warning)[1])
    bias = -errors_from(biased, name, cured.params[name])
    assert 0.5 < bias < said if word == "rho" else 0.5 < bias / said < 2
    assert abs(errors_from(cured, name, 0)) < 2


def test_period_dummies_in_a_long_panel_warn_and_time_effects_do_not():
    d = simulate.panel(bands(30, [4]), 40, 0.4)
    years = pd.get_dummies(np.repeat(np.arange(40), 30), "year", drop_first=True, dtype=float)
    with pytest.warns(SpregHigherWarning, match="39 dummies .* time_effects=True"):
        biased = GM_Panel_HigherOrder(d.y, d.x.join(years), d.w)
    cured = GM_Panel_HigherOrder(d.y, d.x, d.w, time_effects=True)
    assert cured.lam[0] - biased.lam[0] > biased.std_err[-3]


def test_lambda_that_does_not_settle_warns_and_settles_with_fewer_matrices(monkeypatch):
    def diffuse(n, seed):
        sizes = np.random.default_rng(seed).uniform(0.4, 1.4, (n, n))
        first, second = (sizes * m.toarray() for m in bands(n, [6, 12], seed))
        return [standardised(first), second]

    monkeypatch.setattr("worlds.two_matrices", diffuse)
    # With gaps, effects that pass through the filter are not fixed effects: the model is wrong.
    d = world(64, 3, [0.3, 0.2], [0.3, 0.2], gaps=0.2, effects=["year"])
    options = {"w_lag": d.w, "w_lags": 1, "effects": "fixed", "time_effects": True, **KEYS}
    with pytest.warns(SpregHigherWarning, match="did not settle .* fewer matrices"):
        panel("y ~ x1 + x2", d.data, d.w, unbalanced=True, **options)
    assert not panel("y ~ x1 + x2", d.data, d.w[0], unbalanced=True, **options).warning


def test_an_imputation_that_does_not_settle_is_an_error(monkeypatch):
    d = world(100, rho=[0.3, 0.2])
    y, x = d.data.y.mask(d.data.id < 5), d.data[["x1", "x2"]]
    monkeypatch.setattr(two_stage, "_MOST_IMPUTATIONS", 2)
    with pytest.raises(EstimationError, match='did not settle.*missing="drop"'):
        GM_Lag_HigherOrder(y, x, w=d.w, missing="impute")
    with pytest.warns(SpregHigherWarning, match="impute"):
        assert GM_Lag_HigherOrder(y, x, w=d.w, missing="drop").n == 95


def test_scattered_dummies_do_not_warn():
    d = world(200, lam=[0.3, 0.1], effects=["sector"])
    assert not GM_Error_HigherOrder.from_formula("y ~ x1 + x2 + C(sector)", d.data, d.w).warning


def test_few_or_lopsided_clusters_warn_and_finer_ones_do_not():
    data = world(200).data
    with pytest.warns(SpregHigherWarning, match=r"few clusters \(9\).*finer level"):
        OLS_HigherOrder.from_formula("y ~ x1", data, cluster="area")
    with pytest.warns(SpregHigherWarning, match=r"few clusters \(101, as informative as 4 "):
        OLS_HigherOrder(data.y, data.x1, cluster=np.maximum(data.id, 99))
    assert not OLS_HigherOrder.from_formula("y ~ x1", data, cluster="state").warning


def test_few_periods_warn_for_driscoll_kraay():
    data, options = world(60, 4).data, {"effects": "fixed", **KEYS}
    with pytest.warns(SpregHigherWarning, match='few periods .*robust="cluster", or "hac"'):
        panel("y ~ x1", data, [], robust="driscoll-kraay", **options)
    kernel = weights.kernel(points(60), 0.2)
    assert not panel("y ~ x1", data, [], robust="hac", gwk=kernel, **options).warning


def persistent(serial, spread, n=300, periods=8):
    rng = np.random.default_rng(0)
    x, e = draws = rng.normal(size=(2, periods, n))
    for t in range(1, periods):
        draws[:, t] = serial * draws[:, t - 1] + (1 - serial**2) ** 0.5 * draws[:, t]
    y = x + e * np.exp(spread * x) + rng.normal(size=n)
    year, unit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "id": unit, "year": year})


@pytest.mark.parametrize(
    ("serial", "spread", "words"), [(0.8, 0, "serially correlated"), (0, 0.6, "unequal variance")]
)
@pytest.mark.parametrize("effects", ["fixed", "random"])
@pytest.mark.parametrize(("has_error", "has_gaps"), [(False, False), (True, False), (True, True)])
def test_classical_errors_warn_and_clustering_widens_them(
    has_error, has_gaps, effects, serial, spread, words
):
    data, w = persistent(serial, spread)[int(has_gaps) :], bands(300, [6]) * has_error
    options = {"effects": effects, "unbalanced": True, **KEYS}
    with pytest.warns(SpregHigherWarning, match=f'{words}.*robust="cluster"'):
        classical = panel("y ~ x", data, w, **options)
    clustered = panel("y ~ x", data, w, robust="cluster", **options)
    assert clustered.tidy().std_err["x"] > 1.1 * classical.tidy().std_err["x"]


def test_a_pooled_fit_of_data_with_unit_effects_warns():
    with pytest.warns(SpregHigherWarning, match="serially correlated.*GM_Panel_HigherOrder"):
        GM_Panel_Pooled.from_formula("y ~ x", persistent(0, 0), bands(300, [6]), **KEYS)


def with_its_past():
    rng = np.random.default_rng(0)
    x, y, effect = rng.normal(size=(25, 500)), np.zeros((25, 500)), 2 * rng.normal(size=500)
    for t in range(1, 25):
        y[t] = 0.5 * y[t - 1] + x[t] + effect + rng.normal(size=500)
    year, unit = np.indices((5, 500)).reshape(2, -1)
    columns = {"y": y[20:], "last": y[19:-1], "earlier": y[18:-2], "x": x[20:]}
    return pd.DataFrame({n: v.ravel() for n, v in columns.items()}).assign(id=unit, year=year)


@pytest.mark.filterwarnings("ignore:The residuals are serially")  # which the bias leaves in them
@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_the_past_of_y_warns_and_the_dynamic_class_cures_the_bias(effects):
    data, w = with_its_past(), simulate.circle(500)
    with pytest.warns(SpregHigherWarning) as caught:
        biased = panel("y ~ last + x", data, [], effects=effects, **KEYS)
    assert any("'last' is y's own past" in str(warning.message) for warning in caught)
    cured = GM_Panel_Dynamic.from_formula("y ~ x", data, w, **KEYS)
    assert abs(errors_from(cured, "L1_y", 0.5)) < 3 < abs(errors_from(biased, "last", 0.5))


@rejection_is_fine
def test_a_further_past_of_y_warns_in_a_dynamic_panel():
    data, w = with_its_past(), simulate.circle(500)
    with pytest.warns(SpregHigherWarning, match="'earlier' is y's own past.* time_lags=2"):
        GM_Panel_Dynamic.from_formula("y ~ x + earlier", data, w, **KEYS)
    cured = GM_Panel_Dynamic.from_formula("y ~ x", data, w, time_lags=2, **KEYS)
    assert abs(errors_from(cured, "L2_y", 0)) < 3
