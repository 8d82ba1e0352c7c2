"""The panel estimators against Kronecker-product versions."""

import dense
import numpy as np
import pytest
from dense_effects import off
from helpers import (
    allow_doubts,
    bands,
    close,
    on_every_map,
    same_fit,
    same_model,
    weak_is_fine,
    with_endogenous,
)
from maps import uneven

from spreg_higher import (
    GM_Hierarchical_ARMA,
    GM_Panel_HigherOrder,
    GM_Panel_Pooled,
    InputError,
    SpregHigherWarning,
    hausman,
    simulate,
)
from spreg_higher.estimators import pooled
from spreg_higher.estimators.error_components import _shocks
from spreg_higher.operators import traces
from spreg_higher.operators.components import Components


@weak_is_fine
@pytest.mark.parametrize(("n", "has_lags"), [(60, False), (130, True)])
@pytest.mark.parametrize("weighting", ["initial", "partial", "full"])
@pytest.mark.parametrize("effects", ["random", "fixed"])
@pytest.mark.slow
@on_every_map
def test_error_components_follow_the_paper(build, effects, weighting, n, has_lags):
    periods, w, lags = 3, build(n, 3), build(n, 2, seed=1) if has_lags else []
    rho = [0.3, 0.1] if has_lags else None
    d = simulate.panel(w, periods, [0.3, 0.2, -0.1], rho=rho, w_lag=lags or None, errors="skewed")
    yend, q = with_endogenous(d) if has_lags else (None, None)
    model = GM_Panel_HigherOrder(
        d.y, d.x, w, effects=effects, weighting=weighting, w_lag=lags, w_lags=1, yend=yend, q=q
    )

    panel = dense.Panel(n, periods, dense.arrays(w), fixed=effects == "fixed")
    y, ones = d.y.to_numpy(), np.ones((n * periods, int(effects == "random")))
    z, h = np.hstack((ones, d.x)), None
    exogenous = z.shape[1]
    if has_lags:
        stacked = [panel.stack(m) for m in dense.arrays(lags)]
        h = dense.instruments(np.hstack((d.x, q)), stacked, 1)
        h = np.hstack([ones, h, *(m @ h for m in panel.errors)])
        z = np.column_stack([z, yend, *(m @ y for m in stacked)])
    fitted = panel.fit(y, z, h, weighting)
    e = model.e_filtered.reshape(periods, n).T
    estimated = _shocks(e, Components(*fitted[1][3:]), list(model.variances.index))
    shocks = [(s.variance, s.third, s.fourth) for s in estimated]
    report = np.eye(len(model.betas))
    if effects == "random":
        report[-1, -2:] = 1, periods
    covariance = report @ panel.covariance(y, z, exogenous, fitted, shocks) @ report.T
    same_fit(model, report @ np.r_[fitted[0], fitted[1]], covariance)


def test_each_components_cumulants_are_recovered():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(150_000), rng.integers(2, 6, 150_000))

    def gamma(shape, size):
        return rng.gamma(shape, size=size) - shape

    e = gamma(3, (len(groups), 4)) - gamma(2, (len(groups), 1)) + gamma(1, (150_000, 1))[groups]
    found = _shocks(e, Components(3, 2, 1, groups), ["sigma2_v", "sigma2_mu", "sigma2_alpha"])
    # A gamma variable of shape k has the cumulants 2k and 6k.
    np.testing.assert_allclose([s.third for s in found], [6, -4, 2], rtol=0.1)
    np.testing.assert_allclose([s.fourth for s in found], [18, 12, 6], rtol=0.2)


@pytest.mark.parametrize(
    ("count", "choice"),
    [(3, "innovations"), (3, "disturbances"), (3, "mixed"), (1, "mixed"), (1, "all")],
)
@on_every_map
def test_pooled_follows_the_paper(build, count, choice):
    w = build(40, count)
    d = simulate.panel(w, 6, [0.4, 0.1, 0.1][:count], sigma2_mu=0, errors="skewed")
    model = GM_Panel_Pooled(d.y, d.x, w, moments=choice)
    same_fit(model, *dense.pooled(d.y.to_numpy(), model.x, dense.arrays(w), 6, choice))


