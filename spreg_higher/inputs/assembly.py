"""From a sample and a choice of terms to a problem: its columns, effects and dependence."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..estimators.records import Past, Problem
from ..gmm import dependence
from ..gmm.instruments import Columns, Term, basis_of, evaluate
from ..operators.effects import Effects
from ..operators.matrices import Array, Matrix, column_norms, compact, lag
from ..operators.ordering import select
from ..operators.rows import Grouping, Panel
from ..operators.stability import Stability
from .labelling import Factor
from .rank import tolerance
from .sample import Sample
from .weights import Weights

FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Specification:
    """A model's parts. ``lag``, ``error`` and ``moving`` name a weights argument, or are ""."""

    lag: str = ""
    error: str = ""
    moving: str = ""
    constant: bool = True
    slx_lags: int = 0
    slx_vars: Any = "All"
    slx_weights: str = ""
    w_lags: int = 1
    lag_q: bool = True
    lag_constant: bool = False
    fixed_effects: bool = False
    random_effects: bool = False  # of units, reported as spreg's panels do
    time_effects: bool = False
    time_lags: int = 0
    space_time: bool = False
    robust: str = ""
    hac_periods: int | None = None
    needs_instruments: bool = True  # False where quadratic moments can identify rho
    follows_spreg: bool = False  # spreg's own instruments, for SLX terms with one matrix

    @property
    def slx(self) -> str:
        """The argument whose matrices lag x."""
        return self.slx_weights or self.lag or "w"


