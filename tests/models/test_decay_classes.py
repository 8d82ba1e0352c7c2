"""Estimated decay as a user meets it: in reports and tests, after the fit, and when misused."""

import pickle
import re
import warnings
from functools import cache, partial

import geopandas
import numpy as np
import pandas as pd
import pytest
from decays import POINTS, N, dense_decay, draw
from helpers import allow_doubts, close, labelled, names, same_model

import spreg_higher as sh
from spreg_higher.weights import decay, knn_bands

FORMULA, DATA, W = "y ~ x1 + x2", draw(0.6, w=dense_decay(1.8)), decay(POINTS, k=12)
LONG, KEYS = draw(0.6, periods=4), {"unit": "id", "time": "t"}
FRAME = geopandas.GeoDataFrame(
    DATA, geometry=geopandas.points_from_xy(*(1000 * POINTS + [5e5, 4e6]).T), crs=32633
).set_axis(names(N))


def lag(w=W, data=DATA, formula=FORMULA, **options):
    return sh.ML_Lag_HigherOrder.from_formula(formula, data, w, **options)


def slx(w=W, data=DATA, **options):
    return sh.OLS_HigherOrder.from_formula(FORMULA, data, w, slx_lags=1, **options)


@cache
def fitted():
    return lag(decay(FRAME, k=12, unit="km"), FRAME)


def test_the_summary_and_the_tables_have_the_rate_and_its_unit():
    model = fitted()
    rate, error = model.params["decay"], model.tidy().std_err["decay"]
    line = rf"decay +exponential +{rate:.4g} +{error:.4g} +1/km +{np.log(2) / rate:.4g}\n"
    assert re.search(line, model.summary) and "per km" in model._repr_html_()
    power, metres = lag(decay(FRAME, k=12, form="power"), FRAME), lag(decay(FRAME, k=12), FRAME)
    nearest = np.median(FRAME.sjoin_nearest(FRAME, exclusive=True, distance_col="d").d)
    assert f"{nearest * 2 ** (1 / power.params['decay']):.4g}\n" in power.summary
    table = sh.etable([model, metres, power, lag(W.graph(1))], "dataframe")
    units = ["per km", "per metre", "power of distance", ""]
    assert table.loc["Unit of decay"].to_numpy().ravel().tolist() == units
    assert "Decay" in sh.etable(model, "latex")


@allow_doubts
def test_rows_and_matrices_meet_by_id_and_the_graphs_reproduce_the_fit():
    ring = labelled(knn_bands(POINTS, [12, 20])[1].sparse, names(N))
    data = FRAME.assign(x1=FRAME.x1.mask(np.arange(N) % 11 == 0))
    first = lag([ring, decay(FRAME, k=12)], data, missing="drop")
    other = [ring, decay(FRAME.sample(frac=1, random_state=0), k=12)]
    same_model(lag(other, data.sample(frac=1, random_state=1), missing="drop"), first, 1e-4)
    known = lag([ring, first.decay_weights["decay_2"]], data, missing="drop")
    close(known.params, first.params.drop("decay_2"))
    gm = sh.GM_Lag_HigherOrder.from_formula(FORMULA, FRAME, fitted().decay_weights["decay"])
    assert abs(gm.rho - fitted().rho) < 2 * gm.tidy().std_err["W_y"]
    assert lag(W.graph(1)).decay_weights == {}


@allow_doubts
@pytest.mark.parametrize(
    "fit",
    [
        fitted,
        partial(slx, regimes="side", vif=True, white_test=True, spat_diag=True, moran=True),
        partial(lag, regimes="side", regime_lag_sep=True, case_weights="people", spat_diag=True),
        lambda: sh.ML_Panel_HigherOrder.from_formula(
            FORMULA, LONG.iloc[3:], [], w_lag=W, unbalanced=True, robust="cluster", **KEYS
        ),
    ],
)
def test_everything_works_after_storing(fit):
    model = fit()
    opened = pickle.loads(pickle.dumps(model))
    assert b"inputs.decay" not in pickle.dumps(model)
    assert opened.summary == model.summary
    for name in dir(opened):
        getattr(opened, name, None)
    close(opened.impacts().fillna(0), model.impacts().fillna(0))
    close(opened.predict(kind="blup"), model.predict(kind="blup"))
    assert opened.decay_weights["decay"].equals(model.decay_weights["decay"])
    close(
        opened.wald_test("decay = 1").stat,
        ((model.params - 1) / model.tidy().std_err)["decay"] ** 2,
    )


def test_new_units_get_the_fitted_rate():
    old, new = FRAME.iloc[:-10], FRAME.iloc[-10:]
    model = lag(decay(old, k=12, unit="km"), old)
    known = decay(FRAME, k=12, unit="km", rate=model.params["decay"])
    found = model.predict(new, "blup", w=decay(FRAME, k=12, unit="km"))
    close(found, model.predict(new, "blup", w=known))
    with pytest.raises(sh.InputError, match=r"'per km'.*'per metre'"):
        model.predict(new, w=decay(FRAME, k=12))


