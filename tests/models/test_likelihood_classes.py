"""The three likelihood classes as a user meets them."""

import pickle
import re

import geopandas
import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, close, labelled, names, points, same_model
from maps import neighbours
from matplotlib.figure import Figure
from scipy import sparse

import spreg_higher as sh
from spreg_higher import InputError, SpregHigherWarning, simulate, weights

N = 150
W = neighbours(N, 2)
D = simulate.sarar(W, [0.3, 0.2], [0.3, 0.1], beta=[1, 2, 2], seed=0)
Y, X = D.y, D.x
DATA = X.assign(y=Y, area=np.arange(N) % 10, kind=np.array(list("abc"))[np.arange(N) // 50])
TWINS = {
    sh.ML_Lag_HigherOrder: sh.GM_Lag_HigherOrder,
    sh.ML_Error_HigherOrder: sh.GM_Error_HigherOrder,
    sh.ML_Combo_HigherOrder: sh.GM_Combo_HigherOrder,
}


@pytest.fixture(params=TWINS, ids=lambda owner: owner.__name__)
def owner(request):
    return request.param


def filters(model, w=W):
    """Return I - sum rho W and I - sum lambda W as dense arrays."""
    rho = model.params.filter(regex=r"^W\d?_y$")
    eye = np.eye(w[0].shape[0])
    return [eye - sum(c * m.toarray() for c, m in zip(own, w)) for own in (rho, model.lam)]


def trend(model, x):
    return model.params["CONSTANT"] + x.to_numpy() @ model.params[x.columns].to_numpy()


@pytest.mark.filterwarnings("ignore:rho and lambda can hardly")
def test_a_formula_gives_the_fit_of_its_columns(owner):
    model = owner.from_formula("y ~ x1 + I(x2**2) + C(kind)", DATA, W)
    dummies = pd.get_dummies(DATA.kind, drop_first=True, dtype=float)
    same_model(model, owner(Y, X.assign(x2=X.x2**2).join(dummies), W))
    close(model.predict(DATA), model.predict())


@allow_doubts
def test_its_names_are_those_of_its_twin(owner):
    for options in ({"w": W[0]}, {"w": W, "slx_lags": 1}, {"w": dict(zip("ab", W)), "w_slx": W[1]}):
        assert owner(Y, X, **options).name_z == TWINS[owner](Y, X, **options).name_z


@allow_doubts
def test_lags_of_x_are_regressors_like_any_other(owner):
    def by_hand(*columns):
        return owner(Y, np.column_stack((X, *columns)), W[0])

    same_model(owner(Y, X, W[0], slx_lags=2), by_hand(W[0] @ X, W[0] @ (W[0] @ X)))
    same_model(owner(Y, X, W[0], slx_lags=1, slx_vars=["x2"]), by_hand(W[0] @ X.x2))
    same_model(owner(Y, X, W[0], w_slx=W), by_hand(W[0] @ X, W[1] @ X))


@pytest.mark.parametrize("robust", [None, "white"])
def test_absorbed_effects_take_up_any_levels(owner, robust):
    model = owner(Y, X, W, absorb=DATA.area, robust=robust)
    same_model(owner.from_formula("y ~ x1 + x2 | area", DATA, W, robust=robust), model)
    assert "CONSTANT" not in model.name_z and len(model.fixed_effects()["area"]) == 10
    shifted = owner(Y, X.assign(x1=X.x1 + DATA.area**2), W, absorb=DATA.area, robust=robust)
    same_model(shifted, model)
    close(shifted.logll, model.logll)
    levels = model.fixed_effects()["area"][DATA.area].to_numpy()
    close(model.predict(kind="trend"), X @ model.params[X.columns] + levels)


@allow_doubts
def test_impacts_are_those_of_the_dense_multiplier(owner):
    model = owner(Y, X, W, slx_lags=1)
    b = model.params
    own = b["x1"] * np.eye(N) + (b["W1_x1"] * W[0] + b["W2_x1"] * W[1]).toarray()
    effects, found = np.linalg.solve(filters(model)[0], own), model.impacts().loc["x1"]
    close([found.direct, found.total], [np.trace(effects) / N, effects.sum() / N])
    assert found.total_se > 0
    close(model.unit_impacts("x1").direct, np.diag(effects))
    close(model.spillover("x1", [4]), effects[:, 4])


def test_every_kind_of_prediction(owner):
    model = owner(Y, X, W)
    spatial, errors = filters(model)
    mean = np.linalg.solve(spatial, trend(model, X))
    precision = (errors @ spatial).T @ (errors @ spatial)
    close(model.predict(kind="trend"), trend(model, X))
    close(model.predict(), mean)
    close(model.predict(kind="blup"), Y - precision @ (Y - mean) / np.diag(precision))
    changed = X.assign(x1=X.x1 * 2)
    close(model.predict(changed), np.linalg.solve(spatial, trend(model, changed)))
    close(model.u, spatial @ Y - trend(model, X))
    close(model.e_filtered, errors @ model.u)


@allow_doubts
def test_new_units_are_predicted(owner):
    old = N - 5
    model = owner(Y[:old], X[:old], [weights.normalize(w[:old, :old]) for w in W])
    spatial, errors = filters(model)
    mean = np.linalg.solve(spatial, trend(model, X))
    precision = (errors @ spatial).T @ (errors @ spatial)
    news = np.linalg.solve(precision[old:, old:], precision[old:, :old] @ (Y - mean)[:old])
    close(model.predict(X[old:], w=W), mean[old:])
    close(model.predict(X[old:], "blup", w=W), mean[old:] - news)


@pytest.mark.parametrize("kind", ["coefficients", "decay", "residuals", "impacts"])
def test_plots_are_drawn(owner, kind):
    shapes = geopandas.GeoSeries(geopandas.points_from_xy(*points(N).T))
    given = {"residuals": {"geometry": shapes}, "impacts": {"geometry": shapes, "variable": "x1"}}
    ax = owner(Y, X, W).plot(kind, ax=Figure().add_subplot(), **given.get(kind, {}))
    assert ax.has_data()


@allow_doubts
def test_tables_and_summaries_show_the_criteria(owner):
    model, ols, twin = owner(Y, X, W), sh.OLS_HigherOrder(Y, X), TWINS[owner](Y, X, w=W)
    close(model.aic, 2 * len(model.betas) - 2 * model.logll)
    close(model.schwarz, np.log(N) * len(model.betas) - 2 * model.logll)
    text = str(sh.etable([ols, twin, model], "text", stats=["logll", "aic", "schwarz"]))
    for label, name in (("Log-likelihood", "logll"), ("AIC", "aic"), ("Schwarz", "schwarz")):
        line = next(line for line in text.splitlines() if line.startswith(label))
        shown = [f"{getattr(fit, name):.3f}" for fit in (ols, model)]
        assert re.findall(r"-?\d+\.\d+", line) == shown
    assert f"{model.logll:.4f}" in model.summary and model._repr_html_()


@allow_doubts
@pytest.mark.parametrize("options", [{}, {"robust": "white", "method": "LU", "absorb": "area"}])
def test_a_pickle_gives_the_same_answers(owner, options):
    model = owner.from_formula("y ~ x1 + x2", DATA, W, slx_lags=1, spat_diag=True, **options)
    again = pickle.loads(pickle.dumps(model))
    assert (again.summary, again.logll, again.method) == (model.summary, model.logll, model.method)
    close(again.predict(DATA, "blup"), model.predict(DATA, "blup"))
    smaller = owner.from_formula("y ~ x1 + x2", DATA, W, **options)
    assert sh.lr_test(pickle.loads(pickle.dumps(smaller)), again) == sh.lr_test(smaller, model)


def test_every_member_can_be_listed_and_read(owner):
    model = owner(Y, X, W)
    for name in dir(model):
        getattr(model, name)


@allow_doubts
def test_moran_test_finds_a_matrix_that_was_left_out(owner):
    w = neighbours(400, 2)
    d = simulate.sarar(w[0], lam=0.6, w_error=w[1], beta=[1, 2, 2], seed=0)
    assert sh.moran_test(owner(d.y, d.x, w[0]), w[1]).pvalue < 0.001
    d = simulate.sarar(w[0], beta=[1, 2, 2], seed=0)
    test = sh.moran_test(owner(d.y, d.x, w[0]), w[1])
    assert test.df == 1 and test.pvalue > 0.001


def test_dropping_a_row_is_fitting_without_it(owner):
    kept = np.flatnonzero(X.index != 9)
    with pytest.warns(SpregHigherWarning, match="1 of 150 units"):
        model = owner(Y.mask(Y.index == 9), X, W, missing="drop")
    w = [weights.normalize(own[kept][:, kept]) for own in W]
    expected = owner(Y.to_numpy()[kept], X.to_numpy()[kept], w)
    same_model(model, expected)
    close(model.logll, expected.logll)
    assert model.index.tolist() == kept.tolist()


def test_rows_meet_the_weights_by_their_ids(owner):
    ids, expected = names(N), owner(Y, X, W)
    w, data = [labelled(own, ids) for own in W], DATA.assign(id=ids).sample(frac=1, random_state=0)
    for model in (
        owner.from_formula("y ~ x1 + x2", data, w, ids="id"),
        owner.from_formula("y ~ x1 + x2", data.set_index("id"), w),
    ):
        same_model(model, expected)
        close(model.u, expected.u[data.index])


MISTAKES = {
    "missing y": {"y": Y.mask(Y.index == 3)},
    "infinite x": {"x": X.assign(x1=X.x1.mask(X.index == 3, np.inf))},
    "text": {"x": DATA[["x1", "kind"]]},
    "constant y": {"y": Y * 0},
    "two columns of y": {"y": X},
    "short x": {"x": X[:-1]},
    "collinear": {"x": X.assign(x3=X.x1 - X.x2)},
    "y among x": {"x": X.assign(x3=Y)},
    "too many regressors": {"x": np.random.default_rng(0).normal(size=(N, N))},
    "no weights": {"w": None},
    "an empty list": {"w": []},
    "a path": {"w": "queen.gal"},
    "another size": {"w": neighbours(N - 1)},
    "one matrix twice": {"w": [W[0], 2 * W[0]]},
    "a diagonal": {"w": W[0] + sparse.eye_array(N)},
    "an empty matrix": {"w": W[0] * 0},
    "slx_lags": {"slx_lags": -1},
    "slx_vars": {"slx_lags": 1, "slx_vars": ["x9"]},
    "short absorb": {"absorb": DATA.area[:-1]},
    "absorb every row": {"absorb": np.arange(N)},
    "repeated ids": {"ids": np.zeros(N)},
    "missing": {"missing": "skip"},
    "a misspelt keyword": {"slx_lag": 1},
    "name_x": {"name_x": ["a"]},
}


@allow_doubts
@pytest.mark.parametrize("mistake", MISTAKES)
def test_bad_input_gets_the_error_of_the_twin(owner, mistake):
    found = []
    for own in (owner, TWINS[owner]):
        with pytest.raises(sh.SpregHigherError) as caught:
            own(**{"y": Y, "x": X, "w": W} | MISTAKES[mistake])
        found.append((caught.type, str(caught.value)))
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"yend": X.x1, "q": X.x2}, "does not take yend.*GM_Lag_HigherOrder"),
        ({"w_lags": 2}, "does not take w_lags"),
        ({"cluster": DATA.area}, "does not take cluster.*GM_Lag_HigherOrder"),
        ({"robust": "hac"}, "does not take robust='hac'.*GM_Lag_HigherOrder"),
        ({"missing": "impute"}, "It is in GM_Lag_HigherOrder"),
        ({"method": "mc"}, "method must be"),
        ({"epsilon": 0}, "epsilon must be"),
    ],
)
def test_what_it_lacks_is_refused(owner, options, words):
    with pytest.raises(InputError, match=words):
        owner(Y, X, W, **options)


@allow_doubts
def test_an_instrumented_formula_is_refused(owner):
    with pytest.raises(InputError, match="takes no yend.*GM"):
        owner.from_formula("y ~ [x1 ~ x2]", DATA, W)


@pytest.mark.parametrize("kind", ["Lag", "Combo"])
def test_the_warning_of_weak_instruments_leads_to_a_fit_that_works(kind):
    w = neighbours(600, 2)
    error = {"w_error": w[1]} if kind == "Combo" else {}
    d = simulate.sarar(w[0], 0.5, 0.3 if error else None, beta=[1, 0.1, 0.1], seed=0, **error)
    with pytest.warns(SpregHigherWarning) as caught:
        weak = getattr(sh, f"GM_{kind}_HigherOrder")(d.y, d.x, w=w[0], **error)
    named = re.search(r"are weak.*fit (ML_\w+)", " ".join(str(own.message) for own in caught))[1]
    assert named == f"ML_{kind}_HigherOrder"
    model = getattr(sh, named)(d.y, d.x, w=w[0], **error)
    place = model.name_z.index("W_y")
    assert not model.warning and model.std_err[place] < weak.std_err[place] / 2
    assert abs(model.params["W_y"] - 0.5) < 3 * model.std_err[place]
