"""Run small linear algebra on one thread.

JAX's LAPACK calls use SciPy's OpenBLAS, whose threads spin while they wait. On small
matrices, or beside other work, that makes a fit up to ten times as slow.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any


class _Holders:
    """The limit is the whole process's: the first in sets it, the last out lifts it."""

    lock = threading.Lock()
    count = 0
    limiter: Any = None


@functools.cache
def _libraries(has_lapack: bool) -> Any:
    """The BLAS libraries loaded so far. JAX loads SciPy's when it first needs it."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Holders.lock:
        if _Holders.count == 0:
            _Holders.limiter = _libraries("scipy.linalg" in sys.modules).limit(limits=1)
        _Holders.count += 1
    try:
        yield
    finally:
        with _Holders.lock:
            _Holders.count -= 1
            if _Holders.count == 0:
                _Holders.limiter.restore_original_limits()
