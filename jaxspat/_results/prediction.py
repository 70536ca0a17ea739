"""Predictors of the response (Kelejian and Prucha, 2007).

With S = I - spatial_lag W and R = I - spatial_error W2, the trend m is X beta plus the
effects and any time lags, the reduced form is S^-1 m, and the mean of a unit given all
the others is y - diag(Q)^-1 Q (y - S^-1 m), where Q = (R S)' R S.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxspat._estimation.objective import Params
from jaxspat._messages import check_option, listing
from jaxspat._models.model import Decomposition, Model, is_dynamic, regression
from jaxspat._panel.panel import Panel
from jaxspat._panel.periods import period_listing
from jaxspat._results.filters import spatial_filter
from jaxspat._results.new_data import (
    NewData,
    PeriodEffects,
    following,
    in_periods,
    place,
)
from jaxspat._runtime import host_program
from jaxspat._weights.by_period import WeightsByPeriod
from jaxspat._weights.operators import PRODUCTS_ONLY

if TYPE_CHECKING:
    from jaxspat._results.result import Result

PREDICTORS = ("reduced_form", "trend", "given_neighbours")


def predict(
    result: "Result", data: Any, predictor: str, weights: Any, time_effects: Any
) -> pd.Series:
    """The work of `Result.predict`."""
    check_option("predictor", predictor, PREDICTORS)
    model, params, sample = result._resolved_model, result._params, result.panel
    new = NewData.of(result, data, weights)
    if new.panel._description.periods is None:
        count = len(new.panel.y)
        labels = (
            sample._period_index if count == len(sample.y) else following(sample, count)
        )
        new = new._replace(panel=in_periods(new.panel, labels))
    if predictor == "given_neighbours" and not new.has_response:
        raise ValueError(
            'predictor="given_neighbours" needs the response, '
            f"{result.panel._description.response!r}, for every unit and period. Add "
            'it to the data, or use "reduced_form".'
        )
    panel, past = _with_past(result, new) if is_dynamic(params) else (new.panel, None)
    panel = model._fitted_panel(params, panel)
    periods = PeriodEffects.of(result, panel._period_index, time_effects)
    trend, mean, response = _means(
        model, params, panel._prepared(PRODUCTS_ONLY), past, result._parts, periods
    )
    cause = "a value in the data is outside the domain of the model's transformation"
    require_finite(trend, panel, cause)
    if predictor == "given_neighbours":
        require_finite(response, panel, cause)
        mean = _given_neighbours(params, panel, response, mean)
    values = original_scale(model, params, trend if predictor == "trend" else mean)[0]
    require_finite(values, panel, "no value of the response corresponds to it")
    return panel._long(values).rename(predictor)


def effects(parts: Decomposition, periods: PeriodEffects) -> Float[Array, "periods n"]:
    """The sum of the unit and period effects."""
    common = periods.given
    if parts.time_effects is not None:
        common = common + periods.mix @ parts.time_effects
    units = 0.0 if parts.unit_effects is None else parts.unit_effects
    return jnp.asarray(common)[:, None] + units


def linear_response(model: Model, params: Params, panel: Panel, y: Array) -> Array:
    """Values of the response, on the scale on which the model is linear."""
    return model._linear_panel(params, panel._updated(_y=y)).y


@host_program
def original_scale(model: Model, params: Params, values: Array) -> tuple[Array, Array]:
    """Values taken back to the response's own scale, and the slope of that map."""
    return jax.jvp(
        lambda v: model._original_scale(params, v), (values,), (jnp.ones_like(values),)
    )


def require_finite(values: np.ndarray, panel: Panel, cause: str) -> None:
    """Raise for the first cell of `values`, `(T, n)`, that is not a finite number."""
    if (broken := ~np.isfinite(values)).any():
        t = broken.any(axis=1).argmax()
        period = period_listing(panel._period_index[[t]])
        raise ValueError(
            f"There is no prediction for period {period} and the units "
            f"{listing(panel._unit_index[broken[t]])}: {cause}. Check the data there."
        )


@host_program
def _means(
    model: Model,
    params: Params,
    panel: Panel,
    past: Array | None,
    parts: Decomposition,
    periods: PeriodEffects,
) -> tuple[Array, Array, Array]:
    """The trend, the reduced form and the response, on the linear scale."""
    linear = model._linear_panel(params, panel)
    trend = regression(params, linear) + effects(parts, periods)
    if past is not None:
        past = linear_response(model, params, panel, past)
        trend += params.get("time_lag", 0.0) * past
        if "space_time_lag" in params:
            trend += params["space_time_lag"] * panel.weights.lag(past)
    if "spatial_lag" not in params:
        return trend, trend, linear.y
    return (
        trend,
        panel.weights._operator().solve(params["spatial_lag"], trend),
        linear.y,
    )


def _with_past(result: "Result", new: NewData) -> tuple[Panel, np.ndarray]:
    """The periods that follow an observed one, and the response in that one."""
    sample, panel = result.panel, new.panel
    known, periods = sample._period_index, panel._period_index
    positions, is_unbroken = place(known, periods)
    if not is_unbroken:
        raise ValueError(
            "A dynamic model predicts each period from the one before, so periods "
            "outside the sample must carry it on without a gap, from "
            f"{period_listing(following(sample, 1))}. The data have "
            f"{period_listing(periods[positions >= len(known)])}."
        )
    history = dict(enumerate(np.asarray(sample.y)))
    if new.has_response:
        history |= zip(positions.tolist(), np.asarray(panel.y), strict=True)
    elif positions.max() > len(known):
        raise ValueError(
            "A dynamic model predicts each period from the response in the one before, "
            f"which the data lack for {period_listing(periods[positions > len(known)])}"
            ". Add the response, or use forecast, which runs the model forward."
        )
    if not (kept := positions > 0).any():
        raise ValueError(
            "A dynamic model has no prediction for the sample's first period, "
            f"{period_listing(periods)}. Pass later periods."
        )
    panel = in_periods(panel, periods[kept], _y=panel.y[kept], _x=panel.x[kept])
    return panel, np.stack([history[position - 1] for position in positions[kept]])


def _given_neighbours(
    params: Params, panel: Panel, y: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    def condition(weights: Any, error_weights: Any, gaps: np.ndarray) -> np.ndarray:
        root = spatial_filter(weights, params.get("spatial_lag"))
        root = spatial_filter(error_weights, params.get("spatial_error")) @ root
        return (root.T @ (root @ gaps.T)).T / (root * root).sum(axis=0)

    if not isinstance(panel.weights, WeightsByPeriod):
        return y - condition(panel.weights, panel.error_weights, y - mean)
    errors = panel._each_weights("error_weights") * len(y)
    return y - np.stack(list(map(condition, panel.weights, errors, y - mean)))
