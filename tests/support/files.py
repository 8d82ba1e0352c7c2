"""One matrix written in each format, as other programs and people write them."""

import numpy as np
import pandas as pd


def pairs(matrix, ids, once=False):
    rows, columns = np.nonzero(np.triu(matrix) if once else matrix)
    return [(ids[i], ids[j], float(matrix[i, j])) for i, j in zip(rows, columns)]


def gal(matrix, ids, header="0 {n} towns CODE", blank=True):
    lines = [header.format(n=len(ids))]
    for own, row in zip(ids, matrix):
        others = [str(ids[j]) for j in np.flatnonzero(row)]
        lines += [f"{own} {len(others)}", *[" ".join(others)] * bool(others or blank)]
    return lines


def gwt(matrix, ids, once=False):
    return [
        f"0 {len(ids)} towns CODE",
        *(f"{i} {j}  {w!r}" for i, j, w in pairs(matrix, ids, once)),
    ]


def stata(matrix, ids):
    rows = (" ".join(f"{w:.17g}".removeprefix("0" * bool(w)) for w in row) for row in matrix)
    return [str(len(ids)), *(f"{own} {row}" for own, row in zip(ids, rows))]


def stata_list(matrix, ids):
    rows = ([own, *(ids[j] for j in np.flatnonzero(row))] for own, row in zip(ids, matrix))
    return [str(len(ids)), *(" ".join(map(str, row)) for row in rows)]


def link_frame(matrix, ids, once=False):
    """A unit without links has a line with no neighbour."""
    alone = [(own, "", "") for own, a, b in zip(ids, matrix, matrix.T) if not (a + b).any()]
    order = {own: place for place, own in enumerate(ids)}
    rows = sorted(pairs(matrix, ids, once) + alone, key=lambda row: order[row[0]])
    return pd.DataFrame(rows, columns=["focal", "neighbor", "weight"])


def links(matrix, ids, once=False):
    return link_frame(matrix, ids, once).to_csv(index=False).splitlines()


def square(matrix, ids):
    return pd.DataFrame(matrix, ids, ids).to_csv().splitlines()


#: Each format's writer, its file's name, and whether it holds the weights or only the links.
FORMATS = {
    "gal": (gal, "w.gal", False),
    "gwt": (gwt, "w.gwt", True),
    "stata": (stata, "w.txt", True),
    "stata list": (stata_list, "w.txt", False),
    "links": (links, "w.csv", True),
    "square": (square, "w.csv", True),
}


def save(folder, name, lines, end="\n", encoding="utf-8"):
    path = folder / name
    path.write_bytes((end.join(lines) + end).encode(encoding))
    return path


def dense(graph, ids):
    """Return a Graph's matrix in the order of these ids, read from its public table."""
    place = {str(own): i for i, own in enumerate(ids)}
    assert sorted(map(str, graph.unique_ids)) == sorted(place)
    matrix = np.zeros((len(ids),) * 2)
    for (i, j), weight in graph.adjacency.items():
        matrix[place[str(i)], place[str(j)]] = weight
    return matrix
