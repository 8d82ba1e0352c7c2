"""Regimes against spreg's classes, and against dense versions with two matrices."""

from copy import copy

import numpy as np
import pytest
import spreg
from dense_likelihood import Dense, dummies
from helpers import allow_doubts, close, same_fit, same_model
from scipy import optimize
from strips import as_w, by_year, cut, masks, panel, rescaled, rows_of, split, world

import spreg_higher as sh
from spreg_higher.models import regime_fits

pytestmark = allow_doubts
DATA, W = world()
Y, X, KIND = DATA[["y"]].to_numpy(), DATA[["x1", "x2"]].to_numpy(), DATA.kind.tolist()
ONES = np.c_[np.ones(len(X)), X]
# spreg forgets the sizes of the weights when it cuts them, so these are equal within each row.
EVEN, INSIDE = as_w(1.0 * (W[0] != 0)), as_w(1.0 * (cut(W[0], KIND) != 0))
TWINS = {
    "OLS_Regimes": sh.OLS_HigherOrder,
    "GM_Lag_Regimes": sh.GM_Lag_HigherOrder,
    "GM_Error_Het_Regimes": sh.GM_Error_HigherOrder,
    "GM_Combo_Het_Regimes": sh.GM_Combo_HigherOrder,
    "ML_Lag_Regimes": sh.ML_Lag_HigherOrder,
    "ML_Error_Regimes": sh.ML_Error_HigherOrder,
}
ONE, SOME, SLX = {"constant_regi": "one"}, {"cols2regi": [True, False]}, {"slx_lags": 1}
LAGS, ERRORS, CLASSICAL = {"regime_lag_sep": True}, {"regime_err_sep": True}, {"robust": None}
COLUMNS = ({}, ONE, SOME, SLX)
ENDOGENOUS = {"yend": DATA[["e"]].to_numpy(), "q": DATA[["q1", "q2"]].to_numpy()}


def beside_spreg(name, w, options, twin=None):
    given = {"regimes": KIND, "name_y": "y", "name_x": ["x1", "x2"], **options}
    ours = (twin or TWINS[name])(Y, X, w=w, **given)
    theirs = getattr(spreg, name)(Y, X, w=w, **{key: copy(own) for key, own in given.items()})
    errors = np.sqrt(np.diag(theirs.vm))
    assert np.abs((ours.betas - theirs.betas).ravel() / errors).max() < 2e-4  # spreg's search
    close(ours.std_err, errors, 1e-4)
    if theirs.kryd and any(name.startswith("_Global") for name in theirs.name_x):
        # spreg's test then contrasts the wrong coefficients, so its Wald test is given the right.
        bare = np.array([name.split("_", 1)[1] for name in theirs.name_z])
        rows = np.vstack([np.diff(np.eye(len(bare))[bare == n], axis=0) for n in set(bare)])
        close(ours.chow.joint[0], spreg.Wald(theirs, rows).w)
    else:
        close(ours.chow.joint[0], theirs.chow.joint[0], 1e-4)
        np.testing.assert_allclose(ours.chow.regi, theirs.chow.regi, rtol=1e-3, atol=1e-4)
    assert (ours.regimes_set, ours.nr, ours.kr) == (theirs.regimes_set, theirs.nr, theirs.kr)
    return ours, theirs


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(
            ("OLS_Regimes", own | columns)
            for own in ({}, {"regime_err_sep": False}, {"robust": "white"}, {"sig2n_k": False})
            for columns in COLUMNS
        ),
        *(("GM_Lag_Regimes", own | columns) for own in ({}, CLASSICAL) for columns in COLUMNS),
        *(("GM_Lag_Regimes", LAGS | own) for own in ({}, CLASSICAL, ONE, SOME, {"w_lags": 2})),
        *(("GM_Error_Het_Regimes", ERRORS | own) for own in ({}, SLX, {"step1c": True})),
        ("GM_Combo_Het_Regimes", LAGS),
        *(("ML_Lag_Regimes", own) for own in (*COLUMNS, LAGS, LAGS | SLX)),
        *(("ML_Error_Regimes", ERRORS | own) for own in ({}, SLX)),
    ],
    ids=str,
)
def test_it_equals_spreg(name, options):
    ours, theirs = beside_spreg(name, EVEN, options)
    names = {own.replace("lambda", "_lambda").replace("__", "_") for own in theirs.output.var_names}
    assert set(ours.name_z) == names
    close(ours.u, theirs.u if name != "OLS_Regimes" else Y - ours.x @ theirs.betas, 1e-3)
    for label, own in getattr(theirs, "multi", {}).items():
        assert ours.multi[label].n == own.n
        close(ours.multi[label].betas, own.betas, 1e-3)


