"""Removal of unit and period effects."""

from typing import Any, Literal, NamedTuple


class Removal(NamedTuple):
    """Which effects go, and whether the likelihood counts the observations they use.

    Subtracting means has the same cross-products as the orthonormal transformations
    of Lee and Yu (2010), so those are never formed.
    """

    units: bool
    periods: Literal["none", "dummies", "transformed", "difference"]
    loses_period: bool = False
    """Whether removing the unit effects costs a period."""

    def apply(self, columns: Any, weights: Any = None) -> Any:
        """Columns of shape `(..., T, n)` without the effects; NumPy or JAX."""
        if self.units:
            columns = columns - columns.mean(axis=-2, keepdims=True)
        return self.across_units(columns, weights)

    def across_units(self, columns: Any, weights: Any = None) -> Any:
        if self.periods == "difference":
            return weights.remove_blocks(columns)
        if self.periods == "none":
            return columns
        return columns - columns.mean(axis=-1, keepdims=True)

    @property
    def loses_units(self) -> bool:
        """Whether removing the period effects costs units, and roots of W."""
        return self.periods in ("transformed", "difference")

    @property
    def phrase(self) -> str:
        if self.periods == "none":
            return "unit effects" if self.units else "intercept"
        return "unit and period effects" if self.units else "period effects"
