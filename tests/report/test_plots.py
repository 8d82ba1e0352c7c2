"""Plots draw the model's numbers, where they can be read."""

from itertools import pairwise

import geopandas
import numpy as np
import pytest
from helpers import allow_doubts, close
from matplotlib import pyplot

import spreg_higher as sh
from spreg_higher import InputError, simulate


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def town():
    points = geopandas.points_from_xy(*np.random.default_rng(0).random((2, 1200)))
    frame = geopandas.GeoDataFrame(geometry=points)
    w = dict(zip(["near", "far"], sh.weights.knn_bands(frame, [3, 8])))
    d = simulate.sarar(w, [0.3, 0.1], [0.3, 0.1])
    frame = frame.join(d.x).assign(y=d.y, kind=np.arange(1200) % 61)
    return frame, w, sh.GM_Combo_HigherOrder(frame.y, d.x, w=w, w_lags=2)


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_plots_draw_the_estimates_on_the_given_axes(town):
    frame, _, model = town
    _, axes = pyplot.subplots(3)
    assert model.plot(ax=axes[0]) is axes[0]
    close(axes[0].containers[0].lines[0].get_xdata(), model.betas[1:])
    bars = np.array(axes[0].containers[0].lines[2][0].get_segments())
    close(bars[:, :, 0], model.conf_int()[1:])
    assert model.plot("decay", ax=axes[1]) is axes[1]
    close([c.lines[0].get_ydata() for c in axes[1].containers], [model.rho, model.lam])
    assert model.plot("residuals", geometry=frame[::-1], ax=axes[2]) is axes[2]
    close(axes[2].collections[0].get_array(), model.u[::-1])
    with pytest.raises(InputError, match="needs geometry"):
        model.plot("residuals")
    with pytest.raises(InputError):
        model.plot("residuals", geometry=frame[1:])


@allow_doubts
def test_coefficients_are_chosen_labelled_and_never_overprint(town):
    frame, w, _ = town
    model = sh.GM_Lag_HigherOrder.from_formula("y ~ x1 + x2 + C(kind)", frame, w=w["near"])
    ax = model.plot()
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 63 and all(a.y0 > b.y1 for a, b in pairwise(boxes))
    assert ticks(model.plot(drop="kind")) == ["x1", "x2", "W_y"]
    assert ticks(model.plot(keep=["x2", "x1"], labels={"x1": "$ or $"})) == ["x2", r"\$ or \$"]


def test_the_default_impacts_map_varies_and_a_flat_one_says_so(town):
    frame, _, model = town
    ax, impacts = model.plot("impacts", geometry=frame, variable="x1"), model.unit_impacts("x1")
    points = ax.collections[0]
    close(points.get_array(), impacts.outgoing)
    assert ax.get_title().startswith("Outgoing")
    close(points.get_clim(), np.percentile(impacts.outgoing, [2, 98]))
    close(ax.figure.axes[1].get_ylim(), points.get_clim())
    ax = model.plot("impacts", geometry=frame, variable="x1", effect="total")
    assert ax.get_title().endswith(f"{impacts.total.mean():.3g} everywhere")
    assert np.ptp(ax.collections[0].norm(impacts.total.to_numpy())) < 1e-3


def test_an_outlier_does_not_wash_out_a_map_centred_on_zero(town):
    frame, _, _ = town
    model = sh.OLS_HigherOrder(frame.y + 200 * (frame.index == 0), frame[["x1", "x2"]])
    ax = model.plot("residuals", geometry=frame, legend_kwds={"label": "Dollars"})
    low, high = ax.collections[0].get_clim()
    assert -low == high < 6 and ax.figure.axes[1].get_ylabel() == "Dollars"


def test_a_dynamic_panels_response_and_residuals(town):
    d = simulate.dynamic(simulate.circle(150), 5, phi=0.5, rho=0.3)
    model = sh.GM_Panel_Dynamic(d.y, d.x, d.w)
    ax = model.plot("response", variable="x1", effect="total", horizon=2)
    close(ax.lines[-1].get_ydata(), [model.impacts(horizon=h).total["x1"] for h in range(3)], 1e-5)
    ax = model.plot("residuals", geometry=town[0][:150])
    close(ax.collections[0].get_array(), model.u[-150:])
