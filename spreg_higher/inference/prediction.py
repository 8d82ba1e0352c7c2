"""The trend, the reduced form, and the best linear predictor (Kelejian and Prucha 2007)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..errors import InputError, listing
from ..gmm.instruments import evaluate
from ..inputs.assembly import Assembly
from ..inputs.new_data import NewData, NewRows, read_joint
from ..inputs.rows.labels import locate
from ..inputs.rows.roster import OtherRowsError
from ..operators.components import indicator
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, column_inner, dense, hadamard, is_dense, scale_rows
from ..operators.products import product
from ..operators.traces import Solve, inverse_traces, probe_count, sign_probes
from .fitted import Fitted


def regression(fitted: Fitted, values: Mapping[str, Array], matrices: Sequence[Matrix]) -> Array:
    """Return X beta + Y gamma, with these matrices for the lags of x."""
    count = len(next(iter(values.values())))
    x, yend = (values.get(role, np.zeros((count, 0))) for role in ("x", "yend"))
    terms, delta = fitted.design.terms, fitted.fit.delta
    x = evaluate(terms, matrices if fitted.spec.slx_lags else (), [x])
    return x @ delta[: len(terms)] + yend @ delta[len(terms) :][: yend.shape[1]]


def _absorbed(fitted: Fitted, labels: Mapping[str, pd.Index], is_complete: bool) -> Array | float:
    """Add up the absorbed effects of these labels; unless complete, less the fitted rows'."""
    factors, total = fitted.parts.absorbed[0], 0.0
    for factor, levels in zip(factors[::-1], fitted.effect_levels[::-1] if factors else ()):
        if factor.name not in labels:
            if is_complete:
                raise InputError(
                    f"The new rows need their {factor.name!r}: as a column of x, or as absorb=."
                )
            continue
        places = locate(labels[factor.name], factor.labels)
        if len(unseen := labels[factor.name][places < 0].unique()):
            raise InputError(
                f"{factor.name!r} has the labels {listing(unseen)} in the new data, whose effects "
                "the fit did not estimate."
            )
        total = (
            total
            + levels.to_numpy()[places]
            - (0 if is_complete else levels.to_numpy()[factor.codes])
        )
    return total


def predict(fitted: Fitted, kind: str, changed: NewRows | None = None) -> Array:
    """Predict the problem's rows, with any ``changed`` x, yend or absorbed labels."""
    problem, fit, sample, used = fitted.plain, fitted.fit, fitted.sample, fitted.parts.used
    shift: Any = 0.0
    if changed is not None and changed.values:
        old = {role: sample.values[role] for role in ("x", "yend")}
        matrices = fitted.parts.matrices
        shift = regression(fitted, old | changed.values, matrices) - regression(
            fitted, old, matrices
        )
        shift = shift if used is None else shift[used]
    if changed is not None:
        shift = shift + _absorbed(fitted, changed.absorbed, False)
    if kind == "trend":  # with any effects
        return (
            problem.y
            - fit.residuals
            - problem.z[:, len(fit.delta) - len(problem.lag) :] @ fitted.rho
            + shift
        )
    spatial = fitted.lag_filter(problem.lag)
    if kind == "reduced":
        return problem.y - spatial.solve(fit.residuals - shift)
    # For precision Q, the best predictor of r_i from all the other r is r_i - (Q r)_i / Q_ii.
    whiten = fitted.whitening()
    weighted = _precision(fitted, whiten.innovations(fit.residuals))
    weighted = whiten.autoregressive.apply(whiten.moving.solve(weighted, True), True)
    surprise = scale_rows(spatial.apply(weighted, True), 1 / _precision_diagonal(fitted, spatial))
    return problem.y - surprise + (spatial.solve(shift) if np.ndim(shift) else 0)


def _precision(fitted: Fitted, innovations: Array) -> Array:
    """Multiply by the inverse of the innovations' covariance, or a multiple of it."""
    problem, parts = fitted.plain, fitted.plain.components(fitted.fit.variances)
    if problem.fixed_effects or problem.panel is None:
        return innovations
    if not fitted.sample.is_stacked:
        return parts.power(problem.grid(innovations), -1).ravel()
    units = problem.panel.units
    return (
        units.demean(innovations, 1 - parts.idiosyncratic / parts.between(units.sizes))
        / parts.idiosyncratic
    )


