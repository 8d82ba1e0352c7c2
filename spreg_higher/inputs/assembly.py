"""From a sample and a choice of terms to a problem: its columns, effects and dependence."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..estimators.description import Description
from ..estimators.histories import Histories, on_forward_deviations
from ..estimators.records import Past, Problem, Whole
from ..gmm.dependence import Clustered, Conley, Dependence, DriscollKraay, TwoWay, White
from ..gmm.instruments import Columns, Term, basis_of
from ..gmm.whitening import within
from ..notices import Notice
from ..operators.effects import Effects
from ..operators.groups import Grouping, Panel
from ..operators.matrices import Array, Matrix, column_norms, compact, distinct, lag, scale_rows
from ..operators.ordering import select
from ..operators.similarity import similar
from ..operators.stability import Stability
from . import naming
from .absorption import Absorption
from .labelling import Factor
from .pasts import find_pasts
from .rank import tolerance
from .regimes import Regimes
from .sample import Sample
from .specification import Specification
from .weights import Weights


@dataclass(frozen=True)
class Part:
    """An endogenous column, or a matrix of a process. Its name lacks any regime's prefix."""

    name: str
    role: str
    matrix: int | None = None  # its place among the matrices of its argument
    regime: int | None = None
    term: Term = ((), 0)  # of a column; the numbers go on from q to yend, the pasts and y


