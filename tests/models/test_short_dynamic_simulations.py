"""ShortDynamic under known truth and under JAX's transformations. All slow."""

import jax
import numpy as np
import pytest

import jaxspat as jsp
from tests.estimation.test_transformations import along_a_line
from tests.support.designs import asymmetric_weights, blank_panel

pytestmark = pytest.mark.slow

TRUTH = {"time_lag": 0.5, "spatial_error": 0.4, "sigma2": 1.0}
VARIANTS = [("fixed", "endogenous"), ("random", "endogenous"), ("random", "exogenous")]
DRAWS, HISTORY = 40, 20


def truth_of(model):
    if model.effects == "fixed":
        return TRUTH | {"beta": np.array([1.0, -0.5])}
    return TRUTH | {"beta": np.array([2.0, 1.0, -0.5]), "sigma2_unit": 1.0}


@pytest.mark.parametrize("variant", VARIANTS, ids="-".join)
def test_recovery_with_five_periods_and_400_units(variant):
    model = jsp.ShortDynamic(*variant)
    places = np.random.default_rng(0).random((400, 2))
    weights, truth = jsp.Weights.knn(places, 4).row_standardize(), truth_of(model)
    # The earlier regressors go unseen, so the projection has a real error.
    unseen = HISTORY * (variant[1] == "endogenous")
    blank = blank_panel(weights, periods=unseen + 6)

    def draw(key):
        y = model.simulate(key, truth, blank).y
        return jsp.Panel(y[unseen:], blank.x[unseen:], weights)

    study = jsp.monte_carlo(
        model, draw, replications=DRAWS, truth=truth, progress=False
    )
    table = study.summary().dropna(subset="bias")
    print(table[["bias", "sd", "coverage"]].round(4))
    assert study.failures == 0
    assert (table.bias.abs() < 3.5 * table.sd / np.sqrt(DRAWS)).all()
    assert (table.coverage >= 0.825).all()
    assert 0.9 < table.coverage.mean() < 0.99


def test_gradient_and_hessian_in_the_data_and_weights():
    model, weights = jsp.ShortDynamic(), asymmetric_weights(n=30)
    truth = truth_of(model) | {"sigma2_initial": 4.0}
    panel = model.simulate(jax.random.key(0), truth, blank_panel(weights, periods=4))
    data = np.asarray(panel.y), panel.x, weights.to_dense()
    line = along_a_line(model, data)

    def first(steps):
        value, slope = jax.value_and_grad(lambda s: line(s)[0].sum())(steps)
        return slope, (value, slope)

    # A smaller step would magnify what the search leaves of the gradient, about 1e-8.
    both, step = jax.jit(jax.jacfwd(first, has_aux=True)), 1e-3
    hessian, (_, gradient) = both(np.zeros(3))
    moved = [both(shift)[1] for shift in step * np.vstack([np.eye(3), -np.eye(3)])]
    for found, values in zip(
        (gradient, hessian), zip(*moved, strict=True), strict=True
    ):
        expected = (np.array(values[:3]) - np.array(values[3:])) / (2 * step)
        np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())
