"""Fitting a model whose regimes share nothing, or have variances of their own."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import EstimationError, listing
from ..estimators.apart import Piece, fit_apart
from ..estimators.description import Estimator
from ..estimators.records import Problem, Solution
from ..gmm.dependence import Dependence, White
from ..gmm.instruments import Span, Term, basis_of
from ..inputs.assembly import Assembly
from ..inputs.design import Design
from ..operators.matrices import Array

_MOST_ROUNDS = 50
_SETTLED = 2e-3  # standard errors of a variance, on which the estimates depend only weakly


def solve(
    estimator: Estimator, assembly: Assembly, design: Design, problem: Problem
) -> tuple[Solution, Assembly, Problem | None]:
    """Return the solution, with the assembly and any problem on whose scale its residuals are."""
    if (pieces := _pieces(assembly, design, problem)) is None:
        if assembly.has_regime_variances:
            return _reweighted(estimator, assembly, design, problem)
        return estimator.fit(problem), assembly, problem
    solution, variances = fit_apart(estimator, problem, pieces)
    if not assembly.has_regime_variances:
        return solution, assembly, problem
    assert assembly.regimes is not None
    shares = _as_shares(assembly, variances)
    residuals = solution.residuals / np.sqrt(shares)[assembly.regimes.groups.codes]
    return replace(solution, residuals=residuals), _with_variances(assembly, shares), None


def _pieces(assembly: Assembly, design: Design, problem: Problem) -> list[Piece] | None:
    """Return the regimes, if no coefficient, link, effect or cluster joins any two."""
    regimes = assembly.regimes
    if regimes is None or not regimes.options.errors:
        return None
    is_plain = problem.panel is None and not problem.effects and problem.unseen is None
    is_linked = bool(problem.lag or problem.error) and not regimes.options.cuts
    columns = [assembly.unmasked(term)[0] for term in design.terms]
    columns += [part.regime for part in assembly.endogenous()]
    if (
        is_linked
        or None in columns
        or not (is_plain and type(problem.dependence) in (Dependence, White))
    ):
        return None
    errors = np.array([part.regime for part in assembly.parts("error")])
    pieces = []
    for g, label in enumerate(regimes.labels):
        rows = np.flatnonzero(regimes.groups.codes == g)
        terms = [term for term in design.instruments if assembly.unmasked(term)[0] == g]
        own = partial(_instruments, assembly, terms if problem.instruments else [], rows)
        places = np.flatnonzero(np.array(columns) == g), np.flatnonzero(errors == g)
        pieces.append(Piece(repr(label), rows, *places, own))
    return pieces


def _instruments(
    assembly: Assembly, terms: list[Term], rows: Array
) -> tuple[Span | None, Array | None]:
    if not terms:
        return None, None
    whole = [assembly.unmasked(term)[1] for term in terms]
    basis, kept, r = basis_of(assembly.columns(whole).array()[rows])
    if assembly.description.lag_instruments != "optional":
        return basis, None
    return basis, assembly.standardised([whole[j] for j in kept], r, rows)


def _reweighted(
    estimator: Estimator, assembly: Assembly, design: Design, problem: Problem
) -> tuple[Solution, Assembly, Problem]:
    """Weight each regime by its residuals' variance, and fit again.

    Least squares needs one round, as in spreg. The other fits assume equal variances for their
    consistency, and go on until the weights stand still.
    """
    regimes = assembly.regimes
    assert regimes is not None
    shares, has_moments = np.ones(len(regimes)), bool(problem.error or problem.lag)
    for count in range(_MOST_ROUNDS):
        solution = estimator.fit(problem)
        variances, rows = _variances(estimator, assembly, design, problem, solution)
        following = _as_shares(assembly, shares * variances)
        move = np.max(np.abs(np.log(following / shares)) * np.sqrt(rows / 2))
        if count and (move < _SETTLED * (1 + 10 * bool(solution.logll_error)) or not has_moments):
            return solution, assembly, problem
        shares, assembly = following, _with_variances(assembly, following)
        is_instrumented, problem = problem.instruments is not None, assembly.problem(design.terms)
        if is_instrumented:
            problem = assembly.with_instruments(problem, design.instruments)[0]
    raise EstimationError(
        "The regimes' variances did not settle, as happens when a regime is nearly fitted "
        "exactly. Pass regime_err_sep=False, or merge the small regimes."
    )


def _variances(
    estimator: Estimator, assembly: Assembly, design: Design, problem: Problem, solution: Solution
) -> tuple[Array, Array]:
    """Return each regime's variance on the problem's scale, and the rows that it rests on."""
    assert assembly.regimes is not None
    groups = assembly.regimes.groups
    shocks = problem.whitening(solution.lam)(solution.residuals)
    rows = problem.free_rows_by(groups, estimator.counted_rows(problem, solution))
    if problem.unseen is not None:
        rows = problem.free_rows_by(groups, problem.free_rows + problem.unseen.sum())
        rows -= groups.sums(1.0 * problem.unseen)
    if estimator.counts_coefficients:
        rows = _less_coefficients(rows, [assembly.unmasked(term)[0] for term in design.terms])
    if (rows < 1).any():
        names = listing(repr(assembly.regimes.labels[g]) for g in np.flatnonzero(rows < 1))
        raise EstimationError(
            f"The effects and the coefficients leave regime {names} no residuals for a variance "
            "of its own. Pass regime_err_sep=False, or merge it with another."
        )
    return groups.sums(shocks**2) / rows, rows


def _less_coefficients(rows: Array, owners: list[int | None]) -> Array:
    """Charge each regime its own coefficients and its share of the others.

    spreg charges each regime all of them. That is followed while it distorts no ratio of two
    variances by more than a tenth.
    """
    own = np.bincount([g for g in owners if g is not None], minlength=len(rows))
    fair, spregs = rows - own - owners.count(None) * rows / rows.sum(), rows - len(owners)
    if spregs.min() < 1 or (fair / spregs).max() > 1.1 * (fair / spregs).min():
        return fair
    return spregs


def _as_shares(assembly: Assembly, variances: Array) -> Array:
    """Return the variances over their mean, which is sigma2."""
    regimes = assembly.regimes
    assert regimes is not None
    if (is_exact := ~(variances > 1e-20 * variances.max())).any():
        names = listing(repr(regimes.labels[g]) for g in np.flatnonzero(is_exact))
        raise EstimationError(
            f"The regressors fit y exactly in regime {names}, as when y is constant there, so it "
            "has no variance. Pass regime_err_sep=False, or leave that regime out."
        )
    return variances / np.average(variances, weights=regimes.groups.sizes)


def _with_variances(assembly: Assembly, shares: Array) -> Assembly:
    return assembly.on(replace(assembly.sample, regime_variances=shares))