class Assembly:
    """A term's word counts the lag matrices, any others that lag x, those of the errors, and then
    the regimes' masks. The matrices are on the user's scale, and only the problem is weighted.
    """

    def __init__(self, sample: Sample, spec: Specification, description: Description) -> None:
        self.sample, self.spec, self.description = sample, spec, description
        self._weighed: dict[int, tuple[Matrix, Matrix]] = {}
        self.regimes: Regimes | None = None
        if sample.regimes is not None and spec.regimes is not None:
            size = len(sample.roster.index if sample.is_stacked else sample.roster.units)
            self.regimes = Regimes(sample.regimes, spec.regimes, size)
        lags, error, slx = (self._whole(part) for part in ("lag", "error", "slx"))
        self.matrices: list[Matrix] = list(lags.matrices)
        self._prefixes = lags.prefixes()
        self.slx = [self._place(m, p) for m, p in zip(slx.matrices, slx.prefixes("S"))]
        pairs = zip(error.matrices, error.prefixes("M")) if lags else ()
        self.extra = [i for i in (self._place(m, p) for m, p in pairs) if i >= len(lags)]
        self.first_mask = len(self.matrices)
        self.matrices += self.regimes.masks if self.regimes else []

    def on(self, sample: Sample) -> "Assembly":
        """Return the same model on other data."""
        return Assembly(sample, self.spec, self.description)

    def argument(self, role: str) -> str:
        """Name the argument that holds the matrices of "lag", "error", "moving" or "slx"."""
        return getattr(self.spec, role)

    def given(self, role: str) -> Weights:
        """Return a role's matrices as the user gave them."""
        return self.sample.weights.get(self.argument(role), Weights())

    def is_split(self, role: str) -> bool:
        """Say whether a role's coefficients differ by regime, each with a matrix of its own."""
        if self.regimes is None or role == "slx" or not self.given(role):
            return False
        return self.regimes.options.lags if role == "lag" else self.regimes.options.errors

    def _whole(self, role: str) -> Weights:
        given, regimes = self.given(role), self.regimes
        if regimes is None or not (self.is_split(role) and regimes.options.cuts):
            return given
        return replace(given, matrices=tuple(map(regimes.cut, given.matrices)))

    def weights(self, role: str) -> Weights:
        """Return a matrix for each of a role's coefficients."""
        whole, regimes = self._whole(role), self.regimes
        if regimes is None or not self.is_split(role):
            return whole
        keys = (regimes.named(g, p) for g in range(len(regimes)) for p in whole.prefixes())
        return Weights(tuple(regimes.split(whole.matrices)), tuple(keys))

    def parts(self, role: str, letter: str = "") -> list[Part]:
        """Describe those matrices. ``letter`` begins the names of their coefficients."""
        owners = range(len(self.regimes or ())) if self.is_split(role) else [None]
        names = self.given(role).parameters(letter)
        return [Part(name, role, r, g) for g in owners for r, name in enumerate(names)]

    def masked(self, regime: int | None, term: Term) -> Term:
        return term if regime is None else ((self.first_mask + regime, *term[0]), term[1])

    def unmasked(self, term: Term) -> tuple[int | None, Term]:
        """Return a term's regime, and the term as it is on all the rows."""
        word, column = term
        if word and word[0] >= self.first_mask:
            return word[0] - self.first_mask, (word[1:], column)
        return None, term

    def named(self, regime: int | None, name: str) -> str:
        return name if self.regimes is None else self.regimes.named(regime, name)

    @cached_property
    def differs(self) -> dict[str, list[bool]]:
        """Whether the coefficient of each column of "x" and of "yend" differs by regime."""
        x, yend = self.sample.names["x"], self.sample.names["yend"]
        given = [] if self.regimes is None else self.regimes.options.columns
        if given == "all":
            flags = [True] * len(x + yend)
        elif given and all(isinstance(item, bool) for item in given):
            flags = [*given, *[False] * len(x + yend)][: len(x)] + given[len(given) - len(yend) :]
        else:
            chosen = naming.choose(given, x + yend, self.sample.terms, "cols2regi")
            flags = [j in chosen for j in range(len(x + yend))]
        return {"x": flags[: len(x)], "yend": flags[len(x) :]}

    @property
    def has_regime_variances(self) -> bool:
        """Whether each regime's variance is to be estimated, and its rows weighted by that.

        Robust moments allow for any variances as they are, and random effects have theirs.
        """
        if self.regimes is None or not self.regimes.options.errors or self.has_random_effects:
            return False
        return self.description.is_likelihood or not self.dependence.is_robust

    @property
    def has_random_effects(self) -> bool:
        return self.spec.unit_effects == "random" or self.description.has_components

    def weighed(self, matrix: Matrix) -> Matrix:
        """Return a matrix as it acts on the weighted rows, and always as the same object."""
        if (roots := self.sample.roots) is None:
            return matrix
        if not any(matrix is mask for mask in self.matrices[self.first_mask :]):
            own = roots[:: len(roots) // matrix.shape[0]]
            if id(matrix) not in self._weighed:
                self._weighed[id(matrix)] = matrix, similar(matrix, own)
            return self._weighed[id(matrix)][1]
        return matrix

    @cached_property
    def _values(self) -> dict[str, Array]:
        """The weighted data."""
        values, roots = self.sample.values, self.sample.roots
        return values if roots is None else {k: scale_rows(v, roots) for k, v in values.items()}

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

    def endogenous(self) -> list[Part]:
        """Describe the endogenous columns, in their order."""
        names, prefixes = self.sample.names, self.given("lag").prefixes()
        _ = self.used  # refuses more lags in time than there are periods
        y, found = names["y"][0], [Part(name, "yend") for name in names["yend"]]
        found += [Part(f"L{p + 1}_{y}", "past") for p in range(self.spec.time_lags)]
        if self.spec.space_time:
            found += [Part(f"{w}_L1_{y}", "space_time", r) for r, w in enumerate(prefixes)]
        start = 1 + len(names["x"]) + len(names["q"])
        found = [replace(part, term=((), start + j)) for j, part in enumerate(found)]
        lags = [
            Part(f"{prefixes[r]}_{y}", "lag", r, g, self.masked(g, ((r,), start + len(found))))
            for r, g in ((part.matrix, part.regime) for part in self.parts("lag"))
            if r is not None
        ]
        differing = [part for part, differs in zip(found, self.differs["yend"]) if differs]
        own = [
            replace(part, regime=g, term=self.masked(g, part.term))
            for g in range(len(self.regimes or ()))
            for part in differing
        ]
        return own + [part for part in found if part not in differing] + lags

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

    @cached_property
    def _weighted_effects(self) -> Effects:
        if (roots := self.sample.roots) is None:
            return self.effects
        return self.effects.weighted(roots, None if self.panel is None else self.panel.units)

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

    def _clustered(self) -> Clustered | TwoWay:
        given, panel, keys = self.sample.clusters, self.panel, self.sample.roster.keys
        if not given:
            assert panel is not None
            return Clustered(panel.units, str(keys[0]) if keys else "unit")
        if len(given) == 1:
            return self._one_way(given[0])
        if self.given("error") or self.spec.time_lags:
            raise InputError(
                "Two-way clusters need a static model without an error process, since shocks that "
                "rows share would pass for lambda or for y's past. They are in OLS_HigherOrder and "
                "GM_Lag_HigherOrder, and in GM_Panel_HigherOrder and ML_Panel_HigherOrder with "
                "w=[]. Or cluster by one column."
            )
        first, second = map(self._one_way, given)
        for inner, outer in ((first, second), (second, first)):
            if inner.clusters.nests_in(outer.clusters):
                return outer  # the inner clusters are also the cells, so the two cancel
        return TwoWay(first, second)

    def _one_way(self, given: Factor) -> Clustered:
        panel, clusters = self.panel, Grouping.of(self._rows(given.codes))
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
        sample = self.sample
        lags, errors, moving = (
            tuple(map(self.weighed, self.weights(role).matrices))
            for role in ("lag", "error", "moving")
        )
        y, yend = self._values["y"], self._values["yend"]
        history, past = self._past()
        endogenous = [part.term for part in self.endogenous()]
        z = self.columns(terms + endogenous, yend, history, y).array()
        if self.used is not None and sample.is_stacked:
            assert past is not None and sample.panel is not None
            past = replace(past, whole=Whole(sample.panel, self.used, lags, errors))
            rows = np.flatnonzero(self.used)
            fitted = {id(w): compact(select(w, rows)) for w in distinct(lags + errors)}
            lags, errors = (tuple(fitted[id(w)] for w in own) for own in (lags, errors))
        has_variances = sample.regime_variances is not None
        return Problem(
            y=self._rows(y[:, 0]),
            z=self._rows(z),
            exogenous=len(terms),
            instruments=None,
            lag=lags,
            error=errors,
            moving=moving,
            panel=self.panel,
            effects=self._weighted_effects,
            dependence=self.dependence,
            groups=None if sample.groups is None else sample.groups.codes,
            unseen=sample.unseen,
            past=past,
            strata=self.regimes.groups if self.regimes and has_variances else None,
        )

    def columns(self, terms: list[Term], *others: Array) -> Columns:
        """Return the weighted columns of some terms. ``others`` follow x and q."""
        blocks = [self._values["x"], self._values["q"], *others]
        return Columns(terms, list(map(self.weighed, self.matrices)), blocks, self.sample.roots)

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
            standardised = self.standardised([terms[j] for j in kept], r)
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

    def standardised(self, terms: list[Term], r: Array, rows: Any = slice(None)) -> Array:
        """Return the instruments' coordinates as they would be if x and q were standardised.

        Lags are not scaled up again: they vary less than x, and equal weights should see that.
        """
        roots = self.sample.roots
        roots = np.ones(len(self._values["x"])) if roots is None else roots
        base = np.hstack((self._values["x"], self._values["q"]))
        base, roots = within(base, self._weighted_effects, self.panel)[rows], roots[rows]
        is_constant = np.array([self.unmasked(term)[1] == ((), 0) for term in terms], bool)
        if is_constant.any():  # then no origin may matter
            own = r[:, is_constant]
            r = r - own @ np.linalg.lstsq(own, r)[0] * ~is_constant
            base = base - np.outer(roots, roots @ base / (roots @ roots))
        sizes = np.r_[np.linalg.norm(roots), column_norms(base)] / len(base) ** 0.5
        scales = Stability(self.matrices).scales
        return r / [sizes[j] * scales[list(word)].prod() for word, j in terms]
