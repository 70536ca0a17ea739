"""Checks of a labelled panel against a model, in NumPy so that nothing compiles."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxspat._messages import listing
from jaxspat._models.regression import LAGS, stack_columns
from jaxspat._panel.effects import Removal
from jaxspat._panel.panel import Panel
from jaxspat._weights.by_period import WeightsByPeriod
from jaxspat._weights.weights import DENSE_LIMIT

# Shares of a column's length that count as nothing left.
_ABSORBED = 1e-12
_COLLINEAR = 1e-7
_EXACT_FIT = 1e-11


def check_periods(panel: Panel, least: int, what: str) -> None:
    if len(panel.y) < least:
        raise ValueError(
            f"Too few periods: {what} needs at least {least}, and the panel has "
            f"{len(panel.y)}."
        )


def check_no_gap(panel: Panel, what: str) -> None:
    if panel._description.gap is not None:
        raise ValueError(
            f"There is a gap in the periods ({panel._description.gap}), and {what} "
            "needs each period to follow the one before. Fill the gap, or keep the "
            "periods on one side of it."
        )


def check_constant_weights(
    panel: Panel, attribute: str, what: str, remedy: str = "Pass one Weights."
) -> None:
    weights = getattr(panel, attribute)
    if isinstance(weights, WeightsByPeriod) or getattr(
        weights._matrix, "varies", False
    ):
        raise ValueError(f"{what} cannot use weights that change by period. {remedy}")


def check_dense_size(
    panel: Panel, what: str, alternative: str, limit: int = DENSE_LIMIT
) -> None:
    n = panel.y.shape[-1]
    if n > limit:
        raise ValueError(
            f"{what} works with n x n matrices and is limited to {limit:,} "
            f"units; this panel has {n:,}. Use {alternative}."
        )


def check_linked(panel: Panel, attribute: str) -> None:
    if all(weights._links == 0 for weights in panel._each_weights(attribute)):
        raise ValueError(
            f"The {attribute} are all zero, so no spatial coefficient can be "
            "estimated. Use weights in which some units are neighbours."
        )


def check_unit_rows(panel: Panel, attribute: str, approach: str) -> None:
    each = panel._each_weights(attribute)
    for t, weights in enumerate(each):
        if weights._unequal_rows.any():
            units = listing(weights._index[weights._unequal_rows])
            when = f" in period {panel.periods[t]!r}" if len(each) > 1 else ""
            remedy = (
                "Islands have zero rows: drop them"
                if weights._is_row_standardized
                else "Call .row_standardize()"
            )
            raise ValueError(
                f"approach={approach!r} needs {attribute} whose rows sum to one, and "
                f"those of {units} do not{when}. {remedy}, or use "
                'approach="direct", which takes any weights.'
            )


def check_same_blocks(panel: Panel) -> None:
    """I - W commutes with a spatial error only if W2 leaves W's blocks as they are."""
    if panel.error_weights is panel.weights:
        return
    host = panel.weights._host
    generic = np.sin(np.arange(panel.weights.n) ** 2.0)
    levels = generic - host.remove_blocks(generic)
    if (
        np.abs(panel.error_weights.lag(levels) - levels).max()
        > 1e-6 * np.abs(levels).max()
    ):
        raise ValueError(
            'approach="difference" needs error_weights that do not link the separate '
            'blocks of the weights. Use approach="transformed".'
        )


def check_observations(available: int, parameters: int) -> None:
    if available <= parameters:
        raise ValueError(
            f"Too few observations: {available} remain for {parameters} parameters. "
            "Add units or periods, or drop regressors or effects."
        )


def labelled_columns(
    panel: Panel, roles: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """The regressors, the lags among `roles` and the response, with their names."""
    lags = tuple(role for role in LAGS if role in roles)
    y, regressors = np.asarray(panel.y), np.moveaxis(np.asarray(panel.x), -1, 0)
    columns = stack_columns(
        np, y, panel.weights.lag(y) if lags else y, regressors, lags
    )
    return columns, [*panel.names, *lags, panel._description.response]


def check_rank(
    columns: np.ndarray,
    names: Sequence[str],
    removal: Removal | None,
    intercept: bool = False,
    weights: object = None,
) -> None:
    """Refuse absorbed or collinear columns `(m, T, n)`; the last is the response."""
    lengths = np.sqrt(np.einsum("mtn,mtn->m", columns, columns))
    if removal is not None:
        columns = removal.apply(columns, weights)
    flat = columns.reshape(len(columns), -1)
    if intercept:
        flat = flat - flat.mean(axis=1, keepdims=True)
    gram = flat @ flat.T
    left = np.sqrt(np.diagonal(gram))
    if (absorbed := left <= _ABSORBED * lengths).any():
        j = int(np.argmax(absorbed))
        raise ValueError(_absorbed(names[j], j == len(names) - 1, lengths[j], removal))
    if np.linalg.eigvalsh(gram / left / left[:, None])[0] > 1e-10:
        return
    triangle = np.asarray(np.linalg.qr((flat / left[:, None]).T, mode="r"))
    _name_dependence(triangle, names, removal)


def _absorbed(
    name: str, is_response: bool, length: float, removal: Removal | None
) -> str:
    phrase = "intercept" if removal is None else removal.phrase
    if is_response:
        return (
            f"The response {name!r} does not vary beyond the {phrase}: nothing to fit."
        )
    if length == 0:
        return f"The regressor {name!r} is zero throughout. Drop it."
    if phrase == "intercept":
        return (
            f"The regressor {name!r} is constant, so collinear with the intercept. "
            "Drop it."
        )
    return (
        f"The regressor {name!r} is absorbed by the {phrase}: it does not vary beyond "
        "them. Drop it, or use other effects, such as RandomEffects."
    )


def _name_dependence(
    triangle: np.ndarray, names: Sequence[str], removal: Removal | None
) -> None:
    last = len(names) - 1
    for j, name in enumerate(names):
        left = abs(triangle[j, j]) if j < len(triangle) else 0.0
        if left > (_EXACT_FIT if j == last else _COLLINEAR):
            continue
        sizes = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        others = listing(list(itertools.compress(names, sizes > 1e-6 * sizes.max())))
        has_effects = removal is not None and removal.phrase != "intercept"
        given = f", given the {removal.phrase}" if removal and has_effects else ""
        if j == last:
            raise ValueError(
                f"The response {name!r} is an exact combination of {others}{given}, "
                "which leaves no error. Drop the regressor that contains it."
            )
        raise ValueError(
            f"The regressor {name!r} is collinear with {others}{given}. "
            "Drop one of them."
        )
