"""Ids and arguments alone decide how rows meet units, and the summary says which way it was."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from frames import GRAPH, IDS, KEYS, NEAR, N, panel, section, shuffled
from helpers import allow_doubts, close, example, labelled, points, queen, same_model
from maps import counties

from spreg_higher import (
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    InputError,
    OLS_HigherOrder,
    SpregHigherWarning,
    simulate,
    weights,
)

FROM_ONE = labelled(NEAR, range(1, N + 1))


def fit(data, w=GRAPH, **options):
    return GM_Lag_HigherOrder.from_formula("y ~ x1 + x2", data, w=w, **options)


def fit_panel(data, w, **options):
    return GM_Panel_HigherOrder.from_formula(
        "y ~ x1 + x2", data, w=[], w_lag=w, effects="random", **options
    )


@pytest.mark.parametrize(
    ("index", "w", "options", "rule"),
    [
        (range(N), labelled(NEAR, range(N)), {}, "position"),
        (pd.RangeIndex(N, name="unit"), labelled(NEAR, range(N)), {}, "position"),
        (range(N), labelled(NEAR, range(N)), {"align": "ids"}, "id"),
        (range(N), NEAR, {}, "position"),
        (range(N), GRAPH, {}, "position"),
        (range(N), GRAPH, {"ids": "fips"}, "id"),
        (range(N), GRAPH, {"ids": "fips", "align": "position"}, "position"),
        (IDS, GRAPH, {}, "id"),
        (IDS, NEAR, {}, "position"),
        (range(1, N + 1), FROM_ONE, {}, "id"),
    ],
)
def test_the_summary_names_the_rule(index, w, options, rule):
    model = fit(section().set_axis(index), w, **options)
    assert f"Rows were matched to the weights by {rule}." in model.summary


@allow_doubts
@pytest.mark.parametrize("gone", [[0, 40, 90], [0], [0, N - 1], [5, 6]])
@pytest.mark.parametrize("spelling", [int, str])
def test_row_numbers_that_dropna_left_are_not_ids(gone, spelling):
    w = labelled(NEAR, map(spelling, range(1, N + 1)))
    data = section().assign(POLY_ID=range(1, N + 1)).drop(gone)
    expected = fit(data, weights.normalize(NEAR[data.index][:, data.index]))
    with pytest.raises(InputError, match="""pass ids='POLY_ID' and missing="drop\""""):
        fit(data, w, missing="drop")
    same_model(fit(data, w, ids="POLY_ID", missing="drop"), expected)
    same_model(fit(data.set_index("POLY_ID"), w, missing="drop"), expected)
    with pytest.raises(InputError):
        GM_Lag_HigherOrder(data.y, data[["x1", "x2"]], w=w, missing="drop")
    ids = data.POLY_ID.to_numpy()
    same_model(
        GM_Lag_HigherOrder(data.y, data[["x1", "x2"]], w=w, ids=ids, missing="drop"), expected
    )


@allow_doubts
def test_an_unnamed_index_that_does_hold_the_ids():
    data, kept = section().set_axis(range(1, N + 1))[:-3], np.arange(N - 3)
    expected = fit(data, weights.normalize(NEAR[kept][:, kept]))
    with pytest.raises(InputError, match="""may be row numbers.*align="ids" and missing="drop\""""):
        fit(data, FROM_ONE, missing="drop")
    same_model(fit(data, FROM_ONE, missing="drop", align="ids"), expected)
    # Codes cannot be row numbers, and weights that count from 0 share them.
    same_model(fit(data.set_axis(IDS[:-3].astype(int)), missing="drop"), expected)
    later = fit(section()[3:], weights.normalize(NEAR[3:][:, 3:]))
    same_model(fit(section()[3:], labelled(NEAR, range(N)), missing="drop"), later)


def test_no_statistic_cancels_the_warning_of_a_shuffled_index():
    w = simulate.circle(400, 2)  # on which a sorted variable resembles its neighbours
    draw = simulate.sarar(w, lam=0.5, beta=[0, 3, 0.1])
    with pytest.warns(SpregHigherWarning, match="index is out of order"):
        OLS_HigherOrder.from_formula("y ~ x1", draw.x.assign(y=draw.y).sort_values("x1"), w=w)
    shapes = shuffled(example("columbus.shp"))
    with pytest.warns(SpregHigherWarning, match="index is out of order"):
        OLS_HigherOrder.from_formula("CRIME ~ INC", shapes, w=queen(shapes).sparse)
    ranked = section().sort_values("x1").assign(rank=range(1, N + 1))
    with pytest.warns(SpregHigherWarning, match="index is out of order"):
        fit(ranked, FROM_ONE)


def test_no_statistic_cancels_the_warning_of_a_column_of_ids():
    data = section().assign(rank=lambda d: d.x1.rank().astype(int))
    with pytest.warns(SpregHigherWarning, match="column 'rank' holds the weights' ids"):
        fit(data, FROM_ONE)
    assert not fit(data, FROM_ONE, align="position").warning
    assert not fit(data.assign(POLY_ID=range(1, N + 1)), FROM_ONE).warning


