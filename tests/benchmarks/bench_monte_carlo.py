"""A Monte Carlo study, against a loop over spreg and against NumPy's normals."""

import jax
import numpy as np

import jaxspat as jsp
from tests.benchmarks import cases
from tests.benchmarks.harness import (
    faster,
    in_new_process,
    memory,
    show,
    warm_times,
    within,
)

SIDE, PERIODS, REPLICATIONS, LOOPED = 7, 20, 1_000, 50
UNITS = SIDE**2
MODEL = jsp.FixedEffects()
TRUTH = {"beta": [1.0], "spatial_lag": cases.SPATIAL_LAG, "sigma2": 1.0}
MATRIX = cases.queen(SIDE)
CASE = "Monte Carlo, n = 49, T = 20"


def study(redraws_x):
    """A function that runs so many replications, from tracing to the finished Study."""
    x = np.random.default_rng(0).standard_normal((PERIODS, UNITS, 1))
    panel = jsp.Panel(np.zeros((PERIODS, UNITS)), x, jsp.Weights(MATRIX))

    def draw(key):
        if not redraws_x:
            return MODEL.simulate(key, TRUTH, panel)
        x_key, y_key = jax.random.split(key)
        drawn = panel.replace(x=jax.random.normal(x_key, x.shape))
        return MODEL.simulate(y_key, TRUTH, drawn)

    return lambda replications=REPLICATIONS: jsp.monte_carlo(
        MODEL, draw, replications=replications, truth=TRUTH, progress=False
    )


def against_numpy(redraws_x):
    rng = np.random.default_rng(0)
    shape = (REPLICATIONS, UNITS * (PERIODS * (1 + redraws_x) + 1))
    return warm_times(study(redraws_x), lambda: rng.standard_normal(shape), repeats=15)


def spreg_loop():
    """The time of 1,000 replications with spreg, scaled up from fewer."""
    rng, weights = np.random.default_rng(0), cases.pysal_weights(MATRIX)
    multiplier = np.linalg.inv(np.eye(UNITS) - cases.SPATIAL_LAG * MATRIX.toarray())

    def loop():
        for _ in range(LOOPED):
            x, errors = rng.standard_normal((2, PERIODS, UNITS))
            y = (x + errors + rng.standard_normal(UNITS)) @ multiplier.T
            cases.fit_spreg(y, x[..., None], weights)

    return warm_times(loop, repeats=3)[0] * REPLICATIONS / LOOPED


def many():
    return len(study(redraws_x=True)(100_000).summary())


def run():
    redrawn, fixed = (in_new_process(against_numpy, flag)[0] for flag in (True, False))
    loop, gigabytes = in_new_process(spreg_loop)[0], in_new_process(many)[1]
    warm, normals = f"{CASE}, 1,000 replications, warm", "NumPy's normals alone"
    peer = f"a loop over spreg's ML_LagFE, scaled from {LOOPED}"
    return [
        faster(warm, redrawn[0], loop, peer, at_least=80),
        within(warm, *redrawn, normals, at_most=3),
        within(f"{warm}, x held fixed", *fixed, normals, at_most=3),
        memory(f"{CASE}, 100,000 replications, peak memory", gigabytes, under=2),
    ]


if __name__ == "__main__":
    show(run())
