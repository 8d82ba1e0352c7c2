"""Seeded data from each model, and Monte Carlo studies of any estimator on them."""

from .draws import Draw, circle, dynamic, panel, sarar
from .studies import monte_carlo

__all__ = ["Draw", "circle", "dynamic", "monte_carlo", "panel", "sarar"]
