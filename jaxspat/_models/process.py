"""Run the process that every model here is a case of."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspat._estimation.objective import Params
from jaxspat._models.model import is_dynamic, regression
from jaxspat._panel.panel import Panel


def spatial_errors(
    params: Params, panel: Panel, shocks: Float[Array, "periods n"]
) -> Float[Array, "periods n"]:
    """Disturbances (I - spatial_error W)^-1 v, from shocks of variance one."""
    innovations = jnp.sqrt(params["sigma2"]) * shocks
    if "spatial_error" not in params:
        return innovations
    return panel.error_weights._operator().solve(params["spatial_error"], innovations)


def respond(
    params: Params, panel: Panel, unexplained: Float[Array, "periods n"]
) -> Float[Array, "T n"]:
    """The response that has these effects plus disturbances, given the regressors.

    For a dynamic model, periods beyond the panel's T come first and are burnt in. If
    there are none, the process starts from the panel's first period.
    """
    burn_in = len(unexplained) - len(panel.y)
    # An index, because JAX's own padding compiles an operation for each reflection.
    mirrored = np.pad(np.arange(len(panel.y)), (burn_in, 0), mode="reflect")
    mean = jnp.asarray(regression(params, panel))
    impulses = (mean[mirrored] if burn_in else mean) + unexplained
    if not is_dynamic(params):
        return _multiply(params, panel, impulses)
    if burn_in == 0:
        later = propagate(params, panel, panel.y[0], impulses[1:])
        return jnp.concatenate([panel.y[:1], later])
    return propagate(params, panel, jnp.zeros_like(impulses[0]), impulses)[burn_in:]


def propagate(
    params: Params,
    panel: Panel,
    start: Float[Array, " n"],
    impulses: Float[Array, "periods n"],
) -> Float[Array, "periods n"]:
    """The path of y_t = S^-1 ((time_lag + space_time_lag W) y_t-1 + impulse_t)."""

    def carry_over(past: Array) -> Array:
        echo = params.get("time_lag", 0.0) * past
        if "space_time_lag" in params:
            echo += params["space_time_lag"] * panel.weights.lag(past)
        return _multiply(params, panel, echo)

    # As a matrix, the transition is inverted once and not in every period.
    is_dense = panel.weights.path == "dense"
    transition = carry_over(jnp.eye(len(start))) if is_dense else None

    def advance(past: Array, push: Array) -> tuple[Array, Array]:
        now = (carry_over(past) if transition is None else past @ transition) + push
        return now, now

    return jax.lax.scan(advance, start, _multiply(params, panel, impulses))[1]


def _multiply(params: Params, panel: Panel, values: Array) -> Array:
    if "spatial_lag" not in params:
        return values
    return panel.weights._operator().solve(params["spatial_lag"], values)
