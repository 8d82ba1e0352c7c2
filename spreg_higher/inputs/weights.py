"""From any weights argument to checked matrices in one order."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError
from ..notices import Notice, note, warning
from ..operators.matrices import (
    Array,
    Matrix,
    compact,
    distinct,
    is_dense,
    neighbour_counts,
    row_standardise,
    row_sums,
)
from ..operators.ordering import select
from ..operators.resources import thread_map
from .decay import Decay, refuse_decay
from .frames import as_pandas
from .pysal import as_index, from_graph, from_w, is_a, links_of, unnamed_islands
from .rows.evidence import clearly_best, strangers
from .rows.labels import counts, is_identity, locate, match, require_unique
from .weight_forms import from_frame, refusal, refuse_matlab
from .widening import name_islands, union, widen_periods, widened


@dataclass(frozen=True)
class ByPeriod:
    """Weights that change over time: one matrix for each period. They count as one."""

    periods: tuple[Any, ...]
    members: tuple[Any, ...]


def members(matrix: Any) -> tuple[Any, ...]:
    return matrix.members if isinstance(matrix, ByPeriod) else (matrix,)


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
        refuse_matlab(argument)
        keys = tuple(str(key) for key in argument)
        if len(set(keys)) < len(keys):
            raise InputError(f"The matrices' names must differ as text; got {list(argument)}.")
        return list(argument.values()), keys
    if isinstance(argument, list | tuple):
        return list(argument), tuple(range(1, len(argument) + 1))
    return [argument], None


def holds_matrices(argument: Any) -> bool:
    return argument is not None and bool(split(argument)[0])


def size_of(item: Any) -> tuple[int, int]:
    """Return a matrix's units and links without reading it; zeros if that cannot be told."""
    if isinstance(item, Decay):
        return item.lengths.shape[0], 4 * item.lengths.nnz  # with its lengths and its slopes
    if sparse.issparse(item):
        return item.shape[0], item.nnz
    if isinstance(item, np.ndarray | pd.DataFrame) and item.ndim == 2:
        return item.shape[0], item.size
    if is_a(item, "graph", "Graph"):
        links = links_of(item)
        return len(links.index.levels[0]), len(links)
    if is_a(item, "weights", "W"):
        some = list(islice(item.neighbors.values(), 100))
        return len(item.neighbors), len(item.neighbors) * sum(map(len, some)) // max(len(some), 1)
    return size_of(item.sparse) if is_a(item, "weights", "WSP") else (0, 0)


def read_matrix(item: Any, title: str) -> tuple[Matrix, pd.Index | None]:
    """Return a private copy of one matrix, and its ids if it has any."""
    ids, item = None, as_pandas(item)
    if is_a(item, "graph", "Graph"):
        matrix, ids = from_graph(item, title)
    elif is_a(item, "weights", "W"):
        ids = as_index(item.id_order)
        require_unique(ids, title)
        matrix = from_w(item, ids, title)
    elif is_a(item, "weights", "WSP"):
        matrix, ids = item.sparse, None if item.id_order is None else as_index(item.id_order)
    elif isinstance(item, pd.DataFrame):
        matrix, ids = from_frame(item, title), item.index
    elif isinstance(item, ByPeriod):
        raise InputError(
            f"{title} changes between periods, which only GM_Panel_HigherOrder and "
            "GM_Panel_Dynamic allow."
        )
    elif isinstance(item, Decay):
        raise refuse_decay(title)
    elif sparse.issparse(item) or isinstance(item, np.ndarray):
        matrix = item
    else:
        raise refusal(item, title)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "fiub":
        raise InputError(
            f"{title} must be a square matrix of numbers; got shape {matrix.shape} and dtype "
            f"{matrix.dtype}."
        )
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        if not matrix.data.all():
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


#: Each decay of unknown rate, its own number for each of an atlas's units, and its places in the
#: arguments.
Placed = tuple[tuple[Decay, Array, tuple[tuple[str, int], ...]], ...]


