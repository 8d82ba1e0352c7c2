"""Names, constants and slips in a formula are read as they were meant, or refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from frames import KEYS, NEAR, panel, section
from helpers import allow_doubts, close, same_model

from spreg_higher import (
    GM_Panel_Dynamic,
    GM_Panel_HigherOrder,
    InputError,
    OLS_HigherOrder,
    SpregHigherWarning,
)

ols = OLS_HigherOrder.from_formula
MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"


def within(formula, data, **options):
    options = {"effects": "fixed", **KEYS, **options}
    return GM_Panel_HigherOrder.from_formula(formula, data, [], **options)


@pytest.mark.parametrize(
    "name",
    [f"{MICRO}g", f"{MICRO}g/m³", "m²", "Nº", "cafe\u0301", "class", "a", "log", "it's (net)"],
)
def test_any_name_in_backticks_is_its_column(name):
    data = section()
    named = data.rename(columns={"size": name})
    term = f"np.log(`{name}`)"
    model = ols(f"y ~ `{name}` + {term} + I(np.abs(`{name}` - 3))", named)
    assert model.name_x[1:3] == [name, term]
    same_model(model, ols("y ~ size + np.log(size) + I(np.abs(size - 3))", data))
    close(pickle.loads(pickle.dumps(model)).predict(named[:5]), model.predy[:5])
    close(model.wald_test(f"{term} = 0").stat, (model.betas[2, 0] / model.std_err[2]) ** 2)


@pytest.mark.parametrize(
    ("first", "second"),
    [(f"{MICRO}g", f"{MU}g"), ("m²", "m2"), ("a b", "a-b"), ("a b c", "a b"), ("v1", "v")],
)
def test_names_that_resemble_each_other_are_kept_apart(first, second):
    data = section().rename(columns={"x1": first, "x2": second})
    model = ols(f"y ~ I(`{first}` - 2 * `{second}`)", data)
    close(model.x[:, 1], data[first] - 2 * data[second])


@pytest.mark.parametrize("name", [f"{MICRO}g", "m²", f"pm.{MICRO}g"])
def test_a_bare_name_is_not_rewritten(name):
    data = panel().rename(columns={"size": name}).assign(m2=1.0)
    same_model(
        within(f"y ~ np.log({name}) + lag({name})", data),
        within("y ~ np.log(size) + lag(size)", panel()),
    )


def test_backticks_around_what_is_no_column():
    data, μ = section(), 2.0
    close(
        OLS_HigherOrder.from_formula(f"y ~ `exp`(z - `{MICRO}`)", data).x[:, 1], np.exp(data.z - μ)
    )
    for term in ("I(z.`a b`)", "`a b`(z)", "np.log(`a b`)"):
        with pytest.raises(InputError, match="a b' is not a"):
            ols(f"y ~ {term}", data)


def test_a_name_that_only_looks_right_is_spelt_out():
    data = section().rename(columns={"size": f"{MICRO}g"})
    with pytest.raises(InputError, match=r"looks alike, but is spelt '\\xb5g'"):
        ols(f"y ~ np.log({MU}g)", data)
    close(ols("y ~ np.log(\xb5g)", data).x[:, 1], np.log(section()["size"]))


@pytest.mark.parametrize(
    "term",
    [
        "I(z.groupby(kind).transform(lambda z: z - z.mean()))",
        "I([z for z in z - z.groupby(kind).transform('mean')])",
    ],
)
def test_an_inner_name_may_be_that_of_a_column(term):
    data = section()
    close(ols(f"y ~ {term}", data).x[:, 1], data.z - data.groupby("kind").z.transform("mean"))


@pytest.mark.parametrize(
    "terms",
    ["kind", "x1 + kind*flag", "kind:x1 + C(flag)", "bs(z, df=5, include_intercept=True)", "x1"],
)
def test_the_constant_option_means_what_the_formula_would(terms):
    data = section()
    for constant, typed, meant in ((False, terms, f"{terms} - 1"), (True, f"0 + {terms}", terms)):
        model, expected = ols(f"y ~ {typed}", data, constant=constant), ols(f"y ~ {meant}", data)
        assert model.name_x == expected.name_x
        same_model(model, expected)
        close(pickle.loads(pickle.dumps(model)).predict(data[:9]), expected.predy[:9])


def test_without_a_constant_each_level_has_its_mean():
    data = section()
    close(ols("y ~ kind", data, constant=False).params, data.groupby("kind").y.mean())


@pytest.mark.parametrize("own", ["one", "flag + I(~flag)"])
def test_the_users_own_constant_stands_for_the_base_level(own):
    data = section().assign(one=1.0)
    model = ols(f"y ~ {own} + kind", data, constant=False)
    close(model.predy, ols("y ~ kind" + " + flag" * (own != "one"), data).predy)


@allow_doubts
@pytest.mark.parametrize(("end", "options"), [("", {"constant": False}), (" - 1", {})])
def test_effects_stand_for_the_base_level(end, options):
    formula, data = "y ~ x1 + kind", section()
    expected = ols(f"{formula} | area", data)
    same_model(ols(f"{formula}{end} | area", data, **options), expected)
    same_model(ols(formula + end, data, absorb="area", **options), expected)
    same_model(within(formula + end, panel(), **options), within(formula, panel()))
    dynamic = GM_Panel_Dynamic.from_formula
    same_model(
        dynamic(formula + end, panel(), NEAR, **KEYS, **options),
        dynamic(formula, panel(), NEAR, **KEYS),
    )
    yearly = {"effects": "random", "time_effects": True}
    found = within(formula + end, panel(), **yearly, **options)
    close(found.predy, within(formula, panel(), **yearly).predy, 1e-6)


@allow_doubts
@pytest.mark.parametrize(("end", "options"), [("", {"constant": False}), (" - 1", {})])
def test_an_endogenous_factor_without_a_constant(end, options):
    data = section()
    data = data.assign(took=data.e > 0, offered=data.z > 0)
    model = ols(f"y ~ x1 + [C(took) ~ C(offered)]{end}", data, **options)
    close(model.predy, ols("y ~ x1 + [C(took) ~ C(offered)]", data).predy)
    close(model.predict(data), model.predy)
    beside = ols(f"y ~ kind + [C(took) ~ C(offered)]{end}", data, **options)
    close(beside.predy, ols("y ~ kind + [C(took) ~ C(offered)]", data).predy)
    data = panel().assign(took=lambda d: d.e > 0, offered=lambda d: d.z > 0)
    formula, yearly = "y ~ x1 + [C(took) ~ C(offered)]", {"effects": "random", "time_effects": True}
    same_model(within(formula + end, data, **yearly, **options), within(formula, data, **yearly))


def spoiled(row):
    """A panel whose counts were read as text, for a dash in one row."""
    data = panel().assign(beds=lambda d: (d.age % 4 + 1).astype(str))
    data.loc[row, "beds"] = "-"
    return data.set_axis(data.index + 5000)


@pytest.mark.parametrize(
    ("formula", "row"),
    [
        ("y ~ beds + lag(x1)", 11),
        ("y ~ I(beds) + lag(x1)", 11),
        ("y ~ beds:x2 + lag(x1)", 11),
        ("y ~ np.log(beds) + lag(x1)", 11),
        ("y ~ I(2 * beds) + lag(x1)", 11),
        ("y ~ I(beds > 2) + lag(x1)", 11),
        ("y ~ I(beds == 2) + lag(x1)", 11),
        ("y ~ beds.isin([1, 2])", 11),
        ("y ~ lag(x1) + [e ~ beds]", 11),
        ("beds ~ lag(x1)", 11),
        ("y ~ lag(beds)", 911),
        ("y ~ np.log(lag(beds))", 911),
        ("y ~ lag(np.log(beds))", 911),
        ("y ~ np.log(beds) + lag(x1)", 911),
    ],
)
def test_a_stray_cell_is_shown_wherever_it_is(formula, row):
    with pytest.raises(InputError, match=rf"'beds' holds numbers.*'-' \(row {5000 + row}\)"):
        within(formula, spoiled(row))


@allow_doubts
def test_the_remedies_for_a_stray_cell_in_a_dropped_row():
    data = spoiled(11).assign(x1=lambda d: d.x1.mask(d.index == 5011))
    clean = data.drop(5011).astype({"beds": int})
    with pytest.raises(InputError, match=r"row 5011.*errors='coerce'.*write C\(beds\)"):
        ols("y ~ x1 + beds", data, missing="drop")
    mended = data.assign(beds=pd.to_numeric(data.beds, errors="coerce"))
    same_model(ols("y ~ x1 + beds", mended, missing="drop"), ols("y ~ x1 + beds", clean))
    same_model(ols("y ~ x1 + C(beds)", data, missing="drop"), ols("y ~ x1 + C(beds)", clean))
    with pytest.raises(InputError, match="compare it with text in quotes"):
        ols("y ~ x1 + I(beds == 2)", data, missing="drop")
    quoted = ols("y ~ x1 + I(beds == '2')", data, missing="drop")
    same_model(quoted, ols("y ~ x1 + I(beds == 2)", clean))


@pytest.mark.parametrize(
    ("typed", "remedy"),
    [
        ("+ area[year]", "C(area):year"),
        ("+ kind[z]", "C(kind):z"),
        ("+ kind[z**2]", "C(kind):I(z ** 2)"),
    ],
)
@pytest.mark.parametrize("fit", [ols, within])
@allow_doubts
def test_fixests_varying_slopes_before_the_bar_are_refused_with_their_spelling(fit, typed, remedy):
    with pytest.raises(InputError, match="is no slope for each") as caught:
        fit(f"y ~ x1 {typed}", panel())
    assert f"write {remedy} before" in str(caught.value)
    followed = fit(f"y ~ x1 + {remedy}", panel())
    assert sum(":" in name for name in followed.name_x) >= 3


def test_the_spelling_of_varying_slopes_gives_each_group_its_own():
    data = section()
    data["y"] = 3 * data.x1 + data.area * (1 + data.age / 50) + 1e-6 * data.z
    close(ols("y ~ x1 + C(area):age | area", data).betas[:, 0], [3, *np.arange(40) / 50], 1e-4)


@allow_doubts
def test_the_spelling_of_trends_beside_period_effects():
    data = panel()
    data["y"] = 3 * data.x1 + data.area * (data.year - 2000) / 50 + data.year % 2 + 1e-6 * data.z
    with pytest.raises(InputError, match="Beside effects for each year") as caught:
        within("y ~ x1 + area[year]", data, time_effects=True)
    formula = "y ~ x1 + " + str(caught.value).rpartition("write ")[2].rstrip(".")
    for model in (within(formula, data, time_effects=True), ols(f"{formula} | area + year", data)):
        close(model.betas[:, 0], [3, *np.arange(1, 40) / 50], 1e-4)
        close(model.predict(data), model.predict())


def test_rows_may_still_be_picked_by_number():
    data = section().assign(partner=np.arange(200)[::-1])
    with pytest.warns(SpregHigherWarning, match=r"C\(z\):partner.*write I\(z\[partner\]\)"):
        bare = ols("y ~ z[partner]", data)
    same_model(bare, ols("y ~ I(z[partner])", data))
    close(bare.x[:, 1], data.z[::-1])
    rates = np.arange(40.0) ** 2
    close(OLS_HigherOrder.from_formula("y ~ rates[area]", data).x[:, 1], rates[data.area])
    assert ols("y ~ kind.str[0] + I(z - z[flag].mean())", data).k == 4
