"""The matrix I - cW outside compiled code: sparse on the sparse path, else dense."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxspat._weights.sparse_logdet import factorise
from jaxspat._weights.weights import Weights

Solver = Callable[[np.ndarray], np.ndarray]


def spatial_filter(weights: Weights, c: Any) -> Any:
    """I - cW, or a sparse identity if `c` is None."""
    import scipy.sparse

    identity = scipy.sparse.eye_array(weights.n, format="csr")
    return identity if c is None else identity - float(c) * weights._host.matrix


def solver(matrix: Any) -> Solver:
    """A function that multiplies columns by the inverse of `matrix`."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.inv(matrix).__matmul__
    return factorise(matrix.tocsc()).solve
