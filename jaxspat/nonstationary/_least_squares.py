"""A regression for each unit at once, in NumPy or JAX.

A column is an array `(rows, n)`. Gram-Schmidt on the columns keeps the digits that
cross-products lose on series far from zero, and does not depend on their scales.
"""

from collections.abc import Sequence
from typing import Any

Column = Any

# The share of its sum of squares below which a column counts as collinear.
_NOTHING_LEFT = 1e-24


def dot(left: Column, right: Column) -> Column:
    """Each unit's inner product, of shape `(n,)`."""
    return (left * right).sum(axis=0)


def demean(column: Column) -> Column:
    """Subtract each unit's mean from an array `(..., rows, n)`."""
    return column - column.mean(axis=-2, keepdims=True)


class Span:
    """The space that `columns` span in each unit.

    A column that adds nothing in a unit, such as the spatial lag of an island, is
    left out there and gets a coefficient of zero.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        self.axes: list[Column] = []
        """Orthogonal columns with the same span."""
        self.sizes: list[Column] = []
        """Their sums of squares."""
        self.precisions: list[Column] = []
        """One over each size, or zero where the column was left out."""
        self._loadings: list[list[Column]] = []
        for column in columns:
            loadings, axis = self._split(column)
            size = dot(axis, axis)
            parts = zip(loadings, self.sizes, strict=True)
            counts = size > _NOTHING_LEFT * sum(a**2 * other for a, other in parts)
            self.axes.append(axis)
            self.sizes.append(size)
            self.precisions.append(counts / (size + ~counts))
            self._loadings.append(loadings)

    @property
    def rank(self) -> Column:
        return sum(precision > 0 for precision in self.precisions)

    def residuals(self, column: Column) -> Column:
        return self._split(column)[1]

    def coefficients(self, column: Column) -> list[Column]:
        slopes = self._split(column)[0]
        for later in reversed(range(len(slopes))):
            for earlier, loading in enumerate(self._loadings[later]):
                slopes[earlier] = slopes[earlier] - loading * slopes[later]
        return slopes

    def last_t_ratio(self, column: Column) -> Column:
        """The t ratio of the last regressor."""
        loadings, residuals = self._split(column)
        variance = dot(residuals, residuals) / (len(column) - self.rank)
        return loadings[-1] / (variance * self.precisions[-1]) ** 0.5

    def coordinates(self, column: Column) -> Column:
        """The projection of `column` in an orthonormal basis, as `(columns, n)`."""
        pairs = zip(self._split(column)[0], self.sizes, strict=True)
        return column.__array_namespace__().stack([a * size**0.5 for a, size in pairs])

    def _split(self, column: Column) -> tuple[list[Column], Column]:
        loadings = []
        for axis, precision in zip(self.axes, self.precisions, strict=True):
            loadings.append(dot(axis, column) * precision)
            column = column - loadings[-1] * axis
        return loadings, column


def two_stage(
    regressors: Sequence[Column], instruments: Sequence[Column], response: Column
) -> list[Column]:
    """Each unit's two-stage least squares coefficients."""
    project = Span(instruments).coordinates
    return Span([project(x) for x in regressors]).coefficients(project(response))
