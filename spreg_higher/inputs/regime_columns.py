"""Which columns differ by regime, and whether each regime's rows can bear them."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError, listing
from ..gmm.basis import independent, triangle
from ..gmm.dependence import Clustered, DriscollKraay, TwoWay
from ..gmm.instruments import Term
from ..gmm.whitening import within
from ..notices import Notice, note, warning
from ..operators.matrices import Array, neighbour_counts
from .assembly import Assembly
from .islands import titled
from .structure_checks import FEW_CLUSTERS, FEW_PERIODS

_CONSTANT: Term = ((), 0)
_FEW = 10  # rows beyond a regime's coefficients, for a variance or a process of its own


def by_regime(assembly: Assembly, terms: list[Term], notices: list[Notice]) -> list[Term]:
    """Return each regime's terms, and then those that all share, as spreg orders them."""
    regimes = assembly.regimes
    if regimes is None:
        return terms
    slopes = [term for term in terms if term != _CONSTANT]
    differing = _differing(assembly, slopes)
    constants = _constants(assembly, _CONSTANT in terms, notices)
    own = [
        assembly.masked(g, term)
        for g in range(len(regimes))
        for term in [_CONSTANT] * (g in constants) + differing
    ]
    return own + [t for t in terms if t not in differing and not (constants and t == _CONSTANT)]


def _differing(assembly: Assembly, slopes: list[Term]) -> list[Term]:
    """Flags may cover the lags of x, as in spreg. Otherwise each lag follows its variable."""
    assert assembly.regimes is not None
    given, names = assembly.regimes.options.columns, assembly.sample.names
    count, lagged = len(names["x"]), [term for term in slopes if term[0]]
    flags, lengths = assembly.differs, [count + len(names["yend"])]
    is_flags = given != "all" and all(isinstance(item, bool) for item in given)
    if is_flags and given and len(given) not in (*lengths, lengths[0] + len(lagged)):
        with_lags = f", or {lengths[0] + len(lagged)} with the lags of x" if lagged else ""
        raise InputError(
            f"cols2regi has {len(given)} flags, but needs {lengths[0]}{with_lags}: one for each of "
            f"{listing(names['x'] + names['yend'])}, and none for the constant or rho."
        )
    own = dict(zip(lagged, given[count:])) if is_flags and len(given) > lengths[0] else {}
    return [term for term in slopes if own.get(term, flags["x"][term[1] - 1])]


def _constants(assembly: Assembly, has_constant: bool, notices: list[Notice]) -> list[int]:
    """Return the regimes that get a constant. Fixed effects take at least one of them."""
    regimes, effects = assembly.regimes, assembly.effects
    assert regimes is not None
    if not (regimes.options.constant and (has_constant or effects.absorb_constant)):
        return []
    if has_constant:
        return list(range(len(regimes)))
    dummies = regimes.groups.dummies.toarray()[:, ::-1]
    rest = triangle(within(dummies, effects, assembly.panel))
    kept = sorted(len(regimes) - 1 - independent(rest, regimes.groups.sizes[::-1] ** 0.5, 1e-8))
    text = "The fixed effects absorb the regimes' constants."
    if kept:
        others = [name for g, name in enumerate(regimes.names) if g not in kept]
        text = (
            f"The fixed effects absorb the constant of regime {listing(others)}, so the other "
            "constants are differences from it."
        )
    notices.append(note("regime-constants", text))
    return list(map(int, kept))


def check_regimes(assembly: Assembly, terms: list[Term]) -> list[Notice]:
    if (regimes := assembly.regimes) is None:
        return []
    owners = [assembly.unmasked(term)[0] for term in terms]
    owners += [column.regime for column in assembly.endogenous()]
    owners += [part.regime for role in ("error", "moving") for part in assembly.parts(role)]
    counts = np.bincount([g for g in owners if g is not None], minlength=len(regimes))
    if not counts.any() and not assembly.has_regime_variances:
        raise InputError(
            'Nothing differs by regime in this model. Pass constant_regi="many", or name some '
            "columns in cols2regi."
        )
    notices = _check_sizes(assembly, counts)
    _require_variation(assembly, terms)
    return notices + _check_clusters(assembly, counts) + _check_links(assembly)


