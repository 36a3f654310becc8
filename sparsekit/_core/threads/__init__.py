"""The one place that decides which threads the compiled code and BLAS run on.

A front end wraps its work in `limit` or `solving`, and each compiled loop is then given `count` threads.
"""

import os
import threading
from contextvars import ContextVar
from functools import partial

from .. import checks
from . import affinity, blas
from .waiting import interruptibly as interruptibly

with affinity.unbound():  # each library counts the cores as it is loaded
    import scipy.linalg.cython_blas  # noqa: F401  (threadpoolctl finds only the libraries that are loaded)

    from .. import openmp

_FLAGS_FIELD = 6  # of /proc/self/stat, counted from the one after the program's name
_PF_FORKNOEXEC = 0x40  # Linux's flag for a process that was forked and has not run a new program since

# The blocks of `limit` that are open in this thread have asked for so many threads, and hold BLAS to so many.
_requested: ContextVar[int | None] = ContextVar("sparsekit_threads", default=None)
_blas_limit: ContextVar[int | None] = ContextVar("sparsekit_blas_threads", default=None)
_bound_cores = affinity.cores_of_places()  # empty unless OpenMP binds its threads
_worker = threading.local()


def _was_forked_before_import() -> bool:
    """Return whether this process is a forked child. Only Linux tells, so elsewhere the answer is no."""
    try:
        with open("/proc/self/stat", "rb") as stat:
            _, _, after_name = stat.read().rpartition(b")")
        flags = int(after_name.split()[_FLAGS_FIELD])
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _PF_FORKNOEXEC)


def _note_fork() -> None:
    global _is_forked
    _is_forked = True


_is_forked = _was_forked_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def cores() -> int:
    """Return the number of cores that this process may run on."""
    if _bound_cores:
        return len(_bound_cores)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def count() -> int:
    """Return the number of threads for a compiled loop that starts now."""
    # GNU OpenMP hangs in a forked child if the parent had started its pool.
    if _is_forked or not openmp.AVAILABLE:
        return 1
    wanted = _requested.get() or openmp.max_threads()
    if wanted == 1:
        return 1  # counting the cores would take a system call
    return min(wanted, cores())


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
    """Apply a caller's ``n_threads`` to all that this thread runs inside the block. None keeps what is in force.

    ``blas_threads`` gives BLAS a limit of its own. A block never raises the limit that an outer one has put on BLAS.
    """

    def __init__(self, n_threads: int | None, blas_threads: int | None = None) -> None:
        self._n_threads = None if n_threads is None else checks.integer("n_threads", n_threads, 1)
        self._blas_threads = blas_threads or self._n_threads

    def __enter__(self) -> None:
        # OpenMP's count is read before BLAS is held, because a BLAS that is built on OpenMP shares that count.
        n_threads = self._n_threads or _requested.get() or openmp.max_threads()
        self._blas_token = None
        outer = _blas_limit.get()
        if self._blas_threads is not None and (outer is None or self._blas_threads < outer):
            blas.hold(self, self._blas_threads)
            self._blas_token = _blas_limit.set(self._blas_threads)
        self._token = _requested.set(n_threads)
        if _bound_cores:
            unbind_worker(count())

    def __exit__(self, *exception: object) -> None:
        _requested.reset(self._token)
        if self._blas_token is not None:
            _blas_limit.reset(self._blas_token)
            blas.release(self)


def solving(n_threads: int | None) -> limit:
    """Return the `limit` for a solver whose BLAS calls are small and come between its own threaded loops.

    It holds BLAS at one thread. Idle threads of each pool spin, so alternating between the two pools is up to three
    times slower than one thread.
    """
    return limit(n_threads, blas_threads=1)
