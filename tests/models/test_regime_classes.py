"""Regimes and case weights as a user meets them: after the fit, in pairs, and when misused."""

import pickle
import re
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, close, example, labelled, names, queen, same_model
from strips import cut, masks, panel, rows_of, split, world

import spreg_higher as sh
from spreg_higher.operators import traces

DATA, W = world()
FORMULA, N = "y ~ x1 + x2", len(DATA)
KEPT = {"regimes": "kind", "regime_lag_sep": True, "cut_links": False}
LONG, NEAR = panel()
KEYS = {"unit": "id", "time": "year"}
CROSS_SECTIONS = [
    sh.OLS_HigherOrder,
    sh.GM_Lag_HigherOrder,
    sh.GM_Error_HigherOrder,
    sh.GM_Combo_HigherOrder,
    sh.GM_Lag_Best,
    sh.GM_Combo_Best,
    sh.ML_Lag_HigherOrder,
    sh.ML_Error_HigherOrder,
    sh.ML_Combo_HigherOrder,
]


def lag(data=DATA, formula=FORMULA, w=W[0], **options):
    return sh.ML_Lag_HigherOrder.from_formula(formula, data, w, **options)


def ols(data=DATA, formula=FORMULA, **options):
    return sh.OLS_HigherOrder.from_formula(formula, data, **options)


def responses(b, cuts):
    """Return dy/dx1 of a Durbin model with two matrices, all of whose coefficients differ."""
    w, own = [cut(m, DATA.kind) if cuts else m for m in W], sorted(set(DATA.kind))
    rho = [b[f"{g}_W{r}_y"] for g in own for r in (1, 2)]
    theta = [b[f"{g}_W{r}_x1"] for g in own for r in (1, 2)]
    spread = sum(c * m for c, m in zip(rho, rows_of(w, DATA.kind)))
    first = np.diag(DATA.kind.map(lambda g: b[f"{g}_x1"]))
    first = first + sum(c * m for c, m in zip(theta, rows_of(W, DATA.kind)))
    return np.linalg.solve(np.eye(N) - spread, first)


@allow_doubts
@pytest.mark.parametrize("cuts", [True, False])
def test_impacts_and_their_errors_equal_the_dense_ones(cuts):
    model = lag(w=W, slx_lags=1, case_weights="people", **KEPT | {"cut_links": cuts})
    own = dict(zip(model.regimes_set, masks(DATA.kind)))

    def effects(b):
        full = responses(b, cuts)
        pairs = [(own[h], own[g]) for h in own for g in own]
        pairs += [(np.ones(N), to) for to in (*own.values(), np.ones(N))]
        rows = [((a * to) @ np.diag(full), to @ full @ a) / to.sum() for a, to in pairs]
        return np.array([(direct, total - direct, total) for direct, total in rows])

    b = model.params
    slopes = np.array([effects(b + h) - effects(b - h) for h in 1e-6 * np.eye(len(b))]) / 2e-6
    errors = np.sqrt(np.einsum("aij,ab,bij->ij", slopes, model.vm, slopes))
    between = model.impacts(regimes="between").loc["x1"]
    assert between.index.names == ["from", "to"] and between.index[1] == ("city", "rural")
    each, pooled = model.impacts().filter(like="x1", axis=0), model.impacts(regimes="pooled")
    assert list(each.index) == ["city_x1", "rural_x1", "suburb_x1"]
    found = np.vstack([between, each, pooled.loc[["x1"]]])
    close(found[:, ::3], effects(b), 1e-5)
    close(found[:, 1::3], errors, 1e-4)
    full = responses(b, cuts)
    close(model.unit_impacts("x1")[["direct", "total"]], np.c_[np.diag(full), full.sum(axis=1)])
    close(model.spillover("x1", [7]), full[:, 7])
    moved = DATA.assign(x1=DATA.x1 + DATA.q1)
    for kind in ("reduced", "blup"):
        close(model.predict(moved, kind) - model.predict(kind=kind), full @ DATA.q1)


