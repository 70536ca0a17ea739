import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspat as jsp
from jaxspat.nonstationary import critical_values, unit_root_table, unit_root_test
from jaxspat.nonstationary._methods import statistic_of
from jaxspat.nonstationary._one_root import matching_spatial_lag
from tests.nonstationary import naive, processes
from tests.nonstationary.processes import MATRIX, PERIODS, WEIGHTS, long_frame, shuffled

SHOCKS = np.random.default_rng(1).standard_normal((PERIODS, WEIGHTS.n))
WALKS = SHOCKS.cumsum(axis=0)
ONE_ROOT = processes.spatial_autoregression(SHOCKS, WEIGHTS, 1.0, spatial_lag=0.4)


def run(y=WALKS, weights=WEIGHTS, **options):
    return unit_root_test(y, weights, **{"replications": 99} | options)


def changed(cells, value):
    y = WALKS.copy()
    y[cells] = value
    return y


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("lags", [0, 1, 2])
@pytest.mark.parametrize(
    ("method", "controls"),
    [("bootstrap", {"matrix": MATRIX}), ("ips", {}), ("cips", {"averages": True})],
)
def test_t_ratios_match_a_regression_for_each_unit(method, controls, lags, trend):
    ours = statistic_of(method, trend=trend, lags=lags)(WALKS[None], WEIGHTS.lag)
    assert_allclose(ours, naive.t_ratios(WALKS, trend=trend, lags=lags, **controls))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_spips_and_pi_bar_are_two_stage_least_squares(order):
    def ours(method):
        statistic = statistic_of(method, spatial_lag=0.1, instruments=order)
        return statistic(WALKS[None], WEIGHTS.lag)

    plain = naive.contemporaneous(WALKS, MATRIX, order=order)
    centred = naive.contemporaneous(WALKS, MATRIX, order=order, intercept=True)
    assert_allclose(ours("spips"), plain.sum(axis=1))
    assert_allclose(ours("pi_bar"), centred[:, 0])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("bootstrap", naive.t_ratios(ONE_ROOT, trend=True, lags=1, matrix=MATRIX)),
        ("cips", naive.t_ratios(ONE_ROOT, trend=True, lags=1, averages=True)),
        ("spips", naive.contemporaneous(ONE_ROOT, MATRIX).sum(axis=1)),
        ("spips_lagged", naive.lagged(ONE_ROOT, MATRIX).sum(axis=1)),
        (
            "pi_bar",
            naive.contemporaneous(ONE_ROOT, MATRIX, order=0, intercept=True)[:, 0],
        ),
    ],
)
def test_each_method_reports_its_statistic_by_unit(method, expected):
    test = run(ONE_ROOT, method=method)
    assert_allclose(test.by_unit[list(WEIGHTS.ids)], expected)
    assert test.statistic == pytest.approx(expected.mean())
    assert test.pvalue == (1 + (test.draws <= expected.mean()).sum()) / 100


def test_bootstrap_draws_flip_whole_periods_of_demeaned_changes():
    draws = run(seed=3).draws
    for j in (0, 1, 98):
        y = naive.flipped(WALKS, 3, j)
        ratios = naive.t_ratios(y, trend=True, lags=1, matrix=MATRIX)
        assert draws[j] == pytest.approx(ratios.mean())


def test_stationary_data_are_told_from_random_walks():
    assert run(20 + SHOCKS).pvalue == 0.01
    assert run(20 + WALKS).pvalue > 0.1


def test_the_default_ignores_levels_and_the_scales_of_y_and_w():
    levels = np.random.default_rng(0).normal(1e6, 1e3, WEIGHTS.n)
    test, moved = run(), run(1e-9 * (WALKS + levels), jsp.Weights(7 * MATRIX))
    assert_allclose(moved.by_unit, test.by_unit, atol=1e-7)
    assert_allclose(moved.draws, test.draws, atol=1e-7)


def test_an_island_gets_a_plain_dickey_fuller_regression():
    matrix = MATRIX * (np.arange(WEIGHTS.n) != 2)[:, None]
    expected = naive.t_ratios(WALKS, trend=True, lags=1, matrix=matrix)
    assert_allclose(run(weights=jsp.Weights(matrix)).by_unit, expected)
    roots = statistic_of("spips")(WALKS[None], jsp.Weights(matrix).lag)
    assert roots[2] == pytest.approx(naive.first_order(WALKS)[2])


def test_a_seed_fixes_the_draws_and_more_of_them_extend_it():
    draws = run(seed=5).draws
    assert_array_equal(run(seed=5, replications=150).draws[:99], draws)
    assert not np.isin(run(seed=6).draws, draws).any()


@pytest.mark.parametrize("method", ["bootstrap", "spips", "one_root"])
def test_labelled_series_give_the_same_test_in_any_order(method):
    expected, long = run(ONE_ROOT, method=method), long_frame(WEIGHTS, gdp=ONE_ROOT)
    wide = long["gdp"].unstack("region").iloc[::-1, ::-1]
    for y in (long["gdp"], long, wide):
        test = run(y, shuffled(WEIGHTS), method=method)
        assert_allclose(test.by_unit[list(WEIGHTS.ids)], expected.by_unit)
        assert_allclose(test.draws, expected.draws)


