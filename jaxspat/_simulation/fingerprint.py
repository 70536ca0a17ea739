"""Tell whether two traced programs compute the same thing."""

import functools
import hashlib
import re
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# Their rules are new functions at each trace, and a finished program never calls them.
_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")


class Fingerprint(NamedTuple):
    """The identity of a program, without the values of its inputs."""

    digest: str
    """Covers every operation, shape and constant, and is the same in any process."""
    objects: tuple[int, ...]
    """The ids of the Python objects in it, such as callbacks, which have no digest."""


# JAX hands back the same jaxpr at each call of a jitted function: read it once.
_KNOWN: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any) -> Fingerprint:
    """The fingerprint of an open or closed jaxpr."""
    if jaxpr not in _KNOWN:
        objects: list[int] = []
        text = "\n".join(_lines(jaxpr, objects))
        digest = hashlib.sha256(text.encode()).hexdigest()
        _KNOWN[jaxpr] = Fingerprint(digest, tuple(objects))
    return _KNOWN[jaxpr]


def plain_array(value: Any) -> np.ndarray:
    """An array, scalar or random key as a NumPy array."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    ):
        value = jax.random.key_data(value)
    return np.asarray(value)


def _lines(closed: Any, objects: list[int]) -> Iterator[str]:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def atoms(items: Any) -> list[str]:
        return [
            f"{_array(item.val)} {_type(item.aval)}"
            if isinstance(item, Literal)
            else f"{numbers.setdefault(item, len(numbers))} {_type(item.aval)}"
            for item in items
        ]

    yield from map(_array, getattr(closed, "consts", ()))
    yield f"{atoms(jaxpr.constvars)} {atoms(jaxpr.invars)}"
    for equation in jaxpr.eqns:
        operation = equation.primitive.name
        body = _body_that_decides(equation)
        found = objects if body is None else []
        options = {
            name: _describe(value, found)
            for name, value in sorted(equation.params.items())
            if name != "name"
        }
        if body is not None:
            objects += fingerprint(body).objects
        yield f"{operation} {options}"
        yield f"{atoms(equation.invars)} {atoms(equation.outvars)}"
    yield str(atoms(jaxpr.outvars))


def _body_that_decides(equation: Any) -> Any:
    """The jaxpr of a call whose Python rules add nothing to it; otherwise None."""
    operation, params = equation.primitive.name, equation.params
    if operation in _DERIVATIVE_RULES:
        return params["call_jaxpr"]
    # A batching rule keeps any arrays that it closes over, and those may change.
    if operation == "custom_vmap_call":
        closed_over = params["in_tree"].children()[0].num_leaves
        return None if closed_over else params["call"]
    return None


def _describe(value: Any, objects: list[int]) -> str:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        inner = fingerprint(value)
        objects += inner.objects
        return inner.digest
    if isinstance(value, tuple | list):
        return str([_describe(item, objects) for item in value])
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    text = repr(value)
    if (callable(value) and not isinstance(value, type | jax.sharding.Mesh)) or (
        _ADDRESS.search(text)
    ):
        objects.append(id(value))
        return getattr(value, "__qualname__", type(value).__qualname__)
    return text


@functools.lru_cache(maxsize=1024)
def _type(aval: Any) -> str:
    return str(aval)


def _array(value: Any) -> str:
    array = plain_array(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
