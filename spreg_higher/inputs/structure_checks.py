"""Checks on a model's effects, clusters and periods, which need no estimates."""

import numpy as np

from ..errors import InputError, listing
from ..gmm.dependence import Clustered, Conley, Dependence, DriscollKraay, TwoWay
from ..notices import Notice, note, warning
from ..operators.group_slopes import SlopedGrouping, ranks_of
from .assembly import Assembly

FEW_CLUSTERS, FEW_PERIODS = 30, 20


def check_structure(assembly: Assembly) -> list[Notice]:
    notices = _check_periods(assembly) + assembly.absorbed[1] + _check_slopes(assembly)
    groupings = [term.groups for term in assembly.effects.terms if term.is_level]
    if alone := [(own.sizes == 1)[own.codes] for own in groupings if own.sizes.min() == 1]:
        text = (
            f"{np.any(alone, axis=0).sum():,} rows are singletons, alone in their group. Their "
            "effects fit them exactly, so they count only as neighbours."
        )
        notices.append(note("singletons", text))
    notices += _check_dependence(assembly.dependence) + _check_weighting(assembly)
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


def _check_slopes(assembly: Assembly) -> list[Notice]:
    """Refuse slopes that leave no residuals, and count the groups that they fit exactly."""
    spec, effects, calendar = assembly.spec, assembly.effects, assembly.sample.roster.calendar
    notices = []
    if spec.unit_trends:
        calendar.require_order("unit_trends=True")
        if not calendar.is_even:
            text = (
                f"The periods are unevenly spaced ({listing(calendar.periods)}), and the trends "
                "take each as one step. For trends in the years themselves, leave out unit_trends "
                "and write y ~ x | unit[year]."
            )
            notices.append(warning("uneven-trends", text))
    groups = effects.sweeping(effects.largest)
    if not isinstance(groups, SlopedGrouping):
        return notices
    is_exact, needed = groups.sizes <= ranks_of(groups), groups.slopes.basis.shape[1] + 2
    if is_exact.all():
        raise InputError(_too_few_rows(assembly, int(groups.sizes.max())))
    if count := int((is_exact & (groups.sizes > 1)).sum()):
        text = (
            f"{count:,} of {len(groups):,} groups have fewer than {needed} rows. Their own level "
            "and slopes fit them exactly, so they count only as neighbours."
        )
        notices.append(note("exact-slopes", text))
    return notices


def _too_few_rows(assembly: Assembly, most: int) -> str:
    spec, sample = assembly.spec, assembly.sample
    if spec.factors == "averages":
        count = sum(len(sample.names[role]) for role in ("y", "x", "yend"))
        return (
            f'There are too few periods for factors="averages": a unit needs more than its level '
            f"and its slopes{' and trend' * spec.unit_trends}, on the means of {count} variables, "
            f"and none has more than {most}. Use fewer regressors, or pass time_effects=True in "
            "its place."
        )
    if spec.unit_trends:
        return (
            "There are too few periods for unit_trends=True: a unit needs more than its level and "
            f"its slopes, and none has more than {most} that can be fitted. Add periods, or leave "
            "it out."
        )
    return (
        f"The levels and the slopes {listing(slope.name for slope in sample.slopes)} fit every row "
        f"exactly, as no group has more than {most}. Use coarser groups, or fewer slopes."
    )


def _check_weighting(assembly: Assembly) -> list[Notice]:
    """Random effects are weighted with the rest of an innovation, and have one variance."""
    sample, regimes = assembly.sample, assembly.regimes
    if not assembly.has_random_effects or sample.panel is None:
        return []
    if sample.case_weights is not None and not sample.panel.units.is_constant(sample.case_weights):
        raise InputError(
            "With random effects each unit needs one case weight for all its periods. Pass its "
            'mean weight, or effects="fixed".'
        )
    if regimes is None or not regimes.options.errors:
        return []
    text = "With random effects, all the regimes have the same variances."
    return [note("regime-variances", text)]


def _check_dependence(kind: Dependence, way: str = "") -> list[Notice]:
    if isinstance(kind, TwoWay):
        found = (_check_dependence(own, f" of {own.by!r}") for own in (kind.first, kind.second))
        return [notice for notices in found for notice in notices]
    if isinstance(kind, Clustered):
        sizes = kind.clusters.sizes
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        if len(sizes) < FEW_CLUSTERS or effective < FEW_CLUSTERS / 2:
            count = f"{len(sizes):,}"
            if effective < 0.8 * len(sizes):
                count += f", as informative as {effective:.0f} of equal size"
            text = (
                f"There are few clusters{way} ({count}), so the standard errors are too small and "
                "the tests reject too often. Cluster at a finer level"
                f"{', or by the other column alone' if way else ''}."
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
    if isinstance(kind, DriscollKraay) and len(kind.panel.periods) < FEW_PERIODS:
        text = (
            f"There are few periods ({len(kind.panel.periods)}) for Driscoll-Kraay standard "
            'errors, which are then too small. Pass robust="cluster", or "hac" with gwk.'
        )
        return [warning("few-periods", text)]
    return []