@pytest.mark.parametrize("options", [{}, ERRORS, {"cols2regi": [True, False, True]}], ids=str)
def test_endogenous_regressors_equal_spreg(options):
    beside_spreg("TSLS_Regimes", None, ENDOGENOUS | options, sh.OLS_HigherOrder)
    beside_spreg("GM_Lag_Regimes", EVEN, ENDOGENOUS | options | (LAGS if options == ERRORS else {}))


@pytest.mark.parametrize("columns", [{}, ONE, SOME], ids=str)
@pytest.mark.parametrize(
    "name", ["GM_Error_Het_Regimes", "GM_Combo_Het_Regimes", "ML_Error_Regimes"]
)
def test_a_shared_lambda_equals_spregs_where_no_link_crosses(name, columns):
    """spreg filters x before it splits it, which is the model's filter only within a regime."""
    ours, theirs = beside_spreg(name, INSIDE, columns)
    assert set(ours.name_z) == set(theirs.output.var_names)


@pytest.mark.parametrize("name", ["GM_Error_Het", "ML_Error"])
def test_and_where_they_do_it_is_spregs_fit_to_columns_split_by_hand(name):
    ours = TWINS[f"{name}_Regimes"](Y, X, EVEN, regimes=KIND, **ONE)
    theirs = getattr(spreg, name)(Y, split(X, KIND), EVEN)
    order = [*range(1, 7), 0, 7]
    close(ours.betas, theirs.betas[order], 1e-4)
    close(ours.std_err, np.sqrt(np.diag(theirs.vm))[order], 1e-4)


def test_small_regimes_are_not_charged_the_coefficients_of_the_others():
    labels = np.where(np.arange(len(Y)) < 14, "small", "large")
    model = sh.OLS_HigherOrder(Y, X, regimes=labels, **SOME)
    x = np.c_[split(ONES[:, :2], labels), X[:, 1]]
    e = (Y - x @ np.linalg.lstsq(x, Y)[0]).ravel()
    variances = sum(m * (m @ e**2) / (m.sum() - 2 - m.mean()) for m in masks(labels))
    same_model(model, sh.OLS_HigherOrder(Y, x, constant=False, case_weights=1 / variances))


def by_role(model):
    """Return the model's estimates and covariance with x first, then rho, then lambda."""
    order = np.argsort(
        [("_dep_var" in n) + 2 * ("lambda" in n) for n in model.name_z], kind="stable"
    )
    return model.betas[order], model.vm[np.ix_(order, order)]


def same_by_role(model, estimates, covariance, tolerance=1e-5):
    betas, vm = by_role(model)
    same_fit(type("Sorted", (), {"betas": betas, "vm": vm}), estimates, covariance, tolerance)


@pytest.mark.parametrize("cuts", [True, False])
@pytest.mark.parametrize("robust", [None, "white"])
def test_two_stage_with_two_matrices_equals_the_formulas(cuts, robust):
    w = [cut(matrix, KIND) if cuts else matrix.toarray() for matrix in W]
    model = sh.GM_Lag_HigherOrder(
        Y, X, w=W, regimes=KIND, **LAGS, regime_err_sep=False, cut_links=cuts, robust=robust
    )
    z = np.c_[split(ONES, KIND), *(matrix @ Y for matrix in rows_of(w, KIND))]
    h = split(np.c_[ONES, *(matrix @ X for matrix in w)], KIND)
    influence = np.linalg.pinv(h @ np.linalg.lstsq(h, z)[0])
    e = (Y - z @ influence @ Y).ravel()
    same_fit(model, influence @ Y, influence * (e**2 if robust else np.mean(e**2)) @ influence.T)


@pytest.mark.parametrize("cuts", [True, False])
def test_the_likelihood_with_one_variance_equals_the_dense_one(cuts):
    w = [cut(matrix, KIND) if cuts else matrix for matrix in W]
    options = {"regimes": KIND, "regime_err_sep": False, "cut_links": cuts, **LAGS}
    dense = Dense(Y.ravel(), split(ONES, KIND), rows_of(w, KIND), [W[1].toarray()])
    theta = dense.root()
    model = sh.ML_Combo_HigherOrder(Y, X, W, w_error=W[1], **options)
    close(model.betas, dense.estimates(theta), 1e-5)
    close(model.logll, dense.logll(theta), 1e-9)
    lag = sh.ML_Lag_HigherOrder(Y, X, W, **options)
    dense = Dense(Y.ravel(), split(ONES, KIND), rows_of(w, KIND))
    theta = dense.root()
    same_fit(lag, dense.estimates(theta), dense.covariance(theta))


