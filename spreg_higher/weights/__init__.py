"""Builders for lists of weights that share one order and do not overlap.

Each returns ``libpysal.graph.Graph`` objects labelled by the frame's index.
"""

from .builders import by_period, contiguity_rings, distance_bands, kernel, knn_bands, normalize

__all__ = ["by_period", "contiguity_rings", "distance_bands", "kernel", "knn_bands", "normalize"]
