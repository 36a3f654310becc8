"""Another matrix's columns, chosen, rescaled or recombined without a copy."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._core import checks
from .._core.types import Floats, Indices, Mask, index_range
from ._arrays import canonical_csc
from ._columns import Columns
from ._convert import as_matrix
from ._scaling import Scaling
from ._structured import Structured, positions, runs


class View(Structured):
    def __init__(self, X: Any) -> None:
        self._inner = inner = as_matrix(X)
        self.shape, self.groups, self.feature_names = inner.shape, inner.groups, inner.feature_names
        self._batch, self._block_entries, self._packed = inner._batch, inner._block_entries, inner._packed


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
        self.groups, self.feature_names = (
            None if labels is None else np.asarray(labels)[self.indices] for labels in (self.groups, self.feature_names)
        )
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
        distinct, places = self._distinct if indices is None else np.unique(self.indices[indices], return_inverse=True)
        return self._inner._correlate(V, None if len(distinct) == self._inner.shape[1] else distinct)[places]

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        return self._inner._combine(self.indices[indices], B)

    def _take(self, indices: Indices) -> Any:
        return self._inner._take(self.indices[indices])

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        self._inner._lend(self.indices[indices], scaling, store)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        if 16 * self.shape[1] < self._inner.shape[1]:  # then reading these columns beats a pass over all
            return super()._moments(weights)
        means, variances = self._inner._moments(weights)
        return means[self.indices], variances[self.indices]

    def _check_finite(self, name: str = "X") -> None:
        if not self._packed:
            super()._check_finite(name)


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
            centres = means if centres is None else centres
            scales = np.sqrt(np.where(variances > 0, variances, 1)) if scales is None else scales
        self.centres, self.scales = (
            checks.floats(name, values if np.ndim(values) else np.full(p, values), (p,))
            for name, values in (("centres", centres), ("scales", scales))
        )
        checks.reject("scales", self.scales, self.scales <= 0, "be positive")

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        product, chosen = self._inner._correlate(V, indices), self._or_all(indices)
        product -= np.outer(self.centres[chosen], V.sum(axis=0))
        product /= self.scales[chosen, None]
        return product

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        scaled = B / self.scales[indices, None]
        return self._inner._combine(indices, scaled) - self.centres[indices] @ scaled

    def _take(self, indices: Indices) -> Floats:
        block = self._inner._take(indices)
        block = np.subtract(block.toarray() if sp.issparse(block) else block, self.centres[indices], order="F")
        return block / self.scales[indices]

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        scales = self.scales[indices]
        factors = scaling.factors / scales * (scaling.spreads > 0)  # a zero column must not become rounding error
        centres = self.centres[indices] + scales * scaling.centres
        self._inner._lend(indices, scaling._replace(centres=centres, factors=factors), store)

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
        self._T, self._packed = T, False
        self._indexable, self._layout = self._inner._indexable, self._inner._layout

    def _sources(self, indices: Indices) -> tuple[Indices, Any]:
        """The columns of X behind these, and the part of T between the two."""
        part = self._T[:, indices]
        sources, rows = np.unique(part.indices, return_inverse=True)
        return sources.astype(np.intp), sp.csc_array((part.data, rows, part.indptr), (len(sources), len(indices)))

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        sources, part = (None, self._T) if indices is None else self._sources(indices)
        return part.T @ self._inner._correlate(V, sources)

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        sources, part = self._sources(indices)
        return self._inner._combine(sources, part @ B)

    def _take(self, indices: Indices) -> Any:
        sources, part = self._sources(indices)
        if not len(sources):
            return np.zeros((self.shape[0], len(indices)))
        block = self._inner._take(sources)
        if not sp.issparse(block):
            return (part.T @ block.T).T
        block = canonical_csc("X", block @ part)
        return block.toarray(order="F") if 4 * block.nnz > block.shape[0] * block.shape[1] else block

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        for only_scaled, run in runs(self._only_scaled[indices].astype(np.intp)):
            own = scaling.take(run)
            if not only_scaled:
                super()._lend(indices[run], own, store)
                continue
            scales = self._T.diagonal()[indices[run]]
            centres = own.centres / np.where(scales != 0, scales, np.inf)
            self._inner._lend(indices[run], own._replace(centres=centres, factors=own.factors * scales), store)

    def _pass_cost(self) -> float:
        return self._inner._pass_cost() + self._T.nnz

    def _check_finite(self, name: str = "X") -> None:
        self._inner._check_finite(name)
