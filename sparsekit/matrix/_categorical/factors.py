"""Factors kept as vectors of codes, alone or among the other columns of a table."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._core import threads
from ..._core.types import Floats, Indices, index_range
from .._base import Matrix, lend_sparse
from .._columns import Columns
from .._scaling import Scaling
from .._stack import Stacked
from .._structured import Structured, split
from .._views import ColumnSubset
from .cells import level_sums


class Factors(Structured):
    """An indicator for each level of each factor. Row f of ``codes`` is factor f's, with -1 for none of its levels."""

    _indexable = True

    def __init__(self, codes: NDArray[np.int32], widths: Sequence[int]) -> None:
        self._codes, self._starts = codes, np.cumsum([0, *widths], dtype=np.intp)
        self.shape = (codes.shape[1], int(self._starts[-1]))

    def _sums(self, V: Floats, factors: Indices) -> Floats:
        """Of the rows of V in each level of these factors. Before a factor's levels comes a row for none."""
        sums = np.zeros((self.shape[1] + len(self._codes), V.shape[1]))
        level_sums(
            self._codes, factors, self._starts[factors] + factors, np.ascontiguousarray(V), sums, threads.count()
        )
        return sums

    def _factor_of(self, indices: Indices) -> Indices:
        return np.searchsorted(self._starts, indices, side="right") - 1

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        columns = self._or_all(indices)
        factors = self._factor_of(columns)
        return self._sums(V, np.unique(factors))[columns + factors + 1]

    def _pass_cost(self) -> float:
        return 4.0 * self._codes.size

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        product = np.zeros((self.shape[0], B.shape[1]))
        for factor, places, levels in split(indices, self._starts):
            table = np.zeros((self._starts[factor + 1] - self._starts[factor] + 1, B.shape[1]))
            np.add.at(table, levels, B[places])
            product += table.take(self._codes[factor], axis=0)
        return product

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        columns, every = index_range(self.shape[1]), index_range(len(self._codes))
        factors, sums = self._factor_of(columns), self._sums(weights[:, None], every)[:, 0]
        shares = sums[columns + factors + 1] / np.add.reduceat(sums, self._starts[:-1] + every)[factors]
        return shares, shares * (1 - shares)

    @cached_property
    def _pattern(self) -> Any:
        """The rows of each level, which take as much memory as the codes."""
        (n, p), parts = self.shape, []
        kind = np.int32 if max(self._codes.size, p) < 2**31 else np.int64
        for codes, width in zip(self._codes, np.diff(self._starts), strict=True):
            by_row = (np.ones(n, np.int8), codes + 1, np.arange(n + 1, dtype=kind))
            parts.append(sp.csr_array(by_row, shape=(n, width + 1)).tocsc()[:, 1:])
        return sp.hstack(parts, format="csc")

    def _take(self, indices: Indices) -> Any:
        block = self._pattern[:, indices]
        return sp.csc_array((np.ones(block.nnz), block.indices, block.indptr), shape=block.shape)

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        lend_sparse(self._take(indices), scaling, store)

    def _check_finite(self, name: str = "X") -> None:
        pass


class Interleaved(ColumnSubset):
    """Every column of a matrix, in another order."""

    def __init__(self, inner: Matrix, order: Indices) -> None:
        super().__init__(inner, order)
        self._indexable = inner._indexable

    def _pass_cost(self) -> float:
        return self._inner._pass_cost()


def with_factors(numbers: Matrix, factors: Matrix, is_level: NDArray[np.bool_]) -> Matrix:
    """The columns of both, each in their own order, with those of the factors where ``is_level`` holds."""
    if is_level.all():
        return factors
    return Interleaved(Stacked([numbers, factors]), np.argsort(np.argsort(is_level, kind="stable")))
