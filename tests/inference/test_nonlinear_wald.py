"""Wald tests of products and ratios, and the common factor test."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import spreg
from frames import FAR, KEYS, NEAR, N, panel, section
from helpers import allow_doubts, close
from maps import counties, neighbours, uneven

import spreg_higher as sh
from spreg_higher import InputError, simulate

pytestmark = [allow_doubts, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
DATA, BOTH = section(), [NEAR, FAR]
LAG, PANEL = sh.GM_Lag_HigherOrder.from_formula, sh.GM_Panel_HigherOrder.from_formula
with warnings.catch_warnings(action="ignore"):  # the algebra holds with weak instruments too
    MODEL = LAG("y ~ x1 + x2 + z + C(kind)", DATA, NEAR, slx_lags=1)


def delta_method(model, gaps):
    """Wald's statistic, with the slopes from complex steps."""
    b = model.params
    steps = [np.imag(gaps(b + 1e-20j * unit)) * 1e20 for unit in np.eye(len(b))]
    slopes, values = np.array(steps).T, np.array(gaps(b))
    return values @ np.linalg.solve(slopes @ model.vm @ slopes.T, values), len(values)


@pytest.mark.parametrize(
    ("text", "gaps"),
    [
        ("W_x1 + W_y * x1 = 0", lambda b: [b.W_x1 + b.W_y * b.x1]),
        ("(x1 + W_x1) / (1 - rho)", lambda b: [(b.x1 + b.W_x1) / (1 - b.W_y)]),
        ("x1/x2/W_y = -2", lambda b: [b.x1 / b.x2 / b.W_y + 2]),
        ("x1/x2*W_y = -(z - -1)", lambda b: [b.x1 / b.x2 * b.W_y + b.z + 1]),
        ("1/(1 + 1/x1) - x2*x2*3 = 1", lambda b: [1 / (1 + 1 / b.x1) - 3 * b.x2**2 - 1]),
        ("x1/x2 = 1e4", lambda b: [b.x1 / b.x2 - 1e4]),
        ("x1*x2 = W_x1/W_y = -4; z", lambda b: [b.x1 * b.x2 + 4, b.W_x1 / b.W_y + 4, b.z]),
        ("kind = z * x1", lambda b: [b.iloc[4] - b.z * b.x1, b.iloc[5] - b.z * b.x1]),
        ("(C(kind)[T.house])*x1 = 1", lambda b: [b.iloc[4] * b.x1 - 1]),
        ("2 * (x1 - (x2 + 1)) / 4 = 0", lambda b: [b.x1 - b.x2 - 1]),
    ],
)
def test_products_and_ratios(text, gaps):
    test = MODEL.wald_test(text)
    close([test.stat, test.df], delta_method(MODEL, gaps), 1e-9)
    assert test.null == text


def test_a_name_keeps_its_own_symbols():
    x = DATA[["x1", "x2", "z", "age"]].set_axis(["a", "b", "a*b", "(a):b"], axis=1)
    model = sh.OLS_HigherOrder(DATA.y, x)
    close(model.wald_test("a * b = 0").stat, model.t_stat[3][0] ** 2)
    close(model.wald_test("(a):b = 0").stat, model.t_stat[4][0] ** 2)
    close(model.wald_test("(a) * b").stat, delta_method(model, lambda b: [b.a * b.b])[0])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_x_do_not_matter(scale):
    text = "W_x1 + W_y * x1 = 0, W_x2 / x2 = W_x1 / x1"
    model = LAG("y ~ x1 + x2 + z + C(kind)", DATA.assign(x1=DATA.x1 * scale), NEAR, slx_lags=1)
    close(model.wald_test(text).stat, MODEL.wald_test(text).stat)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(x1 + x2", "not closed"),
        ("x1 + x2) = 0", "closes nothing"),
        ("(x1 = x2)", "not closed"),
        ("2(x1) = 0", "operator is missing"),
        ("() = 0", "is missing"),
        ("", "is missing"),
        ("x1 ** 2 = 1", "as a product"),
        ("x1 ^ 2 = 1", "Cannot read"),
        ("exp(x1) = 1", "Cannot read"),
        ("1.2.3 * x1", "not a finite number"),
        ("1e999 * x1", "not a finite number"),
        ("1e300 * 1e300 * x1", "too large"),
        ("1e300 * x2 * 1e300 * x1", "too large"),
        ("kind * x1 = 0", "stand alone"),
        ("x1 / 0 = 1", "denominator 0 is zero"),
        ("x1 / (x2 - x2) = 1", r"denominator \(x2 - x2\) is zero"),
        ("x1 / (x2 * z / 3 - z / 3 * x2) = 1", "denominator .* is zero"),
        ("x1 * x2 / 0", "denominator 0 is zero"),
        ("x1 * x2 = x2 * x1", "redundant"),
        ("x1 * x2 / x2 = x1", "redundant"),
        ("x1 = 0, x1 * x2 = 0", "redundant"),
        ("x1 / x2 = 2, x1 = 2 * x2", "redundant"),
        ("x1 * x1 = 0", "redundant"),
        ("x1 * x2 = 1, x1 * x2 = 2", "contradict"),
        ("x1 = 0, x1 * x2 = 1", "contradict"),
        ("x1 = 2, x2 = 3, x1 * x2 = 5", "contradict"),
        ("x1 / x2 = 1, x2 = 0", "contradict"),
        ("1 / x1 = 0", "no values"),
        ("x1 * x1 = -1", "no values"),
        pytest.param("(" * 3000 + "x1" + ")" * 3000, "too deeply", id="deep"),
    ],
)
def test_nonsense_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        MODEL.wald_test(text)


