import numpy as np
import pytest

import jaxspat as jsp
from jaxspat.diagnostics._hausman import hausman
from tests.support import dense
from tests.support.designs import PERIODS, UNITS, spatial_panel


def test_statistic_uses_both_informations_at_the_random_effects_estimates():
    panel = spatial_panel()
    fixed = jsp.fit(jsp.FixedEffects(), panel)
    random = jsp.fit(jsp.RandomEffects(), panel)
    params = random.estimate.params
    f = np.kron(dense.orthonormal_contrasts(PERIODS), np.eye(UNITS))

    def within(p):
        mean, covariance = dense.reduced_form(p, panel)
        return f.T @ mean, f.T @ covariance @ f

    common = np.ix_([1, 2, 5], [1, 2, 5])
    larger = np.linalg.pinv(dense.fisher_information(within, params), 1e-10)[common]
    smaller = np.linalg.inv(
        dense.fisher_information(lambda p: dense.reduced_form(p, panel), params)
    )[common]
    gap = (fixed.params - random.params)[["x1", "x2", "spatial_lag"]]
    test = hausman(fixed, random)
    assert test.df == 3
    assert test.statistic == pytest.approx(
        gap @ np.linalg.solve(larger - smaller, gap), rel=1e-5
    )


def test_a_trend_adds_no_degree_of_freedom_and_correlated_effects_are_found():
    panel = spatial_panel()
    x = np.dstack(
        [
            panel.x[..., 0] + 0.25 * panel.y.mean(0),
            np.arange(PERIODS)[:, None] + 0 * panel.y,
        ]
    )
    panel = panel.replace(x=x)
    test = hausman(
        jsp.fit(jsp.FixedEffects(), panel), jsp.fit(jsp.RandomEffects(), panel)
    )
    assert test.df == 2
    assert test.pvalue < 0.05


def test_fits_that_do_not_pair_are_refused():
    panel = spatial_panel()
    fixed, random = (
        jsp.fit(jsp.FixedEffects(), panel),
        jsp.fit(jsp.RandomEffects(), panel),
    )
    with pytest.raises(
        ValueError, match="a FixedEffects fit, then a RandomEffects fit"
    ):
        hausman(random, fixed)
    with pytest.raises(ValueError, match="different data"):
        hausman(jsp.fit(jsp.FixedEffects(), spatial_panel(seed=1)), random)
    with pytest.raises(ValueError, match="differ in 'effects'"):
        hausman(jsp.fit(jsp.FixedEffects(effects="twoways"), panel), random)
