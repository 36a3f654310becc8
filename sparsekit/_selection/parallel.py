"""Folds in threads, which share X and the cores."""

import ctypes
import numbers
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .._core import threads
from ..families._names import BY_NAME
from ..families._response import Response
from ..matrix import Matrix, Sparse
from ..matrix._operator import Operator

_FEWEST_ENTRIES = 10**5  # of X
_MOST_ENTRIES = 2**26  # of X, times the folds at work, each of which may copy its columns

Task = TypeVar("Task")
Result = TypeVar("Result")


def count_workers(n_jobs: int | None) -> int:
    """As in scikit-learn, None is 1, -1 is every core and -2 is all but one; but never more than the cores."""
    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral):
        raise TypeError(f"n_jobs must be an integer, not {n_jobs!r}")
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0: use 1 for one fold at a time, or -1 for one on every core")
    cores = threads.cores()
    return min(n_jobs, cores) if n_jobs > 0 else max(cores + 1 + n_jobs, 1)


def default_workers(matrix: Matrix, response: Response) -> int:
    """One for each thread, as far as memory is modest, unless a user's code would run or Python would take the time."""
    X = Operator(matrix)
    is_own = X.array is not None or type(matrix) is Sparse if X.layout is None else X.layout.formula is None
    entries = X.pass_cost * response.K
    if not (is_own and type(response.family) in BY_NAME.values() and entries >= _FEWEST_ENTRIES):
        return 1
    return max(min(threads.count(), int(_MOST_ENTRIES / entries)), 1)


def thread_share(n_workers: int) -> int:
    return max(threads.count() // n_workers, 1)


def run_all(work: Callable[[Task], Result], tasks: Sequence[Task], n_workers: int, done: Callable[..., None]) -> None:
    """Call ``done(position, work(task))`` for each task, in order and in the caller's thread."""
    n_workers = min(n_workers, len(tasks))
    if n_workers <= 1:
        for position, task in enumerate(tasks):
            done(position, work(task))
        return
    share = thread_share(n_workers)
    waiting, outcomes = list(enumerate(tasks))[::-1], queue.SimpleQueue[tuple[int | None, Any]]()

    def serve() -> None:
        try:
            with threads.limit(share):
                while True:
                    try:
                        position, task = waiting.pop()
                    except IndexError:
                        return
                    outcomes.put((position, work(task)))
        except BaseException as error:
            outcomes.put((None, error))

    workers, early = [threading.Thread(target=serve) for _ in range(n_workers)], dict[int, Result]()
    with threads.solving(None):
        try:
            for worker in workers:
                worker.start()
            for position in range(len(tasks)):
                while position not in early:
                    try:  # a wait without end would miss a signal that the system gave to another thread
                        finished, outcome = outcomes.get(timeout=0.1)
                    except queue.Empty:
                        continue
                    if finished is None:
                        raise outcome
                    early[finished] = outcome
                done(position, early.pop(position))
        except BaseException:
            waiting.clear()
            for worker in filter(threading.Thread.is_alive, workers):
                # Signals reach only the main thread. This ends a worker at its next line of Python.
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(worker.ident or 0), ctypes.py_object(SystemExit)
                )
            raise
        for worker in workers:
            worker.join()
