"""How a panel's columns were made, so that new data get the same ones."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxspat._storage import stored

if TYPE_CHECKING:
    from jaxspat._panel.design import Design, Specs
    from jaxspat._panel.formulas import Formula


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """A formula and what it learnt from, in terms that owe nothing to formulaic.

    Levels and the state of transforms are learnt again from `sample` when they are
    needed, so a stored recipe does not depend on how formulaic represents them.
    """

    text: str
    aliased: tuple[str, ...]
    """The columns whose names the formula could not use as they are."""
    numeric: tuple[str, ...]
    """The columns that held numbers, as opposed to categories."""
    dropped: pd.Index
    """Units that new data and weights may hold, though the panel does not."""
    sample: dict[str, pd.Series]
    """The clean columns; none if the formula has neither levels nor state."""

    @classmethod
    def of(
        cls,
        text: str,
        formula: "Formula",
        frame: Mapping[str, pd.Series],
        design: "Design",
        dropped: pd.Index,
    ) -> "Recipe":
        """The recipe of a `design` that has evaluated `formula` on `frame`."""
        columns = {formula.column(name): values for name, values in frame.items()}
        numeric = tuple(name for name in columns if columns[name].dtype.kind in "biuf")
        has_learnt = any(
            spec.transform_state or any(s for _, s in spec.encoder_state.values())
            for spec in design.specs.values()
        )
        return cls(
            text, formula.aliased, numeric, dropped, columns if has_learnt else {}
        )

    @functools.cached_property
    def formula(self) -> "Formula":
        from jaxspat._panel.formulas import parse

        return parse(self.text, self.aliased)

    @functools.cached_property
    def specs(self) -> "Specs":
        from jaxspat._panel.design import Design
        from jaxspat._panel.formulas import variables
        from jaxspat._panel.layout import Grid

        if not self.sample:
            return {}
        formula = self.formula
        names = variables([formula.response, *(term for term, _ in formula.regressors)])
        frame = {name: self.sample[formula.column(name)] for name in names}
        rows = np.arange(len(next(iter(frame.values()))))
        design = Design(formula, frame, Grid(pd.Index(rows), pd.Index([0]), rows), {})
        design.response()
        design.regressors()
        return design.specs

    @property
    def state(self) -> str:
        """What transforms such as `scale` learnt, as text that can be compared."""
        states = {
            self.formula.display(term): state
            for spec in self.specs.values()
            for term, state in spec.transform_state.items()
            if state
        }
        return repr(sorted(states.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(
            "Recipe",
            text=self.text,
            aliased=self.aliased,
            numeric=self.numeric,
            dropped=self.dropped,
            sample=self.sample,
        )