@dataclass(frozen=True)
class Atlas:
    """Every weights argument, in the order of the first matrix that has ids."""

    arguments: dict[str, Weights]
    ids: pd.Index | None
    size: int
    unlabelled: tuple[str, ...]  # matrices without real ids, beside some that have them
    notices: tuple[Notice, ...] = ()
    unnamed: int = 0  # further units, without links, that the weights' file counts
    decays: Placed = ()  # their matrices are those of the first guess

    @property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(self.size) if self.ids is None else self.ids

    @property
    def changes(self) -> bool:
        return any(isinstance(m, ByPeriod) for w in self.arguments.values() for m in w.matrices)

    @property
    def matrices(self) -> list[Matrix]:
        """The model's distinct matrices, without any kernel."""
        own = {name: weights for name, weights in self.arguments.items() if name != "gwk"}
        return distinct(each_matrix(own))


def each_matrix(arguments: Mapping[str, Weights]) -> Iterator[Matrix]:
    return (m for weights in arguments.values() for item in weights.matrices for m in members(item))


def _replaced(arguments: Mapping[str, Weights], done: Mapping[int, Matrix]) -> dict[str, Weights]:
    changing: dict[int, ByPeriod] = {}

    def swap(item: Any) -> Any:
        if not isinstance(item, ByPeriod):
            return done[id(item)]
        changed = ByPeriod(item.periods, tuple(done[id(m)] for m in item.members))
        return changing.setdefault(id(item), changed)

    return {n: Weights(tuple(map(swap, w.matrices)), w.keys) for n, w in arguments.items()}


def map_matrices(
    function: Callable[[Matrix], Matrix], arguments: dict[str, Weights]
) -> dict[str, Weights]:
    """Transform each matrix once, so that shared matrices stay shared."""
    unique = distinct(each_matrix(arguments))
    done = thread_map(function, unique, unique[0].shape[0] if unique else 0)
    return _replaced(arguments, dict(zip(map(id, unique), done)))


def with_islands(atlas: Atlas, labels: pd.Index | None) -> Atlas:
    """Take the ids of the unnamed units from the data, if these have just so many more."""
    if not atlas.unnamed or atlas.ids is None or labels is None or counts(labels):
        return atlas
    ids, whole = atlas.ids, union([atlas.ids, labels.unique()])
    if len(whole) != atlas.size + atlas.unnamed:
        return atlas
    arguments = map_matrices(lambda matrix: widened(matrix, ids, whole), atlas.arguments)
    return replace(atlas, arguments=arguments, ids=whole, size=len(whole), unnamed=0)


def is_standardised(matrix: Matrix) -> bool:
    """Say whether the rows sum to one, but for what saving them with few digits has lost."""
    sums = row_sums(matrix)
    gaps = np.where(sums == 0, 0, np.abs(sums - 1))
    if gaps.max(initial=0) > 0.1 or matrix.diagonal().any():
        return False
    if gaps.max(initial=0) <= 0.005:  # three significant digits
        return True
    entries = matrix if is_dense(matrix) else matrix.data
    for decimals in range(2, 7):
        if np.allclose(entries, entries.round(decimals), rtol=1e-6, atol=0):
            # In a full matrix, small weights may have been rounded to zero.
            sizes = np.maximum(neighbour_counts(matrix), 1)
            sizes = np.where(sizes > 0.25 * len(sizes), len(sizes), sizes)
            return bool((gaps <= (sizes + 0.01) * 0.5 * 10.0**-decimals).all())
    return False


def subset(matrix: Matrix, units: Array) -> Matrix:
    """Keep these units, in this order, and standardise again if the matrix was standardised."""
    part = select(matrix, units)
    if len(units) == matrix.shape[0]:
        return part
    return compact(row_standardise(part) if is_standardised(matrix) else part)


def _read_item(item: Any, title: str, takes_decay: bool) -> tuple[Matrix, pd.Index | None, str]:
    if takes_decay and isinstance(item, Decay):
        return compact(item.at(item.start)), item.ids, title
    return *read_matrix(item, title), title


