"""The trend, the reduced form, and the best linear predictor (Kelejian and Prucha 2007)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..errors import InputError
from ..gmm.instruments import evaluate
from ..inputs.assembly import Assembly
from ..inputs.new_data import NewData, NewRows, read_joint
from ..inputs.rows.roster import OtherRowsError
from ..inputs.sample import Sample
from ..operators.components import indicator
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, column_inner, dense, hadamard, is_dense, scale_rows
from ..operators.products import product
from ..operators.traces import Solve, inverse_traces, probe_count, sign_probes
from .absorbed import absorbed_change, absorbed_total
from .result import Result


def regression(
    result: Result,
    values: Mapping[str, Array],
    matrices: Sequence[Matrix],
    regimes: Array | None = None,
) -> Array:
    """Return X beta + Y gamma, with these matrices for the lags of x and these rows' regimes."""
    assembly, names, count = result.assembly, result.sample.names, len(next(iter(values.values())))
    x, yend = (values.get(role, np.zeros((count, 0))) for role in ("x", "yend"))
    terms = list(map(assembly.unmasked, result.design.terms))
    if yend.shape[1]:  # its columns follow those of x here, without q between them
        own = (part for part in assembly.endogenous() if part.role == "yend")
        terms += [(part.regime, ((), part.term[1] - len(names["q"]))) for part in own]
    distinct = list(dict.fromkeys(term for _, term in terms))
    columns = evaluate(distinct, matrices if result.parameters.count("slx") else (), [x, yend])
    coefficients = np.zeros((len(distinct), len(assembly.regimes or [None])))
    for (regime, term), estimate in zip(terms, result.estimates):
        coefficients[distinct.index(term), slice(None) if regime is None else regime] = estimate
    fits = columns @ coefficients
    return fits[:, 0] if regimes is None else fits[np.arange(count), regimes]


def predict(
    result: Result, kind: str, changed: NewRows | None = None, tolerance: float | None = None
) -> Array:
    """Predict the problem's rows, with any ``changed`` x, yend or absorbed labels.

    ``tolerance`` loosens the solve of the reduced form.
    """
    return result.plain.unweigh(_predict(result, kind, changed, tolerance))


def _predict(result: Result, kind: str, changed: NewRows | None, tolerance: float | None) -> Array:
    problem, fit, sample, used = result.plain, result.solution, result.sample, result.assembly.used
    shift: Any = 0.0  # in all the sample's rows, those too that serve only as lags in time
    if changed is not None and changed.values:
        old = {role: sample.values[role] for role in ("x", "yend")}
        setting = result.assembly.matrices, sample.regime_codes
        shift = regression(result, old | changed.values, *setting) - regression(
            result, old, *setting
        )
    if changed is not None:
        shift = shift + absorbed_change(result, changed)
    shift = problem.weigh(shift) if np.ndim(shift) else shift
    rows = slice(None) if used is None else used
    if kind == "trend":  # with any effects
        return (
            problem.y
            - fit.residuals
            - problem.z[:, result.parameters.places("lag")] @ result.rho
            + (shift[rows] if np.ndim(shift) else 0)
        )
    spatial = result.lag_filter(problem.lag)
    spatial = spatial if tolerance is None else spatial.rough(tolerance)
    whole = spatial if used is None else result.lag_filter()
    moved = whole.solve(shift)[rows] if np.ndim(shift) else 0
    if kind == "reduced":
        return problem.y - spatial.solve(fit.residuals) + moved
    # For precision Q, the best predictor of r_i from all the other r is r_i - (Q r)_i / Q_ii.
    whiten = result.whitening()
    weighted = _precision(result, whiten.innovations(fit.residuals))
    weighted = whiten.autoregressive.apply(whiten.moving.solve(weighted, True), True)
    surprise = scale_rows(spatial.apply(weighted, True), 1 / _precision_diagonal(result, spatial))
    return problem.y - surprise + moved


def _precision(result: Result, innovations: Array) -> Array:
    """Multiply by the inverse of the innovations' covariance, or a multiple of it."""
    problem, parts = result.plain, result.plain.components(result.solution.variances)
    if problem.fixed_effects or problem.panel is None:
        return innovations
    if not result.sample.is_stacked:
        return parts.power(problem.grid(innovations), -1).ravel()
    units = problem.panel.units
    return (
        units.demean(innovations, 1 - parts.idiosyncratic / parts.between(units.sizes))
        / parts.idiosyncratic
    )


def _precision_diagonal(result: Result, spatial: Filter) -> Array:
    """Return the diagonal of T' Omega^-1 T, where T maps y's errors to the innovations."""
    problem, whiten = result.plain, result.whitening()
    (units, periods), parts = problem.shape, whiten.components
    operator = product(whiten.autoregressive.matrix(units), spatial.matrix(units), guarded=True)

    def statistic(block: Matrix, solve: Solve) -> Array:
        rows = (operator.T @ solve(block, transposed=True)).T
        return column_inner(rows, rows)

    if problem.fixed_effects or problem.panel is None:
        return column_inner(operator, operator)
    sizes = problem.panel.units.sizes
    own = (1 - 1 / sizes) / parts.idiosyncratic + 1 / (sizes * parts.between(sizes))
    if result.sample.is_stacked:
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


