"""Models without an error process against pyfixest, linearmodels and spreg."""

import numpy as np
import pandas as pd
import pytest
import spreg
from helpers import allow_doubts, close, example, points, queen, weak_is_fine
from linearmodels import IV2SLS, PanelOLS, RandomEffects
from worlds import KEYS, dummies, with_lags, world

from spreg_higher import GM_Lag_HigherOrder, GM_Panel_HigherOrder, OLS_HigherOrder, weights

X, LAGS, Q = ["x1", "x2"], ["W1_y", "W2_y"], ["W1_x1", "W1_x2", "W2_x1", "W2_x2"]
SHAPES = [{}, {"gaps": 0.2}, {"gaps": 0.2, "changing": True}]
few_periods = pytest.mark.filterwarnings("ignore:There are few periods")


def same(model, estimates, covariance, names):
    """Compare the named estimates, and their whole covariance."""
    places = [model.name_z.index(name) for name in names]
    close(model.params[names], estimates[names], 1e-7)
    close(model.vm[np.ix_(places, places)], covariance.loc[names, names], 1e-6)


def fixest(formula, data, vcov):
    import pyfixest

    demeaner = pyfixest.MapDemeaner(fixef_tol=1e-12)
    fit = pyfixest.feols(formula, data, vcov=vcov, fixef_rm="none", demeaner=demeaner)
    names = fit.coef().index
    return fit, pd.DataFrame(fit._vcov, names, names)


def panel(d, formula="y ~ x1 + x2", **options):
    options = {"w": [], "effects": "fixed", "unbalanced": True, **KEYS} | options
    return GM_Panel_HigherOrder.from_formula(formula, d.data, **options)


ERRORS = [({}, "iid"), ({"robust": "white"}, "hetero"), ({"cluster": "state"}, {"CRV1": "state"})]


@pytest.mark.parametrize(("options", "vcov"), ERRORS)
@pytest.mark.parametrize("effects", ["", "| area", "| state + sector"])
def test_ols_with_slx_terms_equals_pyfixest(effects, options, vcov):
    d = world(200, effects=["area", "sector"], spread=0.5)
    model = OLS_HigherOrder.from_formula(f"y ~ x1 + x2 {effects}", d.data, w_slx=d.w, **options)
    peer, covariance = fixest(f"y ~ {' + '.join(X + Q)} {effects}", with_lags(d), vcov)
    same(model, peer.coef(), covariance, X + Q)
    close(model.tidy().pvalue[Q], peer.pvalue()[Q])
    close(model.conf_int().loc[X], peer.confint().loc[X])
    close(model.u, peer.resid(), 1e-5)
    close([model.r2, model.ar2], [peer._r2, peer._adj_r2])
    if effects:
        close(model.r2_within, peer._r2_within)


@pytest.mark.parametrize(("options", "vcov"), ERRORS)
def test_the_lag_model_with_two_effects_equals_pyfixest(options, vcov):
    d = world(200, rho=[0.4, 0], effects=["area", "sector"], spread=0.5)
    model = GM_Lag_HigherOrder.from_formula(
        "y ~ x1 + x2 | area + sector", d.data, d.w[0], sig2n_k=True, **options
    )
    data = with_lags(d).rename(columns={"W1_y": "W_y"})
    peer, covariance = fixest("y ~ x1 + x2 | area + sector | W_y ~ W1_x1 + W1_x2", data, vcov)
    same(model, peer.coef(), covariance, [*X, "W_y"])


@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("robust", [None, "white", "cluster", "hac"])
@weak_is_fine
def test_two_lags_equal_linearmodels(robust, debiased):
    d = world(200, rho=[0.4, 0.2], spread=0.5)
    data, steps = with_lags(d).assign(CONSTANT=1.0), np.arange(200)
    # linearmodels' kernel runs along the rows, so ours is laid along them too.
    kernel = weights.kernel(np.column_stack((steps, 0 * steps)), cutoff=4)
    ours, theirs = {
        None: ({}, {"cov_type": "unadjusted", "debiased": debiased}),
        "white": ({}, {"cov_type": "robust", "debiased": debiased}),
        "cluster": (
            {"cluster": data.state},
            {"cov_type": "clustered", "clusters": data.state, "debiased": True},
        ),
        "hac": ({"gwk": kernel}, {"cov_type": "kernel", "bandwidth": 3}),
    }[robust]
    model = GM_Lag_HigherOrder(data.y, data[X], w=d.w, robust=robust, sig2n_k=debiased, **ours)
    peer = IV2SLS(data.y, data[["CONSTANT", *X]], data[LAGS], data[Q]).fit(**theirs)
    same(model, peer.params, peer.cov, model.name_z)


