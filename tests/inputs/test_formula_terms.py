"""A formula means what was typed, whatever the dtypes, and keeps that meaning."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from frames import FAR, GRAPH, IDS, NEAR, N, section, shuffled
from helpers import allow_doubts, close, same_model

from spreg_higher import (
    GM_Lag_HigherOrder,
    InputError,
    OLS_HigherOrder,
    SpregHigherWarning,
    select_order,
)

ols, lag = OLS_HigherOrder.from_formula, GM_Lag_HigherOrder.from_formula


def test_the_dot_leaves_out_y_the_keys_and_the_other_parts():
    data = section()[["x1", "x2", "size", "fips", "area", "e", "z"]]
    model = ols("np.log(size) ~ . + [e ~ z] | area", data, w=GRAPH, ids="fips")
    assert model.name_z == ["x1", "x2", "e"]
    assert ols("size ~ . - x2 - fips", data).name_x == ["CONSTANT", "x1", "area", "e", "z"]
    with pytest.warns(SpregHigherWarning, match="'- X2' removes a term"):
        ols("size ~ . - X2 - fips", data)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(age**2)", lambda d: d.age**2),
        ("np.square(age)", lambda d: d.age**2),
        ("age:area", lambda d: d.age * d.area),
        ("{age * area}", lambda d: d.age * d.area),
        ("I(area - age)", lambda d: d.area - d.age),
        ("I(age**-1)", lambda d: 1 / d.age),
        ("np.log(age)", lambda d: np.log(d.age)),
        ("I(~flag)", lambda d: 1 - d.flag),
        ("I(flag + (age > 40))", lambda d: 1.0 * d.flag + (d.age > 40)),
        ("I(flag & (age > 40))", lambda d: d.flag & (d.age > 40)),
        ("I(age * age > 2000)", lambda d: d.age > 44),
        ("age.apply(lambda a: a * a + 1)", lambda d: d.age**2 + 1),
        ("I([a * b for a, b in zip(age, area)])", lambda d: d.age * d.area),
        ("I(`med inc` ** 2)", lambda d: d.x2**2),
        ("I(Q('class') ** 2)", lambda d: d.x2**2),
        ("I(pop.density ** 2)", lambda d: d.x2**2),
        ("I(x2.abs().rank())", lambda d: d.x2.abs().rank()),
        ("I(np.log(size) / np.log(2))", lambda d: np.log2(d["size"])),
        ("Intercept", lambda d: d.x2),
        ("sold.dt.year", lambda d: 1900 + d.age),
    ],
)
@pytest.mark.parametrize("dtype", ["int8", "UInt8"])
def test_arithmetic_is_done_in_floats(term, values, dtype):
    data = section()
    stored = data.astype({"age": dtype, "area": dtype}).assign(
        sold=pd.to_datetime((1900 + data.age).astype(str)),
        **dict.fromkeys(["med inc", "class", "pop.density", "Intercept"], data.x2),
    )
    model = ols(f"y ~ x1 + {term}", stored)
    close(model.x[:, 2], values(data), 1e-12)
    close(model.predict(stored), model.predict(), 1e-10)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(age^2)", r"Write I\(age\*\*2\)"),
        ("age**2", r"write I\(age\*\*2\)"),
        ("age^2", r"write I\(age\*\*2\)"),
        ("age*age", r"write I\(age\*\*2\)"),
        ("age/100", r"I\(x / 100\)"),
        ("100*age", r"I\(x / 100\)"),
        ("age>40", r"I\(age > 40\)"),
        ("I(!flag)", r"I\(~flag\)"),
        ("factor(area)", r"C\(x\)"),
        ("i.area", r"C\(x\)"),
        ("ns(age, 4)", r"cr\(x, df=4, constraints='center'\)"),
        ("log(size, 2)", r"np.log\(x\) / np.log\(b\)"),
        ("np.log(size, x2)", "takes 1 argument"),
        ("np.log(x2)", "log of a negative"),
        ("[e ~ z]:x2", r"\[e \+ e:x ~ z \+ z:x\]"),
        ("[e ~ z]*x2", r"\[e \+ e:x ~ z \+ z:x\]"),
        ("e + [e ~ z]", "both exogenous and endogenous"),
        ("Age", "Did you mean 'age'"),
        ("fips", "no category"),
    ],
)
def test_other_spellings_are_refused_with_the_right_one(terms, message):
    with pytest.raises(InputError, match=message):
        ols(f"y ~ x1 + {terms}", section())


def test_the_spellings_that_messages_name():
    data = section()
    powers = ols("y ~ age + I(age**2) + I(age**3)", data)
    close(ols("y ~ poly(age, 3)", data).predy, powers.predy)
    assert ols("y ~ cr(age, df=4, constraints='center')", data).k == 5
    crossed = ols("y ~ x1 + [e + e:x1 ~ z + z:x1] - 1", data)
    yend, q = (np.column_stack((v, v * data.x1)) for v in (data.e, data.z))
    same_model(crossed, OLS_HigherOrder(data.y, data.x1, yend=yend, q=q, constant=False))


def test_valid_terms_that_are_seldom_meant_warn():
    data = section()
    with pytest.warns(SpregHigherWarning, match=r"no ratio.*I\(x1 / size\)"):
        nested = ols("y ~ x1/size", data)
    same_model(nested, ols("y ~ x1 + x1:size", data))
    assert ols("y ~ kind/x1", data).k == 6
    with pytest.warns(SpregHigherWarning, match="made from 'size', as the left side is"):
        ols("np.log(size) ~ x1 + size", data)
    assert ols("I(y - x1) ~ x1", data).k == 2


@pytest.mark.parametrize("cell", [".", "#DIV/0!", "1,234.5", "12%", " "])
@pytest.mark.parametrize("formula", ["size ~ x1", "y ~ size", "y ~ np.log(size)", "y ~ x1:size"])
def test_a_stray_cell_is_shown(cell, formula):
    data = section().astype({"size": object})
    data.loc[17, "size"] = cell
    data = pd.read_csv(io.StringIO(data.to_csv(index=False)))
    with pytest.raises(InputError, match=r"'size'.*\(row 17\)") as caught:
        ols(formula, data)
    assert repr(cell) in str(caught.value)


def test_the_remedies_for_stray_cells():
    data = section().astype({"area": str})
    data.loc[17, "area"] = "."
    with pytest.raises(InputError, match=r"errors='coerce'.*C\(area\)"):
        ols("y ~ area", data)
    assert ols("y ~ C(area)", data).k == 41
    with pytest.warns(SpregHigherWarning, match="dropped: 17"):
        model = ols(
            "y ~ area", data.assign(area=pd.to_numeric(data.area, errors="coerce")), missing="drop"
        )
    same_model(model, ols("y ~ area", section().drop(17)))


def test_digits_stay_a_factor_and_warn_if_they_look_measured():
    data = section()
    codes = data.assign(zip=(90210 + data.area).astype(str), age=data.age.astype(str))
    close(ols("y ~ zip", codes).predy, ols("y ~ C(area)", data).predy)
    with pytest.warns(SpregHigherWarning, match="'age' holds numbers as text"):
        assert ols("y ~ age", codes).k == data.age.nunique()


@pytest.mark.parametrize("change", [str.upper, " {}".format, "{}\xa0".format])
@pytest.mark.parametrize("formula", ["y ~ x1 + kind", "y ~ x1 + C(kind)", "y ~ x1 | kind"])
def test_levels_that_differ_in_spaces_or_case(change, formula):
    data = section()
    data.loc[::7, "kind"] = data.kind[::7].map(change)
    with pytest.warns(SpregHigherWarning, match="differ only in spaces or case") as caught:
        ols(formula, data)
    remedy = str(caught[0].message).split("To merge them, use ")[1].rstrip(".")
    merged = data.assign(kind=eval(remedy, {"column": data.kind}))
    same_model(ols(formula, merged), ols(formula, section()))


def test_labels_that_are_both_numbers_and_text():
    data = section()
    mixed = data.area.astype(object).where(data.index < 100, data.area.astype(str))
    with pytest.warns(SpregHigherWarning, match="0 and '0'"):
        ols("y ~ x1", data, absorb=mixed)


@pytest.mark.parametrize(
    "dtype",
    [object, str, "string", "category", pd.CategoricalDtype(["a", "flat", "house", "villa"])],
)
def test_every_text_dtype_is_a_factor_without_unused_levels(dtype):
    data = section()
    model = ols("y ~ kind", data.astype({"kind": dtype}))
    assert model.name_x == ["CONSTANT", "kind[T.house]", "kind[T.villa]"]
    close(model.predict(data), data.groupby("kind").y.transform("mean"))


def test_a_model_keeps_the_callers_values_and_functions():
    data, models = section(), []
    for power in (1, 2, 3):
        edges = [0, 40 + power, 100]

        def bend(values, power=power):
            return np.abs(values) ** (1 / power)

        models.append(
            lag("y ~ x1 + x2 + I(size**power) + bend(z) + pd.cut(age, edges)", data, w=NEAR)
        )
        edges[1] = 70
    del bend, edges
    for model in models:
        for copy in (model, pickle.loads(pickle.dumps(model))):
            close(copy.predict(data.astype({"age": "float32"})), model.predict(), 1e-10)


def test_summaries_of_the_data_are_those_of_the_fit():
    data = section()
    model = ols("y ~ I(x1 - x1.mean()) + scale(x2) + bs(size, df=4)", data)
    close(model.predict(data[50:60]), model.predy[50:60])
    with pytest.raises(InputError, match="depends on other rows"):
        ols("y ~ x1.rank()", data).predict(data[50:60])


@pytest.mark.parametrize("term", ["other.x2", "other['x2']", "I(x1 + other['x2'] - x1)"])
def test_a_column_of_another_frame_keeps_to_its_rows(term):
    data = section().set_index("fips")
    other = shuffled(data)
    close(ols(f"y ~ {term}", data).x[:, 1], other.x2[data.index])


def test_code_that_writes_to_its_argument_changes_nothing():
    def doubled(values):
        values *= 2
        return values

    data = section()
    model = ols("y ~ doubled(x1) + I(x1**2)", data)
    close(model.x[:, 1:], np.column_stack((2 * data.x1, data.x1**2)))
    pd.testing.assert_frame_equal(data, section())


def test_a_variable_that_hides_a_function():
    I = np.eye(2)  # noqa: E741, F841
    with pytest.raises(InputError, match=r"Your variable I hides the formula's function I\(\)"):
        ols("y ~ I(x1**2)", section())


def test_terms_are_named_as_typed_in_tests_and_lags():
    data, formula = section(), "y ~ x1 + x2 + I(age**2) + C(kind) + x1:z"
    model = lag(formula, data, w=NEAR)
    rows = np.eye(len(model.betas))
    places = {name: model.name_z.index(name) for name in model.name_z}
    dummies = [place for name, place in places.items() if "kind" in name]
    for text, chosen in [
        ("I(age**2) = 0", [places["I(age ** 2)"]]),
        ("C(kind)", dummies),
        ("kind = 0, z:x1", [*dummies, places["x1:z"]]),
    ]:
        close(model.wald_test(text).stat, model.wald_test(rows[chosen]).stat)
    lagged = OLS_HigherOrder.from_formula(
        formula, data, w=NEAR, slx_lags=1, slx_vars=["I(age**2)", "kind"]
    )
    close(lagged.x[:, -3:], NEAR @ model.x[:, [places["I(age ** 2)"], *dummies]])


@allow_doubts
def test_select_order_takes_a_formula():
    data, w = section(), [NEAR, FAR]
    expected = select_order(data.y, data[["x1", "x2"]].assign(s=np.log(data["size"])), w)
    pd.testing.assert_frame_equal(select_order("y ~ x1 + x2 + np.log(size)", data, w), expected)


def test_polars_frames():
    polars = pytest.importorskip("polars")
    data = section()
    frame = polars.DataFrame({name: column.tolist() for name, column in shuffled(data).items()})
    formula = "y ~ x1 + x2 + kind + flag"
    model = lag(formula, frame, w=GRAPH, ids="fips", cluster="area")
    expected = lag(formula, data, w=NEAR, cluster="area")
    same_model(model, expected)
    close(model.predict(frame.sort("fips")), expected.predict()[np.argsort(IDS)])
    plain = GM_Lag_HigherOrder(frame["y"], frame.select("x1", "x2"), w=GRAPH, ids=frame["fips"])
    assert plain.name_z == ["CONSTANT", "x1", "x2", "W_y"]
    close(plain.predict(frame.select("x2", "x1")), plain.predict())
    with pytest.raises(InputError, match=r"\.collect\(\)"):
        lag(formula, frame.lazy(), w=GRAPH)
    assert model.n == N


@pytest.mark.parametrize(
    ("save", "message", "read"),
    [
        (lambda d: d.to_csv(sep=";"), "wrong sep=", lambda f: pd.read_csv(f, sep=";")),
        (lambda d: "Sales,,,\n" + d.to_csv(), "skiprows=", lambda f: pd.read_csv(f, skiprows=1)),
        (
            lambda d: d.add_prefix(" ").to_csv(),
            r"rename\(columns=str.strip\)",
            lambda f: pd.read_csv(f).rename(columns=str.strip),
        ),
        (
            lambda d: d.to_csv() + ",,,\n",
            r"row 200.*dropna\(how='all'\)",
            lambda f: pd.read_csv(f).dropna(how="all"),
        ),
        (
            lambda d: d.to_csv(decimal=","),
            "decimal= and thousands=",
            lambda f: pd.read_csv(f, decimal=","),
        ),
    ],
)
def test_files_as_people_save_them(save, message, read):
    data, formula = section()[["y", "x1", "kind"]], "y ~ x1 + kind"
    with pytest.raises(InputError, match=message):
        ols(formula, pd.read_csv(io.StringIO(save(data))))
    same_model(ols(formula, read(io.StringIO(save(data)))), ols(formula, data))


@pytest.mark.parametrize("formula", ["`2` ~ .", "`2` ~ `0` + `1`"])
def test_a_column_named_like_the_constant(formula):
    data = pd.DataFrame(section()[["x1", "x2", "y"]].to_numpy())
    with pytest.raises(InputError, match=r"add_prefix\('x'\)"):
        ols(formula, data)
    same_model(ols("x2 ~ .", data.add_prefix("x")), ols("y ~ x1 + x2", section()))
    same_model(ols("`2` ~ `0`", data), ols("y ~ x1", section()))
