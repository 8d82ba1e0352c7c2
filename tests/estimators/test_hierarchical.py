"""Nested effects with ARMA errors, against dense formulas."""

import dense
import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, bands, close, labelled, lattice, names, on_every_map, same_model
from maps import uneven

from spreg_higher import (
    GM_Hierarchical_ARMA,
    GM_Panel_HigherOrder,
    InputError,
    SpregHigherWarning,
    simulate,
)
from spreg_higher.estimators import component_moments
from spreg_higher.estimators.component_moments import ComponentMoments
from spreg_higher.estimators.error_components import _shocks
from spreg_higher.estimators.records import Problem
from spreg_higher.operators.groups import Grouping, Panel


def unequal_groups(n, count=22):
    return np.random.default_rng(0).permutation(np.arange(n) ** 2 * count // n**2)


@pytest.mark.parametrize("n", [40, 135])
@pytest.mark.parametrize("periods", [1, 3])
@pytest.mark.parametrize(("ar", "ma"), [([0], [0]), ([0, 1], [1, 2]), ([], [0]), ([0], [])])
@on_every_map
def test_moments_and_their_covariance(build, n, periods, ar, ma):
    w, groups = build(n, 3), unequal_groups(n, 6)
    full = dense.arrays(w)
    stored = full if n < 100 else w
    u = np.random.default_rng(1).normal(size=(n, periods))
    error, moving = (tuple(stored[i] for i in part) for part in (ar, ma))
    cells = map(Grouping, np.divmod(np.arange(u.size), periods))
    rows = Panel(*cells, np.arange(periods), periods)
    problem = Problem(u.ravel(), u.reshape(-1, 1), 1, None, (), error, moving, rows, groups=groups)
    system = ComponentMoments(problem)
    panel = dense.Panel(n, periods, [full[i] for i in ar], [full[i] for i in ma], groups)
    theta, variances = np.array([0.4, -0.2][: len(ma)]), [1.3, 0.7, 0.4][: len(system.variances)]
    p = np.r_[[0.3, 0.1][: len(ar)], theta, variances]

    close(-system.sample(0 * u.ravel())(p)[0], panel.expected(p), 1e-9)
    values, jacobian = system.sample(u.ravel())(p)
    close(values, panel.moments_of(u.T.ravel())(p), 1e-9)
    close(jacobian, dense.slopes(panel.moments_of(u.T.ravel()), p), 1e-5)
    components = problem.components(dict(zip(system.variances, variances)))
    close(system.normal_covariance(theta, components), panel.normal_covariance(p), 1e-9)


@pytest.fixture(scope="module")
def fitted():
    n, periods = 110, 4
    (w,), groups = uneven(n, 1), unequal_groups(n)
    d = simulate.panel(w, periods, 0.5, theta=0.4, groups=groups, errors="skewed")
    full = w.toarray()
    return (
        d,
        GM_Hierarchical_ARMA(d.y, d.x, w, groups),
        dense.Panel(n, periods, [full], [full], groups),
    )


@pytest.mark.slow
def test_the_whole_fit_equals_the_dense_one(fitted):
    d, model, panel = fitted
    y, x = d.y.to_numpy(), model.x
    first_step = np.diag([1.0, 1, 1, 1, 0, 0, 1, 0, 0])[[0, 1, 2, 3, 6]]
    beta, p = np.linalg.lstsq(x, y)[0], d.truth[model.name_z[3:]].to_numpy()
    for _ in range(2):  # from the residuals of OLS, then from those of GLS
        moments = panel.moments_of(y - x @ beta)
        p = dense.gmm(lambda v, g=moments: first_step @ g(v), np.eye(5), p)
        beta = panel.gls(y, x, None, p)[0]
    initial = GM_Hierarchical_ARMA(d.y, d.x, d.w, d.groups, weighting="initial")
    close(initial.betas[3:], p, 1e-5)

    def covariance(v, ratio=p[4] / (p[2] + panel.periods * p[3])):
        return panel.normal_covariance(np.r_[v[:4], ratio * (v[2] + panel.periods * v[3])])

    p = dense.gmm(
        lambda v: np.linalg.solve(np.linalg.cholesky(covariance(v)), moments(v)), np.eye(9), p
    )
    weights = dense.inv(covariance(p))
    p[2:] = dense.gmm(lambda v: moments(np.r_[p[:2], v]), weights, p[2:])
    close(model.betas[3:], p, 1e-5)

    b, c, omega = panel.parts(p)
    precision = dense.inv(dense.inv(b) @ c @ omega @ c.T @ dense.inv(b).T)
    close(model.betas[:3], dense.inv(x.T @ precision @ x) @ x.T @ precision @ y)
    close(model.vm[:3, :3], dense.inv(x.T @ precision @ x), 1e-5)

    e = model.e_filtered.reshape(panel.periods, -1).T
    shocks = _shocks(e, model._result.whitening().components, list(model.variances.index))
    f = np.hstack(panel.loadings)
    sizes = [loading.shape[1] for loading in panel.loadings]
    each = [
        np.repeat([getattr(s, k) for s in shocks], sizes) for k in ("variance", "third", "fourth")
    ]
    forms = [f.T @ c.T @ a @ c @ f for a in panel.forms]
    influence, none = f.T @ panel.gls(y, x, None, p)[1], np.zeros((f.shape[1], 9))
    close(
        model.vm, dense.joint(influence, none, forms, dense.slopes(moments, p), weights, each), 1e-4
    )
    assert model.j_test.df == 4 and initial.j_test is None


def test_random_effects_are_the_best_linear_predictions(fitted):
    _, model, panel = fitted
    weighted = np.linalg.solve(panel.parts(model.betas[3:, 0])[2], model.e_filtered[:, 0])
    group, unit = model.random_effects()
    close(unit, model.variances["sigma2_mu"] * panel.loadings[1].T @ weighted)
    close(group, model.variances["sigma2_alpha"] * panel.loadings[2].T @ weighted)
    shares = model.variances / model.variances.sum()
    assert all(f"{share:.1%}" in model.summary for share in shares)


@pytest.mark.parametrize(("ours", "theirs"), [("optimal", "full"), ("initial", "initial")])
def test_without_groups_or_ma_it_is_the_panel_model(ours, theirs):
    d = simulate.panel(uneven(150, 2), 4, [0.4, 0.2])
    model = GM_Hierarchical_ARMA(d.y, d.x, d.w, w_ma=[], weighting=ours)
    panel = GM_Panel_HigherOrder(d.y, d.x, d.w, weighting=theirs)
    close(model.betas[:-1], panel.betas[:-1], 1e-10)
    close(model.std_err[:-1], panel.std_err[:-1], 1e-10)
    close(model.variances, panel.variances[model.variances.index], 1e-10)


@pytest.mark.parametrize(
    ("periods", "has_groups", "lam", "theta"),
    [(4, True, None, 0.5), (4, True, 0.5, None), (4, False, 0.5, 0.4), (1, True, 0.5, 0.4)],
)
def test_special_cases_recover_the_truth(periods, has_groups, lam, theta):
    w, groups = lattice(40), np.arange(1600) // 10 if has_groups else None
    d = simulate.panel(w, periods, lam, theta=theta, groups=groups)
    model = GM_Hierarchical_ARMA(d.y, d.x, w if lam else [], groups, w_ma=w if theta else [])
    assert ((model.params - d.truth[model.name_z]).abs() < 3.5 * model.std_err).all()
    assert ("sigma2_mu" in model.variances) == (periods > 1)
    assert "VARIANCE SHARES" in model.summary


@pytest.mark.slow
def test_lists_for_both_parts_recover_the_truth():
    w, groups = bands(1500, [3, 7, 12]), np.arange(1500) // 10
    d = simulate.panel(w[:2], 5, [0.5, 0.2], theta=[0.4, 0.3], w_ma=[w[0], w[2]], groups=groups)
    model = GM_Hierarchical_ARMA(d.y, d.x, w[:2], groups, w_ma=[w[0], w[2]])
    assert ((model.params - d.truth[model.name_z]).abs() < 3.5 * model.std_err).all()


def test_probed_weights_agree_with_exact_ones(monkeypatch):
    w, groups = lattice(40), unequal_groups(1600, 40)
    d = simulate.panel(w, 5, 0.5, theta=0.5, groups=groups)
    probed = GM_Hierarchical_ARMA(d.y, d.x, w, groups)
    monkeypatch.setattr(component_moments, "probe_count", lambda n, rows=0: n)
    exact = GM_Hierarchical_ARMA(d.y, d.x, w, groups)
    assert "probes" in probed.summary and "probes" not in exact.summary
    same_model(probed, exact, 0.03)


def test_group_labels_may_come_in_any_form():
    n, ids = 120, names(120)
    w, codes = bands(n, [4])[0], unequal_groups(n)
    d = simulate.panel(w, 3, 0.5, theta=0.4, groups=codes)
    base = GM_Hierarchical_ARMA(d.y, d.x, w, codes)
    county = pd.Series([f"c{99 - c}" for c in codes], ids)
    frame = d.x.assign(y=d.y, unit=np.tile(ids, 3), t=np.repeat([3, 4, 5], n))
    frame = frame.assign(county=frame.unit.map(county)).sample(frac=1, random_state=0)
    mixed = [("a", c) if c % 2 else int(c) for c in codes]
    for groups in (
        frame.county,
        frame.county.astype("category"),
        county.sort_index(),
        dict(county),
        county.sort_index().to_frame(),
        mixed,
    ):
        model = GM_Hierarchical_ARMA(
            frame.y, frame[["x1", "x2"]], labelled(w, ids), groups, unit=frame.unit, time=frame.t
        )
        same_model(model, base)
    model = GM_Hierarchical_ARMA.from_formula(
        "y ~ x1 + x2", frame, labelled(w, ids), groups="county", unit="unit", time="t"
    )
    close(model.random_effects().unit[ids], base.random_effects().unit, 1e-4)
    close(model.random_effects().group["c97"], base.random_effects().group[2], 1e-4)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.zeros(30), "single group"),
        (np.arange(30), "size one"),
        (
            np.r_[np.tile(np.arange(30) // 5, 2), np.arange(1, 31) // 5],
            "change group over time: 4, 9",
        ),
        (np.arange(31), "one label for each unit"),
        (np.r_[np.nan, np.arange(29) // 5], "missing in 1 rows"),
        ("county", "from_formula"),
    ],
)
def test_bad_groups(groups, message):
    d = simulate.panel(simulate.circle(30), 3, 0.3)
    with pytest.raises(InputError, match=message):
        GM_Hierarchical_ARMA(d.y, d.x, d.w, groups)


@allow_doubts
@pytest.mark.parametrize("seed", range(5))
def test_cancelling_factors_warn(seed):
    w, groups = lattice(20), np.arange(400) // 10
    d = simulate.panel(w, 5, -0.5, theta=0.5, groups=groups, seed=seed)
    assert "lambda is near -theta" in GM_Hierarchical_ARMA(d.y, d.x, w, groups).warning


@allow_doubts
def test_few_groups_a_zero_variance_and_a_unit_root_warn():
    w, groups = lattice(12), np.arange(144) % 9
    d = simulate.panel(w, 5, theta=0.5)
    errors = d.y - d.x.sum(axis=1)
    y = d.y - errors.groupby(np.tile(groups, 5)).transform("mean")
    with pytest.warns(SpregHigherWarning, match=r"few groups \(9\)"):
        model = GM_Hierarchical_ARMA(y, d.x, [], groups, w_ma=w)
    assert "sigma2_alpha is on its boundary of zero" in model.warning

    smooth = simulate.panel(w, 5, 0.95)
    model = GM_Hierarchical_ARMA(smooth.y, smooth.x, [], w_ma=w)
    assert model.theta[0] < 1 and "boundary of the invertible region" in model.warning
