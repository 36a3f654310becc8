"""Tasks on the chunks of a Dask array, run where the chunks live.

A *band* is a row of chunks, and a *strip* is a column of them. Each chunk's task is given only its share of the
operands, and the workers merge the results in a tree, so that little travels.
"""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core import threads
from .._core.errors import import_extra
from .._core.files import check_mapping
from .._core.types import Floats, Indices
from ._structured import split

# These were chosen by hand.
_FAN_IN = 8  # partial results that one task merges
_GRAPH_BYTES = 2**18  # operands up to this size are not worth a message of their own
_SENDINGS = 4  # of one pass's operands, before a cluster that keeps losing them is given up

Task = Callable[..., Any]  # of a chunk, its columns, and its shares of the operands by row and by column
Merge = Callable[[Any], Any]  # of a list of results, in the order of their chunks
Operands = dict[tuple[str, int], Any]  # by kind, and by the number of the band or strip; None if there is none


class ChunkStrip(NamedTuple):
    """A column of chunks, and those of some wanted columns that it holds."""

    number: int
    places: Indices  # of those columns among the wanted ones
    columns: Indices  # within the strip


def is_dask_array(X: Any) -> bool:
    """Return whether X is a Dask array, without importing Dask."""
    return isinstance(X, getattr(sys.modules.get("dask.array"), "Array", ()))


def chunk_starts(name: str, array: Any) -> list[Indices]:
    """Return, for each axis of a 2-D Dask array, where its chunks start and where the last ends."""
    if array.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {array.shape}")
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} must have chunks of known size: call {name}.compute_chunk_sizes()")
    return [np.cumsum([0, *sizes]) for sizes in array.chunks]


def _delayed_chunks(array: Any) -> NDArray[Any]:
    """Return a 2-D array with a `dask.delayed` object for each chunk."""
    if hasattr(array, "to_delayed"):
        return array.to_delayed()
    # With array.query-planning an array is an expression, which has keys only once it is optimised.
    chunks = np.empty(array.numblocks, object)
    array = array.optimize()
    keys = array.__dask_keys__()
    layer = f"chunks-{array.name}"
    graph = import_extra("dask.highlevelgraph", "dask").HighLevelGraph.from_collections(
        layer, dict(array.__dask_graph__()), dependencies=()
    )
    for i, j in np.ndindex(chunks.shape):
        chunks[i, j] = import_extra("dask.delayed", "dask").Delayed(keys[i][j], graph, layer=layer)
    return chunks


def _in_one_thread(task: Callable[..., Any], *arguments: Any) -> Any:
    # The scheduler already gives each core a task. Entries that are not finite are reported by the caller.
    with threads.limit(1), np.errstate(invalid="ignore", over="ignore"):
        return task(*arguments)


def _on_chunk(task: Task, declared: tuple[int, int, str], chunk: Any, *arguments: Any) -> Any:
    """Check a chunk on its worker, and run a task on it. ``declared`` is its shape and the name of its array."""
    height, width, name = declared
    # Dask does not check that a chunk is what its array declares, and the kernels trust the sizes.
    if chunk.shape != (height, width):
        raise ValueError(f"a chunk of {name} has shape {chunk.shape}, but its array declares {(height, width)}")
    if isinstance(chunk, np.ndarray):
        check_mapping(chunk)
    if np.ma.is_masked(chunk):
        raise ValueError(f"{name} must have no masked entries")
    # An array that travelled to this worker may lie at any byte of its message.
    aligned = (np.require(part, requirements="A") if isinstance(part, np.ndarray) else part for part in arguments)
    return _in_one_thread(task, chunk, *aligned)


def _merged(level: Sequence[Any], merge: Merge) -> Any:
    """Return one delayed result, from a tree of tasks that merge these."""
    call = import_extra("dask", "dask").delayed(_in_one_thread)
    while len(level) > 1:
        level = [call(merge, list(level[i : i + _FAN_IN])) for i in range(0, len(level), _FAN_IN)]
    return level[0]


