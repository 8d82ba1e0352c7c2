"""How far the leading eigenvalue of a panel's residuals exceeds what independent units give.

Serial correlation and unequal variances raise that eigenvalue too, so they are filtered out first.
Arrays are (variable, unit, period), with zeros in the cells that are not ``seen``.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..operators.matrices import Array

_AUTOCORRELATIONS = (0.0, -0.5, 0.4, 0.8)
_FEWEST = 3.5  # free periods; in fewer, a factor cannot be told from serial correlation


class Strength(NamedTuple):
    """``excess`` is above one for a strong factor."""

    excess: float
    share: float  # of the variance, that the leading component holds


class _Filtered(NamedTuple):
    values: Array
    seen: Array
    paths: Array  # for each unit, an orthonormal basis of what was removed

    @property
    def free(self) -> Array:
        """Each cell's variance, for white noise."""
        return self.seen - np.einsum("itp,itp->it", self.paths, self.paths)

    def removed(self, values: Array) -> Array:
        shares = np.einsum("itp,vit->vip", self.paths, values)
        return values - np.einsum("itp,vip->vit", self.paths, shares)


def factor_strength(values: Array, seen: Array, paths: Array) -> Strength | None:
    """``values`` are the residuals, then the regressors. ``paths`` are (unit, period, path): what
    each unit has its own coefficient on, a constant included. None if the periods are too few."""
    later = seen[:, 1:] & seen[:, :-1]
    if later.sum() / max(later.any(axis=1).sum(), 1) - paths.shape[2] < _FEWEST:
        return None

    plain = _standardised(values, seen, paths)
    if (strength := _strength(plain.values, plain)).excess <= 1:
        return strength

    def filtered(rho: float, count: int) -> _Filtered:
        own = values[:count, :, 1:] - rho * values[:count, :, :-1]
        # Short of 1 the constant stays a path, so that all trials have the same free periods.
        steps = paths[:, 1:] - min(rho, 0.999) * paths[:, :-1]
        return _standardised(own * later, later, steps)

    misfit = cache(lambda rho: _misfit(filtered(rho, 1)))
    rho = min(_AUTOCORRELATIONS, key=misfit)
    for step in (0.2, 0.1, 0.05, 0.025):
        rho = min((rho, rho - step, min(rho + step, 1.0)), key=misfit)
    found = plain if abs(rho) < 0.11 else filtered(rho, len(values))
    return _strength(_without_memory(found), found)


def _equal_rows(values: Array, free: Array) -> Array:
    """Give each unit the same variance, which also tames outliers."""
    squares = np.einsum("vit,vit->vi", values, values)
    squares[squares <= 1e-20 * squares.mean(axis=1, keepdims=True)] = np.inf
    return values * np.sqrt(np.maximum(free.sum(axis=1), 0) / squares)[..., None]


def _basis(paths: Array) -> Array:
    found = np.zeros(paths.shape)
    for j in range(paths.shape[2]):
        rest = path = paths[..., j]
        for i in range(j):
            rest = rest - found[..., i] * np.sum(found[..., i] * rest, axis=1, keepdims=True)
        squares = np.sum(rest**2, axis=1, keepdims=True)
        is_new = squares > 1e-14 * np.sum(path**2, axis=1, keepdims=True)
        found[..., j] = rest / np.sqrt(np.where(is_new, squares, np.inf))
    return found


def _standardised(values: Array, seen: Array, paths: Array) -> _Filtered:
    """Remove the paths by GLS, under a variance for each period that is found on the way."""
    scales = np.ones(seen.shape[1])
    for _ in range(4):
        found = _Filtered(values, seen, _basis(paths * (seen * scales)[..., None]))
        free = found.free
        own = _equal_rows(found.removed(values * scales), free)
        variances = (np.sum(own[0] ** 2, axis=0) + 1) / (free.sum(axis=0) + 1)
        scales = scales / np.sqrt(variances)
    return _Filtered(own, seen, found.paths)


def _misfit(found: _Filtered) -> float:
    """Return the sum of squared differences between the products of periods and white noise's."""
    own, flat = found.values[0], found.paths.transpose(1, 0, 2).reshape(found.seen.shape[1], -1)
    return float(np.sum((own.T @ own + flat @ flat.T - np.diag(found.seen.sum(axis=0))) ** 2))


def _without_memory(found: _Filtered) -> Array:
    """Filter out what serial correlation is left beyond the first order."""
    own, paths, free = found.values, found.paths, found.free
    order = int(min(free.sum(axis=1).max() // 4, 6))
    lags = np.arange(order + 1)
    sums = [
        np.vdot(own[0, :, k:], own[0, :, :-k]) + np.vdot(paths[:, k:], paths[:, :-k])
        for k in lags[1:]
    ]
    moments = np.r_[found.seen.sum(), sums]
    slopes = np.linalg.lstsq(moments[np.abs(lags[1:, None] - lags[1:])], moments[1:])[0]
    result = own.copy()
    for k, slope in enumerate(slopes, 1):
        result[..., k:] -= slope * own[..., :-k]
    return _equal_rows(found.removed(result * found.seen), free)


def _strength(values: Array, found: _Filtered) -> Strength:
    """Compare with the edge of Marchenko and Pastur's law, (root N + root T) squared.

    The margins cover what the filters miss, and weak spatial correlation, which counts for more
    as the periods outnumber the units. See ``replication.panel_checks``.
    """
    gram, counts, sizes = values[0].T @ values[0], found.seen.sum(axis=0), found.free.sum(axis=1)
    if not gram.trace() > 0:
        return Strength(0.0, 0.0)
    units, periods = counts @ counts / counts.sum(), sizes @ sizes / sizes.sum()
    largest = np.linalg.eigvalsh(gram)[-1]
    margin = 1 + max(0.5, 5 / periods, min(units, periods) / 50) + 0.4 * min(periods / units, 3)
    excess = largest / (counts.max() ** 0.5 + periods**0.5) ** 2 / margin
    if len(values) > 1:
        # A lag of y takes up much of a smooth factor. The rest shows best along the regressors'
        # own two leading paths, which owe nothing to the errors unless a factor moves both.
        x = values[1:].reshape(-1, len(gram))
        lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-100)
        shared = np.linalg.eigh(x.T @ x / np.outer(lengths, lengths))[1][:, -2:]
        shared = np.linalg.qr(shared * lengths[:, None])[0]
        along = np.linalg.eigvalsh(shared.T @ gram @ shared)[-1]
        margin = 1 + max(4 / units**0.5, 0.4, 5 / periods, periods / 50)
        excess = max(excess, along / (counts.max() ** 0.5 + 2**0.5) ** 2 / margin)
    return Strength(float(excess), float(largest / gram.trace()))
