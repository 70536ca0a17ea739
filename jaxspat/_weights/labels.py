"""Labels of units and periods, in a form that can sit in a pytree's structure."""

import functools
from collections.abc import Hashable, Iterable

import pandas as pd


class Labels:
    """An immutable sequence of labels that compares by value."""

    def __init__(self, values: Iterable[Hashable]) -> None:
        if not hasattr(values, "__len__") or isinstance(values, dict):
            values = list(values)
        self.index = pd.Index(values, tupleize_cols=False, copy=True)

    @functools.cached_property
    def values(self) -> tuple[Hashable, ...]:
        return tuple(self.index.tolist())

    def __len__(self) -> int:
        return len(self.index)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Labels) and self.index.equals(other.index)
        )

    def __hash__(self) -> int:
        return len(self)