def test_weights_that_count_from_one_out_of_order():
    numbers = np.r_[2, 1, 3 : N + 1]
    w = labelled(NEAR, numbers)
    with pytest.warns(SpregHigherWarning, match="number their units from 1, and list them out of"):
        fit(section(), w)
    same_model(fit(section().assign(number=numbers), w), fit(section(), NEAR))
    same_model(fit(section(), w, ids=numbers), fit(section(), NEAR))


def test_weights_that_were_sorted_by_id_beside_rows_without_ids():
    order, data = IDS.argsort(), section()
    w, arrays = labelled(NEAR[order][:, order], IDS[order]), (data.y, data[["x1", "x2"]])
    with pytest.warns(SpregHigherWarning, match="the weights have ids and the rows have none"):
        GM_Lag_HigherOrder(*arrays, w=w)
    same_model(
        GM_Lag_HigherOrder(*arrays, w=w, ids=data.fips), GM_Lag_HigherOrder(*arrays, w=GRAPH)
    )
    with pytest.warns(SpregHigherWarning, match="have ids and the rows have none.*unit= and time="):
        fit_panel(panel().drop(columns="fips"), w)
    same_model(fit_panel(panel(), w, **KEYS), fit_panel(panel().drop(columns="fips"), GRAPH))


@pytest.mark.parametrize("options", [{}, {"missing": "drop", "align": "ids"}, {"unbalanced": True}])
@pytest.mark.parametrize("first_row", [0, 5000])
def test_weights_that_were_built_from_the_long_panel(options, first_row):
    shapes = geopandas.points_from_xy(*np.tile(points(N), (5, 1)).T)
    data = geopandas.GeoDataFrame(panel().assign(fips=np.tile(range(1, N + 1), 5)), geometry=shapes)
    data.index += first_row
    with pytest.raises(InputError, match="1,000 units, one for each row of the panel's 200 units"):
        fit_panel(data, weights.knn_bands(data, [4]), **KEYS, **options)
    w = weights.knn_bands(data.drop_duplicates("fips").set_index("fips"), [4])
    with_ids = fit_panel(shuffled(data), w, **KEYS, **options)
    same_model(with_ids, fit_panel(data, weights.knn_bands(points(N), [4]), **KEYS))


@allow_doubts
@pytest.mark.parametrize(
    "save",
    [
        lambda w: w.round(4),
        lambda w: w.round(2),
        lambda w: np.vectorize(lambda value: float(f"{value:.3g}"))(w),
        lambda w: w.astype(np.float32),
    ],
)
def test_rows_that_were_saved_with_few_digits_are_standardised_again(save):
    saved, gone = save(counties(N).toarray()).astype(float), np.arange(N) % 8 == 0
    assert np.abs(saved.sum(axis=1) - 1).max() > 0
    data = section().assign(y=lambda d: d.y + 50)
    gappy = data.assign(x1=data.x1.mask(gone))
    again = weights.normalize(saved[~gone][:, ~gone])
    same_model(fit(gappy, saved, missing="drop"), fit(data[~gone], again))
    rows = panel().assign(fips=np.tile(range(N), 5)).sample(frac=0.9, random_state=0)
    models = [fit_panel(rows, w, unbalanced=True, **KEYS) for w in (saved, counties(N))]
    same_model(*models, 0.2)


@allow_doubts
def test_rows_that_never_summed_to_one_are_left_as_they_are():
    data, kept = section(), np.arange(3, N)
    gappy = data.assign(x1=data.x1.mask(data.index < 3))
    for w in (0.97 * counties(N), (counties(N) > 0) / 6):
        same_model(fit(gappy, w, missing="drop"), fit(data[3:], w[kept][:, kept]))


@allow_doubts
def test_a_filtered_frame_whose_index_was_reset():
    data, w = section().drop([0, 7]), labelled(NEAR, range(N))
    with pytest.raises(InputError, match="numbered afresh.*without resetting the index"):
        fit(data.reset_index(drop=True), w, missing="drop")
    rebuilt = weights.normalize(NEAR[data.index][:, data.index])
    same_model(fit(data, w, missing="drop"), fit(data.reset_index(drop=True), rebuilt))


def test_new_data_with_several_columns_that_could_be_the_ids():
    data = section().assign(rank=lambda d: d.x2.rank().astype(int), POLY_ID=range(1, N + 1))
    model, moved = fit(data, FROM_ONE), data.sort_values("x1", ignore_index=True)
    close(model.predict(data), model.predict())
    with pytest.warns(SpregHigherWarning, match="columns 'rank', 'POLY_ID' each hold the fitted"):
        model.predict(moved)
    close(model.predict(moved.set_index("POLY_ID")).sort_index(), model.predict())