def _check_clusters(assembly: Assembly, counts: Array) -> list[Notice]:
    """A regime's own coefficients rest on its own clusters, however many the others have."""
    regimes, kind, notices = assembly.regimes, assembly.dependence, []
    assert regimes is not None
    ways = [
        (own.clusters, f"clusters of {own.by!r}", FEW_CLUSTERS)
        for own in ([kind.first, kind.second] if isinstance(kind, TwoWay) else [kind])
        if isinstance(own, Clustered)
    ]
    if isinstance(kind, DriscollKraay):
        ways = [(kind.panel.periods, "periods", FEW_PERIODS)]
    for groups, what, least in ways:
        cells = np.unique(regimes.groups.codes * np.int64(len(groups)) + groups.codes)
        sizes = np.where(counts > 0, np.bincount(cells // len(groups)), len(groups))
        remedy = "Merge regimes, or cluster at a finer level."
        if isinstance(kind, DriscollKraay):
            remedy = 'Merge regimes, or pass robust="cluster".'
        if len(ways) == 1 and (sizes == 1).any():
            raise InputError(
                f"Regime {listing(repr(regimes.labels[g]) for g in np.flatnonzero(sizes == 1))} "
                f"lies within one of the {what}, so its standard errors would be zero. {remedy}"
            )
        if len(few := np.flatnonzero(sizes < min(least, len(groups)))):
            found = listing(f"{regimes.labels[g]!r} has {sizes[g]}" for g in few)
            text = (
                f"A regime has few {what}: {found}. Its standard errors are too small, and "
                f"Chow's test rejects too often. {remedy}"
            )
            notices.append(warning("few-regime-clusters", text))
    return notices


def _check_sizes(assembly: Assembly, counts: Array) -> list[Notice]:
    regimes = assembly.regimes
    assert regimes is not None
    sizes = regimes.groups.sizes

    def described(is_small: Array) -> str:
        return listing(
            f"{regimes.labels[g]!r} has {sizes[g]} row{'s' * int(sizes[g] > 1)} for "
            f"{counts[g]} coefficient{'s' * int(counts[g] != 1)}"
            for g in np.flatnonzero(is_small)
        )

    remedy = "Merge it with another, or let fewer columns differ with cols2regi."
    if (is_small := sizes <= counts + assembly.has_regime_variances).any():
        raise InputError(f"A regime is too small: {described(is_small)}. {remedy}")
    has_own = regimes.options.errors or regimes.options.lags or assembly.dependence.is_robust
    if has_own and (is_small := sizes < counts + _FEW).any():
        text = (
            f"A regime is small: {described(is_small)}. Its standard errors rest on few "
            f"residuals, so Chow's test rejects too often. {remedy}"
        )
        return [warning("small-regime", text)]
    return []


def _require_variation(assembly: Assembly, terms: Sequence[Term]) -> None:
    """Refuse a column that is zero in a regime, or that repeats the regime's own constant."""
    regimes, sample = assembly.regimes, assembly.sample
    assert regimes is not None
    x, parts = sample.values["x"], [assembly.unmasked(term) for term in terms]
    has_levels = regimes.options.constant and (
        assembly.effects.absorb_constant or any(term == _CONSTANT for _, term in parts)
    )
    fixed: dict[int, list[int]] = {}
    for g in range(len(regimes)):
        rows = np.flatnonzero(regimes.groups.codes == g)
        for j in (term[1] - 1 for own, term in parts if own == g and term[1] and not term[0]):
            first = x[rows[0], j]
            is_constant = (x[rows[:64], j] == first).all() and (x[rows, j] == first).all()
            if is_constant and (has_levels or first == 0):
                fixed.setdefault(j, []).append(g)
    for j, places in fixed.items():
        remedy = "Leave it out of cols2regi, so that all regimes share its coefficient."
        if len(places) == len(regimes):
            remedy = "Leave it out of x, since the regimes' constants stand for it."
        raise InputError(
            f"{sample.names['x'][j]!r} is constant within regime "
            f"{listing(repr(regimes.labels[g]) for g in places)}, so it can have no coefficient "
            f"of its own there. {remedy}"
        )


def _check_links(assembly: Assembly) -> list[Notice]:
    """Refuse a regime without links, and name the units whose links were all cut."""
    regimes, sample, notices = assembly.regimes, assembly.sample, []
    assert regimes is not None
    roles = [role for role in ("lag", "error", "moving") if assembly.is_split(role)]
    arguments = {assembly.argument(role): assembly.given(role) for role in roles}
    for _, _, matrix, title in titled(arguments):
        counts = neighbour_counts(regimes.cut(matrix) if regimes.options.cuts else matrix)
        if len(bare := np.flatnonzero(np.bincount(regimes.codes, counts) == 0)):
            remedy = "Pass cut_links=False, or merge" if regimes.options.cuts else "Merge"
            raise InputError(
                f"Regime {listing(repr(regimes.labels[g]) for g in bare)} has no links of its own "
                f"in {title}, so it can have no coefficient for that matrix. {remedy} it with "
                "another regime."
            )
        if len(rows := np.flatnonzero((counts == 0) & (neighbour_counts(matrix) > 0))):
            units = np.unique(sample.roster.cells[0][rows]) if sample.is_stacked else rows
            ids = sample.roster.ids[units[np.argsort(sample.roster.places[units])]]
            harm = ""
            if "lag" in roles and any(matrix is w for w in assembly.given("lag").matrices):
                harm = " Even one can pull rho to nearly zero, if y is far from zero."
            text = (
                f"Cutting the links between regimes leaves {len(ids):,} island"
                f"{'s' * (len(ids) > 1)} in {title}, whose spatial lag is zero: "
                f"{listing(ids, len(ids))}.{harm} Pass cut_links=False to keep those links."
            )
            notices.append(warning("cut-islands", text, title))
    return notices
