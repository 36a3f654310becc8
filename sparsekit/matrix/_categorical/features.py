"""Indicators and pairwise interactions, multiplied without being formed."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from ..._core import checks, threads
from ..._core.types import Floats, Indices, index_range, slices
from .._base import Matrix, lend_sparse
from .._columns import Columns
from .._scaling import Scaling
from .._structured import Structured, gather_columns, runs, split
from .cells import Crossings
from .table import FeatureTable

_CALL_WORK = 2**28  # rows times pairs times vectors in one compiled call, which Ctrl-C cannot stop


class Crossed(Structured):
    """For each listed pair of features, a column for each pair of their levels. A repeated pair is multiplied once."""

    def __init__(self, table: FeatureTable, pairs: Indices, groups: Indices) -> None:
        self._table, self._listed, self.levels = table, pairs, table.levels
        self._pairs, kinds = np.unique(pairs, axis=0, return_inverse=True)
        cells = table.features[self._pairs, 2].prod(axis=1)
        widths = cells[kinds.ravel()]
        checks.fits_in_memory(f"a design of {widths.sum()} columns", 200.0 * widths.sum(), "use fewer pairs or levels")
        self._starts, ends = np.append(0, cells.cumsum()), widths.cumsum()
        self._cells = index_range(ends[-1]) + (self._starts[kinds.ravel()] - ends + widths).repeat(widths)
        self.shape, self.groups = (table.n, int(ends[-1])), groups.repeat(widths)

    @cached_property
    def feature_names(self) -> NDArray[Any]:  # type: ignore[override]
        labels = [self._table.labels(j) for j in range(self._table.d)]
        firsts = [*labels, [""]]
        seconds = [[f":{label}" for label in own] for own in labels] + [[""]]
        return np.array([x + y for a, b in self._listed.tolist() for x in firsts[a] for y in seconds[b]], object)

    def _crossings(self) -> Crossings:
        return Crossings(self._table.codes, self._table.values, self._table.features)

    def _owners(self, cells: Indices) -> Indices:
        return np.searchsorted(self._starts, cells, side="right") - 1

    def _shares(self, pairs: Indices, vectors: int) -> Iterator[tuple[Indices, Indices]]:
        for part in slices(len(pairs), _CALL_WORK // (self.shape[0] * vectors)):
            yield self._pairs[pairs[part]], self._starts[pairs[part]]

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        cells, product = self._cells[self._or_all(indices)], np.zeros((self._starts[-1], V.shape[1]))
        needed = index_range(len(self._pairs)) if indices is None else np.unique(self._owners(cells))
        by_vector, by_row = np.ascontiguousarray(V.T), np.ascontiguousarray(V)
        for pairs, starts in self._shares(needed, V.shape[1]) if V.size else ():
            self._crossings().dots(pairs, starts, by_vector, by_row, product, threads.count())
        return product[cells]

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        sums = np.zeros((self._starts[-1], 4))
        for pairs, starts in self._shares(index_range(len(self._pairs)), 8):
            self._crossings().moments(pairs, starts, weights, sums, threads.count())
        mass, origin, first, second = sums.T
        total = np.add.reduceat(mass, self._starts[:-1]).repeat(np.diff(self._starts))
        excess = first / np.where(mass > 0, mass, 1)
        inside = origin + excess  # the mean within the cell; the column is zero outside it
        variances = np.maximum(second - first * excess, 0) + mass * (total - mass) * inside**2
        return (mass / total * inside)[self._cells], variances[self._cells]

    def _block(self, pair: int, cells: Indices) -> Any:
        """Some of one pair's columns; sparse if it has several."""
        table, n = self._table, self.shape[0]
        (first_codes, first_values, _), (second_codes, second_values, stride) = table.features[self._pairs[pair]]
        with np.errstate(over="ignore"):
            values = table.values[first_values] * table.values[second_values]
        width = self._starts[pair + 1] - self._starts[pair]
        if width == 1:
            return np.tile(values, (len(cells), 1)).T
        codes = table.codes[first_codes].astype(np.intp) * stride + table.codes[second_codes]
        return sp.csr_array((values, codes, index_range(n + 1)), shape=(n, width)).tocsc()[:, cells]

    def _take(self, indices: Indices) -> Any:
        blocks = [(places, self._block(pair, own)) for pair, places, own in split(self._cells[indices], self._starts)]
        return gather_columns(self.shape[0], blocks)

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        product = np.zeros((self.shape[0], B.shape[1]))
        for run in self._storage_runs(indices):
            product += Matrix._combine(self, indices[run], B[run])
        return product

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        for run in self._storage_runs(indices):
            cell = self._cells[indices[run.start]]
            if np.diff(self._starts)[self._owners(cell)] > 1:  # all at once, so that a factor is seen whole
                lend_sparse(self._take(indices[run]), scaling.take(run), store)
            else:
                Matrix._lend(self, indices[run], scaling.take(run), store)

    def _storage_runs(self, indices: Indices) -> Iterator[slice]:
        """Stretches of columns that are all dense or all sparse."""
        owners = self._owners(self._cells[indices])
        return (run for _, run in runs(np.minimum(self._starts[owners + 1] - self._starts[owners], 2)))

    def _check_finite(self, name: str = "X") -> None:
        if np.abs(self._table.values).max() > 1e70:  # the features are finite, but their products may not be
            super()._check_finite(name)


