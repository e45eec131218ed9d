"""One BLAS thread for small matrices, given back when the work is done.

numpy, scipy and slycot each bring a thread pool. On small matrices the pools
spin against each other, and several threads are much slower than one.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# From this order on, threads speed up a dense factorisation.
_THREADS_PAY_FROM = 1000

_lock = threading.Lock()
_holders: list[object] = []
_restore = contextlib.ExitStack()
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def blas_threads_for(order: int = 0) -> Iterator[None]:
    """Limit BLAS to one thread, unless the matrices are of an order that gains from more."""
    if order >= _THREADS_PAY_FROM:
        yield
        return
    # The limit is process-wide: with concurrent calls, the last one out restores it.
    with _lock:
        if not _holders:
            _restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _restore.close()
