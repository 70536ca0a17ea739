"""A maximum subject to equations, by the augmented Lagrangian (Hestenes, 1969)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspat._estimation.newton import derivatives, newton
from jaxspat._estimation.objective import Altered, Objective, Point
from jaxspat._estimation.sweep import invert

Constraint = Callable[[Point], Float[Array, " q"]]

_MAX_ROUNDS = 60
# Penalties are multiples of the likelihood's own curvature across the constraint. They
# start low, to follow a curved constraint in, and end high enough to converge at once.
_FIRST_PENALTY, _PENALTY_GROWTH, _LAST_PENALTY = 1.0, 4.0, 1e5
# The squared distance from the constraint that counts as none, in standard errors.
_SATISFIED = 1e-14


class Constrained(NamedTuple):
    point: Point
    loglik: Float[Array, ""]
    converged: Bool[Array, ""]


class _Augmented(Altered):
    """The likelihood less a multiplier and a penalty for each equation."""

    constraint: Constraint = eqx.field(static=True)
    multipliers: Float[Array, " q"]
    penalties: Float[Array, " q"]

    def loglik(self, point: Point) -> Float[Array, ""]:
        gaps = self.constraint(point)
        prices = self.multipliers + self.penalties * gaps / 2
        return self.inner.loglik(point) - prices @ gaps

    def concentrate(self, point: Point) -> Point:
        # The closed forms do not hold under a constraint.
        return point


class _Round(NamedTuple):
    found: Constrained
    multipliers: Float[Array, " q"]
    penalty: Float[Array, ""]
    rounds: Array


def maximise_subject_to(objective: Objective, constraint: Constraint) -> Constrained:
    """The best maximum at which `constraint` is zero, from the objective's starts."""

    def search(start: Point) -> Constrained:
        start = objective.concentrate(start)
        slopes = jax.jacfwd(constraint)(start)
        inverse = invert(derivatives(objective.loglik, start)[2])[0]
        variances = (slopes @ inverse * slopes).sum(axis=1)
        precisions = 1 / jnp.where(variances > 0, variances, 1.0)

        def advance(last: _Round) -> _Round:
            penalties = last.penalty * precisions
            augmented = _Augmented(objective, constraint, last.multipliers, penalties)
            top = newton(augmented, last.found.point)
            gaps = constraint(top.point)
            converged = top.converged & (precisions @ gaps**2 < _SATISFIED)
            return _Round(
                Constrained(top.point, top.loglik, converged),
                last.multipliers + penalties * gaps,
                jnp.minimum(_PENALTY_GROWTH * last.penalty, _LAST_PENALTY),
                last.rounds + 1,
            )

        nowhere = Constrained(start, jnp.full((), -np.inf), jnp.asarray(False))
        first = _Round._make(
            [nowhere, 0 * precisions, np.float64(_FIRST_PENALTY), np.int32(0)]
        )
        return jax.lax.while_loop(
            lambda last: ~last.found.converged & (last.rounds < _MAX_ROUNDS),
            advance,
            first,
        ).found

    each = jax.lax.map(search, objective.starts())
    best = jnp.argmax(jnp.where(each.converged, each.loglik, -np.inf))
    return jax.tree.map(lambda field: field[best], each)