def test_the_plot_has_the_curve_its_band_and_the_spillovers():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = fitted()
    left, right = model.plot("decay", variable="x1").figure.axes
    distances, weights = left.get_lines()[0].get_data()
    close(weights, np.exp(-model.params["decay"] * distances))
    band = left.collections[0].get_paths()[0].vertices
    ends = band[band[:, 0] == distances[-1], 1]
    close(np.unique(ends), np.exp(-model.conf_int().loc["decay"] * distances[-1])[::-1])
    assert left.get_xlabel() == "Distance (km)"
    effects = model.params["x1"] * np.linalg.inv(
        np.eye(N) - model.rho * dense_decay(model.params["decay"])
    )
    apart = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)
    is_first = (apart > 0) & (apart < distances[-1] / 12)
    close(right.get_lines()[0].get_xydata()[0], [apart[is_first].mean(), effects[is_first].mean()])
    assert (
        "x1"
        in slx(data=draw(theta=2, w=dense_decay(1.8))).plot("decay").figure.axes[1].get_ylabel()
    )
    pyplot.close("all")


@allow_doubts
def test_likelihood_ratios_count_the_rate():
    model, durbin = lag(), lag(slx_lags=1)
    error = sh.ML_Error_HigherOrder.from_formula(FORMULA, DATA, decay(POINTS, k=12))
    shuffled = FRAME.sample(frac=1, random_state=0)
    for restricted, full, df in [
        (lag(decay(POINTS, k=12, rate=0.7)), model, 1),
        (lag(decay(shuffled, k=12, rate=7e-4), shuffled), fitted(), 1),
        (lag(knn_bands(POINTS, [12])[0]), model, 1),
        (lag(formula="y ~ x1"), model, 1),
        (model, durbin, 2),
        (error, durbin, 2),
        (durbin, lag(w_slx=decay(POINTS, k=12)), 1),
    ]:
        test = sh.lr_test(restricted, full)
        assert (test.df, test.note) == (df, "")
        close(test.stat, 2 * (full.logll - restricted.logll))
    test = sh.lr_test(sh.OLS_HigherOrder.from_formula(FORMULA, DATA), model)
    assert (test.df, test.null) == (2, "W_y = 0") and "decay has no effect" in test.note
    for restricted, full in [
        (lag(decay(POINTS, k=10, rate=0.7)), model),
        (lag(decay(POINTS, k=12, rate=1, form="power")), model),
        (model, lag(model.decay_weights["decay"], slx_lags=1)),
    ]:
        with pytest.raises(sh.InputError, match="not nested"):
            sh.lr_test(restricted, full)


@allow_doubts
def test_models_are_ranked_with_their_rates():
    points = pd.DataFrame(POINTS[:50])
    data = draw(0.6, w=dense_decay(1.0, 6, points=POINTS[:50]))
    w = [knn_bands(points, [6, 9])[1], decay(points, k=6)]
    table = sh.rank_models(FORMULA, data, w).set_index(["model", "matrices"])
    assert table.parameters[[("lag", "W1"), ("lag", "W2"), ("lag", "W1, W2")]].tolist() == [4, 5, 6]
    close(table.logll["lag", "W2"], lag(w[1], data).logll)
    assert table.fit["lag", "W2"]().name_z[-2:] == ["W2_y", "decay_2"]


def test_a_rate_without_an_effect_is_not_identified_and_the_remedy_works():
    with pytest.warns(sh.SpregHigherWarning, match="decay is not identified"):
        model = lag(data=draw())
    assert "not identified" in model.summary and np.isfinite(model.impacts().total_se).all()
    assert not lag(decay(POINTS, k=12, rate=1), draw()).warning


def test_a_bound_and_a_short_reach_warn_and_the_remedies_work():
    data = draw(theta=5, w=dense_decay(0.6, 60))
    with pytest.warns(sh.SpregHigherWarning, match=r"last neighbour in w still has \d+%.*Raise k,"):
        short = slx(decay(POINTS, k=15), data)
    assert slx(decay(POINTS, k=60), data).aic < short.aic
    with pytest.warns(sh.SpregHigherWarning, match="Raise the cutoff"):
        slx(decay(POINTS, cutoff=2.8), data)
    rising = draw(theta=5, w=dense_decay(-1.0, 6))
    with pytest.warns(sh.SpregHigherWarning, match="lower bound of zero.*Raise k"):
        assert slx(decay(POINTS, k=6), rising).params["decay"] == 0
    nearest = draw(theta=5, w=1.2 * dense_decay(0, 1) - 0.2 * dense_decay(0, 3))
    with pytest.warns(sh.SpregHigherWarning, match="upper bound.*knn_bands"):
        bounded = slx(data=nearest)
    assert slx(knn_bands(POINTS, [1]), nearest).aic < bounded.aic


