"""Every layout of a panel gives the same fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, bands, close, labelled, names, same_model
from libpysal.graph import Graph

from spreg_higher import (
    GM_Panel_HigherOrder,
    GM_Panel_Pooled,
    InputError,
    SpregHigherWarning,
    simulate,
    weights,
)

N, T = 60, 3
(W,), IDS, X = bands(N, [5]), names(N), ["x1", "x2"]
GRAPH = labelled(W, IDS)
D = simulate.panel(W, T, 0.4)
LONG = D.x.assign(y=D.y, unit=np.tile(IDS, T), year=np.repeat([1990, 2000, 2010], N))
BASE = GM_Panel_HigherOrder(D.y, D.x, W)


def fit(frame, w=GRAPH, **options):
    return GM_Panel_HigherOrder(frame.y, frame[X], w, unit=frame.unit, time=frame.year, **options)


@pytest.mark.parametrize(
    "period",
    [
        lambda y: y,
        lambda y: "y" + y.astype(str),
        lambda y: pd.to_datetime(y.astype(str), format="%Y"),
        pd.Categorical,
    ],
)
def test_any_row_order_and_any_kind_of_period(period):
    frame = LONG.assign(year=period(LONG.year)).sample(frac=1, random_state=0)
    model = fit(frame)
    same_model(model, BASE)
    close(model.u, BASE.u[frame.index], 1e-4)
    assert model.t == T and model.n_units == N and model.predict().index.equals(frame.index)


def test_an_index_that_says_too_little_warns():
    frame = LONG.set_index("unit")
    same_model(GM_Panel_HigherOrder(frame.y, frame[X], GRAPH), BASE)
    frame = frame.sort_values(["unit", "year"])
    with pytest.warns(SpregHigherWarning, match="taken to be in time order"):
        same_model(GM_Panel_HigherOrder(frame.y, frame[X], GRAPH), BASE)
    frame = LONG.sample(frac=1, random_state=0)
    with pytest.warns(SpregHigherWarning) as caught:
        GM_Panel_HigherOrder(frame.y, frame[X], W)
    assert "index looks shuffled" in str(caught[0].message)


def test_new_data_are_matched_by_unit_and_time():
    model = GM_Panel_HigherOrder.from_formula("y ~ x1 + x2", LONG, GRAPH, unit="unit", time="year")
    other = LONG.sort_values("x1", ignore_index=True)
    for fitted in (model, fit(LONG)):
        for data in (other, other.set_index(["year", "unit"])):
            close(fitted.predict(data), fitted.predict()[LONG.x1.argsort()])
            assert fitted.predict(data).index.equals(data.index)
    with pytest.raises(InputError, match="each fitted"):
        model.predict(other.assign(year=other.year + 1))


def test_wide_columns_from_a_pivot_are_named_and_checked():
    wide = LONG.pivot(index="unit", columns="year")
    model = GM_Panel_HigherOrder(wide.y, wide[X], GRAPH, time_effects=True)
    assert model.name_z[1:3] == X and list(model.period_effects.index) == [1990, 2000, 2010]
    for x in (wide.x1.iloc[:, ::-1], wide[X].swaplevel(axis=1).sort_index(axis=1)):
        with pytest.raises(InputError, match="out of order"):
            GM_Panel_HigherOrder(wide.y, x, GRAPH)


@pytest.mark.filterwarnings("ignore:The residuals are serially")  # pooled, despite unit effects
@pytest.mark.parametrize("levels", [["unit", "year"], ["year", "unit"]])
def test_an_index_may_carry_the_layout(levels):
    frame = LONG.sort_values(["unit", "year"]).set_index(levels)
    same_model(GM_Panel_HigherOrder(frame.y, frame[X], GRAPH), BASE)
    same_model(GM_Panel_Pooled(frame.y, frame[X], GRAPH), GM_Panel_Pooled(D.y, D.x, W))


def test_wide_form():
    wide = LONG.pivot(index="unit", columns="year")
    wide.columns = [f"{'inc' if n == 'x1' else 'age' if n == 'x2' else n}_{t}" for n, t in wide]
    y, x = wide.filter(like="y_"), wide.drop(columns=wide.filter(like="y_"))
    model = GM_Panel_HigherOrder(y, x, GRAPH)
    same_model(model, BASE)
    assert model.name_z[:3] == ["CONSTANT", "inc", "age"] and model.name_y == "y"
    close(model.y, y.to_numpy().T.ravel())
    close(model.predict(x[::-1]), model.predict())
    arrays = [part.loc[IDS].to_numpy() for part in (y, x)]
    assert GM_Panel_HigherOrder(*arrays, W, name_x=["a", "b"]).name_z[1:3] == ["a", "b"]
    with pytest.raises(InputError, match="period by period"):
        GM_Panel_HigherOrder(y, x.iloc[:, [0, 3, 1, 4, 2, 5]], GRAPH)
    with pytest.raises(InputError, match="needs 3 columns a variable"):
        GM_Panel_HigherOrder(y, x.iloc[:, 1:], GRAPH)


def test_weights_without_the_units_ids():
    for frame in (LONG, LONG.iloc[np.arange(N * T).reshape(T, N).T.ravel()]):
        same_model(fit(frame, W), BASE)  # every period lists the units in the weights' order
    shuffled = LONG.sample(frac=1, random_state=0)
    with pytest.raises(InputError, match="cannot be matched by id"):
        fit(shuffled, W)
    same_model(fit(shuffled.assign(unit=shuffled.index % N), W), BASE)
    backwards = LONG.assign(unit=LONG.index % N)[::-1]
    with pytest.warns(SpregHigherWarning, match="matched by label"):
        same_model(fit(backwards, Graph.from_sparse(W)), BASE)


@allow_doubts
def test_unlabelled_rows_sorted_by_unit_are_suspected():
    level = np.tile(np.random.default_rng(0).normal(0, 5, N), T)
    frame = LONG.assign(x1=LONG.x1 + level, y=LONG.y + level)
    assert not GM_Panel_HigherOrder(frame.y, frame[X], W).warning
    frame = frame.sort_values(["unit", "year"])
    assert "look sorted unit after unit" in GM_Panel_HigherOrder(frame.y, frame[X], W).warning


def test_bad_panels_list_their_cells():
    with pytest.raises(InputError, match=rf"unbalanced.*\({IDS[2]}, 2000\)"):
        fit(LONG.drop(N + 2))
    with pytest.raises(InputError, match=rf"Repeated.*\({IDS[2]}, 2000\)"):
        fit(pd.concat([LONG, LONG.loc[[N + 2]]]))
    with pytest.raises(InputError, match=f"only in the weights: {IDS[2]}"):
        fit(LONG[LONG.unit != IDS[2]])
    with pytest.raises(InputError, match="not a multiple"):
        GM_Panel_HigherOrder(D.y[1:], D.x[1:], W)
    with pytest.raises(InputError, match="both unit and time"):
        GM_Panel_HigherOrder(D.y, D.x, W, unit=LONG.unit)
    with pytest.raises(InputError, match="at least two periods"):
        fit(LONG[:N])


def test_drop_removes_whole_units():
    frame = LONG.drop(N + 2).assign(y=LONG.y.mask(LONG.index == 7))
    with pytest.warns(SpregHigherWarning, match=f"dropped: {IDS[2]}, {IDS[7]}"):
        model = fit(frame, missing="drop")
    keep, rest = np.delete(np.arange(N), [2, 7]), LONG[~LONG.unit.isin(IDS[[2, 7]])]
    same_model(model, fit(rest, weights.normalize(W[keep][:, keep])))
    assert model.index.equals(rest.index)
    close(model.predict(frame[X]), model.predict())
