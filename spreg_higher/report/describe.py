"""A fitted model in a few words and figures, which the summary, the notebook and tables share."""

import numpy as np

from ..inference import prediction
from ..inference.parameters import PROCESSES
from ..inference.result import Result
from ..operators.matrices import Array

_VARIANCES = {"sigma2_v": "v", "sigma2_1": "1", "sigma2_mu": "\u03bc", "sigma2_alpha": "\u03b1"}


def squared_correlation(a: Array, b: Array, weights: Array | None = None) -> float:
    a, b = (own - np.average(own, weights=weights) for own in (a, b))
    if weights is not None:
        a, b = a * np.sqrt(weights), b * np.sqrt(weights)
    spread = (a @ a) * (b @ b)
    return float((a @ b) ** 2 / spread) if spread else 0.0


def sum_of_squares(result: Result, values: Array) -> float:
    """Add up the squares of the seen rows, with any case weights."""
    weights = result.sample.case_weights
    return float(np.sum(result.seen(values**2 if weights is None else weights * values**2)))


def regime_variances(result: Result) -> Array:
    """Return each regime's sigma2. A robust fit weights by none, so its residuals give them."""
    own, shares = result.assembly.regimes, result.sample.regime_variances
    assert own is not None
    if shares is not None:
        return result.solution.sigma2 * shares
    if not own.options.errors or result.assembly.has_random_effects:
        return np.full(len(own), result.solution.sigma2)
    squares = result.whitening()(result.solution.residuals) ** 2
    return result.solution.sigma2 * own.groups.means(squares) / squares.mean()


def pseudo_r2(result: Result, predicted: Array | None = None) -> float:
    predicted = result.y - result.residuals if predicted is None else predicted
    return squared_correlation(result.seen(result.y), result.seen(predicted))


def reduced_form(result: Result, tolerance: float | None = None) -> Array:
    if not result.is_stable:
        return np.full(len(result.y), np.nan)
    return prediction.predict(result, "reduced", tolerance=tolerance)


def within_r2(result: Result) -> float | None:
    """Return the squared correlation of y and its fit, both free of the effects."""
    problem = result.plain
    if not problem.effects:
        return None
    y, z = problem.demeaned
    a, b = result.seen(y), result.seen(z @ result.solution.delta)
    if problem.roots is None:
        return squared_correlation(a, b)
    roots = result.seen(problem.roots)
    return squared_correlation(a / roots, b / roots, roots**2)


def kind(result: Result) -> str:
    """Name the model and its method briefly."""
    about, name = result.description, _model_name(result)
    method = (result.is_instrumented and about.instrumented_label) or about.label
    if result.is_dynamic:
        return f"Dynamic {name.replace('Lag', 'lag')}, {method}"
    if result.effects.units is not None:
        method = f"FE {method}"
    elif result.sample.panel is not None:
        method = f"{'RE' if result.has_random_effects else 'pooled'} {method}"
    return f"{name}, {method}" if name else method


def _model_name(result: Result) -> str:
    lags, errors, moving, slx = (result.parameters.count(role) > 0 for role in (*PROCESSES, "slx"))
    if moving:
        return "ARMA" if errors else "MA"
    plain = {(1, 1): "SARAR", (1, 0): "Lag", (0, 1): "Error", (0, 0): ""}
    durbin = {(1, 1): "SARAR-X", (1, 0): "Durbin", (0, 1): "Error-X", (0, 0): "SLX"}
    return (durbin if slx else plain)[lags, errors]


def effects(result: Result) -> str:
    return ", ".join(f"{term.name} ({len(term.groups):,})" for term in result.effects.terms)


def matrices(result: Result) -> str:
    """Name the matrices in use; or count them, if they have no names."""
    used = {
        id(m): key
        for part in roles_in_use(result)
        for w in [result.assembly.given(part)]
        for m, key in zip(w.matrices, w.keys or [1])
    }
    if used and all(isinstance(key, str) for key in used.values()):
        return ", ".join(map(str, used.values()))
    name = result.options.name_w
    return name if used and isinstance(name, str) else str(len(used)) * bool(used)


def roles_in_use(result: Result) -> list[str]:
    return [role for role in (*PROCESSES, "slx") if result.parameters.count(role)]


def prefixes(result: Result) -> list[str]:
    """Return the names of the matrices, as they stand before a lagged variable."""
    return result.assembly.given("lag").prefixes() + result.assembly.given("slx").prefixes()


def regimes(result: Result) -> list[str]:
    """Return the names of any regimes, as they stand before a coefficient's."""
    return [] if result.assembly.regimes is None else result.assembly.regimes.names


def rate_units(result: Result) -> dict[str, str]:
    names = result.parameters.names_of("rate")
    return {name: curve.decay.rate_unit for name, curve in zip(names, result.sample.curves)}


def symbols(result: Result) -> dict[str, str]:
    """Return each parameter of the errors as a paper writes it, then any matrix after a space."""
    found = {"CONSTANT": "Constant"}
    for part, word, letter in (("error", "lambda", "\u03bb"), ("moving", "theta", "\u03b8")):
        for name in (row.bare or row.name for row in result.parameters if row.role == part):
            found[name] = f"{letter} {name[len(word) + 1 :]}".strip()
    for name in result.parameters.names_of("rate"):
        found[name] = f"Decay {name.partition('_')[2]}".strip()
    return found | {
        name: f"\u03c3\xb2 {_VARIANCES.get(name, name)}"
        for name in result.parameters.names_of("variance")
    }
