"""Rows meet the right units, or the user is told, and each remedy gives the right fit."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import spreg
from frames import GRAPH, IDS, KEYS, NEAR, N, panel, section, shuffled
from helpers import allow_doubts, bands, close, example, labelled, points, queen, same_model

from spreg_higher import (
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    InputError,
    OLS_HigherOrder,
    SpregHigherWarning,
    moran_test,
    simulate,
    weights,
)


def fit(data, w=GRAPH, **options):
    return GM_Lag_HigherOrder.from_formula("y ~ x1 + x2", data, w=w, **options)


def fit_panel(data, w=GRAPH, **options):
    return GM_Panel_HigherOrder.from_formula(
        "y ~ x1 + x2", data, w=[], w_lag=w, effects="random", **options
    )


def by_id(frame):
    return frame.sort_values("fips", ignore_index=True)


@pytest.fixture(scope="module")
def right():
    return fit(section(), NEAR)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda ids: ids,
        lambda ids: ids.astype(int),
        lambda ids: ids.astype(float),
        lambda ids: ids.astype(float).astype(str),
        lambda ids: ids.astype(int).astype("Int64"),
        lambda ids: ids.astype("category"),
        lambda ids: ids + " ",
    ],
)
def test_a_column_of_ids_in_another_order(spelling, right):
    data = by_id(section())
    data["fips"] = spelling(data.fips)
    with pytest.warns(SpregHigherWarning, match="column 'fips' holds the weights' ids"):
        wrong = fit(data)
    assert "in another order" in wrong.summary
    same_model(fit(data, align="position"), wrong)
    same_model(fit(data, ids="fips"), right)
    same_model(fit(data.set_index("fips")), right)
    arrays = (data.y.to_numpy(), data[["x1", "x2"]].to_numpy())
    same_model(GM_Lag_HigherOrder(*arrays, w=GRAPH, ids=data.fips.to_numpy()), right)


def test_a_shuffled_count(right):
    data = shuffled(section()).drop(columns="fips")
    with pytest.warns(SpregHigherWarning, match=r"index is out of order.*data.sort_index\(\)"):
        fit(data, NEAR)
    same_model(fit(data.sort_index(), NEAR), right)
    same_model(fit(data, labelled(NEAR, range(N)), align="ids"), right)
    # Weights built after the shuffle are right, but only their labels or the user can say so.
    after = NEAR[data.index][:, data.index]
    with pytest.warns(SpregHigherWarning, match="index is out of order"):
        fit(data, after)
    same_model(fit(data, after, align="position"), right)
    same_model(fit(data, labelled(after, data.index)), right)


def test_a_column_of_row_numbers(right):
    data = by_id(section().assign(number=np.arange(1, N + 1)))
    with pytest.warns(SpregHigherWarning, match=r"data.sort_values\('number', ignore_index=True\)"):
        fit(data, NEAR)
    same_model(fit(data.sort_values("number", ignore_index=True), NEAR), right)


def test_rows_sorted_by_an_id_that_is_gone():
    with pytest.warns(SpregHigherWarning, match="seem to be sorted by id"):
        fit(by_id(section()).drop(columns="fips"))


@allow_doubts
def test_shapes_that_are_not_near_their_neighbours():
    data = geopandas.GeoDataFrame(section(), geometry=geopandas.points_from_xy(*points(N).T))
    data = by_id(data)
    assert "no nearer than any others" in fit(data, NEAR).warning
    rebuilt = fit(data, weights.knn_bands(data, [4]))
    assert not rebuilt.warning
    same_model(rebuilt, fit(section(), weights.knn_bands(points(N), [4])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(fips=d.fips.mask(d.index == 3, d.fips[4])), "Duplicate ids"),
        (lambda d: d.assign(fips=d.fips.mask(d.index == 3)), "ids is missing in 1 rows"),
        (lambda d: d.assign(fips="US" + d.fips), "only in the data: US01"),
        (lambda d: pd.concat([d, d[:1].assign(fips="9")]), r"only in the data: 9\)"),
    ],
)
def test_bad_ids(change, message):
    with pytest.raises(InputError, match=message):
        fit(change(section()), ids="fips", missing="drop")


def test_data_that_hold_some_of_the_units():
    data, kept = by_id(section()[:180]), np.arange(180)
    with pytest.raises(InputError, match="""pass ids='fips' and missing="drop\""""):
        fit(data)
    with pytest.warns(SpregHigherWarning, match="20 of 200 units lacked rows"):
        model = fit(data, ids="fips", missing="drop")
    same_model(model, fit(section()[:180], weights.normalize(NEAR[kept][:, kept])))


