"""Tasks on the chunks of a Dask array, run where the chunks live."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from itertools import pairwise
from typing import Any

import numpy as np

from .._core import threads
from .._core.errors import import_extra
from .._core.files import check_mapping
from .._core.types import Indices
from ._structured import split

_FAN_IN = 8  # partial results that one task merges
_GRAPH_BYTES = 2**18  # operands up to this size are not worth a message of their own
_SENDINGS = 4  # of one pass's operands, before a cluster that keeps losing them is given up


def is_dask_array(X: Any) -> bool:
    return isinstance(X, getattr(sys.modules.get("dask.array"), "Array", ()))


def chunk_starts(name: str, array: Any) -> list[Indices]:
    """Where the chunks start along each axis of a 2-D Dask array, and its end."""
    if array.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {array.shape}")
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} must have chunks of known size: call {name}.compute_chunk_sizes()")
    return [np.cumsum([0, *sizes]) for sizes in array.chunks]


def _delayed_chunks(array: Any) -> Any:
    if hasattr(array, "to_delayed"):
        return array.to_delayed()
    # With array.query-planning an array is an expression, which has keys only once it is optimised.
    array, chunks = array.optimize(), np.empty(array.numblocks, object)
    keys, layer = array.__dask_keys__(), f"chunks-{array.name}"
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


def _on_chunk(task: Callable[..., Any], declared: tuple[int, int, str], chunk: Any, *arguments: Any) -> Any:
    # Dask does not check that a chunk is what its array declares, and the kernels trust the sizes.
    if chunk.shape != declared[:2]:
        raise ValueError(f"a chunk of {declared[2]} has shape {chunk.shape}, but its array declares {declared[:2]}")
    if isinstance(chunk, np.ndarray):
        check_mapping(chunk)
    if np.ma.is_masked(chunk):
        raise ValueError(f"{declared[2]} must have no masked entries")
    # An array that travelled to this worker may lie at any byte of its message.
    aligned = (np.require(part, requirements="A") if isinstance(part, np.ndarray) else part for part in arguments)
    return _in_one_thread(task, chunk, *aligned)


def _merged(level: Sequence[Any], merge: Callable[[Any], Any]) -> Any:
    call = import_extra("dask", "dask").delayed(_in_one_thread)
    while len(level) > 1:
        level = [call(merge, list(level[i : i + _FAN_IN])) for i in range(0, len(level), _FAN_IN)]
    return level[0]


def _with_operands(compute: Callable[[dict[Any, Any]], Any], operands: dict[Any, Any]) -> Any:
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
            if not (tries_left := tries_left - 1):
                raise


class Grid:
    """A matrix's chunks, as `dask.delayed` objects. With ``n_packed``, the array has a line of calls in each row."""

    def __init__(self, name: str, array: Any, n_packed: int | None = None) -> None:
        row_starts, self._column_starts = chunk_starts(name, array)
        self._chunks, self._declared = _delayed_chunks(array), np.empty(array.numblocks, object)
        for i, j in np.ndindex(array.numblocks):
            self._declared[i, j] = (array.chunks[0][i], array.chunks[1][j], name)
        if n_packed is not None:
            row_starts, self._column_starts = np.minimum(4 * self._column_starts, n_packed), row_starts
            self._chunks, self._declared = self._chunks.T, self._declared.T
        self.bands = {i: slice(*ends) for i, ends in enumerate(pairwise(row_starts.tolist())) if ends[1] > ends[0]}

    def strips(self, indices: Indices) -> list[tuple[int, Indices, Indices]]:
        """For each strip of chunks with some of these columns: its number, their places in ``indices`` and in it."""
        return list(split(indices, self._column_starts))

    def run(
        self,
        task: Callable[..., Any],
        merge: Callable[[Any], Any],
        strips: list[tuple[int, Indices, Indices]],
        by_row: Any = None,
        by_column: Any = None,
        across: bool = False,
    ) -> tuple[Any, ...]:
        """``task(chunk, its columns, its share of by_row, its share of by_column)`` for the chunks of these strips.

        The workers merge the results of each strip from top to bottom, or else those ``across`` each band.
        """
        dask = import_extra("dask", "dask")
        call = dask.delayed(_on_chunk)
        operands = {("rows", i): None if by_row is None else by_row[rows] for i, rows in self.bands.items()}
        for j, places, own in strips:
            operands["columns", j], operands["share", j] = own, None if by_column is None else by_column[places]

        def compute(sent: dict[Any, Any]) -> tuple[Any, ...]:
            def on_chunk(i: int, j: int) -> Any:
                shares = sent["columns", j], sent["rows", i], sent["share", j]
                return call(task, self._declared[i, j], self._chunks[i, j], *shares)

            lists: Any = [[on_chunk(i, j) for i in self.bands] for j, _, _ in strips]
            lists = zip(*lists, strict=True) if across else lists
            return dask.compute(*(_merged(tasks, merge) for tasks in lists))

        return _with_operands(compute, operands)

    def reduce(
        self,
        task: Callable[..., Any],
        merge: Callable[[Any], Any],
        out: Any,
        indices: Indices,
        by_row: Any = None,
        by_column: Any = None,
    ) -> Any:
        """Fill a row of ``out`` for each of these columns, merging the results of its chunks from top to bottom."""
        if self.bands:
            strips = self.strips(indices)
            for (_, places, _), result in zip(strips, self.run(task, merge, strips, by_row, by_column), strict=True):
                out[places] = result
        return out
