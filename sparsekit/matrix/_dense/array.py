"""Arrays in memory or mapped from disk."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core import threads
from ..._core.files import check_mapping
from ..._core.types import Floats, Indices, read_only
from .._arrays import block_moments, float_array, has_contiguous_columns, operand
from .._base import Matrix
from .._columns import Columns
from .._scaling import Scaling
from . import products as dense_products

# These were chosen by hand.
_FEW_COLUMNS = 16  # gathering a column from rows reads a cache line for each entry, so it pays below one in this many
_MOST_KERNEL_RESULTS = 8  # for more, it is quicker to copy the columns and use BLAS


class Dense(Matrix):
    """A two-dimensional array or memory map.

    A float32 or float64 array with contiguous columns or rows is used in place; any other is copied once.
    Products accumulate in float64. Fortran order is the faster, because columns are then read where they lie.

    Parameters
    ----------
    X : array_like of shape (n, p)
    """

    _indexable = True

    def __init__(self, X: ArrayLike) -> None:
        self._array = read_only(float_array("X", X))
        self.shape = self._array.shape

    def __getstate__(self) -> object:
        check_mapping(self._array)
        return super().__getstate__()

    def rmatmul(self, V: Floats) -> Floats:
        return self._correlate(operand("V", V, self.shape[0])).reshape(self.shape[1], *np.shape(V)[1:])

    def columns(self, indices: Indices) -> NDArray[Any]:
        check_mapping(self._array)
        return self._array[:, indices]

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        check_mapping(self._array)
        if has_contiguous_columns(self._array):
            return dense_products.dots(self._array.T, indices, np.ascontiguousarray(V.T), threads.count())
        if indices is not None and _FEW_COLUMNS * len(indices) < self.shape[1]:
            return Dense(np.asfortranarray(self.columns(indices)))._correlate(V)
        product = dense_products.combine(self._array, None, np.ascontiguousarray(V), threads.count()).T
        return np.ascontiguousarray(product if indices is None else product[indices])

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        check_mapping(self._array)
        if has_contiguous_columns(self._array) and B.shape[1] <= _MOST_KERNEL_RESULTS:
            return dense_products.combine(self._array.T, indices, np.ascontiguousarray(B), threads.count()).T
        return super()._combine(indices, B)

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        check_mapping(self._array)
        if has_contiguous_columns(self._array) and not scaling.cancels():
            store.add_dense(self._array, indices, scaling.centres, scaling.factors)
        else:
            super()._add_columns(indices, scaling, store)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        check_mapping(self._array)
        return block_moments(self._array, weights)
