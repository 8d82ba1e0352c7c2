"""Spatial regression with several weights matrices at once, for PySAL."""

from . import simulate, weights
from .errors import EstimationError, InputError, SpregHigherError, SpregHigherWarning
from .inference.hypotheses import ChiSquareTest
from .models.base import Model
from .models.best import GM_Lag_Best
from .models.cross_section import GM_Combo_HigherOrder, GM_Error_HigherOrder, GM_Lag_HigherOrder
from .models.panels import GM_Hierarchical_ARMA, GM_Panel_HigherOrder, GM_Panel_Pooled
from .models.selection import hausman, moran_test, select_order
from .report.tables import etable

__version__ = "0.1.0"

__all__ = [
    "ChiSquareTest",
    "EstimationError",
    "GM_Combo_HigherOrder",
    "GM_Error_HigherOrder",
    "GM_Hierarchical_ARMA",
    "GM_Lag_Best",
    "GM_Lag_HigherOrder",
    "GM_Panel_HigherOrder",
    "GM_Panel_Pooled",
    "InputError",
    "Model",
    "SpregHigherError",
    "SpregHigherWarning",
    "etable",
    "hausman",
    "moran_test",
    "select_order",
    "simulate",
    "weights",
]