class OneHot(Crossed):
    """An indicator column for each level of each categorical feature, with a group for each feature.

    No level is dropped: the penalty makes the fit unique, and treats the levels alike.

    Parameters
    ----------
    X : array_like or frame of shape (n,) or (n, d)
    categorical : sequence of indices or names, or a Boolean mask, optional
        By default all the columns. The others are continuous and are kept as they are.
    levels : mapping, optional
        For some columns, their levels in order; by default those present, sorted. For new rows, pass the ``levels``
        of the matrix that was fitted.

    Attributes
    ----------
    levels : dict
        From the index of each categorical column to its levels.
    """

    def __init__(self, X: Any, categorical: Any = None, *, levels: Mapping[Any, ArrayLike] | None = None) -> None:
        table = FeatureTable(X, slice(None) if categorical is None else categorical, levels)
        features = index_range(table.d)
        super().__init__(table, np.column_stack([features, np.full(table.d, table.d)]), features)


class Interactions(Crossed):
    """Pairwise interactions of continuous and categorical features, with a group for each pair.

    ======================  ===========================================  ===================
    pair                    columns                                      if not hierarchical
    ======================  ===========================================  ===================
    continuous x, z         x, z, x z                                    x z
    categorical a, and x    the indicators of a, then x times each       x times each
    categorical a, b        an indicator for each pair of levels         the same
    ======================  ===========================================  ===================

    Parameters
    ----------
    X : array_like or frame of shape (n, d)
    pairs : sequence of pairs of indices or names, optional
        By default every pair of different columns, in the order (0, 1), (0, 2), ..., (1, 2), ...
    categorical : sequence of indices or names, or a Boolean mask, optional
        By default the columns that hold text, and those in ``levels``.
    levels : mapping, optional
        As in `OneHot`.
    hierarchical : bool
        Whether each group also spans its two main effects, so that an interaction never enters without them.

    Attributes
    ----------
    pairs : ndarray of shape (groups, 2)
        The columns of X behind each group.
    levels : dict
    """

    def __init__(
        self,
        X: Any,
        pairs: Iterable[tuple[Any, Any]] | None = None,
        *,
        categorical: Any = None,
        levels: Mapping[Any, ArrayLike] | None = None,
        hierarchical: bool = True,
    ) -> None:
        table, hierarchical = FeatureTable(X, categorical, levels), checks.flag("hierarchical", hierarchical)
        self.pairs = _checked_pairs(table, pairs)
        first, second = self.pairs.T
        constant = np.full(len(first), table.d)
        candidates = np.array([[first, constant], [second, constant], [first, second]]).transpose(2, 0, 1)
        # Crossing with a categorical feature already spans the other's main effect.
        needs_main = ~np.isin(self.pairs[:, ::-1], list(table.levels)) & hierarchical
        kept = np.column_stack([needs_main, np.ones(len(first), bool)])
        super().__init__(table, candidates[kept], np.nonzero(kept)[0])


def _checked_pairs(table: FeatureTable, pairs: Iterable[tuple[Any, Any]] | None) -> Indices:
    if pairs is None:
        if table.d < 2:
            raise ValueError("X must have at least two columns to have interactions")
        checks.fits_in_memory(f"every pair of {table.d} columns", 300.0 * table.d**2, "list the pairs")
        return np.column_stack(np.triu_indices(table.d, 1))
    listed = np.array(list(pairs), object)
    if listed.shape[1:] != (2,) or not len(listed):
        raise ValueError(f"pairs must be a sequence of one or more pairs of columns, but has shape {listed.shape}")
    found = table.find("pairs", listed.ravel().tolist()).reshape(-1, 2)
    if (same := found[:, 0] == found[:, 1]).any():
        raise ValueError(f"pairs must join different columns, but pairs[{np.argmax(same)}] does not")
    return found
