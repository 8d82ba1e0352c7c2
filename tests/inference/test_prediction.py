"""Predictions against the conditional means of a dense normal model."""

import dense
import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, close, labelled, names, with_endogenous
from maps import uneven

from spreg_higher import (
    GM_Combo_HigherOrder,
    GM_Hierarchical_ARMA,
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    InputError,
    simulate,
)

pytestmark = allow_doubts


def conditional(y, mean, covariance, unknown):
    known = np.setdiff1d(np.arange(len(y)), unknown)
    weights = np.linalg.solve(covariance[np.ix_(known, known)], y[known] - mean[known])
    return mean[unknown] + covariance[np.ix_(unknown, known)] @ weights


def moments(model, x, lags, errors):
    """Return the trend, mean and covariance of a SARAR model with SLX terms."""
    n = len(x)
    trend = np.hstack([np.ones((n, 1)), x, *(w @ x for w in lags)]) @ model.betas[:7, 0]
    s = np.eye(n) - dense.total(lags, model.rho, n)
    root = dense.inv((np.eye(n) - dense.total(errors, model.lam, n)) @ s)
    return trend, np.linalg.solve(s, trend), root @ root.T


@pytest.fixture(scope="module", params=[100, 340])
def whole(request):
    lags, errors = uneven(request.param, 2), uneven(request.param, 1, seed=1)
    return simulate.sarar(lags, [0.3, 0.2], [0.4], w_error=errors, beta=[1, 3, 3]), lags, errors


def test_on_the_fitted_map(whole):
    d, lags, errors = whole
    model = GM_Combo_HigherOrder(d.y, d.x, w=lags, w_error=errors, slx_lags=1)
    full = dense.arrays(lags), dense.arrays(errors)
    trend, mean, covariance = moments(model, d.x.to_numpy(), *full)
    close(model.predict(kind="trend"), trend)
    close(model.predict(), mean)
    blup = model.predict(kind="blup")
    close(blup[:9], [conditional(d.y.to_numpy(), mean, covariance, [i])[0] for i in range(9)])

    changed = d.x.assign(x1=d.x.x1**2, spare="ignored")[["spare", "x2", "x1"]]
    new_trend, new_mean, _ = moments(model, changed[["x1", "x2"]].to_numpy(), *full)
    close(model.predict(changed, "trend"), new_trend)
    close(model.predict(changed), new_mean)
    close(model.predict(changed, "blup"), blup + new_mean - mean)


@pytest.mark.parametrize("has_ids", [False, True])
def test_new_units(whole, has_ids):
    d, lags, errors = whole
    n, ids = len(d.y), names(len(d.y))
    new = np.arange(0, n, 9) if has_ids else np.arange(n - 10, n)
    old = np.setdiff1d(np.arange(n), new)
    y, x = (d.y.set_axis(ids), d.x.set_axis(ids)) if has_ids else (d.y, d.x)

    def on(matrices, units):
        parts = [m[units][:, units] for m in matrices]
        return (
            [pd.DataFrame(m.toarray(), ids[units], ids[units]) for m in parts] if has_ids else parts
        )

    given = {"w": on(lags, old), "w_error": on(errors, old), "slx_lags": 1, "w_lags": 2}
    model = GM_Combo_HigherOrder(y.iloc[old], x.iloc[old], **given)
    trend, mean, covariance = moments(
        model, d.x.to_numpy(), dense.arrays(lags), dense.arrays(errors)
    )
    expected = {
        "trend": trend[new],
        "reduced": mean[new],
        "blup": conditional(d.y.to_numpy(), mean, covariance, new),
    }
    larger = {"w": on(lags, np.arange(n)), "w_error": on(errors, np.arange(n))}
    for kind, values in expected.items():
        predicted = model.predict(x.iloc[new], kind, **larger)
        close(predicted, values)
        assert predicted.index.equals(x.index[new])
    with pytest.raises(InputError, match="need w_error"):
        model.predict(x.iloc[new], w=larger["w"])
    with pytest.raises(InputError, match="must cover"):
        model.predict(x.iloc[new[1:]], **larger)
    with pytest.raises(InputError, match="also pass weights"):
        model.predict(x.iloc[new])


def test_changed_data_are_matched_and_checked():
    ids, (w,) = names(100), uneven(100, 1)
    d = simulate.sarar(labelled(w, ids), 0.4)
    yend, q = with_endogenous(d)
    model = GM_Lag_HigherOrder(d.y, d.x, yend, q, d.w)
    pd.testing.assert_series_equal(model.predict(d.x[::-1]), model.predict()[::-1])
    close((model.predict(yend=yend + 1) - model.predict()).mean(), model.impacts().total["police"])
    with pytest.raises(InputError, match="needs the columns x1, x2"):
        model.predict(d.x.rename(columns={"x1": "other"}))
    with pytest.raises(InputError, match="Missing values in 'x1'"):
        model.predict(d.x.assign(x1=np.nan))


@pytest.mark.parametrize("kind", ["random", "hierarchical"])
def test_panels_condition_on_all_other_rows(kind):
    n, periods, (w,) = 140, 3, uneven(140, 1)
    full, groups = w.toarray(), np.arange(n) // 4 if kind == "hierarchical" else None
    if groups is None:
        d = simulate.panel(w, periods, 0.4, rho=0.3)
        model = GM_Panel_HigherOrder(d.y, d.x, w, w_lag=w)
    else:
        d = simulate.panel(w, periods, 0.4, theta=0.3, groups=groups)
        model = GM_Hierarchical_ARMA(d.y, d.x, w, groups)
    panel = dense.Panel(n, periods, [full], [full] * len(model.theta), groups)
    variances = model.variances.drop("sigma2_1", errors="ignore")
    b, c, omega = panel.parts(np.r_[model.lam, model.theta, variances])
    s = panel.stack(np.eye(n) - dense.total([full], model.rho, n))
    mean, root = np.linalg.solve(s, model.x @ model.betas[:3, 0]), np.linalg.solve(b @ s, c)
    close(model.predict(), mean)
    rows = [0, 5, n + 70, 2 * n + 139]
    expected = [conditional(d.y.to_numpy(), mean, root @ omega @ root.T, [i])[0] for i in rows]
    close(model.predict(kind="blup")[rows], expected)
    with pytest.raises(InputError, match="cross-section"):
        model.predict(d.x[:3], w=w)


def test_fixed_and_time_effects_stay_in_the_prediction():
    n, (w,) = 60, uneven(60, 1)
    d = simulate.panel(w, 4, 0.4)
    y = (d.y + np.repeat([0, 3, 1, 9], n)).to_numpy()
    model = GM_Panel_HigherOrder(y, d.x, w, effects="fixed", time_effects=True)
    close(model.predict(), model.predy)
    close(model.predict(d.x + 1) - model.predict(), np.full(4 * n, model.betas[:2].sum()))
    root = dense.inv(np.eye(n) - model.lam[0] * w.toarray())
    expected = conditional(y[:n], model.predy[:n, 0], root @ root.T, [7])
    close(model.predict(kind="blup")[7], expected)
