"""A `Matrix` as the solvers see it: rows weighted, and columns scaled exactly to norms near 1."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices
from ..matrix._internal import Operator

NEGLIGIBLE = 1e-100  # in a unit column; products of such entries are subnormal, and slow
_SAMPLE_STRIDE = 16  # only every so many columns are searched for such entries; chosen by hand
_PROBES = 8  # random vectors whose products with a column estimate its norm
_PROBE_MARGIN = 4.0  # eight probes overstate a norm by this factor with probability 1e-23
_MIN_MEAN_SQUARE = 1e-280  # a smaller one may have lost entries to underflow

# The layout of a float64.
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023


def lengths(columns: Floats) -> Floats:
    """Return the norms along the first axis, without overflow or underflow."""
    unit = unit_scale(np.abs(columns).max(axis=0, initial=0))
    scaled = columns * unit
    return np.sqrt(np.einsum("i...,i...->...", scaled, scaled)) / unit


def unit_scale(sizes: Floats) -> Floats:
    """Return the powers of two that bring the sizes into [1/2, 1), or 1 for a zero. Multiplying by them is exact."""
    exponents = np.where(sizes > 0, sizes, 0.5).view(np.int64) >> _FRACTION_BITS
    # A size in [2^e, 2^(e + 1)) needs 2^(-e - 1), and both exponents are stored with the bias.
    inverse_exponents = np.maximum(2 * _EXPONENT_BIAS - 1 - exponents, 1)
    return np.asarray(inverse_exponents << _FRACTION_BITS).view(np.float64)


def column_norms(A: Operator, weights: Floats, name: str = "A") -> tuple[Floats, bool]:
    """Return the weighted column norms, and whether they are only estimates. Refuse entries that are not finite."""
    n, p = A.shape
    if n == 0:
        return np.zeros(p), False
    total = weights.sum()
    with np.errstate(invalid="ignore", over="ignore", under="ignore"):
        moments = A.quick_moments(weights / total)
        if moments is not None:
            means, variances = moments
            squares = variances + means**2
            if np.isfinite(squares).all() and not _has_underflowed(A, weights, squares):
                return np.sqrt(squares) * np.sqrt(total), False
        # One product stands in for fetching every column, and for squares that float64 cannot hold.
        try:
            norms = lengths(A.correlate(_probes(weights, _PROBES)).T) / np.sqrt(_PROBES)
        except ValueError:
            A.moments(weights / total, name)  # raises an error that names the bad entry, if there is one
            raise
    if not np.isfinite(norms).all():
        A.moments(weights / total, name)  # likewise
    return norms, True


def _has_underflowed(A: Operator, weights: Floats, mean_squares: Floats) -> bool:
    """Return whether some column has a mean square near zero although it is not zero itself."""
    tiny = np.flatnonzero(mean_squares < _MIN_MEAN_SQUARE)
    return tiny.size > 0 and bool(A.correlate(_probes(weights, 1), tiny).any())


def _probes(weights: Floats, count: int) -> Floats:
    return np.random.default_rng(0).standard_normal((len(weights), count)) * np.sqrt(weights)[:, None]


class ScaledDesign:
    """The matrix ``diag(sqrt(weights)) A diag(scale)``.

    With a ``shift`` of shape (n + 1,), the weighted A gains a row of zeros, and each column loses the shift before it
    is scaled. The ``norms`` that are given are those of the columns before scaling.

    Attributes
    ----------
    norms
        The norms of the scaled columns. If they were ``estimated``, each is a lower bound until its column is fetched.
    """

    def __init__(
        self, A: Operator, weights: Floats, norms: Floats, estimated: bool, shift: Floats | None = None
    ) -> None:
        n, p = A.shape
        self.matrix = A
        self.shift = shift
        self.estimated = estimated
        self.shape = (n, p) if shift is None else (n + 1, p)
        self.scale = unit_scale(norms)
        self.norms = norms * self.scale / (_PROBE_MARGIN if estimated else 1)
        self._root_weights = None if (weights == 1).all() else np.sqrt(weights)

    @property
    def csc(self) -> Any:
        """The raw entries as a CSC array, or None unless the design is sparse. A shifted one is not."""
        return self.matrix.csc if self.shift is None else None

    def record_norms(self, indices: Indices, norms: Floats) -> None:
        """Take the exact norms of some scaled columns."""
        self.norms[indices] = norms

    def weigh(self, V: Floats) -> Floats:
        """Return ``diag(sqrt(weights)) @ V``."""
        return V if self._root_weights is None else V * self._root_weights[:, None]

    def correlate(self, V: Floats) -> Floats:
        """Return ``design.T @ V``."""
        product = self.matrix.correlate(self.weigh(V[: self.matrix.shape[0]]))
        if self.shift is not None:
            product -= self.shift @ V
        return product * self.scale[:, None]

    def combine(self, X: Floats) -> Floats:
        """Return ``design @ X``, reading only the columns that X uses."""
        used = np.flatnonzero(X.any(axis=1))
        if not used.size:
            return np.zeros((self.shape[0], X.shape[1]))
        coefs = X[used] * self.scale[used, None]
        product = self.weigh(self.matrix.combine(used, coefs))
        if self.shift is None:
            return product
        return np.vstack([product, np.zeros(X.shape[1])]) - np.outer(self.shift, coefs.sum(axis=0))

    def scale_dense(self, block: Any, indices: Indices, out: Floats) -> None:
        """Write into ``out`` the design's columns of which the array ``block`` holds the raw entries."""
        n = self.matrix.shape[0]
        if self._root_weights is None and self.shift is None:
            np.multiply(block, self.scale[indices], out=out)
        else:
            out[:n] = self.weigh(block)
            if self.shift is not None:
                out[n] = 0
                out -= self.shift[:, None]
            out *= self.scale[indices]
        sample = out[:, ::_SAMPLE_STRIDE]
        negligible = np.abs(sample) < NEGLIGIBLE
        if np.count_nonzero(negligible) and sample[negligible].any():
            out[np.abs(out) < NEGLIGIBLE] = 0

    def scale_sparse(self, block: Any, indices: Indices) -> Any:
        """Return the design's columns of which the CSC ``block`` holds the raw entries, but without the shift."""
        data = block.data * np.repeat(self.scale[indices], np.diff(block.indptr))
        if self._root_weights is not None:
            data *= self._root_weights[block.indices]
        data[np.abs(data) < NEGLIGIBLE] = 0
        return sp.csc_array((data, block.indices, block.indptr), shape=(self.shape[0], len(indices)))
