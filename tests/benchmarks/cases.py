"""The data that the fits are timed on. It imports neither jaxspat nor spreg."""

import contextlib
import io

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

SPATIAL_LAG = 0.4


def queen(side):
    """Row-standardised queen contiguity on a square grid, in CSR format."""
    line = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(side, side))
    links = (scipy.sparse.kron(line, line) - scipy.sparse.eye_array(side**2)).tocsr()
    links.eliminate_zeros()
    return (scipy.sparse.diags_array(1 / links.sum(axis=1)) @ links).tocsr()


def draw(w, periods, *, time_lag=0.0, seed=0):
    """y `(T, n)` and x `(T, n, 2)` from a spatial lag model with unit effects."""
    generator, n = np.random.default_rng(seed), w.shape[0]
    x = generator.standard_normal((periods, n, 2))
    y = x.sum(axis=2) + generator.standard_normal(n)
    y += generator.standard_normal((periods, n))
    for t in range(periods):
        push = y[t] + (time_lag * y[t - 1] if t else 0.0)
        for _ in range(40):
            y[t] = push + SPATIAL_LAG * (w @ y[t])
    return y, x


def factorise(w):
    """One SciPy factorisation of I - 0.4 W, with the ordering that suits it best."""
    matrix = (scipy.sparse.eye_array(w.shape[0]) - SPATIAL_LAG * w).tocsc()
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})


def pysal_weights(w):
    import libpysal

    weights = libpysal.weights.W.from_sparse(scipy.sparse.coo_matrix(w))
    weights.transform = "r"
    return weights


def fit_spreg(y, x, weights):
    """spreg's fixed-effects lag fit, from the same arrays."""
    import spreg

    with contextlib.redirect_stdout(io.StringIO()):
        return spreg.ML_LagFE(y.reshape(-1, 1), x.reshape(-1, x.shape[-1]), weights)
