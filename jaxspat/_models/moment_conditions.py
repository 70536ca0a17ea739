"""The spatial error and the variances, from moments of the residuals.

With e = (I - rho W) u, the moments e'e, e'W'We and e'We have the expectations
v (1, tr(W'W)/n, 0) per observation. The variance v is sigma2 in deviations from unit
means and sigma2 + T sigma2_unit in the means (Kapoor, Kelejian and Prucha, 2007).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspat._estimation.objective import inside, spread
from jaxspat._estimation.sweep import cross_products, invert
from jaxspat._models.two_stage import independent
from jaxspat._weights.operators import Operator

_FRACTIONS = np.linspace(-1, 1, 801)
_BISECTIONS = 30
_REDUNDANT = 1e-10


class ErrorFit(NamedTuple):
    spatial_error: Float[Array, ""]
    variances: Float[Array, " parts"]
    """v in the deviations, then in the means if there are random effects."""
    found: Bool[Array, ""]


def fit_errors(
    residuals: Sequence[Array], counts: np.ndarray, weights: Operator, weighting: str
) -> ErrorFit:
    """The moment estimates, from each part's residuals and its count of observations."""
    traces = weights.form_products
    assert traces is not None
    assert weights.bounds is not None
    grid = spread(inside(weights.bounds), _FRACTIONS)
    products = jnp.stack([_lag_products(part, weights) for part in residuals])
    products /= counts[:, None, None]

    def moments(c: Array) -> Float[Array, "parts 3"]:
        rows = products[:, :2] - c * products[:, 1:]
        filtered = rows[..., :2] - c * rows[..., 1:]
        return jnp.stack([filtered[:, 0, 0], filtered[:, 1, 1], filtered[:, 0, 1]], 1)

    def solve(shape: Array, precisions: Array) -> ErrorFit:
        means = traces[0]

        def variances(c: Array) -> Array:
            return moments(c) @ shape @ means / (means @ shape @ means)

        def distance(c: Array) -> Array:
            gaps = moments(c) - variances(c)[:, None] * means
            return precisions @ (gaps @ shape * gaps).sum(axis=1)

        c, found = _lowest_minimum(distance, grid)
        return ErrorFit(c, variances(c), found)

    is_within = np.arange(len(counts)) == 0
    first = solve(jnp.eye(3), jnp.asarray(is_within, float))
    variances = jnp.where(
        is_within, first.variances, moments(first.spatial_error)[:, 0]
    )
    if weighting == "initial":
        return first._replace(variances=variances)
    if weighting == "partial":
        return solve(jnp.eye(3), counts / variances**2)
    # One moment is a combination of the others if W links equal groups in full.
    informative = independent(traces, _REDUNDANT * jnp.diagonal(traces))
    return solve(invert(traces, informative)[0], counts / variances**2)


def _lag_products(residuals: Array, weights: Operator) -> Float[Array, "3 3"]:
    lagged = weights.lag(residuals)
    return cross_products(jnp.stack([residuals, lagged, weights.lag(lagged)]))


def _lowest_minimum(
    function: Callable[[Array], Array], grid: Array
) -> tuple[Array, Bool[Array, ""]]:
    """The lowest local minimum within the grid, or else its lowest point.

    The distance is a quartic, whose second minimum is spurious and usually lies just
    past the range. So an end of the range, however low, never beats a minimum inside.
    """
    slope = jax.grad(function)
    values, slopes = jax.lax.stop_gradient(jax.vmap(jax.value_and_grad(function))(grid))
    turns = (slopes[:-1] < 0) & (slopes[1:] >= 0)
    cell, found = jnp.argmin(jnp.where(turns, values[1:], np.inf)), turns.any()

    def bisect(_: int, ends: Array) -> Array:
        middle = ends.mean()
        is_left = jax.lax.stop_gradient(slope(middle)) < 0
        return jnp.where(is_left == np.array([True, False]), middle, ends)

    ends = jax.lax.fori_loop(0, _BISECTIONS, bisect, grid[cell + np.arange(2)])

    # Two Newton steps from a root carry its implicit derivatives, to the third order.
    def polish(c: Array, _: None) -> tuple[Array, None]:
        value, bend = jax.jvp(slope, (c,), (jnp.ones_like(c),))
        return c - value / bend, None

    root = jax.lax.scan(polish, jax.lax.stop_gradient(ends.mean()), length=2)[0]
    return jnp.where(found, root, grid[jnp.argmin(values)]), found
