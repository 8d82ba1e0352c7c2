"""Tests after OLS that independent errors are normal, and that their variances are equal.

Removing a group's mean shrinks its residuals and correlates them, the more so in a small group.
The tests allow for that exactly in the largest set of fixed effects.
"""

from collections.abc import Callable

import numpy as np

from .. import spreg_bridge
from ..errors import InputError
from ..gmm.covariance import optimal_root
from ..gmm.instruments import Span
from ..operators.groups import Grouping
from ..operators.matrices import WIDE_ROWS, Array, sum_blocks
from .hypotheses import ChiSquareTest, quadratic_test
from .result import Result

_NULL = "the errors have equal variances"
_MOST_PRODUCTS = 1000


def normality(result: Result) -> ChiSquareTest:
    e, groups = result.solution.residuals, _groups(result)
    if groups is not None:
        # A lone row's residual is zero, and those of a pair mirror each other.
        if not (kept := groups.sizes[groups.codes] > 2).any():
            raise InputError("The residuals of groups of one or two rows cannot show skewness.")
        e = e[kept] / np.sqrt(1 - groups.leverages[kept])
    return ChiSquareTest(spreg_bridge.jarque_bera(e), 2, "the errors are normal")


def random_coefficients(result: Result) -> tuple[ChiSquareTest, ChiSquareTest]:
    """Return Breusch and Pagan's test on the squares of x, as in spreg, and Koenker's."""
    x = result.plain.z
    return _variance_tests(result, lambda rows: np.square(x[rows]))


def white(result: Result) -> ChiSquareTest:
    """Return White's test, on x and all its squares and products."""
    x, slopes = result.plain.z, result.parameters.places("x", "slx")
    first, second = np.triu_indices(len(slopes))
    if (count := len(slopes) + len(first)) > _MOST_PRODUCTS:
        raise InputError(f"It would take {count:,} squares and products. Use koenker_bassett.")
    centre = np.median(x[_spread(len(x))], axis=0)  # the span is the same, and digits are saved

    def products(rows: slice) -> Array:
        own = (x[rows] - centre)[:, slopes]
        return np.hstack((own, own[:, first] * own[:, second]))

    return _variance_tests(result, products)[1]


def _spread(n: int) -> slice:
    return slice(0, n, max(n // 500, 1))


def _groups(result: Result) -> Grouping | None:
    """Return the largest set of effects. Others count as regressors, if they are as harmless."""
    effects, n = result.plain.effects, result.n
    for term in effects.terms:
        if term.is_level and term.groups is effects.largest:
            continue
        count = len(term.groups)
        unevenness = np.sum(1 / term.groups.sizes) - count**2 / n  # of the rows' leverages
        if count > n / 10 or unevenness > 0.5:
            raise InputError(
                "Several sets of fixed effects with small groups distort the residuals too much "
                "for this test. Test a fit that absorbs one set."
            )
    return effects.largest


def _variance_tests(
    result: Result, columns: Callable[[slice], Array]
) -> tuple[ChiSquareTest, ChiSquareTest]:
    """Test that the squared residuals are unrelated to some columns z: if normal, and if not.

    With A the squared entries of the matrix that demeans, the squares have the mean sigma2 A 1,
    and the covariance 2 sigma2^2 A + kappa A A, where kappa is the fourth cumulant.
    """
    squares, groups = result.solution.residuals**2, _groups(result)
    n, typical = len(squares), np.median(columns(_spread(len(squares))), axis=0)

    def shifted(rows: slice) -> Array:
        own = columns(rows)
        block = np.ones((len(own), own.shape[1] + 1))
        np.subtract(own, typical, out=block[:, 1:])
        return block

    z = Span(shifted, n, np.eye(len(typical) + 1))
    gram, once, twice, scores = _moments(z, groups, squares)
    variance = scores[0] / once[0, 0]
    cumulant = (squares @ squares - 3 * variance**2 * twice[0, 0]) / _fourth_powers(groups, n)

    centring = np.vstack((-once[0, 1:] / once[0, 0], np.eye(len(typical))))
    floor = 1e-10 * np.diag(gram)[1:] + 1e-20 * n * typical**2
    centring = centring[:, np.diag(centring.T @ once @ centring) > floor]
    loadings = centring @ optimal_root(centring.T @ once @ centring).T
    if not (df := loadings.shape[1]):
        raise InputError("No regressor's square varies, so there is nothing to test.")
    if df + 1 >= result.plain.free_rows:
        raise InputError(f"There are too few rows for its {df:,} terms.")
    gaps, normal = scores @ loadings, 2 * variance**2
    covariance = normal * np.eye(df) + cumulant * loadings.T @ twice @ loadings
    return (
        ChiSquareTest(float(gaps @ gaps / normal), df, _NULL),
        quadratic_test(gaps, covariance, _NULL),
    )


def _moments(z: Span, groups: Grouping | None, squares: Array) -> tuple[Array, ...]:
    """Return z'z, z'Az, z'AAz and z'squares.

    In a group whose rows have the leverages h, A is diag(1 - 2h) + h h'.
    """
    shares = None if groups is None else 1 - 2 * groups.leverages

    def part(rows: slice) -> Array:
        block = z.raw(rows)
        grams = [block.T @ block] * 3
        if shares is not None:
            scaled = block * shares[rows, None]
            grams[1:] = scaled.T @ block, scaled.T @ scaled
        return np.vstack((*grams, squares[rows] @ block))

    total = sum_blocks(part, z.n, WIDE_ROWS)
    gram, once, twice = np.vsplit(total[:-1], 3)
    if groups is not None:
        h = groups.leverages
        means, others = z.sums(groups, h), z.sums(groups, h * (1 - 2 * h))
        once = once + means.T @ means
        twice = twice + means.T @ others + others.T @ means + (means.T * groups.sums(h**2)) @ means
    return gram, once, twice, total[-1]


def _fourth_powers(groups: Grouping | None, n: int) -> float:
    """Sum the fourth powers of the entries of the matrix that demeans."""
    if groups is None:
        return n
    h = groups.leverages
    return float(np.sum((1 - h) ** 4 - h**4) + np.sum(groups.sums(h**2) ** 2))
