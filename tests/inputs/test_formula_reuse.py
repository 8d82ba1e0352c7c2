"""On other data a term has the values that it would have had in the fit, or is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from frames import section
from helpers import close

from spreg_higher import InputError, OLS_HigherOrder, SpregHigherWarning

ols = OLS_HigherOrder.from_formula


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(center(z) * center(z))", lambda z, mean, sd: (z - mean) ** 2),
        ("I(scale(z) + scale(z) ** 3)", lambda z, m, sd: (z - m) / sd + ((z - m) / sd) ** 3),
        ("I(scale(center(z)) * scale(center(z)))", lambda z, mean, sd: ((z - mean) / sd) ** 2),
        ("np.where(center(z) < 0, 0, center(z))", lambda z, mean, sd: (z - mean).clip(0)),
    ],
)
def test_a_transform_written_twice_keeps_the_fitted_state(term, by_hand):
    data = section()
    model, moved = ols(f"y ~ {term}", data), data.assign(z=2 * data.z + 1)
    expected = model.betas[0] + model.betas[1] * by_hand(moved.z, data.z.mean(), data.z.std())
    for own in (model, pickle.loads(pickle.dumps(model))):
        close(own.predict(moved), expected)
        close(own.predict(moved[:7]), expected[:7])


def test_the_slope_of_a_transform_written_twice():
    data = section()
    twice, once = (ols(f"y ~ {t}", data) for t in ("I(scale(z) * scale(z))", "I(scale(z) ** 2)"))
    close(twice.impacts(by="variable").total, once.impacts(by="variable").total)


def test_a_transform_of_code_with_quotes():
    data = section().assign(owner=["O'Neil", "Ray"] * 100)
    model = ols("""y ~ center(owner == "O'Neil")""", data)
    close(model.x[:, 1], [0.5, -0.5] * 100)
    close(model.predict(data[:1]), model.predy[0])


def test_a_transform_within_groups_starts_afresh_in_each():
    data = section()
    model = ols("y ~ I(z.groupby(kind).transform(lambda v: center(v)))", data)
    close(model.x[:, 1], data.z - data.groupby("kind").z.transform("mean"))
    with pytest.raises(InputError, match="depends on other rows"):
        model.predict(data[:20])


@pytest.mark.parametrize("term", ["I(z / z.size)", "I(z / z.shape[0])", "I(z / np.size(z))"])
def test_the_count_of_rows_is_that_of_the_fit(term):
    data = section()
    model = ols(f"y ~ {term}", data)
    close(model.x[:, 1], data.z / 200)
    close(model.predict(data[:9]), model.predy[:9])


@pytest.mark.parametrize(
    "term",
    [
        "I(kind.astype('category').cat.codes)",
        "I(pd.Categorical(kind).codes)",
        "I(np.unique(kind, return_inverse=True)[1])",
    ],
)
def test_codes_that_depend_on_the_levels_present(term):
    data = section()
    model, part = ols(f"y ~ x1 + {term}", data), data[data.kind != "flat"]
    close(model.predict(data[:50]), model.predy[:50])  # these rows have every level
    for new in (part, data[:50].replace({"kind": {"house": "barn"}})):
        with pytest.raises(InputError, match="depends on other rows.*Make it a column"):
            model.predict(new)
    with pytest.warns(SpregHigherWarning, match="computed afresh"):
        model.predict(data.assign(kind="villa"))
    close(model.impacts(by="variable").total, model.betas[1:, 0])
    coded = data.assign(code=model.x[:, 2])
    close(ols("y ~ x1 + code", coded).predict(coded.loc[part.index]), model.predy[part.index])


@pytest.mark.parametrize("term", ["kind.cat.codes", "I(kind > 'house')"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_categorical_keeps_its_fitted_order(term, dtype):
    data = section()
    order = pd.CategoricalDtype(["villa", "house", "flat"], ordered=True)
    model = ols(f"y ~ x1 + {term}", data.astype({"kind": order}))
    part = data[data.kind != "villa"].astype({"kind": dtype})
    close(pickle.loads(pickle.dumps(model)).predict(part), model.predy[part.index])
    with pytest.raises(InputError, match="'barn'"):
        model.predict(part.assign(kind="barn"))


def test_a_new_level_may_be_given_its_place_in_the_order():
    data, sizes = section(), ["flat", "house", "villa"]
    data["kind"] = pd.Categorical(data.kind, sizes, ordered=True)
    new = data[:2].assign(kind=pd.Categorical(["tent", "villa"], ["tent", *sizes], ordered=True))
    model = ols("y ~ I(kind >= 'house')", data)
    close(model.predict(new), np.cumsum(model.betas))
    with pytest.raises(InputError, match="'tent' in the new data, which have no place"):
        ols("y ~ kind.cat.codes", data).predict(new)


def test_a_new_level_of_a_categorical_may_be_tested_for_equality():
    data = section().astype({"kind": "category"})
    model = ols("y ~ I(kind == 'flat')", data)
    close(model.predict(data[:3].assign(kind="barn")), [model.betas[0, 0]] * 3)


@pytest.mark.parametrize("term", ["I(z * z.index)", "I(z * np.matmul(z, z) / x1.dot(x1))"])
def test_other_uses_of_the_whole_column_are_refused(term):
    data = section()
    with pytest.raises(InputError, match="depends on other rows"):
        ols(f"y ~ {term}", data).predict(data[100:])
