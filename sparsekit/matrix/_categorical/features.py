"""Indicators and pairwise interactions, multiplied without being formed."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from ..._core import checks, threads
from ..._core.types import Floats, Indices, index_range, slices
from .._arrays import Block
from .._base import add_sparse_block, runs
from .._columns import Columns
from .._scaling import Scaling
from .._structured import Structured, gather_columns, owners_of, split
from .cells import Crossings
from .table import N_LEVELS, FeatureTable

# These were chosen by hand.
_CALL_WORK = 2**28  # rows times pairs times vectors in one compiled call, which Ctrl-C cannot stop
_MOMENTS_IN_VECTORS = 8  # the vectors whose product costs about as much as the moments
_COLUMN_BYTES = 200.0  # that a fit keeps for each column
_PAIR_BYTES = 300.0  # the same for each ordered pair of features
_LARGEST_SAFE_VALUE = 1e70  # the square of a product of two such values is still finite


class Crossed(Structured):
    """A column for each pair of levels, or *cell*, of each listed pair of features. See `cells.pyx`.

    A pair that is listed several times is multiplied once. ``_pairs`` has the distinct ones, whose cells are numbered
    from ``_starts``, and ``_cells`` has the cell behind each column.
    """

    def __init__(self, table: FeatureTable, pairs: Indices, groups: Indices) -> None:
        self._table = table
        self._listed = pairs
        self.levels = table.levels
        self._pairs, distinct_of = np.unique(pairs, axis=0, return_inverse=True)
        distinct_of = distinct_of.ravel()
        n_cells = table.features[self._pairs, N_LEVELS].prod(axis=1)
        widths = n_cells[distinct_of]
        p = int(widths.sum())
        checks.fits_in_memory(f"a design of {p} columns", _COLUMN_BYTES * p, "use fewer pairs or levels")
        self._starts = np.append(0, n_cells.cumsum())
        first_columns = widths.cumsum() - widths
        self._cells = index_range(p) + (self._starts[distinct_of] - first_columns).repeat(widths)
        self.shape = (table.n, p)
        self.groups = groups.repeat(widths)

    @cached_property
    def feature_names(self) -> NDArray[Any]:  # type: ignore[override]
        labels = [self._table.labels(j) for j in range(self._table.d)]
        names = []
        for first, second in self._listed.tolist():
            if second == self._table.d:  # the constant, so these are main effects
                names += labels[first]
            else:
                names += [f"{x}:{y}" for x in labels[first] for y in labels[second]]
        return np.array(names, object)

    def _crossings(self) -> Crossings:
        return Crossings(self._table.codes, self._table.values, self._table.features)

    def _compiled_calls(self, pairs: Indices, vectors: int) -> Iterator[tuple[Indices, Indices]]:
        """Yield the features and the first cells of these distinct pairs, as many as one compiled call should take."""
        for part in slices(len(pairs), _CALL_WORK // (self.shape[0] * vectors)):
            yield self._pairs[pairs[part]], self._starts[pairs[part]]

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        cells = self._cells[self._or_all(indices)]
        product = np.zeros((self._starts[-1], V.shape[1]))
        if V.size == 0:
            return product[cells]
        needed = index_range(len(self._pairs)) if indices is None else np.unique(owners_of(cells, self._starts))
        by_vector = np.ascontiguousarray(V.T)
        by_row = np.ascontiguousarray(V)
        for pairs, starts in self._compiled_calls(needed, V.shape[1]):
            self._crossings().dots(pairs, starts, by_vector, by_row, product, threads.count())
        return product[cells]

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        sums = np.zeros((self._starts[-1], 4))
        for pairs, starts in self._compiled_calls(index_range(len(self._pairs)), _MOMENTS_IN_VECTORS):
            self._crossings().moments(pairs, starts, weights, sums, threads.count())
        mass, origin, excess, squared_excess = sums.T
        # A column is a mixture of its values within its cell, and of zero outside it.
        total = np.add.reduceat(mass, self._starts[:-1]).repeat(np.diff(self._starts))
        mean_excess = excess / np.where(mass > 0, mass, 1)
        cell_means = origin + mean_excess
        means = mass / total * cell_means
        variances = np.maximum(squared_excess - excess * mean_excess, 0) + mass * (total - mass) * cell_means**2
        return means[self._cells], variances[self._cells]

    def _block(self, pair: int, cells: Indices) -> Block:
        """Return some of one distinct pair's columns. They are sparse if the pair has several cells."""
        table = self._table
        n = self.shape[0]
        first, second = self._pairs[pair]
        first_codes, first_values, _ = table.features[first]
        second_codes, second_values, second_levels = table.features[second]
        with np.errstate(over="ignore"):
            values = table.values[first_values] * table.values[second_values]
        width = self._starts[pair + 1] - self._starts[pair]
        if width == 1:
            return np.tile(values, (len(cells), 1)).T
        codes = table.codes[first_codes].astype(np.intp) * second_levels + table.codes[second_codes]
        return sp.csr_array((values, codes, index_range(n + 1)), shape=(n, width)).tocsc()[:, cells]

    def _take(self, indices: Indices) -> Block:
        blocks = [(places, self._block(pair, own)) for pair, places, own in split(self._cells[indices], self._starts)]
        return gather_columns(self.shape[0], blocks)

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        product = np.zeros((self.shape[0], B.shape[1]))
        for _, run in self._storage_runs(indices):
            product += super()._combine(indices[run], B[run])
        return product

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        for is_sparse, run in self._storage_runs(indices):
            if is_sparse:  # they go all at once, so that a factor is seen whole
                add_sparse_block(self._take(indices[run]), scaling.take(run), store)
            else:
                super()._add_columns(indices[run], scaling.take(run), store)

    def _storage_runs(self, indices: Indices) -> Iterator[tuple[int, slice]]:
        """Yield the stretches of these columns that are all sparse (1) or all dense (0)."""
        pairs = owners_of(self._cells[indices], self._starts)
        is_sparse = self._starts[pairs + 1] - self._starts[pairs] > 1
        return runs(is_sparse.astype(np.intp))

    def _check_finite(self, name: str = "X") -> None:
        # The features are finite, but their products may not be.
        if np.abs(self._table.values).max() > _LARGEST_SAFE_VALUE:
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
        constant = np.full(table.d, table.d)  # a feature crossed with the constant is itself
        super().__init__(table, np.column_stack([features, constant]), groups=features)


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
        table = FeatureTable(X, categorical, levels)
        hierarchical = checks.flag("hierarchical", hierarchical)
        self.pairs = _checked_pairs(table, pairs)
        first, second = self.pairs.T
        constant = np.full(len(first), table.d)
        # Each group may hold the first main effect, the second, and the interaction. The shape is (groups, 3, 2).
        candidates = np.array([[first, constant], [second, constant], [first, second]]).transpose(2, 0, 1)
        kept = np.zeros((len(first), 3), bool)
        kept[:, 2] = True
        if hierarchical:
            # Crossing with a categorical feature already spans the other's main effect.
            kept[:, 0] = ~np.isin(second, list(table.levels))
            kept[:, 1] = ~np.isin(first, list(table.levels))
        super().__init__(table, candidates[kept], groups=np.nonzero(kept)[0])


def _checked_pairs(table: FeatureTable, pairs: Iterable[tuple[Any, Any]] | None) -> Indices:
    """Return the pairs as indices of features, with shape (pairs, 2). None stands for every pair."""
    if pairs is None:
        if table.d < 2:
            raise ValueError("X must have at least two columns to have interactions")
        checks.fits_in_memory(f"every pair of {table.d} columns", _PAIR_BYTES * table.d**2, "list the pairs")
        return np.column_stack(np.triu_indices(table.d, 1))
    listed = np.array(list(pairs), object)
    if listed.shape[1:] != (2,) or not len(listed):
        raise ValueError(f"pairs must be a sequence of one or more pairs of columns, but has shape {listed.shape}")
    found = table.find("pairs", listed.ravel().tolist()).reshape(-1, 2)
    same = found[:, 0] == found[:, 1]
    if same.any():
        raise ValueError(f"pairs must join different columns, but pairs[{np.argmax(same)}] does not")
    return found