def predict_rows(result: Result, kind: str, data: NewData, weights: Mapping[str, Any]) -> pd.Series:
    """Predict the fitted rows, or others: on the map of ``weights``, or where none matters."""
    sample, parameters, name = result.sample, result.parameters, result.sample.names["y"][0]
    is_larger = any(w is not None for w in weights.values())
    if is_larger and sample.panel is not None:
        raise InputError("New units can be predicted by the cross-section classes only.")
    for argument in (n for n, w in weights.items() if w is not None and n not in sample.weights):
        raise InputError(f"The model was fitted without {argument}; leave it out.")
    if is_larger:
        new = data.others()
        joint, rows, labels = read_joint(new, data.ids(new.labels), weights, sample, data.align)
        joint = _with_columns(joint, sample, rows, data, labels if kind == "blup" else None)
        return pd.Series(
            _predict_new(result, kind, result.assembly.on(joint), rows, new), labels, name=name
        )
    try:
        changed, places = data.changed()
    except OtherRowsError:
        is_linked = parameters.count("lag", "error") or sample.panel is not None
        is_keyed = result.effects.units or result.effects.periods
        if parameters.count("slx") or is_keyed or (is_linked and kind != "trend"):
            raise
        new = data.others()
        values = regression(result, new.values, (), data.regimes()) + absorbed_total(result, new)
        return pd.Series(values, new.labels, name=name)
    places = places if result.assembly.used is None else places[result.assembly.used]
    order = np.argsort(places)
    assert changed.labels is not None
    return pd.Series(
        predict(result, kind, changed)[order], changed.labels[places[order]], name=name
    )


def _with_columns(
    joint: Sample, fitted: Sample, rows: Array, data: NewData, labels: pd.Index | None
) -> Sample:
    """Give the larger map its regimes, and for new rows with these ``labels`` its case weights."""
    order = np.argsort(rows)
    if fitted.regimes is not None:
        codes = np.r_[fitted.regimes.codes, data.regimes()][order]
        regimes = replace(fitted.regimes, codes=codes)
        joint = replace(joint, regimes=regimes, regime_variances=fitted.regime_variances)
    if fitted.case_weights is None or labels is None:
        return joint
    return replace(joint, case_weights=np.r_[fitted.case_weights, data.case_weights(labels)][order])


def _predict_new(result: Result, kind: str, joint: Assembly, rows: Array, added: NewRows) -> Array:
    """Predict new units. ``rows`` are the places on the larger map of the old and then of them."""
    old, new = np.split(rows, [len(result.y)])
    values = {role: joint.sample.values[role] for role in ("x", "yend")}
    trend = regression(result, values, joint.matrices, joint.sample.regime_codes)
    if result.effects:
        trend[old] += result.y - result.natural.z @ result.solution.delta - result.residuals
        trend[new] += absorbed_total(result, added)
    if kind == "trend":
        return trend[new]
    spatial = result.lag_filter(joint.weights("lag").matrices)
    errors, mean = (
        Filter(joint.weights("error").matrices, result.solution.lam),
        spatial.solve(trend),
    )
    if kind == "reduced":
        return mean[new]
    # The unknown errors that make the innovations smallest: -Q_nn^-1 Q_no r_o.
    count, known = len(new), joint.sample.values["y"][:, 0] - mean
    new = new if result.sample.unseen is None else np.r_[new, old[result.sample.unseen]]
    known[new] = 0
    columns = product(errors.matrix(len(mean)), spatial.matrix(len(mean))[:, new], guarded=True)
    roots = np.ones(len(mean)) if joint.sample.roots is None else joint.sample.roots
    columns = sparse.diags_array(roots) @ columns
    gram, target = columns.T @ columns, columns.T @ (roots * errors.apply(spatial.apply(known)))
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


def random_effects(result: Result) -> RandomEffects:
    variances, sample = result.solution.variances, result.sample
    if not result.has_random_effects:
        raise InputError("This model has no random effects.")
    assert sample.panel is not None
    innovations = result.whitening().innovations(result.solution.residuals)
    totals = sample.panel.units.sums(_precision(result, innovations))
    group = unit = None
    if sample.groups is not None:
        sums = np.bincount(sample.groups.codes, totals)
        group = pd.Series(variances["sigma2_alpha"] * sums, sample.groups.labels, name="alpha")
    if "sigma2_mu" in variances:
        totals = totals * sample.panel.units.means(result.plain.unweigh(np.ones(len(innovations))))
        unit = sample.roster.by_unit({"mu": variances["sigma2_mu"] * totals})["mu"]
    return RandomEffects(group, unit)


def fixed_effects(result: Result) -> dict[str, pd.Series]:
    if not result.effects.names:
        raise InputError("This model has no fixed effects.")
    found, roster = {}, result.sample.roster
    for term, levels in zip(result.effects.terms, result.effect_levels):
        found[term.name] = levels.where(result.effects.is_known(term))
        if term.kind == "unit":
            listed = roster.units[roster.listed]
            found[term.name] = found[term.name].loc[listed[listed.isin(levels.index)]]
    return found
