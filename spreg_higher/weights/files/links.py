"""What a file says of its links, and the matrix that this means."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ...errors import InputError, listing, warn
from ...inputs.rows.labels import canonical, locate
from ...inputs.weight_checks import are_distances
from ...inputs.weights import is_standardised
from ...operators.matrices import Array, Matrix
from .document import Document


@dataclass(frozen=True)
class Links:
    """Each link has a unit and a neighbour, as places among ``ids``, and a line of the file."""

    ids: pd.Index
    units: Array
    neighbours: Array
    lines: Array
    values: Array | None = None
    has_ids: bool = True  # or else ``ids`` count the rows
    is_half: bool = False  # a table with one triangle left blank
    # The rest describes a list, which names a unit only where it has a link.
    is_list: bool = False
    leading: int = 0  # how many of the ids are in its first column
    column: str = ""  # what its values are called, where they are not known to be weights
    claim: tuple[int, int] | None = None  # the line of a header, and the units that it counts

    def only(self, kept: Array) -> "Links":
        if kept.all():
            return self
        return replace(
            self,
            units=self.units[kept],
            neighbours=self.neighbours[kept],
            lines=self.lines[kept],
            values=None if self.values is None else self.values[kept],
        )

    def describe(self, link: int) -> str:
        return f"from {self.ids[self.units[link]]!s:.40} to {self.ids[self.neighbours[link]]!s:.40}"

    def matrix(self, values: Array | None = None) -> Matrix:
        values = np.ones(len(self.units)) if values is None else values
        return sparse.csr_array((values, (self.units, self.neighbours)), shape=(len(self.ids),) * 2)


def as_matrix(
    links: Links, document: Document, values: str | None, symmetric: bool | None
) -> Matrix:
    """Return the weights, in the order of ``links.ids``."""
    given = links
    links = _weighed(links, document, values)
    if not len(links.units):
        raise InputError(f"{document.name} has no links.")
    matrix = links.matrix(links.values)
    if matrix.nnz < len(links.units):
        links = _without_repeats(links, document)
        matrix = links.matrix(links.values)
    if symmetric is None:
        symmetric = _lists_pairs_once(given, matrix, document)
    if symmetric:
        linked = links.matrix()
        matrix = matrix + (matrix - matrix.multiply(linked.T)).T
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise InputError(f"{document.name} has no links.")
    if values is None and not links.is_list and are_distances(matrix):
        warn(
            f"The values in {document.name} look like distances, so the farthest neighbour would "
            'count most. Pass values="inverse" or "binary", or "weights" if they are weights.'
        )
    return matrix


def _weighed(links: Links, document: Document, values: str | None) -> Links:
    if links.values is None:
        if values == "inverse":
            raise InputError(f'{document.name} holds no distances. Leave out values="inverse".')
        return links
    # libpysal and GeoDa name a unit without links by a link to itself of value zero.
    links = links.only((links.units != links.neighbours) | (links.values != 0))
    numbers = links.values
    assert numbers is not None
    if values == "inverse":
        return _inverted(links, numbers, document)
    is_flag = ((numbers == 0) | (numbers == 1)).all()
    if values == "binary":  # a distance of zero is a link, and a weight of zero is none
        is_melted = len(numbers) >= len(links.ids) * (len(links.ids) - 1)
        is_distance = links.column and not is_flag and not is_melted
        return replace(links, values=None if is_distance else (numbers != 0) * 1.0)
    if values is None and links.column and not is_flag and _may_be_distances(links, numbers):
        raise InputError(
            f"{links.column} of {document.name} may hold distances, and as weights those would "
            'make the farthest neighbour count most. Pass values="binary" to ignore it, as GeoDa '
            'does, values="inverse" for one over the distance, or values="weights".'
        )
    return links


def _may_be_distances(links: Links, numbers: Array) -> bool:
    if numbers.min() < 0 or numbers.min() == numbers.max():
        return False
    return not is_standardised(links.matrix(numbers))


def _inverted(links: Links, distances: Array, document: Document) -> Links:
    with np.errstate(divide="ignore", over="ignore"):
        inverse = 1 / distances
    is_own = links.units == links.neighbours
    if (is_bad := (distances < 0) | ~np.isfinite(inverse) | is_own).any():
        link = int(is_bad.argmax())
        raise document.error(
            links.lines[link],
            f"the distance {links.describe(link)} is {distances[link]:g}, but "
            + ("a unit is at no distance from itself" if is_own[link] else "must be above zero")
            + '. Correct it, or pass values="binary" to give all links one weight.',
        )
    n = len(links.ids)
    if not (links.is_list or links.is_half) and 0 < (absent := n * (n - 1) - len(inverse)) < n:
        warn(
            f"{absent:,} distances in {document.name} are zero or blank, so those pairs were not "
            "linked. If they are units at one place, give them a small distance."
        )
    return replace(links, values=inverse)


def _without_repeats(links: Links, document: Document) -> Links:
    """A repeated link counts once, unless its values might be meant to add up."""
    pairs = pd.Index(links.units.astype(np.int64) * len(links.ids) + links.neighbours)
    is_repeat = pairs.duplicated()
    if links.values is not None and np.ptp(links.values):
        link = int(is_repeat.argmax())
        earlier = links.lines[np.argmax(pairs == pairs[link])]
        raise document.error(
            links.lines[link],
            f"the link {links.describe(link)} is also on {document.line_word} {earlier}. Keep one "
            "value for each link.",
        )
    return links.only(~is_repeat)


def _lists_pairs_once(links: Links, matrix: Matrix, document: Document) -> bool:
    """No link runs both ways, not even with a weight of zero, and the rows are not shares."""
    units, others = links.units[:1000], links.neighbours[:1000]
    is_once = not matrix[others, units][units != others].any()  # which settles most files
    if is_once:
        listed = links.only(links.units != links.neighbours).matrix()
        is_shares = is_standardised(matrix) and (matrix.data != 1).any()
        is_once = bool(listed.nnz) and not (is_shares or listed.multiply(listed.T).nnz)
    unlisted = links.ids[links.leading :] if links.is_list else links.ids[:0]
    if is_once and not (links.is_list or links.is_half):  # its zeros and counts are statements
        warn(
            f"No link in {document.name} runs both ways. If it has each pair once, as half a "
            "table does, pass symmetric=True. If the links run one way, pass symmetric=False."
        )
        return False
    if is_once:
        warn(
            f"{document.name} lists each pair of units once, so every link was taken to run both "
            "ways. Pass symmetric=True to confirm that, or symmetric=False if they run one way."
        )
    elif len(unlisted):
        warn(
            f"In {document.name}, some units are neighbours but have no links of their own: "
            f"{listing(unlisted, len(unlisted))}. The file may be cut short. Pass symmetric=False "
            "if it is whole, or symmetric=True if every link runs both ways."
        )
    return is_once


def all_units(links: Links, document: Document) -> tuple[pd.Index, int]:
    """Return every unit that can be named, in order, and the number of those that cannot."""
    ids = links.ids
    if not links.is_list:
        return ids, 0
    line, count = links.claim or (0, len(ids))
    absent, numbers = count - len(ids), canonical(ids)
    if not 0 <= absent <= max(len(ids), 100):
        raise document.error(
            line,
            f"the header counts {count:,} units, but the links name {len(ids):,}."
            + " The file may be cut short. If the others have no links, pass ids= with them all."
            * (absent > 0),
        )
    is_sorted = numbers[: links.leading].is_monotonic_increasing
    if absent and pd.api.types.is_integer_dtype(ids):
        low, high = int(ids.min()), int(ids.max())
        is_spanned = high - low + 1 == count
        if is_spanned or (low >= 0 and high <= count - (low == 0)):
            whole = pd.RangeIndex(count) + (low if is_spanned else min(low, 1))
            added = whole.difference(ids)
            if not is_spanned:
                warn(
                    f"The header of {document.name} counts {count:,} units. Those without links "
                    f"were taken to be {listing(added, absent)}; pass ids= to name all the units."
                )
            ids, absent = ids.append(added), 0
            numbers = ids
    if absent:
        warn(
            f"The header of {document.name} counts {count:,} units, but the links name "
            f"{len(ids):,}. A fit by id takes the others from the data, as islands; or pass ids= "
            "to name all the units now."
        )
    return ids[numbers.argsort()] if is_sorted and len(ids) > links.leading else ids, absent


def places_among(links: Links, ids: pd.Index, document: Document) -> Array:
    """Return the place of each of the file's units among those that the user named."""
    places, numbers = locate(links.ids, ids), pd.RangeIndex(len(links.ids))
    only_counts = not links.is_list and links.ids.equals(numbers) and places.min() < 0
    if only_counts or not links.has_ids:
        places = numbers.to_numpy()
    if len(strangers := links.ids[places < 0]):
        raise InputError(
            f"{document.name} has units that are not among ids: "
            f"{listing(strangers, len(strangers))}. Pass the ids of all the units."
        )
    count = links.claim[1] if links.claim else None if links.is_list else len(links.ids)
    if count not in (None, len(ids)) or len(pd.unique(places)) < len(places):
        raise InputError(
            f"{document.name} has {count or len(places):,} units, but ids has {len(ids):,}."
        )
    return places
