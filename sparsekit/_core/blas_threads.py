"""Keeps OpenBLAS on one thread while our own threads work.

Idle threads of each pool spin, so a solver that alternates between OpenMP loops and threaded BLAS calls runs up
to three times slower than on one thread. Other BLAS libraries share OpenMP's pool, and are left alone.
"""

import ctypes
import importlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# Each wheel brings its own copy of OpenBLAS, which is found through a module that links it.
SCIPY, NUMPY = "scipy.linalg.cython_blas", "numpy.linalg._umath_linalg"

_lock = threading.Lock()
_holds: dict[int, tuple[int, int]] = {}  # for each library: its users, and its thread count before the first


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@cache
def _controls(module: str) -> tuple[Any, Any, int] | None:
    """The functions that read and set the thread count, and a number that identifies the library."""
    try:
        library = ctypes.CDLL(importlib.import_module(module).__file__)
    except (ImportError, OSError):
        return None
    for name in (f"{prefix}openblas_{{}}_num_threads{suffix}" for prefix in ("scipy_", "") for suffix in ("", "64_")):
        if hasattr(library, name.format("get")):
            read, write = library[name.format("get")], library[name.format("set")]
            return read, write, ctypes.cast(read, ctypes.c_void_p).value or 0
    return None


@contextmanager
def serial(module: str) -> Iterator[None]:
    """The setting is one for the whole process, so the first to enter changes it and the last to leave restores it."""
    controls = _controls(module)
    if controls is None:
        yield
        return
    read, write, key = controls
    with _lock:
        users, before = _holds.get(key) or (0, read())
        _holds[key] = users + 1, before
        if not users and before > 1:
            write(1)
    try:
        yield
    finally:
        with _lock:
            users = _holds.pop(key)[0] - 1
            if users:
                _holds[key] = users, before
            elif before > 1:
                write(before)
