"""Every format and spelling of a weights file gives the matrix that was saved."""

import re
import warnings
from pathlib import Path

import files
import libpysal
import numpy as np
import pandas as pd
import pytest
from files import FORMATS, dense, save
from helpers import allow_doubts, close, points, same_model
from hypothesis import given, settings
from hypothesis import strategies as st
from maps import counties
from scipy.spatial import distance

from spreg_higher import (
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    InputError,
    SpregHigherWarning,
    weights,
)
from spreg_higher.errors import holding_warnings

N, ISLAND = 60, 17
RNG = np.random.default_rng(3)
# Symmetric, so that it can be listed by pairs, but not once its rows are standardised.
HALF = np.triu(counties(N).toarray() > 0) * RNG.lognormal(0, 1, (N, N))
HALF[ISLAND] = HALF[:, ISLAND] = 0
MAP = HALF + HALF.T
SKEWED = MAP * RNG.uniform(0.2, 2, N)
CODES = (1000 + 7 * RNG.permutation(N)).tolist()
NAMES = [f"Saint Zoë {code}" if code % 2 else f"Town{code}" for code in CODES]
DATA = pd.DataFrame({"code": CODES, "name": NAMES, "x": RNG.normal(size=N)})


def standardised(matrix):
    return matrix / np.where(matrix.any(axis=1), matrix.sum(axis=1), 1)[:, None]


DATA["y"] = np.linalg.solve(np.eye(N) - 0.5 * standardised(MAP), 3 * DATA.x + RNG.normal(size=N))


def fit(w, data=DATA, **options):
    return GM_Lag_HigherOrder.from_formula("y ~ x", data, w=w, **options)


def raw(path, **options):
    return weights.read(path, transform=None, **options)


def decimal_commas(lines):
    return [line.replace(",", ";").replace(".", ",") for line in lines]


SPELLINGS = {
    "plain": lambda folder, name, lines: save(folder, name, lines),
    "windows": lambda folder, name, lines: save(folder, name, lines, "\r\n"),
    "old mac": lambda folder, name, lines: save(folder, name, lines, "\r"),
    "byte-order mark": lambda folder, name, lines: save(folder, name, lines, "\n", "utf-8-sig"),
    "utf-16": lambda folder, name, lines: save(folder, name, lines, "\r\n", "utf-16"),
    "capitals": lambda folder, name, lines: save(folder, name.upper(), map(str.upper, lines)),
    "title": lambda folder, name, lines: save(folder, name, ["Towns, by road", "", *lines]),
    "blank lines": lambda folder, name, lines: save(folder, name, ["", *lines, ""], " \n\n"),
    "decimal commas": lambda folder, name, lines: save(folder, name, decimal_commas(lines)),
    "tabs": lambda folder, name, lines: save(
        folder, name, [re.sub("[ ,]", "\t", s) for s in lines]
    ),
    "all at once": lambda folder, name, lines: save(
        folder, name.upper(), ["Map of 2020;;", *decimal_commas(lines)], "\r\n", "utf-8-sig"
    ),
}


@allow_doubts
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("form", FORMATS)
def test_one_map_gives_one_fit(form, spelling, tmp_path):
    write, name, has_values = FORMATS[form]
    path = SPELLINGS[spelling](tmp_path, name, write(SKEWED, CODES))
    with holding_warnings() as doubts:
        w = weights.read(path, values="weights" if form == "gwt" else None)
    expected = fit(standardised(SKEWED if has_values else SKEWED > 0))
    assert len(doubts) == (form == "gwt")  # which cannot name its island
    same_model(fit(w, DATA.sample(frac=1, random_state=0), ids="code"), expected, 1e-6)
    if form != "gwt":
        assert w.unique_ids.tolist() == CODES
        same_model(fit(w), expected, 1e-6)


