"""The one place that decides which threads the compiled code and BLAS run on."""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from .. import checks
from . import affinity

with affinity.unbound():  # each library counts the cores as it is loaded
    import scipy.linalg.cython_blas  # noqa: F401  (threadpoolctl finds only the libraries that are loaded)

    from .. import openmp

# The threads that were asked for, and those that BLAS is already held to.
_state: ContextVar[tuple[int | None, int | None]] = ContextVar("sparsekit_threads", default=(None, None))
_lock = threading.Lock()
_PF_FORKNOEXEC = 0x40  # Linux's flag for a process that was forked and has not run a new program since
_bound_cores = affinity.cores_of_places()  # empty unless OpenMP binds its threads
_worker = threading.local()


def _was_forked() -> bool:
    try:
        with open("/proc/self/stat", "rb") as stat:
            return bool(int(stat.read().rpartition(b")")[2].split()[6]) & _PF_FORKNOEXEC)
    except (OSError, ValueError, IndexError):
        return False


_forked = _was_forked()


def cores() -> int:
    """Those that this process may run on."""
    if _bound_cores:
        return len(_bound_cores)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count() -> int:
    """Threads for a compiled loop started now."""
    # GNU OpenMP hangs in a forked child if the parent had started its pool.
    if _forked or not openmp.AVAILABLE:
        return 1
    wanted = _state.get()[0] or openmp.max_threads()
    return wanted if wanted == 1 else min(wanted, cores())


def unbind_worker(team_size: int) -> None:
    """Let a Python thread other than the main one, and its OpenMP team, run on any core.

    Under ``OMP_PROC_BIND`` each such thread would keep to the main thread's core, and all their teams to the next few.
    """
    if not _bound_cores or threading.current_thread() is threading.main_thread():
        return
    if team_size > getattr(_worker, "n_unbound", 0):
        # GNU OpenMP binds a thread in its first parallel region, so the masks are widened inside one.
        openmp.call_in_team(partial(affinity.run_on, _bound_cores), team_size)
        _worker.n_unbound = team_size


class limit:
    """Apply a caller's ``n_threads`` to all that this thread runs inside the block. BLAS may be given fewer."""

    def __init__(self, n_threads: int | None, blas: int | None = None) -> None:
        self._given = None if n_threads is None else checks.integer("n_threads", n_threads, 1)
        self._blas = blas or self._given

    def __enter__(self) -> None:
        requested, blas = _state.get()
        self._pools = _blas_pools() if self._blas and (blas is None or self._blas < blas) else []
        # OpenMP's count is read first, because a BLAS that is built on it shares that count.
        self._token = _state.set(
            (self._given or requested or openmp.max_threads(), self._blas if self._pools else blas)
        )
        if _bound_cores:
            unbind_worker(count())
        for pool in self._pools:
            with _lock:
                pool.hold(self, self._blas or 1)

    def __exit__(self, *exception: object) -> None:
        _state.reset(self._token)
        for pool in self._pools:
            with _lock:
                pool.release(self)


def solving(n_threads: int | None) -> limit:
    """`limit`, for a solver whose BLAS calls are small and come between its own threaded loops.

    Idle threads of each pool spin, so alternating between the two is up to three times slower than one thread.
    """
    return limit(n_threads, blas=1)


class _BlasPool:
    """One library's thread count: the least that is asked for, and what it was once nobody asks any more."""

    def __init__(self, library: Any) -> None:
        self._library, self._holds = library, dict[object, tuple[int, int, int]]()  # thread, limit, count before
        self._per_thread: bool | None = None

    def hold(self, owner: object, most: int) -> None:
        now, others = self._library.num_threads or 1, self._rivals() if self._holds else []
        if now == 1 and not others:
            return
        self._holds[owner] = threading.get_ident(), most, others[0][2] if others else now
        if most < now:
            self._set(most)
            if self._per_thread is None:
                self._per_thread = self._count_elsewhere() != self._library.num_threads

    def release(self, owner: object) -> None:
        if (hold := self._holds.pop(owner, None)) is not None:
            wanted = min([hold[2], *(most for _, most, _ in self._rivals())])
            if wanted != self._library.num_threads:
                self._set(wanted)

    def release_other_threads(self) -> None:
        for owner, (thread, _, _) in list(self._holds.items()):
            if thread != threading.get_ident():
                self._holds.pop(owner) if self._per_thread else self.release(owner)

    def _rivals(self) -> list[tuple[int, int, int]]:
        return [hold for hold in self._holds.values() if not self._per_thread or hold[0] == threading.get_ident()]

    def _set(self, most: int) -> None:
        self._library.set_num_threads(most)
        # From 3.8, threadpoolctl ignores all but the thread that set a count, and the last to leave may be another.
        getattr(self._library, "clear_controlling_thread", bool)()

    def _count_elsewhere(self) -> int:
        seen: list[int] = []
        other = threading.Thread(target=lambda: seen.append(self._library.num_threads))
        other.start()
        other.join()
        return seen[0]


@cache
def _blas_pools() -> list[_BlasPool]:
    """Looking for the libraries takes longer than a small fit, so it is done once."""
    return [_BlasPool(library) for library in ThreadpoolController().select(user_api="blas").lib_controllers]


def _after_fork() -> None:
    """The child has only the thread that forked, so the others will never leave their blocks."""
    global _forked, _lock
    _forked, _lock = True, threading.Lock()
    if _blas_pools.cache_info().currsize:
        for pool in _blas_pools():
            pool.release_other_threads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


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
