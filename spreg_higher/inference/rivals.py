"""The J test of one model against rivals with other matrices: Kelejian and Piras (2011)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..gmm.basis import independent, triangle
from ..gmm.instruments import basis_of
from ..inputs.rows.labels import locate
from ..operators.matrices import Array, column_norms
from .hypotheses import ChiSquareTest, quadratic_test
from .result import Result
from .weak_instruments import require_all_rows, two_stage_twin


def _rows_in(rival: Result, result: Result) -> Array:
    """Return the rival's row for each of the model's."""
    own, other = result.sample.roster, rival.sample.roster
    readings = [np.arange(len(other.index))] if len(own.index) == len(other.index) else []
    if (
        readings
        and other.index.is_unique
        and ((found := locate(own.index, other.index)) >= 0).all()
    ):
        readings.insert(0, found)
    for found in readings:
        rows = np.argsort(other.rows)[found[own.rows]]
        if np.array_equal(rival.y[rows], result.y):
            return rows
    raise InputError("A model and its rivals must be fitted to the same rows of the same y.")


def nonnested_test(result: Result, rivals: Sequence[Result]) -> ChiSquareTest:
    require_all_rows(result, "nonnested_test")
    estimator, problem = two_stage_twin(result), result.problem
    exogenous, count = problem.exogenous, len(rivals)
    if estimator is None:
        raise InputError(
            f"nonnested_test cannot refit this {result.description.label} model by 2SLS. It takes "
            "the least squares and GM classes, and among the panels GM_Panel_HigherOrder."
        )
    predictions, instruments = [], [result.assembly.columns(result.design.instruments).array()]
    for rival in rivals:
        require_all_rows(rival, "nonnested_test")
        rows = _rows_in(rival, result)
        if rival.effects.names != result.effects.names:
            raise InputError("A model and its rivals must have the same fixed effects.")
        columns = rival.assembly.columns(rival.design.instruments).array()
        predictions.append(problem.weigh((rival.natural.z @ rival.solution.delta)[rows]))
        instruments.append(problem.weigh(rival.plain.unweigh(columns)[rows]))
    whole = np.column_stack((problem.z, *predictions))
    if (
        len(independent(triangle(problem.within(whole)), column_norms(whole), 1e-8))
        < whole.shape[1]
    ):
        raise InputError(
            "A rival predicts nothing that the model and the other rivals do not. It must differ "
            "in its regressors or in the matrices that lag y or x. For a model that nests the "
            "other use wald_test, and for other error matrices moran_test."
        )
    columns = np.hstack(instruments)
    larger = replace(
        problem,
        z=np.column_stack((problem.z[:, :exogenous], *predictions, problem.z[:, exogenous:])),
        instruments=basis_of(problem.within(columns), column_norms(columns), 1e-8)[0],
    )
    fit = estimator.fit(larger)
    own = slice(exogenous, exogenous + count)
    null = f"the rival{'s add' if count > 1 else ' adds'} nothing to the model"
    return quadratic_test(fit.delta[own], fit.covariance[own, own], null)
