"""From a sample to the regressors and instruments of one model, with their names."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..estimators.records import Problem
from ..gmm.basis import Basis, independent, orthonormal, triangle
from ..gmm.instruments import Term, evaluate, products_of
from ..gmm.whitening import absorb
from ..operators.matrices import Array, Matrix
from ..operators.resources import require_memory
from ..operators.stability import Stability
from ..progress import step
from .sample import Sample
from .weights import Weights, partners


@dataclass(frozen=True)
class Specification:
    """A model's parts. ``lag``, ``error`` and ``moving`` name a weights argument, or are ""."""

    lag: str = ""
    error: str = ""
    moving: str = ""
    constant: bool = True
    slx_lags: int = 0
    slx_vars: Any = "All"
    w_lags: int = 1
    lag_q: bool = True
    lag_constant: bool = False
    fixed_effects: bool = False
    time_effects: bool = False
    needs_instruments: bool = True  # False where quadratic moments can identify rho
    follows_spreg: bool = False  # spreg's own instruments, for SLX terms with one matrix

    @property
    def slx(self) -> str:
        """The argument whose matrices lag x."""
        return self.lag or "w"


@dataclass(frozen=True)
class Design:
    """A problem and its names. Term columns count the constant, then x, then q."""

    problem: Problem
    terms: list[Term]  # of the exogenous regressors
    instruments: list[Term]  # those that were kept, the exogenous regressors first
    triangle: Array  # the instruments are ``problem.basis @ triangle``
    name_x: list[str]
    name_yend: list[str]  # with the lags of y
    name_q: list[str]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    def standardised_instruments(self, sample: Sample) -> Array:
        """Return the ``triangle`` that the instruments would have if x and q were standardised.

        Lags are not scaled up again: they vary less than x, and equal weights should see that.
        """
        base = np.concatenate((sample.values["x"], sample.values["q"]), axis=2)
        triangle = self.triangle.copy()
        if self.terms[:1] == [((), 0)]:  # with a constant, no origin may matter
            triangle[0, 1:] = 0
            base -= base.mean(axis=(0, 1))
        sizes = np.r_[1, np.sqrt(np.mean(base**2, axis=(0, 1)))]
        scales = Stability(self.problem.lag).scales
        return triangle / [sizes[j] * scales[list(word)].prod() for word, j in self.instruments]


def build_design(sample: Sample, spec: Specification) -> Design:
    step("regressors and instruments")
    y, x, yend, q = (sample.values[role] for role in ("y", "x", "yend", "q"))
    names = ["CONSTANT", *sample.names["x"], *sample.names["q"]]
    lag, error, moving, slx = (
        sample.weights.get(name, Weights())
        for name in (spec.lag, spec.error, spec.moving, spec.slx)
    )
    if np.ptp(y) == 0:
        raise InputError(f"y ({sample.names['y'][0]}) is constant, so there is nothing to explain.")
    plain, varying, notes, doubts = _plain_terms(x, names, spec)
    terms = plain + _slx_terms(varying, sample.names["x"], len(slx), spec)
    name_x = [_name(term, names, slx.prefixes()) for term in terms]
    name_yend = sample.names["yend"] + [f"{p}_{sample.names['y'][0]}" for p in lag.prefixes()]

    base = [x, q, yend, y]
    endogenous: list[Term] = [((), len(names) + j) for j in range(yend.shape[2])]
    endogenous += [((r,), len(names) + yend.shape[2]) for r in range(len(lag))]
    z = evaluate(terms + endogenous, slx.matrices, base)
    _require_full_rank(z, name_x + name_yend, spec)

    basis, r, name_q, used = None, np.zeros((0, 0)), [], []
    doubts += _check_q(yend.shape[2], q.shape[2], bool(lag))
    if endogenous:
        given: list[Term] = [((), 1 + x.shape[2] + j) for j in range(q.shape[2])]
        extra = [m for m in error.matrices if lag and not any(m is w for w in lag.matrices)]
        excluded = _instrument_terms(terms, varying, given, len(lag), len(extra), y.size, spec)
        prefixes = slx.prefixes() + [
            prefix
            for prefix, matrix in zip(error.prefixes("M"), error.matrices)
            if any(matrix is m for m in extra)
        ]
        found = _instruments(terms + excluded, [*slx.matrices, *extra], base, spec)
        basis, r = found.q, found.r
        used = [excluded[j - len(terms)] for j in found.kept[len(terms) :]]
        name_q = [_name(term, names, prefixes) for term in used]
        if dropped := len(excluded) - len(used):
            notes.append(f"{dropped} instruments were combinations of others and were dropped.")
        needed = name_yend if spec.needs_instruments else sample.names["yend"]
        doubts += _count_instruments(
            len(terms), len(used), len(excluded), needed, _free_rows(y.shape[:2], spec)
        )
        _require_endogenous(yend, sample.names["yend"], basis)
    problem = Problem(
        y=y[..., 0],
        z=z,
        exogenous=len(terms),
        basis=basis,
        lag=lag.matrices,
        error=error.matrices,
        moving=moving.matrices,
        groups=sample.groups,
        fixed_effects=spec.fixed_effects,
        time_effects=spec.time_effects,
    )
    return Design(
        problem, terms, terms + used, r, name_x, name_yend, name_q, tuple(notes), tuple(doubts)
    )


