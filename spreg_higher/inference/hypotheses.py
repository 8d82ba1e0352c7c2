"""Chi-square tests: Wald and Hausman."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ..errors import EstimationError, InputError, listing, warn
from ..gmm.basis import independent, upper_factor
from ..gmm.covariance import optimal_root
from ..operators.matrices import Array
from .fitted import Fitted


@dataclass(frozen=True)
class ChiSquareTest:
    """The result of a test whose statistic is chi-square under the null.

    Attributes
    ----------
    stat : float
        The statistic.
    df : int
        Its degrees of freedom.
    null : str
        The null hypothesis.
    note : str
        A caveat, or "".

    Examples
    --------
    >>> ChiSquareTest(3.841, 1, "rho = 0")
    H0: rho = 0; chi2(1) = 3.841, p = 0.0500
    """

    stat: float
    df: int
    null: str
    note: str = ""

    @property
    def pvalue(self) -> float:
        """The probability, under the null, of a statistic this large."""
        return float(chdtrc(self.df, self.stat))

    def __repr__(self) -> str:
        text = f"H0: {self.null}; chi2({self.df}) = {self.stat:.3f}, p = {self.pvalue:.4f}"
        return f"{text}\n{self.note}" if self.note else text


def quadratic_test(gaps: Array, covariance: Array, null: str) -> ChiSquareTest:
    """Test that ``gaps`` have mean zero. The statistic is NaN if the covariance is unusable."""
    stat = np.nan
    if np.isfinite(covariance).all() and len(root := optimal_root(covariance)) == len(gaps):
        stat = float(np.sum((root @ gaps) ** 2))
    return ChiSquareTest(stat, len(gaps), null)


def zero_test(fitted: Fitted, places: Any, null: str) -> ChiSquareTest:
    return quadratic_test(fitted.estimates[places], fitted.covariance[np.ix_(places, places)], null)


def joint_tests(fitted: Fitted) -> list[ChiSquareTest]:
    """Return the tests of Badinger and Egger (2008, section V), for several matrices."""
    parts = {part: places for part, places in fitted.places.items() if len(places)}
    if all(len(places) == 1 for places in parts.values()):
        return []
    nulls = {"lag": "No spatial lag", "error": "No error process", "moving": "No moving average"}
    if "moving" in parts:
        nulls["error"] = "No autoregressive errors"
    tests = [zero_test(fitted, places, nulls[part]) for part, places in parts.items()]
    if len(parts) > 1:
        tests.append(zero_test(fitted, np.concatenate(list(parts.values())), "Neither"))
    later = np.concatenate([places[1:] for places in parts.values()])
    return [*tests, zero_test(fitted, later, "First order is enough")]


def wald_test(fitted: Fitted, hypothesis: Any, values: Any = None) -> ChiSquareTest:
    size = len(fitted.names)
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if isinstance(hypothesis, list | tuple) and all(isinstance(h, str) for h in hypothesis):
        if values is not None:
            raise InputError("q goes with a matrix R; in a string, write the values after '='.")
        null = ", ".join(hypothesis)
        system = _parse(null, _vocabulary(fitted), size)
    else:
        if values is None and isinstance(hypothesis, tuple) and len(hypothesis) == 2:
            hypothesis, values = hypothesis
        null, system = "R b = q", _stack(hypothesis, values, size)

    # In standard errors, so that the units of x cannot decide which rows count as redundant.
    scaled = system[:, :-1] * np.nan_to_num(fitted.std_err, nan=1.0)
    kept = independent(upper_factor(scaled.T))
    implied = np.linalg.lstsq(scaled[kept].T, scaled.T)[0].T @ system[kept, -1]
    if not len(kept) or not np.allclose(implied, system[:, -1]):
        raise InputError(f"The restrictions are empty or contradict each other: {null}.")
    used = np.flatnonzero(system[:, :-1].any(axis=0))
    rows = system[np.ix_(kept, used)]
    covariance = rows @ fitted.covariance[np.ix_(used, used)] @ rows.T
    test = quadratic_test(rows @ fitted.estimates[used] - system[kept, -1], covariance, null)
    if np.isnan(test.stat):
        raise EstimationError(
            f"Cannot test {null}: the covariance of these parameters is singular or unavailable. "
            "See the warnings in the summary."
        )
    return test


def _stack(matrix: Any, values: Any, size: int) -> Array:
    try:
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
        right = np.broadcast_to(np.ravel(0.0 if values is None else values), len(rows))
        system = np.column_stack((rows, right.astype(float)))
    except (ValueError, TypeError) as error:
        raise InputError("Expected a string, or a matrix R with one value of q a row.") from error
    if rows.shape[1] != size or not np.isfinite(system).all():
        raise InputError(f"R needs {size} finite columns, one a parameter; got {rows.shape[1]}.")
    return system


def _vocabulary(fitted: Fitted) -> dict[str, int]:
    """Return the parameters' places by name, with rho, rho_1 or rho_road as aliases."""
    words: dict[str, int] = {}
    for part, name in (("lag", "rho"), ("error", "lambda"), ("moving", "theta")):
        places = fitted.places[part]
        words |= {f"{name}_{i + 1}": place for i, place in enumerate(places)}
        words |= dict(zip(fitted.weights(part).parameters(name), places))
        if len(places) == 1:
            words[name] = places[0]
    return words | {name: place for place, name in enumerate(fitted.names)}


