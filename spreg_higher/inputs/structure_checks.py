"""Checks on a model's effects, clusters and periods, which need no estimates."""

import numpy as np

from ..errors import InputError
from ..gmm.dependence import Clustered, Conley, Dependence, DriscollKraay
from ..notices import Notice, note, warning
from .assembly import Assembly

FEW_CLUSTERS = 30


def check_structure(assembly: Assembly) -> list[Notice]:
    notices = _check_periods(assembly) + assembly.absorbed[1]
    groupings = [term.groups for term in assembly.effects.terms]
    if alone := [(own.sizes == 1)[own.codes] for own in groupings if own.sizes.min() == 1]:
        text = (
            f"{np.any(alone, axis=0).sum():,} rows are singletons, alone in their group. Their "
            "effects fit them exactly, so they count only as neighbours."
        )
        notices.append(note("singletons", text))
    notices += _check_dependence(assembly.dependence)
    if assembly.used is not None:
        first = assembly.spec.time_lags * len(assembly.sample.roster.units)
        if (later := (~assembly.used).sum() - first) > 0:
            notices.append(note("only-lags", f"{later:,} rows after a gap serve only as lags."))
    return notices


def _check_periods(assembly: Assembly) -> list[Notice]:
    spec, roster = assembly.spec, assembly.sample.roster
    if spec.time_lags:
        return roster.calendar.require_order("A dynamic panel")
    if spec.unit_effects and len(roster.index) == len(roster.units):
        raise InputError(
            "Unit effects need at least two periods, and the data have one. For a "
            "cross-section, use GM_Error_HigherOrder or GM_Combo_HigherOrder."
        )
    if getattr(assembly.dependence, "reach", None):
        return roster.calendar.require_order(f'robust="{spec.robust}"')
    return []


def _check_dependence(kind: Dependence) -> list[Notice]:
    if isinstance(kind, Clustered):
        sizes = kind.clusters.sizes
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        if len(sizes) < FEW_CLUSTERS or effective < FEW_CLUSTERS / 2:
            count = f"{len(sizes):,}"
            if effective < 0.8 * len(sizes):
                count += f", as informative as {effective:.0f} of equal size"
            text = (
                f"There are few clusters ({count}), so the standard errors are too small and the "
                "tests reject too often. Cluster at a finer level."
            )
            return [warning("few-clusters", text)]
    if isinstance(kind, Conley) and kind.panel is None:
        # Residuals sum to zero, so a kernel that links all of them gives no variance at all.
        share = kind.kernel.sum() / kind.kernel.shape[0] ** 2
        if share > 1 / 3:
            text = (
                f"gwk gives the average pair of units a weight of {share:.2f}, so the standard "
                "errors are too small. Lower the kernel's cutoff, and check its units."
            )
            return [warning("wide-kernel", text)]
    if isinstance(kind, DriscollKraay) and len(kind.panel.periods) < 20:
        text = (
            f"There are few periods ({len(kind.panel.periods)}) for Driscoll-Kraay standard "
            'errors, which are then too small. Pass robust="cluster", or "hac" with gwk.'
        )
        return [warning("few-periods", text)]
    return []
