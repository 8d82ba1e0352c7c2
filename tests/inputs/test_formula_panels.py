"""Lags in time, and the order of the periods."""

import numpy as np
import pandas as pd
import pytest
from frames import GRAPH, KEYS, YEARS, N, panel, shuffled
from helpers import allow_doubts, close, same_model

from spreg_higher import GM_Panel_HigherOrder, InputError, SpregHigherWarning


def fit(formula, data, **options):
    given = {"w": [], "w_lag": GRAPH, "effects": "fixed", "robust": "cluster"} | KEYS | options
    return GM_Panel_HigherOrder.from_formula(formula, data, **given)


def earlier(data, values, steps=1):
    """Each row's value so many years before, by a join."""
    known = pd.Series(np.asarray(values), pd.MultiIndex.from_arrays([data.fips, data.year + steps]))
    return known.reindex(pd.MultiIndex.from_arrays([data.fips, data.year])).to_numpy()


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("lag(z)", lambda d: earlier(d, d.z)),
        ("lag(z, 2)", lambda d: earlier(d, d.z, 2)),
        ("lag(lag(z))", lambda d: earlier(d, d.z, 2)),
        ("lag(z, -1)", lambda d: earlier(d, d.z, -1)),
        ("lag(np.log(size))", lambda d: earlier(d, np.log(d["size"]))),
        ("I(lag(age) ** 2)", lambda d: earlier(d, d.age) ** 2),
        ("I(z - lag(z))", lambda d: d.z - earlier(d, d.z)),
        ("lag(kind)", lambda d: earlier(d, d.kind)),
    ],
)
def test_a_lag_is_the_same_units_earlier_value(term, values):
    data = shuffled(panel()).astype({"age": "int8"})
    model = fit(f"y ~ x1 + x2 + {term}", data)
    by_hand = data.assign(made=values(data)).dropna()
    same_model(model, fit("y ~ x1 + x2 + made", by_hand))
    assert "lag() emptied" in model.summary
    close(model.predict(data.sort_index()), model.predict().sort_index())


@allow_doubts
def test_a_lag_does_not_bridge_an_absent_row():
    data = shuffled(panel())[40:]
    by_hand = data.assign(made=earlier(data, data.z)).dropna()
    model = fit("y ~ x1 + x2 + lag(z)", data, unbalanced=True)
    same_model(model, fit("y ~ x1 + x2 + made", by_hand, unbalanced=True))
    assert model.n == len(by_hand)


def test_a_lag_does_not_bridge_an_absent_period_unless_told_to():
    data = panel().query("year != 2002")
    with pytest.warns(SpregHigherWarning, match="No lag bridges 2001 to 2003.*number them"):
        assert fit("y ~ x1 + x2 + lag(z)", data).n == 2 * N
    assert fit("y ~ x1 + x2 + lag(z)", data.assign(year=data.year.rank(method="dense"))).n == 3 * N


@pytest.mark.parametrize(
    "term",
    ["z.shift()", "z.diff()", "np.cumsum(z)", "np.roll(z, 1)", "I(z.groupby(fips).shift())", "L.z"],
)
def test_terms_that_depend_on_the_order_of_rows_are_refused(term):
    with pytest.raises(InputError, match=r"write lag\(x\)"):
        fit(f"y ~ x1 + {term}", panel(), missing="drop")


def test_terms_that_use_other_rows_in_any_order_are_kept():
    data = panel()
    by_hand = data.assign(made=data.groupby("area").z.transform("mean") * data.x2)
    model = fit("y ~ x1 + x2 + I(z.groupby(area).transform('mean') * x2)", data)
    same_model(model, fit("y ~ x1 + x2 + made", by_hand))


@pytest.mark.parametrize("term", ["lag()", "lag(z, 1.5)", "lag(z, x1)", "lag(z, 1, 2)"])
def test_a_lag_needs_a_whole_number(term):
    with pytest.raises(InputError, match="whole number of periods"):
        fit(f"y ~ x1 + {term}", panel())


def test_a_column_lagged_by_hand_loses_its_period_and_no_unit():
    data = panel()
    data["made"] = earlier(data, data.z)
    with pytest.raises(InputError, match="No row is complete in 2000"):
        fit("y ~ x1 + x2 + made", data)
    with pytest.warns(SpregHigherWarning, match="No row is complete in 2000"):
        model = fit("y ~ x1 + x2 + made", data, missing="drop")
    same_model(model, fit("y ~ x1 + x2 + lag(z)", data))


def relabelled(labels):
    data = shuffled(panel())
    return data.assign(year=data.year.map(dict(zip(YEARS, labels))))


@pytest.mark.parametrize(
    "labels",
    [
        "wave 8,wave 9,wave 10,Wave 11,wave 12 ",
        "8,9,10,11,12",
        "Nov 2019,Dec 2019,Jan 2020,Feb 2020,March 2020",
        "Nov-99,Dec-99,Jan-00,Feb-00,Mar-00",
        "01nov2019,01dec2019,01jan2020,01feb2020,01mar2020",
        "Q3 2019,Q4 2019,Q1 2020,Q2 2020,Q3 2020",
        "2019m11,2019m12,2020m1,2020m2,2020m3",
        "1997/98,1998/99,1999/00,2000/01,2001/02",
        "30/12/2019,31/12/2019,1/1/2020,2/1/2020,3/1/2020",
        [201911, 201912, 202001, 202002, 202003],
        [20193, 20194, 20201, 20202, 20203],
        [20191230, 20191231, 20200101, 20200102, 20200103],
        [2019.3, 2019.4, 2020.1, 2020.2, 2020.3],
        [2019.5, 2019.75, 2020.0, 2020.25, 2020.5],
        [1980, 1990, 2000, 2010, 2020],
        pd.date_range("2020-01-31", periods=5, freq="ME"),
    ],
    ids=lambda labels: str(labels)[:12],
)
def test_periods_are_put_in_time_order(labels):
    labels = labels.split(",") if isinstance(labels, str) else list(labels)
    model = fit("y ~ x1 + x2 + lag(z)", relabelled(labels), time_effects=True)
    same_model(model, fit("y ~ x1 + x2 + lag(z)", panel(), time_effects=True))
    assert list(model.period_effects.index) == labels[1:]


@pytest.mark.parametrize(
    "labels",
    [
        "before,start,middle,end,after",
        "1/2/2020,2/1/2020,3/1/2020,4/1/2020,5/1/2020",
        "97,98,99,00,01",
        "Oct,Nov,Dec,Jan,Feb",
    ],
)
def test_an_open_order_is_refused_only_where_it_matters(labels):
    data = relabelled(labels := labels.split(","))
    same_model(fit("y ~ x1 + x2", data), fit("y ~ x1 + x2", panel()))
    with pytest.raises(InputError, match="order of the periods.*ordered pandas.Categorical"):
        fit("y ~ x1 + x2 + lag(z)", data)
    ordered = data.assign(year=pd.Categorical(data.year, labels, ordered=True))
    model = fit("y ~ x1 + x2 + lag(z)", ordered)
    same_model(model, fit("y ~ x1 + x2 + lag(z)", panel()))


def test_months_of_two_years_keep_their_gap():
    data = relabelled(["2020-01", "2020-02", "2020-03", "2021-01", "2021-02"])
    with pytest.warns(SpregHigherWarning, match="No lag bridges 2020-03 to 2021-01"):
        assert fit("y ~ x1 + x2 + lag(z)", data).n == 3 * N
