"""From a sample and a choice of terms to a problem: its columns, effects and dependence."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import InputError, listing
from ..estimators.description import Description
from ..estimators.histories import Histories, on_forward_deviations
from ..estimators.records import Past, Problem, Whole
from ..gmm.dependence import Clustered, Conley, Dependence, DriscollKraay, White
from ..gmm.instruments import Columns, Term, basis_of, evaluate
from ..notices import Notice
from ..operators.effects import Effects
from ..operators.groups import Grouping, Panel
from ..operators.matrices import Array, Matrix, column_norms, compact, distinct, lag
from ..operators.ordering import select
from ..operators.stability import Stability
from .absorption import Absorption
from .labelling import Factor
from .pasts import find_pasts
from .rank import tolerance
from .sample import Sample
from .specification import Specification
from .weights import Weights


class Assembly:
    """A term's word counts the lag matrices, then any others that lag x, then error matrices."""

    def __init__(self, sample: Sample, spec: Specification, description: Description) -> None:
        self.sample, self.spec, self.description = sample, spec, description
        lags, error, slx = (self.weights(part) for part in ("lag", "error", "slx"))
        self.matrices: list[Matrix] = list(lags.matrices)
        self._prefixes = lags.prefixes()
        self.slx = [self._place(m, p) for m, p in zip(slx.matrices, slx.prefixes("S"))]
        pairs = zip(error.matrices, error.prefixes("M")) if lags else ()
        self.extra = [i for i in (self._place(m, p) for m, p in pairs) if i >= len(lags)]

    def on(self, sample: Sample) -> "Assembly":
        """Return the same model on other data."""
        return Assembly(sample, self.spec, self.description)

    def argument(self, role: str) -> str:
        """Name the argument that holds the matrices of "lag", "error", "moving" or "slx"."""
        return getattr(self.spec, role)

    def weights(self, role: str) -> Weights:
        return self.sample.weights.get(self.argument(role), Weights())

    def _place(self, matrix: Matrix, prefix: str) -> int:
        if not any(matrix is known for known in self.matrices):
            self.matrices.append(matrix)
            self._prefixes.append(prefix)
        return next(i for i, known in enumerate(self.matrices) if known is matrix)

    @property
    def has_spare_lags(self) -> bool:
        """Whether a lower ``w_lags`` would give fewer instruments."""
        return self.spec.w_lags > 1 and bool(self.weights("lag"))

    def prefixes(self) -> list[str]:
        return self._prefixes

    def slx_prefixes(self) -> list[str]:
        own = dict(zip(self.slx, self.weights("slx").prefixes()))
        return [own.get(i, prefix) for i, prefix in enumerate(self._prefixes)]

    def endogenous(self) -> list[tuple[str, str, int | None]]:
        """Return the name, the role and any matrix of each endogenous column, in their order."""
        y, prefixes = self.sample.names["y"][0], self.weights("lag").prefixes()
        _ = self.used  # refuses more lags in time than there are periods
        found: list[tuple[str, str, int | None]] = []
        found += [(name, "yend", None) for name in self.sample.names["yend"]]
        found += [(f"L{p + 1}_{y}", "past", None) for p in range(self.spec.time_lags)]
        if self.spec.space_time:
            found += [(f"{w}_L1_{y}", "space_time", r) for r, w in enumerate(prefixes)]
        return found + [(f"{w}_{y}", "lag", r) for r, w in enumerate(prefixes)]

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
        if self.spec.time_lags >= len(self.sample.roster.periods):
            raise self._too_few_periods()
        used, units = np.all([rows >= 0 for rows in self._earlier], axis=0), self.sample.panel.units
        if (units.sums(1.0 * used) > 1).sum() < 3:
            raise self._too_few_periods()
        return used

    def _too_few_periods(self) -> InputError:
        count = self.spec.time_lags
        return InputError(
            f"There are too few periods: with time_lags={count}, units need {count + 2} "
            f"consecutive ones, and the data have {listing(self.sample.roster.periods)}. Add "
            "periods, number them 1, 2, 3 if they are consecutive waves, or use "
            "GM_Panel_HigherOrder."
        )

    def _rows(self, values: Array) -> Array:
        return values if self.used is None else values[self.used]

    @cached_property
    def panel(self) -> Panel | None:
        panel = self.sample.panel
        return panel if panel is None or self.used is None else panel.subset(self.used)

    @cached_property
    def absorption(self) -> Absorption:
        return Absorption(self.sample, self.spec, self.panel, self.used)

    @property
    def absorbed(self) -> tuple[list[Factor], list[Notice]]:
        """The absorbed factors that add to the other effects, and notes on those that do not."""
        return self.absorption.factors

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.absorption.terms)

    @property
    def factors(self) -> int | str | None:
        """The common factors that the model allows for: a number, "auto", "averages" or None."""
        return self.spec.factors

    @cached_property
    def dependence(self) -> Dependence:
        """What the standard errors allow, by the user's wish or by the estimator's nature."""
        panel, robust, reach = self.panel, self.spec.robust, self.spec.hac_periods
        if robust == "cluster":
            return self._clustered()
        if robust == "hac":
            return Conley(self.sample.weights["gwk"].matrices[0], panel, reach)
        if robust == "driscoll-kraay":
            assert panel is not None
            usual = int(4 * (len(panel.periods) / 100) ** (2 / 9))  # Newey and West's rule
            return DriscollKraay(panel, usual if reach is None else reach)
        if robust or self.description.unequal_variances:
            return White()
        return Dependence()

    def _clustered(self) -> Clustered:
        given, panel, keys = self.sample.clusters, self.panel, self.sample.roster.keys
        if given is None:
            assert panel is not None
            return Clustered(panel.units, str(keys[0]) if keys else "unit")
        clusters = Grouping.of(self._rows(given.codes))
        if len(clusters) < 2:
            raise InputError(f"cluster {given.name!r} has a single label; it needs many.")
        if panel is not None and self.spec.time_lags and not panel.units.nests_in(clusters):
            raise InputError("In a dynamic panel each unit must stay in one cluster.")
        return Clustered(clusters, given.name)

    def _past(self) -> tuple[Array, Past | None]:
        """Return the lags of y in time as columns, and what else is known of the period before."""
        y, spec = self.sample.values["y"], self.spec
        if self.used is None:
            return y[:, :0], None
        before, matrices = self._earlier[0], self.weights("lag").matrices
        lagged = np.hstack([y[:, :0], *(lag(w, y) for w in matrices)])[before]
        columns = [y[rows] for rows in self._earlier] + [lagged] * spec.space_time
        yend = self.sample.values["yend"][before]
        sums = np.hstack([y[:, :0], *(lag(w, np.ones_like(y)) for w in matrices)])
        is_unequal = (np.ptp(sums, axis=0) > 1e-12 * np.abs(sums).max(axis=0)).any()
        both = np.hstack((sums, sums[before]))[self.used] if is_unequal else None
        own = lagged[self.used], yend[self.used], spec.slx_lags > 0, both
        return np.hstack(columns), Past(spec.time_lags, spec.space_time, *own)

    def problem(self, terms: list[Term]) -> Problem:
        """Return the problem without its instruments."""
        sample, lags = self.sample, self.weights("lag").matrices
        y, x, yend, q = (sample.values[role] for role in ("y", "x", "yend", "q"))
        history, past = self._past()
        start, count = 1 + x.shape[1] + q.shape[1], yend.shape[1] + history.shape[1]
        endogenous: list[Term] = [((), start + j) for j in range(count)]
        endogenous += [((r,), start + count) for r in range(len(lags))]
        z = evaluate(terms + endogenous, self.matrices, [x, q, yend, history, y])
        errors = self.weights("error").matrices
        if self.used is not None and sample.is_stacked:
            assert past is not None and sample.panel is not None
            past = replace(past, whole=Whole(sample.panel, self.used, lags, errors))
            rows = np.flatnonzero(self.used)
            fitted = {id(w): compact(select(w, rows)) for w in distinct(lags + errors)}
            lags, errors = (tuple(fitted[id(w)] for w in own) for own in (lags, errors))
        return Problem(
            y=self._rows(y[:, 0]),
            z=self._rows(z),
            exogenous=len(terms),
            instruments=None,
            lag=lags,
            error=errors,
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
            if problem.past is not None:
                self._weigh_predetermined(raw, terms)
            lengths = column_norms(raw)
            basis, kept, r = basis_of(problem.within(raw), lengths, tolerance(problem))
        else:
            basis, kept, r = basis_of(self.columns(terms))
        standardised = None
        if self.description.lag_instruments == "optional":
            standardised = self._standardised(problem, [terms[j] for j in kept], r)
        return problem.with_instruments(basis, standardised), kept

    @cached_property
    def predetermined(self) -> dict[int, str]:
        """The columns of q that are an earlier period's y or yend, each with that name."""
        sample, found = self.sample, {}
        if sample.panel is not None and sample.names["q"]:
            for role in ("y", "yend"):
                for j, (i, _) in find_pasts(sample.panel, sample.values["q"], sample.values[role]):
                    found[j] = sample.names[role][i]
        return found

    def _weigh_predetermined(self, raw: Array, terms: list[Term]) -> None:
        """Set the past of an endogenous variable only against later errors, as that of y is."""
        first = 1 + len(self.sample.names["x"])
        columns = [j for j, (_, column) in enumerate(terms) if column - first in self.predetermined]
        if columns:
            assert self.panel is not None
            own = raw[:, columns] - raw[:, columns].mean(axis=0)
            raw[:, columns] = Histories(self.panel.units).apply(on_forward_deviations, own)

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