def test_all_moments_with_three_matrices_span_the_papers():
    n, periods, w = 30, 6, uneven(30, 3)
    d = simulate.panel(w, periods, [0.4, 0.1, 0.1], sigma2_mu=0)
    model = GM_Panel_Pooled(d.y, d.x, w, moments="all")
    first = GM_Panel_Pooled(d.y, d.x, w, moments="innovations")
    # The paper's three families in terms of u, with e taken at the first estimate.
    eye, s = np.eye(n), dense.arrays(w)
    b = eye - dense.total(s, first.lam, n)
    inner = [eye, *(a for m in s for a in (m.T @ m, m))]
    forms = np.array([dense.sym(f) for a in inner for f in (b.T @ a @ b, a, a @ b)])
    _, sizes, basis = np.linalg.svd(forms.reshape(len(forms), -1), full_matrices=False)
    forms = [np.kron(np.eye(periods), f.reshape(n, n)) for f in basis[sizes > 1e-9]]
    u = d.y.to_numpy() - model.x @ np.linalg.lstsq(model.x, d.y)[0]

    def spread(p):
        r = np.kron(np.eye(periods), dense.inv(eye - dense.total(s, p, n)))
        return p[-1] * r @ r.T

    def moments(p):
        return np.array([u @ f @ u - np.sum(f * spread(p)) for f in forms])

    start = first.betas[3:, 0]
    scaled = [f @ spread(start) for f in forms]
    weights = dense.inv([[np.sum(a * c.T) for c in scaled] for a in scaled])
    close(model.betas[3:], dense.gmm(moments, weights, start), 1e-5)
    assert model.j_test.df == len(forms) - 4


@pytest.mark.parametrize("lam", [0, 1e-6, 0.02])
@pytest.mark.parametrize(("w", "rank"), [(simulate.circle(50), 5), (bands(50, [3])[0], 6)])
def test_all_moments_work_at_zero(w, rank, lam):
    d = simulate.panel(w, 20, lam, sigma2_mu=0)
    model, mixed = (GM_Panel_Pooled(d.y, d.x, w, moments=m) for m in ("all", "mixed"))
    assert f"9 moments have rank {rank}" in model.summary
    assert abs(model.lam[0] - mixed.lam[0]) < 0.3 * mixed.std_err[3]
    close(model.std_err, mixed.std_err, 0.05)


@pytest.mark.parametrize("choice", ["mixed", "disturbances", "all"])
@pytest.mark.slow
def test_pooled_at_large_n_agrees_with_the_exact_path(choice, monkeypatch):
    w = bands(1200, [4, 8])
    d = simulate.panel(w, 4, [0.4, 0.2], sigma2_mu=0, errors="skewed")
    exact = GM_Panel_Pooled(d.y, d.x, w, moments=choice)
    monkeypatch.setattr(traces, "EXACT_UP_TO", 0)
    probed = GM_Panel_Pooled(d.y, d.x, w, moments=choice)
    assert "probes" in probed.summary and "probes" not in exact.summary
    assert np.abs((probed.betas - exact.betas).ravel() / exact.std_err).max() < 0.15
    close(probed.std_err, exact.std_err, 0.02)


def test_one_expansion_of_the_traces_is_as_good_as_iterating(monkeypatch):
    w = bands(300, [5])[0]
    d = simulate.panel(w, 10, 0.6, sigma2_mu=0)
    iterated = GM_Panel_Pooled(d.y, d.x, w)
    monkeypatch.setattr(pooled, "_ITERATE_UP_TO", 0)
    same_model(GM_Panel_Pooled(d.y, d.x, w), iterated, 0.02)


