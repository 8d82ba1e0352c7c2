"""lr_test: its statistic, its rule of nesting, and each refusal with its remedy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import spreg
from helpers import allow_doubts, close, labelled, names
from maps import neighbours, uneven
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spreg_higher as sh
from spreg_higher import EstimationError, InputError, SpregHigherWarning, lr_test, simulate
from spreg_higher import ML_Combo_HigherOrder as Combo
from spreg_higher import ML_Error_HigherOrder as Error
from spreg_higher import ML_Lag_HigherOrder as Lag
from spreg_higher import OLS_HigherOrder as Ols
from spreg_higher.estimators.likelihood.estimator import Likelihood
from spreg_higher.notices import warning

N = 200
W = neighbours(N, 2)
D = simulate.sarar(W[0], 0.4, 0.2, beta=[1, 2, 2], seed=0)
Y, X = D.y, D.x
AREA = np.arange(N) % 12


def is_plain_ratio(restricted, full, df):
    test = lr_test(restricted, full)
    assert test.stat == pytest.approx(2 * (full.logll - restricted.logll), abs=1e-9)
    assert test.df == df
    return test


def altered(model, **changes):
    """Return the model with other fields in its solution."""
    result = model._result
    model._result = replace(result, solution=replace(result.solution, **changes))
    return model


def test_it_equals_spreg_for_one_matrix():
    ols, lag = Ols(Y, X), Lag(Y, X, W[0])
    test = is_plain_ratio(ols, lag, 1)
    close(test.pvalue, spreg.diagnostics.likratiotest(ols, lag)["p-value"])
    assert (test.null, test.note) == ("W_y = 0", "")


def test_the_usual_pairs_are_nested():
    ols, slx, lag, error = Ols(Y, X), Ols(Y, X, W, slx_lags=1), Lag(Y, X, W), Error(Y, X, W)
    durbin, durbin_error = Lag(Y, X, W, slx_lags=1), Error(Y, X, W, slx_lags=1)
    for pair in [(ols, slx, 4), (ols, error, 2), (slx, durbin, 2), (slx, durbin_error, 2)]:
        is_plain_ratio(*pair)
    is_plain_ratio(lag, durbin, 4)
    is_plain_ratio(error, durbin_error, 4)
    assert is_plain_ratio(error, durbin, 4).null == "common factor"
    assert is_plain_ratio(Lag(Y, X, W[0]), Combo(Y, X, W[0], w_error=W[1]), 1).null == "lambda = 0"


def test_nesting_owes_nothing_to_names():
    full = Lag(Y, X, W)
    assert is_plain_ratio(Lag(Y, X, [W[1].copy()]), full, 1).null == "W1_y = 0"
    both = Lag(Y, (X.x1 + 3 * X.x2 + 1e4).rename("sum"), (W[0] + W[1]) / 2)
    assert is_plain_ratio(both, full, 2).null == "the restricted model holds"
    other = X.assign(x2=np.random.default_rng(1).normal(size=N))
    for x in (other, other + 1e7):
        with pytest.raises(InputError, match="not nested.*do not span 'x2'. Add those"):
            lr_test(Ols(Y, x), full)
    is_plain_ratio(Ols(Y, other), Lag(Y, X.assign(x3=other.x2), W), 3)


@pytest.mark.parametrize("model", [Lag, Error])
def test_one_other_link_is_another_matrix(model):
    other = W[0].copy()
    other.data[:2] += 0.01, -0.01
    with pytest.raises(InputError, match="matrices do not span.*Give it that matrix too"):
        lr_test(model(Y, X, other), model(Y, X, W))
    is_plain_ratio(model(Y, X, other), model(Y, X, [other, W[1]]), 1)


def test_a_lag_model_is_not_within_an_error_model():
    with pytest.raises(InputError, match="not nested.*aic"):
        lr_test(Lag(Y, X, W[0]), Error(Y, X, W, slx_lags=1))


@pytest.mark.parametrize("how", ["index", "ids", "nothing"])
def test_rows_may_be_in_another_order(how):
    ids, order = names(N), np.random.default_rng(2).permutation(N)
    y, x, w = Y.set_axis(ids), X.set_axis(ids), labelled(W[0], ids)
    if how != "nothing":
        y = y.round()  # so that only the labels can pair the rows
    full, area = Lag(y, x, w, slx_lags=1, absorb=AREA), AREA[order]
    expected = lr_test(Lag(y, x, w, absorb=AREA), full)
    y, x, moved = y.iloc[order], x.iloc[order], W[0][order][:, order]
    if how == "index":
        restricted = Lag(y, x, labelled(moved, ids[order]), absorb=area)
    elif how == "ids":
        restricted = Lag(y.to_numpy(), x.to_numpy(), w, ids=ids[order], absorb=area)
    else:
        restricted = Lag(y.to_numpy(), x.to_numpy(), moved, absorb=area)
    close(lr_test(restricted, full).stat, expected.stat, 1e-5)


def test_tied_rows_without_labels_cannot_be_paired():
    y, order = Y.round(), np.random.default_rng(2).permutation(N)
    full = Lag(y, X, W[0])
    with pytest.raises(InputError, match="another order.*same index"):
        lr_test(Ols(y.to_numpy()[order], X.to_numpy()[order]), full)
    is_plain_ratio(Ols(y.iloc[order], X.iloc[order]), full, 1)


@pytest.mark.slow
def test_a_large_map_is_reordered_and_approximated():
    w = neighbours(40_000, 2)
    d = simulate.sarar(w[0], 0.8, seed=0)
    ols, one, two = Ols(d.y, d.x), Lag(d.y, d.x, w[0]), Lag(d.y, d.x, w)
    assert not np.array_equal(ols._result.y, one._result.y)
    is_plain_ratio(ols, one, 1)
    test = lr_test(one, two)
    assert 'method="LU"' in test.note
    exact = lr_test(*(Lag(d.y, d.x, own, method="LU") for own in (w[0], w)))
    assert not exact.note
    error = 2 * np.hypot(*(fit._result.solution.logll_error for fit in (one, two)))
    assert abs(test.stat - exact.stat) < 4 * error


def test_other_rows_or_another_y_are_refused():
    full = Lag(Y, X, W[0])
    with pytest.raises(InputError, match="values of y differ"):
        lr_test(Ols(2 * Y, X), full)
    x = X.assign(x2=X.x2.mask(X.index == 7))
    with pytest.warns(SpregHigherWarning):
        full = Lag(Y, x, W[0], missing="drop")
    with pytest.raises(InputError, match="one has 200 and the other 199.*drop the rows"):
        lr_test(Ols(Y, x.x1), full)
    is_plain_ratio(Ols(Y.drop(7), x.x1.drop(7)), full, 2)


def test_models_without_a_likelihood_are_refused():
    gm, ml = sh.GM_Lag_HigherOrder(Y, X, w=W), Lag(Y, X, W)
    for pair, name in (((Ols(Y, X), gm), "full"), ((gm, ml), "restricted")):
        with pytest.raises(InputError, match=f"The {name} model has no likelihood.*wald_test"):
            lr_test(*pair)
    assert gm.wald_test("W1_y = W2_y = 0").df == 2
    with pytest.raises(InputError, match="of this package; got float"):
        lr_test(ml.logll, ml)


def test_the_same_model_and_the_wrong_order_are_refused():
    lag, durbin = Lag(Y, X, W), Lag(Y, X, W, slx_lags=1)
    for twin in (lag, Lag(Y, X[["x2", "x1"]] * 2, [W[0] + W[1], W[1]])):
        with pytest.raises(InputError, match="are the same"):
            lr_test(lag, twin)
    for restricted in (lag, Error(Y, X, W)):
        with pytest.raises(InputError, match="wrong way round.*restricted model first"):
            lr_test(durbin, restricted)
    bare = Lag(Y, None, W[0]), Error(Y, None, W[0])
    for pair in (bare, bare[::-1]):
        with pytest.raises(InputError, match="are the same"):
            lr_test(*pair)


def test_the_effects_must_be_the_same():
    full = Lag(Y, X, W[0], absorb=AREA)
    with pytest.raises(InputError, match="same fixed effects, but one has none"):
        lr_test(Ols(Y, X), full)
    with pytest.raises(InputError, match="groups the rows differently"):
        lr_test(Ols(Y, X, absorb=np.arange(N) // 17), full)
    is_plain_ratio(Ols(Y, X, absorb=pd.Series(100 - AREA, name="zone")), full, 1)
    dummies = pd.get_dummies(AREA, "area", drop_first=True, dtype=float)
    is_plain_ratio(Ols(Y, X), Ols(Y, X.join(dummies)), 11)


def test_with_effects_the_statistic_follows_the_line_between_the_fits():
    one, two = Lag(Y, X, (W[0] + W[1]) / 2, absorb=AREA), Lag(Y, X, W, absorb=AREA)
    start, end = np.repeat(one.rho / 2, 2), two.rho
    dense, dummies = np.array([w.toarray() for w in W]), np.eye(12)[AREA]
    keeps = np.eye(N) - dummies @ np.linalg.pinv(dummies)

    def squares(rho):
        y = Y.to_numpy() - rho @ (dense @ Y.to_numpy())
        return np.linalg.lstsq(np.c_[X, dummies], y)[1][0]

    gain = -(N - 12) / 2 * np.log(squares(end) / squares(start))
    for node, share in zip(*np.polynomial.legendre.leggauss(12)):
        rho = start + (node + 1) / 2 * (end - start)
        inverse = np.linalg.inv(np.eye(N) - np.tensordot(rho, dense, 1))
        gain -= share / 2 * np.trace(keeps @ np.tensordot(end - start, dense, 1) @ inverse)
    close(lr_test(one, two).stat, 2 * gain)
    assert abs(two.logll - one.logll - gain) > 1e-5 * gain


def test_a_common_factor_needs_the_lag_of_every_regressor():
    error = Error(Y, X, W[0])
    with pytest.raises(InputError, match="lacks that of 'x2'.*leave out slx_vars"):
        lr_test(error, Lag(Y, X, W[0], slx_lags=1, slx_vars=["x1"]))
    is_plain_ratio(error, Lag(Y, X, W, slx_lags=1), 5)
    durbin_error = Error(Y, X, W[0], slx_lags=1)
    with pytest.raises(InputError, match="one more than the error model has"):
        lr_test(durbin_error, Lag(Y, X, W[0], slx_lags=1))
    is_plain_ratio(durbin_error, Lag(Y, X, W[0], slx_lags=2), 2)


@allow_doubts
@pytest.mark.parametrize("w", [neighbours(N, island=True)[0], uneven(N, 1)[0]])
def test_a_common_factor_needs_the_lag_of_the_constant(w):
    error = Error(Y, X, w)
    with pytest.raises(InputError, match="islands or unequal row sums.*Add each matrix's row sums"):
        lr_test(error, Lag(Y, X, w, slx_lags=1))
    is_plain_ratio(error, Lag(Y, X.assign(sums=w.sum(axis=1)), w, 1, ["x1", "x2"]), 3)


@allow_doubts
def test_absorbed_areas_have_no_common_factor():
    error, lag = Error(Y, X, W[0], absorb=AREA), Lag(Y, X, W[0], absorb=AREA)
    with pytest.raises(InputError, match="lag of the fixed effects.*both a lag of y and an error"):
        lr_test(error, Lag(Y, X, W[0], slx_lags=1, absorb=AREA))
    both = Combo(Y, X, W[0], absorb=AREA)
    assert lr_test(error, both).df == lr_test(lag, both).df == 1


@allow_doubts
def test_pairs_in_which_rho_and_lambda_trade_places_are_refused():
    general, sarar = Combo(Y, X, W[0], slx_lags=1), Combo(Y, X, W[0])
    ols, error = Ols(Y, X), Error(Y, X, W[0])
    bare = [(Ols(Y, None), sarar), (Lag(Y, None, W[0]), sarar), (Error(Y, None, W[0]), sarar)]
    for pair in [(ols, general), (error, general), *bare]:
        with pytest.raises(InputError, match="not chi-square.*only one of the two"):
            lr_test(*pair)
    is_plain_ratio(ols, Lag(Y, X, W[0], slx_lags=1), 3)
    is_plain_ratio(ols, sarar, 2)
    is_plain_ratio(Lag(Y, X, W[0]), general, 3)
    is_plain_ratio(Lag(Y, X, W[0], slx_lags=1), general, 1)
    is_plain_ratio(ols, Combo(Y, X, W[0], slx_lags=1, w_error=W[1]), 4)


@allow_doubts
def test_a_lag_of_y_among_the_regressors_is_refused():
    with pytest.raises(InputError, match="lag of y among its regressors"):
        lr_test(Ols(Y, X), Ols(Y, X.assign(wy=W[0] @ Y), W[0]))


def test_a_robust_fit_warns():
    robust = Lag(Y, X, W[0], robust="white")
    for pair in ((Ols(Y, X), robust), (Ols(Y, X, robust="white"), Lag(Y, X, W[0]))):
        with pytest.warns(SpregHigherWarning, match="wald_test"):
            close(lr_test(*pair).stat, lr_test(Ols(Y, X), Lag(Y, X, W[0])).stat)
    assert robust.wald_test("W_y = 0").pvalue < 0.01


def test_a_negative_statistic_is_an_error_beyond_the_approximations():
    ols = Ols(Y, X)
    with pytest.raises(EstimationError, match="0.1 below"):
        lr_test(ols, altered(Lag(Y, X, W[0]), logll=ols.logll - 0.1))
    test = lr_test(ols, altered(Lag(Y, X, W[0]), logll=ols.logll - 0.1, logll_error=0.1))
    assert test.stat == 0 and "error of about 0.20" in test.note


def test_boundaries_are_noted():
    ols, lag = Ols(Y, X), Lag(Y, X, W[0])
    lag._result = replace(lag._result, notices=(warning("boundary", ""),))
    assert "on the boundary" in lr_test(ols, lag).note


@allow_doubts
def test_unequal_variances_are_noted():
    shocks = np.random.default_rng(0).normal(size=N) * X.x1**2
    y = spsolve(sparse.csc_array(sparse.eye_array(N) - 0.4 * W[0]), X.x1 + shocks)
    assert 'robust="white"' in lr_test(Ols(y, X), Lag(y, X, W[0])).note


def test_likelihoods_of_different_kinds_are_refused(monkeypatch):
    monkeypatch.setattr(Likelihood, "likelihood_kind", lambda *_: "with two factors")
    with pytest.raises(InputError, match="is the plain one.*is 'with two factors'"):
        lr_test(Ols(Y, X), Lag(Y, X, W))
    is_plain_ratio(Lag(Y, X, W[0]), Lag(Y, X, W), 1)


def panel_data(d):
    rows = np.arange(len(d.y))
    return d.x.assign(y=d.y, id=rows % 40, t=rows // 40)


@allow_doubts
def test_static_panels_are_tested():
    w = neighbours(40, 2)
    data = panel_data(simulate.panel(w[0], 5, 0.4, beta=[1, 2, 2], seed=0))

    def fit(w, **options):
        owner, keys = sh.ML_Panel_HigherOrder, {"unit": "id", "time": "t"}
        return owner.from_formula("y ~ x1 + x2", data, w, **keys, **options)

    pooled, random = fit(w[0], effects="none"), fit(w[0])
    assert "conservative" in is_plain_ratio(pooled, random, 1).note
    with pytest.raises(InputError, match="lacks sigma2_mu"):
        lr_test(random, fit(w, effects="none", slx_lags=1))
    fixed = {"effects": "fixed", "time_effects": True}
    with pytest.raises(InputError, match="same fixed effects"):
        lr_test(random, fit(w, **fixed))
    # The lags of unit and time effects are such effects again.
    for options in ({}, fixed):
        durbin = fit([], w_lag=w[0], slx_lags=1, **options)
        assert is_plain_ratio(fit(w[0], **options), durbin, 2).null == "common factor"


@allow_doubts
def test_dynamic_panels_are_tested_on_the_rows_that_they_use():
    w = neighbours(40, 2)
    data = panel_data(simulate.dynamic(w, 6, 0.3, rho=[0.2, 0.1], beta=[2, 2], burn_in=5, seed=0))

    def fit(data, w, **options):
        keys = {"unit": "id", "time": "t"}
        return sh.ML_Panel_Dynamic.from_formula("y ~ x1 + x2", data, w, **keys, **options)

    both, full = (w[0] + w[1]) / 2, fit(data, w)
    small = fit(data.sample(frac=1, random_state=0).reset_index(), both)
    test = lr_test(small, full)
    close(test.stat, lr_test(fit(data, both), full).stat)
    assert test.df == 2
    longer = fit(data, w, time_lags=2)
    with pytest.raises(InputError, match="Lags in time use up periods"):
        lr_test(small, longer)
    assert lr_test(fit(data[data.t > 0], w), longer).null == "L2_y = 0"
