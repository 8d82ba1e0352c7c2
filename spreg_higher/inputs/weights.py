"""From any weights argument to checked matrices in one order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from libpysal.graph import Graph
from libpysal.weights import WSP, W
from scipy import sparse

from ..errors import InputError, listing
from ..gmm.basis import independent, upper_factor
from ..operators.matrices import Array, Matrix, compact, count_nonzero, distinct, is_dense, select
from ..operators.resources import thread_map
from .evidence import clearly_best
from .labels import counts, is_identity, locate, match, require_unique


@dataclass(frozen=True)
class Weights:
    """The matrices of one argument. ``keys`` is None for a bare matrix, else numbers or names."""

    matrices: tuple[Matrix, ...] = ()
    keys: tuple[int | str, ...] | None = ()

    def __len__(self) -> int:
        return len(self.matrices)

    def prefixes(self, letter: str = "W") -> list[str]:
        """Return what each matrix puts before a lagged name: W, W1 or road."""
        if self.keys is None:
            return [letter]
        return [f"{letter}{key}" if isinstance(key, int) else key for key in self.keys]

    def parameters(self, name: str) -> list[str]:
        """Return the names of the coefficients: lambda, lambda_1 or lambda_road."""
        return [name] if self.keys is None else [f"{name}_{key}" for key in self.keys]

    def titles(self, argument: str) -> list[str]:
        """Return each matrix as the user would write it: w, w[0] or w['road']."""
        if self.keys is None:
            return [argument]
        return [f"{argument}[{k - 1 if isinstance(k, int) else repr(k)}]" for k in self.keys]


def split(argument: Any) -> tuple[list[Any], tuple[int | str, ...] | None]:
    """Return the items of a weights argument, and their keys."""
    if isinstance(argument, Mapping):
        keys = tuple(str(key) for key in argument)
        if len(set(keys)) < len(keys):
            raise InputError(f"The matrices' names must differ as text; got {list(argument)}.")
        return list(argument.values()), keys
    if isinstance(argument, list | tuple):
        return list(argument), tuple(range(1, len(argument) + 1))
    return [argument], None


def read_matrix(item: Any, title: str) -> tuple[Matrix, pd.Index | None]:
    """Return a private copy of one matrix, and its ids if it has any."""
    ids = None
    if isinstance(item, Graph):
        matrix, ids = _from_graph(item)
    elif isinstance(item, W):
        ids = _index(item.id_order)
        require_unique(ids, title)
        matrix = _from_w(item, ids)
    elif isinstance(item, WSP):
        matrix, ids = item.sparse, None if item.id_order is None else _index(item.id_order)
    elif isinstance(item, pd.DataFrame):
        require_unique(item.columns, title)
        order = locate(item.index, item.columns)
        if (order < 0).any() or item.shape[0] != item.shape[1]:
            raise InputError(f"As a frame, {title} needs the same labels on rows and columns.")
        matrix, ids = item.to_numpy()[:, order], item.index
    elif sparse.issparse(item) or isinstance(item, np.ndarray):
        matrix = item
    else:
        raise InputError(
            f"{title} must be a libpysal W, WSP or Graph, a scipy sparse matrix or a numpy array, "
            f"or a list or dict of those; got {type(item).__name__}."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "fiub":
        raise InputError(
            f"{title} must be a square matrix of numbers; got shape {matrix.shape} and dtype "
            f"{matrix.dtype}."
        )
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    else:
        matrix = np.array(matrix, dtype=float)
    if not np.isfinite(matrix if is_dense(matrix) else matrix.data).all():
        raise InputError(
            f"{title} has missing or infinite weights. Look for an inverse distance between "
            "coincident points, or an island's row divided by zero."
        )
    if ids is not None:
        require_unique(ids, title)
    return compact(matrix), ids


def _index(ids: Any) -> pd.Index:
    return pd.Index(ids, tupleize_cols=False)


def _from_graph(graph: Graph) -> tuple[Matrix, pd.Index]:
    # From the table's own codes: Graph.sparse has not always followed Graph.unique_ids.
    adjacency = graph.adjacency
    levels, codes = adjacency.index.levels, adjacency.index.codes
    ids = levels[0][pd.unique(codes[0])].rename(None)
    rows, columns = (ids.get_indexer(lv).astype(np.int32)[c] for lv, c in zip(levels, codes))
    if (columns < 0).any():
        raise InputError("A Graph has neighbours that are not among its units; rebuild it.")
    weights = adjacency.to_numpy(dtype=float)
    return sparse.csr_array((weights, (rows, columns)), shape=(len(ids),) * 2), ids


def _from_w(w: W, ids: pd.Index) -> Matrix:
    if (cached := getattr(w, "_cache", {}).get("sparse")) is not None:
        return cached
    # W.sparse loops over every pair in Python; this is about ten times as fast.
    neighbours = [w.neighbors[i] for i in w.id_order]
    columns = ids.get_indexer(_index(list(chain.from_iterable(neighbours))))
    if (columns < 0).any():
        raise InputError("A W has neighbours that are not among its units; rebuild it.")
    weights = np.fromiter(chain.from_iterable(w.weights[i] for i in w.id_order), float)
    starts = np.r_[0, np.cumsum(np.fromiter(map(len, neighbours), int))]
    return sparse.csr_array((weights, columns, starts), shape=(len(ids),) * 2)


@dataclass(frozen=True)
class Atlas:
    """Every weights argument, in the order of the first matrix that has ids."""

    arguments: dict[str, Weights]
    ids: pd.Index | None
    size: int
    unlabelled: tuple[str, ...]  # matrices without real ids, beside some that have them


def map_matrices(
    function: Callable[[Matrix], Matrix], arguments: dict[str, Weights]
) -> dict[str, Weights]:
    """Transform each matrix once, so that shared matrices stay shared."""
    unique = distinct(m for weights in arguments.values() for m in weights.matrices)
    done = dict(zip(map(id, unique), thread_map(function, unique, unique[0].shape[0])))
    return {
        name: Weights(tuple(done[id(m)] for m in weights.matrices), weights.keys)
        for name, weights in arguments.items()
    }


def read_weights(arguments: Mapping[str, Any], align: str) -> Atlas:
    """Read the weights arguments that are not None, and align them to each other."""
    items: dict[int, tuple[Any, str]] = {}
    layout = {}
    for name, argument in arguments.items():
        if argument is not None:
            given, keys = split(argument)
            layout[name] = Weights(tuple(given), keys)
            for item, title in zip(given, layout[name].titles(name)):
                items.setdefault(id(item), (item, title))
    if not items:
        raise InputError(
            "w is required: pass at least one weights matrix, alone or in a list or dict."
        )
    read = {key: (*read_matrix(item, title), title) for key, (item, title) in items.items()}

    first, _, first_title = next(iter(read.values()))
    leaders: dict[bool, tuple[pd.Index, str, Matrix]] = {}  # the first of each kind of ids
    matrices, kinds = {}, {}
    for key, (matrix, ids, title) in read.items():
        if matrix.shape != first.shape:
            raise InputError(
                f"{title} has {matrix.shape[0]:,} units, but {first_title} has "
                f"{first.shape[0]:,}. Build all the matrices from the same units."
            )
        kinds[title] = kind = None if ids is None else counts(ids)
        if kind is not None:
            target, name, leader = leaders.setdefault(kind, (ids, title, matrix))
            is_same = (locate(ids, target) >= 0).all()
            order = match(ids, target, "ids" if is_same else align, (title, name))
            if order is not None and not is_identity(order):
                # Counts in two orders are usually ids. But libpysal's builders differ in
                # whether they number the rows afresh, and then the links show it.
                readings = [order, np.arange(len(order))]
                if not kind or align == "ids" or clearly_best(leader, matrix, readings) != 1:
                    matrix = select(matrix, order)
                elif align == "auto":
                    raise InputError(
                        f"{name} and {title} are both labelled 0..{len(order) - 1}, but their "
                        "links agree by position and not by label. Build both with the same "
                        'use_index, or pass align="position".'
                    )
        matrices[key] = matrix
    best = min(leaders, default=None)  # real ids, if any matrix has them
    return Atlas(
        {n: Weights(tuple(matrices[id(i)] for i in w.matrices), w.keys) for n, w in layout.items()},
        None if best is None else leaders[best][0],
        first.shape[0],
        tuple(title for title, kind in kinds.items() if kind != best),
    )


def check_weights(arguments: dict[str, Weights], ids: pd.Index) -> dict[str, Weights]:
    """Check each argument's matrices, and give matrices that are equal one object."""
    # Matrices that agree on random vectors are equal, and likewise for linear dependence.
    probe = np.random.default_rng(0).normal(size=(len(ids), 1 if len(ids) > 1000 else 8))
    seen: list[tuple[Matrix, Array]] = []
    result = {}
    for name, weights in arguments.items():
        titles, shared = weights.titles(name), []
        for matrix, title in zip(weights.matrices, titles):
            _check_entries(matrix, title, ids)
            sketch = (matrix @ probe).ravel()
            floor = 1e-12 * np.linalg.norm(sketch)
            twin = next((pair for pair in seen if np.linalg.norm(pair[1] - sketch) <= floor), None)
            if twin is None:
                seen.append(twin := (matrix, sketch))
            shared.append(twin)
        if len(shared) > 1:
            _require_independent(np.column_stack([sketch for _, sketch in shared]), titles)
        result[name] = Weights(tuple(matrix for matrix, _ in shared), weights.keys)
    return result


