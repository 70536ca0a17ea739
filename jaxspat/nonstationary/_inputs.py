"""Read a series or a panel, and refuse what no test here can use."""

from typing import Any

import numpy as np
import pandas as pd

from jaxspat._messages import listing
from jaxspat._models.checks import check_constant_weights, check_no_gap, check_periods
from jaxspat._panel.arrays import check_finite
from jaxspat._panel.columns import blanks_as_missing, clean
from jaxspat._panel.formulas import Use
from jaxspat._panel.joining import join, unit_order
from jaxspat._panel.layout import Rows
from jaxspat._panel.panel import Description, Panel
from jaxspat._panel.tables import Table
from jaxspat._weights.labels import Labels
from jaxspat._weights.weights import Weights

# Changes that vary by less than this share of the level are rounding error.
_ROUNDING = 1e-13


def read_series(y: Any, weights: Weights, name: str | None = None) -> Panel:
    """A panel without regressors, from an array, a long Series or a wide frame."""
    check_weights(weights)
    if isinstance(y, pd.Series | pd.DataFrame):
        long = _as_long(y)
        given = "y" if long.name is None else str(long.name)
        return _on_grid(long, weights, name or given)
    values = y if hasattr(y, "shape") else np.asarray(y)
    return _of_one_series(values, weights, Description(response=name or "y"))


def _of_one_series(values: Any, weights: Weights, description: Description) -> Panel:
    # The values go in last, so that an error about them gives their name.
    blank = Panel(np.zeros(values.shape), np.empty((*values.shape, 0)), weights)
    panel = blank._updated(_description=description).replace(y=values)
    check_finite(panel)
    return panel


def _as_long(y: "pd.Series | pd.DataFrame") -> pd.Series:
    if isinstance(y, pd.DataFrame) and y.index.nlevels == y.columns.nlevels == 1:
        cells = pd.MultiIndex.from_product([y.columns, y.index])
        return pd.Series(y.to_numpy().T.ravel(), cells)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if isinstance(y, pd.Series) and y.index.nlevels == 2:
        return y
    raise ValueError(
        "A labelled series must be a Series with a (unit, time) MultiIndex, such as "
        "data.set_index(['state', 'year'])['sales'], or a frame with a row for each "
        "period and a column for each unit. unit_root_table takes several series."
    )


def _on_grid(long: pd.Series, weights: Weights, name: str) -> Panel:
    keys = Table(pd.DataFrame(index=long.index)).keys(None, None)
    rows = Rows(*keys, unit_order(weights), "the weights")
    column = blanks_as_missing(long.reset_index(drop=True))
    if (incomplete := rows.incomplete({name: column})).any():
        raise ValueError(rows.explain({name: column}, incomplete))
    grid = rows.grid(~incomplete)
    values = np.asarray(clean(name, column, Use.NUMBER, grid)).reshape(grid.shape)
    weights = join("weights", weights, grid.units, grid.units[:0])
    description = Description(
        response=name,
        periods=Labels(grid.periods),
        unit_name=grid.units.name,
        time_name=grid.periods.name,
        gap=rows.gap,
    )
    return _of_one_series(values, weights, description)


def check_weights(weights: Any) -> None:
    if not isinstance(weights, Weights):
        raise ValueError(
            "weights must be one jaxspat.Weights for all periods, not "
            f"{type(weights).__name__}. Wrap a matrix: Weights(matrix, ids)."
        )


def check_panel(panel: Any, least_periods: int, what: str) -> None:
    """Refuse anything but a finite panel of enough consecutive periods and one W."""
    if not isinstance(panel, Panel):
        raise ValueError(
            f"Expected a jaxspat.Panel for {what}, not {type(panel).__name__}. Build "
            "one with Panel.from_frame."
        )
    check_constant_weights(panel, "weights", "jaxspat.nonstationary", "Use one matrix.")
    check_finite(panel)
    check_no_gap(panel, what)
    check_periods(panel, least_periods, what)


def is_straight(y: np.ndarray, level: np.ndarray) -> np.ndarray:
    """A mask of the units in which `y`, computed from `level`, is a straight line."""
    spread = np.ptp(np.diff(y, axis=0), axis=0)
    return spread <= _ROUNDING * np.abs(level).max(axis=0)


def check_varies(panel: Panel, y: np.ndarray, name: str) -> None:
    """Refuse units in which `y`, the response or its difference, has no shocks."""
    if (straight := is_straight(y, panel.y)).any():
        raise ValueError(
            f"{name!r} is constant, or an exact linear trend, for the units "
            f"{listing(panel._unit_index[straight])}. There is nothing to test: leave "
            "them out of the data and the weights."
        )


def check_each_unit(panel: Panel, values: np.ndarray) -> None:
    """Refuse statistics `(..., n)` that an exact fit has made meaningless."""
    usable = (np.abs(values) < 1e6).reshape(-1, values.shape[-1]).all(axis=0)
    if not usable.all():
        raise ValueError(
            "The test's regression fits exactly, or has collinear columns, for the "
            f"units {listing(panel._unit_index[~usable])}. Leave out series that "
            "follow a formula or hardly ever change, or use fewer lags."
        )


def label_order(weights: Weights) -> np.ndarray:
    """The positions of the units, sorted by their ids."""
    ids = weights._index
    return np.argsort(ids if ids.dtype.kind in "iuf" else ids.astype(str).to_numpy())
