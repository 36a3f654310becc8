"""A second try, in plain float64, at each lambda that the solver's shortcuts left uncertified."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats
from .compiled import BatchSolver, LambdaBatch
from .problem import Problem

_KEPT_SHARE = 0.1  # of max_iter: the sweeps that the first try leaves for the second; chosen by hand


class Attempt(NamedTuple):
    """The outcome of a try at one lambda. ``residual`` is None if it was not wanted, or no rows were read."""

    x: Floats
    loss: float
    kkt: float
    sweeps: int
    residual: Floats | None = None


def first_try_sweeps(max_iter: int) -> int:
    """Return the most sweeps that a first try may take."""
    return max_iter - int(_KEPT_SHARE * max_iter)


def solve_one(
    solver: BatchSolver, start: Floats, lam: float, tol: float, max_iter: int, wants_residual: bool = False
) -> Attempt:
    """Solve at one lambda on the screened blocks, from a start over the whole working set."""
    # The start is given as a known row. Its infinite loss keeps the solver from preferring it to a feasible version.
    solutions = np.array([start, start])
    losses = np.full(2, np.inf)
    batch = LambdaBatch(np.full(2, lam), np.full(2, tol), solutions, losses, n_known=1, n_warm=1, most_sweeps=max_iter)
    kkt, sweeps, residuals = solver.solve(batch, wants_residuals=wants_residual)
    residual = None if residuals is None else residuals[0]
    return Attempt(solutions[1], float(losses[1]), float(kkt[0]), int(sweeps[0]), residual)


def retried(problem: Problem, first: Attempt, lam: float, tol: float, max_iter: int) -> Attempt:
    """Return the first try if it is certified or used every sweep, and otherwise the better of it and a plain one."""
    if first.kkt <= tol or first.sweeps >= max_iter:
        return first
    start = first.x if np.isfinite(first.x).all() else np.zeros_like(first.x)
    second = solve_one(problem.plain_solver(), start, lam, tol, max_iter - first.sweeps, first.residual is not None)
    better = first if first.kkt <= second.kkt else second
    return better._replace(sweeps=first.sweeps + second.sweeps)


def solve_with_retry(problem: Problem, start: Floats, lam: float, tol: float, max_iter: int) -> Attempt:
    """Solve at one lambda on the screened blocks, with a plain second try if that is needed."""
    first = solve_one(problem.solver, start, lam, tol, first_try_sweeps(max_iter))
    return retried(problem, first, lam, tol, max_iter)
