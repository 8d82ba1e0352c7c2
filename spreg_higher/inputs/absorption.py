"""The terms of a model's fixed effects: levels and slopes, for units, periods and other groups."""

from functools import cached_property

import numpy as np

from ..errors import InputError
from ..gmm.basis import independent, triangle
from ..notices import Notice, note
from ..operators.effects import Effect
from ..operators.groups import Grouping, Panel
from ..operators.matrices import Array, column_norms
from .labelling import Factor
from .sample import Sample
from .specification import Specification


class Absorption:
    """``panel`` and the terms cover the ``used`` rows; all of them, if that is None."""

    def __init__(
        self, sample: Sample, spec: Specification, panel: Panel | None, used: Array | None
    ) -> None:
        self._sample, self._spec, self._panel, self._used = sample, spec, panel, used
        self._unit, self._time = "unit", "time"
        if panel is not None and sample.roster.keys:
            self._unit, self._time = map(str, sample.roster.keys)

    @cached_property
    def terms(self) -> tuple[Effect, ...]:
        absorbed = [Effect(factor.name, "absorbed", factor.grouping) for factor in self.factors[0]]
        slopes = [term for term, _ in self._slopes]
        return (*self._panel_levels, *absorbed, *self._unit_slopes(), *slopes)

    @property
    def factor_of(self) -> dict[str, Factor]:
        """The groups of each absorbed term, by its name."""
        levels = {factor.name: factor for factor in self.factors[0]}
        return levels | {term.name: factor for term, factor in self._slopes}

    @cached_property
    def _panel_levels(self) -> list[Effect]:
        panel, terms = self._panel, []
        if panel is not None and self._spec.unit_effects == "fixed":
            terms.append(Effect(self._unit, "unit", panel.units))
        if panel is not None and self._spec.time_effects:
            terms.append(Effect(self._time, "period", panel.periods))
        return terms

    def _unit_slopes(self) -> list[Effect]:
        panel, terms = self._panel, []
        if panel is not None and self._spec.unit_trends:
            clock = 1.0 * (panel.clock - self._sample.roster.calendar.steps[0])
            terms.append(Effect(f"{self._unit}[trend]", "unit", panel.units, clock, "clock"))
        if panel is not None and self._spec.factors == "averages":
            terms += [
                Effect(f"{self._unit}[mean {name}]", "unit", panel.units, means, "mean")
                for name, means in self._period_means(panel).items()
            ]
        return terms

    def _period_means(self, panel: Panel) -> dict[str, Array]:
        """Return each row's period means, less those that only rounding tells from the others."""
        roles, sample = ("y", "x", "yend"), self._sample
        names = [name for role in roles for name in sample.names[role]]
        values = np.hstack([sample.values[role] for role in roles])
        means, count = panel.periods.means(values), len(panel.periods)
        known = [np.ones(count), *[panel.steps - panel.steps.mean()] * self._spec.unit_trends]
        columns = np.column_stack((*known, means))
        sizes = column_norms(values) * (count / len(values)) ** 0.5
        lengths = np.r_[column_norms(columns[:, : len(known)]), sizes]
        padded = np.vstack((columns, np.zeros((len(lengths),) * 2)))  # periods may be fewer
        kept = independent(triangle(padded), lengths, 1e-10) - len(known)
        return {names[j]: means[:, j].take(panel.periods.codes) for j in kept[kept >= 0]}

    def _on_rows(self, factor: Factor) -> Factor:
        """Return a factor for the used rows, unless only unit effects could stand for it."""
        if self._used is not None:
            codes = factor.codes[self._used]
            factor = Factor(factor.name, Grouping.of(codes).codes, factor.labels[np.unique(codes)])
        panel, effects = self._panel, self._spec.unit_effects
        if panel is not None and effects != "fixed" and factor.grouping.nests_in(panel.units):
            result = "removes the random unit effects" if effects else "gives the units effects"
            raise InputError(
                f'Absorbing {factor.name!r} {result}. Pass effects="fixed" in its place.'
            )
        return factor

    @cached_property
    def factors(self) -> tuple[list[Factor], list[Notice]]:
        """The absorbed factors that add to the other effects, and notes on those that do not."""
        given, kept, notes = list(map(self._on_rows, self._sample.absorbed)), [], []
        titles = {"unit": "the unit effects", "period": "the time effects"}
        known = {titles[term.kind]: term.groups for term in self._panel_levels}
        for factor in sorted(given, key=lambda factor: -len(factor.labels)):
            if finer := [name for name, own in known.items() if own.nests_in(factor.grouping)]:
                text = (
                    f"The effects of {factor.name!r} add nothing to {finer[0]}, which nest in them."
                )
                notes.append(note("nested-effects", text, factor.name))
            else:
                kept.append(factor)
                known[f"those of {factor.name!r}"] = factor.grouping
        return [f for f in given if any(f is k for k in kept)], notes

    @cached_property
    def _slopes(self) -> list[tuple[Effect, Factor]]:
        """The formula's slopes. Terms with the same groups share one object, and so one sweep."""
        known = [term.groups for term in self._panel_levels]
        known += [factor.grouping for factor in self.factors[0]]
        found = []
        for slope in self._sample.slopes:
            factor = self._on_rows(slope.factor)
            own = factor.grouping
            groups = next((g for g in known if len(g) == len(own) and g.nests_in(own)), own)
            known.append(groups)
            places = np.empty(len(own), int)
            places[groups.codes] = own.codes
            values = slope.values if self._used is None else slope.values[self._used]
            term = Effect(slope.name, "absorbed", groups, values)
            found.append((term, Factor(factor.name, groups.codes, factor.labels[places])))
        return found
