"""A `Matrix` as the solvers see it: rows weighted, and columns scaled exactly to norms near 1."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices
from ..matrix._operator import Operator

_PROBES = 8
_PROBE_MARGIN = 4.0  # eight probes overstate a norm by this factor with probability 1e-23
_NEGLIGIBLE = 1e-100  # in a unit column; products of such entries are subnormal, and slow


def lengths(columns: Floats) -> Floats:
    """Norms along the first axis, without overflow or underflow."""
    unit = unit_scale(np.abs(columns).max(axis=0, initial=0))
    scaled = columns * unit
    return np.sqrt(np.einsum("i...,i...->...", scaled, scaled)) / unit


def unit_scale(sizes: Floats) -> Floats:
    """The powers of two that bring the sizes into [1/2, 1). Multiplying by them is exact."""
    exponents = np.where(sizes > 0, sizes, 0.5).view(np.int64) >> 52  # with IEEE 754's bias of 1023
    return np.asarray(np.maximum(2045 - exponents, 1) << 52).view(np.float64)


def column_norms(A: Operator, weights: Floats, name: str = "A") -> tuple[Floats, bool]:
    """Weighted column norms, and whether they are only estimates. Entries that are not finite are refused."""
    n, p = A.shape
    if n == 0:
        return np.zeros(p), False
    total = weights.sum()
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        if (moments := A.quick_moments(weights / total)) is not None:
            means, variances = moments
            squares = variances + means**2
            tiny = np.flatnonzero(squares < 1e-280)
            if np.isfinite(squares).all() and not (tiny.size and A.correlate(_probes(weights, 1), tiny).any()):
                return np.sqrt(squares) * np.sqrt(total), False
        # One product stands in for fetching every column, and for squares that float64 cannot hold.
        try:
            norms = lengths(A.correlate(_probes(weights, _PROBES)).T) / np.sqrt(_PROBES)
        except ValueError:
            A.moments(weights / total, name)
            raise
    if not np.isfinite(norms).all():
        A.moments(weights / total, name)
    return norms, True


def _probes(weights: Floats, count: int) -> Floats:
    return np.random.default_rng(0).standard_normal((len(weights), count)) * np.sqrt(weights)[:, None]


class Design:
    """``diag(sqrt(weights)) A diag(scale)``; with a ``shift``, A gains a row of zeros and each column loses the shift.

    Attributes
    ----------
    norms
        Of the scaled columns. Where they were estimated they are lower bounds, until the column is fetched.
    """

    def __init__(
        self, A: Operator, weights: Floats, norms: Floats, estimated: bool, shift: Floats | None = None
    ) -> None:
        self.matrix, self.shift, self.estimated = A, shift, estimated
        self.shape = (A.shape[0] + (shift is not None), A.shape[1])
        self.roots = None if (weights == 1).all() else np.sqrt(weights)
        self.scale = unit_scale(norms)
        self.norms = norms * self.scale / (_PROBE_MARGIN if estimated else 1)

    def weigh(self, V: Floats) -> Floats:
        return V if self.roots is None else V * self.roots[:, None]

    def correlate(self, V: Floats) -> Floats:
        """``design.T @ V``"""
        product = self.matrix.correlate(self.weigh(V[: self.matrix.shape[0]]))
        if self.shift is not None:
            product -= self.shift @ V
        return product * self.scale[:, None]

    def combine(self, X: Floats) -> Floats:
        """``design @ X``, reading only the columns that X uses."""
        used = np.flatnonzero(X.any(axis=1))
        if not used.size:
            return np.zeros((self.shape[0], X.shape[1]))
        coefs = X[used] * self.scale[used, None]
        product = self.weigh(self.matrix.combine(used, coefs))
        if self.shift is None:
            return product
        return np.vstack([product, np.zeros(X.shape[1])]) - np.outer(self.shift, coefs.sum(axis=0))

    def dense(self, block: Any, indices: Indices, out: Floats) -> None:
        """Write into ``out`` the columns of which ``block`` holds the raw entries."""
        n = self.matrix.shape[0]
        if self.roots is None and self.shift is None:
            np.multiply(block, self.scale[indices], out=out)
        else:
            out[:n], out[n:] = self.weigh(block), 0
            if self.shift is not None:
                out -= self.shift[:, None]
            out *= self.scale[indices]
        if np.count_nonzero(negligible := np.abs(out[:, ::16]) < _NEGLIGIBLE) and out[:, ::16][negligible].any():
            out[np.abs(out) < _NEGLIGIBLE] = 0

    def sparse(self, block: Any, indices: Indices) -> Any:
        """Likewise for a CSC block, but without the shift, which would fill it."""
        data = block.data * np.repeat(self.scale[indices], np.diff(block.indptr))
        if self.roots is not None:
            data *= self.roots[block.indices]
        data[np.abs(data) < _NEGLIGIBLE] = 0
        return sp.csc_array((data, block.indices, block.indptr), shape=(self.shape[0], len(indices)))
