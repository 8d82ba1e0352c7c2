"""libpysal's weights as matrices and back. It is imported only to build a Graph.

Two of its private names are worth their speed. Both are read only here, and each has a fallback.
"""

import struct
import sys
from contextlib import suppress
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listing
from ..operators.matrices import Array, Matrix, entry_rows, spaced_rows

if TYPE_CHECKING:
    from libpysal.graph import Graph

#: Where a Graph from ``weights.read`` counts the units that its file has but does not name.
UNNAMED = "unnamed_islands"


def unnamed_islands(item: Any) -> int:
    return getattr(item, UNNAMED, 0) if is_a(item, "graph", "Graph") else 0


def is_a(item: Any, module: str, name: str) -> bool:
    """Test for a class of libpysal, which need not be imported unless the user has."""
    return isinstance(item, getattr(sys.modules.get(f"libpysal.{module}"), name, ()))


def links_of(graph: Any) -> pd.Series:
    """Return a Graph's table of links. The public one is a copy, which the Graph would keep."""
    links = getattr(graph, "_adjacency", None)
    is_table = isinstance(links, pd.Series) and links.index.nlevels == 2
    return links if is_table else graph.adjacency


def _cached_matrix(w: Any) -> Matrix | None:
    """Return the matrix that a W has already built. Asking it for one would take a slow loop."""
    cached = getattr(w, "_cache", {}).get("sparse")
    return cached if sparse.issparse(cached) else None


def as_index(ids: Any) -> pd.Index:
    if isinstance(ids, list) and ids and isinstance(ids[0], int | np.integer):
        # Several times as fast as numpy's or pandas' look at each item, and takes only integers.
        with suppress(struct.error):
            ids = np.frombuffer(struct.pack(f"{len(ids)}q", *ids), np.int64).copy()
    return pd.Index(ids, tupleize_cols=False)


def from_graph(graph: Any, title: str = "A Graph") -> tuple[Matrix, pd.Index]:
    # From the table's own codes: Graph.sparse has not always followed Graph.unique_ids.
    adjacency = links_of(graph)
    levels, codes = adjacency.index.levels, adjacency.index.codes
    # Each unit's links are usually together, and then they are already the rows of a matrix.
    starts = np.flatnonzero(np.r_[True, codes[0][1:] != codes[0][:-1], True])
    runs = codes[0][starts[:-1]] if len(codes[0]) else codes[0]
    is_grouped = len(runs) and ((runs[1:] > runs[:-1]).all() or np.bincount(runs).max() == 1)
    ids = levels[0][runs if is_grouped else pd.unique(runs)].rename(None)

    def places(level: int) -> Array:
        if ids.equals(levels[level]):
            return codes[level].astype(np.int32)
        return ids.get_indexer(levels[level]).astype(np.int32).take(codes[level])

    weights, columns, shape = adjacency.to_numpy(dtype=float), places(1), (len(ids),) * 2
    if (columns < 0).any():
        alone = levels[1][np.unique(codes[1][columns < 0])]
        raise InputError(
            f"{title} has neighbours with no links of their own: {listing(alone, len(alone))}. "
            "Its file may list each pair once, or leave out a unit without links. Read the file "
            "with spreg_higher.weights.read, which allows for both."
        )
    if is_grouped and len(columns) < 2**31:
        return sparse.csr_array((weights, columns, starts.astype(np.int32)), shape=shape), ids
    return sparse.csr_array((weights, (places(0), columns)), shape=shape), ids


def from_w(w: Any, ids: pd.Index, title: str) -> Matrix:
    def refuse(cause: str) -> InputError:
        return InputError(
            f"{title} has {cause}, as after an edit by hand. Rebuild it with "
            "libpysal.weights.W(w.neighbors), and set its transform again."
        )

    def build(units: list[Any]) -> Matrix:
        # W.sparse loops over every pair in Python; this is about ten times as fast.
        neighbours, weights = (
            [table.get(i, ()) for i in units] for table in (w.neighbors, w.weights)
        )
        sizes = np.fromiter(map(len, neighbours), int)
        if (sizes != np.fromiter(map(len, weights), int)).any():
            raise refuse("lists of neighbours and of weights that differ in length")
        columns = ids.get_indexer(as_index(list(chain.from_iterable(neighbours))))
        if (columns < 0).any():
            raise InputError(f"{title} has neighbours that are not among its units; remove them.")
        entries = (
            np.fromiter(chain.from_iterable(weights), float),
            columns,
            np.r_[0, sizes.cumsum()],
        )
        return sparse.csr_array(entries, shape=(len(units), len(ids)))

    if len(w.neighbors) != len(ids):
        raise refuse("other units in its neighbours than in its ids")
    cached = _cached_matrix(w)
    if cached is not None and len(ids) > 5000 and cached.nnz == sum(map(len, w.neighbors.values())):
        # An edit leaves the cached matrix stale, so it must agree with a sample of the rows.
        rows = spaced_rows(len(ids))
        if not (build([w.id_order[i] for i in rows]) != sparse.csr_array(cached)[rows]).nnz:
            return cached
    return build(w.id_order)


def as_graph(matrix: Matrix, ids: pd.Index, transform: str | None, unnamed: int = 0) -> "Graph":
    """Build a Graph, in which an island is a link to itself of weight zero."""
    from libpysal.graph import Graph

    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    rows, columns, values = entry_rows(matrix), matrix.indices, matrix.data
    if len(islands := np.flatnonzero(np.diff(matrix.indptr) == 0)):
        places = matrix.indptr[islands]
        rows, columns = (np.insert(codes, places, islands) for codes in (rows, columns))
        values = np.insert(values, places, 0.0)
    levels, names = [ids.to_flat_index()] * 2, ["focal", "neighbor"]
    index = pd.MultiIndex(levels, [rows, columns], names=names, verify_integrity=False)
    adjacency = pd.Series(values, index, name="weight")
    graph = Graph(adjacency, {"row": "R", "spectral": "C", None: "O"}[transform], is_sorted=True)
    if unnamed:
        setattr(graph, UNNAMED, unnamed)
    return graph
