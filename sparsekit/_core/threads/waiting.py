"""Waiting for a long call in a way that Ctrl-C can end."""

import atexit
import sys
import threading
from collections.abc import Callable
from typing import Any

POLL_SECONDS = 0.1  # a wait without end would miss a signal that the system gave to another thread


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
        while not done.wait(POLL_SECONDS):
            pass
    except KeyboardInterrupt:
        atexit.register(_wait_at_exit, done)
        raise


def _wait_at_exit(done: threading.Event) -> None:
    """Let an abandoned call finish, because an orderly exit would unload BLAS under it.

    Python's exit after an uncaught Ctrl-C unloads nothing, so it need not wait.
    """
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        done.wait()
