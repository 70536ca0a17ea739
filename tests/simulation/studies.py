"""Small studies that several tests, and their child processes, share."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxspat as jsp
from jaxspat._simulation.engine import replicate
from tests.support.designs import asymmetric_weights, blank_panel

MODEL = jsp.FixedEffects()
TRUTH = {"beta": [1.0, -0.5], "spatial_lag": 0.3, "sigma2": 0.8}
PANEL = blank_panel(asymmetric_weights())


def draw(key):
    return MODEL.simulate(key, TRUTH, PANEL)


def lag_study(replications, **options):
    return jsp.monte_carlo(MODEL, draw, replications=replications, **options)


def scaled_uniforms(key, scale):
    return {"value": scale * jax.random.uniform(key, (2,), jnp.float64)}


def cheap_study(replications, scale=2.0, function=scaled_uniforms, **options):
    """The engine alone, on a function that compiles in a moment."""
    options = {"replications": replications, "seed": 0} | options
    return replicate(function, np.asarray(scale), **options)["value"]


def run_python(code, *arguments, **environment):
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