@allow_doubts
@pytest.mark.parametrize("is_square", [False, True])
@pytest.mark.parametrize("place", [{}, {"startrow": 2, "startcol": 1}])
def test_excel(is_square, place, tmp_path):
    table = pd.DataFrame(SKEWED, NAMES, NAMES) if is_square else files.link_frame(SKEWED, NAMES)
    with pd.ExcelWriter(path := tmp_path / "W.xlsx") as book:
        table.to_excel(book, sheet_name="roads", index=is_square, **place)
        if place:
            book.sheets["roads"]["B1"] = "Roads, 2020"
    w = weights.read(path)
    assert w.unique_ids.tolist() == NAMES
    same_model(fit(w, DATA[::-1], ids="name"), fit(standardised(SKEWED)), 1e-6)


def test_a_workbook_of_several_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "w.xlsx") as book:
        for name, matrix in (("road", MAP), ("trade", SKEWED)):
            pd.DataFrame(matrix, CODES, CODES).to_excel(book, sheet_name=name)
    with pytest.warns(SpregHigherWarning, match="Sheet 'road' of w.xlsx was read, and not 'trade'"):
        close(dense(raw(path), CODES), MAP)
    close(dense(raw(pd.read_excel(path, sheet_name="trade", header=None)), CODES), SKEWED)


@allow_doubts
@pytest.mark.parametrize("write", [files.gwt, files.links])
def test_each_pair_once(write, tmp_path):
    path = save(tmp_path, f"w.{'gwt' if write is files.gwt else 'csv'}", write(MAP, CODES, True))
    with holding_warnings() as doubts:
        w = weights.read(path, values="weights")
    assert "lists each pair of units once" in doubts[-1]
    same_model(fit(w, DATA[::-1], ids="code"), fit(standardised(MAP)), 1e-6)
    with holding_warnings() as doubts:
        for symmetric, expected in ((True, MAP), (False, HALF)):
            w = raw(path, values="weights", symmetric=symmetric, ids=CODES)
            close(w.sparse.toarray(), expected)
    assert not doubts


def test_one_way_shares_and_whole_tables_are_never_mirrored(tmp_path):
    ring = np.roll(np.eye(7), 1, axis=1) * 0.7 + np.roll(np.eye(7), 2, axis=1) * 0.3
    close(dense(raw(save(tmp_path, "w.gwt", files.gwt(ring, range(1, 8)))), range(1, 8)), ring)
    path = save(tmp_path, "w.csv", files.square(HALF, CODES))
    with pytest.warns(SpregHigherWarning, match="No link in w.csv runs both ways"):
        close(dense(raw(path), CODES), HALF)
    close(dense(raw(path, symmetric=False), CODES), HALF)
    close(dense(raw(path, symmetric=True), CODES), MAP)
    blanks = pd.DataFrame(HALF, CODES, CODES).where(np.triu(np.ones((N, N), bool)))
    with pytest.warns(SpregHigherWarning, match="each pair of units once"):
        close(dense(raw(blanks), CODES), MAP)


