"""Absorbed effects, clusters, gaps and changing weights with an error process, and imputation."""

import dense
import dense_effects
import numpy as np
import pytest
from helpers import close, same_fit, same_model, weak_is_fine
from worlds import KEYS, dummies, world

from spreg_higher import (
    GM_Combo_HigherOrder,
    GM_Error_HigherOrder,
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
)
from spreg_higher.gmm import projected
from spreg_higher.operators import projection as operators

RHO, LAM = [0.3, 0.2], [0.3, 0.2]


def columns(d, has_lags, has_constant):
    """Return y, the regressors, and the instruments if any are needed."""
    y, x = d.data.y.to_numpy(), d.data[["x1", "x2"]].to_numpy()
    ones = np.ones((len(y), int(has_constant)))
    if not has_lags:
        return y, np.hstack((ones, x)), None
    z = np.column_stack([ones, x, *(w @ y for w in d.full)])
    return y, z, np.hstack((ones, dense.instruments(x, d.full, 1)))


@pytest.mark.parametrize(
    ("absorb", "cluster"),
    [(["area", "sector"], None), (["area", "sector"], "state"), ([], "state")],
)
@pytest.mark.parametrize("has_lags", [False, True])
@pytest.mark.parametrize("estimator", ["het", "hom"])
@weak_is_fine
def test_cross_sections_equal_the_dense_version(estimator, has_lags, absorb, cluster):
    d = world(150, rho=RHO if has_lags else [0, 0], lam=LAM, effects=absorb, spread=0.4)
    model = (GM_Combo_HigherOrder if has_lags else GM_Error_HigherOrder).from_formula(
        "y ~ x1 + x2", d.data, d.w, estimator=estimator, absorb=absorb or None, cluster=cluster
    )
    members, used = dummies(d.data, [cluster]) if cluster else None, 9 + 5 - 1 if absorb else 0
    estimates, covariance, u = dense_effects.sarar(
        *columns(d, has_lags, not absorb), d.full, dummies(d.data, absorb), estimator, members, used
    )
    same_fit(model, estimates, covariance)
    close(model.u, u, 1e-4)


GAPS, CHANGING = {"gaps": 0.2}, {"gaps": 0.1, "changing": True}


@pytest.mark.parametrize("effects", ["fixed", "random"])
@pytest.mark.parametrize(
    ("shape", "has_lags", "others", "options"),
    [
        (GAPS, False, [], {}),
        (GAPS, True, ["year"], {}),
        (GAPS, True, [], {"robust": "white"}),
        (GAPS, False, ["year", "sector"], {"robust": "cluster"}),
        (GAPS, True, ["year"], {"cluster": "state"}),
        ({"changing": True}, True, [], {}),
        (CHANGING, True, ["year"], {"robust": "cluster"}),
        ({}, True, [], {"robust": "cluster"}),
        ({}, False, ["year"], {"robust": "white"}),
        ({}, True, ["sector"], {}),
    ],
    ids=str,
)
@weak_is_fine
def test_panels_equal_the_dense_version(effects, shape, has_lags, others, options):
    drawn = others + ["id"] * (effects == "fixed")
    d = world(64, 3, RHO if has_lags else [0, 0], LAM, effects=drawn, **shape)
    model = GM_Panel_HigherOrder.from_formula(
        "y ~ x1 + x2" + " | sector" * ("sector" in others),
        d.data,
        d.w,
        w_lag=d.w if has_lags else None,
        w_lags=1,
        effects=effects,
        time_effects="year" in others,
        unbalanced=True,
        **KEYS,
        **options,
    )
    is_random, units, rest = effects == "random", dummies(d.data, ["id"]), dummies(d.data, others)
    has_constant, used = is_random and "sector" not in others, 0
    if has_constant and others:
        rest = rest @ (np.eye(3, 2) - np.eye(3, 2, -1))  # period effects that sum to zero
    if others or not is_random:
        used = np.linalg.matrix_rank(rest) if others else 1
    y, z, h = columns(d, has_lags, has_constant)
    fixed = rest if is_random else np.hstack((units, rest))
    robust = options.get("robust", "cluster" if options else None)
    panel = dense_effects.AnyPanel(
        y, z, h, 2 + has_constant, d.full, units, fixed, is_random, robust
    )
    members = dummies(d.data, ["state"]) if "cluster" in options else None
    estimates, covariance, variances, u = panel.fit(used, members)

    size, se = len(estimates), np.sqrt(np.diag(covariance))
    assert np.abs((model.betas[:size, 0] - estimates) / se).max() < 1e-5
    assert np.abs((model.vm[:size, :size] - covariance) / np.outer(se, se)).max() < 1e-5
    close(model.variances.drop("sigma2_1", errors="ignore"), variances, 1e-5)
    close(model.u, u, 1e-4)


