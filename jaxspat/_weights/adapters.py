"""Turn edge lists, libpysal objects and polygons into a matrix and its ids."""

import sys
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from jaxspat._messages import check_option, listing
from jaxspat._weights.matrices import as_numbers, as_pandas, checked_labels

Labelled = tuple[scipy.sparse.csr_array, pd.Index]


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
    from jaxspat._weights.matching import locate

    if (blank := units.isna() | neighbours.isna()).any():
        raise ValueError(
            f"An id is missing in {place(int(blank.argmax()))} of the edges. Remove "
            "that edge, and name units without neighbours in ids=."
        )
    if ids is not None:
        index = checked_labels(ids).index
    elif units.empty:
        raise ValueError("There are no edges. Name the units in ids=.")
    elif units.dtype.kind in "iuf" and neighbours.dtype.kind not in "iuf":
        raise ValueError(_MIXED_IDS.format("units", "neighbours"))
    elif neighbours.dtype.kind in "iuf" and units.dtype.kind not in "iuf":
        raise ValueError(_MIXED_IDS.format("neighbours", "units"))
    else:
        index = pd.Index(np.asarray(units.append(neighbours).unique()))

    def find(labels: pd.Index) -> np.ndarray:
        found = index.get_indexer(labels).astype(np.int64)
        if (found >= 0).all():
            return found
        codes, distinct = labels.factorize()
        return locate(distinct, index).astype(np.int64)[codes]

    return find(units), find(neighbours), index


_MIXED_IDS = (
    "The edges' {} are numbers and their {} are not. Give both columns one type, or "
    "name the units in ids=."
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
