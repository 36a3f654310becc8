"""Holding BLAS to fewer threads for a while, when several Python threads may ask for that at once.

Most builds of BLAS have one thread count for the whole process. So a library keeps the least count that any holder
asks for, and gets its first count back only when the last holder leaves. Some builds have a count for each thread, and
there only the holds of one thread bear on each other.
"""

import os
import threading
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


def hold(owner: object, limit: int) -> None:
    """Keep every BLAS at no more than ``limit`` threads, until this thread calls `release` for the same owner."""
    for library in _libraries():
        with _lock:
            library.hold(owner, limit)


def release(owner: object) -> None:
    for library in _libraries():
        with _lock:
            library.release(owner)


class _Hold(NamedTuple):
    thread: int  # the identity of the Python thread that asked
    limit: int
    original: int  # the library's count before anyone held it


class _BlasLibrary:
    """One library's thread count, and the holds on it."""

    def __init__(self, controller: Any) -> None:
        self._controller = controller
        self._holds: dict[object, _Hold] = {}
        self._is_per_thread: bool | None = None  # it is not known until the count is first lowered

    def hold(self, owner: object, limit: int) -> None:
        present = self._controller.num_threads or 1
        others = self._holds_on_this_count() if self._holds else []
        if present == 1 and not others:
            return
        original = others[0].original if others else present
        self._holds[owner] = _Hold(threading.get_ident(), limit, original)
        if limit < present:
            self._set(limit)
            if self._is_per_thread is None:
                self._is_per_thread = self._count_in_new_thread() != self._controller.num_threads

    def release(self, owner: object) -> None:
        ended = self._holds.pop(owner, None)
        if ended is None:
            return
        limits = [other.limit for other in self._holds_on_this_count()]
        wanted = min([ended.original, *limits])
        if wanted != self._controller.num_threads:
            self._set(wanted)

    def release_other_threads(self) -> None:
        for owner, held in list(self._holds.items()):
            if held.thread == threading.get_ident():
                continue
            if self._is_per_thread:
                del self._holds[owner]
            else:
                self.release(owner)

    def _holds_on_this_count(self) -> list[_Hold]:
        """Return the holds on the count that the calling thread sees."""
        if self._is_per_thread:
            return [held for held in self._holds.values() if held.thread == threading.get_ident()]
        return list(self._holds.values())

    def _set(self, count: int) -> None:
        self._controller.set_num_threads(count)
        # From 3.8, threadpoolctl ignores all but the thread that set a count, and the last to leave may be another.
        if hasattr(self._controller, "clear_controlling_thread"):
            self._controller.clear_controlling_thread()

    def _count_in_new_thread(self) -> int:
        seen: list[int] = []
        other = threading.Thread(target=lambda: seen.append(self._controller.num_threads))
        other.start()
        other.join()
        return seen[0]


@cache
def _libraries() -> list[_BlasLibrary]:
    """Return the loaded BLAS libraries. Looking for them takes longer than a small fit, so it is done once."""
    return [_BlasLibrary(controller) for controller in ThreadpoolController().select(user_api="blas").lib_controllers]


def _after_fork() -> None:
    """Undo what other threads held. A child has only the thread that forked, so they will never do so themselves."""
    global _lock
    _lock = threading.Lock()
    were_found = _libraries.cache_info().currsize > 0
    if were_found:
        for library in _libraries():
            library.release_other_threads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
