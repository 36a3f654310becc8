"""The design of several responses that share their features."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats, Indices, index_range
from ._arrays import canonical_csc
from ._base import claim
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
        self._K = K = checks.integer("K", K, 1)
        n, p = self.shape
        checks.fits_in_memory(f"a vector for a design with K={K}", 8.0 * K * max(n, p), "use a smaller K")
        self.shape, self._packed = (n * K, p * K), False
        self.groups = np.repeat(index_range(p) if self.groups is None else self.groups, K)
        if self.feature_names is not None:
            self.feature_names = np.array([f"{name}[{k}]" for name in self.feature_names for k in range(K)], object)
        self._rows = (index_range(n) * K + index_range(K)[:, None]).astype(np.int32 if n * K < 2**31 else np.intp)

    def _locate(self, indices: Indices) -> tuple[Indices, Indices, Indices]:
        """The distinct columns of X behind these, and for each of these its place among them and its response."""
        distinct, places = np.unique(indices // self._K, return_inverse=True)
        return distinct, places, indices % self._K

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        K, k = self._K, V.shape[1]
        wide = V.reshape(self._inner.shape[0], K * k)
        if indices is None:
            return self._inner._correlate(wide).reshape(self.shape[1], k)
        distinct, places, responses = self._locate(indices)
        return self._inner._correlate(wide, distinct).reshape(len(distinct), K, k)[places, responses]

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        (distinct, places, responses), K, k = self._locate(indices), self._K, B.shape[1]
        table = np.zeros((len(distinct), K, k))
        np.add.at(table, (places, responses), B)
        return self._inner._combine(distinct, table.reshape(len(distinct), K * k)).reshape(self.shape[0], k)

    def _take(self, indices: Indices) -> Any:
        distinct, places, responses = self._locate(indices)
        return self._interleave(self._inner._take(distinct), places, responses)

    def _interleave(self, block: Any, places: Indices, responses: Indices) -> Any:
        csc = sp.csc_array(block)[:, places]
        rows = csc.indices.astype(np.intp) * self._K + responses.repeat(np.diff(csc.indptr))
        return canonical_csc("X", sp.csc_array((csc.data, rows, csc.indptr), shape=(self.shape[0], len(places))))

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        if self._K == 1:
            return self._inner._lend(indices, scaling, store)
        for part in self._inner._parts(len(indices)):
            (distinct, places, responses), scaled = self._locate(indices[part]), scaling.take(part)
            block, centres, factors = self._inner._take(distinct), scaled.centres, scaled.factors
            if sp.issparse(block):
                block = self._interleave(block, places, responses)
                claim(store, len(places), 16.0 * block.nnz)
                store.add_sparse(block.data, block.indices, block.indptr, centres, factors)
            else:
                claim(store, len(places), 8.0 * block.size)
                store.add_spread(np.asfortranarray(block, np.float64), places, self._rows, responses, centres, factors)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        n, p = self._inner.shape
        table = weights.reshape(n, self._K).T
        masses, means, variances = table.sum(axis=1), np.empty((p, self._K)), np.empty((p, self._K))
        for k, mass in enumerate(masses):
            shares = table[k] / mass if mass > 0 else np.full(n, 1 / max(n, 1))
            if k == 0 or (table[k] != table[k - 1]).any():
                mean, variance = self._inner._moments(shares)
            means[:, k], variances[:, k] = mass * mean, mass * (variance + (masses.sum() - mass) * mean**2)
        return means.ravel(), variances.ravel()

    def _check_finite(self, name: str = "X") -> None:
        self._inner._check_finite(name)
