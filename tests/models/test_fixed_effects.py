import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxspat as jsp
from tests.support import dense
from tests.support.designs import (
    PERIODS,
    UNITS,
    asymmetric_weights,
    blank_panel,
    matrices,
    spatial_panel,
    true_params,
)

SARAR_DIRECT = jsp.FixedEffects(error=True, effects="twoways", approach="direct")
SARAR = jsp.FixedEffects(error=True, effects="twoways")


@pytest.fixture(scope="module")
def unscaled():
    """Two asymmetric matrices whose rows do not sum alike."""
    lag, error = (asymmetric_weights(seed, standardize=False) for seed in (1, 2))
    return spatial_panel(lag, error_weights=error)


def dummy_variable_fit(params, panel, effects):
    """The likelihood with the dummies' coefficients at their GLS values."""
    covariance = dense.components_covariance(params, panel)["errors"]
    d, s = dense.dummies(*panel.y.shape, effects), dense.lag_filter(params, panel)
    residuals = s @ panel.y.ravel() - dense.design(params, panel) @ params["beta"]
    weighted = np.linalg.solve(covariance, d).T
    coefficients = np.linalg.solve(weighted @ d, weighted @ residuals)
    loglik = dense.gaussian_loglik(residuals - d @ coefficients, covariance)
    return loglik + np.linalg.slogdet(s)[1], coefficients


@pytest.mark.parametrize("effects", ["individual", "time", "twoways"])
def test_direct_likelihood_is_that_of_dummies(unscaled, effects):
    model = jsp.FixedEffects(error=True, effects=effects, approach="direct")
    params = true_params(model)
    expected = dummy_variable_fit(params, unscaled, effects)[0]
    assert model.loglik(params, unscaled) == pytest.approx(expected, abs=1e-9)


def test_direct_fit_recovers_effects_and_joint_information(unscaled):
    result = jsp.fit(SARAR_DIRECT, unscaled, cov="information")
    params, d = result.estimate.params, dense.dummies(PERIODS, UNITS, "twoways")
    score = dense.differences(
        lambda p: dummy_variable_fit(p, unscaled, "twoways")[0], params
    )
    np.testing.assert_allclose(score, 0, atol=1e-6)

    coefficients = dummy_variable_fit(params, unscaled, "twoways")[1]
    effects = result.time_effects.to_numpy()[:, None] + result.unit_effects.to_numpy()
    np.testing.assert_allclose(effects.ravel(), d @ coefficients, atol=1e-9)
    assert result.time_effects.sum() == pytest.approx(0, abs=1e-10)
    whole = (result.fitted + result.residuals).unstack("unit")
    np.testing.assert_allclose(whole, unscaled.y)

    def moments(p):
        mean, covariance = dense.reduced_form(p, unscaled)
        return mean + np.linalg.solve(
            dense.lag_filter(p, unscaled), d @ p["z"]
        ), covariance

    joint = dense.fisher_information(moments, params | {"z": coefficients})
    dense.assert_same_covariance(result.estimate.cov, np.linalg.inv(joint)[:5, :5])


@pytest.mark.parametrize("effects", ["time", "twoways"])
def test_transformed_likelihood_is_that_of_the_contrasts(effects):
    panel = spatial_panel(error_weights=asymmetric_weights(2))
    model = jsp.FixedEffects(error=True, effects=effects)
    params = true_params(model)
    in_time = (
        dense.orthonormal_contrasts(PERIODS)
        if effects == "twoways"
        else np.eye(PERIODS)
    )
    f = np.kron(in_time, dense.orthonormal_contrasts(UNITS))
    mean, covariance = dense.reduced_form(params, panel)
    expected = dense.gaussian_loglik(
        f.T @ (panel.y.ravel() - mean), f.T @ covariance @ f
    )
    assert model.loglik(params, panel) == pytest.approx(expected, abs=1e-9)


def test_without_spatial_terms_it_is_least_squares():
    panel = spatial_panel()
    result = jsp.fit(jsp.FixedEffects(lag=False), panel)
    x = np.hstack([panel.x.reshape(-1, 2), dense.dummies(PERIODS, UNITS, "individual")])
    slopes, squares, *_ = np.linalg.lstsq(x, panel.y.ravel())
    variance = squares[0] / (UNITS * (PERIODS - 1))
    np.testing.assert_allclose(result.params, [*slopes[:2], variance])
    errors = np.sqrt(variance * np.diag(np.linalg.inv(x.T @ x))[:2])
    np.testing.assert_allclose(result.std_errors[:2], errors)