def _with_operands(compute: Callable[[Operands], tuple[Any, ...]], operands: Operands) -> tuple[Any, ...]:
    """Compute with a stand-in for each array. A cluster gets large ones once, and outside the task graph."""
    dask = import_extra("dask", "dask")
    arrays = {key: array for key, array in operands.items() if array is not None}
    client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "scatter") or sum(array.nbytes for array in arrays.values()) <= _GRAPH_BYTES:
        return compute(operands | {key: dask.delayed(array) for key, array in arrays.items()})
    # The scheduler can repeat a lost worker's tasks, but only we can replace the arrays that were lost with it.
    tries_left = _SENDINGS
    while True:
        try:
            futures = client.scatter(list(arrays.values()), hash=False)
            return compute(operands | dict(zip(arrays, futures, strict=True)))
        except (CancelledError, import_extra("distributed.comm", "dask").CommClosedError):
            tries_left -= 1
            if tries_left == 0:
                raise


class Grid:
    """A matrix's chunks, as `dask.delayed` objects.

    With ``n_packed``, the array holds genotypes of that many samples: each row is the record of one column of the
    matrix, with four calls to a byte. ``bands`` has the rows of the matrix in each band that is not empty.
    """

    def __init__(self, name: str, array: Any, n_packed: int | None = None) -> None:
        row_starts, column_starts = chunk_starts(name, array)
        chunks = _delayed_chunks(array)
        declared = np.empty(array.numblocks, object)
        for i, j in np.ndindex(array.numblocks):
            declared[i, j] = (array.chunks[0][i], array.chunks[1][j], name)
        if n_packed is not None:
            byte_starts = column_starts
            column_starts = row_starts
            row_starts = np.minimum(4 * byte_starts, n_packed)
            chunks = chunks.T
            declared = declared.T
        self._chunks = chunks
        self._declared = declared
        self._column_starts = column_starts
        bounds = enumerate(pairwise(row_starts.tolist()))
        self.bands = {i: slice(start, stop) for i, (start, stop) in bounds if stop > start}

    def strips(self, indices: Indices) -> list[ChunkStrip]:
        """Return the strips that hold some of these columns."""
        return [ChunkStrip(*strip) for strip in split(indices, self._column_starts)]

    def run(
        self,
        task: Task,
        merge: Merge,
        strips: list[ChunkStrip],
        *,
        by_row: Floats | None = None,
        by_column: Floats | None = None,
        across: bool = False,
    ) -> tuple[Any, ...]:
        """Run ``task(chunk, its columns, its share of by_row, its share of by_column)`` on these strips' chunks.

        Return a result for each strip, merged from top to bottom, or else one merged ``across`` each band.
        """
        dask = import_extra("dask", "dask")
        call = dask.delayed(_on_chunk)
        operands: Operands = {}
        for i, rows in self.bands.items():
            operands["by_row", i] = None if by_row is None else by_row[rows]
        for strip in strips:
            operands["columns", strip.number] = strip.columns
            operands["by_column", strip.number] = None if by_column is None else by_column[strip.places]

        def compute(sent: Operands) -> tuple[Any, ...]:
            def on_chunk(i: int, j: int) -> Any:
                shares = sent["columns", j], sent["by_row", i], sent["by_column", j]
                return call(task, self._declared[i, j], self._chunks[i, j], *shares)

            by_strip = [[on_chunk(i, strip.number) for i in self.bands] for strip in strips]
            to_merge = zip(*by_strip, strict=True) if across else by_strip
            return dask.compute(*(_merged(tasks, merge) for tasks in to_merge))

        return _with_operands(compute, operands)

    def reduce(
        self,
        task: Task,
        merge: Merge,
        indices: Indices,
        *,
        out: NDArray[Any],
        by_row: Floats | None = None,
        by_column: Floats | None = None,
    ) -> None:
        """Fill a row of ``out`` for each of these columns, merging the results of its chunks from top to bottom."""
        if not self.bands:
            return
        strips = self.strips(indices)
        results = self.run(task, merge, strips, by_row=by_row, by_column=by_column)
        for strip, result in zip(strips, results, strict=True):
            out[strip.places] = result
