"""What can be learnt of a sparse matrix's eigenvalues without computing them all."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import ArpackError, eigs

_SEED = 0
_STEPS = 40
_EXACT_DEGREE = 4
_SMALL = 2 * _STEPS


def balanced(matrix: Any) -> Any:
    """The similar symmetric matrix if W is a row-standardised binary one; else W."""
    largest = abs(matrix).max(axis=1).toarray().ravel()
    roots = np.sqrt(np.where(largest > 0, largest, 1.0))
    similar = (
        scipy.sparse.diags_array(1 / roots) @ matrix @ scipy.sparse.diags_array(roots)
    )
    is_symmetric = abs(similar - similar.T).max() <= 1e-12 * largest.max()
    return similar if is_symmetric else matrix


def extreme_eigenvalue(matrix: Any, which: str, tolerance: float) -> complex | None:
    """ARPACK's "SR", "LR" or "LM" eigenvalue; None if it does not converge."""
    n = matrix.shape[0]
    if n <= _SMALL:
        values = np.linalg.eigvals(matrix.toarray())
        keys = {"SR": -values.real, "LR": values.real, "LM": np.abs(values)}
        return complex(values[np.argmax(keys[which])])
    start = np.random.default_rng(_SEED).standard_normal(n) + (which != "SR")
    try:
        found = eigs(
            matrix,
            1,
            which=which,
            v0=start,
            tol=tolerance,
            maxiter=2_000,
            return_eigenvectors=False,
        )
    except ArpackError:
        return None
    return complex(found[0])


def real_extent(matrix: Any, similar: Any) -> np.ndarray:
    """An interval, a little too wide, that holds the eigenvalues' real parts."""
    sums = abs(matrix).sum(axis=1)
    limit = float(sums.max()) or 1.0
    limit = 1.0 if abs(limit - 1) < 1e-12 else limit

    def end(which: str, tolerance: float, limit: float) -> float:
        found = extreme_eigenvalue(similar, which, tolerance)
        size = 0.0 if found is None else abs(found.real) * (1 + 2 * tolerance)
        return size if 1e-6 * limit < size < limit else limit

    # With equal row sums and no negative weight, that sum is the largest eigenvalue.
    is_positive = not (matrix.data < 0).any()
    has_equal_rows = is_positive and bool(sums.min() > limit * (1 - 1e-12))
    high = limit if has_equal_rows else end("LR", 1e-4, limit)
    return np.array([-end("SR", 2e-3, high if is_positive else limit), high])


def quadrature(matrix: Any, extent: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Nodes and masses for tr f(W), and how many nodes approximate eigenvalues.

    Arnoldi's method from seeded random signs gives an unbiased estimate of the trace
    of any polynomial of low degree (Ubaru, Chen and Saad, 2017). Five more nodes then
    make it exact up to degree four, which removes most of the noise.
    """
    n, generator = matrix.shape[0], np.random.default_rng(_SEED)
    if n <= _SMALL:
        return (
            np.linalg.eigvals(matrix.toarray()).astype(complex),
            np.ones(n, complex),
            n,
        )
    runs = int(np.clip(10_000 // n, 1, 4))
    rules = [_arnoldi(matrix, generator.choice([-1.0, 1.0], n)) for _ in range(runs)]
    nodes = np.concatenate([*(rule[0] for rule in rules), extent])
    masses = np.concatenate([*(rule[1] * n / runs for rule in rules), [0, 0]])
    # Approximate eigenvalues of an asymmetric matrix can stray outside the spectrum.
    nodes = np.clip(nodes.real, *extent) + 1j * nodes.imag
    scale = np.abs(extent).max()
    controls = extent.mean() + 0.35 * np.ptp(extent) * np.linspace(
        -1, 1, _EXACT_DEGREE + 1
    )

    def powers(values: np.ndarray) -> np.ndarray:
        return np.vander(values / scale, _EXACT_DEGREE + 1, increasing=True).T

    shortfall = _power_traces(matrix / scale) - (powers(nodes) @ masses).real
    extra = np.linalg.solve(powers(controls), shortfall)
    return np.append(nodes, controls), np.append(masses, extra), len(nodes)


def _power_traces(matrix: Any) -> np.ndarray:
    """tr W^j for j = 0..4, a block of rows at a time: a hub makes W^2 dense."""
    n, transposed = matrix.shape[0], matrix.T.tocsr()
    traces = np.array([n, 0, matrix.multiply(transposed).sum(), 0, 0], dtype=float)
    work = sum((m != 0) @ np.diff(m.indptr).astype(float) for m in (matrix, transposed))
    cuts = np.flatnonzero(np.diff(np.cumsum(work) // 2e7)) + 1
    for start, stop in zip([0, *cuts], [*cuts, n], strict=True):
        square, columns = matrix[start:stop] @ matrix, transposed[start:stop]
        traces[3] += square.multiply(columns).sum()
        traces[4] += square.multiply(columns @ transposed).sum()
    return traces


def _arnoldi(matrix: Any, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ritz values, and weights that sum to one; padded if the iteration ends early."""
    basis = np.zeros((_STEPS + 1, len(start)))
    small = np.zeros((_STEPS + 1, _STEPS))
    basis[0] = start / np.linalg.norm(start)
    for size in range(1, _STEPS + 1):
        vector = matrix @ basis[size - 1]
        length = np.linalg.norm(vector)
        for _ in range(2):
            overlaps = basis[:size] @ vector
            vector -= overlaps @ basis[:size]
            small[:size, size - 1] += overlaps
        small[size, size - 1] = np.linalg.norm(vector)
        if small[size, size - 1] <= 1e-10 * length:
            break
        basis[size] = vector / small[size, size - 1]
    values, vectors = np.linalg.eig(small[:size, :size])
    weights = vectors[0] * np.linalg.pinv(vectors)[:, 0]
    padding = (0, _STEPS - size)
    return np.pad(values.astype(complex), padding, mode="edge"), np.pad(
        weights, padding
    )
