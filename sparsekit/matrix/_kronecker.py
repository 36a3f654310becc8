"""The design of several responses that share their features."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats, Indices, index_range
from ._arrays import Block, canonical_csc
from ._base import add_uncentred_csc, claim_memory
from ._columns import Columns
from ._scaling import Scaling
from ._views import View


class KroneckerEye(View):
    """``numpy.kron(X, numpy.eye(K))``, with X stored once.

    Row ``i * K + k`` and column ``j * K + k`` belong to response k, so this times ``B.ravel()`` is
    ``(X @ B).ravel()``. By default the K columns of one feature, or of one group of X, form a group.

    Parameters
    ----------
    X : array_like, sparse matrix or Matrix of shape (n, p)
    K : int
    """

    def __init__(self, X: Any, K: int) -> None:
        super().__init__(X)
        K = checks.integer("K", K, 1)
        n, p = self.shape
        checks.fits_in_memory(f"a vector for a design with K={K}", 8.0 * K * max(n, p), "use a smaller K")
        self._K = K
        self.shape = (n * K, p * K)
        self._packed = False
        self.groups = np.repeat(index_range(p) if self.groups is None else self.groups, K)
        if self.feature_names is not None:
            self.feature_names = np.array([f"{name}[{k}]" for name in self.feature_names for k in range(K)], object)
        # Row k lists the rows that belong to response k.
        row_type = np.int32 if n * K <= np.iinfo(np.int32).max else np.intp
        self._rows = (index_range(n) * K + index_range(K)[:, None]).astype(row_type)

    def _locate(self, indices: Indices) -> tuple[Indices, Indices, Indices]:
        """Return the distinct columns of X behind these, the place of each of these among them, and its response."""
        distinct, places = np.unique(indices // self._K, return_inverse=True)
        return distinct, places, indices % self._K

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        k = V.shape[1]
        wide = V.reshape(self._inner.shape[0], self._K * k)
        if indices is None:
            return self._inner._correlate(wide).reshape(self.shape[1], k)
        distinct, places, responses = self._locate(indices)
        product = self._inner._correlate(wide, distinct)
        return product.reshape(len(distinct), self._K, k)[places, responses]

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        k = B.shape[1]
        distinct, places, responses = self._locate(indices)
        table = np.zeros((len(distinct), self._K, k))
        np.add.at(table, (places, responses), B)
        product = self._inner._combine(distinct, table.reshape(len(distinct), self._K * k))
        return product.reshape(self.shape[0], k)

    def _take(self, indices: Indices) -> Block:
        distinct, places, responses = self._locate(indices)
        return self._interleave(self._inner._take(distinct), places, responses)

    def _interleave(self, block: Block, places: Indices, responses: Indices) -> Block:
        """Return ``block[:, places]`` as a CSC array, with each column moved to the rows of its response."""
        csc = sp.csc_array(block)[:, places]
        rows = csc.indices.astype(np.intp) * self._K + responses.repeat(np.diff(csc.indptr))
        return canonical_csc("X", sp.csc_array((csc.data, rows, csc.indptr), shape=(self.shape[0], len(places))))

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        if self._K == 1:
            self._inner._add_columns(indices, scaling, store)
            return
        for part in self._inner._parts(len(indices)):
            distinct, places, responses = self._locate(indices[part])
            part_scaling = scaling.take(part)
            block = self._inner._take(distinct)
            if sp.issparse(block):
                add_uncentred_csc(self._interleave(block, places, responses), part_scaling, store)
            else:  # the responses share one copy of each dense column
                claim_memory(store, len(places), 8.0 * block.size)
                values = np.asfortranarray(block, np.float64)
                store.add_spread(values, places, self._rows, responses, part_scaling.centres, part_scaling.factors)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        # A column is a mixture of X's column, in the rows of its response, and of zero in the others.
        n, p = self._inner.shape
        by_response = weights.reshape(n, self._K).T
        masses = by_response.sum(axis=1)
        means = np.empty((p, self._K))
        variances = np.empty((p, self._K))
        for k, mass in enumerate(masses):
            if k == 0 or (by_response[k] != by_response[k - 1]).any():  # otherwise the last moments serve again
                shares = by_response[k] / mass if mass > 0 else np.full(n, 1 / max(n, 1))
                mean, variance = self._inner._moments(shares)
            means[:, k] = mass * mean
            variances[:, k] = mass * (variance + (masses.sum() - mass) * mean**2)
        return means.ravel(), variances.ravel()

    def _check_finite(self, name: str = "X") -> None:
        self._inner._check_finite(name)
