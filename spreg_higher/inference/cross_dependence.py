"""Pesaran's (2021) CD test of correlation between a panel's units."""

import numpy as np

from ..errors import InputError
from ..operators.group_slopes import ranks_of
from ..operators.groups import Panel
from ..operators.matrices import Array, row_slices
from ..operators.resources import require_memory
from .hypotheses import ChiSquareTest
from .result import Result

_MOST_SUMS = 2**24  # numbers held for all the pairs of patterns of gaps
_BLOCK = 2**18  # pairs at a time


def cd_test(result: Result) -> ChiSquareTest:
    panel = result.plain.panel
    if panel is None:
        raise InputError("cd_test is for panels. For a cross-section, use moran_test.")
    cd = pesaran_cd(result.whitening()(result.solution.residuals), panel)
    text = f"CD = {cd:.3f}."
    if result.effects.periods is not None or result.assembly.factors:
        text += (
            " After time effects or factors the residuals of a period sum to about zero, so CD is "
            "off centre (below zero) and has little power."
        )
    own = result.effects.sweeping(result.effects.units) or panel.units
    if (spread := (own.sizes.sum() / max((own.sizes - ranks_of(own)).sum(), 1)) ** 0.5) > 1.07:
        text += f" With so few periods its standard deviation is about {spread:.2f}, and not 1."
    return ChiSquareTest(cd**2, 1, "the units' errors are uncorrelated", text)


def pesaran_cd(residuals: Array, panel: Panel) -> float:
    """Return the sum over pairs of root T times their correlation, over the root of their count.

    Each correlation is over the periods that both units have, and pairs without one do not count.
    """
    shape = len(panel.units), len(panel.periods)
    require_memory(40.0 * shape[0] * shape[1], "cd_test", "Test fewer units or periods.")
    values, seen = np.zeros(shape), np.zeros(shape, bool)
    cells = panel.units.codes, panel.periods.codes
    values[cells], seen[cells] = panel.units.demean(residuals) / residuals.std(), True
    keys = np.ascontiguousarray(np.packbits(seen, axis=1))
    keys = keys.view(f"V{keys.shape[1]}").ravel()
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) ** 2 * shape[1] <= _MOST_SUMS and len(first) < shape[0] / 4:
        total, pairs = _by_patterns(values, 1.0 * seen[first], kinds)
    else:
        total, pairs = _by_pairs(values, 1.0 * seen)
    if not pairs:
        raise InputError("cd_test needs units that share two periods in which the residuals vary.")
    return float(total / pairs**0.5)


def _moments(values: Array, masks: Array, counts: Array) -> tuple[Array, Array]:
    """Return each row's mean over each mask, and one over its length about that mean.

    The second is zero where only rounding is left, as in a unit that its effects fit exactly.
    """
    means, squares = values @ masks.T / np.maximum(counts, 1), values**2 @ masks.T
    about = squares - counts * means**2
    return means, np.where(about > 1e-10 * squares + 1e-16, about, np.inf) ** -0.5


def _by_patterns(values: Array, masks: Array, kinds: Array) -> tuple[float, float]:
    """Units with the same gaps are standardised alike, so their sums serve all their pairs."""
    shared, size = masks @ masks.T, len(masks)
    sums, valid = np.zeros((size, *masks.shape)), np.zeros((size, size))
    members = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
    for kind, units in enumerate(members):
        for rows in row_slices(len(units), max(_BLOCK // size, 1)):
            own = values[units[rows]]
            means, scales = _moments(own, masks, shared[kind])
            sums[kind] += scales.T @ own - (scales * means).sum(axis=0)[:, None]
            valid[kind] += (scales > 0).sum(axis=0)
        sums[kind] *= masks * masks[kind]
    products = np.einsum("pqt,qpt->pq", sums, sums) - np.diag(valid.diagonal())
    return np.sum(shared**0.5 * products) / 2, (np.sum(valid * valid.T) - valid.trace()) / 2


def _by_pairs(values: Array, seen: Array) -> tuple[float, float]:
    """Go through the pairs by blocks, where few units have the same gaps."""
    total, pairs, blocks = 0.0, 0.0, row_slices(len(values), int(_BLOCK**0.5))
    for i, a in enumerate(blocks):
        for b in blocks[i:]:
            shared = seen[a] @ seen[b].T
            means, scales = _moments(values[a], seen[b], shared)
            others, their_scales = _moments(values[b], seen[a], shared.T)
            scales *= their_scales.T
            scales = np.triu(scales, 1) if a == b else scales
            products = values[a] @ values[b].T - shared * means * others.T
            total += np.sum(shared**0.5 * products * scales)
            pairs += np.count_nonzero(scales)
    return total, pairs
