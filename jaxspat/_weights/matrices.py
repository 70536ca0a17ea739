"""Turn what a caller hands to `Weights` into a checked matrix and its labels."""

import sys
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxspat._messages import listing
from jaxspat._runtime import frozen_copy
from jaxspat._weights.labels import Labels


def is_sparse(matrix: Any) -> bool:
    # Without the import, which is slow, nothing can be a SciPy matrix.
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(matrix)


def scale_rows(matrix: Any, divisors: np.ndarray) -> Any:
    """A new dense or CSR matrix with each row divided by its divisor."""
    if not is_sparse(matrix):
        return frozen_copy(matrix / divisors[:, None])
    scaled = matrix.copy()
    scaled.data /= np.repeat(divisors, np.diff(scaled.indptr))
    return scaled


def as_matrix(matrix: Any, ids: Iterable[Hashable] | None) -> tuple[Any, Labels | None]:
    """A private float64 copy of `matrix` (dense, CSR or traced), and its labels."""
    if isinstance(matrix, pd.DataFrame):
        from jaxspat._weights.matching import locate

        _check_square(matrix.shape)
        ids = matrix.index if ids is None else ids
        matrix = matrix.to_numpy()[:, locate(matrix.index, matrix.columns)]
    matrix = _copy(matrix)
    _check_square(matrix.shape)
    labels = None if ids is None else _checked_labels(ids, matrix.shape[0])
    if not isinstance(matrix, jax.core.Tracer):
        _check_entries(matrix, labels)
    return matrix, labels


def _copy(matrix: Any) -> Any:
    if isinstance(matrix, jax.core.Tracer):
        return matrix.astype(float)
    if is_sparse(matrix):
        import scipy.sparse

        copy = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
        copy.sum_duplicates()
        copy.eliminate_zeros()
        return copy
    return frozen_copy(matrix)


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            "Weights must be a square matrix, with a row and a column for each unit; "
            f"the shape is {shape}."
        )


def _checked_labels(ids: Iterable[Hashable], n: int) -> Labels:
    labels = Labels(ids)
    if len(labels) != n:
        raise ValueError(
            f"There are {len(labels)} ids for the {n} rows of the weights."
        )
    if not labels.index.is_unique:
        repeated = labels.index[labels.index.duplicated()].unique()
        raise ValueError(
            f"The weights have duplicate ids: {listing(repeated)}. Give each unit one row."
        )
    return labels


def _check_entries(matrix: Any, labels: Labels | None) -> None:
    def units(rows: np.ndarray) -> str:
        return listing(np.flatnonzero(rows) if labels is None else labels.index[rows])

    if (broken := ~np.isfinite(abs(matrix).sum(axis=1))).any():
        raise ValueError(
            f"The weights are not finite in the rows of {units(broken)}. "
            "Write zero where two units are not neighbours."
        )
    if (own := matrix.diagonal() != 0).any():
        raise ValueError(
            f"The weights have a nonzero diagonal at {units(own)}. A unit cannot be "
            "its own neighbour: set the diagonal to zero."
        )
