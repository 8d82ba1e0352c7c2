"""Lee's estimators against dense versions, maximum likelihood and the exact traces."""

import dense
import libpysal
import numpy as np
import pytest
import spreg
from helpers import bands, close, on_every_map, same_fit, weak_is_fine, with_endogenous

from spreg_higher import GM_Lag_Best, simulate
from spreg_higher.estimators import best_gmm
from spreg_higher.operators import traces


@pytest.mark.parametrize(("n", "count"), [(120, 1), (320, 2)])
@pytest.mark.parametrize("errors", ["normal", "iid", "het"])
@pytest.mark.parametrize("method", ["simple", "optimal", "best"])
@on_every_map
@weak_is_fine
def test_each_method_follows_the_paper(build, method, errors, n, count, monkeypatch):
    monkeypatch.setattr(best_gmm, "_MOST_REBUILDS", 1)  # the paper builds G once
    w = build(n, count)
    d = simulate.sarar(w, [0.4, 0.2][:count], errors="skewed")
    yend, q = with_endogenous(d) if count > 1 else (None, None)
    model = GM_Lag_Best(d.y, d.x, w, method=method, errors=errors, yend=yend, q=q)
    lags, ones = dense.arrays(w), np.ones((n, 1))
    h = np.asarray(d.x.join(q) if count > 1 else d.x)
    extra = np.zeros((n, 0)) if yend is None else yend
    same_fit(
        model, *dense.lee(d.y.to_numpy(), np.hstack((ones, d.x)), extra, h, lags, method, errors)
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.slow
def test_it_agrees_with_maximum_likelihood():
    (w,) = bands(2500, [6])
    d = simulate.sarar(w, 0.6)
    model = GM_Lag_Best(d.y, d.x, w, errors="normal")
    ml = spreg.ML_Lag(d.y, d.x, libpysal.weights.W.from_sparse(w), method="LU", spat_impacts=None)
    assert np.abs((model.betas - ml.betas).ravel() / ml.std_err).max() < 0.1
    close(model.std_err, ml.std_err, 0.1)


@pytest.mark.parametrize(
    ("rho", "errors"),
    [([0.3], "iid"), ([0.9], "iid"), ([0.9], "normal"), ([0.9], "het"), ([0.6, 0.3], "iid")],
)
@pytest.mark.slow
def test_the_large_n_path_agrees_with_the_exact_one(rho, errors, monkeypatch):
    w = bands(2100, [8, 14][: len(rho)])
    d = simulate.sarar(w, rho, beta=[1, 0.1])  # with a weak x, the traces carry the estimate
    probed = GM_Lag_Best(d.y, d.x, w, errors=errors)
    monkeypatch.setattr(traces, "EXACT_UP_TO", 3000)
    exact = GM_Lag_Best(d.y, d.x, w, errors=errors)
    assert "Traces are approximated" in probed.summary and "approximated" not in exact.summary
    assert np.abs((probed.betas - exact.betas).ravel() / exact.std_err).max() < 0.05
    close(probed.std_err, exact.std_err, 0.01)


@pytest.mark.parametrize("method", ["simple", "optimal", "best"])
@pytest.mark.parametrize("constant", [True, False])
def test_it_needs_no_regressors(method, constant):
    (w,) = bands(800, [5])
    d = simulate.sarar(w, 0.5, beta=[float(constant)])
    model = GM_Lag_Best(d.y, None, w, method=method, constant=constant)
    assert abs(model.rho[0] - 0.5) < 3 * model.std_err[-1] < 0.15
    assert model.slopes_test is None and model.impacts().empty and "W_y" in model.summary


def test_the_slopes_test_sees_whether_x_matters():
    (w,) = bands(800, [5])
    idle, real = (simulate.sarar(w, 0.5, beta=[1, b, b]) for b in (0, 0.3))
    model = GM_Lag_Best(idle.y, idle.x, w)
    close(model.slopes_test.stat, model.wald_test("x1 = x2 = 0").stat)
    assert model.slopes_test.pvalue > 0.01 > GM_Lag_Best(real.y, real.x, w).slopes_test.pvalue
    assert model.j_test.df == 1


def test_a_wild_start_is_recovered_from(monkeypatch):
    (w,) = bands(200, [5])
    d = simulate.sarar(w, 0.5)
    base, honest = GM_Lag_Best(d.y, d.x, w), best_gmm._Model.fixed_moments

    def wild(*arguments, **options):
        result = honest(*arguments, **options)
        result.parameters[0] = -1.4
        return result

    monkeypatch.setattr(best_gmm._Model, "fixed_moments", wild)
    assert abs(GM_Lag_Best(d.y, d.x, w).rho[0] - base.rho[0]) < 0.1 * base.std_err[-1]
