"""Another matrix's columns, chosen, rescaled or recombined without a copy."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._core import checks
from .._core.types import Floats, Indices, Mask, index_range
from ._arrays import Block, as_dense, canonical_csc
from ._base import runs
from ._columns import Columns
from ._convert import as_matrix
from ._scaling import Scaling
from ._structured import Structured, positions, take_labels

# These were chosen by hand.
_FEW_COLUMNS = 16  # reading fewer than one column in this many beats a pass over all of them
_DENSE_ENOUGH = 4  # a recombined block is made dense if more than one entry in this many is stored


class View(Structured):
    """A matrix that is computed from another, ``_inner``. It starts with that one's shape, labels and traits."""

    def __init__(self, X: Any) -> None:
        inner = as_matrix(X)
        self._inner = inner
        self.shape = inner.shape
        self.groups = inner.groups
        self.feature_names = inner.feature_names
        self._batch = inner._batch
        self._block_entries = inner._block_entries
        self._packed = inner._packed


class ColumnSubset(View):
    """Some columns of a matrix, in any order and with repeats. A repeated column is multiplied once.

    Parameters
    ----------
    X : array_like, sparse matrix or Matrix of shape (n, p)
    indices : array_like of int, Boolean mask or slice

    Attributes
    ----------
    indices : ndarray
        The column of X behind each of these.
    """

    def __init__(self, X: Any, indices: ArrayLike | slice) -> None:
        super().__init__(X)
        self.indices = positions("indices", indices, self._inner.shape[1])
        self.indices.flags.writeable = False
        self.shape = (self.shape[0], len(self.indices))
        self.groups = take_labels(self.groups, self.indices)
        self.feature_names = take_labels(self.feature_names, self.indices)
        self._distinct = np.unique(self.indices, return_inverse=True)

    @classmethod
    def overlapping(cls, X: Any, groups: Iterable[ArrayLike | slice]) -> Self:
        """Give each group its own copy of its columns, so that a fit is the latent group lasso.

        Parameters
        ----------
        X : array_like, sparse matrix or Matrix of shape (n, p)
        groups : sequence
            For each group, its columns of X. The groups are numbered from 0 in this order.
        """
        matrix = as_matrix(X)
        members = [positions(f"groups[{g}]", group, matrix.shape[1]) for g, group in enumerate(groups)]
        sizes = np.array([len(group) for group in members], np.intp)
        if not members or not sizes.all():
            raise ValueError("groups must hold at least one group, and each at least one column")
        subset = cls(matrix, np.concatenate(members))
        subset.groups = index_range(len(members)).repeat(sizes)
        return subset

    def fold(self, coef: ArrayLike, axis: int = 0) -> Floats:
        """Turn coefficients of these columns into those of X, by adding up repeats. For ``path.coef``, axis is 1."""
        values = np.moveaxis(checks.floats("coef", coef), axis, 0)
        if len(values) != self.shape[1]:
            raise ValueError(f"coef must have length {self.shape[1]} along axis {axis}, but has {len(values)}")
        folded = np.zeros((self._inner.shape[1], *values.shape[1:]))
        np.add.at(folded, self.indices, values)
        return np.moveaxis(folded, 0, axis)

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        if indices is None:
            distinct, places = self._distinct
        else:
            distinct, places = np.unique(self.indices[indices], return_inverse=True)
        is_whole = len(distinct) == self._inner.shape[1]
        return self._inner._correlate(V, None if is_whole else distinct)[places]

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        return self._inner._combine(self.indices[indices], B)

    def _take(self, indices: Indices) -> Block:
        return self._inner._take(self.indices[indices])

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        self._inner._add_columns(self.indices[indices], scaling, store)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        if _FEW_COLUMNS * self.shape[1] < self._inner.shape[1]:
            return super()._moments(weights)
        means, variances = self._inner._moments(weights)
        return means[self.indices], variances[self.indices]

    def _check_finite(self, name: str = "X") -> None:
        if not self._packed:  # calls are always finite
            super()._check_finite(name)


def _for_each_column(name: str, values: ArrayLike, p: int) -> Floats:
    """Return p finite numbers, from that many or from one for all."""
    return checks.floats(name, values if np.ndim(values) else np.full(p, values), (p,))