def test_the_remedies_for_nonsense_work():
    assert [MODEL.wald_test(text).df for text in ("x1 * x1 = 1", "x1 = 0")] == [1, 1]


def test_a_denominator_near_zero_has_a_note():
    estimate, error = MODEL.tidy().loc["x2", ["estimate", "std_err"]]
    assert "(x2 - " in MODEL.wald_test(f"x1 / (x2 - {estimate + 1.9 * error}) = 2").note
    assert not MODEL.wald_test(f"x1 / (x2 - {estimate + 2.1 * error}) = 2").note
    assert not MODEL.wald_test(f"x1 = 2 * (x2 - {estimate + 1.9 * error})").note
    with pytest.raises(InputError, match="is zero"):
        MODEL.wald_test(f"x1 / (x2 - {estimate}) = 2")


def test_the_common_factor_is_spregs():
    y, x = DATA.y, DATA[["x1", "x2"]]
    ours = sh.GM_Lag_HigherOrder(y, x, w=NEAR, slx_lags=1)
    test = ours.common_factor_test()
    close([test.stat, test.pvalue], spreg.GM_Lag(y, x, w=NEAR.toarray(), slx_lags=1).cfh_test)
    assert ours.cfh_test == (test.stat, test.pvalue)
    assert "ML_Lag_HigherOrder" in test.note
    assert not sh.GM_Lag_Best(y, x, NEAR, slx_lags=1).common_factor_test().note


@pytest.mark.parametrize(
    "fit",
    [
        lambda f: LAG(f, DATA, BOTH, slx_lags=1, cluster="area"),
        lambda f: LAG(f, DATA, {"W1": NEAR, "W2": FAR}, w_slx={"W2": FAR, "W1": NEAR}),
        lambda f: sh.GM_Lag_Best.from_formula(f, DATA, BOTH, slx_lags=1),
        lambda f: sh.GM_Combo_HigherOrder.from_formula(f, DATA, BOTH, slx_lags=1),
        lambda f: sh.GM_Combo_Best.from_formula(f, DATA, BOTH, w_error=FAR, slx_lags=1),
        lambda f: PANEL(f, panel(), [], w_lag=BOTH, slx_lags=1, effects="fixed", **KEYS),
        lambda f: PANEL(f, panel(), FAR, w_lag=BOTH, slx_lags=1, **KEYS),
    ],
)
def test_the_common_factor_of_two_matrices(fit):
    def gaps(b):
        return [b[f"{w}_{x}"] + b[f"{w}_y"] * b[x] for w in ("W1", "W2") for x in ("x1", "x2")]

    model = fit("y ~ x1 + x2")
    test = model.common_factor_test()
    close([test.stat, test.df], delta_method(model, gaps))
    assert ("two filters" in test.note) == bool(len(model.lam))
    assert "slopes only" not in test.note
    close(pickle.loads(pickle.dumps(model)).common_factor_test().stat, test.stat)


