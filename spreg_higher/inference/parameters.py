"""The table of a model's parameters. Names, tests, impacts, plots and tables select from it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, listing
from ..estimators.records import Solution
from ..inputs import naming
from ..inputs.assembly import Assembly
from ..inputs.design import Design
from ..operators.matrices import Array

#: Each spatial process, with the letter of its coefficients.
PROCESSES = {"lag": "rho", "error": "lambda", "moving": "theta"}
#: The lags of y, in time and in space.
LAGS_OF_Y = ("past", "space_time", "lag")
ENDOGENOUS = ("yend", *LAGS_OF_Y)


@dataclass(frozen=True)
class Parameter:
    """Roles are "constant", "x", "slx", "rate", "variance", ``ENDOGENOUS`` and ``PROCESSES``."""

    name: str
    role: str
    term: str  # the formula's term, after the matrix that lags it
    matrix: int | None = None  # its place among the matrices of its role
    regime: int | None = None  # its place among the regimes; None where all rows share it
    variable: str | None = None  # the column of the data that it multiplies, perhaps lagged
    word: tuple[int, ...] = ()  # the assembly's matrices that lag that column, with any mask
    bare: str = ""  # its name without a regime's prefix, in a model with regimes


class Parameters:
    """The parameters, in the order of the estimates."""

    def __init__(self, rows: list[Parameter]) -> None:
        self._rows = rows
        self.names = [row.name for row in rows]
        self.terms = [row.term for row in rows]
        if repeated := [repr(name) for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"Two parameters would be named {listing(repeated)}. Rename a column.")

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, place: int) -> Parameter:
        return self._rows[place]

    def find(self, name: str) -> Parameter | None:
        return next((row for row in self._rows if row.name == name), None)

    def places(self, *roles: str) -> Array:
        return np.array([i for i, row in enumerate(self._rows) if row.role in roles], int)

    def names_of(self, *roles: str) -> list[str]:
        return [row.name for row in self._rows if row.role in roles]

    def count(self, *roles: str) -> int:
        return sum(row.role in roles for row in self._rows)


def list_parameters(assembly: Assembly, design: Design, solution: Solution) -> Parameters:
    rows = list(_exogenous(assembly, design))
    for part in assembly.endogenous():
        term = assembly.sample.terms.get(part.name) or naming.term_of(part.name)
        own = (part.name, part.term[0]) if part.role == "yend" else ()
        rows.append(Parameter(part.name, part.role, term, part.matrix, part.regime, *own))
    for role in ("error", "moving"):
        parts = assembly.parts(role, PROCESSES[role])
        rows += [Parameter(p.name, role, naming.term_of(p.name), p.matrix, p.regime) for p in parts]
    if assembly.regimes is not None:
        rows = [_with_prefix(row, assembly) for row in rows]
    if len(solution.rates):
        rows += [Parameter(name, "rate", name, bare=name) for name in rate_names(assembly)]
    if len(solution.covariance) > len(rows):  # the variances were estimated as parameters
        renamed = {"sigma2_mu": "sigma2_1"} if assembly.description.reports_sigma2_1 else {}
        names = [renamed.get(name, name) for name in solution.variances]
        rows += [Parameter(name, "variance", name) for name in names]
    return Parameters(rows)


def rate_names(assembly: Assembly) -> list[str]:
    """Name each curve after its matrix: decay or decay_road, and decay_error if that is taken."""
    roles = {assembly.argument(role): role for role in ("slx", "error", "lag")}
    names: dict[tuple[int, str, int], str] = {}
    order, curves = ["lag", "error", "slx"], assembly.sample.curves
    firsts = [
        min((order.index(roles.get(name, "slx")), name, r) for name, r in c.uses) for c in curves
    ]
    for rank, argument, place in sorted(firsts):
        weights = assembly.sample.weights[argument]
        name = weights.parameters("decay")[place]
        if name in names.values():
            name = weights.parameters(f"decay_{order[rank]}")[place]
        names[rank, argument, place] = name
    return [names[first] for first in firsts]


def _with_prefix(row: Parameter, assembly: Assembly) -> Parameter:
    """As in spreg, a shared lambda has none."""
    if row.regime is None and row.role in ("error", "moving"):
        return replace(row, bare=row.name)
    name, term = (assembly.named(row.regime, text) for text in (row.name, row.term))
    return replace(row, name=name, term=term, bare=row.name)


def _exogenous(assembly: Assembly, design: Design) -> Iterator[Parameter]:
    sample = assembly.sample
    for name, whole in zip(design.name_x, design.terms):
        regime, (word, column) = assembly.unmasked(whole)
        name = name.removeprefix(assembly.named(regime, ""))
        if not column:
            yield Parameter(name, "constant", name, None, regime)
            continue
        variable = sample.names["x"][column - 1]
        term = naming.term_of(name)
        if variable in sample.terms:
            term = name.removesuffix(variable) + sample.terms[variable]
        if word:
            matrix = assembly.slx.index(word[0])
            yield Parameter(name, "slx", term, matrix, regime, variable, whole[0])
        elif not assembly.spec.constant and np.ptp(sample.values["x"][:, column - 1]) == 0:
            yield Parameter(name, "constant", term, None, regime)
        else:
            yield Parameter(name, "x", term, None, regime, variable, whole[0])