def _check_entries(matrix: Matrix, title: str, ids: pd.Index) -> None:
    if not count_nonzero(matrix):
        raise InputError(
            f"{title} is empty: no unit has a neighbour. Leave it out, or widen its band."
        )
    if len(own := ids[matrix.diagonal() != 0]):
        raise InputError(
            f"{title} has a non-zero diagonal, for units {listing(own, len(own))}. No unit may be "
            "its own neighbour: use Graph.assign_self_weight(0) or "
            "libpysal.weights.fill_diagonal(w, 0), and standardise again."
        )


def _require_independent(sketches: Array, titles: list[str]) -> None:
    r = upper_factor(sketches)
    kept = independent(r, tolerance=1e-7)
    for j in np.setdiff1d(np.arange(len(titles)), kept):
        others = [titles[i] for i in partners(r, kept, int(j))]
        relation = (
            "the same matrix as, or a multiple of," if len(others) == 1 else "a combination of"
        )
        raise InputError(
            f"{titles[j]} is {relation} {listing(others)}, so their coefficients cannot be told "
            "apart. Leave one out."
        )


def partners(r: Array, kept: Array, dependent: int) -> Array:
    """Return the earlier columns of ``r`` that make up a dependent one."""
    earlier = kept[kept < dependent]
    columns = r[:, earlier] / np.linalg.norm(r[:, earlier], axis=0)
    shares = np.abs(np.linalg.lstsq(columns, r[:, dependent])[0])
    return earlier[shares > 1e-9 * np.linalg.norm(r[:, dependent])]


def check_kernel(weights: Weights) -> None:
    if len(weights) != 1:
        raise InputError("gwk must be one kernel matrix.")
    kernel = weights.matrices[0]
    if not np.allclose(kernel.diagonal(), 1) or kernel.min() < -1e-12 or kernel.max() > 1 + 1e-12:
        raise InputError(
            "gwk must be a kernel with ones on its diagonal and weights between 0 and 1. Build "
            "it with libpysal.weights.Kernel(..., diagonal=True), and do not standardise it."
        )
