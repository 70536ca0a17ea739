"""Put periods in time order, find gaps in them, and continue them."""

import contextlib
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from jaxspat._messages import listing
from jaxspat._panel.timelines import Timeline, read_timeline
from jaxspat._weights.matching import plain_index

# Fractions of a year are often rounded: 2001.08, 2001.17, 2001.25.
_FRACTION_TOLERANCE = 0.2


def sort_periods(labels: Iterable[Hashable]) -> list[Hashable]:
    """The distinct `labels`, in time order."""
    labels = labels if hasattr(labels, "dtype") else list(labels)
    originals = list(labels)
    return [originals[position] for position in order_periods(labels)[0]]


def order_periods(labels: Iterable[Hashable]) -> tuple[np.ndarray, str | None]:
    """The permutation that sorts distinct `labels`, and where their first gap is.

    The gap is a phrase such as "between 1975 and 1977", or None if the periods are
    evenly spaced.

    Raises:
        ValueError: If the order cannot be told, or two labels are the same period.
    """
    index, (ticks, _) = _read(labels)
    order = np.argsort(ticks, kind="stable")
    steps = np.diff(ticks[order])
    if not len(steps):
        return order, None

    def neighbours(flags: np.ndarray) -> str:
        first, second = order[flags.argmax() :][:2]
        return f"{period_listing(index[[first]])} and {period_listing(index[[second]])}"

    if (steps == 0).any():
        raise ValueError(
            f"The periods {neighbours(steps == 0)} are the same time. Write "
            "each period in one way."
        )
    slack = _FRACTION_TOLERANCE * steps.min() if steps.dtype.kind == "f" else 0
    if (wide := steps > steps.min() + slack).any():
        return order, f"between {neighbours(wide)}"
    return order, None


def next_periods(labels: Iterable[Hashable], count: int) -> list[Hashable]:
    """The `count` periods after the last of `labels`, written in the same style.

    Labels with no pattern, such as "before" and "after", go on as "after+1".
    """
    labels = labels if hasattr(labels, "dtype") else list(labels)
    ahead = range(1, count + 1)
    try:
        ticks, label_at = _read(labels)[1]
    except ValueError:
        return [f"{list(labels)[-1]}+{h}" for h in ahead]
    steps = np.diff(np.unique(ticks))
    step = steps.min() if len(steps) else 1
    if len(steps) and steps.dtype.kind == "f":
        step = steps[steps <= step * (1 + _FRACTION_TOLERANCE)].mean()
    return [label_at((ticks.max() + h * step).item()) for h in ahead]


def period_listing(labels: pd.Index) -> str:
    """`listing` for periods, which writes a date as '2001-03-31'."""
    is_calendar = labels.inferred_type.startswith(("date", "period", "timedelta"))
    return listing(labels.astype(str) if is_calendar else labels)


def _read(labels: Iterable[Hashable]) -> tuple[pd.Index, Timeline]:
    dtype = getattr(labels, "dtype", None)
    index = plain_index(labels)
    if index.hasnans:
        raise ValueError("A period's label is missing. Give each period a label.")
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return index, _of_categories(index, dtype.categories)
    return index, read_timeline(index)


def _of_categories(index: pd.Index, categories: pd.Index) -> Timeline:
    ranks = categories.get_indexer(index)
    with contextlib.suppress(ValueError):
        timeline = read_timeline(index)
        agrees = np.array_equal(np.argsort(timeline.ticks), np.argsort(ranks))
        # Alphabetical order is the default of pandas, not a statement about time.
        if agrees or categories.is_monotonic_increasing:
            return timeline

    def label_at(rank: int) -> Hashable:
        beyond = rank - len(categories) + 1
        return categories[rank] if beyond <= 0 else f"{categories[-1]}+{beyond}"

    return Timeline(ranks, label_at)
