"""Turn edge lists, libpysal objects and polygons into a matrix and its ids."""

import re
import sys
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from jaxspat._messages import check_option, listing
from jaxspat._weights.matching import match
from jaxspat._weights.matrices import as_numbers, as_pandas, checked_labels

Labelled = tuple[scipy.sparse.csr_array, pd.Index]

_ROLES = (
    re.compile(r"(from|source|src|origin|orig|focal|unit|row)(_?id)?|i|id"),
    re.compile(r"(to|target|dst|destination|dest|neighbou?r|nbr|col)(_?id)?|j|nid"),
)


def edge_roles(names: Collection[Any]) -> list[int] | None:
    """The columns of unit, neighbour and weight, if their names make that plain."""
    if len(names) not in (2, 3):
        return None
    lowered = [str(name).strip().lower() for name in names]
    found = [[i for i, x in enumerate(lowered) if role.fullmatch(x)] for role in _ROLES]
    if len(found[0]) != 1 or len(found[1]) != 1:
        return None
    ends = found[0] + found[1]
    return ends + [i for i in range(len(names)) if i not in ends]


def from_edge_frame(
    frame: Any, ids: Iterable[Hashable] | None, symmetric: bool
) -> Labelled:
    """Read a frame whose columns are unit, neighbour and perhaps weight."""
    frame = as_pandas(frame)
    if not isinstance(frame, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(frame)
    if frame.index.nlevels == 2 and (frame.ndim == 1 or frame.shape[1] < 2):
        frame = frame.reset_index(allow_duplicates=True)
    frame = pd.DataFrame(frame)
    if frame.shape[1] not in (2, 3) or frame.columns[0] in ("index", "Unnamed: 0"):
        raise ValueError(
            "An edge list has the columns unit, neighbour and optionally weight, in "
            f"that order; found {listing(frame.columns)}. Select those columns."
        )
    frame = frame.iloc[:, edge_roles(frame.columns) or slice(None)]
    weights = np.ones(len(frame))
    if frame.shape[1] == 3:
        weights = as_numbers(frame.iloc[:, 2:], "The edges' weights")[:, 0]
    return from_edges(
        frame.iloc[:, 0],
        frame.iloc[:, 1],
        weights,
        ids,
        symmetric,
        lambda row: f"row {listing(frame.index[[row]])}",
    )


def from_edges(
    units: Any,
    neighbours: Any,
    weights: np.ndarray,
    ids: Iterable[Hashable] | None,
    symmetric: bool,
    place: Callable[[int], str],
) -> Labelled:
    """The matrix with the given edges; `place` says where an edge was written."""
    start, end, index = _positions(pd.Index(units), pd.Index(neighbours), ids, place)

    def refuse(faulty: np.ndarray, fault: str) -> None:
        if faulty.any():
            i = int(faulty.argmax())
            raise ValueError(
                f"The edge from {listing(index[[start[i]]])} to "
                f"{listing(index[[end[i]]])} ({place(i)}) {fault}."
            )

    n = len(index)
    refuse(~np.isfinite(weights), "has no finite weight. Give it one or remove it")
    refuse((start == end) & (weights != 0), "links a unit to itself. Remove it")
    refuse(pd.Index(start * n + end).duplicated(), "is a duplicate. List it once")
    if symmetric:
        reverse = pd.Index(start * n + end).get_indexer(end * n + start)
        refuse(
            (reverse >= 0) & (weights[reverse] != weights),
            "and its reverse differ in weight. Remove one, or leave out symmetric=True",
        )
        alone = reverse < 0
        start, end = np.r_[start, end[alone]], np.r_[end, start[alone]]
        weights = np.r_[weights, weights[alone]]
    return scipy.sparse.csr_array((weights, (start, end)), shape=(n, n)), index


def _positions(
    units: pd.Index,
    neighbours: pd.Index,
    ids: Iterable[Hashable] | None,
    place: Callable[[int], str],
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    if (blank := units.isna() | neighbours.isna()).any():
        raise ValueError(
            f"An id is missing in {place(int(blank.argmax()))} of the edges. Remove "
            "that edge, and name units without neighbours in ids=."
        )
    if ids is not None:
        index = checked_labels(ids).index
    elif units.empty:
        raise ValueError("There are no edges. Name the units in ids=.")
    else:
        index = pd.Index(np.asarray(units.append(neighbours).unique()))
        _check_spellings(index, units.nunique())

    def find(labels: pd.Index) -> np.ndarray:
        codes, distinct = labels.factorize()
        found = match(distinct, index).astype(np.int64)[codes]
        if (unknown := found < 0).any():
            row = int(unknown.argmax())
            raise ValueError(
                f"The id {listing(labels[[row]])} in {place(row)} is not among the "
                f"units, which are {listing(index, 3)}. Correct it, or add that unit."
            )
        return found

    return find(units), find(neighbours), index


def _check_spellings(index: pd.Index, first_new: int) -> None:
    """Refuse a mere neighbour, such as "6", that is a unit spelt anew, such as "06"."""
    if first_new == len(index) or index.dtype.kind in "iuf":
        return
    text = index.astype(str).str.strip().str.normalize("NFC").str.casefold()
    keys = text.str.replace(r"^0+(?=\d)|(?<=\d)\.0*$", "", regex=True)
    if (twins := keys[first_new:].isin(keys[:first_new])).any():
        twin = first_new + int(twins.argmax())
        raise ValueError(
            f"The edges' ids {listing(index[keys == keys[twin]])} look like one unit. "
            "Spell both columns alike, or name the units in ids=."
        )


def from_pysal(graph: Any) -> tuple[scipy.sparse.csr_array, Any]:
    """The matrix and ids of a libpysal `Graph` or `W`, which is only read."""
    libpysal = sys.modules.get("libpysal")
    if libpysal is not None and isinstance(graph, libpysal.graph.Graph):
        return from_edge_frame(graph.adjacency, graph.unique_ids, symmetric=False)
    if libpysal is not None and isinstance(
        graph, libpysal.weights.W | libpysal.weights.WSP
    ):
        return graph.sparse, graph.id_order
    raise ValueError(
        f"from_pysal takes a libpysal Graph or W, not a {type(graph).__name__}. For a "
        "matrix, use Weights(matrix)."
    )


def from_polygons(frame: Any, kind: str, ids: Any) -> Labelled:
    """Binary contiguity among the polygons of a GeoDataFrame or GeoSeries."""
    check_option("kind", kind, ("queen", "rook"))
    if not hasattr(frame, "geom_type") or not hasattr(frame, "index"):
        raise ValueError(
            f"from_polygons takes a GeoDataFrame, not a {type(frame).__name__}. Read "
            "the map with geopandas.read_file."
        )
    try:
        from libpysal.graph import Graph
    except ImportError as error:
        raise ImportError("Polygons need libpysal: pip install libpysal") from error

    if isinstance(ids, str):
        check_option("ids", ids, list(getattr(frame, "columns", ())))
        ids = frame[ids]
    index = checked_labels(frame.index if ids is None else ids, len(frame)).index
    shapes = frame.geometry.reset_index(drop=True)
    usable = shapes.geom_type.isin(["Polygon", "MultiPolygon"]) & ~shapes.is_empty
    if not usable.all():
        raise ValueError(
            f"The shapes of {listing(index[~usable.to_numpy()])} are missing or are "
            "not polygons. For points, use Weights.knn or Weights.distance."
        )
    graph = Graph.build_contiguity(shapes, rook=kind == "rook")
    return from_edge_frame(graph.adjacency, shapes.index, symmetric=False)[0], index
