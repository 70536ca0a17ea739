"""Rejection rates at the 5% level, which docs/nonstationary.md reports."""

import math
import warnings
import zlib

import numpy as np
import pytest

import jaxspat as jsp
from jaxspat.nonstationary import (
    cointegrating_regression,
    cointegration_test,
    error_correction,
    unit_root_test,
)
from tests.nonstationary import processes
from tests.nonstationary.processes import integrated, rook, spatial_autoregression

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxspat.FitWarning"),
]

SAMPLES = {9: 600, 25: 600, 48: 400, 100: 400}
DRAWS = 99
LARGEST_SIZE = 0.09
KINDS = [
    "independent",
    "unequal variances",
    "spatial",
    "common factor",
    "autocorrelated",
    "heavy tails",
    "heavy-tailed factor",
]


@pytest.fixture
def rate(request):
    """Prints and returns the share of samples with `pvalues(rng, seed)` up to 5%."""

    def measure(pvalues, samples):
        rng = np.random.default_rng(zlib.crc32(request.node.name.encode()))
        rates = np.mean([pvalues(rng, seed) <= 0.05 for seed in range(samples)], axis=0)
        print(f"\n{request.node.name}: {np.round(100 * rates, 1)}% of {samples}")
        return rates

    return measure


def less_error(listed, samples, listed_samples):
    """A rate that another simulation found, less two errors of a difference."""
    variance = listed * (1 - listed) * (1 / samples + 1 / listed_samples)
    return listed - 2 * math.sqrt(variance)


def intercept_and_trend(y, weights, seed, **options):
    options |= {"replications": DRAWS, "seed": seed}
    tests = (unit_root_test(y, weights, trend=t, **options) for t in (False, True))
    return np.array([test.pvalue for test in tests])


def null_series(kind, rng, weights, periods):
    if not kind.startswith("one root"):
        return integrated(rng, weights, periods, kind)
    shocks = "unit drifts" if kind.endswith("drifts") else "independent"
    shocks = processes.shocks_of(shocks, rng, weights, periods)
    return spatial_autoregression(shocks, weights, 1.0)


def stationary_series(rng, weights, total):
    shocks = rng.standard_normal((75, weights.n))
    return 20 + spatial_autoregression(shocks, weights, total)[50:]


@pytest.mark.parametrize("n", [25, 100])
@pytest.mark.parametrize("kind", [*KINDS, "one root", "one root, drifts"])
def test_unit_root_size(rate, kind, n):
    weights = rook(n)

    def pvalues(rng, seed):
        return intercept_and_trend(null_series(kind, rng, weights, 25), weights, seed)

    assert rate(pvalues, SAMPLES[n]).max() <= LARGEST_SIZE


@pytest.mark.parametrize(("n", "periods"), [(9, 28), (48, 40)])
@pytest.mark.parametrize("kind", ["spatial", "heavy-tailed factor"])
def test_unit_root_size_on_irregular_maps(rate, kind, n, periods):
    weights = jsp.datasets.produc().weights
    if n == 9:
        points = np.random.default_rng(0).random((n, 2))
        weights = jsp.Weights.knn(points, 3).row_standardize()

    def pvalues(rng, seed):
        y = null_series(kind, rng, weights, periods)
        return intercept_and_trend(y, weights, seed)

    assert rate(pvalues, SAMPLES[n]).max() <= LARGEST_SIZE


@pytest.mark.parametrize(
    ("total", "has_trends", "n", "listed"),
    [
        (0.9, False, 25, (0.08, 0.03)),
        (0.9, False, 100, (0.17, 0.04)),
        (0.8, False, 25, (0.32, 0.16)),
        (0.8, False, 100, (0.77, 0.38)),
        (0.8, True, 25, (0.0, 0.17)),
        (0.8, True, 100, (0.0, 0.39)),
    ],
)
def test_unit_root_power(rate, total, has_trends, n, listed):
    weights = rook(n)

    def pvalues(rng, seed):
        trends = has_trends * np.outer(np.arange(25), rng.uniform(0, 1, n))
        y = stationary_series(rng, weights, total) + trends
        return intercept_and_trend(y, weights, seed)

    floors = [less_error(p, SAMPLES[n], {25: 600, 100: 300}[n]) for p in listed]
    assert (rate(pvalues, SAMPLES[n]) >= floors).all()


