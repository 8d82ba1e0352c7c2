"""Estimated rates of decay: what they belong to, and when they cannot be trusted."""

from dataclasses import replace

import numpy as np

from ..estimators.records import Solution
from ..inputs.assembly import Assembly
from ..inputs.curves import Curve
from ..inputs.sample import Sample
from ..notices import Notice, note, warning
from ..operators.matrices import Array, row_sums
from .hypotheses import quadratic_test
from .parameters import Parameters, rate_names

_IDENTIFIED = 1e-3  # the search over rates inflates the statistic, so the level is strict
_NONE = 3e-3  # of the first guess; with all pairs linked, no fit exists at zero itself
_FEW = 20  # units
_MUCH = 0.4  # of a row's mean weight, at its last neighbour; see docs/decay.md


def parts_of(assembly: Assembly, curve: Curve) -> set[tuple[str, int | None]]:
    """Return each role of a curve's matrix, with its place among that role's matrices."""
    roles = ("lag", "error", "slx")
    return {(r, place) for r in roles for name, place in curve.uses if assembly.argument(r) == name}


def multiplying(assembly: Assembly, parameters: Parameters, curve: Curve) -> list[int]:
    """Return the places of the coefficients of a curve's matrix."""
    parts = parts_of(assembly, curve)
    return [i for i, row in enumerate(parameters) if (row.role, row.matrix) in parts]


def title_of(sample: Sample, curve: Curve) -> str:
    argument, place = curve.uses[0]
    return sample.weights[argument].titles(argument)[place]


def halving(curve: Curve) -> float:
    """Return where a weight is half that at no distance; for a power, at the nearest neighbour."""
    with np.errstate(divide="ignore", over="ignore"):
        fall = np.log(2) / np.float64(curve.rate)
        return float(curve.decay.nearest * np.exp(fall) if curve.decay.is_power else fall)


def without_idle(assembly: Assembly, parameters: Parameters) -> tuple[Sample, list[Notice]]:
    """Take the curves that serve only the diagnostics for known, and say so."""
    sample = assembly.sample
    used = tuple(curve for curve in sample.curves if multiplying(assembly, parameters, curve))
    notes = [
        note(
            "idle-decay",
            f"{title_of(sample, curve)} has no coefficient in this model, so its rate is not "
            f"estimated. Any diagnostics take it at {curve.rate:.4g} ({curve.decay.rate_unit}).",
        )
        for curve in sample.curves
        if curve not in used
    ]
    return replace(sample, curves=used), notes


def _pvalue(places: list[int], estimates: Array, covariance: Array) -> float:
    return quadratic_test(estimates[places], covariance[np.ix_(places, places)], "").pvalue


def check_rates(assembly: Assembly, parameters: Parameters, solution: Solution) -> list[Notice]:
    """Judge each rate from the fit that takes it as known."""
    estimates, notices = np.r_[solution.delta, solution.lam], []
    for curve, name in zip(assembly.sample.curves, rate_names(assembly)):
        places, title = multiplying(assembly, parameters, curve), title_of(assembly.sample, curve)
        if not _pvalue(places, estimates, solution.covariance) < _IDENTIFIED:
            text = (
                f"The rate {name} is not identified, or only weakly: at the 0.1% level the effect "
                f"of {title} cannot be told from zero. The search over rates makes that effect "
                "look larger than it is, so neither its interval nor the rate's can be trusted. "
                "Give weights.decay a rate."
            )
            notices.append(warning("no-decay", text, name))
        else:
            notices += _check_spread(curve, name, title) or _check_reach(curve, name, title)
    return notices


def check_scales(assembly: Assembly, parameters: Parameters, solution: Solution) -> list[Notice]:
    """Say if a coefficient's joint standard error hides an effect that is plain at a known rate."""
    estimates, notices = np.r_[solution.delta, solution.lam], []
    for curve, name in zip(assembly.sample.curves, rate_names(assembly)):
        places = multiplying(assembly, parameters, curve)
        is_sound = not any(n.subject == name and n.code == "no-decay" for n in solution.notices)
        is_hidden = not _pvalue(places, estimates, solution.covariance) < 0.05
        if curve.decay.transform is None and is_sound and is_hidden:
            text = (
                f"The size of the weights in {title_of(assembly.sample, curve)} depends on the "
                "rate, and so does that of their coefficients, whose p-values therefore hide a "
                'clear effect. Go by impacts(), or build them with transform="spectral".'
            )
            notices.append(warning("decay-scale", text, name))
    return notices


def _check_spread(curve: Curve, name: str, title: str) -> list[Notice]:
    """Unless rows are standardised, a high rate leaves only the closest pairs any weight."""
    if curve.decay.transform == "row":
        return []
    sums = row_sums(curve.decay.at(curve.rate))
    sums = sums / sums.max()
    if (count := sums.sum() ** 2 / (sums @ sums)) >= min(_FEW, len(sums) / 4):
        return []
    text = (
        f"At the rate {name}, about {count:.0f} units hold nearly all the weight in {title} and "
        "the others are in effect islands, so the estimates rest on those few. "
        'Pass transform="row".'
    )
    return [warning("few-links", text, name)]


def _check_reach(curve: Curve, name: str, title: str) -> list[Notice]:
    decay = curve.decay
    limits = " and ".join(
        limit for limit, value in (("k", decay.k), ("the cutoff", decay.cutoff)) if value
    )
    share = decay.last_share(curve.rate)
    if curve.rate == decay.most:
        end = (
            f"at which only the nearest neighbours in {title} count, so its interval does not "
            "hold. Use weights.knn_bands(data, [1]) in its place"
        )
        if decay.transform != "row":
            end = f'so its interval does not hold. Build {title} with transform="row"'
        text = f"The rate {name} ran to its upper bound, {end}, or give weights.decay a rate."
        return [warning("decay-bound", text, name)]
    if curve.rate < _NONE * decay.start:
        remedy = f"Raise {limits}, or use equal weights" if share else "Pass k or a cutoff"
        text = (
            f"The rate {name} ran to its lower bound of zero, at which all the neighbours in "
            f"{title} count alike, so its interval does not hold. {remedy}."
        )
        return [warning("decay-bound", text, name)]
    if share > _MUCH:
        text = (
            f"At the rate {name}, the last neighbour in {title} still has {share:.0%} of a "
            f"neighbour's mean weight, so the estimates depend on where the links end. Raise "
            f"{limits}, and compare the fits by aic."
        )
        return [warning("last-neighbour", text, name)]
    return []
