"""Case weights against pyfixest, dense likelihoods, and fits to rows that were scaled by hand."""

import numpy as np
import pyfixest
import pytest
from dense_likelihood import Dense, dummies, random_effects, residual_maker
from helpers import allow_doubts, close, same_fit, same_model
from maps import neighbours
from strips import by_year, panel, rescaled, world

import spreg_higher as sh
from spreg_higher import simulate
from spreg_higher.estimators import best_gmm
from spreg_higher.estimators.likelihood import estimator
from spreg_higher.gmm import projected
from spreg_higher.gmm.forms import Forms, symmetric_form
from spreg_higher.operators.groups import Grouping

pytestmark = allow_doubts
DATA, W = world()
ROOTS = np.sqrt(DATA.people.to_numpy())
SCALED = DATA[["y", "x1", "x2"]].mul(ROOTS, axis=0).assign(one=ROOTS, area=DATA.area)
SIMILAR = [rescaled(matrix, DATA.people) for matrix in W]
LONG, NEAR = panel()
KEYS = {"unit": "id", "time": "year"}
ERRORS = {"iid": {}, "hetero": {"robust": "white"}, "area": {"cluster": "area"}}


def same_as_pyfixest(model, peer, names=None):
    names = [(names or {}).get(n, n.replace("CONSTANT", "Intercept")) for n in model.name_z]
    close(model.betas, peer.coef()[names])
    close(model.std_err, peer.se()[names])


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("effects", ["", " | area", " | area + kind"])
def test_least_squares_equals_pyfixest(kind, effects):
    options = {"case_weights": "people", **ERRORS[kind]}
    vcov = {"CRV1": kind} if kind == "area" else kind
    peer = {"weights": "people", "vcov": vcov, "fixef_tol": 1e-12}
    model = sh.OLS_HigherOrder.from_formula(f"y ~ x1 + x2{effects}", DATA, **options)
    theirs = pyfixest.feols(f"y ~ x1 + x2{effects}", DATA, **peer)
    same_as_pyfixest(model, theirs)
    close(model.u, theirs.resid(), 1e-5)
    close(model.r2, theirs._r2)
    if effects:
        close(model.r2_within, theirs._r2_within)
    data = DATA.assign(Wy=W[0] @ DATA.y, a=W[0] @ DATA.x1, b=W[0] @ DATA.x2)
    lag = sh.GM_Lag_HigherOrder.from_formula(
        f"y ~ x1 + x2{effects}", DATA, W[0], sig2n_k=True, **options
    )
    same_as_pyfixest(
        lag, pyfixest.feols(f"y ~ x1 + x2{effects} | Wy ~ a + b", data, **peer), {"W_y": "Wy"}
    )


@pytest.mark.parametrize("weights", ["people", "now"])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_panel_equals_pyfixest(weights, gaps):
    data = LONG.iloc[np.arange(len(LONG)) % 13 >= gaps]
    options = {"effects": "fixed", "time_effects": True, "unbalanced": True, "robust": "cluster"}
    model = sh.GM_Panel_HigherOrder.from_formula(
        "y ~ x1 + x2", data, [], case_weights=weights, **options, **KEYS
    )
    peer = {"weights": weights, "vcov": {"CRV1": "id"}, "fixef_tol": 1e-12}
    theirs = pyfixest.feols("y ~ x1 + x2 | id + year", data, **peer)
    same_as_pyfixest(model, theirs)
    close(model.u, theirs.resid(), 1e-5)
    levels = model.fixed_effects()
    total = levels["id"][data.id].to_numpy() + levels["year"][data.year].to_numpy()
    close(model.predy, total + data[["x1", "x2"]] @ model.betas.ravel())


@pytest.mark.parametrize("absorbs", [False, True])
@pytest.mark.parametrize("robust", [None, "white"])
def test_the_likelihood_equals_the_dense_one(absorbs, robust, monkeypatch):
    # The dense covariance is the information matrix's, which a ridge would widen.
    monkeypatch.setattr(estimator, "allow_for_ridge", lambda *given: (given[-1], []))
    formula = "y ~ x1 + x2" + " | area" * absorbs
    model = sh.ML_Combo_HigherOrder.from_formula(
        formula, DATA, W, w_error=W[1], case_weights="people", robust=robust
    )
    x, effects = SCALED[["one", "x1", "x2"]].to_numpy(), ROOTS[:, None] * dummies(DATA.area)
    dense = Dense(
        SCALED.y.to_numpy(), x[:, 1 * absorbs :], SIMILAR, SIMILAR[1:], effects if absorbs else None
    )
    theta = dense.root(bool(robust))
    # With both processes, the robust weights are exact only for the unfiltered effects.
    tolerance = 0.02 if absorbs and robust else 1e-5
    assert np.abs((model.betas.ravel() - dense.estimates(theta)) / model.std_err).max() < tolerance
    if not robust:
        same_fit(model, dense.estimates(theta), dense.covariance(theta))
    if not (robust or absorbs):
        close(model.logll, dense.logll(theta) + np.log(ROOTS).sum(), 1e-9)