@allow_doubts
def test_probed_impacts_are_near_the_exact_ones(monkeypatch):
    exact, probed = (lag(w=W, slx_lags=1, **KEPT) for _ in range(2))
    expected = exact.impacts(regimes="between")
    monkeypatch.setattr(traces, "EXACT_UP_TO", 10)
    gaps = (probed.impacts(regimes="between") - expected).direct / expected.direct_se
    assert 0 < gaps.abs().max() < 0.02


def test_impacts_follow_a_variable_through_its_columns_in_each_regime():
    model = ols(formula="y ~ x1 + I(x1**2) + x2", regimes="kind", cols2regi=["x1", "I(x1**2)"])
    table, b = model.impacts(by="variable"), model.params
    for g, part in DATA.groupby("kind"):
        close(table.total[f"{g}_x1"], b[f"{g}_x1"] + 2 * b[f"{g}_I(x1 ** 2)"] * part.x1.mean())
        close(table.total[f"{g}_x2"], b["_Global_x2"])


@allow_doubts
def test_predictions_are_on_the_users_scale():
    model = sh.ML_Combo_HigherOrder.from_formula(
        FORMULA, DATA, W[0], w_error=W[1], case_weights="people", **KEPT
    )
    b, x = model.params, split(np.c_[np.ones(N), DATA.x1, DATA.x2], DATA.kind)
    s, e = (
        np.eye(N) - sum(c * m for c, m in zip(values, rows_of([w], DATA.kind)))
        for values, w in ((model.rho, W[0]), (model.lam, W[1]))
    )
    trend = x @ b[~b.index.str.contains("_y|lambda")]
    mean = np.linalg.solve(s, trend)
    variances = DATA.kind.map({g: own.sig2 for g, own in model.multi.items()}) / DATA.people
    precision = (e @ s).T / variances.to_numpy() @ (e @ s)
    close(model.x, x)
    close(model.u, s @ DATA.y - trend)
    close(model.e_filtered, e @ model.u)
    close(model.predict(kind="trend"), trend)
    close(model.predy_e, mean)
    close(model.predict(kind="blup"), DATA.y - precision @ (DATA.y - mean) / np.diag(precision))


@allow_doubts
@pytest.mark.parametrize("cuts", [True, False])
def test_new_units_are_predicted_in_their_regimes(cuts):
    old, new = DATA.iloc[:-9], DATA.iloc[-9:]
    inner = cut(W[0][:-9, :-9], np.zeros(N - 9))
    model = lag(old, w=inner, case_weights="people", **KEPT | {"cut_links": cuts})
    whole = rows_of([cut(W[0], DATA.kind) if cuts else W[0]], DATA.kind)
    s = np.eye(N) - sum(c * m for c, m in zip(model.rho, whole))
    x = split(np.c_[np.ones(N), DATA.x1, DATA.x2], DATA.kind)
    mean = np.linalg.solve(s, x @ model.params[~model.params.index.str.endswith("_y")])
    close(model.predict(new.drop(columns="people"), w=W[0]), mean[-9:])
    variances = DATA.kind.map({g: own.sig2 for g, own in model.multi.items()}) / DATA.people
    q = s.T / variances.to_numpy() @ s
    best = mean[-9:] - np.linalg.solve(q[-9:, -9:], q[-9:, :-9] @ (old.y - mean[:-9]))
    close(model.predict(new, "blup", w=W[0]), best)
    bare, given = new[["x1", "x2"]], {"regimes": new.kind, "case_weights": new.people}
    close(model.predict(bare, "blup", w=W[0], **given), best)
    with pytest.raises(sh.InputError, match="need their 'kind'.*regimes="):
        model.predict(bare, w=W[0])
    with pytest.raises(sh.InputError, match="need their 'people'.*case_weights="):
        model.predict(bare, "blup", w=W[0], regimes=new.kind)
    with pytest.raises(sh.InputError, match="regimes 'moon', but"):
        model.predict(new.assign(kind="moon"), w=W[0])
    with pytest.raises(sh.InputError, match="fitted rows keep their regimes"):
        model.predict(old.assign(kind="city"))


def test_least_squares_predicts_any_row_in_any_regime():
    model = ols(formula="y ~ x1 + [e ~ q1 + q2]", regimes="kind", robust="white")
    b = model.params
    expected = b.city_CONSTANT + b.city_x1 * DATA.x1 + b.city_e * DATA.e
    close(model.predict(DATA.assign(kind="city")), expected)
    close(model.predict(DATA[::7]), model.predy[::7])