def with_variances(x, lags, errors, weights):
    """Maximise the likelihood with a variance for each regime, and invert its information."""
    n, k, own = len(x), x.shape[1], np.array(masks(KIND))
    model, y = Dense(Y.ravel(), x, lags, errors), Y.ravel()

    def moments(p):
        s, b = model.filters(p[k:-3])
        back = np.linalg.inv(b @ s)
        return np.linalg.solve(s, x @ p[:k]), back * (p[-3:] @ own / weights) @ back.T

    def complete(theta):
        s, b = model.filters(theta[:-3])
        whiten = np.sqrt(weights / (np.exp(theta[-3:]) @ own))[:, None] * b
        beta = np.linalg.lstsq(whiten @ x, whiten @ s @ y)[0]
        squares = np.sum((whiten @ (s @ y - x @ beta)) ** 2)
        logll = np.linalg.slogdet(whiten @ s)[1] - (n * np.log(2 * np.pi) + squares) / 2
        return logll, np.r_[beta, theta[:-3], np.exp(theta[-3:])]

    start = np.r_[np.full(model.size, 0.1), np.full(3, np.log(weights.mean()))]
    found = optimize.minimize(lambda t: -complete(t)[0], start, jac="3-point", tol=1e-7)
    logll, p = complete(found.x)
    precision = np.linalg.inv(moments(p)[1])
    slopes = [
        [(a - b) / 2e-5 for a, b in zip(moments(p + h), moments(p - h))]
        for h in 1e-5 * np.eye(len(p))
    ]
    means, spreads = np.array([m for m, _ in slopes]), precision @ np.array([v for _, v in slopes])
    information = means @ precision @ means.T + np.einsum("rij,sji->rs", spreads, spreads) / 2
    return p, logll, np.linalg.inv(information)[:-3, :-3]


@pytest.mark.parametrize(
    ("role", "cuts", "weighted"), [(0, False, True), (1, False, False), (0, True, True)]
)
@pytest.mark.slow
def test_the_likelihood_with_a_variance_for_each_regime_equals_the_dense_one(role, cuts, weighted):
    w = rows_of([cut(matrix, KIND) if cuts else matrix for matrix in W], KIND)
    weights = DATA.people.to_numpy() if weighted else None
    owner, options = ((sh.ML_Lag_HigherOrder, LAGS), (sh.ML_Error_HigherOrder, ERRORS))[role]
    model = owner(Y, X, W, regimes=KIND, cut_links=cuts, case_weights=weights, **options)
    matrices = ([], w) if role else (w, [])
    p, logll, covariance = with_variances(
        split(ONES, KIND), *matrices, DATA.people.to_numpy() ** weighted
    )
    same_by_role(model, p[:-3], covariance, 1e-3)
    close([own.sig2 for own in model.multi.values()], p[-3:], 1e-3)
    close([model.logll, model.aic], [logll, 2 * (len(p) - 1) - 2 * logll], 1e-7)


@pytest.mark.parametrize("cuts", [True, False])
@pytest.mark.parametrize("owner", [sh.GM_Error_HigherOrder, sh.GM_Combo_Best])
def test_a_lambda_for_each_regime_is_a_matrix_for_each(owner, cuts):
    w = rows_of([cut(matrix, KIND) if cuts else matrix for matrix in W], KIND)

    def fit(x, matrices, **options):
        given = {"w": [], "w_error": matrices} if owner is sh.GM_Combo_Best else {"w": matrices}
        return owner(Y, x, **given, **options)

    model = fit(X, W, regimes=KIND, cut_links=cuts, **ERRORS, **ONE)
    by_hand = fit(np.c_[split(X, KIND), ONES[:, 0]], w, constant=False)
    same_model(model, by_hand, 1e-4)


