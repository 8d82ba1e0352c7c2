"""spreg's keywords and diagnostics for least squares."""

import inspect
import pickle

import libpysal
import numpy as np
import pandas as pd
import pytest
import spreg
from frames import FAR, NEAR, N, section, shuffled
from helpers import allow_doubts, close, peak_of, points
from maps import neighbours, trade_shares, uneven
from scipy import sparse, stats

import spreg_higher as sh
from spreg_higher import InputError, OLS_HigherOrder, simulate

pytestmark = [allow_doubts, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
DATA, BOTH = section(), [NEAR, FAR]
DATA["zone"] = np.random.default_rng(1).integers(0, 70, N)  # some have one row, and some two
DATA["wide"] = np.arange(N) // 5
Y, X = DATA.y, DATA[["x1", "x2", "flag"]].astype(float)
ALL = {"spat_diag": True, "moran": True, "white_test": True, "vif": True}
FIT, LAG = OLS_HigherOrder.from_formula, sh.GM_Lag_HigherOrder.from_formula
SPATIAL = "lm_lag rlm_lag lm_error rlm_error lm_sarma moran_res"
DURBIN = "lm_wx rlm_wx rlm_durlag lm_spdurbin lm_slxerr"


def as_w(matrix):
    return libpysal.weights.WSP(sparse.csr_matrix(matrix)).to_W(silence_warnings=True)


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(float)


def off(columns):
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns)


def words(model):
    return " ".join(model.summary.split())


@pytest.mark.parametrize("matrix", [NEAR, uneven(N, 1)[0], trade_shares(N)])
@pytest.mark.parametrize("options", [{}, {"slx_lags": 1}, {"sig2n_k": False}])
def test_one_matrix_gives_all_that_spreg_does(matrix, options):
    w = as_w(matrix)
    theirs, ours = (fit(Y, X, w, **ALL, **options) for fit in (spreg.OLS, OLS_HigherOrder))
    assert not [name for name in dir(theirs) if name[0] != "_" and not hasattr(ours, name)]
    names = f"f_stat mulColli sig2ML xtxi logll aic schwarz {SPATIAL}"
    for name in names.split() + ([] if "slx_lags" in options else DURBIN.split()):
        close(getattr(ours, name), getattr(theirs, name), 1e-8)
    for name in ("jarque_bera", "breusch_pagan", "koenker_bassett", "white"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-8)
    assert ours.vif[0] is None
    close(ours.vif[1:], spreg.diagnostics.vif(theirs)[1:], 1e-8)
    assert hasattr(ours, "lm_wx") == hasattr(theirs, "lm_wx")


@pytest.mark.parametrize(
    "options", [{}, ALL, {"spat_diag": True}, {"nonspat_diag": False, "vif": True}]
)
def test_the_sections_are_spregs_to_the_letter(options):
    w, end = as_w(NEAR), "-" * 84 + "\n"
    theirs, ours = (fit(Y, X, w, **options) for fit in (spreg.OLS, OLS_HigherOrder))
    assert ours.other_mid == theirs.other_mid
    assert ours.summary.endswith(theirs.summary.split(end)[-1])
    extra = set(theirs.other_top.splitlines()) ^ set(ours.other_top.splitlines())
    assert {line[:20].strip() for line in extra} == {"Sigma-square"}  # which has a digit more


def test_spregs_keywords_are_taken_checked_and_stored():
    ours = inspect.signature(OLS_HigherOrder).parameters
    for name, theirs in inspect.signature(spreg.OLS).parameters.items():
        assert name in ("kwargs", "w") or ours[name].default == theirs.default
    model = OLS_HigherOrder(Y, X, BOTH, regimes=None, nonspat_diag=False, **ALL)
    assert pickle.loads(pickle.dumps(model)).summary == model.summary
    assert "White" in model.summary and "Jarque" not in model.summary + model._repr_html_()
    for name in ("vif", "moran", "white_test", "nonspat_diag"):
        with pytest.raises(InputError, match="True or False"):
            OLS_HigherOrder(Y, X, NEAR, **{name: "no"})
    with pytest.raises(InputError, match="Pass them as w"):
        OLS_HigherOrder(Y, X, moran=True)
    assert "Moran's I (error)" in OLS_HigherOrder(Y, X, NEAR, moran=True).summary


def test_a_program_may_still_assign_these_names():
    model = OLS_HigherOrder(Y, X)
    model.vif = spreg.diagnostics.vif(model)
    assert len(model.vif) == 4


