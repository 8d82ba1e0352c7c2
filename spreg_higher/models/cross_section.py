"""The three SARAR classes."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..estimators.records import Fit
from ..estimators.sarar import SararOptions, fit_sarar
from ..estimators.two_stage import fit_two_stage
from ..gmm.basis import invert_triangle
from ..gmm.least_squares import two_stage
from ..inference import dependence
from ..inference.hypotheses import ChiSquareTest
from ..inputs.design import Design
from ..inputs.options import between, choice, flag, whole
from ..inputs.sample import Sample
from ..operators.matrices import Array
from .base import Model


class _Sarar(Model):
    """The options and attributes of the two classes with an error process."""

    def _configure(
        self,
        title: str,
        estimator: str,
        max_iter: int,
        epsilon: float,
        step1c: bool,
        a1: str,
        inv_method: str,
        filter_instruments: bool,
    ) -> None:
        options = SararOptions(
            estimator=choice("estimator", estimator, ("het", "hom", "kp98")),
            max_iter=whole("max_iter", max_iter, 1),
            epsilon=between("epsilon", epsilon, -1e-300, np.inf),
            step1c=flag("step1c", step1c),
            a1=choice("A1", a1, ("hom_sc", "hom", "het")),
            direct=choice("inv_method", inv_method, ("power_exp", "true_inv")) == "true_inv",
            filter_instruments=flag("filter_instruments", filter_instruments),
        )
        if options.estimator == "kp98" and (options.max_iter > 1 or options.step1c):
            raise InputError(
                'max_iter and step1c need estimator="het" or "hom"; "kp98" has neither.'
            )
        self._title = f"{title} ({options.estimator.upper()})"
        self._settings = asdict(options)

    def _run(self, design: Design, sample: Sample) -> Fit:
        return fit_sarar(design.problem, SararOptions(**self._settings))

    @property
    def estimator(self) -> str:
        """The argument of that name."""
        return self._settings["estimator"]

    @property
    def step1c(self) -> bool:
        """The argument of that name."""
        return self._settings["step1c"]

    @property
    def A1(self) -> str:
        """The argument of that name."""
        return self._settings["a1"]

    @property
    def iteration(self) -> int:
        """Number of iterations made."""
        return self._fitted.fit.iterations

    @property
    def iter_stop(self) -> str:
        """Why the iteration stopped."""
        if self.iteration == self._settings["max_iter"]:
            return "Maximum number of iterations reached."
        return "Convergence threshold (epsilon) reached."

    def _facts(self) -> dict[str, object]:
        if self.estimator == "kp98":
            return {}
        facts = {
            "N. of iterations": self.iteration,
            "Step1c computed": "Yes" if self.step1c else "No",
        }
        return facts | ({"A1 type": self.A1} if self.estimator == "hom" else {})


class GM_Combo_HigherOrder(_Sarar):
    """Spatial lags and autoregressive errors, SARAR(R,S), by generalised spatial 2SLS.

    The method is Badinger and Egger's (2008); see :ref:`method-sarar`. With one matrix it is
    spreg's ``GM_Combo_Het``, ``GM_Combo_Hom`` or ``GM_Combo``.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        The dependent variable and the exogenous regressors.
    yend, q : DataFrame or array, optional
        Other endogenous regressors, and their instruments.
    w : weights
        The lag matrices: one, a list, or a dict of name to matrix.
    w_lags : int
        The instruments hold every product of up to this many lag matrices with X.
    slx_lags : int
        Add x lagged by each matrix of ``w``, up to this power, to the regressors.
    slx_vars : "All", list of bool or list of str
        The columns of x that are lagged.
    lag_q : bool
        Lag q as well as X in the instruments.
    w_error : weights, optional
        The error matrices; the same as ``w`` by default.
    estimator : {"het", "hom", "kp98"}
        Robust to heteroskedasticity; optimal under equal variances; or Kelejian and Prucha's
        (1998) unweighted moments.
    max_iter, epsilon : int, float
        Repeat the last two steps at most this often, until lambda moves by less than epsilon.
    step1c : bool
        Weight the moments optimally before the first filtered regression too.
    A1 : {"hom_sc", "hom", "het"}
        For "hom": M'M with its trace removed and scaled, not scaled, or with no diagonal.
    inv_method : {"power_exp", "true_inv"}
        Solve the filter by iteration or by factorisation. The results agree.
    filter_instruments : bool
        Use the paper's filtered instruments, (I - sum lambda M) H.
    lag_constant : bool
        Lag the constant in the instruments too, as Stata does.
    **options
        The :ref:`shared options <shared-options>`: ``constant``, ``align``, ``missing``, ``vm``,
        ``latex``, ``hard_bound``, ``progress``, ``spat_diag``, ``spat_impacts`` and ``name_*``.

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(5000, [2, 4]), [0.4, 0.2], [0.3, 0.1], seed=0)
    >>> model = GM_Combo_HigherOrder(d.y, d.x, w=d.w, w_lags=2)
    >>> model.name_z
    ['CONSTANT', 'x1', 'x2', 'W1_y', 'W2_y', 'lambda_1', 'lambda_2']
    >>> model.rho.round(1)
    array([0.4, 0.2])
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        yend: Any = None,
        q: Any = None,
        w: Any = None,
        w_lags: int = 1,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        lag_q: bool = True,
        *,
        w_error: Any = None,
        estimator: str = "het",
        max_iter: int = 1,
        epsilon: float = 1e-5,
        step1c: bool = False,
        A1: str = "hom_sc",
        inv_method: str = "power_exp",
        filter_instruments: bool = False,
        lag_constant: bool = False,
        **options: Any,
    ) -> None:
        title = "SPATIALLY WEIGHTED 2SLS- GM-COMBO MODEL"
        self._configure(
            title, estimator, max_iter, epsilon, step1c, A1, inv_method, filter_instruments
        )
        self._estimate(
            self._run,
            {"y": y, "x": x, "yend": yend, "q": q},
            {"w": w, "w_error": w_error},
            options,
            lag="w",
            error="w" if w_error is None else "w_error",
            w_lags=w_lags,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            lag_q=lag_q,
            lag_constant=lag_constant,
            follows_spreg=True,
        )


