"""The first stage, the Anderson-Rubin test and its intervals, and the test of rival matrices."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense_best import off
from helpers import allow_doubts, bands, close, rejection_is_fine, with_endogenous
from maps import uneven
from scipy.linalg import orth
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from spreg_higher import (
    GM_Combo_Best,
    GM_Combo_HigherOrder,
    GM_Error_HigherOrder,
    GM_Lag_Best,
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    InputError,
    OLS_HigherOrder,
    SpregHigherWarning,
    nonnested_test,
    simulate,
)

N, T = 240, 3
W = uneven(N, 2)
AREA = np.arange(N) % 40
CROSS = simulate.sarar(W, [0.3, 0.15], [0.3, 0.1], sigma2=np.linspace(0.1, 0.6, N))
PANEL = simulate.panel(W, T, [0.3, 0.1], rho=[0.3, 0.15], sigma2_v=0.5, sigma2_mu=0.5)
UNITS = np.tile(np.eye(N), (T, 1))


def fit(case):
    """Return a 2SLS fit, and the dummies of its fixed effects."""
    d = PANEL if "panel" in case else CROSS
    options, dummies = {"w_lags": 1}, np.zeros((len(d.y), 0))
    if "yend" in case:
        options["yend"], options["q"] = with_endogenous(d)
    if "white" in case:
        options["robust"] = "white"
    if "cluster" in case:
        options["cluster"] = np.tile(AREA, len(d.y) // N)
    if "absorb" in case:
        options["absorb"], dummies = AREA, np.eye(40)[AREA]
    if "panel" in case:
        effects, dummies = ("random", dummies) if "random" in case else ("fixed", UNITS)
        errors = W if "error" in case else []
        return GM_Panel_HigherOrder(d.y, d.x, errors, w_lag=W, effects=effects, **options), dummies
    if "plain" in case:
        return OLS_HigherOrder(
            d.y, d.x, **{k: v for k, v in options.items() if k != "w_lags"}
        ), dummies
    if "iterated" in case:  # then the last regression is filtered at the reported lambda
        options |= {"max_iter": 20, "epsilon": 1e-9}
    model = GM_Combo_HigherOrder if "error" in case else GM_Lag_HigherOrder
    return model(d.y, d.x, w=W, **options), dummies


def whitening(model, dummies):
    """Return the rescaling for a fit's random effects, and its whole GLS transformation."""
    periods, root = model.n // N, np.eye(model.n)
    if "sigma2_1" in model.variances and not dummies.size:
        share = 1 - (model.variances.sigma2_v / model.variances.sigma2_1) ** 0.5
        root = root - share * UNITS @ UNITS.T / T
    b = np.kron(np.eye(periods), np.eye(N) - dense.total(dense.arrays(W), model.lam, N))
    return off(dummies) @ root, off(b @ dummies) @ root @ b


CASES = ["lag", "yend white", "plain yend", "absorb", "panel", "panel error", "panel random"]


@allow_doubts
@pytest.mark.parametrize("case", [*CASES, "error yend iterated", "panel random error"])
def test_the_first_stage_follows_sanderson_and_windmeijer(case):
    model, dummies = fit(case)
    rescale, whiten = whitening(model, dummies)
    z, h = whiten @ model.z, rescale @ model.h
    fitted, rows = h @ np.linalg.lstsq(h, z)[0], []
    for j in range(model.k - model.kstar, model.k):
        others = np.delete(z, j, axis=1)
        rest = z[:, j] - others @ dense.tsls(z[:, j], others, h)[0]
        explained = np.sum((h @ np.linalg.lstsq(h, rest)[0]) ** 2)
        left = (rest @ rest - explained) / (model.n - h.shape[1] - dummies.shape[1])
        shea = dense.inv(z.T @ z)[j, j] / dense.inv(fitted.T @ fitted)[j, j]
        wald = explained / left
        if "white" in case or "iterated" in case:  # whose errors allow for unequal variances
            free = orth(off(h @ np.linalg.lstsq(h, others)[0]) @ h, 1e-9)
            meat = (free.T * (off(h) @ rest) ** 2) @ free * model.n / (model.n - h.shape[1])
            wald = rest @ free @ dense.inv(meat) @ free.T @ rest
        rows.append([shea, wald / (h.shape[1] - model.k + 1)])
    close(model.first_stage, rows, 1e-4)
    assert list(model.first_stage.index) == model.name_yend and "FIRST STAGE" in model.summary