def test_one_root_finds_the_spatial_lag_from_the_changes():
    samples = np.random.default_rng(0).standard_normal((12, *SHOCKS.shape))
    series = (processes.spatial_autoregression(e, WEIGHTS, 1.0, 0.4) for e in samples)
    estimates = [matching_spatial_lag(y, WEIGHTS, 0) for y in series]
    assert np.mean(estimates) == pytest.approx(0.4, abs=0.07)
    assert run(ONE_ROOT, method="one_root").statistic == run(ONE_ROOT).statistic


@pytest.mark.parametrize(("method", "spatial_lag"), [("spips", 0.3), ("pi_bar", 0.0)])
def test_a_test_has_the_critical_values_of_its_shape(method, spatial_lag):
    options = {"method": method, "spatial_lag": spatial_lag, "replications": 99}
    table = critical_values(WEIGHTS, PERIODS - (method == "pi_bar"), **options)
    pd.testing.assert_series_equal(run(**options).critical_values, table)
    assert table.index.tolist() == [0.01, 0.05, 0.1]


def test_the_table_holds_each_series_in_levels_and_differences():
    data = long_frame(WEIGHTS, walk=WALKS, noise=SHOCKS)
    table = unit_root_table(data, WEIGHTS, methods=["bootstrap"], replications=99)
    assert table.index.names == ["series", "difference", "method"]
    assert table["pvalue"].le(0.05).tolist() == [False, True, True, True]
    ratios = naive.t_ratios(SHOCKS[1:], trend=False, lags=1, matrix=MATRIX)
    row = table.loc["walk", 1, "bootstrap"]
    assert row["statistic"] == pytest.approx(ratios.mean())
    assert_allclose(row, run(difference=1).tidy().iloc[0])


def test_printing_tidy_and_the_z_form():
    test = run(long_frame(WEIGHTS, gdp=WALKS)["gdp"])
    text = str(test)
    assert text.startswith("Unit root in gdp")
    assert f"statistic = {test.statistic:.4f}" in text
    assert "99 draws" in text
    assert "a trend" in text
    assert test.tidy().iloc[0].to_dict() == {
        "statistic": test.statistic,
        "critical_5%": pytest.approx(np.sort(test.draws)[4]),
        "pvalue": test.pvalue,
    }
    z = (test.statistic - test.draws.mean()) / test.draws.std(ddof=1)
    assert test.z == pytest.approx(z)


def test_spips_warns_far_from_zero_where_it_misses_white_noise():
    with pytest.warns(jsp.FitWarning, match="no power on data far from zero"):
        test = run(20 + SHOCKS, method="spips", spatial_lag=0.1)
    assert test.pvalue > 0.5
    assert "no intercept" in str(test)


def test_the_z_form_of_a_two_stage_mean_warns():
    with pytest.warns(jsp.FitWarning, match="heavy tails"):
        _ = run(ONE_ROOT, method="spips").z


def test_an_explosive_null_warns():
    with pytest.warns(jsp.FitWarning, match=r"explosive, with a root of 1\.250"):
        run(method="pi_bar", spatial_lag=0.2)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (changed(np.s_[:, 2], 3.0), "constant, or an exact linear trend.*'c'"),
        (changed(np.s_[:, 2], 0.1 * np.arange(PERIODS)), "linear trend.*'c'"),
        (changed(np.s_[:, 2], 0.5 ** np.arange(PERIODS)), "fits exactly.*'c'"),
        (changed(np.s_[4, 1], np.nan), "missing.*'b' in period 4"),
        (changed(np.s_[4, 1], np.inf), "infinite.*'b' in period 4"),
        (WALKS[:9], "Too few periods.*at least 10.*has 9"),
        (WALKS.T, "14 units.*has 20"),
        (WALKS[:, 0], "shape"),
        (WALKS.astype(str), "not text"),
        (pd.Series(WALKS[:, 0]), "MultiIndex"),
        (long_frame(WEIGHTS, y=WALKS).drop(("b", 2004)), "'b'.*2004"),
        (long_frame(WEIGHTS, y=changed(np.s_[4, 1], np.nan)), "'b'.*2004"),
        (long_frame(WEIGHTS, y=WALKS).drop(2004, level="year"), "gap in the periods"),
        (long_frame(WEIGHTS, y=WALKS).drop("b", level="region"), "'b'"),
        (long_frame(WEIGHTS, y=WALKS).rename({2004: 2005}), "(?i)duplicate"),
        (long_frame(WEIGHTS, y=WALKS, x=WALKS), "unit_root_table"),
    ],
)
def test_bad_series_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        run(y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "adf"}, "method must be one of"),
        ({"method": "spips", "trend": True}, "has no option trend"),
        ({"spatial_lag": 0.2}, "has no option spatial_lag"),
        ({"trend": "ct"}, "trend must be one of"),
        ({"lags": -1}, "lags must be a whole number"),
        ({"difference": 0.5}, "difference must be a whole number"),
        ({"replications": 5}, "at least 19"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"weights": MATRIX}, "jaxspat.Weights"),
        ({"method": "spips", "weights": jsp.Weights(0 * MATRIX)}, "all zero"),
        ({"method": "one_root", "weights": jsp.Weights(2 * MATRIX)}, "row_standardize"),
        ({"method": "spips", "spatial_lag": 1.5}, "must lie between"),
        ({"method": "pi_bar", "spatial_lag": 0.9}, "explodes beyond"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)
