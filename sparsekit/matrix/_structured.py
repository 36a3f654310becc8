"""What the matrices that are not plain arrays have in common."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks
from .._core.types import Floats, Indices, index_range
from ._arrays import Block, canonical_csc, operand
from ._base import Matrix, runs


def positions(name: str, values: Any, size: int) -> Indices:
    """Turn a slice, a Boolean mask or a sequence of indices into a new array of indices in range(size)."""
    if isinstance(values, slice):
        return index_range(*values.indices(size))
    array = np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension, but has shape {array.shape}")
    if array.dtype.kind == "b":
        if len(array) != size:
            raise ValueError(f"{name} is a mask, so it must have length {size}, but has length {len(array)}")
        return np.flatnonzero(array)
    if array.size == 0:
        return np.empty(0, np.intp)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, a mask or a slice, not {array.dtype}")
    checks.reject(name, array, (array < -size) | (array >= size), f"be indices below {size}")
    return array.astype(np.intp) % size


def take_labels(labels: NDArray[Any] | None, indices: Indices) -> NDArray[Any] | None:
    """Return the groups or the names of some columns, if the matrix has any."""
    return None if labels is None else np.asarray(labels)[indices]


def owners_of(indices: Indices, starts: Indices) -> Indices:
    """Return the part that holds each index, where part i has those from ``starts[i]`` up to ``starts[i + 1]``."""
    return np.searchsorted(starts, indices, side="right") - 1


def split(indices: Indices, starts: Indices) -> Iterator[tuple[int, Indices, Indices]]:
    """Share indices out among parts, which are given as in `owners_of`.

    For each part that holds any, yield its number, their places in ``indices``, and their own indices within it.
    """
    owners = owners_of(indices, starts)
    order = np.argsort(owners, kind="stable")
    for owner, run in runs(owners[order]):
        places = order[run]
        yield owner, places, indices[places] - starts[owner]


def gather_columns(n: int, blocks: Sequence[tuple[Indices, Block]]) -> Block:
    """Join blocks of n rows, each given with the places of its columns. The result is sparse if any block is."""
    if any(sp.issparse(block) for _, block in blocks):
        joined = sp.hstack([sp.csc_array(block) for _, block in blocks], format="csc")
        order = np.argsort(np.concatenate([places for places, _ in blocks]))
        return canonical_csc("X", joined[:, order])
    dtype = np.result_type(np.float32, *{block.dtype for _, block in blocks})
    array = np.empty((n, sum(len(places) for places, _ in blocks)), dtype, order="F")
    for places, block in blocks:
        array[:, places] = block
    return array


class Structured(Matrix):
    """A built-in kind of matrix. It gives `_correlate` and `_take`, and the public methods check and call those."""

    def rmatmul(self, V: Floats) -> Floats:
        return self._correlate(operand("V", V, self.shape[0])).reshape(self.shape[1], *np.shape(V)[1:])

    def columns(self, indices: Indices) -> Any:
        return self._take(positions("indices", indices, self.shape[1]))

    def _or_all(self, indices: Indices | None) -> Indices:
        """Return these columns, or all of them for None."""
        return index_range(self.shape[1]) if indices is None else indices

    @abstractmethod
    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats: ...

    @abstractmethod
    def _take(self, indices: Indices) -> Block: ...
