"""A search by any optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxspat._estimation.newton import Optimum, derivatives, newton
from jaxspat._estimation.objective import Objective, Point

_MAX_STEPS = 10_000
# Squared distances from the maximum, in standard errors.
_TOLERANCE = 1e-8
_POLISH_WITHIN = 1e-2


class _Descent(NamedTuple):
    position: Point
    state: Any
    best: Point
    lowest: Array
    steps: Array
    done: Array


def descend(
    objective: Objective, start: Point, optimizer: optax.GradientTransformation
) -> Optimum:
    """Run `optimizer` from `start`, then polish with Newton steps if it came close.

    It sees minus the mean log-likelihood, in coordinates scaled to unit curvature, so
    that usual learning rates work whatever the units of the data.
    """
    optimizer = optax.with_extra_args_support(optimizer)
    low, high = objective.box()
    start = objective.concentrate(start)
    curvature = jnp.abs(jnp.diagonal(derivatives(objective.loglik, start)[2]))
    scale = jnp.sqrt(
        objective.nobs / jnp.where(curvature > 0, curvature, objective.nobs)
    )

    def locate(position: Point) -> Point:
        point = start + scale * position
        # Unlike clip, this leaves a whole derivative at the bound itself.
        point = jnp.where(point < low, low, jnp.where(point > high, high, point))
        return objective.concentrate(point)

    def loss(position: Point) -> Array:
        value = -objective.loglik(locate(position)) / objective.nobs
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def advance(descent: _Descent) -> _Descent:
        position = descent.position
        value, slope = jax.value_and_grad(loss)(position)
        updates, state = optimizer.update(
            slope, descent.state, position, value=value, grad=slope, value_fn=loss
        )
        return _Descent(
            jnp.clip(position + updates, (low - start) / scale, (high - start) / scale),
            state,
            jnp.where(value < descent.lowest, position, descent.best),
            jnp.fmin(value, descent.lowest),
            descent.steps + 1,
            ~(objective.nobs * (slope @ slope) > _TOLERANCE),
        )

    origin = jnp.zeros_like(start)
    first = _Descent(
        origin,
        optimizer.init(origin),
        origin,
        jnp.asarray(jnp.inf, dtype=start.dtype),
        jnp.asarray(0),
        jnp.asarray(False),
    )
    last = jax.lax.while_loop(
        lambda d: ~d.done & (d.steps < _MAX_STEPS), advance, first
    )
    return newton(objective, locate(last.best), reach=_POLISH_WITHIN)