@pytest.mark.parametrize(
    ("options", "vcov"), [*ERRORS, ({"robust": "cluster"}, {"CRV1": "id"})], ids=str
)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@allow_doubts
def test_a_two_way_lag_panel_equals_pyfixest(shape, options, vcov):
    d = world(100, 4, rho=[0.4, 0], effects=["year"], **shape)
    model = panel(d, w_lag=d.w[0], w_lags=1, time_effects=True, **options)
    data = with_lags(d).rename(columns={"W1_y": "W_y"})
    peer, covariance = fixest("y ~ x1 + x2 | id + year | W_y ~ W1_x1 + W1_x2", data, vcov)
    same(model, peer.coef(), covariance, [*X, "W_y"])


@few_periods
@pytest.mark.parametrize("reach", [None, 0, 3])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_driscoll_kraay_equals_linearmodels(shape, reach):
    d = world(40, 8, effects=["year"], **shape)
    model = panel(d, w_slx=d.w, time_effects=True, robust="driscoll-kraay", hac_periods=reach)
    data = with_lags(d).set_index(["id", "year"])
    peer = PanelOLS(data.y, data[X + Q], entity_effects=True, time_effects=True)
    peer = peer.fit(cov_type="kernel", bandwidth=reach)
    same(model, peer.params, peer.cov, X + Q)
    assert model.df_resid == peer.df_resid


@pytest.mark.filterwarnings("ignore:The periods are unevenly spaced")  # a gap counts as time
@pytest.mark.parametrize("reach", [None, 0, 2])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_hac_in_a_panel_is_the_kernel_in_space_times_bartletts_in_time(shape, reach):
    d = world(60, 5, rho=[0.4, 0.2], **shape)
    d.data.loc[d.data.year == 2004, "year"] = 2004 if "changing" in shape else 2005
    kernel = weights.kernel(points(60), 0.2)
    model = panel(d, w_lag=d.w, w_lags=1, robust="hac", gwk=kernel, hac_periods=reach)
    data = with_lags(d)
    within = data - data.groupby("id").transform("mean")
    peer = IV2SLS(within.y, within[X], within[LAGS], within[Q]).fit()
    h, z, years = within[X + Q].to_numpy(), within[X + LAGS].to_numpy(), data.year.to_numpy()
    scores = np.linalg.pinv(h @ np.linalg.lstsq(h, z)[0]) * peer.resids.to_numpy()
    near = kernel.sparse.toarray()[np.ix_(data.id, data.id)]
    used = 4 + 1  # over all periods the unit effects nest, as in clusters
    if reach is not None:
        bartlett = np.maximum(1 - abs(years[:, None] - years) / (reach + 1), 0)
        each = np.unique(years, return_index=True)[1]
        joined = bartlett[np.ix_(each, each)][~np.eye(5, dtype=bool)].mean()
        near, used = near * bartlett, used + 59 * (1 - joined)
    close(model.betas, peer.params)
    close(model.vm, scores @ near @ scores.T * len(data) / (len(data) - used))


