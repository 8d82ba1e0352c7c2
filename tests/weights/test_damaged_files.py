"""A file that cannot be read gives an error with its line and its cause, and costs little."""

import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
from files import save
from helpers import ROOT, peak_of

from spreg_higher import InputError, SpregHigherWarning, weights

GAL = ["3", "a 1", "b", "b 2", "a c", "c 1", "b"]
SQUARE = [",a,b,c,d,e", "a,0,1,0,0,0", "b,1,0,1,0,0", "c,0,1,0,1,0", "d,0,0,1,0,1", "e,0,0,0,1,0"]
LINKS = ["from,to,weight", "1,2,0.5", "2,1,3", "2,3,2", "3,2,1", "3,4,1", "4,3,1"]


def changed(lines, line, text):
    return [*lines[: line - 1], text, *lines[line:]]


@pytest.mark.parametrize(
    ("name", "lines", "message"),
    [
        ("w.gal", [], "line 1: the file is empty"),
        ("w.gal", GAL[1:], "line 1: the header must count the units"),
        (
            "w.gal",
            GAL[:5],
            "line 5: the file ends after 2 units, but its header on line 1 counts 3",
        ),
        ("w.gal", GAL[:6], "line 6: unit c has 0 neighbours"),
        ("w.gal", changed(GAL, 5, "a"), "line 5: unit b has 1 neighbours, but line 4 counts 2"),
        ("w.gal", changed(GAL, 5, "a z"), "line 5: neighbour z of unit b is no unit"),
        ("w.gal", changed(GAL, 6, "a 1"), "line 6: unit a appears a second time"),
        ("w.gal", changed(GAL, 4, "b two"), "line 4: expected a unit's id and its number"),
        ("w.gal", changed(GAL, 4, "b\0"), "line 4: this is not text"),
        ("w.gwt", ["0 2 t ID", "1 2 1", "2 1"], "line 3: there are 2 cells where a link has 3"),
        ("w.gwt", ["0 2 t ID", *["1 2 1"] * 30, "2 1"], "line 32: a value is missing"),
        ("w.gwt", ["0 2 t ID", *["1 2 1"] * 30, "2 1 1 1"], "line 32: there are 4 cells"),
        ("w.gwt", ["0 2 t ID", "1 2 1", "2 3 1"], "line 1: the header counts 2 units, but the"),
        ("w.gwt", ["0 2 t ID", "1 2 1", "2 1 inf"], "line 3: 'inf' is not a finite number"),
        ("w.txt", ["3", "7 0 1 0", "8 1 0", "9 0 1 0"], "line 3: there are 3 values"),
        ("w.txt", ["3", "7 0 1 0", "8 1 0 1"], "line 3: the file ends after 2 units"),
        ("w.txt", ["3", "7 0 1 0", "8 1 0 .", "9 0 1 0"], "line 3: '.' is not a finite number"),
        ("w.csv", changed(LINKS, 4, "2,3,#N/A"), "line 4: '#N/A' is not a finite number"),
        ("w.csv", changed(LINKS, 4, "2,1,7"), "line 4: the link from 2 to 1 is also on line 3"),
        ("w.csv", changed(LINKS, 4, "2"), "line 4: 2 has no neighbour beside it"),
        ("w.csv", [*LINKS, "Source: census,,"], "line 8: Source: census has no neighbour"),
        ("w.csv", changed(LINKS, 4, ",3,2"), "line 4: a link lacks the id"),
        ("w.csv", changed(LINKS, 4, "2,,2"), "line 4: a link lacks the id"),
        ("w.csv", changed(LINKS, 4, "2,3,0,5"), "line 4: there are 4 cells.*Decimal commas"),
        ("w.csv", changed(LINKS, 4, '2,3,"1,500"'), "line 4: the comma in '1,500' may mark"),
        ("w.csv", changed(LINKS, 4, '2,3,"2'), "line 4: a quotation mark"),
        ("w.csv", changed(LINKS[1:], 1, "1,2,half"), "line 1: 'half' is not a finite number"),
        (
            "w.csv",
            ["id,a,b,c", *["1,2,3,4"] * 9],
            "line 1: a list of links has a unit, a neighbour",
        ),
        (
            "w.csv",
            changed(SQUARE, 4, "c,0,1,0"),
            "line 4: there are 4 cells, but other rows have 6",
        ),
        ("w.csv", changed(SQUARE, 4, "c,0,x,0,1,0"), "line 4: 'x' is not a finite number"),
        ("w.csv", changed(SQUARE, 4, "b,0,1,0,1,0"), "line 4: unit b appears a second time"),
        ("w.csv", SQUARE[:-1], "line 1: the rows and the columns .*only in the columns: e"),
        ("w.csv", [*SQUARE, "Total,1,2,2,2,1"], "only in the rows: Total.*remove any totals"),
        ("w.csv", ["0,1,0,0,0"] * 3, "line 3: the table ends after 3 rows, but has 5 columns"),
        ("w.csv", [",X1,X2,X3", "2,0,1,0", "3,1,0,1", "1,0,1,0"], "may count the columns or name"),
        ("w.csv", ["one column", "1", "2"], "expected a square table or a list of links"),
        ("w.csv", ["i;j;m", "1;2;850", "2;1;1.440", "2;3;90"], "line 3: the point in '1.440' may"),
        ("w.csv", [*SQUARE, "", "From the census,,,,,"], "line 8: 'From the census' is no row"),
        ("w.csv", ["i,j", "a,b", "b,a", "", "Census"], "line 5: Census has no neighbour"),
        ("w.csv", ["i,j", "a,b", "b,a", "Source: x"], "line 4: Source: x has no neighbour"),
        ("w.csv", [",1,2,All", "1,0,1,1", "2,1,0,1", "All,1,1,2"], "line 4: All is a total"),
        (
            "w.csv",
            [",1,2,3,Sum", "1,0,1,0,1", "2,1,0,1,2", "3,0,1,0,1"],
            r"\(only in the columns: Sum",
        ),
        (
            "w.csv",
            [",2,1,3", "1,0,1,0", "2,1,0,1", "3,0,1,0"],
            "diagonal is zero as the table stands",
        ),
        ("w.csv", ["name,near", 'a,"b,c"', "b,a", "c,a"], "line 2: 'b,c' names several neighbours"),
        ("w.csv", [f"{i},{(i + 1) % 20},{(i + 5) % 20}" for i in range(20)], "a second neighbour"),
        (
            "w.csv",
            ["iso_o,iso_d,contig,lang,dist", *["A,B,1,0,9"] * 4],
            "line 1: a list of links has",
        ),
        ("w.csv", ["a,b,n/a", "b,a,1", "b,c,1", "c,b,1"], "line 1: 'n/a' is not a finite number"),
        ("w.csv", ["focal,neighbor"], "has no links"),
        ("w.xlsx", LINKS, "damaged, or is not an Excel workbook"),
        ("w.swm", LINKS, r"libpysal.io.open\(path\).read\(\) knows other formats"),
    ],
)
def test_the_line_and_the_cause(name, lines, message, tmp_path):
    with pytest.raises(InputError, match=message):
        weights.read(save(tmp_path, name, lines))


