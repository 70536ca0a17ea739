import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspat as jsp
from jaxspat.nonstationary import cointegration_test, critical_values
from tests.nonstationary import naive, processes
from tests.nonstationary.processes import MATRIX, PERIODS, WEIGHTS, long_frame, shuffled

SHOCKS, STEPS = np.random.default_rng(1).standard_normal((2, PERIODS, WEIGHTS.n))
Y, X = SHOCKS.cumsum(axis=0), STEPS.cumsum(axis=0)
TREND = np.outer(0.1 * np.arange(PERIODS), np.ones(WEIGHTS.n))


def panel_of(y=Y, x=X, weights=WEIGHTS):
    return jsp.Panel(y, x[..., None], weights)


def run(panel, **options):
    return cointegration_test(panel, **{"replications": 99} | options)


def residuals(y, x, durbin=False):
    spatial = [y @ MATRIX.T, *[x @ MATRIX.T] * durbin]
    sets = {"x": [x], "spatial_lags": spatial, "both": [x, *spatial]}
    return {name: naive.with_dummies(columns, y)[2] for name, columns in sets.items()}


def t_ratios(errors):
    return naive.t_ratios(errors, trend=False, lags=1)


@pytest.mark.parametrize(
    ("method", "statistic", "main"),
    [
        ("bootstrap", t_ratios, "both"),
        ("spgrho", lambda u: naive.contemporaneous(u, MATRIX).sum(axis=1), "both"),
        ("group_rho", naive.first_order, "x"),
    ],
)
def test_statistics_match_those_of_dummy_variable_residuals(method, statistic, main):
    test = run(panel_of(), method=method)
    for name, errors in residuals(Y, X).items():
        assert_allclose(test.tests[name].by_unit, statistic(errors))
    assert test.statistic == test.tests[main].statistic
    assert test.pvalue == test.tests[main].pvalue
    assert test.verdict == "none"


def test_every_draw_refits_with_the_same_signs_and_fresh_spatial_lags():
    data = long_frame(WEIGHTS, y=Y, x=X)
    test = run(jsp.Panel.from_frame("y ~ W(x) + x", data, WEIGHTS), seed=2)
    drawn = residuals(naive.flipped(Y, 2, 7), naive.flipped(X, 2, 7), durbin=True)
    for name, errors in residuals(Y, X, durbin=True).items():
        assert_allclose(test.tests[name].by_unit, t_ratios(errors))
        assert test.tests[name].draws[7] == pytest.approx(t_ratios(drawn[name]).mean())


def test_a_linear_trend_stays_in_the_draws():
    errors = residuals(naive.flipped(Y, 0, 7), TREND)["both"]
    assert run(panel_of(x=TREND)).draws[7] == pytest.approx(t_ratios(errors).mean())


def test_the_null_of_group_rho_is_that_of_critical_values():
    table = critical_values(WEIGHTS, PERIODS, method="group_rho", replications=99)
    assert_allclose(run(panel_of(), method="group_rho").critical_values, table)


def test_spatial_and_global_cointegration_are_found():
    spatial = (X + 0.3 * SHOCKS) @ processes.multiplier(WEIGHTS, 0.7)
    assert run(panel_of(spatial)).verdict == "spatial"
    assert run(panel_of(X + 0.3 * SHOCKS)).verdict == "global"


def test_only_the_plain_regression_rejecting_is_local():
    test = run(panel_of())
    rejecting = dataclasses.replace(test.tests["x"], draws=np.zeros(99))
    assert (
        dataclasses.replace(test, tests={**test.tests, "x": rejecting}).verdict
        == "local"
    )


@pytest.mark.parametrize("method", ["bootstrap", "group_rho"])
def test_order_and_units_of_measurement_change_nothing(method):
    data = long_frame(WEIGHTS, y=1e-4 * Y + 3, x=1e7 * X)
    panel = jsp.Panel.from_frame("y ~ x", data, shuffled(WEIGHTS))
    expected = run(panel_of(), method=method).tidy()
    assert_allclose(run(panel, method=method).tidy(), expected)


def test_printing_and_tidy():
    test = run(panel_of(), significance=0.1)
    assert test.tidy().index.tolist() == ["x", "spatial_lags", "both"]
    assert test.tidy().loc["both", "pvalue"] == test.pvalue
    assert "Cointegration at the 10% level: none" in str(test)
    assert f"{test.tests['spatial_lags'].statistic:.4f}" in str(test)


def test_units_that_share_one_trend_draw_a_warning():
    with pytest.warns(jsp.FitWarning, match="share one trend"):
        test = run(panel_of(3 * Y[:, :1] + SHOCKS))
    assert test.pvalue == 0.01
    assert "spatial lag tests stationary" in test.notes[-1]


def test_the_explosive_null_of_group_rho_warns():
    with pytest.warns(jsp.FitWarning, match="explosive"):
        test = run(panel_of(), method="group_rho", spatial_lag=0.2)
    at_zero = run(panel_of(), method="group_rho")
    assert test.critical_values[0.05] > at_zero.critical_values[0.05] + 0.1


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (Y, {}, "Expected a jaxspat.Panel"),
        (panel_of(Y[:7], X[:7]), {}, "Too few periods"),
        (panel_of(Y * (np.arange(14) != 3)), {}, "constant.*'d'"),
        (panel_of().replace(y=np.where(Y > 3, np.nan, Y)), {}, "missing"),
        (panel_of(x=X[:1] + 0 * X), {}, "'x1' is absorbed"),
        (panel_of(2 * X), {}, "exact combination"),
        (panel_of(weights=[WEIGHTS] * PERIODS), {}, "change by period"),
        (panel_of(weights=jsp.Weights(0 * MATRIX)), {}, "all zero"),
        (jsp.Panel(Y, X[..., None][..., :0], WEIGHTS), {}, "no regressor"),
        (panel_of(), {"method": "spips"}, "method must be one of"),
        (panel_of(), {"method": "spgrho", "lags": 2}, "has no option lags"),
        (panel_of(), {"significance": 0.95}, "significance must lie"),
        (panel_of(), {"significance": 0.001}, "smallest p-value"),
    ],
)
def test_bad_input_is_refused(panel, options, message):
    with pytest.raises(ValueError, match=message):
        run(panel, **options)