class GM_Error_HigherOrder(_Sarar):
    """Autoregressive errors, SARAR(0,S), by GM and feasible GLS.

    See :ref:`method-sarar`. With one matrix it is spreg's ``GM_Error_Het``, ``GM_Error_Hom`` or
    ``GM_Error``, and with ``yend`` their ``GM_Endog_Error`` forms.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        The dependent variable and the exogenous regressors.
    w : weights
        The error matrices: one, a list, or a dict of name to matrix.
    slx_lags, slx_vars, yend, q, estimator, max_iter, epsilon, step1c
        As for :class:`GM_Combo_HigherOrder`.
    A1, inv_method, filter_instruments
        As for :class:`GM_Combo_HigherOrder`.
    **options
        The :ref:`shared options <shared-options>`.

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> near, far = simulate.circle(5000, [2, 4])
    >>> d = simulate.sarar({"near": near, "far": far}, lam=[0.4, 0.2], seed=0)
    >>> GM_Error_HigherOrder(d.y, d.x, d.w).params.round(1).to_dict()
    {'CONSTANT': 1.0, 'x1': 1.0, 'x2': 1.0, 'lambda_near': 0.4, 'lambda_far': 0.2}
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        yend: Any = None,
        q: Any = None,
        estimator: str = "het",
        max_iter: int = 1,
        epsilon: float = 1e-5,
        step1c: bool = False,
        A1: str = "hom_sc",
        inv_method: str = "power_exp",
        filter_instruments: bool = False,
        **options: Any,
    ) -> None:
        title = f"GM SPATIALLY WEIGHTED {'' if yend is None else 'TWO STAGE '}LEAST SQUARES"
        self._configure(
            title, estimator, max_iter, epsilon, step1c, A1, inv_method, filter_instruments
        )
        self._estimate(
            self._run,
            {"y": y, "x": x, "yend": yend, "q": q},
            {"w": w},
            options,
            error="w",
            slx_lags=slx_lags,
            slx_vars=slx_vars,
        )


class GM_Lag_HigherOrder(Model):
    """Spatial lags, SARAR(R,0), by two-stage least squares.

    See :ref:`method-sarar`. With one matrix it is spreg's ``GM_Lag``.

    Parameters
    ----------
    y, x, yend, q, w, w_lags, lag_q, slx_lags, slx_vars, lag_constant
        As for :class:`GM_Combo_HigherOrder`.
    robust : {None, "white", "hac"}
        Standard errors robust to heteroskedasticity, or to spatial correlation too.
    gwk : weights, optional
        For "hac": a kernel with ones on its diagonal.
    sig2n_k : bool
        Divide the sum of squares by n - k instead of n.
    spat_diag : bool
        Add the Anselin-Kelejian test, and for a Durbin model the common factor test.
    spat_impacts : {"simple", "full", "power", "all", None} or list
        The impacts in the summary.
    **options
        The other :ref:`shared options <shared-options>`.

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.sarar(simulate.circle(5000, [2, 4]), rho=[0.4, 0.2], seed=0)
    >>> GM_Lag_HigherOrder(d.y, d.x, w=d.w, w_lags=2, robust="white").rho.round(1)
    array([0.4, 0.2])
    """

    def __init__(
        self,
        y: Any,
        x: Any,
        yend: Any = None,
        q: Any = None,
        w: Any = None,
        w_lags: int = 1,
        lag_q: bool = True,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        *,
        robust: str | None = None,
        gwk: Any = None,
        sig2n_k: bool = False,
        lag_constant: bool = False,
        spat_diag: bool = True,
        spat_impacts: Any = "simple",
        **options: Any,
    ) -> None:
        robust = choice("robust", robust, ("white", "hac")) if robust else None
        if robust == "hac" and gwk is None:
            raise InputError('robust="hac" needs gwk, a matrix of kernel weights.')
        if robust != "hac" and gwk is not None:
            warn('gwk is ignored unless robust="hac".')
        sig2n_k = flag("sig2n_k", sig2n_k)
        self._title, self._settings = "SPATIAL TWO STAGE LEAST SQUARES", {"robust": robust}

        def run(design: Design, sample: Sample) -> Fit:
            kernel = sample.weights["gwk"].matrices[0] if robust == "hac" else None
            return fit_two_stage(design.problem, robust is not None, kernel, sig2n_k)

        self._estimate(
            run,
            {"y": y, "x": x, "yend": yend, "q": q},
            {"w": w, "gwk": gwk if robust == "hac" else None},
            # As in spreg: HAC errors already allow the dependence that the tests look for.
            options | {"spat_diag": robust != "hac" and spat_diag, "spat_impacts": spat_impacts},
            lag="w",
            w_lags=w_lags,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            lag_q=lag_q,
            lag_constant=lag_constant,
            follows_spreg=True,
        )

    @cached_property
    def _diagnostics(self) -> dict[str, ChiSquareTest]:
        tests = {"Anselin-Kelejian Test": dependence.anselin_kelejian(self._fitted)}
        if (test := dependence.common_factor(self._fitted)) is not None:
            tests["Common Factor Hypothesis Test"] = test
        return tests

    @property
    def ak_test(self) -> tuple[float, float]:
        """Statistic and p-value of the Anselin-Kelejian test, joint over the matrices."""
        test = self._diagnostics["Anselin-Kelejian Test"]
        return test.stat, test.pvalue

    @property
    def cfh_test(self) -> tuple[float, float] | None:
        """Statistic and p-value of the common factor test, for a full Durbin model."""
        test = self._diagnostics.get("Common Factor Hypothesis Test")
        return None if test is None else (test.stat, test.pvalue)

    @property
    def robust(self) -> str:
        """The kind of standard errors."""
        return self._settings["robust"] or "unadjusted"

    @property
    def name_gwk(self) -> str | None:
        """Name of the kernel weights."""
        return (self._options.name_gwk or "unknown") if self.robust == "hac" else None

    @property
    def sig2n(self) -> float:
        """``utu / n``."""
        return self.utu / self.n

    @property
    def sig2n_k(self) -> float:
        """``utu / (n - k)``."""
        return self.utu / (self.n - self.k)

    @property
    def htz(self) -> Array:
        """H'Z."""
        return self.h.T @ self.z

    @property
    def hthi(self) -> Array:
        """The inverse of H'H."""
        inverse = invert_triangle(self._fitted.design.triangle)
        return inverse @ inverse.T

    @property
    def zthhthi(self) -> Array:
        """Z'H times the inverse of H'H."""
        return self.htz.T @ self.hthi

    @property
    def varb(self) -> Array:
        """The classical covariance, over the error variance."""
        problem = self._fitted.problem
        return two_stage(problem.y, problem.z, problem.basis).bread

    @property
    def pfora1a2(self) -> Array:
        """``n * zthhthi.T @ varb``."""
        return self.n * self.zthhthi.T @ self.varb
