"""The LM tests, the CD test and the warning of common factors, for panels."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, close, peak_of
from maps import counties
from scipy import sparse
from sloped import (
    GRAPHS,
    MATRICES,
    YEARS,
    annihilator,
    dummies,
    fit,
    frame,
    least_squares,
    on_rows,
)

import spreg_higher as sh
from replication import panel_checks
from spreg_higher import InputError, SpregHigherWarning, simulate
from spreg_higher.inference import cross_dependence
from spreg_higher.operators.groups import Grouping, Panel

FIXED, NONE, TIME = {"effects": "fixed"}, {"effects": "none"}, {"time_effects": True}
KINDS = ["lag", "robust lag", "error", "robust error"]
EFFECTS = {
    "none": (NONE, lambda d: [dummies(0 * d.year)]),
    "fixed": (FIXED, lambda d: [dummies(d.id)]),
    "two-way": (FIXED | TIME, lambda d: [dummies(d.id), dummies(d.year)]),
    "absorbed": (NONE | {"absorb": "area"}, lambda d: [dummies(d.area)]),
    "trends": (
        FIXED | TIME | {"unit_trends": True},
        lambda d: [dummies(d.id, d.year - 2005), dummies(d.year)],
    ),
}


def dense_tests(d, q, matrices):
    """Return the four joint tests, from the scores and the information of the projected model."""
    x = d[["x1", "x2"]].to_numpy()
    _, bread, z, e = least_squares(d.y, x, q)
    variance = e @ e / np.trace(q)
    forms = [q @ (w + w.T) @ q / 2 for w in matrices]
    forms = [a - np.trace(a) / np.trace(q) * q for a in forms]
    rest = (q - z @ bread @ z.T) @ np.column_stack([w @ (d.y - e) for w in matrices])
    error, extra = np.array([e @ a @ e for a in forms]) / variance, e @ rest / variance
    own = 2 * np.array([[np.vdot(a, b) for a in forms] for b in forms])
    more = rest.T @ rest / variance
    lag, robust, errors = (
        score @ np.linalg.solve(information, score)
        for score, information in ((error + extra, own + more), (extra, more), (error, own))
    )
    return [lag, robust, errors, errors + robust - lag]


@allow_doubts
@pytest.mark.parametrize("effects", ["fixed", "two-way", "absorbed", "trends"])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_lm_tests_equal_a_dense_version(effects, gaps):
    (options, columns), d = EFFECTS[effects], frame(gaps, rho=0.1)
    tests, q = fit(d, **options).lm_tests(GRAPHS).stat, annihilator(*columns(d))
    matrices = [on_rows(d, matrix) for matrix in MATRICES]
    close(tests["W2"][KINDS], dense_tests(d, q, matrices[1:]))
    close(tests["jointly"][KINDS], dense_tests(d, q, matrices))


@allow_doubts
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_lm_tests_without_effects_are_those_of_a_stacked_section(gaps):
    d = frame(gaps, rho=0.1).reset_index(drop=True)
    stacked = sh.OLS_HigherOrder(d.y, d[["x1", "x2"]], [on_rows(d, w) for w in MATRICES])
    close(fit(d, **NONE).lm_tests(GRAPHS).stat, stacked.lm_tests().stat)


@allow_doubts
def test_lm_tests_take_weights_by_period():
    d, turns = frame(rho=0.1), {year: int(year > 2005) for year in YEARS}
    w = sh.weights.by_period({year: GRAPHS[turn] for year, turn in turns.items()})
    early, late = (on_rows(d, matrix) for matrix in MATRICES)
    links = np.where((d.year > 2005).to_numpy()[:, None], late, early)
    expected = dense_tests(d, annihilator(dummies(d.id)), [links])
    close(fit(d, **FIXED).lm_tests(w).stat["W"][KINDS], expected)


@allow_doubts
def test_lm_tests_with_random_effects_are_those_of_the_whitened_rows():
    d = frame(rho=0.1)
    d["y"] += d.place % 3
    model, units = fit(d), dummies(d.id)
    share = 1 - (model.variances.sigma2_v / model.variances.sigma2_1) ** 0.5
    root = np.eye(len(d)) - share * units @ units.T / len(YEARS)
    whitened = d.assign(**{name: root @ d[name] for name in ("y", "x1", "x2")})
    expected = fit(whitened, **NONE).lm_tests(GRAPHS[0]).stat["W"]
    close(model.lm_tests(GRAPHS[0]).stat["W"][KINDS[:3]], expected[KINDS[:3]])


@allow_doubts
def test_the_textbook_form_counts_all_the_rows():
    d = frame(rho=0.1)
    model = fit(d, **FIXED)
    close(model.lm_tests(GRAPHS, lee_yu=False).stat * 8 / 9, model.lm_tests(GRAPHS).stat)
    # After time effects it is the section's test on the demeaned rows.
    q = annihilator(dummies(d.id), dummies(d.year))
    rows = sh.OLS_HigherOrder(q @ d.y, q @ d[["x1", "x2"]].to_numpy(), constant=False)
    expected = rows.lm_tests(sparse.csr_array(on_rows(d, MATRICES[0]))).stat
    close(fit(d, **FIXED, **TIME).lm_tests(GRAPHS[0], lee_yu=False).stat, expected)
    for options in ({}, FIXED | {"robust": "cluster"}):
        with pytest.raises(InputError, match="textbook"):
            fit(d, **options).lm_tests(GRAPHS[0], lee_yu=False)


@allow_doubts
def test_lm_tests_place_a_bare_matrix_as_a_fit_would_or_refuse_it():
    d = frame(rho=0.1)
    expected = fit(d, **FIXED).lm_tests(GRAPHS[0]).stat
    numbered = d.assign(id=d.place)
    close(fit(numbered.sort_values("id"), **FIXED).lm_tests(MATRICES[0]).stat, expected)
    for data in (numbered, d.sort_values(["year", "place"])):
        close(fit(data, **FIXED).lm_tests(MATRICES[0]).stat, expected)
    with pytest.raises(InputError, match="cannot be matched by id"):
        fit(d, **FIXED).lm_tests(MATRICES[0])
    fewer = d[d.place != 7]
    with pytest.warns(SpregHigherWarning, match="1 units of w are not in the model"):
        found = fit(fewer, **FIXED).lm_tests(GRAPHS[0]).stat["W"][KINDS]
    q = annihilator(dummies(fewer.id))
    close(found, dense_tests(fewer, q, [on_rows(fewer, MATRICES[0])]))


@allow_doubts
def test_lm_tests_refuse_spatial_models():
    d = frame()
    for model in (fit(d, w=GRAPHS[0]), fit(d, w_lag=GRAPHS[0])):
        with pytest.raises(InputError, match=r"w=\[\], or use moran_test"):
            model.lm_tests(GRAPHS[1])
        sh.moran_test(model)
    with pytest.raises(InputError, match="no matrices"):
        fit(d).lm_tests()
    durbin = fit(d, w_slx=GRAPHS[0], **FIXED)
    close(durbin.lm_tests().stat.dropna(), durbin.lm_tests(GRAPHS[0]).stat.dropna())


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["Averages, T = 20", "Serial, random, clustered"])
def test_lm_tests_have_their_size(cell):
    options, drawn = panel_checks.LM_CELLS[cell]
    rates = panel_checks.measure(
        cell, lambda rng: panel_checks.lm_study(options, rng, **drawn), 300, 1
    )
    assert rates.between(1.5, 9).all()


def pairwise_cd(table):
    terms = []
    for a, b in itertools.combinations(table.to_numpy(), 2):
        both = np.isfinite(a + b)
        if both.sum() > 1 and min(a[both].std(), b[both].std()) > 1e-9:
            terms.append(both.sum() ** 0.5 * np.corrcoef(a[both], b[both])[0, 1])
    return np.sum(terms) / len(terms) ** 0.5


@allow_doubts
@pytest.mark.parametrize("gaps", [0, 0.2, 0.6])
@pytest.mark.parametrize("effects", ["none", "two-way", "trends"])
def test_cd_equals_the_sum_over_pairs(gaps, effects):
    d = frame(gaps)
    model = fit(d, **EFFECTS[effects][0])
    cd = pairwise_cd(d.assign(e=model.u.ravel()).pivot(index="id", columns="year", values="e"))
    test = sh.cd_test(pickle.loads(pickle.dumps(model)))
    close(test.stat, cd**2)
    assert test.df == 1 and test.note.startswith(f"CD = {cd:.3f}.")
    assert ("little power" in test.note) == (effects != "none")


def random_panel(units, periods, gaps):
    rng = np.random.default_rng(0)
    unit, period = np.nonzero(rng.uniform(size=(units, periods)) >= gaps)
    panel = Panel(Grouping.of(unit), Grouping(period), np.arange(periods), 1)
    return rng.normal(size=len(unit)) + 0.3 * rng.normal(size=periods)[period], panel


def test_cd_by_patterns_of_gaps_equals_cd_by_blocks_of_pairs(monkeypatch):
    residuals, panel = random_panel(1500, 6, 0.3)
    residuals[panel.units.codes == 7] = 2.0
    with monkeypatch.context() as patch:
        patch.setattr(cross_dependence, "_by_pairs", None)
        by_patterns = cross_dependence.pesaran_cd(residuals, panel)
    monkeypatch.setattr(cross_dependence, "_MOST_SUMS", 0)
    close(cross_dependence.pesaran_cd(residuals, panel), by_patterns, 1e-8)


@pytest.mark.parametrize(("units", "periods"), [(30_000, 6), (4000, 25)])
def test_cd_holds_no_array_of_all_the_pairs(units, periods):
    data = random_panel(units, periods, 0.2)
    assert peak_of(lambda: cross_dependence.pesaran_cd(*data)) < 5e7


def test_cd_is_for_fitted_panels():
    d = simulate.sarar(counties(50), seed=0)
    with pytest.raises(InputError, match="use moran_test"):
        sh.cd_test(sh.OLS_HigherOrder(d.y, d.x))
    with pytest.raises(InputError, match="fitted panel"):
        sh.cd_test(d.y)


@allow_doubts
def test_cd_takes_the_innovations_of_every_panel_class():
    w = counties(60)
    d = simulate.panel(w, 30, 0.7, seed=0)
    assert sh.cd_test(sh.GM_Panel_HigherOrder(d.y, d.x, w_slx=w, effects="fixed")).pvalue < 1e-6
    for model in (sh.GM_Panel_HigherOrder, sh.GM_Panel_Pooled, sh.GM_Hierarchical_ARMA):
        assert sh.cd_test(model(d.y, d.x, w)).pvalue > 0.001
    d = simulate.dynamic(w, 12, 0.4, seed=0)
    assert sh.cd_test(sh.GM_Panel_Dynamic(d.y, d.x, w)).pvalue > 0.001


def factor_warning(model):
    return "".join(n.text for n in model._result.notices if n.code == "common-factors")


def with_factors(mean=2, force=1):
    rng = np.random.default_rng(0)
    return panel_checks.draw(rng, 100, 20, FIXED, rho=0.4, factors=(force, 0.5, 0.7, mean))


@allow_doubts
def test_the_factor_warning_and_its_remedies():
    w, d = [panel_checks.rings(100)[0]], with_factors()
    with pytest.warns(SpregHigherWarning, match='factors="averages".*ML_Panel_HigherOrder'):
        naive = panel_checks.fit(d, w_lag=w, **FIXED, **TIME)
    assert "time_effects" not in factor_warning(naive)
    cured = panel_checks.fit(d, w_lag=w, factors="averages", **FIXED)
    assert not factor_warning(cured)
    assert abs(cured.params.x1 - 1) < 3 * cured.std_err[0] < abs(naive.params.x1 - 1)

    d = with_factors(force=0)
    d["y"] += 2 * np.random.default_rng(1).normal(size=20)[d.time]
    assert "time_effects=True" in factor_warning(panel_checks.fit(d, **FIXED))
    assert not factor_warning(panel_checks.fit(d, w_lag=w, **FIXED, **TIME))


@allow_doubts
def test_the_factor_warning_names_what_each_model_can_take():
    w, d = [panel_checks.rings(100)[0]], with_factors(mean=0, force=2)
    dynamic = factor_warning(panel_checks.fit(d, w, sh.GM_Panel_Dynamic))
    assert "ML_Panel_Dynamic" in dynamic and "averages" not in dynamic
    for model in (sh.GM_Panel_Pooled, sh.GM_Hierarchical_ARMA):
        fitted = model.from_formula("y ~ x1 + x2", d, w=w, unit="unit", time="time")
        assert "to GM_Panel_HigherOrder" in factor_warning(fitted)
    # Loadings that average zero leave no trace in the means.
    still = factor_warning(panel_checks.fit(d, factors="averages", **FIXED))
    assert "still share" in still and "averages" not in still and "time_effects" not in still


@allow_doubts
def test_a_large_panel_is_judged_by_a_sample():
    rng = np.random.default_rng(0)
    for units, periods in ((5000, 10), (30, 400)):
        index = pd.MultiIndex.from_product([range(units), range(periods)], names=["unit", "time"])
        d = pd.DataFrame(rng.normal(size=(len(index), 3)), index, ["y", "x1", "x2"]).reset_index()
        assert not factor_warning(panel_checks.fit(d, **FIXED))
        d["y"] += 1.5 * np.outer(rng.normal(size=units), rng.normal(size=periods)).ravel()
        assert factor_warning(panel_checks.fit(d, **FIXED))


@pytest.mark.slow
@pytest.mark.parametrize("cell", panel_checks.WARNING_CELLS)
def test_the_factor_warning_has_power_and_is_otherwise_rare(cell):
    options, drawn = panel_checks.WARNING_CELLS[cell]
    rate = panel_checks.measure(
        cell, lambda rng: panel_checks.warning_study(options, rng, **drawn), 20, 1
    ).warned
    assert rate >= 70 if "factors" in drawn and "factors" not in options else rate <= 5