def test_with_one_regressor_the_first_stage_is_that_of_linearmodels():
    from linearmodels.iv import IV2SLS

    model, _ = fit("plain yend")
    other = IV2SLS(model.y, model.x, model.yend, model.q).fit(cov_type="unadjusted", debiased=True)
    close(model.first_stage, other.first_stage.diagnostics[["shea.rsquared", "f.stat"]])


def test_the_clustered_first_stage_is_that_of_linearmodels():
    from linearmodels.iv import IV2SLS

    model, _ = fit("plain yend cluster")
    other = IV2SLS(model.y, model.x, model.yend, model.q).fit(
        cov_type="clustered", clusters=AREA, debiased=True
    )
    close(model.first_stage.conditional_f, other.first_stage.diagnostics["f.stat"] / 2)


def test_instruments_that_are_weak_only_once_clusters_count_warn():
    rng, cluster = np.random.default_rng(0), np.arange(4000) // 100
    q, shocks = rng.normal(size=(2, 40))[:, cluster]
    police = 0.3 * q + shocks + rng.normal(size=4000)
    given = {"y": police + shocks + rng.normal(size=4000), "x": None, "yend": police, "q": q}
    assert OLS_HigherOrder(**given).first_stage.conditional_f.item() > 20
    with pytest.warns(SpregHigherWarning, match="conditional F is below 30"):
        assert OLS_HigherOrder(**given, cluster=cluster).first_stage.conditional_f.item() < 20


def test_many_instruments_need_a_higher_f_and_fewer_lags_give_it():
    d = simulate.sarar(W, [0.3, 0.15])
    with pytest.warns(SpregHigherWarning, match="below 60.*You can lower w_lags"):
        GM_Lag_HigherOrder(d.y, d.x, w=W, w_lags=4)
    assert not GM_Lag_HigherOrder(d.y, d.x, w=W, w_lags=1).warning


def test_a_model_without_endogenous_regressors_has_neither():
    model = GM_Error_HigherOrder(CROSS.y, CROSS.x, W)
    assert model.first_stage is None
    with pytest.raises(InputError, match="needs endogenous regressors"):
        model.anderson_rubin([0])


def test_weak_instruments_warn_and_each_remedy_works():
    w = bands(600, [4, 8])
    d = simulate.sarar(w, [0.4, 0.2], beta=[1, 0.1, 1.5])
    x, remedies = d.x[["x1"]], "weak.*add regressors.*fewer matrices.*GM_Lag_Best.*conf_int"
    with pytest.warns(SpregHigherWarning, match=remedies):
        weak = GM_Lag_HigherOrder(d.y, x, w=w)
    assert weak.first_stage.conditional_f.min() < 20
    assert GM_Lag_HigherOrder(d.y, d.x, w=w).first_stage.conditional_f.min() > 20
    assert (GM_Lag_Best(d.y, x, w).std_err[-2:] < weak.std_err[-2:] / 3).all()
    ends = weak.conf_int(method="ar")
    assert ((ends.lower < [0.4, 0.2]) & (ends.upper > [0.4, 0.2])).all()


def test_fewer_matrices_cure_the_weakness_of_similar_ones():
    (near,), (wider,) = bands(400, [10]), bands(400, [11])
    d = simulate.sarar(near, 0.5, beta=[1, 0.3, 0.3])
    with pytest.warns(SpregHigherWarning, match="weak.*fewer matrices"):
        GM_Lag_HigherOrder(d.y, d.x, w=[near, wider], w_lags=2)
    assert not GM_Lag_HigherOrder(d.y, d.x, w=near, w_lags=2).warning


