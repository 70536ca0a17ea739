"""New data for a fit: its units and columns, in any periods."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxspat._messages import listing
from jaxspat._models.model import is_dynamic
from jaxspat._panel.arrays import check_finite
from jaxspat._panel.joining import join
from jaxspat._panel.names import squeezed
from jaxspat._panel.panel import WEIGHTS_OF_ROLE, Panel
from jaxspat._panel.periods import next_periods, order_periods, period_listing
from jaxspat._runtime import is_traced
from jaxspat._weights.by_period import WeightsByPeriod
from jaxspat._weights.labels import Labels
from jaxspat._weights.matching import match

if TYPE_CHECKING:
    from jaxspat._results.result import Result


class NewData(NamedTuple):
    """A panel with a fit's units and columns, in the fit's order."""

    panel: Panel
    has_response: bool
    """If not, the panel's `y` repeats the sample's last period, to fill the space."""

    @classmethod
    def of(cls, result: "Result", data: Any, weights: Any = None) -> "NewData":
        """From a frame, a Panel, or None for the sample itself."""
        sample = result.panel
        _check_slopes(result)
        if weights is not None and (data is None or isinstance(data, Panel)):
            raise ValueError(
                "weights goes with a frame, from which Durbin terms can be computed "
                "again. A Panel has its own weights."
            )
        if weights is not None and result._fitted_panel is not sample:
            raise ValueError("This fit learned its weights. Leave weights out.")
        if data is None:
            return cls(sample, True)
        if isinstance(data, Panel):
            new = cls(_aligned(sample, data), True)
        else:
            new = _from_frame(sample, data, weights)
        if result._fitted_panel is sample:
            _check_range(result, new.panel)
        return new


def in_periods(panel: Panel, periods: pd.Index, **attributes: Any) -> Panel:
    """`panel`, with these labels for its periods and any other attributes changed."""
    description = dataclasses.replace(panel._description, periods=Labels(periods))
    return panel._updated(_description=description, **attributes)


def following(panel: Panel, count: int) -> pd.Index:
    """The labels of the `count` periods after the panel's last."""
    return pd.Index(next_periods(panel._period_index, count), tupleize_cols=False)


def place(sample: pd.Index, periods: pd.Index) -> tuple[np.ndarray, bool]:
    """Number `periods` from the sample's first; and whether there is no gap.

    Those outside the sample are numbered from `len(sample)`, in their order. There is
    no gap if they carry the sample on, step by step.
    """
    positions = match(periods, sample)
    is_new = positions < 0
    if not is_new.any():
        return positions, True
    positions[is_new] = len(sample) + np.arange(is_new.sum())
    try:
        order_periods(sample)
    except ValueError:
        # Only the data's ordered categories know the order of these periods.
        return positions, True
    try:
        order, gap = order_periods([*sample, *periods[is_new]])
    except ValueError as error:
        raise ValueError(
            f"The new periods {period_listing(periods[is_new])} do not fit with the "
            f"sample's, {period_listing(sample)}. {error}"
        ) from None
    return positions, gap is None and bool((np.diff(order) == 1).all())


class PeriodEffects(NamedTuple):
    """The effects of some periods, as `mix @ estimated + given`."""

    mix: np.ndarray
    given: np.ndarray

    @classmethod
    def of(cls, result: "Result", periods: pd.Index, rule: Any) -> "PeriodEffects":
        """`rule` is the `time_effects` of `Result.predict`."""
        estimated, given = result._parts.time_effects, np.zeros(len(periods))
        is_default = isinstance(rule, str) and rule == "mean"
        if estimated is None:
            if not is_default:
                raise ValueError(
                    f"{result.model._title()} has no period effects. Leave "
                    "time_effects out."
                )
            return cls(np.zeros((len(periods), 0)), given)
        sample, count = result.panel._period_index, len(estimated)
        positions = place(sample, periods)[0] - (len(sample) - count)
        mix = (positions[:, None] == np.arange(count)).astype(float)
        is_new = positions >= count
        if is_default:
            mix[is_new] = 0.0 if "sigma2_time" in result._params else 1 / count
        elif isinstance(rule, str) and rule == "last":
            mix[is_new, -1] = 1.0
        elif isinstance(rule, Mapping | pd.Series):
            found = match(periods, pd.Index(list(rule.keys()), tupleize_cols=False))
            if (absent := is_new & (found < 0)).any():
                raise ValueError(
                    f"time_effects has no value for {period_listing(periods[absent])}. "
                    "Give one for each period outside the sample."
                )
            values = [value for _, value in rule.items()]
            given[found >= 0] = [_effect(values[j]) for j in found[found >= 0]]
            mix[found >= 0] = 0.0
        else:
            given[is_new] = _effect(rule)
        return cls(mix, given)