@pytest.mark.parametrize("model", [GM_Panel_HigherOrder, GM_Panel_Pooled])
@pytest.mark.parametrize("scale", [1e-8, 1e7])
def test_the_units_of_y_do_not_matter(model, scale):
    d = simulate.panel(uneven(60, 2), 4, [0.3, 0.1], sigma2_mu=float(model is not GM_Panel_Pooled))
    base, scaled = model(d.y, d.x, d.w), model(d.y * scale, d.x, d.w)
    factors = np.r_[[scale] * 3, 1, 1, [scale**2] * (len(base.betas) - 5)]
    same_fit(scaled, base.betas.ravel() * factors, base.vm * np.outer(factors, factors))


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_time_effects_are_corrected_as_the_dense_version_is(effects):
    n, periods, w = 40, 4, uneven(40, 2)
    d = simulate.panel(w, periods, [0.3, 0.2])
    model = GM_Panel_HigherOrder(d.y, d.x, w, effects=effects, time_effects=True)
    panel = dense.Panel(n, periods, dense.arrays(w), fixed=effects == "fixed")
    shifts = np.kron(
        np.eye(periods, periods - 1) - np.eye(periods, periods - 1, -1), np.ones((n, 1))
    )
    y, z, forms = d.y.to_numpy(), np.hstack((model.x, shifts)), panel.forms
    q = panel.q0 if panel.fixed else np.eye(len(y))
    first = y - z @ dense.tsls(q @ y, q @ z, q @ z)[0]

    def search(weights, p, free):
        """Project the filtered shifts out of each form, until lambda stands still."""
        for _ in range(8):
            b = panel.parts(p)[0]
            panel.forms = [off(b @ shifts) @ a @ off(b @ shifts) for a in forms]
            every = panel.moments_of(first - shifts @ np.linalg.lstsq(b @ shifts, b @ first)[0])

            def moments(values, every=every):
                return every(np.r_[values, p[free:]])[: len(weights)]

            p[:free] = dense.gmm(moments, weights, p[:free])
        return p

    p = np.r_[0.0, 0, 1, [0] * (not panel.fixed)]
    p = search(np.eye(5), p, 3)
    if not panel.fixed:
        e = panel.parts(p)[0] @ first
        p[3] = (e @ panel.q1 @ e / n - p[2]) / periods
    p = search(dense.inv(panel.normal_covariance(p)), p, len(p))
    close(model.lam, p[:2], 1e-5)
    close(model.variances.drop("sigma2_1", errors="ignore"), p[2:], 1e-5)
    delta = panel.gls(y, z, None, p)[0]
    close(model.betas[: model.k], delta[: model.k], 1e-5)
    close(model.period_effects, (shifts @ delta[model.k :])[::n], 1e-4)


@pytest.mark.parametrize(
    ("owner", "options"),
    [
        (GM_Panel_HigherOrder, {"effects": "fixed"}),
        (GM_Panel_HigherOrder, {"effects": "fixed", "robust": "cluster"}),
        (GM_Panel_Pooled, {}),
        (GM_Panel_Pooled, {"moments": "innovations"}),
        (GM_Hierarchical_ARMA, {"w_ma": []}),
    ],
)
def test_time_effects_do_not_bias_lambda_in_a_long_panel(owner, options):
    # Left uncorrected, the bias here is about five standard errors.
    (w,) = bands(30, [4])
    d = simulate.panel(w, 300, 0.4, sigma2_mu=float(owner is not GM_Panel_Pooled))
    shifted = d.y + np.repeat(np.random.default_rng(1).normal(size=300), 30)
    model, known = (
        owner(shifted, d.x, w, time_effects=True, **options),
        owner(d.y, d.x, w, **options),
    )
    assert abs(model.lam[0] - known.lam[0]) < known.tidy().std_err["lambda"]


def test_slx_terms_lag_each_period():
    (w,) = uneven(60, 1)
    d = simulate.panel(w, 3, 0.3)
    lagged = np.kron(np.eye(3), w.toarray()) @ d.x.to_numpy()
    by_hand = GM_Panel_HigherOrder(d.y, np.hstack((d.x, lagged)), w)
    same_model(GM_Panel_HigherOrder(d.y, d.x, w, slx_lags=1), by_hand)