def _plain_terms(
    x: Array, names: list[str], spec: Specification
) -> tuple[list[Term], list[Term], list[str], list[str]]:
    """Return the unlagged regressors, those of them that vary, and what to tell the user."""
    flat = x.reshape(x.shape[0] * x.shape[1], -1)
    # Most columns differ within a few rows, which spares a pass over the rest.
    is_constant = (flat[:64] == flat[0]).all(axis=0)
    is_constant[is_constant] = (flat[:, is_constant] == flat[0, is_constant]).all(axis=0)
    columns: list[Term] = [((), j + 1) for j in range(flat.shape[1])]
    varying = [term for term, constant in zip(columns, is_constant) if not constant]
    if not (spec.constant or spec.fixed_effects):
        return columns, varying, [], []
    notes, doubts = [], []
    for j in np.flatnonzero(is_constant):
        if flat[0, j] == 1:
            notes.append(f"{names[j + 1]!r} is a column of ones; the model's own stands for it.")
        else:
            doubts.append(f"{names[j + 1]!r} is constant and was removed.")
    constant: list[Term] = [] if spec.fixed_effects else [((), 0)]
    return constant + varying, varying, notes, doubts


def _slx_terms(
    varying: list[Term], names: list[str], matrices: int, spec: Specification
) -> list[Term]:
    chosen = spec.slx_vars
    if isinstance(chosen, str):
        chosen = names if chosen.lower() == "all" else [chosen]
    chosen = list(chosen) if np.iterable(chosen) else [chosen]
    if chosen and all(isinstance(item, bool | np.bool_) for item in chosen):
        if len(chosen) != len(names):
            raise InputError(f"slx_vars has {len(chosen)} flags, but x has {len(names)} columns.")
        chosen = [name for name, is_chosen in zip(names, chosen) if is_chosen]
    if unknown := [repr(item) for item in chosen if item not in names]:
        raise InputError(
            'slx_vars must be "All", one True or False a column of x, or names from x; got '
            f"{listing(unknown)}."
        )
    if spec.slx_lags and not matrices:
        raise InputError("slx_lags needs at least one matrix in w.")
    return [
        ((r,) * power, column)
        for power in range(1, spec.slx_lags + 1)
        for r in range(matrices)
        for _, column in varying
        if names[column - 1] in chosen
    ]


def _instrument_terms(
    terms: list[Term],
    varying: list[Term],
    given: list[Term],
    lags: int,
    extra: int,
    rows: int,
    spec: Specification,
) -> list[Term]:
    """Return the instruments that are not regressors; ``extra`` error matrices lag them too."""
    sources = varying + [term for term in terms if term[0]]
    if spec.follows_spreg and spec.slx_lags and lags == 1:
        # spreg lags all of x beyond the last SLX power, and skips one more power if q is given.
        sources = [((0,) * (spec.slx_lags + bool(given)), column) for _, column in varying]
    shared = (given if spec.lag_q else []) + [((), 0)] * spec.lag_constant
    words = sum(lags**length for length in range(1, min(spec.w_lags, 64) + 1))
    count = len(terms) + len(given) + len(sources + shared) * (words * (1 + extra) + extra)
    remedy = "Lower w_lags, or use fewer matrices or regressors."
    if count > 20 * rows or spec.w_lags > 64:
        raise InputError(
            f"There would be more instruments ({count:,}) than rows ({rows:,}). {remedy}"
        )
    require_memory(16.0 * count * rows, f"The {count:,} instruments", remedy)

    lagged = products_of(sources + shared, lags, spec.w_lags)
    every = varying + [term for term in terms if term[0]] + shared + lagged
    lagged += [((lags + m, *word), column) for m in range(extra) for word, column in every]
    regressors = set(terms)
    return [term for term in dict.fromkeys(given + lagged) if term not in regressors]


