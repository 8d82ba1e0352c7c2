"""Weights from files, polygons and points, and their normalisation.

Each builder returns ``libpysal.graph.Graph`` objects labelled by the frame's index.
"""

from .contiguity import contiguity_rings
from .distances import decay, distance_bands, kernel, knn_bands
from .files.reader import read
from .graphs import by_period, normalize

__all__ = [
    "by_period",
    "contiguity_rings",
    "decay",
    "distance_bands",
    "kernel",
    "knn_bands",
    "normalize",
    "read",
]
