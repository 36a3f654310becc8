"""Independent blocks of work, shared among threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from .._core import threads


def run_blocks(task: Callable[[slice], None], count: int, size: int) -> Iterator[int]:
    """Call ``task``, which should release the GIL, on slices that cover ``range(count)``. Yields how many are done.

    The slices do not depend on the number of threads, so neither does the result.
    """
    blocks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    workers = min(threads.count(), len(blocks)) if len(blocks) > 1 else 1
    if workers == 1:
        for block in blocks:
            task(block)
            yield block.stop
        return
    pool = ThreadPoolExecutor(workers, initializer=threads.unbind_worker, initargs=(1,))
    try:
        for block, _ in zip(blocks, pool.map(task, blocks), strict=True):
            yield block.stop
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C need not wait for the blocks that have begun