def test_whites_test_gives_way_as_in_spreg_or_says_why():
    x = X.assign(x1=X.x1 + 100)
    assert OLS_HigherOrder(Y, x).white == spreg.OLS(Y, x, white_test=True).white
    for k, why in ((20, "too few rows"), (50, "Use koenker_bassett")):
        model = OLS_HigherOrder(Y, np.random.default_rng(0).normal(size=(N, k)), white_test=True)
        assert why in words(model) and not hasattr(model, "white")
        assert model.koenker_bassett["df"] == k


def test_awkward_regressors():
    year = 1990.0 + DATA.area
    model = OLS_HigherOrder(Y, pd.DataFrame({"t": year, "t2": year**2, "t3": year**3}), vif=True)
    assert model.mulColli > 1e7 and "nan" not in model.summary
    signs = X.assign(flag=2 * X.flag - 1)
    assert OLS_HigherOrder(Y, signs).breusch_pagan["df"] == 2
    bare = FIT("y ~ 1", DATA, NEAR, **ALL)
    assert "no slopes" in words(bare) and "nan" not in bare.summary
    plain = OLS_HigherOrder(Y, X, constant=False)
    close(plain.f_stat[0], plain.wald_test("x1, x2, flag").stat / 3)
    close(plain.koenker_bassett["df"], 3)


def test_the_durbin_tests_of_two_matrices_are_the_likelihoods():
    w = [m.toarray() for m in uneven(N, 2)]
    model = OLS_HigherOrder(Y, X, w)
    e, s2, rest = model.u[:, 0], model.sig2n, off(model.x)
    means = np.column_stack([*(m @ model.predy for m in w), *(m @ X.to_numpy() for m in w)])
    scores = np.r_[[e @ m @ Y for m in w], e @ means[:, 2:]] / s2
    information = means.T @ rest @ means / s2
    information[:2, :2] += [[np.trace(a @ b + a.T @ b) for b in w] for a in w]

    def lm(part):
        return scores[part] @ np.linalg.solve(information[part, part], scores[part])

    both, lag, slx = lm(slice(None)), lm(slice(2)), lm(slice(2, None))
    expected = [slx, both - lag, both - slx, both, slx + model.lm_error[0]]
    close([getattr(model, name)[0] for name in DURBIN.split()], expected)
    table = model.lm_tests(durbin=True)
    assert table.loc["jointly", "df"].tolist() == [2, 2, 2, 2, 4, 6, 6, 2, 8, 8]
    pd.testing.assert_frame_equal(table.loc[model.lm_tests().index], model.lm_tests())
    close(table.loc["W2"], OLS_HigherOrder(Y, X).lm_tests(w[1], durbin=True))


def test_only_the_lags_that_the_model_lacks_are_tested():
    some, every = (OLS_HigherOrder(Y, X, NEAR, 1, chosen) for chosen in (["x1"], "All"))
    close(some.lm_wx[0], N * (1 - every.utu / some.utu))
    table = every.lm_tests(BOTH, durbin=True)
    assert table.xs("slx", level="test").df.tolist() == [0, 3, 3]
    with pytest.raises(InputError, match="No lag of x is left"):
        every.lm_tests(durbin=True)


def test_morans_i_of_several_matrices():
    model = OLS_HigherOrder(Y, X, BOTH, **ALL)
    with pytest.raises(AttributeError, match="morans_i"):
        _ = model.moran_res
    close(model.morans_i(), [OLS_HigherOrder(Y, X, w).moran_res for w in BOTH])
    assert all(text in model.summary for text in ("Moran's I (W2)", "W2: robust slx", "jointly"))
    absorbed = OLS_HigherOrder(Y, X, NEAR, absorb=DATA.zone, robust="white")
    close(absorbed.moran_res[1] ** 2, absorbed.lm_error[0])


