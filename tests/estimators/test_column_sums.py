"""Where a filter or a projection does not keep a constant, as the column sums are unequal."""

from functools import partial

import dense
import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, bands, close, points, same_model
from maps import counties, lopsided, neighbours, trade_shares

import spreg_higher as sh
from spreg_higher import simulate
from spreg_higher.estimators.pooled import _System
from spreg_higher.estimators.time_effects import PeriodShift


@pytest.mark.parametrize("moments", ["innovations", "disturbances", "mixed", "all"])
def test_pooled_time_effects_on_trade_shares_find_lambda(moments):
    w = trade_shares(50, skew=2)
    d = simulate.panel(w, 100, 0.5, sigma2_mu=0)
    y = d.y + np.random.default_rng(0).normal(size=100).repeat(50)
    found = sh.GM_Panel_Pooled(y, d.x, w, time_effects=True, moments=moments).tidy().loc["lambda"]
    other = sh.GM_Panel_HigherOrder(y, d.x, w, time_effects=True, effects="fixed")
    assert abs(found.estimate - 0.5) < 3 * found.std_err < 0.2
    assert abs(found.estimate - other.lam[0]) < found.std_err
    close(found.std_err, other.tidy().std_err["lambda"], 0.25)


@allow_doubts
def test_the_pooled_moments_under_time_effects_equal_the_dense_ones():
    n, periods, first, lam = 30, 4, np.array([0.3, 0.1]), np.array([0.45, -0.1])
    w = lopsided(n, 2)
    d = simulate.panel(w, periods, lam, sigma2_mu=0)
    problem = sh.GM_Panel_Pooled(d.y, d.x, w, time_effects=True)._result.problem
    shift = PeriodShift(problem)
    shift.move_to(first)
    system = _System(problem, shift, problem.y)
    system.choose("mixed", first)

    w, eye = dense.arrays(w), np.eye(n)

    def forms(at):
        """Each moment as a form in the innovations of all periods."""
        start, b = (np.kron(np.eye(periods), eye - dense.total(w, v, n)) for v in (first, at))
        shifts = np.kron(np.eye(periods) - 1 / periods, np.ones((n, 1)))
        u = dense.inv(b) - shifts @ np.linalg.pinv(start @ shifts, 1e-10) @ start @ dense.inv(b)
        inner = [eye, *(a for m in w for a in (m.T @ m, m))]
        return [dense.sym(u.T @ np.kron(np.eye(periods), a) @ b @ u) for a in inner]

    def expected(at):
        return np.array([np.trace(a) for a in forms(at)]) / periods

    close(system.dense_traces(lam), np.vstack((expected(lam), dense.slopes(expected, lam).T)), 1e-5)
    products = [[np.sum(a * b) / periods for b in forms(lam)] for a in forms(lam)]
    close(system.form_traces(lam)[0], products)


@pytest.mark.parametrize("options", [{}, {"robust": "cluster"}, {"time_effects": True}])
def test_random_effects_with_a_lag_do_not_depend_on_the_origin_of_y(options):
    (w,) = bands(100, [4])
    d = simulate.panel(w, 6, rho=0.3, lam=0.3, beta=[1, 2, 2], seed=1)
    a, b = (sh.GM_Panel_HigherOrder(d.y + s, d.x, w, w_lag=w, **options) for s in (0, 1000))
    close(a.tidy()[["estimate", "std_err"]][1:], b.tidy()[["estimate", "std_err"]][1:], 1e-4)
    close(a.j_test.stat, b.j_test.stat, 1e-4)


@allow_doubts
@pytest.mark.slow
def test_widened_standard_errors_do_not_depend_on_the_row_order():
    (w,), area, widened = bands(200, [4]), (4 * points(200)).astype(int) @ [4, 1], 0
    w = pd.DataFrame(w.toarray()).rename(index="u{}".format, columns="u{}".format)
    for seed in range(12):
        d = simulate.sarar(w.to_numpy(), 0.3, 0.3, beta=[1, 0.5, 0.5], seed=seed)
        data = d.x.assign(y=d.y, area=area).set_axis(w.index)
        fits = [
            sh.GM_Combo_Best.from_formula("y ~ x1 + x2 | area", data.iloc[p], w=w.iloc[p, p])
            for p in (np.arange(200), np.random.default_rng(seed).permutation(200))
        ]
        same_model(*fits, 1e-4)
        widened += "widened" in fits[0].summary
    assert widened


@pytest.mark.parametrize(
    "model",
    [
        sh.GM_Panel_Pooled,
        sh.GM_Panel_HigherOrder,
        partial(sh.GM_Hierarchical_ARMA, groups=np.arange(90) % 30, w_ma=[]),
    ],
)
@allow_doubts
def test_time_effects_span_the_constant(model):
    (w,) = neighbours(90)
    d = simulate.panel(w, 5, 0.4, beta=[10, 1, 1])
    right, halves = model(d.y, d.x, w, time_effects=True), np.eye(2)[np.arange(450) % 2]
    same_model(model(d.y, d.x, w, time_effects=True, constant=False), right)
    spanned = model(d.y, np.c_[d.x, halves], w, time_effects=True, constant=False)
    assert "CONSTANT" not in spanned.params


@allow_doubts
@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("has_islands", [False, True])
def test_an_unbalanced_dynamic_panel_does_not_depend_on_the_origin_of_y(has_islands, time_effects):
    w = neighbours(80)[0] if has_islands else counties(80)
    d = simulate.dynamic(w, 12, 0.4, rho=0.3, eta=-0.1, beta=[2, 2])
    present = np.random.default_rng(0).random((12, 80)) > (0.2 if has_islands else 0.05)
    cells = {"i": np.tile(range(80), 12), "t": np.repeat(range(12), 80)}
    data = d.x.assign(y=d.y, island=1.0 * ((w @ present.T).T == 0).ravel(), **cells)
    data["was_island"] = data.groupby("i").island.shift(fill_value=0.0)

    def fit(formula, shift):
        rows = data.assign(y=data.y + shift)[present.ravel()]
        options = {"unit": "i", "time": "t", "align": "ids", "time_effects": time_effects}
        return sh.GM_Panel_Dynamic.from_formula(formula, rows, w, unbalanced=True, **options)

    formula = "y ~ x1 + x2"
    if has_islands:
        with pytest.warns(sh.SpregHigherWarning, match="Add a column of its earlier values"):
            fit(formula + " + island", 100)
        formula += " + island + was_island"
    a, b = (fit(formula, shift) for shift in (0, 100))
    rest = ~a.params.index.str.contains("island")
    close(a.tidy()[rest][["estimate", "std_err"]], b.tidy()[rest][["estimate", "std_err"]], 1e-4)
    close(a.j_test.stat, b.j_test.stat, 1e-4)
    close(a.u, b.u, 1e-3)
    if has_islands:
        close(b.params["island"] - a.params["island"], 100 * a.rho[0], 1e-4)