def test_a_decay_for_the_diagnostics_alone_has_no_rate():
    model = sh.OLS_HigherOrder.from_formula(FORMULA, DATA, W, spat_diag=True)
    assert "decay" not in model.name_z and "its rate is not" in model.summary
    close(model.lm_lag, sh.OLS_HigherOrder.from_formula(FORMULA, DATA, W.graph(W.start)).lm_lag)


def test_coincident_units_suit_the_exponential_form_only():
    points = pd.DataFrame(POINTS, names(N))
    points.iloc[5] = points.iloc[9]
    with pytest.raises(sh.InputError, match=rf"one place: \({names(N)[5]}, {names(N)[9]}\)"):
        decay(points, k=12, form="power")
    model = lag(decay(points, k=12), FRAME)
    expected = dense_decay(model.params["decay"], points=points.to_numpy())
    close(model.decay_weights["decay"].sparse.toarray()[[5, 9]], expected[[5, 9]])


@pytest.mark.parametrize(
    "call",
    [
        lambda: sh.GM_Lag_HigherOrder.from_formula(FORMULA, DATA, W),
        lambda: sh.GM_Combo_Best.from_formula(FORMULA, DATA, [dense_decay(0), W]),
        lambda: sh.GM_Panel_HigherOrder.from_formula(FORMULA, LONG, [], w_slx=W, **KEYS),
        lambda: sh.ML_Panel_Dynamic.from_formula(FORMULA, LONG, W, **KEYS),
        lambda: sh.ML_Panel_HigherOrder.from_formula(
            FORMULA, LONG, sh.weights.by_period(dict.fromkeys(range(4), W)), **KEYS
        ),
        lambda: sh.OLS_HigherOrder.from_formula(FORMULA, DATA, robust="hac", gwk=W),
        lambda: sh.moran_test(fitted(), W),
        lambda: sh.weights.normalize(W),
        lambda: sh.simulate.sarar(W, 0.3),
    ],
)
def test_whatever_cannot_estimate_a_rate_names_the_way_round(call):
    with pytest.raises(sh.InputError, match=r"without a rate.*decay_weights"):
        call()


def test_a_rate_that_changes_nothing_is_refused():
    with pytest.raises(sh.InputError, match=r"equally far.*Raise k"):
        decay(POINTS, k=1)
    with pytest.raises(sh.InputError, match="equally far"):
        decay(np.indices((9, 9)).reshape(2, -1).T, cutoff=1.1)
    with pytest.raises(sh.InputError, match="same matrix"):
        lag([W, W])


def test_new_units_keep_the_scale_of_spectral_weights():
    apart = np.linalg.norm(POINTS[:, None] - POINTS, axis=2) + 99 * np.eye(N)
    data = FRAME.assign(y=draw(0.6, w=dense_decay(1.0, transform="spectral")).y.to_numpy())
    is_new = np.isin(np.arange(N), np.argsort(apart.min(axis=1))[:8:2])
    old, found = data[~is_new], []
    for transform in ("spectral", None):
        build = partial(decay, k=12, unit="km", transform=transform)
        with warnings.catch_warnings(action="ignore"):
            found.append(lag(build(old), old).predict(data[is_new], w=build(data)))
    close(*found, 1e-3)


def test_weights_that_are_not_standardised_say_what_misleads():
    data = draw(0.7, w=dense_decay(0.7, form="power", transform="spectral"))
    build = partial(decay, POINTS * 1e4, k=12, form="power")
    with warnings.catch_warnings(action="ignore"):
        bare, spectral = (lag(build(transform=own), data) for own in (None, "spectral"))
    assert "hide a clear effect" in bare.warning and "hide" not in spectral.warning
    close(bare.params["decay"], spectral.params["decay"], 1e-3)
    close(bare.impacts().indirect_se, spectral.impacts().indirect_se, 1e-2)
    assert spectral.tidy().pvalue["W_y"] < 1e-3
    pairs = draw(theta=20, w=dense_decay(3, form="power", transform="spectral"))
    with pytest.warns(sh.SpregHigherWarning, match='in effect islands.*transform="row"'):
        slx(build(transform="spectral"), pairs)


@allow_doubts
def test_hausman_names_the_weights_that_both_models_need():
    fit = partial(sh.ML_Panel_HigherOrder.from_formula, FORMULA, LONG, [], **KEYS)
    fixed = fit(w_lag=W, effects="fixed")
    with pytest.raises(sh.InputError, match="fixed-effects model's decay_weights"):
        sh.hausman(fixed, fit(w_lag=W))
    w = fixed.decay_weights["decay"]
    assert sh.hausman(fit(w_lag=w, effects="fixed"), fit(w_lag=w)).df > 0
    close(decay(POINTS, k=12, rate=0).sparse.toarray(), dense_decay(0))
