"""Reading and building weights. Each case returns seconds for us and for the peer."""

import tempfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from libpysal.graph import Graph
from scipy.spatial import KDTree

from spreg_higher import weights

from .timing import once, seconds


def _first_and_warm(ours, theirs):
    first = once(ours)
    return [*seconds(ours, theirs, budget=15), first]


def reading(n, suffix):
    """A file of six links for each unit, beside the same links as CSV."""
    points = np.random.default_rng(0).uniform(size=(n, 2))
    lengths, found = (part[:, 1:] for part in KDTree(points).query(points, 7))
    links = pd.DataFrame(
        {
            "focal": np.repeat(np.arange(1, n + 1), 6),
            "neighbor": found.ravel() + 1,
            "weight": (1e-3 / lengths.ravel()).round(6),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        table, path = Path(folder, "links.csv"), Path(folder, f"w{suffix}")
        links.to_csv(table, index=False)
        with path.open("w") as file:
            file.write(f"0 {n} points ID\n" * (suffix != ".csv"))
            if suffix == ".gal":
                rows = enumerate((found + 1).tolist(), 1)
                file.writelines(f"{i} 6\n{' '.join(map(str, row))}\n" for i, row in rows)
            elif suffix == ".gwt":
                links.to_csv(file, sep=" ", index=False, header=False)
            else:
                file.write(table.read_text())

        def theirs():
            # The quickest way to a Graph, which neither sorts nor checks the links.
            return Graph(pd.read_csv(table).set_index(["focal", "neighbor"]).weight, is_sorted=True)

        return _first_and_warm(lambda: weights.read(path, values="weights"), theirs)


def contiguity(n, rook=False):
    points = shapely.multipoints(np.random.default_rng(0).uniform(size=(n, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(points))
    frame = geopandas.GeoSeries(shapely.clip_by_rect(cells, 0, 0, 1, 1))
    return _first_and_warm(
        lambda: weights.contiguity_rings(frame, 1, rook=rook),
        lambda: Graph.build_contiguity(frame, rook=rook, strict=True),
    )
