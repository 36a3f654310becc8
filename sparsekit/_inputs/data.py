"""The data of a fit: rows, or the moments of rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats, Indices, index_range, read_only
from .._design import as_design
from ..families import Family
from ..families._internal import Response
from ..matrix import Matrix
from ..matrix._internal import Operator, Rows, as_matrix

_SKEW = 1e-5  # the relative asymmetry of a Gram matrix that float32 could explain


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How X becomes a matrix. Each field is the argument of `grpnet` of that name, with its default."""

    formula: Any = None
    missing: str = "error"
    unseen: str = "error"

    def matrix(self, X: Any, weights: Any) -> Matrix:
        """Return X as a matrix. Whatever is learnt from its rows, such as means and knots, is weighted."""
        return as_design(X, formula=self.formula, missing=self.missing, unseen=self.unseen, weights=weights)


@dataclass(frozen=True)
class Data:
    """The n rows of a fit. Every array is read-only.

    Attributes
    ----------
    matrix, response
        X and y. The entries of X are checked later, in the pass that finds its moments.
    weights : ndarray of shape (n,)
        As the caller gave them, or ones. They are not all zero.
    offset : ndarray of shape (n,) or (n, K), or None
    """

    matrix: Matrix
    response: Response
    weights: Floats
    offset: Floats | None

    @classmethod
    def checked(cls, matrix: Matrix, y: Any, family: Family, weights: Any, offset: Any) -> "Data":
        """Check the caller's arrays against the rows of a matrix."""
        n, p = matrix.shape
        if n == 0 or p == 0:
            raise ValueError(f"X must have at least one row and one column, but has shape {matrix.shape}")
        response = Response(family, y, n)
        weights = read_only(checks.weights(weights, n))
        if offset is not None:
            offset = read_only(checks.offset(offset, response.eta_shape))
        return cls(matrix, response, weights, offset)

    @property
    def coef_shape(self) -> tuple[int, ...]:
        """The shape of one fit's coefficients, which is (p,) or (p, K)."""
        return (self.matrix.shape[1], *self.response.eta_shape[1:])

    def relative_weights(self) -> Floats:
        """Return the weights over the largest of them, so that no sum of them can overflow."""
        return self.weights / self.weights.max()

    def shares(self) -> tuple[Floats, float]:
        """Return the weights rescaled to sum to 1, and what they summed to before."""
        largest = float(self.weights.max())
        shares = self.weights / largest
        total = float(shares.sum())
        shares /= total
        return read_only(shares), largest * total

    def offset_or_zeros(self) -> Floats:
        """Return the offset, with the shape of the linear predictor, even if none was given."""
        return read_only(np.zeros(self.response.eta_shape)) if self.offset is None else self.offset

    def reweighted(self, weights: Floats) -> "Data":
        """Return the same rows under other weights, which must not be negative."""
        if not weights.any():
            raise ValueError("weights must not all be zero")
        return replace(self, weights=read_only(weights))

    def take(self, rows: Indices) -> "Data":
        """Return some of the rows, of which one must have a positive weight. X is viewed, and not copied."""
        offset = None if self.offset is None else read_only(self.offset[rows])
        return Data(Rows(self.matrix, rows), self.response.take(rows), read_only(self.weights[rows]), offset)

    def with_family(self, family: Family) -> "Data":
        """Return the data under a family that reads y in the same way, such as one with another parameter."""
        response = self.response.take(index_range(len(self.weights)))
        response.family = family
        return replace(self, response=response)


@dataclass(frozen=True)
class GramData:
    """The moments in the loss ``b'Gb / 2 - xty'b + constant``. The constant is None if it is not known."""

    gram: Matrix
    xty: Floats
    constant: float | None

    @classmethod
    def checked(cls, gram: Any, xty: Any, yty: Any) -> "GramData":
        """Check the arguments of `grpnet_gram`, all but the entries of G."""
        matrix = as_matrix(gram, "gram")
        n, p = matrix.shape
        if n != p or p == 0:
            raise ValueError(f"gram must be square and not empty, but has shape {matrix.shape}")
        xty = read_only(checks.floats("xty", xty, (p,)))
        return cls(matrix, xty, None if yty is None else checks.number("yty", yty) / 2)

    def checked_spreads(self) -> Floats:
        """Return the square roots of G's diagonal, after the checks on G that cost no more than reading it."""
        gram = Operator(self.gram)
        gram.check_finite("gram")
        diagonal = gram.diagonal()
        checks.reject("the diagonal of gram", diagonal, diagonal < 0, "not be negative")
        _check_symmetric(gram, np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None])
        checks.reject("xty", self.xty, (diagonal == 0) & (self.xty != 0), "be 0 where the diagonal of gram is")
        return np.sqrt(diagonal)


def _check_symmetric(gram: Operator, scales: Floats) -> None:
    """Compare the products of G and its transpose with one random vector, in the units that make its diagonal 1."""
    p = gram.shape[0]
    probe = np.random.default_rng(0).normal(size=(p, 1)) / scales
    left = gram.correlate(probe) / scales
    right = gram.combine(index_range(p), probe) / scales
    skew = np.abs(left - right).ravel()
    if skew.max() > _SKEW * np.abs(left).max():
        raise ValueError(f"gram must be symmetric, but row {np.argmax(skew)} differs from that column")
