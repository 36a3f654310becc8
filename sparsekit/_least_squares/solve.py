"""The drivers, which take a checked problem down the routes that choose.py lists."""

import numpy as np

from .._core.types import Floats, read_only
from .bounded import solve_bounded
from .choose import Route, first_route
from .compiled import DirectSolver
from .design import ScaledDesign, column_norms
from .problem import ColumnFits, LeastSquaresProblem
from .result import LeastSquaresFit, finish
from .routes.batch import SharedDesign, is_moderate
from .simplex import solve_simplex


def fit_in_box(problem: LeastSquaresProblem, lower: Floats, upper: Floats, shape: tuple[int, ...]) -> LeastSquaresFit:
    """Return the fit within bounds that have one column or k, with an x of the given shape."""
    route = first_route(problem, (lower, upper))
    if route is Route.DIRECT:
        fit = _fit_directly(problem, lower[:, 0], upper[:, 0], shape)
        if fit is not None:
            return fit

    problem = problem._replace(B=read_only(problem.B))
    lower = read_only(lower)
    upper = read_only(upper)
    shared = SharedDesign.of(problem) if route is Route.BATCH else None
    if shared is None:
        return finish(_scaled_in_box(problem, lower, upper), shape, problem.tol)

    fits = shared.in_box(lower, upper)
    left = fits.uncertified(problem.tol)
    if left.size:
        if lower.shape[1] > 1:
            lower = lower[:, left]
            upper = upper[:, left]
        fits.put(left, _scaled_in_box(problem.take(left), lower, upper))
    return finish(fits, shape, problem.tol)


def fit_on_simplex(problem: LeastSquaresProblem, total: float, exact: bool, shape: tuple[int, ...]) -> LeastSquaresFit:
    """Return the fit whose x >= 0 sums to the total, or at most to it unless ``exact``, and has the given shape."""
    problem = problem._replace(B=read_only(problem.B))
    batches = first_route(problem, None) is Route.BATCH and is_moderate(total)
    shared = SharedDesign.of(problem) if batches else None
    if shared is None:
        return finish(solve_simplex(problem, total, exact), shape, problem.tol)

    fits = shared.on_simplex(total, exact)
    left = fits.uncertified(problem.tol)
    if left.size:
        fits.put(left, solve_simplex(problem.take(left), total, exact))
    return finish(fits, shape, problem.tol)


def _fit_directly(
    problem: LeastSquaresProblem, lower: Floats, upper: Floats, shape: tuple[int, ...]
) -> LeastSquaresFit | None:
    """Solve for one right-hand side in one compiled call. Return None if that does not certify it."""
    x = np.empty(shape[0])
    array = np.asfortranarray(problem.A.array, dtype=np.float64)
    rnorm, kkt = DirectSolver(array, problem.B[:, 0], lower, upper, x).solve(problem.tol, problem.steps)
    if not kkt <= problem.tol:
        return None
    if len(shape) == 2:
        return LeastSquaresFit(x.reshape(shape), np.array([rnorm]), kkt, True)
    return LeastSquaresFit(x, rnorm, kkt, True)


def _scaled_in_box(problem: LeastSquaresProblem, lower: Floats, upper: Floats) -> ColumnFits:
    weights = problem.row_weights()
    design = ScaledDesign(problem.A, weights, *column_norms(problem.A, weights))
    return solve_bounded(design, design.weigh(problem.B), lower, upper, problem.start, problem.tol, problem.steps)