def _parse(text: str, words: Mapping[str, int], size: int) -> Array:
    """Return [R, q] for equations such as ``a = b = 0, 2*c + d = 1``."""
    names = "|".join(re.escape(word) for word in sorted(words, key=len, reverse=True))
    token = re.compile(rf"\s*(?:({names})(?![\w.])|([\d.]+(?:[eE][-+]?\d+)?)(?![\w.])|([-+*/=,;]))")
    equations: list[list[list[Any]]] = [[[]]]  # equations, their sides, and the sides' tokens
    position, text = 0, text.strip().replace("==", "=")
    while position < len(text):
        if (found := token.match(text, position)) is None:
            raise InputError(
                f"Cannot read the hypothesis at {text[position:].strip()!r}. The parameters are "
                f"{listing(words, most=30)}."
            )
        position, (name, number, symbol) = found.end(), found.groups()
        if symbol in (",", ";"):
            equations.append([[]])
        elif symbol == "=":
            equations[-1].append([])
        else:
            equations[-1][-1].append(symbol or (int(words[name]) if name else [number]))
    rows = []
    for sides in equations:
        try:
            sums = [_linear(side, size) for side in sides] + [np.zeros(size + 1)] * (
                len(sides) == 1
            )
        except (ValueError, ZeroDivisionError) as error:
            raise InputError(f"{text!r} is not a list of linear equations.") from error
        rows += [left - right for left, right in pairwise(sums)]
    return np.array(rows) * np.r_[np.ones(size), -1]


def _linear(tokens: Sequence[Any], size: int) -> Array:
    """Add up terms; a token is a symbol, a parameter's place, or a number's text in a list."""
    total = np.zeros(size + 1)
    factor, place, pending = 1.0, size, "*"  # ``pending`` is the operator awaiting an operand
    for item in tokens:
        if item in ("+", "-"):
            if not pending:
                total[place] += factor
                factor, place, pending = 1.0, size, "*"
            factor *= -1 if item == "-" else 1
        elif item in ("*", "/") and not pending:
            pending = item
        elif isinstance(item, list) and pending:
            factor = factor * float(item[0]) if pending == "*" else factor / float(item[0])
            pending = ""
        elif isinstance(item, int) and pending == "*" and place == size:
            place, pending = item, ""
        else:
            raise ValueError(item)
    if pending:
        raise ValueError(pending)
    total[place] += factor
    return total


def hausman_test(fixed: Fitted, random: Fitted) -> ChiSquareTest:
    if not fixed.spec.fixed_effects or "sigma2_mu" not in random.fit.variances:
        raise InputError("hausman takes a fixed-effects model first, then a random-effects one.")
    first, second = (np.sort(model.problem.y, axis=None) for model in (fixed, random))
    if fixed.spec.time_effects != random.spec.time_effects or not np.array_equal(first, second):
        raise InputError("Both models must be fitted to the same y, with the same time_effects.")
    shared = fixed.names[: len(fixed.fit.delta)]
    if absent := [name for name in shared if name not in random.names]:
        raise InputError(f"The random-effects model lacks the regressors {listing(absent)}.")
    places = [random.names.index(name) for name in shared]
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
    null = "the unit effects are uncorrelated with the regressors"
    return ChiSquareTest(float(stat) if positive.any() else np.nan, int(positive.sum()), null, note)
