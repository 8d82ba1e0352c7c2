"""Direct, indirect and total effects.

A change in one variable moves y by S^-1 (beta I + sum theta_j K_j), where S = I - sum rho W
and the K_j are the powers of weights matrices in that variable's SLX terms.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..errors import InputError, listing, warn
from ..inputs.labels import locate
from ..operators.filter import Filter
from ..operators.matrices import Array, Matrix, identity, inner, row_inner
from ..operators.traces import Solve, Traces, inverse_traces
from .fitted import Fitted

Word = tuple[int, ...]  # a product of the matrices that lag x; () is the identity

_AVERAGE_TOLERANCE = 0.004  # in standard errors
_UNIT_TOLERANCE = 0.0015  # as a share of the size of a unit's spillovers


@dataclass(frozen=True)
class _Effects:
    """Each variable's coefficients, as {word: place among the estimates}."""

    fitted: Fitted
    spatial: Filter
    variables: dict[str, dict[Word, int]]

    @classmethod
    def of(cls, fitted: Fitted, only: str | None = None) -> "_Effects":
        terms, x = fitted.design.terms, fitted.sample.values["x"]
        variables = {
            fitted.names[i]: {w: j for j, (w, c) in enumerate(terms) if c == column}
            for i, (word, column) in enumerate(terms)
            if not word and column and (fitted.spec.constant or np.ptp(x[..., column - 1]) > 0)
        }
        for j, name in enumerate(fitted.sample.names["yend"]):
            variables[name] = {(): len(terms) + j}
        if only is not None:
            if only not in variables:
                raise InputError(f"variable must be one of {listing(variables)}; got {only!r}.")
            variables = {only: variables[only]}
        return cls(fitted, fitted.lag_filter(), variables)

    @property
    def units(self) -> int:
        return len(self.fitted.problem.y)

    @property
    def words(self) -> list[Word]:
        """The identity, each lag matrix, and any other product in use."""
        lags = [(r,) for r in range(len(self.spatial.matrices))]
        return list(dict.fromkeys([(), *lags, *(w for v in self.variables.values() for w in v)]))

    def coefficients(self, variable: str) -> Array:
        places, estimates = self.variables[variable], self.fitted.estimates
        return np.array([estimates[places[w]] if w in places else 0.0 for w in self.words])

    def apply(self, word: Word, values: Matrix, transposed: bool = False) -> Matrix:
        for index in word:  # a word repeats one matrix, so the order does not matter
            matrix = self.fitted.weights("slx").matrices[index]
            values = (matrix.T if transposed else matrix) @ values
        return values

    def spread(self, values: Array, transposed: bool = False) -> Array:
        """Return K_j times ``values``, a column a word."""
        return np.column_stack([self.apply(word, values, transposed) for word in self.words])

    def diagonal(self, reduce: Callable[[Matrix, Matrix], Any], tolerance: float) -> Traces:
        """Return the trace or the diagonal of S^-1 K_j, a row a word."""

        def statistic(block: Matrix, solve: Solve) -> Array:
            solved = solve(block, transposed=True)
            return np.array([reduce(block, self.apply(w, solved, True)) for w in self.words[1:]])

        eye, words = identity(self.units), self.words
        own = np.array([reduce(eye, eye)])
        if len(words) == 1:
            return Traces(own)
        if self.spatial.matrices:
            result = inverse_traces(self.spatial, statistic, tolerance)
        else:
            result = Traces(statistic(eye, lambda values, transposed=False: values))
        # S^-1 = I + sum rho_r S^-1 W_r, which is more exact than probing S^-1 itself.
        own = own + self.fitted.rho @ result.value[: len(self.spatial.matrices)]
        return Traces(np.concatenate((own, result.value)), result.probes, result.error)

    def sensitivities(self) -> Array:
        """Return, a column a word: tr(S^-1 K), its squared norm, and its slope in each rho."""

        def statistic(block: Array, solve: Solve) -> Array:
            solved = solve(block)
            images = [self.apply(word, solved) for word in self.words]
            rows = [[inner(block, m) for m in images], [inner(m, m) for m in images]]
            rows[1][0] = inner(solved - block, solved - block)  # the identity's part is exact
            for matrix in self.spatial.matrices:
                change = solve(matrix @ solved)
                rows.append([inner(block, self.apply(word, change)) for word in self.words])
            return np.array(rows)

        return inverse_traces(self.spatial, statistic, None).value


