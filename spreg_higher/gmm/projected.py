"""Quadratic moments of residuals from which effects were projected out.

The residuals are Q e, so e'Ae has the mean tr(QAQ V) and not zero. Each form therefore gives up
that multiple of the identity which restores a mean of zero. The traces are exact for few rows,
and otherwise come from seeded probes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from ..notices import Notice, note
from ..operators.groups import Grouping
from ..operators.matrices import Array, by_unit, scale_rows
from ..operators.traces import sign_probes
from .forms import Forms

EXACT_UP_TO = 600  # rows or clusters
_ROUGH = 1e-3  # a probe's projection needs no more digits than its noise leaves


class Operators(Protocol):
    """Symmetric matrices that can be applied to blocks of columns."""

    diagonals: Array

    def images(self, block: Array) -> list[Array]: ...

    def grams(self, left: Array, right: Array | None = None) -> Array: ...


class Noise:
    """A root R of the shocks' estimated covariance V = R R'.

    V is the identity, or holds the squared ``residuals``, or their products within ``clusters``.
    """

    def __init__(
        self, n: int, residuals: Array | None = None, clusters: Grouping | None = None
    ) -> None:
        self.sizes = np.ones(n) if residuals is None else residuals
        self.clusters = clusters
        self.width = n if clusters is None else len(clusters)

    def draw(self, signs: Array) -> Array:
        if self.clusters is None:
            return scale_rows(signs, np.abs(self.sizes))
        return scale_rows(np.take(signs, self.clusters.codes, axis=0), self.sizes)

    def back(self, values: Array) -> Array:
        if self.clusters is None:
            return scale_rows(values, np.abs(self.sizes))
        return self.clusters.sums(scale_rows(values, self.sizes))


class ProjectedForms:
    """The forms Q (A - centre I) Q, for residuals that are already projected.

    The probes' noise is cut by a control: the same trace with only the means of ``control``
    removed, which is known exactly.
    """

    def __init__(
        self,
        forms: Operators,
        project: Callable[[Array, float], Array],
        noise: Noise,
        control: Grouping | None = None,
        *,
        is_panel: bool = False,
        centred: bool = True,
        fewest: int = 4,
    ) -> None:
        self._forms, self._project, self._noise, self._centred = forms, project, noise, centred
        self._control = control if isinstance(forms, Forms) else None
        self.diagonals, self._is_panel = forms.diagonals, is_panel
        self._rows, width = len(noise.sizes), noise.width
        is_small = width <= EXACT_UP_TO and width * self._rows <= 2**19
        self._count = width if is_small else min(max(fewest, min(2**18 // self._rows, 64)), width)
        self.probes = self._count if self._count < width else 0
        self._tolerance = _ROUGH if self.probes else 1e-10

    def __len__(self) -> int:
        return self.diagonals.shape[1]

    @cached_property
    def _probed(self) -> tuple[Array, float, list[Array]]:
        """Return tr(QAQ V) for each form, tr(Q V), and the probes that will serve ``traces``."""
        totals, mass, kept = np.zeros(len(self)), 0.0, []
        for signs in sign_probes(self._noise.width, self._count, self._rows // 2):
            drawn = self._noise.draw(signs)
            projected = self._project(drawn, self._tolerance)
            mass += float(np.vdot(projected, projected))
            if not self.probes:
                totals += [np.vdot(projected, image) for image in self._forms.images(projected)]
                kept.append(projected)
                continue
            # A variance needs only a relative accuracy, which many rows give by themselves.
            kept = kept or [projected[:, : max(1, 2**18 // self._rows)].copy()]
            plain = drawn if self._control is None else self._control.demean(drawn)
            if not np.array_equal(projected, plain):
                grams = self._forms.grams(projected) - self._forms.grams(plain)
                totals += np.trace(grams, axis1=1, axis2=2)
        return totals + (self._known() if self.probes else 0), mass, kept

    def _known(self) -> Array:
        """Return the mean of the control. A panel's forms never link two rows of one unit."""
        noise, groups = self._noise, self._control
        diagonals = self.diagonals
        if groups is None or self._is_panel:
            return by_unit(noise.sizes**2, len(diagonals)).sum(axis=1) @ diagonals
        assert isinstance(self._forms, Forms)
        variances = noise.sizes**2
        means = groups.sums(variances * groups.leverages)
        shares = (means.take(groups.codes) - 2 * variances) / groups.masses.take(groups.codes)
        known = shares @ self._forms.within(groups)
        if self._forms.has_diagonals:
            known += (variances + shares * groups.columns.data**2) @ diagonals
        return known

    @cached_property
    def centres(self) -> Array:
        """The mean of each e'Ae, over that of e'e."""
        return self._probed[0] / self._probed[1]

    def grams(self, left: Array, right: Array | None = None) -> Array:
        grams = self._forms.grams(left, right)
        if self._centred:
            grams -= self.centres[:, None, None] * (left.T @ (left if right is None else right))
        return grams

    def traces(self, residuals: Array) -> Array:
        """Return tr(A V B V) for every pair, with V scaled to the sum of squared residuals."""
        return self._traces * (residuals @ residuals / self._probed[1]) ** 2

    @cached_property
    def _traces(self) -> Array:
        result, used = np.zeros((len(self),) * 2), 0
        centres = self.centres * self._centred
        for projected in self._probed[2]:
            images = self._forms.images(projected)
            block = np.hstack([image - c * projected for image, c in zip(images, centres)])
            back = self._noise.back(self._project(block, self._tolerance))
            flat = back.reshape(len(back), len(self), -1).transpose(1, 0, 2).reshape(len(self), -1)
            result += flat @ flat.T
            used += projected.shape[1]
        return result * self._count / used

    def notices(self) -> tuple[Notice, ...]:
        if not self.probes:
            return ()
        text = f"The moments are corrected for the effects by {self.probes} seeded probes."
        return (note("probes", text),)
