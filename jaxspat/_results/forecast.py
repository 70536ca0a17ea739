"""Run a dynamic fit forward from its last period."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxspat._estimation.objective import Params
from jaxspat._messages import check_count
from jaxspat._models import checks, process
from jaxspat._models.model import Model, is_dynamic, regression
from jaxspat._panel.panel import Panel
from jaxspat._panel.periods import period_listing
from jaxspat._results.forecast_errors import shock_variances
from jaxspat._results.inference import critical_value, linearise
from jaxspat._results.new_data import (
    NewData,
    PeriodEffects,
    following,
    in_periods,
    place,
)
from jaxspat._results.prediction import (
    effects,
    linear_response,
    original_scale,
    require_finite,
)
from jaxspat._runtime import host_program
from jaxspat._weights.operators import PRODUCTS_ONLY

if TYPE_CHECKING:
    from jaxspat._results.result import Result


def forecast(
    result: "Result", data: Any, steps: int | None, level: float, time_effects: Any
) -> pd.DataFrame:
    """The work of `Result.forecast`."""
    from scipy.special import stdtrit

    model, params = result._resolved_model, result._params
    if not is_dynamic(params) or "sigma2" not in params:
        raise ValueError(
            f"A forecast needs a time lag and sigma2, and {result.model._title()} "
            "lacks one. Use predict for new periods, or fit a model such as Dynamic()."
        )
    checks.check_constant_weights(result.panel, "weights", "A forecast")
    critical_value(level)
    future = _future(result, data, steps)
    periods = PeriodEffects.of(result, future._period_index, time_effects)
    mean, jacobian = _linearised(
        model,
        params,
        result.panel._prepared(model._needs()._replace(logdet=False)),
        future._prepared(PRODUCTS_ONLY),
        periods,
    )
    cause = "the path overflows, or leaves the domain of the model's transformation"
    require_finite(mean, future, cause)
    median, slope = original_scale(model, params, mean)
    require_finite(median, future, cause)

    # A parameter without a variance is taken as known.
    estimation = ((jacobian @ np.nan_to_num(result._cov)) * jacobian).sum(axis=1)
    fitted = model._fitted_panel(params, future)
    own, common = shock_variances(result, fitted, time_effects)
    errors = np.sqrt(estimation.reshape(mean.shape) + own + common)
    # The variance of period effects rests on few of them: Satterthwaite's (1946) t.
    share = np.maximum(common / errors**2, 1e-6)
    freedom = (len(result._parts.residuals) - 1) / share**2
    margins = stdtrit(freedom, (1 + level) / 2) * errors * np.sign(slope)
    lower, upper = (
        original_scale(model, params, mean + s * margins)[0] for s in (-1, 1)
    )
    columns = {
        "forecast": median,
        "std_error": errors * np.abs(slope),
        # An end beyond the range of the transformation is the end of its domain.
        "lower": np.where(np.isnan(lower), model._lowest_response(), lower),
        "upper": np.where(np.isnan(upper), np.inf, upper),
    }
    return pd.DataFrame({k: future._long(v) for k, v in columns.items()})


def _future(result: "Result", data: Any, steps: Any) -> Panel:
    """The periods to forecast, as a panel whose response means nothing."""
    sample = result.panel
    if (data is None) == (steps is None) or isinstance(data, int | np.integer):
        raise ValueError(
            "Pass either the regressors of the periods to come, as a frame or a Panel, "
            "or steps=h to hold them at their last values for h periods."
        )
    future = NewData.of(result, data).panel
    if data is None:
        check_count("steps", steps, 1)
        y, x = (np.repeat(part[-1:], steps, axis=0) for part in (sample.y, sample.x))
        return in_periods(sample, following(sample, int(steps)), _y=y, _x=x)
    if future._description.periods is None:
        return in_periods(future, following(sample, len(future.y)))
    positions, is_unbroken = place(sample._period_index, future._period_index)
    if not is_unbroken or positions.min() < len(sample.y):
        raise ValueError(
            "The periods to forecast must carry the sample on without a gap, from "
            f"{period_listing(following(sample, 1))}; the data have "
            f"{period_listing(future._period_index)}. Pass only those periods."
        )
    return future


@host_program
def _linearised(
    model: Model, fitted: Params, sample: Panel, future: Panel, periods: PeriodEffects
) -> tuple[Float[Array, "periods n"], Float[Array, "cells p"]]:
    """The expected path on the linear scale, and its Jacobian in the parameters."""

    def path(params: Params) -> Array:
        panel = model._linear_panel(params, model._panel_at(params, future))
        parts = model._decompose(params, sample)
        last = model._linear_panel(params, sample).y[-1]
        impulses = regression(params, panel) + effects(parts, periods)
        linear = process.propagate(params, panel, last, impulses)
        # The scale moves with the power: measure every path on the fitted one.
        response = model._original_scale(params, linear)
        return linear_response(model, fitted, future, response)

    values, jacobian = linearise(path, fitted)
    return values.reshape(future.y.shape), jacobian
