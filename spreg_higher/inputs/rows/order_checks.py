"""Signs that rows matched by position are in another order than the weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...operators.matrices import Array, Matrix, entry_rows, inner, is_dense, spaced_rows
from .labels import canonical, counts, is_identity, is_range

_SCATTERED = 0.8  # links this long, as a share of the distance between any two shapes


@dataclass(frozen=True)
class Clues:
    """What the user gave, apart from the index."""

    variables: list[Array]  # y, and then x
    frame: pd.DataFrame | None = None


def id_columns(frame: pd.DataFrame | None, ids: pd.Index) -> Iterator[tuple[Any, Array]]:
    """Yield each column that holds exactly these ids, with the row of each id."""
    if frame is None or len(frame) != len(ids):
        return
    known = None
    for j, (name, first) in enumerate(zip(frame.columns, frame.iloc[:1].to_numpy(object)[0])):
        if isinstance(first, float) and ids.dtype.kind != "f" and first % 1:
            continue
        column = frame.iloc[:, j]
        if column.dtype.kind not in "iufO" or column.dtype.name == "geometry":
            continue
        head = pd.Index(column.array[:32], tupleize_cols=False)
        known = canonical(ids) if known is None else known
        try:
            if not head.is_unique or (known.get_indexer(canonical(head)) < 0).any():
                continue
        except TypeError:  # lists and the like
            continue
        places = known.get_indexer(canonical(pd.Index(column)))
        if places.min() >= 0 and np.bincount(places).max() == 1:
            yield name, np.argsort(places)


class _Witness:
    """Neighbours resemble each other in the right order, and not in a wrong one.

    A large map is judged by a sample of its units, so that a clean fit hardly pays for it.
    """

    def __init__(self, clues: Clues, rows: Array, matrices: list[Matrix]) -> None:
        self._tables = [table[:, :8] for table in clues.variables]
        self._rows, self._matrices = rows, matrices

    @cached_property
    def _sample(self) -> tuple[Array, Array, list[Matrix]]:
        """Some units and their neighbours, the places of the former, and the links between."""
        count = len(self._rows)
        units = spaced_rows(count, 2000)
        if len(units) == count:
            return units, units, self._matrices
        links = [matrix[units] for matrix in self._matrices]
        if any(map(is_dense, links)):
            return np.arange(count), units, links
        used = np.unique(np.concatenate([units, *(part.indices for part in links)]))
        return used, np.searchsorted(used, units), [part[:, used] for part in links]

    def _values(self, rows: Array) -> Array:
        """Return the variables by unit, period and column, with NaN for gaps.

        The last is what x leaves of y, which shows dependence that a strong x would hide.
        """
        values = np.concatenate([table[rows] for table in self._tables], axis=2)
        values[(rows < 0)[..., None] | ~np.isfinite(values)] = np.nan
        complete = values[~np.isnan(values).any(axis=2)][:5000]
        if self._tables[0].shape[1] > 1 or not 2 < 2 * values.shape[2] < len(complete):
            return values
        x = complete[:, 1:] - complete[:, 1:].mean(axis=0)
        slopes = np.linalg.lstsq(x, complete[:, 0])[0]
        return np.dstack((values, values @ np.r_[1, -slopes]))

    def scores(self, order: Array | None = None) -> Array:
        """Return Moran's z for each variable, with the matrix that gives the largest."""
        used, own, links = self._sample
        values = self._values(self._rows[used if order is None else order[used]])
        # Weights often link nearby row numbers, so a sort key looks dependent in a wrong order.
        steps = np.diff(values[:, 0], axis=0)
        is_key = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
        seen = ~np.isnan(values)
        means = np.where(seen, values, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        values = np.where(seen, values - means, 0)
        by_column = values[own].transpose(2, 0, 1)
        overlaps = np.sum((by_column.mT @ by_column / len(own)) ** 2, axis=(1, 2))
        flat, best = values.reshape(len(used), -1), np.zeros(values.shape[2])
        for matrix in links:
            products = (flat[own] * (matrix @ flat)).reshape(-1, len(best)).sum(axis=0)
            spreads = np.sqrt(2 * inner(matrix, matrix) * overlaps + 1e-300)
            best = np.maximum(best, np.abs(products) / spreads)
        return np.where(is_key, np.nan, best)

    @cached_property
    def _present(self) -> Array:
        return self.scores()

    def compare(self, order: Array) -> tuple[float, float]:
        """Return the strongest dependence as the rows stand, and in that order of the units."""
        found = self.scores(order)
        count = min(len(found), len(self._present))
        both = np.array([self._present[:count], found[:count]])
        own, other = both[:, ~np.isnan(both).any(axis=0)].max(axis=1, initial=0)
        return own, other

    def prefers(self, order: Array) -> bool:
        own, other = self.compare(order)
        return other > max(1.5 * own, own + 3)

    def is_blank(self, only_y: bool = False) -> bool:
        """Say whether no variable resembles its neighbours; or neither y nor its residual."""
        return not (self._present[[0, -1] if only_y else slice(None)] > 2.5).any()


def signs_of_wrong_order(
    rows: Array,
    labels: pd.Index | None,
    index: pd.Index | None,
    ids: pd.Index | None,
    matrices: list[Matrix],
    clues: Clues,
) -> list[str]:
    """Judge ``rows``, which has a line for each unit of the weights and was not matched by id.

    ``labels`` are the data's names for those units, and ``ids`` the weights'. What the labels
    show is always said. The values and the shapes can only add to it.
    """
    if not matrices:
        return []
    witness, first = _Witness(clues, rows, matrices), rows.max(axis=1)
    real = None if counts(ids) else ids
    is_panel = rows.shape[1] > 1
    keep = (
        "Pass unit= and time=, with weights that have the units' ids"
        if is_panel
        else "Pass ids= with weights that have the same ids"
    )
    columns = {} if real is None or is_panel else dict(id_columns(clues.frame, real))
    agrees = any(map(is_identity, columns.values()))
    # A column may run 1..n by chance, as a rank does after a sort, but follows no other ids so.
    is_count = real is None or (is_range(real) and canonical(real).is_monotonic_increasing)
    if agrees and not is_count:
        return []

    def signs() -> Iterator[str]:
        for name, order in sorted(columns.items(), key=lambda item: -witness.compare(item[1])[1]):
            if not agrees or witness.prefers(order):
                yield (
                    f"column {name!r} holds the weights' ids in another order. Pass ids={name!r} "
                    f"with a formula or ids=data[{name!r}] without"
                )
        if index is not None and _is_row_number(index) and not index[first].is_monotonic_increasing:
            yield (
                "their index is out of order, as after a sort or a shuffle. If the weights were "
                f"built before that, fit data.sort_index(). {keep}"
            )
        if real is not None and not agrees:
            # Merging and grouping leave a frame sorted by its key.
            if any(not is_identity(ranks) and witness.prefers(ranks) for ranks in _rankings(real)):
                yield f"they seem to be sorted by id, and the weights are not. {keep}"
            if not is_count and is_range(real) and canonical(real).min() == 1:
                yield f"the weights number their units from 1, and list them out of order. {keep}"
        elif real is None and not is_panel:
            for offset in (0, 1):
                numbers = pd.RangeIndex(offset, len(rows) + offset)
                for name, order in id_columns(clues.frame, numbers):
                    if not is_identity(order) and witness.prefers(order):
                        yield (
                            f"they fit the weights far better in the order of column {name!r}. "
                            f"Fit data.sort_values({name!r}, ignore_index=True)"
                        )
        length = _link_length(clues.frame, first, matrices) if len(rows) >= 40 else np.nan
        if length > _SCATTERED:
            yield (
                "the shapes that the weights link are no nearer than any others. Build the "
                "weights again from this frame"
            )
        if _is_sorted_key(labels) and len(rows) >= 100 and witness.is_blank():
            yield (
                "they are sorted by their labels, the weights have no ids, and no variable "
                f"resembles its neighbours. {keep}"
            )
        is_named = real is not None and not (is_count and canonical(real)[0] == 1)
        is_unchecked = is_named and not agrees and np.isnan(length)
        if is_unchecked and len(rows) >= 50 and witness.is_blank(only_y=True):
            yield (
                "the weights have ids and the rows have none, and y does not resemble its "
                f"neighbours. {keep}"
            )

    return [
        f"The rows were matched to the weights by position, but {sign}, or pass "
        'align="position" if the order is right.'
        for sign in islice(signs(), 1)
    ]


def are_scattered(frame: Any, rows: Array, matrices: list[Matrix]) -> bool:
    """Say whether the shapes that the weights link are no nearer than any others."""
    return len(rows) >= 40 and _link_length(frame, rows, matrices) > _SCATTERED


def _rankings(ids: pd.Index) -> Iterator[Array]:
    """Yield each id's place among them when they are sorted as numbers, and as text."""
    numbers = canonical(ids)
    if not pd.api.types.is_integer_dtype(numbers):
        keys = [ids if ids.dtype.kind == "f" else ids.astype(str)]
    else:
        sizes = np.floor(np.log10(np.maximum(numbers.to_numpy(dtype=float), 1)))
        keys = [numbers, *[numbers / 10**sizes] * bool(np.ptp(sizes))]
    for key in keys:
        ranks = np.empty(len(ids), int)
        ranks[key.argsort()] = np.arange(len(ids))
        yield ranks


def _is_row_number(index: pd.Index) -> bool:
    is_whole = index.nlevels == 1 and pd.api.types.is_integer_dtype(index)
    return is_whole and (index.name is None or counts(index)) and index.is_unique


def _is_sorted_key(labels: pd.Index | None) -> bool:
    if labels is None or not labels.is_monotonic_increasing or counts(labels):
        return False
    if pd.api.types.is_integer_dtype(labels):  # 1..n or the remains of a count are no key
        return bool(labels[-1] - labels[0] >= 2 * len(labels))
    return True


def _link_length(frame: Any, rows: Array, matrices: list[Matrix]) -> float:
    """Return how far apart linked shapes are, as a share of any two, or NaN without shapes."""
    column = getattr(frame, "active_geometry_name", None)
    if column not in getattr(frame, "columns", ()):
        return np.nan

    def centres(units: Array) -> Array:
        bounds = frame.geometry.array[rows[units]].bounds
        return (bounds[:, :2] + bounds[:, 2:]) / 2

    shares = []
    for matrix in matrices:
        units = spaced_rows(len(rows), 256)
        picked = sparse.csr_array(matrix[units])
        if picked.nnz > 0.25 * len(units) * len(rows):  # so many links cannot all be short
            return np.nan
        links = spaced_rows(max(picked.nnz, 1), 512)[: picked.nnz]
        own, linked = centres(units[entry_rows(picked)[links]]), centres(picked.indices[links])
        others = np.random.default_rng(0).permutation(linked)
        near, usual = (np.linalg.norm(own - points, axis=1) for points in (linked, others))
        if not np.isfinite(near).any() or not (usual > 0).any() or not np.nanmedian(usual):
            return np.nan
        shares.append(np.nanmedian(near) / np.nanmedian(usual))
    return min(shares)


def signs_of_wrong_stacking(units: int, index: pd.Index | None, clues: Clues) -> list[str]:
    """Judge a panel without keys, whose rows are read period after period."""
    remedy = 'Pass unit= and time=, or align="position" if the order is right.'
    start = "The rows were read period after period, but"
    length = len(clues.variables[0])
    periods = length // units
    for name, column in () if clues.frame is None else clues.frame.items():
        if _names_runs(column, periods):
            return [f"{start} they look sorted unit after unit, by column {name!r}. {remedy}"]
    if _runs_by_unit(clues.variables, units):
        return [f"{start} they look sorted unit after unit. {remedy}"]
    if index is None or index.is_monotonic_increasing or not pd.api.types.is_integer_dtype(index):
        return []
    # Stacking a panel leaves its old row numbers in a regular pattern, and a shuffle in none.
    numbers = index.to_numpy()
    steps = np.diff(numbers.reshape(-1, units), axis=0)
    if (np.diff(numbers.reshape(units, -1), axis=1) == units).all() and periods != units:
        return [f"{start} their index looks sorted unit after unit. {remedy}"]
    return [f"{start} their index looks shuffled. {remedy}"] * bool(
        (steps != steps[:, :1]).mean() > 0.5
    )


def _names_runs(column: pd.Series, periods: int) -> bool:
    """Say whether a column has one value of its own in each run of so many rows."""
    if column.dtype.name == "geometry":
        return False
    try:
        if column.iloc[:periods].nunique() != 1:
            return False
        codes = pd.factorize(column)[0].reshape(-1, periods)
    except TypeError:
        return False
    return bool((codes == np.arange(len(codes))[:, None]).all())


def _runs_by_unit(variables: list[Array], units: int) -> bool:
    count = min(units, 4000)  # the first units of a large panel say enough

    def persistence(panel: Array) -> float:
        """The correlation between two rows of one unit."""
        periods, total = panel.shape[1], panel.var()
        return (periods * panel.mean(axis=1).var() / total - 1) / (periods - 1) if total else 0.0

    def compare(column: Array, test: Callable[[Array, float, float], bool]) -> bool:
        by_period = column.reshape(-1, units)
        means, periods = by_period.mean(axis=1), len(by_period)
        rows = np.arange(count * periods)
        runs = (column[rows] - means[rows // units]).reshape(count, periods)
        return test(runs, persistence(runs), persistence(by_period[:, :count].T - means))

    def has_seams(runs: Array, along: float, across: float) -> bool:
        # Neighbouring rows of a map resemble each other too, but not in runs of exactly T.
        if along < max(across, 0) + 0.15:
            return False
        seams, inside = np.abs(runs[1:, 0] - runs[:-1, -1]), np.abs(runs[1:, 1] - runs[1:, 0])
        return bool(np.mean(seams > inside) > 0.54 + 2 / count**0.5)

    def is_plain(runs: Array, along: float, across: float) -> bool:
        return along > 0.7 and across < 0.5

    y = variables[0][:, 0]
    regressors = variables[1].T[:20] if len(variables) > 1 else np.zeros((0, len(y)))
    if compare(y, is_plain) and any(compare(column, is_plain) for column in regressors):
        return True
    if any(compare(column, has_seams) for column in regressors[:3]):
        return True
    if (
        len(regressors)
        and len(y) <= 10**5
        and np.isfinite(y).all()
        and np.isfinite(regressors).all()
    ):
        design = np.column_stack((np.ones(len(y)), *regressors))
        y = y - design @ np.linalg.lstsq(design, y)[0]
    return compare(y, has_seams)
