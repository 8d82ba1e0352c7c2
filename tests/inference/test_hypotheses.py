"""Wald tests, the residual test and the choice of order."""

import numpy as np
import pytest
import spreg
from helpers import allow_doubts, bands, close, labelled, names
from maps import uneven
from scipy import stats

from spreg_higher import (
    GM_Combo_HigherOrder,
    GM_Error_HigherOrder,
    GM_Lag_Best,
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    GM_Panel_Pooled,
    InputError,
    moran_test,
    select_order,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
W = bands(400, [4, 8, 12])
D = simulate.sarar(W, [0.3, 0.1, 0], [0.3, 0, 0])
MODEL = GM_Combo_HigherOrder(D.y, D.x.set_axis(["a + b", "C(x)[T.1]"], axis=1), w=W)


@pytest.mark.parametrize(
    ("text", "rows", "q"),
    [
        ("lambda_2 = lambda_3 = 0", [{7: 1}, {8: 1}], [0, 0]),
        ("lambda_2, lambda_3 == 0; lambda_2 = lambda_3", [{7: 1}, {8: 1}], [0, 0]),
        ("rho_1 + 2*W2_y - .1 = 4e-1 - lambda_1/2", [{3: 1, 4: 2, 6: 0.5}], [0.5]),
        ("a + b = C(x)[T.1]", [{1: 1, 2: -1}], [0]),
        ("-CONSTANT = -1", [{0: 1}], [1]),
    ],
)
def test_wald_test(text, rows, q):
    r = np.array([[row.get(j, 0) for j in range(9)] for row in rows], dtype=float)
    gap = r @ MODEL.betas[:, 0] - q
    stat = gap @ np.linalg.solve(r @ MODEL.vm @ r.T, gap)
    for test in (MODEL.wald_test(text), MODEL.wald_test((r, q)), MODEL.wald_test(r, q)):
        close([test.stat, test.df, test.pvalue], [stat, len(q), stats.chi2.sf(stat, len(q))])
    assert MODEL.wald_test(text).null == text


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("lambda_4 = 0", "Cannot read.*lambda_4"),
        ("lambda_1 > 0", "Cannot read"),
        ("lambda_1 * = 0", "not a list of equations"),
        ("lambda_1 lambda_2", "not a list of equations"),
        ("lambda_1 =", "not a list of equations"),
        ("lambda_1 = 0, lambda_1 = 1", "contradict"),
        ("1 = 1", "empty"),
        (np.ones(4), "R needs 9"),
    ],
)
def test_bad_hypotheses(hypothesis, message):
    with pytest.raises(InputError, match=message):
        MODEL.wald_test(hypothesis)


def test_the_summary_has_the_papers_joint_tests():
    lag, error = "rho_1, rho_2, rho_3", "lambda_1, lambda_2, lambda_3"
    nulls = {
        "No spatial lag": lag,
        "No error process": error,
        "Neither": f"{lag}, {error}",
        "First order is enough": "rho_2, rho_3, lambda_2, lambda_3",
    }
    for label, null in nulls.items():
        test = MODEL.wald_test(null)
        assert f"{label} {test.df} {test.stat:.3f}" in " ".join(MODEL.summary.split())


def test_intervals():
    interval = MODEL.conf_int(0.1)
    close(interval.upper - MODEL.params, stats.norm.ppf(0.95) * MODEL.std_err)
    with pytest.raises(InputError, match="alpha"):
        MODEL.conf_int(95)


def test_moran_test_after_ols_is_the_joint_lm_test():
    w = uneven(200, 3)
    d = simulate.sarar(w, lam=[0.2, 0, 0])
    ols, full = spreg.OLS(d.y, d.x), [m.toarray() for m in w]
    u = ols.u[:, 0]
    scores = np.array([u @ m @ u for m in full]) / np.mean(u**2)
    information = [[np.trace(a @ b + a.T @ b) for b in full] for a in full]
    test = moran_test(ols, w)
    close([test.stat, test.df], [scores @ np.linalg.solve(information, scores), 3])