def test_tables_set_the_regimes_side_by_side():
    model, plain = lag(cols2regi=["x1"], robust="white", **KEPT), lag(robust="white")
    table = sh.etable(model, "dataframe", by_regime=True, stats=["regimes", "n", "chow"])
    assert list(table) == ["city", "rural", "suburb"]
    for g in table:
        assert table[g]["x1", "estimate"].startswith(f"{model.params[f'{g}_x1']:.3f}")
        assert table[g]["x2", "estimate"].startswith(f"{model.params['_Global_x2']:.3f}")
        assert table[g]["Observations", ""] == str((DATA.kind == g).sum())
    assert set(table.loc["Chow test, p", ""]) == {f"{model.chow.joint[1]:.3f}"}
    both = sh.etable({"All": plain, "Split": model}, "dataframe", by_regime=True, what="impacts")
    assert list(both) == ["All", "Split city", "Split rural", "Split suburb"]
    total = model.impacts().total["rural_x2"]
    assert both["Split rural"]["x2 (total)", "estimate"].startswith(f"{total:.3f}")
    labels = {"x1": "Income", "y": "Price", "city": "City"}
    page = sh.etable([plain, model], keep=["x1", "W_y"], labels=labels)
    assert "Income, City" in page and "W \xd7 Price, rural" in page and "x2" not in page
    with pytest.raises(sh.InputError, match="needs a model of this package that has regimes"):
        sh.etable(plain, by_regime=True)


@allow_doubts
def test_plots_know_the_regimes():
    model = lag(w=W, slx_lags=1, **KEPT)
    assert len(model.plot("decay").get_legend().get_texts()) == 3
    drawn = model.plot("decay", variable="x1").containers[1].lines[0].get_ydata()
    close(drawn, model.params[["rural_W1_x1", "rural_W2_x1"]])
    assert [t.get_text() for t in model.plot(keep="x2").get_yticklabels()] == [
        f"{g}_x2" for g in model.regimes_set
    ]
    frame = example("columbus.shp")
    assert isinstance(frame, geopandas.GeoDataFrame)
    fit = sh.ML_Lag_HigherOrder.from_formula
    plain, split_up = (fit("CRIME ~ INC", frame, queen(frame), regimes=r) for r in (None, "NSA"))
    for kind, options in (("residuals", {}), ("impacts", {"variable": "INC"})):
        layers = [
            len(m.plot(kind, geometry=frame, **options).collections) for m in (plain, split_up)
        ]
        assert layers[1] == layers[0] + 1
    assert split_up.name_z[0] == "0_CONSTANT"


@allow_doubts
def test_hypotheses_and_ratios():
    model, shared = lag(**KEPT), lag(regimes="kind", regime_err_sep=True)
    test = model.wald_test("city_rho = rural_rho = suburb_W_y")
    close(test.stat, model.chow.table.stat["W_y"])
    assert model.wald_test("x1 = 0").df == model.wald_test("rho = 0").df == 3
    close(model.wald_test(np.eye(12)[3]).stat, model.z_stat[3][0] ** 2)
    assert sh.lr_test(shared, model).df == 2 and sh.lr_test(lag(), model).df == 10
    close(
        sh.lr_test(ols(regimes="kind"), model).stat, 2 * (model.logll - ols(regimes="kind").logll)
    )
    with pytest.raises(sh.InputError, match="variance for each regime.*same regime_err_sep"):
        sh.lr_test(ols(regimes="kind"), lag(regimes="kind"))
    assert sh.lr_test(ols(regimes="kind", regime_err_sep=False), lag(regimes="kind")).df == 1
    with pytest.raises(sh.InputError, match="same case_weights"):
        sh.lr_test(ols(), lag(case_weights="people"))
    assert sh.lr_test(ols(case_weights=DATA.people / 9), lag(case_weights="people")).df == 1
    durbin = lag(regimes="kind", slx_lags=1)
    with pytest.raises(sh.InputError, match="has regimes.*use lr_test"):
        durbin.common_factor_test()
    both = sh.ML_Combo_HigherOrder.from_formula(FORMULA, DATA, W[0], regimes="kind", slx_lags=1)
    assert sh.lr_test(durbin, both).df == 1


