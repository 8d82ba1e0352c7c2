"""The class of every model: how it is made from a formula, summarised and stored."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..inference import dependence
from ..inference.hypotheses import ChiSquareTest
from ..report import plugin, summary
from . import storage
from .drawing import Drawing
from .estimates import Estimates
from .fitting import formula_arguments
from .scenarios import Scenarios

_ASSIGNABLE = ("title", "name_y", "name_x", "name_w", "name_ds")


class Model(Estimates, Scenarios, Drawing, plugin.Maketables):
    """The members that all the classes share. It is not constructed itself.

    Examples
    --------
    >>> from spreg_higher import GM_Error_HigherOrder, simulate
    >>> d = simulate.sarar(simulate.circle(200), lam=0.4, seed=0)
    >>> isinstance(GM_Error_HigherOrder(d.y, d.x, d.w), Model)
    True
    """

    _is_panel = False

    @classmethod
    def from_formula(cls, formula: str, data: Any, w: Any = None, **options: Any) -> Self:
        """Fit from a formula.

        Parameters
        ----------
        formula : str
            In formulaic's syntax. ``[police ~ elect]`` makes police endogenous, with elect as
            its instrument, ``| area + year`` absorbs fixed effects, and in a panel ``lag(x)``
            is the unit's x in the period before.
        data : DataFrame
            From pandas, GeoPandas or Polars, with one row for each unit, or unit and period.
        w : weights
            As for the class.
        **options
            The class's other arguments. ``ids``, ``unit``, ``time``, ``groups``, ``absorb`` and
            ``cluster`` may be column names.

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
        return construct(**formula_arguments(cls, formula, data, options | {"w": w}))

    # The report. A class adds to it through these four.

    def _facts(self) -> dict[str, object]:
        return {}

    def _tests(self) -> dict[str, ChiSquareTest]:
        return {} if self.j_test is None else {"Overidentification (J)": self.j_test}

    def _sections(self) -> str:
        return ""

    @cached_property
    def _diagnostics(self) -> dict[str, ChiSquareTest]:
        """The tests that ``spat_diag`` asks for."""
        fitted = self._fitted
        matrices = fitted.lags or fitted.weights("error").matrices or fitted.weights("slx").matrices
        if not matrices or fitted.weights("moving") or fitted.spec.time_lags:
            return {}
        return {"Moran test of residuals": dependence.residual_test(fitted, matrices)}

    @property
    def other_top(self) -> str:
        """The last lines of the summary's header."""
        return summary.header(
            self._fitted, self.pr2, self.pr2_e if self._fitted.lags else None, self._facts()
        )

    @cached_property
    def summary(self) -> str:
        """The report, in spreg's layout; with ``latex=True`` its table is LaTeX."""
        with self._working():
            diagnostics = self._diagnostics if self._fitted.options.spat_diag else {}
            title, y, data, w = map(str, (self.title, self.name_y, self.name_ds, self.name_w))
            face = summary.Face(
                title, y, data, w, self.other_top, self._tests(), diagnostics, self._sections()
            )
            return summary.summary(self._fitted, face)

    def _repr_html_(self) -> str:
        return summary.notebook(self._fitted, type(self).__name__, self.name_y, self._tests())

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
        return storage.flatten(own.pop("_fitted"), own)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._fitted, own = storage.restore(stored)
        vars(self).update(own)
