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


def test_a_name_that_only_looks_right_is_spelt_out():
    data = section().rename(columns={"size": f"{MICRO}g"})
    with pytest.raises(InputError, match=r"looks alike, but is spelt '\\xb5g'"):
        ols(f"y ~ np.log({MU}g)", data)
    close(ols("y ~ np.log(\xb5g)", data).x[:, 1], np.log(section()["size"]))
