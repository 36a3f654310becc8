"""Some rows of a matrix, without a copy of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.files import check_mapping
from .._core.types import Floats, Indices, slices
from ._arrays import has_contiguous_columns
from ._base import _CHUNK_ENTRIES, Matrix
from ._dense.array import Dense
from ._operator import describe_like

_SMALL_COPY = 2**24  # bytes


class Rows(Matrix):
    """Products with all of X give the other rows weight zero; the columns that enter the model leave them out."""

    def __init__(self, whole: Matrix, rows: Indices) -> None:
        self._whole, self._rows, self.shape = whole, rows, (len(rows), whole.shape[1])
        self._batch, self._indexable = whole._batch, whole._indexable
        describe_like(self, whole)

    def rmatmul(self, V: Floats) -> Floats:
        return self._correlate(V)

    def columns(self, indices: Indices) -> Any:
        whole = self._whole
        if type(whole) is not Dense:
            return whole._take(indices)[self._rows]
        check_mapping(whole._array)
        if has_contiguous_columns(whole._array):
            return whole._array.T.take(indices, axis=0).take(self._rows, axis=1).T
        return whole._array[np.ix_(self._rows, indices)]

    def _blocks(self, indices: Indices) -> Iterator[tuple[slice, Any]]:
        step = _CHUNK_ENTRIES // self._whole.shape[0]  # a piece is first read with all its rows
        return ((part, self._take(indices[part])) for part in slices(len(indices), step))

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        padded = np.zeros((V.shape[1], self._whole.shape[0]))
        padded[:, self._rows] = V.T
        return self._whole._correlate(padded.T, indices)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        return self._whole._moments(np.bincount(self._rows, weights, self._whole.shape[0]).astype(np.float64))


def view_pays(matrix: Matrix, n_used: int) -> bool:
    """Whether to fit `Rows`, which saves the solver the held-out rows but copies the columns in the model."""
    if type(matrix) is not Dense:
        return False
    copied_anyway = not has_contiguous_columns(matrix._array)
    return copied_anyway or matrix._array.itemsize * matrix.shape[0] * n_used <= _SMALL_COPY
