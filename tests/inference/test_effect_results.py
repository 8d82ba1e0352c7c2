"""What is asked of a model with effects, gaps or robust errors, after it is fitted."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense_effects import off
from helpers import close, points, same_model, weak_is_fine
from worlds import KEYS, dummies, filter_of, with_lags, world

from spreg_higher import (
    EstimationError,
    GM_Combo_HigherOrder,
    GM_Error_HigherOrder,
    GM_Panel_HigherOrder,
    InputError,
    OLS_HigherOrder,
    SpregHigherWarning,
    hausman,
    weights,
)

RHO, LAM = [0.3, 0.2], [0.3, 0.1]
SHAPES = [{}, {"gaps": 0.2}, {"gaps": 0.2, "changing": True}]


def panel(d, formula="y ~ x1 + x2", **options):
    options = {"w": [], "effects": "fixed", "unbalanced": True, "w_lags": 1, **KEYS} | options
    return GM_Panel_HigherOrder.from_formula(formula, d.data, **options)


def with_effects(kind):
    """Return shuffled data, their dense matrices, a model, and the names of its effects."""
    names = ["area", "sector"] if kind is None else ["id", "year", "sector"]
    d = (
        world(150, 1, RHO, LAM, effects=names)
        if kind is None
        else world(60, 4, RHO, LAM, effects=names, **kind)
    )
    order = np.random.default_rng(0).permutation(len(d.data))
    d = d._replace(data=d.data.iloc[order], full=[w[np.ix_(order, order)] for w in d.full])
    if kind is None:
        model = GM_Combo_HigherOrder.from_formula(
            "y ~ x1 + x2 | area + sector", d.data, d.w, ids="id"
        )
    else:
        model = panel(
            d, "y ~ x1 + x2 | sector", w=d.w, w_lag=d.w, time_effects=True, robust="cluster"
        )
    return d, model, names


@pytest.mark.parametrize("kind", [None, *SHAPES], ids=str)
def test_effects_are_gls_estimates_and_predictions_use_them(kind):
    d, model, names = with_effects(kind)
    data, spread = d.data, dense.inv(filter_of(d.full, model.rho))
    y, z, every = (
        data.y.to_numpy(),
        with_lags(d)[["x1", "x2", "W1_y", "W2_y"]].to_numpy(),
        dummies(data, names),
    )
    b, delta = filter_of(d.full, model.lam), model.betas[:4, 0]
    effects = model.fixed_effects()
    assert list(effects) == names
    assert sum(abs(own.mean()) > 1e-9 for own in effects.values()) == 1

    def total(rows):
        return sum(rows[name].map(effects[name]).to_numpy() for name in names)

    close(total(data), every @ np.linalg.lstsq(b @ every, b @ (y - z @ delta), 1e-10)[0], 1e-4)
    close(model.predy, z @ delta + total(data))
    new = data.assign(x1=data.x1 * 2, sector=(data.sector + 1) % 5)
    trend = new[["x1", "x2"]].to_numpy() @ delta[:2] + total(new)
    close(model.predict(new, "trend"), trend)
    close(model.predict(new), spread @ trend)
    with pytest.raises(InputError, match="did not estimate"):
        model.predict(new.assign(sector=9))

    assert model.df_resid == len(y) - np.linalg.matrix_rank(np.hstack((z, every)))
    close(model.r2_within, np.corrcoef(off(every) @ y, off(every) @ z @ delta)[0, 1] ** 2)
    assert f"{model.df_resid}" in model.summary and f"{model.r2_within:.4f}" in model.summary


@pytest.mark.parametrize("robust", [None, "cluster", "hac"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@weak_is_fine
def test_impacts_average_over_the_rows_of_all_periods_with_the_chosen_covariance(shape, robust):
    d = world(60, 4, RHO, spread=0.2, **shape)
    kernel = weights.kernel(points(60), 0.2) if robust == "hac" else None
    model = panel(d, w_lag=d.w, slx_lags=1, slx_vars=["x1"], robust=robust, gwk=kernel)
    n = len(d.data)
    assert model.name_z == ["x1", "x2", "W1_x1", "W2_x1", "W1_y", "W2_y"]

    def matrix(b):
        return np.linalg.solve(
            filter_of(d.full, b[4:]), b[0] * np.eye(n) + dense.total(d.full, b[2:4], n)
        )

    def effects(b):
        own = matrix(b)
        return np.array([own.trace(), own.sum() - own.trace(), own.sum()]) / n

    b, row = model.betas.ravel(), model.impacts().loc["x1"]
    slopes = dense.slopes(effects, b)
    close(row[["direct", "indirect", "total"]], effects(b))
    close(
        row[["direct_se", "indirect_se", "total_se"]] ** 2,
        np.diag(slopes @ model.vm @ slopes.T),
        1e-4,
    )
    close(
        model.unit_impacts("x1").total.sort_index(),
        pd.Series(matrix(b).sum(axis=1)).groupby(d.data.id).mean(),
    )
    close(model.wald_test("rho_1 = rho_2 = 0").stat, b[4:] @ dense.inv(model.vm[4:, 4:]) @ b[4:])


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_the_same_matrix_in_every_period_is_that_matrix(effects):
    d = world(60, 3, RHO, LAM)
    same = [weights.by_period(dict.fromkeys([2000, 2001, 2002], w)) for w in d.w]
    a, b = (panel(d, w=w, w_lag=w, effects=effects, robust="cluster") for w in (d.w, same))
    same_model(a, b)
    close(a.impacts(), b.impacts(), 1e-5)
    close(a.predict(kind="blup"), b.predict(kind="blup"), 1e-5)


def test_a_singleton_counts_only_as_a_neighbour():
    d = world(150, lam=LAM, effects=["area"])
    data = d.data.assign(area=d.data.area.mask(d.data.id < 3, 100 + d.data.id))
    model = GM_Error_HigherOrder.from_formula("y ~ x1 + x2 | area", data, d.w)
    assert "3 rows are singletons" in model.summary and model.n == 150
    data.loc[:2, "y"] += 50
    same_model(GM_Error_HigherOrder.from_formula("y ~ x1 + x2 | area", data, d.w), model)
    plain = [OLS_HigherOrder.from_formula("y ~ x1 + x2 | area", rows) for rows in (data, data[3:])]
    same_model(*plain)


def test_nested_effects_and_absorbed_regressors_change_nothing_and_are_reported():
    d = world(150, lam=LAM, effects=["area"])
    data = d.data.assign(region=d.data.area // 3, size=np.sqrt(d.data.area))
    base = GM_Error_HigherOrder.from_formula("y ~ x1 + x2 | area", data, d.w)
    with pytest.warns(SpregHigherWarning, match="absorb 'size', which was left out"):
        model = GM_Error_HigherOrder.from_formula("y ~ x1 + size + x2 | region + area", data, d.w)
    same_model(model, base)
    assert "'region' add nothing" in model.summary and model.df_resid == base.df_resid
    close(model.predict(data), base.predict(data))


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_a_y_that_the_effects_absorb_is_named(effects):
    d = world(60, 3, gaps=0.1)
    with pytest.raises(EstimationError, match="y does not vary within"):
        panel(d, "np.sin(area) ~ x1", effects=effects)


def hausman_pair(d, **options):
    return [panel(d, effects=effects, **options) for effects in ("fixed", "random")]


@pytest.mark.parametrize("robust", [None, "white", "cluster"])
@pytest.mark.parametrize("has_error", [False, True])
def test_hausman_takes_the_chosen_covariance_of_the_difference(has_error, robust):
    d = world(60, 4, lam=LAM if has_error else [0, 0], gaps=0.2)
    fixed, random = hausman_pair(d, w=d.w * has_error, robust=robust)
    x, units, n = random.x, dummies(d.data, ["id"]), len(d.data)
    own, _, unit = random.variances
    values, vectors = np.linalg.eigh(own * np.eye(n) + unit * units @ units.T)
    whiten = (vectors / np.sqrt(values)) @ vectors.T @ filter_of(d.full, [*random.lam, 0, 0])
    b = filter_of(d.full, [*fixed.lam, 0, 0])
    within = off(b @ units) @ b
    gap = np.linalg.pinv(within @ x[:, 1:]) @ within - (np.linalg.pinv(whiten @ x) @ whiten)[1:]
    e, loads = whiten @ random.u.ravel(), gap @ dense.inv(whiten)
    v = {
        None: np.eye(n) * (e @ e) / (n - 3),
        "white": np.diag(e**2) * n / (n - 3),
        "cluster": np.outer(e, e) * (units @ units.T) * 60 / 59 * (n - 1) / (n - 3),
    }[robust]
    difference = fixed.betas[:2, 0] - random.betas[1:3, 0]
    test = hausman(fixed, random)
    close(test.stat, difference @ dense.inv(loads @ v @ loads.T) @ difference, 1e-5)
    assert test.df == 2


def test_hausman_without_an_error_process_uses_one_variance_for_both_covariances():
    d = world(60, 4)
    d.data["trend"] = d.data.year - 2000  # whose two estimates differ only through the others'
    fixed, random = hausman_pair(d, formula="y ~ x1 + x2 + trend")
    e = random.e_filtered.reshape(4, 60)
    e = e - (1 - (random.sig2 / random.variances["sigma2_1"]) ** 0.5) * e.mean(axis=0)
    scaled = fixed.vm / fixed.sig2 * np.sum(e**2) / random.df_resid
    gap, test = fixed.betas[:2, 0] - random.betas[1:3, 0], hausman(fixed, random)
    close(test.stat, gap @ dense.inv(scaled[:2, :2] - random.vm[1:3, 1:3]) @ gap)
    assert test.df == 2


def test_robust_hausman_finds_correlated_effects_and_refuses_unlike_covariances():
    d = world(100, 4, lam=LAM)
    effect = np.random.default_rng(1).normal(size=100)[d.data.id]
    d.data[["y", "x1"]] += np.column_stack((4 * effect, effect))
    fixed, random = hausman_pair(d, w=d.w, robust="cluster")
    assert hausman(fixed, random).pvalue < 1e-3
    with pytest.raises(InputError, match="same robust, cluster"):
        hausman(fixed, panel(d, effects="random", w=d.w, cluster="state"))
