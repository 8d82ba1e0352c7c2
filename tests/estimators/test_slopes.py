"""Absorbed slopes, the period means, and panels without unit effects, against dense columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, close, labelled, same_model
from maps import counties, neighbours
from scipy import sparse
from sloped import GRAPHS, IDS, MATRICES, annihilator, dummies, fit, frame, least_squares, on_rows

import spreg_higher as sh
from spreg_higher import InputError, SpregHigherWarning, simulate
from spreg_higher.estimators.two_stage import TwoStage
from spreg_higher.inputs.arguments import Arguments, PanelKeys
from spreg_higher.inputs.specification import Specification
from spreg_higher.models.fitting import fit_model
from spreg_higher.operators import projection as module
from spreg_higher.operators.effects import Effect, Effects
from spreg_higher.operators.groups import Grouping

pytestmark = allow_doubts
FIXED, NONE = {"effects": "fixed"}, {"effects": "none"}


def means(d):
    return [d.groupby("year")[name].transform("mean") for name in ("y", "x1", "x2")]


# Name: (what follows the regressors, the options, and the dense columns)
CASES = {
    "trends": ("", FIXED | {"unit_trends": True}, lambda d: [dummies(d.id, d.year - 2005)]),
    "two-way trends": (
        "",
        FIXED | {"unit_trends": True, "time_effects": True},
        lambda d: [dummies(d.id, d.year - 2005), dummies(d.year)],
    ),
    "averages": ("", FIXED | {"factors": "averages"}, lambda d: [dummies(d.id, *means(d))]),
    "averages and trends": (
        "",
        FIXED | {"factors": "averages", "unit_trends": True, "time_effects": True},
        lambda d: [dummies(d.id, d.year - 2005, *means(d)), dummies(d.year)],
    ),
    "own variable": ("| id[z]", FIXED, lambda d: [dummies(d.id, d.z)]),
    "areas": ("| area[year]", FIXED, lambda d: [dummies(d.id), dummies(d.area, d.year - 2005)]),
    "two slopes": ("| area[year, z]", NONE, lambda d: [dummies(d.area, d.year - 2005, d.z)]),
    "crossed": (
        "| area^kind[I(z**2)] + year",
        NONE,
        lambda d: [dummies(d.area + d.kind.astype(str), d.z**2), dummies(d.year)],
    ),
    "slope alone": (
        "| kind + area[[z]]",
        NONE,
        lambda d: [dummies(d.kind), dummies(d.area, d.z, level=False)],
    ),
}
every_case = pytest.mark.parametrize("case", CASES)
with_gaps = pytest.mark.parametrize("gaps", [0, 0.2])


@every_case
@with_gaps
def test_two_stage_least_squares_equals_dense_columns(case, gaps):
    (tail, options, columns), d = CASES[case], frame(gaps)
    model = fit(d, f"y ~ x1 + x2 {tail}", w_lag=GRAPHS[0], w_lags=1, **options)
    q, w, x = annihilator(*columns(d)), on_rows(d, MATRICES[0]), d[["x1", "x2"]].to_numpy()
    b, bread, _, e = least_squares(d.y, np.c_[x, w @ d.y], q, np.c_[x, w @ x])
    assert model.df_resid == round(np.trace(q)) - 3
    close(model.betas, b, 1e-8)
    close(model.vm, bread * (e @ e) / model.df_resid, 1e-8)
    close(model.u, e)


@every_case
@with_gaps
def test_an_error_process_gives_gls_with_dense_columns(case, gaps):
    (tail, options, columns), d = CASES[case], frame(gaps, rho=0, lam=0.4)
    model = fit(d, f"y ~ x1 + x2 {tail}", GRAPHS[1], **options)
    blocks = columns(d) + [dummies(d.year)] * ("factors" in options)
    spatial = np.eye(len(d)) - model.lam[0] * on_rows(d, MATRICES[1])
    q = annihilator(*(spatial @ block for block in blocks))
    close(model.betas[:2], least_squares(spatial @ d.y, spatial @ d[["x1", "x2"]].to_numpy(), q)[0])
    assert abs(model.lam[0] - 0.4) < 3.5 * model.std_err[2]


@every_case
def test_the_effects_add_up_and_survive_a_pickle(case):
    (tail, options, _), d = CASES[case], frame(0.02)
    model = fit(d, f"y ~ x1 + x2 {tail}", GRAPHS[1], w_lag=GRAPHS[0], **options)
    again = pickle.loads(pickle.dumps(model))
    assert again.summary == model.summary
    close(again.predict(d.sort_values("z")).loc[d.index], model.predict())
    for name, effects in model.fixed_effects().items():
        close(again.fixed_effects()[name], effects)
        assert name in "".join(model.summary.split()) or " " in name
    same_model(
        fit(d[::-1], f"y ~ x1 + x2 {tail}", GRAPHS[1], w_lag=GRAPHS[0], **options), model, 0.1
    )


@pytest.mark.parametrize("cluster", ["id", "area", "kind"])
def test_clusters_count_only_the_slopes_that_they_do_not_hold(cluster):
    d = frame(0.1)
    model = fit(d, "y ~ x1 + x2 | area[year]", cluster=cluster, **NONE)
    _, bread, x, e = least_squares(
        d.y, d[["x1", "x2"]], annihilator(dummies(d.area, d.year - 2005))
    )
    sums, n = dummies(d[cluster]).T @ (x * e[:, None]), len(d)
    factor = len(sums) / (len(sums) - 1) * (n - 1) / (n - 2 - (1 if cluster == "area" else 10))
    close(model.vm, factor * bread @ sums.T @ sums @ bread)


def test_unit_trends_are_recovered_on_the_clock():
    d = frame(rho=0)
    slopes, levels = pd.Series(np.arange(40) / 10, IDS), pd.Series(np.arange(40.0) ** 0.5, IDS)
    shifts = d.year.map({2001: 1, 2002: -2, 2003: 1}).fillna(0)  # no trend, and no mean
    d["y"] = d.x1 + d.id.map(levels) + d.id.map(slopes) * (d.year - 2001) + shifts + 1e-7 * d.z
    model = fit(d, unit_trends=True, time_effects=True, **FIXED)
    found = model.fixed_effects()
    assert list(found) == ["id", "year", "id[trend]"]
    for name, truth in (("id", levels), ("id[trend]", slopes)):
        assert np.abs(found[name] - truth).max() < 1e-5
    assert np.abs(model.period_effects.to_numpy() - [1, -2, 1, 0, 0, 0, 0, 0, 0]).max() < 1e-5
    written = fit(d, "y ~ x1 + x2 | id[year]", time_effects=True, **FIXED)
    assert np.abs(written.fixed_effects()["id[year]"] - slopes).max() < 1e-5
    assert "id[trend]" in str(sh.etable([model, written]))


@with_gaps
def test_slopes_beside_random_effects_are_estimated_by_gls(gaps):
    d = frame(gaps)
    d["y"] += d.place % 3
    model, units = fit(d, "y ~ x1 + x2 | area[year]"), dummies(d.id)
    ratio = model.variances.sigma2_mu / model.variances.sigma2_v
    root = np.linalg.cholesky(np.linalg.inv(np.eye(len(d)) + ratio * units @ units.T)).T
    q = annihilator(root @ dummies(d.area, d.year - 2005))
    assert ratio > 0.1
    close(model.betas, least_squares(root @ d.y, root @ d[["x1", "x2"]].to_numpy(), q)[0])


class Trending(sh.GM_Panel_Dynamic):
    """A dynamic panel whose estimator takes any effects."""

    def __init__(self, y, x, w, unit, time, unbalanced, unit_trends=False, time_effects=False):
        parts = {"unit_trends": unit_trends, "time_effects": time_effects, "time_lags": 1}
        spec = Specification(lag="w", w_lags=2, unit_effects="fixed", **parts)
        given = Arguments(y, x, {"w": w}, panel=PanelKeys(unit, time, unbalanced=unbalanced))
        self._result = fit_model(type(self), "", TwoStage(), given, spec, {})


@pytest.mark.parametrize(
    ("tail", "options"),
    [
        ("", {"unit_trends": True}),
        ("", {"unit_trends": True, "time_effects": True}),
        ("| id[year]", {}),
        ("| area[year] + kind", {}),
    ],
)
def test_a_forecast_carries_the_trends_on(tail, options):
    rng, years = np.random.default_rng(0), range(2000, 2010)
    x, y, rows = rng.normal(size=(10, 2, 40)), np.zeros(40), []
    for t, year in enumerate(years):
        kind = rng.integers(3, size=40)
        own = np.arange(40) % 7 + np.arange(40) % 5 * t / 3 + kind * ("kind" in tail)
        shocks = x[t].sum(axis=0) + own + 1e-7 * rng.normal(size=40)
        y = np.linalg.solve(np.eye(40) - 0.3 * MATRICES[0], 0.5 * y + shocks)
        columns = {"y": y, "x1": x[t, 0], "x2": x[t, 1], "area": np.arange(40) % 5, "kind": kind}
        rows.append(pd.DataFrame({"id": IDS, "year": year} | columns))
    d = pd.concat(rows, ignore_index=True)
    past, future = d[d.year < 2008], d[d.year >= 2008].sample(frac=1, random_state=0)
    model = fit(past, f"y ~ x1 + x2 {tail}", GRAPHS[0], Trending, **options)
    assert np.abs(model.predict(future.drop(columns="y")) - future.y).max() < 1e-3
    close(model.predict(past), model.predict())


SECTIONS = [
    sh.OLS_HigherOrder,
    sh.GM_Lag_HigherOrder,
    sh.GM_Error_HigherOrder,
    sh.GM_Combo_HigherOrder,
    sh.GM_Lag_Best,
    sh.GM_Combo_Best,
]


def section(n=300):
    w = neighbours(n)[0]
    draw, rng = simulate.sarar(w, 0.3, 0.2, beta=[1, 2, 2], seed=0), np.random.default_rng(3)
    return draw.x.assign(y=draw.y, area=np.arange(n) % 6, t=rng.uniform(0, 9, n)), w


@pytest.mark.parametrize("model", SECTIONS)
def test_a_section_ignores_any_slopes_that_it_absorbs(model):
    d, w = section()
    first = model.from_formula("y ~ x1 + x2 | area[t]", d, w=w)
    # The units and the origin of t are no part of the model.
    same_model(model.from_formula("y ~ x1 + x2 | area[I(1e9 + 60 * t)]", d, w=w), first)
    moved = model.from_formula("y ~ I(x1 + area * t) + x2 | area[t]", d, w=w)
    if not len(first.rho):
        same_model(moved, first)


@pytest.mark.parametrize("tail", ["area[t]", "area[[t]]"])
def test_predictions_equal_those_with_dummies(tail):
    d, w = section()
    dense = "C(area):t" + " + C(area)" * (tail == "area[t]")
    a, b = (
        sh.OLS_HigherOrder.from_formula(f"y ~ x1 {part}", d) for part in (f"| {tail}", f"+ {dense}")
    )
    close(a.fixed_effects()["area[t]"], b.params.filter(like=":t"))
    close(a.std_err[a.name_x.index("x1")], b.std_err[b.name_x.index("x1")])
    changed = d.assign(t=d.t + 1, area=d.area[::-1].to_numpy())
    for new in (changed, changed[:7].set_axis(range(900, 907))):
        close(a.predict(new), b.predict(new))
    with pytest.raises(InputError, match="lack the column 'area'"):
        a.predict(changed[["x1", "t"]])
    with pytest.raises(InputError, match="did not estimate"):
        a.predict(d.assign(area=9))
    with pytest.raises(InputError, match="columns of x"):
        a.predict(d, absorb=d.area)
    lagged = sh.GM_Lag_HigherOrder.from_formula(f"y ~ x1 + x2 | {tail}", d, w=w)
    shift = d.area.map(lagged.fixed_effects()["area[t]"])
    gain = np.linalg.solve(np.eye(len(d)) - lagged.rho[0] * w.toarray(), shift)
    close(lagged.predict(d.assign(t=d.t + 1)) - lagged.predict(), gain)


def test_groups_without_enough_rows_have_no_slope():
    d, _ = section()
    d.loc[d.area == 0, "t"] = 0.1
    d.loc[1, "area"] = 6
    model = sh.OLS_HigherOrder.from_formula("y ~ x1 | area[t]", d)
    assert model.df_resid == 300 - 1 - 7 - 5
    assert list(model.fixed_effects()["area[t]"].isna()) == [True, *[False] * 5, True]
    close(model.predict(d.assign(x1=d.x1 + 1)) - model.predict(), np.full(300, model.betas[0, 0]))
    with pytest.raises(InputError, match="are unknown"):
        model.predict(d.assign(t=d.t + 1))


def test_missing_values_of_a_slope():
    d, _ = section()
    holed = d.assign(t=d.t.mask(d.index % 50 == 0))
    with pytest.raises(InputError, match="Missing values"):
        sh.OLS_HigherOrder.from_formula("y ~ x1 | area[t]", holed)
    kept = sh.OLS_HigherOrder.from_formula("y ~ x1 | area[np.sqrt(t)]", holed.dropna())
    for data in (holed, holed.fillna(-1)):
        formula = "y ~ x1 | area[np.sqrt(t)]"
        same_model(sh.OLS_HigherOrder.from_formula(formula, data, missing="drop"), kept)
    with pytest.raises(InputError, match="Missing values"):
        sh.OLS_HigherOrder.from_formula(formula, holed.fillna(-1))


def test_a_variable_with_absorbed_slopes_has_no_impact_of_its_own():
    d, w = section()
    model = sh.GM_Lag_HigherOrder.from_formula("y ~ x1 + I(t**2) | area[t]", d, w=w)
    assert list(model.impacts(by="variable").index) == ["x1"]
    with pytest.warns(SpregHigherWarning, match="absorb 't'"):
        sh.OLS_HigherOrder.from_formula("y ~ x1 + t | area[t]", d)


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("area[z + year]", "Wrap arithmetic"),
        ("kind[area]", "one column of numbers"),
        ("area[C(kind)]", "one column of numbers"),
        ("area[z]^kind[z]", "Cannot read"),
        ("area[I(1 / kind)]", "infinite"),
        ("area[zz, z]", "zz"),
        ("id[z]", 'effects="fixed"'),
        ("id[[z]]", 'effects="fixed"'),
        ("id", 'effects="fixed"'),
    ],
)
def test_slopes_that_cannot_be_meant(tail, message):
    with pytest.raises(InputError, match=message):
        fit(frame(), f"y ~ x1 | {tail}", **NONE)
    if "fixed" in message:
        fit(frame(), f"y ~ x1 | {tail}", **FIXED)


def test_options_that_are_refused_and_their_remedies():
    d = frame()
    for option in ({"unit_trends": True}, {"factors": "averages"}):
        for effects in ("random", "none"):
            with pytest.raises(InputError, match='effects="fixed"'):
                fit(d, effects=effects, **option)
        with pytest.raises(InputError, match="ML_Panel_Dynamic"):
            fit(d, w=GRAPHS[0], model=sh.GM_Panel_Dynamic, **option)
        with pytest.raises(InputError, match="without unit_trends or factors"):
            sh.hausman(fit(d, **FIXED, **option), fit(d))
    with pytest.raises(InputError, match="ML_Panel_Dynamic"):
        fit(d, "y ~ x1 | id[year]", GRAPHS[0], sh.GM_Panel_Dynamic)
    with pytest.raises(InputError, match="time_effects=True"):
        fit(d, "y ~ x1 | id + year", GRAPHS[0], sh.GM_Panel_Dynamic)
    for factors in (2, "auto"):
        with pytest.raises(InputError, match="ML_Panel_HigherOrder"):
            fit(d, factors=factors, **FIXED)
    for factors in (True, "mean", -1, 1.5):
        with pytest.raises(InputError, match="factors must be"):
            fit(d, factors=factors, **FIXED)
    short = d[d.year <= 2005]
    with pytest.raises(InputError, match=r"too few periods.*fewer regressors"):
        fit(short, factors="averages", **FIXED)
    fit(short, "y ~ x1", factors="averages", **FIXED)
    with pytest.raises(InputError, match="too few periods for unit_trends"):
        fit(d[d.year <= 2002], unit_trends=True, **FIXED)
    with pytest.raises(InputError, match="own slopes absorb it"):
        fit(d, "y ~ x1 + I(year * place)", unit_trends=True, **FIXED)
    with pytest.raises(InputError, match="own slopes absorb it"):
        fit(d, "y ~ x1 + np.sin(year)", factors="averages", **FIXED)


def test_trends_need_a_clock():
    d = frame()
    words = d.assign(year=d.year.map(lambda year: "abcdefghijk"[year - 2000]))
    with pytest.raises(InputError, match="needs the order"):
        fit(words, unit_trends=True, **FIXED)
    uneven = d.assign(year=d.year.replace(2010, 2011.5))
    with pytest.warns(SpregHigherWarning, match="take each as one step"):
        fit(uneven, unit_trends=True, **FIXED)
    q = annihilator(dummies(d.id, uneven.year - 2005))
    close(fit(uneven, "y ~ x1 | id[year]", **FIXED).betas, least_squares(d.y, d[["x1"]], q)[0])


def test_means_that_are_only_rounding_get_no_slopes():
    d = frame()
    d["x2"] -= d.groupby("year").x2.transform("mean")
    model = fit(d, factors="averages", **FIXED)
    assert list(model.fixed_effects()) == ["id", "id[mean y]", "id[mean x1]"]


def test_predictions_hold_the_period_means_as_fitted():
    d = frame()
    model = fit(d, factors="averages", **FIXED)
    gain = model.predict(d.assign(x1=d.x1 + d.year)) - model.predict()
    close(gain, model.params["x1"] * d.year)
    with pytest.raises(InputError):
        model.predict(d.assign(year=d.year + 20).reset_index(drop=True))


def test_many_units_with_slopes_need_no_iterations(monkeypatch):
    monkeypatch.setattr(module._NormalEquations, "_iterate", None)
    w = counties(2000)
    d = simulate.panel(w, 8, 0.3, seed=0)
    options = {"unit_trends": True, "factors": "averages", "w_lag": w} | FIXED
    assert sh.GM_Panel_HigherOrder(d.y, d.x, w, **options).df_resid == 1999 * 3 - 3


@pytest.mark.parametrize("is_iterative", [False, True])
def test_the_rank_counts_the_slopes_that_each_group_can_have(is_iterative, monkeypatch):
    monkeypatch.setattr(module, "DIRECT_UP_TO", 0 if is_iterative else 1500)
    rng, codes = np.random.default_rng(0), np.repeat(np.arange(8), [1, 2, 3, 4, 9, 9, 9, 9])
    t, u = rng.normal(size=(2, len(codes)))
    t[codes == 4], u[codes == 5] = 0.1, 3 - 2 * t[codes == 5]
    groups, other = Grouping(codes), Grouping(np.arange(len(codes)) % 2)
    terms = [Effect("g", "absorbed", groups, v) for v in (None, t, u)]
    effects = Effects((*terms, Effect("h", "absorbed", other)))
    q = annihilator(dummies(codes, t, u), dummies(other.codes))
    assert effects.rank == len(codes) - round(np.trace(q))
    y = rng.normal(size=(len(codes), 2))
    assert np.abs(effects.remove(y) - q @ y).max() < 1e-9


# Without unit effects


@with_gaps
@pytest.mark.parametrize("time_effects", [False, True])
def test_no_effects_and_no_error_process_is_a_stacked_section(gaps, time_effects):
    d = frame(gaps)
    formula, w = "y ~ x1 + x2" + " | year" * time_effects, on_rows(d, MATRICES[0])
    for errors in ({}, {"robust": "white"}, {"cluster": "id"}, {"cluster": "area"}):
        panel = fit(d, w_lag=GRAPHS[0], time_effects=time_effects, **NONE, **errors)
        stacked = sh.GM_Lag_HigherOrder.from_formula(
            formula, d, w=w, w_lags=2, sig2n_k=True, align="position", **errors
        )
        close(panel.betas[-3:], stacked.betas[-3:])
        close(panel.vm[-3:, -3:], stacked.vm[-3:, -3:])


def test_no_effects_with_kernels_in_space_and_time():
    d = frame()
    _, bread, x, e = least_squares(d.y, np.c_[np.ones(len(d)), d.x1, d.x2], np.eye(len(d)))
    scores, apart = x * e[:, None], np.abs(d.year.to_numpy()[:, None] - d.year.to_numpy())
    meat = scores.T @ np.maximum(1 - apart / 3, 0) @ scores * len(d) / (len(d) - 3)
    close(fit(d, robust="driscoll-kraay", hac_periods=2, **NONE).vm, bread @ meat @ bread)
    kernel = np.eye(40) + 0.1 * ((MATRICES[0] + MATRICES[0].T) > 0)
    meat = scores.T @ kernel[np.ix_(d.place, d.place)] @ scores * len(d) / (len(d) - 3)
    gwk = labelled(sparse.csr_array(kernel), IDS)
    close(fit(d, robust="hac", gwk=gwk, **NONE).vm, bread @ meat @ bread)


@with_gaps
@pytest.mark.parametrize("options", [{}, {"time_effects": True}, {"absorb": "area"}])
@pytest.mark.parametrize("robust", [None, "white", "cluster"])
def test_no_effects_with_an_error_process(gaps, options, robust):
    d = frame(gaps, rho=0, lam=0.4)
    model = fit(d, w=GRAPHS[1], robust=robust, **NONE, **options)
    spatial = np.eye(len(d)) - model.lam[0] * on_rows(d, MATRICES[1])
    labels = d.year if "time_effects" in options else d.area if options else 0 * d.year
    q = annihilator(spatial @ dummies(labels))
    b, bread, x, e = least_squares(spatial @ d.y, spatial @ d[["x1", "x2"]].to_numpy(), q)
    places = [model.name_x.index(name) for name in ("x1", "x2")]
    close(model.betas[places], b)
    scores = x * (e[:, None] if robust else e.std())
    scores = dummies(d.id).T @ scores if robust == "cluster" else scores
    # Up to the degrees of freedom.
    close(model.std_err[places], np.sqrt(np.diag(bread @ scores.T @ scores @ bread)), 0.04)
    assert list(model.variances.index) == ["sigma2_v"]
    assert abs(model.lam[0] - 0.4) < 3.5 * model.tidy().std_err["lambda"]
    assert "NO UNIT EFFECTS" in pickle.loads(pickle.dumps(model)).summary


def test_no_effects_answers_every_question():
    d = frame(lam=0.3)
    model = fit(d, w=GRAPHS[1], w_lag=GRAPHS[0], **NONE)
    stacked = sh.GM_Combo_HigherOrder.from_formula(
        "y ~ x1 + x2",
        d,
        w=on_rows(d, MATRICES[0]),
        w_error=on_rows(d, MATRICES[1]),
        w_lags=2,
        align="position",
    )
    assert np.abs((model.betas[:5] - stacked.betas[:5]).ravel() / stacked.std_err[:5]).max() < 0.5
    assert np.corrcoef(model.predict(kind="blup"), stacked.predict(kind="blup"))[0, 1] > 0.999
    assert sh.moran_test(model).pvalue > 0.001
    lower, upper = model.conf_int(method="ar").loc["W_y"]
    assert lower < model.rho[0] < upper
    with pytest.raises(InputError, match="no random effects"):
        model.random_effects()


def test_no_effects_in_one_period_is_a_section():
    d = frame().query("year == 2001")
    model = fit(d, time_effects=True, robust="cluster", **NONE)
    close(model.betas, sh.OLS_HigherOrder(d.y, d[["x1", "x2"]]).betas)
    assert np.isfinite(model.lm_tests(GRAPHS[0]).stat).all()