def test_kp98_with_effects_fits_the_variance_to_the_projected_traces():
    d = world(150, lam=LAM, effects=["area", "sector"])
    model = GM_Error_HigherOrder.from_formula(
        "y ~ x1 + x2 | area + sector", d.data, d.w, estimator="kp98"
    )
    (y, z, _), every = columns(d, False, False), dummies(d.data, ["area", "sector"])
    forms = [np.eye(150), *(a for m in d.full for a in (m.T @ m, dense.sym(m)))]
    u = y - z @ np.linalg.lstsq(np.hstack((z, every)), y)[0][:2]
    now = dense_effects.Whitened(u, model.lam, d.full, forms, every)

    def moments(p):
        e = now.at(p[:2])
        return np.array([e @ a @ e - p[2] * np.sum(a * now.q) for a in forms])

    close(model.lam, dense.gmm(moments, np.eye(5), np.r_[0.0, 0, 1])[:2], 1e-5)
    close(model.betas[:2], np.linalg.lstsq(now.whiten @ z, now.whiten @ y)[0])


@pytest.mark.parametrize("kind", ["het", "hom", "fixed", "random"])
def test_probes_and_conjugate_gradients_agree_with_the_exact_path(kind, monkeypatch):
    def fit():
        if kind in ("het", "hom"):
            formula = "y ~ x1 + x2 | state + sector"
            return GM_Combo_HigherOrder.from_formula(formula, d.data, d.w, estimator=kind)
        options = {"effects": kind, "time_effects": True, "unbalanced": True, **KEYS}
        return GM_Panel_HigherOrder.from_formula(
            "y ~ x1 + x2 | sector", d.data, d.w, robust="cluster", **options
        )

    if kind in ("het", "hom"):
        d = world(500, 1, RHO, LAM, effects=["state"], spread=0.3)
    else:
        d = world(200, 4, lam=LAM, gaps=0.2, effects=["id"] * (kind == "fixed"), spread=0.3)
    exact = fit()
    monkeypatch.setattr(operators, "DIRECT_UP_TO", 0)
    iterated = fit()
    same_model(iterated, exact)
    assert iterated.df_resid == exact.df_resid
    monkeypatch.setattr(projected, "EXACT_UP_TO", 0)
    probed = fit()
    assert "probes" in probed.summary and "probes" not in exact.summary
    assert np.abs((probed.betas - exact.betas).ravel() / exact.std_err).max() < 0.15
    close(probed.std_err, exact.std_err, 0.05)


@pytest.mark.parametrize("robust", [None, "white"])
def test_imputation_equals_the_dense_version(robust):
    d = world(160, rho=RHO, spread=0.4)
    seen = np.random.default_rng(1).uniform(size=160) > 0.25
    y, z, h = columns(d, True, True)
    data = d.data.assign(y=d.data.y.where(seen))
    model = GM_Lag_HigherOrder.from_formula(
        "y ~ x1 + x2", data, d.w, missing="impute", robust=robust
    )
    delta, covariance, full = dense_effects.imputed(y, z[:, :3], h, d.full, seen, bool(robust))
    same_fit(model, delta, covariance)
    assert model.n == seen.sum() and list(model.index) == list(data.index[seen])
    close(model.predict(kind="blup")[~seen], full[~seen], 1e-5)
    assert data.y.isna().sum() == (~seen).sum()
