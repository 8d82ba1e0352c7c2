"""Best GMM for SARAR against a dense version, maximum likelihood and the exact traces."""

import dense
import dense_best
import numpy as np
import pytest
from helpers import allow_doubts, bands, close, same_fit, same_model, with_endogenous
from maps import lopsided, uneven

from spreg_higher import EstimationError, GM_Combo_Best, GM_Lag_Best, SpregHigherWarning, simulate
from spreg_higher.estimators import identification
from spreg_higher.gmm.minimise import Space
from spreg_higher.operators import traces
from spreg_higher.operators.stability import Stability

RHO, LAMBDA = [0.3, 0.15], [0.3, 0.2]


def draw(n, has_lag=True, build=uneven, **options):
    """Two asymmetric lag matrices, and two others for the errors."""
    w, m = build(n, 2), build(n, 2, seed=1)
    d = simulate.sarar(w, RHO if has_lag else None, LAMBDA, w_error=m, **options)
    return d, w if has_lag else [], m


PARTS = ["", "yend", "slx", "absorb", "yend slx absorb", "error", "error yend absorb"]


@allow_doubts
@pytest.mark.parametrize("errors", ["het", "iid", "normal"])
@pytest.mark.parametrize("parts", [*PARTS, "lopsided", "lopsided error absorb"])
def test_it_equals_the_dense_version(parts, errors, monkeypatch):
    monkeypatch.setattr(identification, "widen", lambda covariance, *_: covariance)  # tested below
    n, none = 240, np.zeros((240, 0))
    build, sigma2 = lopsided if "lopsided" in parts else uneven, np.linspace(0.2, 0.8, n)
    d, w, m = draw(n, "error" not in parts, build, errors="skewed", sigma2=sigma2)
    yend, q = with_endogenous(d) if "yend" in parts else (None, None)
    yend = None if yend is None else yend + q.q1  # so that it is strongly instrumented
    area = np.arange(n) % 12 if "absorb" in parts else None
    options = {"yend": yend, "q": q, "absorb": area, "slx_lags": int("slx" in parts), "w_lags": 1}
    model = GM_Combo_Best(d.y, d.x, w, w_error=m, errors=errors, **options)

    lags, others = dense.arrays(w), dense.arrays(m)
    dummies, ones = (none, np.ones((n, 1))) if area is None else (np.eye(12)[area], none)
    centre = dense_best.off(np.hstack((ones, dummies)))
    unit, x = [a / dense_best.unit_scale(a) for a in lags], d.x.to_numpy()
    h = dense.instruments(x / (centre @ x).std(axis=0), unit, 1 + ("slx" in parts))
    if q is not None:
        h = np.hstack((h, dense.instruments(q.to_numpy() / (centre @ q.values).std(0), unit, 1)))
    h = np.hstack([h, *(a @ h / dense_best.unit_scale(a) for a in others if lags)])
    x = np.hstack([ones, dense.instruments(x, lags, int("slx" in parts))])
    h, yend = np.hstack((ones, centre @ h)), none if yend is None else yend
    if parts == "error":  # with nothing to instrument, the first step makes x orthonormal
        h = n**0.5 * np.linalg.qr(h)[0]
    sarar = dense_best.Sarar(d.y.to_numpy(), x, yend, h, lags, others, dummies, errors)
    same_fit(model, *sarar.best())


def test_under_normal_errors_it_agrees_with_maximum_likelihood():
    d, w, m = draw(2500)
    model = GM_Combo_Best(d.y, d.x, w, w_error=m, errors="normal")
    x = np.column_stack((np.ones(2500), d.x))
    estimates, errors = dense_best.likelihood(d.y.to_numpy(), x, w, m)
    assert np.abs((model.params - estimates) / errors).max() < 0.15
    close(model.std_err, errors, 0.1)


@pytest.mark.parametrize(
    ("errors", "parts"),
    [("het", ""), ("iid", ""), ("normal", ""), ("het", "error"), ("het", "absorb")],
)
@pytest.mark.slow
def test_the_large_n_path_agrees_with_the_exact_one(errors, parts, monkeypatch):
    n = 900
    sigma2 = np.linspace(0.2, 1.8, n) if errors == "het" else 1
    d, w, m = draw(n, parts != "error", beta=[1, 0.3], sigma2=sigma2, errors="skewed")
    area = np.arange(n) // 20 if parts == "absorb" else None
    exact = GM_Combo_Best(d.y, d.x, w, w_error=m, errors=errors, absorb=area)
    monkeypatch.setattr(traces, "EXACT_UP_TO", 100)
    monkeypatch.setattr("spreg_higher.estimators.best_gmm.dense_forms", None)
    probed = GM_Combo_Best(d.y, d.x, w, w_error=m, errors=errors, absorb=area)
    assert "Traces are approximated" in probed.summary and "approximated" not in exact.summary
    # The traces aim at an error of 0.02 standard errors, so this is five times that.
    assert np.abs((probed.params - exact.params) / exact.std_err).max() < 0.1
    close(probed.std_err, exact.std_err, 0.02)


