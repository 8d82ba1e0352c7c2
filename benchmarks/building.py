"""Reading and building weights."""

from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from libpysal.graph import Graph
from scipy.spatial import KDTree

from spreg_higher import weights

from .samples import points


def _bare_graph(table):
    """The quickest way to a Graph, which neither sorts nor checks the links."""
    return Graph(pd.read_csv(table).set_index(["focal", "neighbor"]).weight, is_sorted=True)


def reading(n, suffix):
    """A file of six links for each unit, beside the same links as CSV, in the row's folder."""
    lengths, found = (part[:, 1:] for part in KDTree(points(n)).query(points(n), 7))
    links = pd.DataFrame(
        {
            "focal": np.repeat(np.arange(1, n + 1), 6),
            "neighbor": found.ravel() + 1,
            "weight": (1e-3 / lengths.ravel()).round(6),
        }
    )
    table, path = Path("links.csv").resolve(), Path(f"w{suffix}").resolve()
    links.to_csv(table, index=False)
    with path.open("w") as file:
        if suffix == ".csv":
            file.write(table.read_text())
        elif suffix == ".gwt":
            file.write(f"0 {n} points ID\n")
            links.to_csv(file, sep=" ", index=False, header=False)
        else:
            file.write(f"0 {n} points ID\n")
            rows = enumerate((found + 1).tolist(), 1)
            file.writelines(f"{i} 6\n{' '.join(map(str, row))}\n" for i, row in rows)
    return [partial(weights.read, path, values="weights"), partial(_bare_graph, table)]


def contiguity(n, rook=False):
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points(n))))
    frame = geopandas.GeoSeries(shapely.clip_by_rect(cells, 0, 0, 1, 1))
    theirs = partial(Graph.build_contiguity, frame, rook=rook, strict=True)
    return [partial(weights.contiguity_rings, frame, 1, rook=rook), theirs]
