"""Limit the threads of BLAS during many small fits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_limited = threading.Lock()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread: small products are faster so, and round alike in any worker.

    The thread that set the limit must be the one to lift it: threadpoolctl ignores any other, and
    under OpenMP each thread has its own. So the first caller does both, and whoever comes in the
    meantime changes nothing.
    """
    if not _limited.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limited.release()
