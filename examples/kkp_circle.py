"""Kapoor, Kelejian and Prucha's three estimators, on the design of their programs.

There are 100 units on a circle, each with one neighbour ahead and one behind, four
periods and two regressors. The data are simulated.
"""

import jax
import numpy as np

import jaxspat as jsp

jax.config.update("jax_enable_x64", True)

UNITS, PERIODS, REPLICATIONS = 100, 4, 1_000
TRUTH = {"beta": np.ones(3), "spatial_error": 0.5, "sigma2": 1.0, "sigma2_unit": 1.0}

ahead = np.roll(np.eye(UNITS), 1, axis=1)
circle = jsp.Weights(ahead + ahead.T).row_standardize()
x = np.random.default_rng(0).standard_normal((PERIODS, UNITS, 2))
design = jsp.Panel(np.zeros((PERIODS, UNITS)), x, circle)
estimators = {
    weighting: jsp.GeneralizedMoments(weighting=weighting)
    for weighting in ("initial", "partial", "full")
}


def draw(key):
    return jsp.GeneralizedMoments().simulate(key, TRUTH, design)


print("One sample, with fully weighted moments.\n")
print(jsp.fit(estimators["full"], draw(jax.random.key(0))).summary())

print(f"\n{REPLICATIONS:,} samples, beside maximum likelihood.\n")
likelihood = jsp.RandomEffects(lag=False, error=True, structure="kkp")
study = jsp.monte_carlo(
    estimators | {"likelihood": likelihood},
    draw,
    replications=REPLICATIONS,
    truth=TRUTH,
)
print(study.summary()[["bias", "rmse", "coverage"]].round(3).to_string(na_rep="."))