@pytest.mark.parametrize("method", ["simple", "optimal", "best"])
def test_without_an_error_process_it_is_the_lag_class(method):
    d, w, _ = draw(200)
    lag = GM_Lag_Best(d.y, d.x, w, method=method, errors="het")
    same_model(GM_Combo_Best(d.y, d.x, w, w_error=[], method=method), lag, 1e-9)


@pytest.mark.parametrize("method", ["simple", "optimal", "best"])
def test_no_result_depends_on_units(method):
    d, w, m = draw(200)
    base = GM_Combo_Best(d.y, d.x, w, w_error=m, method=method)
    other = GM_Combo_Best(
        1e6 * d.y, d.x / 1e3, [100 * w[0], w[1]], w_error=[m[0], m[1] / 50], method=method
    )
    factors = np.array([1e6, 1e9, 1e9, 0.01, 1, 1, 50])
    same_fit(other, base.params * factors, base.vm * np.outer(factors, factors), 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_it_warns_when_rho_and_lambda_can_trade_places(seed):
    (w,) = bands(400, [5])
    d = simulate.sarar(w, 0.7, 0.0, beta=[1, 0.01], seed=seed)
    with pytest.warns(SpregHigherWarning, match="hardly be told apart: a second minimum"):
        model = GM_Combo_Best(d.y, d.x, w)
    assert "widened" in model.summary
    # The data fit either way round, so each interval must reach the other's estimate.
    assert (2.2 * model.std_err[-2:] > abs(model.rho[0] - model.lam[0])).all()


@pytest.mark.parametrize("is_flat", [False, True])
def test_standard_errors_reach_along_a_flat_valley(is_flat):
    def moments(p):
        along = 5 * (p[0] - 0.3)
        return np.array([100 * (p.sum() - 0.5), 2.2 * (np.tanh(along) if is_flat else along)])

    def both(p):
        return moments(p), dense.slopes(moments, p)

    at, space = np.array([0.3, 0.2]), Space([Stability([simulate.circle(10)])] * 2)
    usual = dense.inv(both(at)[1].T @ both(at)[1])
    covariance, notes = identification.allow_for_valley(both, np.eye(2), space, at, usual, [at])
    # The objective rises by 3.84 at this distance, which the search nears in steps of a fifth.
    edge = (np.arctanh(1.96 / 2.2) if is_flat else 1.96 / 2.2) / 5
    assert edge / 1.2 < 1.96 * covariance[0, 0] ** 0.5 < 1.001 * edge and bool(notes) == is_flat


def test_the_remedies_for_confusion_work():
    (w,), other = bands(400, [5]), simulate.circle(400, 2)
    d = simulate.sarar(w, 0.7, 0.0, beta=[1, 0.01, 1.5])
    with pytest.warns(SpregHigherWarning, match="Add regressors.*w_error.*only one"):
        GM_Combo_Best(d.y, d.x[["x1"]], w)
    for model in (
        GM_Combo_Best(d.y, d.x, w),
        GM_Combo_Best(d.y, d.x[["x1"]], w, w_error=other),
        GM_Combo_Best(d.y, d.x[["x1"]], w, w_error=[]),
    ):
        assert abs(model.rho[0] - 0.7) < 3 * model.tidy().std_err["W_y"] < 0.15


def test_one_shared_matrix_needs_a_regressor():
    (w,) = bands(200, [5])
    with pytest.raises(EstimationError, match="exchanging them gives the same model"):
        GM_Combo_Best(simulate.sarar(w, 0.5, 0.2).y, None, w)


def test_the_summary_lists_the_instruments_of_the_last_step():
    def listed(model):
        return next(line for line in model.summary.splitlines() if line.startswith("Instruments"))

    d, w, m = draw(200)
    best = GM_Combo_Best(d.y, d.x, w, w_error=m)
    assert listed(best) == "Instruments: B W1 S^-1 X b, B W2 S^-1 X b" and best.j_test.df == 2
    fixed = GM_Combo_Best(d.y, d.x, w, w_error=m, method="optimal", w_lags=1)
    assert "M1_W1_x1" in listed(fixed) and "S^-1" not in fixed.summary
