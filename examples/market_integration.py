"""Estimate how fast the links between markets fade with distance.

Lee and Yu (2010) fit weights exp(-theta d) to prices by searching a grid for theta.
Here theta is one more parameter, with a standard error. The prices are simulated.
"""

import jax
import numpy as np

import jaxspat as jsp

jax.config.update("jax_enable_x64", True)

MARKETS, PERIODS = 40, 60
TRUTH = {
    "beta": np.array([0.5]),
    "time_lag": 0.5,
    "space_time_lag": -0.2,
    "spatial_lag": 0.6,
    "sigma2": 0.25,
    "theta": 1.4,
}

generator = np.random.default_rng(0)
places = generator.uniform(0, 8, (MARKETS, 2))
distances = np.linalg.norm(places[:, None] - places, axis=-1)
drought = generator.standard_normal((PERIODS, MARKETS, 1))
# These weights only name and order the markets.
blank = jsp.Panel(
    np.zeros((PERIODS, MARKETS)), drought, jsp.Weights.knn(places, 1), ["drought"]
)

model = jsp.LearnedWeights(jsp.Dynamic(), jsp.DistanceDecay(0.5), distances)
result = jsp.fit(model, model.simulate(jax.random.key(0), TRUTH, blank))

print(result.summary())
print("\nTrue values:", TRUTH)
print("\nLong-run impacts, whose errors allow for the estimation of theta")
print(result.impacts("long").round(3))
