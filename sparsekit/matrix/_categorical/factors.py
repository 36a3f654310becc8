"""Factors kept as vectors of codes, alone or among the other columns of a table."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._core import threads
from ..._core.types import Floats, Indices, Mask, index_range
from .._arrays import Block
from .._base import Matrix, add_sparse_block
from .._columns import Columns
from .._scaling import Scaling
from .._stack import Stacked
from .._structured import Structured, owners_of, split
from .._views import ColumnSubset
from .cells import level_sums

_CODE_COST = 4.0  # of one code in a pass, in dense float64 entries; chosen by hand


class CodedFactors(Structured):
    """An indicator column for each level of each factor.

    Row f of ``codes`` has factor f's level in each row of the matrix, or -1 for none, and ``widths[f]`` is its number
    of levels.
    """

    _indexable = True

    def __init__(self, codes: NDArray[np.int32], widths: Sequence[int]) -> None:
        self._codes = codes
        self._starts = np.cumsum([0, *widths], dtype=np.intp)
        self.shape = (codes.shape[1], int(self._starts[-1]))

    def _sums(self, V: Floats, factors: Indices) -> Floats:
        """Return the sums of V's rows in each level of these factors, and zero for the other factors.

        Each factor's levels follow a row for no level. So column j, of factor f, has row j + f + 1.
        """
        sums = np.zeros((self.shape[1] + len(self._codes), V.shape[1]))
        first_rows = self._starts[factors] + factors
        level_sums(self._codes, factors, first_rows, np.ascontiguousarray(V), sums, threads.count())
        return sums

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        columns = self._or_all(indices)
        factors = owners_of(columns, self._starts)
        return self._sums(V, np.unique(factors))[columns + factors + 1]

    def _pass_cost(self) -> float:
        return _CODE_COST * self._codes.size

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        product = np.zeros((self.shape[0], B.shape[1]))
        for factor, places, levels in split(indices, self._starts):
            width = self._starts[factor + 1] - self._starts[factor]
            table = np.zeros((width + 1, B.shape[1]))  # the last row, which stays zero, is for the code -1
            np.add.at(table, levels, B[places])
            product += table.take(self._codes[factor], axis=0)
        return product

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        all_factors = index_range(len(self._codes))
        sums = self._sums(weights[:, None], all_factors)[:, 0]
        # Each factor's own total is the divisor, so that a level that holds all the weight has a share of exactly 1.
        totals = np.add.reduceat(sums, self._starts[:-1] + all_factors)
        columns = index_range(self.shape[1])
        factors = owners_of(columns, self._starts)
        shares = sums[columns + factors + 1] / totals[factors]
        return shares, shares * (1 - shares)

    @cached_property
    def _pattern(self) -> Block:
        """Return the rows of each level, as a CSC array of bytes. It takes about as much memory as the codes."""
        n, p = self.shape
        index_type = np.int32 if max(self._codes.size, p) <= np.iinfo(np.int32).max else np.int64
        parts = []
        for codes, width in zip(self._codes, np.diff(self._starts), strict=True):
            by_row = (np.ones(n, np.int8), codes + 1, np.arange(n + 1, dtype=index_type))
            with_no_level = sp.csr_array(by_row, shape=(n, width + 1)).tocsc()
            parts.append(with_no_level[:, 1:])
        return sp.hstack(parts, format="csc")

    def _take(self, indices: Indices) -> Block:
        block = self._pattern[:, indices]
        return sp.csc_array((np.ones(block.nnz), block.indices, block.indptr), shape=block.shape)

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        add_sparse_block(self._take(indices), scaling, store)

    def _check_finite(self, name: str = "X") -> None:
        """Do nothing, since indicators are finite."""


class Interleaved(ColumnSubset):
    """Every column of a matrix, in another order."""

    def __init__(self, inner: Matrix, order: Indices) -> None:
        super().__init__(inner, order)
        self._indexable = inner._indexable

    def _pass_cost(self) -> float:
        return self._inner._pass_cost()


def with_factors(numbers: Matrix, factors: Matrix, is_level: Mask) -> Matrix:
    """Return the columns of both, each in their own order, with the factors' where ``is_level`` holds."""
    if is_level.all():
        return factors
    places = np.argsort(is_level, kind="stable")  # of each stacked column in the result
    return Interleaved(Stacked([numbers, factors]), np.argsort(places))
