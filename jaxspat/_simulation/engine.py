"""Run a pure function of a random key many times, as one compiled program."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

Function = Callable[[PRNGKeyArray, Any], Any]


def replicate(
    function: Function,
    operands: Any,
    *,
    replications: int,
    seed: int,
    chunk_size: int | None = None,
    progress: bool = False,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """`function(key, operands)` for each replication, in float64 whatever JAX's mode.

    Replication i gets the key `fold_in(key(seed), i)`. The program is kept for the
    next call, so everything that can change must come in through `operands`.

    Args:
        function: A pure function that returns a pytree of arrays.
        operands: A pytree. Its arrays are arguments of the program; its other leaves
            are static, and must be hashable.
        replications: How many to run.
        seed: The seed of them all.
        chunk_size: How many a device computes at once.
        progress: Whether to show a bar.
        client: A Dask client to run the chunks on.
        checkpoint: A file to save finished replications in, and to resume from.

    Returns:
        The function's pytree, of NumPy arrays with a leading axis of replications.
    """
    if client is not None or checkpoint is not None:
        raise NotImplementedError("client and checkpoint are not available yet.")
    size = chunk_size or 50
    with jax.enable_x64(True):
        chunks = [
            jax.device_get(
                _chunk(function, operands, np.int64(seed), start + np.arange(size))
            )
            for start in range(0, replications, size)
        ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:replications], *chunks)


@eqx.filter_jit
def _chunk(function: Function, operands: Any, seed: Array, indices: Array) -> Any:
    def one(index: Array) -> Any:
        return function(jax.random.fold_in(jax.random.key(seed), index), operands)

    return jax.vmap(one)(indices)
