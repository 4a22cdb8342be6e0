"""Threads around SciPy's work on a sparse H: one of its own for a long call, and only one for BLAS.

NumPy and SciPy each bring a BLAS, whose threads spin after every call. The sparse step makes thousands of short calls
to both, so those threads only take the cores from it.
"""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

from threadpoolctl import ThreadpoolController

_Value = TypeVar("_Value")
_POLL_SECONDS = 0.1  # on Windows a wait without a limit is deaf to Ctrl-C


class Background(Generic[_Value]):
    """A long call on a thread of its own, so that Python sees Ctrl-C while it waits.

    The thread keeps the value for as long as this object lives: SciPy frees factors only where they were made.
    After Ctrl-C it finishes the call unseen, and does not keep Python from exiting.
    """

    def __init__(self, function: Callable[[], _Value]) -> None:
        done: Future[None] = Future()
        held: list[_Value] = []
        is_dropped = threading.Event()

        def work() -> None:
            try:
                held.append(function())
            except Exception as error:
                done.set_exception(error)
            else:
                done.set_result(None)
                is_dropped.wait()
                held.clear()

        self._held = held
        weakref.finalize(self, is_dropped.set).atexit = False
        threading.Thread(target=work, daemon=True, name="lrsga-sparse").start()
        while not done.done():
            wait([done], _POLL_SECONDS)
        done.result()

    @property
    def value(self) -> _Value:
        return self._held[0]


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
