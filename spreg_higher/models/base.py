"""The class of every model: how it is made from a formula, summarised and stored."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..estimators.description import Estimator
from ..inference import residual_tests
from ..inference.hypotheses import ChiSquareTest
from ..report import plugin, summary
from . import storage
from .catalogue import CLASSES
from .counterfactuals import Counterfactuals
from .estimates import Estimates
from .fitting import formula_arguments
from .plotting import Plotting
from .regime_attributes import RegimeAttributes

_ASSIGNABLE = ("title", "name_y", "name_x", "name_w", "name_ds")


class Model(Estimates, Counterfactuals, Plotting, RegimeAttributes, plugin.Maketables):
    """The members that all the classes share. It is not constructed itself.

    Examples
    --------
    >>> from spreg_higher import GM_Error_HigherOrder, simulate
    >>> d = simulate.sarar(simulate.circle(200), lam=0.4, seed=0)
    >>> isinstance(GM_Error_HigherOrder(d.y, d.x, d.w), Model)
    True
    """

    #: The estimators that a class uses, and the arguments with which it uses any of them.
    _estimators: ClassVar[tuple[type[Estimator], ...]] = ()
    _when: ClassVar[Mapping[type[Estimator], str]] = {}
    #: The roles of the parameters that the matrices of ``w`` have by default.
    _roles_of_w: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_estimators" in vars(cls):
            CLASSES.append(cls)

    @classmethod
    def _with_matrices(
        cls, lag: Any, error: Any, options: dict[str, Any]
    ) -> tuple[type["Model"], dict[str, Any]]:
        """Return the class and the arguments that fit these matrices, of which some may be []."""
        if len(cls._roles_of_w) > 1:
            return cls, {"w": lag, "w_error": error} | options
        return cls, {"w": lag or error} | options

    @classmethod
    def from_formula(cls, formula: str, data: Any, w: Any = None, **options: Any) -> Self:
        """Fit from a formula.

        Parameters
        ----------
        formula : str
            In formulaic's syntax. ``[police ~ elect]`` makes police endogenous, with elect as
            its instrument, ``| area + year`` absorbs fixed effects, ``| area[t]`` a level and a
            slope on t for each area (``area[[t]]`` the slope alone), and in a panel ``lag(x)``
            is the unit's x in the period before.
        data : DataFrame
            From pandas, GeoPandas or Polars, with one row for each unit, or unit and period.
        w : weights
            As for the class.
        **options
            The class's other arguments. ``ids``, ``unit``, ``time``, ``groups``, ``absorb``,
            ``cluster``, ``regimes`` and ``case_weights`` may be column names.

        Returns
        -------
        Model
            The fitted model. Its ``predict`` takes a frame like ``data``.

        Examples
        --------
        >>> from spreg_higher import GM_Lag_HigherOrder, simulate
        >>> d = simulate.sarar(simulate.circle(200), rho=0.4, seed=0)
        >>> data = d.x.assign(y=d.y)
        >>> GM_Lag_HigherOrder.from_formula("y ~ x1 + np.abs(x2)", data, w=d.w).name_z
        ['CONSTANT', 'x1', 'np.abs(x2)', 'W_y']
        """
        construct: Callable[..., Self] = cls
        return construct(**formula_arguments(formula, data, options | {"w": w}))

    # The report. A class adds to it through these five.

    def _r_squared(self) -> tuple[float, float] | None:
        return None

    def _facts(self) -> dict[str, object]:
        return self._result.estimator.facts(self._result.solution)

    def _tests(self) -> dict[str, ChiSquareTest]:
        return {} if self.j_test is None else {"Overidentification (J)": self.j_test}

    def _sections(self) -> str:
        return ""

    @cached_property
    def _diagnostics(self) -> dict[str, ChiSquareTest]:
        """The tests that ``spat_diag`` asks for."""
        result = self._result
        if not result.own_weights:
            return {}
        test = residual_tests.or_why_not(residual_tests.residual_test, result)
        return {"Moran test of residuals": test}

    @property
    def other_top(self) -> str:
        """The last lines of the summary's header."""
        return summary.header(
            self._result, self.pr2, self.pr2_e if self._result.lags else None, self._facts()
        )

    @cached_property
    def summary(self) -> str:
        """The report, in spreg's layout; with ``latex=True`` its table is LaTeX."""
        with self._working():
            diagnostics = self._diagnostics if self._result.options.spat_diag else {}
            title, y, data, w = map(str, (self.title, self.name_y, self.name_ds, self.name_w))
            heading = summary.Heading(
                title,
                y,
                data,
                w,
                self.other_top,
                self._tests(),
                diagnostics,
                self._sections(),
                self._r_squared(),
            )
            return summary.summary(self._result, heading)

    def _repr_html_(self) -> str:
        return summary.notebook(self._result, type(self).__name__, self.name_y, self._tests())

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.name_y}: n={self.n:,}, {len(self.betas)} parameters>"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ASSIGNABLE:
            vars(self).pop("summary", None)  # it will be written again, with the new name
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        def is_users(name: str, value: Any) -> bool:
            if name in _ASSIGNABLE:  # reading one stores its default
                return not np.array_equal(value, getattr(type(self), name).func(self))
            return not hasattr(type(self), name)

        own = {name: value for name, value in vars(self).items() if is_users(name, value)}
        return storage.flatten(own.pop("_result"), own)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._result, own = storage.restore(stored)
        vars(self).update(own)
