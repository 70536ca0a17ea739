"""Average direct, indirect and total impacts (LeSage and Pace, 2009).

A regressor with slope b and Durbin slope d has the impact matrix M (b I + d W). M is
(I - spatial_lag W)^-1 at once, ((1 - time_lag) I - (spatial_lag + space_time_lag) W)^-1
in the long run, and A^h (I - spatial_lag W)^-1 after h periods.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxspat._estimation.objective import Params
from jaxspat._messages import listing
from jaxspat._models import checks, process
from jaxspat._models.model import Model, is_dynamic, lags_of
from jaxspat._panel.names import durbin_argument, durbin_sources, squeezed
from jaxspat._panel.panel import Panel
from jaxspat._results.inference import delta_covariance, inference_table, linearise
from jaxspat._results.stability import require_stable
from jaxspat._runtime import host_program
from jaxspat._weights.operators import Needs, process_roots

if TYPE_CHECKING:
    from jaxspat._results.result import Result

EFFECTS = ("direct", "indirect", "total")


class Terms(NamedTuple):
    """The regressors that have impacts, as selections from `beta`."""

    names: tuple[str, ...]
    own: np.ndarray
    durbin: np.ndarray

    @classmethod
    def of(cls, slopes: Sequence[str]) -> "Terms":
        rows: dict[str, tuple[str, np.ndarray]] = {}
        for j, slope in enumerate(slopes):
            inner = durbin_argument(slope)
            if slope != "Intercept":
                name = slope if inner is None else inner
                empty = (name, np.zeros((2, len(slopes))))
                rows.setdefault(squeezed(name), empty)[1][int(inner is not None), j] = 1
        picks = np.array([row for _, row in rows.values()]).reshape(-1, 2, len(slopes))
        return cls(tuple(name for name, _ in rows.values()), picks[:, 0], picks[:, 1])


def multipliers(
    params: Params, panel: Panel, horizon: str | int, unit_rows: bool = False
) -> Float[Array, "2 2 ..."]:
    """The mean diagonal and the mean row sum (first axis) of M and M W (second).

    The last axis holds the horizons 0..h, or the periods if W changes by period.
    """
    weights = panel.weights._operator()
    time, space_time, spatial = lags_of(params)
    sums = weights.row_sums()
    pushes = jnp.stack([jnp.ones_like(sums), sums])
    if isinstance(horizon, int):
        nodes, masses = weights.spectrum()
        roots = process_roots(time, space_time, spatial, nodes)
        steps = jnp.vstack([1 / (1 - spatial * nodes), jnp.tile(roots, (horizon, 1))])
        responses = jnp.cumprod(steps, axis=0)
        direct = (jnp.stack([masses, masses * nodes]) @ responses.T).real / weights.size

        def path(push: Array) -> Array:
            impulses = jnp.zeros((horizon + 1, weights.size)).at[0].set(push)
            return process.propagate(params, panel, 0 * push, impulses).mean(axis=1)

        return jnp.stack([direct, jax.vmap(path)(pushes)])
    own = 1 - time if horizon == "long" else 1.0
    c = (spatial + space_time) / own if horizon == "long" else spatial
    feedback = -jax.jacfwd(weights.logdet)(c) / weights.size
    direct = jnp.stack([1 + c * feedback, feedback])
    spread = pushes / (1 - c) if unit_rows else weights.solve(c, pushes)
    return jnp.stack([direct, spread.mean(axis=-1)]).reshape(2, 2, -1) / own


@host_program
def _linearised(
    model: Model,
    params: Params,
    panel: Panel,
    selections: tuple[Array, Array],
    mix: Array,
    horizon: str | int,
    unit_rows: bool,
    elasticity: Any,
) -> tuple[Array, Array]:
    def impacts(params: Params) -> Float[Array, "rows terms 3"]:
        means = multipliers(params, model._panel_at(params, panel), horizon, unit_rows)
        slopes = jnp.stack([pick @ params["beta"] for pick in selections])
        direct, total = jnp.einsum("amh,mk,rh->ark", means, slopes, mix)
        table = jnp.stack([direct, total - direct, total], axis=-1)
        return table if elasticity is None else table * elasticity(params)[:, None]

    return linearise(impacts, params)


def impact_table(
    result: "Result",
    horizon: str | int,
    period: Hashable | None,
    *,
    cumulative: bool = True,
    elasticity: bool = False,
    level: float = 0.95,
    every_horizon: bool = False,
) -> pd.DataFrame:
    """The frame of `Result.impacts`; with `every_horizon`, one for each of 0..h."""
    model, panel, params = result.model, result.panel, result._estimate.params
    horizon = _checked_horizon(result, horizon)
    terms = _checked_terms(result)
    mix = mixes(panel, horizon, period, cumulative)
    mix = mix if every_horizon else mix[-1:]
    time, space_time, spatial = lags_of(params)
    if horizon == "long":
        spatial = (spatial + space_time) / (1 - time)
    unit_rows = result._fitted_panel is panel and has_unit_rows(panel)
    values, jacobian = _linearised(
        result._resolved_model,
        params,
        panel._prepared(Needs(), {"spatial_lag": [spatial]}),
        (terms.own, terms.durbin),
        mix,
        horizon,
        unit_rows,
        model._elasticity(panel, terms.names) if elasticity else None,
    )
    if result.converged and not np.isfinite(values).all():
        raise ValueError(
            "The impacts overflow, or lie too close to a unit root to be computed. Use "
            "a shorter horizon."
        )
    errors = np.sqrt(np.diagonal(delta_covariance(jacobian, result._cov)))
    levels: dict[str, Any] = {"term": terms.names, "effect": EFFECTS}
    if every_horizon:
        levels = {"horizon": range(len(mix))} | levels
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    return inference_table(values, errors, index, level)


def check_slopes(slopes: tuple[str, ...], panel: Panel) -> None:
    regressors = set(slopes) - {"Intercept"}
    if not regressors or not regressors <= set(panel.names):
        raise ValueError(
            'Impacts need regressors, and a parameter "beta" with a slope for each.'
        )


def has_unit_rows(panel: Panel) -> bool:
    return all(
        weights._is_known and np.abs(weights.lag(np.ones(weights.n)) - 1).max() < 1e-13
        for weights in panel._each_weights("weights")
    )


def mixes(
    panel: Panel, horizon: str | int, period: Hashable | None, cumulative: bool
) -> np.ndarray:
    """How much each of the `multipliers` counts: one row, or one for each of 0..h."""
    shares = _period_shares(panel, period)
    if not isinstance(horizon, int):
        return shares[None]
    checks.check_constant_weights(panel, "weights", "An impact at a horizon")
    return np.tri(horizon + 1) if cumulative else np.eye(horizon + 1)


def _checked_horizon(result: "Result", horizon: Any) -> str | int:
    is_count = isinstance(horizon, int | np.integer) and not isinstance(horizon, bool)
    if not (horizon >= 0 if is_count else horizon in ("short", "long")):
        raise ValueError(
            'horizon must be "short", "long" or a number of periods from 0, not '
            f"{horizon!r}."
        )
    if not is_dynamic(result._estimate.params):
        if horizon not in ("short", 0):
            raise ValueError(
                f"horizon={horizon!r} needs a dynamic model, and this one has no time "
                "lag: its impacts are all felt at once. Leave horizon out."
            )
        return "short"
    if horizon == "long":
        require_stable(result)
    return int(horizon) if is_count else horizon


def _checked_terms(result: "Result") -> Terms:
    slopes, panel = result._layout.slopes, result.panel
    check_slopes(slopes, panel)
    for j, source in durbin_sources(panel.names).items():
        name = panel.names[j]
        if source is not None and result._fitted_panel is panel:
            x = np.asarray(panel.x)
            gap = np.abs(panel.weights.lag(x[..., source]) - x[..., j]).max()
            if gap > 1e-5 * np.abs(x[..., j]).max():
                raise ValueError(
                    f"The column {name!r} is not the weights times "
                    f"{panel.names[source]!r}, so it is no Durbin term. Rename it."
                )
    return Terms.of(slopes)


def _period_shares(panel: Panel, period: Hashable | None) -> np.ndarray:
    """How much each of the panel's matrices counts."""
    count = len(panel._each_weights("weights"))
    if period is None:
        return np.full(count, 1 / count)
    matches = [label == period or str(label) == str(period) for label in panel.periods]
    if not any(matches):
        raise ValueError(
            f"There is no period {period!r}; the periods are {listing(panel.periods)}."
        )
    return np.eye(count)[matches.index(True) if count > 1 else 0]