def test_predictions_follow_the_ids(right):
    data = section()
    model = fit(by_id(data), ids="fips")
    for new in (data, data.set_index("fips")):
        close(model.predict(new), right.predict())
    with pytest.warns(SpregHigherWarning, match=r"data.set_index\('fips'\)"):
        (positional := fit(data)).predict(by_id(data))
    close(positional.predict(by_id(data).set_index("fips"))[IDS], right.predict())


def test_unseen_labels_are_never_placed_on_the_fitted_map(right):
    data = section()
    for model, new in [
        (right, data.set_axis(range(500, 500 + N))),
        (fit(data, ids="fips"), data.assign(fips="9" + data.fips)),
        (fit(data.set_index("fips")), data.set_index("9" + data.fips)),
    ]:
        with pytest.raises(InputError, match="weights that cover the old and the new"):
            model.predict(new)
        close(model.predict(new, align="position"), right.predict())
        close(model.predict(new[:7], "trend"), right.x[:7] @ right.betas[:3])


def test_the_moran_test_of_a_spreg_model_follows_the_ids():
    data = by_id(section())
    arrays = (frame[c].to_numpy() for frame in (section(), data) for c in (["y"], ["x1", "x2"]))
    right, moved = (spreg.OLS(next(arrays), next(arrays)) for _ in range(2))
    with pytest.warns(SpregHigherWarning, match="Pass ids="):
        moran_test(moved, GRAPH)
    close(moran_test(moved, GRAPH, ids=data.fips).stat, moran_test(right, NEAR).stat)


@allow_doubts
def test_a_long_frame_sorted_by_unit():
    data, right = panel(), fit_panel(panel(), NEAR)
    by_unit = data.sort_values(["fips", "year"], ignore_index=True)
    assert "sorted unit after unit, by column 'fips'" in fit_panel(by_unit).warning
    assert "unit after unit" not in right.warning + fit_panel(by_unit, align="position").warning
    same_model(fit_panel(by_unit, **KEYS), right)


@allow_doubts
def test_a_panels_keys_beside_weights_without_ids():
    data, right = panel(), fit_panel(panel(), **KEYS)
    in_order = fit_panel(data, NEAR, **KEYS)
    same_model(in_order, right)
    assert "by position" not in in_order.warning
    assert "by position, but" in fit_panel(data.sort_values(["fips", "year"]), NEAR, **KEYS).warning
    with pytest.raises(InputError, match="do not list them all in one order"):
        fit_panel(shuffled(data), NEAR, **KEYS)
    with pytest.raises(InputError, match="The ids of the data and the weights differ"):
        fit_panel(data, labelled(NEAR, "US" + IDS), **KEYS)
    same_model(fit_panel(data, labelled(NEAR, "US" + IDS), align="position", **KEYS), right)


@pytest.mark.parametrize(
    ("name", "formula", "key"),
    [
        ("columbus.shp", "CRIME ~ INC + HOVAL", "NEIG"),
        ("stl_hom.shp", "HR8893 ~ RDAC90 + PE87", "FIPS"),
        ("sids2.shp", "SIDR79 ~ NWR79", "FIPS"),
    ],
)
def test_clean_data_get_no_warning(name, formula, key):
    data = example(name)
    for frame in (data, data.sort_values(key), data.set_index(key), shuffled(data)):
        w = queen(frame)
        is_in_order = frame.index.name or frame.index.is_monotonic_increasing
        for given in (w, w.sparse) if is_in_order else (w,):
            assert not OLS_HigherOrder.from_formula(formula, frame, w=given).warning