class Standardized(View):
    """``(X - centres) / scales``, applied after each product, so that a sparse or packed X stays so.

    A fit's coefficients are then in the standardized units. To standardize new rows in the same way, pass the
    ``centres`` and ``scales`` of the first matrix.

    Parameters
    ----------
    X : array_like, sparse matrix or Matrix of shape (n, p)
    centres : float or array_like of shape (p,), optional
        By default the weighted means.
    scales : float or array_like of shape (p,), optional
        Positive. By default the weighted standard deviations (divisor n), and 1 for a constant column.
    weights : array_like of shape (n,), optional

    Attributes
    ----------
    centres, scales : ndarray of shape (p,)
    """

    def __init__(
        self,
        X: Any,
        centres: ArrayLike | None = None,
        scales: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(X)
        n, p = self.shape
        shares = checks.weights(weights, n)
        if centres is None or scales is None:
            shares /= shares.max(initial=0)
            means, variances = self._inner._checked_moments(shares / shares.sum())
            if centres is None:
                centres = means
            if scales is None:
                scales = np.sqrt(np.where(variances > 0, variances, 1))
        self.centres = _for_each_column("centres", centres, p)
        self.scales = _for_each_column("scales", scales, p)
        checks.reject("scales", self.scales, self.scales <= 0, "be positive")

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        chosen = self._or_all(indices)
        product = self._inner._correlate(V, indices)
        product -= np.outer(self.centres[chosen], V.sum(axis=0))
        product /= self.scales[chosen, None]
        return product

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        scaled = B / self.scales[indices, None]
        return self._inner._combine(indices, scaled) - self.centres[indices] @ scaled

    def _take(self, indices: Indices) -> Floats:
        centred = np.subtract(as_dense(self._inner._take(indices)), self.centres[indices], order="F")
        return centred / self.scales[indices]

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        scales = self.scales[indices]
        factors = scaling.factors / scales
        factors *= scaling.spreads > 0  # a zero column must not become rounding error
        centres = self.centres[indices] + scales * scaling.centres
        self._inner._add_columns(indices, scaling._replace(centres=centres, factors=factors), store)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        means, variances = self._inner._moments(weights)
        return (means - self.centres) / self.scales, variances / self.scales / self.scales

    def _check_finite(self, name: str = "X") -> None:
        self._inner._check_finite(name)


class Recombined(View):
    """``X @ T`` for a square CSC array T whose columns each draw on a few of X's, such as those of one group.

    The columns that are ``only_scaled`` have nothing off T's diagonal, and a working set holds them as X stores them.
    """

    def __init__(self, X: Any, T: Any, only_scaled: Mask | None = None) -> None:
        super().__init__(X)
        self._only_scaled = np.zeros(self.shape[1], bool) if only_scaled is None else only_scaled
        self._T = T
        self._packed = False
        self._indexable = self._inner._indexable
        self._layout = self._inner._layout

    def _sources(self, indices: Indices) -> tuple[Indices, Block]:
        """Return the columns of X behind these, and ``T[sources, indices]``."""
        part = self._T[:, indices]
        sources, rows = np.unique(part.indices, return_inverse=True)
        return sources.astype(np.intp), sp.csc_array((part.data, rows, part.indptr), (len(sources), len(indices)))

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        if indices is None:
            return self._T.T @ self._inner._correlate(V)
        sources, part = self._sources(indices)
        return part.T @ self._inner._correlate(V, sources)

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        sources, part = self._sources(indices)
        return self._inner._combine(sources, part @ B)

    def _take(self, indices: Indices) -> Block:
        sources, part = self._sources(indices)
        if not len(sources):
            return np.zeros((self.shape[0], len(indices)))
        block = self._inner._take(sources)
        if not sp.issparse(block):
            return (part.T @ block.T).T
        block = canonical_csc("X", block @ part)
        if _DENSE_ENOUGH * block.nnz > block.shape[0] * block.shape[1]:
            return block.toarray(order="F")
        return block

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        for only_scaled, run in runs(self._only_scaled[indices].astype(np.intp)):
            if only_scaled:
                self._add_scaled_columns(indices[run], scaling.take(run), store)
            else:
                super()._add_columns(indices[run], scaling.take(run), store)

    def _add_scaled_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        """Add columns of X itself, with T's diagonal moved into their scaling."""
        scales = self._T.diagonal()[indices]
        centres = scaling.centres / np.where(scales != 0, scales, np.inf)
        factors = scaling.factors * scales
        self._inner._add_columns(indices, scaling._replace(centres=centres, factors=factors), store)

    def _pass_cost(self) -> float:
        return self._inner._pass_cost() + self._T.nnz

    def _check_finite(self, name: str = "X") -> None:
        self._inner._check_finite(name)
