"""The package's one pool of Python threads, for folds, right-hand sides and traces."""

import ctypes
import numbers
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from .. import threads
from ..types import slices
from .waiting import POLL_SECONDS

Task = TypeVar("Task")
Result = TypeVar("Result")


def count_workers(n_jobs: int | None) -> int:
    """Return the number of workers for ``n_jobs``, which is never more than the cores.

    As in scikit-learn, None is 1, -1 is every core and -2 is all but one.
    """
    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral):
        raise TypeError(f"n_jobs must be an integer, not {n_jobs!r}")
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0: use 1 for one fold at a time, or -1 for one on every core")
    cores = threads.cores()
    return min(n_jobs, cores) if n_jobs > 0 else max(cores + 1 + n_jobs, 1)


def thread_share(n_workers: int) -> int:
    """Return the number of threads that each of so many workers may give to its compiled loops."""
    return max(threads.count() // n_workers, 1)


def run_all(
    work: Callable[[Task], Result], tasks: Sequence[Task], n_workers: int, done: Callable[[int, Result], None]
) -> None:
    """Call ``done(position, work(task))`` for each task. The calls of ``done`` are in order, in the caller's thread.

    An error in any task, or Ctrl-C, stops the others and is raised here.
    """
    n_workers = min(n_workers, len(tasks))
    if n_workers <= 1:
        for position, task in enumerate(tasks):
            done(position, work(task))
        return
    pool = _Pool(work, tasks, n_workers)
    with threads.solving(None):
        try:
            pool.start()
            for position in range(len(tasks)):
                done(position, pool.result(position))
        except BaseException:
            pool.cancel()
            raise
        pool.join()


def run_blocks(work: Callable[[slice], None], count: int, size: int, done: Callable[[int], None] | None = None) -> None:
    """Call ``work``, which should release the GIL, on slices of that size that cover ``range(count)``.

    ``done`` is told how many items are finished. The slices do not depend on the number of threads, so neither does
    the result.
    """
    blocks = list(slices(count, size))

    def report(position: int, _: None) -> None:
        if done is not None:
            done(blocks[position].stop)

    run_all(work, blocks, threads.count() if len(blocks) > 1 else 1, report)


class _Pool(Generic[Task, Result]):
    """Threads that each take the next task until none is left."""

    def __init__(self, work: Callable[[Task], Result], tasks: Sequence[Task], n_workers: int) -> None:
        self._work = work
        self._share = thread_share(n_workers)
        self._waiting = list(enumerate(tasks))[::-1]  # the next task is last
        self._outcomes = queue.SimpleQueue[tuple[int | None, Any]]()  # a position and its result, or None and an error
        self._early: dict[int, Result] = {}  # results that came before their turn
        self._workers = [threading.Thread(target=self._serve) for _ in range(n_workers)]

    def start(self) -> None:
        for worker in self._workers:
            worker.start()

    def result(self, position: int) -> Result:
        """Wait for the result of one task, or raise the first error of any."""
        while position not in self._early:
            try:
                finished, outcome = self._outcomes.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            if finished is None:
                raise outcome
            self._early[finished] = outcome
        return self._early.pop(position)

    def cancel(self) -> None:
        """Drop the tasks that have not begun, and stop the others without waiting for them."""
        self._waiting.clear()
        for worker in self._workers:
            if worker.is_alive():
                # Signals reach only the main thread. This ends a worker at its next line of Python.
                identity = ctypes.c_ulong(worker.ident or 0)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, ctypes.py_object(SystemExit))

    def join(self) -> None:
        for worker in self._workers:
            worker.join()

    def _serve(self) -> None:
        try:
            with threads.limit(self._share):
                for position, task in self._take_tasks():
                    self._outcomes.put((position, self._work(task)))
        except BaseException as error:
            self._outcomes.put((None, error))

    def _take_tasks(self) -> Iterator[tuple[int, Task]]:
        """Yield the tasks that this worker wins, with their positions. A pop is atomic, so no lock is needed."""
        while True:
            try:
                taken = self._waiting.pop()
            except IndexError:
                return
            yield taken
