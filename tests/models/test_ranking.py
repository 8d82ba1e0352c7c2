"""rank_models, and select_order with the likelihood classes."""

import copy
import gc
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, close, labelled, names
from maps import neighbours

import spreg_higher as sh
from spreg_higher import InputError, SpregHigherWarning, rank_models, simulate
from spreg_higher.inference.result import Result
from spreg_higher.models.candidates import sets_of

N = 120
W = neighbours(N, 2)
D = simulate.sarar(W[1], 0.5, beta=[1, 2, 2], seed=0)
Y, X = D.y, D.x
DATA = X.assign(y=Y, area=np.arange(N) % 8)
NUMBERS = ["logll", "aic", "p_ols", "p_slx", "p_lag", "p_error"]


def keyed(table):
    return table.set_index(["model", "matrices"]).sort_index()


def recorded(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = rank_models(*arguments, **options)
    return table, [str(own.message) for own in caught]


@pytest.fixture(scope="module")
def table():
    return rank_models(Y, X, W)


@allow_doubts
def test_each_row_is_its_own_model(table):
    assert len(table) == 19 and table.aic.is_monotonic_increasing
    for row in table.itertuples():
        model = row.fit()
        close([model.logll, model.aic, model.schwarz], [row.logll, row.aic, row.schwarz])
        assert len(model.betas) == row.parameters
    expected = sh.ML_Error_HigherOrder(Y, X, W[1], slx_lags=1)
    close(keyed(table).logll["Durbin error", "W2"], expected.logll)


@allow_doubts
@pytest.mark.parametrize("options", [{}, {"absorb": DATA.area}])
def test_the_tests_are_those_of_lr_test(options):
    rows = keyed(rank_models(Y, X, W, **options))
    fits = {key: fit() for key, fit in rows.fit.items()}
    for (kind, matrices), row in rows.drop("OLS").iterrows():
        full = fits[kind, matrices]
        for other in ("OLS", "SLX", "lag", "error"):
            try:
                test = sh.lr_test(fits[other, "" if other == "OLS" else matrices], full)
            except InputError:
                assert np.isnan(row[f"p_{other.lower()}"])
            else:
                close(row[f"p_{other.lower()}"], test.pvalue)
        if matrices == "W1, W2":
            close(row.p_fewer, max(sh.lr_test(fits[kind, w], full).pvalue for w in ("W1", "W2")))
    assert ("No test of error" in rows.remarks["Durbin", "W1"]) == bool(options)


def test_one_matrix_gives_seven_rows_in_the_order_asked_for():
    found = rank_models(Y, X, W[1], criterion="schwarz")
    assert set(found.model) == {"OLS", "SLX", "lag", "error", "Durbin", "Durbin error", "SARAR"}
    assert found.schwarz.is_monotonic_increasing and "p_fewer" not in found
    assert found.iloc[0].fit().name_z[-1] == "W_y"


@allow_doubts
def test_matrices_keep_their_names(table):
    rows = keyed(table)
    assert rows.fit["SARAR", "W2"]().name_z[-2:] == ["W2_y", "lambda_2"]
    model = pickle.loads(pickle.dumps(rows.fit["Durbin error", "W2"]()))
    assert model.name_z[-3:] == ["W2_x1", "W2_x2", "lambda_2"] and "lambda_2" in model.summary
    close(model.predict(X), model.predict())
    rows = keyed(rank_models(Y, X, {"road": W[0], "rail": W[1]}))
    assert rows.fit["SARAR", "rail"]().name_z[-2:] == ["rail_y", "lambda_rail"]


def test_a_formula_keeps_the_callers_variables(table):
    def ranked():
        scale = 3.0  # noqa: F841
        return rank_models("y ~ I(scale * x1) + x2", DATA, W[1])

    found = ranked()
    close(found.logll[0], table.logll[0])
    assert "I(scale * x1)" in found.iloc[0].fit().name_z
    absorbed = [
        rank_models("y ~ x1 + x2 | area", DATA, W[1]),
        rank_models("y ~ x1 + x2", DATA, W[1], absorb="area"),
        rank_models(Y, X, W[1], absorb=DATA.area),
    ]
    for other in absorbed[1:]:
        pd.testing.assert_frame_equal(other[NUMBERS], absorbed[0][NUMBERS])


@allow_doubts
def test_every_set_meets_the_rows_as_the_whole_list_does(table):
    """Rows without labels follow the first matrix, which the second lists in another order."""
    ids, order = names(N), np.random.default_rng(0).permutation(N)
    w = [labelled(W[0], ids), labelled(W[1][order][:, order], ids[order])]
    y, x = Y.to_numpy(), X.to_numpy()
    for found in (
        rank_models(y, x, w, align="position"),
        rank_models(y[order], x[order], w, ids=ids[order]),
        rank_models(Y.set_axis(ids), X.set_axis(ids), [w[0], W[1]]),
    ):
        close(keyed(found).logll, keyed(table).logll)


def test_dropped_rows_and_islands_are_told_once():
    w, x = neighbours(N, 2, island=True), X.assign(x1=X.x1.mask(X.index == 9))
    y = simulate.sarar(w[1], 0.5, beta=[1, 2, 2], x=X, seed=0).y
    found, told = recorded(y, x, w, missing="drop")
    assert sum("were dropped" in text for text in told) == 1
    assert sum("w[1] has 1 island" in text for text in told) == 1
    assert not found.remarks.str.contains("dropped-units").any()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert {fit().n for fit in found.fit} == {N - 1}


def test_only_the_best_models_warnings_are_raised():
    y = simulate.sarar(W[1], 0.5, beta=[1, 2, 2], x=X, sigma2=X.x1.to_numpy() ** 4, seed=0).y
    found, told = recorded(y, X, W[1])
    assert found.remarks.str.contains("unequal-variances").sum() > 1
    assert len(told) == 1 and told[0].startswith("In the best model")
    assert not found.iloc[0].fit(robust="white").warning


def test_robust_gives_wald_tests_and_the_same_criteria():
    found, told = recorded(Y, X, W, robust="white")
    assert len(told) == 1 and "Wald" in told[0]
    row = keyed(found).loc["Durbin", "W1, W2"]
    model = row.fit()
    close(row.logll, sh.ML_Lag_HigherOrder(Y, X, W, slx_lags=1).logll)
    close(row.p_slx, model.wald_test("W1_y = W2_y = 0").pvalue)
    close(row.p_error, model.common_factor_test().pvalue)
    close(row.p_fewer, model.wald_test("W1_y = W1_x1 = W1_x2 = 0").pvalue)


@allow_doubts
def test_a_model_that_cannot_be_fitted_says_why():
    x = X.assign(near=W[1] @ X.x1)
    with pytest.warns(sh.SpregHigherWarning, match="lags of 'x1' repeat other regressors"):
        found = rank_models(Y, x, W[1])
    close(found.aic, rank_models(Y, x, W[1], slx_vars=["x2", "near"]).aic)
    with pytest.warns(sh.SpregHigherWarning, match=r"could not be fitted \(SARAR\)"):
        bare = rank_models(Y, None, W[1])
    assert len(bare) == 4 and "cannot be told apart" in bare.remarks.iloc[-1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"criterion": "r2"}, "criterion must be"),
        ({"progress": "no"}, "True or False"),
        ({"w": None}, "w is required"),
        ({"w": [W[0], W[0]]}, "same matrix"),
        ({"y": Y.mask(Y.index == 3)}, "missing"),
        ({"method": "fast"}, "method must be"),
        ({"cluster": DATA.area}, "does not take cluster"),
        ({"robust": "hac"}, "gwk"),
        ({"slx_vars": ["x9"]}, "slx_vars must be"),
        ({"slx_lags": 1}, "does not take slx_lags"),
        ({"absrob": 1}, "Did you mean 'absorb'"),
        ({"y": "y ~ [x1 ~ x2]", "x": DATA}, "no likelihood.*select_order"),
    ],
)
def test_bad_input_gets_its_usual_error(options, words):
    with pytest.raises(InputError, match=words):
        rank_models(**{"y": Y, "x": X, "w": W} | options)


