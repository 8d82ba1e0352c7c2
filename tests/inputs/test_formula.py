import geopandas
import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, bands, close, same_model, weak_is_fine, with_endogenous

import spreg_higher as sh
from spreg_higher import GM_Combo_HigherOrder, InputError, simulate

W = bands(200, [4, 8])
D = simulate.sarar(W, [0.3, 0.1], [0.3, 0.1])
YEND, Q = with_endogenous(D)
DATA = pd.concat([D.x, YEND, Q], axis=1).assign(price=np.exp(D.y), district=list("abcd") * 50)
FORMULA = "np.log(price) ~ x1 + C(district) + [police ~ q1 + q2] + x2"


def fit(formula=FORMULA, data=DATA, **options):
    return GM_Combo_HigherOrder.from_formula(formula, data, w=W, **options)


@weak_is_fine
def test_a_formula_builds_the_same_model():
    x = pd.concat([D.x.x1, pd.get_dummies(DATA.district, drop_first=True), D.x.x2], axis=1)
    model = fit()
    same_model(model, GM_Combo_HigherOrder(D.y, x, YEND, Q, W))
    assert model.name_yend == ["police", "W1_np.log(price)", "W2_np.log(price)"]


@allow_doubts
def test_constants_brackets_and_local_names():
    def twice(values):
        return 2 * values

    model = GM_Combo_HigherOrder.from_formula("np.log(price) ~ twice(x1) + x2 - 1", DATA, W)
    assert model.name_x == ["twice(x1)", "x2"]
    close(model.predict(DATA), model.predict())
    assert fit("np.log(price) ~ [police ~ q1] + x1").name_x == ["CONSTANT", "x1"]
    assert (
        fit("np.log(price) ~ x1 + C(district, levels=['b', 'a', 'c', 'd'])")
        .name_x[2]
        .endswith("[T.a]")
    )


@pytest.mark.parametrize(
    "model",
    [sh.GM_Error_HigherOrder, sh.GM_Lag_HigherOrder, sh.GM_Lag_Best],
)
@weak_is_fine
def test_every_cross_section_class(model):
    same_model(
        model.from_formula("np.log(price) ~ x1 + x2 + [police ~ q1 + q2]", DATA, w=W),
        model(D.y, D.x, w=W, yend=YEND, q=Q),
    )


@allow_doubts
@pytest.mark.parametrize(
    "model", [sh.GM_Panel_HigherOrder, sh.GM_Panel_Pooled, sh.GM_Hierarchical_ARMA]
)
def test_every_panel_class(model):
    d = simulate.panel(W[0], 3, 0.4, theta=0.4)
    data = d.x.assign(y=d.y, id=np.tile(range(200), 3), t=np.repeat(range(3), 200))
    data = data.sample(frac=1, random_state=0)
    same_model(
        model.from_formula("y ~ x1 + x2", data, d.w, unit="id", time="t"), model(d.y, d.x, d.w)
    )


@allow_doubts
def test_a_missing_category_is_missing_not_the_base():
    data = DATA.assign(district=DATA.district.mask(DATA.index == 5))
    with pytest.raises(InputError, match=r"'district' \(1\)"):
        fit(data=data)
    model = fit(data=data, missing="drop")
    assert model.n == 199 and 5 not in model.index
    close(model.predict(data), model.predict())


@weak_is_fine
def test_prediction_keeps_the_fitted_coding():
    model = fit("np.log(price) ~ center(x1) + C(district)")
    close(
        model.predict(DATA.assign(x1=DATA.x1 + 1), "trend") - model.predict(kind="trend"),
        [model.betas[1, 0]] * 200,
    )
    assert model.predict(DATA.assign(district="b"), "trend").std() > 0
    with pytest.raises(InputError, match="new data"):
        model.predict(DATA.assign(district="z"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price ~ rooms", "rooms"),
        ("x1 + x2", "Expected a formula"),
        ("price ~ x1 ~ x2", "Expected a formula"),
        ("price ~ x1 +", "Cannot evaluate"),
        ("district ~ x1", "one numeric column"),
        ("price ~ x1 | district | x2", "separated"),
        ("price ~ C(pd.cut(x1, [-1, 0, 9]))", "Missing values in .* rows of"),
        ("price ~ C(district, Treatment('z'))", "Cannot evaluate"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(InputError, match=message):
        fit(formula)


@allow_doubts
def test_gaps_are_found_before_transforms_unless_filled():
    data = DATA.assign(x1=DATA.x1.mask(DATA.index < 3))
    assert fit("np.log(price) ~ scale(x1) + x2", data, missing="drop").n == 197
    assert fit("np.log(price) ~ I(x1.fillna(0)) + x2", data).n == 200


def test_a_series_of_the_callers_keeps_to_its_rows():
    outside = DATA.x2.sort_values()  # noqa: F841
    model = GM_Combo_HigherOrder.from_formula("np.log(price) ~ x1 + outside", DATA, W)
    same_model(model, fit("np.log(price) ~ x1 + x2"))


@allow_doubts
def test_pandas_methods_work_on_a_geodataframe():
    frame = geopandas.GeoDataFrame(DATA, geometry=geopandas.points_from_xy(DATA.x1, DATA.x2))
    assert fit("np.log(price) ~ x1 + C(pd.qcut(x2, 3)) + C(district.str.upper())", frame).k == 9
    assert fit("np.log(price) ~ 0 + [police ~ q1 + q2]", frame).name_x == []
