"""Reading a weights file."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError, warn
from ...inputs.frames import as_pandas, check_spelling
from ...inputs.options import choice, flag
from ...inputs.pysal import as_graph
from ...inputs.rows.labels import require_unique
from ...inputs.rows.layout import per_row
from ...inputs.widening import placed
from ..graphs import read_transform, transformed
from .delimited import read_delimited
from .document import WORKBOOKS, Document, from_file, from_frame, is_count
from .links import Links, all_units, as_matrix, places_among
from .neighbour_lists import find_header, read_gal, read_gwt, read_stata

if TYPE_CHECKING:
    from libpysal.graph import Graph

_TEXT = (".gal", ".gwt", ".kwt", ".csv", ".tsv", ".tab", ".txt", ".dat", "")


def read(
    path: str | PathLike[str] | pd.DataFrame,
    *,
    values: str | None = None,
    transform: str | None = "row",
    symmetric: bool | None = None,
    ids: Any = None,
) -> Graph:
    """Read weights from a file, with the file's ids and in the file's order.

    Parameters
    ----------
    path : str, path or DataFrame
        A GAL, GWT or KWT file; Stata's exported text; or a square table or a list of links, as
        CSV, in an Excel workbook or in a frame.
    values : {None, "weights", "binary", "inverse"}
        What the file's numbers are: weights, to be ignored, or distances to be inverted. It is
        required where the third column of a list could hold distances.
    transform : {"row", "spectral", None}
        See :func:`normalize`; None leaves the weights as they are read.
    symmetric : bool, optional
        True adds the reverse of every link that lacks one, and False adds none. By default they
        are added, with a warning, if a list has no pair in both directions.
    ids : sequence, optional
        All the units, in the order wanted. Those that a list of links leaves out become islands.
        For a table without ids, these name its rows.

    Returns
    -------
    libpysal.graph.Graph
        Its ids are integers if the file's are whole numbers without leading zeros, else text.

    Examples
    --------
    >>> import libpysal
    >>> w = read(libpysal.examples.get_path("sids2.gal"))
    >>> w.n, w.n_edges, w.unique_ids[:2].tolist()
    (100, 462, [37009, 37005])
    """
    if values is not None:
        values = choice("values", values, ("weights", "binary", "inverse"))
    symmetric = None if symmetric is None else flag("symmetric", symmetric)
    transform = read_transform(transform)
    document, suffix = _open(path)
    if isinstance(ids, set | frozenset):
        raise InputError("ids gives the order of the units, and a set has none. Pass sorted(ids).")
    if ids is not None:
        ids = per_row(ids, "ids", None, np.size(ids)).rename(None)
        require_unique(ids, "ids")
        if ids.dtype.kind == "O":
            document = replace(document, known_ids=frozenset(map(str, ids)))
    links = _parse(document, suffix)
    if ids is None and links.is_list and links.ids.dtype.kind != "i":
        for notice in check_spelling(links.ids, document.name):
            warn(notice.text)
    if ids is None:
        labels, unnamed = all_units(links, document)
        places = None if labels is links.ids else labels.get_indexer(links.ids)
    else:
        labels, unnamed, places = ids, 0, places_among(links, ids, document)
    matrix = as_matrix(links, document, values, symmetric)
    if places is not None:
        matrix = placed(matrix, places, len(labels))
    if not 1e-150 < max(matrix.data.max(), -matrix.data.min()) < 1e150:
        raise InputError(f"The weights in {document.name} are too large or small to compute with.")
    return as_graph(transformed(matrix, transform), labels, transform, unnamed)


def _open(path: Any) -> tuple[Document, str]:
    if isinstance(frame := as_pandas(path), pd.DataFrame | pd.Series):
        return from_frame(frame), ".csv"
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be a file's path or a DataFrame; got {type(path).__name__}.")
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    if suffix not in (*_TEXT, *WORKBOOKS):
        remedy = {
            ".shp": "For weights from shapes, use contiguity_rings(geopandas.read_file(path)).",
            ".dta": "Pass pandas.read_stata(path) in place of the path.",
            ".dbf": "Pass geopandas.read_file(path, ignore_geometry=True) in place of the path.",
        }.get(suffix, "libpysal.io.open(path).read() knows other formats, such as SWM and MAT.")
        raise InputError(
            f"{file.name} is not a GAL, GWT, KWT, CSV, text or Excel file, by its name. {remedy}"
        )
    return from_file(file), suffix


def _parse(document: Document, suffix: str) -> Links:
    if not document.head(1):
        raise document.error(1, "the file is empty.")
    if suffix == ".gal":
        return read_gal(document)
    if suffix in (".gwt", ".kwt"):
        return read_gwt(document, suffix == ".kwt")
    header = find_header(document) if suffix in (".txt", ".dat", "") else None
    if header and is_count(dict(document.head(10))[header[0]].strip()):
        return read_stata(document)
    return read_delimited(document)
