"""Whether one model is a special case of another, judged by their columns and their matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..errors import listing
from ..gmm.basis import triangle
from ..operators.matrices import Array, Matrix, column_norms, lag
from .pairing import probes
from .result import Result

_EXOGENOUS, _IN_TIME = ("constant", "x", "slx"), ("past", "space_time")
_PLURALS = {"lag": "lag matrices", "error": "error matrices"}
_AGAINST_BOTH = "Test each of the two against the model with both a lag of y and an error process."
_TOLERANCE = 1e-6  # of a column's spread; single precision loses less
_ROUNDED = 1e-5  # of a row's sum, for standardised weights that were rounded in a file


@dataclass(frozen=True)
class Nesting:
    """How the restricted model lies within the full one."""

    point: Array | None  # its estimates in the full model's parameters; None for a common factor
    zeros: tuple[str, ...] = ()  # the full model's parameters that it holds at zero
    is_regular: bool = True  # whether it is one point there, at which rho and lambda differ
    idle: tuple[str, ...] = ()  # the full model's rates of decay that then have no effect


@dataclass(frozen=True)
class Obstacle:
    """Why it does not."""

    cause: str
    remedy: str


@dataclass(frozen=True)
class _Fit:
    """The regression of some columns on others."""

    loadings: Array
    is_spanned: Array  # for each column
    is_needed: Array  # for each of the others


def _regress(columns: Array, basis: Array, floors: Array) -> _Fit:
    k, count = basis.shape[1], columns.shape[1]
    if not (k and count):
        return _Fit(np.zeros((k, count)), column_norms(columns) <= floors, np.zeros(k, bool))
    r = triangle(np.hstack((basis, columns)))
    loadings = linalg.solve_triangular(r[:k, :k], r[:k, k:])
    shares = np.abs(loadings) * column_norms(basis)[:, None]
    return _Fit(loadings, column_norms(r[k:, k:]) <= floors, (shares > floors).any(axis=1))


class Pair:
    """Two fits with the same effects. ``rows`` has the restricted one's for each of the full's."""

    def __init__(self, restricted: Result, full: Result, rows: Array) -> None:
        self.restricted, self.full, self.rows = restricted, full, rows
        values = probes(len(rows))
        self._own = {
            role: _sketches(getattr(restricted.natural, role), values, rows) for role in _PLURALS
        }
        self._other = {
            role: _sketches(getattr(full.natural, role), values[rows], slice(None))
            for role in _PLURALS
        }

    def nesting(self) -> Nesting | Obstacle:
        restricted, full = self.restricted, self.full
        if extra := [name for name in _variances(restricted) if name not in _variances(full)]:
            return Obstacle(
                f"the full model lacks {listing(extra)}", "Give it the same random effects."
            )
        if not self._has_variances():
            return Obstacle(
                "the full model lacks the restricted one's variance for each regime",
                "Give both the same regime_err_sep, which after OLS is True by default.",
            )
        parts: dict[tuple[str, ...], _Fit] = {
            roles: self._columns(self._z(roles), roles) for roles in (_EXOGENOUS, _IN_TIME)
        }
        for roles, fit in parts.items():
            if lacking := self._lacking(roles, fit):
                return Obstacle(
                    f"the full model's regressors do not span {lacking}", "Add those to it."
                )
        parts |= {(role,): _matrices(self._own[role], self._other[role]) for role in _PLURALS}
        for role, plural in _PLURALS.items():
            if lacking := self._lacking((role,), parts[(role,)]):
                if self._may_factor():
                    return self._common_factor() or Nesting(None)
                return Obstacle(
                    f"the full model's {plural} do not span the matrix of {lacking}",
                    self._matrix_remedy(role),
                )
        point, zeros = np.zeros(len(full.parameters)), []
        for roles, fit in parts.items():
            places = full.parameters.places(*roles)
            point[places] = fit.loadings @ restricted.values(*roles)
            zeros += [full.parameters.names[i] for i in places[~fit.is_needed]]
        zeros += [name for name in _variances(full) if name not in _variances(restricted)]
        return Nesting(point, tuple(zeros), self._is_regular())

    def _matrix_remedy(self, role: str) -> str:
        for assembly in (self.restricted.assembly, self.full.assembly):
            if assembly.regimes and assembly.is_split(role) and assembly.regimes.options.cuts:
                return (
                    "Cutting the links between regimes changes the matrices, so pass "
                    "cut_links=False where rho or lambda differs by regime."
                )
        return "Give it that matrix too, in the same role."

    def _has_variances(self) -> bool:
        """Say whether the full model's variances differ wherever the restricted one's do."""
        own, other = self.restricted.plain.strata, self.full.plain.strata
        return own is None or (other is not None and other.is_constant(own.codes[self.rows]))

    def _z(self, roles: Sequence[str]) -> Array:
        return self.restricted.natural.z[:, self.restricted.parameters.places(*roles)]

    def _lacking(self, roles: Sequence[str], fit: _Fit) -> str:
        names = self.restricted.parameters.names_of(*roles)
        return listing(repr(name) for name, found in zip(names, fit.is_spanned) if not found)

    def _columns(self, columns: Array, roles: Sequence[str], floor: float = 1e-10) -> _Fit:
        """Regress columns in the restricted model's order on the full one's, net of the effects."""
        problem, columns = self.full.natural, columns[self.rows]
        net = problem.within(columns) if columns.size else columns
        # A large mean must not hide a difference.
        floors = _TOLERANCE * column_norms(net - net.mean(axis=0)) + floor * column_norms(columns)
        return _regress(net, problem.demeaned[1][:, self.full.parameters.places(*roles)], floors)

    def _may_factor(self) -> bool:
        """Say whether an error model's filter is one that the full model can apply to y."""
        problem = self.restricted.natural
        is_spanned = _matrices(self._own["error"], self._other["lag"]).is_spanned.all()
        return bool(problem.error and not problem.lag and is_spanned)

    def _common_factor(self) -> Obstacle | None:
        """Return what the full model lacks of the error model's filtered regressors."""
        return self._unspanned_lags(self.restricted.natural.error)

    def _unspanned_lags(self, matrices: Sequence[Matrix], is_full: bool = False) -> Obstacle | None:
        """``is_full`` says that the matrices are in the full model's order."""

        def lagged(matrix: Matrix, columns: Array) -> Array:
            if is_full:
                return lag(matrix, columns[self.rows])[np.argsort(self.rows)]
            return lag(matrix, columns)

        def lacking(roles: Sequence[str], among: Sequence[str], floor: float = 1e-10) -> str:
            if not (columns := self._z(roles)).size:
                return ""
            fits = (self._columns(lagged(m, columns), among, floor) for m in matrices)
            return next(filter(None, (self._lacking(roles, fit) for fit in fits)), "")

        lead = "an error model lies within a lag model only if that has the spatial lag of"
        if names := lacking(("x", "slx"), _EXOGENOUS) or lacking(_IN_TIME, _IN_TIME):
            remedy = (
                "Lag every regressor in the full model: pass slx_lags=1, or one more than the "
                "error model has, and leave out slx_vars."
            )
            if self.restricted.assembly.regimes is not None:
                remedy = f"The lags of x are not the lags of each regime's x. {_AGAINST_BOTH}"
            return Obstacle(
                f"{lead} each of its regressors, and the full model lacks that of {names}", remedy
            )
        if lacking(("constant",), _EXOGENOUS, _ROUNDED):
            return Obstacle(
                f"{lead} the constant, which islands or unequal row sums make a new regressor",
                "Add each matrix's row sums to the full model's x; for standardised weights, that "
                "is a dummy for the islands.",
            )
        if (dummies := self.restricted.effects.columns()) is not None:
            levels = dummies @ probes(dummies.shape[1])[:, :2]
            fits = (self._columns(lagged(m, levels), _EXOGENOUS, _ROUNDED) for m in matrices)
            if not all(fit.is_spanned.all() for fit in fits):
                return Obstacle(
                    f"{lead} the fixed effects, which the effects themselves do not span here",
                    _AGAINST_BOTH,
                )
        return None

    def _is_regular(self) -> bool:
        """Say whether the null keeps the full model's rho and lambda from trading places."""
        own, other = self.restricted.natural, self.full.natural
        if not (other.lag and other.error) or (own.lag and own.error):
            return True
        if own.error:  # it is in the full model twice, if it is also a common factor there
            return not self._may_factor() or self._common_factor() is not None
        if own.lag:  # with a constant alone, a lag model is an error model too
            is_shared = _matrices(self._own["lag"], self._other["error"]).is_spanned.all()
            is_bare = not self.restricted.parameters.count("x", "slx", *_IN_TIME)
            return not (is_shared and is_bare) or self._unspanned_lags(own.lag) is not None
        # At zero the two scores of a shared matrix differ only by the lag of the mean.
        shared = [
            matrix
            for role, rival in (("lag", "error"), ("error", "lag"))
            for matrix, is_shared in zip(
                getattr(other, role), _matrices(self._other[role], self._other[rival]).is_spanned
            )
            if is_shared
        ]
        return all(self._unspanned_lags([matrix], True) is not None for matrix in shared)


def _sketches(matrices: Sequence[Matrix], values: Array, rows: Array | slice) -> Array:
    """Return a column for each matrix, with the same linear relations as the matrices have."""
    columns = [lag(matrix, values)[rows].ravel() for matrix in matrices]
    return np.column_stack(columns) if columns else np.zeros((values.size, 0))


def _matrices(sketches: Array, among: Array) -> _Fit:
    return _regress(sketches, among, _TOLERANCE * column_norms(sketches))


def _variances(result: Result) -> list[str]:
    return [name for name in result.solution.variances if name != "sigma2_v"]
