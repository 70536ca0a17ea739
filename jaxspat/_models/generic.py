"""The objective of a model that gives only its log-likelihood and starting values."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxspat._estimation.objective import Objective, Params, Point, inside
from jaxspat._messages import listing
from jaxspat._panel.panel import WEIGHTS_OF_ROLE, Panel

if TYPE_CHECKING:
    from jaxspat._models.model import Model


class GenericObjective(Objective):
    """A model's own `loglik`, with its parameters laid end to end."""

    model: "Model"
    panel: Panel
    start: Params

    @classmethod
    def of(cls, model: "Model", panel: Panel) -> "GenericObjective":
        start = model.initial(panel)
        if not isinstance(start, dict):
            raise ValueError(
                f"{type(model).__name__}.initial must return a dict of parameters, "
                f"not {type(start).__name__}."
            )
        arrays = {
            name: jax.tree.map(lambda x: jnp.asarray(x, dtype=jnp.float64), value)
            if not isinstance(value, list)
            else jnp.asarray(value, dtype=jnp.float64)
            for name, value in start.items()
        }
        return cls(model, panel, jax.lax.stop_gradient(arrays))

    @property
    def nobs(self) -> int:
        return self.panel.y.size

    def loglik(self, point: Point) -> Float[Array, ""]:
        value = self.model.loglik(self.params(point), self.panel)
        if jnp.shape(value) != ():
            raise ValueError(
                f"{type(self.model).__name__}.loglik must return one number, not shape "
                f"{jnp.shape(value)}. Sum over the observations."
            )
        return value

    def params(self, point: Point) -> Params:
        return ravel_pytree(self.start)[1](point)

    def point(self, params: Params) -> Point:
        return ravel_pytree({name: params[name] for name in self.start})[0]

    def starts(self) -> Float[Array, "starts p"]:
        return self.point(self.start)[None]

    def concentrate(self, point: Point) -> Point:
        params = self.params(point)
        return self.point(params | self.model.concentrate(params, self.panel))

    def box(self) -> tuple[Point, Point]:
        given = self.model.bounds(self.panel)
        if unknown := set(given) - set(self.start):
            raise ValueError(
                f"bounds names {listing(sorted(unknown))}, which initial does not "
                "return."
            )
        limits = {
            name: given[name] if name in given else self._role_bounds(name)
            for name in self.start
        }

        def side(end: int, default: float) -> Point:
            def fill(name: str) -> Any:
                limit = default if limits[name][end] is None else limits[name][end]
                return jax.tree.map(
                    lambda x: jnp.full(x.shape, limit, x.dtype), self.start[name]
                )

            return self.point({name: fill(name) for name in self.start})

        return side(0, -np.inf), side(1, np.inf)

    def _role_bounds(self, name: str) -> Any:
        if name in WEIGHTS_OF_ROLE:
            return inside(getattr(self.panel, WEIGHTS_OF_ROLE[name])._operator().bounds)
        if name == "serial_error":
            return inside(jnp.array([-1.0, 1.0]))
        return (0.0 if name.startswith("sigma2") else None, None)
