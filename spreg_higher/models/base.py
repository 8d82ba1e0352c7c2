"""What every model class shares: the path from input to result, and the summary."""

import html
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..estimators.records import Fit
from ..inference import hypotheses, impacts
from ..inference.doubts import find_doubts
from ..inference.fitted import Fitted
from ..inputs.design import Design, Specification, build_design
from ..inputs.formula import read_formula
from ..inputs.options import flag, read_options, whole
from ..inputs.sample import Sample, read_sample
from ..operators.matrices import neighbour_counts, row_sums
from ..operators.resources import one_blas_thread
from ..progress import showing
from ..report import spreg_bridge, summary
from . import storage
from .analysis import Analysis, caller_names


class Model(Analysis):
    """The members that all seven classes share. It is not constructed itself.

    Examples
    --------
    >>> from spreg_higher import GM_Error_HigherOrder, simulate
    >>> d = simulate.sarar(simulate.circle(200), lam=0.4, seed=0)
    >>> isinstance(GM_Error_HigherOrder(d.y, d.x, d.w), Model)
    True
    """

    _title: str
    _settings: dict[str, Any]  # the class's own options, as checked

    def _estimate(
        self,
        estimator: Callable[[Design, Sample], Fit],
        data: Mapping[str, Any],
        weights: Mapping[str, Any],
        keywords: dict[str, Any],
        panel: Mapping[str, Any] | None = None,
        reports_sigma2_1: bool = False,
        **parts: Any,
    ) -> None:
        """Fit. ``keywords`` are the shared options, and ``parts`` those of a Specification."""
        options = read_options(keywords, inspect.signature(type(self).__init__).parameters)
        for name in parts.keys() & {"lag_q", "lag_constant", "time_effects"}:
            parts[name] = flag(name, parts[name])
        for name, least in (("slx_lags", 0), ("w_lags", 1)):
            parts[name] = whole(name, parts.get(name, least), least)
        spec = Specification(constant=options.constant, **parts)
        with showing(type(self).__name__, options.progress):
            with one_blas_thread:
                sample = read_sample(data, weights, options, panel)
            self._check(sample)
            with sample.threads():
                design = build_design(sample, spec)
                fit = estimator(design, sample)
        self._options = options
        self._fitted = Fitted(sample, spec, design, fit, reports_sigma2_1)
        found = find_doubts(self._fitted, options.hard_bound)
        self._doubts = (*sample.doubts, *design.doubts, *fit.doubts, *found)
        for doubt in self._doubts:
            warn(doubt)

    def _check(self, sample: Sample) -> None:
        """Refuse a sample that this class cannot fit."""
        for name in ("w", "w_error"):
            if not len(sample.weights.get(name, ())) and (name == "w" or name in sample.weights):
                raise InputError(
                    f"{name} must hold at least one matrix. For a model without a lag or without "
                    "an error process, use GM_Error_HigherOrder or GM_Lag_HigherOrder."
                )

    @classmethod
    def from_formula(cls, formula: str, data: pd.DataFrame, w: Any = None, **options: Any) -> Self:
        """Fit from a formula.

        Parameters
        ----------
        formula : str
            In formulaic's syntax. ``[police ~ elect]`` makes police endogenous, with elect as
            its instrument; ``- 1`` removes the constant.
        data : pandas.DataFrame or geopandas.GeoDataFrame
            One row a unit, or a unit and period.
        w : weights
            As for the class.
        **options
            The class's other arguments. ``unit``, ``time`` and ``groups`` may be column names.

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
        missing = str(options.get("missing", "raise")).lower()
        frames, has_constant, recipes = read_formula(formula, data, caller_names(), missing)
        if clash := sorted(options.keys() & {"y", "x", "yend", "q"}):
            raise InputError(f"With a formula, write {clash[0]} in it: y ~ x + [yend ~ q].")
        for name in ("unit", "time", "groups"):
            if isinstance(column := options.get(name), str):
                if column in data.columns:
                    options[name] = data[column]
                elif column in data.index.names:
                    options[name] = data.index.get_level_values(column)
                else:
                    raise InputError(f"{name}={column!r} is not a column of data.")
        construct: Callable[..., Self] = cls
        model = construct(**frames, w=w, **{"constant": has_constant} | options)
        model._fitted = replace(model._fitted, recipes=recipes)
        return model

    def __getstate__(self) -> dict[str, Any]:
        names = ("_fitted", "_options", "_doubts", "_title", "_settings")
        own = {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}
        return storage.flatten(own | {name: getattr(self, name) for name in names})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(storage.restore(stored))

    @property
    def title(self) -> str:
        """The heading of the summary."""
        return self._title + " WITH SLX" * bool(self.slx_lags)

    def _facts(self) -> dict[str, object]:
        """Return what this class adds to the summary's header."""
        return {}

    def _tests(self) -> dict[str, hypotheses.ChiSquareTest]:
        return {} if self.j_test is None else {"Overidentification (J)": self.j_test}

    def _sections(self) -> str:
        """Return what this class adds to the end of the summary."""
        return ""

    @property
    def other_top(self) -> str:
        """The last lines of the summary's header."""
        top = summary.pairs({"Pseudo R-squared": self.pr2})
        if self._fitted.problem.lag:
            top += summary.pairs({"Spatial Pseudo R-squared": self.pr2_e})
        return top + summary.pairs(self._facts())

    @cached_property
    def summary(self) -> str:
        """The report, in spreg's layout; with ``latex=True`` its table is LaTeX."""
        with self._fitted.sample.threads():
            return self._report()

    def _report(self) -> str:
        fitted, options = self._fitted, self._options
        design = fitted.design
        middle = (
            summary.instruments(design.name_yend, design.name_q)
            + summary.small_values(fitted.names, fitted.estimates, fitted.std_err)
            + summary.remarks(self._doubts, fitted.sample.notes + design.notes + fitted.fit.notes)
        )
        joint = {test.null: test for test in hypotheses.joint_tests(fitted)}
        end = (
            self._weights_section()
            + summary.tests("JOINT WALD TESTS", joint)
            + summary.tests("SPECIFICATION TESTS", self._tests())
            + summary.tests(
                "DIAGNOSTICS FOR SPATIAL DEPENDENCE", self._diagnostics if options.spat_diag else {}
            )
            + self._sections()
            + "".join(map(self._impacts_section, options.spat_impacts))
        )
        shared = ("title", "name_ds", "name_w", "name_y", "n", "k", "mean_y", "std_y", "other_top")
        return spreg_bridge.render(
            fitted.names,
            show_vm=options.vm,
            latex=options.latex,
            robust=self._settings.get("robust"),
            end=end,
            betas=fitted.estimates[:, None],
            vm=np.where(np.diag(np.isnan(fitted.std_err)), np.nan, fitted.covariance),
            name_gwk=options.name_gwk or "unknown",
            other_mid=middle,
            **{name: getattr(self, name) for name in shared},
        )

    def _weights_section(self) -> str:
        """Describe each matrix, if there are several."""
        rows: dict[int, dict[str, Any]] = {}
        for part, letter, use in (
            ("lag", "W", "lag"),
            ("error", "M", "error"),
            ("moving", "N", "MA"),
        ):
            weights = self._fitted.weights(part)
            is_first = getattr(self._fitted.spec, part) == self._fitted.spec.slx
            for matrix, name in zip(
                weights.matrices, weights.prefixes("W" if is_first else letter)
            ):
                if id(matrix) in rows:
                    rows[id(matrix)]["Used for"] += f", {use}"
                    continue
                counts = neighbour_counts(matrix)
                sums = row_sums(matrix)[counts > 0]
                rows[id(matrix)] = {
                    "Matrix": name,
                    "Used for": use,
                    "Neighbours": counts.mean(),
                    "Density %": 100 * counts.mean() / len(counts),
                    "Islands": int((counts == 0).sum()),
                    "Row sums": "-".join(
                        dict.fromkeys(f"{s:.3g}" for s in (sums.min(), sums.max()))
                    ),
                }
        if len(rows) < 2:
            return ""
        table = pd.DataFrame(list(rows.values())).set_index("Matrix")
        formats = {"Used for": "", "Neighbours": ".2f", "Density %": ".3g", "Islands": ",d"}
        return summary.table("WEIGHTS MATRICES", table, formats | {"Row sums": ""})

    def _impacts_section(self, method: str) -> str:
        title = f"SPATIAL {'DURBIN' if self.slx_lags else 'LAG'} MODEL IMPACTS\n"
        if not self._fitted.is_stable:
            return f"\n{title}Omitted, since rho is outside the stable region.\n"
        table = impacts.simple_impacts(self._fitted) if method == "simple" else self.impacts()
        table = table[["direct", "indirect", "total"]].rename(columns=str.title)
        title += f"Impacts computed using the '{method}' method."
        if method == "simple":
            title += (
                "\nIts direct effect leaves out feedback; impacts() has it, with standard errors."
            )
        return summary.table(title, table.rename_axis("Variable"))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.name_y}: n={self.n:,}, {len(self.betas)} parameters>"
        )

    def _repr_html_(self) -> str:
        heading = (
            f"{type(self).__name__}: {self.name_y}, n = {self.n:,}, pseudo R² = {self.pr2:.3f}"
        )
        doubts = "".join(f"<p><em>Warning: {html.escape(d)}</em></p>" for d in self._doubts)
        table = self.tidy().to_html(float_format="{:.4g}".format)
        return f"<div><p><strong>{html.escape(heading)}</strong></p>{table}{doubts}</div>"
