"""Some rows of a matrix, without a copy of it."""

from collections.abc import Iterator

import numpy as np

from .._core.files import check_mapping
from .._core.types import Floats, Indices, slices
from ._arrays import Block, has_contiguous_columns
from ._base import BLOCK_ENTRIES, Matrix
from ._dense.array import Dense
from ._operator import describe_like

_SMALL_COPY = 2**24  # bytes of columns that a fit may copy to leave out rows; chosen by hand


class Rows(Matrix):
    """Some distinct rows of a matrix.

    A product with all of X gives the other rows weight zero. The columns that enter the model are copied without them.
    """

    def __init__(self, whole: Matrix, rows: Indices) -> None:
        self._whole = whole
        self._rows = rows
        self.shape = (len(rows), whole.shape[1])
        self._batch = whole._batch
        self._indexable = whole._indexable
        describe_like(self, whole)

    def rmatmul(self, V: Floats) -> Floats:
        return self._correlate(V)

    def columns(self, indices: Indices) -> Block:
        whole = self._whole
        if type(whole) is not Dense:
            return whole._take(indices)[self._rows]
        check_mapping(whole._array)
        if has_contiguous_columns(whole._array):
            return whole._array.T.take(indices, axis=0).take(self._rows, axis=1).T
        return whole._array[np.ix_(self._rows, indices)]

    def _blocks(self, indices: Indices) -> Iterator[tuple[slice, Block]]:
        step = BLOCK_ENTRIES // self._whole.shape[0]  # a piece is first read with all its rows
        for part in slices(len(indices), step):
            yield part, self._take(indices[part])

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        padded = np.zeros((V.shape[1], self._whole.shape[0]))
        padded[:, self._rows] = V.T
        return self._whole._correlate(padded.T, indices)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        padded = np.bincount(self._rows, weights, minlength=self._whole.shape[0])
        return self._whole._moments(padded.astype(np.float64))


def view_pays(matrix: Matrix, n_used: int) -> bool:
    """Return whether to fit `Rows` of a matrix, if about ``n_used`` columns will enter the model.

    That saves the solver the held-out rows, but copies those columns.
    """
    if type(matrix) is not Dense:
        return False
    copied_anyway = not has_contiguous_columns(matrix._array)
    return copied_anyway or matrix._array.itemsize * matrix.shape[0] * n_used <= _SMALL_COPY
