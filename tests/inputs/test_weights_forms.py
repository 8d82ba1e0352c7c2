"""Weights in the forms that users hold, weights that change, and kernels."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from frames import FAR, GRAPH, IDS, KEYS, NEAR, YEARS, N, panel, section, shuffled
from helpers import allow_doubts, close, labelled, points, same_model
from libpysal.graph import Graph
from scipy import sparse

from spreg_higher import (
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    InputError,
    OLS_HigherOrder,
    SpregHigherWarning,
    weights,
)


def fit(w, data=None, formula="y ~ x1 + x2", **options):
    data = section().set_index("fips") if data is None else data
    return GM_Lag_HigherOrder.from_formula(formula, data, w=w, **options)


def fit_panel(w, data, **options):
    return GM_Panel_HigherOrder.from_formula(
        "y ~ x1 + x2", data, w=[], w_lag=w, effects="fixed", robust="cluster", **KEYS, **options
    )


def links():
    return shuffled(GRAPH.adjacency.reset_index())


def test_a_list_of_links():
    with pytest.raises(InputError, match=r"Graph.from_adjacency\(links.sort_values\('focal'\)\)"):
        fit(links())
    same_model(fit(Graph.from_adjacency(links().sort_values("focal"))), fit(NEAR))


@pytest.mark.parametrize("grouped", [False, True])
def test_a_graph_is_read_whatever_the_order_of_its_links(grouped):
    table = shuffled(GRAPH.adjacency.to_frame()).weight
    if grouped:
        table = table.iloc[np.argsort(pd.factorize(table.index.get_level_values(0))[0])]
    graph = Graph(table, is_sorted=True)
    same_model(fit(graph), fit(NEAR))
    assert graph.adjacency.equals(table)


def test_a_pivoted_list_of_links():
    frame = links().pivot(index="focal", columns="neighbor", values="weight")
    with pytest.raises(InputError, match=r"reindex\(index=ids, columns=ids\).fillna\(0\)"):
        fit(frame)  # some units are nobody's neighbour, and so have no column
    frame = frame.reindex(index=IDS, columns=IDS[::-1])
    with pytest.raises(InputError, match=r"\.fillna\(0\)"):
        fit(frame)
    for dtype in (float, "Float64", object):
        same_model(fit(frame.fillna(0).astype(dtype)), fit(NEAR))


def test_a_matrix_read_from_a_file():
    frame = pd.DataFrame(NEAR.toarray()).add_prefix("V")
    with pytest.raises(InputError, match=r"frame.to_numpy\(\)"):
        fit(frame)
    same_model(fit(frame.to_numpy()), fit(NEAR))
    with pytest.raises(InputError, match=r"libpysal.io.open\(path\).read\(\)"):
        fit("queen.gal")


def test_a_w_edited_by_hand():
    w = libpysal.weights.W(GRAPH.neighbors, id_order=list(IDS), silence_warnings=True)
    w.transform = "r"
    assert w.sparse.nnz == NEAR.nnz  # which libpysal now caches
    stranger = int(np.flatnonzero(NEAR.toarray()[0] == 0)[-1])
    w.neighbors[IDS[0]] = [*w.neighbors[IDS[0]], IDS[stranger]]
    with pytest.raises(InputError, match=r"libpysal.weights.W\(w.neighbors\)"):
        fit(w)
    rebuilt = libpysal.weights.W(w.neighbors, silence_warnings=True)
    rebuilt.transform = "r"
    expected = 1.0 * (NEAR.toarray() > 0)
    expected[0, stranger] = 1
    same_model(fit(rebuilt), fit(expected / expected.sum(axis=1, keepdims=True)))


def test_signed_rows_and_acyclic_matrices():
    signed = np.array([[0, 0.1, 0.2, -0.3], [1, 0, -3, 1], [1, 1, 0, 1], [1, 1, 1, 0]])
    with pytest.raises(InputError, match='2 rows have signed weights.*transform="spectral"'):
        weights.normalize(signed)
    radius = np.abs(np.linalg.eigvals(signed)).max()
    close(weights.normalize(signed, "spectral").toarray(), signed / radius)
    earlier = np.tril(np.random.default_rng(0).random((N, N)) < 0.2, -1) * 1.0
    with pytest.raises(InputError, match='no non-zero eigenvalue.*transform="row"'):
        weights.normalize(earlier, "spectral")
    close(weights.normalize(earlier, "row").sum(axis=1), earlier.any(axis=1))


@allow_doubts
def test_a_dummy_for_the_islands_frees_rho_from_the_origin_of_y():
    data = section().assign(island=np.arange(N) < 8)
    w = sparse.diags_array(1.0 * ~data.island.to_numpy()) @ NEAR

    def fits(formula):
        return [fit(w, data.assign(y=data.y + shift), formula) for shift in (0, 50)]

    with pytest.warns(SpregHigherWarning, match="origin of y.*dummy that is 1 for the islands"):
        low, high = fits("y ~ x1 + x2")
    assert abs(low.rho[0] - high.rho[0]) > 0.05
    low, high = fits("y ~ x1 + x2 + island")
    close(low.rho, high.rho)
    assert "A dummy allows for them" in " ".join(low.summary.split())


def test_the_summary_shows_the_row_sums_of_one_matrix():
    lines = fit(7 * NEAR).summary.splitlines()
    heading = next(i for i, line in enumerate(lines) if line.endswith("Row sums"))
    row = next(line for line in lines[heading + 1 :] if line.strip("- "))
    assert float(row.split()[-1]) == 7


def in_another_order(matrix, seed):
    order = np.random.default_rng(seed).permutation(N)
    return labelled(matrix[order][:, order], IDS[order])


def test_weights_by_period_are_a_block_diagonal_matrix():
    data, matrices = panel(), {t: NEAR if t % 2 else (NEAR + FAR) / 2 for t in YEARS}
    given = {str(t): in_another_order(matrices[t], t) for t in YEARS[::-1]}
    model = fit_panel(weights.by_period(given), shuffled(data))
    stacked = fit(sparse.block_diag(matrices.values()), data, absorb="fips", w_lags=2)
    close(model.betas, stacked.betas)
    with pytest.warns(SpregHigherWarning, match=r"applies to every period.*by_period\(w_lag\)"):
        fit_panel({t: given[str(t)] for t in YEARS[:2]}, data)
    with pytest.raises(InputError, match="no matrix for 2000"):
        fit_panel(weights.by_period(dict.fromkeys(YEARS[1:], GRAPH)), data)


@pytest.mark.filterwarnings("ignore:w_lag has 1 island")
@pytest.mark.parametrize("spelling", [str, int])
def test_each_periods_matrix_may_hold_only_its_units(spelling):
    data = panel().drop(range(N, N + 5))
    smaller = weights.normalize(labelled(NEAR[5:][:, 5:], map(spelling, IDS[5:])))
    changing = weights.by_period(dict.fromkeys(YEARS, GRAPH) | {YEARS[1]: smaller})
    same_model(fit_panel(changing, data, unbalanced=True), fit_panel(GRAPH, data, unbalanced=True))


@pytest.mark.parametrize("given", [[NEAR], {}, {2000: [NEAR, FAR]}, {2000: NEAR, "2000": FAR}])
def test_bad_weights_by_period(given):
    with pytest.raises(InputError, match="period"):
        weights.by_period(given)


@pytest.mark.parametrize(
    ("kind", "weigh"),
    [
        ("triangular", lambda z: 1 - z),
        ("uniform", np.ones_like),
        ("quadratic", lambda z: 1 - z**2),
        ("quartic", lambda z: (1 - z**2) ** 2),
    ],
)
def test_a_kernel_in_degrees_uses_kilometres_on_the_sphere(kind, weigh):
    east, north = (points(40) * [20, 15] + [170, 60]).T
    east = (east + 180) % 360 - 180  # across the date line
    frame = geopandas.GeoSeries(geopandas.points_from_xy(east, north), crs=4326)
    a, b = np.radians(east), np.radians(north)
    half = np.sin((b - b[:, None]) / 2) ** 2
    half += np.outer(np.cos(b), np.cos(b)) * np.sin((a - a[:, None]) / 2) ** 2
    ratios = 2 * 6371.0088 * np.arcsin(np.sqrt(half)) / 500
    expected = np.where(ratios <= 1, weigh(ratios), 0)
    close(weights.kernel(frame, 500, kind).sparse.toarray(), expected)


def test_a_kernel_is_matched_by_id_and_warns_if_it_spans_the_map():
    data, places = section().set_index("fips"), pd.DataFrame(points(N), IDS)

    def errors(kernel):
        return OLS_HigherOrder.from_formula("y ~ x1", data, robust="hac", gwk=kernel).vm

    model = OLS_HigherOrder.from_formula("y ~ x1", data)
    distances = np.linalg.norm(points(N)[:, None] - points(N), axis=2)
    scores = model.x @ np.linalg.inv(model.x.T @ model.x) * model.u
    expected = scores.T @ np.maximum(1 - distances / 0.1, 0) @ scores
    close(errors(weights.kernel(shuffled(places).astype("Float64"), 0.1)), expected)
    with pytest.warns(SpregHigherWarning, match="Lower the kernel's cutoff"):
        errors(weights.kernel(places, 100))
    with pytest.raises(InputError, match="do not standardise"):
        errors(weights.normalize(weights.kernel(places, 0.1)))


def test_a_kernel_of_metres_labelled_as_degrees():
    frame = geopandas.GeoSeries(geopandas.points_from_xy(*1e5 * points(9).T), crs=4326)
    with pytest.raises(InputError, match="latitudes beyond 90"):
        weights.kernel(frame, 50)


def test_absent_neighbours_make_no_islands_and_a_kernel_cannot_change():
    data = panel().drop(NEAR[[0]].indices)
    changing = weights.by_period(dict.fromkeys(YEARS, GRAPH))
    assert (
        "all neighbours in w_lag are absent" in fit_panel(changing, data, unbalanced=True).summary
    )
    kernels = weights.by_period(dict.fromkeys(YEARS, weights.kernel(points(N), 0.1)))
    with pytest.raises(InputError, match="the same in every period"):
        GM_Panel_HigherOrder.from_formula("y ~ x1", panel(), [], robust="hac", gwk=kernels, **KEYS)