class Assembly:
    """A term's word counts the lag matrices, then any others that lag x, then error matrices."""

    def __init__(self, sample: Sample, spec: Specification) -> None:
        self.sample, self.spec = sample, spec
        lags, error, slx = (self.weights(part) for part in ("lag", "error", "slx"))
        self.matrices: list[Matrix] = list(lags.matrices)
        self._prefixes = lags.prefixes()
        self.slx = [self._place(m, p) for m, p in zip(slx.matrices, slx.prefixes("S"))]
        pairs = zip(error.matrices, error.prefixes("M")) if lags else ()
        self.extra = [i for i in (self._place(m, p) for m, p in pairs) if i >= len(lags)]

    def weights(self, part: str) -> Weights:
        """Return the matrices of "lag", "error", "moving" or "slx"."""
        return self.sample.weights.get(getattr(self.spec, part), Weights())

    def _place(self, matrix: Matrix, prefix: str) -> int:
        if not any(matrix is known for known in self.matrices):
            self.matrices.append(matrix)
            self._prefixes.append(prefix)
        return next(i for i, known in enumerate(self.matrices) if known is matrix)

    def prefixes(self) -> list[str]:
        return self._prefixes

    def slx_prefixes(self) -> list[str]:
        own = dict(zip(self.slx, self.weights("slx").prefixes()))
        return [own.get(i, prefix) for i, prefix in enumerate(self._prefixes)]

    def endogenous_names(self) -> list[str]:
        y, spec, prefixes = self.sample.names["y"][0], self.spec, self.weights("lag").prefixes()
        past = [f"L{p + 1}_{y}" for p in range(spec.time_lags)]
        past += [f"{prefix}_L1_{y}" for prefix in prefixes] * spec.space_time
        return [*self.sample.names["yend"], *past, *(f"{prefix}_{y}" for prefix in prefixes)]

    @cached_property
    def _earlier(self) -> list[Array]:
        assert self.sample.panel is not None
        return [self.sample.panel.earlier(p + 1) for p in range(self.spec.time_lags)]

    @cached_property
    def used(self) -> Array | None:
        """In a dynamic panel, a mask of the rows that have all their lags."""
        if not self.spec.time_lags:
            return None
        assert self.sample.panel is not None
        used, units = np.all([rows >= 0 for rows in self._earlier], axis=0), self.sample.panel.units
        if (units.sums(1.0 * used) > 1).sum() < 3:
            count = self.spec.time_lags
            raise InputError(
                f"There are too few periods: with time_lags={count}, units need {count + 2} "
                f"consecutive ones, and the data have {listing(self.sample.roster.periods)}. Add "
                "periods, number them 1, 2, 3 if they are consecutive waves, or use "
                "GM_Panel_HigherOrder."
            )
        return used

    def _rows(self, values: Array) -> Array:
        return values if self.used is None else values[self.used]

    @cached_property
    def panel(self) -> Panel | None:
        panel = self.sample.panel
        return panel if panel is None or self.used is None else panel.subset(self.used)

    @cached_property
    def absorbed(self) -> tuple[list[Factor], list[str]]:
        """The absorbed factors that add to the other effects, and notes on those that do not."""
        panel, spec, kept, notes = self.panel, self.spec, [], []
        known: dict[str, Grouping] = {}
        if panel is not None and spec.fixed_effects:
            known["the unit effects"] = panel.units
        if panel is not None and spec.time_effects:
            known["the time effects"] = panel.periods
        for factor in sorted(self.sample.absorbed, key=lambda factor: -len(factor.labels)):
            if panel is not None and spec.random_effects and factor.grouping.nests_in(panel.units):
                raise InputError(
                    f"Absorbing {factor.name!r} removes the random unit effects. Pass "
                    'effects="fixed" in its place.'
                )
            finer = [name for name, own in known.items() if own.nests_in(factor.grouping)]
            if finer:
                notes.append(
                    f"The effects of {factor.name!r} add nothing to {finer[0]}, which nest in them."
                )
            else:
                kept.append(factor)
                known[f"those of {factor.name!r}"] = factor.grouping
        return [f for f in self.sample.absorbed if any(f is k for k in kept)], notes

    @cached_property
    def effects(self) -> Effects:
        panel, spec = self.panel, self.spec
        return Effects(
            panel.units if panel is not None and spec.fixed_effects else None,
            panel.periods if panel is not None and spec.time_effects else None,
            tuple(factor.grouping for factor in self.absorbed[0]),
        )

    @cached_property
    def dependence(self) -> dependence.Dependence:
        sample, panel, robust, reach = (
            self.sample,
            self.panel,
            self.spec.robust,
            self.spec.hac_periods,
        )
        if robust == "cluster":
            if sample.clusters is None:
                assert panel is not None
                return dependence.Clustered(panel.units)
            clusters = Grouping.of(self._rows(sample.clusters.codes))
            if len(clusters) < 2:
                raise InputError(
                    f"cluster {sample.clusters.name!r} has a single label; it needs many."
                )
            if panel is not None and self.spec.time_lags and not panel.units.nests_in(clusters):
                raise InputError("In a dynamic panel each unit must stay in one cluster.")
            return dependence.Clustered(clusters)
        if robust == "hac":
            return dependence.Conley(sample.weights["gwk"].matrices[0], panel, reach)
        if robust == "driscoll-kraay":
            assert panel is not None
            usual = int(4 * (len(panel.periods) / 100) ** (2 / 9))  # Newey and West's rule
            return dependence.DriscollKraay(panel, usual if reach is None else reach)
        return dependence.White() if robust else dependence.Dependence()

    def remarks(self) -> tuple[list[str], list[str]]:
        """Return the notes and doubts about the effects, the clusters and the periods."""
        notes, doubts, calendar = list(self.absorbed[1]), [], self.sample.roster.calendar
        kind = self.dependence if not self.spec.time_lags or calendar.is_ordered else None
        if self.spec.time_lags or getattr(kind, "reach", None):
            use = "A dynamic panel" if self.spec.time_lags else f'robust="{self.spec.robust}"'
            doubts += calendar.require_order(use)
        alone = [(f.sizes == 1)[f.codes] for f in self.effects.factors if f.sizes.min() == 1]
        if alone:
            notes.append(
                f"{np.any(alone, axis=0).sum():,} rows are singletons, alone in their group. Their "
                "effects fit them exactly, so they count only as neighbours."
            )
        if isinstance(kind, dependence.Clustered):
            sizes = kind.clusters.sizes
            effective = sizes.sum() ** 2 / (sizes @ sizes)
            if len(sizes) < FEW_CLUSTERS or effective < FEW_CLUSTERS / 2:
                uneven = f", as informative as {effective:.0f} of equal size" * bool(
                    effective < 0.8 * len(sizes)
                )
                doubts.append(
                    f"There are few clusters ({len(sizes):,}{uneven}), so the standard errors are "
                    "too small and the tests reject too often. Cluster at a finer level."
                )
        if self.spec.robust == "hac" and self.panel is None:
            kernel = self.sample.weights["gwk"].matrices[0]
            # Residuals sum to zero, so a kernel that links all of them gives no variance at all.
            if (share := kernel.sum() / kernel.shape[0] ** 2) > 1 / 3:
                doubts.append(
                    f"gwk gives the average pair of units a weight of {share:.2f}, so the standard "
                    "errors are too small. Lower the kernel's cutoff, and check its units."
                )
        if isinstance(kind, dependence.DriscollKraay) and len(kind.panel.periods) < 20:
            doubts.append(
                f"There are few periods ({len(kind.panel.periods)}) for Driscoll-Kraay standard "
                'errors, which are then too small. Pass robust="cluster", or "hac" with gwk.'
            )
        if self.used is not None and self.panel is not None:
            first = self.spec.time_lags * len(self.sample.roster.units)
            if (~self.used).sum() > first:
                notes.append(f"{(~self.used).sum() - first:,} rows after a gap serve only as lags.")
        return notes, doubts

    def _past(self) -> tuple[Array, Past | None]:
        """Return the lags of y in time as columns, and what else is known of the period before."""
        y, spec = self.sample.values["y"], self.spec
        if self.used is None:
            return y[:, :0], None
        before = self._earlier[0]
        lagged = np.hstack([y[:, :0], *(lag(w, y) for w in self.weights("lag").matrices)])[before]
        columns = [y[rows] for rows in self._earlier] + [lagged] * spec.space_time
        yend = self.sample.values["yend"][before]
        return np.hstack(columns), Past(
            spec.time_lags, spec.space_time, lagged[self.used], yend[self.used]
        )

    def problem(self, terms: list[Term]) -> Problem:
        """Return the problem without its instruments."""
        sample, lags = self.sample, self.weights("lag").matrices
        y, x, yend, q = (sample.values[role] for role in ("y", "x", "yend", "q"))
        history, past = self._past()
        start, count = 1 + x.shape[1] + q.shape[1], yend.shape[1] + history.shape[1]
        endogenous: list[Term] = [((), start + j) for j in range(count)]
        endogenous += [((r,), start + count) for r in range(len(lags))]
        z = evaluate(terms + endogenous, self.matrices, [x, q, yend, history, y])
        if self.used is not None and sample.is_stacked:
            lags = tuple(compact(select(w, np.flatnonzero(self.used))) for w in lags)
        return Problem(
            y=self._rows(y[:, 0]),
            z=self._rows(z),
            exogenous=len(terms),
            instruments=None,
            lag=lags,
            error=self.weights("error").matrices,
            moving=self.weights("moving").matrices,
            panel=self.panel,
            effects=self.effects,
            dependence=self.dependence,
            groups=None if sample.groups is None else sample.groups.codes,
            unseen=sample.unseen,
            past=past,
        )

    def columns(self, terms: list[Term]) -> Columns:
        return Columns(terms, self.matrices, [self.sample.values["x"], self.sample.values["q"]])

    def with_instruments(self, problem: Problem, terms: list[Term]) -> tuple[Problem, Array]:
        """Add the instruments, and return which of the terms were independent."""
        if problem.effects:
            raw = self._rows(self.columns(terms).array())
            lengths = column_norms(raw)
            basis, kept, r = basis_of(problem.within(raw), lengths, tolerance(problem))
        else:
            basis, kept, r = basis_of(self.columns(terms))
        standardised = None
        if not self.spec.needs_instruments and not self.spec.time_lags:
            standardised = self._standardised(problem, [terms[j] for j in kept], r)
        result = replace(problem, instruments=basis, standardised=standardised)
        vars(result)["demeaned"] = problem.demeaned
        return result, kept

    def _standardised(self, problem: Problem, terms: list[Term], r: Array) -> Array:
        """Return the instruments' coordinates as they would be if x and q were standardised.

        Lags are not scaled up again: they vary less than x, and equal weights should see that.
        """
        base = problem.within(np.hstack((self.sample.values["x"], self.sample.values["q"])))
        r = r.copy()
        if terms[:1] == [((), 0)]:  # with a constant, no origin may matter
            r[0, 1:] = 0
            base = base - base.mean(axis=0)
        sizes, scales = (
            np.r_[1, column_norms(base) / len(base) ** 0.5],
            Stability(self.matrices).scales,
        )
        return r / [sizes[j] * scales[list(word)].prod() for word, j in terms]
