import pickle

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxspat as jsp
from tests.support import dense, reference
from tests.support.designs import (
    UNITS,
    asymmetric_weights,
    blank_panel,
    block_weights,
    spatial_panel,
    true_params,
)

LONG = 21
ORDER = ["time_lag", "space_time_lag", "x1", "x2", "spatial_lag", "sigma2"]


def papers_correction(result, j, unit_roots=0):
    """Lee and Yu's (32), with the bias of (21), (23), (30) or (31), in their order.

    `j` is the projection that the approach applies.
    """
    panel, (g, r, *beta, lag, variance) = result.panel, result.uncorrected[ORDER]
    w, periods, kept = panel.weights.to_dense(), len(panel.y) - 1, np.trace(j)
    inverse = np.linalg.inv(np.eye(len(w)) - lag * w)
    big_g, a = w @ inverse, inverse @ (g * np.eye(len(w)) + r * w)
    unit_part = np.zeros_like(w)
    if unit_roots:
        right, left = (scipy.linalg.null_space(np.eye(len(w)) - m) for m in (w, w.T))
        unit_part = right @ np.linalg.solve(left.T @ right, left.T)
    stable = np.eye(len(w)) - unit_part
    echo = j @ stable @ np.linalg.inv(np.eye(len(w)) - a @ stable) @ inverse
    feedback = g * np.trace(big_g @ echo) + r * np.trace(big_g @ w @ echo)
    bias = np.array(
        [
            np.trace(echo),
            np.trace(w @ echo),
            0,
            0,
            feedback + np.trace(j @ big_g),
            kept / (2 * variance),
        ]
    )
    common_root = (g + r) / (1 - lag)
    bias += (
        unit_roots * periods / (2 * (1 - lag)) * np.array([1, 1, 0, 0, common_root, 0])
    )

    z = np.dstack([panel.y[:-1], panel.y[:-1] @ w.T, panel.x[1:]])
    z = z - z.mean(0)
    z = (j @ np.dstack([z, z @ [g, r, *beta] @ big_g.T])).reshape(-1, 5)
    information = scipy.linalg.block_diag(
        z.T @ z / variance, kept * periods / (2 * variance**2)
    )
    jg = j @ big_g @ j
    information[4, 4] += periods * (np.trace(jg.T @ jg) + np.trace(jg @ jg))
    information[4, 5] = information[5, 4] = periods * np.trace(jg) / variance
    return result.uncorrected[ORDER] + np.linalg.solve(information, bias)


@pytest.fixture(scope="module")
def stable():
    return spatial_panel(periods=LONG, time_lag=0.3)


def lagged_panel(time_lag, space_time_lag, spatial_lag, seed=0, weights=None):
    model = jsp.Dynamic()
    params = true_params(
        model, time_lag=time_lag, space_time_lag=space_time_lag, spatial_lag=spatial_lag
    )
    blank = blank_panel(weights or asymmetric_weights(), seed, LONG)
    return model.simulate(jax.random.key(seed), params, blank)


def test_stable_bias_is_equation_21(stable):
    result = jsp.fit(jsp.Dynamic(), stable)
    np.testing.assert_allclose(
        result.params[ORDER], papers_correction(result, np.eye(UNITS))
    )
    assert result.loglik == pytest.approx(
        jsp.Dynamic().loglik(dict(result.estimate.uncorrected), stable)
    )


def test_cointegrated_bias_is_equation_23():
    result = jsp.fit(
        jsp.Dynamic(), lagged_panel(0.4, 0.2, 0.4, weights=block_weights(2, 7))
    )
    expected = papers_correction(result, np.eye(UNITS), unit_roots=2)
    np.testing.assert_allclose(result.params[ORDER], expected)


def test_transformed_bias_is_equation_30_and_agrees_with_differencing(stable):
    result = jsp.fit(jsp.Dynamic(effects="twoways"), stable)
    expected = papers_correction(result, np.eye(UNITS) - 1 / UNITS)
    np.testing.assert_allclose(result.params[ORDER], expected)
    differenced = jsp.fit(jsp.Dynamic(effects="twoways", approach="difference"), stable)
    np.testing.assert_allclose(differenced.tidy(), result.tidy(), atol=1e-8)
    assert differenced.loglik == pytest.approx(result.loglik)


def test_differenced_bias_is_equation_31_with_explosive_blocks():
    panel = lagged_panel(0.4, 0.3, 0.4, weights=block_weights(2, 7))
    result = jsp.fit(jsp.Dynamic(effects="twoways", approach="difference"), panel)
    difference = np.eye(UNITS) - panel.weights.to_dense()
    j = difference.T @ np.linalg.pinv(difference @ difference.T, 1e-10) @ difference
    np.testing.assert_allclose(result.params[ORDER], papers_correction(result, j))
    assert result.nobs == (UNITS - 2) * (LONG - 1)
    with pytest.warns(jsp.FitWarning, match='explosive.*approach="difference"'):
        explosive = jsp.fit(jsp.Dynamic(), panel)
    assert explosive.stability().regime == "explosive"
    assert "explosive" in explosive.summary()
    with pytest.raises(ValueError, match=r"no long-run impacts.*not stable"):
        explosive.impacts("long")


