"""A fitted model in a few words and figures, which the summary, the notebook and tables share."""

import numpy as np

from ..estimators.best import Best
from ..gmm import dependence
from ..inference import prediction
from ..inference.fitted import Fitted
from ..operators.matrices import Array

_VARIANCES = {"sigma2_v": "v", "sigma2_1": "1", "sigma2_mu": "\u03bc", "sigma2_alpha": "\u03b1"}


def squared_correlation(a: Array, b: Array) -> float:
    a, b = a - a.mean(), b - b.mean()
    spread = (a @ a) * (b @ b)
    return float((a @ b) ** 2 / spread) if spread else 0.0


def pseudo_r2(fitted: Fitted, predicted: Array | None = None) -> float:
    predicted = fitted.y - fitted.fit.residuals if predicted is None else predicted
    return squared_correlation(fitted.seen(fitted.y), fitted.seen(predicted))


def reduced_form(fitted: Fitted) -> Array:
    if not fitted.is_stable:
        return np.full(len(fitted.y), np.nan)
    return prediction.predict(fitted, "reduced")


def within_r2(fitted: Fitted) -> float | None:
    """Return the squared correlation of y and its fit, both free of the effects."""
    problem = fitted.plain
    if not problem.effects:
        return None
    y, z = problem.demeaned
    return squared_correlation(fitted.seen(y), fitted.seen(z @ fitted.fit.delta))


def kind(fitted: Fitted) -> str:
    """Name the model and its method briefly."""
    spec, lags, errors = fitted.spec, bool(fitted.lags), bool(fitted.weights("error"))
    if fitted.weights("moving"):
        name = "ARMA" if errors else "MA"
    else:
        plain = {(1, 1): "SARAR", (1, 0): "Lag", (0, 1): "Error", (0, 0): ""}
        durbin = {(1, 1): "SARAR-X", (1, 0): "Durbin", (0, 1): "Error-X", (0, 0): "SLX"}
        name = (durbin if spec.slx_lags else plain)[lags, errors]
    method = "2SLS" if fitted.design.name_yend else "GLS" if spec.random_effects else "OLS"
    if errors or fitted.weights("moving"):
        method = "GS2SLS" if fitted.design.name_yend else "GM"
    if isinstance(fitted.method, Best):
        method = "best GMM" if fitted.method.method == "best" else "GMM"
    if spec.time_lags:
        return f"Dynamic {name.replace('Lag', 'lag')}".strip() + ", GMM"
    panel = (
        "FE" if spec.fixed_effects else "RE" if fitted.fit.variances.keys() - {"sigma2_v"} else ""
    )
    panel = panel or "pooled" * fitted.sample.is_panel
    return ", ".join(part for part in (name, f"{panel} {method}".strip()) if part)


def standard_errors(fitted: Fitted, is_brief: bool = False) -> str:
    own, keys = fitted.parts.dependence, fitted.sample.roster.keys
    if isinstance(own, dependence.Clustered):
        clusters = fitted.sample.clusters
        name = clusters.name if clusters else keys[0] if keys else "unit"
        return f"Clustered by {name}" + f" ({len(own.clusters):,} clusters)" * (not is_brief)
    if isinstance(own, dependence.Conley):
        reach = "all periods" if own.reach is None else f"{own.reach} periods"
        return "Conley HAC" + f", over {reach}" * (own.panel is not None and not is_brief)
    if isinstance(own, dependence.DriscollKraay):
        return "Driscoll-Kraay" + f", over {own.reach} periods" * (not is_brief)
    if fitted.fit.heteroskedastic:
        return "Robust" if is_brief else "Robust to unequal variances"
    return "Classical"


def effects(fitted: Fitted) -> str:
    sizes = map(len, fitted.parts.effects.factors)
    return ", ".join(f"{name} ({size:,})" for name, size in zip(fitted.effect_names, sizes))


def matrices(fitted: Fitted) -> str:
    """Name the matrices in use; or count them, if they have no names."""
    used = {
        id(m): key
        for part in parts_in_use(fitted)
        for w in [fitted.weights(part)]
        for m, key in zip(w.matrices, w.keys or [1])
    }
    if used and all(isinstance(key, str) for key in used.values()):
        return ", ".join(map(str, used.values()))
    name = fitted.options.name_w
    return name if used and isinstance(name, str) else str(len(used)) * bool(used)


def parts_in_use(fitted: Fitted) -> list[str]:
    return ["lag", "error", "moving", *["slx"] * bool(fitted.spec.slx_lags)]


def prefixes(fitted: Fitted) -> list[str]:
    """Return the names of the matrices, as they stand before a lagged variable."""
    return fitted.weights("lag").prefixes() + fitted.weights("slx").prefixes()


def symbols(fitted: Fitted) -> dict[str, str]:
    """Return each parameter of the errors as a paper writes it, then any matrix after a space."""
    found = {"CONSTANT": "Constant"}
    for part, word, letter in (("error", "lambda", "\u03bb"), ("moving", "theta", "\u03b8")):
        for name in fitted.weights(part).parameters(word):
            found[name] = f"{letter} {name[len(word) + 1 :]}".strip()
    return found | {name: f"\u03c3\xb2 {_VARIANCES[name]}" for name in fitted.variance_names}


def remarks(fitted: Fitted) -> tuple[str, ...]:
    return fitted.sample.notes + fitted.design.notes + fitted.fit.notes
