"""The minimiser: the best of several local searches, where the process is stable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import EstimationError
from ..operators.matrices import Array
from ..operators.stability import Stability

MomentFunction = Callable[[Array], tuple[Array, Array]]

_STIFF = 1e5  # weight of a violated constraint, relative to the moments
_MOST_FACES = 12


@dataclass(frozen=True)
class Minimum:
    """The best admissible point, and the unconstrained minimum that led to it."""

    parameters: Array
    free: Array
    objective: float
    others: tuple[tuple[float, Array], ...] = ()  # the other local minima, with their objectives


@dataclass(frozen=True)
class Space:
    """A parameter vector: spatial processes first, then free values, then variances."""

    processes: Sequence[Stability]
    free: int = 0
    variances: int = 0

    @cached_property
    def size(self) -> int:
        return sum(map(len, self.processes)) + self.free + self.variances

    @cached_property
    def positive(self) -> slice:
        return slice(self.size - self.variances, self.size)

    def parts(self) -> list[tuple[slice, Stability]]:
        ends = np.cumsum([len(process) for process in self.processes])
        return [(slice(e - len(p), e), p) for e, p in zip(ends, self.processes) if len(p)]

    @cached_property
    def scales(self) -> Array:
        """What frees each spatial coefficient from the units of its matrix."""
        return np.concatenate([[], *(process.scales for process in self.processes)])

    def distance(self, a: Array, b: Array) -> float:
        """Return how far apart the spatial coefficients of two points are."""
        return float(np.abs(a - b)[: len(self.scales)] @ self.scales)

    def agree(self, a: Array, b: Array) -> bool:
        rest = slice(len(self.scales), None)
        gap, size = (np.abs(v[rest]).max(initial=0) for v in (a - b, b))
        return self.distance(a, b) <= 1e-6 and gap <= 1e-6 * size

    def starts(self) -> list[Array]:
        """Return fixed starts: the origin, each axis both ways, and the diagonals."""
        scales = self.scales
        axes = 0.6 * np.eye(len(scales))
        points = [np.zeros(len(scales)), *axes, *-axes]
        if len(scales) > 1:
            even = np.concatenate([np.full(len(p), 0.8 / max(len(p), 1)) for p in self.processes])
            points += [even, -even]
        rest = np.zeros(self.size - len(scales))
        return [np.concatenate((point / scales, rest)) for point in points]


def minimise(
    moments: MomentFunction,
    root: Array,
    space: Space,
    starts: Sequence[Array] | None = None,
    *,
    complete: bool = True,
) -> Minimum:
    """Minimise the squared length of ``root @ moments(x)`` over the admissible x.

    ``complete`` first moves each start's variances to their best values.
    """
    if len(root) < space.size:
        raise EstimationError(
            f"The model has {space.size} parameters to estimate from only {len(root)} "
            "independent moments. Use fewer matrices, or matrices that differ more."
        )
    search = _Search(moments, root, space)
    found: list[tuple[float, Array]] = []
    for start in space.starts() if starts is None else starts:
        point = search.descend(search.complete(start) if complete else start)
        if np.isfinite(point).all() and not any(space.agree(point, p) for _, p in found):
            found.append((search.objective(point), point))

    best: Minimum | None = None
    for objective, point in sorted(found, key=lambda item: item[0]):
        ceiling = np.inf if best is None else best.objective
        if objective >= ceiling:
            break
        admissible = point if search.admits(point) else search.constrain(point, ceiling)
        if admissible is not None and (value := search.objective(admissible)) < ceiling:
            best = Minimum(admissible, point, value, tuple(f for f in found if f[1] is not point))
    if best is None:
        raise EstimationError(
            "The moments have no finite minimum. Check the data for extreme values, or use "
            "fewer matrices."
        )
    return best


def minimise_updating(
    moments: MomentFunction,
    covariance: Callable[[Array], Array],
    root: Array,
    space: Space,
    start: Array,
) -> Minimum:
    """Minimise with the optimal weights of each point in turn: continuously updated GMM.

    ``root`` holds the optimal weights of some nearby point, and so sets the moments' rank.
    """
    scales = space.scales
    largest = np.abs(start[len(scales) :]).max()
    steps = 1e-6 * np.diag(np.r_[1 / scales, np.full(space.size - len(scales), largest)])
    half = np.tri(len(root)) - np.eye(len(root)) / 2

    def whitened(point: Array) -> tuple[Array, Array]:
        values, jacobian = moments(point)
        try:
            weights = np.linalg.inv(np.linalg.cholesky(root @ covariance(point) @ root.T)) @ root
        except np.linalg.LinAlgError:  # far outside the admissible region
            return np.full(len(root), 1e50), root @ jacobian
        values = weights @ values
        changes = np.array([covariance(point + s) - covariance(point - s) for s in steps])
        # The derivative of a Cholesky factor is the lower triangle of the whitened change.
        drift = (half * (weights @ changes @ weights.T)) @ values
        return values, weights @ jacobian - drift.T / (2 * np.diag(steps))

    return minimise(whitened, np.eye(len(root)), space, [start], complete=False)


class _Search:
    """Levenberg-Marquardt on the weighted moments, with constraints as stiff residuals."""

    def __init__(self, moments: MomentFunction, root: Array, space: Space) -> None:
        self._moments, self._root, self._space = moments, root, space
        self._last: tuple[bytes, Array, Array] = (b"", root, root)

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        # MINPACK asks for the value and the Jacobian of one point separately.
        if (key := point.tobytes()) != self._last[0]:
            values, jacobian = self._moments(point)
            self._last = (key, self._root @ values, self._root @ jacobian)
        return self._last[1:]

    def objective(self, point: Array) -> float:
        values = self.evaluate(point)[0]
        return float(values @ values)

    def complete(self, start: Array) -> Array:
        """Set the variances, in which the moments are linear, to their best values."""
        point, positive = start.copy(), self._space.positive
        if self._space.variances:
            values, jacobian = self.evaluate(point)
            lengths = _lengths(jacobian[:, positive])
            point[positive] -= np.linalg.lstsq(jacobian[:, positive] / lengths, values)[0] / lengths
        return point

    def descend(self, start: Array, evaluate: MomentFunction | None = None) -> Array:
        from scipy.optimize import leastsq

        function = evaluate or self.evaluate
        values, jacobian = self.evaluate(start)
        # Measured against the start, no tolerance or step depends on the units of y.
        unit = np.linalg.norm(values) or 1.0
        with np.errstate(all="ignore"):
            return leastsq(
                lambda x: function(x)[0] / unit,
                start,
                Dfun=lambda x: function(x)[1] / unit,
                full_output=True,  # silences the warning that no further progress is possible
                ftol=1e-15,
                xtol=1e-12,
                maxfev=300,
                factor=1.0,
                diag=_lengths(jacobian) / unit,
            )[0]

    def admits(self, point: Array) -> bool:
        return bool((point[self._space.positive] >= 0).all()) and all(
            process.is_within(point[part], process.limit) for part, process in self._space.parts()
        )

    def constrain(self, point: Array, ceiling: float) -> Array | None:
        """Move to the best point on the boundary nearby; None if it is above ``ceiling``.

        The stable region is built up from the faces ``abs(face @ x) = 1`` that the search runs
        into, so that few eigenvalues are computed.
        """
        faces: list[Array] = []
        point = point.copy()
        for attempt in range(_MOST_FACES):
            known = len(faces)
            for part, process in self._space.parts():
                if not process.is_within(point[part], process.edge + 1e-4):
                    face = np.zeros(len(point), complex)
                    face[part] = process.face(point[part], process.edge + 1e-4) / process.edge
                    point[part] *= (1 + 1e-5) / abs(face @ point)
                    faces.append(face)
            if attempt and len(faces) == known:
                break
            point = self._descend_within(point, faces)
            if not self.objective(point) < ceiling:
                return None
        for part, process in self._space.parts():
            if not process.is_within(point[part], process.edge):
                point[part] *= process.edge / process.radius(point[part])
        point[self._space.positive] = np.maximum(point[self._space.positive], 0)
        return point

    def _descend_within(self, start: Array, faces: list[Array]) -> Array:
        """A search that lands a hair inside a face stalls at its kink, so it goes on along it."""
        penalised = self._penalised(start, faces)
        point = self.descend(start, penalised)
        along = self.descend(point, self._penalised(point, faces, holds=True))
        return min(point, along, key=lambda own: np.linalg.norm(penalised(own)[0]))

    def _penalised(self, near: Array, faces: list[Array], holds: bool = False) -> MomentFunction:
        """With ``holds``, the faces on which ``near`` lies bind from both sides."""
        positive = self._space.positive
        lengths = _STIFF * _lengths(self.evaluate(near)[1])
        normals = np.array(faces, complex).reshape(-1, len(near))
        stiffness = np.array([lengths[n != 0].max() / np.abs(n).max() for n in normals])
        floors = np.diag(lengths)[positive]
        is_held = holds & (np.abs(normals @ near) > 1 - 1e-6)

        def penalised(point: Array) -> tuple[Array, Array]:
            values, jacobian = self.evaluate(point)
            eigenvalues = normals @ point
            radii = np.abs(eigenvalues)
            outside = stiffness * ((radii > 1) | is_held)
            slopes = (np.conj(eigenvalues)[:, None] * normals).real
            below = floors * (point[positive] < 0)[:, None]
            return (
                np.concatenate((values, outside * (radii - 1), below @ point)),
                np.vstack((jacobian, (outside / np.maximum(radii, 1))[:, None] * slopes, below)),
            )

        return penalised


def _lengths(jacobian: Array) -> Array:
    lengths = np.linalg.norm(jacobian, axis=0)
    return np.where(lengths > 0, lengths, 1.0)
