"""Seeded NumPy panels whose roots and long-run relations are known."""

import math

import numpy as np
import pandas as pd

import jaxspat as jsp
from tests.support.designs import asymmetric_weights

# The quick tests share these, and so their compiled programs.
PERIODS = 20
MATRIX = asymmetric_weights().to_dense()
WEIGHTS = jsp.Weights(MATRIX, list("abcdefghijklmn"))


def rook(n):
    side = math.isqrt(n)
    return jsp.Weights.lattice(side, side).row_standardize()


def multiplier(weights, spatial_lag):
    """The transpose of (I - lW)^-1, to multiply rows by."""
    return np.linalg.inv(np.eye(weights.n) - spatial_lag * weights.to_dense()).T


def accumulate(shocks, transition):
    """s[t] = s[t-1] transition + shocks[t], from zero; a number or a matrix."""
    states = np.array(shocks)
    for t in range(1, len(states)):
        states[t] += np.dot(states[t - 1], transition)
    return states


def stationary(shocks, root):
    """A first-order autoregression that starts with its long-run variance."""
    start = shocks[:1] / math.sqrt(1 - root**2)
    return accumulate(np.concatenate([start, shocks[1:]]), root)


def shocks_of(kind, rng, weights, periods):
    """Shocks `(T, n)` with the named departure from independent standard normals."""
    n = weights.n
    normal = rng.standard_normal((periods, n))
    match kind:
        case "independent":
            return normal
        case "unequal variances":
            return normal * rng.uniform(0.5, 2, n)
        case "spatial":
            return normal * rng.uniform(0.5, 2, n) @ multiplier(weights, 0.5)
        case "common factor":
            return normal + rng.standard_normal((periods, 1)) * rng.uniform(0.5, 1.5, n)
        case "autocorrelated":
            return stationary(normal, -0.3)
        case "unit drifts":
            return normal + rng.uniform(0, 1, n)
        case "factor and drift":
            return 1 + shocks_of("common factor", rng, weights, periods)
        case "heavy tails":
            return rng.standard_t(3, (periods, n))
        case "heavy-tailed factor":
            return rng.standard_t(3, (periods, n)) + rng.standard_t(3, (periods, 1))
    raise ValueError(kind)


def integrated(rng, weights, periods, kind="independent"):
    """A unit root in each unit, from a level near 20."""
    start = rng.normal(20, 2, weights.n)
    return start + shocks_of(kind, rng, weights, periods).cumsum(axis=0)


def spatial_autoregression(shocks, weights, total, spatial_lag=0.2):
    """y[t] = (total - l) y[t-1] + l W y[t] + shocks[t], from zero."""
    spread = multiplier(weights, spatial_lag)
    return accumulate(shocks @ spread, (total - spatial_lag) * spread)


def cointegrated(
    rng, weights, periods, *, root=0.5, scale=1.0, spatial_lag=0.4, kind="independent"
):
    """y = a + x + l Wy + u, with a random walk x and an autoregressive u."""
    x = integrated(rng, weights, periods)
    errors = stationary(scale * shocks_of(kind, rng, weights, periods), root)
    y = (rng.standard_normal(weights.n) + x + errors) @ multiplier(weights, spatial_lag)
    return jsp.Panel(y, x[..., None], weights, names=["x"])


VECTOR_MODEL = {
    "y: error(y)[-1]": -0.4,
    "y: error(h)[-1]": 0.1,
    "y: W(error(y))[-1]": 0.15,
    "y: d(y)[-1]": 0.2,
    "y: d(x)[-1]": 0.3,
    "h: error(h)[-1]": -0.3,
    "h: W(error(y))[-1]": -0.1,
    "h: W(d(h))[-1]": 0.25,
    "h: W(d(m))[-1]": -0.2,
}
"""The coefficients of `vector_system` that are not zero."""


def vector_system(rng, weights, periods, feedback=0.0):
    """Panels for the long runs y = h / 2 + x + Wy / 5 and h = -3 y / 10 + m.

    x changes by `feedback` times the last error of y; m is a random walk.
    """
    matrix, burn_in = weights.to_dense(), 50
    levels = rng.standard_normal((burn_in + periods, 4, weights.n))
    for t in range(2, len(levels)):
        y, h, x, m = levels[t - 1]
        changes = zip("yhxm", levels[t - 1] - levels[t - 2], strict=True)
        terms = {f"d({name})": change for name, change in changes}
        terms["error(y)"] = y - h / 2 - x - matrix @ y / 5
        terms["error(h)"] = h + 0.3 * y - m
        terms |= {f"W({name})": matrix @ value for name, value in terms.items()}
        levels[t] += levels[t - 1]
        levels[t, 2] += feedback * terms["error(y)"]
        for name, coefficient in VECTOR_MODEL.items():
            levels[t, "yh".index(name[0])] += coefficient * terms[name[3:-4]]
    y, h, x, m = levels[burn_in:].swapaxes(0, 1)
    return [
        jsp.Panel(y, np.stack([h, x], axis=-1), weights, names=["h", "x"]),
        jsp.Panel(h, np.stack([y, m], axis=-1), weights, names=["y", "m"]),
    ]


def long_frame(weights, **series):
    """Arrays `(T, n)` as columns by (region, year), with the rows shuffled."""
    years = 2000 + np.arange(len(next(iter(series.values()))))
    index = pd.MultiIndex.from_product([weights.ids, years], names=["region", "year"])
    columns = {name: values.T.ravel() for name, values in series.items()}
    return pd.DataFrame(columns, index).sample(frac=1, random_state=0)


def shuffled(weights):
    """The same map, with its units in another order."""
    return weights.subset(np.random.default_rng(0).permutation(weights.ids).tolist())
