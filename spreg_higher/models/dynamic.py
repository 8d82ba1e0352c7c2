"""The class for dynamic panels."""

from typing import Any, Unpack

from ..errors import InputError
from ..estimators.dynamic_gmm import Dynamic
from ..inference import dynamics
from ..inference.hypotheses import ChiSquareTest, serial_test
from ..inputs.arguments import Arguments, PanelKeys
from ..inputs.options import Shared, flag, read_robust, whole
from ..inputs.specification import Specification
from ..inputs.weights import holds_matrices
from ..operators.matrices import Array
from .fitting import fit_model
from .panels import PanelModel
from .signatures import with_shared_options


class DynamicModel(PanelModel):
    """What the dynamic panels share."""

    @property
    def phi(self) -> Array:
        """Coefficients of y's own past, from one period back."""
        return self._result.values("past")

    @property
    def eta(self) -> Array:
        """Coefficients of the neighbours' past, one for each matrix."""
        return self._result.values("space_time")

    @property
    def largest_root(self) -> float:
        """The modulus of the system's largest root. Below 1, shocks die out."""
        return dynamics.largest_root(self._result)

    @property
    def ar2_test(self) -> ChiSquareTest | None:
        """Arellano and Bond's test of serial correlation of order two in the differenced
        residuals; None with trends or factors, or if no unit has four consecutive residuals."""
        return serial_test(self._result)

    def _facts(self) -> dict[str, object]:
        return super()._facts() | {"Largest root": self.largest_root}

    def _tests(self) -> dict[str, ChiSquareTest]:
        test = self.ar2_test
        return super()._tests() | ({} if test is None else {"AR(2) in differences": test})


@with_shared_options
class GM_Panel_Dynamic(DynamicModel):
    """A panel with unit effects and lags of y in time and in space, by GMM.

    It suits short panels and errors of unequal variance; see :ref:`method-dynamic`. It adds the
    lags of y itself, so x must not hold them. x is taken to be strictly exogenous.

    Parameters
    ----------
    y, x : Series, DataFrame or array
        In any of the :ref:`panel layouts <panel-layouts>`, with the first periods, which serve
        only as lags.
    w : weights
        The matrices that lag y: one, a list, or a dict. Any may be a ``weights.by_period``.
    time_lags : int
        How many periods of y's own past enter, as ``L1_y``, ``L2_y`` and so on.
    space_time : bool
        Add the neighbours' y in the period before, as ``W_L1_y``.
    robust : {"white", "cluster"}
        Both allow any variances, and sum each unit's moments over its periods.
    cluster : Series or array, optional
        A label for each row, for clusters of several units.
    time_effects, unit, time, unbalanced
        As for :class:`GM_Panel_HigherOrder`.
    w_lags, lag_q, yend, q, slx_lags, slx_vars, w_slx
        As for :class:`GM_Combo_HigherOrder`.
    **options

    Examples
    --------
    >>> from spreg_higher import simulate
    >>> d = simulate.dynamic(simulate.circle(1000), 6, phi=0.5, rho=0.3, eta=-0.1, seed=0)
    >>> GM_Panel_Dynamic(d.y, d.x, d.w).params.round(1).to_dict()
    {'x1': 1.0, 'x2': 1.0, 'L1_y': 0.5, 'W_L1_y': -0.1, 'W_y': 0.3}
    """

    _estimators = (Dynamic,)
    _roles_of_w = ("lag", "space_time")

    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        time_lags: int = 1,
        space_time: bool = True,
        time_effects: bool = False,
        w_lags: int = 2,
        lag_q: bool = True,
        yend: Any = None,
        q: Any = None,
        unit: Any = None,
        time: Any = None,
        unbalanced: bool = False,
        slx_lags: int = 0,
        slx_vars: Any = "All",
        w_slx: Any = None,
        robust: str = "white",
        cluster: Any = None,
        **options: Unpack[Shared],
    ) -> None:
        if not holds_matrices(w):
            raise InputError("w must hold at least one matrix, for the lags of y.")
        robust = "cluster" if cluster is not None and robust == "white" else robust
        spec = Specification(
            lag="w",
            w_lags=w_lags,
            lag_q=lag_q,
            slx_lags=slx_lags,
            slx_vars=slx_vars,
            unit_effects="fixed",
            time_effects=time_effects,
            time_lags=whole("time_lags", time_lags, 1),
            space_time=space_time,
            robust=read_robust(robust, cluster, is_panel=True),
        )
        keys = PanelKeys(unit, time, unbalanced=flag("unbalanced", unbalanced))
        given = Arguments(y, x, {"w": w, "w_slx": w_slx}, yend, q, None, cluster, keys)
        title = "GMM DYNAMIC SPATIAL PANEL MODEL - FIXED EFFECTS"
        self._result = fit_model(type(self), title, Dynamic(), given, spec, options)
