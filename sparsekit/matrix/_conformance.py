"""The check that every kind of matrix passes."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks
from .._core.types import Floats, index_range
from ._base import Matrix
from ._convert import as_matrix

# Numbers of vectors and their memory orders: one, part of a panel, a whole panel, and several panels.
_OPERANDS = ((1, "C"), (3, "F"), (8, "C"), (19, "F"))
_USED_COLUMNS = 0.7  # the share of coefficients that are not zero
_WEIGHTED_ROWS = 0.6  # the share of weights that are not zero


def _dense(block: Any) -> NDArray[Any]:
    return block.toarray() if sp.issparse(block) or isinstance(block, Matrix) else np.asarray(block)


class _DenseComparison:
    """A matrix beside its dense equivalent A. Each check raises AssertionError at the first difference."""

    def __init__(self, matrix: Matrix, A: Floats, rtol: float) -> None:
        self.matrix = matrix
        self.A = A
        self.rtol = rtol
        self.rng = np.random.default_rng(0)
        # Errors are judged against each column's largest entry.
        self.sizes = np.abs(A).max(axis=0, initial=0)
        self.sizes[self.sizes == 0] = self.sizes.max(initial=0) or 1
        p = A.shape[1]
        everything = index_range(p)
        self.selections = {
            "all": everything,
            "reversed": everything[::-1].copy(),
            "last": everything[-1:],
            "unsorted, with repeats": self.rng.integers(p, size=p // 2 + 2) if p else everything,
        }

    def expect(self, operation: str, result: Any, wanted: Floats, size: Floats) -> None:
        """Require the result to be within ``rtol * size`` of what is wanted, entry by entry."""
        got = _dense(result)
        if got.shape != wanted.shape:
            raise AssertionError(f"{operation} should have shape {wanted.shape}, but has shape {got.shape}")
        wrong = ~(np.abs(got - wanted) <= self.rtol * size)  # NaN is wrong too
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0].tolist())
            raise AssertionError(f"{operation} should be {wanted[at]} at {at}, but is {got[at]}")

    def check_columns(self) -> None:
        for kind, indices in self.selections.items():
            columns = self.matrix.columns(indices.copy())
            self.expect(f"columns({kind})", columns, self.A[:, indices], self.sizes[indices])
        self.expect("toarray()", self.matrix.toarray(), self.A, self.sizes)

    def check_products(self, k: int, order: str) -> None:
        """Check both products with k vectors, for all the columns and for each selection of them."""
        n, p = self.A.shape
        V = self.rng.normal(size=(n, k)) if order == "C" else self.rng.normal(size=(k, n)).T
        wanted = self.A.T @ V
        size = np.outer(self.sizes, np.abs(V).sum(axis=0))
        self.expect(f"rmatmul(V) for V of shape {V.shape}", self.matrix.rmatmul(V.copy(order="K")), wanted, size)
        for kind, indices in self.selections.items():
            self.expect(f"X[:, {kind}].T @ V", self.matrix._correlate(V, indices), wanted[indices], size[indices])
            B = self.rng.normal(size=(len(indices), k))
            product = self.matrix._combine(indices, B)
            self.expect(f"X[:, {kind}] @ B", product, self.A[:, indices] @ B, self.sizes[indices] @ np.abs(B))
        B = self.rng.normal(size=(p, k))
        B *= self.rng.random((p, 1)) < _USED_COLUMNS
        product = self.matrix.matmul(B.copy())
        self.expect(f"matmul(B) for B of shape {B.shape}", product, self.A @ B, self.sizes @ np.abs(B))

    def check_moments(self) -> None:
        """Check the moments under equal weights, and under equal and unequal weights on some of the rows."""
        n = len(self.A)
        if n == 0:
            return
        has_weight = self.rng.random(n) < _WEIGHTED_ROWS
        has_weight[-1] = True
        excess = self.A - self.A[-1]  # exactly zero in a column that is constant where there is weight
        for weights in (np.ones(n), has_weight.astype(float), self.rng.uniform(0.1, 1, n) * has_weight):
            weights /= weights.sum()
            means, variances = self.matrix._moments(weights)
            spreads = np.sqrt(weights @ (excess - weights @ excess) ** 2)
            self.expect("the weighted column means", means, weights @ self.A, self.sizes)
            self.expect("the weighted column variances", variances, spreads**2, self.sizes * spreads)


def check_matrix(X: Any, dense: Any = None, *, rtol: float = 1e-9) -> None:
    """Check that a matrix behaves as its dense equivalent in everything that a fit asks of it.

    Use it in the tests of a subclass of `Matrix`, on an instance small enough to be made dense.

    Parameters
    ----------
    X : Matrix, or anything else that a fit takes as X
    dense : array_like of shape (n, p), optional
        What X should equal. By default its own columns, so that only their agreement with its products is checked.
    rtol : float
        The error allowed in a sum, relative to the size of its terms. Products in float32 need about 1e-5.

    Raises
    ------
    AssertionError
        Naming the first operation that is wrong, and where.
    """
    matrix = as_matrix(X)
    rtol = checks.number("rtol", rtol)
    n, p = matrix.shape
    if dense is None:
        dense = matrix.columns(index_range(p))
    A = checks.floats("dense", _dense(dense))
    if A.shape != (n, p):
        raise AssertionError(f"shape is {matrix.shape}, but the dense equivalent has shape {A.shape}")
    for attribute in ("groups", "feature_names"):
        labels = getattr(matrix, attribute)
        if labels is not None and np.shape(labels) != (p,):
            raise AssertionError(f"{attribute} should be None or have shape {(p,)}, but has shape {np.shape(labels)}")

    comparison = _DenseComparison(matrix, A, rtol)
    comparison.check_columns()
    for k, order in _OPERANDS:
        comparison.check_products(k, order)
    comparison.check_moments()