def _precision_diagonal(fitted: Fitted, spatial: Filter) -> Array:
    """Return the diagonal of T' Omega^-1 T, where T maps y's errors to the innovations."""
    problem, whiten = fitted.plain, fitted.whitening()
    (units, periods), parts = problem.shape, whiten.components
    operator = product(whiten.autoregressive.matrix(units), spatial.matrix(units))

    def statistic(block: Matrix, solve: Solve) -> Array:
        rows = (operator.T @ solve(block, transposed=True)).T
        return column_inner(rows, rows)

    if problem.fixed_effects or problem.panel is None:
        return column_inner(operator, operator)
    sizes = problem.panel.units.sizes
    own = (1 - 1 / sizes) / parts.idiosyncratic + 1 / (sizes * parts.between(sizes))
    if fitted.sample.is_stacked:
        return own[problem.panel.units.codes] @ hadamard(operator, operator)
    if whiten.moving.matrices:
        diagonal = own[0] * inverse_traces(whiten.moving, statistic, 0.01).value
    else:
        diagonal = own[0] * column_inner(operator, operator)
    between = parts.between(periods)
    if parts.groups is not None:
        sizes = np.bincount(parts.groups)
        shrink = np.sqrt(parts.group / between / (between + periods * parts.group * sizes))
        members, count = indicator(parts.groups), max(probe_count(len(sizes), units), 256)
        for block in sign_probes(len(sizes), count, units):
            rows = operator.T @ whiten.moving.solve(members @ (shrink[:, None] * block), True)
            diagonal -= np.einsum("ij,ij->i", rows, rows)
    return diagonal


def predict_rows(fitted: Fitted, kind: str, data: NewData, weights: Mapping[str, Any]) -> pd.Series:
    """Predict the fitted rows, or others: on the map of ``weights``, or where none matters."""
    sample, spec, name = fitted.sample, fitted.spec, fitted.sample.names["y"][0]
    is_larger = any(w is not None for w in weights.values())
    if is_larger and sample.is_panel:
        raise InputError("New units can be predicted by the cross-section classes only.")
    for argument in (n for n, w in weights.items() if w is not None and n not in sample.weights):
        raise InputError(f"The model was fitted without {argument}; leave it out.")
    if is_larger:
        new = data.others()
        joint, rows, labels = read_joint(new, data.ids(new.labels), weights, sample, data.align)
        return pd.Series(
            _predict_new(fitted, kind, Assembly(joint, spec), rows, new), labels, name=name
        )
    try:
        changed, places = data.changed()
    except OtherRowsError:
        is_local = kind == "trend" or not (spec.lag or spec.error or sample.is_panel)
        if spec.slx_lags or not is_local or spec.fixed_effects or spec.time_effects:
            raise
        new = data.others()
        values = regression(fitted, new.values, ()) + _absorbed(fitted, new.absorbed, True)
        return pd.Series(values, new.labels, name=name)
    places = places if fitted.parts.used is None else places[fitted.parts.used]
    order = np.argsort(places)
    assert changed.labels is not None
    return pd.Series(
        predict(fitted, kind, changed)[order], changed.labels[places[order]], name=name
    )


def _predict_new(fitted: Fitted, kind: str, joint: Assembly, rows: Array, added: NewRows) -> Array:
    """Predict new units. ``rows`` are the places on the larger map of the old and then of them."""
    old, new = np.split(rows, [len(fitted.y)])
    values = {role: joint.sample.values[role] for role in ("x", "yend")}
    trend = regression(fitted, values, joint.matrices)
    if fitted.parts.effects:
        trend[old] += fitted.y - fitted.plain.z @ fitted.fit.delta - fitted.fit.residuals
        trend[new] += _absorbed(fitted, added.absorbed, True)
    if kind == "trend":
        return trend[new]
    spatial = fitted.lag_filter(joint.weights("lag").matrices)
    errors, mean = Filter(joint.weights("error").matrices, fitted.fit.lam), spatial.solve(trend)
    if kind == "reduced":
        return mean[new]
    # The unknown errors that make the innovations smallest: -Q_nn^-1 Q_no r_o.
    count, known = len(new), joint.sample.values["y"][:, 0] - mean
    new = new if fitted.sample.unseen is None else np.r_[new, old[fitted.sample.unseen]]
    known[new] = 0
    columns = product(errors.matrix(len(mean)), spatial.matrix(len(mean))[:, new])
    gram, target = columns.T @ columns, columns.T @ errors.apply(spatial.apply(known))
    if is_dense(gram) or len(new) == 1:
        return (mean[new] - np.linalg.solve(dense(gram), target))[:count]
    return (mean[new] - spsolve(sparse.csc_array(gram), target))[:count]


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
    if not variances.keys() - {"sigma2_v"}:
        raise InputError("This model has no random effects.")
    assert sample.panel is not None
    innovations = fitted.whitening().innovations(fitted.fit.residuals)
    totals = sample.panel.units.sums(_precision(fitted, innovations))
    group = unit = None
    if sample.groups is not None:
        sums = np.bincount(sample.groups.codes, totals)
        group = pd.Series(variances["sigma2_alpha"] * sums, sample.groups.labels, name="alpha")
    if "sigma2_mu" in variances:
        unit = sample.roster.by_unit({"mu": variances["sigma2_mu"] * totals})["mu"]
    return RandomEffects(group, unit)


def fixed_effects(fitted: Fitted) -> dict[str, pd.Series]:
    if not fitted.effect_names:
        raise InputError("This model has no fixed effects.")
    levels, roster = [own.copy() for own in fitted.effect_levels], fitted.sample.roster
    if fitted.spec.fixed_effects:
        listed = roster.units[roster.listed]
        levels[0] = levels[0].loc[listed[listed.isin(levels[0].index)]]
    return dict(zip(fitted.effect_names, levels))
