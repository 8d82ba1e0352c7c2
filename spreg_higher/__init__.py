"""Spatial regression with several weights matrices at once, for PySAL."""

from . import simulate, weights
from .errors import EstimationError, InputError, SpregHigherError, SpregHigherWarning
from .inference.hypotheses import ChiSquareTest
from .models.base import Model
from .models.best import GM_Combo_Best, GM_Lag_Best
from .models.cross_section import GM_Combo_HigherOrder, GM_Error_HigherOrder
from .models.dynamic import GM_Panel_Dynamic
from .models.least_squares import GM_Lag_HigherOrder, OLS_HigherOrder
from .models.likelihood_panels import ML_Panel_Dynamic, ML_Panel_HigherOrder
from .models.maximum_likelihood import (
    ML_Combo_HigherOrder,
    ML_Error_HigherOrder,
    ML_Lag_HigherOrder,
)
from .models.panel_tests import cd_test
from .models.panels import GM_Hierarchical_ARMA, GM_Panel_HigherOrder, GM_Panel_Pooled
from .models.ranking import rank_models
from .models.selection import hausman, lr_test, moran_test, nonnested_test, select_order
from .report.tables import etable

__version__ = "0.3.0"

__all__ = [
    "ChiSquareTest",
    "EstimationError",
    "GM_Combo_Best",
    "GM_Combo_HigherOrder",
    "GM_Error_HigherOrder",
    "GM_Hierarchical_ARMA",
    "GM_Lag_Best",
    "GM_Lag_HigherOrder",
    "GM_Panel_Dynamic",
    "GM_Panel_HigherOrder",
    "GM_Panel_Pooled",
    "InputError",
    "ML_Combo_HigherOrder",
    "ML_Error_HigherOrder",
    "ML_Lag_HigherOrder",
    "ML_Panel_Dynamic",
    "ML_Panel_HigherOrder",
    "Model",
    "OLS_HigherOrder",
    "SpregHigherError",
    "SpregHigherWarning",
    "cd_test",
    "etable",
    "hausman",
    "lr_test",
    "moran_test",
    "nonnested_test",
    "rank_models",
    "select_order",
    "simulate",
    "weights",
]
