"""What the matrices that are not plain arrays have in common."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats, Indices, index_range
from ._arrays import canonical_csc, operand
from ._base import Matrix


def positions(name: str, values: Any, size: int) -> Indices:
    """A slice, a Boolean mask or a sequence of indices, as a new array of indices in range(size)."""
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


def runs(keys: Indices) -> Iterator[tuple[int, slice]]:
    """Each stretch of equal keys."""
    bounds = [0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(keys)] if len(keys) else []
    return ((int(keys[start]), slice(start, stop)) for start, stop in pairwise(bounds))


def split(indices: Indices, starts: Indices) -> Iterator[tuple[int, Indices, Indices]]:
    """For each part that holds some of the indices: its number, their places in ``indices``, and theirs in it."""
    owners = np.searchsorted(starts, indices, side="right") - 1
    order = np.argsort(owners, kind="stable")
    return ((owner, order[run], indices[order[run]] - starts[owner]) for owner, run in runs(owners[order]))


def gather_columns(n: int, blocks: Sequence[tuple[Indices, Any]]) -> Any:
    """Put each block's columns in its places. The result is sparse if any block is."""
    if any(sp.issparse(block) for _, block in blocks):
        joined = sp.hstack([sp.csc_array(block) for _, block in blocks], format="csc")
        return canonical_csc("X", joined[:, np.argsort(np.concatenate([places for places, _ in blocks]))])
    dtype = np.result_type(np.float32, *{block.dtype for _, block in blocks})
    array = np.empty((n, sum(len(places) for places, _ in blocks)), dtype, order="F")
    for places, block in blocks:
        array[:, places] = block
    return array


class Structured(Matrix):
    """A built-in kind: it gives `_correlate` and `_take`, and the public methods check their arguments."""

    def rmatmul(self, V: Floats) -> Floats:
        return self._correlate(operand("V", V, self.shape[0])).reshape(self.shape[1], *np.shape(V)[1:])

    def columns(self, indices: Indices) -> Any:
        return self._take(positions("indices", indices, self.shape[1]))

    def _or_all(self, indices: Indices | None) -> Indices:
        return index_range(self.shape[1]) if indices is None else indices

    @abstractmethod
    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats: ...

    @abstractmethod
    def _take(self, indices: Indices) -> Any: ...
