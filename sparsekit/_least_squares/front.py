"""Least squares with bounds, or over a simplex."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, threads
from .._core.errors import ConvergenceWarning
from .._core.types import Floats
from ..matrix._convert import as_matrix
from ..matrix._operator import Operator
from .bounded import Solution, solve_bounded, solve_gram, solve_small
from .design import Design, column_norms, lengths
from .semidefinite import checked_gram
from .simplex import Simplex

_TOL = 1e-9


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """The result of `nnls`, `bvls` or `simplex_lstsq`. It unpacks as ``x, rnorm``, like SciPy's ``nnls``.

    Attributes
    ----------
    x : ndarray of shape (p,), or (p, k) for k right-hand sides
        The solution. An entry on a bound equals it exactly.
    rnorm : float, or ndarray of shape (k,)
        ``||A x - b||``, weighted if there are weights. NaN for a Gram form that was not given ``btb``.
    kkt : float
        The largest violation of the optimality conditions over all right-hand sides, with b and each column of A
        scaled to norm 1.
    converged : bool
        Whether ``kkt <= tol``.
    """

    x: Floats
    rnorm: Any
    kkt: float
    converged: bool

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.rnorm))

    def __getitem__(self, index: int) -> Any:
        return (self.x, self.rnorm)[index]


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
        Each column is a problem of its own; they share their work.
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
        Threads for products with A.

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
    B, shape = _right_hand_sides("b", b, n, p)
    row_weights, start = checks.weights(weights, n), _start(warm_start, shape)
    tol, steps = _stopping(tol, max_iter, p)
    if p == 0 and exact and total > 0:
        raise ValueError(f"A must have a column for x to sum to {total:g}, but has shape {matrix.shape}")
    with threads.limit(n_threads):
        design = Design(matrix, row_weights, *column_norms(matrix, row_weights))
        B = design.weigh(B)
        solution = Solution(np.zeros((p, B.shape[1])), lengths(B), np.zeros(B.shape[1]))
        if p and total > 0 and n == 0:
            solution.x[0] = total * exact
        elif p and total > 0:
            simplex = Simplex(design, row_weights, total, tol, steps)
            for k in range(B.shape[1]):
                one = simplex.solve(B[:, [k]], None if start is None else start[:, [k]], exact)
                solution.x[:, [k]], solution.rnorm[[k]], solution.kkt[[k]] = one.x, one.rnorm, one.kkt
    return _fit(solution, shape, tol, stacklevel=3)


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
    B, shape = _right_hand_sides("b", b, n, p)
    bounds, row_weights, start = _bounds(lower, upper, shape), checks.weights(weights, n), _start(warm_start, shape)
    tol, steps = _stopping(tol, max_iter, p)
    solution = solve_small(matrix, B, *bounds, tol, steps) if weights is None and start is None else None
    if solution is None:
        design = Design(matrix, row_weights, *column_norms(matrix, row_weights))
        solution = solve_bounded(design, design.weigh(B), *bounds, start, tol, steps)
    return _fit(solution, shape, tol, stacklevel=4)


def _bounded_gram(
    gram: Any, atb: Any, lower: Any, upper: Any, btb: Any, tol: float, max_iter: int | None, warm_start: Any
) -> LeastSquaresFit:
    gram = checked_gram(gram)
    p = len(gram)
    pulls, shape = _right_hand_sides("atb", atb, p, p)
    unexplained = (gram.diagonal() == 0)[:, None] & (pulls != 0)
    checks.reject("atb", pulls.reshape(shape), unexplained.reshape(shape), "be 0 where the diagonal of gram is")
    bounds, start = _bounds(lower, upper, shape), _start(warm_start, shape)
    if btb is not None:
        btb = checks.floats("btb", btb, shape[1:])
        checks.reject("btb", btb, btb < 0, "not be negative")
    tol, steps = _stopping(tol, max_iter, p)
    solution = solve_gram(gram, pulls, *bounds, start, tol, steps)
    if btb is not None:
        solution.rnorm = np.sqrt(np.maximum(btb + np.sum(solution.x * (gram @ solution.x - 2 * pulls), axis=0), 0))
    return _fit(solution, shape, tol, stacklevel=4)


def _right_hand_sides(name: str, values: Any, rows: int, p: int) -> tuple[Floats, tuple[int, ...]]:
    """The right-hand sides as columns, and the shape of x."""
    array = checks.floats(name, values)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(f"{name} must have shape ({rows},) or ({rows}, k), but has shape {array.shape}")
    columns = array[:, None] if array.ndim == 1 else array
    checks.fits_in_memory("the solution", 64.0 * p * columns.shape[1], f"pass fewer columns of {name} at a time")
    return columns, (p, *array.shape[1:])


def _bounds(lower: Any, upper: Any, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Both bounds, with one column or one for each right-hand side."""
    if type(lower) is type(upper) is float and -np.inf < lower < upper:  # the usual case, for tiny problems' sake
        return np.full((shape[0], 1), lower), np.full((shape[0], 1), upper)
    pair = []
    for name, values, empty in (("lower", lower, np.inf), ("upper", upper, -np.inf)):
        bound = checks.floats(name, values, infinite=True)
        if bound.shape not in ((), shape[:1], shape):
            raise ValueError(f"{name} must be a number or have shape {shape[:1]}, but has shape {bound.shape}")
        checks.reject(name, bound, bound == empty, f"not be {empty}")
        pair.append(bound if bound.ndim == 2 else np.full(shape[0], bound)[:, None])
    low, high = np.broadcast_arrays(*pair)
    if (crossed := low > high).any():
        j, k = np.unravel_index(np.argmax(crossed), crossed.shape)
        at = f"{j}, {k}" if low.shape[1] > 1 else j
        raise ValueError(f"lower must not exceed upper, but lower[{at}] is {low[j, k]} and upper[{at}] is {high[j, k]}")
    return low, high


def _start(warm_start: Any, shape: tuple[int, ...]) -> Floats | None:
    if warm_start is None:
        return None
    x = checks.floats("warm_start", warm_start.x if isinstance(warm_start, LeastSquaresFit) else warm_start, shape)
    return x[:, None] if x.ndim == 1 else x


def _stopping(tol: float, max_iter: int | None, p: int) -> tuple[float, int]:
    steps = 10000 + 50 * p if max_iter is None else min(checks.integer("max_iter", max_iter, 1), 2**62)
    return checks.number("tol", tol, strict=True), steps


def _fit(solution: Solution, shape: tuple[int, ...], tol: float, stacklevel: int) -> LeastSquaresFit:
    kkt = float(solution.kkt.max(initial=0))
    if not kkt <= tol:
        warnings.warn(
            f"least squares stopped with a KKT violation of {kkt:.2g}, above tol = {tol:g}: "
            "raise max_iter, or raise tol if the columns are nearly dependent",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
    rnorm = solution.rnorm if len(shape) == 2 else float(solution.rnorm[0])
    return LeastSquaresFit(solution.x.reshape(shape), rnorm, kkt, kkt <= tol)
