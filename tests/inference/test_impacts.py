"""Impacts against dense formulas and a numerical delta method."""

import dense
import numpy as np
import pandas as pd
import pytest
from helpers import allow_doubts, bands, close, labelled, names, with_endogenous
from maps import uneven
from scipy import sparse

from spreg_higher import (
    GM_Combo_HigherOrder,
    GM_Error_HigherOrder,
    GM_Lag_Best,
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    InputError,
    simulate,
)
from spreg_higher.operators import traces

pytestmark = allow_doubts  # the first matrix has islands
N = 150
W = uneven(N, 2)
W[0] = sparse.diags_array(1.0 * (np.arange(N) > 2)) @ W[0]
FULL = dense.arrays(W)


def multiplier(params, variable):
    """The matrix of the derivatives of y in one variable."""
    inner = params[variable] * np.eye(N)
    for i, w in enumerate(FULL, 1):
        inner += params.get(f"W{i}_{variable}", 0) * w
        inner += params.get(f"W{i}_W{i}_{variable}", 0) * w @ w
    rho = [params.get(f"W{i}_y", 0) for i in (1, 2)]
    return np.linalg.solve(np.eye(N) - dense.total(FULL, rho, N), inner)


def models():
    d, panel = simulate.sarar(W, [0.3, 0.2], [0.2, 0.1]), simulate.panel(W, 3, rho=[0.3, 0.2])
    yend, q = with_endogenous(d)
    return {
        "combo": lambda: GM_Combo_HigherOrder(d.y, d.x, yend, q, W),
        "durbin": lambda: GM_Lag_HigherOrder(d.y, d.x, w=W, slx_lags=2, slx_vars=["x1"]),
        "slx": lambda: GM_Error_HigherOrder(d.y, d.x, W, 1),
        "error": lambda: GM_Error_HigherOrder(d.y, d.x, W),
        "best": lambda: GM_Lag_Best(d.y, d.x, W, slx_lags=1),
        "panel": lambda: GM_Panel_HigherOrder(panel.y, panel.x, W, w_lag=W, effects="fixed"),
    }


@pytest.mark.parametrize("kind", models())
def test_impacts_equal_dense_formulas(kind):
    model = models()[kind]()
    table = model.impacts()
    assert list(table.index) == ["x1", "x2", *["police"] * (kind == "combo")]
    for variable, row in table.iterrows():

        def effects(values, variable=variable):
            m = multiplier(dict(zip(model.name_z, values)), variable)
            return np.array([np.trace(m), m.sum() - np.trace(m), m.sum()]) / N

        close(row[["direct", "indirect", "total"]], effects(model.betas[:, 0]), 1e-9)
        gradient = dense.slopes(effects, model.betas[:, 0])
        errors = np.sqrt(np.diag(gradient @ model.vm @ gradient.T))
        close(row[["direct_se", "indirect_se", "total_se"]], errors, 1e-5)

    m, each = multiplier(model.params, "x1"), model.unit_impacts("x1")
    own = np.diag(m)
    close(each, np.column_stack([own, m.sum(1) - own, m.sum(1), m.sum(0) - own]), 1e-8)
    close(model.spillover("x1", [4, 90], [2, -1]), 2 * m[:, 4] - m[:, 90], 1e-8)


def test_unit_results_join_to_a_shuffled_frame():
    ids, d = names(N), simulate.sarar(W, [0.3, 0.2])
    base = GM_Lag_HigherOrder(d.y, d.x, w=W)
    frame = d.x.assign(y=d.y).set_axis(ids).sample(frac=1, random_state=0)
    w = [pd.DataFrame(m, ids, ids) for m in FULL]
    model = GM_Lag_HigherOrder(frame.y, frame[["x1", "x2"]], w=w)
    assert model.unit_impacts("x1").index.equals(frame.index)
    close(model.unit_impacts("x1").loc[ids], base.unit_impacts("x1"))
    close(model.spillover("x2", ids[9])[ids], base.spillover("x2", 9))
    with pytest.raises(InputError, match="labels of the model's units"):
        model.spillover("x1", "nowhere")
    with pytest.raises(InputError, match="one of x1, x2"):
        model.unit_impacts("CONSTANT")


@pytest.mark.parametrize(("rho", "sigma2"), [([0.3, 0.2], 1), ([0.3, 0.2], 1e-3), ([0.7, 0.2], 1)])
@pytest.mark.slow
def test_large_n_impacts_agree_with_exact_ones(rho, sigma2, monkeypatch):
    w = [labelled(m, names(2100)) for m in bands(2100, [4, 10])]
    d = simulate.sarar(w, rho, sigma2=sigma2)
    probed, exact = (GM_Lag_HigherOrder(d.y, d.x, w=w, slx_lags=1, slx_vars="x1") for _ in range(2))
    approximate, units = probed.impacts(), probed.unit_impacts("x1")
    monkeypatch.setattr(traces, "EXACT_UP_TO", 3000)
    expected = exact.impacts()
    assert not approximate.equals(expected)
    for name in ("direct", "indirect", "total"):
        assert ((approximate[name] - expected[name]).abs() < 0.02 * expected[f"{name}_se"]).all()
        close(approximate[f"{name}_se"], expected[f"{name}_se"], 0.02)
    close(units.direct, exact.unit_impacts("x1").direct, 0.01)
