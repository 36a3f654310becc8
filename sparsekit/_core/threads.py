"""The one place that decides which threads the compiled code runs on."""

import atexit
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from . import _blas_threads, _checks, _openmp

_requested: ContextVar[int | None] = ContextVar("sparsekit_threads", default=None)
_importing_process = os.getpid()


@contextmanager
def solving(n_threads: int | None) -> Iterator[None]:
    """`limit`, for a solver whose BLAS calls are small and come between its own threaded loops."""
    with limit(n_threads), _blas_threads.serial(_blas_threads.SCIPY):
        yield


def count() -> int:
    """Threads for a compiled loop started now."""
    # GNU OpenMP hangs in a forked child if the parent had started its pool.
    if not _openmp.AVAILABLE or os.getpid() != _importing_process:
        return 1
    requested = _requested.get()
    return _openmp.max_threads() if requested is None else min(requested, os.cpu_count() or 1)


@contextmanager
def limit(n_threads: int | None) -> Iterator[None]:
    """Apply a caller's ``n_threads`` to everything that this thread runs inside the block."""
    token = _requested.set(_requested.get() if n_threads is None else _checks.integer("n_threads", n_threads, 1))
    try:
        yield
    finally:
        _requested.reset(token)


def interruptibly(call: Callable[..., None], *arguments: Any) -> None:
    """Wait for a long call that releases the GIL. After Ctrl-C it runs on unseen, so it must own its arguments."""
    done = threading.Event()

    def run() -> None:
        try:
            call(*arguments)
        finally:
            done.set()

    threading.Thread(target=run, daemon=True).start()
    try:
        while not done.wait(0.1):  # a wait without end would miss a signal that went to another thread
            pass
    except KeyboardInterrupt:
        # An orderly exit unloads BLAS under the call. Python's exit after an uncaught Ctrl-C does not.
        atexit.register(lambda: isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) or done.wait())
        raise
