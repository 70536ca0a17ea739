"""The statistics as a textbook writes them: dense matrices, and a unit at a time."""

import jax
import numpy as np


def ols(columns, response):
    """The coefficients, their covariance and the residuals."""
    design = np.column_stack(columns)
    slopes = np.linalg.lstsq(design, response)[0]
    residuals = response - design @ slopes
    variance = residuals @ residuals / (len(design) - len(slopes))
    return slopes, variance * np.linalg.inv(design.T @ design), residuals


def two_stage(columns, instruments, response):
    x, z = np.column_stack(columns), np.column_stack(instruments)
    projection = z @ np.linalg.inv(z.T @ z) @ z.T
    return np.linalg.solve(x.T @ projection @ x, x.T @ projection @ response)


def with_dummies(columns, response):
    """Pooled OLS of arrays `(T, n)`, with a dummy for each unit after the columns."""
    periods, n = response.shape
    dummies = np.tile(np.eye(n), periods)
    slopes, cov, residuals = ols(
        [*(c.ravel() for c in columns), *dummies], response.ravel()
    )
    k = len(columns)
    return slopes[:k], cov[:k, :k], residuals.reshape(periods, n)


def t_ratios(y, *, trend, lags, matrix=None, averages=False):
    """Dickey-Fuller ratios, given the gap to the neighbours or the period means."""
    rows, mean, ratios = np.arange(lags + 1, len(y)), y.mean(axis=1), []
    for i, own in enumerate(y.T):
        columns = [own[rows - 1], np.ones(len(rows)), *[rows] * trend]
        columns += [own[rows - j] - own[rows - j - 1] for j in range(1, lags + 1)]
        if matrix is not None and matrix[i].any():
            columns.append(((y - own[:, None]) @ matrix[i])[rows - 1])
        if averages:
            columns.append(mean[rows - 1])
            columns += [mean[rows - j] - mean[rows - j - 1] for j in range(lags + 1)]
        slopes, cov, _ = ols(columns, own[rows] - own[rows - 1])
        ratios.append(slopes[0] / np.sqrt(cov[0, 0]))
    return np.array(ratios)


def contemporaneous(y, matrix, *, order=2, intercept=False):
    """Each unit's coefficients of y[t-1] and W y[t]; an order of 0 is for OLS."""
    constant, estimates = [np.ones(len(y) - 1)] * intercept, []
    for i, own in enumerate(y.T):
        columns = [own[:-1], y[1:] @ matrix[i], *constant]
        lags = [y[:-1] @ np.linalg.matrix_power(matrix, p)[i] for p in range(order + 1)]
        instruments = [*lags, *constant] if order else columns
        estimates.append(two_stage(columns, instruments, own[1:])[:2])
    return np.array(estimates)


def lagged(y, matrix):
    """Each unit's coefficients of y[t-1] and W y[t-1]."""
    pairs = zip(y.T, matrix, strict=True)
    return np.array([ols([own[:-1], y[:-1] @ row], own[1:])[0] for own, row in pairs])


def first_order(y):
    return np.array([ols([own[:-1]], own[1:])[0][0] for own in y.T])


def key_of(seed, replication):
    return jax.random.fold_in(jax.random.key(seed), replication)


def flipped(series, seed, replication):
    """One draw of the wild bootstrap."""
    key = key_of(seed, replication)
    signs = np.asarray(jax.random.rademacher(key, (len(series), 1), float))[1:]
    changes = np.diff(series, axis=0)
    walk = np.cumsum(signs * (changes - changes.mean(axis=0)), axis=0)
    return np.vstack([np.zeros(series.shape[1]), walk])
