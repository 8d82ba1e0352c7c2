"""Estimated rates of decay, against dense likelihoods and profiles of fits at known rates."""

from functools import partial

import numpy as np
import pytest
import spreg
from decays import POINTS, N, dense_decay, draw, newton, normal_logll
from dense_likelihood import residual_maker
from helpers import allow_doubts, close, same_fit
from scipy import optimize
from scipy.spatial.distance import cdist

import spreg_higher as sh
from spreg_higher import simulate
from spreg_higher.estimators.likelihood import estimator
from spreg_higher.models import decay_fits
from spreg_higher.weights import decay

pytestmark = allow_doubts
FORMULA, EYE = "y ~ x1 + x2", np.eye(N)
KEYS = {"unit": "id", "time": "t"}
BESIDE = dense_decay(0, 30) * (dense_decay(0, 12) == 0) * 30 / 18


def gaussian(data, names, lag, error, slx):
    """Return the mean and the root of the precision, given the named parameters and sigma."""
    x = data[["x1", "x2"]].to_numpy()

    def model(values):
        p = dict(zip(names, values))
        mean = p["CONSTANT"] + x @ [p["x1"], p["x2"]]
        if slx:
            mean = mean + slx(p) @ x @ [p["W_x1"], p["W_x2"]]
        s, b = (EYE - (part(p) if part else 0) for part in (lag, error))
        return np.linalg.solve(s, mean), b @ s / values[-1]

    return model


def same_as_dense(model, data, lag=None, error=None, slx=None, is_ols=False):
    dense = gaussian(data, model.name_z, lag, error, slx)
    at = np.r_[model.betas.ravel(), (model.sig2ML if is_ols else model.sig2) ** 0.5]
    step, covariance = newton(dense, data.y.to_numpy(), at)
    covariance = covariance[:-1, :-1] * (N / model.df_resid if is_ols else 1)
    same_fit(model, (at + step)[:-1], covariance, 2e-3)
    close(model.logll, normal_logll(data.y.to_numpy(), *dense(at)), 1e-9)
    close(model.aic, 2 * len(model.betas) - 2 * model.logll)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 12},
        {"k": 12, "form": "power"},
        {"k": 12, "transform": "spectral"},
        {"k": 12, "transform": None},
        {"cutoff": 2.5},
        {},
    ],
    ids=str,
)
def test_a_lag_equals_the_dense_likelihood(options):
    w = partial(dense_decay, **{"k": N - 1} | options)
    data = draw(0.1 if options.get("transform", "") is None else 0.6, w=w(1.2))
    model = sh.ML_Lag_HigherOrder.from_formula(FORMULA, data, decay(POINTS, **options))
    same_as_dense(model, data, lag=lambda p: p["W_y"] * w(p["decay"]))
    close(model.decay_weights["decay"].sparse.toarray(), w(model.params["decay"]))


def own(p, name="decay"):
    return dense_decay(p[name])


def test_errors_and_lags_of_x_equal_the_dense_likelihood():
    w, data = decay(POINTS, k=12), draw(lam=0.7)
    model = sh.ML_Error_HigherOrder.from_formula(FORMULA, data, w)
    same_as_dense(model, data, error=lambda p: p["lambda"] * own(p))
    data = draw(theta=2)
    model = sh.OLS_HigherOrder.from_formula(FORMULA, data, w, slx_lags=1)
    same_as_dense(model, data, slx=own, is_ols=True)
    assert model.df_resid == N - 6


def test_one_object_has_one_rate_in_all_its_parts():
    w, data = decay(POINTS, k=12), draw(0.5, theta=2)
    model = sh.ML_Lag_HigherOrder.from_formula(FORMULA, data, w, slx_lags=1)
    same_as_dense(model, data, lag=lambda p: p["W_y"] * own(p), slx=own)
    data = draw(0.5, -0.5)
    model = sh.ML_Combo_HigherOrder.from_formula(FORMULA, data, w, w_error=w)
    assert model.name_z[-3:] == ["W_y", "lambda", "decay"]
    same_as_dense(model, data, lambda p: p["W_y"] * own(p), lambda p: p["lambda"] * own(p))