def test_arguments(tmp_path):
    path = save(tmp_path, "w.gal", GAL)
    for options, message in [
        ({"values": "distance"}, "values must be one of"),
        ({"values": "inverse"}, "holds no distances"),
        ({"transform": "r"}, "transform must be one of"),
        ({"ids": list("ab")}, "units that are not among ids: c"),
        ({"ids": list("abcd")}, "has 3 units, but ids has 4"),
        ({"ids": list("abb")}, "Duplicate ids"),
        ({"ids": set("abc")}, r"a set has none. Pass sorted\(ids\)"),
    ]:
        with pytest.raises(InputError, match=message):
            weights.read(path, **options)
    assert weights.read(path, ids=sorted(set("abc"))) == weights.read(path)
    with pytest.raises(FileNotFoundError, match="There is no file") as caught:
        weights.read(tmp_path / "absent.gal")
    assert isinstance(caught.value, InputError)


def test_tables_in_other_formats_go_through_a_frame(tmp_path):
    table = pd.read_csv(save(tmp_path, "w.csv", LINKS)).rename(columns={"from": "i", "to": "j"})
    table.to_stata(tmp_path / "w.dta", write_index=False)
    shapes = geopandas.GeoSeries.from_xy(table.i, table.j, crs=3857)
    geopandas.GeoDataFrame(table, geometry=shapes).to_file(tmp_path / "w.shp")
    for name, remedy, read in [
        ("w.dta", "read_stata", pd.read_stata),
        ("w.dbf", "ignore_geometry", lambda path: geopandas.read_file(path, ignore_geometry=True)),
    ]:
        with pytest.raises(InputError, match=remedy):
            weights.read(tmp_path / name)
        assert weights.read(read(tmp_path / name)) == weights.read(tmp_path / "w.csv")