def test_simulate_solves_the_structural_equation(unscaled):
    params, rng = true_params(SARAR_DIRECT), np.random.default_rng(0)
    shocks, units, periods = (rng.standard_normal(s) for s in ((6, UNITS), UNITS, 6))
    y = SARAR_DIRECT.simulate(
        jax.random.key(0),
        params,
        unscaled,
        errors=lambda key, shape: shocks,
        unit_effects=units,
        time_effects=periods,
    ).y
    u = (
        y
        - 0.3 * unscaled.weights.lag(y)
        - unscaled.x @ params["beta"]
        - units
        - periods[:, None]
    )
    np.testing.assert_allclose(
        u - 0.4 * unscaled.error_weights.lag(u), 0.8**0.5 * shocks
    )


def test_the_higher_of_two_maxima_is_found():
    """With weak regressors, swapping the lag and the error gives a second maximum."""
    weights, twins = jsp.Weights.lattice(2, 7, "queen").row_standardize(), 0
    eigenvalues = np.linalg.eigvals(weights.to_dense()).real
    model = jsp.FixedEffects(error=True)
    for seed in range(12):
        params = true_params(
            model, spatial_lag=0.8, spatial_error=-0.7, beta=np.array([0.05, 0])
        )
        panel = model.simulate(jax.random.key(seed), params, blank_panel(weights, seed))
        y, x = panel.y - panel.y.mean(0), np.moveaxis(panel.x - panel.x.mean(0), -1, 0)

        def loss(c, y=y, x=x):
            z = np.concatenate([x, [y - c[0] * weights.lag(y)]])
            z = (z - c[1] * weights.lag(z)).reshape(3, -1)
            squares = np.linalg.lstsq(z[:2].T, z[2])[1][0]
            return (
                UNITS / 2 * np.log(squares) - np.log(1 - np.outer(c, eigenvalues)).sum()
            )

        limits = [(0.999 * weights.bounds[0], 0.999)] * 2
        found = [
            scipy.optimize.minimize(loss, s, bounds=limits)
            for s in ([0.8, -0.7], [-0.7, 0.8])
        ]
        twins += abs(found[0].x[0] - found[1].x[0]) > 0.5
        fitted = jsp.fit(model, panel).params[["spatial_lag", "spatial_error"]]
        assert loss(fitted.to_numpy()) <= min(f.fun for f in found) + 1e-9
    assert twins >= 8


class TestTimeVaryingWeights:
    model = jsp.FixedEffects(effects="twoways")

    @staticmethod
    def panel(rows):
        kinds = ("left_right", "queen") * 3
        return spatial_panel(
            [jsp.Weights.lattice(rows, 7, k).row_standardize() for k in kinds]
        )

    def test_maximises_equation_2_and_corrects_the_variance(self):
        panel = self.panel(2)
        params = jsp.fit(self.model, panel, cov="information").estimate.params

        def equation_2(p):
            s = dense.lag_filter(p, panel)
            v = (s @ panel.y.ravel()).reshape(panel.y.shape) - panel.x @ p["beta"]
            v = v - v.mean(0) - v.mean(1, keepdims=True) + v.mean()
            return (
                -(UNITS - 1) * PERIODS / 2 * np.log(2 * np.pi * p["sigma2"])
                - PERIODS * np.log(1 - p["spatial_lag"])
                + np.linalg.slogdet(s)[1]
                - (v**2).sum() / (2 * p["sigma2"])
            )

        raw = params | {"sigma2": params["sigma2"] * (PERIODS - 1) / PERIODS}
        np.testing.assert_allclose(dense.differences(equation_2, raw), 0, atol=1e-6)

    @staticmethod
    def wang_yu_covariance(result):
        """Equations 3 and 6 of Wang and Yu, ordered (beta, sigma2, spatial_lag)."""
        panel, p = result.panel, result.estimate.params
        periods, n = panel.y.shape
        j, variance = np.eye(n) - 1 / n, p["sigma2"] * (periods - 1) / periods
        g = np.array(
            [
                w @ np.linalg.inv(np.eye(n) - p["spatial_lag"] * w)
                for w in matrices(panel)
            ]
        )
        mean = panel.x @ p["beta"] + result.unit_effects.to_numpy()
        z = np.dstack(
            [panel.x, np.zeros((periods, n)), np.einsum("tij,tj->ti", g, mean)]
        )
        z = (j @ (z - z.mean(0))).reshape(-1, 4)
        sigma = z.T @ z / variance
        sigma[3, 3] += sum(np.trace(m.T @ j @ m) + np.trace(j @ m @ j @ m) for m in g)
        sigma[2, 3] = sigma[3, 2] = sum(np.trace(j @ m) for m in g) / variance
        sigma[2, 2] = (n - 1) * periods / (2 * variance**2)
        a = np.diag([1, 1, periods / (periods - 1), 1])
        return periods / (periods - 1) * a @ np.linalg.inv(sigma) @ a

    def test_information_is_equation_3(self):
        result = jsp.fit(self.model, self.panel(2), cov="information")
        dense.assert_same_covariance(
            result.estimate.cov, self.wang_yu_covariance(result), 1e-9
        )

    def test_hessian_tends_to_equation_3(self):
        result = jsp.fit(self.model, self.panel(70))
        dense.assert_same_covariance(
            result.estimate.cov, self.wang_yu_covariance(result), 0.04
        )