def _placed(layout: Mapping[str, Weights], orders: Mapping[int, Array], size: int) -> Placed:
    uses: dict[Decay, list[tuple[str, int]]] = {}
    for name, weights in layout.items():
        for place, (item, title) in enumerate(zip(weights.matrices, weights.titles(name))):
            if isinstance(item, Decay) and name != "gwk":
                uses.setdefault(item, []).append((name, place))
            elif any(isinstance(member, Decay) for member in members(item)):
                raise refuse_decay(title)
    return tuple((d, orders.get(id(d), np.arange(size)), tuple(own)) for d, own in uses.items())


def read_weights(arguments: Mapping[str, Any], align: str, takes_decay: bool = False) -> Atlas:
    """Read the weights arguments that are not None, and align them to each other."""
    items: dict[int, tuple[Any, str]] = {}
    layout = {}
    for name, argument in arguments.items():
        if argument is not None:
            given, keys = split(argument)
            layout[name] = Weights(tuple(given), keys)
            for item, title in zip(given, layout[name].titles(name)):
                periods = item.periods if isinstance(item, ByPeriod) else None
                for t, member in enumerate(members(item)):
                    label = title if periods is None else f"{title} in {periods[t]}"
                    items.setdefault(id(member), (member, label))
    if not items:
        raise InputError(
            "w is required: pass at least one weights matrix, alone or in a list or dict."
        )
    size = max(sum(size_of(item)) for item, _ in items.values())
    found = thread_map(
        lambda own: _read_item(own[0], own[1], takes_decay), items.values(), size // 20
    )
    read = dict(zip(items, found))
    for item in distinct(m for weights in layout.values() for m in weights.matrices):
        if isinstance(item, ByPeriod):
            widen_periods(read, [id(member) for member in item.members])
    unnamed = {key: count for key, (item, _) in items.items() if (count := unnamed_islands(item))}
    still_unnamed = name_islands(read, unnamed)

    first, _, first_title = next(iter(read.values()))
    leaders: dict[bool, tuple[pd.Index, str, Matrix]] = {}  # the first of each kind of ids
    matrices, kinds, orders, notes = {}, {}, {}, []
    for key, (matrix, ids, title) in read.items():
        if matrix.shape != first.shape:
            raise InputError(
                f"{title} has {matrix.shape[0]:,} units, but {first_title} has "
                f"{first.shape[0]:,}. Build all the matrices from the same units."
            )
        kinds[title] = kind = None if ids is None else counts(ids)
        if ids is not None and kind is not None:
            target, name, leader = leaders.setdefault(kind, (ids, title, matrix))
            order = None
            if not ids.equals(target):
                is_same = (locate(ids, target) >= 0).all()
                order = match(ids, target, "ids" if is_same else align, (title, name))
            if order is not None and not is_identity(order):
                # Counts in two orders are usually ids. But libpysal's builders differ in
                # whether they number the rows afresh, and then the links show it.
                readings = [order, np.arange(len(order))]
                if not kind or align == "ids" or clearly_best(leader, matrix, readings) != 1:
                    matrix, orders[key] = select(matrix, order), order
                elif align == "auto":
                    raise InputError(
                        f"{name} and {title} are both labelled 0..{len(order) - 1}, but their "
                        "links agree by position and not by label. Build both with the same "
                        'use_index, or pass align="position".'
                    )
                else:
                    text = f"{title} was matched to {name} by position, and not by its labels."
                    notes.append(note("matrix-order", text))
        matrices[key] = matrix
    best = min(leaders, default=None)  # real ids, if any matrix has them
    unlabelled = {t: matrices[key] for key, (_, _, t) in read.items() if kinds[t] != best}
    signs = []
    if best is not None and not best and align == "auto":
        _, name, leader = leaders[best]
        signs = [
            f"{title} has no ids and was matched to {name} by position, but its links hardly "
            "follow that map. Build it from a frame indexed by the units' ids, or pass "
            'align="ids" if it is in the same order.'
            for title in strangers(leader, unlabelled)
        ]
    return Atlas(
        _replaced(layout, matrices),
        None if best is None else leaders[best][0],
        first.shape[0],
        tuple(unlabelled),
        (*notes, *(warning("matrix-order", text) for text in signs)),
        still_unnamed,
        _placed(layout, orders, first.shape[0]),
    )
