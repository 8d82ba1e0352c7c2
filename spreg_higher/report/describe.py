"""A fitted model in a few words and figures, which the summary, the notebook and tables share."""

import numpy as np

from ..inference import prediction
from ..inference.parameters import PROCESSES
from ..inference.result import Result
from ..operators.matrices import Array

_VARIANCES = {"sigma2_v": "v", "sigma2_1": "1", "sigma2_mu": "\u03bc", "sigma2_alpha": "\u03b1"}


def squared_correlation(a: Array, b: Array) -> float:
    a, b = a - a.mean(), b - b.mean()
    spread = (a @ a) * (b @ b)
    return float((a @ b) ** 2 / spread) if spread else 0.0


def pseudo_r2(result: Result, predicted: Array | None = None) -> float:
    predicted = result.y - result.solution.residuals if predicted is None else predicted
    return squared_correlation(result.seen(result.y), result.seen(predicted))


def reduced_form(result: Result) -> Array:
    if not result.is_stable:
        return np.full(len(result.y), np.nan)
    return prediction.predict(result, "reduced")


def within_r2(result: Result) -> float | None:
    """Return the squared correlation of y and its fit, both free of the effects."""
    problem = result.plain
    if not problem.effects:
        return None
    y, z = problem.demeaned
    return squared_correlation(result.seen(y), result.seen(z @ result.solution.delta))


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
        for w in [result.weights(part)]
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
    return result.weights("lag").prefixes() + result.weights("slx").prefixes()


def symbols(result: Result) -> dict[str, str]:
    """Return each parameter of the errors as a paper writes it, then any matrix after a space."""
    found = {"CONSTANT": "Constant"}
    for part, word, letter in (("error", "lambda", "\u03bb"), ("moving", "theta", "\u03b8")):
        for name in result.parameters.names_of(part):
            found[name] = f"{letter} {name[len(word) + 1 :]}".strip()
    return found | {
        name: f"\u03c3\xb2 {_VARIANCES.get(name, name)}"
        for name in result.parameters.names_of("variance")
    }
