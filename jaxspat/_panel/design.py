"""Evaluate the terms of a formula on a complete grid, through formulaic."""

import ast
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxspat._messages import listing
from jaxspat._panel.formulas import (
    FUNCTIONS,
    Formula,
    Use,
    called,
    expressions,
    variables,
)
from jaxspat._panel.layout import Grid

_CONSTANT = Term([Factor("1", eval_method="literal")])
_LOGS = ("log", "log2", "log10")

Specs = dict[str, formulaic.ModelSpec]
"""The levels and the state of transforms, for each part of a formula."""


class Column(NamedTuple):
    name: str
    values: np.ndarray
    """Of shape `(T, n)`. For a Durbin term, the values that W is still to multiply."""
    is_durbin: bool = False


class Design:
    """The columns of a formula on one frame.

    Args:
        formula: The terms.
        frame: Clean variables, in the order of the grid.
        grid: The labels of the cells.
        specs: What was learnt from an earlier frame, and must be applied to this one.
    """

    def __init__(
        self, formula: Formula, frame: Mapping[str, pd.Series], grid: Grid, specs: Specs
    ) -> None:
        self._formula, self._grid = formula, grid
        self._frame = pd.DataFrame(frame, pd.RangeIndex(len(grid.rows)), copy=False)
        self.specs = dict(specs)

    def response(self) -> Column:
        term = self._formula.response
        columns = self._evaluate("response", [term])[term]
        kinds = [kind for kind, _ in self.specs["response"].encoder_state.values()]
        if len(columns) != 1 or Factor.Kind.CATEGORICAL in kinds:
            raise ValueError(
                f"The response {self._formula.display(term)!r} must be one column of "
                "numbers, not text or categories. Convert it with pandas.to_numeric."
            )
        return columns[0]

    def regressors(self) -> list[Column]:
        """The columns in the order of the formula, without a constant."""
        regressors = self._formula.regressors
        constant = [_CONSTANT] if self._formula.intercept else []
        plain = [term for term, is_durbin in regressors if not is_durbin]
        durbin = [term for term, is_durbin in regressors if is_durbin]
        blocks = self._evaluate("plain", constant + plain)
        # A term on both sides of W keeps one coding, so that impacts can pair them.
        if not set(durbin) <= set(plain):
            blocks = self._evaluate("durbin", constant + durbin) | blocks
        return [
            Column(f"W({name})", values, True) if is_durbin else Column(name, values)
            for term, is_durbin in regressors
            for name, values, _ in blocks[term]
        ]

    def _evaluate(self, part: str, terms: list[Term]) -> dict[Term, list[Column]]:
        spec = self.specs.get(part) or formulaic.ModelSpec(
            formulaic.SimpleFormula(terms), na_action="ignore", output="pandas"
        )
        matrix = self._materialize(spec, terms)
        self.specs[part] = matrix.model_spec
        return {
            term: self._checked(term, {name: matrix[name] for name in names})
            for term, _, names in matrix.model_spec.structure
            if term.degree
        }

    def _materialize(
        self, spec: formulaic.ModelSpec, terms: Sequence[Term]
    ) -> formulaic.ModelMatrix:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(self._frame, context=FUNCTIONS)
        except DataMismatchWarning as warning:
            text = re.sub(r"np\.\w+\((.*?)\)", r"\1", str(warning))
            raise ValueError(
                f"The categories {text[text.find('{') : text.rfind('}') + 1]} have no "
                f"dummy among the terms {self._listing(terms)}. Recode them as known "
                "levels, or build the panel from data that include them."
            ) from None
        except (FormulaicError, TypeError, ValueError) as error:
            self._check_logs(terms)
            raise ValueError(self._explain_failure(terms, error)) from error

    def _checked(self, term: Term, block: dict[str, pd.Series]) -> list[Column]:
        display = self._formula.display
        if not block:
            raise ValueError(
                f"The term {display(term)!r} has one level only, so it gives no "
                "regressor. Remove it from the formula."
            )
        columns = []
        for name, series in block.items():
            if series.dtype.kind not in "biuf":
                raise ValueError(
                    f"The term {display(term)!r} gives {series.dtype} values, not real "
                    "numbers. Convert it, or put it inside C(...) for dummies."
                )
            values = series.to_numpy(dtype=np.float64)
            if not np.isfinite(values).all():
                self._check_logs([term])
                raise ValueError(self._explain_value(term, values))
            columns.append(Column(display(name), values.reshape(self._grid.shape)))
        return columns

    def _check_logs(self, terms: Sequence[Term]) -> None:
        """Blame a logarithm, if one is of a value that is not positive."""
        nodes = [node for tree in expressions(terms) for node in ast.walk(tree)]
        for node in reversed(nodes):
            if not (isinstance(node, ast.Call) and called(node) in _LOGS and node.args):
                continue
            values = self._numbers_of(node.args[0])
            if (broken := values <= 0).any():
                cell, display = broken.argmax(), self._formula.display
                raise ValueError(
                    f"{display(ast.unparse(node))} needs positive values, but "
                    f"{display(ast.unparse(node.args[0]))!r} is {values[cell]:g} for "
                    f"{self._grid.place(cell)} ({broken.sum():,} not positive in all). "
                    "Correct the values, use another transformation, or leave those "
                    "units out."
                )

    def _numbers_of(self, node: ast.expr) -> np.ndarray:
        """The values of a part of a term, or none if it cannot be evaluated."""
        try:
            with np.errstate(all="ignore"):
                names = {**TRANSFORMS, **FUNCTIONS, **self._frame}
                return np.ravel(eval(ast.unparse(node), names)).astype(np.float64)
        except (ArithmeticError, AttributeError, NameError, TypeError, ValueError):
            return np.empty(0)

    def _explain_value(self, term: Term, values: np.ndarray) -> str:
        broken = ~np.isfinite(values)
        cell = broken.argmax()
        inputs = ", ".join(
            f"{self._formula.column(variable)} = {self._frame[variable][cell]}"
            for variable in variables([term])
        )
        return (
            f"{self._formula.display(term)!r} is "
            f"{'not a number' if np.isnan(values[cell]) else 'infinite'} for "
            f"{self._grid.place(cell)}, where {inputs} ({broken.sum():,} not finite in "
            "all). Correct the values, or change the term."
        )

    def _explain_failure(self, terms: Sequence[Term], error: Exception) -> str:
        reason = self._formula.display(error)
        labels = [
            self._formula.column(variable)
            for variable, use in variables(terms).items()
            if Use.NUMBER in use and variable in str(error)
            if self._frame[variable].dtype.kind == "O"
        ]
        if labels:
            return (
                f"Column {listing(labels)} holds text or categories, where the formula "
                f"needs numbers. Convert it with pandas.to_numeric. {reason}"
            )
        return (
            f"Cannot evaluate the terms {self._listing(terms)}. {reason} A formula can "
            "use the data's columns, log, exp, sqrt, np, I() and C(); compute anything "
            "else as a column first."
        )

    def _listing(self, terms: Sequence[Term]) -> str:
        return listing([self._formula.display(t) for t in terms if t.degree], 20)
