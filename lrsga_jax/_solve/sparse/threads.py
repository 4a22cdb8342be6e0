"""One thread for BLAS while SciPy works on a sparse H.

NumPy and SciPy each bring a BLAS, whose threads spin after every call. The sparse step makes thousands of short calls
to both, so those threads only take the cores from it.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_limit = contextlib.ExitStack()


@functools.cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so of solves that overlap, only the last to end may lift it."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