def test_hac_without_neighbours_is_pyfixests_newey_west_before_its_correction():
    import pyfixest

    d = world(40, 8)
    model = panel(d, robust="hac", gwk=np.eye(40), hac_periods=2)
    peer = pyfixest.feols(
        "y ~ x1 + x2 | id",
        d.data,
        vcov="NW",
        vcov_kwargs={"lag": 2, "time_id": "year", "panel_id": "id"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
    )
    joined = 2 * (7 * 2 / 3 + 6 / 3) / (8 * 7)  # the mean weight between two periods
    close(model.vm, peer._vcov * model.n / (model.n - 2 - 40 + 39 * joined))


@few_periods
@pytest.mark.parametrize("robust", [None, "white", "cluster", "driscoll-kraay"])
@pytest.mark.parametrize("shape", SHAPES[:2], ids=str)
def test_random_effects_equal_linearmodels(shape, robust):
    d = world(100, 4, **shape)
    model = panel(d, effects="random", w_slx=d.w, robust=robust)
    data = with_lags(d).set_index(["id", "year"]).assign(CONSTANT=1.0)
    theirs = {
        None: {},
        "white": {"cov_type": "robust"},
        "cluster": {"cov_type": "clustered", "cluster_entity": True, "group_debias": True},
        "driscoll-kraay": {"cov_type": "kernel"},
    }
    peer = RandomEffects(data.y, data[["CONSTANT", *X, *Q]]).fit(**theirs[robust])
    same(model, peer.params, peer.cov, model.name_z)
    close(model.variances[["sigma2_mu", "sigma2_v"]], peer.variance_decomposition.iloc[:2])


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_random_effects_with_lags_are_2sls_on_the_quasi_demeaned_rows(shape, time_effects):
    d = world(100, 4, rho=[0.4, 0.2], effects=["year"] * time_effects, **shape)
    model = panel(d, effects="random", w_lag=d.w, w_lags=1, time_effects=time_effects)
    data, years = with_lags(d).assign(CONSTANT=1.0), ["y1", "y2", "y3"] * time_effects
    if time_effects:
        data[years] = dummies(data, ["year"]) @ (np.eye(4, 3) - np.eye(4, 3, -1))
    units, (own, _, unit) = data.groupby("id"), model.variances
    within = data - units.transform("mean")
    first = IV2SLS(within.y, within[X + years], within[LAGS], within[Q]).fit()
    close(own, first.resid_ss / (first.df_resid - 100))
    shares = 1 - (1 + units.y.transform("size") * unit / own) ** -0.5
    rows = data - units.transform("mean").mul(shares, axis=0)
    peer = IV2SLS(rows.y, rows[["CONSTANT", *X, *years]], rows[LAGS], rows[Q])
    peer = peer.fit(cov_type="unadjusted", debiased=True)
    same(model, peer.params, peer.cov, model.name_z)


@pytest.mark.parametrize("options", [{}, {"slx_lags": 1}, {"robust": "white"}, {"sig2n_k": False}])
def test_ols_equals_spregs(options):
    data = example("columbus.shp")
    given = {"y": data[["CRIME"]], "x": data[["INC", "HOVAL"]], "w": queen(data)} | options
    model, peer = OLS_HigherOrder(**given), spreg.OLS(**given)
    for name in ("betas", "vm", "u", "predy", "sig2", "r2", "ar2", "t_stat", "utu", "xtx"):
        close(getattr(model, name), getattr(peer, name))


@pytest.mark.parametrize("slx_lags", [0, 1])
def test_lm_tests_equal_spregs(slx_lags):
    data = example("columbus.shp")
    given = {"y": data[["CRIME"]], "x": data[["INC", "HOVAL"]], "w": queen(data)}
    ours = OLS_HigherOrder(**given, slx_lags=slx_lags).lm_tests().droplevel("matrix")
    peer = spreg.LMtests(spreg.OLS(**given, slx_lags=slx_lags), given["w"])
    expected = [peer.lml, peer.rlml, peer.lme, peer.rlme, peer.sarma]
    assert list(ours.index) == ["lag", "robust lag", "error", "robust error", "both"]
    close(ours[["stat", "pvalue"]], expected)


def test_joint_lm_tests_are_the_score_tests_of_the_likelihood():
    d = world(120, rho=[0.1, 0.1], lam=[0.2, 0])
    model = OLS_HigherOrder(d.data.y, d.data[X], d.w)
    y, e, x = d.data.y.to_numpy(), model.u.ravel(), model.x
    s2 = e @ e / len(e)
    traces = np.array([[np.trace(a @ b + a.T @ b) for b in d.full] for a in d.full])
    means = np.column_stack([w @ (y - e) for w in d.full])
    extra = means.T @ (means - x @ np.linalg.lstsq(x, means)[0]) / s2
    score = np.array([e @ w @ v for v in (y, e) for w in d.full]) / s2
    information = np.block([[traces + extra, traces], [traces, traces]])
    lag, error, both = (
        score[s] @ np.linalg.solve(information[s, s], score[s])
        for s in (slice(2), slice(2, 4), slice(4))
    )
    tests = model.lm_tests().loc["jointly"]
    close(tests.stat, [lag, both - error, error, both - lag, both])
    assert list(tests.df) == [2, 2, 2, 2, 4]