def test_robust_weights_are_exact_for_weighted_groups():
    model = sh.ML_Lag_HigherOrder.from_formula(
        "y ~ x1 + x2 | area", DATA, W, case_weights="people", robust="white"
    )
    x, effects = SCALED[["x1", "x2"]].to_numpy(), ROOTS[:, None] * dummies(DATA.area)
    dense = Dense(SCALED.y.to_numpy(), x, SIMILAR, effects=effects)
    close(model.betas, dense.estimates(dense.root(True)))


def test_the_likelihood_net_of_effects_is_the_density_of_the_contrasts():
    model = sh.OLS_HigherOrder.from_formula("y ~ x1 + x2 | area", DATA, case_weights="people")
    contrasts = np.linalg.svd(dummies(DATA.area))[0][:, DATA.area.nunique() :]
    e = contrasts.T @ (DATA.y - DATA[["x1", "x2"]] @ model.betas.ravel())
    covariance = model.sig2ML * contrasts.T / DATA.people.to_numpy() @ contrasts
    logll = -np.linalg.slogdet(2 * np.pi * covariance)[1] - e @ np.linalg.solve(covariance, e)
    close(model.logll, logll / 2, 1e-9)


@pytest.mark.parametrize("weights", ["people", "now"])
def test_a_likelihood_panel_equals_the_dense_one(weights):
    options = {"effects": "fixed", "time_effects": True, "case_weights": weights, **KEYS}
    model = sh.ML_Panel_HigherOrder.from_formula(
        "y ~ x1 + x2", LONG, NEAR[1], w_lag=NEAR, **options
    )
    roots = np.sqrt(LONG[[weights]].to_numpy())
    w = [rescaled(by_year(matrix, LONG), LONG[weights]) for matrix in NEAR]
    effects = roots * np.c_[dummies(LONG.id), dummies(LONG.year)]
    y, x = np.hsplit(roots * LONG[["y", "x1", "x2"]].to_numpy(), [1])
    dense = Dense(y.ravel(), x, w, w[1:], effects)
    theta = dense.root()
    same_fit(model, dense.estimates(theta), dense.covariance(theta))


def test_random_effects_are_weighted_with_the_rest_of_the_innovation():
    options = {"w_lag": NEAR[0], "case_weights": "people", **KEYS}
    model = sh.ML_Panel_HigherOrder.from_formula("y ~ x1 + x2", LONG, NEAR[1], **options)
    roots = np.sqrt(LONG[["people"]].to_numpy())
    w = [rescaled(by_year(matrix, LONG), LONG.people) for matrix in NEAR]
    y, x = np.hsplit(roots * LONG.assign(one=1)[["y", "one", "x1", "x2"]].to_numpy(), [1])
    p, logll, covariance = random_effects(y.ravel(), x, w[:1], w[1:], LONG.id)
    same_fit(model, p, covariance, 1e-4)
    close(model.logll, logll + np.log(roots).sum(), 1e-8)
    means = LONG.assign(e=model.e_filtered).groupby("id").e.mean()
    close(model.random_effects().unit, means * 5 * p[-1] / (5 * p[-1] + p[-2]), 1e-3)


@pytest.mark.parametrize(
    ("owner", "options"),
    [
        (sh.GM_Error_HigherOrder, {}),
        (sh.GM_Error_HigherOrder, {"estimator": "hom"}),
        (sh.GM_Combo_HigherOrder, {}),
        (sh.GM_Lag_Best, {}),
        (sh.GM_Lag_Best, {"errors": "het"}),
    ],
)
@pytest.mark.parametrize("absorbs", [False, True])
def test_gmm_equals_a_fit_to_rows_scaled_by_hand(monkeypatch, owner, options, absorbs):
    # Best GMM starts from moments that depend on each matrix's scale, so it is made to forget them.
    monkeypatch.setattr(best_gmm, "_SETTLED", 1e-8)
    monkeypatch.setattr(best_gmm, "_MOST_REBUILDS", 30)
    formula = "y ~ x1 + x2" + " | area" * absorbs
    model = owner.from_formula(formula, DATA, W, case_weights="people", **options)
    x = SCALED[["one", "x1", "x2"]].iloc[:, 1 * absorbs :]
    if absorbs:
        by_hand = owner.from_formula("y ~ 0 + x1 + x2 | area[[one]]", SCALED, SIMILAR, **options)
    else:
        by_hand = owner(SCALED.y, x, w=SIMILAR, constant=False, **options)
    same_model(model, by_hand)