def test_moran_test_after_2sls_is_anselin_kelejians():
    w = simulate.circle(300, 2)  # symmetric, where spreg's formula is exact
    d = simulate.sarar(w, 0.4, 0.2)
    model = GM_Lag_HigherOrder(d.y, d.x, w=w)
    theirs = spreg.GM_Lag(d.y, d.x, w=w.toarray())
    close([moran_test(model).stat, moran_test(theirs, w).stat], [theirs.ak_test[0]] * 2)


@allow_doubts
def test_moran_test_aligns_further_weights():
    ids = names(400)
    graphs = [labelled(m, ids) for m in W]
    frame = D.x.assign(y=D.y.mask(D.y.index == 3)).set_axis(ids).sample(frac=1, random_state=0)
    model = GM_Lag_HigherOrder(frame.y, frame[["x1", "x2"]], w=graphs, missing="drop")
    backwards = [labelled(m[::-1][:, ::-1], ids[::-1]) for m in W]
    close(moran_test(model, backwards).stat, moran_test(model).stat)
    model = GM_Lag_HigherOrder(frame.y.fillna(0), frame[["x1", "x2"]], w=graphs)
    close(moran_test(model, W).stat, moran_test(model).stat)  # the links show W's order
    with pytest.raises(InputError, match="could follow either"):
        moran_test(model, bands(400, [4], seed=1))


@allow_doubts
@pytest.mark.parametrize(
    ("periods", "fit"),
    [
        (1, lambda d, w: GM_Combo_HigherOrder(d.y, d.x, w=w)),
        (1, lambda d, w: GM_Error_HigherOrder(d.y, d.x, w)),
        (3, lambda d, w: GM_Panel_HigherOrder(d.y, d.x, w)),
        (3, lambda d, w: GM_Panel_HigherOrder(d.y, d.x, w, effects="fixed")),
    ],
)
@pytest.mark.slow
def test_moran_test_finds_an_omitted_matrix_and_only_that(periods, fit):
    w = simulate.circle(300, [2, 4])

    def pvalues(second, draws):
        draws = (simulate.panel(w, periods, [0.4, second], seed=seed) for seed in range(draws))
        return np.array([moran_test(fit(d, w[0]), w[1]).pvalue for d in draws])

    assert stats.kstest(pvalues(0, 100), "uniform").pvalue > 0.001
    assert np.median(pvalues(0.4, 10)) < 0.01


def test_select_order_tests_down():
    w = dict(zip("abc", bands(2500, [4, 8, 12])))
    d = simulate.sarar(w, [0.3, 0.2, 0], [0.4, 0, 0])
    steps = select_order(d.y, d.x, w, alpha=0.001)
    assert steps.attrs["order"] == (2, 1) and len(steps) == 4
    assert list(steps.iloc[-1][["lag_order", "error_order", "decision"]]) == [2, 1, "selected"]
    first = GM_Combo_HigherOrder(d.y, d.x, w=w).tidy().pvalue
    close(steps.loc[1, ["lag_p", "error_p"]], first[["c_y", "lambda_c"]])


@pytest.mark.parametrize(("rho", "lam"), [(0.5, 0), (0, 0.5), (0, 0)])
def test_select_order_can_drop_a_whole_part(rho, lam):
    w = bands(2000, [4, 8])
    d = simulate.sarar(w, [rho, 0], [lam, 0])
    steps = select_order(d.y, d.x, w, alpha=0.001, estimator="hom", w_lags=2)
    assert steps.attrs["order"] == (rho > 0, lam > 0)


def test_select_order_with_other_classes():
    d = simulate.sarar(W, [0.5, 0, 0])
    assert select_order(d.y, d.x, W, model=GM_Lag_Best, alpha=0.001).attrs["order"] == (1, 0)
    d = simulate.panel(W, 3, [0.4, 0.3, 0], sigma2_mu=0)
    assert select_order(d.y, d.x, W, model=GM_Panel_Pooled, alpha=0.001).attrs["order"] == (0, 2)
