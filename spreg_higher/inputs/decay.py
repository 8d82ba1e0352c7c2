"""Weights that fall with distance, at any rate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError
from ..operators.matrices import Array, Matrix, row_sums, spaced_rows
from ..operators.ordering import select
from ..operators.stability import spectral_radius
from .pysal import as_graph

if TYPE_CHECKING:
    from libpysal.graph import Graph

EARTH = 6371.0088  # the mean radius, in kilometres
_START = 8  # neighbours of equal weight, to which the first guess is equivalent
_TIED = 1e-9  # of the links' lengths


def along_sphere(chords: Array) -> Array:
    return 2 * EARTH * np.arcsin(np.minimum(chords / (2 * EARTH), 1))


def row_ends(links: Matrix, values: Array, end: np.ufunc = np.minimum) -> Array:
    """Return the least of the links' values in each row that has any, or another ``end``."""
    return end.reduceat(values, links.indptr[:-1][np.diff(links.indptr) > 0])


def for_links(links: Matrix, values: Array) -> Array:
    """Repeat a value of each row that has links, once for each of them."""
    sizes = np.diff(links.indptr)
    return np.repeat(values, sizes[sizes > 0])


@dataclass(frozen=True, eq=False, repr=False)
class Decay:
    """Weights whose rate of decay is left to the fit; see :func:`spreg_higher.weights.decay`."""

    lengths: Matrix  # of the links, as CSR in which a zero is a link too
    points: Array
    ids: pd.Index
    is_sphere: bool
    is_power: bool
    transform: str | None
    unit: str  # of the distances; "" if the coordinates do not say
    k: int | None
    cutoff: float | None

    def __repr__(self) -> str:
        return f"<{self.form} decay at an unknown rate, over {len(self.ids):,} units>"

    @property
    def form(self) -> str:
        return "power" if self.is_power else "exponential"

    @property
    def rate_unit(self) -> str:
        return "power of distance" if self.is_power else f"per {self.unit or 'unit of distance'}"

    def distances_from(self, unit: int, others: Array) -> Array:
        chords = np.linalg.norm(self.points[others] - self.points[unit], axis=1)
        return along_sphere(chords) if self.is_sphere else chords

    def reordered(self, order: Array, ids: pd.Index) -> Decay:
        return replace(
            self, lengths=select(self.lengths, order), points=self.points[order], ids=ids
        )

    def fall(self, distances: Array) -> Array:
        """Return what the rate multiplies."""
        return np.log(distances) if self.is_power else distances

    def falls(self, links: Matrix) -> Array:
        """Leave out what the transform will remove, lest a remote unit's weights underflow."""
        falls = self.fall(links.data)
        if self.transform == "row":
            return falls - for_links(links, row_ends(links, falls))
        return falls - self.fall(self.lengths.data.min()) if self.transform else falls

    def unscaled(self, rate: float, links: Matrix, falls: Array) -> Matrix:
        with np.errstate(over="ignore"):
            values = np.exp(-rate * falls)
        if not (values.any() and np.isfinite(values.max())):
            raise InputError(
                f"At rate {rate:g} the weights are too small or large to hold. Lower it."
            )
        return sparse.csr_array((values, links.indices, links.indptr), links.shape)

    def weigh(self, rate: float, links: Matrix, falls: Array) -> Matrix:
        """Return the weights on some of the links, as the whole map's would be cut to them."""
        matrix = self.unscaled(rate, links, falls)
        if self.transform == "row":
            matrix.data /= np.repeat(row_sums(matrix), np.diff(matrix.indptr))
        elif self.transform:
            whole = self.unscaled(rate, self.lengths, self.falls(self.lengths))
            matrix.data /= spectral_radius(whole)
        if not matrix.data.all():
            matrix = matrix.copy()  # its pattern belongs to the links
            matrix.eliminate_zeros()
        return matrix

    def at(self, rate: float) -> Matrix:
        """Return the whole map's weights, as a matrix that shares nothing."""
        return self.weigh(rate, self.lengths, self.falls(self.lengths)).copy()

    def graph(self, rate: float) -> Graph:
        return as_graph(self.at(rate), self.ids, self.transform)

    def graph_like(self, fitted: Decay, rate: float) -> Graph:
        """Return the weights on the scale of another map's, whose eigenvalue is not this one's."""
        if self.transform != "spectral":
            return self.graph(rate)
        falls = self.fall(self.lengths.data) - fitted.fall(fitted.lengths.data.min())
        radius = spectral_radius(
            fitted.unscaled(rate, fitted.lengths, fitted.falls(fitted.lengths))
        )
        return as_graph(self.unscaled(rate, self.lengths, falls) / radius, self.ids, None)

    @cached_property
    def _some(self) -> Matrix:
        """The links of enough units to show what a rate does."""
        linked = np.flatnonzero(np.diff(self.lengths.indptr))
        return self.lengths[linked[spaced_rows(len(linked), 2000)]]

    @cached_property
    def nearest(self) -> float:
        """The usual distance to a unit's nearest neighbour that stands elsewhere."""
        links = self._some
        least = row_ends(links, np.where(links.data > 0, links.data, np.inf))
        return float(np.median(least[np.isfinite(least)]))

    @cached_property
    def _gap(self) -> float:
        """How much farther than the nearest neighbours the next ones usually are; NaN if none."""
        links = self._some
        falls = self.fall(links.data)
        tied = _TIED * (1 if self.is_power else falls.max())
        gaps = falls - for_links(links, row_ends(links, falls))
        gaps = row_ends(links, np.where(gaps > tied, gaps, np.inf))
        if np.isfinite(gaps).any():
            return float(np.median(gaps[np.isfinite(gaps)]))
        return float(falls.std()) if self.transform != "row" and np.ptp(falls) > tied else np.nan

    @property
    def has_effect(self) -> bool:
        """Whether the rate changes anything but the matrix's scale."""
        return not np.isnan(self._gap)

    @cached_property
    def most(self) -> float:
        """The rate beyond which only the nearest neighbours, or the shortest links, count."""
        falls, limits = self.falls(self._some), [10 / self._gap]
        if self.transform != "row":
            limits.append(20 / max(np.median(row_ends(self._some, falls)) - falls.min(), 1e-300))
        if self.transform is None:  # and beyond which the weights could not be held
            limits.append(300 / max(abs(falls.min()), 1e-300))
        return float(min(limits))

    @cached_property
    def start(self) -> float:
        """A first guess, which follows from the distances and so takes their unit."""
        from scipy.optimize import brentq

        links, sizes = self._some, np.diff(self._some.indptr)
        falls = self.fall(links.data)
        falls = falls - for_links(links, row_ends(links, falls))

        def excess(share: float) -> float:
            weights = np.exp(-share * self.most * falls)
            counts = row_ends(links, weights, np.add) ** 2 / row_ends(links, weights**2, np.add)
            return float(counts.mean() - min(_START, 0.6 * sizes.mean()))

        return self.most * (0.25 if excess(0.25) >= 0 else brentq(excess, 0, 0.25, xtol=1e-14))

    def last_share(self, rate: float) -> float:
        """Return the usual weight where the links end, over the mean weight; 0 if they do not."""
        links, sizes = self._some, np.diff(self._some.indptr)
        if self.lengths.nnz == len(self.ids) * (len(self.ids) - 1):
            return 0.0
        falls = self.fall(links.data)
        least, last = row_ends(links, falls), row_ends(links, falls, np.maximum)
        if self.cutoff is not None:
            last = np.where(sizes == self.k, last, self.fall(np.array(self.cutoff)))
        totals = row_ends(links, np.exp(-rate * (falls - for_links(links, least))), np.add)
        return float(np.median(np.exp(-rate * (last - least)) * sizes / totals))


def refuse_decay(title: str) -> InputError:
    return InputError(
        f"{title} is weights.decay without a rate, but here the rate must be known. Pass a Graph "
        "from a fitted model's decay_weights, or give weights.decay a rate. OLS_HigherOrder and "
        "the ML classes for cross-sections and static panels estimate one."
    )