PANELS = [
    (sh.GM_Panel_HigherOrder, {"effects": "fixed", "w_lag": NEAR[1]}),
    (sh.GM_Panel_HigherOrder, {"effects": "fixed", "robust": "cluster", "unit_trends": True}),
    (sh.GM_Panel_HigherOrder, {"effects": "random"}),
    (sh.GM_Panel_HigherOrder, {"effects": "none"}),
    (sh.GM_Panel_Pooled, {}),
    (sh.GM_Hierarchical_ARMA, {"groups": "area", "w_ma": []}),
    (sh.ML_Panel_HigherOrder, {"effects": "fixed", "robust": "cluster"}),
    (sh.ML_Panel_HigherOrder, {"effects": "fixed", "factors": 1}),
    (sh.ML_Panel_HigherOrder, {"effects": "random"}),
]


@pytest.mark.parametrize(("owner", "options"), PANELS, ids=lambda own: str(own)[-40:])
def test_panels_keep_their_invariances(owner, options):
    def fit(data, weights):
        given = {"case_weights": weights, "time_effects": True, **options, **KEYS}
        return owner.from_formula("y ~ x1 + x2", data, NEAR[0], **given)

    model, plain = fit(LONG, "people"), fit(LONG, None)
    own = slice(sum("sigma" not in name for name in model.name_z))
    close(fit(LONG, np.ones(len(LONG))).betas, plain.betas, 1e-5)
    assert np.abs((model.betas - plain.betas).ravel() / plain.std_err)[own].max() > 0.1
    close(fit(LONG, 1e4 * LONG.people).betas[own], model.betas[own], 1e-4)
    shifts = 3.0 * (LONG.year - 2002) ** 3
    moved = fit(LONG.assign(y=LONG.y + shifts), "people")
    same_model(moved, model, 1e-4)
    close(moved.u, model.u, 1e-3)


@pytest.mark.parametrize("owner", [sh.GM_Panel_HigherOrder, sh.ML_Panel_HigherOrder])
def test_the_balanced_path_equals_the_general_one(owner):
    def fit(w):
        options = {"effects": "fixed", "time_effects": True, "case_weights": "people", **KEYS}
        model = owner.from_formula("y ~ x1 + x2", LONG, w, robust="cluster", **options)
        return model, owner.from_formula("y ~ x1 + x2", LONG, [], **options).lm_tests(w)

    balanced, tests = fit(NEAR[0])
    stacked, others = fit(sh.weights.by_period(dict.fromkeys(LONG.year, NEAR[0])))
    same_model(balanced, stacked, 0.02 if owner is sh.ML_Panel_HigherOrder else 1e-5)
    close(tests.stat, others.stat, 1e-5)


def test_the_tests_of_residuals_are_those_of_the_scaled_rows():
    model = sh.OLS_HigherOrder.from_formula("y ~ x1 + x2", DATA, W, case_weights="people")
    by_hand = sh.OLS_HigherOrder(SCALED.y, SCALED[["one", "x1", "x2"]], SIMILAR, constant=False)
    close(model.lm_tests(), by_hand.lm_tests())
    close(model.morans_i().z, by_hand.morans_i().z)
    close(model.jarque_bera["jb"], by_hand.jarque_bera["jb"])
    lag = sh.GM_Lag_HigherOrder.from_formula("y ~ x1 + x2", DATA, W[0], case_weights="people")
    z = SCALED.assign(Wy=SIMILAR[0] @ SCALED.y)
    q = SIMILAR[0] @ z[["x1", "x2"]].to_numpy()
    other = sh.OLS_HigherOrder(
        z.y, z[["one", "x1", "x2"]], yend=z.Wy, q=q, constant=False, sig2n_k=False
    )
    close(sh.moran_test(lag, W[1]).stat, sh.moran_test(other, SIMILAR[1]).stat)
    close(lag.anderson_rubin(0.3).stat, other.anderson_rubin(0.3).stat)


@pytest.mark.slow
@pytest.mark.parametrize("robust", [None, "white"])
def test_probes_on_a_weighted_map_are_near_the_exact_traces(robust):
    n, rng = 2600, np.random.default_rng(0)
    w, weights = neighbours(n, 2), rng.lognormal(0, 1.2, n)
    d = simulate.sarar(w, [0.4, 0.2], sigma2=1 / weights, beta=[1, 0.2, 0.2])
    options = {"case_weights": weights, "robust": robust}
    fast, exact = (sh.ML_Lag_HigherOrder(d.y, d.x, w, method=m, **options) for m in ("auto", "LU"))
    same_model(fast, exact, 0.03)
    assert abs(fast.logll - exact.logll) < 0.1


def test_the_probes_control_is_exact_for_weighted_groups(monkeypatch):
    monkeypatch.setattr(projected, "EXACT_UP_TO", 0)
    groups, sizes = Grouping(np.unique(DATA.area, return_inverse=True)[1], ROOTS), DATA.e.to_numpy()
    square, q = SIMILAR[0].T @ SIMILAR[0], residual_maker(ROOTS[:, None] * dummies(DATA.area))
    noise, forms = projected.Noise(len(q), sizes), Forms([symmetric_form(square)])
    found = projected.ProjectedForms(forms, lambda v, _: groups.demean(v), noise, groups)
    assert found.probes
    close(found._probed[0], np.diag(q @ square @ q) @ sizes**2)
