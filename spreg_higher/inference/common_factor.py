"""The test of whether a Durbin model is an error model in disguise (Burridge 1981)."""

from dataclasses import replace

import numpy as np

from ..errors import EstimationError, InputError, listing
from ..gmm.instruments import basis_of
from ..operators.matrices import Array, column_norms, lag
from .hypotheses import ChiSquareTest, quadratic_test
from .result import Result

#: The place of each lag of x, by the places of its matrix's rho and of its x.
Lags = dict[tuple[int, int], int]


def common_factor(result: Result) -> ChiSquareTest | None:
    """Return the test for a summary; None unless every x is lagged by every matrix."""
    try:
        lags = _lags_of_x(result)
    except InputError:
        return None
    return None if _missing(result, lags) else _test(result, lags)


def common_factor_test(result: Result) -> ChiSquareTest:
    """Return the test with its caveats, or say why the model does not nest an error model."""
    lags = _lags_of_x(result)
    lagged, problem = {x for _, x in lags}, result.plain
    # No restriction binds these coefficients, so they can take up any lag that is in their span.
    free = [i for i in result.parameters.places("constant", "x") if i not in lagged]
    matrices = dict(zip(result.parameters.places("lag"), problem.lag))
    lacking = [
        repr(result.parameters.names[x])
        for rho, x in _missing(result, lags)
        if not _is_spanned(result, free, lag(matrices[rho], problem.z[:, [x]]))
    ]
    if lacking:
        raise _refusal(
            f"not every matrix that lags y lags {listing(dict.fromkeys(lacking))}",
            "Leave out slx_vars and w_slx, and pass slx_lags=1.",
        )
    test = _test(result, lags)
    if np.isnan(test.stat):
        raise EstimationError(
            "Cannot test for a common factor: the covariance of these parameters is singular or "
            "unavailable. See the warnings in the summary."
        )
    notes = [_levels_note(result, free), _errors_note(result), _instruments_note(result)]
    return replace(test, note=" ".join(filter(None, notes)))


def _refusal(why: str, remedy: str) -> InputError:
    return InputError(f"The common factor test is for a Durbin model, but {why}. {remedy}")


def _lags_of_x(result: Result) -> Lags:
    """Pair the lags of x with their parameters, and refuse what no error model implies."""
    parameters, slx = result.parameters, result.weights("slx").matrices
    if result.is_dynamic:
        raise _refusal(
            "this one has lags of y in time, which the restrictions do not cover",
            "Fit a static panel, as ML_Panel_HigherOrder with w_lag and slx_lags=1.",
        )
    if result.assembly.regimes is not None:
        raise _refusal(
            "this one has regimes, whose lags of x are not the lags of each regime's x",
            "Fit the model with both a lag of y and an error process, and use lr_test.",
        )
    if not parameters.count("lag"):
        raise _refusal(
            "this one has no lag of y",
            "Pass slx_lags=1 to ML_Lag_HigherOrder, or with w_lag to ML_Panel_HigherOrder.",
        )
    if parameters.count("yend"):
        raise _refusal(
            "this one has yend, whose lags it lacks",
            "Add those lags to yend, and write the restrictions in wald_test, each as "
            '"W_x + W_y * x = 0".',
        )
    if not parameters.count("slx"):
        raise _refusal(
            "this one has no lags of x",
            'Pass slx_lags=1. For lags that you made yourself, use wald_test("W_x + W_y * x = 0").',
        )
    own = {parameters[i].variable: int(i) for i in parameters.places("x")}
    rho = {id(w): int(place) for w, place in zip(result.lags, parameters.places("lag"))}
    lags = {}
    for place in parameters.places("slx"):
        term = parameters[place]
        if len(term.word) > 1:
            raise _refusal(f"{term.name!r} has a higher power of a matrix", "Pass slx_lags=1.")
        if (matrix := id(slx[term.matrix or 0])) not in rho:
            raise _refusal(
                f"the matrix of {term.name!r} does not lag y",
                "Leave out w_slx, and pass slx_lags=1.",
            )
        if term.variable not in own:
            raise _refusal(
                f"the fixed effects absorb {term.variable!r} and not its lag", "Leave it out of x."
            )
        lags[rho[matrix], own[term.variable]] = int(place)
    return lags


def _missing(result: Result, lags: Lags) -> list[tuple[int, int]]:
    places = result.parameters.places
    return [(rho, x) for rho in places("lag") for x in places("x") if (rho, x) not in lags]


def _test(result: Result, lags: Lags) -> ChiSquareTest:
    used = sorted({place for pair, own in lags.items() for place in (*pair, own)})
    b = result.estimates
    gaps, slopes = np.zeros(len(lags)), np.zeros((len(lags), len(b)))
    for row, ((rho, x), own) in enumerate(lags.items()):
        gaps[row] = b[own] + b[rho] * b[x]
        slopes[row, [own, rho, x]] = 1, b[x], b[rho]
    slopes = slopes[:, used]  # so that another parameter's unknown variance does no harm
    covariance = slopes @ result.covariance[np.ix_(used, used)] @ slopes.T
    return quadratic_test(gaps, covariance, "common factor")


def _is_spanned(result: Result, free: list[int], columns: Array) -> bool:
    """Say whether the effects and the ``free`` regressors can reproduce some columns."""
    problem = result.plain
    rest = problem.within(columns)
    if free:
        basis = basis_of(problem.demeaned[1][:, free])[0]
        rest = rest - basis.times(basis.against(rest)).array()
    # Loose enough for row-standardised weights that were rounded in a file.
    return bool((column_norms(rest) <= 1e-5 * column_norms(columns)).all())


def _levels_note(result: Result, free: list[int]) -> str:
    """The error model also implies lags of the constant and the effects."""
    problem, rng = result.plain, np.random.default_rng(0)
    levels = {
        f"the effects of {term.name!r}": term.columns @ rng.normal(size=(term.columns.shape[1], 1))
        for term in problem.effects.terms
    }
    if len(constant := result.parameters.places("constant")):
        levels["the constant"] = problem.z[:, constant]
    lacking = [
        name
        for name, column in levels.items()
        if not all(_is_spanned(result, free, lag(matrix, column)) for matrix in problem.lag)
    ]
    if not lacking:
        return ""
    cause = " (the weights have islands or unequal row sums)" if "the constant" in lacking else ""
    return (
        f"This tests the slopes only. The error model also implies a lag of {listing(lacking)}"
        f"{cause}, which this model lacks, so the test can reject a true error model."
    )


def _errors_note(result: Result) -> str:
    if not result.parameters.count("error", "moving"):
        return ""
    return (
        "The model has an error process already, so the null is an error model with two filters "
        "in turn, that of rho and the model's own. Where they share a matrix the two are hard to "
        "tell apart, and the p-value is rough."
    )


def _instruments_note(result: Result) -> str:
    """Under the null the mean of Wy is WXb, which the regressors already span."""
    if result.description.lag_instruments != "required":
        return ""
    remedy = f" ML_{'Lag' if result.sample.panel is None else 'Panel'}_HigherOrder needs none."
    return (
        "If the error model is true, the instruments say nothing about rho, so the p-value is "
        f"rough, and usually too large.{remedy}"
    )
