import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspat as jsp
from tests.support.designs import true_params

N, PERIODS = 25, 20
POINTS = np.random.default_rng(0).uniform(0, 5, (N, 2))
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1)


def weights_at(theta):
    return jsp.Weights(np.exp(-theta * DISTANCES) * (1 - np.eye(N))).row_standardize()


def with_durbin(y, x, weights):
    return jsp.Panel(y, np.dstack([x, weights.lag(x)]), weights, names=["x", "W(x)"])


def test_theta_maximises_the_profile_and_its_error_is_the_curvature():
    inner, x = (
        jsp.FixedEffects(),
        np.random.default_rng(1).standard_normal((PERIODS, N)),
    )
    truth = true_params(inner, beta=np.array([1.0, 1.0]), spatial_lag=0.5)
    model = jsp.LearnedWeights(inner, jsp.DistanceDecay(0.7), DISTANCES)
    panel = model.simulate(
        jax.random.key(0), truth | {"theta": 1.5}, with_durbin(x, x, weights_at(0.1))
    )
    result = jsp.fit(model, panel)
    theta, error = result.params["theta"], result.std_errors["theta"]
    assert abs(theta - 1.5) < 3 * error < 0.75

    step = 1e-3
    fits = [
        jsp.fit(inner, with_durbin(panel.y, x, weights_at(theta + h)))
        for h in (-step, 0, step)
    ]
    below, at, above = (fit.loglik for fit in fits)
    assert result.loglik == pytest.approx(at)
    assert (above - below) / (2 * step) == pytest.approx(0, abs=1e-4)
    assert error == pytest.approx(step / np.sqrt(2 * at - above - below), rel=1e-4)
    np.testing.assert_allclose(
        result.impacts()["estimate"], fits[1].impacts()["estimate"]
    )
    np.testing.assert_allclose(result.residuals, fits[1].residuals, atol=1e-8)
    assert result.nobs == fits[1].nobs


class InversePower(eqx.Module):
    exponent: jax.Array

    def __call__(self):
        return jsp.Weights(
            (DISTANCES + np.eye(N)) ** -self.exponent * (1 - np.eye(N))
        ).row_standardize()


def test_any_module_serves_and_a_dynamic_fit_is_corrected():
    inner = jsp.Dynamic()
    model = jsp.LearnedWeights(inner, InversePower(jnp.array(1.5)))
    x = np.random.default_rng(1).standard_normal((PERIODS, N, 2))
    blank = jsp.Panel(x[..., 0], x, weights_at(1.0))
    panel = model.simulate(
        jax.random.key(0), true_params(inner) | {"exponent": 2.5}, blank
    )
    result = jsp.fit(model, panel)
    assert abs(result.params["exponent"] - 2.5) < 3 * result.std_errors["exponent"]
    known = jsp.fit(
        inner, panel.replace(weights=InversePower(result.uncorrected["exponent"])())
    )
    np.testing.assert_allclose(result.uncorrected[:-1], known.uncorrected)
    shifts = [(r.params - r.uncorrected)["time_lag"] for r in (result, known)]
    np.testing.assert_allclose(*shifts, rtol=0.1)
    assert result.stability().regime == "stable"


def test_mistakes_are_named():
    class Holder(eqx.Module):
        distances: np.ndarray

    panel = with_durbin(np.ones((3, N)), np.ones((3, N)), weights_at(1.0))
    with pytest.raises(ValueError, match="'distances' would be estimated"):
        jsp.fit(jsp.LearnedWeights(jsp.FixedEffects(), Holder(DISTANCES)), panel)
    with pytest.raises(ValueError, match="no floating-point array"):
        jsp.LearnedWeights(jsp.FixedEffects(), InversePower(2.0))
