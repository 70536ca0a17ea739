import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxspat as jsp
from tests.support.designs import asymmetric_weights, spatial_panel

NAMES = ["log(a / b)", "<b>a</b>, or c"]


@pytest.fixture(scope="module")
def result():
    matrix = asymmetric_weights().to_dense()
    matrix[3] = 0
    return jsp.fit(jsp.FixedEffects(), spatial_panel(jsp.Weights(matrix), names=NAMES))


def test_tables_agree_with_the_normal_distribution(result):
    assert list(result.cov.index) == [*NAMES, "spatial_lag", "sigma2"]
    np.testing.assert_allclose(result.std_errors**2, np.diag(result.cov))
    np.testing.assert_allclose(
        result.pvalues, 2 * scipy.stats.norm.sf(abs(result.zstats))
    )
    expected = scipy.stats.norm.interval(0.9, result.params, result.std_errors)
    np.testing.assert_allclose(result.conf_int(0.9), np.transpose(expected))
    assert result.bic == pytest.approx(4 * np.log(14 * 5) - 2 * result.loglik)
    assert result.time_effects is None
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        result.conf_int(95)


def test_changing_what_a_result_returns_leaves_it_alone(result):
    before = result.tidy(), result.unit_effects
    for table in (result.params, result.cov, result.unit_effects, result.residuals):
        table.iloc[0] = 0
    result.estimate.params["beta"][:] = 0
    assert result.tidy().equals(before[0])
    assert result.unit_effects.equals(before[1])


def test_summary_as_text_and_html(result):
    text, html = str(result.summary()), result.summary()._repr_html_()
    assert "14 units, 6 periods, 70 observations" in text
    assert "Islands         1" in text
    assert f"{result.params.iloc[0]:.4f}" in text
    assert "&lt;b&gt;a&lt;/b&gt;" in html
    assert "<b>" not in html


def test_linear_restrictions(result):
    rows, targets = np.array([[1, 2, 0, 0], [0, 0, 1, 0]]), np.array([0.5, 0.25])
    gaps = rows @ result.params - targets
    expected = gaps @ np.linalg.solve(rows @ result.cov @ rows.T, gaps)
    for restriction in (
        "log(a/b) + 2 * <b>a</b>, or c = 0.5, spatial_lag = 1/4",
        ["`log(a / b)` == .5 - 2*`<b>a</b>, or c`", "4 * spatial_lag - 1"],
        lambda p: [p["log(a/b)"] + 2 * p["beta"][1] - 0.5, p["spatial_lag"] - 0.25],
    ):
        test = result.wald(restriction)
        assert (test.statistic, test.df) == (pytest.approx(expected), 2)
        assert test.pvalue == pytest.approx(scipy.stats.chi2.sf(expected, 2))


def test_nonlinear_restrictions(result):
    b, _, lag, variance = result.params
    slope = np.array([2 * b, 0, -np.log(variance), -lag / variance])
    expected = (b**2 - lag * np.log(variance)) ** 2 / (slope @ result.cov @ slope)
    assert result.wald(
        "log(a / b)^2 = spatial_lag * log(sigma2)"
    ).statistic == pytest.approx(expected)
    function = result.wald(
        lambda p: p["beta"][0] ** 2 - p["spatial_lag"] * jnp.log(p["sigma2"])
    )
    assert function.statistic == pytest.approx(expected)


@pytest.mark.parametrize(
    ("restriction", "message"),
    [
        ("rho = 0", "'rho' is not a parameter.*'spatial_lag'"),
        ("spatial_lag2 = 0", "'spatial_lag2' is not a parameter"),
        ("spatial_lag > 0", "more than arithmetic"),
        ("spatial_lag >= 0", "not an equation"),
        ("print(sigma2) = 0", "more than arithmetic"),
        ("", "empty"),
        ("1 = 2", "involves no parameter"),
        ("sigma2 = 1, 2 * sigma2 = 2", "redundant"),
        ("log(-sigma2) = 0", "not finite"),
        (lambda p: p["gamma"], "no parameter 'gamma'"),
    ],
)
def test_restrictions_that_make_no_sense(result, restriction, message):
    with pytest.raises(ValueError, match=message):
        result.wald(restriction)
