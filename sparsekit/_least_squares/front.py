"""Least squares with bounds, or over a simplex."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, threads
from .._core.types import read_only
from ..matrix._internal import Operator, as_matrix
from . import arguments, labels
from .problem import LeastSquaresProblem
from .result import LeastSquaresFit, finish
from .routes.gram import solve_gram
from .semidefinite import checked_gram
from .solve import fit_in_box, fit_on_simplex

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
        return _bounded(A, b, 0.0, np.inf, weights=weights, tol=tol, max_iter=max_iter, warm_start=warm_start)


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
        return _bounded(A, b, lower, upper, weights=weights, tol=tol, max_iter=max_iter, warm_start=warm_start)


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
    total = checks.number("total", total)
    exact = checks.flag("exact", exact)
    matrix = Operator(as_matrix(A, "A"))
    n, p = matrix.shape
    B, shape = arguments.right_hand_sides("b", b, n, p)
    row_weights = checks.weights(weights, n)
    start = arguments.start(warm_start, shape)
    tol, steps = arguments.stopping(tol, max_iter, p)
    if p == 0 and exact and total > 0:
        raise ValueError(f"A must have a column for x to sum to {total:g}, but has shape {matrix.shape}")
    labels.warn_of_rows(A=A, b=b, weights=weights)
    labels.warn_of_columns("A", A, warm_start=warm_start)
    with threads.limit(n_threads):
        return fit_on_simplex(LeastSquaresProblem(matrix, B, row_weights, start, tol, steps), total, exact, shape)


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
    return bvls_gram(gram, atb, 0.0, np.inf, btb=btb, tol=tol, max_iter=max_iter, warm_start=warm_start)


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
    matrix = read_only(checked_gram(gram))
    p = len(matrix)
    products, shape = arguments.right_hand_sides("atb", atb, p, p)
    unexplained = (matrix.diagonal() == 0)[:, None] & (products != 0)
    checks.reject("atb", products.reshape(shape), unexplained.reshape(shape), "be 0 where the diagonal of gram is")
    low, high = arguments.bounds(lower, upper, shape)
    start = arguments.start(warm_start, shape)
    squares = None
    if btb is not None:
        squares = checks.floats("btb", btb, shape[1:])
        checks.reject("btb", squares, squares < 0, "not be negative")
    tol, steps = arguments.stopping(tol, max_iter, p)
    labels.warn_of_rows(gram=gram, atb=atb, lower=lower, upper=upper, warm_start=warm_start)

    fits = solve_gram(matrix, read_only(products), low, high, start=start, tol=tol, steps=steps)
    if squares is not None:
        residual_squares = squares + np.sum(fits.x * (matrix @ fits.x - 2 * products), axis=0)
        fits = replace(fits, rnorm=np.sqrt(np.maximum(residual_squares, 0)))
    return finish(fits, shape, tol)


def _bounded(
    A: Any,
    b: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    weights: ArrayLike | None,
    tol: float,
    max_iter: int | None,
    warm_start: ArrayLike | LeastSquaresFit | None,
) -> LeastSquaresFit:
    """Check the arguments of `nnls` or `bvls`, and solve."""
    matrix = Operator(as_matrix(A, "A"))
    n, p = matrix.shape
    B, shape = arguments.right_hand_sides("b", b, n, p)
    low, high = arguments.bounds(lower, upper, shape)
    row_weights = None if weights is None else checks.weights(weights, n)
    start = arguments.start(warm_start, shape)
    tol, steps = arguments.stopping(tol, max_iter, p)
    if hasattr(A, "iloc") or hasattr(b, "iloc"):  # tested here, since the calls would slow a tiny problem
        labels.warn_of_rows(A=A, b=b, weights=weights)
        labels.warn_of_columns("A", A, lower=lower, upper=upper, warm_start=warm_start)
    return fit_in_box(LeastSquaresProblem(matrix, B, row_weights, start, tol, steps), low, high, shape)
