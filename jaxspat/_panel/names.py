"""The names of a panel's regressors."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any


def as_names(names: str | Sequence[str]) -> tuple[Any, ...]:
    """One name or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names)


def squeezed(name: str) -> str:
    """A term's text without its spaces, which do not matter in a formula."""
    return "".join(name.split())


def durbin_argument(name: str) -> str | None:
    """`a` for the name `W(a)`; None for any other."""
    return argument_of("W", name)


def argument_of(function: str, name: str) -> str | None:
    """`a` if the whole of `name` is the call `function(a)`; otherwise None."""
    if not (name.startswith(f"{function}(") and name.endswith(")")):
        return None
    call = name[len(function) : -1]
    depths = accumulate((c == "(") - (c == ")") for c in call)
    return call[1:] if min(depths) > 0 else None


def durbin_sources(names: Sequence[str]) -> dict[int, int | None]:
    """For each Durbin term's position, that of the term it lags, if it is there."""
    positions = {squeezed(name): j for j, name in enumerate(names)}
    arguments = {j: durbin_argument(name) for j, name in enumerate(names)}
    return {
        j: positions.get(squeezed(a)) for j, a in arguments.items() if a is not None
    }