@pytest.mark.parametrize(
    ("owner", "options", "tolerance"),
    [
        (sh.OLS_HigherOrder, {"sig2n_k": False}, 1e-8),
        (sh.GM_Lag_HigherOrder, {"robust": "white"}, 1e-8),
        (sh.GM_Combo_HigherOrder, {"case_weights": DATA.people}, 1e-4),
        (sh.ML_Lag_HigherOrder, {}, 1e-4),
        (sh.ML_Error_HigherOrder, {"case_weights": DATA.people}, 1e-4),
    ],
)
def test_fitting_the_regimes_apart_changes_nothing(monkeypatch, owner, options, tolerance):
    apart = owner(Y, X, w=W[0], regimes=KIND, **LAGS, **options, **ERRORS)
    monkeypatch.setattr(regime_fits, "_pieces", lambda *_: None)
    together = owner(Y, X, w=W[0], regimes=KIND, **LAGS, **options, **ERRORS)
    same_model(apart, together, tolerance)
    close(apart.predict(kind="blup"), together.predict(kind="blup"), 1e-3)
    close(getattr(apart, "logll", 1), getattr(together, "logll", 1))


@pytest.mark.parametrize("owner", [sh.GM_Lag_Best, sh.GM_Combo_Best, sh.ML_Combo_HigherOrder])
def test_regimes_that_share_nothing_are_separate_fits(owner):
    model = owner(Y, X, W[0], regimes=KIND, **LAGS)
    for label, own in model.multi.items():
        rows = np.flatnonzero(label == DATA.kind)
        same_model(own, owner(Y[rows], X[rows], cut(W[0], KIND)[np.ix_(rows, rows)]), 1e-4)


@pytest.mark.parametrize("column", ["kind", "era"])
@pytest.mark.parametrize("cuts", [True, False])
def test_a_panel_equals_the_dense_one(column, cuts):
    data, w = panel()
    labels, x = data[column], data[["x1", "x2"]].to_numpy()
    options = {"unit": "id", "time": "year", "effects": "fixed", "time_effects": True}
    options |= {"regimes": column, "regime_err_sep": False, "cut_links": cuts, **LAGS}
    model = sh.ML_Panel_HigherOrder.from_formula("y ~ x1 + x2", data, w_lag=w, **options)
    whole = [cut(by_year(m, data), labels) if cuts else by_year(m, data) for m in w]
    effects = np.c_[dummies(data.id), dummies(data.year)]
    dense = Dense(data.y.to_numpy(), split(x, labels), rows_of(whole, labels), effects=effects)
    theta = dense.root()
    same_fit(model, dense.estimates(theta), dense.covariance(theta))


def test_regime_constants_beside_effects_are_differences():
    model = sh.OLS_HigherOrder(Y, X, regimes=KIND, absorb=DATA.area, regime_err_sep=False)
    x = np.delete(split(ONES, KIND), 0, axis=1)
    by_hand = sh.OLS_HigherOrder(Y, x, absorb=DATA.area)
    same_model(model, by_hand)
    assert model.name_z[:3] == ["city_var_1", "city_var_2", "rural_CONSTANT"]
    close(model.chow.table.stat["CONSTANT"], by_hand.wald_test(np.eye(8)[[2, 5]]).stat)
    assert "differences from it" in " ".join(model.summary.split())


def test_regime_variances_beside_effects_count_the_rows_that_those_leave():
    """With unit effects in each regime, and nothing shared, the regimes are separate panels."""
    data, w = panel()
    options = {"unit": "id", "time": "year", "effects": "fixed"}
    fit = sh.ML_Panel_HigherOrder.from_formula
    model = fit("y ~ x1 + x2", data, w_lag=w[0], regimes="kind", **LAGS, **options)
    total = 0
    for label, own in model.multi.items():
        part = data[data.kind == label]
        units = part.id.unique()
        inside = cut(w[0], data.kind[: len(w[0])])[np.ix_(units, units)]
        alone = fit("y ~ x1 + x2", part, w_lag=inside, align="position", **options)
        same_model(own, alone, 1e-3)
        close(own.sig2, alone.sig2, 1e-3)
        total += alone.logll
    close(model.logll, total)


def test_least_squares_with_regimes_is_weighted_by_their_variances():
    model = sh.OLS_HigherOrder(Y, X, W[0], regimes=KIND)
    weights = sum(m / own.sig2 for m, own in zip(masks(KIND), model.multi.values()))
    x, roots = split(ONES, KIND), np.sqrt(weights)[:, None]
    by_hand = sh.OLS_HigherOrder(Y * roots, x * roots, rescaled(W[0], weights), constant=False)
    close(model.lm_tests(), by_hand.lm_tests())
    alone = [sh.OLS_HigherOrder(Y[m > 0], X[m > 0]) for m in masks(KIND)]
    close(model.logll, sum(own.logll for own in alone))
