"""On other data a term has the values that it would have had in the fit, or is refused."""

import pickle

import pytest
from frames import section
from helpers import close

from spreg_higher import InputError, OLS_HigherOrder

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