def _effect(value: Any) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and np.isfinite(value)):
        raise ValueError(
            'time_effects must be "mean", "last", a finite number, or a mapping from '
            f"period to number; {value!r} is none of these."
        )
    return float(value)


def _check_slopes(result: "Result") -> None:
    names, slopes = result.panel.names, result._layout.slopes
    if not set(slopes) <= {"Intercept", *names} or (names and not slopes):
        raise ValueError(
            'Prediction needs a parameter "beta" with a slope for each regressor, '
            "after an intercept if there is one."
        )


def _from_frame(sample: Panel, data: Any, weights: Any) -> NewData:
    from jaxspat._panel.frames import regressors_for, weights_for

    x, periods, y = regressors_for(sample, data, weights)
    panel = in_periods(
        sample,
        periods,
        _y=np.broadcast_to(sample.y[-1], x.shape[:2]) if y is None else y,
        _x=x,
        _weights=weights_for(sample, periods, weights),
    )
    return NewData(panel, y is not None)


def _aligned(sample: Panel, other: Panel) -> Panel:
    """`other`, with its units and columns in the order of the sample's."""
    if is_traced(other):
        raise ValueError("Prediction cannot run under jit, vmap or grad.")
    check_finite(other)
    units, given = sample._unit_index, other._unit_index
    order = match(units, given)
    if len(given) != len(units) or len(set(order) - {-1}) != len(units):
        extra = given.delete(order[order >= 0])
        raise ValueError(
            "The new Panel must hold the fit's units and no others. It lacks "
            f"[{listing(units[order < 0])}] and adds [{listing(extra)}]. Build it on "
            "result.panel.weights."
        )

    def joined(weights: Any) -> Any:
        if isinstance(weights, WeightsByPeriod):
            return WeightsByPeriod(map(joined, weights))
        return None if weights is None else join("weights", weights, units, units[:0])

    description = dataclasses.replace(
        sample._description, periods=other._description.periods
    )
    return sample._updated(
        _y=np.asarray(other.y)[:, order],
        _x=np.asarray(other.x)[:, order][..., _columns(sample, other)],
        _weights=joined(other._weights),
        _error_weights=joined(other._error_weights or sample._error_weights),
        _description=description,
    )


def _columns(sample: Panel, other: Panel) -> list[int]:
    """Where the sample's regressors are in `other`; by position if it has no names."""
    if other._description.names is None and len(other.names) == len(sample.names):
        return list(range(len(sample.names)))
    wanted, given = (list(map(squeezed, panel.names)) for panel in (sample, other))
    if sorted(wanted) != sorted(given):
        raise ValueError(
            f"The new Panel has the regressors [{listing(other.names, 20)}], but the "
            f"fit has [{listing(sample.names, 20)}]. Pass the frame itself, to which "
            "the fit's formula is applied."
        )
    first, second = sample._description, other._description
    if first.recipe and second.recipe and first.recipe.state != second.recipe.state:
        raise ValueError(
            "A transform such as scale() or poly() learnt other constants from the new "
            "Panel's data than from the fit's. Pass the frame itself."
        )
    if first.recipe and second.recipe and first.response != second.response:
        raise ValueError(
            f"The new Panel's response is {second.response!r}, but the fit's is "
            f"{first.response!r}. Build it with the fit's formula."
        )
    if sample.names == other.names:
        return list(range(len(wanted)))
    return [given.index(name) for name in wanted]


def _check_range(result: "Result", panel: Panel) -> None:
    """Refuse new weights on which the fitted coefficients make no sense."""
    if is_dynamic(result._params) and isinstance(panel.weights, WeightsByPeriod):
        raise ValueError("A dynamic model takes one Weights for all periods.")
    for role in ("spatial_lag", "spatial_error"):
        if role not in result._params:
            continue
        value, attribute = float(result._params[role]), WEIGHTS_OF_ROLE[role]
        known = result.panel._each_weights(attribute)
        for weights in set(panel._each_weights(attribute)).difference(known):
            low, high = weights.bounds
            if not low < value < high:
                raise ValueError(
                    f"{role} is {value:.4g}, outside the range ({low:.4g}, {high:.4g}) "
                    "of the new weights. Scale them as the fit's were, for example "
                    "with row_standardize()."
                )