def test_a_formula_that_was_never_computed(tmp_path):
    pd.DataFrame([[0, 1, "=1/3"], [1, 0, 1], [1, 1, 0]]).to_excel(tmp_path / "w.xlsx")
    with pytest.raises(InputError, match="Cell D2 of w.xlsx has a formula whose result was never"):
        weights.read(tmp_path / "w.xlsx")


def test_a_list_that_is_cut_between_lines(tmp_path):
    path = save(tmp_path, "w.csv", LINKS[:-1])
    with pytest.warns(SpregHigherWarning, match="no links of their own: 4. The file may be cut"):
        weights.read(path)
    assert weights.read(path, symmetric=False).isolates.tolist() == [4]
    assert weights.read(path, symmetric=True) == weights.read(save(tmp_path, "whole.csv", LINKS))


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("w.gal", ["900000000", *GAL[1:]]),
        ("w.gal", changed(GAL, 2, "a 900000000")),
        ("w.gwt", ["0 900000000 t ID", "1 900000000 1", "900000000 1 1"]),
        ("w.txt", ["900000000", "1 0 1", "2 1 0"]),
    ],
)
def test_a_huge_claim_allocates_nothing(name, lines, tmp_path):
    def read():
        with pytest.raises(InputError, match="900,000,000"):
            weights.read(save(tmp_path, name, lines))

    assert peak_of(read) < 5e6


def test_a_list_of_links_stays_sparse(tmp_path):
    units = 10**12 + np.arange(30_000)
    table = pd.DataFrame({"from": np.r_[units, units[::-1]], "to": np.tile(np.roll(units, 1), 2)})
    table.to_csv(path := tmp_path / "w.csv", index=False)
    weights.read(save(tmp_path, "w.gal", GAL))  # which imports libpysal
    assert peak_of(lambda: weights.read(path)) < 30e6


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_mutated_files_give_a_graph_or_an_input_error():
    command = [sys.executable, "fuzz_files.py", "100"]
    done = subprocess.run(command, cwd=ROOT / "tests/support", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    graphs, errors = map(int, done.stdout.split())
    assert min(graphs, errors) > 100


def test_the_remedies_for_tables_of_another_shape():
    ids = np.arange(20)
    wide = pd.DataFrame({"id": ids, "first": (ids + 1) % 20, "second": (ids - 1) % 20})
    ring = weights.read(wide.melt("id").drop(columns="variable"))
    assert ring.n_edges == 40
    named = weights.read(wide.rename(columns={"second": "weight"}), symmetric=False)
    assert named.nonzero == 19  # one of the weights is zero

    joined = wide[["id"]].assign(near=wide["first"].astype(str) + "," + wide.second.astype(str))
    with pytest.raises(InputError, match="names several neighbours"):
        weights.read(joined)
    assert weights.read(joined.assign(near=joined.near.str.split(",")).explode("near")) == ring

    spare = ring.adjacency.reset_index().set_axis(list("abc"), axis=1).assign(year=2020)
    with pytest.raises(InputError, match="name them focal, neighbor and weight"):
        weights.read(spare)
    assert weights.read(spare.set_axis(["focal", "neighbor", "weight", "year"], axis=1)) == ring


def test_the_header_that_pandas_gives_an_array(tmp_path):
    links = pd.DataFrame([[1, 2, 1], [2, 1, 1], [2, 3, 1], [3, 2, 1], [3, 1, 1]])
    links.to_csv(path := tmp_path / "w.csv", index=False)
    with pytest.warns(SpregHigherWarning, match="0 1 2, was read as a link"):
        weights.read(path, values="weights")
    links.to_csv(path, index=False, header=["focal", "neighbor", "weight"])
    assert weights.read(path) == weights.read(links)


def test_a_weight_whose_inverse_overflows(tmp_path):
    w = weights.read(save(tmp_path, "w.csv", changed(LINKS, 2, "1,2,1e-320")))
    assert w.adjacency[1, 2] == 1
