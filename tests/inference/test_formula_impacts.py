"""Impacts by variable, against finite differences of predictions and of a dense model."""

import numpy as np
import pandas as pd
import pytest
from frames import FAR, GRAPH, KEYS, NEAR, N, panel, section, shuffled
from helpers import allow_doubts, close

from spreg_higher import GM_Lag_HigherOrder, GM_Panel_HigherOrder, InputError, SpregHigherWarning

STEP = 1e-6
lag = GM_Lag_HigherOrder.from_formula


def response(model, data, variable, rows=True):
    """The derivative of the predictions in a rise of one variable, in some rows."""
    up, down = (data.assign(**{variable: data[variable] + s * STEP * rows}) for s in (1, -1))
    return (model.predict(up) - model.predict(down)) / (2 * STEP)


@allow_doubts
@pytest.mark.parametrize(
    ("terms", "variable"),
    [
        ("age + I(age**2)", "age"),
        ("np.log(size)", "size"),
        ("poly(size, 3)", "size"),
        ("bs(size, df=5, lower_bound=0, upper_bound=6)", "size"),
        ("size * kind + size:flag", "size"),
        ("I(age / size) + center(age)", "age"),
        ("[e + e:size ~ z + z:size]", "e"),
        ("size + I(size**2) | area", "size"),
    ],
)
@pytest.mark.parametrize("slx_lags", [0, 1])
def test_totals_and_spillovers_are_derivatives(terms, variable, slx_lags):
    data = shuffled(section().set_index("fips"))
    model = lag(f"y ~ x1 + x2 + {terms}", data, w=GRAPH, slx_lags=slx_lags)
    everyone = response(model, data, variable)
    close(model.impacts(by="variable").total[variable], everyone.mean(), 1e-4)
    units = model.unit_impacts(variable, by="variable")
    close(units.total, everyone, 1e-3)
    chosen = data.index[3]
    one = response(model, data, variable, data.index == chosen)
    spillover = model.spillover(variable, chosen, 2, by="variable")
    assert np.abs(spillover - 2 * one).max() < 1e-5 * np.abs(one).max()
    close(units.loc[chosen, ["direct", "outgoing"]], [one[chosen], one.drop(chosen).sum()], 1e-3)


def test_standard_errors_follow_the_delta_method():
    data, matrices = section(), [NEAR, FAR]
    model = lag("y ~ x1 + x2 + age + I(age**2) + age:z", data, w=matrices)

    def effects(estimates):
        b = pd.Series(estimates, model.params.index)
        slope = b["age"] + 2 * b["I(age ** 2)"] * data.age + b["age:z"] * data.z
        system = np.eye(N) - b["W1_y"] * NEAR - b["W2_y"] * FAR
        jacobian = np.linalg.inv(system) * slope.to_numpy()
        return np.array([jacobian.trace(), jacobian.sum() - jacobian.trace(), jacobian.sum()]) / N

    steps, point = 1e-3 * np.diag(model.std_err), model.params.to_numpy()
    gradient = np.array([(effects(point + s) - effects(point - s)) / (2 * s.sum()) for s in steps])
    row = model.impacts(by="variable").loc["age"]
    close(row[["direct", "indirect", "total"]], effects(point), 1e-5)
    errors = np.sqrt(np.diag(gradient.T @ model.vm @ gradient))
    close(row[["direct_se", "indirect_se", "total_se"]], errors, 1e-4)


@pytest.mark.parametrize("terms", ["kind * size", "C(kind, contr.sum)", "0 + kind"])
def test_a_category_gets_the_change_from_its_first_level(terms):
    data = section()
    model = lag(f"y ~ {terms} + x1 + x2", data, w=NEAR)
    change = model.predict(data.assign(kind="villa")) - model.predict(data.assign(kind="flat"))
    close(model.impacts(by="variable").total["kind[T.villa]"], change.mean())


def test_the_default_keeps_its_rows_and_warns():
    model = lag("y ~ x1 + x2 + age + I(age**2)", section(), w=NEAR)
    with pytest.warns(SpregHigherWarning, match='by="variable"'):
        columns = model.impacts()
    assert list(columns.index) == ["x1", "x2", "age", "I(age ** 2)"]
    with pytest.warns(SpregHigherWarning, match='by="variable"'):
        model.unit_impacts("age")
    close(model.impacts(by="variable").loc["x1"], columns.loc["x1"])
    assert len(lag("y ~ x1 + x2 + kind", section(), w=NEAR).impacts()) == 4


def test_terms_without_a_derivative():
    data = section()
    own = data[["z", "size"]].to_numpy()  # noqa: F841
    table = lag("y ~ x1 + x2 + I(age > 40) + own", data, w=NEAR).impacts(by="variable")
    assert list(table.index) == ["x1", "x2", "I(age > 40)", "own[0]", "own[1]"]
    with pytest.raises(InputError, match=r"no derivative.*by=\"column\""):
        lag("y ~ x1 + x2 + np.floor(age)", data, w=NEAR).impacts(by="variable")


@pytest.mark.parametrize("absent", [0, 40])
def test_a_panel_averages_over_its_rows(absent):
    data = shuffled(panel())[absent:]
    model = GM_Panel_HigherOrder.from_formula(
        "y ~ x1 + x2 + size + I(size**2)",
        data,
        w=[],
        w_lag=GRAPH,
        effects="fixed",
        robust="cluster",
        unbalanced=True,
        **KEYS,
    )
    everyone = response(model, data, "size")
    close(model.impacts(by="variable").total["size"], everyone.mean(), 1e-5)
    units = model.unit_impacts("size", by="variable").total
    close(units, everyone.groupby(data.fips).mean()[units.index], 1e-4)
