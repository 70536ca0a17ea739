"""The `Model` base class."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxspat._estimation.estimate import Estimate, covariance, report
from jaxspat._estimation.maximise import maximise
from jaxspat._estimation.objective import Objective, Params
from jaxspat._models.generic import GenericObjective
from jaxspat._panel.panel import Panel
from jaxspat._storage import stored
from jaxspat._weights.operators import Needs

ROLES = (
    "time_lag",
    "space_time_lag",
    "spatial_lag",
    "spatial_error",
    "spatial_effect",
    "serial_error",
    "power",
    "sigma2",
    "sigma2_unit",
    "sigma2_time",
    "sigma2_initial",
)
"""The scalar parameters, in the order in which results list them."""


class Decomposition(NamedTuple):
    """The parts of the response that the regressors and lags leave unexplained.

    A dynamic model has no residuals for its first period.
    """

    residuals: Float[Array, "periods n"]
    unit_effects: Float[Array, " n"] | None = None
    time_effects: Float[Array, " periods"] | None = None
    response: Float[Array, "T n"] | None = None
    """The response on the scale on which the model is linear, if not the panel's."""


class Model(eqx.Module):
    """A model: options only, with a pure log-likelihood.

    To write your own, subclass this and define `loglik` and `initial`. `params` is a
    dict of arrays. Name the slopes `"beta"` and the scalars by role (`"spatial_lag"`,
    `"sigma2"`, ...) to get their usual bounds, their labels and impacts.
    """

    # The private methods are what the other layers ask of a model. `_objective`,
    # `_estimate`, `_panel_at`, `_linear_panel` and `_decompose` are pure and get a
    # prepared panel; the others get the labelled one.

    _covariances: ClassVar[tuple[str, ...]] = ("hessian",)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # As in `_runtime.Module`, but users may hand the public methods to `jit`.
            owner = object if name.startswith("_") else eqx.Module
            return owner.__getattribute__(self, name)

    @abc.abstractmethod
    def loglik(self, params: Params, panel: Panel) -> Float[Array, ""]:
        """The log-likelihood of `panel` at `params`, constants included."""

    @abc.abstractmethod
    def initial(self, panel: Panel) -> Params:
        """Starting values, which also fix the names and shapes of the parameters."""

    def bounds(self, panel: Panel) -> dict[str, tuple[Any, Any]]:
        """The lowest and highest value of any parameters that have limits.

        Those left out keep their role's: a spatial coefficient stays in the range of
        its weights, a variance at or above zero, and `serial_error` in (-1, 1).
        """
        return {}

    def concentrate(self, params: Params, panel: Panel) -> Params:
        """`params`, with any that have a closed form replaced by their maximisers.

        Optional. It is applied at each step, and makes the search shorter and safer.
        """
        return params

    def simulate(self, key: PRNGKeyArray, params: Params, panel: Panel) -> Panel:
        """`panel`, with a new response drawn from the model at `params`."""
        raise NotImplementedError(
            f"{type(self).__name__} has no simulate method. Define one that returns "
            "panel.replace(y=...)."
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        """The package's own models are stored as their options; others as usual."""
        if not type(self).__module__.startswith("jaxspat."):
            return super().__reduce_ex__(protocol)
        return stored(type(self).__name__, **self._options())

    def _options(self) -> dict[str, Any]:
        """The keywords that build this model again. Stored files hold them."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name[0] != "_"}

    def _resolved(self, panel: Panel) -> "Model":
        """The model, with any regressors it names replaced by their positions."""
        return self

    def _needs(self, cov: str = "hessian") -> Needs:
        return Needs()

    def _check(self, panel: Panel, cov: str) -> None:
        """Raise a ValueError, without compiling, if the model cannot fit the panel."""

    def _check_structure(self, panel: Panel) -> None:
        """The part of `_check` that needs only shapes, so suits traced data too."""

    def _objective(self, panel: Panel) -> Objective:
        return GenericObjective.of(self, panel)

    def _estimate(self, panel: Panel, cov: str, optimizer: Any) -> Estimate:
        objective = self._objective(panel)
        optimum = maximise(objective, optimizer)
        return report(objective, optimum, covariance(objective, optimum, cov))

    def _logdet_points(
        self, estimate: Estimate | None
    ) -> dict[str, list[float]] | None:
        """By role, where an estimate relies on log-determinants; None if anywhere."""
        return None

    def _panel_at(self, params: Params, panel: Panel) -> Panel:
        """The panel as the likelihood sees it, where that depends on `params`."""
        return panel

    def _linear_panel(self, params: Params, panel: Panel) -> Panel:
        """The panel on the scale on which the model is linear."""
        return panel

    def _original_scale(self, params: Params, values: Array) -> Array:
        """Values of the response, taken back from that scale."""
        return values

    def _lowest_response(self) -> float:
        """The lower end of the response's domain."""
        return -np.inf

    def _fitted_panel(self, params: Params, panel: Panel) -> Panel:
        """The labelled panel, with the weights at `params` if they are estimated."""
        return panel

    def _elasticity(
        self, panel: Panel, terms: Sequence[str]
    ) -> Callable[[Params], Array]:
        """A pytree that maps `params` to the factors that make impacts elasticities."""
        raise ValueError(
            "elasticity=True is for BoxCox. In a linear model, the impact of a logged "
            "regressor on a logged response is an elasticity already."
        )

    def _decompose(self, params: Params, panel: Panel) -> Decomposition:
        return Decomposition(structural_residuals(params, panel))

    def _nobs(self, panel: Panel) -> int | None:
        """The observations that the likelihood counts; None if `params` must say."""
        return None

    def _profiled_count(self, panel: Panel) -> int:
        """How many coefficients the likelihood maximises over outside `params`."""
        return 0

    def _slope_names(self, panel: Panel, count: int) -> tuple[str, ...]:
        """Labels for the `count` entries of `beta`."""
        if count == len(panel.names):
            return panel.names
        if count == len(panel.names) + 1:
            return ("Intercept", *panel.names)
        return tuple(f"beta[{j}]" for j in range(count))

    def _instrument_names(self, panel: Panel) -> tuple[str, ...]:
        """The panel's columns that get no slope."""
        return ()

    def _title(self) -> str:
        """The call that builds this model, with the options that are plain values."""
        options = [
            f"{field.name}={value!r}"
            for field in dataclasses.fields(self)
            if isinstance(value := getattr(self, field.name), str | int | float)
        ]
        return f"{type(self).__name__}({', '.join(options)})"

    def _covariance_label(self, cov: str) -> str:
        return cov

    def _failure_advice(self) -> str:
        return "Check the specification and the weights, or try another optimizer."


def regression(params: Params, panel: Panel) -> Float[Array, "T n"]:
    """X beta in every period, with the intercept if `beta` has one."""
    beta = jnp.asarray(params.get("beta", np.zeros(0)))
    extra = beta.size - panel.x.shape[-1]
    if beta.ndim != 1 or extra not in (0, 1):
        raise ValueError(
            f'params["beta"] has shape {beta.shape}, which does not fit the '
            f"{panel.x.shape[-1]} regressors, with or without an intercept first."
        )
    return (panel.x * beta[extra:]).sum(axis=-1) + (beta[0] if extra else 0.0)


def is_dynamic(params: Params) -> bool:
    return "time_lag" in params or "space_time_lag" in params


def lags_of(params: Params) -> tuple[Any, Any, Any]:
    """The time, space-time and spatial lags; zero where `params` has none."""
    time, space_time, spatial = (params.get(role, np.float64(0)) for role in ROLES[:3])
    return time, space_time, spatial


def structural_residuals(params: Params, panel: Panel) -> Float[Array, "periods n"]:
    """y less X beta and the lags in `params`: the effects plus the disturbance."""
    y = panel.y
    residuals = y - regression(params, panel)
    if "spatial_lag" in params:
        residuals -= params["spatial_lag"] * panel.weights.lag(y)
    if not is_dynamic(params):
        return residuals
    past = params.get("time_lag", 0.0) * y
    if "space_time_lag" in params:
        past += params["space_time_lag"] * panel.weights.lag(y)
    return residuals[1:] - past[:-1]
