"""Where lines of two-bit calls are kept: in an array or a file, or in the chunks of a Dask array.

A line has a call for each sample, in PLINK's code, which `kernels.h` describes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core import threads
from ..._core.files import check_mapping
from ..._core.types import Floats, Indices, read_only, slices
from .._grid import Grid
from .._structured import split
from . import bits

Bytes = NDArray[np.uint8]

_CALL_WORK = 2**29  # bytes times vectors in one compiled call, which Ctrl-C cannot stop
_LEAST_LINES = 2000  # for each thread, to repay the tables of a product


def line_bytes(n: int) -> int:
    return (n + 3) // 4


def pack(codes: Bytes) -> Bytes:
    """Two-bit codes along the last axis, four to a byte."""
    packed = np.zeros((*codes.shape[:-1], line_bytes(codes.shape[-1])), np.uint8)
    for place in range(4):
        quarter = codes[..., place::4]
        packed[..., : quarter.shape[-1]] |= quarter << 2 * place
    return packed


class Calls(ABC):
    """``count`` lines of ``n`` calls. The defaults work on a few lines at a time."""

    n: int
    count: int

    @abstractmethod
    def fetch(self, lines: Indices) -> Bytes:
        """A copy of these lines."""

    def dots(self, lines: Indices, fills: Floats, V: Floats) -> Floats:
        """Each line, with its fill for a missing call, times each row of V."""
        product = np.empty((len(lines), len(V)))
        for part, array, rows in self._pieces(lines, len(V)):
            product[part] = bits.dots(array, rows, fills[part], V, threads.count())
        return product

    def tally(self, lines: Indices, weights: Floats) -> Floats:
        """For each line and each row of weights, the weight of each of the four codes."""
        masses = np.empty((len(lines), len(weights), 4))
        for part, array, rows in self._pieces(lines, 8):
            for r, row in enumerate(weights):
                masses[part, r] = bits.tally(array, rows, row, threads.count())
        return masses

    def _pieces(self, lines: Indices, vectors: int) -> Iterator[tuple[slice, Bytes, Indices | None]]:
        for part in slices(len(lines), self._step(vectors)):
            yield part, *self._locate(lines[part])

    def _step(self, vectors: int) -> int:
        return _LEAST_LINES * threads.count()

    def _locate(self, lines: Indices) -> tuple[Bytes, Indices | None]:
        """An array that holds these lines, and their rows in it."""
        return self.fetch(lines), None


class ArrayCalls(Calls):
    def __init__(self, array: Bytes, n: int) -> None:
        check_mapping(array)
        self.array = read_only(np.ascontiguousarray(array, np.uint8))
        self.n = n
        self.count = len(array)

    def __getstate__(self) -> dict[str, Any]:
        check_mapping(self.array)
        return vars(self)

    def fetch(self, lines: Indices) -> Bytes:
        check_mapping(self.array)
        return self.array[lines]

    def _step(self, vectors: int) -> int:
        return max(super()._step(vectors), _CALL_WORK // max(self.array.shape[1] * vectors, 1))

    def _locate(self, lines: Indices) -> tuple[Bytes, Indices | None]:
        check_mapping(self.array)
        return self.array, lines


class JoinedCalls(Calls):
    """The lines of one part after those of another."""

    def __init__(self, parts: Sequence[Calls]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *(part.count for part in parts)])
        self.n, self.count = parts[0].n, int(self._starts[-1])

    def fetch(self, lines: Indices) -> Bytes:
        packed = np.empty((len(lines), line_bytes(self.n)), np.uint8)
        for i, places, own in split(lines, self._starts):
            packed[places] = self._parts[i].fetch(own)
        return packed

    def dots(self, lines: Indices, fills: Floats, V: Floats) -> Floats:
        product = np.empty((len(lines), len(V)))
        for i, places, own in split(lines, self._starts):
            product[places] = self._parts[i].dots(own, fills[places], V)
        return product

    def tally(self, lines: Indices, weights: Floats) -> Floats:
        masses = np.empty((len(lines), len(weights), 4))
        for i, places, own in split(lines, self._starts):
            masses[places] = self._parts[i].tally(own, weights)
        return masses


def joined(parts: Sequence[Calls]) -> Calls:
    return parts[0] if len(parts) == 1 else JoinedCalls(parts)


def _chunk_fetch(chunk: Bytes, lines: Indices, *_: None) -> Bytes:
    return chunk[lines]


def _chunk_dots(chunk: Bytes, lines: Indices, V: Floats, fills: Floats) -> Floats:
    return ArrayCalls(chunk, len(V)).dots(lines, fills, np.array(V.T, order="C"))


def _chunk_tally(chunk: Bytes, lines: Indices, weights: Floats, _: None) -> Floats:
    return ArrayCalls(chunk, len(weights)).tally(lines, np.array(weights.T, order="C"))


class DaskCalls(Calls):
    def __init__(self, array: Any, n: int) -> None:
        self._grid = Grid("packed", array, n)
        self.array, self.n, self.count = array, n, len(array)

    def fetch(self, lines: Indices) -> Bytes:
        return self._grid.reduce(_chunk_fetch, np.hstack, np.empty((len(lines), line_bytes(self.n)), np.uint8), lines)

    def dots(self, lines: Indices, fills: Floats, V: Floats) -> Floats:
        return self._grid.reduce(_chunk_dots, sum, np.zeros((len(lines), len(V))), lines, V.T, fills)

    def tally(self, lines: Indices, weights: Floats) -> Floats:
        return self._grid.reduce(_chunk_tally, sum, np.zeros((len(lines), len(weights), 4)), lines, weights.T)
