"""SciPy sparse matrices."""

from typing import Any

import numpy as np

from ..._core import threads
from ..._core.files import check_mapping
from ..._core.types import Floats, Indices, index_range, read_only
from .._arrays import Block, block_moments, canonical_csc, operand
from .._base import Matrix, add_sparse_block
from .._columns import Columns
from .._scaling import Scaling
from . import compressed

# What a pass costs, in dense float64 entries. These were chosen by hand.
_ENTRY_COST = 5.0
_COLUMN_COST = 30.0


class Sparse(Matrix):
    """A SciPy sparse matrix or array, which never becomes dense.

    Float64 CSC with sorted, unique indices of 32 or 64 bits is used in place; any other form is converted once.

    Parameters
    ----------
    X : sparse matrix of shape (n, p)
    """

    _indexable = True

    def __init__(self, X: Any) -> None:
        csc = canonical_csc("X", X)  # a new object, whose arrays may be the caller's
        csc.data = read_only(csc.data)
        csc.indices = read_only(csc.indices)
        csc.indptr = read_only(csc.indptr)
        self._csc = csc
        self.shape = self._csc.shape

    def __getstate__(self) -> object:
        self._checked_csc()
        return super().__getstate__()

    def _checked_csc(self) -> Any:
        """Return the entries, unless one of their arrays maps a file that has since been cut short."""
        csc = self._csc
        check_mapping(csc.data)
        check_mapping(csc.indices)
        check_mapping(csc.indptr)
        return csc

    def rmatmul(self, V: Floats) -> Floats:
        return self._correlate(operand("V", V, self.shape[0])).reshape(self.shape[1], *np.shape(V)[1:])

    def columns(self, indices: Indices) -> Any:
        return self._checked_csc()[:, indices]

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        csc = self._checked_csc()
        columns = index_range(self.shape[1]) if indices is None else indices
        return compressed.dots(csc.data, csc.indices, csc.indptr, columns, np.ascontiguousarray(V.T), threads.count())

    def _pass_cost(self) -> float:
        return _ENTRY_COST * self._checked_csc().nnz + _COLUMN_COST * self.shape[1]

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        return self.columns(indices) @ B

    def _take(self, indices: Indices) -> Block:
        return self.columns(indices)

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        add_sparse_block(self.columns(indices), scaling, store)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        return block_moments(self._checked_csc(), weights)
