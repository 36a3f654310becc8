"""Many right-hand sides: what they share, and their division into blocks for the compiled loop.

A tall A is first factorised as QR. Then ``||A x - b||^2 = ||R x - Q'b||^2 + ||b - QQ'b||^2``, so the loop needs only
the triangle, the short vector Q'b, and one number for what lies outside the span of A.
"""

from collections.abc import Callable

import numpy as np

from ..._core import threads
from ..._core.threads.pool import run_blocks
from ..._core.types import Floats, Indices, Mask, index_range, read_only
from .. import choose
from ..compiled import BoxBatch, ManySolver, SimplexBatch
from ..design import NEGLIGIBLE
from ..problem import ColumnFits, LeastSquaresProblem

# These were chosen by hand.
_BLOCK_ENTRIES = 2**18  # that the right-hand sides of one block read
_MIN_BLOCK = 32  # right-hand sides, to repay a workspace and its first factor
_CANCELLED = 1e-5  # a difference of squared norms that is under this share of them has too few digits
_TINY_SQUARES = 1e-100  # a smaller squared norm of b is too near underflow


def is_moderate(sizes: Floats | float) -> Mask | bool:
    """Return whether products of a few numbers of these sizes stay far from overflow and underflow."""
    return (sizes > 1e-40) & (sizes < 1e40)


class SharedDesign:
    """A problem with a weighted, dense copy of its A, which is reduced to a triangle if it is tall.

    Its solutions have an infinite ``kkt`` for a column of B whose units are extreme.
    """

    def __init__(self, problem: LeastSquaresProblem, array: Floats, root_weights: Floats | None) -> None:
        self._problem = problem
        self._root_weights = root_weights
        self._basis: Floats | None = None
        self._columns = array
        if choose.is_tall(*array.shape):
            self._basis, self._columns = np.linalg.qr(array)

    @classmethod
    def of(cls, problem: LeastSquaresProblem) -> "SharedDesign | None":
        """Copy and weight the problem's A. Return None if it needs scaling or is not finite."""
        n, p = problem.A.shape
        array = np.empty((n, p), order="F")
        for part, block in problem.A.blocks(index_range(p)):
            array[:, part] = block if isinstance(block, np.ndarray) else block.toarray()
        root_weights = None
        if problem.weights is not None and not (problem.weights == 1).all():
            root_weights = np.sqrt(problem.weights)[:, None]
            with np.errstate(all="ignore"):
                array *= root_weights
        peaks = np.abs(array).max(axis=0)
        if not ((peaks == 0) | is_moderate(peaks)).all():
            return None
        array[np.abs(array) < NEGLIGIBLE * peaks] = 0
        return cls(problem, read_only(array), root_weights)

    def in_box(self, lower: Floats, upper: Floats) -> ColumnFits:
        """Solve within bounds that have one column, or one for each right-hand side."""
        problem = self._problem
        columns = np.asfortranarray(self._columns)
        gram = columns.T @ columns
        spans = _spans(gram)
        descends = choose.batch_descends(*columns.shape)

        def workspace(block: slice) -> ManySolver:
            low, high = (lower, upper) if lower.shape[1] == 1 else (lower[:, block], upper[:, block])
            return BoxBatch(
                columns, gram, spans, tol=problem.tol, steps=problem.steps, lower=low, upper=high, descends=descends
            )

        X = np.empty((len(gram), problem.B.shape[1])) if problem.start is None else problem.start.copy()
        return self._solve(workspace, X)

    def on_simplex(self, total: float, exact: bool) -> ColumnFits:
        """Solve on a simplex. Unless ``exact``, a further column of zeros takes up the slack in the sum."""
        problem = self._problem
        p = self._columns.shape[1]
        n_slack = 0 if exact else 1
        columns = np.asfortranarray(np.pad(self._columns, ((0, 0), (0, n_slack))))
        gram = columns.T @ columns
        spans = _spans(gram)
        squares = gram.diagonal()[gram.diagonal() > 0]
        offset = float(np.median(squares)) if squares.size else 1.0

        def workspace(block: slice) -> ManySolver:
            return SimplexBatch(
                columns, gram, spans, tol=problem.tol, steps=problem.steps, total=total, exact=exact, offset=offset
            )

        X = np.empty((len(gram), problem.B.shape[1]))
        if problem.start is not None:
            X[:p] = problem.start
            X[p:] = total - problem.start.clip(0, total).sum(axis=0)
        fits = self._solve(workspace, X)
        return ColumnFits(X[:p], fits.rnorm, fits.kkt)

    def _solve(self, workspace: Callable[[slice], ManySolver], X: Floats) -> ColumnFits:
        """Solve each block of right-hand sides in a workspace of its own. X holds any starts, and the answers."""
        B = self._problem.B
        n, k = B.shape
        warm = self._problem.start is not None
        rnorm = np.empty(k)
        kkt = np.empty(k)

        def solve(block: slice) -> None:
            inside, outside = self._reduce(B[:, block])
            workspace(block).solve(inside, outside, X[:, block], rnorm[block], kkt[block], warm=warm)

        entries_for_each = n + len(X) * len(self._columns) // 4  # b itself, and a share of the columns
        with threads.solving(None):
            run_blocks(solve, k, max(_MIN_BLOCK, _BLOCK_ENTRIES // entries_for_each))
        return ColumnFits(X, rnorm, kkt)

    def _reduce(self, B: Floats) -> tuple[Floats, Floats]:
        """Return the weighted B in the basis of the triangle, and the squared norms of what that leaves out.

        Those are NaN for a b that is not zero but too small to square.
        """
        with np.errstate(all="ignore"):
            B = np.asarray(B, dtype=np.float64) if self._root_weights is None else B * self._root_weights
            if self._basis is None:
                return B, np.zeros(B.shape[1])
            squares = _squares(B)
            inside = self._basis.T @ B
            outside = squares - _squares(inside)
            if (outside < _CANCELLED * squares).any():
                rest = self._basis @ inside
                outside = _squares(np.subtract(B, rest, out=rest))
            tiny = squares < _TINY_SQUARES
            if tiny.any():
                outside[tiny] = np.where(B[:, tiny].any(axis=0), np.nan, 0)
        return inside, outside


def _squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)


def _spans(gram: Floats) -> Indices | None:
    """Return where the nonzeros of each row start and stop, if it pays to skip the rest, as for a filter bank."""
    filled = (gram != 0) | np.eye(len(gram), dtype=bool)
    starts = filled.argmax(axis=1)
    stops = len(gram) - filled[:, ::-1].argmax(axis=1)
    if not choose.uses_spans(len(gram), (stops - starts).sum() / len(gram)):
        return None
    return np.column_stack([starts, stops])
