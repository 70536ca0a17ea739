import numpy as np
import pytest

import jaxspat as jsp
from tests.support import dense, reference
from tests.support.designs import UNITS, asymmetric_weights, spatial_panel


def with_durbin(panel):
    """x2 and its lag, and the lag of x1 without x1 itself."""
    lags = [panel.weights.lag(panel.x[..., j]) for j in (0, 1)]
    x = np.dstack([lags[0], panel.x[..., 1], lags[1]])
    return jsp.Panel(panel.y, x, panel.weights, names=["W(x1)", "x2", "W(x2)"])


def assert_impacts(table, result, multipliers, matrices):
    """`multipliers(params, W)` is the matrix that impacts are averages of."""

    def impacts(params):
        (d1, b2, d2), rows = params["beta"], []
        for own, durbin in ((0, d1), (b2, d2)):
            whole = np.mean(
                [
                    multipliers(params, w) @ (own * np.eye(UNITS) + durbin * w)
                    for w in matrices
                ],
                0,
            )
            direct, total = np.trace(whole) / UNITS, whole.sum() / UNITS
            rows += [direct, total - direct, total]
        return rows

    assert list(table.index) == [
        (t, e) for t in ("x1", "x2") for e in ("direct", "indirect", "total")
    ]
    assert list(table.columns) == [
        "estimate",
        "std_error",
        "z",
        "pvalue",
        "lower",
        "upper",
    ]
    estimate = result.estimate
    jacobian = dense.differences(impacts, estimate.params).T
    np.testing.assert_allclose(table["estimate"], impacts(estimate.params), atol=1e-12)
    errors = np.sqrt(np.diag(jacobian @ estimate.cov @ jacobian.T))
    np.testing.assert_allclose(table["std_error"], errors, rtol=1e-6)


def at_once(params, w):
    return np.linalg.inv(np.eye(UNITS) - params["spatial_lag"] * w)


def transition(params, w):
    return at_once(params, w) @ (
        params["time_lag"] * np.eye(UNITS) + params["space_time_lag"] * w
    )


@pytest.mark.parametrize("dataset", reference.DATASETS)
def test_reference_values(dataset):
    values = reference.load(dataset)
    for name, effects in values["impacts"].items():
        table = reference.fit_case(dataset, values["fits"][name]).impacts()
        for effect, expected in effects.items():
            reference.assert_matches(
                table["estimate"].xs(effect, level="effect"), expected, atol=1e-8
            )


def test_dynamic_impacts_with_unscaled_asymmetric_weights():
    panel = with_durbin(
        spatial_panel(asymmetric_weights(standardize=False), periods=21, time_lag=0.3)
    )
    result, matrices = (
        jsp.fit(jsp.Dynamic(correction="none"), panel),
        [panel.weights.to_dense()],
    )

    def long_run(p, w):
        return np.linalg.solve(np.eye(UNITS) - transition(p, w), at_once(p, w))

    def after(p, w, h=3):
        return np.linalg.matrix_power(transition(p, w), h) @ at_once(p, w)

    assert_impacts(result.impacts(), result, at_once, matrices)
    assert_impacts(result.impacts(horizon="long"), result, long_run, matrices)
    assert_impacts(result.impacts(3, cumulative=False), result, after, matrices)
    assert_impacts(
        result.impacts(3),
        result,
        lambda p, w: sum(after(p, w, h) for h in range(4)),
        matrices,
    )


def test_impacts_by_period():
    weights = [asymmetric_weights(seed, standardize=seed > 0) for seed in range(6)]
    result = jsp.fit(jsp.FixedEffects(), with_durbin(spatial_panel(weights)))
    matrices = [w.to_dense() for w in weights]
    assert_impacts(result.impacts(), result, at_once, matrices)
    assert_impacts(result.impacts(period=4), result, at_once, matrices[4:5])
    with pytest.raises(ValueError, match="no period 6"):
        result.impacts(period=6)


def test_requests_that_have_no_answer():
    panel = spatial_panel()
    result = jsp.fit(jsp.FixedEffects(), panel)
    with pytest.raises(ValueError, match="needs a dynamic model"):
        result.impacts("long")
    with pytest.raises(ValueError, match="horizon must be"):
        result.impacts(-1)
    with pytest.raises(ValueError, match="elasticity=True is for BoxCox"):
        result.impacts(elasticity=True)
    mislabelled = jsp.Panel(panel.y, panel.x, panel.weights, names=["a", "W(a)"])
    with pytest.raises(ValueError, match="'W\\(a\\)' is not the weights times 'a'"):
        jsp.fit(jsp.FixedEffects(), mislabelled).impacts()


def test_influence_is_the_derivative_of_a_refit():
    model, panel = jsp.Dynamic(), with_durbin(spatial_panel(periods=12, time_lag=0.3))
    result, step = jsp.fit(model, panel), 1e-5
    bump = np.zeros_like(panel.y)
    bump[4, 9] = step
    moved_x = np.dstack([0 * bump, bump, panel.weights.lag(bump)])
    for table, move in (
        (result.influence(), lambda sign: panel.replace(y=panel.y + sign * bump)),
        (
            result.influence("x2"),
            lambda sign: panel.replace(x=panel.x + sign * moved_x),
        ),
    ):
        change = jsp.fit(model, move(1)).params - jsp.fit(model, move(-1)).params
        assert list(table.columns) == list(result.params.index)
        np.testing.assert_allclose(table.loc[9, 4], change / (2 * step), atol=1e-7)
