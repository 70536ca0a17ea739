"""The fixed-T likelihood of a dynamic panel with spatial errors.

    log L = -N/2 log(2 pi sigma2) - log|Omega| / 2 - u' Omega^-1 u / (2 sigma2)

for the N stacked equations of `first_period` (Lee and Yu, 2010, section 3.3).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspat._estimation.objective import Matrix, Params, Point, inside, spread
from jaxspat._estimation.sweep import Basis, cross_products, sweep
from jaxspat._models import short_scores
from jaxspat._models.first_period import Start
from jaxspat._models.regression import RegressionLikelihood
from jaxspat._models.short_errors import BetweenForm, ShortErrors
from jaxspat._models.starts import GRID
from jaxspat._panel.panel import Panel
from jaxspat._weights.operators import Operator

_TIME_LAGS = np.concatenate([np.linspace(-0.9, 0.9, 19), [0.95, 0.98, 0.995, 0.999]])
# Persistence is explained either by the effects or by the time lag, which gives two
# maxima: so one search starts from small effects and one from large ones.
_EFFECT_SCALES = np.array([np.linspace(0, 0.5, 6), np.geomspace(1.2, 9, 6)])
_SECOND_SCALES = np.array([0.0, 0.7, 2.0, 4.0])


class ShortLikelihood(RegressionLikelihood):
    """The likelihood, from the within cross-products and the between equations.

    The first columns are the projection's. Their coefficients are part of a point but
    not of `params`, so that `point` maximises over them.
    """

    within: Float[Array, "2m 2m"]
    """For the basis columns and then their images under W."""
    between: Float[Array, "2m between n"]
    errors: ShortErrors
    start: Start = eqx.field(static=True)
    projected: int = eqx.field(static=True)

    @classmethod
    def of(cls, panel: Panel, start: Start) -> "ShortLikelihood":
        columns, projected = start.columns(panel)
        basis, weights = Basis.of(columns), panel.error_weights._operator()
        orthogonal = basis.apply(columns)
        both = jnp.concatenate([orthogonal, weights.lag(orthogonal)])
        later = both[:, -start.periods :]
        return cls(
            columns=columns,
            basis=basis,
            lags=("time_lag",),
            solved=len(columns) - 2,
            within=cross_products(later - later.mean(axis=1, keepdims=True)),
            between=start.averaging @ both,
            errors=ShortErrors.of(weights, start),
            start=start,
            projected=projected,
        )

    @property
    def nobs(self) -> int:
        return self.columns[0].size

    @property
    def searched(self) -> tuple[str, ...]:
        scales = (f"{name}_scale" for name in self.start.ratios)
        return ("time_lag", "spatial_error", *scales)

    def spatial_terms(self) -> dict[str, Operator]:
        return {"spatial_error": self.errors.weights}

    def loglik(self, point: Point) -> Float[Array, ""]:
        roles = self.roles(point)
        squares = self._weigh(roles, self.mix(point)[None])[0, 0]
        return self.normaliser(roles) - squares / (2 * roles["sigma2"])

    def normaliser(self, roles: Params, logdet: Array | None = None) -> Array:
        """The log-likelihood less its sum of squares; `logdet` stands in for log|P|."""
        start, error = self.start, roles["spatial_error"]
        form, n = BetweenForm.of(start, roles), self.columns.shape[-1]
        logdet = self.errors.logdet(error, form) if logdet is None else logdet
        logdet += n * jnp.log(start.periods * form.deviations.prod() ** 2)
        logdet -= 2 * start.equations * self.errors.weights.logdet(error)
        return -0.5 * (self.nobs * jnp.log(2 * np.pi * roles["sigma2"]) + logdet)

    def gram(self, roles: Params) -> Float[Array, "m m"]:
        return self._weigh(roles, jnp.eye(len(self.columns)))

    def params(self, point: Point) -> Params:
        params = super().params(point)
        ratios = BetweenForm.of(self.start, params).ratios
        for name, ratio in zip(self.start.ratios, ratios, strict=True):
            del params[f"{name}_scale"]
            params[f"sigma2_{name}"] = ratio * params["sigma2"]
        return params | {"beta": params["beta"][self.projected :]}

    def point(self, params: Params) -> Point:
        names, q = self.start.ratios, self.projected
        blank = params | {f"{name}_scale": 0.0 for name in names}
        lengths = (BetweenForm.of(self.start, blank).directions ** 2).sum(axis=1)
        scales = {
            f"{name}_scale": jnp.log1p(
                size * params[f"sigma2_{name}"] / params["sigma2"]
            )
            for name, size in zip(names, lengths, strict=True)
        }
        point = super().point(
            params | scales | {"beta": jnp.pad(params["beta"], (q, 0))}
        )
        swept = sweep(self.gram(self.roles(point)), q).matrix
        return point.at[:q].set(swept[:q, q:] @ self.mix(point)[q:])

    def limits(self) -> dict[str, Array]:
        time_lag, scale = jnp.array([-np.inf, np.inf]), jnp.array([0.0, np.inf])
        if self.start.endogenous:
            # Differences have a variance at a unit root; levels have none.
            time_lag = inside(jnp.array([-1.0, 1.0]))
            time_lag = time_lag.at[1].set(1.0) if self.start.fixed else time_lag
        others = {"time_lag": time_lag, "unit_scale": scale, "initial_scale": scale}
        return super().limits() | others

    def idle(self, point: Point) -> Bool[Array, " p"]:
        """The projection's redundant directions, which are columns of zeros."""
        is_blank = (self.columns[: self.projected] == 0).all(axis=(1, 2))
        return jnp.pad(is_blank, (0, self.size - self.projected))

    def starts(self) -> Float[Array, "starts p"]:
        errors = spread(inside(self.errors.weights.bounds), GRID[::3])
        grids = [_EFFECT_SCALES.ravel(), _TIME_LAGS, _SECOND_SCALES]
        axes = np.meshgrid(*grids[: len(self.searched) - 1], indexing="ij")
        rest = np.stack([axes[1], axes[0], *axes[2:]], axis=-1)
        rest = rest.reshape(len(_EFFECT_SCALES), -1, len(axes))
        # Mapped one inside the other, each grid pays only for what depends on it.
        profile = jax.vmap(jax.vmap(self._rough_profile, (0, None)), (None, 0))
        values = jnp.nan_to_num(jax.vmap(profile, (None, 0))(errors, rest), nan=-np.inf)
        best = jnp.argmax(values.reshape(len(rest), -1), axis=1)
        rows, columns = jnp.divmod(best, len(errors))
        chosen = jnp.asarray(rest)[np.arange(len(rest)), rows]
        searched = jnp.column_stack([chosen[:, 0], errors[columns], chosen[:, 1:]])
        return jnp.pad(searched, ((0, 0), (self.solved + 1, 0)))

    def information(self, point: Point) -> Matrix:
        return short_scores.Expansion(self, point).information()

    def score_variance(self, point: Point, kind: str) -> Matrix:
        around = short_scores.Expansion(self, point)
        return around.information() + around.excess()

    def predict_effects(self, point: Point) -> Float[Array, " n"]:
        """The best linear unbiased predictor of random unit effects."""
        roles = self.roles(point)
        form, error = BetweenForm.of(self.start, roles), roles["spatial_error"]
        scaled = self._scaled(error, form, self.mix(point)[None])[0]
        weighted = form.directions[0] @ self.errors.solve(error, form, scaled)
        lagged = self.errors.weights.lag(jnp.eye(len(weighted))) @ weighted
        return form.ratios[0] * (weighted - error * lagged)

    def _scaled(
        self, error: Array, form: BetweenForm, mix: Float[Array, "c m"]
    ) -> Float[Array, "c between n"]:
        filtered = jnp.tensordot(_filtered(error, mix), self.between, 1)
        return filtered / form.deviations[:, None]

    def _weigh(self, roles: Params, mix: Float[Array, "c m"]) -> Float[Array, "c c"]:
        """Z' Omega^-1 Z for mixes Z of the basis columns."""
        form, error = BetweenForm.of(self.start, roles), roles["spatial_error"]
        filtered, scaled = _filtered(error, mix), self._scaled(error, form, mix)
        between = cross_products(scaled, self.errors.solve(error, form, scaled))
        return filtered @ self.within @ filtered.T + between

    def _rough_profile(self, error: Array, rest: Array) -> Array:
        """The profile likelihood, less a constant, were K the identity.

        That needs nothing n x n, and is close enough to choose a start. The basis has
        fitted the projection by least squares, so its columns are left out.
        """
        roles = dict(zip(self.searched, (rest[0], error, *rest[1:]), strict=True))
        form, q = BetweenForm.of(self.start, roles), self.projected
        mix = _filtered(error, jnp.eye(len(self.columns))[q:])
        size = 1 + form.trace + form.determinant
        precision = (np.eye(len(form.ratios)) + form.adjugate) / size
        precision /= jnp.outer(form.deviations, form.deviations)
        products = jnp.einsum("iak,jbk->abij", self.between, self.between)
        between = jnp.tensordot(precision, mix @ products @ mix.T, 2)
        swept = sweep(mix @ self.within @ mix.T + between, self.solved - q).matrix
        tail = self._tail(roles)
        variance = tail @ swept[-2:, -2:] @ tail / self.nobs
        logdet = self.columns.shape[-1] * jnp.log(size)
        return self.normaliser(roles | {"sigma2": variance}, logdet)


def _filtered(error: Array, mix: Float[Array, "c m"]) -> Float[Array, "c 2m"]:
    """The mix of the columns and their images that applies B."""
    return jnp.hstack([mix, -error * mix])