@allow_doubts
def test_ranking_and_selection_take_them():
    table = sh.rank_models(FORMULA, DATA, W[0], case_weights="people", **KEPT).set_index("model")
    assert table.logll.notna().all() and table.p_ols.drop("OLS").notna().all()
    close(table.logll["lag"], lag(case_weights="people", **KEPT).logll)
    steps = sh.select_order(FORMULA, DATA, W, model=sh.GM_Lag_HigherOrder, **KEPT)
    full = sh.GM_Lag_HigherOrder.from_formula(FORMULA, DATA, W, **KEPT)
    close(steps.lag_p[1], full.wald_test("rho_2 = 0").pvalue)


@allow_doubts
@pytest.mark.parametrize("owner", CROSS_SECTIONS)
@pytest.mark.parametrize("extra", ["", " | area"])
def test_the_options_work_together_in_any_order_and_are_stored(owner, extra):
    """The rows are shuffled and matched by id, and one lacks its regime and another its weight."""
    ids = names(N)
    data = DATA.set_axis(ids).assign(people=lambda d: (d.people.round() + 1).astype("Int16"))
    gappy = data.assign(kind=data.kind.mask(ids == ids[4]), people=data.people.mask(ids == ids[9]))
    options = {"regimes": "kind", "case_weights": "people", "slx_lags": 1, "slx_vars": ["x2"]}
    options |= {"regime_err_sep": True, "cut_links": False, "cols2regi": ["x1"]}
    w = labelled(W[0], ids)
    model = owner.from_formula(
        FORMULA + extra, gappy.sample(frac=1, random_state=0), w, missing="drop", **options
    )
    kept = np.delete(np.arange(N), [4, 9])
    inner = cut(W[0][kept][:, kept], np.zeros(len(kept)))
    clean = owner.from_formula(FORMULA + extra, data.iloc[kept].reset_index(), inner, **options)
    same_model(model, clean, 1e-3)
    assert model.regimes == data.kind[model.index].tolist()
    close(model.case_weights, data.people[model.index])
    again = pickle.loads(pickle.dumps(model))
    assert again.summary == model.summary
    close(again.predict(data, "blup"), model.predict(data, "blup"))
    close(again.impacts().total, model.impacts().total)
    close(sh.moran_test(again).stat, sh.moran_test(model).stat)


@allow_doubts
def test_imputing_y_goes_with_both():
    gappy = DATA.assign(y=DATA.y.mask(DATA.index % 11 == 0))
    fit = sh.GM_Lag_HigherOrder.from_formula
    options = {"missing": "impute", "robust": None, **KEPT}
    model = fit(FORMULA, gappy, W[0], case_weights="people", **options)
    same_model(model, fit(FORMULA, gappy, W[0], case_weights=DATA.people * 50, **options))
    whole = fit(FORMULA, DATA, W[0], case_weights="people", **options)
    assert np.abs((model.betas - whole.betas).ravel() / whole.std_err).max() < 1.5
    assert model.n == sum(own.n for own in model.multi.values()) == N - 22