def _instruments(
    terms: list[Term], matrices: list[Matrix], base: list[Array], spec: Specification
) -> Basis:
    columns, lengths = _absorbed(evaluate(terms, matrices, base), spec)
    return orthonormal(columns, lengths, overwrite=True)


def _absorbed(columns: Array, spec: Specification) -> tuple[Array, Array | None]:
    """Remove the absorbed effects, keeping the lengths by which to judge what is left."""
    if not (spec.fixed_effects or spec.time_effects):
        return columns, None
    lengths = np.sqrt(np.einsum("itj,itj->j", columns, columns))
    return absorb(columns, spec.fixed_effects, spec.time_effects), lengths


def _name(term: Term, names: list[str], prefixes: list[str]) -> str:
    word, column = term
    parts = [prefixes[index] for index in word]
    if len(parts) > 1 and set(parts) == {"W"}:
        parts = [f"W{len(parts)}"]  # spreg's name for a power of its one matrix
    return "_".join([*parts, names[column]])


def _free_rows(shape: tuple[int, ...], spec: Specification) -> int:
    units, periods = shape
    return units * (periods - spec.fixed_effects) - (periods - 1) * spec.time_effects


def _require_full_rank(z: Array, names: list[str], spec: Specification) -> None:
    if not names:
        raise InputError("The model has no regressors. Pass x, or keep the constant.")
    if len(names) >= (rows := _free_rows(z.shape[:2], spec)):
        raise InputError(f"There are {len(names):,} regressors for only {rows:,} usable rows.")
    columns, lengths = _absorbed(z, spec)
    r = triangle(columns.reshape(-1, len(names)))
    kept = independent(r, lengths)
    dependent = np.setdiff1d(np.arange(len(names)), kept)
    if not len(dependent):
        return
    if lengths is not None:
        for effects, cause in (
            ((spec.fixed_effects, False), "does not vary over time, so the fixed effects"),
            ((False, spec.time_effects), "varies over time only, so the time effects"),
        ):
            rest = absorb(z[..., dependent], *effects)
            rest = rest - rest.mean(axis=(0, 1)) * effects[1]
            gone = np.sqrt((rest**2).sum(axis=(0, 1))) <= 1e-10 * lengths[dependent]
            if any(effects) and gone.any():
                found = listing(repr(names[j]) for j in dependent[gone])
                raise InputError(f"Regressor {found} {cause} absorb it. Leave it out.")
    others = [repr(names[j]) for j in partners(r, kept, dependent[0])]
    if lengths is not None:
        others.append("the absorbed effects")
    relation = f"is a combination of {listing(others)}" if others else "is all zeros"
    more = listing(repr(names[j]) for j in dependent[1:])
    raise InputError(
        f"The regressors are collinear: {names[dependent[0]]!r} {relation}"
        f"{f' (also dependent: {more})' if more else ''}. Leave one out; of a full set of "
        "dummies, leave out one category."
    )


def _check_q(endogenous: int, given: int, has_lag: bool) -> list[str]:
    if given and not endogenous:
        raise InputError("q was given without yend. Pass the endogenous regressors as yend.")
    if endogenous and not given:
        raise InputError("Too few instruments: yend was given without q. Pass its instruments.")
    if has_lag and given < endogenous:
        return [f"yend has {endogenous} columns but q has {given}; lags of x must do the rest."]
    return []


def _count_instruments(
    included: int, used: int, built: int, endogenous: list[str], rows: int
) -> list[str]:
    """Refuse too few or too many. Of the ``built`` excluded instruments, ``used`` were kept."""
    if used < len(endogenous):
        raise InputError(
            f"Too few instruments: {used} independent ones for {listing(endogenous)}. Add "
            "columns to q or x, or raise w_lags. GM_Lag_Best needs no instruments for rho."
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
    return [text] * is_crowded


def _require_endogenous(yend: Array, names: list[str], basis: Array) -> None:
    for name, column in zip(names, yend.reshape(len(basis), -1).T if names else ()):
        if np.linalg.norm(column - basis @ (basis.T @ column)) <= 1e-10 * np.linalg.norm(column):
            raise InputError(
                f"{name!r} is in yend but is a combination of the instruments, so it would be "
                "treated as exogenous. Take it out of q, or move it to x."
            )
