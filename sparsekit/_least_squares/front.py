"""Least squares with bounds, or over a simplex."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, threads
from .._core.types import read_only
from ..matrix._convert import as_matrix
from ..matrix._operator import Operator
from . import arguments, labels
from .bounded import Solution, solve_bounded, solve_gram, solve_small
from .design import Design, column_norms
from .many import SharedDesign
from .result import LeastSquaresFit, report
from .semidefinite import checked_gram
from .simplex import solve_simplex

_TOL = 1e-9


def nnls(
    A: Any,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    tol: float = _TOL,
    max_iter: int | None = None,
    warm_start: ArrayLike | LeastSquaresFit | None = None,
    n_threads: int | None = None,
) -> LeastSquaresFit:
    """Non-negative least squares: minimise ``sum_i w_i (A x - b)_i^2`` over ``x >= 0``.

    This is `bvls` with bounds 0 and infinity, and takes the same other arguments.

    Returns
    -------
    LeastSquaresFit

    Examples
    --------
    >>> x, rnorm = nnls([[1, 0], [1, 1]], [2, 1])
    >>> x.round(12)
    array([1.5, 0. ])
    """
    with threads.limit(n_threads):
        return _bounded(A, b, 0.0, np.inf, weights, tol, max_iter, warm_start)


def bvls(
    A: Any,
    b: ArrayLike,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    *,
    weights: ArrayLike | None = None,
    tol: float = _TOL,
    max_iter: int | None = None,
    warm_start: ArrayLike | LeastSquaresFit | None = None,
    n_threads: int | None = None,
) -> LeastSquaresFit:
    """Bounded-variable least squares: minimise ``sum_i w_i (A x - b)_i^2`` over ``lower <= x <= upper``.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix of shape (n, p)
    b : array_like of shape (n,) or (n, k)
        Each column is a problem of its own; they share their work, in one compiled loop.
    lower, upper : float or array_like of shape (p,) or (p, k)
        They may be infinite, or equal.
    weights : array_like of shape (n,), optional
        The non-negative ``w``, used as given.
    tol : float
        The largest ``kkt`` that counts as converged. The solver aims far lower, and usually ends at rounding error.
    max_iter : int, optional
        The most sweeps and active-set steps for one right-hand side. The default is ``10000 + 50 p``.
    warm_start : array_like or LeastSquaresFit, optional
        Where to start. It is clipped to the bounds.
    n_threads : int, optional
        Threads for products with A, and over the columns of b.

    Returns
    -------
    LeastSquaresFit
        ``kkt`` is the largest ``|a_j' r| / (||a_j|| s)`` over the variables that their bounds would let lower the
        residual r. The scale s is ``||b||``, or if larger the norm of the ``||a_j|| x_j`` at the feasible x nearest 0.
    """
    with threads.limit(n_threads):
        return _bounded(A, b, lower, upper, weights, tol, max_iter, warm_start)


def simplex_lstsq(
    A: Any,
    b: ArrayLike,
    *,
    total: float = 1.0,
    exact: bool = True,
    weights: ArrayLike | None = None,
    tol: float = _TOL,
    max_iter: int | None = None,
    warm_start: ArrayLike | LeastSquaresFit | None = None,
    n_threads: int | None = None,
) -> LeastSquaresFit:
    """Minimise ``sum_i w_i (A x - b)_i^2`` over ``x >= 0`` with ``sum(x) = total``, or at most ``total``.

    Parameters
    ----------
    A, b, weights, tol, max_iter, warm_start, n_threads
        As for `bvls`.
    total : float
        The sum of x. It must not be negative.
    exact : bool
        If False, the sum may be less.

    Returns
    -------
    LeastSquaresFit
        With the residual r, the multiplier m of the sum, and ``c = sum_j ||a_j|| x_j / total``, ``kkt`` is the largest
        violating ``|a_j' r - m| / ((||a_j|| + c) max(||b||, c total))``. At most ``rank(A) + 1`` entries are positive.
    """
    total, exact = checks.number("total", total), checks.flag("exact", exact)
    matrix = Operator(as_matrix(A, "A"))
    n, p = matrix.shape
    B, shape = arguments.right_hand_sides("b", b, n, p)
    row_weights, start = checks.weights(weights, n), arguments.start(warm_start, shape)
    tol, steps = arguments.stopping(tol, max_iter, p)
    if p == 0 and exact and total > 0:
        raise ValueError(f"A must have a column for x to sum to {total:g}, but has shape {matrix.shape}")
    labels.warn_of_rows(A=A, b=b, weights=weights)
    labels.warn_of_columns("A", A, warm_start=warm_start)
    B = read_only(B)
    row_weights = read_only(row_weights)

    def alone(which: Any) -> Solution:
        design = Design(matrix, row_weights, *column_norms(matrix, row_weights))
        B_part, start_part = design.weigh(B[:, which]), None if start is None else start[:, which]
        return solve_simplex(design, row_weights, B_part, total, exact, start_part, tol, steps)

    with threads.limit(n_threads):
        shared = SharedDesign.of(matrix, row_weights, B.shape[1], tol, steps) if 1e-40 < total < 1e40 else None
        solution = _completed(shared.on_simplex(B, total, exact, start) if shared else None, alone, tol)
    return report(solution, shape, tol, stacklevel=3)


def nnls_gram(
    gram: ArrayLike,
    atb: ArrayLike,
    *,
    btb: ArrayLike | None = None,
    tol: float = _TOL,
    max_iter: int | None = None,
    warm_start: ArrayLike | LeastSquaresFit | None = None,
) -> LeastSquaresFit:
    """Minimise ``x' gram x / 2 - atb' x`` over ``x >= 0``. This is `bvls_gram` with bounds 0 and infinity."""
    return _bounded_gram(gram, atb, 0.0, np.inf, btb, tol, max_iter, warm_start)


def bvls_gram(
    gram: ArrayLike,
    atb: ArrayLike,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    *,
    btb: ArrayLike | None = None,
    tol: float = _TOL,
    max_iter: int | None = None,
    warm_start: ArrayLike | LeastSquaresFit | None = None,
) -> LeastSquaresFit:
    """Minimise ``x' gram x / 2 - atb' x`` over ``lower <= x <= upper``: `bvls` from ``A'A`` and ``A'b`` alone.

    Parameters
    ----------
    gram : array_like of shape (p, p)
        ``A'A``, symmetric and positive semidefinite.
    atb : array_like of shape (p,) or (p, k)
        ``A'b``.
    lower, upper, tol, max_iter, warm_start
        As for `bvls`.
    btb : float or array_like of shape (k,), optional
        ``b'b``, which only ``rnorm`` needs.

    Returns
    -------
    LeastSquaresFit
        In ``kkt``, the largest ``|a_j' b| / ||a_j||`` stands for ``||b||``, which it never exceeds.
    """
    return _bounded_gram(gram, atb, lower, upper, btb, tol, max_iter, warm_start)


def _bounded(
    A: Any, b: Any, lower: Any, upper: Any, weights: Any, tol: float, max_iter: int | None, warm_start: Any
) -> LeastSquaresFit:
    matrix = Operator(as_matrix(A, "A"))
    n, p = matrix.shape
    B, shape = arguments.right_hand_sides("b", b, n, p)
    bounds = arguments.bounds(lower, upper, shape)
    given_weights = None if weights is None else checks.weights(weights, n)
    start = arguments.start(warm_start, shape)
    tol, steps = arguments.stopping(tol, max_iter, p)
    if hasattr(A, "iloc") or hasattr(b, "iloc"):  # tested here, since the calls would slow a tiny problem
        labels.warn_of_rows(A=A, b=b, weights=weights)
        labels.warn_of_columns("A", A, lower=lower, upper=upper, warm_start=warm_start)

    if weights is None and start is None:
        solution = solve_small(matrix, B, *bounds, tol, steps)
        if solution is not None:
            return report(solution, shape, tol, stacklevel=4)

    B = read_only(B)
    row_weights = read_only(np.ones(n) if given_weights is None else given_weights)
    bounds = read_only(bounds[0]), read_only(bounds[1])

    def alone(which: Any) -> Solution:
        design = Design(matrix, row_weights, *column_norms(matrix, row_weights))
        low, high = (bound if bound.shape[1] == 1 else bound[:, which] for bound in bounds)
        start_part = None if start is None else start[:, which]
        return solve_bounded(design, design.weigh(B[:, which]), low, high, start_part, tol, steps)

    shared = SharedDesign.of(matrix, row_weights, B.shape[1], tol, steps)
    solution = _completed(shared.in_box(B, *bounds, start) if shared else None, alone, tol)
    return report(solution, shape, tol, stacklevel=4)


def _completed(batch: Solution | None, alone: Callable[[Any], Solution], tol: float) -> Solution:
    """The compiled loop's solution, with the general solver's for the columns that it left uncertified."""
    if batch is None:
        return alone(slice(None))
    if (left := np.flatnonzero(~(batch.kkt <= tol))).size:
        rest = alone(left)
        batch.x[:, left], batch.rnorm[left], batch.kkt[left] = rest.x, rest.rnorm, rest.kkt
    return batch


def _bounded_gram(
    gram: Any, atb: Any, lower: Any, upper: Any, btb: Any, tol: float, max_iter: int | None, warm_start: Any
) -> LeastSquaresFit:
    given_gram = gram
    gram = read_only(checked_gram(gram))
    p = len(gram)
    pulls, shape = arguments.right_hand_sides("atb", atb, p, p)
    unexplained = (gram.diagonal() == 0)[:, None] & (pulls != 0)
    checks.reject("atb", pulls.reshape(shape), unexplained.reshape(shape), "be 0 where the diagonal of gram is")
    bounds, start = arguments.bounds(lower, upper, shape), arguments.start(warm_start, shape)
    if btb is not None:
        btb = checks.floats("btb", btb, shape[1:])
        checks.reject("btb", btb, btb < 0, "not be negative")
    tol, steps = arguments.stopping(tol, max_iter, p)
    labels.warn_of_rows(gram=given_gram, atb=atb, lower=lower, upper=upper, warm_start=warm_start)
    solution = solve_gram(gram, read_only(pulls), *bounds, start, tol, steps)
    if btb is not None:
        solution.rnorm = np.sqrt(np.maximum(btb + np.sum(solution.x * (gram @ solution.x - 2 * pulls), axis=0), 0))
    return report(solution, shape, tol, stacklevel=4)
