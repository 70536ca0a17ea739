"""The short dynamic likelihoods from the process itself, with dense NumPy matrices."""

import numpy as np
import scipy.linalg

from tests.support.dense import gaussian_loglik, spatial_filter

HISTORY = 400


class Process:
    """What a likelihood sees of y, as a mean plus loadings on independent shocks.

    That is y_1..y_T given y_0, all of y, or its first differences.
    """

    def __init__(self, effects, initial, panel):
        self.fixed, self.endogenous = effects == "fixed", initial == "endogenous"
        self.panel, self.y, self.x = panel, np.asarray(panel.y), np.asarray(panel.x)
        self.periods, self.n = self.y.shape
        self.observed = self.view(self.y).ravel()
        self.projection = np.zeros((self.n, 0))
        if self.fixed or self.endogenous:
            x = np.diff(self.x, axis=0) if self.fixed else self.x
            own = min(len(x), max(2, self.n // 10)) - 1
            columns = np.hstack([np.ones((self.n, 1)), *x[:own], x[own:].mean(axis=0)])
            self.projection = scipy.linalg.orth(columns, rcond=1e-11)

    def view(self, paths):
        if self.fixed:
            return np.diff(paths, axis=0)
        return paths if self.endogenous else paths[1:]

    def run(self, time_lag, impulses):
        path = np.array(impulses, dtype=float)
        for t in range(1, len(path)):
            path[t] += time_lag * path[t - 1]
        return path

    def mean(self, params):
        """Without the projection."""
        g, beta = params["time_lag"], np.asarray(params["beta"])
        if self.fixed:
            impulses = np.diff(self.x @ beta, axis=0)
            impulses[0] = 0
            return self.run(g, impulses).ravel()
        impulses = beta[0] + self.x @ beta[1:]
        impulses[0] = 0 if self.endogenous else self.y[0]
        return self.view(self.run(g, impulses)).ravel()

    def first_impulse(self, params):
        """The path of an impulse to the first observation that is modelled."""
        return params["time_lag"] ** np.arange(len(self.observed) // self.n)

    def design(self, params):
        return np.kron(self.first_impulse(params)[:, None], self.projection)

    def shocks(self, params):
        """By variance: the loadings over time, and those across units."""
        g, past = params["time_lag"], HISTORY * self.endogenous
        impulses = np.eye(past + self.periods)[:, 0 if self.endogenous else 1 :]
        errors = self.view(self.run(g, impulses)[past:])
        b = spatial_filter(self.panel.error_weights, params["spatial_error"])
        found = {"sigma2": (errors, np.linalg.inv(b))}
        if not self.fixed:
            found["sigma2_unit"] = errors.sum(axis=1, keepdims=True), np.eye(self.n)
        if self.fixed or self.endogenous:
            found["sigma2_initial"] = (
                self.first_impulse(params)[:, None],
                np.eye(self.n),
            )
        return found

    def covariance(self, params):
        return sum(
            params[name] * np.kron(time @ time.T, space @ space.T)
            for name, (time, space) in self.shocks(params).items()
        )

    def coefficients(self, params):
        """Those of the projection, by generalised least squares."""
        design = self.design(params)
        weighted = np.linalg.solve(self.covariance(params), design).T
        gap = self.observed - self.mean(params)
        return np.linalg.solve(weighted @ design, weighted @ gap)

    def residuals(self, params):
        fitted = self.mean(params) + self.design(params) @ self.coefficients(params)
        return self.observed - fitted

    def loglik(self, params):
        return gaussian_loglik(self.residuals(params), self.covariance(params))