TABLE = pd.DataFrame(SKEWED, NAMES, NAMES)
NUMBERED = pd.DataFrame(SKEWED, CODES, CODES)
LINKS = files.link_frame(SKEWED, CODES)
TABLES = {
    "columns in another order": (NUMBERED.iloc[:, ::-1].rename_axis("id"), {}, CODES),
    "blanks for zeros": (TABLE.where(TABLE > 0), {}, NAMES),
    "R's dots": (TABLE.rename(columns=lambda s: s.replace(" ", ".")), {"quoting": 2}, NAMES),
    "R's X": (NUMBERED.iloc[:, ::-1].add_prefix("X"), {}, CODES),
    "R's V": (NUMBERED.set_axis([f"V{j + 1}" for j in range(N)], axis=1), {}, CODES),
    "R's table": (TABLE, {"sep": " ", "index_label": False}, NAMES),
    "headers in capitals": (TABLE.rename(columns=str.upper), {}, NAMES),
    "ids beside alone": (NUMBERED, {"header": False}, CODES),
    "names beside alone": (TABLE, {"header": False}, NAMES),
    "ids above alone": (NUMBERED, {"index": False}, CODES),
    "names above alone": (TABLE, {"index": False, "encoding": "cp1252"}, NAMES),
    "no ids": (TABLE, {"index": False, "header": False, "sep": " "}, range(N)),
    "pandas' own labels": (pd.DataFrame(SKEWED), {}, range(N)),
    "pandas' own index": (NUMBERED.reset_index(drop=True), {}, CODES),
    "R's own row names": (TABLE.set_axis(range(1, N + 1)), {}, NAMES),
    "QGIS": (LINKS.set_axis(["InputID", "TargetID", "w"], axis=1), {"index_label": "fid"}, CODES),
    "row numbers": (LINKS, {}, CODES),
    "R's row names": (LINKS.set_axis(LINKS.index + 1), {"index_label": False}, CODES),
    "the neighbour first": (LINKS[["weight", "neighbor", "focal"]], {"index": False}, CODES),
    "a spare column": (LINKS.assign(year=2020), {"index": False, "sep": "|"}, CODES),
    "ArcGIS": (
        LINKS.set_axis(["CODE", "NID", "WEIGHT"], axis=1).set_axis(0 * LINKS.index),
        {"index_label": "Field1"},
        CODES,
    ),
    "ids as floats": (
        LINKS.replace("", np.nan).astype({"neighbor": float}),
        {"index": False, "na_rep": "NA"},
        CODES,
    ),
    "quoted names": (files.link_frame(SKEWED, NAMES), {"index": False, "quoting": 1}, NAMES),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_programs_save_them(name, tmp_path):
    table, options, ids = TABLES[name]
    table.to_csv(path := tmp_path / "w.csv", **options)
    w = raw(path)
    assert w.unique_ids.tolist() == list(ids)
    close(w.sparse.toarray(), SKEWED, 1e-12)


@pytest.mark.parametrize("header", [False, ["a", "b"], ["From", "To"]])
@pytest.mark.parametrize("ids", [CODES, NAMES, [f"{code:05d}" for code in CODES]])
def test_two_columns(header, ids, tmp_path):
    files.link_frame(MAP, ids).iloc[:, :2].to_csv(tmp_path / "w.csv", index=False, header=header)
    w = raw(tmp_path / "w.csv")
    assert w.unique_ids.tolist() == ids
    close(w.sparse.toarray(), MAP > 0)


def test_frames_are_read_as_their_files_are_and_left_alone():
    graph = raw(NUMBERED)
    for table in (NUMBERED, LINKS, LINKS[::-1], graph.adjacency, graph.adjacency.reset_index()):
        before = table.copy()
        close(dense(raw(table), CODES), SKEWED)
        assert table.equals(before)
    assert raw(pd.DataFrame(SKEWED), ids=NAMES).unique_ids.tolist() == NAMES


def test_a_first_line_that_might_be_a_header(tmp_path):
    codes = save(tmp_path, "w.csv", ["GBR,IRL", "DEU,FRA", "ESP,FRA"])
    assert raw(codes, symmetric=True).n == 5
    towns = save(tmp_path, "w.csv", ["Bath,Wells", "York,Leeds", "Hull,York"])
    assert raw(towns, symmetric=True, ids=["Bath", "Wells", "York", "Leeds", "Hull"]).n_edges == 6


def test_ids_in_another_letter_case(tmp_path):
    lines = ["from,to", "New York,ohio", "Ohio,NEW\u00a0YORK", "Ohio,Iowa", "Iowa,Ohio"]
    assert raw(save(tmp_path, "w.csv", lines)).unique_ids.tolist() == ["New York", "Ohio", "Iowa"]
    with pytest.warns(SpregHigherWarning, match="IOWA"):
        raw(save(tmp_path, "w.csv", [*lines, "IOWA,New York"]))


def test_namibia(tmp_path):
    path = save(tmp_path, "w.csv", ["from,to", "AO,NA", "AO,ZM", "BW,NA"])
    assert sorted(raw(path, symmetric=True).neighbors["NA"]) == ["AO", "BW"]


@pytest.mark.parametrize("n", [3, 4, 5])
def test_small_tables_from_matlab(n, tmp_path):
    chain = standardised(np.eye(n, k=1) + np.eye(n, k=-1))
    np.savetxt(path := tmp_path / "w.txt", chain, "%16.7e")
    close(raw(path).sparse.toarray(), chain)
    assert raw(pd.DataFrame(chain), ids=CODES[:n]).unique_ids.tolist() == CODES[:n]
    pd.DataFrame(chain).to_csv(path)
    close(dense(raw(path, ids=CODES[:n]), CODES[:n]), chain)


def test_the_zeros_of_a_melted_table_are_no_links():
    melted = NUMBERED.stack().rename_axis(["Var1", "Var2"]).rename("value")
    close(dense(raw(melted, values="binary"), CODES), SKEWED > 0)


@pytest.mark.filterwarnings("ignore:.*with and without leading zeros")
def test_ids_keep_their_spelling(tmp_path):
    for ids in (["1_10", "11_0", "110"], ["1.1", "1.10", "2"], ["01", "1", "2"], ["NA", "US", "x"]):
        for write, name, _ in FORMATS.values():
            path = save(tmp_path, name, write(np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0.0]]), ids))
            assert raw(path).unique_ids.tolist() == ids
    path = save(tmp_path, "w.csv", ["from,to", "1e+05,7", "7,100000"])
    assert raw(path).unique_ids.tolist() == [100_000, 7]


