"""The residuals at one value of lambda, and the search for lambda where effects depend on it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..gmm.forms import Forms
from ..gmm.minimise import Space, minimise
from ..gmm.moments import Moments
from ..gmm.projected import Noise, Operators, ProjectedForms
from ..gmm.whitening import Whitening
from ..notices import Notice, warning
from ..operators.matrices import Array
from .records import Problem

_MOST_ROUNDS = 40


def corrected(
    problem: Problem,
    forms: Operators,
    project: Callable[[Array, float], Array],
    shocks: Array | None,
    *,
    centred: bool = True,
    fewest: int = 4,
) -> ProjectedForms:
    """Correct forms for the effects. Given ``shocks``, their variances may differ in any way,
    and in a panel so may their covariances within a unit."""
    panel = problem.panel
    noise = Noise(len(problem.y), shocks, None if panel is None or shocks is None else panel.units)
    effects = problem.effects
    if panel is not None and effects.has_means and not (problem.time_effects or problem.error):
        project = effects.with_periods(panel.periods).remove.orthogonal
    return ProjectedForms(
        forms,
        project,
        noise,
        effects.largest if panel is None else effects.sweeping(effects.units),
        is_panel=panel is not None,
        centred=centred,
        fewest=fewest,
    )


class Innovations:
    """Whitened residuals, with their moments as polynomials in lambda."""

    def __init__(
        self,
        problem: Problem,
        whiten: Whitening,
        residuals: Array,
        forms: Forms,
        is_robust: bool,
        has_variance: bool = False,
    ) -> None:
        self.problem, self.whiten, self._has_variance = problem, whiten, has_variance
        self.shocks, self.residuals = whiten.split(residuals)
        self.forms: Forms | ProjectedForms = forms
        if problem.effects or problem.panel is not None:
            shocks, fewest = self.shocks if is_robust else None, 4 if problem.effects else 1
            self.forms = corrected(
                problem, forms, whiten.orthogonal, shocks, centred=not has_variance, fewest=fewest
            )

    @property
    def lam(self) -> Array:
        return self.whiten.autoregressive.coefficients

    @property
    def centres(self) -> Array:
        """The mean of each e'Ae, over that of e'e."""
        if isinstance(self.forms, ProjectedForms):
            return self.forms.centres
        return self.forms.diagonals.mean(axis=0) * self._has_variance

    @cached_property
    def moments(self) -> Moments:
        grams = self.forms.grams(self.whiten.columns(self.residuals))
        if not self._has_variance:
            return Moments(grams)
        return Moments(grams, (self.problem.free_rows * self.centres)[:, None, None, None])

    def notices(self) -> tuple[Notice, ...]:
        if isinstance(self.forms, ProjectedForms) and self.problem.effects:
            return self.forms.notices()
        return ()


def settle(
    now: Innovations, move: Callable[[Array], Innovations], root: Array, space: Space
) -> tuple[Array, Innovations, tuple[Notice, ...]]:
    """Minimise, estimate the effects again at the result, and repeat until lambda stands still.

    Return the parameters, the innovations that they came from, and any warning.
    """
    parameters = minimise(now.moments, root, space).parameters
    if not now.problem.effects:
        return parameters, now, ()
    # What is left after a step is of second order, and so far below the probes' own noise.
    tolerance = 0.01 if getattr(now.forms, "probes", 0) else 1e-8
    for attempt in range(_MOST_ROUNDS):
        lam = parameters[: len(now.lam)]
        if space.distance(lam, now.lam) <= tolerance:
            return parameters, now, ()
        now = move(lam if attempt < _MOST_ROUNDS / 4 else (lam + now.lam) / 2)
        parameters = minimise(now.moments, root, space, [parameters]).parameters
    if space.distance(parameters[: len(now.lam)], now.lam) <= 1e-3:
        return parameters, now, ()
    text = (
        "lambda and the fixed effects did not settle together, so lambda is unreliable. Absorb "
        "fewer effects, or use fewer matrices."
    )
    return parameters, now, (warning("unsettled", text),)


def equal_weights(divisors: Array, powers: tuple[int, ...] = (2, 1), lead: int = 0) -> Array:
    """Return the diagonal of equal weights, for ``lead`` moments and then each matrix's."""
    return np.r_[np.ones(lead), (divisors[:, None] ** -np.array(powers, float)).ravel()]
