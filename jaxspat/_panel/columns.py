"""Turn the columns that a formula reads into clean numbers or categories."""

import numpy as np
import pandas as pd

from jaxspat._messages import listing
from jaxspat._panel.formulas import Use
from jaxspat._panel.layout import Grid

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_TEXT = ("string", "mixed", "mixed-integer")
_NUMBER_AS_TEXT = r"[-+$€£(\s]*[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?[%$€£)\s]*"


def blanks_as_missing(column: pd.Series) -> pd.Series:
    """Stata and spreadsheets write a missing text as an empty one."""
    if column.dtype.kind != "O":
        return column
    blanks = [v for v in column.unique() if isinstance(v, str) and not v.strip()]
    return column.mask(column.isin(blanks)) if blanks else column


def clean(name: str, column: pd.Series, use: Use, grid: Grid) -> pd.Series:
    """The cells of `column` in the order of the grid, in a type that formulaic knows.

    Args:
        name: The column's name, for messages.
        column: The values of all rows; those on the grid are not missing.
        use: How the formula uses the column.
        grid: The rows to take.
    """
    column = column.take(grid.rows).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    content = pd.api.types.infer_dtype(column)
    if column.dtype == object and content in _NUMERIC_OBJECTS:
        column = column.infer_objects()
        column = column.astype(np.float64) if column.dtype == object else column
    if column.dtype.kind in "biuf":
        return _numbers(name, column, use, grid)
    if content in _TEXT:
        _check_text(name, column, use, grid)
        return column.astype(object)
    if use is not Use.LABEL:
        raise ValueError(
            f"Column {name!r} holds {content} values, not real numbers. Convert it, "
            "or put it inside C(...) for a dummy for each value."
        )
    return column


def conform(name: str, column: pd.Series, was_numeric: bool) -> pd.Series:
    """A clean column of new data, in the role that it had in the first data."""
    if (column.dtype.kind in "biuf") == was_numeric:
        return column
    if not was_numeric:
        return column.astype("category")
    raise ValueError(
        f"Column {name!r} held numbers when the panel was built, and now holds "
        f"{pd.api.types.infer_dtype(column)} values. Convert it with pandas.to_numeric."
    )


def _numbers(name: str, column: pd.Series, use: Use, grid: Grid) -> pd.Series:
    # Arithmetic on narrow types overflows or rounds in silence.
    kind = column.dtype.kind
    if kind == "b" and Use.NUMBER not in use:
        return column.astype(bool)
    if kind in "iu" and use is Use.LABEL:
        return column.astype(np.int64)
    values = column.to_numpy(dtype=np.float64)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"Column {name!r} is infinite for {grid.place(infinite.argmax())} "
            f"({infinite.sum():,} infinite in all). Correct the values, or set them to "
            'NaN and pass missing="drop_units".'
        )
    return pd.Series(values, copy=False)


def _check_text(name: str, column: pd.Series, use: Use, grid: Grid) -> None:
    """Refuse to make dummies of text that is mostly numbers, or of stray spaces."""
    codes, distinct = column.factorize()
    texts = distinct.astype(str).str.strip()
    looks_numeric = np.asarray(texts.str.fullmatch(_NUMBER_AS_TEXT))
    share = max(looks_numeric.mean(), looks_numeric[codes].mean())
    if use is not Use.LABEL and share >= 0.5:
        example = looks_numeric[codes].argmin()
        raise ValueError(
            f"Column {name!r} holds numbers stored as text, such as "
            f"{listing([column[example]])} for {grid.place(example)}. Convert it with "
            "pandas.to_numeric (for decimal commas, read the file with decimal=','), "
            "or put it inside C(...) if its values are categories."
        )
    if not texts.is_unique:
        raise ValueError(
            f"Column {name!r} has categories that differ only in spaces or type: "
            f"{listing(distinct[texts.duplicated(keep=False)])}. Write each in one "
            "way, as with column.astype(str).str.strip()."
        )
