"""Where records of two-bit calls are kept: in an array or a file, or in the chunks of a Dask array.

A *record* is one column of X as a .bed file keeps it: a call for each sample, four to a byte, with the first in the
lowest bits. Records are asked for by their numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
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

# PLINK's codes for a call.
TWO_COPIES = 0
MISSING = 1
ONE_COPY = 2
NO_COPIES = 3
N_CODES = 4
CALLS_IN_BYTE = 4

# These were chosen by hand.
_CALL_WORK = 2**29  # bytes times vectors in one compiled call, which Ctrl-C cannot stop
_LEAST_RECORDS = 2000  # for each thread, to repay the tables of a product
_TALLY_IN_VECTORS = 8  # the vectors whose product costs about as much as a tally


def record_bytes(n: int) -> int:
    """Return the size of a record of n calls."""
    return (n + CALLS_IN_BYTE - 1) // CALLS_IN_BYTE


def pack(codes: Bytes) -> Bytes:
    """Pack two-bit codes along the last axis, four to a byte."""
    packed = np.zeros((*codes.shape[:-1], record_bytes(codes.shape[-1])), np.uint8)
    for place in range(CALLS_IN_BYTE):
        quarter = codes[..., place::CALLS_IN_BYTE]
        packed[..., : quarter.shape[-1]] |= quarter << (2 * place)
    return packed


class Calls(ABC):
    """A source of ``count`` records of ``n`` calls. The default products fetch a few records at a time."""

    n: int
    count: int

    @abstractmethod
    def fetch(self, records: Indices) -> Bytes:
        """Return a copy of these records, with a row for each."""

    def dots(self, records: Indices, fills: Floats, V: Floats) -> Floats:
        """Return each record times each row of the (k, n) array V. A missing call stands for its record's fill."""
        product = np.empty((len(records), len(V)))
        for part in slices(len(records), self._records_at_once(len(V))):
            array, rows = self._locate(records[part])
            product[part] = bits.dots(array, rows, fills[part], V, threads.count())
        return product

    def tally(self, records: Indices, weights: Floats) -> Floats:
        """Return the total weight of each code, with shape (records, rows of weights, 4)."""
        masses = np.empty((len(records), len(weights), N_CODES))
        for part in slices(len(records), self._records_at_once(_TALLY_IN_VECTORS)):
            array, rows = self._locate(records[part])
            for r, row in enumerate(weights):
                masses[part, r] = bits.tally(array, rows, row, threads.count())
        return masses

    def _records_at_once(self, vectors: int) -> int:
        """Return how many records one compiled call should multiply by so many vectors."""
        return _LEAST_RECORDS * threads.count()

    def _locate(self, records: Indices) -> tuple[Bytes, Indices | None]:
        """Return an array that holds these records, and their rows in it. None stands for all its rows."""
        return self.fetch(records), None


class ArrayCalls(Calls):
    """Records in the rows of an array or a memory map, which are multiplied where they lie."""

    def __init__(self, array: Bytes, n: int) -> None:
        check_mapping(array)
        self.array = read_only(np.ascontiguousarray(array, np.uint8))
        self.n = n
        self.count = len(array)

    def __getstate__(self) -> object:
        check_mapping(self.array)
        return super().__getstate__()

    def fetch(self, records: Indices) -> Bytes:
        check_mapping(self.array)
        return self.array[records]

    def _records_at_once(self, vectors: int) -> int:
        return max(super()._records_at_once(vectors), _CALL_WORK // max(self.array.shape[1] * vectors, 1))

    def _locate(self, records: Indices) -> tuple[Bytes, Indices | None]:
        check_mapping(self.array)
        return self.array, records


class JoinedCalls(Calls):
    """The records of several sources of the same samples, one source after another."""

    def __init__(self, parts: Sequence[Calls]) -> None:
        self._parts = parts
        self._starts = np.cumsum([0, *(part.count for part in parts)])
        self.n = parts[0].n
        self.count = int(self._starts[-1])

    def fetch(self, records: Indices) -> Bytes:
        packed = np.empty((len(records), record_bytes(self.n)), np.uint8)
        for i, places, own in split(records, self._starts):
            packed[places] = self._parts[i].fetch(own)
        return packed

    def dots(self, records: Indices, fills: Floats, V: Floats) -> Floats:
        product = np.empty((len(records), len(V)))
        for i, places, own in split(records, self._starts):
            product[places] = self._parts[i].dots(own, fills[places], V)
        return product

    def tally(self, records: Indices, weights: Floats) -> Floats:
        masses = np.empty((len(records), len(weights), N_CODES))
        for i, places, own in split(records, self._starts):
            masses[places] = self._parts[i].tally(own, weights)
        return masses


def joined(parts: Sequence[Calls]) -> Calls:
    """Return one source with the records of all these."""
    return parts[0] if len(parts) == 1 else JoinedCalls(parts)


# Each of these is a task for `Grid.run`, so its vectors come as columns.


def _chunk_fetch(chunk: Bytes, records: Indices, *_: None) -> Bytes:
    return chunk[records]


def _chunk_dots(chunk: Bytes, records: Indices, V: Floats, fills: Floats) -> Floats:
    return ArrayCalls(chunk, len(V)).dots(records, fills, np.array(V.T, order="C"))


def _chunk_tally(chunk: Bytes, records: Indices, weights: Floats, _: None) -> Floats:
    return ArrayCalls(chunk, len(weights)).tally(records, np.array(weights.T, order="C"))


class DaskCalls(Calls):
    """Records in the rows of a Dask array, which are multiplied by the workers that hold them."""

    def __init__(self, array: Any, n: int) -> None:
        self._grid = Grid("packed", array, n_packed=n)
        self.array = array
        self.n = n
        self.count = len(array)

    def fetch(self, records: Indices) -> Bytes:
        packed = np.empty((len(records), record_bytes(self.n)), np.uint8)
        self._grid.reduce(_chunk_fetch, np.hstack, records, out=packed)
        return packed

    def dots(self, records: Indices, fills: Floats, V: Floats) -> Floats:
        product = np.zeros((len(records), len(V)))
        self._grid.reduce(_chunk_dots, sum, records, out=product, by_row=V.T, by_column=fills)
        return product

    def tally(self, records: Indices, weights: Floats) -> Floats:
        masses = np.zeros((len(records), len(weights), N_CODES))
        self._grid.reduce(_chunk_tally, sum, records, out=masses, by_row=weights.T)
        return masses