def test_absorbed_effects_against_their_dummies():
    model, d = OLS_HigherOrder(Y, X, NEAR, absorb=DATA.zone), dummies(DATA.zone)
    full = spreg.OLS(Y.to_numpy(), np.c_[d[:, 1:], X], nonspat_diag=False)
    close(model.f_stat, spreg.diagnostics.f_stat(full, df=3))
    close(model.xtxi, full.xtxi[-3:, -3:])
    within = off(d) @ X.to_numpy()
    close([v for v, _ in model.vif], np.diag(np.linalg.inv(np.corrcoef(within.T))))
    close(model.mulColli, np.linalg.cond(within / np.linalg.norm(within, axis=0)))
    wider, rows = OLS_HigherOrder(Y, X, NEAR, 1, absorb=DATA.zone), N - d.shape[1]
    close(model.lm_wx[0], rows * (1 - wider.utu / model.utu))
    close(model.logll, -rows / 2 * (np.log(2 * np.pi * model.sig2ML) + 1))

    a, squares, z = off(d) ** 2, model.u[:, 0] ** 2, X.to_numpy() ** 2
    m = a.sum(axis=1)
    z, s2 = z - m @ z / m.sum(), squares.sum() / m.sum()
    cumulant = (squares @ squares - 3 * s2**2 * m @ m) / np.sum(a**2)
    for stat, kappa in ((model.breusch_pagan["bp"], 0), (model.koenker_bassett["kb"], cumulant)):
        covariance = z.T @ (2 * s2**2 * a + kappa * a @ a) @ z
        close(stat, squares @ z @ np.linalg.solve(covariance, squares @ z))


