"""The one module that imports spreg. That takes over a second, so each function does it late."""

import inspect
import sys
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_FIGURES = ("coefficients", "std_err", "zt_stat", "prob")  # spreg's columns


def inverse_of(matrix: Array) -> Array:
    """Return the exact inverse of a small map's filter."""
    from spreg.sputils import spinv

    return spinv(matrix)


def log_determinant(matrix: Any) -> float:
    """Return the exact log-determinant of a small map's filter, which is dense or CSC."""
    from spreg.sputils import splogdet

    return float(splogdet(matrix))


def cross_product(left: Array, right: Array) -> Array:
    from spreg.sputils import spdot

    return spdot(left.T, right)


def jarque_bera(residuals: Array) -> float:
    from spreg import diagnostics

    return float(diagnostics.jarque_bera(SimpleNamespace(n=len(residuals), u=residuals))["jb"])


def moran_z(residuals: Array, basis: Array, matrix: Any, total: float, traces: float) -> float:
    """Standardise Moran's I by its exact moments, after OLS on an orthonormal ``basis``.

    ``total`` is the sum of the weights, and ``traces`` is tr(WW + W'W).
    """
    from scipy import sparse
    from spreg import MoranRes

    n, k = basis.shape
    fit = SimpleNamespace(
        u=residuals[:, None], utu=residuals @ residuals, x=basis, xtxi=np.eye(k), k=k
    )
    matrix = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else matrix
    return float(MoranRes(fit, SimpleNamespace(sparse=matrix, n=n, s0=total, s1=traces), z=True).zI)


def is_spreg(model: Any) -> bool:
    return any(base.__module__.split(".")[0] == "spreg" for base in type(model).__mro__)


def is_asked_by_condition_index() -> bool:
    """Say whether spreg's ``condition_index`` is reading the property that calls this.

    It takes any model that has ``xtx`` for one without instruments, and ours all have it. Where
    Python shows no frames the answer is no, and that function then judges X in place of H.
    """
    function = getattr(sys.modules.get("spreg.diagnostics"), "condition_index", None)
    callers = inspect.currentframe()
    for _ in range(2):
        callers = callers and callers.f_back
    return callers is not None and callers.f_code is getattr(function, "__code__", None)


@dataclass(frozen=True)
class Report:
    """What ``spreg.output.output`` lays out. The figures are final, and it changes none."""

    title: str
    name_ds: str
    name_w: str
    name_y: str
    n: int
    k: int
    df: int
    mean_y: float
    std_y: float
    r_squared: tuple[float, float] | None  # plain and adjusted, for a model with t-statistics
    names: list[str]
    table: Array  # estimates, standard errors, their ratios, and p-values
    covariance: Array
    show_covariance: bool
    robust: str  # "white" or "hac", which have lines of spreg's own; or ""
    name_gwk: str
    instruments: tuple[list[str], list[str]] | None  # what is instrumented, and by what
    other_top: str
    other_mid: str
    other_end: str


def render(report: Report) -> str:
    from spreg.output import output

    view = (_NoFit if report.r_squared is None else _LeastSquares)(report)
    output(view, vm=report.show_covariance, other_end=report.other_end, robust=report.robust)
    return view.summary


class _Rows(int):
    """spreg writes n - k for the degrees of freedom, where fixed effects must count too."""

    df: int

    def __sub__(self, other: int) -> int:
        return self.df


class _View:
    """A model as spreg reads one. It works some figures out afresh, and those are not kept."""

    summary: str
    _FINAL = ("std_err", "z_stat", "t_stat", "r2", "ar2")

    def __init__(self, report: Report) -> None:
        rows = _Rows(report.n)
        rows.df = report.df
        estimates, errors = report.table[:, :2].T
        known = vars(report) | {
            "n": rows,
            "output": _output_frame(report),
            "betas": estimates[:, None],
            "vm": np.where(np.diag(np.isnan(errors)), np.nan, report.covariance),
            "std_err": errors,
            "z_stat": report.table[:, 2:],
            "t_stat": report.table[:, 2:],
            "name_z": [f" {name.strip()}" for name in report.names],
        }
        if report.instruments is not None:
            known["name_yend"], known["name_q"] = report.instruments
        if report.r_squared is not None:  # and one row, on which its own R-squared costs nothing
            known["r2"], known["ar2"] = report.r_squared
            known |= {"y": np.array([[2 * abs(report.mean_y) + 1]]), "utu": 0.0}
        vars(self).update(known)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._FINAL:
            vars(self)[name] = value


# spreg goes by a class's name. "OLS" gets t and R-squared. Most others have their name printed,
# and redirecting that would swallow the output of other threads; "NSLX" is spared.
_LeastSquares = type("OLS", (_View,), {})
_NoFit = type("NSLX", (_View,), {})


def _output_frame(report: Report) -> Any:
    figures = dict(zip(_FIGURES, report.table.T))
    labels = {"var_names": report.names, "var_type": "x", "regime": 0, "equation": 0}
    return _frame_class()(labels | figures)


@cache
def _frame_class() -> type:
    import pandas as pd

    class Frame(pd.DataFrame):
        """spreg empties and refills this frame's figures, which takes longer than a small fit.

        It ends by tidying the frame in place, of which pandas 3.1 warns. Nothing reads it after
        that, and silencing the warning would touch the filters of every thread.
        """

        @property
        def _constructor(self) -> type:  # pandas' documented way to subclass
            return Frame

        def assign(self, **columns: Any) -> Any:
            return self if tuple(columns) == _FIGURES else super().assign(**columns)

        def update(self, other: Any, *args: Any, **options: Any) -> None:
            if tuple(other.columns) != _FIGURES:
                super().update(other, *args, **options)

        def sort_values(self, *args: Any, inplace: bool = False, **options: Any) -> Any:
            return None if inplace else super().sort_values(*args, **options)

        def drop(self, *args: Any, inplace: bool = False, **options: Any) -> Any:
            return None if inplace else super().drop(*args, **options)

    return Frame