@allow_doubts
@pytest.mark.parametrize(
    ("owner", "options"),
    [
        (sh.GM_Panel_HigherOrder, {"w_lag": NEAR[1], "regime_lag_sep": True}),
        (sh.GM_Panel_HigherOrder, {"effects": "fixed", "time_effects": True}),
        (sh.GM_Panel_HigherOrder, {"effects": "none", "robust": "cluster"}),
        (sh.ML_Panel_HigherOrder, {}),
        (sh.ML_Panel_HigherOrder, {"effects": "fixed", "robust": "cluster", "unit_trends": True}),
        (sh.GM_Panel_Pooled, {"time_effects": True}),
        (sh.GM_Hierarchical_ARMA, {"groups": "area", "w_ma": []}),
    ],
    ids=lambda own: str(own)[-40:],
)
def test_panels_take_a_label_for_each_row_or_each_unit(owner, options):
    def fit(data, regimes, weights):
        given = {"regimes": regimes, "case_weights": weights, "regime_err_sep": True}
        return owner.from_formula(
            FORMULA, data, NEAR[0], cut_links=False, **given, **options, **KEYS
        )

    model, units = fit(LONG, "kind", "people"), LONG.groupby("id").first()[::-1]
    same_model(fit(LONG.sample(frac=1, random_state=0), units.kind, units.people), model, 1e-4)
    assert pickle.loads(pickle.dumps(model)).summary == model.summary
    assert model.chow.table.df["lambda"] == 2 and len(model.impacts()) == 6


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        ([2.0, 10.0, 3.0], "2"),
        ([0.5, 1.5, 2.5], "0.5"),
        (np.array([-1, 0, 1], np.int8), "-1"),
        ([("a", 1), ("a", 2), ("b", 1)], "('a', 1)"),
        (pd.Categorical(["low", "mid", "high"], ["none", "low", "mid", "high"]), "low"),
        (pd.to_datetime(["2001-01-01", "2002-01-01", "2003-01-01"]), "2001-01-01 00:00:00"),
        (pd.interval_range(0, 3), "(0, 1]"),
        ([1, "b", "c"], "1"),
    ],
    ids=str,
)
def test_labels_of_any_type_work(labels, first):
    codes = pd.factorize(DATA.kind, sort=True)[0]
    data = DATA.assign(own=pd.Series(labels).take(codes).set_axis(DATA.index))
    model, expected = ols(data, regimes="own"), ols(regimes="kind")
    assert model.name_z[0] == f"{first}_CONSTANT"
    close(model.chow.joint[0], expected.chow.joint[0])
    close(model.wald_test(f"{first}_x1 = 0").stat, expected.wald_test("city_x1 = 0").stat)
    again = pickle.loads(pickle.dumps(model))
    assert again.regimes == model.regimes
    close(again.predict(data[:20]), expected.predy[:20])
    assert len(again.impacts(regimes="between")) == 18


TINY = DATA.assign(kind=DATA.kind.mask(DATA.index < 3, "tiny"))
FLAT = DATA.assign(x2=DATA.x2.mask(DATA.kind == "city", 4), c=1.0 * (DATA.kind == "city"))


