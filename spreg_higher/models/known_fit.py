"""One solution of a model whose matrices are all known."""

from dataclasses import dataclass
from typing import Self

from ..estimators.description import Estimator
from ..estimators.records import Problem, Solution
from ..inputs.assembly import Assembly
from ..inputs.design import Design, build_design
from .regime_fits import solve


@dataclass(frozen=True)
class KnownFit:
    estimator: Estimator
    design: Design
    solution: Solution
    assembly: Assembly
    solved: Problem | None

    @classmethod
    def of(cls, estimator: Estimator, assembly: Assembly) -> Self:
        design, problem = build_design(assembly)
        estimator = estimator.suited_to(problem)
        return cls(estimator, design, *solve(estimator, assembly, design, problem))