def test_a_regressor_that_the_effects_absorb_is_named():
    d = simulate.panel(simulate.circle(40), 3, 0.3)
    x = d.x.assign(area=np.tile(np.arange(40.0) / 7, 3), year=np.repeat([1990, 1991, 1995], 40))
    with pytest.raises(InputError, match="'area' does not vary over time"):
        GM_Panel_HigherOrder(d.y, x, d.w, effects="fixed")
    with pytest.raises(InputError, match="'year' varies over time only"):
        GM_Panel_HigherOrder(d.y, x, d.w, time_effects=True)


@pytest.mark.filterwarnings("ignore:The residuals are serially")  # as they were made to be
def test_a_missing_unit_effect_lands_on_zero():
    d = simulate.panel(simulate.circle(100), 4, 0.3, sigma2_mu=0)
    y = d.y - 0.5 * (d.y - d.x.sum(axis=1)).groupby(np.tile(np.arange(100), 4)).transform("mean")
    for weighting in ("initial", "full"):
        with pytest.warns(SpregHigherWarning, match="sigma2_mu is on its boundary of zero"):
            model = GM_Panel_HigherOrder(y, d.x, d.w, weighting=weighting)
        assert model.variances["sigma2_1"] == model.variances["sigma2_v"]


def both_effects(y, x, w):
    return [GM_Panel_HigherOrder(y, x, w, effects=effects) for effects in ("fixed", "random")]


def test_hausman_is_the_usual_quadratic_form():
    d = simulate.panel(simulate.circle(300), 4, 0.3)
    fixed, random = both_effects(d.y, d.x, d.w)
    gap = fixed.betas[:2, 0] - random.betas[1:3, 0]
    close(
        hausman(fixed, random).stat, gap @ dense.inv(fixed.vm[:2, :2] - random.vm[1:3, 1:3]) @ gap
    )
    with pytest.raises(InputError, match="fixed-effects model first"):
        hausman(random, fixed)
    with pytest.raises(InputError, match="same y"):
        hausman(fixed, GM_Panel_HigherOrder(2 * d.y, d.x, d.w))


@allow_doubts
def test_hausman_detects_correlated_effects_and_an_indefinite_difference():
    d = simulate.panel(simulate.circle(300), 4, 0.3)
    effect = np.tile(np.random.default_rng(1).normal(size=300), 4)
    assert (
        hausman(*both_effects(d.y + 2 * effect, d.x.assign(x1=d.x.x1 + effect), d.w)).pvalue < 1e-3
    )
    # With no variation between units, x2 gains nothing from them; the rest is estimation noise.
    x = d.x.assign(x2=d.x.x2 - d.x.x2.groupby(np.tile(np.arange(300), 4)).transform("mean"))
    with pytest.warns(SpregHigherWarning, match="not positive definite"):
        test = hausman(*both_effects(d.y + 2 * effect, x.assign(x1=x.x1 + effect), d.w))
    assert "not positive definite" in test.note and test.df < 2
    x = x.assign(x1=x.x1 + effect)
    fixed = GM_Panel_HigherOrder(d.y + 2 * effect, x, d.w, effects="fixed", robust="cluster")
    assert not hausman(fixed, both_effects(d.y + 2 * effect, x, d.w)[1]).note


def test_a_robust_hausman_takes_a_hierarchical_model():
    d = simulate.panel(simulate.circle(200), 4, 0.3)
    fixed = GM_Panel_HigherOrder(d.y, d.x, d.w, effects="fixed", robust="cluster")
    same = (GM_Panel_HigherOrder(d.y, d.x, d.w), GM_Hierarchical_ARMA(d.y, d.x, d.w, w_ma=[]))
    close(*(hausman(fixed, random).stat for random in same), 1e-4)
