"""The tests of a panel's residuals that come before a spatial model."""

from typing import Any

import pandas as pd

from ..errors import InputError
from ..inference import cross_dependence, lm_tests
from ..inference.hypotheses import ChiSquareTest
from ..inference.parameters import ENDOGENOUS, PROCESSES
from ..inputs.new_data import read_more_weights
from ..inputs.options import choice, flag
from ..inputs.weights import holds_matrices
from .base import Model
from .mixin import ResultMixin


class PanelTests(ResultMixin):
    """The score tests of a panel that has no spatial terms yet."""

    def lm_tests(self, w: Any = None, *, lee_yu: bool = True, align: str = "auto") -> pd.DataFrame:
        """Test for a lag of y and for correlated errors, with each matrix and with all together.

        The model must be static, and fitted with ``w=[]``. The tests allow for its effects and
        gaps, and for unequal variances and serial correlation if the fit is robust.

        Parameters
        ----------
        w : weights, optional
            The matrices to test, of which any may be a ``weights.by_period``. By default those
            that lag x.
        lee_yu : bool
            Allow for what the effects take from the residuals. False gives the textbook form of
            splm's ``slmtest``, which rejects too often in short panels and after time effects.
        align : {"auto", "ids", "position"}
            As for :func:`moran_test`.

        Returns
        -------
        pandas.DataFrame
            ``stat``, ``df`` and ``pvalue``, indexed by the matrix (or "jointly") and the test:
            "lag", "error", each "robust" to the other being present, and "both".

        Examples
        --------
        >>> from spreg_higher import GM_Panel_HigherOrder, simulate
        >>> d = simulate.panel(simulate.circle(200), 5, lam=0.4, seed=0)
        >>> model = GM_Panel_HigherOrder(d.y, d.x, [], effects="fixed")
        >>> bool(model.lm_tests(d.w).loc[("W", "robust error"), "pvalue"] < 0.01)
        True
        """
        result, lee_yu = self._result, flag("lee_yu", lee_yu)
        align = choice("align", align, ("auto", "ids", "position"))
        if result.parameters.count(*ENDOGENOUS, *PROCESSES):
            raise InputError(
                "The LM tests are for a static panel without lags of y, an error process or yend. "
                "Fit GM_Panel_HigherOrder with w=[], or use moran_test on this model."
            )
        if result.assembly.factors and not result.effects.has_means:
            raise InputError(
                'The LM tests do not allow for estimated factors. Fit with factors="averages".'
            )
        weights = result.own_weights
        if holds_matrices(w):
            weights = read_more_weights(result.sample, w, align, may_change=True)
        if not weights:
            raise InputError("The model has no matrices to test. Pass them as w.")
        with self._working():
            test = lm_tests.lm_tests if lee_yu else lm_tests.textbook_tests
            return test(result, weights.matrices, weights.prefixes())


def cd_test(model: Model) -> ChiSquareTest:
    """Test whether the errors of a panel's units are correlated, by Pesaran's CD.

    CD sums the correlations of all pairs of units, each over the periods that both have. It needs
    no weights. After time effects it is off centre and has little power.

    Parameters
    ----------
    model : Model
        A fitted panel. Its residuals are freed of any effects and error process.

    Returns
    -------
    ChiSquareTest
        The statistic is the square of CD, and the note gives CD with its sign.

    Examples
    --------
    >>> from spreg_higher import GM_Panel_HigherOrder, simulate
    >>> d = simulate.panel(simulate.circle(50), 20, lam=0.5, seed=0)
    >>> cd_test(GM_Panel_HigherOrder(d.y, d.x, [], effects="fixed")).pvalue < 0.01
    True
    """
    if not isinstance(model, Model):
        raise InputError(f"cd_test takes a fitted panel model; got {type(model).__name__}.")
    with model._working():
        return cross_dependence.cd_test(model._result)