def test_pairs_have_no_test_of_normality():
    assert "cannot show skewness" in words(OLS_HigherOrder(Y, X, absorb=np.arange(N) // 2))


def test_several_sets_of_effects():
    assert FIT("y ~ x1 + x2 | zone + kind", DATA).koenker_bassett["df"] == 2
    model = FIT("y ~ x1 + x2 | zone + area", DATA, white_test=True)
    assert "absorbs one set" in words(model) and not hasattr(model, "jarque_bera")
    assert model.f_stat[1] < 0.01 and FIT("y ~ x1 + x2 | zone", DATA).jarque_bera["df"] == 2


@pytest.mark.parametrize(("options", "df"), [({"robust": "white"}, 196), ({"cluster": "wide"}, 39)])
def test_robust_fits_have_robust_tests(options, df):
    model = FIT("y ~ x1 + x2 + z", DATA, NEAR, **options, **ALL)
    f = model.wald_test("x1, x2, z").stat / 3
    close(model.f_stat[0], f)
    close(model.f_stat[1], stats.f.sf(f, 3, df))
    assert "Robust F-statistic" in model.summary
    assert ("to be independent" in model.summary) == ("cluster" in options)
    scores = off(model.x) @ (NEAR @ model.x[:, 1:]) * model.u
    if "cluster" in options:
        scores = dummies(DATA.wide).T @ scores * (40 / 39 * (N - 1) / N) ** 0.5
    total = (NEAR @ model.x[:, 1:]).T @ model.u[:, 0]
    close(model.lm_wx[0], total @ np.linalg.solve(scores.T @ scores, total))


def test_too_few_clusters_give_no_number():
    model = FIT("y ~ x1 + x2 + z", DATA, NEAR, cluster="kind", spat_diag=True)
    assert not hasattr(model, "f_stat") and not hasattr(model, "lm_wx")
    assert "too few clusters" in words(model) and "outnumber the clusters" in words(model)


def test_the_order_of_the_rows_does_not_matter():
    models = [FIT("y ~ x1 + x2 | zone", data) for data in (DATA, shuffled(DATA))]
    for name in ("jarque_bera", "koenker_bassett", "white"):
        assert getattr(models[0], name) == pytest.approx(getattr(models[1], name))


def test_after_2sls_the_diagnostics_are_those_of_spregs_tsls():
    model = OLS_HigherOrder(Y, X, NEAR, yend=DATA.e, q=DATA.z, **ALL)
    theirs = spreg.TSLS(Y, X, DATA[["e"]], DATA[["z"]])
    close(model.dwh, theirs.dwh)
    assert theirs.summary.split("REGRESSION DIAGNOSTICS")[1].split("=")[0] in model.summary
    for name in f"f_stat mulColli vif white jarque_bera xtxi {SPATIAL} {DURBIN}".split():
        with pytest.raises(AttributeError, match="for OLS"):
            getattr(model, name)
    assert words(model).count("It is for OLS") == 3 and "Moran test" in model.summary
    with pytest.raises(InputError, match="use moran_test"):
        model.morans_i()
    assert sh.moran_test(model).df == 1 and not hasattr(OLS_HigherOrder(Y, X), "dwh")


def test_durbin_wu_hausman_with_one_matrix_is_spregs():
    given = {"yend": DATA[["e"]], "q": DATA[["z"]], "w": as_w(NEAR), "w_lags": 2}
    model = sh.GM_Lag_HigherOrder(Y, X, **given)
    close(model.dwh, spreg.diagnostics.dwh(spreg.GM_Lag(Y, X, **given)))
    assert f"Durbin-Wu-Hausman test 2 {model.dwh[0]:.3f}" in words(model)
    quiet = pickle.loads(pickle.dumps(sh.GM_Lag_HigherOrder(Y, X, nonspat_diag=False, **given)))
    assert "Hausman" not in quiet.summary
    close(quiet.dwh, model.dwh)


@pytest.mark.parametrize("effects", ["", " | zone"])
@pytest.mark.parametrize("errors", ["classical", "white", "cluster", "hac"])
def test_durbin_wu_hausman_with_two_matrices(effects, errors):
    kernel = sh.weights.kernel(points(N), 0.1)
    options = {"white": {"robust": "white"}, "cluster": {"cluster": "wide"}}
    options["hac"] = {"robust": "hac", "gwk": kernel}
    model = LAG(f"y ~ x1 + x2{effects}", DATA, BOTH, **options.get(errors, {}))
    x = DATA[["x1", "x2"]].to_numpy()
    x = np.c_[dummies(DATA.zone) if effects else np.ones(N), x]
    lags, h = np.c_[NEAR @ Y, FAR @ Y], np.c_[x, NEAR @ x[:, -2:], FAR @ x[:, -2:]]
    z = np.c_[x, lags, lags - off(h) @ lags]
    weights, e, df = np.linalg.pinv(z)[-2:], off(z) @ Y, N - z.shape[1]
    together = dummies(DATA.wide) @ dummies(DATA.wide).T
    middle = {
        "classical": np.eye(N) * (e @ e) / df,
        "white": np.diag(e**2) * N / df,
        "cluster": np.outer(e, e) * together * 40 / 39 * (N - 1) / df,
        "hac": np.outer(e, e) * kernel.sparse.toarray() * (N / df if effects else 1),
    }[errors]
    b = weights @ Y
    f = b @ np.linalg.solve(weights @ middle @ weights.T, b) / 2
    close(model.dwh[0], f)
    close(model.dwh[1], stats.f.sf(f, 2, 39 if errors == "cluster" else df))


def test_an_imputed_y_has_no_durbin_wu_hausman_test():
    data = DATA.assign(y=Y.mask(Y.index < 4))
    model = LAG("y ~ x1 + x2", data, NEAR, missing="impute")
    assert np.isnan(model.dwh).all() and 'missing="drop"' in words(model)
    assert LAG("y ~ x1 + x2", data, NEAR, missing="drop").dwh[0] > 0


@pytest.mark.slow
def test_the_tests_keep_their_size_in_small_groups():
    rng, sizes = np.random.default_rng(0), np.tile([1, 2, 2, 3, 8], 150)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=(len(groups), 2)) + np.c_[sizes, 0 * sizes][groups] / 3
    found = []
    for _ in range(300):
        normal, flat = rng.normal(size=len(x)), rng.uniform(size=len(x))
        a, b = (OLS_HigherOrder(x.sum(axis=1) + e, x, absorb=groups) for e in (normal, flat))
        tests = a.jarque_bera, a.breusch_pagan, b.koenker_bassett, b.white
        found.append([test["pvalue"] for test in tests])
    assert (np.abs(np.mean(np.array(found) < 0.1, axis=0) - 0.1) < 0.06).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"robust": "white"}, {"cluster": np.arange(800) // 4}])
def test_robust_durbin_tests_keep_their_size(options):
    w, rng, found = neighbours(800, 2), np.random.default_rng(0), []
    x, groups = rng.normal(size=(800, 2)), np.arange(800) // 20
    for _ in range(150):
        y = x.sum(axis=1) + rng.normal(size=800) * (0.3 + np.abs(w[0] @ x[:, 0]))
        model = OLS_HigherOrder(y, x, w, absorb=groups, **options)
        found.append([getattr(model, name)[1] for name in DURBIN.split()])
    assert (np.abs(np.mean(np.array(found) < 0.1, axis=0) - 0.1) < 0.08).all()


@pytest.mark.slow
def test_memory_grows_with_the_rows_alone():
    d = simulate.sarar(neighbours(40_000, 2), lam=[0.3, 0.1])
    assert OLS_HigherOrder(Y, X, NEAR, **ALL).summary
    assert peak_of(lambda: OLS_HigherOrder(d.y, d.x, d.w, **ALL).summary) < 40_000 * 4000