def test_likelihood_with_errors_is_the_static_one_with_lags_as_regressors(stable):
    model = jsp.Dynamic(error=True, effects="twoways", approach="direct")
    params = true_params(model)
    x = np.dstack([stable.x[1:], stable.y[:-1], stable.weights.lag(stable.y[:-1])])
    beta = np.append(params["beta"], [params["time_lag"], params["space_time_lag"]])
    static = jsp.FixedEffects(error=True, effects="twoways", approach="direct")
    expected = static.loglik(
        params | {"beta": beta}, jsp.Panel(stable.y[1:], x, stable.weights)
    )
    assert model.loglik(params, stable) == pytest.approx(float(expected), abs=1e-9)


def test_a_time_lag_alone_gets_the_correction_of_hahn_and_kuersteiner(stable):
    panel = jsp.Panel(stable.y, stable.x[..., :0], stable.weights)
    result = jsp.fit(jsp.Dynamic(lag=False, space_time_lag=False), panel)
    g, variance = result.uncorrected
    past = stable.y[:-1] - stable.y[:-1].mean(0)
    expected = g + UNITS / (1 - g) * variance / (past**2).sum()
    assert result.params["time_lag"] == pytest.approx(expected)


def test_fixed_t_estimate_solves_the_exactly_centred_score():
    """The score is linear-quadratic in the errors: its mean and variance are traces."""
    panel = spatial_panel(time_lag=0.3, error_weights=asymmetric_weights(2))
    result = jsp.fit(jsp.Dynamic(error=True, correction="score"), panel)
    params, periods = result.estimate.params, len(panel.y) - 1
    w, within = (
        panel.weights.to_dense(),
        np.kron(np.eye(periods) - 1 / periods, np.eye(UNITS)),
    )

    def whitener(p):
        """Takes the stacked y to the innovations, but for the first period and X."""
        past = p["time_lag"] * np.eye(UNITS) + p["space_time_lag"] * w
        s = np.kron(
            np.eye(periods), dense.spatial_filter(panel.weights, p["spatial_lag"])
        )
        r = np.kron(
            np.eye(periods),
            dense.spatial_filter(panel.error_weights, p["spatial_error"]),
        )
        return r @ (s - np.kron(np.eye(periods, k=-1), past)) / np.sqrt(p["sigma2"])

    def innovations(p):
        u = (
            panel.y[1:] @ dense.spatial_filter(panel.weights, p["spatial_lag"]).T
            - panel.x[1:] @ p["beta"]
        )
        u -= p["time_lag"] * panel.y[:-1] + p["space_time_lag"] * panel.y[:-1] @ w.T
        v = u @ dense.spatial_filter(panel.error_weights, p["spatial_error"]).T
        return within @ v.ravel() / np.sqrt(p["sigma2"])

    def forms(p):
        return -within @ dense.differences(whitener, p) @ np.linalg.inv(whitener(p))

    def centred_score(p):
        return -dense.differences(innovations, p) @ innovations(p) - np.einsum(
            "aii->a", forms(p)
        )

    np.testing.assert_allclose(centred_score(params), 0, atol=1e-6)
    k, step = forms(params), 1e-4
    curvature = -dense.differences(centred_score, params, step)
    # The variance less the expected curvature, in which the linear parts cancel.
    colour = np.linalg.inv(whitener(params))

    def expected_score(p):
        slopes = dense.differences(whitener, p) @ colour
        return -np.einsum(
            "aij,ij->a", within @ slopes, whitener(p) @ colour
        ) - np.einsum("aii->a", forms(p))

    gap = np.einsum("aij,bij->ab", k, k + k.mT) + dense.differences(
        expected_score, params, step
    )
    bread = np.linalg.inv(curvature)
    dense.assert_same_covariance(
        result.estimate.cov, bread @ (curvature + gap) @ bread, 1e-4
    )


def test_without_a_solution_the_score_falls_back_and_says_so():
    model, weights = jsp.Dynamic(error=True, correction="score"), asymmetric_weights()
    rng = np.random.default_rng(3)
    walk = rng.standard_normal((6, UNITS)).cumsum(0)
    panel = blank_panel(weights, error_weights=asymmetric_weights(2)).replace(y=walk)
    with pytest.warns(jsp.FitWarning, match="no solution.*analytic"):
        result = jsp.fit(model, panel)
    assert not result.converged
    analytic = jsp.estimate(jsp.Dynamic(error=True), panel)
    np.testing.assert_allclose(
        dense.flatten(result.estimate.params), dense.flatten(analytic.params)
    )