@pytest.mark.parametrize(
    ("options", "message", "remedy"),
    [
        ({"data": TINY}, "too small: 'tiny' has 3 rows for 3 coef", {"cols2regi": []}),
        ({"data": FLAT}, "'x2' is constant within regime 'city'.*cols2regi", {"cols2regi": "x1"}),
        ({"data": FLAT, "formula": "y ~ x1 + c"}, "'c' is const.*out of x", {"formula": "y ~ x1"}),
        ({"regimes": DATA.kind.mask(DATA.index == 5)}, r"'kind' \(1\)", {"missing": "drop"}),
        ({"regimes": "x1"}, "240 regimes.*qcut", {"regimes": pd.qcut(DATA.x1, 3)}),
        ({"regimes": np.ones(N)}, "in one regime, 1", {"regimes": None}),
        ({"regimes": [1, "1"] * (N // 2)}, "differ in type", {"regimes": [1, 2] * (N // 2)}),
        ({"regimes": DATA[["kind", "area"]]}, "one column; got 2.*ngroup", {"regimes": "kind"}),
        ({"regimes": "kinds"}, "regimes='kinds' is not a column", {"regimes": "kind"}),
        ({"cols2regi": [True]}, "1 flags, but needs 2", {"cols2regi": [True, False]}),
        ({"cols2regi": ["x3"]}, "cols2regi must be.*'x3'", {"cols2regi": ["x2"]}),
        ({"cols2regi": [], "constant_regi": "one"}, "Nothing differs", {"constant_regi": "many"}),
        ({"regimes": None, "regime_lag_sep": True}, "Pass regimes too", {"regimes": "kind"}),
        ({"case_weights": DATA.people * (DATA.index != 7)}, "zero in 1 row: 7", None),
        ({"case_weights": DATA.x1}, "negative in", None),
        ({"case_weights": DATA.people / (DATA.index != 7)}, "infinite in 1 row: 7", None),
        (
            {"case_weights": DATA.people.mask(DATA.index == 7)},
            r"'people' \(1\)",
            {"missing": "drop"},
        ),
        ({"case_weights": "kind"}, "must be numbers", None),
        ({"case_weights": DATA.x1 > -9}, "must be numbers", None),
        ({"case_weights": DATA.people.mask(DATA.index == 7, 1e-20)}, "lost in rounding", None),
        ({"case_weights": DATA.people[:9]}, "case_weights has 9", None),
        ({"weights": "people"}, "Weights for the rows are case_weights", None),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
@allow_doubts
def test_bad_input_names_its_cause_and_the_remedy_works(options, message, remedy):
    with pytest.raises(sh.InputError, match=message):
        lag(**{"regimes": "kind"} | options)
    if remedy is not None:
        assert np.isfinite(lag(**{"regimes": "kind"} | options | remedy).std_err).all()


def test_what_cutting_leaves_is_named_and_keeping_the_links_mends_it():
    lonely = int(DATA.index[DATA.kind == "rural"][DATA.x1[DATA.kind == "rural"].argmax()])
    assert not W[0][[lonely]].toarray()[0, DATA.kind == "city"].any()
    data = DATA.assign(kind=DATA.kind.mask(DATA.index == lonely, "city"))
    options = {"regimes": "kind", "regime_lag_sep": True, "robust": "white"}
    with pytest.warns(sh.SpregHigherWarning, match=f"Cutting.*1 island in w.*: {lonely}\\."):
        lag(data, **options)
    assert not lag(data, cut_links=False, **options).warning
    apart = [0]
    for unit in range(N):
        if not (W[0] + W[0].T)[[unit]][:, apart].nnz and unit not in apart and len(apart) < 16:
            apart.append(unit)
    scattered = DATA.assign(kind=DATA.kind.mask(DATA.index.isin(apart), "apart"))
    with pytest.raises(sh.InputError, match="'apart' has no links of its own.*cut_links=False"):
        lag(scattered, **options)
    assert "apart_W_y" in lag(scattered, cut_links=False, **options).name_z


def test_a_small_regime_and_an_exact_one_are_named():
    with pytest.warns(sh.SpregHigherWarning, match="A regime is small: 'few' has 8 rows"):
        ols(DATA.assign(kind=DATA.kind.mask(DATA.index < 8, "few")), regimes="kind")
    exact = DATA.assign(y=DATA.y.mask(DATA.kind == "city", 0))
    with pytest.raises(sh.EstimationError, match="In regime 'city'.*exactly"):
        ols(exact, regimes="kind")


@allow_doubts
def test_panels_refuse_by_name_what_they_cannot_do():
    def refused(owner, message, **options):
        with pytest.raises(sh.InputError, match=message):
            owner.from_formula(FORMULA, LONG, NEAR[0], **options, **KEYS)

    refused(sh.GM_Panel_Dynamic, "does not take regimes. It is in .*ML_Panel_H", regimes="kind")
    refused(sh.ML_Panel_Dynamic, "does not take case_weights. It is in", case_weights="people")
    refused(sh.GM_Panel_Pooled, "regimes to stay the same.*GM_Panel_HigherOrder", regimes="era")
    refused(sh.ML_Panel_HigherOrder, 'one case weight.*effects="fixed"', case_weights="now")
    fixed = {"effects": "fixed", "factors": 1, "case_weights": "now"}
    refused(sh.ML_Panel_HigherOrder, "case weights stay the same", **fixed)
    assert not hasattr(sh.GM_Panel_Dynamic.from_formula(FORMULA, LONG, NEAR[0], **KEYS), "chow")

    def pair(**options):
        fit = sh.GM_Panel_HigherOrder.from_formula
        return [
            fit(FORMULA, LONG, NEAR[0], effects=e, **options, **KEYS) for e in ("fixed", "random")
        ]

    with pytest.raises(sh.InputError, match="regime_err_sep=False to both"):
        sh.hausman(*pair(regimes="kind", regime_err_sep=True))
    assert sh.hausman(*pair(regimes="kind", case_weights="people", robust="cluster")).df == 6
    with pytest.raises(sh.InputError, match="same case_weights"):
        sh.hausman(pair(case_weights="people")[0], pair()[1])


def test_the_summary_has_the_regimes_and_the_tests():
    model = lag(name_regimes="Zone", case_weights="people", robust="white", **KEPT)
    page = model.summary
    assert "SPATIAL LAG - REGIMES" in page and "Case weights        : people, from" in page
    assert re.search(r"Zone +Rows +Sigma-square\n +city +78 ", page)
    assert re.search(rf"Global test +8 +{model.chow.joint[0]:.3f}", page)
    assert re.findall(r"\n +(\w+_\w+) .*\d\.\d{5}(?=\n)", page) == model.name_z
    assert (model.kr, model.kf, model.kryd, model.cols2regi) == (4, 0, 1, [True, True])
    with pytest.warns(sh.SpregHigherWarning, match="regime_lag_sep is ignored"):
        ols(**KEPT)


def test_a_regime_needs_clusters_of_its_own():
    data = DATA.assign(
        pair=np.arange(N) // 2, block=(DATA.kind == "city") * (1 + np.arange(N) // 2)
    )
    assert not ols(data, regimes="kind", cluster="pair").warning
    few = data.assign(block=data.block.where(data.kind == "city", -1 - np.arange(N) % 5))
    with pytest.warns(sh.SpregHigherWarning, match="few clusters of 'block': 'rural' has 5, 'sub"):
        warnings.filterwarnings("ignore", "There are few clusters")
        ols(few, regimes="kind", cluster="block")
    with pytest.raises(sh.InputError, match="Regime 'rural', 'suburb' lies within one of the"):
        ols(data, regimes="kind", cluster="block")


def test_bare_names_are_compared_within_each_regime():
    model = ols(DATA, "y ~ x1 + q1 + C(area % 3)", regimes="kind")
    each = [f"{g}_x1 = {g}_q1" for g in model.regimes_set]
    assert model.wald_test("x1 = q1").df == 3
    close(model.wald_test("x1 = q1").stat, model.wald_test(each).stat)
    assert model.wald_test("x1 = q1 = 0").df == model.wald_test("C(area % 3) = 0").df == 6
    sides = DATA.assign(kind=np.where(DATA.kind == "city", "E", "W"))
    test = ols(sides, w=W[0], regimes="kind", slx_lags=1).wald_test("W_x1 = 0")
    assert test.df == 1 and "one regime's coefficient" in test.note


@allow_doubts
def test_weak_intervals_cover_every_value_that_the_test_accepts():
    data = DATA.assign(kind=DATA.kind == "city")
    model = sh.GM_Lag_HigherOrder.from_formula(FORMULA, data, W[0], **KEPT)
    ends = model.conf_int(method="ar").loc[model.name_yend]
    grids = [np.linspace(low - 0.05, high + 0.05, 25) for low, high in ends.to_numpy()]
    points = np.stack(np.meshgrid(*grids), axis=-1).reshape(-1, 2)
    accepted = points[[model.anderson_rubin(point).pvalue > 0.05 for point in points]]
    room = np.r_[accepted.min(axis=0) - ends.lower, ends.upper - accepted.max(axis=0)]
    assert (room > 0).all() and (room < 0.04).all()


@allow_doubts
def test_a_likelihood_ratio_names_remedies_that_work_with_regimes():
    shared = lag(regimes="kind")
    with pytest.raises(sh.InputError, match="pass cut_links=False"):
        sh.lr_test(shared, lag(regimes="kind", regime_lag_sep=True))
    assert sh.lr_test(shared, lag(**KEPT)).df == 4
    error = sh.ML_Error_HigherOrder.from_formula(FORMULA, DATA, W[0], regimes="kind")
    with pytest.raises(sh.InputError, match="against the model with both"):
        sh.lr_test(error, lag(regimes="kind", slx_lags=1))
    both = sh.ML_Combo_HigherOrder.from_formula(FORMULA, DATA, W[0], regimes="kind")
    assert sh.lr_test(error, both).df == 1


def test_a_table_says_that_constants_beside_effects_are_differences():
    model = sh.GM_Panel_HigherOrder.from_formula(
        FORMULA, LONG, [], regimes="era", effects="fixed", robust="cluster", **KEYS
    )
    assert "is a difference" in " ".join(sh.etable(model, by_regime=True).split())
    assert "difference" not in sh.etable(ols(regimes="kind"), by_regime=True)
    with pytest.raises(sh.InputError, match="regimes takes one column; got 2"):
        ols(regimes=["kind", "area"])