@pytest.mark.parametrize(
    ("w", "options", "lacking"),
    [
        (uneven(N, 1), {}, ""),
        (uneven(N, 1), {"time_effects": True}, "'year'"),
        (NEAR, {"time_effects": True}, ""),
        (NEAR, {"unbalanced": True}, "'fips'"),
        (uneven(N, 1), {"effects": "random"}, "the constant"),
    ],
)
def test_a_panels_effects_whose_lags_are_absent(w, options, lacking):
    data = panel().iloc[5:] if "unbalanced" in options else panel()
    given = {"effects": "fixed", **KEYS, **options}
    note = PANEL("y ~ x1 + x2", data, [], w_lag=w, slx_lags=1, **given).common_factor_test().note
    assert ("slopes only" in note) == bool(lacking) and lacking in note


def test_islands_and_areas_leave_a_test_of_the_slopes():
    (w,) = neighbours(N, island=True)
    assert "islands" in LAG("y ~ x1 + x2", DATA, w, slx_lags=1).common_factor_test().note
    assert "'area'" in LAG("y ~ x1 + x2 | area", DATA, NEAR, slx_lags=1).common_factor_test().note
    marked = DATA.assign(island=1.0 * (np.arange(N) == 3))
    model = LAG("y ~ x1 + x2 + island", marked, w, slx_lags=1, slx_vars=["x1", "x2"])
    assert "slopes only" not in model.common_factor_test().note


def test_a_variable_that_is_its_own_lag_needs_none():
    model = PANEL("y ~ x1 + year", panel(), [], w_lag=NEAR, slx_lags=1, slx_vars=["x1"], **KEYS)
    close(model.common_factor_test().stat, model.wald_test("W_x1 + W_y * x1 = 0").stat)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no lags of x.*Pass slx_lags=1"),
        ({"slx_lags": 2}, "higher power.*Pass slx_lags=1"),
        ({"slx_lags": 1, "slx_vars": ["x1"]}, "lags 'x2'.*Leave out slx_vars"),
        ({"w_slx": NEAR}, "lags 'x1'.*Leave out slx_vars and w_slx"),
        ({"w_slx": counties(N)}, "does not lag y.*Leave out w_slx"),
    ],
)
def test_models_that_lack_the_right_lags(options, message):
    model = LAG("y ~ x1 + x2", DATA, BOTH, **options)
    with pytest.raises(InputError, match=message):
        model.common_factor_test()
    assert model.cfh_test is None
    assert LAG("y ~ x1 + x2", DATA, BOTH, slx_lags=1).common_factor_test().df == 4


def test_other_models_and_their_remedies():
    dynamic = sh.GM_Panel_Dynamic.from_formula("y ~ x1 + x2", panel(), NEAR, slx_lags=1, **KEYS)
    data = DATA.assign(level=DATA.area % 7, We=NEAR @ DATA.e, W_x1=NEAR @ DATA.x1, Wz=NEAR @ DATA.z)
    for model, message in [
        (dynamic, "in time.*ML_Panel_HigherOrder"),
        (sh.OLS_HigherOrder.from_formula("y ~ x1", DATA, NEAR, slx_lags=1), "no lag of y"),
        (sh.GM_Error_HigherOrder.from_formula("y ~ x1", DATA, NEAR), "ML_Lag_HigherOrder"),
        (LAG("y ~ x1 + [e ~ z]", DATA, NEAR, slx_lags=1), "yend.*wald_test"),
        (LAG("y ~ x1 + level | area", data, NEAR, slx_lags=1), "absorb 'level'.*Leave it out"),
    ]:
        with pytest.raises(InputError, match=message):
            model.common_factor_test()
    assert PANEL("y ~ x1", panel(), [], w_lag=NEAR, slx_lags=1, **KEYS).common_factor_test().df
    assert LAG("y ~ x1 | area", data, NEAR, slx_lags=1).common_factor_test().df
    model = LAG("y ~ x1 + W_x1 + [e + We ~ z + Wz]", data, NEAR, w_lags=2)
    assert model.wald_test("W_x1 + W_y * x1 = 0, We + W_y * e = 0").df == 2


@pytest.mark.slow
def test_the_common_factor_test_has_its_size_and_power():
    w = neighbours(400, 2)

    def rejects(draws, **truth):
        draws = (simulate.sarar(w, seed=seed, **truth) for seed in range(draws))
        tests = (sh.GM_Lag_Best(d.y, d.x, w, slx_lags=1).common_factor_test() for d in draws)
        return pd.Series([test.pvalue < 0.1 for test in tests]).mean()

    assert 0.02 < rejects(120, lam=[0.4, 0.2]) < 0.2
    assert rejects(10, rho=[0.4, 0.2]) > 0.8
