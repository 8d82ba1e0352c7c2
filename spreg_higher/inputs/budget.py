"""The memory that a whole fit will need, estimated before anything is read."""

import numpy as np

from ..estimators.description import Description
from ..operators.resources import require_memory
from .arguments import Arguments
from .source import Source
from .specification import Specification
from .weights import members, size_of, split

REMEDY = (
    "Use fewer matrices, neighbours or regressors, lower w_lags, or use a machine with more memory."
)


def _shape(data: object) -> tuple[int, int]:
    shape = getattr(data, "shape", None) or (len(data) if isinstance(data, list | tuple) else 0,)
    return shape[0], int(np.prod(shape[1:]))


def estimate(source: Source, given: Arguments, spec: Specification, about: Description) -> float:
    """Return bytes. The factors were fitted to measured peaks, and err on the low side."""
    units, periods = _shape(source.variables["y"])
    rows = units * periods
    x, yend, q = (
        0 if v is None else _shape(v)[1] // max(periods, 1)
        for v in map(source.variables.get, ("x", "yend", "q"))
    )

    def sizes(name: str) -> dict[int, tuple[int, int]]:
        argument = given.weights.get(name)
        items = [] if argument is None else split(argument)[0]
        return {id(item): size_of(members(item)[0]) for item in items}

    every = {key: size for name in given.weights for key, size in sizes(name).items()}
    lags, errors, slx = sizes(spec.lag), sizes(spec.error) | sizes(spec.moving), sizes(spec.slx)
    # An unbalanced panel's matrices have a row for each of its rows.
    is_stacked = given.panel is not None and bool(given.panel.unbalanced)

    def links(matrices: dict[int, tuple[int, int]], power: float = 1) -> float:
        return sum(
            (rows if is_stacked else n) * min((count / n) ** power, n)
            for n, count in matrices.values()
            if n
        )

    exogenous = 1 + x * (1 + spec.slx_lags * len(slx))
    k = exogenous + yend + len(lags) * (1 + spec.space_time) + spec.time_lags
    words = sum(len(lags) ** min(length, 8) for length in range(min(spec.w_lags, 64) + 1))
    instruments = (
        (exogenous + q) * words if k > exogenous and about.lag_instruments != "unused" else 0
    )
    has_effects = is_stacked or source.absorb is not None or bool(source.slopes)
    is_whole = given.panel is not None or has_effects or about.has_quadratic_lags
    columns = 5.0 + x + yend + q + k * (1 + bool(errors or is_whole))
    columns += instruments * 1.65 if is_whole else instruments / max(len(lags), 1)
    if errors:
        columns += 8 + 50 * has_effects + 16 * bool(spec.moving)
    quadratic = errors
    if about.has_quadratic_lags:
        quadratic, columns = errors | lags, columns + 2 * k * (1 + len(errors))
        # A dynamic panel has the instruments of y's past; best GMM has its blocks of probes.
        columns += instruments * 2 if spec.time_lags else 5 * min(8, 2**23 / max(rows, 1))
    return 8.0 * rows * columns + 12 * links(every) + 18 * links(quadratic, 1.3)


def require_room(source: Source, given: Arguments, spec: Specification, about: Description) -> None:
    require_memory(estimate(source, given, spec, about), "This fit", REMEDY)
