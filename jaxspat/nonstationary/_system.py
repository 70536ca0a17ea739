"""Gather the variables of one or more long-run equations, each of them once."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxspat._messages import listing
from jaxspat._panel.panel import Panel
from jaxspat._weights.matching import match
from jaxspat.nonstationary._inputs import is_straight
from jaxspat.nonstationary._long_run import CointegratingRegression
from jaxspat.nonstationary._variables import is_same

Named = dict[str, np.ndarray]


class System(NamedTuple):
    """Series `(T, n)` by name, with the units in the order of `panel`."""

    panel: Panel
    states: Named
    exogenous: Named
    errors: Named
    """The residual of each state variable's long-run equation."""
    equations: tuple[CointegratingRegression, ...]

    @property
    def cautions(self) -> tuple[str, ...]:
        """The warnings that the equations gave."""
        return tuple(dict.fromkeys(c for e in self.equations for c in e._cautions))

    @classmethod
    def of(cls, equations: Sequence[CointegratingRegression]) -> "System":
        panel = equations[0]._variables.panel
        orders = [_unit_order(panel, each._variables.panel) for each in equations]
        data = [
            each._variables.data[..., order]
            for each, order in zip(equations, orders, strict=True)
        ]
        known: Named = {}
        states = [
            _register(known, _response_name(j, equations, data), data[j][0])
            for j in range(len(equations))
        ]
        if len(known) < len(equations):
            raise ValueError(
                "Two long-run equations have the same response. Write each with its "
                "own state variable on the left, as in 'y ~ h + x' and 'h ~ y + m'."
            )
        contents = [
            {
                _register(known, each._variables.names[j], series[j])
                for j in sorted({0, *(j for j, _ in each._regression.terms)})
            }
            for each, series in zip(equations, data, strict=True)
        ]
        _check_identified(states, contents)
        errors = [e._residuals[:, o] for e, o in zip(equations, orders, strict=True)]
        # The change in a linear trend is a constant, which the unit effects hold.
        exogenous = {
            name: values
            for name, values in known.items()
            if name not in states and not is_straight(values, values).all()
        }
        return cls(
            panel,
            {name: known[name] for name in states},
            exogenous,
            dict(zip(states, errors, strict=True)),
            tuple(equations),
        )


def check_same_periods(panel: Panel, other: Panel, what: str) -> None:
    """Labels are compared where both sides have them."""
    are_labelled = None not in (panel._description.periods, other._description.periods)
    ours, theirs = panel._period_index, other._period_index
    if len(ours) != len(theirs) or (
        are_labelled and (match(theirs, ours) != np.arange(len(ours))).any()
    ):
        raise ValueError(
            f"{what} has {len(theirs)} periods, from {theirs[0]} to {theirs[-1]}, and "
            f"the first panel {len(ours)}, from {ours[0]} to {ours[-1]}. Give them the "
            "same periods."
        )


def _unit_order(panel: Panel, other: Panel) -> np.ndarray:
    """The position in `other` of each unit of `panel`."""
    check_same_periods(panel, other, "A long-run equation")
    order = match(panel._unit_index, other._unit_index)
    if panel.weights.n != other.weights.n or (order < 0).any():
        apart = pd.Index.symmetric_difference(
            panel._unit_index, other._unit_index, sort=False
        )
        raise ValueError(
            f"The long-run equations differ in the units {listing(apart)}. Build their "
            "panels from the same data and weights."
        )
    ours, theirs = panel.weights.to_sparse(), other.weights._take(order).to_sparse()
    if abs(ours - theirs).max() > 1e-12 * abs(ours).max():
        raise ValueError(
            "The long-run equations have different weights. Build their panels from "
            "the same ones."
        )
    return order


def _response_name(
    j: int, equations: Sequence[CointegratingRegression], data: Sequence[np.ndarray]
) -> str:
    """A panel of arrays calls every response "y"; another may have named this one."""
    own = equations[j]._variables
    if own.panel._description.recipe is None:
        for other, series in zip(equations, data, strict=True):
            if other._variables.panel._description.names is not None:
                for name, values in zip(
                    other._variables.names[1:], series[1:], strict=True
                ):
                    if is_same(values, data[j][0]):
                        return name
    return own.names[0]


def _register(known: Named, name: str, values: np.ndarray) -> str:
    """The name that `values` go by; another series of a known name gets a suffix."""
    for existing, series in known.items():
        if is_same(series, values):
            return existing
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    name = next(n for n in itertools.chain([name], numbered) if n not in known)
    known[name] = values
    return name


def _check_identified(states: Sequence[str], contents: Sequence[set[str]]) -> None:
    for a, b in itertools.permutations(range(len(states)), 2):
        if contents[b] <= contents[a]:
            raise ValueError(
                f"The long-run equation of {states[a]!r} is not identified: it has "
                f"every variable of that of {states[b]!r}. Each equation must omit a "
                "variable that the other includes."
            )
