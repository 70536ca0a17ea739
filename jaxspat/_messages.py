"""Warning classes, and the phrases that error messages share."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any

import numpy as np


class FitWarning(UserWarning):
    """A result was computed but needs care: the message says why."""


class DataWarning(UserWarning):
    """Data were left out or changed at the caller's request: the message says which."""


def listing(items: Collection[Any], limit: int = 5) -> str:
    """Quote the first few of `items`, as in `'a', 'b' and 7 more`."""
    shown = ", ".join(
        repr(item.item() if isinstance(item, np.generic) else item)
        for item in islice(items, limit)
    )
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def check_option(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not any(value == choice for choice in choices):
        raise ValueError(
            f"{name} must be one of {listing(choices, len(choices))}, not {value!r}."
        )
