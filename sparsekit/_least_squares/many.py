"""Many right-hand sides: what they share, and their division into blocks for the compiled loop."""

from collections.abc import Callable

import numpy as np

from .._core import threads
from .._core.threads.pool import run_blocks
from .._core.types import Floats, Indices, index_range, read_only
from ..matrix._operator import Operator
from .bounded import MAX_SHARED_COLUMNS, Solution
from .box import REACH
from .compiled import Batch, BoxBatch, SimplexBatch

_MAX_ENTRIES = 2**23  # of an A that is worth copying and factorising
# Up to these sizes, n p^2 for a tall A and the rank for any other, that pays however few right-hand sides there are.
_CHEAP_QR = 1e6
_CHEAP_RANK = 128
_BLOCK_ENTRIES = 2**18
_MIN_FRESH = 48  # columns of a tall A from which descent beats pivoting from the last support
_CANCELLED = 1e-5  # a difference of squared norms that is under this share of them has too few digits


class SharedDesign:
    """A weighted, dense copy of A, reduced to a triangle if it is tall, and its Gram matrix.

    Its solutions have an infinite ``kkt`` for a column of B whose units are extreme.
    """

    def __init__(self, array: Floats, roots: Floats | None, tol: float, steps: int) -> None:
        n, p = array.shape
        self._roots, self._tol, self._steps = roots, tol, steps
        self._basis: Floats | None = None
        self._columns = array
        if n > 2 * p:
            self._basis, self._columns = np.linalg.qr(array)

    @classmethod
    def of(cls, A: Operator, weights: Floats, k: int, tol: float, steps: int) -> "SharedDesign | None":
        """None if k right-hand sides would not repay it, or if A needs scaling or is not finite."""
        n, p = A.shape
        fits = k > 1 and 0 < n * p <= _MAX_ENTRIES and p <= min(MAX_SHARED_COLUMNS, 32 * k)
        cheap = n * p * p <= _CHEAP_QR if n > 2 * p else min(n, p) <= _CHEAP_RANK
        if not (fits and (cheap or k >= min(n, p))):
            return None
        array, roots = np.empty((n, p), order="F"), None if (weights == 1).all() else np.sqrt(weights)[:, None]
        for part, block in A.blocks(index_range(p)):
            array[:, part] = block if isinstance(block, np.ndarray) else block.toarray()
        with np.errstate(all="ignore"):
            array *= 1 if roots is None else roots
        peaks = np.abs(array).max(axis=0)
        if not ((peaks == 0) | ((peaks > 1e-40) & (peaks < 1e40))).all():
            return None
        array[np.abs(array) < 1e-100 * peaks] = 0  # their products would be subnormal, and slow
        return cls(read_only(array), roots, tol, steps)

    def in_box(self, B: Floats, lower: Floats, upper: Floats, start: Floats | None) -> Solution:
        columns = np.asfortranarray(self._columns)
        gram, fresh = columns.T @ columns, len(columns) >= columns.shape[1] >= _MIN_FRESH
        spans = _spans(gram)

        def workspace(block: slice) -> Batch:
            batch = BoxBatch(columns, gram, spans, self._tol, self._steps, REACH, fresh)
            batch.bound(*(bound if bound.shape[1] == 1 else bound[:, block] for bound in (lower, upper)))
            return batch

        return self._solve(workspace, B, np.empty((len(gram), B.shape[1])) if start is None else start.copy(), start)

    def on_simplex(self, B: Floats, total: float, exact: bool, start: Floats | None) -> Solution:
        p = self._columns.shape[1]
        columns = np.asfortranarray(np.pad(self._columns, ((0, 0), (0, int(not exact)))))
        gram = columns.T @ columns
        spans, squares = _spans(gram), gram.diagonal()[gram.diagonal() > 0]
        lift = float(np.median(squares)) if squares.size else 1.0

        def workspace(block: slice) -> Batch:
            batch = SimplexBatch(columns, gram, spans, self._tol, self._steps, REACH, False)
            batch.bound(total, exact, lift)
            return batch

        X = np.empty((len(gram), B.shape[1]))
        if start is not None:
            X[:p], X[p:] = start, total - start.clip(0, total).sum(axis=0)
        solution = self._solve(workspace, B, X, start)
        return Solution(X[:p], solution.rnorm, solution.kkt)

    def _solve(self, workspace: Callable[[slice], Batch], B: Floats, X: Floats, start: Floats | None) -> Solution:
        k = B.shape[1]
        rnorm, kkt = np.empty(k), np.empty(k)

        def solve(block: slice) -> None:
            workspace(block).solve(*self._reduce(B[:, block]), X[:, block], start is not None, rnorm[block], kkt[block])

        with threads.solving(None):
            run_blocks(solve, k, max(32, _BLOCK_ENTRIES // (len(B) + len(X) * len(self._columns) // 4)))
        return Solution(X, rnorm, kkt)

    def _reduce(self, B: Floats) -> tuple[Floats, Floats]:
        """B in the basis of the triangle, and the squared norms of what that leaves out."""
        with np.errstate(all="ignore"):
            B = np.asarray(B, dtype=np.float64) if self._roots is None else B * self._roots
            if self._basis is None:
                return B, np.zeros(B.shape[1])
            squares, inside = _squares(B), self._basis.T @ B
            outside = squares - _squares(inside)
            if (outside < _CANCELLED * squares).any():
                rest = self._basis @ inside
                outside = _squares(np.subtract(B, rest, out=rest))
            if (tiny := squares < 1e-100).any():
                outside[tiny] = np.where(B[:, tiny].any(axis=0), np.nan, 0)
        return inside, outside


def _squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)


def _spans(gram: Floats) -> Indices | None:
    """Where the nonzeros of each row start and stop, if that leaves out most of them, as in a filter bank."""
    filled = (gram != 0) | np.eye(len(gram), dtype=bool)
    spans = np.column_stack([filled.argmax(axis=1), len(gram) - filled[:, ::-1].argmax(axis=1)])
    return spans if len(gram) <= 8 or np.diff(spans).mean() < len(gram) / 4 else None