def test_a_ridge_stays_in_the_standard_errors():
    data = draw(0.4, 0.7, m=dense_decay(2.5))
    fit = partial(sh.ML_Combo_HigherOrder.from_formula, FORMULA, data)
    model = fit(decay(POINTS, k=12), w_error=decay(POINTS, k=12))
    lags, errors = model.decay_weights.values()
    known = fit(lags, w_error=errors)
    assert "widened" in known.summary and (model.std_err[:-2] > known.std_err).all()


def test_two_rates_at_once_and_a_fixed_matrix_equal_the_dense_likelihood(monkeypatch):
    monkeypatch.setattr(estimator, "allow_for_ridge", lambda *given: (given[-1], []))
    data = draw(0.4, 0.7, m=dense_decay(2.5))
    first, second = (decay(POINTS, k=12) for _ in range(2))
    model = sh.ML_Combo_HigherOrder.from_formula(FORMULA, data, first, w_error=second)
    same_as_dense(
        model, data, lambda p: p["W_y"] * own(p), lambda p: p["lambda"] * own(p, "decay_error")
    )
    roads = np.random.default_rng(3).uniform(0, 15, (N, 2))
    road = partial(dense_decay, form="power", points=roads)
    data = draw(1, w=0.4 * dense_decay(1.2) + 0.3 * road(2) + 0.1 * BESIDE)
    w = {"air": first, "ring": BESIDE, "road": decay(roads, k=12, form="power")}
    model = sh.ML_Lag_HigherOrder.from_formula(FORMULA, data, w)
    assert list(model.decay_weights) == ["decay_air", "decay_road"]

    def lag(p):
        near = p["air_y"] * own(p, "decay_air")
        return near + p["ring_y"] * BESIDE + p["road_y"] * road(p["decay_road"])

    same_as_dense(model, data, lag)


def assert_on_the_peak(fit, points=POINTS):
    """Find the peak of the profile by fits at known rates, which know nothing of its slope."""
    build = partial(decay, points, k=12)
    model = fit(build())
    rate, error = model.tidy().loc["decay", ["estimate", "std_err"]]
    low, here, high = (fit(build(rate=rate + s * error)) for s in (-0.2, 0, 0.2))
    bend = (2 * here.logll - low.logll - high.logll) / 0.2**2
    assert abs((high.logll - low.logll) / 0.4 / bend) < 0.02
    assert 0.4 < bend < 2.5
    close(model.params.drop("decay"), here.params, 1e-4)
    close(model.logll, here.logll)
    return model, here


@pytest.mark.parametrize(
    "options",
    [
        {"case_weights": "people"},
        {"absorb": "area"},
        {"slx_lags": 2},
        {"regimes": "side"},
        {"regimes": "side", "regime_lag_sep": True},
        {"regimes": "side", "regime_lag_sep": True, "cut_links": False},
        {"missing": "drop"},
    ],
    ids=str,
)
def test_the_options_leave_it_on_the_peak_of_the_profile(options):
    data = draw(0.6)
    if "missing" in options:
        data.loc[::9, "x1"] = np.nan
    assert_on_the_peak(partial(sh.ML_Lag_HigherOrder.from_formula, FORMULA, data, **options))


@pytest.mark.parametrize(
    ("role", "options"),
    [
        ("w_lag", {"effects": "fixed", "time_effects": True}),
        ("w_lag", {"effects": "fixed", "unbalanced": True}),
        ("w_lag", {"effects": "fixed", "lee_yu": False}),
        ("w_lag", {"effects": "random"}),
        ("w", {"effects": "fixed", "time_effects": True}),
        ("w", {"effects": "random"}),
        ("w_slx", {"effects": "fixed"}),
    ],
    ids=str,
)
def test_a_panel_is_on_the_peak_of_the_profile(role, options):
    points = POINTS[:60]
    truth = {"w_lag": (0.6, 0, 0), "w": (0, 0.7, 0), "w_slx": (0, 0, 2)}[role]
    data = draw(*truth, w=dense_decay(0.8, points=points), periods=6)
    data = data.iloc[np.arange(len(data)) % 17 >= ("unbalanced" in options)]

    def fit(w):
        return sh.ML_Panel_HigherOrder.from_formula(
            FORMULA, data, **{"w": [], role: w} | KEYS | options
        )

    model, known = assert_on_the_peak(fit, points)
    ratios = model.tidy().std_err.drop("decay") / known.tidy().std_err
    assert ratios.between(0.99, 1.6).all()