@pytest.mark.parametrize(
    ("method", "data", "lowest", "highest"),
    [
        ("spips", "one root", 0.0, LARGEST_SIZE),
        ("spips", "stationary", 0.0, 0.01),
        ("one_root", "one root", 0.0, LARGEST_SIZE),
        ("one_root", "stationary", 0.4, 1.0),
        ("one_root", "common factor", 0.075, 1.0),
        ("ips", "common factor", 0.15, 1.0),
        ("cips", "common factor", 0.0, LARGEST_SIZE),
    ],
)
def test_where_the_other_unit_root_tests_fail(rate, method, data, lowest, highest):
    weights = rook(25)
    options = {} if method == "spips" else {"trend": False}

    def pvalue(rng, seed):
        if data == "stationary":
            y = stationary_series(rng, weights, 0.8)
        else:
            y = null_series(data, rng, weights, 25)
        return unit_root_test(
            y, weights, method=method, replications=DRAWS, seed=seed, **options
        ).pvalue

    assert lowest <= rate(pvalue, 300) <= highest


def three_pvalues(panel, seed, **options):
    test = cointegration_test(panel, replications=DRAWS, seed=seed, **options)
    return test.tidy()["pvalue"].to_numpy()


def unrelated(kind, rng, weights):
    y, x = (null_series(kind, rng, weights, 20) for _ in range(2))
    return jsp.Panel(y, x[..., None], weights)


@pytest.mark.parametrize("n", [25, 100])
@pytest.mark.parametrize("kind", [*KINDS, "unit drifts", "factor and drift"])
def test_cointegration_size(rate, kind, n):
    weights = rook(n)

    def pvalues(rng, seed):
        return three_pvalues(unrelated(kind, rng, weights), seed)

    assert rate(pvalues, SAMPLES[n]).max() <= LARGEST_SIZE


@pytest.mark.parametrize(("n", "listed"), [(25, 0.6), (100, 0.97)])
@pytest.mark.parametrize("spatial_lag", [0.0, 0.4])
def test_cointegration_power(rate, spatial_lag, n, listed):
    weights = rook(n)

    def pvalue(rng, seed):
        options = {"root": 0.8, "spatial_lag": spatial_lag}
        panel = processes.cointegrated(rng, weights, 20, **options)
        return three_pvalues(panel, seed)[-1]

    assert rate(pvalue, 400) >= less_error(listed, 400, 300)


@pytest.mark.parametrize("n", [25, 100])
def test_most_rejections_that_one_shared_trend_causes_are_warned_of(rate, n):
    weights = rook(n)

    def pvalues(rng, seed):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pvalue = three_pvalues(unrelated("one root", rng, weights), seed)[-1]
        is_warned = any(each.category is jsp.FitWarning for each in caught)
        return np.array([pvalue, 1.0 if is_warned else pvalue])

    rejected, without_warning = rate(pvalues, 300)
    assert rejected > 0.3
    assert without_warning < rejected / 4


def test_the_explosive_null_of_group_rho_rejects_unrelated_random_walks(rate):
    weights = rook(25)

    def pvalues(rng, seed):
        panel = unrelated("independent", rng, weights)
        options = ({"method": "group_rho", "spatial_lag": lag} for lag in (0.0, 0.2))
        return np.array([three_pvalues(panel, seed, **each)[0] for each in options])

    at_zero, explosive = rate(pvalues, 300)
    assert at_zero <= LARGEST_SIZE
    assert explosive > 0.9


@pytest.mark.parametrize(
    ("kind", "cov", "periods", "lowest", "highest"),
    [
        ("independent", "classical", 25, 0.02, LARGEST_SIZE),
        ("common factor", "classical", 25, 0.2, 1.0),
        ("common factor", "period", 25, 0.05, 0.4),
        ("common factor", "period", 100, 0.02, 0.15),
    ],
)
def test_exogeneity_size(rate, kind, cov, periods, lowest, highest):
    weights = rook(25)

    def pvalues(rng, seed):
        x = integrated(rng, weights, periods, kind)
        shocks = processes.shocks_of(kind, rng, weights, periods)
        y = (x + processes.stationary(shocks, 0.5)) @ processes.multiplier(weights, 0.4)
        panel = jsp.Panel(y, x[..., None], weights)
        long_run = cointegrating_regression(panel, replications=39)
        return error_correction(long_run, cov=cov).exogeneity()["pvalue"].to_numpy()

    rates = rate(pvalues, 500)
    assert lowest <= rates.min() <= rates.max() <= highest