GAPS = distance.squareform(distance.pdist(100 * points(N)))
NEAREST = GAPS * (GAPS.argsort(axis=1).argsort(axis=1) <= 5)


@pytest.mark.parametrize("name", ["w.gwt", "w.csv"])
def test_a_third_column_that_could_be_a_distance(name, tmp_path):
    lines = files.gwt(NEAREST, CODES)
    if name == "w.csv":
        lines = ["from,to,km", *(",".join(line.split()) for line in lines[1:])]
    path = save(tmp_path, name, lines)
    with pytest.raises(InputError, match='may hold distances.*values="binary"'):
        weights.read(path)
    inverse = (NEAREST > 0) / (GAPS + np.eye(N))
    for values, expected in (("binary", NEAREST > 0), ("inverse", inverse), ("weights", NEAREST)):
        close(dense(raw(path, values=values), CODES), expected)


def test_units_at_one_place(tmp_path):
    path = save(tmp_path, "w.gwt", ["0 3 t ID", "1 2 0", "2 1 0", "2 3 4.5", "3 2 4.5"])
    with pytest.raises(InputError, match='line 2: the distance from 1 to 2 is 0.*values="binary"'):
        raw(path, values="inverse")
    assert raw(path, values="binary").n_edges == 4


@pytest.mark.parametrize("transform", ["o", "r"])
def test_distances_that_libpysal_read_as_weights(transform, tmp_path):
    path = save(tmp_path, "w.gwt", files.gwt(NEAREST, CODES))
    with warnings.catch_warnings(action="ignore"):
        w = libpysal.io.open(str(path)).read()
    w.transform = transform
    with holding_warnings() as doubts:
        fit(weights.normalize(w), ids="code")
    assert sum("look like distances" in text for text in doubts) == 2
    with holding_warnings() as doubts:
        for values in ("binary", "inverse"):
            fit(weights.read(path, values=values), ids="code")
    assert not any("distances" in text for text in doubts)


def test_a_square_table_of_distances():
    with pytest.warns(SpregHigherWarning, match="look like distances"):
        raw(pd.DataFrame(GAPS))
    close(raw(pd.DataFrame(GAPS), values="weights").sparse.toarray(), GAPS)
    inverse = raw(pd.DataFrame(GAPS), values="inverse").sparse.toarray()
    close(inverse * GAPS, 1 - np.eye(N))
    for weighed in (inverse, *(np.exp(-GAPS / reach) - np.eye(N) for reach in (10, 50, 100, 500))):
        raw(pd.DataFrame(weighed))  # without a warning


@pytest.mark.parametrize("start", [0, 1, 101])
def test_an_island_among_consecutive_ids(start, tmp_path):
    ids = list(range(start, start + N))
    w = raw(save(tmp_path, "w.gwt", files.gwt(MAP, ids)), values="weights")
    assert w.unique_ids.tolist() == ids
    close(w.sparse.toarray(), MAP)