@pytest.mark.parametrize("option", ["absorb", "cluster"])
def test_labels_of_effects_and_clusters_keep_to_their_rows(option):
    data = section().set_index("fips")
    expected = fit(data, **{option: data.area.to_numpy()})
    other = shuffled(data)
    for labels in ("area", ["area"], other.area, other[["area"]], "a" + other.area.astype(str)):
        same_model(fit(data, **{option: labels}), expected)
    with pytest.raises(InputError, match="one is indexed by ids"):
        fit(data, **{option: shuffled(section()).area})
    with pytest.raises(InputError, match="not a column"):
        fit(data, **{option: "Area"})
    with pytest.raises(InputError, match="Column names work with from_formula"):
        GM_Lag_HigherOrder(data.y, data.x1, w=GRAPH, **{option: "area"})


@pytest.mark.parametrize("option", ["absorb", "cluster"])
def test_missing_labels(option):
    data = section()
    gappy = data.assign(area=data.area.mask(data.index < 3))
    with pytest.raises(InputError, match=r"Missing values in 'area' \(3\)"):
        fit(gappy, **{option: "area"})
    with pytest.warns(SpregHigherWarning, match="3 of 200 units had missing values"):
        model = fit(gappy, missing="drop", **{option: "area"})
    same_model(model, fit(data[3:], weights.normalize(NEAR[3:][:, 3:]), **{option: "area"}))


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [("area + kind", "C(area) + kind"), ("flag:kind", "flag * kind"), ("flag^kind", "flag * kind")],
)
def test_effects_after_the_bar_are_dummies(effects, dummies):
    data, ols = section(), OLS_HigherOrder.from_formula
    model, expected = ols(f"y ~ x1 + x2 | {effects}", data), ols(f"y ~ x1 + x2 + {dummies}", data)
    close(model.tidy()[["estimate", "std_err"]], expected.tidy().loc[["x1", "x2"]].iloc[:, :2])
    new = data.assign(kind=data.kind[::-1].to_numpy())
    close(model.predict(new), expected.predict(new))
    same_model(ols("y ~ x1 + kind - 1 | area", data), ols("y ~ x1 + kind | area", data))


def test_effects_that_leave_no_regressor():
    with pytest.raises(InputError, match="absorb every regressor: 'x1'"):
        OLS_HigherOrder.from_formula("y ~ x1 | fips", section())


def test_a_large_map_is_judged_by_a_sample():
    w, ids = bands(6000, [4])[0], 990 + 3 * np.random.default_rng(0).permutation(6000)
    draw, graph = simulate.sarar(w, rho=0.3), labelled(w, ids)
    data = draw.x.assign(y=draw.y)
    assert not fit(data, graph).warning
    for key in (ids, ids.astype(str)):
        with pytest.warns(SpregHigherWarning, match="seem to be sorted by id"):
            fit(data.iloc[key.argsort()].reset_index(drop=True), graph)


@allow_doubts
def test_new_data_indexed_by_small_periods_and_then_units():
    data = panel().assign(unit=np.tile(np.arange(N), 5), year=lambda d: d.year - 2000)
    model = fit_panel(data.set_index(["unit", "year"]), NEAR)
    close(model.predict(data.set_index(["year", "unit"])[::-1])[::-1], model.predict())


@allow_doubts
def test_arrays_sorted_by_unit_show_it_in_a_persistent_regressor():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N) + 0.5 * rng.normal(size=(4, N))
    y = 0.2 * x + rng.normal(size=(4, N))
    for order, is_wrong in (("C", False), ("F", True)):
        model = GM_Panel_HigherOrder(y.ravel(order), x.ravel(order), NEAR)
        assert ("sorted unit after unit" in model.warning) == is_wrong
