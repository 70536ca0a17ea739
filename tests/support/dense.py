"""Textbook formulas with nT x nT matrices, in NumPy: the oracles for the fast code."""

import numpy as np
import scipy.linalg

from tests.support.designs import matrices


def gaussian_loglik(residuals, covariance):
    squares = residuals @ np.linalg.solve(covariance, residuals)
    logdet = np.linalg.slogdet(covariance)[1]
    return -0.5 * (len(residuals) * np.log(2 * np.pi) + logdet + squares)


def spatial_filter(weights, c):
    return np.eye(weights.n) - c * weights.to_dense()


def lag_filter(params, panel):
    big = scipy.linalg.block_diag(*matrices(panel))
    return np.eye(len(big)) - params.get("spatial_lag", 0.0) * big


def design(params, panel):
    x = panel.x.reshape(panel.y.size, -1)
    has_intercept = len(params["beta"]) > x.shape[1]
    return np.column_stack([np.ones(len(x)), x]) if has_intercept else x


def dummies(periods, n, effects):
    """A full-rank set, for observations stacked period by period."""
    units = np.kron(np.ones((periods, 1)), np.eye(n))
    times = np.kron(np.eye(periods), np.ones((n, 1)))
    return {
        "individual": units,
        "time": times,
        "twoways": np.hstack([units, times[:, 1:]]),
    }[effects]


def orthonormal_contrasts(size):
    return scipy.linalg.null_space(np.ones((1, size)))


def components_covariance(params, panel, structure="baltagi"):
    """Lee and Yu's (8) and (14), with AR(1) errors."""
    periods, n = panel.y.shape
    b = spatial_filter(panel.error_weights, params.get("spatial_error", 0.0))
    c = spatial_filter(panel.effect_weights, params.get("spatial_effect", 0.0))
    c = b if structure == "kkp" else c
    r = params.get("serial_error", 0.0)
    serial = scipy.linalg.toeplitz(r ** np.arange(periods)) / (1 - r**2)
    return {
        "errors": params["sigma2"] * np.kron(serial, np.linalg.inv(b.T @ b)),
        "units": params.get("sigma2_unit", 0.0)
        * np.kron(np.ones((periods, periods)), np.linalg.inv(c.T @ c)),
        "periods": params.get("sigma2_time", 0.0)
        * np.kron(np.eye(periods), np.ones((n, n))),
    }


def reduced_form(params, panel, structure="baltagi"):
    """The mean and covariance of y."""
    inverse = np.linalg.inv(lag_filter(params, panel))
    covariance = sum(components_covariance(params, panel, structure).values())
    return inverse @ design(params, panel) @ params[
        "beta"
    ], inverse @ covariance @ inverse.T


def flatten(params):
    return np.concatenate([np.ravel(params[name]) for name in sorted(params)])


def unflatten(values, like):
    cuts = np.cumsum([np.size(like[name]) for name in sorted(like)])[:-1]
    pieces = zip(sorted(like), np.split(values, cuts), strict=True)
    return {name: piece.reshape(np.shape(like[name])) for name, piece in pieces}


def differences(function, params, step=1e-5):
    """Central differences in each flattened parameter, along the first axis."""
    values = flatten(params)

    def at(shift):
        return np.asarray(function(unflatten(values + shift, params)))

    return np.array([(at(e) - at(-e)) / (2 * step) for e in step * np.eye(len(values))])


def fisher_information(moments, params):
    """For a normal vector whose mean and covariance are `moments(params)`."""
    precision = np.linalg.inv(moments(params)[1])
    means = differences(lambda p: moments(p)[0], params)
    scaled = precision @ differences(lambda p: moments(p)[1], params)
    return means @ precision @ means.T + 0.5 * np.einsum("aij,bji->ab", scaled, scaled)


def assert_same_covariance(actual, expected, tolerance=1e-6):
    """Compare on the scale of correlations."""
    scale = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    np.testing.assert_allclose(actual / scale, expected / scale, atol=tolerance, rtol=0)
