"""Standard normal draws in double precision, made to be cheap on a CPU.

Drawing is most of a simulation's work. `jax.random.normal` compiles to a loop that
passes over memory five times, and then to a long inverse error function. This is
straight-line arithmetic, which XLA fuses: it is quicker both to compile and to run.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt64

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_BITS_OF_ONE = np.float64(1).view(np.uint64)
# Taylor series, long enough for double precision on [-pi/2, pi/2].
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_LEAST_COSINE = 2.0**-53
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Independent standard normals, by Box and Muller (1958). Needs 64-bit mode.

    A pair takes 52 random bits for its radius and 52 for its angle.
    """
    count = math.prod(shape)
    pairs = (count + 1) // 2
    counters = jax.lax.iota(jnp.uint64, pairs)
    radius = jnp.sqrt(-2 * jnp.log(_uniform(random_bits(key, counters))))
    half_angle = np.pi * (_uniform(random_bits(key, counters + pairs)) - 0.5)
    # XLA computes a quotient once, where it would repeat a product for each use.
    square = half_angle**2
    cosine = jnp.maximum(_series(_COSINE, square), _LEAST_COSINE)
    tangent = half_angle * _series(_SINE, square) / cosine
    scale = radius / (1 + tangent**2)
    values = jnp.concatenate([scale * (1 - tangent**2), 2 * scale * tangent])
    return values[:count].reshape(shape)


def random_bits(key: PRNGKeyArray, counters: UInt64[Array, " m"]) -> Array:
    """Threefry-2x32 (Salmon et al., 2011): those entries of `jax.random.bits(key)`."""
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _KEY_PARITY)
    high = (counters >> 32).astype(jnp.uint32) + schedule[0]
    low = counters.astype(jnp.uint32) + schedule[1]
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            high += low
            low = ((low << rotation) | (low >> (32 - rotation))) ^ high
        high += schedule[block % 3]
        low += schedule[(block + 1) % 3] + block
    return (high.astype(jnp.uint64) << 32) | low


def _uniform(bits: UInt64[Array, " m"]) -> Float[Array, " m"]:
    """The midpoint of one of 2^52 equal cells of (0, 1)."""
    from_one = jax.lax.bitcast_convert_type((bits >> 12) | _BITS_OF_ONE, jnp.float64)
    return from_one - (1 - 2.0**-53)


def _series(coefficients: list[float], value: Array) -> Array:
    total = jnp.zeros_like(value)
    for coefficient in reversed(coefficients):
        total = total * value + coefficient
    return total
