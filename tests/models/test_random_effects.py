import jax
import numpy as np
import pytest

import jaxspat as jsp
from tests.support import dense
from tests.support.designs import (
    PERIODS,
    UNITS,
    asymmetric_weights,
    blank_panel,
    spatial_panel,
    true_params,
)

EVERYTHING = jsp.RandomEffects(
    error=True, structure="general", effects="twoways", serial=True
)
KKP = jsp.RandomEffects(error=True, structure="kkp")


@pytest.fixture(scope="module")
def panel():
    """Three different asymmetric matrices, whose rows do not sum alike."""
    lag, error, effect = (asymmetric_weights(s, standardize=False) for s in (1, 2, 3))
    return spatial_panel(lag, error_weights=error, effect_weights=effect)


def dense_loglik(model, params, panel):
    mean, covariance = dense.reduced_form(params, panel, model.structure)
    return dense.gaussian_loglik(panel.y.ravel() - mean, covariance)


@pytest.mark.parametrize(
    "model",
    [
        EVERYTHING,
        jsp.RandomEffects(error=True, serial=True),
        jsp.RandomEffects(error=True, structure="kkp", effects="twoways", serial=True),
        jsp.RandomEffects(lag=False, structure="general"),
        jsp.RandomEffects(lag=False, effects="twoways"),
    ],
    ids=lambda model: model._title(),
)
def test_likelihood_is_the_dense_one(model, panel):
    params = true_params(model)
    assert model.loglik(params, panel) == pytest.approx(
        dense_loglik(model, params, panel), abs=1e-9
    )


def test_fit_information_and_predicted_effects(panel):
    result = jsp.fit(EVERYTHING, panel, cov="information")
    params = result.estimate.params
    score = dense.differences(lambda p: dense_loglik(EVERYTHING, p, panel), params)
    np.testing.assert_allclose(score, 0, atol=1e-6)
    information = dense.fisher_information(
        lambda p: dense.reduced_form(p, panel), params
    )
    dense.assert_same_covariance(result.estimate.cov, np.linalg.inv(information))

    parts = dense.components_covariance(params, panel)
    u = (
        dense.lag_filter(params, panel) @ panel.y.ravel()
        - dense.design(params, panel) @ params["beta"]
    )
    weighted = np.linalg.solve(sum(parts.values()), u)
    np.testing.assert_allclose(result.unit_effects, (parts["units"] @ weighted)[:UNITS])
    np.testing.assert_allclose(
        result.time_effects, (parts["periods"] @ weighted)[::UNITS]
    )
    residuals = result.residuals.unstack("unit").to_numpy().ravel()
    np.testing.assert_allclose(residuals, parts["errors"] @ weighted)


def test_simulated_responses_have_the_models_moments(panel):
    params, draws = true_params(EVERYTHING), 20_000
    keys = jax.random.split(jax.random.key(0), draws)
    y = jax.vmap(lambda key: EVERYTHING.simulate(key, params, panel).y)(keys)
    mean, covariance = dense.reduced_form(params, panel)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (y.reshape(draws, -1) - mean).T
    )
    np.testing.assert_allclose(
        white @ white.T / draws, np.eye(len(mean)), atol=5.5 / draws**0.5
    )


def test_kkp_predicted_effects_and_sandwich(panel):
    result = jsp.fit(KKP, panel, cov="sandwich")
    params = result.estimate.params
    u = (
        dense.lag_filter(params, panel) @ panel.y.ravel()
        - dense.design(params, panel) @ params["beta"]
    )
    parts = dense.components_covariance(params, panel, "kkp")
    predicted = parts["units"] @ np.linalg.solve(sum(parts.values()), u)
    np.testing.assert_allclose(result.unit_effects, predicted[:UNITS])

    def moments(p):
        return dense.reduced_form(p, panel, "kkp")

    b = dense.spatial_filter(panel.error_weights, params["spatial_error"])
    filtered = u.reshape(PERIODS, UNITS) @ b.T
    spread = np.linalg.solve(
        dense.lag_filter(params, panel), np.kron(np.eye(PERIODS), np.linalg.inv(b))
    )
    precision = np.linalg.inv(moments(params)[1])
    linear = dense.differences(lambda p: moments(p)[0], params) @ precision
    quadratic = (
        precision @ dense.differences(lambda p: moments(p)[1], params) @ precision / 2
    )

    def excess(loading, residuals, weights, variance):
        centred = residuals - residuals.mean(0)
        third = np.mean(centred**3) / (weights**3).sum() / variance**1.5
        fourth = (np.mean(centred**4) - 3 * np.mean(centred**2) ** 2) / (
            weights**4
        ).sum()
        bs, qs = (
            linear @ loading,
            np.einsum("ia,pij,ja->pa", loading, quadratic, loading),
        )
        return third * (bs @ qs.T + qs @ bs.T) + fourth / variance**2 * qs @ qs.T

    demeaning = np.eye(PERIODS)[0] - 1 / PERIODS
    within_variance = filtered.var(0, ddof=1).mean()
    units = (
        params["sigma2_unit"] ** 0.5
        * spread
        @ dense.dummies(PERIODS, UNITS, "individual")
    )
    omega = excess(
        params["sigma2"] ** 0.5 * spread, filtered, demeaning, within_variance
    )
    omega += excess(units, filtered.mean(0), np.ones(1), params["sigma2_unit"])
    bread = np.linalg.inv(dense.fisher_information(moments, params))
    dense.assert_same_covariance(result.estimate.cov, bread + bread @ omega @ bread)


