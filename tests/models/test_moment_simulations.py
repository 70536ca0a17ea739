"""Bias and coverage of GeneralizedMoments. Run with `nox -s simulations`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspat as jsp

pytestmark = pytest.mark.slow

GM = jsp.GeneralizedMoments
UNITS = 200
NEAREST = jsp.Weights.knn(np.random.default_rng(0).random((UNITS, 2)), 4)
MATRIX = NEAREST.row_standardize().to_dense()
SPREAD, MULTIPLIER = (np.linalg.inv(np.eye(UNITS) - c * MATRIX).T for c in (0.4, 0.3))
TRUTH = {"x1": 1.0, "spatial_lag": 0.3, "spatial_error": 0.4}


def study(models, draw, cov="hessian"):
    """By model, the bias and coverage of x1 and the spatial coefficients."""
    found = jsp.monte_carlo(
        models, draw, replications=1_000, truth=TRUTH, cov=cov, progress=False
    )
    table = found.summary()[["bias", "coverage"]].dropna(how="all")
    print(cov, table.round(3), sep="\n")
    return table


def panel_of(x, shocks, instruments=()):
    y = (x + shocks @ SPREAD) @ MULTIPLIER
    return jsp.Panel(y, jnp.stack([x, *instruments], -1), jsp.Weights(MATRIX))


def autoregression(shocks, coefficient):
    lags = np.subtract.outer(*[np.arange(shocks.shape[-2])] * 2)
    return np.tril(coefficient ** abs(lags)) @ shocks


def assert_covers(table, least=0.925):
    assert table["coverage"].dropna().between(least, 0.975).all()


@pytest.mark.parametrize(("strength", "least"), [(1, 0.9), (2, 0.925)])
def test_instruments_remove_the_bias_of_an_endogenous_regressor(strength, least):
    """The weaker instrument leaves 2SLS some bias, and the manual gives its cost."""

    def draw(key):
        z, v, noise, effects = jax.random.normal(key, (4, 5, UNITS))
        shocks = effects[0] + v
        return panel_of(strength * z + noise + 0.7 * shocks, shocks, [z])

    options = {"lag": True, "endogenous": "x1", "instruments": "x2"}
    table = study(
        {
            "random": GM(**options),
            "within": GM(effects="individual", **options),
            "ignored": GM(lag=True),
        },
        draw,
    )
    assert table.loc[("ignored", "x1"), "bias"] > 0.2
    assert (table.drop("ignored")["bias"].abs() < 0.025).all()
    assert_covers(table.drop("ignored"), least)


def test_true_impacts_pass_over_an_instrument():
    def draw(key):
        z, v, noise = jax.random.normal(key, (3, 5, UNITS))
        return panel_of(z + noise, v, [z])

    model = GM(lag=True, error=False, effects="individual", instruments="x2")
    found = jsp.monte_carlo(model, draw, replications=20, truth=TRUTH, impacts=True)
    bias = found.summary().loc["total(x1)", "bias"]
    assert bias == pytest.approx(found.estimates["total(x1)"].mean() - 1 / 0.7)


def test_cluster_covers_under_serial_correlation():
    def draw(key):
        normals = jax.random.normal(key, (3, 8, UNITS))
        x, v = autoregression(normals[:2], 0.8)
        return panel_of(x, normals[2, 0] + v)

    models = {"random": GM(lag=True), "within": GM(lag=True, effects="individual")}
    assert (study(models, draw)["coverage"].dropna() < 0.9).all()
    assert_covers(study(models, draw, "cluster"))


def test_driscoll_kraay_covers_under_common_shocks():
    def draw(key):
        x, v, common = jax.random.normal(key, (3, 60, UNITS))
        loadings = np.cos(np.arange(UNITS))
        shocks = common[0] + v + common[:, :1] * loadings
        return panel_of(x + common[:, 1:2] * loadings, shocks)

    models = {"random": GM(lag=True), "within": GM(lag=True, effects="individual")}
    assert (study(models, draw).xs("x1", level=1)["coverage"] < 0.6).all()
    assert_covers(study(models, draw, "driscoll_kraay"), least=0.9)
