"""A matrix, a column or a map that comes from another frame than the data meets the right rows."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from frames import FAR, GRAPH, IDS, KEYS, NEAR, N, panel, section
from helpers import bands, close, labelled, points, same_model
from matplotlib import pyplot

import spreg_higher as sh
from spreg_higher import InputError, SpregHigherWarning, weights

BY_ID = np.argsort(IDS)
SORTED_FAR = FAR[BY_ID][:, BY_ID]


def fit(data, formula="y ~ x1 + x2", w=GRAPH, **options):
    return sh.GM_Lag_HigherOrder.from_formula(formula, data, w=w, **options)


def fit_panel(data, w=(), **options):
    options = {"effects": "fixed", "robust": "cluster"} | options
    return sh.GM_Panel_HigherOrder.from_formula("y ~ x1 + x2", data, w=list(w), **options)


def by_id():
    return section().sort_values("fips", ignore_index=True)


@pytest.mark.parametrize("use", [lambda m: {"w": [GRAPH, m]}, lambda m: {"w_slx": m}])
def test_a_matrix_without_ids_is_refused_where_the_data_have_another_order(use):
    options = {"ids": "fips", "slx_vars": ["x1"], "slx_lags": 1}
    with pytest.raises(InputError, match="has no ids, and the data are in another order"):
        fit(by_id(), **use(SORTED_FAR), **options)
    right = fit(section(), **use(FAR), **options)
    same_model(fit(by_id(), **use(labelled(SORTED_FAR, IDS[BY_ID])), **options), right)
    same_model(fit(by_id(), **use(FAR), align="ids", **options), right)


def test_a_matrix_without_ids_is_doubted_where_its_links_follow_another_order():
    with pytest.warns(SpregHigherWarning, match=r"w\[0\] has no ids .* hardly follow"):
        wrong = fit_panel(panel(), [SORTED_FAR], w_lag=GRAPH, **KEYS)
    same_model(fit_panel(panel(), [SORTED_FAR], w_lag=GRAPH, align="ids", **KEYS), wrong)
    mended = fit_panel(panel(), [labelled(SORTED_FAR, IDS[BY_ID])], w_lag=GRAPH, **KEYS)
    same_model(mended, fit_panel(panel(), [FAR], w_lag=GRAPH, **KEYS))


def test_far_bands_and_kernels_in_the_same_order_raise_no_doubt():
    kernel = weights.kernel(points(N), 0.2).sparse
    assert not fit(section(), w=[GRAPH, bands(N, [12, 30])[1]], robust="hac", gwk=kernel).warning


def test_ids_need_weights_that_have_them():
    with pytest.raises(InputError, match="the weights have only row numbers"):
        fit(section(), w=NEAR, ids="fips")
    same_model(fit(section(), w=NEAR, ids="fips", align="position"), fit(section()))


@pytest.mark.parametrize("role", ["absorb", "cluster"])
def test_labels_in_a_series_follow_their_ids(role):
    right, areas = fit(section(), **{role: "area"}), section().set_index("fips").area
    same_model(fit(by_id(), ids="fips", **{role: areas}), right)
    data = by_id().set_index("fips")
    with pytest.raises(InputError, match="one is indexed by ids and the other by row numbers"):
        fit(data, **{role: section().area})
    same_model(fit(data, **{role: by_id().area.to_numpy()}), right)


def test_a_map_finds_the_ids_under_any_name_or_doubts_its_order():
    model = fit(by_id(), ids="fips")
    shapes = geopandas.GeoDataFrame({"TRACT": IDS}, geometry=geopandas.points_from_xy(*points(N).T))

    def drawn(geometry):
        dots = model.plot("residuals", geometry=geometry).collections[0]
        return dots.get_array()[np.argsort(dots.get_offsets()[:, 0])]

    expected = fit(section()).u[np.argsort(points(N)[:, 0]), 0]
    close(drawn(shapes), expected)
    with pytest.warns(SpregHigherWarning, match="the map may be in another order"):
        drawn(shapes.geometry)
    close(drawn(shapes.set_index("TRACT").geometry), expected)
    pyplot.close("all")


@pytest.mark.parametrize("names", [["year", "fips"], [None, None]])
def test_without_weights_the_years_of_an_index_are_not_the_units(names):
    data = panel().set_index(["year", "fips"]).rename_axis(names)
    same_model(fit_panel(data), fit_panel(panel(), **KEYS))


def test_without_weights_two_spellings_of_a_unit_are_doubted():
    data = panel()
    data["fips"] = data.fips.where(data.year < 2002, data.fips.str.lstrip("0"))
    with pytest.warns(SpregHigherWarning, match="with and without leading zeros"):
        fit_panel(data, unbalanced=True, **KEYS)
    same_model(fit_panel(data.astype({"fips": int}), **KEYS), fit_panel(panel(), **KEYS))


def test_periods_whose_matrices_have_only_row_numbers_add_no_units():
    changing = {t: GRAPH if t < 2002 else labelled(NEAR, range(N)) for t in range(2000, 2005)}
    model = fit_panel(panel(), w_lag=weights.by_period(changing), **KEYS)
    same_model(model, fit_panel(panel(), w_lag=GRAPH, **KEYS))


def test_new_units_need_weights_like_the_fitted_ones():
    data, (old,) = section(), weights.knn_bands(points(N)[:-10], [4])
    model, new, (near, far) = fit(data[:-10], w=old), data[-10:], bands(N, [4, 8])
    with pytest.raises(InputError, match="was row-standardised, but the new one is not"):
        model.predict(new, w=4 * near)
    close(model.predict(new, w=weights.normalize(4 * near, "row")), model.predict(new, w=near))
    with pytest.warns(SpregHigherWarning, match="neighbours of w average 8, against 4"):
        model.predict(new, w=(near + far) / 2)
    binary = fit(data[:-10], w=4 * old.sparse)
    with (
        pytest.warns(SpregHigherWarning, match="row sums of w average 40, against 4"),
        pytest.raises(sh.EstimationError, match="With these weights rho is outside"),
    ):
        binary.predict(new, w=40 * near)


def standard(values):
    return (values - values.mean()) / values.std()


def test_a_term_that_looks_at_other_rows_says_so_when_its_variable_changes():
    data = section()
    model, moved = fit(data, "y ~ standard(x1) + x2"), data.assign(x1=data.x1 + 1)
    with pytest.warns(SpregHigherWarning, match="computed afresh"):
        model.predict(moved)
    plain = fit(data)
    close(model.predict(data.assign(x2=0.0)), plain.predict(data.assign(x2=0.0)))
    close(fit(data, "y ~ scale(x1) + x2").predict(moved), plain.predict(moved))


def test_impacts_by_variable_keep_a_jump_and_leave_out_an_absorbed_category():
    model = fit(section(), "y ~ x2 + x1 + I(x1 > 1)")
    with pytest.warns(SpregHigherWarning, match="several columns"):
        pd.testing.assert_frame_equal(model.impacts(by="variable"), model.impacts(), rtol=1e-6)
    for formula, options in (
        ("y ~ x2 + x1:kind | kind", {}),
        ("y ~ x2 + x1:kind", {"absorb": "kind"}),
    ):
        assert list(fit(section(), formula, **options).impacts(by="variable").index) == ["x2", "x1"]


def test_hausman_refuses_models_with_other_lags():
    fixed = fit_panel(panel(), w_lag=GRAPH, **KEYS)
    other = labelled((NEAR + FAR) / 2, IDS)
    with pytest.raises(InputError, match="'W_y' differs between the models"):
        sh.hausman(fixed, fit_panel(panel(), w_lag=other, effects="random", **KEYS))
    assert sh.hausman(fixed, fit_panel(panel(), w_lag=GRAPH, effects="random", **KEYS)).df == 3


def test_period_dummies_in_a_dynamic_panel_point_to_time_effects():
    with pytest.raises(InputError, match="pass time_effects=True"):
        sh.GM_Panel_Dynamic.from_formula("y ~ x1 + x2 + C(year)", panel(), GRAPH, **KEYS)
