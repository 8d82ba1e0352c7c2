"""Two-way clusters against pyfixest, and what they refuse."""

import pickle

import numpy as np
import pyfixest
import pytest
from helpers import allow_doubts, close, same_model
from strips import by_year, panel

import spreg_higher as sh

DATA, W = panel(60, 32)
DATA = DATA.assign(**{f"W{name}": by_year(W[0], DATA) @ DATA[name] for name in ("y", "x1", "x2")})
DATA["pair"] = DATA.id // 2
KEYS = {"unit": "id", "time": "year"}
BOTH = {"cluster": ["pair", "year"]}


def peer(formula, **options):
    return pyfixest.feols(formula, DATA, vcov={"CRV1": "pair + year"}, fixef_tol=1e-12, **options)


@pytest.mark.parametrize("effects", ["", " | id", " | year", " | id + year", " | area"])
@pytest.mark.parametrize("weights", [None, "now"])
def test_least_squares_equals_pyfixest(effects, weights):
    formula = f"y ~ x1 + x2{effects}"
    model = sh.OLS_HigherOrder.from_formula(formula, DATA, case_weights=weights, **BOTH)
    theirs = peer(formula, weights=weights)
    close(model.std_err, theirs.se())
    close(model.conf_int(), theirs.confint())
    assert "Clustered by pair and year (30 and 32 clusters)" in model.summary


@allow_doubts
def test_a_lag_panel_equals_pyfixest():
    options = {"effects": "fixed", "time_effects": True, "w_lags": 1, **KEYS, **BOTH}
    model = sh.GM_Panel_HigherOrder.from_formula("y ~ x1 + x2", DATA, w_lag=W[0], **options)
    close(model.std_err, peer("y ~ x1 + x2 | id + year | Wy ~ Wx1 + Wx2").se()[["x1", "x2", "Wy"]])
    same_model(pickle.loads(pickle.dumps(model)), model)
    assert "pair and year" in sh.etable(pickle.loads(pickle.dumps(model)))
    with pytest.raises(sh.InputError, match="clustered by one column"):
        sh.moran_test(model)


@allow_doubts
def test_a_likelihood_adds_the_two_ways_and_takes_away_their_cells():
    data = DATA[DATA.year < 2010].assign(cell=lambda d: 100 * d.pair + d.year % 100)

    def fit(cluster):
        options = {"effects": "fixed", "cluster": cluster, **KEYS}
        return sh.ML_Panel_HigherOrder.from_formula("y ~ x1 + x2", data, w_lag=W[0], **options)

    model, parts = fit(["pair", "year"]), list(map(fit, ("pair", "year", "cell")))
    close(model.betas, parts[0].betas)
    close(model.vm, parts[0].vm + parts[1].vm - parts[2].vm)


def test_nested_clusters_are_the_coarser_ones():
    fit = sh.OLS_HigherOrder.from_formula
    same_model(fit("y ~ x1", DATA, cluster=["id", "pair"]), fit("y ~ x1", DATA, cluster="pair"))


def test_an_indefinite_covariance_is_mended_aloud_and_the_remedy_works():
    with pytest.warns(sh.SpregHigherWarning, match="negative variance.*Absorb such dummies"):
        model = sh.OLS_HigherOrder.from_formula("y ~ x1 + C(year)", DATA, **BOTH)
    assert np.linalg.eigvalsh(model.vm).min() > -1e-12 and np.isfinite(model.std_err).all()
    with pytest.warns(sh.SpregHigherWarning):
        rescaled = sh.OLS_HigherOrder.from_formula("y ~ I(1e6 * x1 + 1e7) + C(year)", DATA, **BOTH)
    close(rescaled.tidy().z.filter(like="x1"), model.tidy().z["x1"], 1e-5)
    assert not sh.OLS_HigherOrder.from_formula("y ~ x1 | year", DATA, **BOTH).warning


def test_few_clusters_are_named():
    with pytest.warns(sh.SpregHigherWarning, match="few clusters of 'year'.*other column alone"):
        sh.OLS_HigherOrder.from_formula("y ~ x1", DATA[DATA.year < 2020], **BOTH)


@pytest.mark.parametrize(
    "owner",
    [sh.GM_Panel_HigherOrder, sh.ML_Panel_HigherOrder, sh.GM_Panel_Dynamic, sh.ML_Panel_Dynamic],
)
def test_error_processes_and_dynamics_refuse_them(owner):
    with pytest.raises(sh.InputError, match="Two-way clusters need a static model.*with w=\\[\\]"):
        owner.from_formula("y ~ x1", DATA, W[0], **KEYS, **BOTH)


def test_other_mistakes_are_named():
    fit = sh.OLS_HigherOrder.from_formula
    with pytest.raises(sh.InputError, match="one column of labels, or two; got 3"):
        fit("y ~ x1", DATA, cluster=["pair", "year", "area"])
    with pytest.raises(sh.InputError, match=r"pass cluster=\['pair', 'year'\]"):
        fit("y ~ x1", DATA, cluster="pair + year")
    gappy = DATA.assign(year=DATA.year.mask(DATA.index == 3))
    with pytest.raises(sh.InputError, match="'year' \\(1\\)"):
        fit("y ~ x1", gappy, **BOTH)
    with pytest.warns(sh.SpregHigherWarning, match="dropped"):
        same_model(
            fit("y ~ x1", gappy, missing="drop", **BOTH), fit("y ~ x1", DATA.drop(3), **BOTH)
        )
