"""Panels with unit roots, and the distribution of a statistic over them."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxspat._normals import normals
from jaxspat._simulation.engine import replicate
from jaxspat._weights.operators import PRODUCTS_ONLY, Operator
from jaxspat._weights.weights import Weights
from jaxspat.nonstationary._inputs import is_straight, label_order
from jaxspat.nonstationary._least_squares import demean
from jaxspat.nonstationary._statistics import Statistic

Kind = Literal["contemporaneous", "lagged", "explosive"]

# A path that grows by more than this leaves too few digits to estimate from.
_GROWTH_LIMIT = 1e8


class Multiplier(NamedTuple):
    """(I - cW)^-1, inverted once if W is dense."""

    coefficient: Any
    inverse: Any

    @classmethod
    def of(cls, weights: Weights, coefficient: float) -> "Multiplier":
        inverse = None
        if weights.path == "dense":
            identity = np.eye(weights.n)
            inverse = np.linalg.inv(identity - coefficient * weights.to_dense()).T
        return cls(np.asarray(coefficient, dtype=float), inverse)

    def __call__(self, values: Array, operator: Operator) -> Array:
        if self.inverse is None:
            return operator.solve(self.coefficient, values)
        return values @ self.inverse


class SignFlips(NamedTuple):
    """The wild bootstrap: the data's changes, with one random sign a period."""

    changes: Float[np.ndarray, "variables T n"]
    trends: Float[np.ndarray, "variables T n"]
    """The series that are straight lines, which have no shocks to flip; else zero."""

    @classmethod
    def of(cls, data: np.ndarray) -> "SignFlips":
        straight = np.stack([is_straight(series, series) for series in data])[:, None]
        changes = demean(np.diff(data, axis=1)) * ~straight
        return cls(np.pad(changes, ((0, 0), (1, 0), (0, 0))), data * straight)

    def __call__(self, key: PRNGKeyArray, operator: Operator) -> Array:
        signs = jax.random.rademacher(key, (self.changes.shape[1], 1), jnp.float64)
        return self.trends + jnp.cumsum(signs * self.changes, axis=1)


class Process(NamedTuple):
    """y[t] = multiplier(time_lag y[t-1] + space_time_lag W y[t-1] + normal shocks)."""

    variables: int
    periods: int
    keeps_start: bool
    """Whether the zeros that it starts from are returned, as one more period."""
    time_lag: Any
    space_time_lag: Any
    multiplier: Multiplier | None
    scales: Any = None

    @classmethod
    def of(
        cls,
        kind: Kind,
        weights: Weights,
        spatial_lag: float,
        periods: int,
        *,
        variables: int = 1,
        keeps_start: bool = False,
    ) -> "Process":
        """The two lags sum to one, except that "explosive" has a time lag of one."""
        _check_spatial_lag(kind, weights, spatial_lag, periods)
        time_lag = np.asarray(1.0 if kind == "explosive" else 1.0 - spatial_lag)
        shape = (variables, periods, keeps_start)
        if spatial_lag == 0:
            return cls(*shape, time_lag, None, None)
        if kind == "lagged":
            return cls(*shape, time_lag, np.asarray(float(spatial_lag)), None)
        return cls(*shape, time_lag, None, Multiplier.of(weights, spatial_lag))

    def __call__(self, key: PRNGKeyArray, operator: Operator) -> Array:
        def advance(past: Array, shock: Array) -> tuple[Array, Array]:
            now = self.time_lag * past + shock
            if self.space_time_lag is not None:
                now += self.space_time_lag * operator.lag(past)
            if self.multiplier is not None:
                now = self.multiplier(now, operator)
            return now, now

        shocks = normals(key, (self.periods, self.variables, operator.size))
        if self.scales is not None:
            shocks *= self.scales
        paths = jax.lax.scan(advance, jnp.zeros_like(shocks[0]), shocks)[1]
        start = ((0, 0), (int(self.keeps_start), 0), (0, 0))
        return jnp.pad(paths.swapaxes(0, 1), start)


def largest_root(kind: Kind, weights: Weights, spatial_lag: float) -> float:
    """The largest root of the process, over the extreme real eigenvalues of W."""
    if spatial_lag == 0:
        return 1.0
    spillovers = spatial_lag / np.array(weights.bounds)
    if kind == "lagged":
        return float(np.abs(1 - spatial_lag + spillovers).max())
    time_lag = 1 if kind == "explosive" else 1 - spatial_lag
    return float(np.abs(time_lag / (1 - spillovers)).max())


def _check_spatial_lag(
    kind: Kind, weights: Weights, spatial_lag: float, periods: int
) -> None:
    if spatial_lag == 0:
        return
    lower, upper = weights.bounds
    if not lower < spatial_lag < upper:
        raise ValueError(
            f"spatial_lag must lie between {lower:.4g} and {upper:.4g} for these "
            f"weights, not {spatial_lag!r}. Row-standardised weights allow up to 1."
        )
    root = largest_root(kind, weights, spatial_lag)
    if periods * np.log(root) > np.log(_GROWTH_LIMIT):
        raise ValueError(
            f"At spatial_lag={spatial_lag:.4g} the null process has a root of "
            f"{root:.3f}, and explodes beyond double precision in {periods} periods. "
            'Use a spatial_lag nearer zero, or the test with method="bootstrap".'
        )


def in_label_order(weights: Weights) -> Weights:
    """Draws go to the units in this order, so that the order given cannot matter."""
    return weights._take(label_order(weights))


def null_distribution(
    statistic: Statistic,
    null: SignFlips | Process,
    weights: Weights | None,
    replications: int,
    seed: int,
) -> np.ndarray:
    """The mean over units of `statistic`, on each panel drawn from `null`."""
    operator = None if weights is None else weights._operator(PRODUCTS_ONLY)
    operands = (statistic, null, operator)
    draws = replicate(_draw, operands, replications=replications, seed=seed)
    if failures := int((~np.isfinite(draws)).sum()):
        raise ValueError(
            f"The statistic is not finite in {failures:,} simulated panels. Use more "
            "periods or fewer lags, and leave out units that hardly ever change."
        )
    return draws


def _draw(key: PRNGKeyArray, operands: tuple[Any, Any, Any]) -> Array:
    statistic, null, operator = operands
    lag = None if operator is None else operator.lag
    return statistic(null(key, operator), lag).mean(axis=-1)
