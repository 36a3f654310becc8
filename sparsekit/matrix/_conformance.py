"""The check that every kind of matrix passes."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import index_range
from ._base import Matrix
from ._convert import as_matrix


def _dense(block: Any) -> Any:
    return block.toarray() if sp.issparse(block) or isinstance(block, Matrix) else np.asarray(block)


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
    matrix, rtol, rng = as_matrix(X), checks.number("rtol", rtol), np.random.default_rng(0)
    n, p = matrix.shape

    def expect(operation: str, result: Any, wanted: Any, size: Any) -> None:
        got = _dense(result)
        if got.shape != wanted.shape:
            raise AssertionError(f"{operation} should have shape {wanted.shape}, but has shape {got.shape}")
        if (wrong := ~(np.abs(got - wanted) <= rtol * size)).any():
            at = tuple(np.argwhere(wrong)[0].tolist())
            raise AssertionError(f"{operation} should be {wanted[at]} at {at}, but is {got[at]}")

    everything = index_range(p)
    A = checks.floats("dense", _dense(matrix.columns(everything.copy()) if dense is None else dense))
    if A.shape != (n, p):
        raise AssertionError(f"shape is {matrix.shape}, but the dense equivalent has shape {A.shape}")
    for attribute in ("groups", "feature_names"):
        if (labels := getattr(matrix, attribute)) is not None and np.shape(labels) != (p,):
            raise AssertionError(f"{attribute} should be None or have shape {(p,)}, but has shape {np.shape(labels)}")
    sizes = np.abs(A).max(axis=0, initial=0)
    sizes[sizes == 0] = sizes.max(initial=0) or 1
    choices = {"all": everything, "reversed": everything[::-1].copy(), "last": everything[-1:]}
    choices["unsorted, with repeats"] = rng.integers(p, size=p // 2 + 2) if p else everything
    for kind, indices in choices.items():
        expect(f"columns({kind})", matrix.columns(indices.copy()), A[:, indices], sizes[indices])
    expect("toarray()", matrix.toarray(), A, sizes)

    for k, order in ((1, "C"), (3, "F"), (8, "C"), (19, "F")):
        V = rng.normal(size=(n, k)) if order == "C" else rng.normal(size=(k, n)).T
        wanted, size = A.T @ V, np.outer(sizes, np.abs(V).sum(axis=0))
        expect(f"rmatmul(V) for V of shape {V.shape}", matrix.rmatmul(V.copy(order="K")), wanted, size)
        for kind, indices in choices.items():
            B = rng.normal(size=(len(indices), k))
            expect(f"X[:, {kind}].T @ V", matrix._correlate(V, indices), wanted[indices], size[indices])
            expect(f"X[:, {kind}] @ B", matrix._combine(indices, B), A[:, indices] @ B, sizes[indices] @ np.abs(B))
        B = rng.normal(size=(p, k)) * (rng.random((p, 1)) < 0.7)
        expect(f"matmul(B) for B of shape {B.shape}", matrix.matmul(B.copy()), A @ B, sizes @ np.abs(B))

    some = (index_range(n) == n - 1) | (rng.random(n) < 0.6)
    for weights in (np.ones(n), 1.0 * some, rng.uniform(0.1, 1, n) * some) if n else ():
        weights /= weights.sum()
        (means, variances), centred = matrix._moments(weights), A - A[-1] - weights @ (A - A[-1])
        spreads = np.sqrt(weights @ centred**2)
        expect("the weighted column means", means, weights @ A, sizes)
        expect("the weighted column variances", variances, spreads**2, sizes * spreads)