class TestRobustCovariances:
    """Against Lee and Yu's formulas for the lag model with unit effects."""

    @pytest.fixture(scope="class")
    @staticmethod
    def parts():
        panel = spatial_panel()
        result = jsp.fit(jsp.FixedEffects(), panel)
        p, w = result.estimate.params, panel.weights.to_dense()
        g = w @ np.linalg.inv(np.eye(UNITS) - p["spatial_lag"] * w)
        v = result.residuals.unstack("unit").to_numpy()
        return panel, result.estimate.cov, float(p["sigma2"]), g, v

    def test_sandwich(self, parts):
        panel, _, variance, g, v = parts
        bread = jsp.fit(jsp.FixedEffects(), panel, cov="information").estimate.cov
        demeaning = np.eye(PERIODS)[0] - 1 / PERIODS
        kurtosis = (np.mean(v**4) - 3 * np.mean(v**2) ** 2) / (demeaning**4).sum()
        q = np.zeros((UNITS, 4))
        q[:, 2], q[:, 3] = 1 / (2 * variance), np.diag(g)
        omega = kurtosis / variance**2 * (PERIODS - 1) ** 2 / PERIODS * q.T @ q
        assert kurtosis > 0
        found = jsp.fit(jsp.FixedEffects(), panel, cov="sandwich").estimate.cov
        dense.assert_same_covariance(found, bread + bread @ omega @ bread, 1e-9)

    @staticmethod
    def scores(panel, variance, g, v):
        z = np.dstack([panel.x, v / (2 * variance), panel.weights.lag(panel.y)])
        scores = (z - z.mean(0)) * v[..., None] / variance
        scores[..., 3] -= np.diag(g) * (PERIODS - 1) / PERIODS
        return scores

    def test_cluster(self, parts):
        panel, bread, variance, g, v = parts
        by_unit = self.scores(panel, variance, g, v).sum(0)
        meat = np.cov(by_unit.T) * (UNITS - 1)
        mirrored = g * g.T * (v.T @ v / variance) ** 2
        meat[3, 3] += mirrored.sum() - np.trace(mirrored)
        found = jsp.fit(jsp.FixedEffects(), panel, cov="cluster").estimate.cov
        dense.assert_same_covariance(
            found, bread @ meat @ bread * UNITS / (UNITS - 1), 1e-9
        )

    def test_driscoll_kraay(self, parts):
        panel, bread, variance, g, v = parts
        by_period = self.scores(panel, variance, g, v).sum(1)
        by_period -= by_period.mean(0)
        kernel = scipy.linalg.toeplitz([1, 2 / 3, 1 / 3, 0, 0, 0])
        meat = by_period.T @ kernel @ by_period / (1 - kernel.mean())
        found = jsp.fit(jsp.FixedEffects(), panel, cov="driscoll_kraay").estimate.cov
        dense.assert_same_covariance(found, bread @ meat @ bread, 1e-9)


def test_trending_and_nearly_collinear_columns_keep_their_digits():
    model, panel = jsp.FixedEffects(effects="none"), spatial_panel()
    plain = jsp.fit(model, panel)
    mix = np.array([[1, 1], [0, 1e-5]])
    hard = jsp.fit(model, panel.replace(y=panel.y + 1e7, x=panel.x @ mix + 1e3))
    for name in ("spatial_lag", "sigma2"):
        assert hard.params[name] == pytest.approx(plain.params[name], rel=1e-6)
        assert hard.std_errors[name] == pytest.approx(plain.std_errors[name], rel=1e-6)
    assert hard.zstats["x2"] == pytest.approx(plain.zstats["x2"], rel=1e-6)


def test_a_lag_below_minus_one_is_within_reach():
    cliques = jsp.Weights(np.kron(np.eye(2), 1 - np.eye(7))).row_standardize()
    result = jsp.fit(
        jsp.FixedEffects(effects="twoways"), spatial_panel(cliques, lag=-3.0)
    )
    assert (
        abs(result.params["spatial_lag"] + 3)
        < 3 * result.std_errors["spatial_lag"]
        < 1.5
    )


def test_effects_to_simulate_with_are_aligned_by_label():
    model, panel = jsp.FixedEffects(effects="twoways"), spatial_panel()
    result = jsp.fit(model, panel)
    params = result.estimate.params

    def draw(units, periods):
        key = jax.random.key(0)
        return model.simulate(
            key, params, panel, unit_effects=units, time_effects=periods
        ).y

    units, periods = result.unit_effects, result.time_effects
    np.testing.assert_array_equal(
        draw(units[::-1], periods[::-1]), draw(units.values, periods.values)
    )
    with pytest.raises(ValueError, match="unit_effects has no value for 0"):
        draw(units[1:], periods)