def test_cluster_without_spatial_terms_is_the_usual_one(panel):
    model = jsp.RandomEffects(lag=False)
    result, bread = (
        jsp.fit(model, panel, cov="cluster"),
        jsp.fit(model, panel).estimate.cov,
    )

    def by_unit(p):
        covariance = p["sigma2"] * np.eye(PERIODS) + p["sigma2_unit"]
        residuals = panel.y - p["beta"][0] - panel.x @ p["beta"][1:]
        return [dense.gaussian_loglik(column, covariance) for column in residuals.T]

    scores = dense.differences(by_unit, result.estimate.params)
    expected = bread @ scores @ scores.T @ bread * UNITS / (UNITS - 1)
    dense.assert_same_covariance(result.estimate.cov, expected)


def test_a_variance_at_zero_leaves_the_pooled_fit():
    noise = np.random.default_rng(1).standard_normal((PERIODS, UNITS))
    blank = blank_panel(asymmetric_weights())
    flat = blank.replace(y=blank.x @ [1.0, -0.5] + noise - noise.mean(0))
    with pytest.warns(jsp.FitWarning, match="ended on a bound") as caught:
        result = jsp.fit(jsp.RandomEffects(structure="general"), flat)
    assert [str(w.message).split()[0] for w in caught] == [
        "'spatial_effect'",
        "'sigma2_unit'",
    ]
    assert result.converged
    assert result.params["sigma2_unit"] == 0
    assert np.isnan(result.std_errors["sigma2_unit"])
    assert "'sigma2_unit' ended on a bound" in result.summary()
    pooled = jsp.fit(jsp.FixedEffects(effects="none"), flat).tidy()
    np.testing.assert_allclose(
        result.tidy().loc[pooled.index], pooled, rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize("structure", ["kkp", "baltagi"])
def test_within_and_between_parts(panel, structure):
    x = np.dstack([panel.x[..., 0], np.broadcast_to(panel.x[0, :, 1], panel.y.shape)])
    panel = panel.replace(x=x)
    result = jsp.fit(jsp.RandomEffects(error=True, structure=structure), panel)
    parts, p = result.within_between(), result.estimate.params
    assert list(parts["within"].params.index) == [
        "x1",
        "spatial_lag",
        "spatial_error",
        "sigma2",
    ]
    assert "Not identified in this part: x2" in parts["within"].summary()

    between = parts["between"]
    averaging = np.kron(np.ones(PERIODS) / PERIODS, np.eye(UNITS))
    shape = (
        averaging
        @ sum(dense.components_covariance(p, panel, structure).values())
        @ averaging.T
    )
    shape /= p["sigma2_unit"] + p["sigma2"] / PERIODS

    def loglik(q):
        s = dense.spatial_filter(panel.weights, q["spatial_lag"])
        residuals = s @ panel.y.mean(0) - q["beta"][0] - x.mean(0) @ q["beta"][1:]
        return (
            dense.gaussian_loglik(residuals, q["sigma2"] * shape)
            + np.linalg.slogdet(s)[1]
        )

    assert between.loglik == pytest.approx(loglik(between.estimate.params))
    np.testing.assert_allclose(
        dense.differences(loglik, between.estimate.params), 0, atol=1e-6
    )


def test_small_effects_that_are_strongly_correlated_are_found():
    blank = blank_panel(asymmetric_weights(), seed=29)
    noise = np.random.default_rng([29, 1]).standard_normal(blank.y.shape)
    panel = blank.replace(y=blank.x.sum(axis=2) + noise)
    result = jsp.fit(
        jsp.RandomEffects(lag=False, error=True, structure="general"), panel
    )
    # Without effects the likelihood has a second maximum, which is the pooled fit's.
    pooled = jsp.fit(jsp.FixedEffects(lag=False, error=True, effects="none"), panel)
    assert result.loglik > pooled.loglik + 1
