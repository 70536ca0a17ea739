"""From a formula, a long frame and weights to a Panel, and to new regressors for it."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxspat._messages import DataWarning, check_option, listing
from jaxspat._panel.columns import blanks_as_missing, clean, conform
from jaxspat._panel.design import Column, Design
from jaxspat._panel.formulas import Formula, Use, parse, variables
from jaxspat._panel.joining import join, join_periods, new_islands, unit_order
from jaxspat._panel.layout import Grid, Rows
from jaxspat._panel.panel import Description, Panel
from jaxspat._panel.recipe import Recipe
from jaxspat._panel.tables import Table
from jaxspat._runtime import is_traced
from jaxspat._weights.by_period import WeightsByPeriod
from jaxspat._weights.labels import Labels
from jaxspat._weights.weights import Weights

_NAMED_IN_A_NOTE = 20


def panel_from_frame(
    formula: str,
    data: Any,
    weights: Weights | Mapping[Hashable, Weights],
    unit: Hashable | None,
    time: Hashable | None,
    error_weights: Weights | None,
    effect_weights: Weights | None,
    missing: str,
) -> Panel:
    """The work of `Panel.from_frame`."""
    check_option("missing", missing, ("raise", "drop_units"))
    table = Table(data)
    parsed = parse(formula, table.names)
    columns = _read(table, parsed, with_response=True)
    rows = Rows(*table.keys(unit, time), unit_order(weights), "the weights")
    incomplete = _units_to_drop(rows, columns, missing)
    grid, dropped = rows.grid(~incomplete), rows.units[incomplete]

    given = {"error_weights": error_weights, "effect_weights": effect_weights}
    joined: dict[str, Any] = {
        name: join(name, other, grid.units, dropped)
        for name, other in given.items()
        if other is not None
    }
    joined["weights"] = join_periods(weights, grid.periods, grid.units, dropped)
    frame = _variables_on(grid, parsed, columns, with_response=True)
    design = Design(parsed, frame, grid, {})
    response, regressors = design.response(), design.regressors()
    panel = Panel(
        response.values,
        _stack(regressors, grid, joined["weights"]),
        names=[column.name for column in regressors],
        intercept=parsed.intercept,
        **joined,
    )
    description = Description(
        names=panel.names,
        response=response.name,
        periods=Labels(grid.periods),
        unit_name=grid.units.name,
        time_name=grid.periods.name,
        gap=rows.gap,
        notes=_report_dropped(dropped, {"weights": weights, **given}, joined),
        recipe=Recipe.of(formula, parsed, frame, design, dropped),
    )
    return panel._updated(_description=description)


def regressors_for(
    panel: Panel, data: Any, weights: Any = None
) -> tuple[np.ndarray, pd.Index, np.ndarray | None]:
    """The panel's columns on new data, which hold its units in any periods.

    Categories keep their levels, and transforms such as `center` their state.

    Args:
        panel: A panel from `Panel.from_frame`.
        data: A long frame, with the key columns that the panel was built with.
        weights: The weights of the Durbin terms; see `weights_for`.

    Returns:
        x of shape `(T_new, n, k)`, the periods in time order, and y of shape
        `(T_new, n)`, which is None unless the data hold all of the response.
    """
    description = panel._description
    if (recipe := description.recipe) is None:
        raise ValueError(
            "This panel was built from arrays, so it has no formula to apply to a "
            "frame. Build it with Panel.from_frame, or pass the new data as a Panel."
        )
    table, formula = Table(data), recipe.formula
    keys = [description.unit_name, description.time_name]
    if table.has_panel_index and not all(key in table.names for key in keys):
        keys = [None, None]
    known = panel._unit_index
    n = len(known)
    known = known.append(recipe.dropped) if len(recipe.dropped) else known
    rows = Rows(*table.keys(*keys), known, "the panel")
    kept = np.arange(len(known)) < n

    outcome = map(formula.column, variables([formula.response]))
    with_response = all(name in table.names for name in outcome)
    columns = _read(table, formula, with_response)
    if (rows.incomplete(columns) & kept).any():
        with_response = False
        columns = _read(table, formula, with_response)
        if (incomplete := rows.incomplete(columns) & kept).any():
            raise ValueError(rows.explain(columns, incomplete))

    grid = rows.grid(kept)
    frame = _variables_on(grid, formula, columns, with_response)
    for variable, column in frame.items():
        name = formula.column(variable)
        frame[variable] = conform(name, column, name in recipe.numeric)
    design = Design(formula, frame, grid, recipe.specs)
    regressors = design.regressors()
    if any(column.is_durbin for column in regressors):
        weights = weights_for(panel, grid.periods, weights)
    y = design.response().values.copy() if with_response else None
    return _stack(regressors, grid, weights), grid.periods, y


def weights_for(
    panel: Panel, periods: pd.Index, weights: Any = None
) -> Weights | WeightsByPeriod:
    """The weights of `periods`, in the order of the panel's units.

    Args:
        panel: The panel whose units they must hold.
        periods: The periods, which matter only if the weights change.
        weights: One Weights, or a mapping from period to Weights; by default the
            panel's own.
    """
    if weights is None:
        weights = panel.weights
    if isinstance(weights, WeightsByPeriod):
        weights = dict(zip(panel.periods, weights, strict=True))
    units, recipe = panel._unit_index, panel._description.recipe
    return join_periods(
        weights, periods, units, units[:0] if recipe is None else recipe.dropped
    )


def _variables(formula: Formula, with_response: bool) -> dict[str, Use]:
    response = [formula.response] if with_response else []
    return variables(response + [term for term, _ in formula.regressors])


def _read(
    table: Table, formula: Formula, with_response: bool
) -> dict[Hashable, pd.Series]:
    names = map(formula.column, _variables(formula, with_response))
    return {name: blanks_as_missing(table.column(name)) for name in names}


def _variables_on(
    grid: Grid,
    formula: Formula,
    columns: Mapping[Hashable, pd.Series],
    with_response: bool,
) -> dict[str, pd.Series]:
    cleaned = {}
    for variable, use in _variables(formula, with_response).items():
        name = formula.column(variable)
        cleaned[variable] = clean(name, columns[name], use, grid)
    return cleaned


def _stack(columns: Sequence[Column], grid: Grid, weights: Any) -> Any:
    """The regressors as `(T, n, k)`, with W applied to the Durbin terms."""
    if not columns:
        return np.empty((*grid.shape, 0))
    parts = [weights.lag(c.values) if c.is_durbin else c.values for c in columns]
    return (jnp if is_traced(parts) else np).stack(parts, axis=-1)


def _units_to_drop(
    rows: Rows, columns: Mapping[Hashable, pd.Series], missing: str
) -> np.ndarray:
    incomplete = rows.incomplete(columns)
    if incomplete.all():
        raise ValueError(f"No unit is complete. {rows.explain(columns, incomplete)}")
    if incomplete.any() and missing == "raise":
        raise ValueError(
            f'{rows.explain(columns, incomplete)} Or pass missing="drop_units" to '
            f"leave out the incomplete units ({incomplete.sum():,} of "
            f"{len(incomplete):,})."
        )
    return incomplete


def _report_dropped(
    dropped: pd.Index, given: Mapping[str, Any], joined: Mapping[str, Any]
) -> tuple[str, ...]:
    """Warn of the units that were dropped, and return the notes for the summary."""
    if not len(dropped):
        return ()
    notes = [
        f"Dropped {len(dropped):,} incomplete unit{'s' * (len(dropped) > 1)}: "
        f"{listing(dropped, _NAMED_IN_A_NOTE)}."
    ]
    for name in given:
        if name in joined and len(islands := new_islands(given[name], joined[name])):
            notes.append(
                f"Became islands in {name}, with no neighbours left: "
                f"{listing(islands, _NAMED_IN_A_NOTE)}."
            )
    warnings.warn(" ".join(notes), DataWarning, stacklevel=4)
    return tuple(notes)