def test_an_island_at_the_end_of_a_count(tmp_path):
    path = save(tmp_path, "w.gwt", ["0 4 t ID", "1 2 1", "2 1 1", "2 3 1", "3 2 1"])
    with pytest.warns(SpregHigherWarning, match="were taken to be 4; pass ids="):
        assert raw(path).isolates.tolist() == [4]
    assert raw(path, ids=range(4)).isolates.tolist() == [0]


@allow_doubts
def test_an_island_that_the_file_does_not_name(tmp_path):
    expected = fit(standardised(MAP))
    path = tmp_path / "w.csv"
    LINKS[LINKS.neighbor != ""].assign(weight=MAP[MAP > 0]).to_csv(path, index=False)
    with pytest.raises(InputError, match=rf"only in the data: {CODES[ISLAND]}\).*read\(path, ids="):
        fit(weights.read(path), ids="code", missing="drop")
    same_model(fit(weights.read(path, ids=DATA.code), ids="code"), expected)

    w = weights.read(save(tmp_path, "w.gwt", files.gwt(MAP, CODES)), values="weights")
    same_model(fit(weights.normalize(w), DATA.set_index("code")), expected)
    rings = weights.contiguity_rings(standardised(MAP), 2)
    far = libpysal.graph.Graph.from_sparse(rings[1].sparse, ids=CODES)
    same_model(fit([w, far], ids="code"), fit([standardised(MAP), rings[1].sparse]))
    with pytest.raises(InputError, match="only in the data"):  # more than the header counts
        fit(w, pd.concat([DATA, DATA[:1].assign(code=5)]), ids="code")

    long = pd.concat([DATA.assign(t=t, y=DATA.y + np.roll(DATA.x, t)) for t in range(3)])
    options = {"w": [], "unit": "code", "time": "t", "effects": "random"}
    panels = [
        GM_Panel_HigherOrder.from_formula("y ~ x", long.reset_index(), w_lag=own, **options)
        for own in (w, standardised(MAP))
    ]
    same_model(*panels)


BUNDLED = sorted(
    path
    for path in Path(libpysal.examples.__file__).parent.glob("*/*")
    if path.suffix in (".gal", ".gwt", ".kwt") or path.name.startswith("stata_")
)


@pytest.mark.parametrize("path", BUNDLED, ids=lambda path: path.name)
def test_bundled_files_read_as_libpysal_reads_them(path):
    with warnings.catch_warnings(action="ignore"):
        theirs = libpysal.io.open(str(path), "r", *["stata_text"] * (path.suffix == ".txt")).read()
    ours = raw(path, values="weights")
    assert list(map(str, ours.unique_ids)) == list(map(str, theirs.id_order))
    close(ours.sparse.toarray(), theirs.full()[0], 1e-12)


@st.composite
def graphs(draw):
    n = draw(st.integers(5, 12))
    numbers = st.integers(0, 10**9)
    words = st.text("abcXYZé_-", min_size=1, max_size=5).map("u{}".format)
    kind = draw(st.sampled_from([numbers, numbers.map("{:012d}".format), words]))
    ids = draw(st.lists(kind, min_size=n, max_size=n, unique=True))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    values = draw(st.sampled_from([1, rng.integers(1, 99, (n, n)), rng.lognormal(0, 4, (n, n))]))
    matrix = (rng.random((n, n)) < draw(st.floats(0.05, 1))) * values * (1 - np.eye(n))
    matrix[0, 1] = 1
    return matrix, ids


@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(graph=graphs(), spelling=st.sampled_from(sorted(SPELLINGS.keys() - {"capitals"})))
def test_random_graphs_come_back(form, graph, spelling, tmp_path_factory):
    (matrix, ids), (write, name, has_values) = graph, FORMATS[form]
    path = SPELLINGS[spelling](tmp_path_factory.getbasetemp(), name, write(matrix, ids))
    w = raw(path, values="weights", symmetric=False, ids=ids if form == "gwt" else None)
    close(dense(w, ids), matrix if has_values else matrix > 0, 1e-12)
    if form != "links":  # which names a unit with only incoming links late
        assert w.unique_ids.tolist() == ids
