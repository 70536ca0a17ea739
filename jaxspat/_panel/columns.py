"""Turn the columns that a formula reads into clean numbers or categories."""

import numpy as np
import pandas as pd

from jaxspat._messages import listing
from jaxspat._panel.layout import Grid

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_NUMBER_AS_TEXT = r"[-+$€£(\s]*[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?[%$€£)\s]*"


def clean(name: str, column: pd.Series, as_number: bool, grid: Grid) -> pd.Series:
    """The cells of `column` in the order of the grid, in a type that formulaic knows.

    Args:
        name: The column's name, for messages.
        column: The values of all rows; those on the grid are not missing.
        as_number: Whether the formula uses the column without marking it as labels.
        grid: The rows to take.
    """
    column = column.take(grid.rows).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype == object and pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS:
        column = column.infer_objects()
        column = column.astype(np.float64) if column.dtype == object else column
    if column.dtype.kind in "biuf":
        return _numbers(name, column, as_number, grid)
    is_text = pd.api.types.is_string_dtype(column.dtype)
    if as_number and not is_text:
        raise ValueError(
            f"Column {name!r} holds {column.dtype} values, not real numbers. Convert "
            f"it, or write C({name}) for a dummy for each value."
        )
    if as_number:
        _check_text(name, column, grid)
    return column.astype(object) if is_text else column


def _numbers(name: str, column: pd.Series, as_number: bool, grid: Grid) -> pd.Series:
    # Arithmetic on narrow types overflows or rounds in silence.
    kind = column.dtype.kind
    if kind == "b" and not as_number:
        return column.astype(bool)
    if kind in "iu" and not as_number:
        return column.astype(np.int64)
    values = column.to_numpy(dtype=np.float64)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"Column {name!r} is infinite for {grid.place(infinite.argmax())} "
            f"({infinite.sum():,} infinite in all). Correct the values, or set them to "
            'NaN and pass missing="drop_units".'
        )
    return pd.Series(values, copy=False)


def _check_text(name: str, column: pd.Series, grid: Grid) -> None:
    """Refuse to make dummies of text that is mostly numbers."""
    codes, distinct = column.factorize()
    looks_numeric = np.asarray(distinct.astype(str).str.fullmatch(_NUMBER_AS_TEXT))
    if max(looks_numeric.mean(), looks_numeric[codes].mean()) <= 0.5:
        return
    example = looks_numeric[codes].argmin()
    raise ValueError(
        f"Column {name!r} holds numbers stored as text, such as "
        f"{listing([column[example]])} for {grid.place(example)}. Convert it with "
        "pandas.to_numeric (for decimal commas, read the file with decimal=','), or "
        f"write C({name}) if its values are categories."
    )