@allow_doubts
@pytest.mark.parametrize(
    "case", [*CASES, "error yend", "cluster", "panel cluster", "panel random error"]
)
def test_anderson_rubin_equals_the_dense_version(case):
    (model, dummies), d = fit(case), PANEL if "panel" in case else CROSS
    values = 0.9 * model.params[model.name_yend].to_numpy()
    rest, null = model.y[:, 0] - model.yend @ values, model
    if "random" in case or case == "panel error":
        effects, errors = "random" if "random" in case else "fixed", W * ("error" in case)
        null = GM_Panel_HigherOrder(rest, d.x, errors, effects=effects, **keys(errors))
    elif "error" in case:
        null = GM_Error_HigherOrder(rest, d.x, W)
    whiten = whitening(null, dummies)[1]
    x = whiten @ model.x
    e, q = off(x) @ whiten @ rest, off(x) @ whiten @ model.q
    (n, k), scores = x.shape, q * e[:, None]
    if "cluster" in case:
        scores = np.eye(40)[np.tile(AREA, n // N)].T @ scores
        meat = scores.T @ scores * 40 / 39 * (n - 1) / (n - k - bool(dummies.size))
    elif "white" in case or case == "error yend":
        meat = scores.T @ scores * n / (n - k)
    else:
        meat = q.T @ q * (e @ off(q) @ e) / (n - k - q.shape[1] - dummies.shape[1])
    test = model.anderson_rubin(values)
    close([test.stat, test.df], [e @ q @ np.linalg.solve(meat, q.T @ e), q.shape[1]], 1e-5)


def keys(errors):
    """A panel without weights cannot infer its units."""
    return {} if errors else {"unit": np.tile(np.arange(N), T), "time": np.arange(T).repeat(N)}


def quadric_bounds(model, alpha):
    """Project the set c'Ac <= 0, c = (1, -values), on each axis, in closed form."""
    outcomes, count = np.hstack((model.y, model.yend)), model.q.shape[1]
    left = outcomes.T @ off(model.h) @ outcomes
    critical = chi2.isf(alpha, count) / (model.n - model.h.shape[1])
    a = outcomes.T @ off(model.x) @ outcomes - (1 + critical) * left
    if np.linalg.eigvalsh(a[1:, 1:]).min() < 0:
        return np.array([[-np.inf, np.inf]] * model.kstar)
    centre = np.linalg.solve(a[1:, 1:], a[0, 1:])
    half = np.sqrt((centre @ a[0, 1:] - a[0, 0]) * np.diag(dense.inv(a[1:, 1:])))
    return np.column_stack((centre - half, centre + half))


@allow_doubts
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(("slope", "alpha"), [(1, 0.05), (0.4, 0.1), (0.01, 0.05)])
def test_the_intervals_are_the_projections_of_the_accepted_set(slope, alpha, count):
    d = simulate.sarar(W[:count], [0.4, 0.2][:count], beta=[1, slope, slope])
    model = GM_Lag_HigherOrder(d.y, d.x, w=d.w)
    ends = model.conf_int(alpha, "ar")
    np.testing.assert_allclose(ends, quadric_bounds(model, alpha), atol=1e-4)
    if slope > 0.01:
        assert np.isfinite(ends.to_numpy()).all()
    else:  # so weak that a high enough level bounds nothing
        assert np.isinf(model.conf_int(1e-4, "ar").to_numpy()).all()
    assert list(ends.index) == model.name_yend


@allow_doubts
@pytest.mark.parametrize("case", ["white", "cluster", "error"])
def test_robust_and_filtered_intervals_just_hold_the_accepted_set(case):
    model, _ = fit(case)
    ends, critical = model.conf_int(method="ar").to_numpy(), chi2.isf(0.05, len(model.name_q))
    for j, side in ((0, 0), (1, 1)):
        least = minimize_scalar(
            lambda v, j=j, side=side: model.anderson_rubin(np.insert([v], j, ends[j, side])).stat,
            bounds=ends[1 - j],
            options={"xatol": 2e-3},
        )
        close(least.fun, critical, 0.01)


@rejection_is_fine
def test_a_model_that_the_instruments_reject_has_empty_intervals():
    y = CROSS.y + 3 * (W[1] @ CROSS.x.x1 - W[1] @ CROSS.x.x2)
    model = GM_Lag_HigherOrder(y, CROSS.x, w=W[0], w_lags=2, robust="white")
    with pytest.warns(SpregHigherWarning, match="rejects every value"):
        assert model.conf_int(method="ar").isna().all(axis=None)


@rejection_is_fine
def test_an_interval_that_leaves_out_the_estimate_warns():
    rng = np.random.default_rng(0)
    q, noise = rng.normal(size=(500, 2)), rng.normal(size=(500, 2))
    police = q @ [0.3, 0.3] + noise[:, 0]
    y = q @ [0.2, -0.2] + noise[:, 0] + 0.3 * noise[:, 1]  # the instruments are not excluded
    model = OLS_HigherOrder(y, None, yend=police, q=q)
    alpha = 1.1 * model.anderson_rubin(model.params).pvalue
    with pytest.warns(SpregHigherWarning, match="leaves out the estimate"):
        close(model.conf_int(alpha, "ar"), quadric_bounds(model, alpha), 1e-4)


def test_values_may_be_named_and_must_be_complete():
    model, _ = fit("white")
    assert model.anderson_rubin({"W2_y": 0.1, "W1_y": 0.3}) == model.anderson_rubin([0.3, 0.1])
    for values in (0.3, [0.3, np.nan], "rho = 0", pd.Series({"W2_y": 0.1, "rho": 0.3})):
        with pytest.raises(InputError, match="one number for each of W1_y"):
            model.anderson_rubin(values)


@allow_doubts
def test_best_gmm_borrows_the_test_of_its_two_stage_twin():
    best = GM_Combo_Best(CROSS.y, CROSS.x, W, w_lags=1)
    close(best.anderson_rubin([0.3, 0.1]).stat, fit("error")[0].anderson_rubin([0.3, 0.1]).stat)


RIVALS = [*uneven(N, 1, seed=1), *uneven(N, 1, seed=2)]


@allow_doubts
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("case", ["lag", "white", "cluster", "absorb", "error", "panel"])
def test_the_nonnested_test_equals_the_dense_version(case, count):
    (model, dummies), d = fit(case), PANEL if "panel" in case else CROSS
    if "panel" in case:
        rivals = [GM_Panel_HigherOrder(d.y, d.x, [], w_lag=w, effects="fixed") for w in RIVALS]
    else:
        absorb = AREA if "absorb" in case else None
        rivals = [GM_Lag_HigherOrder(d.y, d.x, w=w, absorb=absorb) for w in RIVALS]
    rivals, within = rivals[:count], off(dummies)
    z = within @ np.hstack([*(r.z @ r.betas[: r.k] for r in rivals), model.z])
    h, y = within @ np.hstack([model.h, *(r.q for r in rivals)]), within @ model.y[:, 0]
    if case == "error":
        delta, covariance = dense.sarar(y, z, h, dense.arrays(W), "het")[:2]
    else:
        (delta, influence), (n, k) = dense.tsls(y, z, h), z.shape
        e, free = y - z @ delta, n - k - dummies.shape[1]
        scores = influence * (e[:, None] if case in ("white", "cluster") else np.std(e))
        if case == "cluster":
            scores = np.eye(40)[AREA].T @ scores * (40 / 39 * (n - 1) / n) ** 0.5
        covariance = scores.T @ scores * n / free
    test = nonnested_test(model, rivals if count > 1 else rivals[0])
    expected = delta[:count] @ np.linalg.solve(covariance[:count, :count], delta[:count])
    close([test.stat, test.df], [expected, count], 1e-5)


@allow_doubts
def test_the_nonnested_test_tells_the_true_matrix_from_a_rival():
    d = simulate.sarar(W[0], 0.5)
    true, false = (GM_Lag_HigherOrder(d.y, d.x, w=w, w_lags=2) for w in (W[0], W[1]))
    assert nonnested_test(true, false).pvalue > 0.01 > nonnested_test(false, true).pvalue
    order = np.random.default_rng(0).permutation(N)
    moved = GM_Lag_HigherOrder(
        d.y.iloc[order], d.x.iloc[order], w=W[1][order][:, order], w_lags=2, align="position"
    )
    close(nonnested_test(true, moved).stat, nonnested_test(true, false).stat)


@allow_doubts
def test_rivals_must_be_comparable():
    model, (y, x) = fit("lag")[0], (CROSS.y, CROSS.x)
    for rival, message in (
        (model, "predicts nothing"),
        (GM_Lag_HigherOrder(y + 1, x, w=RIVALS[0]), "same rows of the same y"),
        (GM_Lag_HigherOrder(y, x, w=RIVALS[0], absorb=AREA), "same fixed effects"),
    ):
        with pytest.raises(InputError, match=message):
            nonnested_test(model, rival)