def test_with_a_factor_the_rate_is_a_root_of_the_adjusted_score():
    """As for rho, that score holds the factors still, and so is not quite the slope of logll."""
    points, n, periods = POINTS[:60], 60, 6
    w = partial(dense_decay, points=points)
    data = draw(0.6, w=w(0.8), periods=periods)
    model = sh.ML_Panel_HigherOrder.from_formula(
        FORMULA, data, [], w_lag=decay(points, k=12), effects="fixed", factors=1, **KEYS
    )
    rho, rate = model.params[["W_y", "decay"]]
    slope = (w(rate + 1e-5) - w(rate - 1e-5)) / 2e-5
    off = residual_maker(np.asarray(model.loadings))
    mean = np.trace(off @ slope @ np.linalg.inv(np.eye(n) - rho * w(rate))) / (n - 1)
    e, y = (np.reshape(values, (periods, n)) for values in (model.u, data.y))
    terms = e * (y @ slope.T - mean * e)
    assert abs(terms.sum()) < 2e-3 * np.linalg.norm(terms)


def test_robust_least_squares_equals_the_sandwich_of_nonlinear_least_squares():
    data = draw(theta=2)
    x, y = data[["x1", "x2"]].to_numpy(), data.y.to_numpy()

    def residuals(p):
        return y - p[0] - x @ p[1:3] - dense_decay(p[5]) @ x @ p[3:5]

    found = optimize.least_squares(residuals, np.ones(6), xtol=1e-13, ftol=1e-13)
    influence = np.linalg.pinv(found.jac) * found.fun
    model = sh.OLS_HigherOrder.from_formula(
        FORMULA, data, decay(POINTS, k=12), slx_lags=1, robust="white"
    )
    same_fit(model, found.x, influence @ influence.T * N / (N - 6), 2e-3)


def test_the_robust_rate_is_a_root_of_the_adjusted_score():
    data = draw(0.6)
    model = sh.ML_Lag_HigherOrder.from_formula(FORMULA, data, decay(POINTS, k=12), robust="white")
    rho, rate = model.params[["W_y", "decay"]]
    slope = (dense_decay(rate + 1e-5) - dense_decay(rate - 1e-5)) / 2e-5
    e, response = model.u.ravel(), slope @ np.linalg.inv(EYE - rho * dense_decay(rate))
    terms = e * (slope @ data.y - np.diag(response) * e)
    assert abs(terms.sum()) < 2e-3 * np.linalg.norm(terms)


@pytest.mark.parametrize("form", ["exponential", "power"])
@pytest.mark.parametrize("transform", ["row", "spectral"])
def test_the_unit_of_distance_does_not_matter(form, transform):
    data = draw(0.6, w=dense_decay(1.2, form=form, transform=transform))
    first, *others = (
        sh.ML_Lag_HigherOrder.from_formula(
            FORMULA, data, decay(POINTS * unit, k=12, form=form, transform=transform)
        )
        for unit in (1, 1e5, 1e-4)
    )
    for model, unit in zip(others, (1e5, 1e-4)):
        scales = np.r_[1, 1, 1, 1, 1 if form == "power" else 1 / unit]
        same_fit(model, first.params * scales, first.vm * np.outer(scales, scales), 1e-4)
        close(model.impacts(), first.impacts(), 1e-3)


