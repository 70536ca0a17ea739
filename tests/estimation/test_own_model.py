import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxspat as jsp
from tests.support.designs import spatial_panel


class PooledLag(jsp.Model):
    def loglik(self, params, panel):
        lag = params["spatial_lag"]
        mean = (
            lag * panel.weights.lag(panel.y)
            + params["beta"][0]
            + panel.x @ params["beta"][1:]
        )
        density = jax.scipy.stats.norm.logpdf(panel.y, mean, jnp.sqrt(params["sigma2"]))
        return density.sum() + len(panel.y) * jsp.logdet(panel.weights, lag)

    def initial(self, panel):
        return {"beta": [0, 0, 0], "spatial_lag": 0, "sigma2": 1.0}


class Capped(PooledLag):
    def bounds(self, panel):
        return {"spatial_lag": (None, -0.2)}


class Unbounded(PooledLag):
    def loglik(self, params, panel):
        return super().loglik(params, panel) + 1e3 * params["sigma2"]


@pytest.fixture(scope="module")
def panel():
    return spatial_panel()


@pytest.fixture(scope="module")
def built_in(panel):
    return jsp.fit(jsp.FixedEffects(effects="none"), panel)


def test_a_likelihood_and_starting_values_are_enough(panel, built_in):
    result = jsp.fit(PooledLag(), panel)
    assert list(result.params.index) == [
        "Intercept",
        "x1",
        "x2",
        "spatial_lag",
        "sigma2",
    ]
    np.testing.assert_allclose(result.tidy(), built_in.tidy(), rtol=1e-6)
    np.testing.assert_allclose(result.impacts(), built_in.impacts(), rtol=1e-6)
    np.testing.assert_allclose(result.residuals, built_in.residuals, rtol=1e-6)
    assert result.wald("x1 = 0").statistic == pytest.approx(built_in.zstats["x1"] ** 2)
    assert result.aic == pytest.approx(10 - 2 * built_in.loglik)


def test_poor_starting_values_in_awkward_units(panel, built_in):
    result = jsp.fit(
        PooledLag(), panel.replace(y=panel.y * 1e4, x=panel.x * [1e-6, 1e6])
    )
    np.testing.assert_allclose(result.zstats, built_in.zstats, rtol=1e-6)


def test_a_bound_is_kept_and_reported(panel):
    with pytest.warns(jsp.FitWarning, match="'spatial_lag' ended on a bound"):
        result = jsp.fit(Capped(), panel)
    assert result.params["spatial_lag"] == -0.2
    response = (panel.y + 0.2 * panel.weights.lag(panel.y)).ravel()
    design = np.column_stack([np.ones(len(response)), panel.x.reshape(-1, 2)])
    np.testing.assert_allclose(result.params[:3], np.linalg.lstsq(design, response)[0])


def test_a_search_that_fails_warns_and_says_so(panel):
    with pytest.warns(jsp.FitWarning, match="did not converge"):
        result = jsp.fit(Unbounded(), panel)
    assert not result.converged
    assert "did not converge" in result.summary()


def test_a_changed_built_in_likelihood_is_the_one_maximised(panel):
    class Ridge(jsp.FixedEffects):
        def loglik(self, params, panel):
            return super().loglik(params, panel) - 1e9 * (params["beta"] ** 2).sum()

    np.testing.assert_allclose(jsp.fit(Ridge(), panel).params[:2], 0, atol=1e-6)


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"]
)
def test_optax_optimizers_reach_the_same_maximum(panel, built_in, optimizer):
    result = jsp.fit(PooledLag(), panel, optimizer=optimizer)
    np.testing.assert_allclose(result.tidy(), built_in.tidy(), rtol=1e-6)


def test_an_optimizer_that_stops_short_is_not_rescued(panel):
    with pytest.warns(jsp.FitWarning, match="did not converge"):
        jsp.fit(PooledLag(), panel, optimizer=optax.sgd(1e-12))


def test_mistakes_in_a_model_are_named(panel):
    class Unsummed(PooledLag):
        def loglik(self, params, panel):
            return panel.y * params["sigma2"]

    class Misnamed(PooledLag):
        def bounds(self, panel):
            return {"rho": (0, 1)}

    with pytest.raises(ValueError, match="must return one number"):
        jsp.fit(Unsummed(), panel)
    with pytest.raises(ValueError, match="bounds names 'rho'"):
        jsp.fit(Misnamed(), panel)
    with pytest.raises(ValueError, match=r"not available for PooledLag.*'hessian'"):
        jsp.fit(PooledLag(), panel, cov="sandwich")


class Autoregression(jsp.Model):
    def loglik(self, params, panel):
        mean = params["time_lag"] * panel.y[:-1] + panel.x[1:] @ params["beta"]
        return jax.scipy.stats.norm.logpdf(panel.y[1:], mean).sum()

    def initial(self, panel):
        return {"beta": [0, 0], "time_lag": 0}


def test_a_dynamic_model_counts_its_observations_and_may_have_changing_weights(panel):
    changing = panel.replace(weights=[panel.weights] * len(panel.y))
    result = jsp.fit(Autoregression(), changing)
    assert result.nobs == len(result.residuals) == panel.y[1:].size
    for call in (result.stability, lambda: result.impacts(2)):
        with pytest.raises(ValueError, match="weights that change by period"):
            call()
