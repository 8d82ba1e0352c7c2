"""From a sample to the regressors and instruments of one model, with their names."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..estimators.gls import require_left
from ..estimators.records import Problem
from ..gmm.instruments import Term, products_of
from ..notices import Notice, note, warning
from ..operators.matrices import column_norms
from ..operators.resources import require_memory
from ..progress import step
from . import naming
from .assembly import Assembly
from .rank import absorbed_columns, require_full_rank
from .regime_columns import by_regime, check_regimes
from .sample import Sample
from .specification import MOST_POWERS, Specification
from .structure_checks import check_structure

# Instruments may outnumber the rows up to this many, in case most turn out to be dependent.
_MOST_SPARE = 1000


@dataclass(frozen=True)
class Design:
    """Which columns a model has. Term columns count the constant, then x, then q."""

    terms: list[Term]  # of the exogenous regressors
    instruments: list[Term]  # those that were kept, the exogenous regressors first
    name_x: list[str]
    name_yend: list[str]  # with the lags of y
    name_q: list[str]
    notices: tuple[Notice, ...] = ()


def build_design(assembly: Assembly) -> tuple[Design, Problem]:
    step("regressors and instruments")
    sample, notices = assembly.sample, check_structure(assembly)
    if np.ptp(sample.values["y"]) == 0:
        raise InputError(f"y ({sample.names['y'][0]}) is constant, so there is nothing to explain.")
    name_yend = [assembly.named(part.regime, part.name) for part in assembly.endogenous()]
    terms, varying, problem = _regressors(assembly, name_yend, notices)
    name_x = _names(terms, assembly, assembly.slx_prefixes())
    whole = enumerate(assembly.unmasked(term)[1] for term in terms)
    lagged = {j: sample.names["x"][column - 1] for j, (word, column) in whole if word}
    require_full_rank(problem, name_x + name_yend, lagged)

    excluded: list[Term] = []
    notices += _check_q(len(sample.names["yend"]), len(sample.names["q"]), bool(problem.lag))
    if name_yend and assembly.description.lag_instruments != "unused":
        excluded, problem = _instruments(assembly, problem, terms, varying, name_yend, notices)
    elif sample.names["yend"]:
        raise InputError(
            f"This estimator takes no yend; got {listing(sample.names['yend'])}. The GM classes "
            "take endogenous regressors with their instruments."
        )
    if problem.effects:
        require_left(problem.demeaned[0], problem.y, "the groups of the fixed effects")
    name_q = _names(excluded, assembly, assembly.prefixes())
    name_q = [f"{name} (lag matrix)" if name in name_x else name for name in name_q]
    return Design(terms, terms + excluded, name_x, name_yend, name_q, tuple(notices)), problem


def _regressors(
    assembly: Assembly, name_yend: list[str], notices: list[Notice]
) -> tuple[list[Term], list[Term], Problem]:
    """Return the exogenous terms, the unlagged ones of them that vary, and their problem."""
    sample, spec = assembly.sample, assembly.spec
    if not spec.constant and _leaves_level(assembly):
        spec = replace(spec, constant=True)
        notices.append(note("constant-kept", "The constant is kept, as the time effects' mean."))
    plain, varying = _plain_terms(sample, spec, assembly.effects.absorb_constant, notices)
    terms = by_regime(assembly, plain + _slx_terms(varying, sample, assembly.slx, spec), notices)
    if spec.slx_lags and sample.names["yend"]:
        text = (
            f"slx_lags lags only the exogenous regressors. The neighbours' "
            f"{listing(sample.names['yend'])} can act on a unit only through a lag of y."
        )
        notices.append(note("endogenous-unlagged", text))
    notices += check_regimes(assembly, terms)
    if len(terms) + len(name_yend) >= (rows := len(sample.values["y"])):
        raise InputError(
            f"There are {len(terms) + len(name_yend):,} regressors for only {rows:,} usable rows."
        )
    problem = assembly.problem(terms)
    is_absorbing = bool(sample.absorbed or sample.slopes)
    if not is_absorbing or not (gone := absorbed_columns(problem)[: len(terms)]).any():
        return terms, varying, problem
    names = _names(terms, assembly, assembly.slx_prefixes())
    found = listing(repr(name) for name, is_gone in zip(names, gone) if is_gone)
    if gone.all() and not name_yend:
        raise InputError(
            f"The fixed effects absorb every regressor: {found}. Absorb coarser effects, "
            "within which the regressors vary."
        )
    text = f"The fixed effects absorb {found}, which was left out of the model."
    notices.append(warning("absorbed-regressor", text))
    terms = [term for term, is_gone in zip(terms, gone) if not is_gone]
    left = {assembly.unmasked(term)[1] for term in terms}
    return terms, [term for term in varying if term in left], assembly.problem(terms)


def _leaves_level(assembly: Assembly) -> bool:
    """Say whether time effects, which sum to zero, have no regressor to stand for their mean."""
    effects = assembly.effects
    if effects.periods is None or effects.absorb_constant:
        return False
    x = effects.periods.demean(assembly.sample.values["x"])
    x = x + assembly.sample.values["x"].mean(axis=0)
    x = x / np.maximum(column_norms(x), 1e-300)
    return np.abs(1 - x @ np.linalg.lstsq(x, np.ones(len(x)))[0]).max() > 1e-8


def _instruments(
    assembly: Assembly,
    problem: Problem,
    terms: list[Term],
    varying: list[Term],
    name_yend: list[str],
    notices: list[Notice],
) -> tuple[list[Term], Problem]:
    """Return the excluded instruments that are independent, and the problem with all of them."""
    names, rows = assembly.sample.names, len(assembly.sample.values["y"])
    given: list[Term] = [((), 1 + len(names["x"]) + j) for j in range(len(names["q"]))]
    built = _instrument_terms(assembly, terms, varying, given, rows)
    problem, kept = assembly.with_instruments(problem, terms + built)
    used = [built[j - len(terms)] for j in kept[len(terms) :]]
    if dropped := len(built) - len(used):
        text = f"{dropped} instruments were combinations of others and were dropped."
        notices.append(note("dependent-instruments", text))
    yend = name_yend[: len(name_yend) - len(problem.lag)] if assembly.regimes else names["yend"]
    needed = name_yend if assembly.description.lag_instruments == "required" else yend
    notices += _count_instruments(len(terms), len(used), len(built), needed, problem.free_rows)
    _require_endogenous(problem, yend)
    return used, problem


def _plain_terms(
    sample: Sample, spec: Specification, is_absorbed: bool, notices: list[Notice]
) -> tuple[list[Term], list[Term]]:
    """Return the unlagged regressors and those of them that vary, and say which were removed."""
    x, names = sample.values["x"], sample.names["x"]
    # Most columns differ within a few rows, which spares a pass over the rest.
    is_constant = (x[:64] == x[0]).all(axis=0)
    is_constant[is_constant] = (x[:, is_constant] == x[0, is_constant]).all(axis=0)
    columns: list[Term] = [((), j + 1) for j in range(x.shape[1])]
    varying = [term for term, constant in zip(columns, is_constant) if not constant]
    if not (spec.constant or is_absorbed):
        return columns, varying
    for j in np.flatnonzero(is_constant):
        if x[0, j] == 1:
            text = f"{names[j]!r} is a column of ones; the model's own stands for it."
            notices.append(note("constant-column", text, names[j]))
        else:
            text = f"{names[j]!r} is constant and was removed."
            notices.append(warning("constant-column", text, names[j]))
    constant: list[Term] = [] if is_absorbed else [((), 0)]
    return constant + varying, varying


def _slx_terms(
    varying: list[Term], sample: Sample, matrices: list[int], spec: Specification
) -> list[Term]:
    names, chosen = sample.names["x"], spec.slx_vars
    if isinstance(chosen, str):
        chosen = [True] * len(names) if chosen.lower() == "all" else [chosen]
    items: list[Any] = list(chosen) if np.iterable(chosen) else [chosen]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(names):
            raise InputError(f"slx_vars has {len(items)} flags, but x has {len(names)} columns.")
        columns = {j for j, is_chosen in enumerate(items) if is_chosen}
    else:
        columns = naming.choose(items, names, sample.terms, "slx_vars")
    if spec.slx_lags and not matrices:
        raise InputError("slx_lags needs matrices that lag x. Pass them as w_slx.")
    return [
        ((r,) * power, column)
        for power in range(1, spec.slx_lags + 1)
        for r in matrices
        for _, column in varying
        if column - 1 in columns
    ]


def _instrument_terms(
    assembly: Assembly, regressors: list[Term], varying: list[Term], given: list[Term], rows: int
) -> list[Term]:
    """Return the instruments that are not regressors. Other error matrices lag them too.

    As in spreg, each regime has its own rows of every one.
    """
    spec, extra, lags = assembly.spec, assembly.extra, len(assembly.given("lag"))
    owners = list(range(len(assembly.regimes))) if assembly.regimes else [None]
    terms = list(dict.fromkeys(assembly.unmasked(term)[1] for term in regressors))
    sources = varying + [term for term in terms if term[0]]
    is_shared = spec.slx == spec.lag and assembly.slx == [0]
    if spec.follows_spreg and spec.slx_lags and lags == 1 and is_shared:
        # spreg lags all of x beyond the last SLX power, and skips one more power if q is given.
        sources = [((0,) * (spec.slx_lags + bool(given)), column) for _, column in varying]
    shared = (given if spec.lag_q else []) + [((), 0)] * spec.lag_constant
    words = sum(lags**length for length in range(1, min(spec.w_lags, MOST_POWERS) + 1))
    count = len(owners) * (
        len(terms) + len(given) + len(sources + shared) * (words * (1 + len(extra)) + len(extra))
    )
    remedy = "Lower w_lags, or use fewer matrices or regressors."
    if count > max(rows, _MOST_SPARE) or count > 20 * rows or spec.w_lags > MOST_POWERS:
        raise InputError(
            f"There would be more instruments ({count:,}) than rows ({rows:,}). {remedy}"
        )
    require_memory(
        8.0 * count * (rows / max(lags, 1) + 8 * count), f"The {count:,} instruments", remedy
    )

    lagged = products_of(sources + shared, lags, spec.w_lags)
    every = varying + [term for term in terms if term[0]] + shared + lagged
    lagged += [((m, *word), column) for m in extra for word, column in every]
    included = set(terms)
    excluded = [term for term in dict.fromkeys(given + lagged) if term not in included]
    return [assembly.masked(regime, term) for regime in owners for term in excluded]


def _names(terms: list[Term], assembly: Assembly, prefixes: list[str]) -> list[str]:
    columns = ["CONSTANT", *assembly.sample.names["x"], *assembly.sample.names["q"]]
    parts = map(assembly.unmasked, terms)
    return [assembly.named(regime, _name(term, columns, prefixes)) for regime, term in parts]


def _name(term: Term, names: list[str], prefixes: list[str]) -> str:
    word, column = term
    parts = [prefixes[index] for index in word]
    if len(parts) > 1 and set(parts) == {"W"}:
        parts = [f"W{len(parts)}"]  # spreg's name for a power of its one matrix
    return "_".join([*parts, names[column]])


def _check_q(endogenous: int, given: int, has_lag: bool) -> list[Notice]:
    if given and not endogenous:
        raise InputError("q was given without yend. Pass the endogenous regressors as yend.")
    if endogenous and not given:
        raise InputError("Too few instruments: yend was given without q. Pass its instruments.")
    if has_lag and given < endogenous:
        text = f"yend has {endogenous} columns but q has {given}; lags of x must do the rest."
        return [warning("few-instruments", text)]
    return []


def _count_instruments(
    included: int, used: int, built: int, endogenous: list[str], rows: int
) -> list[Notice]:
    """Refuse too few or too many. Of the ``built`` excluded instruments, ``used`` were kept."""
    if used < len(endogenous):
        raise InputError(
            f"Too few instruments: {used} independent ones for {listing(endogenous)}. Add "
            "columns to q or x. ML_Lag_HigherOrder and GM_Lag_Best need no instruments for rho."
        )
    is_crowded = 2 * used > rows - included
    remedy = "Lower w_lags, or use fewer matrices."
    # Long products are so smooth that their rank can stall short of the rows, to no better end.
    if is_crowded and included + built >= rows:
        raise InputError(
            f"There are as many or more instruments than rows ({included + built:,} for "
            f"{rows:,}), so 2SLS would be OLS. {remedy}"
        )
    text = f"{included + used:,} instruments for {rows:,} rows bias 2SLS towards OLS. {remedy}"
    return [warning("many-instruments", text)] if is_crowded else []


def _require_endogenous(problem: Problem, names: list[str]) -> None:
    assert problem.instruments is not None
    if not names:
        return
    columns = problem.demeaned[1][:, problem.exogenous :][:, : len(names)]
    rest = columns - problem.instruments.times(problem.instruments.against(columns)).array()
    for name, left, column in zip(names, rest.T, columns.T):
        if np.linalg.norm(left) <= 1e-10 * np.linalg.norm(column):
            raise InputError(
                f"{name!r} is in yend but is a combination of the instruments, so it would be "
                "treated as exogenous. Take it out of q, or move it to x."
            )