def test_simulate_without_burn_in_continues_from_the_first_period(stable):
    model = jsp.Dynamic()
    params, shocks = (
        true_params(model),
        np.random.default_rng(0).standard_normal((LONG, UNITS)),
    )
    y = model.simulate(
        jax.random.key(0),
        params,
        stable,
        errors=lambda *_: shocks,
        unit_effects=2.0,
        burn_in=0,
    ).y
    lagged = stable.weights.lag(y)
    u = (
        y[1:]
        - 0.3 * lagged[1:]
        - 0.35 * y[:-1]
        - 0.1 * lagged[:-1]
        - stable.x[1:] @ params["beta"]
    )
    np.testing.assert_array_equal(y[0], stable.y[0])
    np.testing.assert_allclose(u - 2, 0.8**0.5 * shocks[1:])


class TestStability:
    @pytest.mark.parametrize(
        ("lags", "regime"),
        [
            ((0.3, 0.1, 0.2), "stable"),
            ((0.4, 0.2, 0.4), "spatially cointegrated"),
            ((1.0, -0.3, 0.3), "pure unit root"),
        ],
    )
    def test_regime_roots_and_test(self, lags, regime):
        result = jsp.fit(jsp.Dynamic(), lagged_panel(*lags, seed=1))
        found, (g, r, lag) = (
            result.stability(),
            result.params[["time_lag", "space_time_lag", "spatial_lag"]],
        )
        assert found.regime == regime
        assert regime in str(found)
        w = result.panel.weights.to_dense()
        transition = np.linalg.solve(np.eye(UNITS) - lag * w, g * np.eye(UNITS) + r * w)
        np.testing.assert_allclose(
            abs(found.roots), np.sort(abs(np.linalg.eigvals(transition)))[::-1]
        )
        wald = result.wald("time_lag + space_time_lag + spatial_lag = 1")
        assert found.test.statistic == pytest.approx(wald.statistic)

    def test_error_correction_form(self):
        result = jsp.fit(
            jsp.Dynamic(), lagged_panel(0.4, 0.2, 0.4, weights=block_weights(2, 7))
        )
        form, w = result.error_correction(), result.panel.weights.to_dense()
        g, lag = result.params[["time_lag", "spatial_lag"]]
        assert form.rank == UNITS - 2
        assert form.params["adjustment"] == pytest.approx(g - 1)
        np.testing.assert_allclose(
            form.std_errors, result.std_errors[["x1", "x2", "spatial_lag", "time_lag"]]
        )
        restricted = np.linalg.solve(
            np.eye(UNITS) - lag * w, g * np.eye(UNITS) + (1 - g - lag) * w
        )
        np.testing.assert_allclose(
            form.matrix(), restricted - np.eye(UNITS), atol=1e-12
        )
        np.testing.assert_allclose(
            form.deviations, result.panel.y @ (np.eye(UNITS) - w).T
        )
        assert "Cointegration rank" in form.summary()
        assert pickle.loads(pickle.dumps(form)).summary() == form.summary()

    def test_other_fits_are_refused(self, stable):
        with pytest.raises(ValueError, match="this one is stable"):
            jsp.fit(jsp.Dynamic(), stable).error_correction()
        with pytest.raises(ValueError, match="has no time lag"):
            jsp.fit(jsp.FixedEffects(), spatial_panel()).stability()


# In the order of `params`: three regressors, their Durbin terms, and the three lags.
TABLE_8 = {
    "direct": [
        -0.2619,
        0.0997,
        0.0073,
        0.1671,
        -0.0256,
        -0.0220,
        0.8651,
        -0.0145,
        0.0757,
    ],
    "transformed": [
        -0.2621,
        0.0994,
        0.0074,
        0.1700,
        -0.0228,
        -0.0240,
        0.8643,
        -0.0177,
        0.0784,
    ],
}


@pytest.mark.parametrize("approach", TABLE_8)
def test_table_8(approach):
    formula = reference.load("cigar")["fits"]["sdpd_durbin_twoways_direct_raw"][
        "formula"
    ]
    model = jsp.Dynamic(effects="twoways", approach=approach)
    result = jsp.fit(model, reference.panel_of("cigar", formula))
    np.testing.assert_allclose(result.params[:-1], TABLE_8[approach], atol=0.003)


@pytest.mark.parametrize("correction", ["analytic", "score"])
def test_weakly_identified_lags_on_complete_blocks(correction):
    # The range of the spatial lag is (-14, 1), and the likelihood is nearly flat.
    blocks = scipy.linalg.block_diag(*(1 - np.eye(size) for size in (15, 20, 25)))
    panel = spatial_panel(jsp.Weights(blocks).row_standardize(), seed=10)
    result = jsp.fit(jsp.Dynamic(approach="difference", correction=correction), panel)
    assert result.converged
    assert result.params["space_time_lag"] < -3
    assert (result.std_errors > 0).all()