@pytest.mark.parametrize("kind", ["lag", "Durbin", "SLX", "spectral"])
def test_impacts_allow_for_the_rate(kind):
    transform = "spectral" if kind == "spectral" else "row"
    w = partial(dense_decay, transform=transform)
    data = draw(0.6 * (kind != "SLX"), theta=2 * (kind in ("Durbin", "SLX")), w=w(1.2))
    owner = sh.OLS_HigherOrder if kind == "SLX" else sh.ML_Lag_HigherOrder
    model = owner.from_formula(
        FORMULA,
        data,
        decay(POINTS, k=12, transform=transform),
        slx_lags=2 * (kind in ("Durbin", "SLX")),
    )

    def effects(p):
        m = w(p["decay"])
        first = p["x1"] * EYE + p.get("W_x1", 0) * m + p.get("W2_x1", 0) * m @ m
        s = np.linalg.solve(EYE - p.get("W_y", 0) * m, first)
        return np.array([np.trace(s), s.sum() - np.trace(s), s.sum()]) / N

    at = model.params
    slopes = np.array([effects(at + s) - effects(at - s) for s in 1e-5 * np.eye(len(at))]) / 2e-5
    found = model.impacts().loc["x1"]
    close(found[["direct", "indirect", "total"]], effects(at))
    errors = np.diag(slopes.T @ model.vm @ slopes) ** 0.5
    close(found[["direct_se", "indirect_se", "total_se"]], errors, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("absorbs", [False, True])
def test_a_large_map_starts_roughly_and_ends_near_the_exact_fit(absorbs, monkeypatch):
    points = np.random.default_rng(0).uniform(0, 55, (3000, 2))
    d = simulate.sarar(decay(points, k=8, rate=3), 0.6, seed=0)
    options = {"absorb": (points[:, 0] // 2).astype(int)} if absorbs else {}
    fit = partial(sh.ML_Lag_HigherOrder, d.y, d.x, **options)
    monkeypatch.setattr(decay_fits, "_LARGE", 2000)
    model = fit(decay(points, k=8))
    rate, error = model.tidy().loc["decay", ["estimate", "std_err"]]
    low, here, high = (
        fit(decay(points, k=8, rate=rate + s * error), method="LU").logll for s in (-0.3, 0, 0.3)
    )
    assert abs((high - low) / 0.6) < 0.02 and abs((2 * here - low - high) / 0.09 - 1) < 0.25


def test_the_higher_of_two_maxima_is_found():
    """The first guess lies on the slope of the lower one."""
    data = draw(theta=1, w=3 * dense_decay(0, 40) * 6 - 2.6 * dense_decay(4, 40))
    fit = partial(sh.OLS_HigherOrder.from_formula, FORMULA, data, slx_lags=1)
    profile = np.array([fit(decay(POINTS, k=40, rate=r)).logll for r in np.geomspace(0.01, 20, 30)])
    assert (
        np.count_nonzero(np.diff(np.sign(np.diff(profile, prepend=-np.inf, append=-np.inf))) < 0)
        > 1
    )
    assert fit(decay(POINTS, k=40)).logll > profile.max() - 1e-6


@pytest.mark.parametrize("is_grid", [True, False])
def test_the_rate_of_spregs_nonlinear_slx_is_recovered(is_grid):
    """spreg divides each row's distances by its longest, which is about the cutoff."""
    rng, cutoff = np.random.default_rng(0), 2.001
    points = np.indices((30, 30)).reshape(2, -1).T if is_grid else rng.uniform(0, 16, (900, 2))
    distances, x = cdist(points, points), rng.normal(size=(900, 1))
    distances[distances > cutoff] = 0
    w = (distances > 0) * np.exp(-1.5 * distances / distances.max(axis=1, keepdims=True))
    y = 1 + 2 * x + w @ x + rng.normal(size=x.shape)
    theirs = spreg.NSLX(y, x, 1.0 * points, params=[(80, cutoff, "exponential")])
    ours = sh.OLS_HigherOrder(y, x, decay(points, cutoff=cutoff, transform=None), slx_lags=1)
    rate, error = ours.betas[-1, 0] * cutoff, ours.std_err[-1] * cutoff
    assert abs(rate - theirs.betas.ravel()[-1]) < 2 * error and abs(rate - 1.5) < 2 * error
    assert abs(ours.betas[-2, 0] - 1) < 2 * ours.std_err[-2]
