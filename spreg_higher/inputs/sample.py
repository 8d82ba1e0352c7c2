"""The one reader: data, weights and panel structure, checked and in one order.

Each step hands a record to the next: ``Source``, ``Placement``, ``Gaps``, ``Arrangement``,
``RowWeights`` and at last the ``Sample``.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from ..errors import InputError
from ..notices import Notice
from ..operators.groups import Grouping, Panel
from ..operators.matrices import Array, is_dense
from ..operators.resources import one_blas_thread, thread_map
from ..progress import step
from .arguments import Arguments
from .arrangement import arrange, weights_on_rows
from .case_weights import read_case_weights
from .curves import Curve, read_curves, with_curve
from .gaps import find_gaps
from .labelling import Factor, Slope, code_factor, code_groups, code_slope
from .options import Options
from .placement import Placement, place_rows
from .regimes import require_regimes
from .rows.roster import Roster
from .source import Source
from .variables import Table
from .weights import Weights, each_matrix


@dataclass(frozen=True)
class Sample:
    """The data as rows, in the order of the roster."""

    values: dict[str, Array]  # "y", "x", "yend" and "q"
    names: dict[str, list[str]]
    columns: dict[str, list[str]]  # the data's own column names, for the roles that had any
    weights: dict[str, Weights]  # by argument name; "gwk" always has a row for each unit
    roster: Roster
    panel: Panel | None = None  # the one record of a panel's shape
    groups: Factor | None = None  # with a code for each unit
    absorbed: tuple[Factor, ...] = ()
    slopes: tuple[Slope, ...] = ()
    clusters: tuple[Factor, ...] = ()  # one, or two for two-way clusters
    regimes: Factor | None = None
    case_weights: Array | None = None
    name_case_weights: str = ""
    regime_variances: Array | None = None  # as shares of sigma2, once they are estimated
    unseen: Array | None = None  # the rows whose y is to be imputed
    terms: dict[str, str] = field(default_factory=dict)  # a formula's term for each column
    notices: tuple[Notice, ...] = ()
    curves: tuple[Curve, ...] = ()  # the matrices whose rates are estimated

    @property
    def is_stacked(self) -> bool:
        """Whether the weights have a row for each of a panel's rows, and not for each unit."""
        return self.panel is not None and self.panel.is_stacked

    @property
    def regime_codes(self) -> Array | None:
        return None if self.regimes is None else self.regimes.codes

    @cached_property
    def roots(self) -> Array | None:
        """What makes the innovations' variances equal; None if they are so already."""
        weights = self.case_weights
        if self.regimes is not None and self.regime_variances is not None:
            own = (1 / self.regime_variances)[self.regimes.codes]
            weights = own if weights is None else weights * own
        return None if weights is None else np.sqrt(weights)

    def threads(self) -> AbstractContextManager[None]:
        """Return the context in which to compute: BLAS keeps its threads only for dense work."""
        is_heavy = any(is_dense(m) and len(m) > 1000 for m in each_matrix(self.weights))
        return nullcontext() if is_heavy else one_blas_thread

    def unit_means(self, values: Array) -> Array:
        """Average over the periods, given one value for each row of the weights."""
        return self.panel.units.means(values) if self.panel and self.is_stacked else values

    def at_rates(self, rates: Sequence[float]) -> "Sample":
        """Return the same data with each curve at another rate."""
        weights, curves = self.weights, []
        for curve, rate in zip(self.curves, rates, strict=True):
            curves.append(replace(curve, rate=float(rate)))
            if rate != curve.rate:
                weights = with_curve(weights, curves[-1])
        return replace(self, weights=weights, curves=tuple(curves))

    def with_imputed(self, imputed: Array) -> "Sample":
        y = self.values["y"].copy()
        y[self.unseen, 0] = imputed
        return replace(self, values=self.values | {"y": y})


def read_sample(source: Source, arguments: Arguments, options: Options, lags_x: str = "") -> Sample:
    """``lags_x`` names a weights argument whose matrices lag x and nothing else."""
    step("reading the input")
    placement, atlas = place_rows(source, arguments, options)
    gaps = find_gaps(placement, source, options.missing)
    arrangement, decays = arrange(placement, gaps, atlas), atlas.decays
    del atlas  # and with it the matrices in their first order
    roster, taken = arrangement.roster, arrangement.taken
    regimes, case_weights, changing = _regimes_and_weights(placement, roster, taken)
    on_rows = weights_on_rows(arrangement, lags_x, changing)
    curves = read_curves(decays, roster, on_rows.is_stacked)

    values, unseen = _values(placement.tables, taken, gaps.is_imputed)
    absorbed = [code_factor(name, labels[taken]) for name, labels in placement.absorbed.items()]
    clusters = [code_factor(name, labels[taken]) for name, labels in placement.clusters.items()]
    factors = absorbed + clusters + ([] if regimes is None else [regimes])
    notices = source.notices + placement.notices + gaps.notices + on_rows.notices
    return Sample(
        values=values,
        names={role: [] for role in values} | {r: t.names for r, t in placement.tables.items()},
        columns=placement.columns,
        weights=reduce(with_curve, curves, on_rows.weights),
        curves=curves,
        roster=roster,
        panel=None if placement.panel is None else roster.panel(on_rows.is_stacked),
        groups=None if placement.groups is None else code_groups(placement.groups[roster.places]),
        absorbed=tuple(absorbed),
        slopes=tuple(code_slope(name, own.take(taken)) for name, own in placement.slopes.items()),
        clusters=tuple(clusters),
        regimes=regimes,
        case_weights=case_weights,
        name_case_weights=next(iter(placement.case_weights), ""),
        unseen=unseen,
        terms={} if source.recipe is None else source.recipe.term_of,
        notices=notices + tuple(n for factor in factors for n in factor.notices()),
    )


def _regimes_and_weights(
    placement: Placement, roster: Roster, taken: Array
) -> tuple[Factor | None, Array | None, bool]:
    """Also say whether either changes over a unit's periods."""
    regimes, weights, columns = None, None, {}
    for name, labels in placement.regimes.items():
        require_regimes(regimes := code_factor(name, labels[taken]))
        columns["regimes"] = regimes.codes
    for column in placement.case_weights.values():
        weights = columns["case_weights"] = read_case_weights(column[taken], roster)
    if placement.panel is None or not columns:
        return regimes, weights, False
    units = Grouping(roster.cells[0])
    changing = [name for name, values in columns.items() if not units.is_constant(values)]
    if changing and placement.panel.unbalanced is None:
        raise InputError(
            f"This class needs {changing[0]} to stay the same over each unit's periods. They may "
            "change in GM_Panel_HigherOrder and ML_Panel_HigherOrder."
        )
    return regimes, weights, bool(changing)


def _values(
    tables: dict[str, Table], taken: Array, is_imputed: bool
) -> tuple[dict[str, Array], Array | None]:
    """Copy the rows in our order. Values of y that are to be imputed start at the mean."""
    values = {role: np.zeros((len(taken), 0)) for role in ("x", "yend", "q")}
    found = thread_map(lambda table: np.take(table.values, taken, 0), tables.values(), len(taken))
    values |= dict(zip(tables, found))
    if not is_imputed:
        return values, None
    unseen = np.isnan(values["y"][:, 0])
    values["y"][unseen] = values["y"][~unseen].mean()
    return values, unseen
