"""Random against fixed effects."""

import numpy as np

from ..errors import InputError, listing, warn
from ..estimators.gls import feasible_gls
from ..gmm.covariance import optimal_root
from ..gmm.instruments import Span
from ..operators.matrices import Array, scale_rows
from .fitted import Fitted
from .hypotheses import ChiSquareTest

_NULL = "the unit effects are uncorrelated with the regressors"


def hausman_test(fixed: Fitted, random: Fitted) -> ChiSquareTest:
    if not fixed.spec.fixed_effects or "sigma2_mu" not in random.fit.variances:
        raise InputError("hausman takes a fixed-effects model first, then a random-effects one.")
    first, second = (np.sort(model.y) for model in (fixed, random))
    own, other = (
        (m.spec.time_effects, {f.name for f in m.sample.absorbed}) for m in (fixed, random)
    )
    if own != other or not np.array_equal(first, second):
        raise InputError(
            "Both models must be fitted to the same y, with the same time_effects and absorb."
        )
    shared = fixed.names[: len(fixed.fit.delta)]
    if absent := [name for name in shared if name not in random.names]:
        raise InputError(f"The random-effects model lacks the regressors {listing(absent)}.")
    places = [random.names.index(name) for name in shared]
    if fixed.spec.robust or random.spec.robust:
        return _robust_test(fixed, random, places)
    scale = fixed.std_err[: len(shared)]
    gaps = (fixed.fit.delta - random.estimates[places]) / scale
    difference = (
        fixed.covariance[: len(shared), : len(shared)] - random.covariance[np.ix_(places, places)]
    )
    values, vectors = np.linalg.eigh(difference / np.outer(scale, scale))
    positive, note = values > 1e-8, ""
    if not positive.all():
        note = (
            "The covariance difference is not positive definite: the test uses only its "
            f"{positive.sum()} positive directions out of {len(values)}, and is unreliable."
        )
        warn(note)
    stat = np.sum((gaps @ vectors[:, positive]) ** 2 / values[positive])
    return ChiSquareTest(
        float(stat) if positive.any() else np.nan, int(positive.sum()), _NULL, note
    )


def _scores(fitted: Fitted) -> Array:
    """Return each row's part in the error of each coefficient, in the user's order."""
    whiten = fitted.whitening()
    regression = feasible_gls(fitted.problem, whiten)
    return fitted.to_rows(
        scale_rows(whiten.orthogonal(regression.solution.influence()), regression.shocks)
    )


def _robust_test(fixed: Fitted, random: Fitted, places: list[int]) -> ChiSquareTest:
    """Estimate the covariance of the difference itself, since neither estimate is efficient."""
    if not np.array_equal(*(model.to_rows(model.y) for model in (fixed, random))):
        raise InputError("Both models must be fitted to the same rows, in the same order.")
    if fixed.spec.robust and random.spec.robust and fixed.spec.robust != random.spec.robust:
        raise InputError("Fit both models with the same robust and cluster.")
    chosen = fixed if fixed.spec.robust else random
    scores = (_scores(fixed) - _scores(random)[:, places])[chosen.sample.roster.rows]
    dependence, n = chosen.parts.dependence, len(scores)
    covariance = dependence.meat(Span.of(scores), np.ones(n))
    root = optimal_root(covariance * dependence.correction(n, len(places), fixed.parts.effects))
    gaps = root @ (fixed.fit.delta - random.estimates[places])
    return ChiSquareTest(float(gaps @ gaps), len(gaps), _NULL)