def test_the_frame_is_light_and_behaves_as_any_other():
    def results():
        gc.collect()
        return sum(isinstance(item, Result) for item in gc.get_objects())

    before = results()
    found = rank_models("y ~ x1 + np.abs(x2)", DATA, W[1], method="LU")
    assert results() <= before and not found.attrs
    assert copy.deepcopy(found.fit[0]) is found.fit[0]
    assert len(pd.concat([found, found.round(2)]).sort_values("schwarz").to_csv()) < 3000
    close(pickle.loads(pickle.dumps(found)).iloc[0].fit().logll, found.logll[0])


def test_a_row_notices_that_the_data_have_changed():
    data = DATA.copy()
    found = rank_models("y ~ x1 + x2", data, W[1])
    data["y"] *= 2
    with pytest.raises(InputError, match="have changed.*again"):
        found.iloc[0].fit()
    rank_models("y ~ x1 + x2", data, W[1]).iloc[0].fit()


def test_there_is_one_bar(capsys):
    rank_models(Y, X, W[1], progress=True)
    shown = capsys.readouterr().err
    assert "6/6" in shown and "HigherOrder" not in shown


@pytest.mark.slow
def test_beyond_the_limit_only_some_sets_are_tried():
    assert [len(sets_of(count)) for count in range(1, 7)] == [1, 3, 7, 15, 9, 11]
    with pytest.warns(SpregHigherWarning, match="more than 4 matrices"):
        found = rank_models(Y, X, [W[1], *neighbours(N, 4, seed=1)])
    assert len(found) == 55 and "W1, W3" not in set(found.matrices)


@pytest.mark.parametrize(
    ("model", "order"),
    [
        (sh.ML_Lag_HigherOrder, (1, 0)),
        (sh.ML_Error_HigherOrder, (0, 1)),
        (sh.ML_Combo_HigherOrder, (1, 1)),
        (sh.ML_Combo_HigherOrder, (1, 0)),
        (sh.ML_Combo_HigherOrder, (0, 1)),
    ],
)
def test_select_order_takes_the_likelihood_classes(model, order):
    w = neighbours(400, 2)
    d = simulate.sarar(w[0], *(0.5 * own for own in order), beta=[1, 2, 2], seed=0)
    options = {"model": model, "alpha": 0.001}
    assert sh.select_order(d.y, d.x, w, **options).attrs["order"] == order
    data = d.x.assign(y=d.y)
    assert sh.select_order("y ~ x1 + x2", data, w, method="LU", **options).attrs["order"] == order
