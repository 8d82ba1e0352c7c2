"""Two ways of asking one model the same question give one answer."""

import re

import numpy as np
import pandas as pd
import pytest
from frames import NEAR, section
from helpers import allow_doubts, close
from maps import neighbours

import spreg_higher as sh
from spreg_higher import InputError, SpregHigherWarning, simulate

W = dict(zip(["near", "far"], neighbours(400, 2)))


@allow_doubts
@pytest.mark.parametrize("model", [sh.GM_Combo_HigherOrder, sh.GM_Combo_Best])
def test_the_summary_the_table_and_the_function_give_one_moran_test(model):
    d = simulate.sarar(W["near"], 0.3, 0.3, w_error=W["far"])
    fit = model(d.y, d.x, w=W["near"], w_error=W["far"], spat_diag=True)
    test = sh.moran_test(fit)
    shown = re.search(r"Moran test of residuals(.*)", fit.summary)[1].split()
    assert shown == [str(test.df), f"{test.stat:.3f}", f"{test.pvalue:.4f}"] and test.df == 2
    assert f"{test.pvalue:.3f}" in re.search("Moran test.*", sh.etable(fit, stats=["moran"]))[0]


def test_an_unbalanced_dynamic_panel_predicts_its_own_impacts():
    w = np.ones((12, 12)) - np.eye(12)
    w = sh.weights.normalize(
        np.kron(np.eye(15), w * np.arange(1, 13))
    )  # no unit is ever left alone
    d = simulate.dynamic(w, 8, phi=0.3, rho=0.4, beta=[2, 2])
    data = d.x.assign(y=d.y, i=np.tile(range(180), 8), t=np.repeat(range(8), 180))
    data = data.sample(frac=0.85, random_state=0)
    keys = {"unit": "i", "time": "t", "align": "ids", "unbalanced": True}
    model = sh.GM_Panel_Dynamic.from_formula("y ~ x1 + x2", data, w=w, **keys)
    gain = (model.predict(data.assign(x1=data.x1 + 1)) - model.predict()).dropna()
    close(gain, np.full(model.n, model.params["x1"] / (1 - model.rho[0])))
    close(gain.mean(), model.impacts().total["x1"])


def test_a_lag_made_by_hand_warns_and_slx_gives_the_impacts():
    rng, w = np.random.default_rng(0), W["near"]
    data = pd.DataFrame({"x": rng.normal(size=400)}).assign(Wx=lambda d: w @ d.x)
    noise = 0.3 * rng.normal(size=400)
    data["y"] = np.linalg.solve(np.eye(400) - 0.4 * w, data.x + data.Wx + noise)
    by_hand = sh.GM_Lag_HigherOrder.from_formula("y ~ x + Wx", data, w=w, w_lags=2)
    with pytest.warns(SpregHigherWarning, match="'Wx'.*slx_lags"):
        by_hand.impacts()
    model = sh.GM_Lag_HigherOrder.from_formula("y ~ x", data, w=w, w_lags=2, slx_lags=1)
    close(model.impacts().total["x"], 2 / 0.6, 0.05)
    with pytest.warns(SpregHigherWarning, match="'Wy' is the lag of y"):
        sh.OLS_HigherOrder.from_formula("y ~ x + Wy", data.assign(Wy=w @ data.y), w=w)


@allow_doubts
def test_one_table_has_the_effect_through_a_square_and_the_elasticity():
    formula = "y ~ x1 + age + I(age**2) + np.log(size)"
    model = sh.GM_Lag_Best.from_formula(formula, section(), w=NEAR)
    table = model.impacts(by="auto")
    assert list(table.index) == ["x1", "age", "np.log(size)"]
    close(table.loc["age"], model.impacts(by="variable").loc["age"])
    close(table.loc["np.log(size)"], model.impacts().loc["np.log(size)"])
    text = sh.etable(model, what="impacts")
    assert f"{table.total['np.log(size)']:.3f}" in text and "age**2" not in text


def test_utu_is_that_of_u_after_imputation():
    d = simulate.sarar(W["near"], 0.5)
    model = sh.GM_Lag_HigherOrder(d.y.where(d.y.index % 4 > 0), d.x, w=d.w, missing="impute")
    close(model.utu, np.sum(model.u**2), 1e-12)


@allow_doubts
def test_an_unstable_imputed_fit_has_a_summary():
    w = simulate.circle(200, 2)
    for seed in range(200):
        d = simulate.sarar(w, rho=0.4, seed=seed)
        try:
            y = d.y.where(d.y.index % 7 > 0)
            model = sh.GM_Lag_HigherOrder(y, d.x, w=w, slx_lags=2, missing="impute")
        except sh.EstimationError:
            continue
        if model.rho[0] > 1:
            break
    assert model.rho[0] > 1 and "outside the stable region" in " ".join(model.summary.split())


@allow_doubts
def test_select_order_keeps_the_chosen_lags_of_x():
    near, far, other = neighbours(600, 3)
    d = simulate.sarar([near, far], lam=[0.4, 0.0])
    options = {"w_slx": other, "slx_vars": ["x1"], "slx_lags": 2}
    steps = sh.select_order(d.y, d.x, [near, far], **options)
    assert steps.attrs["order"] == (0, 1)
    direct = sh.GM_Error_HigherOrder(d.y, d.x, near, **options).wald_test("lambda = 0")
    assert np.isclose(steps.select_dtypes("number"), direct.pvalue, rtol=1e-6, atol=0).any()


@pytest.mark.parametrize("scale", [1e-8, 1e6])
def test_a_chain_of_equalities_does_not_depend_on_the_scales(scale):
    d = simulate.sarar(W["near"], 0.4)
    model = sh.GM_Lag_HigherOrder(d.y, d.x * [scale, 1], w=d.w)
    close(model.wald_test("x1 = x2 = 0").stat, model.wald_test("x1 = 0, x2 = 0").stat)


def test_changing_one_array_changes_no_other():
    d = simulate.sarar(W["near"], 0.4)
    names = ["x", "yend", "z", "h", "q", "y", "u", "predy", "betas", "vm", "std_err", "xtx", "htz"]
    model = sh.GM_Lag_HigherOrder(d.y, d.x, w=d.w)
    arrays = [getattr(model, name) for name in names]
    assert not any(np.shares_memory(a, b) for i, a in enumerate(arrays) for b in arrays[:i])
    model.x[:, 1] += 1
    close(model.z[:, 1], d.x.x1, 1e-12)


@pytest.mark.parametrize("model", [sh.GM_Lag_Best, sh.OLS_HigherOrder])
def test_the_decay_plot_draws_the_chosen_variable(model):
    d = simulate.sarar(W, [0.3, 0.1])
    fit = model(d.y, d.x, W, slx_lags=1)
    drawn = fit.plot("decay", variable="x2").containers[0][0].get_ydata()
    close(drawn, fit.params[["near_x2", "far_x2"]])
    with pytest.raises(InputError, match="nonsense"):
        fit.plot("decay", variable="nonsense")
    with pytest.warns(SpregHigherWarning, match="does not use.*variable"):
        fit.plot(variable="x2")


def test_an_island_with_a_dummy_is_a_note():
    (w,) = neighbours(400, island=True)
    with pytest.warns(SpregHigherWarning, match="island"):
        d = simulate.sarar(w, 0.4)
        sh.GM_Lag_Best(d.y, d.x, w)
    model = sh.GM_Lag_Best(d.y, d.x.assign(island=1.0 * (d.x.index == 3)), w)
    assert "dagger" not in sh.etable(model, format="latex") and "A dummy" in model.summary
