"""Kapoor, Kelejian and Prucha's estimator with nT x nT matrices, in NumPy."""

import numpy as np
import scipy.linalg
import scipy.optimize

from tests.support.designs import matrices


def projector(columns):
    """On the span of the columns, leaving out those that are rounding error."""
    lengths = np.linalg.norm(columns, axis=0)
    kept = lengths > 1e-13 * lengths.max()
    basis = scipy.linalg.orth(columns[:, kept] / lengths[kept], 1e-9)
    return basis @ basis.T


def two_stage(y, z, instruments):
    fitted = z if instruments is None else projector(instruments) @ z
    return np.linalg.lstsq(fitted, y, rcond=1e-11)[0], fitted


def moment_equations(u, q, count, big, w):
    """G and g, for which g = G (rho, rho^2, variance)' in expectation."""
    a, b, c = q @ u, q @ big @ u, q @ big @ big @ u
    g = np.array([a @ a, b @ b, a @ b]) / count
    slopes = [[2 * a @ b, -b @ b], [2 * b @ c, -c @ c], [a @ c + b @ b, -b @ c]]
    traces = [1, np.trace(w.T @ w) / len(w), 0]
    return np.column_stack([np.array(slopes) / count, traces]), g


def full_weights(w):
    square = w.T @ w
    forms = [np.eye(len(w)), square, (w + w.T) / 2]
    return np.array([[2 * np.trace(a @ b) / len(w) for a in forms] for b in forms])


def minimise(blocks, bounds):
    """The lowest interior minimum, for blocks of (G, g, weight matrix)."""

    def solve(rho):
        value, slope, variances = 0.0, 0.0, []
        for big_g, g, weight in blocks:
            gap, t = g - big_g[:, :2] @ [rho, rho**2], big_g[:, 2]
            variances.append(t @ weight @ gap / (t @ weight @ t))
            gap = gap - variances[-1] * t
            value += gap @ weight @ gap
            slope -= 2 * gap @ weight @ big_g[:, :2] @ [1, 2 * rho]
        return value, slope, variances

    grid = np.linspace(*bounds, 1000)
    slopes = np.array([solve(rho)[1] for rho in grid])
    minima = [
        scipy.optimize.brentq(lambda r: solve(r)[1], grid[j], grid[j + 1], xtol=1e-14)
        for j in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    ]
    rho = min(minima, key=lambda r: solve(r)[0])
    return rho, *solve(rho)[2]


def naive_fit(model, panel):
    """The estimates by name, then the final regression's Z-hat and residuals."""
    periods, n = panel.y.shape
    q1 = np.kron(np.full((periods, periods), 1 / periods), np.eye(n))
    q0, lag = np.eye(n * periods) - q1, scipy.linalg.block_diag(*matrices(panel))
    w = panel.error_weights.to_dense() if model.error else np.zeros((n, n))
    big, is_random = np.kron(np.eye(periods), w), model.effects == "random"
    y = panel.y.ravel()
    columns = dict(zip(panel.names, panel.x.reshape(len(y), -1).T, strict=True))
    constant = {"Intercept": np.ones(len(y))} if is_random and panel._intercept else {}
    own = {k: v for k, v in columns.items() if k not in model.instruments}
    named = constant | own | ({"spatial_lag": lag @ y} if model.lag else {})
    z = np.column_stack(list(named.values()))
    x = np.column_stack([v for k, v in columns.items() if k not in model.endogenous])
    lags = [lag @ x, lag @ lag @ x] if model.lag else [big @ x]
    h = np.column_stack([*constant.values(), x, *lags])
    is_instrumented = model.lag or bool(model.endogenous)

    def residuals(q):
        instruments = q @ h if is_instrumented else None
        return q @ (y - z @ two_stage(q @ y, q @ z, instruments)[0])

    def variance(q):
        """Of a part's residuals, corrected for its own regression."""
        return u @ q @ u / (np.trace(q) - np.trace(projector(q @ z)))

    if is_random and model.error and not is_instrumented:
        u = residuals(q0 + q1)
    else:
        u = residuals(q0) + (residuals(q1) if is_random else 0)
    within = moment_equations(u, q0, n * (periods - 1), big, w)
    between = moment_equations(u, q1, n, big, w)
    if model.error:
        rho, low = minimise([(*within, np.eye(3))], panel.error_weights.bounds)
        high = (u - rho * big @ u) @ q1 @ (u - rho * big @ u) / n
    else:
        rho, low, high = 0.0, variance(q0), variance(q1) if is_random else 0.0
    if is_random and model.error and model.weighting != "initial":
        shape = full_weights(w) if model.weighting == "full" else np.eye(3)
        inverse = np.linalg.pinv(shape, 1e-12)
        blocks = [
            (*within, inverse * (periods - 1) / low**2),
            (*between, inverse / high**2),
        ]
        rho, low, high = minimise(blocks, panel.error_weights.bounds)
    high = max(high, low)
    gls = (q0 + is_random * np.sqrt(low / high) * q1) @ (np.eye(len(y)) - rho * big)
    parts = np.hstack([q0 @ h, q1 @ h]) if is_random else q0 @ h
    slopes, fitted = two_stage(gls @ y, gls @ z, parts if is_instrumented else None)
    params = dict(zip(named, slopes, strict=True)) | {"sigma2": low}
    if model.error:
        params["spatial_error"] = rho
    if is_random:
        params["sigma2_unit"] = (high - low) / periods
    return params, fitted, gls @ (y - z @ slopes)