def average_impacts(fitted: Fitted) -> pd.DataFrame:
    effects = _Effects.of(fitted)
    spatial, n, words = effects.spatial, effects.units, effects.words
    ones = np.ones(n)
    reached = spatial.solve(effects.spread(ones))
    back = spatial.solve(ones, transposed=True)
    total = np.array([reached.mean(axis=0), *(back @ (m @ reached) / n for m in spatial.matrices)])

    def table(direct: Array) -> pd.DataFrame:
        """Apply the delta method. A multiplier's rows are its level and its slope in each rho."""
        size = len(fitted.fit.delta)
        rows: dict[str, list[Any]] = {}
        for name, places in effects.variables.items():
            coefficients, rows[name] = effects.coefficients(name), []
            for multiplier in (direct, total - direct, total):
                gradient = np.zeros(size)
                gradient[list(places.values())] = [multiplier[0, words.index(w)] for w in places]
                gradient[fitted.places["lag"]] = multiplier[1:] @ coefficients
                value = multiplier[0] @ coefficients
                se = np.sqrt(gradient @ fitted.covariance[:size, :size] @ gradient)
                rows[name] += [value, se, 2 * ndtr(-abs(value) / se) if se > 0 else np.nan]
        columns = [k + s for k in ("direct", "indirect", "total") for s in ("", "_se", "_p")]
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="variable"), columns)

    if not spatial.matrices or not effects.variables:
        direct = np.zeros_like(total)
        direct[0] = effects.diagonal(inner, 1.0).value / n
        return table(direct)
    rough = effects.sensitivities()
    direct = np.delete(rough, 1, axis=0) / n
    # How far a unit of trace error moves each effect, against its standard errors.
    errors = table(direct)[["direct_se", "indirect_se"]].min(axis=1).to_numpy()
    reach = np.abs([effects.coefficients(name) for name in effects.variables]) @ np.sqrt(
        2 * rough[1]
    )
    leverage = max(np.max(reach / n / errors), 1e-3)
    traces = effects.diagonal(inner, _AVERAGE_TOLERANCE / leverage)
    if (error := traces.error * leverage) > 5 * _AVERAGE_TOLERANCE:
        warn(f"The direct effects are approximate, to about {error:.2f} standard errors.")
    direct[0] = traces.value / n
    return table(direct)


def simple_impacts(fitted: Fitted) -> pd.DataFrame:
    """Return spreg's "simple" split, in which the direct effect is the coefficient itself."""
    effects = _Effects.of(fitted)
    total = effects.spatial.solve(effects.spread(np.ones(effects.units))).mean(axis=0)
    coefficients = np.reshape(
        [effects.coefficients(v) for v in effects.variables], (-1, len(total))
    )
    direct, totals = coefficients[:, 0], coefficients @ total
    return pd.DataFrame(
        {"direct": direct, "indirect": totals - direct, "total": totals}, list(effects.variables)
    )


def multipliers(fitted: Fitted, simple: bool) -> tuple[float, float, float]:
    """Return the average direct, indirect and total multipliers of a coefficient."""
    effects = _Effects(fitted, fitted.lag_filter(), {})
    total = float(effects.spatial.solve(np.ones(effects.units)).mean())
    direct = 1.0
    if not simple:
        direct = float(effects.diagonal(inner, _AVERAGE_TOLERANCE).value[0]) / effects.units
    return direct, total - direct, total


def unit_impacts(fitted: Fitted, variable: str) -> pd.DataFrame:
    effects = _Effects.of(fitted, variable)
    coefficients, ones = effects.coefficients(variable), np.ones(effects.units)
    direct = coefficients @ effects.diagonal(row_inner, _UNIT_TOLERANCE).value
    total = effects.spatial.solve(effects.spread(ones) @ coefficients)
    sent = effects.spread(effects.spatial.solve(ones, transposed=True), True) @ coefficients
    return fitted.sample.by_unit(
        {"direct": direct, "indirect": total - direct, "total": total, "outgoing": sent - direct}
    )


def spillover(fitted: Fitted, variable: str, units: Any, size: Any) -> pd.Series:
    effects, sample = _Effects.of(fitted, variable), fitted.sample
    labels = pd.Index(units if pd.api.types.is_list_like(units) else [units], tupleize_cols=False)
    if labels.dtype == bool or not labels.is_unique or not len(labels):
        raise InputError("units must be distinct labels; for a mask, pass data.index[mask].")
    # Exact labels first, so that "5" is a GAL file's id before it is the data's row 5.
    known = [ids for ids in (sample.units, sample.ids) if ids.is_unique]
    found = [ids.get_indexer(labels) for ids in known] + [locate(labels, ids) for ids in known]
    if (places := next((p for p in found if p.min() >= 0), None)) is None:
        raise InputError(
            f"units must be labels of the model's units, such as {listing(sample.units[:3])}; "
            f"got {listing(labels)}."
        )
    if isinstance(size, Mapping | pd.Series):
        size = pd.Series(size).reindex(labels)
    sizes = np.asarray(size)
    if (
        sizes.shape not in ((), labels.shape)
        or sizes.dtype.kind not in "iuf"
        or np.isnan(sizes).any()
    ):
        raise InputError(f"size must be one number, or one for each of the {len(labels)} units.")
    shock = np.zeros(effects.units)
    shock[places] = sizes
    change = effects.spatial.solve(effects.spread(shock) @ effects.coefficients(variable))
    return sample.by_unit({"change": change})["change"]
