"""The trend, the reduced form, and the best linear predictor (Kelejian and Prucha 2007)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..errors import InputError
from ..gmm.instruments import evaluate
from ..inputs.sample import Sample
from ..operators.components import indicator, time_mean
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, column_inner, dense, is_dense, product
from ..operators.traces import Solve, inverse_traces, probe_count, sign_probes
from .fitted import Fitted


def _regression(fitted: Fitted, sample: Sample, values: dict[str, Array]) -> Array:
    """Return X beta + Y gamma on the map of ``sample``."""
    matrices = sample.weights[fitted.spec.slx].matrices if fitted.spec.slx_lags else ()
    x = evaluate(fitted.design.terms, matrices, [values["x"]])
    delta = fitted.fit.delta
    return x @ delta[: x.shape[2]] + values["yend"] @ delta[x.shape[2] :][: values["yend"].shape[2]]


def predict(fitted: Fitted, kind: str, changed: dict[str, Array] | None = None) -> Array:
    """Predict on the fitted map, as (N, T), with any ``changed`` x or yend."""
    problem, fit = fitted.problem, fitted.fit
    plain = len(fit.delta) - len(problem.lag)
    trend = problem.y - fit.residuals - problem.z[..., plain:] @ fitted.rho  # with any effects
    if changed:
        trend -= problem.z[..., :plain] @ fit.delta[:plain]
        trend += _regression(fitted, fitted.sample, fitted.sample.values | changed)
    if kind == "trend":
        return trend
    spatial = fitted.lag_filter()
    mean = spatial.solve(trend)
    if kind == "reduced":
        return mean
    # For precision Q, the best predictor of r_i from all the other r is r_i - (Q r)_i / Q_ii.
    whiten = fitted.whitening()
    innovations = whiten.innovations(fit.residuals)
    weighted = innovations if problem.fixed_effects else whiten.components.power(innovations, -1)
    weighted = whiten.autoregressive.apply(whiten.moving.solve(weighted, True), True)
    surprise = spatial.apply(weighted, True) / _precision_diagonal(fitted, spatial)[:, None]
    return mean + spatial.solve(fit.residuals) - surprise


def _precision_diagonal(fitted: Fitted, spatial: Filter) -> Array:
    """Return the diagonal of T' Omega^-1 T, where T maps y's errors to the innovations."""
    whiten, (units, periods) = fitted.whitening(), fitted.problem.y.shape
    operator = product(whiten.autoregressive.matrix(units), spatial.matrix(units))

    def statistic(block: Matrix, solve: Solve) -> Array:
        rows = (operator.T @ solve(block, transposed=True)).T
        return column_inner(rows, rows)

    if whiten.moving.matrices:
        squares = inverse_traces(whiten.moving, statistic, 0.01).value
    else:
        squares = column_inner(operator, operator)
    if fitted.problem.fixed_effects:
        return squares
    parts = whiten.components
    between = parts.between(periods)
    diagonal = squares * ((1 - 1 / periods) / parts.idiosyncratic + 1 / (periods * between))
    if parts.groups is not None:
        sizes = np.bincount(parts.groups)
        shrink = np.sqrt(parts.group / between / (between + periods * parts.group * sizes))
        members, count = indicator(parts.groups), max(probe_count(len(sizes), units), 256)
        for block in sign_probes(len(sizes), count, units):
            rows = operator.T @ whiten.moving.solve(members @ (shrink[:, None] * block), True)
            diagonal -= np.einsum("ij,ij->i", rows, rows)
    return diagonal


def predict_new(fitted: Fitted, kind: str, joint: Sample, new: Array) -> Array:
    """Predict the units ``new`` of a larger map, whose other units are the fitted ones."""
    trend = _regression(fitted, joint, joint.values)[:, 0]
    if kind == "trend":
        return trend[new]
    fitted.lag_filter()  # refuses an unstable rho
    spatial, errors = (
        Filter(joint.weights[name].matrices if name else (), values)
        for name, values in ((fitted.spec.lag, fitted.rho), (fitted.spec.error, fitted.fit.lam))
    )
    mean = spatial.solve(trend)
    if kind == "reduced":
        return mean[new]
    # The new errors that make the innovations smallest: -Q_nn^-1 Q_no r_o.
    known = joint.values["y"][:, 0, 0] - mean
    known[new] = 0
    columns = product(errors.matrix(len(mean)), spatial.matrix(len(mean))[:, new])
    gram, target = columns.T @ columns, columns.T @ errors.apply(spatial.apply(known))
    if is_dense(gram) or len(new) == 1:
        return mean[new] - np.linalg.solve(dense(gram), target)
    return mean[new] - spsolve(sparse.csc_array(gram), target)


class RandomEffects(NamedTuple):
    """Best linear predictions of the random effects; None for a level that the model lacks.

    Examples
    --------
    >>> RandomEffects._fields
    ('group', 'unit')
    """

    group: Any
    unit: Any


def random_effects(fitted: Fitted) -> RandomEffects:
    variances, sample = fitted.fit.variances, fitted.sample
    if variances.keys() == {"sigma2_v"}:
        raise InputError("This model has no random effects.")
    whiten = fitted.whitening()
    weighted = whiten.components.power(whiten.innovations(fitted.fit.residuals), -1)
    totals = len(sample.periods) * time_mean(weighted)[:, 0]
    group = unit = None
    if sample.groups is not None:
        sums = np.bincount(sample.groups, totals)
        group = pd.Series(variances["sigma2_alpha"] * sums, sample.group_labels, name="alpha")
    if "sigma2_mu" in variances:
        unit = sample.by_unit({"mu": variances["sigma2_mu"] * totals})["mu"]
    return RandomEffects(group, unit)
