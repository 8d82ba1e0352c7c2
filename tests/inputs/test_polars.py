"""A Polars frame gives the fit that the same data give in pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from frames import section
from helpers import close, same_model

from spreg_higher import InputError, OLS_HigherOrder

pl = pytest.importorskip("polars")
ols = OLS_HigherOrder.from_formula


def frame():
    return pl.DataFrame({name: column.tolist() for name, column in section().items()})


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Lima", None])
def test_times_keep_their_zone(zone):
    hours = section().area % 4 * 6
    naive = pd.Timestamp("2022-05-01") + pd.to_timedelta(hours, "h")
    data = frame().with_columns(at=pl.Series(naive.to_numpy()).dt.replace_time_zone(zone))
    model = ols("y ~ x1 + at.dt.hour", data)
    close(model.x[:, 2], hours)
    close(pickle.loads(pickle.dumps(model)).predict(data[:9]), model.predy[:9])


def odd_columns():
    return frame().with_columns(
        record=pl.struct("x1", "kind"),
        items=pl.concat_list("x1", "x2"),
        pair=pl.concat_list("x1", "x2").list.to_array(2),
        wide=pl.col("area").cast(pl.Int128),
        huge=pl.Series([2**100 + i % 40 for i in range(200)], dtype=pl.Int128),
        nothing=None,
        raw=pl.col("kind").cast(pl.Binary),
        price=pl.col("age").cast(pl.Decimal(10, 2)),
        clock=pl.time(12),
    )


def test_columns_that_numpy_lacks():
    data = odd_columns()
    model = ols("y ~ x1 + price + wide", data, cluster="huge")
    same_model(model, ols("y ~ x1 + age + area", section(), cluster="area"))
    close(model.predict(data[:9]), model.predy[:9])


@pytest.mark.parametrize("formula", ["y ~ {}", "y ~ C({})", "y ~ x1 | {}", "y ~ np.log({})"])
@pytest.mark.parametrize("name", ["record", "items", "pair"])
def test_a_nested_column_in_use_is_named(formula, name):
    with pytest.raises(InputError, match=f"{name}.* (holds lists or records|is not numeric)"):
        ols(formula.format(name), odd_columns())


def test_long_ids_with_a_gap_stay_apart():
    ids = [None, *(2**60 + int(area) for area in section().area[1:])]
    with pytest.warns(UserWarning, match="dropped"):
        model = ols("y ~ x1 | firm", frame().with_columns(firm=pl.Series(ids)), missing="drop")
    same_model(model, ols("y ~ x1 | area", section()[1:]))


def test_the_callers_polars_columns_keep_to_their_rows():
    other, depth = frame(), frame()["z"]  # noqa: F841
    data = section().assign(x1=lambda d: d.x1.mask(d.index == 3))
    with pytest.warns(UserWarning, match="dropped"):
        model = ols("y ~ x1 + depth + other['x2']", data, missing="drop")
    close(model.x[:, 2:], np.delete(data[["z", "x2"]].to_numpy(), 3, axis=0))


def test_an_expression_is_no_column():
    with pytest.raises(InputError, match=r"Expr holds no values.*data\['name'\]"):
        ols("y ~ x1", frame(), cluster=pl.col("area"))
    by_column = ols("y ~ x1", frame(), cluster=frame()["area"])
    same_model(by_column, ols("y ~ x1", section(), cluster="area"))
