"""Exact traces of short products of W and its transpose."""

from types import ModuleType
from typing import Any

import numpy as np

# W'W can be far denser than W, so only about this many of its entries exist at once.
_ENTRIES_AT_ONCE = 2**23


def form_products(xp: ModuleType, matrix: Any) -> Any:
    """tr(AB) / n for A and B among I, W'W and (W + W')/2, of shape `(3, 3)`.

    For independent normal e of variance one, the forms e'Ae have the means in the
    first row and twice these covariances, per unit. `matrix` is dense.
    """
    return _table(xp, matrix, _square_traces(matrix.T, matrix))


def sparse_form_products(matrix: Any) -> np.ndarray:
    """`form_products` of a CSR matrix."""
    transposed = matrix.T.tocsr()
    entries = np.cumsum((transposed != 0) @ np.diff(matrix.indptr).astype(float))
    starts = np.unique(entries // _ENTRIES_AT_ONCE, return_index=True)[1]
    pieces = [
        _square_traces(transposed[start:stop], matrix)
        for start, stop in zip(starts, [*starts[1:], len(entries)], strict=True)
    ]
    return _table(np, matrix, np.sum(pieces, axis=0))


def _square_traces(rows: Any, matrix: Any) -> tuple[Any, Any]:
    """What some rows of W' add to tr(W'W W'W) and to tr(W'W W)."""
    square = rows @ matrix
    return (square * square).sum(), (square * rows).sum()


def _table(xp: ModuleType, matrix: Any, square_traces: Any) -> Any:
    n, (fourth, third) = matrix.shape[0], square_traces
    second, mirrored = (matrix * matrix).sum(), (matrix * matrix.T).sum()
    table = [
        [n, second, 0.0],
        [second, fourth, third],
        [0.0, third, (second + mirrored) / 2],
    ]
    return xp.asarray(table) / n
