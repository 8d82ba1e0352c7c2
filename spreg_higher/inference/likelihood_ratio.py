"""The likelihood-ratio test, and the pairs of models for which it holds."""

from dataclasses import dataclass

import numpy as np

from ..errors import EstimationError, InputError, listing, warn
from .criteria import Criteria, criteria
from .hypotheses import ChiSquareTest
from .nesting import Nesting, Obstacle
from .pairing import paired_rows, require_same_effects, require_same_weights
from .rate_nesting import nesting_of
from .result import Result

_SEARCH = 1e-3  # what two searches may leave undone of the statistic
_DEVIATIONS = 4  # of the approximations, by which it may fall below zero
_SHORT = 10  # periods, below which the adjusted score varies more than its slope says
_CAVEATS = {
    "boundary": "An estimate is on the boundary of the stable region, so the p-value is rough.",
    "rho-or-lambda": "rho and lambda can hardly be told apart, so the p-value is rough.",
    "unequal-variances": (
        "The full model's residuals are of unequal variance, so the p-value is unreliable. Fit it "
        'with robust="white", and use wald_test.'
    ),
}


@dataclass(frozen=True)
class Height:
    """All that the statistic needs of the restricted fit."""

    criteria: Criteria
    error: float
    is_on_boundary: bool

    @classmethod
    def of(cls, result: Result, name: str = "restricted") -> "Height":
        if (found := criteria(result)) is None:
            raise InputError(
                f"The {name} model has no likelihood, as it was fitted by instruments or moments. "
                "Use wald_test on the full model, or fit both with the ML classes."
            )
        if not np.isfinite(found.logll):
            raise InputError(
                f"The {name} model fits y exactly, so its likelihood has no maximum. Leave out the "
                "regressor that repeats y."
            )
        is_on_boundary = any(notice.code == "boundary" for notice in result.notices)
        return cls(found, result.solution.logll_error, is_on_boundary)


def lr_test(restricted: Result, full: Result) -> ChiSquareTest:
    test = ratio_test(Height.of(restricted), full, require_nested(restricted, full))
    if restricted.dependence.is_robust or full.dependence.is_robust:
        warn(
            "The likelihood-ratio test assumes independent innovations of equal variance, and "
            "makes no use of robust or cluster. Use wald_test on the full model, which does."
        )
    return test


def require_nested(restricted: Result, full: Result) -> Nesting:
    """Return how one model lies within the other, or say why their ratio is not chi-square."""
    counts = Height.of(restricted).criteria.count, Height.of(full, "full").criteria.count
    rows = paired_rows(restricted, full)
    require_same_effects(restricted, full, rows)
    require_same_weights(restricted, full, rows)
    _require_same_kind(restricted, full)
    found = nesting_of(restricted, full, rows)
    if isinstance(found, Obstacle):
        reverse = nesting_of(full, restricted, np.argsort(rows))
        if isinstance(reverse, Obstacle):
            raise InputError(
                f"The models are not nested: {found.cause}. {found.remedy} Models that are not "
                "nested can be compared by aic or schwarz."
            )
    if counts[0] == counts[1]:
        raise InputError(
            "The two models are the same, perhaps in other parameters, so there is nothing to "
            "test. Give the full model a regressor or a matrix that the restricted one lacks."
        )
    if isinstance(found, Obstacle) or counts[0] > counts[1]:
        raise InputError(
            f"The models are the wrong way round: the first has {counts[0]} parameters, and nests "
            f"the second, which has {counts[1]}. Pass the restricted model first."
        )
    if not found.is_regular:
        raise InputError(
            "The statistic is not chi-square for this pair: if the restricted model is true, the "
            "full model's rho and lambda can trade places, as they share a matrix and it has the "
            "lag of every restricted regressor. Test against a model with only one of the two."
        )
    if any(notice.code == "hand-made-lag" for notice in full.notices):
        raise InputError(
            "The full model has a spatial lag of y among its regressors, so what it maximised is "
            "not the likelihood of y. Take that column out of x, and fit ML_Lag_HigherOrder."
        )
    return found


def _require_same_kind(restricted: Result, full: Result) -> None:
    kinds = [fit.estimator.likelihood_kind(fit.plain, fit.solution) for fit in (restricted, full)]
    if kinds[0] != kinds[1]:
        first, second = ("the plain one" if kind is None else repr(kind) for kind in kinds)
        raise InputError(
            f"The likelihoods are of different kinds: the restricted model's is {first}, and the "
            f"full model's is {second}. Fit both with the same options, or use wald_test."
        )


def ratio_test(restricted: Height, full: Result, nesting: Nesting) -> ChiSquareTest:
    """Return the test for a pair that is known to be nested."""
    top = Height.of(full, "full")
    stat = 2 * (top.criteria.logll - restricted.criteria.logll) + 2 * _detour(full, nesting)
    error = 2 * float(np.hypot(restricted.error, top.error))
    if stat < -(_SEARCH + _DEVIATIONS * error):
        raise EstimationError(
            f"The full model's log-likelihood is {-stat / 2:.3g} below the restricted model's, "
            "although it nests it, so its search ended at a lesser maximum or on a boundary. See "
            "its warnings, and use fewer matrices or only one of rho and lambda."
        )
    df = top.criteria.count - restricted.criteria.count
    note = " ".join(_notes(restricted, full, nesting, error))
    return ChiSquareTest(max(float(stat), 0.0), df, _null(nesting, df), note)


def _detour(full: Result, nesting: Nesting) -> float:
    detour = getattr(full.estimator, "detour", None)  # least squares needs none
    if detour is None or nesting.point is None or not full.effects or full.sample.curves:
        return 0.0
    delta, lam = (
        nesting.point[: len(full.solution.delta)],
        nesting.point[full.parameters.places("error")],
    )
    return float(detour(full.plain, full.solution, delta, lam))


def _null(nesting: Nesting, df: int) -> str:
    if nesting.point is None:
        return "common factor"
    if len(nesting.zeros) + len(nesting.idle) != df:
        return "the restricted model holds"
    if df > 5:
        kind = "coefficients" if nesting.idle else "parameters"
        return f"the {len(nesting.zeros)} further {kind} are zero"
    return " = ".join([*nesting.zeros, "0"])


def _notes(restricted: Height, full: Result, nesting: Nesting, error: float) -> list[str]:
    codes = {notice.code for notice in full.notices}
    if restricted.is_on_boundary:
        codes.add("boundary")
    notes = [text for code, text in _CAVEATS.items() if code in codes]
    for name in (name for name in nesting.zeros if name in full.solution.variances):
        notes.append(
            f"The null puts {name} on its boundary of zero, so the p-value is conservative."
        )
    if nesting.idle:
        notes.append(
            f"Under the null {listing(nesting.idle)} has no effect. It counts as a degree of "
            "freedom, and the p-value is approximate."
        )
    if full.is_dynamic and full.n < _SHORT * len(full.sample.roster.units):
        notes.append("In so short a dynamic panel it rejects a little too often. Prefer wald_test.")
    if error >= 0.01:
        notes.append(
            f"The log-likelihoods are approximate, so the statistic has an error of about "
            f'{error:.2f}. Fit the ML models with method="LU" to lessen it.'
        )
    return notes
