"""The dynamic panel against a dense version, and its impacts and forecasts against formulas."""

from functools import cache

import dense
import dense_dynamic
import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, bands, close, labelled, names, same_fit, same_model
from maps import lopsided, neighbours, uneven

from spreg_higher import (
    EstimationError,
    GM_Panel_Dynamic,
    InputError,
    SpregHigherWarning,
    simulate,
    weights,
)
from spreg_higher.operators import traces

N, T = 42, 7
W = [*neighbours(N), uneven(N, 2, seed=1)[1]]
CHANGING = [{t: neighbours(N, seed=t // 3)[0] for t in range(T)}, dict.fromkeys(range(T), W[1])]
CLUSTERS = np.arange(N) % 32


def table(d, n, periods):
    """A draw as a long frame, sorted by unit."""
    cells = {"unit": np.tile(np.arange(n), periods), "time": np.arange(periods).repeat(n)}
    return d.x.assign(y=d.y, **cells).sort_values(["unit", "time"], ignore_index=True)


def fit(data, w=W, formula="y ~ x1 + x2", **options):
    return GM_Panel_Dynamic.from_formula(
        formula, data, w, unit="unit", time="time", align="ids", **options
    )


@cache
def case(parts):
    """Return a fit, its data, its matrices in each period, and its options."""
    noise = {"sigma2_v": np.linspace(0.1, 0.4, N), "errors": "skewed"}
    w = lopsided(N, 2) if "lopsided" in parts else W
    data = table(simulate.dynamic(w, T, 0.4, rho=[0.2, 0.1], eta=[-0.1, 0.1], **noise), N, T)
    rng, formula = np.random.default_rng(1), "y ~ x1 + x2"
    if "yend" in parts:
        q = rng.normal(size=len(data))
        data, formula = data.assign(q=q, police=2 * q + 0.3 * data.y), formula + " + [police ~ q]"
    if "unbalanced" in parts:
        data = data[rng.uniform(size=len(data)) > 0.1]
    options = {
        "time_lags": 1 + ("two" in parts),
        "space_time": "own" not in parts,
        "time_effects": "effects" in parts,
        "slx_lags": int("slx" in parts),
    }
    shuffled = data.sample(frac=1, random_state=0)
    model = fit(
        shuffled,
        [weights.by_period(CHANGING[0]), W[1]] if "changing" in parts else w,
        formula,
        w_lags=1,
        unbalanced="unbalanced" in parts,
        cluster=CLUSTERS[shuffled.unit] if "cluster" in parts else None,
        **options,
    )
    by_period = CHANGING if "changing" in parts else [dict.fromkeys(range(T), m) for m in w]
    return model, data, [dense.arrays(own.values()) for own in by_period], options


EVERYTHING = "unbalanced effects two slx yend changing"
CASES = ["", "unbalanced", "effects", "two", "own", "slx", "yend", "changing", EVERYTHING]


@allow_doubts
@pytest.mark.parametrize(
    "parts", [*CASES, "cluster", "cluster unbalanced effects", "lopsided", "lopsided effects"]
)
def test_it_equals_the_dense_version(parts):
    model, data, by_period, options = case(parts)
    w = [dense_dynamic.on_rows(data, own) for own in by_period]
    other = dense_dynamic.Dynamic(data, w, **options)
    estimates, covariance, j, serial = other.fit(CLUSTERS if "cluster" in parts else None)
    same_fit(model, estimates, covariance)
    close([model.j_test.stat, model.j_test.df, model.ar2_test.stat], [*j, serial], 1e-4)
    close(pd.Series(model.u[:, 0], model.index)[other.rows.index], other.shocks(estimates), 1e-4)


def system(model, p, w):
    """Return S, and the matrix of each earlier y, at the parameters ``p``."""
    p, eye = pd.Series(p, model.name_z), np.eye(len(w[0]))
    rho, eta = ([p.get(f"W{r}_{name}", 0) for r in (1, 2)] for name in ("y", "L1_y"))
    past = [phi * eye for phi in p.filter(regex="^L")]
    past[0] = past[0] + dense.total(w, eta, len(eye))
    return eye - dense.total(w, rho, len(eye)), past


def dense_impacts(model, p, w, horizon):
    (s, past), named, n = system(model, p, w), pd.Series(p, model.name_z), len(w[0])
    rise = named["x1"] * np.eye(n) + dense.total(w, named.filter(regex="^W._x1"), n)
    if horizon == "long":
        path = [np.linalg.solve(s - sum(past), rise)]
    else:
        path, inverse = [0 * s] * len(past), dense.inv(s)
        for _ in range(horizon + 1):
            path.insert(0, inverse @ (rise + sum(a @ y for a, y in zip(past, path))))
    direct, total = np.trace(path[0]) / n, path[0].sum() / n
    return np.array([direct, total - direct, total])


def matrices(parts):
    """The weights on which impacts are averaged: those of every period, if they differ."""
    _, data, by_period, _ = case(parts)
    if "changing" in parts or "unbalanced" in parts:
        return [dense_dynamic.on_rows(data, own) for own in by_period]
    return dense.arrays(W)


@allow_doubts
@pytest.mark.parametrize("horizon", [0, 2, "long"])
@pytest.mark.parametrize("parts", ["", "own", "two slx", "unbalanced changing"])
def test_impacts_and_their_errors_equal_the_dense_formulas(parts, horizon):
    model, w = case(parts)[0], matrices(parts)
    p, row = model.params.to_numpy(), model.impacts(horizon=horizon).loc["x1"]
    gradient = dense.slopes(lambda p: dense_impacts(model, p, w, horizon), p)
    close(row[["direct", "indirect", "total"]], dense_impacts(model, p, w, horizon))
    errors = np.sqrt(np.diag(gradient @ model.vm @ gradient.T))
    close(row[["direct_se", "indirect_se", "total_se"]], errors, 1e-4)


@allow_doubts
def test_the_horizons_run_from_the_short_run_to_the_long():
    model = case("two slx")[0]
    close(model.impacts(horizon=0), model.impacts())
    close(model.impacts(horizon=80), model.impacts(horizon="long"), 1e-4)


@pytest.mark.parametrize("horizon", [3, "long"])
def test_probed_impacts_agree_with_the_exact_ones(horizon, monkeypatch):
    w = bands(320, [5, 9])
    d = simulate.dynamic(w, 6, 0.5, rho=[0.3, 0.1], eta=[-0.1, -0.05])
    monkeypatch.setattr(traces, "EXACT_UP_TO", 100)
    model, w = GM_Panel_Dynamic(d.y, d.x, w), dense.arrays(w)
    p, row = model.params.to_numpy(), model.impacts(horizon=horizon).loc["x1"]
    gradient = dense.slopes(lambda p: dense_impacts(model, p, w, horizon), p)
    errors = np.sqrt(np.diag(gradient @ model.vm @ gradient.T))
    gaps = row[["direct", "indirect", "total"]] - dense_impacts(model, p, w, horizon)
    assert np.abs(gaps / errors).max() < 0.05
    close(row[["direct_se", "indirect_se", "total_se"]], errors, 0.01)


@allow_doubts
@pytest.mark.parametrize("parts", ["", "two", "own", "unbalanced changing", EVERYTHING])
def test_the_largest_root_is_that_of_the_companion_matrix(parts):
    model = case(parts)[0]
    s, past = system(model, model.params, matrices(parts))
    companion = np.eye(len(s) * len(past), k=-len(s))
    companion[: len(s)] = np.linalg.solve(s, np.hstack(past))
    close(model.largest_root, np.abs(np.linalg.eigvals(companion)).max(), 1e-3)


def future(data, periods=3):
    """New regressors for the units of the last period, in no order."""
    last, rng = data[data.time == data.time.max()].drop(columns="y"), np.random.default_rng(2)
    new = pd.concat([last.assign(time=last.time + t + 1) for t in range(periods)])
    new[["x1", "x2"]] = rng.normal(size=(len(new), 2))
    return new.set_axis(1000 + np.arange(len(new))).sample(frac=1, random_state=0)


@allow_doubts
@pytest.mark.parametrize("parts", [*CASES[:-1], "unbalanced effects slx yend changing"])
def test_forecasts_equal_the_dense_recursion(parts):
    model, data, by_period, options = case(parts)
    rows = dense_dynamic.Dynamic(
        data, [dense_dynamic.on_rows(data, own) for own in by_period], **options
    )
    dummies = np.hstack((rows.units, rows.common))
    effects = np.linalg.lstsq(dummies, rows.y - rows.z @ model.params)[0]
    last, new = data[data.time == T - 1], future(data)
    own = pd.Series(effects[: len(rows.sizes)], rows.rows.unit.unique())[last.unit] + effects[-1]
    w = [dense_dynamic.on_rows(last, own) for own in by_period]
    (s, past), forecast = system(model, model.params, w), model.predict(new)
    path = [data.y[data.time == T - 1 - j].to_numpy() for j in range(len(past))]
    for _, period in new.sort_values("unit").groupby("time"):
        x = dense.instruments(period[["x1", "x2"]].to_numpy(), w, options["slx_lags"])
        x = np.hstack((x, period.filter(["police"])))
        known = x @ model.params[: x.shape[1]] + own + sum(a @ y for a, y in zip(past, path))
        path.insert(0, np.linalg.solve(s, known))
        close(forecast[period.index], path[0])
    assert forecast.index.equals(new.index)


MAP = bands(300, [5])[0]
DRAW = simulate.dynamic(MAP, 8, 0.4, rho=0.3, eta=-0.1)
DATA = table(DRAW, 300, 8)


def test_a_forecast_is_the_same_in_every_layout():
    new, ids = future(DATA, 2).sort_values(["time", "unit"]), names(300)
    expected, x = fit(DATA, MAP).predict(new).to_numpy(), new[["x1", "x2"]]
    stacked = GM_Panel_Dynamic(DRAW.y, DRAW.x, MAP)
    close(stacked.predict(x.to_numpy()), expected)
    close(stacked.predict(x.set_index([new.unit, new.time])), expected)

    order = np.random.default_rng(0).permutation(300)
    wide = DATA.pivot(index="unit", columns="time").set_axis(ids).iloc[order]
    wide.columns = [f"{name}_{t}" for name, t in wide.columns]
    y, columns = wide.filter(like="y"), wide.filter(like="x")
    model = GM_Panel_Dynamic(y, columns, labelled(MAP, ids), name_x=["x1", "x2"])
    close(model.predict(x.set_axis(np.tile(ids, 2))), expected)
    close(model.predict(x.to_numpy()[order]), expected[order])
    close(model.predict(columns), model.predict())  # the fitted periods, not the next


def test_a_forecast_refuses_rows_that_it_cannot_place():
    model, new = fit(DATA, MAP), future(DATA, 2).sort_values(["time", "unit"])
    for rows, message in (
        (new[new.time == 9], "right after 7, without a gap"),
        (pd.concat([DATA, new]), "only the periods right after 7"),
        (new.iloc[1:], "a row in every period for each of the 300 units"),
        (new[["x1", "x2"]], "named by 'unit'.*align="),
    ):
        with pytest.raises(InputError, match=message):
            model.predict(rows)
    close(model.predict(new[["x1", "x2"]], align="position"), model.predict(new))
    with pytest.raises(InputError, match="period after period"):
        GM_Panel_Dynamic(DRAW.y, DRAW.x, MAP).predict(DRAW.x[:600].sample(frac=1, random_state=0))


def test_a_forecast_says_which_units_have_too_short_a_past():
    model = fit(DATA[(DATA.unit != 5) | (DATA.time == 7)], MAP, unbalanced=True)
    with pytest.warns(SpregHigherWarning, match="Units 5 have too short a past"):
        assert model.predict(future(DATA)).notna().all()


@allow_doubts
def test_a_formula_s_lags_reach_from_the_fitted_periods_into_a_forecast():
    new = future(DATA, 2)
    whole = pd.concat([DATA, new]).sort_values(["unit", "time"]).reset_index(drop=True)
    whole["before"] = whole.groupby("unit").x1.shift()
    ahead = whole[whole.time > 7]
    plain = fit(whole[whole.time.between(1, 7)], MAP, "y ~ x1 + before")
    model = fit(DATA, MAP, "y ~ x1 + lag(x1)", missing="drop")
    close(model.predict(ahead.drop(columns="before")), plain.predict(ahead))
    with pytest.warns(SpregHigherWarning, match=r"lag\(x1\) as a variable of its own"):
        rows = model.impacts(horizon="long").total
    close(rows.sum(), model.params[:2].sum() / (1 - model.params[2:].sum()))


@allow_doubts
def test_a_root_near_one_warns_and_has_no_long_run():
    trend = DATA.assign(y=DATA.y + 0.5 * DATA.time**2)
    with pytest.warns(SpregHigherWarning, match="largest root is 1.*time_effects=True"):
        model = fit(trend, MAP)
    with pytest.raises(EstimationError, match='no long run. Use horizon="short" or a number'):
        model.impacts(horizon="long")
    assert np.isfinite([model.impacts(horizon=h) for h in ("short", 2)]).all()
    same_model(fit(trend, MAP, time_effects=True), fit(DATA, MAP, time_effects=True))


@allow_doubts
def test_the_tests_see_serial_correlation_and_an_omitted_term():
    clean = fit(DATA, MAP)
    assert min(clean.ar2_test.pvalue, clean.j_test.pvalue) > 0.01
    rng, y, ys = np.random.default_rng(0), np.zeros(300), []
    x, shocks = rng.normal(size=(30, 300)), rng.normal(size=(30, 300))
    for t in range(2, 30):
        ys.append(y := 0.4 * y + x[t] + shocks[t] + 0.8 * shocks[t - 2])
    serial = GM_Panel_Dynamic(np.ravel(ys[-8:]), x[-8:].ravel(), MAP)
    assert serial.ar2_test.pvalue < 1e-4 and "AR(2) in differences" in serial.summary
    lagged = (DRAW.x.x1.to_numpy().reshape(8, 300) @ MAP.T).ravel()
    assert GM_Panel_Dynamic(DRAW.y + 2 * lagged, DRAW.x, MAP).j_test.pvalue < 1e-4


def test_a_missing_period_is_reported_and_never_bridged():
    data = DATA[DATA.time != 3]
    with pytest.warns(SpregHigherWarning, match="unevenly spaced.*No lag bridges 2 to 4"):
        model = fit(data, MAP)
    assert model.index.equals(data.index[~data.time.isin([0, 4])])
    close(model.z[:, 2], DATA.y.shift()[model.index])
    assert fit(data.assign(time=data.time.rank(method="dense")), MAP).n == 6 * 300


def test_uneven_steps_are_reported():
    years = np.array([1970, 1972, 1975, 1980, 1984, 1990, 1997, 2000])
    with pytest.warns(SpregHigherWarning, match="unevenly spaced.*Each counts as one step"):
        same_model(fit(DATA.assign(time=years[DATA.time]), MAP), fit(DATA, MAP))


@allow_doubts
@pytest.mark.parametrize("time_lags", [1, 2])
def test_too_few_periods_is_an_error(time_lags):
    with pytest.raises(InputError, match=f"too few periods.*need {time_lags + 2} consecutive"):
        fit(DATA[DATA.time <= time_lags], MAP, time_lags=time_lags)
    assert fit(DATA[DATA.time <= time_lags + 1], MAP, time_lags=time_lags).ar2_test is None


@allow_doubts
def test_three_periods_without_regressors_cannot_have_space_time_lags():
    y = DRAW.y[:900]
    with pytest.raises(EstimationError, match="too few periods.*space_time=False"):
        GM_Panel_Dynamic(y, None, MAP)
    assert GM_Panel_Dynamic(y, None, MAP, space_time=False).name_z == ["L1_y", "W_y"]


@allow_doubts
def test_no_result_depends_on_units_or_origins():
    base = GM_Panel_Dynamic(DRAW.y, DRAW.x, MAP)
    other = GM_Panel_Dynamic(1e6 * DRAW.y + 1e8, DRAW.x / 1e3 + 5, 100 * MAP)
    factors = np.array([1e9, 1e9, 1, 0.01, 0.01])
    same_fit(other, base.params * factors, base.vm * np.outer(factors, factors))
